"""How a model's alarm tests behaved on attack-free rows left out of its fit."""

import json
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from types import MappingProxyType
from typing import Any

from streamslds.model.levels import Levels
from streamslds.support.arrays import numbers, shaped, whole

VERSION = 3
# Entries that earlier versions lack are left out while they are empty, so that old fingerprints stay.
_LATER = (
    "sensors",
    "excess",
    "mean_squares",
    "burstiness",
    "resting",
    "constant_commands",
    "levels",
    "least_variances",
)
_TESTS = 8
MOST_RESTING = 3  # values of one sensor: zero, and the two ends of its range


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """Corrections for real residuals, which are heavy-tailed, correlated and drifting.

    Attributes:
        scales: For each input by name, what divides the evidence of each of its tests: two for a spike,
            four for a bias, one for added noise and one for a freeze. All are 1 for an exact model.
        residual_scales: The same for an input that has none of its own.
        mean_squares: For each input, the mean square of that evidence on the held-out rows.
        burstiness: How far the noise comes in bursts, from 0 to 1.
        levels: What each sensor should read given the other channels. Versions 1 and 2 have none.
        longest_runs: For each sensor that can be stuck, the most times in a row that it repeated a value.
        resting: For each sensor that has any, the values at which it stays while the plant is at rest.
        constant_commands: The value of each command that never moved in the log.
        rounding: For each sensor, the decimal step of its readings in the log, and the coarsest step
            that is allowed for in a feed.
        sensors: For each sensor, the standard deviations of its readings and of their changes, and how
            many times its usual variance its innovation may reach.
        least_variances: For each sensor whose log was compressed, the share of the model's variance below
            which its noise is not followed.
        tail, excess: What versions 1 and 2 measured of the tests' tails. A new fit leaves them empty.
    """

    scales: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    residual_scales: tuple[float, ...] = ()
    tail: tuple[float, ...] = ()
    longest_runs: Mapping[str, int] = field(default_factory=dict)
    rounding: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    sensors: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    excess: float = 0.0
    mean_squares: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    burstiness: float = 0.0
    resting: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    constant_commands: Mapping[str, float] = field(default_factory=dict)
    levels: Levels | None = None
    least_variances: Mapping[str, float] = field(default_factory=dict)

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
        squares = {name: _positive(label, row, _TESTS) for name, label, row in self._entries("mean_squares")}
        if not 0 <= (burstiness := float(shaped("burstiness", self.burstiness, ()))) <= 1:
            raise ValueError(f"burstiness must be between 0 and 1, not {burstiness}")
        resting = {name: _resting(label, values) for name, label, values in self._entries("resting")}
        constants = {
            name: float(shaped(label, x, ())) for name, label, x in self._entries("constant_commands")
        }
        least = {name: _positive(label, [x])[0] for name, label, x in self._entries("least_variances")}
        vars(self).update(
            least_variances=MappingProxyType(least),
            constant_commands=MappingProxyType(constants),
            mean_squares=MappingProxyType(squares),
            burstiness=burstiness,
            resting=MappingProxyType(resting),
            scales=MappingProxyType(scales),
            residual_scales=residual,
            tail=tail,
            longest_runs=MappingProxyType(runs),
            rounding=MappingProxyType(rounding),
            sensors=MappingProxyType(sensors),
            excess=excess,
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the calibration as plain JSON values, in the lowest version that holds it."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        values = {name: value for name, value in values.items() if value or name not in _LATER}
        version = VERSION if values.keys() & _LATER[2:] else 2 if self.sensors else 1
        values = json.loads(json.dumps(values | {"levels": None}, default=dict))
        del values["levels"]
        return {"version": version} | values | ({"levels": self.levels.to_dict()} if self.levels else {})

    @classmethod
    def from_dict(cls, data: Any) -> "Calibration":
        """Read what `to_dict` wrote."""
        if not isinstance(data, Mapping) or data.get("version") not in range(1, VERSION + 1):
            raise ValueError(f"calibration must be an object of version 1 to {VERSION}")
        given = {key: value for key, value in data.items() if key != "version"}
        if unknown := set(given) - {known.name for known in fields(cls)}:
            raise ValueError(f"calibration has the unknown entry {reprlib.repr(min(unknown, key=str))}")
        try:
            if given.get("levels") is not None:
                given["levels"] = Levels.from_dict(given["levels"])
            return cls(**given)
        except (TypeError, ValueError) as error:
            raise ValueError(f"calibration: {error}") from None

    def _entries(self, attribute: str) -> list[tuple[str, str, Any]]:
        """Return a table's entries as (name, label for an error, value)."""
        table = getattr(self, attribute)
        if not isinstance(table, Mapping) or not all(isinstance(name, str) for name in table):
            raise ValueError(f"{attribute} must map names to values, not be {reprlib.repr(table)}")
        return [(name, f"{attribute} of {reprlib.repr(name)}", value) for name, value in table.items()]

    @cached_property
    def _text(self) -> str:
        return json.dumps(self.to_dict(), sort_keys=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    def __reduce__(self) -> tuple[Any, ...]:
        return Calibration.from_dict, (self.to_dict(),)


def _positive(name: str, values: Any, count: int | None = None) -> tuple[float, ...]:
    array = numbers(name, values)
    if array.ndim != 1 or count not in (None, len(array)) or (array <= 0).any():
        wanted = "a list of" if count is None else count
        raise ValueError(f"{name} must be {wanted} positive numbers, not {reprlib.repr(values)}")
    return tuple(array.tolist())


def _resting(name: str, values: Any) -> tuple[float, ...]:
    array = numbers(name, values)
    if array.ndim != 1 or len(array) > MOST_RESTING:
        raise ValueError(f"{name} must be at most {MOST_RESTING} numbers, not {reprlib.repr(values)}")
    return tuple(array.tolist())
