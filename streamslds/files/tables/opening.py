"""Opening a log as a table, in the format that its content shows."""

import io
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from streamslds.files.options import LogOptions
from streamslds.files.source import Source, is_live
from streamslds.files.tables import sheets
from streamslds.files.tables.delimited import Delimited
from streamslds.files.tables.json_table import JsonTable, is_json
from streamslds.files.tables.labview import LabView, is_labview
from streamslds.files.tables.parquet import Parquet, is_parquet
from streamslds.files.tables.table import Table


@contextmanager
def open_table(
    path: str | os.PathLike[str], options: LogOptions, wanted: Sequence[str], note: Callable[[str], None]
) -> Iterator[tuple[Table, bool]]:
    """Open a file, or standard input for "-". Also tell whether it comes through a pipe.

    A pipe is first read to its end if no names are `wanted`, or if its format needs that.
    """
    with ExitStack() as stack:
        raw: Any = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        if not hasattr(raw, "peek"):
            raw = io.BufferedReader(raw)
            stack.callback(raw.detach)
        piped = is_live(raw)
        if piped and (not wanted or is_parquet(raw) or raw.peek(4).startswith((b"PK\x03\x04", b"\xd0\xcf"))):
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(raw, copy)
            copy.seek(0)
            raw = copy
        yield _table(raw, options, wanted, note), piped


def _table(raw: Any, options: LogOptions, wanted: Sequence[str], note: Callable[[str], None]) -> Table:
    if is_parquet(raw):
        return Parquet(raw)
    workbook = not is_live(raw) and sheets.is_workbook(raw)
    source = (
        sheets.sheet_source(raw, options.sheet, wanted, note) if workbook else Source(raw, options.encoding)
    )
    if is_labview(source):
        return LabView(source)
    if not workbook and is_json(source):
        return JsonTable(source, wanted, options, note)
    return Delimited(source, sheets.SEPARATOR if workbook else options.separator, wanted)
