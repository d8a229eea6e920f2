"""Making whole samples out of messages that each bring some of the channels.

Readings whose stamps lie within 0.2 periods of one instant are one sample. Commands and on-change
sensors may be stamped at any time, so they join a sample but do not set its time. Where there are no
others, or the sensors prove to be read in turn, the samples lie on a grid that follows the stamps.
"""

import math
import struct
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamslds.estimators.clock import DRIFT
from streamslds.estimators.clock import period as usual_period
from streamslds.feed.entries import Channels
from streamslds.feed.memory import MEMORY
from streamslds.feed.ordering import TRUST, Ordering
from streamslds.support.arrays import Array

SPREAD = 0.4  # periods between the first and last stamp of one sample
WAIT = 3  # a sample closes at the latest when so many others have opened after it
_SLACK = 0.01  # periods, for stamps that were rounded
_FAR = 1 / (4 * DRIFT)  # periods after which the phase of a grid is no longer known
_SETTLING = 16  # samples after which the phase of a grid moves no faster than a clock drifts
_EXCESS = 1.5  # samples more than periods, which no jitter explains

Readings = dict[int, float]  # by the channel's position
Emit = Callable[[bytes, int | None, float | None, int | None, int], None]  # as for `Ordering.offer`


@dataclass(slots=True)
class _Open:
    """A sample that is being filled. It is `loose` while none of its stamps sets its time."""

    values: Readings
    stamps: dict[int, float]
    early: float
    late: float
    loose: bool

    @property
    def time(self) -> float:
        return (self.early + self.late) / 2

    def spread(self, time: float) -> float:
        return max(self.late, time) - min(self.early, time)


