"""A stream's latest readings beside what the monitor made of them."""

from typing import Any, NamedTuple

import numpy as np

from streamslds.estimators.results import MonitorBlock
from streamslds.model import Model
from streamslds.model.kinds import BAD_BITS
from streamslds.service.wire import Message
from streamslds.support.arrays import Array

RECENT = 300  # samples that a trend shows
AROUND = 120  # samples stored on either side of an alarm


class Rows(NamedTuple):
    """Consecutive samples: for each its time, readings, cleaned readings and inputs' probabilities."""

    first: int  # the index of the first
    data: bytes  # little-endian float64
    sensors: tuple[str, ...]
    inputs: tuple[str, ...]

    @property
    def table(self) -> Array:
        return np.frombuffer(self.data, "<f8").reshape(-1, 1 + 2 * len(self.sensors) + len(self.inputs))

    @property
    def end(self) -> int:
        return self.first + len(self.table)

    def columns(self) -> Message:
        """As the fields of an answer."""
        table, p = self.table, len(self.sensors)
        return {
            "sensors": list(self.sensors),
            "inputs": list(self.inputs),
            "index": list(range(self.first, self.end)),
            "time": [None if np.isnan(time) else time for time in table[:, 0].tolist()],
            "readings": table[:, 1 : 1 + p].tolist(),
            "cleaned": table[:, 1 + p : 1 + 2 * p].tolist(),
            "probability": table[:, 1 + 2 * p :].tolist(),
        }


class Trend:
    """Holds the last `RECENT` samples, and all from the index `keep_from` on while that is set.

    They lie in a ring, in which a sample's row is its index modulo the ring's length.
    """

    def __init__(self, model: Model, end: int, saved: Any = None) -> None:
        self._model = model
        self._ring = np.empty((RECENT, 1 + 2 * model.p + model.m))
        self.first = self.end = end  # the indices of the oldest sample and of the next
        self.keep_from: int | None = None
        self.time: float | None = None  # of the last sample
        self._on_change = _on_change_sensors(model)
        if saved is not None:
            self.first = self.end = (rows := Rows(*saved)).first
            self._fill(rows.table)

    def add(self, block: MonitorBlock, values: Array) -> None:
        """Append a block's samples. `values` has a row for each of `block.rows`, with the readings first."""
        assert block.filtered.probability is not None
        readings = np.full(block.cleaned.shape, np.nan)
        readings[block.rows] = values[:, : self._model.p]
        for sensor in self._on_change:
            readings[:, sensor] = self._held(sensor, readings[:, sensor])
        columns = block.filtered.time[:, None], readings, block.cleaned, block.filtered.probability
        rows = np.concatenate(columns, axis=1)
        if self.keep_from is None:
            self._fit(RECENT)
        else:
            self._fit(self.end + len(rows) - max(self.keep_from, self.first))
        too_old = max(0, len(rows) - len(self._ring))
        self.end += too_old
        self._fill(rows[too_old:])

    def rows(self, start: int, stop: int | None = None) -> Rows:
        """The samples that it has from one index up to another."""
        start = min(max(start, self.first), self.end)
        table = self._table(start, self.end if stop is None else min(stop, self.end))
        return Rows(start, table.astype("<f8", copy=False).tobytes(), self._model.sensors, self._model.inputs)

    def saved(self) -> Rows:
        """Enough for the excerpt of any alarm to come."""
        return self.rows(self.end - AROUND - 1)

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
        self._ring[at : at + fit], self._ring[: len(rows) - fit] = rows[:fit], rows[fit:]
        self._move_on(len(rows))

    def _move_on(self, count: int) -> None:
        if count:
            self.end = end = self.end + count
            self.first = max(self.first, end - len(self._ring))
            time = self._ring.item((end - 1) % len(self._ring), 0)
            self.time = time if time == time else None

    def _fit(self, needed: int) -> None:
        """Make the ring long enough, or short again."""
        size = RECENT if needed <= RECENT else len(self._ring) if needed <= len(self._ring) else 2 * needed
        if size != len(self._ring):
            kept = self._table(max(self.first, self.end - size), self.end)
            self._ring = np.empty((size, kept.shape[1]))
            self.first = self.end = self.end - len(kept)
            self._fill(kept)


def _on_change_sensors(model: Model) -> list[int]:
    return [i for i, name in enumerate(model.sensors) if name in model.kinds and model.kinds[name].on_change]
