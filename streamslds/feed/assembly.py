"""Making whole samples out of messages that each bring some of the channels.

Readings whose stamps lie within 0.2 periods of one instant are one sample. Commands and on-change sensors
hold their values and may be stamped at any time, so they join a sample but do not set its time. Where there
are no other sensors, or the sensors prove to be read in turn, the samples lie on a grid that follows the
stamps.
"""

import math
import struct
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from streamslds.estimators.clock import DRIFT
from streamslds.feed.changes import CarriedChanges
from streamslds.feed.clocks import Part
from streamslds.feed.entries import Channels, Readings, is_marked_bad
from streamslds.feed.ordering import Ordering, Sample
from streamslds.feed.policy import MEMORY, TRUST
from streamslds.model.kinds import BAD

SPREAD = 0.4  # periods between the first and last stamp of one sample
SLACK = 0.01  # periods, for stamps that were rounded
WAIT = 3  # a sample closes at the latest when most sensors have sent so many later ones
_MOST_OPEN = WAIT + TRUST  # or when any have sent so many
_FAR = 1 / (4 * DRIFT)  # periods after which the phase of a grid is no longer known
_SETTLING = 16  # samples after which the phase of a grid moves no faster than a clock drifts
_EXCESS = 1.5  # samples more than periods, which no jitter explains


@dataclass(slots=True)
class _OpenSample:
    """A sample that is being filled."""

    values: Readings
    stamps: dict[int, float]
    earliest: float  # of the stamps that set its time
    latest: float
    is_loose: bool  # whether none of its stamps sets its time, so that a grid must

    @classmethod
    def of(cls, part: Part, is_loose: bool) -> "_OpenSample":
        return cls(part.readings, dict.fromkeys(part.readings, part.time), part.time, part.time, is_loose)

    @classmethod
    def restored(cls, state: Any) -> "_OpenSample":
        values, stamps, earliest, latest, is_loose = state
        return cls(dict(values), dict(stamps), earliest, latest, is_loose)

    def state(self) -> list[Any]:
        return [
            list(self.values.items()),
            list(self.stamps.items()),
            self.earliest,
            self.latest,
            self.is_loose,
        ]

    @property
    def time(self) -> float:
        return (self.earliest + self.latest) / 2

    def spread_with(self, time: float) -> float:
        return max(self.latest, time) - min(self.earliest, time)


