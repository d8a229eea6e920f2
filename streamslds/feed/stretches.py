"""The samples that have their place, queued until the monitor takes them in stretches."""

import math
import struct
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamslds.estimators.schedule import MAX_GAP
from streamslds.feed.commands import HeldCommands
from streamslds.feed.counters import Counters
from streamslds.feed.entries import Channels
from streamslds.model.kinds import BAD, is_bad
from streamslds.support.arrays import Array


class Placed(NamedTuple):
    """Consecutive samples that have their place.

    Attributes:
        rows, times: Their values and their times, as little-endian float64. They may have no times.
        untimed_gap: The missing samples before them that no time shows.
        restart: Whether the monitor must first forget the plant's state and the clock.
        timed_gap: The missing samples before them that the monitor will find from their time.
        origin: The first one's row in the block that was offered, or -1.
    """

    rows: bytes
    times: bytes | None
    untimed_gap: int = 0
    restart: bool = False
    timed_gap: int = 0
    origin: int = -1


class Stretch(NamedTuple):
    """Samples that a monitor can take in one call.

    Attributes:
        values: A row a sample, with the sensors and then the commands.
        times: Their times, or None. The monitor finds the gaps that these show.
        rows: The row that each had in the block that was offered, or -1.
        restart: The monitor must first forget the plant's state and the clock.
        blank: They are the missing samples of a gap that no time shows.
    """

    values: Array
    times: Array | None
    rows: NDArray[np.int64]
    restart: bool = False
    blank: bool = False


class LoneSample(NamedTuple):
    """One sample in the form that `Monitor.update` takes."""

    readings: Sequence[float]
    commands: Sequence[float] | None
    time: float | None


