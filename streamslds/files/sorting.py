"""Putting a file's rows in order of time, with no more in memory than its disorder demands."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from streamslds.feed.rows import Rows
from streamslds.model.kinds import BAD, is_bad
from streamslds.support.arrays import Array

MAX_HELD = 1_000_000_000  # bytes of rows that wait for earlier ones

# Hears of a row's line and time, the line of the row that it clashes with, and whether the times are equal.
Clash = Callable[[int, float, int, bool], None]


class Sorter:
    """Sorts the parts of a log, which it must first `survey` in the same order, and drops repeats.

    Attributes:
        forward, backward: How many steps of the survey went that way in time.
        repeats: How many rows were dropped because they said nothing new.
    """

    def __init__(self) -> None:
        self.forward = self.backward = self.repeats = 0
        self._earliest: list[float] = []
        self._sizes: list[int] = []
        self._last = math.nan

    def survey(self, times: Array) -> Array:
        """Take note of the times of the next part, and return the step up to each."""
        steps = np.diff(times, prepend=self._last)
        self.forward += int((steps > 0).sum())
        self.backward += int((steps < 0).sum())
        self._earliest.append(float(times.min(initial=math.inf)))
        self._sizes.append(len(times))
        self._last = float(times[-1]) if len(times) else self._last
        return steps

    def check_room(self, width: int) -> None:
        """Refuse a log of rows so wide that those which must wait are too many."""
        # A part surely waits until the last one that begins before it has been read.
        marks = np.array(self._marks())
        held = np.zeros(len(marks) + 1)
        held[:-1] += self._sizes
        np.subtract.at(held, np.searchsorted(marks, self._earliest, "right"), self._sizes)
        if self.backward:
            self._refuse(8 * (width + 2) * held[:-1].cumsum().max(initial=0))

    def sort(self, parts: Iterable[Rows], step: float, clash: Clash) -> Iterator[Rows]:
        """Yield the rows oldest first, with one for each time, or for each time and channel.

        `step` is the usual one between whole rows.
        """
        held: list[Rows] = []
        marks = iter(self._marks())
        for part in parts:
            if (np.diff(part.times) < 0).any():
                part = part.take(np.argsort(part.times, kind="stable"))
            if part.size:
                held.append(part)
            self._refuse(sum(each.values.nbytes + 16 * each.size for each in held))
            mark = next(marks, math.inf)  # a file that is still being written has more parts
            while held and min(each.times[0] for each in held) < mark:
                stop = min(mark, np.nextafter(min(each.times[-1] for each in held), math.inf))
                cuts = [int(np.searchsorted(each.times, stop)) for each in held]
                due = Rows.joined(
                    [each.take(slice(cut)) for each, cut in zip(held, cuts, strict=True) if cut]
                )
                held = [
                    each.take(slice(cut, None))
                    for each, cut in zip(held, cuts, strict=True)
                    if cut < each.size
                ]
                yield self._apart(self._merged(due, clash), step, clash)

    def _marks(self) -> list[float]:
        """For each part, the earliest time of those after it."""
        return list(np.minimum.accumulate([math.inf, *self._earliest[:0:-1]])[::-1][: len(self._earliest)])

    def _refuse(self, size: float) -> None:
        if size > MAX_HELD:
            raise ValueError(
                f"sorting its rows needs over {MAX_HELD / 1e9:g} GB of memory, which is the limit. "
                "Export them oldest first, or in shorter spans"
            )

    def _merged(self, rows: Rows, clash: Clash) -> Rows:
        """Make one row of those with the same time, if no two give a channel different values."""
        if (np.diff(rows.times) > 0).all():
            return rows
        rows = rows.take(np.lexsort([rows.times] if rows.channels is None else [rows.channels, rows.times]))
        begins = np.diff(rows.times, prepend=-math.inf) > 0
        if rows.channels is not None:
            begins[1:] |= np.diff(rows.channels) != 0
        if begins.all():
            return rows
        starts = np.flatnonzero(begins)
        group = begins.cumsum() - 1
        place = np.arange(rows.size)[:, None]
        given = ~np.isnan(rows.values)
        bad = is_bad(rows.values)
        first = np.minimum.reduceat(np.where(given, place, rows.size), starts)
        values = np.take_along_axis(np.vstack([rows.values, rows.values[:1] * math.nan]), first, axis=0)
        differs = given & (rows.values != values[group])
        if (clashing := np.flatnonzero(differs.any(axis=1))).size:
            for k in clashing[np.argsort(rows.lines[clashing], kind="stable")].tolist():
                other = first[group[k], differs[k].argmax()]
                clash(int(rows.lines[k]), float(rows.times[k]), int(rows.lines[other]), True)
            return self._merged(rows.take(~differs.any(axis=1)), clash)
        absent = first == rows.size
        values[absent] = np.where(np.logical_or.reduceat(bad, starts), BAD, math.nan)[absent]
        news = (first[group] == place).any(axis=1) | (bad & ~bad[starts][group]).any(axis=1)
        self.repeats += int((~begins & ~news).sum())
        return rows.take(starts)._replace(values=values)

    def _apart(self, rows: Rows, step: float, clash: Clash) -> Rows:
        """Refuse rows that sorting has wedged between others, as after a clock was set back."""
        fewer, more = sorted((self.forward, self.backward))
        if rows.channels is not None or not 0 < fewer <= more / 20:
            return rows
        onward = np.diff(rows.lines)[1:] * (1 if self.forward > self.backward else -1)
        given = ~np.isnan(rows.values)
        tight = (onward < 0) & (rows.times[2:] - rows.times[:-2] < 1.25 * step)
        wedged = np.flatnonzero(tight & (given[2:] & given[1:-1] & given[:-2]).any(axis=1)) + 1
        for k in wedged.tolist():
            clash(int(rows.lines[k]), float(rows.times[k]), int(rows.lines[k + 1]), False)
        return rows.take(np.delete(np.arange(rows.size), wedged))
