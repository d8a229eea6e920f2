"""JSON, as lines or as one document, and the line protocol, as rows of cells."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from streamslds.files.cells.names import Columns
from streamslds.files.cells.numbers import is_number
from streamslds.files.options import LogOptions
from streamslds.files.source import MAX_LINE, Source
from streamslds.files.tables import senml
from streamslds.files.tables.nesting import Nesting, Path
from streamslds.files.tables.records import (
    cell,
    envelope,
    is_protocol,
    json_line,
    json_values,
    protocol_line,
    records,
)
from streamslds.files.tables.table import HEAD, Cells, Table
from streamslds.support.text import quoted

MAX_KEYS = 10_000
_NOTED_KEYS = 20
_COMMENTS = ("#", "//")
_CHUNK_CELLS = 500_000


def is_json(source: Source) -> bool:
    """Tell whether a log holds keyed records. A feed that is joined late may begin with the end of a line."""
    for text in islice(_texts(source), 3):
        # A header such as "[time],[level]" starts with a bracket too.
        if re.match(r'\{|\[\s*($|[-\d"{\[]|null|NaN|true|false)', text) or is_protocol(text):
            return True
        if re.search(r"\d", text) and not text.endswith(("}", "]")):
            break
    return False


class JsonTable(Table):
    """Records as rows. A column is named by as many of the last keys of its path as tell it apart.

    The columns are the keys of a whole file, or those of a live feed's first record and the `expect`ed ones.
    """

    decimal = "."

    def __init__(
        self, source: Source, wanted: Sequence[str], options: LogOptions, note: Callable[[str], None]
    ) -> None:
        self._source = source
        self.live = source.live
        self._wanted = wanted
        self._note = note
        first = next(_texts(source))
        self._parse: Callable[[Any], Any] = protocol_line if is_protocol(first) else json_line
        self._document = _is_document(source)
        if self._document:
            self._parse = lambda value: value
        self._nesting = Nesting(wanted, options, one_object=self._is_one_value())
        self._head: list[Any] = []
        self._header: list[Any] | None = None
        self._noted: set[Path] = set()
        self._places: dict[Path, int] = {path: k for k, path in enumerate(self._find_paths())}
        self.columns = _names(list(self._places), Columns(wanted))
        self.tag = self._places.get(senml.TAG)
        if any(path[0] == "fields" for path in self._places):
            self.labels = {k for path, k in self._places.items() if path[0] == "tags"}
        elif len(self._head) == 1 and type(self._head[0]) is dict and not self.live:
            self.labels = {self._places[path] for path in envelope(self._head[0]) if path in self._places}
        self._in_order = _is_flat(self._head[0])
        if self._in_order and all(isinstance(v, str) and v[:1].isalpha() for v in self._head[0]):
            self._header = (
                None if any(map(is_number, self._head[0])) or "NaN" in self._head[0] else self._head[0]
            )
        if self._in_order:
            width = len(wanted) if self.live and wanted else len(self._head[0])
            self.columns = list(self._header or [""] * width)
        self.keyed = not self._in_order

    def progress(self) -> float | None:
        return self._source.progress()

    def expect(self, name: str) -> int | None:
        if self._in_order:
            return None
        self.columns.append(name)
        return len(self.columns) - 1

    def first_rows(self) -> list[list[str]]:
        rows: list[list[str]] = []
        for value in self._head:
            with suppress(ValueError):
                rows += islice(self._rows(value), HEAD - len(rows))
        return rows

    def chunks(self) -> Iterator[Cells]:
        width = len(self.columns)
        size = _CHUNK_CELLS // max(width, 1) + 1
        pack = senml.Pack()

        def rows(item: Any) -> Iterator[list[str]]:
            return self._rows(pack.member(self._parse(item)))

        for batch in self._batches(keep=False):
            for k in range(0, len(batch), size):
                yield Cells.gathered(batch[k : k + size], rows, width)

    def _batches(self, *, keep: bool) -> Iterator[list[tuple[int, Any]]]:
        if self._document:
            return json_values(self._source.pieces(keep=keep))
        batches = (
            ([line] for line in self._source.preview())
            if keep
            else (b.filled() for b in self._source.batches())
        )
        return ([line for line in batch if not line[1].startswith(_COMMENTS)] for batch in batches)

    def _is_one_value(self) -> bool:
        values = chain.from_iterable(self._batches(keep=True))
        return not self.live and len(list(islice(values, 2))) == 1

    def _find_paths(self) -> list[Path]:
        paths: dict[Path, str] = {}
        problem = "the log is empty"
        pack = senml.Pack()
        count = 0
        for number, item in chain.from_iterable(self._batches(keep=True)):
            try:
                value = pack.member(self._parse(item))
                if isinstance(value, senml.Entry) and not value.has_reading:
                    continue
                for record in () if _is_flat(value) else records(value, self._nesting):
                    paths |= record
            except ValueError as error:
                problem = problem if count else f"line {number}: {error}"
            else:
                self.start = self.start if self._head else number
                if len(self._head) < HEAD:
                    self._head.append(value)
            if len(paths) > MAX_KEYS:
                raise ValueError(
                    f"line {number}: there are over {MAX_KEYS:,} different keys, which is the limit"
                )
            if (self.live and self._head) or (count >= HEAD and not paths):
                break
            count += 1
        if not self._head:
            raise ValueError(problem)
        return list(paths)

    def _rows(self, value: Any) -> Iterator[list[str]]:
        if _is_flat(value):
            if value != self._header:
                yield self._by_position(value)
            return
        for record in records(value, self._nesting):
            cells = [""] * len(self.columns)
            strangers = []
            for path, text in record.items():
                if (place := self._places.get(path)) is None and (place := self._place(path)) is None:
                    strangers.append(path)
                else:
                    cells[place] = text
            if record and len(strangers) == len(record):
                raise ValueError(f"none of its keys is a known column, such as {quoted(self.columns[-1])}")
            for path in strangers:
                if path not in self._noted and len(self._noted) < _NOTED_KEYS:
                    self._noted.add(path)
                    self._note(f"the key {quoted('.'.join(path))} is not used")
            yield cells

    def _place(self, path: Path) -> int | None:
        """Find the column of a key that the first records did not have."""
        place = None if path in self._noted else Columns(self.columns).meant_by(".".join(path))
        if place is not None and len(self._places) < MAX_KEYS:
            self._places[path] = place
        return place

    def _by_position(self, values: list[Any]) -> list[str]:
        cells = [""] * len(self.columns)
        places: Sequence[int] = range(len(cells))
        if self._wanted and not self._in_order:
            places = [k for name in self._wanted for k in Columns(self.columns).matches(name)[:1]]
        if len(values) != len(places):
            raise ValueError(f"expected {len(places)} values but found {len(values)}")
        for place, value in zip(places, values, strict=True):
            cells[place] = cell(value)
        return cells


def _texts(source: Source) -> Iterator[str]:
    return (text for _, text in source.preview() if not text.startswith(_COMMENTS))


def _is_flat(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(each, dict | list) for each in value)


def _is_document(source: Source) -> bool:
    """Tell a value that runs over several lines, or a long array, from a log of one value a line."""
    texts = _texts(source)
    first = next(texts)
    if not first.startswith(("{", "[")):
        return False
    with suppress(ValueError):
        value = json_line(first)
        return isinstance(value, list) and not _is_flat(value) and not source.live
    if len(first) >= MAX_LINE or first.endswith(("{", "[")):
        return True
    # A first line that was cut short is followed by a whole one.
    with suppress(ValueError):
        return not json_line(next(texts, ""))
    return True


def _names(paths: list[Path], wanted: Columns) -> list[str]:
    endings = Counter(path[k:] for path in paths for k in range(len(path)))
    names = []
    for path in paths:
        forms = [".".join(path[k:]) for k in reversed(range(len(path))) if k == 0 or endings[path[k:]] == 1]
        names.append(next((form for form in forms if wanted.same(form)), forms[0]))
    return names
