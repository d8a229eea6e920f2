"""Finding the table in delimited text: its separator, its header and its first row."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from streamslds.feed.quality import is_status_word
from streamslds.files.cells.dates import is_clock
from streamslds.files.cells.names import Columns, is_role
from streamslds.files.cells.numbers import is_number
from streamslds.files.source import Line, Source, check_length
from streamslds.files.tables.row_kinds import (
    count_values,
    has_row_names,
    is_caption,
    is_time,
    is_value,
    text_positions,
    trimmed,
)
from streamslds.files.tables.splitting import has_open_quote, split_line
from streamslds.files.tables.table import HEAD
from streamslds.support.text import quoted
from streamslds.support.time_names import is_time_name

MAX_QUOTED_LINES = 100
# Beside "#", these begin the lines that WinCC, Ignition, an S7 and a Campbell logger keep for themselves.
COMMENT = r'#|"?\$RT_\w+\$|"#(?:NAMES|TYPES|ROWS)"|//END|"?TOA5\b'
SPREADSHEET_ERROR = r"#(?:N/A|NV\b|[A-Z/0]+[!?])"  # such as #DIV/0!, which begins no comment

_MARKS = ("\t", ";", "|", ",")  # the separators other than a space
_HOME_ASSISTANT = ["entity_id", "state", "last_changed"]  # only some of its entities fill further columns


@dataclass(frozen=True)
class Heading:
    """What the first lines of delimited text show.

    Attributes:
        separator: The character between cells.
        columns: The name of each column, or an empty string.
        header: The header's cells, by which it is known if it comes again. Empty if there is none.
        start: The number of the first row's line.
        first_lines: The lines from `start` on that were looked at.
        usual_width: The number of cells in most rows, with any empty ones at their end.
        skipped: Lines above the first row, other than comments and the header, that were passed over.
        ragged: Whether a row may end early.
    """

    separator: str
    columns: list[str]
    header: list[str]
    start: int
    usual_width: int
    first_lines: Sequence[Line] = ()
    skipped: Sequence[Line] = ()
    ragged: bool = False

    def is_header(self, text: str) -> bool:
        """Tell whether a line has the names of the header, as where two files were joined."""
        names = [cell.strip() for cell in split_line(text, self.separator) if cell.strip()]
        return names == [name for name in self.header if name]


class HeadingFinder:
    """Looks at the first lines of a source for a table, which should have the `wanted` columns."""

    def __init__(self, source: Source, separator: str | None, wanted: Sequence[str]) -> None:
        self._source = source
        self._given_separator = separator
        self._wanted = wanted
        self._lookup = Columns(wanted)
        self._head: list[Line] = []
        self._comments: list[Line] = []

    def find(self) -> Heading:
        """Return the heading, or raise a ValueError that says why there is no table."""
        self._read_head()
        separator = self._choose_separator()
        if not self._source.live:
            self._head = list(join_quoted_lines(self._head, separator))
        heading = self._find_header(separator)
        return replace(heading, first_lines=[line for line in self._head if line[0] >= heading.start])

    def _rows(self, separator: str, part: slice = slice(None)) -> list[list[str]]:
        return [list(split_line(text, separator)) for _, text in self._head[part]]

    def _read_head(self) -> None:
        """Read the first lines of a file; of a live source, only up to its first row."""
        live = self._source.live
        for number, text in islice(self._source.preview(), 100 * HEAD):
            try:
                check_length(text)
            except ValueError as error:
                if not (live and self._head):
                    raise ValueError(f"line {number}: {error}") from None
                text = "(a line over the limit)"
            if hint := re.fullmatch(r'"?sep=(.)"?', text):
                self._given_separator = self._given_separator or hint[1]
            elif re.match(COMMENT, text) and not re.match(SPREADSHEET_ERROR, text):
                self._comments.append((number, text))
            elif text.strip('\t;|, "'):
                self._head.append((number, text))
                if len(self._head) == HEAD or (live and self._ends_in_row()):
                    break
        if not self._head:
            raise ValueError("the log is empty")

    def _ends_in_row(self) -> bool:
        """Tell whether the last line so far is a well-formed row of readings."""
        separator = self._choose_separator()
        *above, last = rows = self._rows(separator)
        if not count_values(last) or self._count_names(last):
            return False
        headers = [row for row in above if self._count_names(row)]
        if not headers:
            return not text_positions(last) or (any(map(is_time, last)) and any(map(is_number, last)))
        header = max(headers, key=self._count_names)
        if has_row_names(header, rows[rows.index(header) + 1 :], self._head[-1][1]):
            return True
        if is_caption(last, header):
            return False
        if header[:3] == _HOME_ASSISTANT:
            return len(last) >= 3
        date_and_clock = separator == " " and len(last) > 1 and is_clock(last[1])
        return len(trimmed(header)) <= len(last) and len(trimmed(last)) <= len(header) + date_and_clock

    def _count_names(self, cells: list[str]) -> int:
        """Count the cells that name the time or a wanted column."""
        names = [cell for cell in cells if self._is_name(cell)]
        if not names or any(map(is_time, cells)):
            return 0
        if len(names) == 1 and not is_time_name(names[0]) and len(self._wanted) > 1 and count_values(cells):
            return 0  # a row that gives one tag's reading
        # Sensors may be called 1, 2 and 3, and such a reading does not make its row a header.
        if all(map(is_number, names)) and len(set(names)) != len(self._wanted):
            return 0
        return len(names)

    def _is_name(self, cell: str) -> bool:
        if self._lookup.same(cell) or is_time_name(cell):
            return True
        # A line that is split at the wrong mark may end in a name too.
        whole = not is_value(cell) and not re.search(r"[\t;|,]", cell)
        return bool(self._wanted) and whole and self._lookup.meant_by(cell.strip()) is not None

    def _choose_separator(self) -> str:
        """Take the separator that finds most known names, then the one that leaves most cells readable."""
        if self._given_separator:
            return self._given_separator

        def merit(separator: str) -> tuple[int, float, bool]:
            names = max(map(self._count_names, self._rows(separator, slice(20))))
            middle = len(self._head) // 2
            rows = self._rows(separator, slice(middle, middle + 10))
            values = sum(map(count_values, rows))
            texts = sum(len(text_positions(row)) for row in rows)
            # A lone known name may be a word of a title.
            return names if names > 1 else 0, values / max(values + texts, 1), len(rows[-1]) > 1

        def makes_table(separator: str) -> bool:
            width = len(split_line(self._head[-1][1], separator))
            above = self._rows(separator, slice(-1))
            # The header has no cell for row names.
            return width > 2 and any(
                len(row) in (width - 1, width) and not count_values(row) for row in above
            )

        # Names and dates have spaces in them, so a space counts only where nothing else makes a table.
        return max(_MARKS if any(map(makes_table, _MARKS)) else (*_MARKS, " "), key=merit)

    def _find_header(self, separator: str) -> Heading:
        rows = self._rows(separator)
        lines = [number for number, _ in self._head]
        first = self._first_row(rows)
        body = rows[first:]
        # A live feed's head ends with its first good row; the few before that may all be bad.
        width = len(body[-1]) if self._source.live else Counter(map(len, body)).most_common(1)[0][0]
        filled = max(len(trimmed(cells)) for cells in body if len(cells) == width)
        candidates = [k for k in range(first) if self._count_names(rows[k]) or not count_values(rows[k])]
        if not candidates:
            if first > 0:
                raise ValueError(
                    f"line {lines[0]}: {quoted(self._head[0][1])} is neither names nor readings. "
                    "Correct it, or put # before it"
                )
            return self._without_header_line(body, separator, width, filled)

        def merit(k: int) -> tuple[bool, int, int]:
            cells = rows[k]
            # One column may lack a name: that of the row names, or a time of day after its date.
            fits = len(trimmed(cells)) <= width and len(cells) >= filled - 1
            return fits, self._count_names(cells), len({cell for cell in cells if cell.strip()})

        top = max(candidates, key=merit)
        if top + 1 in candidates and _are_roles(rows[top + 1]):
            top += 1
        names = [cell.strip() for cell in rows[top]]
        if has_row_names(names, body, self._head[-1][1]):
            names.insert(0, "")
        elif separator == " " and len(names) == width - 1 > 0 and is_clock(body[0][1]):
            names.insert(1, "")  # one name stands over both the date and the time of day
        ragged = names[:3] == _HOME_ASSISTANT
        if len(trimmed(names)) > width and not ragged:
            raise ValueError(
                f"line {lines[first]} has {width} cells but the header in line {lines[top]} has {len(names)}"
            )
        named = sum(map(bool, names))
        if len(names) < filled or 2 * named < filled:
            raise ValueError(
                f"line {lines[top]} names {named} of the {filled} columns of line {lines[first]}. "
                "If it is a title, put # before it; if the cells are split wrongly, pass --separator"
            )
        header = trimmed(names) + [""] * (filled - len(trimmed(names)))
        has_tags_above = top - 1 in candidates and _are_roles(names)
        columns = _under_tags(rows[top - 1], header) if has_tags_above else header
        # Units may stand below the names. Any other line there with a reading in it is a row, even if bad.
        below = range(top + 1, len(rows))
        start = next(
            (k for k in below if count_values(rows[k]) and not is_caption(rows[k], names, body[-1])), first
        )
        skipped = self._head[: top - has_tags_above] + self._head[top + 1 : start]
        return Heading(separator, columns, header, lines[start], width, skipped=skipped, ragged=ragged)

    def _first_row(self, rows: list[list[str]]) -> int:
        """Return the position of the first row of readings."""
        first = next(self._rows_of_readings(rows), None)
        if first is not None:
            return first
        number, text = self._head[-1]
        if len(rows) == 1:
            raise ValueError(f"there are no rows of readings below line {number}")
        raise ValueError(
            f"line {number}: found no readings in {quoted(text)} or above it. "
            "If the cells run together, pass --separator"
        )

    def _rows_of_readings(self, rows: list[list[str]]) -> Iterator[int]:
        """Find the lines with readings: below a plain header, or with text only where most rows have it."""
        best = max(range(len(rows)), key=lambda k: (self._count_names(rows[k]), len(text_positions(rows[k]))))
        names = self._count_names(rows[best])
        if names > 1 or (names and len(text_positions(rows[best])) == len(rows[-1]) > 1):
            return (k for k in range(best + 1, len(rows)) if count_values(rows[k]))
        with_values = [
            k for k, cells in enumerate(rows) if count_values(cells) and not self._count_names(cells)
        ]
        typical = [rows[k] for k in with_values[len(with_values) // 2 :]]
        counts = Counter(position for cells in typical for position in text_positions(cells))
        text_columns = {position for position, count in counts.items() if 2 * count >= len(typical)}

        def fits(cells: list[str]) -> bool:
            odd = [cells[position] for position in text_positions(cells) - text_columns]
            return not odd or (any(map(is_time, cells)) and all(map(is_status_word, odd)))

        return (k for k in with_values if fits(rows[k]))

    def _without_header_line(self, body: list[list[str]], separator: str, width: int, filled: int) -> Heading:
        """Find names in a comment, as NumPy writes them, or the 0, 1, 2 that pandas puts for no names."""
        start = self._head[0][0]
        first = [cell.strip() for cell in body[0]]
        numbers = first[1:] if first[0] == "" else first
        counts_up = len(numbers) > 1 and numbers == [str(k) for k in range(len(numbers))]
        # Readings could be 0, 1, 2 as well, but then they would not have fractions in the next row.
        if counts_up and len(body) > 1 and all("." in cell for cell in body[1][-len(numbers) :]):
            return Heading(separator, first, first, start + 1, width)
        for number, text in reversed(self._comments):
            names = [cell.strip() for cell in split_line(text.lstrip("# "), separator)]
            if number < start and len(names) == filled and not count_values(names):
                is_remark = separator == " " and ":" in text and not self._count_names(names)
                if is_remark:
                    break
                return Heading(separator, names, names, start, width)
        return Heading(separator, [""] * width, [], start, width)


def join_quoted_lines(lines: Iterable[Line], separator: str) -> Iterator[Line]:
    """Join the lines over which a quoted cell runs, up to `MAX_QUOTED_LINES` of them."""
    rest = iter(lines)
    for number, text in rest:
        for _ in range(MAX_QUOTED_LINES):
            if not has_open_quote(text, separator) or (more := next(rest, None)) is None:
                break
            text += "\n" + more[1]
        yield number, text


def _are_roles(names: list[str]) -> bool:
    """Tell whether a header only repeats words such as Time and Value, and so needs the tags above it."""
    filled = [name.strip() for name in names if name.strip()]
    return 1 < len(set(filled)) < len(filled) and all(map(is_role, filled))


def _under_tags(tags: list[str], roles: list[str]) -> list[str]:
    """Put before each name the tag that stands over it or, failing that, the nearest one to its left."""
    names = []
    tag = ""
    for k, role in enumerate(roles):
        tag = (tags[k].strip() if k < len(tags) else "") or tag
        names.append(f"{tag} {role}".strip())
    return names
