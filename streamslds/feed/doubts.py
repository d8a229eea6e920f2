"""The readings that are held back because their stamps have jumped, and what they show together."""

import math
import statistics
from typing import Any, NamedTuple

from streamslds.feed.channel_clock import ChannelClock

TO_CONFIRM = 5  # readings of a channel
_STEADY = 1.3  # periods by which the leads of one clock may differ


class Doubted(NamedTuple):
    """A reading that is held back, with its time less the channel's offset so far."""

    arrival: int  # its place among all doubted readings
    channel: int
    value: float
    time: float
    newest: float  # the feed's newest time when it came
    passed_on: bool  # whether it was used all the same, and is kept only as evidence


class Doubts:
    """The doubted readings.

    Attributes:
        by_channel: Those of each channel that has any, the oldest first.
    """

    def __init__(self) -> None:
        self.by_channel: dict[int, list[Doubted]] = {}
        self._count = 0  # of all readings so far

    def in_order(self) -> list[Doubted]:
        """Return the readings in the order of their arrival."""
        return sorted(reading for readings in self.by_channel.values() for reading in readings)

    def add(self, channel: int, value: float, time: float, newest: float, *, passed_on: bool) -> None:
        """Doubt a reading."""
        self._count += 1
        reading = Doubted(self._count, channel, value, time, newest, passed_on)
        self.by_channel.setdefault(channel, []).append(reading)

    def remove(self, reading: Doubted) -> None:
        """Doubt a reading no longer."""
        self.by_channel[reading.channel].remove(reading)
        if not self.by_channel[reading.channel]:
            del self.by_channel[reading.channel]

    def state(self) -> dict[str, Any]:
        """Return everything as plain values."""
        return {"doubted": self.in_order(), "doubted_count": self._count}

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`."""
        for reading in map(Doubted._make, state["doubted"]):
            self.by_channel.setdefault(reading.channel, []).append(reading)
        self._count = state["doubted_count"]


def keep_their_lead(readings: list[Doubted], dt: float) -> bool:
    """Tell whether a channel's readings have stayed equally far from the others', while those went on."""
    leads = [reading.time - reading.newest for reading in readings]
    others_went_on = readings[-1].newest - readings[0].newest > (TO_CONFIRM - 2.5) * dt
    return others_went_on and max(leads) - min(leads) < _STEADY * dt


def jump_of(readings: list[Doubted], clock: ChannelClock) -> float:
    """Return the seconds that put each of these readings in the sample that was current when it came."""
    # The first message of a sample comes before `newest` has moved, but after the channel's last reading.
    next_turn = -math.inf if clock.last is None else clock.last + clock.interval
    return statistics.median(
        reading.time - max(reading.newest, min(next_turn + k * clock.interval, reading.newest + clock.dt))
        for k, reading in enumerate(readings)
    )
