"""Applying the channels' kinds: from what a sensor sends to what the model describes, and back."""

import math
from collections.abc import Sequence

import numpy as np

from streamslds.kernel.jit import Matrix, Real, compiled, ready
from streamslds.kernel.records import Record, Records
from streamslds.model.kinds import BAD_BITS, ChannelKind
from streamslds.support.arrays import Array

# How one sensor is converted.
#   sensor: its place among the sensors. on_change, totaliser, period: as in `ChannelKind`.
#   start, turn: where an angle's range begins, and its width. The turn is 0 for any other sensor.
#   centre, reach: the unwrapped angle stays within `reach` of `centre`.
_KIND = Record(whole="sensor on_change totaliser period", real="start turn centre reach")
# What is remembered of that sensor. Each is NaN until it is known.
#   held: the last report of an on-change sensor. last: the last total, or unwrapped angle.
#   age: the samples that have been missing since. before_restart: the total before it fell to near zero.
#   total: the cleaned total. excess: what attacks have added to the meter's.
_MEMORY = Record(real="held last age before_restart total excess")


class Channels:
    """Converts the readings of one feed's totalisers, angles and on-change sensors."""

    def __init__(self, kinds: Sequence[ChannelKind | None], expected: Array) -> None:
        """`expected` has the readings near which each sensor is likely to begin."""
        self._kinds = _as_records(kinds, expected)
        self._memory = _MEMORY.zeros(len(self._kinds))
        self.converts = len(self._kinds) > 0
        if self.converts:
            self._convert = ready(_convert)
            self._convert_back = ready(_convert_back)
            self.reset()

    def reset(self) -> None:
        """Forget every earlier reading."""
        self._memory[...] = math.nan
        self._memory["age"] = 0
        self._memory["excess"] = 0

    def convert(self, readings: Array) -> None:
        """Turn rows of readings into the model's terms, in place."""
        if self.converts:
            self._convert(self._kinds, self._memory, readings)

    def convert_back(self, cleaned: Array, raw: Array, readings: Array) -> None:
        """Turn cleaned readings into the sensors' terms, in place.

        `raw` and `readings` are the same samples before and after `convert`.
        """
        if not self.converts:
            return
        rows = np.array(cleaned, dtype=np.float64, order="C", ndmin=2)
        if rows.shape != readings.shape:
            raise ValueError(f"cleaned must have the shape {readings.shape}, not {rows.shape}")
        self._convert_back(self._kinds, self._memory, raw, readings, rows)
        cleaned[...] = rows.reshape(cleaned.shape)

    def state(self) -> Array:
        """Return what is remembered, with a row for each converted sensor."""
        return _MEMORY.save(self._memory)

    def restore(self, state: Array) -> None:
        """Take back a `state`."""
        _MEMORY.load(self._memory, state)


def _as_records(kinds: Sequence[ChannelKind | None], expected: Array) -> Records:
    """Return a record for each sensor that must be converted."""
    rows = []
    for sensor, kind in enumerate(kinds):
        if kind is None or not (kind.on_change or kind.totaliser or kind.angle):
            continue
        start, end = kind.angle or (0, 0)
        if kind.unwrapped:
            low, high = kind.unwrapped
            centre = (low + high) / 2
            reach = (high - low) / 2
        else:
            centre = expected[sensor]
            reach = math.inf
        rows.append((sensor, kind.on_change, kind.totaliser, kind.period, start, end - start, centre, reach))
    return np.array(rows, _KIND.dtype)


@compiled(Real)
def is_bad(value: float) -> bool:
    """Tell the NaN that marks a bad value from any other."""
    return np.float64(value).view(np.int64) == BAD_BITS


@compiled(Real, Real)
def _wrapped(angle: float, turn: float) -> float:
    """Return the same direction within half a turn of zero."""
    return angle - turn * np.floor(angle / turn + 0.5)


@compiled(Real, Real)
def _restarted(total: float, last: float) -> bool:
    """Tell a reset or a rollover, which loses most of the count, from a meter that is turned back."""
    return total < last / 2 and last > 0


@compiled(_KIND.one, _MEMORY.one, Real)
def _increment(kind: Records, memory: Records, total: float) -> float:
    """Return what a totaliser has counted in one period, or NaN if that is not known."""
    memory.age += 1
    if math.isnan(total):
        return math.nan
    last = memory.last
    periods = memory.age
    before_restart = memory.before_restart
    memory.last = total
    memory.age = 0.0
    change = total - last
    if kind.turn:
        change = _wrapped(change, kind.turn)
    elif _restarted(total, last):
        memory.before_restart = last
        return math.nan
    elif change and not math.isnan(before_restart):
        memory.before_restart = math.nan
        if total >= before_restart:  # It was no restart: the meter was unreadable for a while.
            return math.nan
    elif total < 0 and not math.isnan(before_restart):
        return math.nan
    if math.isnan(change) or periods > 1.5 * kind.period:
        return math.nan
    # Keep the 15 digits that the totals have, so that equal increments are equal.
    digits = 10.0 ** (14 - np.floor(np.log10(max(abs(total), abs(last), 1e-200))))
    return np.rint(change * digits) / (digits * periods)


@compiled(_KIND.one, _MEMORY.one, Real)
def _unwrapped(kind: Records, memory: Records, angle: float) -> float:
    """Return the angle, moved by whole turns to be nearest the last one, but within reach of the centre."""
    if math.isnan(angle):
        return angle
    nearest = angle + kind.turn * np.rint((memory.last - angle) / kind.turn)
    if not abs(nearest - kind.centre) <= kind.reach:
        nearest = angle + kind.turn * np.rint((kind.centre - angle) / kind.turn)
    memory.last = nearest
    return nearest


@compiled(_KIND.row, _MEMORY.row, Matrix)
def _convert(kinds: Records, memories: Records, readings: Array) -> None:
    for k in range(len(readings)):
        for j in range(len(kinds)):
            kind = kinds[j]
            memory = memories[j]
            value = readings[k, kind.sensor]
            if kind.on_change:
                if not math.isnan(value) or is_bad(value):
                    memory.held = value
                value = memory.held
            if kind.totaliser:
                value = _increment(kind, memory, value)
            elif kind.turn:
                value = _unwrapped(kind, memory, value)
            readings[k, kind.sensor] = value


@compiled(_KIND.one, _MEMORY.one, Real, Real, Real)
def _cleaned_total(kind: Records, memory: Records, total: float, increment: float, cleaned: float) -> float:
    """Return the meter's total, less what attacks have added since it last restarted.

    Where the meter's total is missing, the count goes on by the `cleaned` increment.
    """
    if not math.isnan(increment):
        memory.excess += (increment - cleaned) * kind.period
    elif not kind.turn and _restarted(total, memory.total + memory.excess):
        memory.excess = 0.0
    if math.isnan(total):
        memory.total += cleaned
    else:
        memory.total = total - memory.excess
    return memory.total


@compiled(_KIND.row, _MEMORY.row, Matrix, Matrix, Matrix)
def _convert_back(kinds: Records, memories: Records, raw: Array, readings: Array, cleaned: Array) -> None:
    for k in range(len(cleaned)):
        for j in range(len(kinds)):
            kind = kinds[j]
            i = kind.sensor
            value = cleaned[k, i]
            if kind.totaliser:
                value = _cleaned_total(kind, memories[j], raw[k, i], readings[k, i], value)
            if kind.turn:
                value -= kind.turn * np.floor((value - kind.start) / kind.turn)
            cleaned[k, i] = value
