"""Running a monitor over a log's rows, and pairing each row with its estimate."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamslds.estimators.results import Event, MonitorBlock
from streamslds.feed.policy import FILE, Policy
from streamslds.feed.rows import Rows
from streamslds.feed.stream import Run, Stream
from streamslds.kernel.estimates import Estimate, Estimates
from streamslds.support.arrays import Array

if TYPE_CHECKING:
    from streamslds.alarms.monitor import Monitor

_BLOCK = 500_000  # numbers, roughly, that one block of estimates may hold


@dataclass(frozen=True, eq=False)
class Standing:
    """The alarms that are open: the attacked inputs, strongest first, and the events of all other kinds."""

    active: tuple[str, ...] = ()
    troubles: tuple[Event, ...] = ()


@dataclass(frozen=True, eq=False)
class Verdicts:
    """Rows with their estimates. All else is as it stood when each row arrived.

    `active` has a column an input, and `standing` holds a `Standing` for each row.
    """

    estimates: Estimates
    readings: Array
    cleaned: Array
    probability: Array
    score: Array
    active: NDArray[np.bool_]
    standing: NDArray[np.object_]
    expected: Array
    expected_std: Array

    def __len__(self) -> int:
        return len(self.score)

    def take(self, rows: Any) -> "Verdicts":
        """Return the rows that a slice or some indices select."""
        return _each([self], lambda arrays: arrays[0][rows])

    @classmethod
    def joined(cls, parts: Sequence["Verdicts"]) -> "Verdicts":
        """Put some parts one after another."""
        return parts[0] if len(parts) == 1 else _each(parts, np.concatenate)

    def stretches(self) -> Iterator[tuple[int, int, Standing]]:
        """Yield the start and stop of each stretch of rows that share a standing."""
        changes = np.flatnonzero(self.standing[1:] != self.standing[:-1]) + 1
        edges = [0, *changes.tolist(), len(self)] if len(self) else []
        return ((start, stop, self.standing[start]) for start, stop in pairwise(edges))


class Batch(NamedTuple):
    """What some rows gave.

    Attributes:
        arrived: Their own verdicts, with the filtered estimates.
        final: The verdicts that are now complete.
        restart: The line of the first row, if the monitor forgot the plant's state at it.
    """

    arrived: Verdicts | None
    events: list[Event]
    final: list[Verdicts]
    restart: int | None = None


class Replay:
    """Feeds a monitor with rows that hold the model's sensors and then its commands.

    Each row gets one final verdict, in order: at once with the `filtered` estimate, or else with the
    smoothed one when that is known. The samples that a gap in time leaves out get one only with
    `fill_gaps`. A row that has no place goes to `reject` with its line, or without that is an error.
    """

    def __init__(
        self,
        monitor: "Monitor",
        *,
        filtered: bool,
        policy: Policy = FILE,
        reject: Callable[[int, ValueError], None] | None = None,
    ) -> None:
        self._stream, self._model = Stream(monitor, policy=policy), monitor.model
        self._filtered, self._reject = filtered, reject
        self.fill_gaps = False
        self._waiting: list[Verdicts] = []
        self._troubles: dict[tuple[str, str | None], Event] = {}
        self._standing = Standing()

    def take(self, rows: Rows) -> Iterator[Batch]:
        """Run the monitor over rows."""
        stream, model, reject = self._stream, self._model, self._reject
        entry = stream.check_block(rows.values, None if np.isnan(rows.times[0]) else rows.times)
        stream.offer(entry, reject and (lambda row, error: reject(int(rows.lines[row]), error)))
        while stream.ready:
            for run in stream.advance_blocks(_BLOCK // (model.n + model.m + model.p) + 1):
                yield self._batch(run, rows)

    def finish(self) -> Batch:
        """Return the verdicts that are still waiting."""
        return Batch(None, [], self._settled(self._stream.monitor.flush()))

    def _batch(self, run: Run, rows: Rows) -> Batch:
        block, readings = run.block, run.values[:, : self._model.p]
        restart = int(rows.lines[run.rows[0]]) if run.ended else None
        final, events = self._settled(run.ended), list(block.events)
        own: Any = slice(None) if len(block.rows) == len(block.score) or self.fill_gaps else block.rows
        if self.fill_gaps:
            readings = np.full(block.cleaned.shape, np.nan)
            readings[block.rows] = run.values[:, : self._model.p]
        estimates, active = _each([block.filtered], lambda arrays: arrays[0][own]), block.active[own]
        assert estimates.probability is not None
        standing = self._standings(block, events)[own]
        arrived = Verdicts(
            estimates,
            readings,
            block.cleaned[own],
            estimates.probability,
            block.score[own],
            active,
            standing,
            block.expected[own],
            block.expected_std[own],
        )
        if self._filtered:
            return Batch(arrived, events, [arrived], restart)
        self._waiting.append(arrived)
        return Batch(arrived, events, final + self._settled(block.smoothed), restart)

    def _standings(self, block: MonitorBlock, events: list[Event]) -> NDArray[np.object_]:
        """Return the `Standing` of each row of a block. A new one is made only where it may change."""
        active, index = block.active, block.filtered.index
        standings = np.empty(len(active), object)
        if not (events or self._standing.active or active.any()):
            standings[:] = self._standing
            return standings
        order = np.argsort(-block.evidence, axis=1, kind="stable")
        changes = np.flatnonzero(((order[1:] != order[:-1]) | (active[1:] != active[:-1])).any(axis=1)) + 1
        news: dict[int, list[Event]] = {}
        for event in events:
            news.setdefault(int(np.searchsorted(index, event.index)), []).append(event)
        for start, stop in pairwise(sorted({0, len(active), *news, *changes.tolist()})):
            for event in news.get(start, ()):
                if event.state == "cleared":
                    self._troubles.pop((event.kind, event.input), None)
                elif event.kind != "attack":
                    self._troubles[event.kind, event.input] = event
            self._standing = Standing(block.names(start, self._model.inputs), tuple(self._troubles.values()))
            standings[start:stop] = self._standing
        return standings

    def _settled(self, smoothed: Estimates | list[Estimate]) -> list[Verdicts]:
        if not (len(smoothed) and self._waiting):
            return []
        if isinstance(smoothed, list):
            smoothed = Estimates.of(smoothed, self._model.n, self._model.m)
        waiting = Verdicts.joined(self._waiting)
        count = int(np.searchsorted(waiting.estimates.index, smoothed.index[-1], "right"))
        places = np.searchsorted(smoothed.index, waiting.estimates.index[:count])
        self._waiting = [waiting.take(slice(count, None))]
        own = smoothed if count == len(smoothed) else _each([smoothed], lambda arrays: arrays[0][places])
        return [replace(waiting.take(slice(count)), estimates=own)] * bool(count)


R = TypeVar("R", Estimates, Verdicts)


def _each(records: Sequence[R], combine: Callable[[list[Any]], Any]) -> R:
    """Make a record of arrays out of the like fields of some others."""
    made: list[Any] = []
    for field in fields(records[0]):
        parts = [getattr(record, field.name) for record in records]
        nested = isinstance(parts[0], Estimates)
        made.append(
            _each(parts, combine) if nested else None if any(p is None for p in parts) else combine(parts)
        )
    return type(records[0])(*made)
