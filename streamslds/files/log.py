"""A log as samples: rows of readings, with their times, oldest first."""

import math
import os
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from streamslds.feed import Channels
from streamslds.feed.clocks import offset_notes
from streamslds.feed.policy import OutOfOrder
from streamslds.feed.rows import Rows
from streamslds.files.assembling import Assembler, has_own_clocks
from streamslds.files.cells.names import Columns
from streamslds.files.cells.zones import HOUR, repeats_hour, summer_time_zone
from streamslds.files.layout.roles import Layout, LayoutFinder
from streamslds.files.layout.selection import Selection
from streamslds.files.options import LogOptions
from streamslds.files.parsing import Parser
from streamslds.files.sorting import Sorter
from streamslds.files.tables.opening import open_table
from streamslds.files.tables.table import Table
from streamslds.support.text import counted, format_time, listed, quoted


class Log:
    """An open log. Take its `blocks` once.

    Attributes:
        names: The channels that each row's values belong to.
        states: For each channel that was found to hold words, the number of each word.
        live: Whether rows arrive one by one, as from a pipe.
        bad_rows: How many rows have been skipped so far.
    """

    def __init__(
        self,
        table: Table,
        label: str,
        options: LogOptions,
        names: Sequence[str] | None,
        claimed: Collection[str],
        note: Callable[[str], None],
        piped: bool,
    ) -> None:
        self.label = label
        self.live = table.live
        self.progress = table.progress
        self.note = note
        self.bad_rows = 0
        self._table = table
        self._options = options
        self._assembler: Assembler | None = None
        for number, text in table.skipped[:5]:
            note(f"line {number}: passed over {quoted(text)}")
        headed = any(table.columns)
        self._columns = table.columns if headed else [f"column{k + 1}" for k in range(len(table.columns))]
        self._layout = self._find_layout(names or (), claimed)
        selection = Selection(table, self._layout, options.ignore, note)
        self._parser = Parser(table, self._columns, self._layout, selection, options, note)
        if names is not None:
            selection.choose(names, headed=headed)
        else:
            for name in options.ignore:
                if not Columns(self._columns).matches(name) and not selection.ignores[name]:
                    Columns(self._columns).require(name, "--ignore")
            selection.choose_all(self._parser.numbers, claimed)
            if not (headed or self._layout.keys):
                note(f"there is no header, so the columns are called {listed(selection.names, 2)}")
        self.names = selection.names
        self.states = selection.states
        self._parser.settle(piped=piped)
        self._sorter = Sorter() if self.timed and not self.live else None
        self._survey()

    @property
    def timed(self) -> bool:
        """Whether the rows have times."""
        return bool(self._parser.times)

    @property
    def zoned(self) -> bool:
        """Whether the times read so far are in UTC, and not in the plant's local time."""
        return any(times.zoned for times in self._parser.times)

    @property
    def in_parts(self) -> bool:
        """Whether the samples taken so far were put together from several rows."""
        return bool(self._assembler and self._assembler.in_parts)

    def blocks(
        self, channels: Channels | None = None, period: float | None = None, *, continuous: bool = False
    ) -> Iterator[Rows]:
        """Yield the samples: those of a file in order of time, and those of a pipe as they come.

        The `channels` and the `period` decide which single readings make one sample, and what words mean.
        """
        channels = channels or Channels(self.names)
        as_they_came = self.live
        if self._sorter and 0 < self._sorter.backward < 2 * self._sorter.forward and period:
            with closing(self._parser.trial_parts(channels.state_value)) as trial:
                as_they_came = has_own_clocks(trial, channels, period)
        parts = self._parser.parts(channels.state_value, self.reject)
        self._assembler = Assembler(
            channels, period, continuous=continuous, live=as_they_came, refuse=self.reject
        )
        if self._sorter and not as_they_came:
            if self._sorter.backward and not self._parser.in_parts:
                how = "are not all in order of time" if self._sorter.forward else "come newest first"
                self.note(f"the rows {how}, so they are sorted")
            parts = self._sorter.sort(parts, abs(self._parser.times[0].step), self._clash)
        if self.timed:
            parts = self._assembler.samples(parts, in_parts=self._parser.in_parts)
        recent = np.empty(0)
        told_of_clocks: set[str] = set()
        for rows in parts:
            clock_notes = offset_notes(self._assembler.clock_offsets)
            for note in sorted(clock_notes - told_of_clocks):
                self.note(note)
            told_of_clocks = clock_notes
            if rows.size and self.timed and self._parser.times[0].local:
                times = np.concatenate([recent, rows.times])
                self._check_summer_time(times, rows, period)
                recent = times[-10:]
            if rows.size:
                yield rows
        self._parser.tell()
        if self._sorter and self._sorter.repeats:
            self.note(f"left out {counted(self._sorter.repeats, 'row')} that only repeated others")
        if self._assembler.staggered:
            self.note(
                f"the tags are read in turn, so each went into the nearest {self._assembler.period:g} s"
            )
        if self._assembler.late:
            self.note(f"left out {counted(self._assembler.late, 'reading')} that came too late for a sample")

    def reject(self, number: int, error: ValueError | str) -> None:
        """Deal with the bad row in this line: raise a ValueError, or report and count it."""
        problem = self._out_of_order(error) if isinstance(error, OutOfOrder) else str(error)
        if not (self.live or self._options.skip_bad_rows):
            raise ValueError(f"line {number}: {problem.removesuffix('.')}. --skip-bad-rows skips such rows")
        self.bad_rows += 1
        count = self.bad_rows
        # A feed that has gone bad for good must not fill the disk with complaints.
        if count <= 20 or count % 10 ** int(math.log10(count)) == 0:
            total = f" ({count:,} skipped so far; not all are shown)" if count >= 20 else ""
            self.note(f"line {number} skipped: {problem}{total}")

    def _find_layout(self, wanted: Sequence[str], claimed: Collection[str]) -> Layout:
        lookup = Columns(self._columns)
        options = self._options
        ignored = {k for name in options.ignore for k in lookup.matches(name)}
        free = [k for k in range(len(self._columns)) if k not in ignored]
        if not any(self._table.columns) and not wanted and free:
            ends = not any(row[free[-1]].strip() for row in self._table.first_rows())
            free = free[: len(free) - ends]  # a separator may end each row
        # A sensor's exact name comes first, so that "T" does not also claim the time column "t".
        taken = {k for name in (*wanted, *claimed) for k in lookup.same(name) if k in free}
        layout = LayoutFinder(self._table, self._columns, free, taken, wanted).find(options)
        for remark in layout.remarks(self._columns):
            self.note(remark)
        return layout

    def _survey(self) -> None:
        """Go through a file once, for the order of its times and the meaning of its flags."""
        for lines, times in self._parser.survey():
            steps = self._sorter.survey(times) if self._sorter else np.empty(0)
            first = self._parser.times[0] if self._sorter else None
            if first and first.local and not self._options.skip_bad_rows:
                back = steps * (-1 if first.step >= 0 else 1)
                for k in np.flatnonzero((back > HOUR / 6) & (back < HOUR))[:100].tolist():
                    if repeats_hour(times[k]) and repeats_hour(times[k] - steps[k]):
                        raise ValueError(
                            f"line {lines[k]}: its time, {format_time(times[k])}, goes back as it does when "
                            "summer time ends. Pass --timezone, such as Europe/Berlin, or UTC if it does not"
                        )
        if self._sorter:
            self._sorter.check_room(2 if self._parser.in_parts else len(self.names))

    def _check_summer_time(self, times: np.ndarray, rows: Rows, period: float | None) -> None:
        steps = np.diff(times)
        for k in np.flatnonzero(steps[-rows.size :] > HOUR).tolist() if steps.size else ():
            k += max(len(steps) - rows.size, 0)
            usual = period or float(np.median(steps[max(k - 10, 0) : k + 10]))
            skips = 1.2 * usual < steps[k] <= HOUR + max(1.5 * usual, min(10 * usual, HOUR / 6))
            if skips and (zone := summer_time_zone(times[k], times[k + 1])):
                self.note(
                    f"line {rows.lines[k + 1 - len(times)]}: warning: the time skips an hour after "
                    f"{format_time(times[k])}, when summer time began in {zone}. It is taken as a gap. "
                    "If these are local times, pass --timezone with the plant's zone"
                )

    def _clash(self, line: int, time: float, other: int, equal: bool) -> None:
        how = "repeats that of line {} with other values" if equal else "falls among the rows around line {}"
        fixes = ["if summer time ended here, pass --timezone"] if self._parser.times[0].local else []
        if not self._parser.in_parts:
            column = quoted(self._columns[self._layout.times[0].positions[0]])
            fixes.append(f"if the rows are evenly spaced and in order, pass --ignore {column}")
        fix = f". I{'; '.join(fixes)[1:]}" if fixes else ""
        self.reject(line, f"its time, {format_time(time, utc=self.zoned)}, {how.format(other)}{fix}")

    def _out_of_order(self, error: OutOfOrder) -> str:
        this, before = map(partial(format_time, utc=self.zoned), (error.time, error.last))
        if error.time > error.last:
            return f"its time, {this}, is far ahead of the row before, {before}"
        how = "repeats" if error.time == error.last else f"is earlier than {before} in"
        may_be_summer_time = not self.zoned and repeats_hour(error.time)
        summer = ". If summer time ended here, pass --timezone" if may_be_summer_time else ""
        return f"its time, {this}, {how} the row before{summer}"


@contextmanager
def open_log(
    path: str | os.PathLike[str],
    options: LogOptions,
    names: Sequence[str] | None = None,
    *,
    claimed: Collection[str] = (),
    note: Callable[[str], None] = lambda message: None,
) -> Iterator[Log]:
    """Open a log in any of the formats of docs/logs.md; "-" is standard input.

    `names` selects and orders the channels. Without it every column of readings is taken, and those that
    are `claimed` are not taken for anything else. `note` hears how the log is read. A bad row is a
    ValueError that names the line, unless the log comes through a pipe or the options say to skip it.
    """
    label = "standard input" if path == "-" else os.fspath(path)

    def tell(message: str) -> None:
        note(f"{label}: {message}")

    try:
        with ExitStack() as stack:
            table, piped = stack.enter_context(open_table(path, options, names or (), tell))
            options = replace(options, skip_bad_rows=options.skip_bad_rows or piped or path == "-")
            yield Log(table, label, options, names, claimed, tell, piped)
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None
