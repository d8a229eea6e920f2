"""Readings as they are spelled in cells."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamslds.feed.quality import is_status_word
from streamslds.files.cells.texts import Texts
from streamslds.files.source import ENCODING_FIX, UNDECODED, Problems
from streamslds.model.kinds import BAD, is_bad, usual_state
from streamslds.support.arrays import LARGEST, Array
from streamslds.support.text import quoted

_MISSING = frozenset({"", "-", "--", "?", "na", "n/a", "#n/a", "#nv", "<na>", "nan", "null", "none", "\\n"})
_SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_LONGEST = 400  # the largest float, written out in full, with room to spare
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[ed][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_OTHER = {".": ",", ",": "."}
_COUNTED_WORDS = 20
_TRIED_FIRST = 100
# Campbell's INF for a sensor out of range, a panel's row of signs, C's NaNs, and WinCC's uncertain value.
_NO_VALUE = re.compile(
    r"[-+]?INF|([-#*?])\1\1+|-?(?:1[.,]#(?:QNAN|IND)0*|nan(?:\(ind\))?)|[-\d., ]*\[u\.?\][-\d., ]*"
)
_QUANTITY = re.compile(
    r"([-+\u2212]?[\d.,](?:[\d.,'’\s]*\d)?(?:[eE][-+]?\d+)?)(\s*)"
    r"((?:[^\W\d_]|[%‰°℃℉\ufffd]|1?/)[^\s,;:]{0,15}(?: [^\W\d_][^\s,;:]{0,5})?|\[[^]]{1,15}\])"
)
# With no space before it only a usual unit is one, for 12A7 and 10FT001 are names.
_CLOSE_UNIT = re.compile(
    r"[%‰°º℃℉\ufffd].*|(?:[nµμumcdhkKMG]?(?:m|g|s|[lL]|V|A|W|Wh|VA|var|Pa|bar|Hz|N|Nm|J|K|Ω|S)|min|h|t|ft|in|C|F"
    r"|psi[ag]?|rpm|pp[mb]|[gl]p[mhs]|cf[ms]|gal|lbs?|dBm?|lx|deg[CF]?|rad|mph|NTU|pH|barg|atm|Torr|Ah|hp"
    r"|(?:[mc]?m|in)(?:H2O|Hg|WS|WC))[23²³]?(?:/\w{1,3})?"
)


class Numbers:
    """The way that one log writes its numbers, all with the same decimal mark.

    The mark is learned from the first cell that only one mark explains. If "1,234" or "1.234" comes
    before any such cell, it is read with the `usual` mark of the file's separator if it has that mark,
    and is otherwise refused.
    """

    def __init__(self, mark: str | None, usual: str, missing: Iterable[str] = ()) -> None:
        self.mark = mark
        self.usual = usual
        self.missing = {_tidy(word) for word in missing}
        self.codes = [_value(word, ".") for word in self.missing if _SPELLINGS["."].fullmatch(word)]

    def learn(self, cells: Sequence[str]) -> None:
        """Settle the decimal mark if one of these cells shows it."""
        if self.mark:
            return
        texts = Texts.of(cells)
        if not texts.may_contain(".,"):
            return
        for cell in texts.where(texts.matches("[.,]")):
            marks = _marks(_tidy(_split_unit(cell)[0]))
            if len(marks) == 1:
                self.mark = marks[0]
                return

    def is_gap(self, cell: str) -> bool:
        """Tell whether a cell stands for no reading."""
        return is_missing(cell) or _tidy(cell) in self.missing or _is_status(cell)


class Column:
    """Reads the cells of one channel: NaN where there is no reading, and `BAD` for a status word.

    Attributes:
        unit: What follows each number, once one has been read.
        statuses: How often each status word stood in the place of a value.
    """

    def __init__(self, name: str, numbers: Numbers, state: Callable[[str], float | None] | None = None):
        self.name = name
        self._numbers = numbers
        self._state = state
        self.unit: str | None = None
        self.statuses: Counter[str] = Counter()

    def read(self, cells: Sequence[str]) -> tuple[Array, Problems]:
        """Return the values, and what is wrong with the cells that give none, by their place."""
        texts = Texts.of(cells)
        self._numbers.learn(texts)
        values = self._convert(texts.stripped())
        problems: Problems = {}
        unread = ~(np.abs(values) <= LARGEST)
        if unread.any():
            places = np.flatnonzero(unread)
            values[places], wrong = self._interpret_all(texts.where(unread))
            problems = {int(places[k]): problem for k, problem in wrong.items()}
        if self._numbers.codes:
            values[np.isin(values, self._numbers.codes)] = BAD
        return values, problems

    def _convert(self, texts: Texts) -> Array:
        """Have Arrow convert the cells that are plain numbers in this column's unit. The rest give NaN."""
        values = self._as_floats(texts)
        if self.unit is None and (nonzero := np.flatnonzero(np.abs(values) > 0)).size:
            # The first reading other than zero settles the unit. If it has one, these numbers lack it.
            if any(map(is_quantity, texts[: nonzero[0]])):
                return np.full(len(texts), math.nan)
            self.unit = ""
        return values

    def _as_floats(self, texts: Texts) -> Array:
        mark = self._numbers.mark
        # Arrow takes a point for the decimal mark, which in this log it may not be.
        if not self.unit and (mark == "." or not texts.may_contain(".")):
            with suppress(pa.ArrowInvalid):
                return _cast(texts.array, mark)
        # Arrow refuses a whole column for one cell, and does not say which.
        digits = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)" if mark else r"\d+"
        unit = rf" ?\Q{self.unit}\E" if self.unit else ""
        is_plain = texts.matches(rf"^[-+]?{digits}(?:[eE][-+]?\d+)?{unit}$")
        numbers = texts.where(is_plain).array
        if self.unit:
            numbers = pc.utf8_rtrim(pc.utf8_slice_codeunits(numbers, 0, -len(self.unit)), " ")
        values = np.full(len(texts), math.nan)
        values[is_plain] = _cast(numbers, mark)
        return values

    def _interpret_all(self, texts: Texts) -> tuple[Array, Problems]:
        """Read the cells that are not plain numbers, each different one once."""
        cells, positions = texts.distinct()
        values = np.full(len(cells), math.nan)
        problems: Problems = {}
        for k, cell in enumerate(cells):
            try:
                values[k] = self._interpret(cell) if cell else math.nan
            except ValueError as error:
                problems[k] = f"{quoted(cell.strip())} in column {quoted(self.name)} {error}"
        counts = np.bincount(positions)
        for k in np.flatnonzero(is_bad(values)).tolist():
            word = cells[k].strip()
            if word in self.statuses or len(self.statuses) < _COUNTED_WORDS:
                self.statuses[word] += int(counts[k])
        wrong = np.flatnonzero(np.isin(positions, list(problems))).tolist()
        return values[positions], {place: problems[positions[place]] for place in wrong}

    def _interpret(self, cell: str) -> float:
        """Read a state, a word for no reading, or a number with thousands marks or a unit."""
        text = _tidy(cell)
        if self._state and text and (value := self._state(cell)) is not None:
            return value
        if text in _MISSING:
            return math.nan
        if text in _SWITCHES:
            return _SWITCHES[text]
        if self._numbers.is_gap(cell):
            return BAD
        if self.unit is None and (value := usual_state(cell)) is not None:
            return value
        number, unit = _split_unit(cell)
        value = self._number(_tidy(number), cell)
        if unit or value:  # a bare zero is zero in any unit
            self.unit = unit if self.unit is None else self.unit
            if unit != self.unit:
                this, before = (
                    f"the unit {quoted(each)}" if each else "no unit" for each in (unit, self.unit)
                )
                raise ValueError(f"has {this}, but the values before it have {before}. Export it in one unit")
        return value

    def _number(self, text: str, cell: str) -> float:
        marks = _marks(text)
        mark = self._numbers.mark or self._numbers.usual
        if self._numbers.mark is None and len(marks) == 2 and _OTHER[mark] in text:
            raise ValueError(
                "may have a decimal or a thousands mark. Pass --decimal point or --decimal comma"
            )
        if mark in marks and math.isfinite(value := _value(text, mark)):
            if abs(value) <= LARGEST or value in self._numbers.codes:
                return value
            raise ValueError(f"is too large: the limit is {LARGEST:g}")
        if marks == [_OTHER[mark]]:
            raise ValueError(f"does not have this log's decimal {'point' if mark == '.' else 'comma'}")
        if UNDECODED in cell:
            raise ValueError(f"is not readable text. {ENCODING_FIX}")
        if re.search("[1-9]", text):
            raise ValueError("is not a plain, finite number")
        raise ValueError(
            f"is not a finite number. If it stands for no reading, pass --missing {quoted(cell.strip())}"
        )


