"""Counting sample periods from time stamps that jitter and drift.

Rounding the step from one stamp to the next doubles the jitter: with stamps 0.3 periods off their
grid, a step of 1.5 may be one period or two. So each stamp is compared with the grid of the stamps
before it. Their offsets from that grid span an interval, whose middle is its phase; its rate comes from
the whole run. A missing sample is counted only when no clock within `JITTER` and `DRIFT` explains the stamp.
"""

import math
from array import array

import numpy as np
from numpy.typing import NDArray

from streamslds.support.arrays import Array

JITTER = 0.3  # periods by which a stamp may be off its grid, either way
DRIFT = 1e-3  # the fraction by which a clock may run fast or slow
_RECENT = 32  # stamps that give the phase
_SLACK = 0.01  # periods, for stamps that were rounded
_SURELY_ONE = 2 - 2 * JITTER - _SLACK  # a shorter step cannot span two periods
_ONES = array("q", [1] * _RECENT)


class Clock:
    """Knows the last stamp, and how many periods after it another lies.

    Args:
        dt: The period. Without one, every step is one period.
        continuous: The samples may come at any times, so that a step short of two periods is no gap,
            unless the recent stamps all lie on a grid.

    >>> clock = Clock(1.0)
    >>> [clock.take(time) for time in (0.0, 0.7, 2.3, 3.0, 4.3, 5.7)]
    [1, 1, 1, 1, 1, 2]
    """

    __slots__ = ("_first", "_steps", "_ticks", "_times", "continuous", "dt", "one", "time")

    def __init__(self, dt: float | None, *, continuous: bool = False) -> None:
        self.dt = dt
        self.continuous = continuous
        self.one = _SURELY_ONE * dt if dt else math.inf  # a shorter step is one period, with no need to ask
        self.time: float | None = None
        # The latest times, of which `_RECENT` count, and the periods up to each.
        self._times = array("d")
        self._steps = array("q")
        self._first = 0.0  # the run's first time
        self._ticks = 0  # the periods since

    def periods(self, time: float) -> int:
        """Return the periods from the last stamp to this later one: 1 if there is no gap. Nothing changes."""
        if self.time is None or self.dt is None or time - self.time < self.one:
            return 1
        step = min((time - self.time) / self.dt, 1e18) / self._rate(self.dt)
        nearest = math.floor(step + 0.5)
        if abs(step - nearest) <= _SLACK:
            return nearest
        early, late = self._offsets(self.dt)
        if self.continuous and (len(self._times) < _RECENT // 4 or late - early > 2 * JITTER + _SLACK):
            return math.floor(step)
        if late - early >= 1:
            return nearest  # the stamps follow no grid
        if step - 1 - early <= 2 * JITTER + _SLACK:
            return 1
        return max(1, math.floor(step - (early + late) / 2 + 0.5))

    def tick(self, time: float, periods: int = 1) -> None:
        """Move on to a stamp that lies so many `periods` after the last."""
        if self.time is None:
            self._first = time
        else:
            self._ticks += periods
        self.time = time
        self._times.append(time)
        self._steps.append(periods)
        if len(self._steps) > 2 * _RECENT:
            del self._times[:-_RECENT], self._steps[:-_RECENT]

    def take(self, time: float) -> int:
        """Move on to a later stamp, and return its `periods`."""
        periods = self.periods(time)
        self.tick(time, periods)
        return periods

    def take_many(self, times: Array) -> NDArray[np.int64]:
        """Do as `take` does for each of some rising stamps. Use a `copy` if they may yet be refused."""
        times = times.astype(np.float64, copy=False)
        periods = np.ones(len(times), np.int64)
        start = 0
        if len(times) and self.dt:
            steps = np.diff(times, prepend=times[0] if self.time is None else self.time)
            for k in np.flatnonzero(steps >= self.one).tolist():
                self.tick_many(times[start:k])
                periods[k] = self.take(float(times[k]))
                start = k + 1
        self.tick_many(times[start:])
        return periods

    def tick_many(self, times: Array) -> None:
        """Move on through stamps that are each one period after the last."""
        if count := len(times):
            if self.time is None:
                self._first = float(times[0])
                self._ticks = -1
            self._ticks += count
            self._times.frombytes((times if count <= _RECENT else times[-_RECENT:]).tobytes())
            self._steps += _ONES[:count]
            if len(self._steps) > 2 * _RECENT:
                del self._times[:-_RECENT], self._steps[:-_RECENT]
            self.time = self._times[-1]

    def copy(self) -> "Clock":
        """Return a clock that goes on from here by itself."""
        other = Clock.__new__(Clock)
        other.dt = self.dt
        other.continuous = self.continuous
        other.one = self.one
        other.time = self.time
        other._first = self._first
        other._ticks = self._ticks
        other._times = self._times[:]
        other._steps = self._steps[:]
        return other

    def reset(self) -> None:
        """Forget every stamp."""
        self.time = None
        self._first = 0.0
        self._ticks = 0
        del self._times[:], self._steps[:]

    def state(self) -> Array:
        """Return the first time and the periods since, then the recent times and the periods up to each."""
        recent = self._times[-_RECENT:], self._steps[-_RECENT:]
        return np.concatenate(((self._first, float(self._ticks)), *recent), dtype=np.float64)

    def restore(self, state: Array) -> None:
        """Take back a `state`."""
        times, steps = state[2:].reshape(2, -1).tolist()
        self._first = float(state[0])
        self._ticks = int(state[1])
        self._times = array("d", times)
        self._steps = array("q", [*map(int, steps)])
        self.time = times[-1] if times else None

    def _rate(self, dt: float) -> float:
        """The true period over `dt`: the run's mean, shrunk to 1 while its ends' jitter outweighs it."""
        assert self.time is not None
        ticks = self._ticks
        rate = ((self.time - self._first) / dt - ticks) * ticks / (ticks**2 + (JITTER / DRIFT) ** 2)
        return 1 + max(-2 * DRIFT, min(rate, 2 * DRIFT))

    def _offsets(self, dt: float) -> tuple[float, float]:
        """The least and greatest offset of the recent stamps from the last one's grid, in periods.

        Each counts for less by what the clock may have drifted since.
        """
        assert self.time is not None
        last = self.time
        age = 0
        early = 0.0
        late = 0.0
        for time, periods in zip(self._times[: -_RECENT - 1 : -1], self._steps[::-1], strict=False):
            offset = age - (last - time) / dt
            doubt = DRIFT * age
            if offset + doubt < early:
                early = offset + doubt
            elif offset - doubt > late:
                late = offset - doubt
            age += periods
        return early, late


def period(times: Array) -> float:
    """Return the period of rising stamps that may jitter and have gaps.

    The median step finds the grid, and the time that its periods add up to gives their length. Where
    the steps are even, or follow no grid, the median stands.
    """
    steps = np.diff(times)
    usual = float(np.median(steps))
    if np.median(np.abs(steps - usual)) <= _SLACK * usual:
        return usual
    dt = usual
    for _ in range(3):
        periods = Clock(dt).take_many(times)[1:]
        short = periods < _RECENT  # over a long gap the count is unsure
        dt = float(steps[short].sum() / periods[short].sum())
    return dt if abs(dt / usual - 1) < JITTER / 2 else usual
