"""Following channels whose clocks differ from the others'.

Readings that were taken together arrive at about the same time, whatever their stamps say. So a channel's
clock is judged by its *lead*: how far its stamp lies beyond the newest stamp that had arrived before it. In
a feed with one clock, the lead is one period for the first reading of each sample and zero for the rest.

When a channel's stamps jump and its lead jumps with them, its readings are held back until the cause shows:

- All the sensors jump alike. The feed had a gap, or its one clock was set. The stamps stay as they are.
- The channel keeps its new lead while the others carry on. Its clock has an offset, which is taken off.
- The channel returns to its old lead. The stamp was wild.

A channel that falls behind while its own stamps go on evenly is only delayed, and keeps its stamps.
"""

import math
import statistics
from collections.abc import Callable, Collection, Mapping
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

from streamslds.feed.counters import Counters
from streamslds.feed.entries import Channels, Part, Readings
from streamslds.feed.policy import MEMORY, TRUST
from streamslds.model.kinds import BAD
from streamslds.support.text import quoted

__all__ = ["ChannelClocks", "Part", "offset_notes"]

# In periods:
_JUMP = 1.45  # a smaller change of lead may only be a change in the order of the messages
_STEADY = 1.3  # the leads of one clock differ by no more than this
_DRIFTED = 1.25  # a channel that stays so far behind, with no delay to explain it, has a clock that drifts
_OTHER_PHASE = 0.15  # stamps so far from a whole number of periods apart are not of one clock
# In readings of the channel:
_TO_CONFIRM_JUMP = 5
_TO_CONFIRM_DRIFT = 32


class _Doubted(NamedTuple):
    """A reading that is held back, with its time less the channel's offset so far."""

    arrival: int  # its place among all doubted readings
    channel: int
    value: float
    time: float
    newest: float  # the feed's newest time when it came
    passed_on: bool  # whether it was used all the same, and is kept only as evidence


@dataclass(slots=True)
class _Clock:
    """What is known of one channel's clock. Times are in seconds, with the offset taken off."""

    offset: float = 0.0
    last: float | None = None  # the time of its last reading that was believed
    lead: float = 0.0  # of that reading
    is_delayed: bool = False  # whether it fell behind at once, with no jump in its stamps
    is_outdated: bool = False  # whether it is delayed and reports in every sample
    behind_for: int = 0  # readings in a row that were steadily behind
    is_unknown: bool = False  # whether its held value has been withdrawn while a reading is doubted

    def shift(self, seconds: float) -> None:
        """Take so much more off its stamps from now on."""
        self.offset += seconds
        if self.last is not None:
            self.last -= seconds


def offset_notes(offsets: Mapping[str, float]) -> set[str]:
    """Return a sentence for each channel whose clock has an offset."""
    return {
        f"the clock of {quoted(name)} is {round(abs(offset), 2):.10g} s {'ahead' if offset > 0 else 'behind'}"
        for name, offset in offsets.items()
    }