def is_quantity(cell: str) -> bool:
    """Tell whether a cell is a number with a unit."""
    return bool(_split_unit(cell)[1])


def is_number(cell: str) -> bool:
    """Tell whether a cell is a reading, with either decimal mark."""
    text = _tidy(cell)
    return bool(_marks(text)) or text in _SWITCHES


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty or one of the usual words for no reading."""
    return _tidy(cell) in _MISSING


def _cast(numbers: pa.Array, mark: str | None) -> Array:
    """Convert text to floats. A cell such as "inf" or "nan" is left for its column to interpret."""
    if mark == ",":
        numbers = pc.replace_substring(numbers, ",", ".")
    # A refusal costs Arrow twenty times as much as a number, so a few cells are tried before all.
    if len(numbers) > _TRIED_FIRST:
        numbers[:_TRIED_FIRST].cast(pa.float64())
    values = numbers.cast(pa.float64()).to_numpy()
    return np.where(np.isfinite(values), values, math.nan)


def _is_status(cell: str) -> bool:
    return is_status_word(cell) or bool(_NO_VALUE.fullmatch(cell.strip()))


def _split_unit(cell: str) -> tuple[str, str]:
    """Part a number from its unit. Any other cell comes back whole, with no unit."""
    match = _QUANTITY.fullmatch(cell.strip()) if len(cell) <= _LONGEST else None
    if match and (match[2] or _CLOSE_UNIT.fullmatch(match[3])) and _marks(_tidy(match[1])):
        return match[1], match[3]
    return cell, ""


def _tidy(cell: str) -> str:
    """Return a cell in lower case, with plain digits and signs, and without padding."""
    if not cell.isascii():
        cell = "".join(map(_plain_character, cell))
    return cell.strip("\0").strip().lower().replace("\u2212", "-")


def _plain_character(character: str) -> str:
    if character.isdecimal():
        return str(int(character))
    # Superscripts would fold into digits, and turn 10² into 102.
    return character if unicodedata.category(character) == "No" else unicodedata.normalize("NFKC", character)


def _marks(text: str) -> list[str]:
    """The decimal marks with which this text is a number."""
    return [mark for mark, form in _SPELLINGS.items() if len(text) <= _LONGEST and form.fullmatch(text)]


def _value(text: str, mark: str) -> float:
    return float(re.sub(f"[{_OTHER[mark]} '’]", "", text).replace(",", ".").replace("d", "e"))
