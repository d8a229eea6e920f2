"""How far a feed has got, by its clock and by its numbers, and how far beyond that a sample lies."""

import math
import statistics
from collections import deque
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from streamslds.estimators.clock import Clock
from streamslds.feed.policy import MEMORY
from streamslds.support.arrays import Array


class Sample(NamedTuple):
    """A whole sample that has no place yet. Within a session it has a `step` in place of a `seq`."""

    row: bytes
    seq: int | None
    time: float | None
    step: int | None = None  # how far its number rose within its session

    @property
    def stamp(self) -> float | None:
        """Its time, or else its number."""
        return self.seq if self.time is None else self.time


class Distance(NamedTuple):
    """How far a sample lies past the last one taken. Either may be unknown."""

    step: int | None  # by its number
    periods: float | None  # by its time


class Timeline:
    """The times and numbers of the samples that were taken.

    Attributes:
        clock: It goes exactly as the monitor's will.
        dt: The model's period, if it has one.
        period: That, or else the usual interval between the samples.
        seq: The last sample's number.
        first_stamp, recent_stamps: Of the samples since the clock or the numbering last began anew.
    """

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.dt = clock.dt
        self.period = clock.dt
        self.seq: int | None = None
        self.first_stamp: float | None = None
        self.recent_stamps: deque[float] = deque(maxlen=MEMORY)
        self._count = 0  # of all those stamps
        self._one_step = clock.one  # a shorter step is simply the next sample

    @property
    def time(self) -> float | None:
        """The last sample's time."""
        return self.clock.time

    @property
    def until_measuring(self) -> int:
        """The samples before the period is measured again, as it is whenever their count doubles."""
        return (1 << self._count.bit_length()) - self._count - 1

    def is_next(self, seq: int | None, time: float | None) -> bool:
        """Tell whether a sample simply follows the last, as nearly every one does."""
        last = self.clock.time
        time_follows = time is None or last is None or 0 < time - last < self._one_step
        return time_follows and (seq is None or self.seq is None or seq == self.seq + 1)

    def breaks(self, times: Array) -> list[int]:
        """Return the places of the times that do not simply follow the one before."""
        steps = times[1:] - times[:-1]
        return (np.flatnonzero((steps <= 0) | (steps >= self._one_step)) + 1).tolist()

    def distance(self, sample: Sample) -> Distance:
        """Return how far a sample lies past the last one."""
        step = sample.step if sample.seq is None or self.seq is None else sample.seq - self.seq
        if sample.time is None or self.time is None:
            return Distance(step, None)
        if self.period is None:
            return Distance(step, 1.0 if sample.time > self.time else -math.inf)
        return Distance(step, max(-1e18, min((sample.time - self.time) / self.period, 1e18)))

    def repeats_the_time(self, sample: Sample) -> bool:
        """Tell whether a sample has the stamp of the last, as under a coarse clock."""
        return bool(self.recent_stamps) and sample.time == self.recent_stamps[-1]

    def tick(self, time: float | None, missing: int) -> None:
        """Move the clock on to a sample that comes after so many missing ones."""
        if time is not None:
            self.clock.tick(time, missing + 1)
        elif self.clock.time is not None and self.dt:
            for _ in range(missing + 1):  # one at a time, so as to round as the monitor's clock does
                self.clock.tick(self.clock.time + self.dt)

    def add_stamp(self, stamp: float) -> None:
        """Note the stamp of a sample that was taken."""
        is_time_to_measure = not self.dt and self.until_measuring == 0
        if self.first_stamp is None:
            self.first_stamp = stamp
        self.recent_stamps.append(stamp)
        self._count += 1
        if is_time_to_measure:
            self.measure_period()

    def add_stamps(self, stamps: Array | range) -> None:
        """Do as `add_stamp` for several, among which the period is not to be measured."""
        if self.first_stamp is None:
            self.first_stamp = stamps[0] if isinstance(stamps, range) else float(stamps[0])
        latest = stamps[-MEMORY:]
        self.recent_stamps.extend(latest if isinstance(latest, range) else latest.tolist())
        self._count += len(stamps)

    def forget_stamps(self) -> None:
        """The clock or the numbering begins anew."""
        self.first_stamp = None
        self.recent_stamps.clear()
        self._count = 0

    def measure_period(self) -> None:
        """Without the model's period, the usual interval tells what counts as a leap."""
        if self.dt is None and self.time is not None and len(self.recent_stamps) >= 4:
            usual = statistics.median(later - earlier for earlier, later in pairwise(self.recent_stamps))
            self.set_period(usual if usual > 0 else self.period)

    def set_period(self, period: float | None) -> None:
        """Set the usual interval, or forget it."""
        self.period = period
        if not self.dt:
            self._one_step = 1.5 * period if period else math.inf

    def restart(self) -> None:
        """Forget every sample."""
        self.clock.reset()
        self.seq = None
        self.forget_stamps()

    def state(self) -> dict[str, Any]:
        """Return everything as plain values."""
        return {
            "clock": self.clock.state().astype("<f8").tobytes(),
            "period": self.period,
            "seq": self.seq,
            "keys": (self.first_stamp, list(self.recent_stamps), self._count),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`, into a new timeline."""
        self.clock.restore(np.frombuffer(state["clock"], "<f8"))
        self.set_period(state["period"])
        self.seq = state["seq"]
        self.first_stamp, recent, self._count = state["keys"]
        self.recent_stamps.extend(recent)
