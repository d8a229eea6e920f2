"""One monitor behind a feed. Files, pipes, the service, river and Spark are thin layers over `Stream`."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import msgpack
import numpy as np
from numpy.typing import NDArray

from streamslds.estimators.clock import Clock
from streamslds.estimators.results import Event, MonitorBlock, MonitorStep
from streamslds.feed.entries import Channels
from streamslds.feed.ordering import Counters, Placed
from streamslds.feed.policy import LIVE, Policy
from streamslds.feed.tidy import Feed
from streamslds.formats import checkpoint
from streamslds.formats.envelope import STREAM
from streamslds.kernel.estimates import Estimate
from streamslds.support.arrays import Array, whole

if TYPE_CHECKING:
    from streamslds.alarms.monitor import Monitor
    from streamslds.model import Model

__all__ = ["Counters", "Progress", "Run", "Stream"]


class Progress(NamedTuple):
    """What some samples gave, each list in order.

    `steps` has one entry for each sample that reached the monitor. `smoothed` and `events` are
    complete: they include what gaps and resets gave, so there is no need to look inside the steps.
    """

    steps: list[MonitorStep]
    smoothed: list[Estimate]
    events: list[Event]


class Run(NamedTuple):
    """Samples that the monitor took in one block, and what they gave.

    Attributes:
        values: A row a sample, with the sensors and then the commands. `block.rows` finds each in `block`.
        rows: The row that each had in the block that was offered, or -1.
        ended, cleared: The last smoothed estimates and the clearing events of a restart just before them.
        blank: They are the missing samples of a gap that no time showed.
    """

    values: Array
    rows: NDArray[np.int64]
    block: MonitorBlock
    ended: list[Estimate]
    cleared: tuple[Event, ...]
    blank: bool


class Stream(Feed):
    """Makes tidy samples for a `Monitor` out of an untidy feed, and counts what was wrong with it.

    A sample may bring a `time`, a sequence number `seq`, both or neither. A `session` names one run of
    a producer and promises that its numbers only rise, which makes resending exact. Timed messages that
    each name some of the channels are put together. A gap of up to `max_gap` periods (1,000) becomes
    missing samples; after a longer one the monitor starts afresh. docs/feeds.md has the rules in full.
    Results do not depend on how samples are batched. Another `policy` refuses what is out of place.

    >>> from streamslds import Model, Monitor
    >>> model = Model(A=[[0.9]], C=[[1], [1]], Q=0.01, R=0.01, sensors=["a", "b"], dt=1)
    >>> stream = Stream(Monitor(model.with_sensor_attacks()))
    >>> [len(stream.push({name: 0.1}, time=time).steps) for name, time in [("b", 7.1), ("a", 6.9)]]
    [0, 1]
    """

    def __init__(self, monitor: "Monitor", *, max_gap: int | None = None, policy: Policy = LIVE) -> None:
        model = monitor.model
        if max_gap is not None:
            policy = policy._replace(max_gap=whole("max_gap", max_gap, 0, 9999))
        super().__init__(Channels.of(model), model.dt, policy, continuous=model.continuous is not None)
        self.monitor = monitor

    @property
    def false_alarm_rate(self) -> float:
        """The monitor's. It can be changed between samples, when none is `ready`."""
        return self.monitor.false_alarm_rate

    @false_alarm_rate.setter
    def false_alarm_rate(self, rate: float) -> None:
        self._require_advanced()
        self.monitor.false_alarm_rate = rate

    def accept(self, name: str | None = None, *, kind: str | None = None) -> tuple[Event, ...]:
        """Do as `Monitor.accept` does. No sample may be `ready`, so that its place among them is plain."""
        self._require_advanced()
        return self.monitor.accept(name, kind=kind)

    def push(
        self,
        y: Any,
        *,
        seq: int | None = None,
        time: Any = None,
        commands: Any = None,
        session: str | None = None,
    ) -> Progress:
        """Take one sample. For many, `offer` each and `advance` once: it is the same, and faster."""
        self.offer(self.check(y, seq, time, commands, session))
        return self.advance()

    def advance(self, limit: int | None = None) -> Progress:
        """Run the monitor over the samples that are `ready`, or over the first `limit` of them."""
        placed, monitor, p = self._next_placed(limit, with_gaps=False), self.monitor, len(self._sensors)
        progress = Progress([], [], [])
        if len(placed) == 1 and (step := self._update_alone(placed[0])):
            progress.steps.append(step)
            _collect(progress.steps, progress)
            return progress
        for values, times, _, restart, blank in self._tidied(placed):
            if restart:
                progress.smoothed.extend(monitor.flush())
                progress.events.extend(monitor.reset())
            commands = values[:, p:] if self._commands else None
            steps = monitor.update_many(values[:, :p], times=times, commands=commands)
            if not blank:
                progress.steps.extend(steps)
            _collect(steps, progress)
        return progress

    def advance_blocks(self, limit: int | None = None) -> list[Run]:
        """Do as `advance` does, and give arrays. The missing samples of gaps count towards the `limit`."""
        monitor, runs = self.monitor, []
        for values, times, rows, restart, blank in self.take(limit):
            ended, cleared = (monitor.flush(), monitor.reset()) if restart else ([], ())
            readings = values[:, : len(self._sensors)]
            commands = values[:, len(self._sensors) :] if self._commands else None
            block = monitor.update_block(readings, times=times, commands=commands)
            runs.append(Run(values, rows, block, ended, cleared, blank))
        return runs

    def flush(self) -> Progress:
        """End the feed: `settle` it, and give the smoothed estimates that are not yet final."""
        self.settle()
        progress = self.advance()
        progress.smoothed.extend(self.monitor.flush())
        return progress

    def reset(self) -> tuple[Event, ...]:
        """Forget the plant's state, the clock and the samples that wait, but not the commands.

        Call `flush` first to lose nothing. Return the events that clear the open alarms.
        """
        self._require_advanced()
        self._assembly.forget()
        self._ordering.restart()
        return self.monitor.reset()

    def with_monitor(self, monitor: "Monitor", *, max_gap: int | None = None) -> "Stream":
        """Return a stream that goes on with the same producers, counters and commands, and another monitor.

        If that is this one's own, or is new and has the same channels and period, the samples that wait go
        along too. Otherwise `flush` first to lose none.
        """
        other = Stream(monitor, max_gap=max_gap, policy=self.policy)
        if (other._sensors, other._commands, other.dt) == (self._sensors, self._commands, self.dt):
            other._restore(msgpack.unpackb(msgpack.packb(self._state()), use_list=False))
        else:
            other._sessions.numbers = dict(self._sessions.numbers)
            other._ordering.counters = replace(self.counters)
            other.resume(None, dict(zip(self._commands, self._last_commands, strict=True)))
        return other

    def to_bytes(self) -> bytes:
        """Return the whole state, versioned and free of pickle. The model is not in it."""
        return STREAM.seal(msgpack.packb([self.policy, self._state(), self.monitor.to_bytes()]))

    @classmethod
    def from_bytes(cls, data: bytes, model: "Model") -> "Stream":
        """Restore a stream. Raises ValueError if the bytes are damaged or were made for another model."""
        from streamslds.alarms.monitor import Monitor

        version, body = STREAM.open(data)
        try:
            parts = msgpack.unpackb(body, use_list=False)
            policy, state, monitor = _from_version_1(*parts) if version == 1 else parts
            stream = cls(Monitor.from_bytes(monitor, model), policy=Policy(*policy))
            stream._restore(state)
        except (TypeError, LookupError) as error:
            raise ValueError(f"the stream's saved state is damaged: {error}") from None
        return stream

    def _update_alone(self, placed: Placed) -> MonitorStep | None:
        """Take a lone sample that needs no tidying, without the cost of making a table of it."""
        row, time, gap, reset, _, _ = placed
        if gap or reset or len(row) != self._row.size or type(time) is bytes:
            return None
        values, p = np.frombuffer(row, "<f8"), len(self._sensors)
        if not self._commands:
            return self.monitor.update(values, time=time)
        commands = self._command_cells.unpack_from(row, 8 * p)
        if math.isnan(sum(commands)):
            commands = tuple(
                b if math.isnan(a) else a for a, b in zip(commands, self._last_commands, strict=True)
            )
            if math.isnan(sum(commands)):
                return None
        self._last_commands = commands
        return self.monitor.update(values[:p], time=time, commands=np.array(commands))

    def _require_advanced(self) -> None:
        if self.ready:
            raise ValueError(f"{self.ready} samples are waiting for the monitor: call advance() first")


