"""One monitor behind a feed. Files, pipes, the service, river and Spark are thin layers over `Stream`."""

from contextlib import suppress
from typing import Any, NamedTuple

import msgpack
import numpy as np
from numpy.typing import NDArray

from streamslds.alarms.monitor import Monitor
from streamslds.estimators.results import Event, MonitorBlock, MonitorStep
from streamslds.feed.counters import Counters
from streamslds.feed.entries import Channels
from streamslds.feed.policy import LIVE, Policy
from streamslds.feed.stretches import Stretch
from streamslds.feed.tidy import Feed
from streamslds.formats import checkpoint, stream_state
from streamslds.kernel.estimates import Estimate
from streamslds.model import Model
from streamslds.support.arrays import Array, whole

__all__ = ["Counters", "Progress", "Run", "Stream"]


class Progress(NamedTuple):
    """What some samples gave, each list in order.

    `steps` has one entry for each sample that reached the monitor. `smoothed` and `events` are
    complete: they include what gaps gave, so there is no need to look inside the steps.
    """

    steps: list[MonitorStep]
    smoothed: list[Estimate]
    events: list[Event]


class Run(NamedTuple):
    """Samples that the monitor took in one block, and what they gave.

    Attributes:
        values: A row a sample, with the sensors and then the commands. `block.rows` finds each in `block`.
        rows: The row that each had in the block that was offered, or -1.
        ended: The last smoothed estimates from before a gap that was too long to bridge.
        cleared: Empty, since such a gap leaves the alarms open.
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
    missing samples; after a longer one the monitor forgets the plant's state, and nothing else. A feed that
    is faster than the model's period is thinned to it. docs/feeds.md has the rules in full. Results do not
    depend on how samples are batched. Another `policy` refuses what is out of place.

    >>> from streamslds import Model, Monitor
    >>> model = Model(A=[[0.9]], C=[[1], [1]], Q=0.01, R=0.01, sensors=["a", "b"], dt=1)
    >>> stream = Stream(Monitor(model.with_sensor_attacks()))
    >>> [len(stream.push({name: 0.1}, time=time).steps) for name, time in [("b", 7.1), ("a", 6.9)]]
    [0, 1]
    """

    def __init__(self, monitor: Monitor, *, max_gap: int | None = None, policy: Policy = LIVE) -> None:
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
        progress = Progress([], [], [])
        if limit is None and (lone := self._queue.take_lone()):
            step = self.monitor.update(lone.readings, time=lone.time, commands=lone.commands)
            _add_steps(progress, [step], blank=False)
            return progress
        for stretch in self._queue.take(limit, count_gaps=False):
            progress.smoothed.extend(self._restart_for(stretch))
            readings, commands = self._columns(stretch)
            steps = self.monitor.update_many(readings, times=stretch.times, commands=commands)
            _add_steps(progress, steps, blank=stretch.blank)
        return progress

    def advance_blocks(self, limit: int | None = None) -> list[Run]:
        """Do as `advance` does, and give arrays. The missing samples of gaps count towards the `limit`."""
        runs = []
        for stretch in self.take(limit):
            ended = self._restart_for(stretch)
            readings, commands = self._columns(stretch)
            block = self.monitor.update_block(readings, times=stretch.times, commands=commands)
            runs.append(Run(stretch.values, stretch.rows, block, ended, (), stretch.blank))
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
        self._repeats.restart()
        self._clocks.restart()
        self._assembly.restart()
        self._ordering.restart()
        return self.monitor.reset()

    def with_monitor(self, monitor: Monitor, *, max_gap: int | None = None) -> "Stream":
        """Return a stream that goes on with the same producers, counters and commands, and another monitor.

        If that is this one's own, or is new and has the same channels and period, the samples that wait go
        along too. Otherwise `flush` first to lose none.
        """
        other = Stream(monitor, max_gap=max_gap, policy=self.policy)
        state = msgpack.unpackb(msgpack.packb(self._state()), use_list=False)
        if self.is_fed_like(monitor.model):
            other._restore(state)
        else:
            other._restore_producers(state)
            other.resume(None, self._queue.commands.last_numbers)
        return other

    def is_fed_like(self, model: Model) -> bool:
        """Tell whether another model has the same channels and period, and so can take the same samples."""
        own = self.monitor.model
        return (own.sensors, own.commands, own.dt) == (model.sensors, model.commands, model.dt)

    def to_bytes(self) -> bytes:
        """Return the whole state, versioned and free of pickle. The model is not in it."""
        return stream_state.pack(
            stream_state.StreamState(self.policy, self._state(), self.monitor.to_bytes())
        )

    @classmethod
    def from_bytes(cls, data: bytes, model: Model) -> "Stream":
        """Restore a stream. Raises ValueError if the bytes are damaged or were made for another model."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"a saved state is bytes, not a {type(data).__name__}")
        try:
            saved = stream_state.unpack(data)
            stream = cls(Monitor.from_bytes(saved.monitor, model), policy=Policy(*saved.policy))
            stream._restore(saved.feed)
        except (TypeError, LookupError, AttributeError) as error:
            raise ValueError(f"the stream's saved state is damaged: {error}") from None
        return stream

    def _restart_for(self, stretch: Stretch) -> list[Estimate]:
        """Have the monitor forget the plant's state if a stretch needs that. Return the last estimates."""
        if not stretch.restart:
            return []
        ended = self.monitor.flush()
        self.monitor.forget_state()
        return ended

    def _columns(self, stretch: Stretch) -> tuple[Array, Array | None]:
        """Return the readings and the commands."""
        if not self.channels.commands:
            return stretch.values, None
        first_command = len(self.channels.sensors)
        return stretch.values[:, :first_command], stretch.values[:, first_command:]

    def _require_advanced(self) -> None:
        if self.ready:
            raise ValueError(f"{self.ready} samples are waiting for the monitor: call advance() first")


def _add_steps(progress: Progress, steps: list[MonitorStep], *, blank: bool) -> None:
    if not blank:
        progress.steps.extend(steps)
    for step in steps:
        for each in (*step.skipped, step):
            if each.smoothed is not None:
                progress.smoothed.append(each.smoothed)
        progress.events.extend(step.events)


def saved_settings(data: bytes) -> str | None:
    """Return text that saved streams share if they differ only in what their samples left behind.

    It is None for bytes that are damaged, of which only restoring them tells more.
    """
    with suppress(ValueError, TypeError, LookupError, msgpack.UnpackException):
        saved = stream_state.unpack(data)
        return repr((saved.policy, checkpoint.header(saved.monitor)))
    return None
