"""Deciding where each sample of an untidy feed belongs.

The verdicts depend on the samples and their order alone, never on the wall clock or on how they were
batched, so replaying a journal repeats them. The rule that keeps a stream from wedging is that no
single sample moves its clock far: a leap waits until the samples after it agree.
"""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, NamedTuple
from zlib import crc32

import numpy as np

from streamslds.estimators.clock import Clock
from streamslds.estimators.schedule import MAX_GAP
from streamslds.feed.memory import MEMORY, Memory
from streamslds.feed.policy import OutOfOrder, Policy
from streamslds.support.arrays import LARGEST, Array

TRUST = 10  # periods that one sample may leap on its own word

# Samples that have their place. This is a plain tuple, because there may be one for every sample:
#   rows     their values, as bytes
#   times    the time of one, the times of several as bytes, or None
#   gap      the missing samples before them that their time does not show
#   reset    whether the monitor must first forget the plant's state and clock
#   shown    the missing samples before them that their time does show
#   origin   the first one's row in the block that was offered, or -1
Placed = tuple[bytes, Any, int, bool, int, int]
_SAVED = ("seq", "period", "_doubt", "_strays", "_resending", "_dropped", "_spent", "_spent_at")
_Verdict = Literal["next", "duplicate", "resent", "late", "ahead", "behind", "old"]


@dataclass(slots=True)
class Counters:
    """What became of a stream's samples.

    Attributes:
        samples: Put in their place for the monitor.
        missing: Periods in gaps, which the monitor took as missing samples.
        duplicates: Dropped because they had come before.
        late: Dropped because the stream had already passed their place. A late part counts too.
        wild: Had a time or number far from those before and after it.
        restarts: Times that the producer's numbering or clock began anew.
        resets: Times that the monitor started afresh, as after a gap too long to bridge.
        uncommanded: Of `samples`, those that were of no use because some command had had no value yet.
    """

    samples: int = 0
    missing: int = 0
    duplicates: int = 0
    late: int = 0
    wild: int = 0
    restarts: int = 0
    resets: int = 0
    uncommanded: int = 0


class _Sample(NamedTuple):
    row: bytes
    seq: int | None  # None within a session, where `step` stands for it
    time: float | None
    step: int | None  # how far the number rose within its session

    @property
    def key(self) -> float | None:
        return self.seq if self.time is None else self.time