class ChannelClocks:
    """Takes parts as they arrive, and gives them to `emit` with their times on the feed's one clock."""

    def __init__(
        self, channels: Channels, dt: float | None, counters: Counters, emit: Callable[[Part], None]
    ) -> None:
        """With no `dt`, or no sensor that reports regularly, every part is passed on as it is."""
        self._names = channels.names
        self._holding = channels.holding
        self._is_active = bool(dt) and not channels.all_on_change
        self._dt = dt or 0.0
        kinds = channels.kinds
        self._intervals = [self._dt * (kinds[name].period if name in kinds else 1) for name in self._names]
        self._counters = counters
        self._emit = emit
        self._clocks: dict[int, _Clock] = {}
        self._doubted: dict[int, list[_Doubted]] = {}  # by channel, the oldest first
        self._doubted_count = 0  # of all readings so far
        self._first: float | None = None  # the feed's first time
        self.newest: float | None = None  # the newest time of a regular sensor that was believed
        self._last_channels: list[int] = []  # of the last message
        self._has_sources = False  # whether different channels have come in messages of their own

    @property
    def is_doubting(self) -> bool:
        """Whether the next readings may decide about earlier ones."""
        return bool(self._doubted)

    @property
    def waiting(self) -> int:
        """The number of readings that are held back."""
        return sum(not reading.passed_on for reading in self._all_doubted())

    @property
    def offsets(self) -> dict[str, float]:
        """By channel, the seconds by which its clock is ahead of that of most sensors, if it differs."""
        usual = self._usual_offset()
        offsets = {self._names[i]: clock.offset - usual for i, clock in sorted(self._clocks.items())}
        return {name: offset for name, offset in offsets.items() if abs(offset) > self._dt / 2}

    def add(self, part: Part) -> None:
        """Take one message's readings."""
        if not self._is_active:
            self._emit(part)
            return
        if not self._has_sources:
            after_others = self._last_channels and part.readings.keys().isdisjoint(self._last_channels)
            self._has_sources = bool(after_others) or self._holding.issuperset(part.readings)
            self._last_channels = list(part.readings)
        before = self.newest
        believed: dict[float, Readings] = {}
        for channel, value in part.readings.items():
            if channel not in self._clocks:
                self._clocks[channel] = _Clock()
            time = part.time - self._clocks[channel].offset
            self._clocks[channel].is_outdated = False
            if self._judge(channel, value, time, before):
                believed.setdefault(time, {})[channel] = value
        if self._doubted and self.newest != before:
            self._withdraw_doubted_values()
        for time, readings in believed.items():
            is_outdated = all(self._clocks[i].is_outdated for i in readings)
            self._emit(Part(readings, time, part.seq, part.step, is_outdated))
        if self._doubted:
            # The other channels' readings can only have waited too long if the feed's time has moved.
            self._resolve(part.readings if self.newest == before else self._doubted)

    def whole_sample_came(self, time: float) -> None:
        """Note the time of a sample that brought all its sensors at once."""
        self.newest = time
        if self._doubted:
            self._withdraw_doubted_values()
            self._resolve(self._doubted)

    def forget_doubted(self, channels: Readings) -> None:
        """Drop what is held back of these channels, for which newer values have come another way."""
        for channel in channels:
            self._doubted.pop(channel, None)

    def release(self) -> None:
        """Stop waiting, and pass on what is held back."""
        for reading in self._all_doubted():
            self._give_up(reading)

    def restart(self) -> None:
        """Forget every clock, and what is held back."""
        self._clocks = {}
        self._doubted = {}
        self._first = self.newest = None

    def state(self) -> dict[str, Any]:
        """Return everything as plain values."""
        return {
            "clocks": [(channel, astuple(clock)) for channel, clock in self._clocks.items()],
            "doubted": self._all_doubted(),
            "doubted_count": self._doubted_count,
            "first": self._first,
            "newest": self.newest,
            "last_channels": self._last_channels,
            "has_sources": self._has_sources,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`."""
        self._clocks = {channel: _Clock(*clock) for channel, clock in state["clocks"]}
        for reading in map(_Doubted._make, state["doubted"]):
            self._doubted.setdefault(reading.channel, []).append(reading)
        self._doubted_count = state["doubted_count"]
        self._first = state["first"]
        self.newest = state["newest"]
        self._last_channels = list(state["last_channels"])
        self._has_sources = state["has_sources"]

    def _judge(self, channel: int, value: float, time: float, newest: float | None) -> bool:
        """Believe a reading or doubt it, and tell whether it is to be passed on now."""
        if newest is None or not self._has_sources or not self._has_jumped(channel, time, newest):
            self._dismiss_doubted(channel, time)
            self._believe(channel, time, newest)
            return True
        # A command from the past may be the plant's present one, and must not wait.
        passed_on = channel in self._holding and time < newest and not self._goes_on_from_jump(channel, time)
        self._doubted_count += 1
        reading = _Doubted(self._doubted_count, channel, value, time, newest, passed_on)
        self._doubted.setdefault(channel, []).append(reading)
        return passed_on

    def _has_jumped(self, channel: int, time: float, newest: float) -> bool:
        clock = self._clocks[channel]
        lead = time - newest
        if abs(lead) < _JUMP * self._dt:
            return False
        if self._goes_on_from_jump(channel, time):
            return True
        if clock.last is None:
            # A first reading is merely delayed if it belongs to a sample that the others have sent.
            return not (self._first is not None and self._first - self._dt / 2 <= time <= newest)
        goes_on_evenly = 0 <= time - clock.last < self._longest_step(channel)
        is_as_delayed_as_before = clock.is_delayed and abs(lead - clock.lead) < _JUMP * self._dt
        return not (goes_on_evenly or is_as_delayed_as_before)

    def _goes_on_from_jump(self, channel: int, time: float) -> bool:
        doubted = self._doubted.get(channel)
        return doubted is not None and 0 < time - doubted[-1].time < self._longest_step(channel)

    def _longest_step(self, channel: int) -> float:
        return self._intervals[channel] + self._dt / 2

    def _believe(self, channel: int, time: float, newest: float | None) -> None:
        clock = self._clocks[channel]
        lead = 0.0 if newest is None else time - newest
        dt = self._dt
        if lead > -dt / 2:
            clock.is_delayed = False
        elif lead < min(clock.lead, 0) - _JUMP * dt:
            clock.is_delayed = True
        is_steadily_behind = lead < -_DRIFTED * dt and abs(lead - clock.lead) < _STEADY * dt
        clock.behind_for = clock.behind_for + 1 if is_steadily_behind and not clock.is_delayed else 0
        follows_last = clock.last is not None and 0 < time - clock.last < self._longest_step(channel)
        clock.is_outdated = clock.is_delayed and follows_last
        clock.last = time
        clock.lead = lead
        clock.is_unknown = False
        if channel not in self._holding:
            if self._first is None:
                self._first = time
            if self.newest is None or time > self.newest or not self._has_sources:
                self.newest = time
        if clock.behind_for >= _TO_CONFIRM_DRIFT:
            self._follow_drift(clock)

    def _follow_drift(self, lagging: _Clock) -> None:
        """Bring a channel that has slowly fallen behind level with the one that is furthest ahead.

        A delay is a whole number of periods, but two clocks that drift apart differ in phase too. The phase
        also tells which of the two clocks each other channel has. The one that fewer channels have is moved.
        """
        assert lagging.last is not None and self.newest is not None
        lagging.behind_for = 0
        behind = lagging.last
        ahead = self.newest
        if self._phase_between(behind, ahead) < _OTHER_PHASE:
            return
        slow_clocks: list[_Clock] = []
        fast_clocks: list[_Clock] = []
        for clock in self._clocks.values():
            if clock.last is not None and clock.last > behind - 2 * self._dt:
                is_slow = self._phase_between(clock.last, behind) < self._phase_between(clock.last, ahead)
                (slow_clocks if is_slow else fast_clocks).append(clock)
        moves_slow = len(slow_clocks) < len(fast_clocks)
        for clock in slow_clocks + fast_clocks:
            clock.behind_for = 0
        for clock in slow_clocks if moves_slow else fast_clocks:
            clock.shift(behind - ahead if moves_slow else ahead - behind)
        if not moves_slow:
            self.newest = behind

    def _phase_between(self, time: float, other: float) -> float:
        """Return how far apart two times are, in periods, if whole periods are left out."""
        return abs(math.remainder((time - other) / self._dt, 1))

    def _all_doubted(self) -> list[_Doubted]:
        """Return the doubted readings in the order of their arrival."""
        return sorted(reading for readings in self._doubted.values() for reading in readings)

    def _dismiss_doubted(self, channel: int, time: float) -> None:
        """The channel is in step again at this time, so its doubted readings were out of order, or wild."""
        for reading in self._doubted.pop(channel, ()):
            if reading.time > time + _JUMP * self._dt:
                self._counters.wild += 1
            elif not reading.passed_on:
                self._pass_on(reading, reading.time)

    def _withdraw_doubted_values(self) -> None:
        """The sensors have moved on, and a held channel may have changed already. So it is unknown."""
        assert self.newest is not None
        for reading in self._all_doubted():
            clock = self._clocks[reading.channel]
            if reading.channel in self._holding and not (reading.passed_on or clock.is_unknown):
                clock.is_unknown = True
                self._emit(Part({reading.channel: BAD}, self.newest))

    def _resolve(self, channels: Collection[int]) -> None:
        """Act on the doubted readings of these channels, if their cause has become clear."""
        # In the order of the positions, because that of a dictionary would not survive a checkpoint.
        to_look_at = sorted(channel for channel in channels if channel in self._doubted)
        if to_look_at and self._has_the_feed_jumped():
            self._follow_the_feed()
        for channel in to_look_at:
            while channel in self._doubted and self._resolve_channel(channel):
                pass

    def _resolve_channel(self, channel: int) -> bool:
        """Confirm a channel's offset, or give up on its oldest doubted reading. Tell if either was done."""
        assert self.newest is not None
        readings = self._doubted[channel]
        oldest = readings[0]
        if len(readings) >= _TO_CONFIRM_JUMP:
            leads = [reading.time - reading.newest for reading in readings]
            others_went_on = readings[-1].newest - oldest.newest > (_TO_CONFIRM_JUMP - 2.5) * self._dt
            if others_went_on and max(leads) - min(leads) < _STEADY * self._dt:
                self._adopt_offset(readings)
            else:
                self._give_up(oldest)
            return True
        if abs(self.newest - oldest.newest) > (_TO_CONFIRM_JUMP + 0.5) * self._intervals[channel]:
            self._give_up(oldest)
            return True
        return False

    def _has_the_feed_jumped(self) -> bool:
        """Tell whether every sensor that was reporting is doubted, or the others have fallen silent."""
        assert self.newest is not None
        sensors = [readings for channel, readings in self._doubted.items() if channel not in self._holding]
        # A reading is unanswered if no sensor has moved the feed's time since it came.
        unanswered = [readings for readings in sensors if readings[-1].newest == self.newest]
        if not unanswered:
            return False
        if any(len(each) >= _TO_CONFIRM_JUMP and each[0].newest == self.newest for each in unanswered):
            return True
        since = self.newest - _JUMP * self._dt
        return all(
            channel in self._doubted
            for channel, clock in self._clocks.items()
            if channel not in self._holding and clock.last is not None and clock.last > since
        )

    def _follow_the_feed(self) -> None:
        """Move to the time that most doubted sensors have, and judge their readings anew from there."""
        doubted = self._all_doubted()
        self._doubted = {}
        first_of_each: dict[int, _Doubted] = {}
        for reading in doubted:
            if reading.channel not in self._holding:
                first_of_each.setdefault(reading.channel, reading)
        typical = statistics.median_low(
            [(reading.time, channel) for channel, reading in first_of_each.items()]
        )
        self.newest, leader = typical
        self._first = None if self._first is None else self.newest
        for channel, clock in self._clocks.items():
            self._clocks[channel] = _Clock(offset=clock.offset)
        self._clocks[leader].last = self.newest
        for reading in doubted:
            if reading.passed_on and abs(reading.time - self.newest) > TRUST * self._dt:
                continue
            if self._judge(reading.channel, reading.value, reading.time, self.newest):
                self._pass_on(reading, reading.time)

    def _adopt_offset(self, readings: list[_Doubted]) -> None:
        """Put each of a channel's doubted readings in the sample that was current when it came."""
        channel = readings[0].channel
        clock = self._clocks[channel]
        interval = self._intervals[channel]
        # The first message of a sample comes before `newest` has moved, but after the channel's last reading.
        next_turn = -math.inf if clock.last is None else clock.last + interval
        jump = statistics.median(
            reading.time - max(reading.newest, min(next_turn + k * interval, reading.newest + self._dt))
            for k, reading in enumerate(readings)
        )
        if abs(clock.offset + jump) < self._dt / 2:
            jump = -clock.offset  # the clock has been put right
        self._clocks[channel] = _Clock(offset=clock.offset + jump)
        del self._doubted[channel]
        for reading in readings:
            self._believe(channel, reading.time - jump, reading.newest)
            self._pass_on(reading, reading.time - jump)
        self._keep_the_usual_time()

    def _keep_the_usual_time(self) -> None:
        """If most sensors are far from the feed's time, as when an odd one came first, take theirs."""
        usual = self._usual_offset()
        if abs(usual) > MEMORY * self._dt and self.newest is not None:
            self.release()
            self.newest += usual
            self._first = self.newest
            for clock in self._clocks.values():
                clock.shift(-usual)

    def _usual_offset(self) -> float:
        """The offset of most sensors. Of two halves, it is that of the one nearer the feed's time."""
        offsets = [clock.offset for channel, clock in self._clocks.items() if channel not in self._holding]
        if not offsets:
            return 0.0
        return min(statistics.median_low(offsets), statistics.median_high(offsets), key=abs)

    def _give_up(self, reading: _Doubted) -> None:
        """Nothing has explained a doubted reading, so it goes by its stamp, if that can be true."""
        assert self.newest is not None
        self._doubted[reading.channel].remove(reading)
        if not self._doubted[reading.channel]:
            del self._doubted[reading.channel]
        if reading.passed_on:
            return
        if reading.channel in self._holding and reading.time > self.newest + TRUST * self._dt:
            self._counters.wild += 1
            self._pass_on(reading, self.newest + self._dt)
        else:
            self._pass_on(reading, reading.time)
        self._clocks[reading.channel].is_unknown = False

    def _pass_on(self, reading: _Doubted, time: float) -> None:
        self._emit(Part({reading.channel: reading.value}, time))