class Assembly:
    """Gathers parts, and gives each sample to `emit` when it closes, in the order of their times."""

    def __init__(self, channels: Channels, ordering: Ordering, emit: Emit) -> None:
        names, self._p = (*channels.sensors, *channels.commands), len(channels.sensors)
        self._width, self._row = len(names), struct.Struct(f"<{len(names)}d")
        self._holding = {i for i, name in enumerate(names) if i >= self._p or name in channels.on_change}
        self._gridded = self._all_held = len(self._holding) == self._width
        self.staggered, self._excess = False, 0.0  # whether the sensors are read in turn, and the sign of it
        self._ordering, self._emit = ordering, emit
        ordering.before_restart = self._close_present
        self.open: list[_Open] = []
        self.split = False  # whether this feed has been seen to send one sample in several messages
        self.carried: Readings = {}  # news of held channels that belong to no sample, and go into the next
        self._closed: _Open | None = None
        self._awaited: Collection[int] = range(self._width)  # the channels that the last sample had
        self._stamps: dict[int, float] = {}  # of each held channel's newest value

    def stagger(self) -> None:
        """From now on, put each reading into the nearest period."""
        self.staggered = self._gridded = self.split = True
        for sample in self.open:
            sample.loose = True

    def add(self, values: Readings, seq: int | None, time: float, step: int | None) -> None:
        """Take one message's readings. `seq` and `step` count only if they are a sample by themselves."""
        loose = bool(self._ordering.dt) and (self._gridded or self._holding.issuperset(values))
        fitting = [each for each in self.open if self._belongs(values, time, each)]
        if fitting:
            self._join(min(fitting, key=lambda each: (each.loose, each.spread(time))), values, time, loose)
        elif self._stands_alone(values, time, loose):
            self._close(_Open(values, dict.fromkeys(values, time), time, time, loose), seq, step)
        elif self._is_late(values, time, loose):
            self._drop(values, time)
        else:
            place, reach = len(self.open), TRUST * (self._ordering.dt or 0.0)
            while place and 0 < self.open[place - 1].time - time < reach:
                place -= 1
            self.open.insert(place, _Open(values, dict.fromkeys(values, time), time, time, loose))
        while (ripe := self._ripe()) is not None:
            self._close(self.open.pop(ripe))

    def add_row(self, row: bytes, seq: int | None, time: float | None, step: int | None, origin: int) -> None:
        """Take a whole sample, whose commands may come in messages of their own."""
        values = {i: x for i, x in enumerate(self._row.unpack(row)) if i < self._p or not math.isnan(x)}
        if time is not None and (self.open or self.split) and len(values) < self._width:
            self.add(values, seq, time, step)
            return
        if time is not None and any(self._belongs(values, time, each) for each in self.open):
            self.add(values, seq, time, step)
            return
        self.close()
        self._closed = None
        self._emit(self._packed(values), seq, time, step, origin)

    def seed(self, values: Readings) -> None:
        """Give held channels values for the next sample."""
        self.carried |= {i: value for i, value in values.items() if i in self._holding}

    def alive(self, time: float) -> None:
        """Nothing more will come from before this time. Where all is held, its samples are thereby known."""
        period = self._ordering.dt
        while self.open and period and self.open[0].late + period / 2 <= time:
            self._close(self.open.pop(0))
        last = self._last(time)
        if self._all_held and period and last is not None and not self.open:
            count = math.floor(min((time - last) / period - 0.5, 1e18))
            if count > TRUST:
                self._emit(self._packed({}), None, last + period, None, -1)
            for k in range(1, count + 1) if count <= TRUST else (count,):
                self._emit(self._packed({}), None, last + k * period, None, -1)

    def close(self) -> None:
        """Stop waiting."""
        while self.open:
            self._close(self.open.pop(0))

    def forget(self) -> None:
        """Drop the open samples, and all that depends on the clock."""
        self.open, self._closed, self._stamps = [], None, {}

    def state(self) -> list[Any]:
        """Return everything as plain values."""
        samples = [
            each and [list(each.values.items()), list(each.stamps.items()), each.early, each.late, each.loose]
            for each in (self._closed, *self.open)
        ]
        awaited = None if len(self._awaited) == self._width else sorted(self._awaited)
        carried, stamps = list(self.carried.items()), list(self._stamps.items())
        return [samples, self.split, carried, awaited, stamps, self.staggered, self._excess]

    def restore(self, state: Any) -> None:
        """Take back a `state`."""
        samples, self.split, carried, awaited, stamps, self.staggered, self._excess = state
        self._gridded = self._all_held or self.staggered
        self._closed, *self.open = (s and _Open(dict(s[0]), dict(s[1]), *s[2:]) for s in samples)
        self.carried, self._stamps = dict(carried), dict(stamps)
        self._awaited = range(self._width) if awaited is None else awaited

    def _stands_alone(self, values: Readings, time: float, loose: bool) -> bool:
        """Tell a whole sample that leaves out its missing readings, which need not wait, from a part."""
        if self.split or self.open or self._completes(values, time):
            return False
        if loose and (not self._gridded or self._is_late(values, time, loose)):
            return False
        return len(values) > 1 or (self._p == 1 and 0 in values and self._ordering.counters.samples > 0)

    def _completes(self, values: Readings, time: float) -> bool:
        """Whether the readings are more of the sample that was closed last."""
        closed = self._closed
        return closed is not None and closed.values.keys().isdisjoint(values) and self._near(time, closed)

    def _near(self, time: float, sample: _Open) -> bool:
        dt, closed = self._ordering.dt, self._closed
        if dt:
            return sample.spread(time) <= (SPREAD + _SLACK) * dt
        if closed is None or sample is closed:
            return closed is None or closed.early <= time <= closed.late
        # Without a period, go by the channels' own steps, which are at least 1 - SPREAD of one.
        steps = [abs(stamp - closed.stamps[i]) for i, stamp in sample.stamps.items() if i in closed.stamps]
        return sample.spread(time) <= (SPREAD + _SLACK) / (1 - SPREAD) * min(steps, default=math.inf)

    def _belongs(self, values: Readings, time: float, sample: _Open) -> bool:
        dt, last = self._ordering.dt, self._last(time)
        if dt and self._gridded and last is not None and abs(time - last) < _FAR * dt:
            return _ticks(time - last, dt) == _ticks(sample.time - last, dt)
        if dt and self.staggered:  # the first round of readings sets the grid
            return sample.spread(time) < dt and sample.values.keys().isdisjoint(values)
        if not self._near(time, sample):
            return False
        # A sensor that reads again has begun another sample; a held value may change twice in one.
        again = [i for i in values if sample.stamps.get(i, time) != time]
        if again and dt and self._holding.issuperset(again):
            return sample.spread(time) < (SPREAD - _SLACK) * dt
        return not again

    def _join(self, sample: _Open, values: Readings, time: float, loose: bool) -> None:
        news = {i: value for i, value in values.items() if sample.stamps.get(i) != time}
        self._ordering.counters.duplicates += not news
        self.split |= bool(news)
        for i, value in news.items():
            if time > sample.stamps.get(i, -math.inf):
                sample.values[i], sample.stamps[i] = value, time
        if sample.loose and not loose:
            sample.early, sample.late, sample.loose = time, time, False
        elif sample.loose == loose:
            sample.early, sample.late = min(sample.early, time), max(sample.late, time)

    def _is_late(self, values: Readings, time: float, loose: bool) -> bool:
        """Whether the readings' sample has closed. Any from long before may show a clock set back."""
        dt, last, closed = self._ordering.dt, self._last(time), self._closed
        if dt and last is not None:
            if -MEMORY * dt < time - last <= (dt / 2 if self._gridded else 0):
                return True
            if self._gridded:
                return False
            if loose and closed is None:
                return abs(time - last) <= SPREAD * dt
        # A channel that the closed sample has, with another stamp, belongs to the next.
        return (
            closed is not None
            and self._near(time, closed)
            and all(closed.stamps.get(i, time) == time for i in values)
        )

    def _drop(self, values: Readings, time: float) -> None:
        counters, stamps = self._ordering.counters, self._closed.stamps if self._closed else {}
        if all(stamps.get(i) == time for i in values):
            counters.duplicates += 1
            return
        dt, last = self._ordering.dt, self._last(time)
        self.split |= bool(dt and last is not None and abs(time - last) <= dt / 2) or self._completes(
            values, time
        )
        counters.late += not self._holding.issuperset(values)
        self._carry(values, dict.fromkeys(values, time))

    def _carry(self, values: Readings, stamps: dict[int, float]) -> None:
        for i in self._holding.intersection(values):
            if stamps[i] > self._stamps.get(i, -math.inf):
                self.carried[i], self._stamps[i] = values[i], stamps[i]

    def _is_past(self, sample: _Open) -> bool:
        """Whether a sample lies before the last one taken: sent again, or by a clock that was set back."""
        last = self._ordering.time
        return last is not None and sample.time <= last

    def _ripe(self) -> int | None:
        """Return the place of a sample that is to close. Those of the past do not hurry the present one."""
        past = [place for place, sample in enumerate(self.open) if self._is_past(sample)]
        if past and self._is_ripe(self.open[past[0]], len(self.open) - past[0] - 1):
            return past[0]
        later = len(self.open) - len(past) - 1
        return 0 if self.open and 0 not in past and self._is_ripe(self.open[0], later) else None

    def _close_present(self) -> None:
        """The clock proves to have been set back, so what is open from before that is over."""
        while self.open and not self._is_past(self.open[0]):
            self._close(self.open.pop(0))

    def _is_ripe(self, sample: _Open, later: int) -> bool:
        """A sample is complete, or has all that the one before had and is no longer the newest, or is old."""
        if len(sample.values) == self._width or later >= WAIT:
            return True
        if not later:
            return False
        unexpected = sample.loose and sample.values.keys().isdisjoint(self._awaited)
        return unexpected or all(i in sample.values for i in self._awaited)

    def _close(self, sample: _Open, seq: int | None = None, step: int | None = None) -> None:
        time = self._on_grid(sample) if sample.loose else sample.time
        if time is None:
            self._carry(sample.values, sample.stamps)
            return
        if not self._gridded:
            self._count_excess(sample)
        self._closed, self._awaited = sample, sample.values.keys()
        self._stamps |= {i: sample.stamps[i] for i in self._holding.intersection(sample.stamps)}
        self._emit(self._packed(sample.values), seq, time, step, -1)

    def _count_excess(self, sample: _Open) -> None:
        """Find out whether the feed is staggered: it has too many samples, which share out the sensors."""
        closed, dt = self._closed, self._ordering.dt
        if not (closed and dt and self.split) or self._ordering.clock.continuous:
            return
        step, own, other = (sample.time - closed.time) / dt, sample.values.keys(), closed.values.keys()
        shared_out = 0 < step < 2 * SPREAD and not (
            own - other <= self._holding or other - own <= self._holding
        )
        if shared_out or step >= SPREAD:  # a burst of whole samples says nothing
            self._excess = min(max(self._excess + 1 - step - 2 * DRIFT, 0), 2 * _EXCESS)
        if shared_out and self._excess > _EXCESS:
            self.stagger()

    def _on_grid(self, sample: _Open) -> float | None:
        """Return the time of a loose sample, or None if its values only go into the next."""
        period, last, time = self._ordering.dt, self._last(sample.time), sample.time
        if not period or last is None or time <= last - MEMORY * period:
            return time if self._gridded else None
        ticks = _ticks(time - last, period)
        grid = last + ticks * period
        if ticks < 1 or not (
            self._gridded or (self.open and self.open[0].time >= grid + 2 * SPREAD * period)
        ):
            return None  # the sensors have sent this sample, or may yet
        if self.carried and ticks > 1 and self._gridded:
            self._emit(self._packed({}), None, last + period, None, -1)
        count, most = self._ordering.counters.samples + 1, 2 * DRIFT * period * ticks
        if ticks >= _FAR or abs(time - grid) <= most:
            return time
        return grid + ((time - grid) / count if count < _SETTLING else math.copysign(most, time - grid))

    def _last(self, time: float) -> float | None:
        """The time of the last sample closed, unless that leapt past this one and may be wild."""
        ordering = self._ordering
        leap = ordering.held[-1].time if ordering.held else None
        return (
            leap
            if leap is not None and abs(time - leap) < abs(time - (ordering.time or 0))
            else ordering.time
        )

    def _packed(self, values: Readings) -> bytes:
        row = [values.get(i, math.nan) for i in range(self._width)]
        for i, value in self.carried.items():
            if i not in values:
                row[i] = value
        self.carried = {}
        return self._row.pack(*row)


