"""One stream's side of a subscription: its values as numbers, and what is amiss with its tags."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable
from functools import partial

from asyncua import ua

from streamslds.model import Model
from streamslds.model.kinds import BAD
from streamslds.service.sources.inlet import Inlet
from streamslds.service.sources.opcua.changes import Change, Changes, Publication
from streamslds.service.sources.opcua.clocks import Clocks
from streamslds.service.sources.opcua.subscription import Notification, TagGroup
from streamslds.support.arrays import LARGEST
from streamslds.support.text import listed, quoted

_LOSS_SHOWN_FOR = 60.0  # seconds
_NAMES_SHOWN = 3


class Watcher:
    """Hands a stream the publications of a subscription, which come every `interval` seconds."""

    def __init__(
        self,
        name: str,
        model: Model,
        interval: float,
        clocks: Clocks,
        inlet: Inlet,
        is_paused: Callable[[], bool],
    ) -> None:
        assert model.dt
        self._name = name
        self._model = model
        self._dt = model.dt
        self._interval = interval
        self._clocks = clocks
        self._inlet = inlet
        self._is_paused = is_paused
        self._changes = Changes((*model.sensors, *model.commands), model.dt, interval, clocks)
        self._last_loss: dict[str, float] = {}  # by channel, on the monotonic clock

    def take(self, group: TagGroup, notifications: list[Notification], published: float) -> None:
        if self._is_paused():
            return
        # A queue of one never sets the Overflow bit, and some servers never do. So a full queue is taken to
        # have overflowed, unless it covered no more than a period.
        counts = Counter(notification.channel for notification in notifications)
        full = {name for name, item in group.items.items() if counts[name] >= item.queue_size}
        overflowed = full if self._interval > self._dt else set()
        changes = []
        for notification in notifications:
            channel = notification.channel
            follows_loss = notification.overflowed or channel in overflowed
            overflowed.discard(channel)  # it is the oldest changes that are dropped
            if follows_loss:
                self._last_loss[channel] = time.monotonic()
            value = self._number(notification)
            changes.append(
                Change(channel, value, notification.source_time, notification.server_time, follows_loss)
            )
        publication = Publication(changes, published, self._slow_tags(group))
        self._inlet.offer(self._name, partial(self._changes.entries, publication))

    def remarks(self, group: TagGroup) -> list[str]:
        """What an operator should know of these tags, for the source's state."""

        def tags_of(channels: list[str]) -> str:
            return listed([group.tags[channel] for channel in channels], _NAMES_SHOWN)

        remarks = []
        for reason in sorted(set(group.refused.values())):
            refused = [channel for channel, why in group.refused.items() if why == reason]
            who = "the server refuses" if reason.startswith("Bad") else "the service refuses"
            remarks.append(f"{who} {tags_of(refused)}: {reason}")
        if slow := self._slow_tags(group):
            remarks.append(f"the server samples {tags_of(list(slow))} only every {max(slow.values()):g} s")
        since = time.monotonic() - _LOSS_SHOWN_FOR
        if losing := [channel for channel, when in self._last_loss.items() if when > since]:
            remarks.append(f"the server's queue is too short for the changes of {tags_of(losing)}")
        by_offset: dict[str, list[str]] = {}
        for channel, offset in self._clocks.offsets.items():
            words = f"{abs(offset):,.1f} s {'ahead' if offset > 0 else 'behind'}"
            by_offset.setdefault(words, []).append(channel)
        for words, channels in list(by_offset.items())[:_NAMES_SHOWN]:
            remarks.append(f"the clock of {tags_of(channels)} is {words}")
        return remarks

    def _slow_tags(self, group: TagGroup) -> dict[str, float]:
        intervals = {channel: item.sampling_interval for channel, item in group.items.items()}
        return {channel: seconds for channel, seconds in intervals.items() if seconds > 1.01 * self._dt}

    def _number(self, notification: Notification) -> float:
        """Anything but a number with a good status is a missing reading, and ends the hold of the last."""
        status = notification.data.StatusCode
        value = notification.data.Value and notification.data.Value.Value
        if value is None or (status is not None and not status.is_good()):
            return BAD
        if isinstance(value, ua.LocalizedText):
            value = value.Text
        if isinstance(value, str):
            state = self._model.state_value(notification.channel, value)
            with contextlib.suppress(ValueError):
                value = float(value) if state is None else state
        if isinstance(value, int | float):
            return float(value) if abs(value) <= LARGEST else BAD
        reason = f"the tag of {quoted(notification.channel)} holds neither a number nor a known state"
        self._inlet.complain(self._name, reason)
        return BAD
