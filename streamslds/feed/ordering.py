"""Deciding where each sample of an untidy feed belongs.

The verdicts depend on the samples and their order alone, never on the wall clock or on how they were
batched, so replaying a journal repeats them. No single sample moves the stream's clock far: a leap is held
until the samples after it agree. That keeps one wild stamp from making all later samples late.
"""

import math
import statistics
import struct
from collections import deque
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np

from streamslds.estimators.clock import Clock
from streamslds.estimators.schedule import MAX_GAP
from streamslds.feed.counters import Counters
from streamslds.feed.pace import Pace
from streamslds.feed.policy import MEMORY, TRUST, OutOfOrder, Policy
from streamslds.feed.stretches import Placed, SampleQueue
from streamslds.support.arrays import LARGEST, Array

_pack_time = struct.Struct("<d").pack

# next: it follows the last sample, perhaps after a short gap.
# late: its place passed a short while ago.
# ahead, behind: the clock or the numbering has leapt, or the sample is wild.
# old: it lies far back among the samples so far, and so may be part of a backlog.
_Verdict = Literal["next", "late", "ahead", "behind", "old"]


class Sample(NamedTuple):
    """A whole sample that has no place yet. Within a session it has a `step` in place of a `seq`."""

    row: bytes
    seq: int | None
    time: float | None
    step: int | None = None  # how far its number rose within its session

    @property
    def key(self) -> float | None:
        """What it is remembered by."""
        return self.seq if self.time is None else self.time


class _Late(NamedTuple):
    time: float
    row: bytes | None  # None for a part, whose held values the assembly keeps


class _Distance(NamedTuple):
    """How far a sample lies past the last one taken. Either may be unknown."""

    step: int | None  # by its number
    periods: float | None  # by its time


class _Keys:
    """The times, or else the numbers, of the samples that were taken since the clock was last set back."""

    def __init__(self, first: float | None = None, recent: Iterable[float] = (), count: int = 0) -> None:
        self.first = first
        self.recent = deque(recent, maxlen=MEMORY)
        self.count = count

    @property
    def until_doubled(self) -> int:
        """The number of samples that come before the one that makes `count` a power of two."""
        return (1 << self.count.bit_length()) - self.count - 1

    def add(self, first: float, latest: Iterable[float], count: int) -> None:
        if self.first is None:
            self.first = first
        self.recent.extend(latest)
        self.count += count