class Assembly:
    """Gathers parts, and gives each sample to `emit` when it closes, in the order of their times.

    Attributes:
        in_parts: Whether this feed has been seen to send one sample in several messages.
        staggered: Whether its sensors have proved to be read in turn.
    """

    def __init__(self, channels: Channels, ordering: Ordering, emit: Callable[[Sample, int], None]) -> None:
        self.in_parts = False
        self.staggered = False
        self.open: list[_OpenSample] = []
        self._sensor_count = len(channels.sensors)
        self._width = len(channels.names)
        self._row = struct.Struct(f"<{self._width}d")
        self._holding = channels.holding
        self._all_hold = len(self._holding) == self._width
        self._ordering = ordering
        self._emit = emit
        self._closed: _OpenSample | None = None  # the last one
        self._witness: int | None = None  # a regular sensor that the newest sample had
        self._awaited: Collection[int] = range(self._width)  # the channels that the last sample had
        self._excess = 0.0  # samples more than periods, which is the sign of a staggered feed
        self._changes = CarriedChanges()
        ordering.before_set_back = self._close_present
        ordering.after_set_back = self._changes.believe_disputed

    @property
    def is_idle(self) -> bool:
        """Whether a whole sample may go straight to the ordering."""
        return not (self.in_parts or self.open or self._changes.waiting)

    @property
    def _gridded(self) -> bool:
        return self._all_hold or self.staggered

    def stagger(self) -> None:
        """From now on, put each reading into the nearest period."""
        self.staggered = True
        self.in_parts = True
        for sample in self.open:
            sample.is_loose = True

    def add(self, part: Part) -> None:
        """Take one message's readings."""
        is_loose = bool(self._ordering.dt) and (self._gridded or self._holding.issuperset(part.readings))
        if fitting := [sample for sample in self.open if self._belongs(part, sample)]:
            nearest = min(fitting, key=lambda sample: (sample.is_loose, sample.spread_with(part.time)))
            self._join(nearest, part, is_loose)
        elif self._stands_alone(part, is_loose):
            self._close(_OpenSample.of(part, is_loose), part.seq, part.step)
        elif self._is_late(part, is_loose):
            self._drop_late(part)
        else:
            self._insert(_OpenSample.of(part, is_loose))
        while (place := self._next_to_close()) is not None:
            self._close(self.open.pop(place))

    def add_whole(self, sample: Sample, origin: int) -> None:
        """Take a whole sample, whose commands may come in messages of their own."""
        readings = {
            i: value
            for i, value in enumerate(self._row.unpack(sample.row))
            if i < self._sensor_count or not math.isnan(value) or is_marked_bad(value)
        }
        if sample.time is not None:
            part = Part(readings, sample.time, sample.seq, sample.step)
            awaits_commands = (self.open or self.in_parts) and len(readings) < self._width
            if awaits_commands or any(self._belongs(part, each) for each in self.open):
                self.add(part)
                return
        self.close()
        self._closed = None
        self._emit(sample._replace(row=self._packed_with_carried(readings)), origin)

    def seed(self, values: Readings) -> None:
        """Give held channels these values from now on, whatever the stamps of those that they have."""
        for channel in self._holding.intersection(values):
            self._changes.end_dispute(channel)
            if having := [sample for sample in self.open if channel in sample.values]:
                having[-1].values[channel] = values[channel]
            else:
                self._changes.waiting[channel] = values[channel]

    def carry_over(self, values: Readings) -> None:
        """Put the commands of a sample that was refused into the next."""
        self._changes.waiting |= values

    def alive(self, time: float) -> None:
        """Nothing more will come from before this time. Where all is held, that makes the samples known."""
        period = self._ordering.dt
        if not period:
            return
        while self.open and self.open[0].latest + period / 2 <= time:
            self._close(self.open.pop(0))
        last = self._last_time(time)
        if not self._all_hold or last is None or self.open:
            return
        count = math.floor(min((time - last) / period - 0.5, 1e18))
        # The monitor fills a long gap by itself, given the samples at its ends.
        for k in range(1, count + 1) if count <= TRUST else (1, count):
            self._emit_unchanged(last + k * period)

    def close(self) -> None:
        """Stop waiting."""
        while self.open:
            self._close(self.open.pop(0))

    def close_unless_early(self) -> None:
        """Stop waiting, except for the last samples if they have only channels that may be running ahead."""
        sensors = set(self._awaited) - self._holding
        count = len(self.open)
        while count and self.in_parts and len(sensors) > 1:
            if 2 * len(sensors.intersection(self.open[count - 1].values)) > len(sensors):
                break
            count -= 1
        for _ in range(count):
            if self.open:  # closing one may close others, if it shows a clock set back
                self._close(self.open.pop(0))

    def restart(self) -> None:
        """Drop the open samples, and all that depends on the clock."""
        self.open = []
        self._closed = None
        self._changes.believe_disputed()

    def state(self) -> dict[str, Any]:
        """Return everything as plain values."""
        return {
            "in_parts": self.in_parts,
            "staggered": self.staggered,
            "open": [sample.state() for sample in self.open],
            "closed": self._closed and self._closed.state(),
            "witness": self._witness,
            "awaited": None if len(self._awaited) == self._width else sorted(self._awaited),
            "excess": self._excess,
            **self._changes.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`."""
        self.in_parts = state["in_parts"]
        self.staggered = state["staggered"]
        self.open = [_OpenSample.restored(sample) for sample in state["open"]]
        self._closed = state["closed"] and _OpenSample.restored(state["closed"])
        self._witness = state["witness"]
        self._awaited = range(self._width) if state["awaited"] is None else state["awaited"]
        self._excess = state["excess"]
        self._changes.restore(state)

    # Finding a part's sample.

    def _stands_alone(self, part: Part, is_loose: bool) -> bool:
        """Tell a whole sample that leaves out its missing readings, which need not wait, from a part."""
        if self.in_parts or self.open or self._completes_closed(part):
            return False
        if is_loose and (not self._gridded or self._is_late(part, is_loose)):
            return False
        has_the_only_sensor = self._sensor_count == 1 and 0 in part.readings
        return len(part.readings) > 1 or (has_the_only_sensor and self._ordering.counters.samples > 0)

    def _completes_closed(self, part: Part) -> bool:
        """Tell whether the readings are more of the sample that was closed last."""
        closed = self._closed
        if closed is None or not closed.values.keys().isdisjoint(part.readings):
            return False
        return self._is_near(part.time, closed)

    def _is_near(self, time: float, sample: _OpenSample) -> bool:
        dt = self._ordering.dt
        closed = self._closed
        if dt:
            return sample.spread_with(time) <= (SPREAD + SLACK) * dt
        if closed is None or sample is closed:
            return closed is None or closed.earliest <= time <= closed.latest
        # Without a period, go by the channels' own steps, which are at least 1 - SPREAD of one.
        steps = [abs(stamp - closed.stamps[i]) for i, stamp in sample.stamps.items() if i in closed.stamps]
        return sample.spread_with(time) <= (SPREAD + SLACK) / (1 - SPREAD) * min(steps, default=math.inf)

    def _belongs(self, part: Part, sample: _OpenSample) -> bool:
        dt = self._ordering.dt
        time = part.time
        if dt and self._gridded:
            last = self._last_time(time)
            if last is not None and abs(time - last) < _FAR * dt:
                return _ticks(time - last, dt) == _ticks(sample.time - last, dt)
            if self.staggered:  # the first round of readings sets the grid
                return sample.spread_with(time) < dt and sample.values.keys().isdisjoint(part.readings)
        if not self._is_near(time, sample):
            return False
        # A sensor that reads again has begun another sample, but a held value may change twice in one.
        read_again = [i for i in part.readings if sample.stamps.get(i, time) != time]
        if read_again and dt and self._holding.issuperset(read_again):
            return sample.spread_with(time) < (SPREAD - SLACK) * dt
        return not read_again

    def _join(self, sample: _OpenSample, part: Part, is_loose: bool) -> None:
        time = part.time
        news = {i: value for i, value in part.readings.items() if sample.stamps.get(i) != time}
        if news:
            self.in_parts = True
        else:
            self._ordering.counters.duplicates += 1
        for i, value in part.readings.items():
            stamp = sample.stamps.get(i, -math.inf)
            if time > stamp or (time == stamp and math.isnan(sample.values[i]) and not math.isnan(value)):
                sample.values[i] = value
                sample.stamps[i] = time
        if sample.is_loose and not is_loose:
            sample.earliest = sample.latest = time
            sample.is_loose = False
        elif sample.is_loose == is_loose:
            sample.earliest = min(sample.earliest, time)
            sample.latest = max(sample.latest, time)

    def _insert(self, sample: _OpenSample) -> None:
        """Keep the open samples in order of time, except for one far ahead, which may be wild."""
        reach = _MOST_OPEN * (self._ordering.dt or 0.0)
        place = len(self.open)
        while place and 0 < self.open[place - 1].time - sample.time < reach:
            place -= 1
        self.open.insert(place, sample)

    # Readings whose sample has closed.

    def _is_late(self, part: Part, is_loose: bool) -> bool:
        """Tell whether a part's sample has closed. One from long before may show a clock set back instead."""
        dt = self._ordering.dt
        time = part.time
        last = self._last_time(time)
        closed = self._closed
        if dt and last is not None:
            if -MEMORY * dt < time - last <= (dt / 2 if self._gridded else 0):
                return True
            if self._gridded:
                return False
            if is_loose and closed is None:
                return abs(time - last) <= SPREAD * dt
        if closed is None or not self._is_near(time, closed):
            return False
        # A channel that the closed sample has, with another stamp, belongs to the next.
        return all(closed.stamps.get(i, time) == time for i in part.readings)

    def _drop_late(self, part: Part) -> None:
        ordering = self._ordering
        closed = self._closed
        if self._witness in part.readings:  # it was on time until now, so the clock may have been set back
            ordering.note_late(part.time)
        if closed and all(closed.stamps.get(i) == part.time for i in part.readings):
            ordering.counters.duplicates += 1
            if not self._changes.any_disputed(part.readings):
                return
        else:
            last = self._last_time(part.time)
            of_the_last_sample = ordering.dt and last is not None and abs(part.time - last) <= ordering.dt / 2
            if of_the_last_sample or self._completes_closed(part):
                self.in_parts = True
            if not self._holding.issuperset(part.readings):
                ordering.counters.late += 1
        values = dict.fromkeys(part.readings, BAD) if part.is_outdated else part.readings
        self._carry(values, dict.fromkeys(part.readings, part.time))

    def _carry(self, values: Readings, stamps: dict[int, float]) -> None:
        """Keep the values of held channels for the next sample."""
        for channel in self._holding.intersection(values):
            if self._changes.add(channel, values[channel], stamps[channel]):
                self._note_stamp(channel, stamps[channel])

    def _note_stamp(self, channel: int, stamp: float) -> None:
        """A stamp far ahead of the feed may be wild, and must not outrank the later changes."""
        last = self._ordering.time
        may_be_wild = last is not None and stamp > last + _MOST_OPEN * (self._ordering.period or math.inf)
        self._changes.note_newest(channel, None if may_be_wild else stamp)

    # Closing samples.

    def _is_past(self, sample: _OpenSample) -> bool:
        """Tell whether a sample lies before the last one taken: sent again, or by a clock set back."""
        last = self._ordering.time
        return last is not None and sample.time <= last

    def _next_to_close(self) -> int | None:
        """Return the place of a sample that is to close. Those of the past do not hurry the present one."""
        past = [place for place, sample in enumerate(self.open) if self._is_past(sample)]
        if past and self._has_waited_enough(self.open[past[0]], self.open[past[0] + 1 :]):
            return past[0]
        if not self.open or 0 in past:
            return None
        later = [sample for place, sample in enumerate(self.open) if place and place not in past]
        return 0 if self._has_waited_enough(self.open[0], later) else None

    def _has_waited_enough(self, sample: _OpenSample, later: list[_OpenSample]) -> bool:
        """A sample is complete, or has all that the one before had and is no longer the newest, or is old."""
        if len(sample.values) == self._width or len(later) >= _MOST_OPEN:
            return True
        if not later:
            return False
        if sample.is_loose and sample.values.keys().isdisjoint(self._awaited):
            return True
        if all(i in sample.values for i in self._awaited):
            return True
        if len(later) < WAIT:
            return False
        # A few channels that run ahead must not make all the others late.
        sensors = [i for i in self._awaited if i not in self._holding]
        moved_on = sum(any(i in each.values for each in later[WAIT - 1 :]) for i in sensors)
        return 2 * moved_on >= len(sensors)

    def _close_present(self) -> None:
        """The clock proves to have been set back, so what is open from before that is over."""
        while self.open and not self._is_past(self.open[0]):
            self._close(self.open.pop(0))

    def _close(self, sample: _OpenSample, seq: int | None = None, step: int | None = None) -> None:
        time = self._time_on_grid(sample) if sample.is_loose else sample.time
        if time is None:
            self._carry(sample.values, sample.stamps)
            return
        if not self._gridded:
            self._look_for_staggering(sample)
        is_past = self._is_past(sample)
        sensor = min(sample.values.keys() - self._holding, default=None)
        if sensor is not None and not is_past:
            self._witness = sensor
        self._closed = sample
        if not is_past:
            self._awaited = sample.values.keys()
        for channel in self._holding.intersection(sample.stamps):
            self._note_stamp(channel, sample.stamps[channel])
        # A sample of the past may well be dropped, and the carried changes must not go with it.
        row = self._packed(sample.values) if is_past else self._packed_with_carried(sample.values)
        self._emit(Sample(row, seq, time, step), -1)

    def _look_for_staggering(self, sample: _OpenSample) -> None:
        """A staggered feed has more samples than periods, and they share out the sensors."""
        closed = self._closed
        dt = self._ordering.dt
        if not (closed and dt and self.in_parts) or self._ordering.clock.continuous:
            return
        step = (sample.time - closed.time) / dt
        gained = sample.values.keys() - closed.values.keys()
        lost = closed.values.keys() - sample.values.keys()
        shared_out = 0 < step < 2 * SPREAD and not (gained <= self._holding or lost <= self._holding)
        if shared_out or step >= SPREAD:  # a burst of whole samples says nothing
            self._excess = min(max(self._excess + 1 - step - 2 * DRIFT, 0), 2 * _EXCESS)
        if shared_out and self._excess > _EXCESS:
            self.stagger()

    def _time_on_grid(self, sample: _OpenSample) -> float | None:
        """Return the time of a loose sample, or None if its values only go into the next."""
        period = self._ordering.dt
        time = sample.time
        last = self._last_time(time)
        if not period or last is None or time <= last - MEMORY * period:
            return time if self._gridded else None
        ticks = _ticks(time - last, period)
        grid = last + ticks * period
        sensors_have_passed = bool(self.open) and self.open[0].time >= grid + 2 * SPREAD * period
        if ticks < 1 or not (self._gridded or (sensors_have_passed and not self._is_past(sample))):
            return None  # the sensors have sent this sample, or may yet
        if self._changes.waiting and ticks > 1 and self._gridded:
            self._emit_unchanged(last + period)
        # The grid follows the stamps: quickly at first, and later no faster than a clock drifts.
        greatest_drift = 2 * DRIFT * period * ticks
        if ticks >= _FAR or abs(time - grid) <= greatest_drift:
            return time
        count = self._ordering.counters.samples + 1
        if count < _SETTLING:
            return grid + (time - grid) / count
        return grid + math.copysign(greatest_drift, time - grid)

    def _last_time(self, time: float) -> float | None:
        """Return the last sample's time: that of a held leap if this time is nearer to it."""
        ordering = self._ordering
        leap = ordering.held[-1].time if ordering.held else None
        if leap is not None and abs(time - leap) < abs(time - (ordering.time or 0)):
            return leap
        return ordering.time

    def _emit_unchanged(self, time: float) -> None:
        self._emit(Sample(self._packed_with_carried({}), None, time), -1)

    def _packed_with_carried(self, values: Readings) -> bytes:
        return self._packed(self._changes.take() | values)

    def _packed(self, values: Readings) -> bytes:
        return self._row.pack(*[values.get(i, math.nan) for i in range(self._width)])


def _ticks(span: float, period: float) -> int:
    """Return the nearest whole number of periods."""
    return math.floor(max(-1e18, min(span / period, 1e18)) + 0.5)
