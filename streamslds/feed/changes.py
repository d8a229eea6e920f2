"""The changes of commands and on-change sensors that missed their sample, and so go into the next."""

import math
from typing import Any

from streamslds.feed.entries import Readings
from streamslds.model.kinds import BAD


class CarriedChanges:
    """Knows which value of each held channel is the newest.

    A change with an older stamp than the newest is either a straggler or from a clock that was set back.
    Until it is clear which, that value is *disputed*, and the channel is unknown.
    """

    def __init__(self) -> None:
        self.waiting: Readings = {}  # for the next sample
        self._newest_stamps: dict[int, float] = {}
        self._disputed: Readings = {}

    def add(self, channel: int, value: float, stamp: float) -> bool:
        """Take a change that has no sample of its own, and tell whether its stamp is the newest."""
        if stamp >= self._newest_stamps.get(channel, -math.inf):
            self.waiting[channel] = value
            return True
        self.waiting[channel] = BAD
        self._disputed[channel] = value
        return False

    def take(self) -> Readings:
        """Remove and return the changes for the next sample."""
        changes = self.waiting
        self.waiting = {}
        return changes

    def note_newest(self, channel: int, stamp: float | None) -> None:
        """Note the stamp of a channel's newest value. With None, any later change will outrank that value."""
        self.end_dispute(channel)
        if stamp is None:
            self._newest_stamps.pop(channel, None)
        else:
            self._newest_stamps[channel] = stamp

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