def saved_settings(data: bytes) -> str | None:
    """Return text that saved streams share if they differ only in what their samples left behind.

    It is None for bytes that are damaged or of an earlier version, of which only restoring them tells more.
    """
    with suppress(ValueError, TypeError, msgpack.UnpackException):
        version, body = STREAM.open(data)
        if version == STREAM.version:
            policy, _, monitor = msgpack.unpackb(body, use_list=False)
            return repr((policy, checkpoint.header(monitor)))
    return None


def _collect(steps: list[MonitorStep], progress: Progress) -> None:
    smoothed = progress.smoothed
    for step in steps:
        if step.skipped:
            smoothed.extend(gap.smoothed for gap in step.skipped if gap.smoothed is not None)
        if step.smoothed is not None:
            smoothed.append(step.smoothed)
        if step.events:
            progress.events.extend(step.events)


def _from_version_1(
    max_gap: int, ordering: dict[str, Any], moves: Any, commands: Any, monitor: bytes
) -> tuple[Policy, dict[str, Any], bytes]:
    """Version 1 has one policy and no assembly, and its clock knows only the last time."""
    clock = Clock(None)
    if ordering["time"] is not None:
        clock.tick(ordering["time"])
    new = {
        "period": ordering["_period"],
        "_strays": (),
        "_dropped": 0,
        "clock": clock.state().astype("<f8").tobytes(),
    }
    state = {
        "ordering": ordering | new,
        "moves": [(*move, 0, -1) for move in moves],
        "sessions": ordering["_sessions"],
        "assembly": None,
        "commands": commands,
        "awaits_commands": False,
    }
    return LIVE._replace(max_gap=max_gap), state, monitor
