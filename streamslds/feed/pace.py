"""Bringing a feed that is faster than the model's period to that period.

A model describes steps of one period. Given samples three times as often, it would expect the plant to move
three times as fast as it does. So the sample nearest to each period is kept, and the others are surplus.

Dropping a sample leaves the kept ones up to half a step from their periods. For a feed that is only a little
fast that does more harm than its slightly short steps, so it is left as it is.
"""

import math
from typing import Any

import numpy as np

from streamslds.estimators.clock import JITTER
from streamslds.support.arrays import Array

TOO_SHORT = 0.93  # periods: a feed whose steps are shorter on average is thinned
_MOST_EARLY = TOO_SHORT - (1 - 2 * JITTER) + 0.01  # periods by which jitter alone can lower the slack
_FOLLOWING = 1 / 16  # the share of a kept sample's distance from the grid by which the grid moves
_AVERAGING = 1 / 16  # the weight of each step in the feed's interval
_FARTHEST = JITTER / 2  # periods from the grid, so that no step between kept samples looks like a gap
# Stamps given on arrival that are closer than this show a backlog being delivered, not the rate of sampling.
_BURST_SECONDS = 0.05
_BURST_PERIODS = 0.2
_BURST_PAUSES = 4  # steps in a row that may be longer, while the backlog is still taken to be coming


class Pace:
    """Tells which samples are surplus.

    At first every sample is kept. A sample's slack is its time less the shortest acceptable step for each
    sample so far, so it rises while the feed is slow enough. When it has fallen further below its peak than
    jitter explains, the feed is too fast, and thinning begins.

    Attributes:
        by_arrival: Whether the feed's latest stamps are times of arrival.
    """

    def __init__(self, dt: float | None) -> None:
        """With no `dt`, nothing is surplus."""
        self._dt = dt
        self._shortest = (dt or 0.0) * TOO_SHORT
        self.by_arrival = False
        self._pauses_left = 0
        self.restart()

    def restart(self, time: float | None = None) -> None:
        """Forget the samples so far, but for one that was kept at this time."""
        self._count = 0 if time is None else 1
        self._peak = self._last_kept = self._last_seen = -math.inf if time is None else time
        self._due: float | None = None  # while thinning, the time at which the next sample is wanted
        self._interval = 0.0  # while thinning, the feed's own

    def time_for(self, time: float) -> float | None:
        """Note the next sample's time. Return the time that it is to have, or None if it is surplus."""
        dt = self._dt
        if dt is None:
            return time
        step = time - self._last_seen
        if self.by_arrival and step < min(_BURST_SECONDS, _BURST_PERIODS * dt):
            self._pauses_left = _BURST_PAUSES
            self.restart()
        elif self._pauses_left:
            self._pauses_left -= 1
            self.restart()
        self._last_seen = time
        if self._due is None:
            slack = time - self._count * self._shortest
            if self._peak - slack <= _MOST_EARLY * dt:
                if slack > self._peak:
                    self._peak = slack
                self._count += 1
                self._last_kept = time
                return time
            self._due = self._last_kept + dt
            self._interval = step
        return self._thinned(time, step, self._due, dt)

    def keep_all(self, times: Array) -> bool:
        """Take note of these times if none is surplus, and tell whether that was so."""
        if self._dt is None:
            return True
        if self._due is not None or self.by_arrival or self._pauses_left:
            return False
        slack = times - np.arange(self._count, self._count + len(times)) * self._shortest
        peaks = np.maximum.accumulate(np.maximum(slack, self._peak))
        if (peaks - slack).max() > _MOST_EARLY * self._dt:
            return False
        self._peak = float(peaks[-1])
        self._count += len(times)
        self._last_kept = self._last_seen = float(times[-1])
        return True

    def _thinned(self, time: float, step: float, due: float, dt: float) -> float | None:
        """Keep the sample that is nearest to the time that is due."""
        self._interval += _AVERAGING * (min(abs(step), 1.5 * dt) - self._interval)
        if time < due - self._interval / 2:
            return None
        if time - due > dt / 2 + self._interval / 4:  # after a gap the grid begins anew
            due = time
        self._due = due + dt + _FOLLOWING * (time - due)
        kept_at = max(due - _FARTHEST * dt, min(time, due + _FARTHEST * dt))
        if self._interval > (1 + TOO_SHORT) / 2 * dt:
            self.restart(time)
        return kept_at

    def state(self) -> dict[str, Any]:
        """Return everything as plain values."""
        return {
            "count": self._count,
            "peak": self._peak,
            "last_kept": self._last_kept,
            "last_seen": self._last_seen,
            "due": self._due,
            "interval": self._interval,
            "pauses_left": self._pauses_left,
            "by_arrival": self.by_arrival,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`."""
        self._count = state["count"]
        self._peak = state["peak"]
        self._last_kept = state["last_kept"]
        self._last_seen = state["last_seen"]
        self._due = state["due"]
        self._interval = state["interval"]
        self._pauses_left = state["pauses_left"]
        self.by_arrival = state["by_arrival"]