class SampleQueue:
    """Takes samples as they are placed, and gives them as stretches in which the commands are filled in.

    Attributes:
        ready: The number of samples in the queue.
    """

    def __init__(self, channels: Channels, counters: Counters) -> None:
        self.ready = 0
        self.commands = HeldCommands(channels)
        self._channels = channels
        self._counters = counters
        self._width = len(channels.names)
        self._row = struct.Struct(f"<{self._width}d")
        self._row_size = self._row.size
        self._queue: deque[Placed] = deque()
        self._left_over: Array | None = None  # the newest readings of the surplus samples since the last one

    @property
    def has_left_over(self) -> bool:
        """Whether the next sample is to be completed from surplus ones."""
        return self._left_over is not None

    def add(self, placed: Placed) -> None:
        """Queue samples. There must be only one while the queue `has_left_over`."""
        if self._left_over is not None:
            placed = placed._replace(rows=self._completed(placed.rows).tobytes())
            self._left_over = None
        self._queue.append(placed)
        self.ready += len(placed.rows) // self._row_size

    def add_surplus(self, row: bytes) -> None:
        """Keep a surplus sample's readings for the next, which may lack a slow sensor or a command."""
        self._left_over = self._completed(row)

    def drop_left_over(self) -> None:
        """Forget the sensors' surplus readings, which a gap has made too old."""
        if self._left_over is not None:
            holding = self._channels.holding
            self._left_over[[i for i in range(self._width) if i not in holding]] = math.nan

    def take(self, limit: int | None, *, count_gaps: bool) -> list[Stretch]:
        """Remove and return the samples, or the first `limit` of them, in as few stretches as can be.

        With `count_gaps`, missing samples count towards the limit, but at least one sample is given.
        """
        if limit is None:
            taken = list(self._queue)
            self._queue.clear()
            self.ready = 0
        else:
            taken = self._take_some(limit, count_gaps)
        return [stretch for group in _groups(taken) for stretch in self._stretches(group)]

    def take_lone(self) -> LoneSample | None:
        """Remove and return the only sample, if it needs no stretch, which costs as much as monitoring it."""
        if self.ready != 1:
            return None
        placed = self._queue[0]
        values = self._row.unpack(placed.rows)
        first_command = len(self._channels.sensors)
        lacks_command = math.isnan(sum(values[first_command:])) and not self.commands.all_given
        if placed.untimed_gap or placed.restart or lacks_command:
            return None
        self._queue.clear()
        self.ready = 0
        commands = self.commands.next_values(values[first_command:])
        time = None if placed.times is None else struct.unpack("<d", placed.times)[0]
        return LoneSample(values[:first_command], commands or None, time)

    def state(self) -> dict[str, Any]:
        """Return everything as plain values."""
        return {
            "placed": list(self._queue),
            "left_over": None if self._left_over is None else self._left_over.tobytes(),
            "commands": self.commands.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`, into a new queue."""
        for placed in state["placed"]:
            self.add(Placed(*placed))
        if state["left_over"] is not None:
            self.add_surplus(state["left_over"])
        self.commands.restore(state["commands"])

    def _completed(self, row: bytes) -> Array:
        values = np.frombuffer(row, "<f8")
        if self._left_over is None:
            return values.copy()
        absent = np.isnan(values) & ~is_bad(values)
        return np.where(absent, self._left_over, values)

    def _take_some(self, limit: int, count_gaps: bool) -> list[Placed]:
        taken: list[Placed] = []
        room = limit
        while self._queue and limit > 0:
            placed = self._queue[0]
            if count_gaps:
                room -= placed.untimed_gap + placed.timed_gap
            if room <= 0 and taken:
                break
            self._queue.popleft()
            count = min(len(placed.rows) // self._row_size, max(room, 1))
            self.ready -= count
            room -= count
            cut = count * self._row_size
            if cut < len(placed.rows):
                later_times = placed.times and placed.times[8 * count :]
                self._queue.appendleft(Placed(placed.rows[cut:], later_times, origin=placed.origin + count))
                placed = placed._replace(
                    rows=placed.rows[:cut], times=placed.times and placed.times[: 8 * count]
                )
            taken.append(placed)
        return taken

    def _stretches(self, group: list[Placed]) -> Iterator[Stretch]:
        """Yield the missing samples before a group that no time shows, and then the group."""
        first = group[0]
        if first.untimed_gap and self.commands.all_given:
            yield self._blank(first.untimed_gap)
        values = np.frombuffer(b"".join([placed.rows for placed in group]), "<f8").reshape(-1, self._width)
        times = None
        if first.times is not None:
            times = np.frombuffer(bytearray().join([placed.times or b"" for placed in group]), "<f8")
        rows = self._origins(group, len(values))
        if self._channels.commands:
            values, useless = self.commands.filled(values)
            self._counters.uncommanded += useless
            rows = rows[useless:]
            times = None if times is None else times[useless:]
        if len(values):
            yield Stretch(values, times, rows, first.restart)

    def _blank(self, count: int) -> Stretch:
        """The commands may have changed during a gap, unless a gap means that nothing did."""
        values = np.full((count, self._width), math.nan)
        if self._channels.all_on_change and self._channels.commands:
            values, _ = self.commands.filled(values)
        else:
            values[:, len(self._channels.sensors) :] = BAD
        return Stretch(values, None, np.full(count, -1), blank=True)

    def _origins(self, group: list[Placed], count: int) -> NDArray[np.int64]:
        if len(group) == count:
            return np.array([placed.origin for placed in group])
        return np.concatenate(
            [np.arange(each.origin, each.origin + len(each.rows) // self._row_size) for each in group]
        )


def _groups(queue: list[Placed]) -> Iterator[list[Placed]]:
    """Split samples where a monitor needs a new call. No group has more than `MAX_GAP` in its gaps."""
    group: list[Placed] = []
    missing = 0
    for placed in queue:
        missing += placed.timed_gap
        if group:
            timing_changes = (placed.times is None) != (group[0].times is None)
            if placed.untimed_gap or placed.restart or missing > MAX_GAP or timing_changes:
                yield group
                group = []
                missing = placed.timed_gap
        group.append(placed)
    if group:
        yield group
