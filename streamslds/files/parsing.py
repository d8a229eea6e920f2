"""Turning a table's cells into times and readings."""

import math
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from streamslds.feed.rows import Rows
from streamslds.files.cells.flags import Flags
from streamslds.files.cells.numbers import Column, Numbers, is_missing
from streamslds.files.cells.times import AmbiguousDates, Times
from streamslds.files.layout.roles import Layout
from streamslds.files.layout.selection import Piece, Selection
from streamslds.files.options import LogOptions
from streamslds.files.source import Problems
from streamslds.files.tables.table import Cells, Table
from streamslds.model.kinds import BAD, ChannelKind
from streamslds.support.arrays import Array
from streamslds.support.text import counted, listed, quoted


class Parser:
    """Reads the chosen channels of a table, chunk by chunk, in the table's own order.

    Attributes:
        numbers: How the log writes them.
        times: The reader of each of the layout's times; none if the log's times are not used.
        in_parts: Whether a row is not expected to hold a whole sample.
    """

    def __init__(
        self,
        table: Table,
        names: Sequence[str],
        layout: Layout,
        selection: Selection,
        options: LogOptions,
        note: Callable[[str], None],
    ) -> None:
        self._table = table
        self._names = names
        self._layout = layout
        self._selection = selection
        self._options = options
        self._note = note
        self.numbers = Numbers(table.decimal or options.decimal, table.usual_decimal, options.missing)
        self.times: list[Times] = []
        self.in_parts = self._single = bool(layout.keys) or len(layout.times) > 1
        self._flags = Flags(options.missing)
        self._flagged = Counter[str]()
        self._columns: list[Column] = []
        self._units: dict[int, str] = {}
        self._told: set[tuple[str, str]] = set()

    def settle(self, *, piped: bool) -> None:
        """Find the decimal mark and the form of the times, once the channels are chosen."""
        table = self._table
        rows = self._table.first_rows()
        positions = [column.position for column in self._selection.columns]
        if table.live and table.keyed and self._layout.times and len(self._selection.names) > 2 and rows:
            self.in_parts |= sum(bool(rows[0][k]) for k in positions) == 1
        for cells in table.ahead():
            for k in positions + [k for time in self._layout.times if not time.join for k in time.positions]:
                self.numbers.learn(cells.columns[k])
            if self.numbers.mark is not None:
                break
        head = Cells.of([], rows, len(table.columns), {}).columns
        for time in self._layout.times:
            first = [text for text in time.texts(head) if text.strip()]
            if time.name:  # its text is our own, with a decimal point
                times = Times(time.name, first, self._options, Numbers(".", "."))
            else:
                times = Times(self._names[time.positions[0]], first, self._options, self.numbers)
            texts = chain.from_iterable(time.texts(cells.columns) for cells in table.ahead())
            times.order = times.order or (self.times[0].order if self.times else None)
            try:
                times.settle(texts, more_to_come=table.live)
            except AmbiguousDates as error:
                problem = f"line {table.start}: {quoted(first[0].strip())} {error}"
                if not piped or self.in_parts:
                    raise ValueError(problem) from None
                self._note(f"{problem}. Without that the times are not used, and each row is the next sample")
                return
            self.times.append(times)

    def survey(self) -> Iterator[tuple[NDArray[np.int64], Array]]:
        """Learn a file's flags, and yield the lines and times of each chunk."""
        flags = {k for column in self._selection.columns for k in column.flags}
        for cells in self._table.chunks() if not self._table.live and (flags or self.times) else ():
            for k in flags:
                self._flags.learn(self._names[k], cells.columns[k])
            times = np.concatenate([[], *(times for times, _ in self._times(cells))])
            known = ~np.isnan(times)
            yield np.tile(_lines(cells), len(self.times))[known], times[known]
        for each in self.times:
            each.rewind()

    def parts(
        self, state: Callable[[str, str], float | None] | None, reject: Callable[[int, str], None]
    ) -> Iterator[Rows]:
        """Yield the rows of each chunk. `state` gives the number of a channel's word."""
        for name in self._selection.names:
            own = ChannelKind(states=self._selection.states[name]) if name in self._selection.states else None
            self._columns.append(
                Column(name, self.numbers, own.state_value if own else state and partial(state, name))
            )
        for cells in self._table.chunks():
            problems: Problems = {}
            rows, places = self._rows(cells, problems)
            for line, problem in sorted(
                [*cells.problems.items(), *((int(cells.lines[k]), p) for k, p in problems.items())]
            ):
                reject(line, problem)
            if self._table.live:
                self.tell()
            yield rows.take(~np.isin(places, list(problems))) if problems else rows

    def trial_parts(self, state: Callable[[str, str], float | None]) -> Generator[Rows, None, None]:
        """Yield a file's `parts` ahead of their real reading, with nothing noted or rejected."""
        try:
            yield from self.parts(state, lambda line, problem: None)
        finally:
            self._columns = []
            self._flagged.clear()
            for each in self.times:
                each.rewind()

    def tell(self) -> None:
        """Say what was found in the cells, if that has not been said."""
        units = [column for column in self._columns if column.unit and self._is_news(column.name, "unit")]
        if units:
            self._note(
                "read the numbers before the units " + listed(dict.fromkeys(c.unit or "" for c in units))
            )
        for column in self._columns:
            if column.statuses and self._is_news(column.name, "status"):
                count = counted(column.statuses.total(), "cell")
                words = listed(column.statuses, 3)
                self._note(f"in {quoted(column.name)}, took {count} with {words} as missing")
        if names := [name for name, count in self._flagged.items() if count and self._is_news(name, "flag")]:
            count = counted(sum(self._flagged[name] for name in names), "value")
            self._note(f"took {count} of bad quality as missing, in {listed(names)}")
        if (flags := self._flags.doubtful()) and self._is_news("", "doubt"):
            self._note(
                f"warning: the quality flags {listed(flags)} were all taken as good. "
                "Name each that is bad with --missing"
            )

    def _is_news(self, name: str, topic: str) -> bool:
        news = (name, topic) not in self._told
        self._told.add((name, topic))
        return news

    def _times(self, cells: Cells) -> list[tuple[Array, Problems]]:
        keys = self._layout.keys
        tags = (
            list(zip(*(cells.columns[k] for k in keys), strict=True))
            if keys and self._options.timezone
            else None
        )
        pairs = zip(self.times, self._layout.times, strict=False)
        return [times.read(columns.texts(cells.columns), tags) for times, columns in pairs]

    def _rows(self, cells: Cells, problems: Problems) -> tuple[Rows, NDArray[np.int64]]:
        """Return a chunk's rows and the place of each in it, and add what is wrong by those places."""
        lines = _lines(cells)
        times = self._times(cells)
        everywhere = np.arange(len(lines))
        verdicts: dict[int, NDArray[np.bool_]] = {}
        if not self._single:
            values = np.full((len(lines), len(self._columns)), math.nan)
            problems |= times[0][1] if times else {}
            for piece in self._selection.pieces(cells):
                values[:, piece.channel] = self._values(cells, piece, verdicts, problems)
            return Rows(lines, times[0][0] if times else np.full(len(lines), math.nan), values), everywhere
        parts = [Rows(lines[:0], np.empty(0), np.empty((0, 1)), lines[:0])]
        places = [everywhere[:0]]
        for piece in self._selection.pieces(cells):
            rows = everywhere if piece.rows is None else piece.rows
            seconds, wrong = times[piece.column.time]
            untimed = np.isnan(seconds[rows])
            for k in np.flatnonzero(untimed).tolist():
                if not is_missing(piece.cells[k]):  # a tag that has run out leaves both of its cells empty
                    problems.setdefault(int(rows[k]), wrong[rows[k]])
            values = self._values(cells, piece, verdicts, problems)[:, None]
            parts.append(
                Rows(lines[rows], seconds[rows], values, np.full(len(rows), piece.channel)).take(~untimed)
            )
            places.append(rows[~untimed])
        order = np.argsort(np.concatenate(places), kind="stable")
        return Rows.joined(parts).take(order), np.concatenate(places)[order]

    def _values(
        self, cells: Cells, piece: Piece, verdicts: dict[int, NDArray[np.bool_]], problems: Problems
    ) -> Array:
        column = self._columns[piece.channel]
        values, wrong = column.read(piece.cells)
        for k in piece.column.flags:
            if k not in verdicts:
                if self._table.live:
                    self._flags.learn(self._names[k], cells.columns[k])
                verdicts[k] = self._flags.bad(self._names[k], cells.columns[k])
            bad = verdicts[k] if piece.rows is None else verdicts[k][piece.rows]
            if k in self._layout.row_flags and piece.rows is None:
                bad = bad & np.fromiter(map(bool, piece.cells), bool)  # it speaks only of what the row has
            self._flagged[column.name] += int((bad & ~np.isnan(values)).sum())
            values[bad] = BAD
            wrong = {place: text for place, text in wrong.items() if not bad[place]}
        if self._layout.unit is not None and piece.rows is not None:
            for place, row in enumerate(piece.rows.tolist()):
                unit = cells.columns[self._layout.unit][row].strip()
                if (
                    unit
                    and unit != (usual := self._units.setdefault(piece.channel, unit))
                    and not np.isnan(values[place])
                ):
                    wrong[place] = (
                        f"{quoted(column.name)} has the unit {quoted(unit)}, but had {quoted(usual)} before"
                    )
        for place, text in wrong.items():
            problems.setdefault(place if piece.rows is None else int(piece.rows[place]), text)
        return values


def _lines(cells: Cells) -> NDArray[np.int64]:
    return np.asarray(cells.lines, np.int64)
