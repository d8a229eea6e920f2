"""A Parquet file as rows of cells. Its rows are numbered from 1, as lines are."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from streamslds.files.cells.texts import Texts
from streamslds.files.source import check_expansion
from streamslds.files.tables.table import Cells, Table

_CHUNK_CELLS = 100_000


def is_parquet(raw: Any) -> bool:
    """Tell whether a file begins as a Parquet file does, and not as a header such as PAR1,PAR2."""
    return bool(raw.peek(5).startswith(b"PAR1\x15"))


class Parquet(Table):
    """The columns as text, so that they are checked as those of any other log."""

    decimal = "."

    def __init__(self, raw: Any) -> None:
        from pyarrow.parquet import ParquetFile

        size = raw.seek(0, io.SEEK_END)
        self._done = 0
        with self._readable():
            self._file = ParquetFile(raw)
            about = self._file.metadata
            check_expansion(
                sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups)), size
            )
            self.columns = _flat(self._file.schema_arrow.empty_table()).column_names
        if not about.num_rows or not self.columns:
            raise ValueError("the log is empty")

    def progress(self) -> float | None:
        return float(self._done / self._file.metadata.num_rows)

    def chunks(self) -> Iterator[Cells]:
        self._done = 0
        with self._readable():
            for batch in self._file.iter_batches(_CHUNK_CELLS // len(self.columns) + 1, use_threads=False):
                columns = _flat(pa.Table.from_batches([batch])).columns
                lines = range(self._done + 1, self._done + 1 + len(batch))
                self._done += len(batch)
                yield Cells(lines, [_texts(column.combine_chunks()) for column in columns], {})

    @contextmanager
    def _readable(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"this Parquet file cannot be read ({error})") from None


def _texts(column: pa.Array) -> Texts:
    """Write a column as text: durations in seconds, and times that have a zone in UTC."""
    kind = column.type
    if pa.types.is_duration(kind):
        ticks_a_second = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
        column = pc.divide(column.cast(pa.int64()).cast(pa.float64(), safe=False), ticks_a_second)
    zone = ""
    if pa.types.is_timestamp(kind) and kind.tz:
        column = column.cast(pa.timestamp(kind.unit))
        zone = "Z"
    try:
        texts = column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return Texts.of([f"<{kind}>"] * len(column))
    return Texts(pc.binary_join_element_wise(texts, zone, "").fill_null(""))


def _flat(table: Any) -> Any:
    while (flat := table.flatten()).column_names != table.column_names:
        table = flat
    return table
