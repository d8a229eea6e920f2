"""What every file format is turned into: named columns of text cells."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamslds.files.source import Line, Problems

HEAD = 100  # rows that are looked at to find the layout

T = TypeVar("T")


class Cells(NamedTuple):
    """Some rows, column by column, with the line of each. `problems` has the lines that gave no row."""

    lines: Sequence[int] | NDArray[np.int64]
    columns: Sequence[Sequence[str]]
    problems: Problems

    @classmethod
    def of(cls, lines: list[int], rows: list[list[str]], width: int, problems: Problems) -> "Cells":
        """Turn rows of equal width into columns."""
        return cls(lines, list(zip(*rows, strict=True)) or [()] * width, problems)

    @classmethod
    def gathered(
        cls, records: Iterable[tuple[int, T]], rows_of: Callable[[T], Iterable[list[str]]], width: int
    ) -> "Cells":
        """Take the rows of each numbered record. One for which `rows_of` raises ValueError is a problem."""
        lines: list[int] = []
        rows: list[list[str]] = []
        problems: Problems = {}
        for number, record in records:
            try:
                rows += list(rows_of(record))
            except ValueError as error:
                problems[number] = str(error)
            lines += [number] * (len(rows) - len(lines))
        return cls.of(lines, rows, width, problems)


class Table(ABC):
    """A log's cells, whatever its format.

    Attributes:
        columns: The header's names, or empty strings if there is none.
        start: The number of the first row's line.
        skipped: Lines above the first row, other than comments and the header, that were passed over.
        live: Whether the rows arrive one by one and can be read only once.
        decimal: The decimal mark, if the format fixes it.
        usual_decimal: The mark to assume where the numbers do not show it.
        keyed: Whether each row names its cells, and so may bring any of them.
        labels: The columns that say where the readings come from, even if they hold numbers.
        tag: The column that says whose reading a row holds, if the format fixes it.
        ragged: Whether a row may end early. Its reader sets this.
    """

    columns: list[str]
    start = 1
    skipped: Sequence[Line] = ()
    live = False
    decimal: str | None = None
    usual_decimal = "."
    keyed = False
    labels: Collection[int] = ()
    tag: int | None = None
    ragged = False

    @abstractmethod
    def chunks(self) -> Iterator[Cells]:
        """Yield all the rows. Those of a file come in the same chunks each time."""

    @abstractmethod
    def progress(self) -> float | None:
        """Return the share that `chunks` has read, or None if that is not known."""

    def first_rows(self) -> list[list[str]]:
        """Return the well-formed rows at the start, without waiting for any."""
        rows: list[list[str]] = []
        for cells in self.chunks():
            rows += map(list, zip(*(column[: HEAD - len(rows)] for column in cells.columns), strict=True))
            if len(rows) == HEAD:
                break
        return rows

    def expect(self, name: str) -> int | None:
        """Add a column that later rows may bring, if the format allows that, and return its position."""
        return None

    def ahead(self) -> Iterator[Cells]:
        """Yield the rows that can be seen without using them up: all of a file, the first of a live feed."""
        if not self.live:
            return self.chunks()
        rows = self.first_rows()
        return iter([Cells.of([self.start] * len(rows), rows, len(self.columns), {})])
