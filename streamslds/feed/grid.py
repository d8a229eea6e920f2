"""Times a period apart, for the samples of a feed whose stamps do not give them one.

That is so where every sensor is sent on change, and where the sensors are read in turn.
"""

import math

from streamslds.estimators.clock import DRIFT
from streamslds.feed.entries import Channels
from streamslds.feed.open_samples import OpenSample

SPREAD = 0.4  # periods between the first and last stamp of one sample
SLACK = 0.01  # periods, for stamps that were rounded
FAR = 1 / (4 * DRIFT)  # periods after which the phase of a grid is no longer known
_SETTLING = 16  # samples after which the phase of a grid moves no faster than a clock drifts
_EXCESS = 1.5  # samples more than periods, which no jitter explains


class Grid:
    """Knows whether a feed's samples lie on a grid.

    Attributes:
        all_hold: Whether every channel keeps its value from one change to the next.
        staggered: Whether the sensors have proved to be read in turn.
        excess: The samples more than periods lately, which is the sign of that.
    """

    def __init__(self, channels: Channels) -> None:
        self._holding = channels.holding
        self.all_hold = len(self._holding) == len(channels.names)
        self.staggered = False
        self.excess = 0.0

    @property
    def is_used(self) -> bool:
        """Whether each reading goes into the nearest period."""
        return self.all_hold or self.staggered

    def shows_staggering(self, before: OpenSample, sample: OpenSample, dt: float) -> bool:
        """Note two consecutive samples. Tell whether there are too many, and they share out the sensors."""
        step = (sample.time - before.time) / dt
        gained = sample.values.keys() - before.values.keys()
        lost = before.values.keys() - sample.values.keys()
        shared_out = 0 < step < 2 * SPREAD and not (gained <= self._holding or lost <= self._holding)
        if shared_out or step >= SPREAD:  # a burst of whole samples says nothing
            self.excess = min(max(self.excess + 1 - step - 2 * DRIFT, 0), 2 * _EXCESS)
        return shared_out and self.excess > _EXCESS


def ticks_in(span: float, dt: float) -> int:
    """Return the nearest whole number of periods."""
    return math.floor(max(-1e18, min(span / dt, 1e18)) + 0.5)


def time_on_grid(stamp: float, last: float, dt: float, count: int) -> float:
    """Return the time of the sample with this stamp, which follows `count` samples that ended at `last`.

    The grid follows the stamps: quickly at first, and later no faster than a clock drifts.
    """
    ticks = ticks_in(stamp - last, dt)
    on_grid = last + ticks * dt
    greatest_drift = 2 * DRIFT * dt * ticks
    if ticks >= FAR or abs(stamp - on_grid) <= greatest_drift:
        return stamp
    if count + 1 < _SETTLING:
        return on_grid + (stamp - on_grid) / (count + 1)
    return on_grid + math.copysign(greatest_drift, stamp - on_grid)
