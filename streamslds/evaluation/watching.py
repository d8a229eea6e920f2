"""Running a monitor over rows, and noting what is in alarm at each of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from streamslds.alarms.monitor import Monitor
from streamslds.estimators.results import Event
from streamslds.feed.policy import FILE
from streamslds.feed.rows import Rows
from streamslds.feed.stream import Stream
from streamslds.model import Model
from streamslds.support.arrays import Array

# The kinds of alarm that judge the readings. The others report the feed, whatever the model and the rate.
JUDGEMENTS = ("attack", "unexplained", "stuck")

_BLOCK = 2000  # samples that the monitor takes at once, with those that a gap leaves out

Reject = Callable[[int, ValueError], None]  # takes the line of a row that has no place, and the reason


def subjects(model: Model) -> tuple[str | None, ...]:
    """Return what a model's alarms can be about: its sensors, its other inputs, and None for unexplained."""
    return (*model.sensors, *(name for name in model.inputs if name not in model.sensors), None)


class Watch(NamedTuple):
    """What a detector made of some rows.

    Attributes:
        alarms: For each row, whether each of the `subjects` is in alarm. The sensors come first.
        cleaned: The readings with the attack taken out.
        events: The alarms that were raised or cleared, of every kind.
    """

    alarms: NDArray[np.bool_]
    cleaned: Array
    events: Sequence[Event] = ()


class Watcher(Protocol):
    """A detector that can be scored."""

    def watch(self, rows: Rows) -> Watch:
        """Take the next rows, which hold the sensors and then the commands."""

    def fork(self) -> "Watcher":
        """Return a copy that goes on by itself from here."""


class MonitorWatcher:
    """A `Monitor` that takes rows as `streamslds monitor` takes those of a file."""

    def __init__(self, stream: Stream, reject: Reject | None) -> None:
        self._stream = stream
        self._reject = reject
        self._model = stream.monitor.model
        self._columns = {name: column for column, name in enumerate(subjects(self._model))}

    @classmethod
    def of(cls, model: Model, false_alarm_rate: float, reject: Reject | None = None) -> "MonitorWatcher":
        """Start a monitor. Without `reject`, a row that is out of order is a ValueError."""
        return cls(Stream(Monitor(model, false_alarm_rate=false_alarm_rate), policy=FILE), reject)

    def fork(self) -> "MonitorWatcher":
        """Return a copy. It passes over bad rows in silence, since this watcher reports them."""
        return MonitorWatcher(Stream.from_bytes(self._stream.to_bytes(), self._model), pass_over)

    def watch(self, rows: Rows) -> Watch:
        """Take the next rows. One that gives no sample of its own has the alarms of the row before it."""
        stream = self._stream
        reject = self._reject
        open_before = stream.monitor.alarms
        entry = stream.check_block(rows.values, None if np.isnan(rows.times[0]) else rows.times)
        stream.offer(entry, reject and (lambda row, error: reject(int(rows.lines[row]), error)))

        cleaned = np.full((rows.size, self._model.p), np.nan)
        indices = np.full(rows.size, -1)  # the monitor's index of each row's sample
        events: list[Event] = []
        while stream.ready:
            for run in stream.advance_blocks(_BLOCK):
                block = run.block
                offered = run.rows >= 0
                cleaned[run.rows[offered]] = block.cleaned[block.rows[offered]]
                indices[run.rows[offered]] = block.filtered.index[block.rows[offered]]
                events += [*run.cleared, *block.events]
        alarms = self._alarms_by_row(
            [*open_before, *events], np.maximum.accumulate(indices), len(open_before)
        )
        return Watch(alarms, cleaned, events)

    def _alarms_by_row(self, events: list[Event], indices: NDArray[np.int64], old: int) -> NDArray[np.bool_]:
        """Follow the events over the rows' sample indices. The first `old` were raised before these rows."""
        rows = np.searchsorted(indices, [event.index for event in events])
        rows[:old] = 0
        changes = np.zeros((len(indices) + 1, len(self._columns)), np.int32)
        for row, event in zip(rows, events, strict=True):
            if event.kind in JUDGEMENTS:
                changes[row, self._columns[event.input]] += 1 if event.state == "raised" else -1
        return changes[:-1].cumsum(axis=0) > 0


def pass_over(line: int, error: ValueError) -> None:
    """Ignore a bad row, which another pass over the log has reported."""
