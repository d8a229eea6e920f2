"""Which of a log's columns or tags are read, and as which channels."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamslds.files.cells.names import Columns
from streamslds.files.cells.numbers import Numbers, is_number, is_quantity
from streamslds.files.layout.roles import MAX_TAGS, Layout, ValueColumn
from streamslds.files.source import ENCODING_FIX, UNDECODED
from streamslds.files.tables.table import Cells, Table
from streamslds.model.kinds import state_values
from streamslds.support.text import listed, quoted

_WORDS = 30  # different words in a column, beyond which it is surely text
_NOTED_TAGS = 20


class Origin(NamedTuple):
    """Where a channel's cells are: in a column, and in a long log in the rows of one tag."""

    name: str
    column: ValueColumn
    tag: tuple[str, ...] = ()


class Piece(NamedTuple):
    """One channel's cells in a chunk, and their rows unless they are all."""

    channel: int
    column: ValueColumn
    rows: NDArray[np.int64] | None
    cells: Sequence[str]


class Selection:
    """The channels that are read.

    Attributes:
        names: Their names, in the order of the values.
        states: For each that was found to hold words such as OPEN and CLOSED, the number of each word.
    """

    def __init__(self, table: Table, layout: Layout, ignore: Sequence[str], note: Callable[[str], None]):
        self._table = table
        self._layout = layout
        self._ignore = ignore
        self._note = note
        self.names: tuple[str, ...] = ()
        self.states: dict[str, dict[str, float]] = {}
        tags = layout.tags if layout.keys else [()]
        self._offered = [
            Origin(layout.tag_name(tag, column) if layout.keys else column.name, column, tag)
            for tag in tags
            for column in layout.values
        ]
        lookup = Columns([origin.name for origin in self._offered])
        self.ignores = {name: lookup.matches(name) for name in ignore}
        ignored = {k for found in self.ignores.values() for k in found}
        self._offered = [origin for k, origin in enumerate(self._offered) if k not in ignored]
        self._chosen: list[Origin | None] = []
        self._channels: dict[tuple[tuple[str, ...], int], int] = {}  # by tag and column; -1 if not read

    @property
    def columns(self) -> list[ValueColumn]:
        """The columns that some channel is read from."""
        return self._layout.values if self._layout.keys else [each.column for each in self._chosen if each]

    def choose(self, names: Sequence[str], *, headed: bool) -> None:
        """Find these channels: by name or, with no header, in their order."""
        offered = self._offered
        lookup = Columns([origin.name for origin in self._offered])
        dropped = {k for name in self._ignore for k in Columns(names).same(name)}
        found = [lookup.find(name) for name in names]
        exact = {k for name in names for k in lookup.same(name)}
        found = [
            None if k in exact and not lookup.same(name) else k for name, k in zip(names, found, strict=True)
        ]
        if not (headed or self._layout.keys) and None in found:
            found = list(self._in_order(names))
        for place, k in enumerate(found):
            if k is not None and (first := found.index(k)) < place:
                pair = listed([names[first], names[place]])
                raise ValueError(f"the column {quoted(offered[k].name)} could be either of {pair}")
        chosen = [None if k is None or place in dropped else offered[k] for place, k in enumerate(found)]
        spare = [origin.name for k, origin in enumerate(offered) if k not in found and origin.name]
        absent = [place for place, k in enumerate(found) if k is None and place not in dropped]
        if not self._layout.keys and (any(chosen) or not spare):
            # A record may leave out any reading, but not all of them in favour of others.
            for place in absent:
                if (position := self._table.expect(names[place])) is not None:
                    chosen[place] = Origin(
                        names[place], ValueColumn(names[place], position, self._layout.row_flags)
                    )
        lacking = [names[place] for place in absent if chosen[place] is None]
        if lacking and not (self._layout.keys and self._table.live):
            self._refuse(lacking, spare)
        self._settle(names, chosen)
        if spare:
            self._note(f"not used: {listed(spare)}")
        pairs = [(name, each.name) for name, each in zip(names, chosen, strict=True) if each and headed]
        if renamed := [(name, own) for name, own in pairs if not Columns([own]).same(name)]:
            more = f", and so for {len(renamed) - 1} more" if len(renamed) > 1 else ""
            self._note(f"took {quoted(renamed[0][1])} for {quoted(renamed[0][0])}{more}")

    def choose_all(self, numbers: Numbers, claimed: Collection[str]) -> None:
        """Take the channels that have a name and hold readings or states. `claimed` ones need not vary."""
        self._settle([origin.name for origin in self._offered], list(self._offered))
        lookup = Columns(self.names)
        asked = {k for name in claimed for k in lookup.matches(name)}
        kept = []
        for k, (origin, words) in enumerate(zip(self._offered, self._words(numbers), strict=True)):
            name = origin.name
            number = origin.column.position + 1
            states = state_values(words) if words else None
            pair = len(words or ()) == 2
            if words and pair and not states and k in asked:
                states = dict(
                    zip(sorted(words), (0.0, 1.0), strict=True)
                )  # to a linear model, any order will do
            if not name:
                if words != []:
                    self._note(f"left out column {number}, which has no name")
            elif words and k not in asked and not (states and len(set(states.values())) > 1):
                keep = f"; --keep {quoted(name)} uses it" if states or pair else ""
                self._note(f"left out {quoted(name)}, which holds text such as {quoted(words[0])}{keep}")
            elif UNDECODED in name:
                raise ValueError(
                    f"the name of column {number}, {quoted(name)}, is not readable text. {ENCODING_FIX}"
                )
            else:
                kept.append(origin)
                if states:
                    self.states[name] = states
                    meanings = ", ".join(f"{quoted(word)} as {value:g}" for word, value in states.items())
                    self._note(f"in {quoted(name)}, read {meanings}")
        if not kept:
            raise ValueError("no column holds readings")
        self._settle([origin.name for origin in kept], list(kept))
        lookup = Columns(self.names)
        for name in self.names:
            if len(same := lookup.same(name)) > 1:
                first, second = (kept[k].column.position + 1 for k in same[:2])
                raise ValueError(
                    f"columns {first} and {second} are both named {quoted(name)}. Rename one of them"
                )

    def pieces(self, cells: Cells) -> Iterator[Piece]:
        """Yield each channel's share of a chunk."""
        layout = self._layout
        if not layout.keys:
            for channel, origin in enumerate(self._chosen):
                if origin:
                    yield Piece(channel, origin.column, None, cells.columns[origin.column.position])
            return
        tags = list(zip(*(cells.columns[k] for k in layout.keys), strict=True))
        for column in layout.values:
            places = {tag: self._channel(tag, column) for tag in dict.fromkeys(tags)}
            channels = np.fromiter(map(places.__getitem__, tags), np.int64, len(tags))
            texts = np.array(cells.columns[column.position], dtype=object)
            if layout.spare is not None:
                empty = np.isin(texts, ["", "null", "NULL", "\\N"])
                texts[empty] = np.array(cells.columns[layout.spare], dtype=object)[empty]
            order = np.argsort(channels, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(channels[order])) + 1):
                if rows.size and channels[rows[0]] >= 0:
                    yield Piece(int(channels[rows[0]]), column, rows, texts[rows].tolist())

    def _settle(self, names: Sequence[str], chosen: list[Origin | None]) -> None:
        self.names = tuple(names)
        self._chosen = chosen
        self._channels = {(tag, column.position): -1 for tag in self._layout.tags for column in self.columns}
        self._channels |= {(each.tag, each.column.position): k for k, each in enumerate(chosen) if each}

    def _channel(self, tag: tuple[str, ...], column: ValueColumn) -> int:
        """A live feed's tags are matched as they first appear."""
        key = tag, column.position
        if key in self._channels or len(self._channels) >= MAX_TAGS:
            return self._channels.get(key, -1)
        name = self._layout.tag_name(tag, column)
        channel = Columns(self.names).meant_by(name)
        if channel is None or self._chosen[channel] or Columns(self._ignore).meant_by(name) is not None:
            channel = -1
            if len(self._channels) < len(self.names) + _NOTED_TAGS:
                self._note(f"the tag {quoted(name)} is not used")
        else:
            self._chosen[channel] = Origin(name, column, tag)
        return self._channels.setdefault(key, channel)

    def _in_order(self, names: Sequence[str]) -> Sequence[int]:
        rows = self._table.first_rows()
        found = range(len(self._offered))
        filled = [
            k for k in found if not rows or any(row[self._offered[k].column.position].strip() for row in rows)
        ]
        if len(names) not in (len(found), len(filled)):
            raise ValueError(
                f"there is no header, and the rows have {len(filled)} readings for the {len(names)} "
                f"names {listed(names)}. Add a header, or drop a column as in --ignore column1"
            )
        return found if len(found) == len(names) else filled

    def _refuse(self, absent: list[str], spare: list[str]) -> None:
        if any(UNDECODED in name for name in spare):
            fix = f"Some names are not readable text. {ENCODING_FIX}"
        else:
            fix = f"To do without it, pass --ignore {quoted(absent[0])}"
            if spare:
                fix = f"{Columns(spare).hint(absent[0])} {fix}"
        raise ValueError(f"no {'tag' if self._layout.keys else 'column'} is named {listed(absent)}. {fix}")

    def _words(self, numbers: Numbers) -> list[list[str] | None]:
        """For each channel, None if it holds numbers, and otherwise its words, less those for no reading."""
        words: list[Counter[str]] = [Counter() for _ in self.names]
        counts = [0] * len(words)
        open_ = set(range(len(words)))
        for cells in self._table.ahead():
            for channel, _, _, texts in self.pieces(cells):
                if channel not in open_:
                    continue
                for text, count in Counter(texts).items():
                    if is_number(text) or is_quantity(text):
                        counts[channel] += count
                    elif not numbers.is_gap(text):
                        words[channel][text.strip()] += count
                    if counts[channel] > _WORDS + words[channel].total() or len(words[channel]) > _WORDS:
                        open_.discard(channel)
                        break
            if not open_:
                break
        return [
            None if count and count >= len(seen) else list(seen)
            for seen, count in zip(words, counts, strict=True)
        ]
