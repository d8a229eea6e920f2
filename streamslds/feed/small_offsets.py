"""Finding the clocks that are off by about a period, which no single reading shows.

A reading that is stamped a period ahead looks like the first one of the next sample. So the latest readings
are kept in the order of their arrival, and looked at now and then for two signs:

- *A slip.* A channel's stamps have moved against the others', and yet it has had every one of its turns.
- *An inversion.* A channel's readings keep arriving before others that have earlier stamps, or after later
  ones. That finds a clock that drifts, or that was off from the start.
"""

import cmath
import math
import statistics
from bisect import bisect_left
from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from streamslds.feed.channel_clock import JUMP, ChannelClock

# In periods:
SMALLEST = 0.45  # offset that is followed
_LARGEST = 2.6  # a larger one shows in each reading
_SURELY_NO_DELAY = 1.25  # stamps that are less far behind may well be right, and their messages slow
_SAME_SLIP = 0.25
_SAME_PHASE = 0.15
_LONGEST_STEP = 1.65  # a longer one is no jitter
_STAGE = 8  # the readings are kept in three stages of this length

_FEWEST = 6  # readings of a regular channel in a stage
_EVEN_STAGES = 16  # from one look to the next, while the feed is even


class _Series(NamedTuple):
    """One channel's readings. Times are in periods."""

    arrivals: list[int]  # their places among all the readings
    times: list[float]
    early: slice  # the readings of the first stage
    late: slice  # and of the last

    @property
    def long_steps(self) -> int:
        """The number of times that a reading was lost, or the stamps leapt."""
        return sum(later - earlier > _LONGEST_STEP for earlier, later in pairwise(self.times))

    def change_in(self, values: list[float]) -> float:
        """Return by how much some value of each reading has moved from the first stage to the last."""
        return statistics.median_low(values[self.late]) - statistics.median_low(values[self.early])


