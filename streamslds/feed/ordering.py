"""Deciding whether to believe the stamp of a sample that is out of place.

The verdicts depend on the samples and their order alone, never on the wall clock or on how they were
batched, so replaying a journal repeats them. No single sample moves the stream's clock far: a leap is held
until the samples after it agree. That keeps one wild stamp from making all later samples late.
"""

import math
from collections.abc import Callable
from typing import Any, Literal

from streamslds.feed.counters import Counters
from streamslds.feed.placing import Placer
from streamslds.feed.policy import MEMORY, TRUST, OutOfOrder, Policy
from streamslds.feed.timeline import Sample
from streamslds.support.arrays import Array

# next: it follows the last sample, perhaps after a short gap.
# late: its place passed a short while ago.
# ahead, behind: the clock or the numbering has leapt, or the sample is wild.
# old: it lies far back among the samples so far, and so may be part of a backlog.
_Verdict = Literal["next", "late", "ahead", "behind", "old"]


class Ordering:
    """Takes new samples as they arrive, and gives those that it believes to its `placer`, in order.

    Under a strict policy it refuses any other. Otherwise it holds it or drops it.

    Attributes:
        held: The samples that leapt, and wait for later ones to agree.
        before_set_back: Called when the feed's clock proves to have been set back. It may still offer
            samples by the old clock.
    """

    def __init__(self, placer: Placer, policy: Policy, counters: Counters) -> None:
        self.placer = placer
        self.timeline = placer.timeline
        self.held: list[Sample] = []
        self.before_set_back: Callable[[], None] = lambda: None
        self._policy = policy
        self._counters = counters
        # How many samples in a row must have each verdict before they are believed.
        self._needed = {"ahead": policy.ahead or math.inf, "behind": policy.behind or math.inf, "old": MEMORY}
        self._why_held: _Verdict = "ahead"
        self._refused_times: list[float] = []  # under a strict policy, those that agree with each other
        self._late_in_a_row = 0

    def offer(self, sample: Sample, origin: int = -1) -> None:
        """Judge one sample, and with it any that were held. `origin` is its row in its block."""
        if self._simply_follows(sample.seq, sample.time) and sample.step in (None, 1):
            self._late_in_a_row = 0
            self.placer.take_next(sample, origin)
        elif self._policy.strict:
            self._take_or_refuse(sample, origin)
        else:
            self._place(sample, origin)

    def offer_run(self, rows: bytes, count: int, seq: int | None, times: Array | None, origin: int) -> bool:
        """Do as `offer` for samples whose times have no breaks, if none needs judging. Tell if so."""
        first_time = None if times is None else float(times[0])
        if self._simply_follows(seq, first_time) and self.placer.take_run(rows, count, seq, times, origin):
            self._late_in_a_row = 0
            return True
        return False

    def last_time(self, time: float) -> float | None:
        """Return the last sample's time: that of a held leap if this time is nearer to it."""
        last = self.timeline.time
        leap = self.held[-1].time if self.held else None
        return leap if leap is not None and abs(time - leap) < abs(time - (last or 0)) else last

    def restart(self) -> None:
        """Forget the clock, as the monitor does when it is reset."""
        self.placer.restart()
        self.held = []
        self._refused_times = []

    def settle(self) -> None:
        """Stop waiting, as at the end of the feed: believe a leap ahead, and drop stragglers."""
        if self.held and self._why_held == "ahead":
            self._follow_held()
        elif self.held:
            self._dismiss_held(None)

    def state(self) -> dict[str, Any]:
        """Return everything but the policy as plain values, the placer too."""
        return {
            **self.placer.state(),
            "held": self.held,
            "why_held": self._why_held,
            "refused_times": self._refused_times,
            "dropped": self._late_in_a_row,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`."""
        self.placer.restore(state)
        self.held = [Sample(*sample) for sample in state["held"]]
        self._why_held = state["why_held"]
        self._refused_times = list(state["refused_times"])
        self._late_in_a_row = state["dropped"]

    def _simply_follows(self, seq: int | None, time: float | None) -> bool:
        return not (self.held or self._refused_times) and self.timeline.is_next(seq, time)

    def _take_or_refuse(self, sample: Sample, origin: int) -> None:
        """Take a sample that follows on, or the last of those that agree on a new clock; refuse any other."""
        time = sample.time
        last = self.timeline.time
        dt = self.timeline.dt
        longest = (self._policy.max_gap + 1.5) * dt if dt else math.inf
        refused = self._refused_times
        if time is None or last is None or 0 < time - last < longest:
            refused.clear()
            self.placer.take(sample, origin)
            return
        needed = self._needed["ahead" if time > last else "behind"]
        if needed < math.inf:
            if refused and not 0 < time - refused[-1] < longest:
                refused.clear()
            refused.append(time)
        if len(refused) < needed:
            raise OutOfOrder(time, last, self._policy.max_gap)
        refused.clear()
        self.placer.take_afresh(sample, origin)
        if time <= last:
            self.placer.after_set_back()

    def _judge(self, sample: Sample) -> _Verdict:
        step, periods = self.timeline.distance(sample)
        if periods is None:
            if step is None or sample.step is not None or 0 < step <= TRUST:
                return "next"
            return self._judge_out_of_place(sample, step)
        if periods > 0:
            if step is not None and abs(step - periods) <= TRUST:
                return "next"
            distance = periods if self.timeline.dt or step is None else max(periods, step)
            return "next" if distance < TRUST + 0.5 else self._judge_out_of_place(sample, distance)
        # A new session may begin with samples of the past, whose numbers rise all the same.
        is_catching_up = self._late_in_a_row and sample.step
        if step is not None and step > 0 and not is_catching_up:
            # Its time stands still or steps back: the clock is coarse, or it was adjusted.
            return "next" if periods >= -TRUST or self.timeline.repeats_the_time(sample) else "behind"
        return self._judge_out_of_place(sample, periods)

    def _judge_out_of_place(self, sample: Sample, distance: float) -> _Verdict:
        if distance > 0:
            return "ahead"
        if sample.stamp in self.timeline.recent_stamps:
            return "behind"  # an old place with new readings
        if distance > 0.5 - MEMORY and not (self.held and self._why_held != "ahead"):
            return "late"
        first = self.timeline.first_stamp
        return "old" if sample.time is not None and first is not None and sample.time > first else "behind"

    def _place(self, sample: Sample, origin: int = -1) -> None:
        verdict = self._judge(sample)
        if verdict == "late":
            self._drop_late(sample)
            self._late_in_a_row += 1
            if self._late_in_a_row > MEMORY and not self.timeline.dt:
                self.timeline.set_period(None)  # it was measured on wild times, and makes every sample late
            return
        self._late_in_a_row = 0
        if verdict == "next":
            self._dismiss_held(sample)
            self.placer.take(sample, origin)
        else:
            self._hold(sample, verdict)

    def _drop_late(self, sample: Sample) -> None:
        self._counters.late += 1
        if sample.time is not None:
            self.placer.note_late(sample.time, sample.row)

    def _hold(self, sample: Sample, verdict: _Verdict) -> None:
        if self.held:
            last = self.held[-1]
            goes_on = (sample.stamp, sample.seq or 0, sample.step or 0) > (last.stamp, last.seq or 0, 0)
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
            self.placer.take(first)
            self.timeline.measure_period()
        else:
            self.before_set_back()
            self._counters.restarts += 1
            self.timeline.forget_stamps()
            self.placer.take_afresh(first)
            self.placer.after_set_back()
        for sample in rest:
            self._place(sample)

    def _dismiss_held(self, successor: Sample | None) -> None:
        """The feed went on without the held samples. Those with good readings fill the places left free."""
        dismissed = self.held
        self.held = []
        for sample in dismissed:
            step = self.timeline.distance(sample).step
            has_good_number = step is not None and 0 < step <= TRUST
            if not has_good_number and self._why_held != "ahead":
                self._drop_late(sample)
                continue
            self._counters.wild += 1
            if has_good_number:
                self.placer.take_untimed(sample)
            elif successor is not None and self._leaves_room(successor):
                self.placer.take_untimed(sample)
                self.timeline.seq = None

    def _leaves_room(self, successor: Sample) -> bool:
        step, periods = self.timeline.distance(successor)
        if self.timeline.dt and successor.time is not None:
            periods = self.timeline.clock.periods(successor.time)
        return max(step or 0, periods or 0) >= 1.5
