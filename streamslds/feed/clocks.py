"""Following channels whose clocks differ from the others'.

When a channel's stamps jump and its lead (see `channel_clock`) jumps with them, its readings are held back
until the cause shows:

- All the sensors jump alike. The feed had a gap, or its one clock was set. The stamps stay as they are.
- The channel keeps its new lead while the others carry on. Its clock has an offset, which is taken off.
- The channel returns to its old lead. The stamp was wild.

A channel that falls behind while its own stamps go on evenly is only delayed, and keeps its stamps.
Offsets that are too small to show in one reading are found by `small_offsets`.
"""

import statistics
from collections.abc import Callable, Collection, Mapping
from dataclasses import astuple
from typing import Any

from streamslds.feed.channel_clock import JUMP, ChannelClock
from streamslds.feed.counters import Counters
from streamslds.feed.doubts import TO_CONFIRM, Doubted, Doubts, jump_of, keep_their_lead
from streamslds.feed.entries import Channels, Part, Readings
from streamslds.feed.policy import MEMORY, TRUST
from streamslds.feed.small_offsets import SMALLEST, SmallOffsets
from streamslds.model.kinds import BAD
from streamslds.support.text import quoted

__all__ = ["ChannelClocks", "Part", "offset_notes"]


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
        self._clocks: dict[int, ChannelClock] = {}
        self._doubts = Doubts()
        self._small_offsets = SmallOffsets(self._dt, len(self._names), self._holding)
        self._first: float | None = None  # the feed's first time
        self.newest: float | None = None  # the newest time of a regular sensor that was believed
        self._last_channels: list[int] = []  # of the last message
        self._has_sources = False  # whether different channels have come in messages of their own

    @property
    def is_doubting(self) -> bool:
        """Whether the next readings may decide about earlier ones."""
        return bool(self._doubts.by_channel)

    @property
    def waiting(self) -> int:
        """The number of readings that are held back."""
        return sum(not reading.passed_on for reading in self._doubts.in_order())

    @property
    def offsets(self) -> dict[str, float]:
        """By channel, the seconds by which its clock is ahead of that of most sensors, if it differs."""
        usual = self._usual_offset()
        offsets = {self._names[i]: clock.offset - usual for i, clock in sorted(self._clocks.items())}
        return {name: offset for name, offset in offsets.items() if abs(offset) >= SMALLEST * self._dt}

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
                self._clocks[channel] = ChannelClock(self._dt, self._intervals[channel])
            clock = self._clocks[channel]
            time = part.time - clock.offset
            clock.is_outdated = False
            if self._has_sources or before is None:
                self._small_offsets.add(channel, time, clock)
            if self._judge(channel, value, time, before):
                believed.setdefault(time, {})[channel] = value
        if self._doubts.by_channel and self.newest != before:
            self._withdraw_doubted_values()
        for time, readings in believed.items():
            is_outdated = all(self._clocks[i].is_outdated for i in readings)
            self._emit(Part(readings, time, part.seq, part.step, is_outdated))
        if self._doubts.by_channel:
            # The other channels' readings can only have waited too long if the feed's time has moved.
            self._resolve(part.readings if self.newest == before else self._doubts.by_channel)
        elif self._has_sources and self.newest is not None and self.newest != before:
            self._follow_small_offsets(self.newest)

    def whole_sample_came(self, time: float) -> None:
        """Note the time of a sample that brought all its sensors at once."""
        self.newest = time
        if self._doubts.by_channel:
            self._withdraw_doubted_values()
            self._resolve(self._doubts.by_channel)

    def forget_doubted(self, channels: Readings) -> None:
        """Drop what is held back of these channels, for which newer values have come another way."""
        for channel in channels:
            self._doubts.by_channel.pop(channel, None)

    def release(self) -> None:
        """Stop waiting, and pass on what is held back."""
        for reading in self._doubts.in_order():
            self._give_up(reading)

    def restart(self) -> None:
        """Forget every clock, and what is held back."""
        self._clocks = {}
        self._doubts.by_channel = {}
        self._small_offsets.forget()
        self._first = self.newest = None

    def state(self) -> dict[str, Any]:
        """Return everything as plain values."""
        return {
            "clocks": [(channel, astuple(clock)) for channel, clock in self._clocks.items()],
            **self._doubts.state(),
            "small_offsets": self._small_offsets.state(),
            "first": self._first,
            "newest": self.newest,
            "last_channels": self._last_channels,
            "has_sources": self._has_sources,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`."""
        self._clocks = {channel: ChannelClock(*clock) for channel, clock in state["clocks"]}
        self._doubts.restore(state)
        self._small_offsets.restore(state["small_offsets"])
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
        self._doubts.add(channel, value, time, newest, passed_on=passed_on)
        return passed_on

    def _has_jumped(self, channel: int, time: float, newest: float) -> bool:
        clock = self._clocks[channel]
        lead = time - newest
        if abs(lead) < JUMP * self._dt:
            return False
        if self._goes_on_from_jump(channel, time):
            return True
        if clock.last is None:
            # A first reading is merely delayed if it belongs to a sample that the others have sent.
            return not (self._first is not None and self._first - self._dt / 2 <= time <= newest)
        return not clock.explains(time, lead)

    def _goes_on_from_jump(self, channel: int, time: float) -> bool:
        doubted = self._doubts.by_channel.get(channel)
        return doubted is not None and self._clocks[channel].is_one_step(doubted[-1].time, time)

    def _believe(self, channel: int, time: float, newest: float | None) -> None:
        clock = self._clocks[channel]
        if newest is not None and clock.last == newest and self._has_sources and channel not in self._holding:
            clock.note_head_start(newest - max(self._sensor_times(but=channel), default=newest))
        clock.believe(time, 0.0 if newest is None else time - newest)
        if channel not in self._holding:
            if self._first is None:
                self._first = time
            if self.newest is None or time > self.newest or not self._has_sources:
                self.newest = time

    def _follow_small_offsets(self, newest: float) -> None:
        found = self._small_offsets.look(newest, self._clocks)
        if not found:
            return
        for channel, seconds in found.items():
            clock = self._clocks[channel]
            is_put_right = abs(clock.offset + seconds) < self._dt / 4
            clock.shift(-clock.offset if is_put_right else seconds)
        self._small_offsets.forget()
        self.newest = max(self._sensor_times())

    def _sensor_times(self, but: int | None = None) -> list[float]:
        """Return the last time of each regular sensor."""
        return [
            clock.last
            for channel, clock in self._clocks.items()
            if clock.last is not None and channel != but and channel not in self._holding
        ]

    def _dismiss_doubted(self, channel: int, time: float) -> None:
        """The channel is in step again at this time, so its doubted readings were out of order, or wild."""
        for reading in self._doubts.by_channel.pop(channel, ()):
            if reading.time > time + JUMP * self._dt:
                self._counters.wild += 1
            elif not reading.passed_on:
                self._pass_on(reading, reading.time)

    def _withdraw_doubted_values(self) -> None:
        """The sensors have moved on, and a held channel may have changed already. So it is unknown."""
        assert self.newest is not None
        for reading in self._doubts.in_order():
            clock = self._clocks[reading.channel]
            if reading.channel in self._holding and not (reading.passed_on or clock.is_unknown):
                clock.is_unknown = True
                self._emit(Part({reading.channel: BAD}, self.newest))

    def _resolve(self, channels: Collection[int]) -> None:
        """Act on the doubted readings of these channels, if their cause has become clear."""
        # In the order of the positions, because that of a dictionary would not survive a checkpoint.
        to_look_at = sorted(channel for channel in channels if channel in self._doubts.by_channel)
        if to_look_at and self._has_the_feed_jumped():
            self._follow_the_feed()
        for channel in to_look_at:
            while channel in self._doubts.by_channel and self._resolve_channel(channel):
                pass

    def _resolve_channel(self, channel: int) -> bool:
        """Confirm a channel's offset, or give up on its oldest doubted reading. Tell if either was done."""
        assert self.newest is not None
        readings = self._doubts.by_channel[channel]
        oldest = readings[0]
        if len(readings) >= TO_CONFIRM:
            if keep_their_lead(readings, self._dt):
                self._adopt_offset(readings)
            else:
                self._give_up(oldest)
            return True
        if abs(self.newest - oldest.newest) > (TO_CONFIRM + 0.5) * self._intervals[channel]:
            self._give_up(oldest)
            return True
        return False

    def _has_the_feed_jumped(self) -> bool:
        """Tell whether every sensor that was reporting is doubted, or the others have fallen silent."""
        assert self.newest is not None
        sensors = [
            readings for channel, readings in self._doubts.by_channel.items() if channel not in self._holding
        ]
        # A reading is unanswered if no sensor has moved the feed's time since it came.
        unanswered = [readings for readings in sensors if readings[-1].newest == self.newest]
        if not unanswered:
            return False
        if any(len(each) >= TO_CONFIRM and each[0].newest == self.newest for each in unanswered):
            return True
        since = self.newest - JUMP * self._dt
        return all(
            channel in self._doubts.by_channel
            for channel, clock in self._clocks.items()
            if channel not in self._holding and clock.last is not None and clock.last > since
        )

    def _follow_the_feed(self) -> None:
        """Move to the time that most doubted sensors have, and judge their readings anew from there."""
        doubted = self._doubts.in_order()
        self._doubts.by_channel = {}
        first_of_each: dict[int, Doubted] = {}
        for reading in doubted:
            if reading.channel not in self._holding:
                first_of_each.setdefault(reading.channel, reading)
        typical = statistics.median_low(
            [(reading.time, channel) for channel, reading in first_of_each.items()]
        )
        self.newest, leader = typical
        self._first = None if self._first is None else self.newest
        for channel, clock in self._clocks.items():
            self._clocks[channel] = clock.anew(clock.offset)
        self._small_offsets.forget()
        self._clocks[leader].last = self.newest
        for reading in doubted:
            if reading.passed_on and abs(reading.time - self.newest) > TRUST * self._dt:
                continue
            if self._judge(reading.channel, reading.value, reading.time, self.newest):
                self._pass_on(reading, reading.time)

    def _adopt_offset(self, readings: list[Doubted]) -> None:
        """Put each of a channel's doubted readings in the sample that was current when it came."""
        channel = readings[0].channel
        clock = self._clocks[channel]
        jump = jump_of(readings, clock)
        if abs(clock.offset + jump) < self._dt / 2:
            jump = -clock.offset  # the clock has been put right
        self._clocks[channel] = clock.anew(clock.offset + jump)
        self._small_offsets.forget()
        del self._doubts.by_channel[channel]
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

    def _give_up(self, reading: Doubted) -> None:
        """Nothing has explained a doubted reading, so it goes by its stamp, if that can be true."""
        assert self.newest is not None
        self._doubts.remove(reading)
        if reading.passed_on:
            return
        if reading.channel in self._holding and reading.time > self.newest + TRUST * self._dt:
            self._counters.wild += 1
            self._pass_on(reading, self.newest + self._dt)
        else:
            self._pass_on(reading, reading.time)
        self._clocks[reading.channel].is_unknown = False

    def _pass_on(self, reading: Doubted, time: float) -> None:
        self._emit(Part({reading.channel: reading.value}, time))