class Ordering:
    """Takes samples as they arrive, and lists them as `placed`: in order and free of repeats."""

    def __init__(self, clock: Clock, policy: Policy, *, on_change: bool = False) -> None:
        """`on_change` says that gaps are the feed's nature, so that no number of them is too many."""
        self.clock, self.policy, self.dt, self._on_change = clock, policy, clock.dt, on_change
        self.counters = Counters()
        self.placed: list[Placed] = []
        self.ready = 0  # samples that are placed
        self.held: list[_Sample] = []
        self.seq: int | None = None
        self.period = clock.dt  # the model's, or else the usual interval
        self._one = clock.one  # a shorter step is simply the next sample
        self._witnesses = {
            "ahead": policy.ahead or math.inf,
            "behind": policy.behind or math.inf,
            "old": MEMORY,
        }
        self._doubt: _Verdict = "ahead"  # why the held samples wait
        self._strays: list[float] = []  # under a strict policy, the refused times that agree with each other
        self._resending, self._dropped = False, 0  # samples in a row that were dropped on a guess
        # Each sample earns TRUST missing ones, so that a feed of nothing but gaps is not endless work.
        self._spent, self._spent_at = 0, 0
        self._memory = Memory()
        self.before_restart: Callable[[], None] = lambda: None  # may offer the old clock's last samples

    @property
    def time(self) -> float | None:
        """The time of the last sample taken."""
        return self.clock.time

    def offer(
        self, row: bytes, seq: int | None, time: float | None, step: int | None, origin: int = -1
    ) -> None:
        """Judge one sample, and with it any that were waiting. Within a session, `step` stands for `seq`."""
        last = self.clock.time
        # Nearly every sample is simply the next one, and needs no judging.
        if (
            (time is None or last is None or 0 < time - last < self._one)
            and (step == 1 or (step is None and (seq is None or self.seq is None or seq == self.seq + 1)))
            and not (self.held or self._strays)
        ):
            self._accept(row, seq, time, time, origin=origin)
        elif self.policy.strict:
            self._insist(row, time, origin)
        else:
            self._place(_Sample(row, seq, time, step), origin)

    def next_break(self, times: Array, start: int) -> int:
        """Return the first place after `start` whose time is not simply the next, or else their count."""
        steps = times[start + 1 :] - times[start:-1]
        breaks = np.flatnonzero((steps <= 0) | (steps >= self._one))
        return start + 1 + int(breaks[0]) if len(breaks) else len(times)

    def offer_run(self, rows: bytes, count: int, seq: int | None, times: Array | None, origin: int) -> bool:
        """Take samples whose times have no break, if they simply follow on. Return whether they did."""
        first, last = None if times is None else float(times[0]), self.clock.time
        if (
            self.held
            or self._strays
            or not (seq is None or self.seq is None or seq == self.seq + 1)
            or not (last is None or (first is not None and 0 < first - last < self._one))
        ):
            return False
        # Without the model's period, a landmark revises what counts as the next sample.
        if times is not None and not (self.dt or self.policy.strict) and self._memory.before_landmark < count:
            return False
        stamps = None if times is None else times.tobytes()
        self.placed.append((rows, stamps, 0, False, 0, origin))
        self.ready += count
        self.counters.samples += count
        self._resending, self._dropped, self.seq = False, 0, None if seq is None else seq + count - 1
        if times is not None:
            self.clock.tick_many(times)
        elif seq is None:
            return True
        if not self.policy.strict:
            self._memory.add_many(range(seq or 0, (seq or 0) + count) if stamps is None else stamps, rows)
        return True

    def restart(self) -> None:
        """Forget the clock, as the monitor does when it is reset."""
        self.clock.reset()
        self.held, self._strays, self.seq = [], [], None
        self._memory = Memory()

    def settle(self) -> None:
        """Stop waiting, as at the end of the feed: believe a leap ahead, and drop stragglers."""
        if self.held and self._doubt == "ahead":
            self._follow()
        elif self.held:
            self._dismiss(None)

    def state(self) -> dict[str, Any]:
        """Return everything but the policy and what is `placed`, as plain values."""
        state = {name: getattr(self, name) for name in _SAVED}
        counts = [getattr(self.counters, name) for name in Counters.__slots__]
        clock = self.clock.state().astype("<f8").tobytes()
        return state | self._memory.state() | {"counters": counts, "held": self.held, "clock": clock}

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`, with its sequences as tuples."""
        for name in _SAVED:
            setattr(self, name, state[name])
        self.clock.restore(np.frombuffer(state["clock"], "<f8"))
        self.counters = Counters(*state["counters"])
        self.held = [_Sample(*sample) for sample in state["held"]]
        self._memory.restore(state)
        self._strays = list(self._strays)
        self._set_period(self.period)

    def _insist(self, row: bytes, time: float | None, origin: int) -> None:
        """Take a sample that follows on, or the last of those that agree on a new clock; refuse any other."""
        last, strays = self.clock.time, self._strays
        longest = (self.policy.max_gap + 1.5) * self.dt if self.dt else math.inf
        if time is None or last is None or 0 < time - last < longest:
            strays.clear()
            missing = 0 if time is None else self.clock.periods(time) - 1
            self.counters.missing += missing
            self._accept(row, None, time, None, shown=missing, origin=origin)
            return
        needed = self._witnesses["ahead" if time > last else "behind"]
        if needed < math.inf:
            if strays and not 0 < time - strays[-1] < longest:
                strays.clear()
            strays.append(time)
        if len(strays) < needed:
            raise OutOfOrder(time, last, self.policy.max_gap)
        strays.clear()
        self._accept(row, None, time, None, reset=True, origin=origin)

    def _distance(self, sample: _Sample) -> tuple[int | None, float | None]:
        """How far a sample lies past the last one taken: by its number, and in periods by its time."""
        step = sample.step if sample.seq is None or self.seq is None else sample.seq - self.seq
        if sample.time is None or self.time is None:
            return step, None
        if self.period is None:
            return step, 1.0 if sample.time > self.time else -math.inf
        return step, max(-1e18, min((sample.time - self.time) / self.period, 1e18))

    def _repeats(self, sample: _Sample) -> bool:
        return bool(recent := self._memory.recent) and sample.time == recent[-1][0]

    def _judge(self, sample: _Sample) -> _Verdict:
        step, periods = self._distance(sample)
        fresh = step is not None and step > 0 and not (self._resending and sample.step)
        if periods is None:
            if step is None or sample.step is not None or 0 < step <= TRUST:
                return "next"
            distance: float = step
        elif periods > 0:
            if step is not None and abs(step - periods) <= TRUST:
                return "next"
            distance = periods if self.dt or step is None else max(periods, step)
            if distance < TRUST + 0.5:
                return "next"
        elif fresh:
            # A new number with a time that stands still or steps back a little: a coarse or adjusted clock.
            return "next" if periods >= -TRUST or self._repeats(sample) else "behind"
        else:
            distance = periods
        known = self._memory.checksums(sample.key)
        if crc32(sample.row) in known:
            return "duplicate"
        if distance > 0:
            return "ahead"
        if known:
            return "behind"  # an old place with new readings
        if distance > 0.5 - MEMORY and not (self.held and self._doubt != "ahead"):
            return "late"
        if self._resending and self._dropped <= self._memory.count:  # no resend is longer than what was sent
            return "resent"
        landmarks = self._memory.landmarks
        inside = sample.time is not None and landmarks and sample.time > landmarks[0][0]
        return "old" if inside else "behind"

    def _place(self, sample: _Sample, origin: int = -1) -> None:
        verdict = self._judge(sample)
        if verdict == "next":
            if self.held:
                self._dismiss(sample)
            self._take(sample, origin)
        elif verdict in ("duplicate", "resent"):
            self._dropped = 0 if verdict == "duplicate" else self._dropped + 1
            if self._doubt != "ahead" and not any(held.step for held in self.held):
                self.counters.duplicates += len(self.held)
                self.held = []
            self.counters.duplicates += 1
            self._resending = True
        elif verdict == "late":
            self.counters.late += 1
            self._dropped += 1
            if self._dropped > MEMORY and not self.dt:
                self._set_period(None)  # it was measured on wild times, and would make every sample late
            self._resending |= sample.seq is None  # a new session may begin with samples of the past
        elif sample.step is None and sample in self.held:
            self.counters.duplicates += 1
        else:
            self._hold(sample, verdict)

    def _hold(self, sample: _Sample, verdict: _Verdict) -> None:
        self._resending = False
        if self.held:
            last = self.held[-1]
            onward = (sample.key, sample.seq or 0, sample.step or 0) > (last.key, last.seq or 0, 0)
            if not onward or (verdict == "ahead") != (self._doubt == "ahead"):
                self._dismiss(None)
        if not self.held or self._witnesses[verdict] < self._witnesses[self._doubt]:
            self._doubt = verdict
        self.held.append(sample)
        if len(self.held) >= self._witnesses[self._doubt]:
            self._follow()

    def _follow(self) -> None:
        """The held samples agree with each other: go where they are."""
        first, *rest = self.held
        self.held = []
        if self._doubt == "ahead":
            self._take(first)
            self._measure_period()
        else:
            self.before_restart()
            self.counters.restarts += 1
            self._memory = Memory()
            # The monitor's clock cannot run backwards; a new numbering alone leaves the plant where it was.
            self._accept(first.row, first.seq, first.time, first.time, reset=first.time is not None)
        for sample in rest:
            self._place(sample)

    def _dismiss(self, successor: _Sample | None) -> None:
        """The feed went on without the held samples. Those with good readings fill the places left free."""
        held, self.held = self.held, []
        for sample in held:
            step, _ = self._distance(sample)
            numbered = step is not None and 0 < step <= TRUST
            if not numbered and self._doubt != "ahead":
                self.counters.late += 1
                continue
            self.counters.wild += 1
            if numbered or (successor is not None and self._has_room(successor)):
                seq = sample.seq if numbered else None
                self._accept(sample.row, seq, None, sample.key)

    def _has_room(self, successor: _Sample) -> bool:
        step, periods = self._distance(successor)
        if self.dt and successor.time is not None:
            periods = self.clock.periods(successor.time)
        return max(step or 0, periods or 0) >= 1.5

    def _take(self, sample: _Sample, origin: int = -1) -> None:
        step, periods = self._distance(sample)
        time, last = sample.time, self.time
        if step is not None and step <= 0:
            self.counters.restarts += 1
        if periods is not None and time is not None and last is not None and time <= last:
            # A coarse clock is counted on by the period; one that stepped back is left to catch up.
            time = None if self._repeats(sample) or last >= LARGEST else math.nextafter(last, math.inf)
        if time is not None and periods is not None and self.dt:
            gap, shown = 0, self.clock.periods(time) - 1  # the monitor sees this gap in the time
        else:
            gap, shown = max(0, (step or 0) - 1), 0
        if missing := gap + shown:
            earned = TRUST * (self.counters.samples - self._spent_at)
            owed = 0 if self._on_change else max(0, self._spent - earned)
            if owed + missing > self.policy.max_gap or (shown and (periods or 0) > MAX_GAP + 1):
                self._accept(sample.row, sample.seq, time, sample.time, reset=True, origin=origin)
                return
            self._spent, self._spent_at = owed + missing, self.counters.samples
            self.counters.missing += missing
        self._accept(sample.row, sample.seq, time, sample.time, gap=gap, shown=shown, origin=origin)

    def _accept(
        self,
        row: bytes,
        seq: int | None,
        time: float | None,
        key: float | None,
        *,
        gap: int = 0,
        reset: bool = False,
        shown: int = 0,
        origin: int = -1,
    ) -> None:
        self.placed.append((row, time, gap, reset, shown, origin))
        self.ready += 1
        self.counters.samples += 1
        self._resending, self._dropped, self.seq, clock = False, 0, seq, self.clock
        if reset:
            self.counters.resets += 1
            clock.reset()
        if time is not None:
            clock.tick(time, shown + 1)
        elif clock.time is not None and self.dt:
            for _ in range(gap + 1):  # one at a time, so as to round as the monitor's clock does
                clock.tick(clock.time + self.dt)
        key = seq if key is None else key
        if key is not None and not self.policy.strict and self._memory.add(key, row):
            self._measure_period()

    def _measure_period(self) -> None:
        """Without the model's period, the usual interval tells what counts as a leap."""
        if self.dt is None and self.time is not None and len(self._memory.recent) >= 4:
            usual = statistics.median(b[0] - a[0] for a, b in pairwise(self._memory.recent))
            self._set_period(usual if usual > 0 else self.period)

    def _set_period(self, period: float | None) -> None:
        self.period = period
        if not self.dt:
            self._one = 1.5 * period if period else math.inf
