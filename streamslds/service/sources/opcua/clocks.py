"""Putting the stamps of a stream's tags on one clock.

Each device stamps its own values, and a server passes those stamps on unchanged, or gives none. What all
changes have in common is the server's clock: the time at which the server received each. The stream keeps to
the clock of its first device to report a change, and the others' stamps are moved by their offsets from it.
"""

import itertools
import statistics
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

_HISTORY = 9  # stamps in a median
_RECENT = 20  # periods for which a stamp counts towards its tag's offset
_LEAP = 3  # periods
_JITTER = 0.1  # seconds by which the way from a device to the server varies in any case
# If all the tags are further than both of these from the stream's clock, that moves to theirs.
_FAR_SECONDS = 60
_FAR_PERIODS = 50


class Stamp(NamedTuple):
    """The times of one change."""

    channel: str
    source: float | None  # on its device's clock
    received: float  # on the server's


@dataclass(slots=True)
class _Tag:
    stamps: deque[Stamp] = field(default_factory=lambda: deque(maxlen=_HISTORY))
    offset: float = 0.0  # seconds by which its device's clock is ahead of the stream's


class Clocks:
    """The stream's clock, and each tag's offset from it. It outlasts a subscription."""

    def __init__(self, dt: float) -> None:
        self._dt = dt
        self._tags: dict[str, _Tag] = defaultdict(_Tag)
        self._lags: deque[float] = deque(maxlen=_HISTORY)  # of the stream's clock behind the server's
        self._catching_up = False

    @property
    def offsets(self) -> dict[str, float]:
        """By channel, the seconds by which a tag's clock is ahead of the stream's. Any thread may ask."""
        return {channel: tag.offset for channel, tag in self._tags.copy().items() if tag.offset}

    def now(self, server_time: float) -> float:
        """The stream's time at this time of the server's. In doubt it is the earlier one."""
        return server_time - (statistics.median_high(self._lags) if self._lags else 0.0)

    def start(self) -> None:
        """The stream's first sample is made. If no device has set the clock by now, it is the server's."""
        if not self._lags:
            self._lags.append(0.0)

    def times(self, stamps: Sequence[Stamp], interval: float, delay: float) -> list[float]:
        """Return the stream's time of each change in a publication.

        Publications come every `interval` seconds, and a change is in one within `delay` seconds.
        """
        # A smaller offset cannot be told from the delays, or does not move a change to another period.
        tolerance = max(0.4 * self._dt, 1.5 * interval, _JITTER)
        stamped = [stamp for stamp in stamps if stamp.source is not None]
        if stamped and not self._lags:
            self._lags.append(min(map(_lag, stamped), key=abs))
        for stamp in stamped:
            self._tags[stamp.channel].stamps.append(stamp)
        changed = [self._tags[channel] for channel in {stamp.channel for stamp in stamped}]
        if gains := [gain for tag in changed if (gain := self._gain(tag)) is not None]:
            self._catching_up = max(gains) > tolerance
        if not self._catching_up:
            for tag in changed:
                self._follow_offset(tag, tolerance)
            self._move_to_a_far_clock()

        times = [self._time_of(stamp, tolerance, delay) for stamp in stamps]
        # The tags on the stream's own clock keep it in step as that drifts from the server's.
        lags = [
            stamp.received - time
            for stamp, time in zip(stamps, times, strict=True)
            if time == stamp.source  # neither moved nor replaced
        ]
        if lags:
            self._lags.append(min(lags))
        return times

    def _gain(self, tag: _Tag) -> float | None:
        """The seconds that a tag's stamps have lately gained on the server's time, if that can be told.

        They gain steadily in a gateway's backlog or a fast simulation, where the time at which a change was
        received says nothing of its clock. A single leap is no gain, but a wrong stamp or a clock being set.
        """
        steps = [_lag(earlier) - _lag(later) for earlier, later in itertools.pairwise(tag.stamps)]
        if len(steps) > 1:
            return sum(steps) - max(steps)
        return steps[0] if steps and steps[0] <= _LEAP * self._dt else None

    def _follow_offset(self, tag: _Tag, tolerance: float) -> None:
        since = tag.stamps[-1].received - _RECENT * self._dt
        recent = [_lag(stamp) for stamp in tag.stamps if stamp.received >= since]
        offset = statistics.median_high(self._lags) - statistics.median_high(recent)
        if abs(offset - tag.offset) > tolerance:
            tag.offset = offset if abs(offset) > tolerance else 0.0

    def _move_to_a_far_clock(self) -> None:
        """When the stream's device has had its clock set, its times are to be the stream's again."""
        if not self._tags:
            return
        nearest = min(self._tags.values(), key=lambda tag: abs(tag.offset))
        step = nearest.offset
        if abs(step) > max(_FAR_SECONDS, _FAR_PERIODS * self._dt) and len(nearest.stamps) == _HISTORY:
            self._lags = deque([lag - step for lag in self._lags], maxlen=_HISTORY)
            for tag in self._tags.values():
                tag.offset = tag.offset - step if abs(tag.offset - step) > self._dt else 0.0

    def _time_of(self, stamp: Stamp, tolerance: float, delay: float) -> float:
        """A stamp that cannot be right gives way to the time at which the server received the change."""
        received = self.now(stamp.received)
        if stamp.source is None:
            return received
        time = stamp.source - self._tags[stamp.channel].offset
        is_possible = received - delay <= time <= received + tolerance
        return time if is_possible or self._catching_up else received


def _lag(stamp: Stamp) -> float:
    assert stamp.source is not None
    return stamp.received - stamp.source
