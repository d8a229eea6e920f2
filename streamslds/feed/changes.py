"""The changes of commands and on-change sensors that missed their sample, and so go into the next."""

import math
from typing import Any

from streamslds.feed.entries import Channels, Readings
from streamslds.feed.open_samples import MOST_OPEN
from streamslds.feed.timeline import Timeline
from streamslds.model.kinds import BAD


class CarriedChanges:
    """Knows which value of each held channel is the newest.

    A change with an older stamp than the newest is either a straggler or from a clock that was set back.
    Until it is clear which, that value is *disputed*, and the channel is unknown.
    """

    def __init__(self, channels: Channels, timeline: Timeline) -> None:
        self._holding = channels.holding
        self._timeline = timeline
        self.waiting: Readings = {}  # for the next sample
        self._newest_stamps: dict[int, float] = {}
        self._disputed: Readings = {}

    def carry(self, values: Readings, stamps: dict[int, float]) -> None:
        """Keep the held channels' values, which have no sample of their own, for the next."""
        for channel in self._holding.intersection(values):
            if stamps[channel] >= self._newest_stamps.get(channel, -math.inf):
                self.waiting[channel] = values[channel]
                self._note_newest(channel, stamps[channel])
            else:
                self.waiting[channel] = BAD
                self._disputed[channel] = values[channel]

    def take(self) -> Readings:
        """Remove and return the changes for the next sample."""
        changes = self.waiting
        self.waiting = {}
        return changes

    def note_stamps(self, stamps: dict[int, float]) -> None:
        """Note the stamps of a sample, whose held channels now have their newest values."""
        for channel in self._holding.intersection(stamps):
            self._note_newest(channel, stamps[channel])

    def any_disputed(self, channels: Readings) -> bool:
        """Tell whether any of these channels is disputed."""
        return not self._disputed.keys().isdisjoint(channels)

    def end_dispute(self, channel: int) -> None:
        """Forget a channel's disputed value, because a newer one has come."""
        self._disputed.pop(channel, None)

    def believe_disputed(self) -> None:
        """The clock was set back, so the values that came last are the newest after all."""
        self.waiting |= self._disputed
        self._disputed = {}
        self._newest_stamps = {}

    def state(self) -> dict[str, Any]:
        """Return everything as plain values."""
        return {
            "carried": list(self.waiting.items()),
            "newest_stamps": list(self._newest_stamps.items()),
            "disputed": list(self._disputed.items()),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`."""
        self.waiting = dict(state["carried"])
        self._newest_stamps = dict(state["newest_stamps"])
        self._disputed = dict(state["disputed"])

    def _note_newest(self, channel: int, stamp: float) -> None:
        """A stamp far ahead of the feed may be wild, and must not outrank the later changes."""
        self.end_dispute(channel)
        last = self._timeline.time
        if last is not None and stamp > last + MOST_OPEN * (self._timeline.period or math.inf):
            self._newest_stamps.pop(channel, None)
        else:
            self._newest_stamps[channel] = stamp