def assemble(
    times: Array, channels: NDArray[np.integer], values: Array, width: int, dt: float | None
) -> tuple[Array, Array]:
    """Gather a whole table's readings, in order of time, as `Assembly` gathers those of regular sensors.

    Return the samples' times and their rows of `width` channels. Without `dt`, the period is that of the
    channel that is read most often.

    >>> times, channels = np.array([0.9, 1.1, 2.0]), np.array([1, 0, 0])
    >>> assemble(times, channels, np.array([5.0, 4.0, 6.0]), 2, 1.0)[1].tolist()
    [[4.0, 5.0], [6.0, nan]]
    """
    if not len(times):
        return times, np.empty((0, width))
    if dt is None:
        own = np.unique(times[channels == np.bincount(channels).argmax()])
        dt = usual_period(own) if len(own) > 1 else math.inf
    reach = (SPREAD + _SLACK) * dt
    begins = np.diff(times, prepend=-math.inf) > reach
    begins[0] = True
    starts, sample = np.flatnonzero(begins), begins.cumsum() - 1
    stops = np.append(starts[1:], len(times))
    # A cluster of stamps that is too wide, or in which a channel reads twice, holds several samples.
    first = np.empty((len(starts), width))
    first[sample, channels] = times
    crowded = times[stops - 1] - times[starts] > reach
    crowded[sample[first[sample, channels] != times]] = True
    for start, stop in zip(starts[crowded].tolist(), stops[crowded].tolist(), strict=True):
        early, seen = float(times[start]), dict[int, float]()
        pairs = zip(times[start:stop].tolist(), channels[start:stop].tolist(), strict=True)
        for k, (time, channel) in enumerate(pairs, start):
            if time - early > reach or seen.setdefault(channel, time) != time:
                # The readings that share this stamp go with it.
                since = start + int(np.searchsorted(times[start:k], time))
                begins[since], early, seen = True, time, dict.fromkeys(channels[since : k + 1].tolist(), time)
    starts = np.flatnonzero(begins)
    table = np.full((len(starts), width), math.nan)
    table[begins.cumsum() - 1, channels] = values
    return (times[starts] + times[np.append(starts[1:], len(times)) - 1]) / 2, table


def _ticks(span: float, period: float) -> int:
    return math.floor(max(-1e18, min(span / period, 1e18)) + 0.5)