class Ordering:
    """Takes samples as they arrive, and adds them to a queue in order.

    Attributes:
        held: The samples that leapt, and wait for later ones to agree.
        period: The model's, or else the usual interval between the samples.
        before_set_back, after_set_back: Called when the feed's clock proves to have been set back. The
            first may still offer samples by the old clock.
    """

    def __init__(
        self, clock: Clock, policy: Policy, queue: SampleQueue, counters: Counters, *, on_change: bool
    ) -> None:
        """`on_change` says that gaps are the feed's nature, so that no number of them is too many."""
        self.clock = clock
        self.policy = policy
        self.dt = clock.dt
        self.period = clock.dt
        self.counters = counters
        # A model in continuous time takes a step of any length.
        self.pace = Pace(None if clock.continuous else clock.dt)
        self.held: list[Sample] = []
        self.before_set_back: Callable[[], None] = lambda: None
        self.after_set_back: Callable[[], None] = lambda: None
        self._queue = queue
        self._on_change = on_change
        self._keys = _Keys()
        self._seq: int | None = None  # of the last sample taken
        self._one_step = clock.one  # a shorter step is simply the next sample
        # How many samples in a row must have each verdict before they are believed.
        self._needed = {"ahead": policy.ahead or math.inf, "behind": policy.behind or math.inf, "old": MEMORY}
        self._why_held: _Verdict = "ahead"
        self._refused_times: list[float] = []  # under a strict policy, those that agree with each other
        self._resending = False
        self._dropped = 0  # samples in a row that were dropped on a guess
        self._late: list[_Late] = []  # since the last sample taken, in order of time
        # Each sample pays off TRUST missing ones, so that a feed of nothing but gaps is not endless work.
        self._gap_debt = 0
        self._gap_debt_at = 0  # the count of samples at which it was that

    @property
    def time(self) -> float | None:
        """The time of the last sample taken."""
        return self.clock.time

    def offer(self, sample: Sample, origin: int = -1) -> None:
        """Judge one sample, and with it any that were held. `origin` is its row in its block."""
        if self._simply_follows(sample.seq, sample.time) and sample.step in (None, 1):
            self._accept(sample, sample.time, origin)
        elif self.policy.strict:
            self._take_or_refuse(sample, origin)
        else:
            self._place(sample, origin)

    def offer_run(self, rows: bytes, count: int, seq: int | None, times: Array | None, origin: int) -> bool:
        """Do as `offer` for samples whose times have no `breaks`, if none needs judging. Tell if so."""
        if self._late or self._queue.has_left_over:
            return False
        if times is None:
            if self.time is not None or not self._simply_follows(seq, None):
                return False
        elif (
            not self._simply_follows(seq, float(times[0]))
            or (not self.dt and not self.policy.strict and self._keys.until_doubled < count)
            or not self.pace.keep_all(times)
        ):
            return False  # without the model's period, what counts as a break is about to be revised
        self._queue.add(Placed(rows, None if times is None else times.tobytes(), origin=origin))
        self.counters.samples += count
        self._resending = False
        self._dropped = 0
        self._seq = None if seq is None else seq + count - 1
        if times is not None:
            self.clock.tick_many(times)
        if not self.policy.strict:
            if times is not None:
                self._keys.add(float(times[0]), times[-MEMORY:].tolist(), count)
            elif seq is not None:
                self._keys.add(seq, range(seq, seq + count)[-MEMORY:], count)
        return True

    def breaks(self, times: Array) -> list[int]:
        """Return the places of the times that do not simply follow the one before."""
        steps = times[1:] - times[:-1]
        return (np.flatnonzero((steps <= 0) | (steps >= self._one_step)) + 1).tolist()

    def note_late(self, time: float, row: bytes | None = None) -> None:
        """Note that new readings came for a time that has passed. A run of them may show a clock set back."""
        if not self._late or time > self._late[-1].time:
            self._late = [*self._late[-MEMORY:], _Late(time, row)]

    def restart(self) -> None:
        """Forget the clock, as the monitor does when it is reset."""
        self.clock.reset()
        self.pace.restart()
        self.held = []
        self._refused_times = []
        self._late = []
        self._seq = None
        self._keys = _Keys()

    def settle(self) -> None:
        """Stop waiting, as at the end of the feed: believe a leap ahead, and drop stragglers."""
        if self.held and self._why_held == "ahead":
            self._follow_held()
        elif self.held:
            self._dismiss_held(None)

    def state(self) -> dict[str, Any]:
        """Return everything but the policy, as plain values."""
        return {
            "clock": self.clock.state().astype("<f8").tobytes(),
            "period": self.period,
            "pace": self.pace.state(),
            "held": self.held,
            "keys": (self._keys.first, list(self._keys.recent), self._keys.count),
            "seq": self._seq,
            "why_held": self._why_held,
            "refused_times": self._refused_times,
            "resending": self._resending,
            "dropped": self._dropped,
            "late": self._late,
            "gap_debt": self._gap_debt,
            "gap_debt_at": self._gap_debt_at,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`."""
        self.clock.restore(np.frombuffer(state["clock"], "<f8"))
        self._set_period(state["period"])
        if state["pace"] is not None:
            self.pace.restore(state["pace"])
        self.held = [Sample(*sample) for sample in state["held"]]
        self._keys = _Keys(*state["keys"])
        self._seq = state["seq"]
        self._why_held = state["why_held"]
        self._refused_times = list(state["refused_times"])
        self._resending = state["resending"]
        self._dropped = state["dropped"]
        self._late = [_Late(*late) for late in state["late"]]
        self._gap_debt = state["gap_debt"]
        self._gap_debt_at = state["gap_debt_at"]

    def _simply_follows(self, seq: int | None, time: float | None) -> bool:
        """Tell whether a sample needs no judging, as nearly none does."""
        last = self.clock.time
        return (
            (time is None or last is None or 0 < time - last < self._one_step)
            and (seq is None or self._seq is None or seq == self._seq + 1)
            and not (self.held or self._refused_times)
        )

    def _take_or_refuse(self, sample: Sample, origin: int) -> None:
        """Take a sample that follows on, or the last of those that agree on a new clock; refuse any other."""
        time = sample.time
        last = self.time
        longest = (self.policy.max_gap + 1.5) * self.dt if self.dt else math.inf
        refused = self._refused_times
        if time is None or last is None or 0 < time - last < longest:
            refused.clear()
            missing = 0 if time is None else self.clock.periods(time) - 1
            self.counters.missing += missing
            self._accept(sample, time, origin, timed_gap=missing)
            return
        needed = self._needed["ahead" if time > last else "behind"]
        if needed < math.inf:
            if refused and not 0 < time - refused[-1] < longest:
                refused.clear()
            refused.append(time)
        if len(refused) < needed:
            raise OutOfOrder(time, last, self.policy.max_gap)
        refused.clear()
        self._accept(sample, time, origin, restart=True)
        if time <= last:
            self.after_set_back()

    def _distance(self, sample: Sample) -> _Distance:
        step = sample.step if sample.seq is None or self._seq is None else sample.seq - self._seq
        if sample.time is None or self.time is None:
            return _Distance(step, None)
        if self.period is None:
            return _Distance(step, 1.0 if sample.time > self.time else -math.inf)
        return _Distance(step, max(-1e18, min((sample.time - self.time) / self.period, 1e18)))

    def _repeats_the_time(self, sample: Sample) -> bool:
        keys = self._keys.recent
        return bool(keys) and sample.time == keys[-1]

    def _judge(self, sample: Sample) -> _Verdict:
        step, periods = self._distance(sample)
        has_new_number = step is not None and step > 0 and not (self._resending and sample.step)
        if periods is None:
            if step is None or sample.step is not None or 0 < step <= TRUST:
                return "next"
            return self._judge_out_of_place(sample, step)
        if periods > 0:
            if step is not None and abs(step - periods) <= TRUST:
                return "next"
            distance = periods if self.dt or step is None else max(periods, step)
            return "next" if distance < TRUST + 0.5 else self._judge_out_of_place(sample, distance)
        if has_new_number:
            # Its time stands still or steps back: the clock is coarse, or it was adjusted.
            return "next" if periods >= -TRUST or self._repeats_the_time(sample) else "behind"
        return self._judge_out_of_place(sample, periods)

    def _judge_out_of_place(self, sample: Sample, distance: float) -> _Verdict:
        if distance > 0:
            return "ahead"
        if sample.key in self._keys.recent:
            return "behind"  # an old place with new readings
        if distance > 0.5 - MEMORY and not (self.held and self._why_held != "ahead"):
            return "late"
        first = self._keys.first
        return "old" if sample.time is not None and first is not None and sample.time > first else "behind"

    def _place(self, sample: Sample, origin: int = -1) -> None:
        verdict = self._judge(sample)
        if verdict == "next":
            if self.held:
                self._dismiss_held(sample)
            self._take(sample, origin)
        elif verdict == "late":
            self._drop_late(sample)
        else:
            self._hold(sample, verdict)

    def _drop_late(self, sample: Sample) -> None:
        self.counters.late += 1
        self._dropped += 1
        if sample.time is not None:
            self.note_late(sample.time, sample.row)
        if self._dropped > MEMORY and not self.dt:
            self._set_period(None)  # it was measured on wild times, and would make every sample late
        self._resending |= sample.seq is None  # a new session may begin with samples of the past

    def _hold(self, sample: Sample, verdict: _Verdict) -> None:
        self._resending = False
        if self.held:
            last = self.held[-1]
            goes_on = (sample.key, sample.seq or 0, sample.step or 0) > (last.key, last.seq or 0, 0)
            if not goes_on or (verdict == "ahead") != (self._why_held == "ahead"):
                self._dismiss_held(None)
        if not self.held or self._needed[verdict] < self._needed[self._why_held]:
            self._why_held = verdict
        self.held.append(sample)
        if len(self.held) >= self._needed[self._why_held]:
            self._follow_held()

    def _follow_held(self) -> None:
        """The held samples agree with each other, so go where they are."""
        first, *rest = self.held
        self.held = []
        if self._why_held == "ahead":
            self._take(first)
            self._measure_period()
        else:
            self.before_set_back()
            self.counters.restarts += 1
            self._keys = _Keys()
            # The monitor's clock cannot run backwards. A new numbering alone leaves the plant where it was.
            self._accept(first, first.time, restart=first.time is not None)
            self.after_set_back()
        for sample in rest:
            self._place(sample)

    def _dismiss_held(self, successor: Sample | None) -> None:
        """The feed went on without the held samples. Those with good readings fill the places left free."""
        dismissed = self.held
        self.held = []
        for sample in dismissed:
            step = self._distance(sample).step
            has_good_number = step is not None and 0 < step <= TRUST
            if not has_good_number and self._why_held != "ahead":
                self.counters.late += 1
                if sample.time is not None:
                    self.note_late(sample.time, sample.row)
                continue
            self.counters.wild += 1
            if has_good_number:
                self._accept(sample, None)
            elif successor is not None and self._leaves_room(successor):
                self._accept(sample, None)
                self._seq = None

    def _leaves_room(self, successor: Sample) -> bool:
        step, periods = self._distance(successor)
        if self.dt and successor.time is not None:
            periods = self.clock.periods(successor.time)
        return max(step or 0, periods or 0) >= 1.5

    def _take(self, sample: Sample, origin: int = -1) -> None:
        """Accept a sample after the gap that its time or its number shows."""
        step, periods = self._distance(sample)
        time = sample.time
        last = self.time
        if step is not None and step <= 0:
            self.counters.restarts += 1
        if time is not None and last is not None and time <= last:
            # A coarse clock is counted on by the period. One that stepped back is left to catch up.
            is_coarse = self._repeats_the_time(sample) or last >= LARGEST
            time = None if is_coarse else math.nextafter(last, math.inf)
        timed_gap = untimed_gap = 0
        if time is not None and last is not None and self.dt:
            timed_gap = self.clock.periods(time) - 1
        else:
            untimed_gap = max(0, (step or 0) - 1)
        if missing := timed_gap + untimed_gap:
            paid_off = TRUST * (self.counters.samples - self._gap_debt_at)
            debt = missing + (0 if self._on_change else max(0, self._gap_debt - paid_off))
            if debt > self.policy.max_gap or (timed_gap and (periods or 0) > MAX_GAP + 1):
                self._accept(sample, time, origin, restart=True)
                return
            self._gap_debt = debt
            self._gap_debt_at = self.counters.samples
            self.counters.missing += missing
        self._accept(sample, time, origin, timed_gap=timed_gap, untimed_gap=untimed_gap)

    def _accept(
        self,
        sample: Sample,
        time: float | None,
        origin: int = -1,
        *,
        timed_gap: int = 0,
        untimed_gap: int = 0,
        restart: bool = False,
    ) -> None:
        """Queue a sample, unless it is surplus. The monitor gets `time`, which may not be the sample's."""
        self._resending = False
        self._dropped = 0
        self._seq = sample.seq
        was_set_back = bool(self._late) and self._follows_late_samples(time)
        if was_set_back:
            self.counters.restarts += 1
            restart = True
            timed_gap = 0
        if restart:
            self.counters.resets += 1
            self.clock.reset()
        if restart or timed_gap or untimed_gap:
            self._queue.drop_left_over()
        if restart or timed_gap or untimed_gap or time is None or time != sample.time:
            self.pace.restart()
        if time is not None and time == sample.time and self.pace.is_surplus(time):
            self.counters.surplus += 1
            self._queue.add_surplus(sample.row)
            return
        packed_time = None if time is None else _pack_time(time)
        self._queue.add(Placed(sample.row, packed_time, untimed_gap, restart, timed_gap, origin))
        self.counters.samples += 1
        if time is not None:
            self.clock.tick(time, timed_gap + 1)
        elif self.clock.time is not None and self.dt:
            for _ in range(untimed_gap + 1):  # one at a time, so as to round as the monitor's clock does
                self.clock.tick(self.clock.time + self.dt)
        key = sample.key
        if key is not None and not self.policy.strict:
            has_doubled = self._keys.until_doubled == 0
            self._keys.add(key, (key,), 1)
            if has_doubled:
                self._measure_period()
        if was_set_back:
            self.after_set_back()

    def _follows_late_samples(self, time: float | None) -> bool:
        """Tell whether the feed goes on from the late samples before this one.

        Then its clock was set back a little, and the plant has moved on while it was catching up.
        """
        late = self._late
        self._late = []
        if time is None or self.period is None or len(late) < 2:
            return False
        if not 0 < time - late[-1].time < 1.5 * self.period:
            return False
        for each in late:
            if each.row is not None:
                self._queue.add_surplus(each.row)  # for the commands that changed meanwhile
        return True

    def _measure_period(self) -> None:
        """Without the model's period, the usual interval tells what counts as a leap."""
        keys = self._keys.recent
        if self.dt is None and self.time is not None and len(keys) >= 4:
            usual = statistics.median(later - earlier for earlier, later in pairwise(keys))
            self._set_period(usual if usual > 0 else self.period)

    def _set_period(self, period: float | None) -> None:
        self.period = period
        if not self.dt:
            self._one_step = 1.5 * period if period else math.inf
