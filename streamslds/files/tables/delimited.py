"""Delimited text as rows of cells. `heading` finds the table, and this module reads its rows."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamslds.files.cells.texts import Texts
from streamslds.files.source import MAX_LINE, PADDING, TOO_LONG, Batch, Line, Problems, Source
from streamslds.files.tables.heading import (
    COMMENT,
    MAX_QUOTED_LINES,
    SPREADSHEET_ERROR,
    HeadingFinder,
    join_quoted_lines,
)
from streamslds.files.tables.splitting import has_open_quote, open_quote_pattern, split_records, tidied
from streamslds.files.tables.table import Cells, Table
from streamslds.support.text import quoted

_EMPTY_ROW = r"[\s\pZ;|,]*$"  # a spreadsheet leaves its separators in one


class Records(NamedTuple):
    """The texts of some rows, and the number of the line on which each begins."""

    lines: NDArray[np.int64]
    texts: Texts

    @classmethod
    def of(cls, lines: Sequence[Line]) -> "Records":
        """Gather numbered lines."""
        numbers = np.array([number for number, _ in lines], np.int64)
        return cls(numbers, Texts.of([text for _, text in lines]))

    def where(self, mask: NDArray[np.bool_]) -> "Records":
        """Return the records at which the mask is true."""
        return self if mask.all() else Records(self.lines[mask], self.texts.where(mask))

    def numbered(self) -> list[Line]:
        """Return each record with its line."""
        return list(zip(self.lines.tolist(), self.texts, strict=True))


class Delimited(Table):
    """A table in delimited text."""

    def __init__(self, source: Source, separator: str | None, wanted: Sequence[str]) -> None:
        self._source = source
        self._heading = HeadingFinder(source, separator, wanted).find()
        self._separator = self._heading.separator
        self.live = source.live
        self.columns = self._heading.columns
        self.start = self._heading.start
        self.skipped = self._heading.skipped
        self.ragged = self._heading.ragged
        self.usual_decimal = "," if self._separator == ";" else "."

    def progress(self) -> float | None:
        return self._source.progress()

    def first_rows(self) -> list[list[str]]:
        lines = [(number, tidied(text, self._separator)) for number, text in self._heading.first_lines]
        return [list(row) for row in zip(*self._cells(Records.of(lines)).columns, strict=True)]

    def chunks(self) -> Iterator[Cells]:
        unfinished: list[Line] = []  # the lines of a quoted cell that the last batch left open
        for batch in self._source.batches():
            records = self._lines(batch)
            # A live feed cannot wait to see whether a quote is ever closed.
            if not self.live and (unfinished or self._end_inside_quotes(records).any()):
                records, unfinished = self._join_quoted(unfinished + records.numbered())
            if len(records.lines):
                yield self._cells(records)
        if unfinished:
            yield self._cells(Records.of(list(join_quoted_lines(unfinished, self._separator))))

    def _lines(self, batch: Batch) -> Records:
        """Return a batch's lines below the heading, without blank ones and comments."""
        text = Texts.of([tidied(batch.text, self._separator)])
        lines = Texts(pc.split_pattern(text.array, "\n").flatten())
        # A line that is too long has been cut, and must stay so long in order to be refused.
        too_long = lines.at_least(MAX_LINE)
        trimmed = pc.utf8_trim(lines.array, PADDING)
        lines = Texts(pc.if_else(too_long, lines.array, trimmed) if too_long.any() else trimmed)
        numbers = batch.first + np.arange(batch.size)
        is_aside = lines.matches(f"^(?:{COMMENT}|{_EMPTY_ROW})") & ~too_long
        if is_aside.any():
            is_aside[is_aside] = ~lines.where(is_aside).matches(f"^(?:{SPREADSHEET_ERROR})")
        if self.skipped:  # where files were joined, their titles and units come again
            is_aside |= lines.among([tidied(text, self._separator) for _, text in self.skipped])
        return Records(numbers, lines).where((numbers >= self.start) & ~is_aside)

    def _end_inside_quotes(self, records: Records) -> NDArray[np.bool_]:
        if not records.texts.may_contain('"'):
            return np.zeros(len(records.lines), bool)
        return records.texts.matches(open_quote_pattern(self._separator))

    def _join_quoted(self, lines: list[Line]) -> tuple[Records, list[Line]]:
        """Join the lines of each quoted cell. Also return the last lines, if their cell may yet be closed."""
        records = list(join_quoted_lines(lines, self._separator))
        last_number, last_text = records[-1]
        last_lines = [(number, text) for number, text in lines if number >= last_number]
        if has_open_quote(last_text, self._separator) and len(last_lines) < MAX_QUOTED_LINES:
            return Records.of(records[:-1]), last_lines
        return Records.of(records), []

    def _cells(self, records: Records) -> Cells:
        """Split records into the table's columns. An empty row, or the header again, gives no row."""
        too_long = records.texts.at_least(MAX_LINE)
        unclosed = self._end_inside_quotes(records)
        problems = dict.fromkeys(records.lines[unclosed].tolist(), "a quotation mark is never closed")
        problems |= dict.fromkeys(records.lines[too_long].tolist(), TOO_LONG)
        records, columns = self._split(records.where(~too_long & ~unclosed), problems)

        width = len(self.columns)
        overfull = ~_rows_equal(columns[width:], [""] * (len(columns) - width), len(records.lines))
        for line, text in records.where(overfull).numbered():
            problems[line] = self._wrong_width(text, len(columns))
        is_row = ~overfull & ~_rows_equal(columns, [""] * width, len(records.lines))
        if self._heading.header:
            is_row &= ~_rows_equal(columns, self._heading.header, len(records.lines))
        return Cells(records.lines[is_row], [column.where(is_row) for column in columns[:width]], problems)

    def _split(self, records: Records, problems: Problems) -> tuple[Records, list[Texts]]:
        """Return the records that have the table's usual number of cells or can be given it, and their cells.

        The others are added to the `problems`.
        """
        width = max(self._heading.usual_width, len(self.columns))
        columns, misfits = split_records(records.texts, self._separator, width)
        if not misfits:
            return records, columns
        mended: list[Line] = []
        for place, (line, text) in enumerate(records.numbered()):
            count = misfits.get(place, width)
            if (resized := self._resized(text, count, width)) is not None:
                mended.append((line, resized))
            elif text.strip(f'{self._separator} \t"') and not self._heading.is_header(text):
                problems[line] = self._wrong_width(text, count)
        records = Records.of(mended)
        return records, split_records(records.texts, self._separator, width).columns

    def _resized(self, text: str, count: int, width: int) -> str | None:
        """Add or drop empty cells at the end of a record, or return None if that does not mend it."""
        if count <= width:
            may_end_early = self.ragged or count >= len(self.columns)
            return text + self._separator * (width - count) if may_end_early else None
        kept, *surplus = text.rsplit(self._separator, count - width)
        return kept if all(re.fullmatch(r'\s*(""\s*)?', cell) for cell in surplus) else None

    def _wrong_width(self, text: str, count: int) -> str:
        return f"expected {len(self.columns)} cells but found {count} in {quoted(text)}"


def _rows_equal(columns: Sequence[Texts], cells: Sequence[str], count: int) -> NDArray[np.bool_]:
    """Tell which of `count` rows begin with these cells, apart from white space."""
    equal = np.ones(count, bool)
    for column, cell in zip(columns, cells, strict=False):
        if not equal.any():
            break
        equal[equal] = column.where(equal).stripped().equal(cell)
    return equal
