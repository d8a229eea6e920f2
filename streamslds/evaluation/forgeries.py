"""The four ways in which a sensor is forged, and where in a log they are tried."""

import zlib
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from streamslds.identification.given import held
from streamslds.model import ChannelKind, Model
from streamslds.support.arrays import Array

KINDS = ("bias", "ramp", "freeze", "replay")
LENGTH = 100  # samples that a forgery lasts
SMALLEST = 0.3  # of the sensor's spread: a forgery whose root mean square is less changes too little to count

_PLACES = 32  # rows of a log at which forgeries may start
_SETTLING = 50  # samples that the monitor gets before the first of them
_SHORTEST = 10  # samples, below which a log has no room for a forgery
_OUTLYING = 0.005  # the share of readings at each end that does not count towards a sensor's spread


class Forgery(NamedTuple):
    """What is added to one sensor's true values, in the terms that the model describes, from a row on.

    `readings` is what the sensor then reports. `spread` is the standard deviation of its true values.
    """

    kind: str
    sensor: int
    start: int
    errors: Array
    readings: Array
    spread: float

    @property
    def matters(self) -> bool:
        """Whether it changes the readings enough to count."""
        errors = self.errors[~np.isnan(self.errors)]
        return len(errors) > 0 and bool(np.mean(errors**2) >= (SMALLEST * self.spread) ** 2 > 0)


class Plan(NamedTuple):
    """The `forgeries` to try on a log, and the `spreads` of its sensors."""

    forgeries: list[Forgery]
    spreads: list[float]


class Forger:
    """Forges one sensor of a log.

    Args:
        sensor: Its column.
        readings: All of its readings.
        recorded: The rows that the attacker has seen, which give the forgeries their sizes and their replays.
        kind: A totaliser is forged in its increments, and an angle stays within its range.
        limits: The lowest and highest reading that the sensor can give.
        outlying: The share of the readings at each end that does not count towards the `spread`.
    """

    def __init__(
        self,
        sensor: int,
        readings: Array,
        recorded: slice = slice(None),
        *,
        kind: ChannelKind | None = None,
        limits: tuple[float, float] = (-np.inf, np.inf),
        outlying: float = 0.0,
    ) -> None:
        self._sensor = sensor
        self._kind = kind or ChannelKind()
        self._limits = limits
        self._readings = held(readings[:, None])[:, 0] if self._kind.on_change else readings
        self._values = self._described(self._readings)
        self._record = self._values[recorded][~np.isnan(self._values[recorded])]
        self.spread = self._noise = 0.0
        if len(self._record) > 1:
            usual = self._record.clip(*np.quantile(self._record, [outlying, 1 - outlying]))
            # A switch that is seldom on has nothing but outlying readings.
            usual = usual if np.ptp(usual) else self._record
            self.spread = float(np.std(usual - usual[0]))
            self._noise = float(np.std(np.diff(usual))) / 2

    def forge(self, kind: str, start: int, length: int, random: np.random.Generator) -> Forgery:
        """Forge `length` rows from `start` on. Rows in which the sensor gave no reading stay empty.

        A bias is one standard deviation of the sensor, and a ramp rises to two. A freeze holds the last
        value with noise on top, so that it does not simply look stuck. A replay comes from the record.
        """
        rows = slice(start, start + length)
        true = self._values[rows]
        size = self.spread * random.choice([-1, 1])
        if kind == "bias":
            forged = true + size
        elif kind == "ramp":
            forged = true + 2 * size * np.arange(1, length + 1) / length
        elif kind == "freeze":
            recent = self._values[max(start - length, 0) : start, None]
            forged = held(recent)[-1, 0] + random.normal(0, self._noise, length)
        else:
            forged = np.full(length, np.nan)
            count = min(int(np.sum(~np.isnan(true))), len(self._record))
            first = random.integers(len(self._record) - count + 1)
            forged[np.flatnonzero(~np.isnan(true))[:count]] = self._record[first : first + count]
        if not (self._kind.totaliser or self._kind.angle):
            forged = forged.clip(*self._limits)
        errors = forged - true
        readings = self._readings[rows] + (np.nancumsum(errors) if self._kind.totaliser else errors)
        if self._kind.angle:
            readings = _wrapped(readings, *self._kind.angle)
            errors = _within_half_a_turn(errors, self._kind.angle)
        return Forgery(kind, self._sensor, start, errors, readings, self.spread)

    def _described(self, readings: Array) -> Array:
        """Return a totaliser's increments, an angle's distance from its mean, or else the readings."""
        values = readings
        if self._kind.totaliser:
            values = np.diff(held(readings[:, None])[:, 0], prepend=np.nan)
            values[np.isnan(readings)] = np.nan
        if not self._kind.angle:
            return values
        if not self._kind.totaliser:
            radians = 2 * np.pi / np.ptp(self._kind.angle)
            values = values - np.angle(np.nansum(np.exp(1j * radians * values))) / radians
        return _within_half_a_turn(values, self._kind.angle)


def spread_out(candidates: np.ndarray, count: int, random: np.random.Generator) -> list[int]:
    """Choose one of the candidate rows from each of `count` equal parts of them."""
    return [int(random.choice(part)) for part in np.array_split(candidates, count) if len(part)]


def forgery_length(rows: int, rows_a_sample: int) -> int:
    """Return the rows that a forgery lasts in a log: fewer in a short log, and 0 if it has no room."""
    length = min(LENGTH * rows_a_sample, rows // 3)
    return length if length >= _SHORTEST * rows_a_sample else 0


def plan_forgeries(model: Model, readings: Array, length: int, count: int, seed: int) -> Plan:
    """Choose up to `count` forgeries of each kind that matter, for each sensor that is not trusted.

    A sensor's forgeries depend on its name and not on its column, so two models face the same ones.
    """
    starts = np.arange(min(_SETTLING, length), len(readings) - length + 1)
    places = spread_out(starts, max(_PLACES, count), np.random.default_rng(seed)) if length else []
    plan = Plan([], [])
    for sensor, name in enumerate(model.sensors):
        forger = Forger(
            sensor,
            readings[:, sensor],
            kind=model.kinds.get(name),
            limits=tuple(model.reading_limits[sensor]),
            outlying=_OUTLYING,
        )
        plan.spreads.append(forger.spread)
        for kind in () if model.info(name).trusted else KINDS:
            random = np.random.default_rng([seed, zlib.crc32(f"{kind} {name}".encode(errors="replace"))])
            plan.forgeries.extend(islice(_that_matter(forger, kind, places, length, random), count))
    return plan


def _that_matter(
    forger: Forger, kind: str, places: list[int], length: int, random: np.random.Generator
) -> Iterator[Forgery]:
    forgeries = (forger.forge(kind, int(start), length, random) for start in random.permutation(places))
    return (forgery for forgery in forgeries if forgery.matters)


def _wrapped(angles: Array, low: float, high: float) -> Array:
    return low + (angles - low) % (high - low)


def _within_half_a_turn(angles: Array, ends: tuple[float, float]) -> Array:
    half_turn = (ends[1] - ends[0]) / 2
    return _wrapped(angles, -half_turn, half_turn)
