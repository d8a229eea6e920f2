"""Making whole samples out of messages that each bring some of the channels.

Readings whose stamps lie within 0.2 periods of one instant are one sample. Commands and on-change sensors
hold their values and may be stamped at any time, so they join a sample but do not set its time: by themselves
they make a *loose* one. Where there are no other sensors, or the sensors prove to be read in turn, the
samples lie on a grid that follows the stamps.
"""

import math
import struct
from collections.abc import Callable
from typing import Any

from streamslds.feed.changes import CarriedChanges
from streamslds.feed.counters import Counters
from streamslds.feed.entries import Channels, Part, Readings, is_marked_bad
from streamslds.feed.grid import SPREAD, Grid, ticks_in, time_on_grid
from streamslds.feed.matching import Matcher
from streamslds.feed.open_samples import OpenSample, OpenSamples
from streamslds.feed.ordering import Ordering
from streamslds.feed.policy import MEMORY, TRUST
from streamslds.feed.timeline import Sample
from streamslds.model.kinds import BAD

__all__ = ["SPREAD", "Assembly"]


class Assembly:
    """Gathers parts, and gives each sample to `emit` when it closes, in the order of their times.

    Attributes:
        in_parts: Whether this feed has been seen to send one sample in several messages.
    """

    def __init__(
        self, channels: Channels, ordering: Ordering, counters: Counters, emit: Callable[[Sample, int], None]
    ) -> None:
        self.in_parts = False
        self.grid = Grid(channels)
        self.samples = OpenSamples(channels, ordering.timeline)
        self._matcher = Matcher(channels, self.samples, self.grid, ordering)
        self._changes = CarriedChanges(channels, ordering.timeline)
        self._sensor_count = len(channels.sensors)
        self._width = len(channels.names)
        self._row = struct.Struct(f"<{self._width}d")
        self._holding = channels.holding
        self._dt = ordering.timeline.dt
        self._ordering = ordering
        self._counters = counters
        self._emit = emit
        self._witness: int | None = None  # a regular sensor that the newest sample had
        ordering.before_set_back = self._close_present
        ordering.placer.after_set_back = self._changes.believe_disputed

    @property
    def is_idle(self) -> bool:
        """Whether a whole sample may go straight to the ordering."""
        return not (self.in_parts or self.samples.waiting or self._changes.waiting)

    def stagger(self) -> None:
        """From now on, put each reading into the nearest period."""
        self.grid.staggered = True
        self.in_parts = True
        for sample in self.samples.waiting:
            sample.is_loose = True

    def add(self, part: Part) -> None:
        """Take one message's readings."""
        is_loose = bool(self._dt) and (self.grid.is_used or self._holding.issuperset(part.readings))
        if sample := self._matcher.open_sample_for(part):
            if sample.has(part):
                self._counters.duplicates += 1
            else:
                self.in_parts = True
            sample.join(part, is_loose)
        elif self._stands_alone(part, is_loose):
            self._close(OpenSample.of(part, is_loose), part.seq, part.step)
        elif self._matcher.is_late(part, is_loose):
            self._drop_late(part)
        else:
            self.samples.insert(OpenSample.of(part, is_loose))
        while sample := self.samples.pop_due():
            self._close(sample)

    def add_whole(self, sample: Sample, origin: int) -> None:
        """Take a whole sample, whose commands may come in messages of their own."""
        readings = {
            i: value
            for i, value in enumerate(self._row.unpack(sample.row))
            if i < self._sensor_count or not math.isnan(value) or is_marked_bad(value)
        }
        if sample.time is not None:
            part = Part(readings, sample.time, sample.seq, sample.step)
            awaits_commands = (self.samples.waiting or self.in_parts) and len(readings) < self._width
            if awaits_commands or self._matcher.open_sample_for(part):
                self.add(part)
                return
        self.close()
        self.samples.closed = None
        self._emit(sample._replace(row=self._packed_with_carried(readings)), origin)

    def seed(self, values: Readings) -> None:
        """Give held channels these values from now on, whatever the stamps of those that they have."""
        for channel in self._holding.intersection(values):
            self._changes.end_dispute(channel)
            if having := [sample for sample in self.samples.waiting if channel in sample.values]:
                having[-1].values[channel] = values[channel]
            else:
                self._changes.waiting[channel] = values[channel]

    def carry_over(self, values: Readings) -> None:
        """Put the commands of a sample that was refused into the next."""
        self._changes.waiting |= values

    def alive(self, time: float) -> None:
        """Nothing more will come from before this time. Where all is held, that makes the samples known."""
        dt = self._dt
        if not dt:
            return
        self._close_while(lambda sample: sample.latest + dt / 2 <= time)
        last = self._ordering.last_time(time)
        if not self.grid.all_hold or last is None or self.samples.waiting:
            return
        count = math.floor(min((time - last) / dt - 0.5, 1e18))
        # The monitor fills a long gap by itself, given the samples at its ends.
        for k in range(1, count + 1) if count <= TRUST else (1, count):
            self._emit_unchanged(last + k * dt)

    def close(self) -> None:
        """Stop waiting."""
        self._close_while(lambda sample: True)

    def close_unless_early(self) -> None:
        """Stop waiting, except for the last samples if they have only channels that may be running ahead."""
        early = self.samples.count_early() if self.in_parts else 0
        self._close_while(lambda sample: len(self.samples.waiting) > early)

    def restart(self) -> None:
        """Drop the open samples, and all that depends on the clock."""
        self.samples.waiting = []
        self.samples.closed = None
        self._changes.believe_disputed()

    def state(self) -> dict[str, Any]:
        """Return everything as plain values."""
        return {
            "in_parts": self.in_parts,
            "staggered": self.grid.staggered,
            "excess": self.grid.excess,
            "witness": self._witness,
            **self.samples.state(),
            **self._changes.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`."""
        self.in_parts = state["in_parts"]
        self.grid.staggered = state["staggered"]
        self.grid.excess = state["excess"]
        self._witness = state["witness"]
        self.samples.restore(state)
        self._changes.restore(state)

    def _stands_alone(self, part: Part, is_loose: bool) -> bool:
        """Tell a whole sample that leaves out its missing readings, which need not wait, from a part."""
        if self.in_parts or self.samples.waiting or self._matcher.completes_closed(part):
            return False
        if is_loose and (not self.grid.is_used or self._matcher.is_late(part, is_loose)):
            return False
        has_the_only_sensor = self._sensor_count == 1 and 0 in part.readings
        return len(part.readings) > 1 or (has_the_only_sensor and self._counters.samples > 0)

    def _drop_late(self, part: Part) -> None:
        """A part's sample has closed. Only the changes of held channels are still of use."""
        closed = self.samples.closed
        if self._witness in part.readings:  # it was on time until now, so the clock may have been set back
            self._ordering.placer.note_late(part.time)
        if closed and closed.has(part):
            self._counters.duplicates += 1
            if not self._changes.any_disputed(part.readings):
                return
        else:
            if self._matcher.is_of_last_period(part) or self._matcher.completes_closed(part):
                self.in_parts = True
            if not self._holding.issuperset(part.readings):
                self._counters.late += 1
        values = dict.fromkeys(part.readings, BAD) if part.is_outdated else part.readings
        self._changes.carry(values, dict.fromkeys(part.readings, part.time))

    def _close_while(self, is_over: Callable[[OpenSample], bool]) -> None:
        # Closing one may close others, if it shows a clock set back.
        while self.samples.waiting and is_over(self.samples.waiting[0]):
            self._close(self.samples.waiting.pop(0))

    def _close_present(self) -> None:
        """The clock proves to have been set back, so what is open from before that is over."""
        self._close_while(lambda sample: not self.samples.is_past(sample))

    def _close(self, sample: OpenSample, seq: int | None = None, step: int | None = None) -> None:
        time = self._time_of_loose(sample) if sample.is_loose else sample.time
        if time is None:
            self._changes.carry(sample.values, sample.stamps)
            return
        self._look_for_staggering(sample)
        self.samples.closed = sample
        self._changes.note_stamps(sample.stamps)
        if self.samples.is_past(sample):
            # It may well be dropped, and the carried changes must not go with it.
            row = self._packed(sample.values)
        else:
            self.samples.awaited = sample.values.keys()
            self._witness = min(sample.values.keys() - self._holding, default=self._witness)
            row = self._packed_with_carried(sample.values)
        self._emit(Sample(row, seq, time, step), -1)

    def _look_for_staggering(self, sample: OpenSample) -> None:
        before = self.samples.closed
        may_need_grid = self.in_parts and not (self.grid.is_used or self._ordering.timeline.clock.continuous)
        if may_need_grid and before and self._dt and self.grid.shows_staggering(before, sample, self._dt):
            self.stagger()

    def _time_of_loose(self, sample: OpenSample) -> float | None:
        """Return the time of a loose sample, or None if its values only go into the next."""
        dt = self._dt
        is_gridded = self.grid.is_used
        last = self._ordering.last_time(sample.time)
        if not dt or last is None or sample.time <= last - MEMORY * dt:
            return sample.time if is_gridded else None
        ticks = ticks_in(sample.time - last, dt)
        waiting = self.samples.waiting
        sensors_have_passed = bool(waiting) and waiting[0].time >= last + (ticks + 2 * SPREAD) * dt
        if ticks < 1 or not (is_gridded or (sensors_have_passed and not self.samples.is_past(sample))):
            return None  # the sensors have sent this sample, or may yet
        if self._changes.waiting and ticks > 1 and is_gridded:
            self._emit_unchanged(last + dt)
        return time_on_grid(sample.time, last, dt, self._counters.samples)

    def _emit_unchanged(self, time: float) -> None:
        self._emit(Sample(self._packed_with_carried({}), None, time), -1)

    def _packed_with_carried(self, values: Readings) -> bytes:
        return self._packed(self._changes.take() | values)

    def _packed(self, values: Readings) -> bytes:
        return self._row.pack(*[values.get(i, math.nan) for i in range(self._width)])
