"""A workbook's sheet as lines of text, in which the table is found as in any other."""

import io
import re
import zipfile
from collections.abc import Callable, Sequence
from datetime import date, datetime, time, timedelta
from typing import IO, Any

from streamslds.files.cells.names import Columns
from streamslds.files.source import Source, check_expansion
from streamslds.files.tables.table import HEAD
from streamslds.support.extras import require
from streamslds.support.text import listed, quoted

MAX_CELLS = 20_000_000
SEPARATOR = "\t"
_MAX_UNPACKED = 1_000_000_000  # bytes
# The column and row of a cell such as <c r="B7"><v>1</v></c>. An empty one has no element inside it.
_FILLED_CELL = re.compile(rb'[<:]c\s[^>]{0,99}?\br="([A-Z]{1,3})(\d{1,9})"[^>/]{0,99}>\s{0,50}<[^/]')


def is_workbook(raw: Any) -> bool:
    """Tell whether a file is from Excel or OpenOffice."""
    if raw.peek(4).startswith(b"PK\x03\x04") and zipfile.is_zipfile(raw):
        try:
            names = zipfile.ZipFile(raw).namelist()
        except (zipfile.BadZipFile, NotImplementedError):
            names = []
        raw.seek(0)
        return any(name.startswith("xl/workbook.") or name == "content.xml" for name in names)
    raw.seek(0)
    return bool(raw.peek(4).startswith(b"\xd0\xcf\x11\xe0"))


def sheet_source(raw: Any, chosen: str | None, wanted: Sequence[str], note: Callable[[str], None]) -> Source:
    """Open the `chosen` sheet, or else the largest visible one, preferring those with a `wanted` name."""
    calamine = require("python_calamine", extra="sheets")
    try:
        if zipfile.is_zipfile(raw):
            _check_size(zipfile.ZipFile(raw), raw.seek(0, io.SEEK_END))
        raw.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(raw)
        if chosen is None:
            visible = calamine.SheetVisibleEnum.Visible
            names = [sheet.name for sheet in book.sheets_metadata if sheet.visible == visible]
        else:
            names = [book.sheet_names[k] for k in Columns(book.sheet_names).same(chosen)]
            if not names:
                raise ValueError(f"--sheet {quoted(chosen)} is none of {listed(book.sheet_names)}")
        lookup = Columns(wanted)

        def merit(sheet: Any) -> tuple[bool, int]:
            texts = {cell for row in sheet.to_python(nrows=HEAD) for cell in row if isinstance(cell, str)}
            return any(lookup.meant_by(text) is not None for text in texts), sheet.height * sheet.width

        sheet = max(map(book.get_sheet_by_name, names), key=merit, default=None)
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(f"this workbook cannot be read ({error}). Export the log as CSV") from None
    if sheet is None or not sheet.height:
        hidden = [name for name in book.sheet_names if chosen is None and name not in names]
        hint = f". --sheet reads a hidden sheet, such as {quoted(hidden[0])}" if hidden else ""
        raise ValueError(f"the log is empty{hint}")
    _check_cells(sheet.height * sheet.width)
    if chosen is None and len(book.sheet_names) > 1:
        note(f"read the sheet {quoted(sheet.name)}; --sheet chooses another")
    text = io.BytesIO()
    for row in sheet.iter_rows():
        text.write((SEPARATOR.join(map(_text, row)) + "\n").encode())
    text.seek(0)
    return Source(io.BufferedReader(text), "utf-8")


def _check_size(archive: zipfile.ZipFile, size: int) -> None:
    """Refuse a workbook that is too large, before room is made for its cells."""
    unpacked = sum(member.file_size for member in archive.infolist())
    check_expansion(unpacked, size)
    if unpacked > _MAX_UNPACKED:
        raise ValueError("this workbook unpacks to over 1 GB, which is the limit. Export the log as CSV")
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            with archive.open(name) as sheet:
                _check_span(sheet)


def _check_span(sheet: IO[bytes]) -> None:
    """Refuse a sheet whose values lie too far apart.

    The size that a sheet declares will not do, because it includes empty cells that only have a format.
    """
    columns: set[int] = set()
    rows: set[int] = set()  # the first and last of each piece
    text = b""
    while piece := sheet.read(1 << 20):
        text = text[-200:] + piece  # a cell's tag may straddle two pieces
        if cells := _FILLED_CELL.findall(text):
            columns.update(map(_column_number, {letters for letters, _ in cells}))
            numbers = [int(number) for _, number in cells]
            rows.update((min(numbers), max(numbers)))
            _check_cells((max(columns) - min(columns) + 1) * (max(rows) - min(rows) + 1))


def _column_number(letters: bytes) -> int:
    """Return 1 for column A, 27 for AA, and so on."""
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))


def _check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(
            f"a sheet spans {count:,} cells, and the limit is {MAX_CELLS:,}. Export the log as CSV"
        )


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(cell, datetime | time):
        return cell.isoformat(timespec="milliseconds").removesuffix(".000")
    if isinstance(cell, date):
        return cell.isoformat()
    text = " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
