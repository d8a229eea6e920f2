"""The samples that are still being filled, and how long each waits for its other channels."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from streamslds.feed.entries import Channels, Part, Readings
from streamslds.feed.policy import TRUST
from streamslds.feed.timeline import Timeline

WAIT = 3  # a sample closes at the latest when most sensors have sent so many later ones
MOST_OPEN = WAIT + TRUST  # or when any have sent so many


@dataclass(slots=True)
class OpenSample:
    """A sample that is being filled."""

    values: Readings
    stamps: dict[int, float]
    earliest: float  # of the stamps that set its time
    latest: float
    is_loose: bool  # whether none of its stamps sets its time, so that a grid must

    @classmethod
    def of(cls, part: Part, is_loose: bool) -> "OpenSample":
        """Begin a sample with one message's readings."""
        return cls(part.readings, dict.fromkeys(part.readings, part.time), part.time, part.time, is_loose)

    @classmethod
    def restored(cls, state: Any) -> "OpenSample":
        """Return the sample that had this `state`."""
        values, stamps, earliest, latest, is_loose = state
        return cls(dict(values), dict(stamps), earliest, latest, is_loose)

    def state(self) -> list[Any]:
        """Return everything as plain values."""
        return [
            list(self.values.items()),
            list(self.stamps.items()),
            self.earliest,
            self.latest,
            self.is_loose,
        ]

    @property
    def time(self) -> float:
        """Midway between its first and last stamp."""
        return (self.earliest + self.latest) / 2

    def spread_with(self, time: float) -> float:
        """Return the seconds that its stamps would span with this one."""
        return max(self.latest, time) - min(self.earliest, time)

    def has(self, part: Part) -> bool:
        """Tell whether it has each of a part's channels with that stamp already."""
        return all(self.stamps.get(i) == part.time for i in part.readings)

    def join(self, part: Part, is_loose: bool) -> None:
        """Add a message's readings. Of two for one channel the later counts."""
        time = part.time
        for i, value in part.readings.items():
            stamp = self.stamps.get(i, -math.inf)
            if time > stamp or (time == stamp and math.isnan(self.values[i]) and not math.isnan(value)):
                self.values[i] = value
                self.stamps[i] = time
        if self.is_loose and not is_loose:
            self.earliest = self.latest = time
            self.is_loose = False
        elif self.is_loose == is_loose:
            self.earliest = min(self.earliest, time)
            self.latest = max(self.latest, time)


class OpenSamples:
    """The samples that wait for more channels.

    Attributes:
        waiting: In order of time, except for one far ahead, which may be wild.
        closed: The one that closed last.
        awaited: The channels that the newest of the closed ones had.
    """

    def __init__(self, channels: Channels, timeline: Timeline) -> None:
        self._width = len(channels.names)
        self._holding = channels.holding
        self._timeline = timeline
        self.waiting: list[OpenSample] = []
        self.closed: OpenSample | None = None
        self.awaited: Collection[int] = range(self._width)

    def insert(self, sample: OpenSample) -> None:
        """Have a new sample wait."""
        reach = MOST_OPEN * (self._timeline.dt or 0.0)
        place = len(self.waiting)
        while place and 0 < self.waiting[place - 1].time - sample.time < reach:
            place -= 1
        self.waiting.insert(place, sample)

    def is_past(self, sample: OpenSample) -> bool:
        """Tell whether a sample lies before the last one taken, as in a backlog or by a clock set back."""
        last = self._timeline.time
        return last is not None and sample.time <= last

    def pop_due(self) -> OpenSample | None:
        """Remove and return a sample that is to close. Those of the past do not hurry the present one."""
        waiting = self.waiting
        past = [place for place, sample in enumerate(waiting) if self.is_past(sample)]
        if past and self._has_waited_enough(waiting[past[0]], waiting[past[0] + 1 :]):
            return waiting.pop(past[0])
        if not waiting or 0 in past:
            return None
        later = [sample for place, sample in enumerate(waiting) if place and place not in past]
        return waiting.pop(0) if self._has_waited_enough(waiting[0], later) else None

    def count_early(self) -> int:
        """Return how many of the last samples have only a few sensors, which may be running ahead."""
        sensors = set(self.awaited) - self._holding
        count = 0
        for sample in reversed(self.waiting):
            if len(sensors) <= 1 or 2 * len(sensors.intersection(sample.values)) > len(sensors):
                break
            count += 1
        return count

    def state(self) -> dict[str, Any]:
        """Return everything as plain values."""
        return {
            "open": [sample.state() for sample in self.waiting],
            "closed": self.closed and self.closed.state(),
            "awaited": None if len(self.awaited) == self._width else sorted(self.awaited),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`."""
        self.waiting = [OpenSample.restored(sample) for sample in state["open"]]
        self.closed = state["closed"] and OpenSample.restored(state["closed"])
        self.awaited = range(self._width) if state["awaited"] is None else state["awaited"]

    def _has_waited_enough(self, sample: OpenSample, later: list[OpenSample]) -> bool:
        """A sample is complete, or has all that the one before had and is no longer the newest, or is old."""
        if len(sample.values) == self._width or len(later) >= MOST_OPEN:
            return True
        if not later:
            return False
        if sample.is_loose and sample.values.keys().isdisjoint(self.awaited):
            return True
        if all(i in sample.values for i in self.awaited):
            return True
        if len(later) < WAIT:
            return False
        # A few channels that run ahead must not make all the others late.
        sensors = [i for i in self.awaited if i not in self._holding]
        moved_on = sum(any(i in each.values for each in later[WAIT - 1 :]) for i in sensors)
        return 2 * moved_on >= len(sensors)
