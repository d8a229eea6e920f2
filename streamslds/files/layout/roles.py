"""What each column of a log is for: a time, a tag, a value, or a value's quality."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from streamslds.feed.quality import is_good
from streamslds.files.cells.dates import read_stamp, rough_seconds
from streamslds.files.cells.flags import are_qualities, code_of, may_be_flags
from streamslds.files.cells.names import QUALITY_WORDS, VALUE_WORDS, Columns, bare, is_role, stem, time_stem
from streamslds.files.cells.numbers import is_missing, is_number, is_quantity
from streamslds.files.layout.time_columns import TimeColumns, TimeFinder
from streamslds.files.options import LogOptions
from streamslds.files.tables.table import Table
from streamslds.support.text import listed

MAX_TAGS = 100_000
# The names of a column that says whose reading a row holds, the likeliest first.
_TAG_WORDS = (
    *("tag", "tagname", "varname", "valuename", "tagpath", "path", "entityid", "statisticid", "field"),
    *("channel", "datasource"),
    *("signal", "variable", "metric", "parameter", "point", "pointname", "pipoint", "datapoint", "attribute"),
)
# These may as well name a place or a row.
_LOOSE_TAGS = (
    *("sensor", "sensorname", "item", "itemid", "name", "messstelle", "kanal", "datenpunkt", "variablenname"),
    *("target", "series", "topic", "nodeid", "sensorid", "tagid", "valueid", "tagindex", "id", "measurement"),
    *("device", "deviceid", "asset", "station", "site", "host"),
)
# A column with one of these words in its name may as well be a signal, such as pump_status.
_LOOSE_FLAGS = ("status", "state", "flag", "q", "ok", "error", "sts")
_UNIT_WORDS = ("unit", "units", "uom", "einheit", "engunits", "unitsabbreviation", "unitofmeasurement")


class ValueColumn(NamedTuple):
    """A column of readings, the columns of its quality flags, and which of the log's times is its own."""

    name: str
    position: int
    flags: tuple[int, ...] = ()
    time: int = 0


@dataclass(frozen=True)
class Layout:
    """The roles of a log's columns.

    Attributes:
        times: None, one for the whole row, or several that each serve some of the values.
        keys: In a long log, the columns that say whose reading a row holds.
        tags: The cells that those columns have in the rows that can be seen, in order of appearance.
        unit: In a long log, the column of each reading's unit.
        row_flags: The quality flags that speak of all the values in their row.
        spare: In a long log, the column that holds the value where its own is empty.
    """

    times: list[TimeColumns]
    values: list[ValueColumn]
    keys: tuple[int, ...] = ()
    tags: Sequence[tuple[str, ...]] = ()
    unit: int | None = None
    spare: int | None = None
    row_flags: tuple[int, ...] = ()

    def remarks(self, names: Sequence[str]) -> Iterator[str]:
        """Say how a log with these columns is read, unless that goes without saying."""
        if self.keys:
            tags = listed(names[k] for k in self.keys)
            values = listed(value.name for value in self.values)
            yield f"each row is about the tag in {tags}, and has its readings in {values}"
        if len(self.times) > 1:
            yield f"{len(self.times)} columns hold times, each for the values that go with it"
        elif self.times and len(self.times[0].positions) > 2:
            yield f"the time is put together from {listed(names[k] for k in self.times[0].positions)}"
        if flags := sorted({k for value in self.values for k in value.flags}):
            yield f"took {listed((names[k] for k in flags), 2)} for the quality of the values"

    def tag_name(self, tag: tuple[str, ...], value: ValueColumn) -> str:
        """The name of the channel that a value of a long log's row belongs to."""
        parts = [part.strip() for part in tag if part.strip()]
        return ".".join([*parts, value.name] if len(self.values) > 1 else parts)


