"""Finding the sample that a message's readings belong to: an open one, one that has closed, or a new one."""

import math

from streamslds.feed.entries import Channels, Part
from streamslds.feed.grid import FAR, SLACK, SPREAD, Grid, ticks_in
from streamslds.feed.open_samples import OpenSample, OpenSamples
from streamslds.feed.ordering import Ordering
from streamslds.feed.policy import MEMORY


class Matcher:
    """Compares a part's stamp with those of the samples. It changes nothing."""

    def __init__(self, channels: Channels, samples: OpenSamples, grid: Grid, ordering: Ordering) -> None:
        self._holding = channels.holding
        self._samples = samples
        self._grid = grid
        self._dt = ordering.timeline.dt
        self._last_time = ordering.last_time

    def open_sample_for(self, part: Part) -> OpenSample | None:
        """Return the open sample that a part fits best, if it fits any."""
        fitting = [sample for sample in self._samples.waiting if self._belongs(part, sample)]
        if len(fitting) > 1:
            fitting.sort(key=lambda sample: (sample.is_loose, sample.spread_with(part.time)))
        return fitting[0] if fitting else None

    def completes_closed(self, part: Part) -> bool:
        """Tell whether the readings are more of the sample that was closed last."""
        closed = self._samples.closed
        if closed is None or not closed.values.keys().isdisjoint(part.readings):
            return False
        return self._is_near(part.time, closed)

    def is_of_last_period(self, part: Part) -> bool:
        """Tell whether a part's stamp lies within half a period of the last sample's time."""
        last = self._last_time(part.time)
        return bool(self._dt and last is not None and abs(part.time - last) <= self._dt / 2)

    def is_late(self, part: Part, is_loose: bool) -> bool:
        """Tell whether a part's sample has closed. One from long before may show a clock set back instead."""
        dt = self._dt
        time = part.time
        last = self._last_time(time)
        closed = self._samples.closed
        if dt and last is not None:
            if -MEMORY * dt < time - last <= (dt / 2 if self._grid.is_used else 0):
                return True
            if self._grid.is_used:
                return False
            if is_loose and closed is None:
                return abs(time - last) <= SPREAD * dt
        if closed is None or not self._is_near(time, closed):
            return False
        # A channel that the closed sample has, with another stamp, belongs to the next.
        return all(closed.stamps.get(i, time) == time for i in part.readings)

    def _belongs(self, part: Part, sample: OpenSample) -> bool:
        dt = self._dt
        time = part.time
        if dt and self._grid.is_used:
            last = self._last_time(time)
            if last is not None and abs(time - last) < FAR * dt:
                return ticks_in(time - last, dt) == ticks_in(sample.time - last, dt)
            if self._grid.staggered:  # the first round of readings sets the grid
                return sample.spread_with(time) < dt and sample.values.keys().isdisjoint(part.readings)
        if not self._is_near(time, sample):
            return False
        # A sensor that reads again has begun another sample, but a held value may change twice in one.
        read_again = [i for i in part.readings if sample.stamps.get(i, time) != time]
        if read_again and dt and self._holding.issuperset(read_again):
            return sample.spread_with(time) < (SPREAD - SLACK) * dt
        return not read_again

    def _is_near(self, time: float, sample: OpenSample) -> bool:
        closed = self._samples.closed
        if self._dt:
            return sample.spread_with(time) <= (SPREAD + SLACK) * self._dt
        if closed is None or sample is closed:
            return closed is None or closed.earliest <= time <= closed.latest
        # Without a period, go by the channels' own steps, which are at least 1 - SPREAD of one.
        steps = [abs(stamp - closed.stamps[i]) for i, stamp in sample.stamps.items() if i in closed.stamps]
        return sample.spread_with(time) <= (SPREAD + SLACK) / (1 - SPREAD) * min(steps, default=math.inf)
