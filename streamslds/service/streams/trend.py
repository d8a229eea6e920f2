"""A stream's latest readings beside what the monitor made of them."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamslds.alarms.wording import Disagreement
from streamslds.estimators.results import MonitorBlock
from streamslds.model import Model
from streamslds.model.kinds import BAD_BITS
from streamslds.service.wire import Message
from streamslds.support.arrays import Array

RECENT = 300  # samples that a trend shows
AROUND = 120  # samples stored on either side of an alarm

# What is kept of a sample, in the order of its row, and which channels each series has a column for.
SERIES = {
    "readings": "sensors",
    "cleaned": "sensors",
    "probability": "inputs",
    "expected": "sensors",
    "expected_std": "sensors",
    "attack": "inputs",
}


class Samples(NamedTuple):
    """Some samples, each with a row of the `table`.

    A row has the time, and then a column for each sensor or input in each of the `SERIES`.
    """

    indices: Sequence[int]
    table: Array
    sensors: Sequence[str]
    inputs: Sequence[str]

    @staticmethod
    def width(sensors: int, inputs: int) -> int:
        """Return the length of a row."""
        return 1 + sum(sensors if channels == "sensors" else inputs for channels in SERIES.values())

    def series(self) -> dict[str, Array]:
        """Return the table's columns, series by series."""
        widths = [len(getattr(self, channels)) for channels in SERIES.values()]
        return dict(zip(SERIES, np.hsplit(self.table[:, 1:], np.cumsum(widths[:-1])), strict=True))

    def columns(self, channels: Collection[str] | None = None) -> Message:
        """Return those of some channels, or of all, as the fields of an answer."""
        answer: Message = {
            "index": list(self.indices),
            "time": [None if np.isnan(time) else time for time in self.table[:, 0].tolist()],
        }
        wanted = {}
        for group, names in (("sensors", self.sensors), ("inputs", self.inputs)):
            wanted[group] = [k for k, name in enumerate(names) if channels is None or name in channels]
            answer[group] = [names[k] for k in wanted[group]]
        return answer | {
            name: values[:, wanted[SERIES[name]]].tolist() for name, values in self.series().items()
        }


class Rows(NamedTuple):
    """Consecutive `Samples` as they are stored."""

    first: int  # the index of the first
    data: bytes  # the table, as little-endian float64
    sensors: tuple[str, ...]
    inputs: tuple[str, ...]

    @property
    def table(self) -> Array:
        """The data with a row for each sample."""
        return np.frombuffer(self.data, "<f8").reshape(-1, Samples.width(len(self.sensors), len(self.inputs)))

    @property
    def end(self) -> int:
        """The index of the sample after the last."""
        return self.first + len(self.table)

    def samples(self) -> Samples:
        """Return the same, ready to be read."""
        return Samples(range(self.first, self.end), self.table, self.sensors, self.inputs)

    def columns(self) -> Message:
        """Return them as the fields of an answer."""
        return self.samples().columns()


class Trend:
    """Holds the last `RECENT` samples, and all from the index `keep_from` on while that is set.

    They lie in a ring, in which a sample's row is its index modulo the ring's length.

    Attributes:
        first, end: The indices of the oldest sample and of the next.
        time: That of the last sample.
    """

    def __init__(self, model: Model, end: int, saved: Any = None) -> None:
        self.model = model
        self._ring = np.empty((RECENT, Samples.width(model.p, model.m)))
        self.first = self.end = end
        self.keep_from: int | None = None
        self.time: float | None = None
        self._on_change = _on_change_sensors(model)
        if saved is not None:
            rows = Rows(*saved)
            self.first = self.end = rows.first
            self._fill(rows.table)

    def add(self, block: MonitorBlock, values: Array) -> None:
        """Append a block's samples. `values` has a row for each of `block.rows`, with the readings first."""
        estimates = block.filtered
        assert estimates.probability is not None
        readings = np.full(block.cleaned.shape, np.nan)
        readings[block.rows] = values[:, : self.model.p]
        for sensor in self._on_change:
            readings[:, sensor] = self._held(sensor, readings[:, sensor])
        series = (
            readings,
            block.cleaned,
            estimates.probability,
            block.expected,
            block.expected_std,
            estimates.u,
        )
        rows = np.concatenate([estimates.time[:, None], *series], axis=1)
        if self.keep_from is None:
            self._fit(RECENT)
        else:
            self._fit(self.end + len(rows) - max(self.keep_from, self.first))
        too_old = max(0, len(rows) - len(self._ring))
        self.end += too_old
        self._fill(rows[too_old:])

    def rows(self, start: int, stop: int | None = None) -> Rows:
        """Return the samples that it has from one index up to another."""
        start = min(max(start, self.first), self.end)
        table = self._table(start, self.end if stop is None else min(stop, self.end))
        return Rows(start, table.astype("<f8", copy=False).tobytes(), self.model.sensors, self.model.inputs)

    def saved(self) -> Rows:
        """Return what a checkpoint keeps, so that the trend is as long after a restart as before."""
        return self.rows(self.end - RECENT)

    def disagreement(self, sensor: str, index: int) -> Disagreement | None:
        """Return what a sensor read at a sample and what it should have, if that is known."""
        if sensor not in self.model.sensors or not self.first <= index < self.end:
            return None
        series = self.rows(index, index + 1).samples().series()
        column = self.model.sensors.index(sensor)
        names = ("readings", "cleaned", "expected", "expected_std")
        return Disagreement.of(*(series[name][0, column] for name in names))

    def present_size(self, name: str) -> float | None:
        """Return the estimate of the attack on an input at the last sample, if there is one."""
        if name not in self.model.inputs or self.first == self.end:
            return None
        size = self.rows(self.end - 1).samples().series()["attack"][0, self.model.inputs.index(name)]
        return None if np.isnan(size) else float(size)

    def _held(self, sensor: int, readings: Array) -> Array:
        """An on-change sensor that sent nothing shows its last reading, unless that was marked as bad."""
        before = self._ring[(self.end - 1) % len(self._ring), 1 + sensor] if self.end > self.first else np.nan
        readings = np.append(before, readings)
        reported = ~np.isnan(readings) | (readings.view(np.uint64) == BAD_BITS)
        latest = np.maximum.accumulate(reported * np.arange(len(readings)))
        return readings[latest[1:]]

    def _table(self, start: int, stop: int) -> Array:
        return self._ring.take(np.arange(start, stop) % len(self._ring), axis=0)

    def _fill(self, rows: Array) -> None:
        """Append rows that the ring has room for."""
        at = self.end % len(self._ring)
        fit = min(len(rows), len(self._ring) - at)
        self._ring[at : at + fit] = rows[:fit]
        self._ring[: len(rows) - fit] = rows[fit:]
        self._move_on(len(rows))

    def _move_on(self, count: int) -> None:
        if count:
            self.end = end = self.end + count
            self.first = max(self.first, end - len(self._ring))
            time = self._ring.item((end - 1) % len(self._ring), 0)
            self.time = None if math.isnan(time) else time

    def _fit(self, needed: int) -> None:
        """Make the ring long enough, or short again."""
        if RECENT < needed <= len(self._ring):
            return
        size = RECENT if needed <= RECENT else 2 * needed
        if size != len(self._ring):
            kept = self._table(max(self.first, self.end - size), self.end)
            self._ring = np.empty((size, kept.shape[1]))
            self.first = self.end = self.end - len(kept)
            self._fill(kept)


def _on_change_sensors(model: Model) -> list[int]:
    return [i for i, name in enumerate(model.sensors) if name in model.kinds and model.kinds[name].on_change]