class SmallOffsets:
    """Takes the readings as they arrive, and tells which channels' stamps should be moved."""

    def __init__(self, dt: float, width: int, holding: Collection[int]) -> None:
        self._dt = dt
        self._most_in_stage = 2 * _STAGE * width  # a feed with more is too fast for its turns to be periods
        self._holding = holding
        self._is_first_look = True
        self.forget()

    def forget(self) -> None:
        """Forget the readings, because some clock has been moved."""
        self._stages: list[list[tuple[int, float]]] = [[]]
        self._stage_end: float | None = None
        self._looks_due = 1  # at the ends of the next stages; it goes on counting down below zero

    def add(self, channel: int, time: float, clock: ChannelClock) -> None:
        """Keep a reading, which its channel's clock has yet to take."""
        stage = self._stages[-1]
        if len(stage) < self._most_in_stage:
            stage.append((channel, time))
        threshold = (SMALLEST - 0.05) * self._dt
        is_uneven = (
            clock.last is not None and threshold < abs(time - clock.last - self._dt) < _LARGEST * self._dt
        )
        if is_uneven or (clock.lead < -threshold and not clock.is_delayed):
            self._looks_due = 3

    def look(self, newest: float, clocks: Mapping[int, ChannelClock]) -> dict[int, float]:
        """The feed has got to this time. Return the seconds to take off each channel whose clock is off."""
        if self._stage_end is not None and 0 < self._stage_end - newest <= _STAGE * self._dt:
            return {}
        if self._stage_end is None:
            self._stage_end = newest + (_STAGE - 0.5) * self._dt
            return {}
        found: dict[int, float] = {}
        if len(self._stages) == 3:
            if self._looks_due > 0 or self._looks_due % _EVEN_STAGES == 0:
                found = self._offsets(_regular_series(self._stages, newest, self._dt), clocks)
            self._looks_due -= 1
            self._is_first_look = False
        self._stages = [*self._stages[-2:], []]
        self._stage_end = newest + (_STAGE - 0.5) * self._dt
        return {channel: periods * self._dt for channel, periods in found.items()}

    def state(self) -> dict[str, Any]:
        """Return everything as plain values."""
        return {
            "stages": self._stages,
            "stage_end": self._stage_end,
            "looks_due": self._looks_due,
            "is_first_look": self._is_first_look,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`."""
        self._stages = [list(stage) for stage in state["stages"]]
        self._stage_end = state["stage_end"]
        self._looks_due = state["looks_due"]
        self._is_first_look = state["is_first_look"]

    def _offsets(self, series: dict[int, _Series], clocks: Mapping[int, ChannelClock]) -> dict[int, float]:
        sensors = [channel for channel in series if channel not in self._holding]
        if sensors and (slips := _slips(series, sensors)):
            return slips
        on_time = {channel: own for channel, own in series.items() if not clocks[channel].is_delayed}
        sensors = [channel for channel in sensors if channel in on_time]
        offsets = {channel: clocks[channel].offset / self._dt for channel in on_time}
        return _inversions(on_time, sensors, offsets, self._is_first_look) if sensors else {}


def _regular_series(stages: list[list[tuple[int, float]]], now: float, dt: float) -> dict[int, _Series]:
    """Return the readings of the channels that report once a period."""
    arrivals: dict[int, list[int]] = {}
    times: dict[int, list[float]] = {}
    for arrival, (channel, time) in enumerate(reading for stage in stages for reading in stage):
        arrivals.setdefault(channel, []).append(arrival)
        times.setdefault(channel, []).append((time - now) / dt)
    series = {}
    for channel, own in sorted(arrivals.items()):
        early_end = bisect_left(own, len(stages[0]))
        late_start = bisect_left(own, len(stages[0]) + len(stages[1]))
        if min(early_end, len(own) - late_start) >= _FEWEST:
            step = statistics.median(later - earlier for earlier, later in pairwise(times[channel]))
            if abs(step - 1) < _SAME_SLIP:
                series[channel] = _Series(own, times[channel], slice(early_end), slice(late_start, None))
    return series


def _slips(series: dict[int, _Series], sensors: list[int]) -> dict[int, float]:
    """Return the periods by which stamps have moved against most sensors', with no reading lost."""
    gains = {
        channel: own.change_in([time - k for k, time in enumerate(own.times)])
        for channel, own in series.items()
    }
    unbroken = [channel for channel in sensors if not series[channel].long_steps]
    if not unbroken:
        return {}
    usual = min((gains[channel] for channel in unbroken), key=abs)
    steady = [series[channel] for channel in unbroken if abs(gains[channel] - usual) < _SAME_SLIP]
    around = _merged(steady)
    slips = {}
    for channel, own in series.items():
        gain = gains[channel] - usual
        if abs(gain) < SMALLEST - _SAME_SLIP / 2 or own.long_steps > (gain > 0):
            continue
        places = [bisect_left(around, (arrival,)) for arrival in own.arrivals]
        # For each reading, the rounds of the others that came before it, less its own. A loss adds one.
        rounds = [place / len(steady) - k for k, place in enumerate(places)]
        wander = max(rounds) - min(rounds)
        if wander < 0.001:
            leads = [time - around[max(k - 1, 0)][1] for time, k in zip(own.times, places, strict=True)]
            slip = own.change_in(leads)
        else:  # the order of the channels varies, which may hide a loss
            slip = _new_excess(own, _punctual(steady), gain) if wander < 1.001 else 0.0
        if SMALLEST <= abs(slip) < _LARGEST and abs(slip - gain) < _SAME_SLIP:
            slips[channel] = slip
    return slips


def _new_excess(own: _Series, others: list[_Series], gain: float) -> float:
    """Return the inversion of about this size that the last stage has and the first has not, or else 0."""
    if len(others) < 2:
        return 0.0  # a lone witness may itself be delayed
    early, late = (
        [excess for excess in _excesses(own, others, stage) if abs(excess - gain) < _SAME_SLIP]
        for stage in (own.early, own.late)
    )
    return statistics.median(late) if len(late) >= _FEWEST / 2 and not early else 0.0


def _merged(several: list[_Series]) -> list[tuple[int, float]]:
    """Return the arrival and the time of each reading, in order."""
    return sorted(pair for each in several for pair in zip(each.arrivals, each.times, strict=True))


def _inversions(
    series: dict[int, _Series], sensors: list[int], offsets: dict[int, float], is_first_look: bool
) -> dict[int, float]:
    """Return the periods by which stamps lie outside those of the readings that arrive around them.

    A delay keeps a channel's stamps in phase with the others'. So one that is in phase is left alone, unless
    its very first stamp was apart from theirs, or it would be in its place without its offset.
    """
    phases = {
        channel: sum(cmath.rect(1, math.tau * time) for time in own.times[own.late])
        for channel, own in series.items()
    }

    def are_in_phase(channel: int, other: int) -> bool:
        return abs(cmath.phase(phases[channel] * phases[other].conjugate())) < math.tau * _SAME_PHASE

    in_phase = max(([other for other in sensors if are_in_phase(each, other)] for each in sensors), key=len)
    found = {}
    for channel, own in series.items():
        others = [series[other] for other in in_phase if other != channel]
        if not others:
            continue
        excess = _excess(own, others)
        if excess >= SMALLEST:  # it may only have overtaken a channel that is delayed
            excess = _excess(own, _punctual(others))
        is_outnumbered = 2 * len(others) > len(sensors)
        head_start = own.times[0] - statistics.median_low(other.times[0] for other in others)
        began_apart = is_first_look and is_outnumbered and not -JUMP < head_start < SMALLEST
        if abs(excess + offsets[channel]) < _SAME_SLIP:
            threshold = SMALLEST
        elif began_apart or not are_in_phase(channel, in_phase[0]):
            threshold = SMALLEST if excess > 0 and is_outnumbered else _SURELY_NO_DELAY
        else:
            continue
        if threshold <= abs(excess) < _LARGEST:
            found[channel] = excess
    return found


def _punctual(group: list[_Series]) -> list[_Series]:
    """Return those of some channels that are not delayed against the rest."""
    return [own for own in group if _excess(own, [each for each in group if each is not own]) > -SMALLEST]


def _excess(own: _Series, others: list[_Series]) -> float:
    return statistics.median([0.0, *_excesses(own, others, own.late)])


def _excesses(own: _Series, others: list[_Series], stage: slice) -> list[float]:
    """Return how far each stamp lies beyond the next one to arrive, or before the one that came last."""
    around = _merged(others)
    excesses = []
    for arrival, time in zip(own.arrivals[stage], own.times[stage], strict=True):
        place = bisect_left(around, (arrival,))
        if 0 < place < len(around):
            before = around[place - 1][1]
            after = around[place][1]
            excesses.append(time - max(before, min(time, after)))
    return excesses
