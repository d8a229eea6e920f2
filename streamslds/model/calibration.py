"""How a model's alarm tests behaved on attack-free rows left out of its fit."""

import json
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from types import MappingProxyType
from typing import Any

import numpy as np

from streamslds.support.arrays import numbers, shaped, whole

VERSION = 2
_SINCE_2 = ("sensors", "excess")
_TESTS = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """Corrections for real residuals, which are heavy-tailed, correlated and drifting.

    Attributes:
        scales: For each input by name, what divides the evidence of each of its tests: two for a spike,
            four for a bias, one for added noise and one for a freeze. All are 1 for an exact model.
        residual_scales: The same for an input that has none of its own.
        tail: (level, rate, exponent): the score rose above `level` at `rate` times a sample, and does
            so k times more rarely above k**exponent times that level. Only version 1 measured it.
        longest_runs: For each sensor that can be stuck, the most times in a row that it repeated a value.
        rounding: For each sensor, the decimal step of its readings in the log, and the coarsest step
            that is allowed for in a feed.
        sensors: For each sensor, the standard deviations of its readings and of their changes, and how
            many times its usual variance its innovation may reach.
        excess: How much wider than normal the tests were, as a share: residuals that hang together.

    A calibration with no `sensors` is of version 1. Its scales are one for a spike, four for a bias, two
    for added noise and one for the squared residual.
    """

    scales: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    residual_scales: tuple[float, ...] = ()
    tail: tuple[float, ...] = ()
    longest_runs: Mapping[str, int] = field(default_factory=dict)
    rounding: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    sensors: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    excess: float = 0.0

    def __post_init__(self) -> None:
        residual = _positive("residual_scales", self.residual_scales)
        scales = {name: _positive(label, row, len(residual)) for name, label, row in self._entries("scales")}
        runs = {name: whole(label, run, 0, 2**53) for name, label, run in self._entries("longest_runs")}
        rounding = {name: _positive(label, steps, 2) for name, label, steps in self._entries("rounding")}
        sensors = {name: _positive(label, row, 3) for name, label, row in self._entries("sensors")}
        if len(residual) not in ((_TESTS,) if sensors else (0, _TESTS)):
            raise ValueError(f"residual_scales must be {_TESTS} numbers, not {len(residual)}")
        if not 0 <= (excess := float(shaped("excess", self.excess, ()))) <= 10:
            raise ValueError(f"excess must be between 0 and 10, not {excess}")
        tail = _positive("tail", self.tail)
        if tail and (len(tail) != 3 or max(tail[1:]) > 1):
            raise ValueError(f"tail must be a level, then a rate and an exponent of at most 1, not {tail}")
        vars(self).update(
            scales=MappingProxyType(scales),
            residual_scales=residual,
            tail=tail,
            longest_runs=MappingProxyType(runs),
            rounding=MappingProxyType(rounding),
            sensors=MappingProxyType(sensors),
            excess=excess,
        )

    def scales_of(self, name: str | None) -> tuple[float, ...]:
        """Return the scales of an input's tests, whatever the version."""
        if self.sensors:
            return self.scales.get(name or "", self.residual_scales)
        typical = np.median(list(self.scales.values()) or [self.residual_scales or (1.0,) * _TESTS], axis=0)
        spike, *biases, noise, _, _ = self.scales.get(name or "", typical.tolist())
        return (spike, spike, *biases, noise, 2 * noise)

    def to_dict(self) -> dict[str, Any]:
        """Return the calibration as plain JSON values."""
        return {"version": VERSION if self.sensors else 1} | json.loads(self._text())

    @classmethod
    def from_dict(cls, data: Any) -> "Calibration":
        """Read what `to_dict` wrote."""
        if not isinstance(data, Mapping) or data.get("version") not in (1, VERSION):
            raise ValueError(f"calibration must be an object of version 1 or {VERSION}")
        given = {key: value for key, value in data.items() if key != "version"}
        if unknown := set(given) - {known.name for known in fields(cls)}:
            raise ValueError(f"calibration has the unknown entry {reprlib.repr(min(unknown, key=str))}")
        try:
            return cls(**given)
        except (TypeError, ValueError) as error:
            raise ValueError(f"calibration: {error}") from None

    def _entries(self, attribute: str) -> list[tuple[str, str, Any]]:
        """Return a table's entries as (name, label for an error, value)."""
        table = getattr(self, attribute)
        if not isinstance(table, Mapping) or not all(isinstance(name, str) for name in table):
            raise ValueError(f"{attribute} must map names to values, not be {reprlib.repr(table)}")
        return [(name, f"{attribute} of {reprlib.repr(name)}", value) for name, value in table.items()]

    def _text(self, *, sort: bool = False) -> str:
        return json.dumps(
            {k: v for k, v in vars(self).items() if v or k not in _SINCE_2}, default=dict, sort_keys=sort
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and self._text(sort=True) == other._text(sort=True)

    def __hash__(self) -> int:
        return hash(self._text(sort=True))

    def __reduce__(self) -> tuple[Any, ...]:
        return Calibration.from_dict, (self.to_dict(),)


def _positive(name: str, values: Any, count: int | None = None) -> tuple[float, ...]:
    array = numbers(name, values)
    if array.ndim != 1 or count not in (None, len(array)) or (array <= 0).any():
        wanted = "a list of" if count is None else count
        raise ValueError(f"{name} must be {wanted} positive numbers, not {reprlib.repr(values)}")
    return tuple(array.tolist())
