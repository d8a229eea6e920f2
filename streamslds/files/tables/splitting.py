"""Splitting delimited text into cells, with Arrow's CSV reader."""

import re
from functools import lru_cache
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamslds.files.cells.texts import Texts

_STAND_IN = "\x1f"  # Arrow takes only an ASCII separator, so any other is replaced by this one


class Split(NamedTuple):
    """The `columns` of the records that had the expected number of cells.

    `misfits` has the number of cells in each of the others, by its position among all the records.
    """

    columns: list[Texts]
    misfits: dict[int, int]


def tidied(text: str, separator: str) -> str:
    """Remove the padding that lines up columns, where Arrow would take it for a cell or a part of one."""
    if separator == " ":
        return re.sub(r"[^\S\n]+", " ", text)
    if '"' in text and ' "' in text:  # one character is found far sooner than two
        return re.sub(f'(?<={re.escape(separator)}) +"', '"', text)
    return text


def open_quote_pattern(separator: str) -> str:
    """Return a regular expression, for both Python and RE2, for tidied text that ends inside quotes."""
    mark = f"\\x{ord(separator):02x}" if separator.isascii() else separator
    opened = '"(?:[^"]|"")*'
    cell = f'(?:{opened}")?(?:[^"{mark}][^{mark}]*)?'
    return f"^(?:{cell}{mark})*{opened}$"


def has_open_quote(text: str, separator: str) -> bool:
    """Tell whether the text ends inside a quoted cell."""
    return '"' in text and bool(re.match(open_quote_pattern(separator), tidied(text, separator)))


def split_records(records: Texts, separator: str, width: int) -> Split:
    """Split tidied records into `width` columns. None of them may be empty or end inside quotes."""
    if not records:
        return Split([records] * width, {})
    all_records = pa.ListArray.from_arrays(pa.array([0, len(records)], pa.int32()), records.array)
    text = pc.binary_join(all_records, pa.scalar("\n", pa.string()))
    if separator.isascii():
        return _read(text[0].as_buffer(), separator, width)
    text = pc.replace_substring(text, separator, _STAND_IN)
    columns, misfits = _read(text[0].as_buffer(), _STAND_IN, width)
    return Split([Texts(pc.replace_substring(each.array, _STAND_IN, separator)) for each in columns], misfits)


@lru_cache(maxsize=512)
def split_line(text: str, separator: str) -> tuple[str, ...]:
    """Split one line, with any number of cells. A quote that is left open runs to its end."""
    text = tidied(text, separator) + '"' * has_open_quote(text, separator)
    # Arrow spends far more on a column than on a row, so the line is turned into one column of cells.
    turned = text.replace("\n", _STAND_IN).replace(separator, "\n")
    (cells,) = _read(pa.py_buffer(f"{turned}\n".encode()), _STAND_IN, 1).columns
    return tuple(cell.replace("\n", separator).replace(_STAND_IN, "\n") for cell in cells) or ("",)


def _read(data: pa.Buffer, separator: str, width: int) -> Split:
    """Split text that is known to be valid UTF-8."""
    misfits: dict[int, int] = {}

    def leave_out(row: pyarrow.csv.InvalidRow) -> str:
        misfits[row.number - 1] = row.actual_columns
        return "skip"

    names = [str(position) for position in range(width)]
    table = pyarrow.csv.read_csv(
        data,
        # Arrow knows the number of a row only when it reads on one thread.
        pyarrow.csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
        pyarrow.csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=leave_out,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    return Split([Texts(column.combine_chunks()) for column in table.columns], misfits)
