"""How a model's alarm tests behaved on attack-free rows left out of its fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

VERSION = 1


@dataclass(frozen=True)
class Calibration:
    """Corrections for real residuals, which are heavy-tailed, correlated and drifting.

    Attributes:
        scales: For each input by name, the spread of each of its tests (1 for an exact model).
        longest_runs: For each sensor by name, the longest normal run of one repeated value.
    """

    scales: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    longest_runs: Mapping[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        scales = {str(name): tuple(float(s) for s in row) for name, row in self.scales.items()}
        if not all(math.isfinite(s) and s > 0 for row in scales.values() for s in row):
            raise ValueError("calibration scales must be positive and finite")
        object.__setattr__(self, "scales", scales)
        object.__setattr__(self, "longest_runs", {str(k): int(v) for k, v in self.longest_runs.items()})

    def __hash__(self) -> int:
        return hash((tuple(sorted(self.scales.items())), tuple(sorted(self.longest_runs.items()))))

    def to_dict(self) -> dict[str, Any]:
        """The calibration as plain JSON values."""
        return {
            "version": VERSION,
            "scales": {name: list(row) for name, row in self.scales.items()},
            "longest_runs": dict(self.longest_runs),
        }

    @classmethod
    def from_dict(cls, data: Any) -> "Calibration":
        """Read what `to_dict` wrote."""
        if not isinstance(data, Mapping) or data.get("version") != VERSION:
            raise ValueError(f"calibration must be an object with version {VERSION}")
        try:
            return cls(**{key: value for key, value in data.items() if key != "version"})
        except (TypeError, AttributeError) as error:
            raise ValueError(f"calibration is malformed: {error}") from None