class LayoutFinder:
    """Finds the layout from the names, the first rows and, in a long log, the tags.

    `free` columns are those that are not ignored, and the `taken` ones among them are known to be channels.
    """

    def __init__(
        self, table: Table, names: list[str], free: list[int], taken: Collection[int], wanted: Sequence[str]
    ) -> None:
        self._table = table
        self._names = names
        self._free = free
        self._wanted = Columns(wanted)
        self._rows = table.first_rows()
        # PI's DataLink puts a tag's name over its times.
        self._taken = {k for k in taken if not any(map(read_stamp, self._cells(k)[:1]))}

    def find(self, options: LogOptions) -> Layout:
        """Return the layout, with the time as the options have it."""
        finder = TimeFinder(self._names, self._rows, [k for k in self._free if k not in self._taken])
        time = finder.one(options.time)
        every = [] if options.time else finder.every()
        if time and not (options.time or options.dates or options.time_unit):
            time = finder.finer(time)
        if layout := self._time_for_each(every):
            return layout
        rest = [k for k in self._free if k not in finder.parts and not (time and k in time.positions)]
        if time and not self._taken and (layout := self._long(time, [k for k in rest if k in finder.others])):
            return layout
        shared = tuple(k for k, owner in self._flag_owners(rest).items() if owner is None)
        return Layout([time] if time else [], self._with_flags(rest), row_flags=shared)

    def _cells(self, k: int) -> list[str]:
        return [row[k].strip() for row in self._rows if not is_missing(row[k])]

    def _is_text(self, k: int) -> bool:
        cells = self._cells(k)
        return k in self._table.labels or (
            bool(cells) and not any(is_number(c) or is_quantity(c) for c in cells)
        )

    def _says_good(self, k: int) -> bool:
        """Whether a column is plainly one of flags. A sensor's own may begin with nothing but Bad."""
        cells = self._cells(k)
        return self._is_text(k) and are_qualities(cells) and any(map(is_good, cells))

    def _word(self, k: int) -> str:
        """What a column's name says, less the keys that lead to it."""
        return bare(re.sub(r"^.*\.(?=\D)", "", self._names[k]))

    def _with_flags(self, columns: list[int]) -> list[ValueColumn]:
        """Part the quality flags from the values, and give each value its own and those of the row."""
        owners = self._flag_owners(columns)
        values = []
        for k in columns:
            if k not in owners and (k in self._taken or k not in self._table.labels):
                name = self._names[k]
                flags = tuple(flag for flag, owner in owners.items() if owner in (k, None))
                if k in owners.values() and k not in self._taken:
                    name = stem(name, VALUE_WORDS[:-2]) or name
                values.append(ValueColumn(name, k, flags))
        return values

    def _flag_owners(self, columns: list[int]) -> dict[int, int | None]:
        """Find the columns of quality flags, each with its value's column, or None if it is the row's."""
        free = [k for k in columns if k not in self._taken]
        lookup = Columns([self._names[k] for k in columns])
        owners: dict[int, int | None] = {}
        for k in free:
            tag = stem(self._names[k], QUALITY_WORDS)
            found = [columns[place] for place in lookup.matches(tag or "") if tag and columns[place] != k]
            if found and may_be_flags(self._cells(k)):
                owners[k] = found[0]
        unowned = [
            k
            for k in free
            if k not in owners
            and (bare(self._names[k]) in QUALITY_WORDS or self._says_good(k))
            and may_be_flags(self._cells(k))
        ]
        for k in unowned:
            before = [
                other for other in columns if other < k and other not in unowned and other not in owners
            ]
            own = len({bare(self._names[other]) for other in unowned}) < len(unowned)
            if before and (own or bare(self._names[k]) not in QUALITY_WORDS):
                owners[k] = before[-1]
            elif are_qualities(self._cells(k)) or (self._is_text(k) and not self._is_loose(k)):
                owners[k] = None
        loose = [k for k in owners if self._is_loose(k) and not self._is_text(k)]
        everywhere = len(loose) > 1 and 3 * len(loose) >= 2 * (len(columns) - len(owners))
        if everywhere or are_qualities([cell for k in loose for cell in self._cells(k)]):
            return owners
        return {k: owner for k, owner in owners.items() if k not in loose}

    def _is_loose(self, k: int) -> bool:
        name = self._names[k]
        return bare(name) in _LOOSE_FLAGS or stem(name, _LOOSE_FLAGS) is not None

    def _time_for_each(self, times: list[TimeColumns]) -> Layout | None:
        """Pair each value with its own time: the one that bears its name, or else the one beside it."""
        rest = [k for k in self._free if not any(k in time.positions for time in times)]
        if len(times) < 2 or not rest:
            return None
        names = [self._names[time.positions[-1]] for time in times]
        values = [value for value in self._with_flags(rest) if value.name or self._cells(value.position)]
        lookup = Columns([value.name for value in values])
        named = {k: t for t, name in enumerate(names) for k in lookup.matches(time_stem(name) or "\0")}
        leads = times[0].positions[0] < rest[0]
        general = [t for t, name in enumerate(names) if time_stem(name) is None]

        def own(k: int) -> int:
            if named:
                return named.get(k, general[0] if general else 0)
            return max(0, sum(time.positions[0] < values[k].position for time in times) - leads)

        owners = [min(own(k), len(times) - 1) for k in range(len(values))]
        used = sorted(set(owners))
        alike = len({re.sub(r"\d", "", bare(name)) for name in names}) == 1
        unnamed = all(not value.name or is_role(value.name) for value in values)
        alternate = owners == list(range(len(times))) and (len(times) > 2 or unnamed)
        numeric = {is_number(cells[0]) for time in times if (cells := self._cells(time.positions[0]))}
        if len(used) < 2 or len(numeric) > 1 or not (named or alike or alternate):
            return None
        self._table.ragged = True
        for k, t in enumerate(owners):
            name = values[k].name
            if values[k].position not in self._taken:
                nameless = not name or is_role(name)
                name = time_stem(names[t]) or names[t] if nameless else stem(name, VALUE_WORDS[:-2]) or name
            values[k] = values[k]._replace(name=name, time=used.index(t))
        return Layout([times[t] for t in used], values)

    def _long(self, time: TimeColumns, columns: list[int]) -> Layout | None:
        """Recognise a log whose rows each name the tag that they are about."""
        word = {k: self._word(k) for k in columns}
        if any(self._wanted.meant_by(self._names[k]) is not None for k in columns):
            return None
        by_name = [k for name in VALUE_WORDS for k in columns if word[k] == name]
        unit = next((k for k in columns if word[k] in _UNIT_WORDS), None)
        flags = tuple(
            k
            for k in columns
            if k not in by_name[:1]
            and (word[k] in QUALITY_WORDS or (self._is_text(k) and are_qualities(self._cells(k))))
            and (may_be_flags(self._cells(k)) or (self._is_text(k) and not self._is_loose(k)))
        )
        others = [k for k in columns if k not in (*by_name[:1], unit, *flags) and self._names[k]]
        likely = [k for name in (*_TAG_WORDS, *_LOOSE_TAGS) for k in others if word[k] == name]
        likely = [
            k for k in likely if self._is_text(k) or all(code_of(c) is not None for c in self._cells(k))
        ]
        texts = [k for k in others if self._is_text(k) and k not in likely]
        numbers = by_name[:1] or [k for k in others if k not in likely and k not in texts]
        shared = self._share_times(time, likely + texts, numbers)
        named = any(
            self._wanted.meant_by(cell) is not None for k in likely + texts for cell in self._cells(k)
        )
        if len(numbers) > 1 or not likely:
            sure = shared or (named and len(numbers) == 1)
        else:
            sure = bool(by_name) or shared or named or word[likely[0]] in _TAG_WORDS
        sure = sure or self._start_again(time, likely + texts)
        if not numbers or not sure or (found := self._keys(likely, texts)) is None:
            return None
        values = [ValueColumn(self._names[k], k, flags) for k in numbers]
        spare = next((k for k in others if word[k] == "intvalue"), None)
        return Layout([time], values, *found, unit, spare)

    def _share_times(self, time: TimeColumns, keys: list[int], values: list[int]) -> bool:
        """Whether the rows take turns: most have another key than the one before, and the same values."""
        turns = sum(
            any(a[k] != b[k] for k in keys) and any(a[k].strip() and b[k].strip() for k in values)
            for a, b in pairwise(self._rows)
        )
        stamps = {tuple(row[k] for k in time.positions) for row in self._rows}
        few = any(1 < len(set(self._cells(k))) <= len(self._rows) / 2 for k in keys)
        return 2 * turns >= len(self._rows) and (len(stamps) < len(self._rows) or (few and len(values) == 1))

    def _start_again(self, time: TimeColumns, keys: list[int]) -> bool:
        """Whether the tags come one after another: where a key first changes, the time goes back."""
        rows = (
            row
            for cells in (self._table.ahead() if keys else ())
            for row in zip(time.texts(cells.columns), *(cells.columns[k] for k in keys), strict=True)
        )
        first = before = next(rows, ("",))
        for row in rows:
            if row[1:] != first[1:]:
                start, end, again = (rough_seconds(each[0]) for each in (first, before, row))
                return 2 * abs(again - start) < abs(again - end)
            before = row
        return False

    def _keys(
        self, likely: list[int], texts: list[int]
    ) -> tuple[tuple[int, ...], list[tuple[str, ...]]] | None:
        """Choose the fewest columns that tell the tags apart, and list the tags."""
        seen: dict[int, set[str]] = {k: set() for k in likely + texts}
        rows = 0
        for cells in self._table.ahead():
            rows += len(cells.lines)
            seen = {k: kinds.union(cells.columns[k]) for k, kinds in seen.items() if len(kinds) <= MAX_TAGS}
        found = {
            k: len({self._wanted.meant_by(tag.strip()) for tag in kinds} - {None})
            for k, kinds in seen.items()
        }
        usable = [
            k
            for k in seen
            if found[k]
            or self._table.live
            or k == self._table.tag
            or 1 < len(seen[k]) <= min(rows / 2, MAX_TAGS)
        ]
        if not usable:
            return None
        best = max(usable, key=lambda k: found[k])
        keys = [k for k in usable if k == best or (k in likely and not self._table.live)]
        tags: dict[tuple[str, ...], None] = {}
        for cells in self._table.ahead():
            tags |= dict.fromkeys(zip(*(cells.columns[k] for k in keys), strict=True))
            if len(tags) > MAX_TAGS:
                raise ValueError(f"there are over {MAX_TAGS:,} tags, which is the limit")
        own: list[tuple[str, ...]] = list(dict.fromkeys((tag[keys.index(best)],) for tag in tags))
        if len(own) == len(tags):
            return (best,), own
        # The likeliest name goes last, as in "north.level".
        return tuple(reversed(keys)), [tag[::-1] for tag in tags]
