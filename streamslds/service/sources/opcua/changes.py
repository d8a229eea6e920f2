"""From a subscription's changes to a stream's entries.

A server reports each tag's value once, and then only its changes. Silence therefore means "as before", but
only for as long as the server is heard from, and only if the server sees and keeps every change.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

from streamslds.feed.entries import CLOSE, Entry
from streamslds.feed.stream import Stream
from streamslds.model.kinds import BAD
from streamslds.service.sources.opcua.clocks import Clocks, Stamp

# Seconds for which the first values wait for a change, whose stamp shows where the device's clock stands.
_SETTLE = 3.0
_TRANSIT = 1.0  # seconds that a change may take longer than usual to reach the server


class Change(NamedTuple):
    channel: str
    value: float
    source_time: float | None
    server_time: float | None = None
    follows_loss: bool = False  # the server may have dropped changes of this tag just before it


class Publication(NamedTuple):
    """What the server sent at once. With no changes it is a keep-alive."""

    changes: list[Change]
    time: float  # on the server's clock
    slow_tags: dict[str, float]  # by channel, the sampling intervals that are longer than the period


class _Reading(NamedTuple):
    time: float  # on the stream's clock
    channel: str
    value: float


class Changes:
    """One stream's tags, for as long as one subscription lasts. It publishes every `interval` seconds."""

    def __init__(self, channels: Collection[str], dt: float, interval: float, clocks: Clocks) -> None:
        self._dt = dt
        self._interval = interval
        self._clocks = clocks
        self._first_values = dict.fromkeys(channels, BAD)
        self._first_values_published: float | None = None
        self._has_begun = False
        self._source_times: dict[str, float | None] = {}  # each tag's last source stamp
        self._change_times: dict[str, float] = {}  # and the stream's time of its last change
        self._last_published = -math.inf
        self._waiting: list[_Reading] = []
        self._newest = -math.inf  # the time of the last reading that the stream was given
        self._complete_until = -math.inf  # the stream has been told that it has all changes up to here

    def entries(self, publication: Publication, stream: Stream) -> list[Entry]:
        slowest = max(publication.slow_tags.values(), default=0.0)
        delay = _TRANSIT + self._interval + slowest  # after which a change has surely been reported
        self._waiting += self._readings(publication, delay)
        self._last_published = publication.time

        entries = []
        if not self._has_begun:
            began = self._first_values_published
            if began is None or not (self._waiting or abs(publication.time - began) > _SETTLE):
                return []
            entries = self._begin(began, stream)

        # A slow tag's change shows that its value was unknown for a while, so the others wait for that news.
        now = self._clocks.now(publication.time)
        due: list[_Reading] = []
        waiting: list[_Reading] = []
        for reading in sorted(self._waiting, key=lambda reading: reading.time):
            must_wait = slowest and now - delay < reading.time <= now + delay
            (waiting if must_wait else due).append(reading)
        self._waiting = waiting
        entries += [_part(reading, stream) for reading in due]

        # The stream may drop a reading whose sample has closed, but the server will not send it again.
        newest = {reading.channel: reading for reading in due}.values()
        if late := {each.channel: each.value for each in newest if each.time <= self._complete_until}:
            entries.append(stream.check_seed(late))
        self._complete_until = now - delay
        self._newest = due[-1].time if due else self._newest
        if not self._complete_until < self._newest <= now + delay:  # or the stream is further already
            entries.append(stream.check_alive(self._complete_until))
        return entries

    def _readings(self, publication: Publication, delay: float) -> list[_Reading]:
        """Set the first values aside. Return the other changes, each after any time that it shows unknown."""
        changes = []
        stamps = []
        for change in publication.changes:
            if not self._has_begun and change.channel not in self._source_times:
                self._first_values[change.channel] = change.value
                self._first_values_published = self._first_values_published or publication.time
            else:
                changes.append(change)
                stamps.append(self._stamp(change, publication.time))
            self._source_times[change.channel] = change.source_time

        readings = []
        for change, time in zip(changes, self._clocks.times(stamps, self._interval, delay), strict=True):
            unknown_from = self._unknown_from(change, time, publication.slow_tags.get(change.channel))
            if unknown_from < time:
                readings.append(_Reading(unknown_from, change.channel, BAD))
            readings.append(_Reading(time, change.channel, change.value))
            self._change_times[change.channel] = time
        return readings

    def _stamp(self, change: Change, published: float) -> Stamp:
        # A tag's first value may be of any age, and a change of status may keep the value's old stamp.
        is_new = change.source_time != self._source_times.get(change.channel, change.source_time)
        # A gateway may pass on another server's stamp, which is on that one's clock.
        received = change.server_time
        if received is None or not 0 <= published - received <= self._interval + self._dt / 2:
            received = published
        return Stamp(change.channel, change.source_time if is_new else None, received)

    def _unknown_from(self, change: Change, time: float, sampling_interval: float | None) -> float:
        """The time from which the tag may have had values that were not reported, or infinity."""
        last_published = self._clocks.now(self._last_published)
        last_known = last_published if change.follows_loss else math.inf
        if sampling_interval is not None:  # the server last looked one interval before it saw this change
            last_known = min(last_known, max(time, last_published) - sampling_interval)
        # A reading goes to the nearest sample, and that of the tag's last change keeps its value.
        last_change = self._change_times.get(change.channel, -math.inf)
        unknown_from = max(last_known + self._dt / 2, last_change + self._dt)
        return unknown_from if math.isfinite(unknown_from) else math.inf

    def _begin(self, published: float, stream: Stream) -> list[Entry]:
        """Make the time without a subscription a gap, and the first values the sample that ends it."""
        self._has_begun = True
        self._clocks.start()
        time = self._first_time(published)
        values = self._first_values
        for channel in values:
            self._change_times.setdefault(channel, time)
        return [
            CLOSE,
            stream.check_seed(dict.fromkeys(values, BAD)),
            *(_part(_Reading(time, channel, value), stream) for channel, value in values.items()),
            # The stream may be past that time, if the subscription was away for less than a period.
            stream.check_seed(values),
        ]

    def _first_time(self, published: float) -> float:
        """The first values' time: in step with the cycle of the stream's device, and before any change."""
        now = self._clocks.now(published)
        offsets = self._clocks.offsets
        stamps = [stamp for name, stamp in self._source_times.items() if stamp and name not in offsets]
        in_step = max(stamps, default=now)
        periods = round((now - in_step) / self._dt)
        if self._waiting:
            first_change = min(reading.time for reading in self._waiting)
            periods = min(periods, math.ceil((first_change - in_step) / self._dt - 0.01) - 1)
        return in_step + periods * self._dt


def _part(reading: _Reading, stream: Stream) -> Entry:
    """A channel at a time: all together would be a whole sample, which is never put on the grid."""
    return stream.check({reading.channel: reading.value}, time=reading.time)
