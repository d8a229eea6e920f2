"""Queueing a sample that is believed, after the gap that lies before it."""

import math
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from streamslds.estimators.schedule import MAX_GAP
from streamslds.feed.counters import Counters
from streamslds.feed.pace import Pace
from streamslds.feed.policy import MEMORY, TRUST, Policy
from streamslds.feed.stretches import Placed, SampleQueue
from streamslds.feed.timeline import Sample, Timeline
from streamslds.support.arrays import LARGEST, Array

_pack_time = struct.Struct("<d").pack


class _Late(NamedTuple):
    time: float
    row: bytes | None  # None for a part, whose held values the assembly keeps


class Placer:
    """Adds samples to a queue, and moves the timeline on. It asks no more whether their stamps are true.

    Each method's `origin` is the sample's row in the block that was offered, or -1.

    Attributes:
        after_set_back: Called when the feed's clock has proved to be set back.
    """

    def __init__(
        self, timeline: Timeline, policy: Policy, queue: SampleQueue, counters: Counters, *, on_change: bool
    ) -> None:
        """`on_change` says that gaps are the feed's nature, so that no number of them is too many."""
        self.timeline = timeline
        # A model in continuous time takes a step of any length.
        self.pace = Pace(None if timeline.clock.continuous else timeline.dt)
        self.after_set_back: Callable[[], None] = lambda: None
        self._policy = policy
        self._queue = queue
        self._counters = counters
        self._on_change = on_change
        self._late: list[_Late] = []  # since the last sample taken, in order of time
        # Each sample pays off TRUST missing ones, so that a feed of nothing but gaps is not endless work.
        self._gap_debt = 0
        self._gap_debt_at = 0  # the count of samples at which it was that

    def take_next(self, sample: Sample, origin: int) -> None:
        """Take a sample that simply follows the last, unless it is surplus."""
        if sample.time is None:
            self.take_untimed(sample, origin)
        elif (time := self._paced(sample, sample.time)) is not None:
            self._queue_sample(sample, time, origin)

    def take(self, sample: Sample, origin: int = -1) -> None:
        """Take a sample after the gap that its time or its number shows, unless it is surplus."""
        timeline = self.timeline
        step, periods = timeline.distance(sample)
        time = sample.time
        last = timeline.time
        if step is not None and step <= 0:
            self._counters.restarts += 1
        if time is not None and last is not None and time <= last:
            # A coarse clock is counted on by the period. One that stepped back is left to catch up.
            is_coarse = timeline.repeats_the_time(sample) or last >= LARGEST
            time = None if is_coarse else math.nextafter(last, math.inf)
            self.pace.restart()
        elif time is not None and (time := self._paced(sample, time)) is None:
            return

        is_timed = time is not None and last is not None and bool(timeline.dt)
        timed_gap = timeline.clock.periods(time) - 1 if time is not None and is_timed else 0
        untimed_gap = 0 if is_timed else max(0, (step or 0) - 1)
        missing = timed_gap + untimed_gap
        if missing and not self._bridges(missing, (periods or 0) if timed_gap else 0):
            self._queue_sample(sample, time, origin, restart=True)
        else:
            self._counters.missing += missing
            self._queue_sample(sample, time, origin, timed_gap=timed_gap, untimed_gap=untimed_gap)

    def take_untimed(self, sample: Sample, origin: int = -1) -> None:
        """Take a sample as the next, whatever its time says."""
        self._queue_sample(sample, None, origin)

    def take_afresh(self, sample: Sample, origin: int = -1) -> None:
        """Take the first sample by another clock. A new numbering alone leaves the plant where it was."""
        self._queue_sample(sample, sample.time, origin, restart=sample.time is not None)

    def take_run(self, rows: bytes, count: int, seq: int | None, times: Array | None, origin: int) -> bool:
        """Take samples that each simply follow the last, if they can be taken at once. Tell if so."""
        timeline = self.timeline
        keeps_stamps = not self._policy.strict
        if self._late or self._queue.has_left_over:
            return False
        if times is None:
            if timeline.time is not None:
                return False
        elif not timeline.dt and keeps_stamps and timeline.until_measuring < count:
            return False  # what counts as a break is about to be revised
        elif not self.pace.keep_all(times):
            return False
        self._queue.add(Placed(rows, None if times is None else times.tobytes(), origin=origin))
        self._counters.samples += count
        timeline.seq = None if seq is None else seq + count - 1
        if times is not None:
            timeline.clock.tick_many(times)
        if keeps_stamps and times is not None:
            timeline.add_stamps(times)
        elif keeps_stamps and seq is not None:
            timeline.add_stamps(range(seq, seq + count))
        return True

    def note_late(self, time: float, row: bytes | None = None) -> None:
        """Note that new readings came for a time that has passed. A run of them may show a clock set back."""
        if not self._late or time > self._late[-1].time:
            self._late = [*self._late[-MEMORY:], _Late(time, row)]

    def restart(self) -> None:
        """Forget the clock, as the monitor does when it is reset."""
        self.timeline.restart()
        self.pace.restart()
        self._late = []

    def state(self) -> dict[str, Any]:
        """Return everything as plain values, the timeline too."""
        return {
            **self.timeline.state(),
            "pace": self.pace.state(),
            "late": self._late,
            "gap_debt": self._gap_debt,
            "gap_debt_at": self._gap_debt_at,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`."""
        self.timeline.restore(state)
        if state["pace"] is not None:
            self.pace.restore(state["pace"])
        self._late = [_Late(*late) for late in state["late"]]
        self._gap_debt = state["gap_debt"]
        self._gap_debt_at = state["gap_debt_at"]

    def _paced(self, sample: Sample, time: float) -> float | None:
        """Return the time that a sample is to have. If it is surplus, keep its readings and return None."""
        if self._late and self._follows_late_samples(time):
            return time
        paced = self.pace.time_for(time)
        if paced is None:
            self._counters.surplus += 1
            self._queue.add_surplus(sample.row)
            self.timeline.seq = sample.seq
        return paced

    def _bridges(self, missing: int, periods: float) -> bool:
        """Tell whether a gap is to be filled with missing samples. Under a strict policy each one is."""
        if self._policy.strict:
            return True
        paid_off = TRUST * (self._counters.samples - self._gap_debt_at)
        debt = missing + (0 if self._on_change else max(0, self._gap_debt - paid_off))
        if debt > self._policy.max_gap or periods > MAX_GAP + 1:
            return False
        self._gap_debt = debt
        self._gap_debt_at = self._counters.samples
        return True

    def _queue_sample(
        self,
        sample: Sample,
        time: float | None,
        origin: int,
        *,
        timed_gap: int = 0,
        untimed_gap: int = 0,
        restart: bool = False,
    ) -> None:
        """The monitor gets `time`, which may not be the sample's."""
        timeline = self.timeline
        was_set_back = bool(self._late) and self._follows_late_samples(time)
        if was_set_back:
            for late in self._late:
                if late.row is not None:
                    self._queue.add_surplus(late.row)  # for the commands that changed meanwhile
            self._counters.restarts += 1
            restart = True
            timed_gap = 0
        self._late = []
        if restart:
            self._counters.resets += 1
            timeline.clock.reset()
        if restart or timed_gap or untimed_gap:
            self._queue.drop_left_over()
        if restart or time is None:
            self.pace.restart(time)
        packed_time = None if time is None else _pack_time(time)
        self._queue.add(Placed(sample.row, packed_time, untimed_gap, restart, timed_gap, origin))
        self._counters.samples += 1
        timeline.seq = sample.seq
        timeline.tick(time, timed_gap + untimed_gap if time is None else timed_gap)
        stamp = sample.stamp
        if stamp is not None and not self._policy.strict:
            timeline.add_stamp(stamp)
        if was_set_back:
            self.after_set_back()

    def _follows_late_samples(self, time: float | None) -> bool:
        """Tell whether the feed goes on from the late samples before this one.

        Then its clock was set back a little, and the plant has moved on while it was catching up.
        """
        period = self.timeline.period
        if time is None or period is None or len(self._late) < 2:
            return False
        return 0 < time - self._late[-1].time < 1.5 * period
