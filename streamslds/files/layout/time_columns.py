"""Finding the columns that hold a log's time."""

import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta
from functools import partial
from typing import NamedTuple

from streamslds.files.cells.dates import MONTH_NUMBERS, is_clock, read_stamp, spell_out
from streamslds.files.cells.names import Columns, bare, time_stem
from streamslds.files.cells.numbers import is_missing, is_number
from streamslds.support.time_names import is_time_name, words

# The names of the parts of a date, and the values that each can take. "mm" is the month, then the minute.
_PARTS = {
    "year": ("year yr yyyy yy jahr année annee año ano anno jaar", range(2200)),
    "month": ("month mon mo mm mth monat mois mes mese maand", range(1, 13)),
    "day": ("day dy dd da dayofmonth tag jour día dia giorno dag", range(1, 367)),
    "ordinal": ("doy dayofyear jday julianday julian yday", range(1, 367)),
    "hour": ("hour hr hh hours hourofday stunde std heure hora ora uur", range(25)),
    "hhmm": ("hhmm hourminute hrmin hour", range(2401)),
    "hhmmss": ("hhmmss", range(240001)),
    "minute": ("minute min mi mm mn minutes minuto minuut", range(60)),
    "second": ("second sec ss seconds secs sekunde sek seconde segundo", range(61)),
    "milli": ("millisecond milliseconds ms msec millitm millis", range(1000)),
}
_ASIDES = ("utc", "rtm", "local", "ts", "date", "time", "timestamp")
_DOTTED_CLOCK = re.compile(r"[012]?\d\.[0-5]\d\.[0-5]\d")
_LOOKED_AT = 10  # rows


class TimeColumns(NamedTuple):
    """The columns of one time, and how to `join` their cells into its text if there are several.

    `name` says what that text is, where the column's own name does not.
    """

    positions: tuple[int, ...]
    join: Callable[..., str] | None = None
    name: str | None = None

    def texts(self, columns: Sequence[Sequence[str]]) -> Sequence[str]:
        """Return each row's time as text."""
        own = [columns[k] for k in self.positions]
        return list(map(self.join, *own)) if self.join else own[0]


class TimeFinder:
    """Looks among the `free` columns, by their names and their first rows."""

    def __init__(self, names: Sequence[str], rows: list[list[str]], free: list[int]) -> None:
        self._names = names
        self._rows = rows
        self._free = free
        self._named = [k for k in free if is_time_name(names[k])]
        self._clocks = [k for k in free if self._mostly(is_clock, k) or self._is_dotted_clock(k)]
        self._dates = [k for k in free if k not in self._clocks and self._mostly(read_stamp, k)]
        self._parts = self._find_parts()

    @property
    def others(self) -> set[int]:
        """The columns that hold neither dates nor times of day, and are not named as a time is."""
        return set(self._free).difference(self._dates, self._clocks, self._named)

    @property
    def parts(self) -> set[int]:
        """The columns that spell a date out, and so are no readings even beside a whole time."""
        return set(self._parts.values()) if "year" in self._parts else set()

    def one(self, chosen: str | None) -> TimeColumns | None:
        """Find the time of whole rows, in the column that is `chosen` if one is."""
        named = [k for k in self._named if k not in self._parts.values()]
        if chosen is not None:
            found = [Columns(self._names).require(chosen, "--time")]
        else:
            found = [k for k in self._dates if k in named] or self._dates or self._clocks or named
            if not found and not self._parts:
                found = self._named
        if not found:
            return self._composed(None, None) if "year" in self._parts or "minute" in self._parts else None
        first = found[0]
        if first in self._clocks:
            if chosen is not None:
                return TimeColumns((first,))
            days = [k for k in named if self._mostly(lambda cell: read_stamp(spell_out(cell)), k)]
            return self._composed(days[0] if days else None, first)
        if self._is_day(first):
            return self._composed(first, self._clocks[0] if self._clocks else None)
        return TimeColumns((first,))

    def finer(self, time: TimeColumns) -> TimeColumns:
        """Prefer WinCC's Time_ms, in millionths of a day: it has fractions, and no order of day and month."""
        k = next((k for k in self._free if self._names[k] == "Time_ms" and k not in time.positions), None)
        if k is None or not self._rows:
            return time
        for row in self._rows:
            stamp = read_stamp(" ".join(row[each] for each in time.positions))
            days = _days(row[k])
            if stamp is None or not is_number(days):
                return time
            moments = (
                stamp.moment(order).replace(tzinfo=None) - datetime(1899, 12, 30) for order in stamp.days
            )
            if all(abs(moment / timedelta(1) - float(days)) > 1.01 / 86400 for moment in moments):
                return time
        return TimeColumns((k,), _days, "Time_ms, a date in days")

    def every(self) -> list[TimeColumns]:
        """Find all the times in a row, from left to right, for a log that may give each tag its own."""
        found: list[TimeColumns] = []
        for k in self._free:
            name = self._names[k]
            named = is_time_name(name) or time_stem(name)
            numeric = (named or re.fullmatch(r"(?:time|timestamp|zeit)\d*", bare(name))) and self._rises(k)
            unused = named and not self._cells(k)
            if k in self._clocks and found and found[-1].positions == (k - 1,) and self._is_day(k - 1):
                found[-1] = TimeColumns((k - 1, k), _day_and_clock)
            elif k in self._dates or k in self._clocks or numeric or unused:
                found.append(TimeColumns((k,)))
        return found

    def _cells(self, k: int) -> list[str]:
        return [row[k].strip() for row in self._rows if not is_missing(row[k])]

    def _mostly(self, test: Callable[[str], object], k: int) -> bool:
        cells = self._cells(k)[:_LOOKED_AT]
        return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)

    def _is_dotted_clock(self, k: int) -> bool:
        """Whether a column has times of day such as 18.00.00. Only after a date are those no dates."""
        follows_date = k in self._named and k - 1 in self._named and self._is_day(k - 1)
        is_named_clock = bare(self._names[k]) in ("time", "zeit", "uhrzeit")
        return follows_date and is_named_clock and self._mostly(_DOTTED_CLOCK.fullmatch, k)

    def _is_day(self, k: int) -> bool:
        day = spell_out(next(iter(self._cells(k)), ""))
        return ":" not in day and read_stamp(day) is not None

    def _part_name(self, k: int) -> str:
        """What a column's name says about a part of a date, less such words as in ts_year or Hour (UTC)."""
        if k not in self._named:
            return "".join(word for word in words(self._names[k]) if word not in _ASIDES)
        compact = self._mostly(lambda cell: len(cell) == 6, k) and any(map(self._is_day, self._named))
        return "hhmmss" if compact else "".join(words(self._names[k]))

    def _rises(self, k: int) -> bool:
        try:
            values = [float(cell.replace(",", ".")) for cell in self._cells(k)]
        except ValueError:
            return False
        return bool(values) and sorted(set(values)) in (values, values[::-1])

    def _find_parts(self) -> dict[str, int]:
        parts: dict[str, int] = {}
        for k in self._free:
            name = self._part_name(k)
            for part, (spellings, values) in _PARTS.items():
                if part in parts or name not in spellings.split():
                    continue
                if (cells := self._cells(k)) and all(_whole(cell, part) in values for cell in cells):
                    parts[part] = k
                    break
        if "month" not in parts and "day" in parts:
            parts["ordinal"] = parts.pop("day")
        if "year" not in parts or not {"day", "ordinal"} & parts.keys():
            parts = {part: k for part, k in parts.items() if part not in ("year", "month", "day", "ordinal")}
        if not {"hour", "hhmm"} & parts.keys():
            parts = {part: k for part, k in parts.items() if part not in ("minute", "second")}
        return parts

    def _composed(self, day: int | None, clock: int | None) -> TimeColumns:
        """Complete a date or a time of day, if there is one, with the parts that stand by themselves."""
        given = {name: k for name, k in (("date", day), ("clock", clock)) if k is not None}
        spare = {"year", "month", "day", "ordinal"} if day is None else set()
        spare |= {"hour", "hhmm", "hhmmss", "minute", "second"} if clock is None else set()
        parts = given | {part: k for part, k in self._parts.items() if part in spare}
        if "milli" in self._parts and ("second" in parts or self._has_whole_seconds(clock)):
            parts["milli"] = self._parts["milli"]
        if parts == given:
            return TimeColumns(tuple(given.values()), _day_and_clock if len(given) == 2 else None)
        return TimeColumns(tuple(parts.values()), partial(_from_parts, tuple(parts)))

    def _has_whole_seconds(self, clock: int | None) -> bool:
        return clock is not None and self._mostly(lambda cell: cell[-3:-2] == ":" == cell[-6:-5], clock)


def _day_and_clock(day: str, clock: str) -> str:
    return f"{day if len(day) != 8 else spell_out(day)} {clock}"


def _days(millionths: str) -> str:
    whole, _, fraction = millionths.strip().replace(",", ".").partition(".")
    return f"{whole[:-6]}.{whole[-6:]}{fraction}" if (whole + fraction).isdecimal() else f"{millionths}?"


def _whole(cell: str, part: str) -> int:
    """Read one part of a date, or return -1. Only seconds may have a fraction."""
    text, _, fraction = MONTH_NUMBERS.get(cell.lower(), cell).replace(",", ".").partition(".")
    exact = not fraction.strip("0") or (part == "second" and fraction.isdecimal())
    return int(text) if exact and text.isdecimal() and len(text) < 9 else -1


def _from_parts(names: tuple[str, ...], *cells: str) -> str:
    """Write the time that some parts give. If they give none, they come back as they were."""
    texts = {name: cell.strip() for name, cell in zip(names, cells, strict=True)}
    parts = {name: _whole(text, name) for name, text in texts.items() if name in _PARTS}
    if any(value not in _PARTS[name][1] for name, value in parts.items()):
        return " ".join(cells) + "?"
    day = spell_out(texts.get("date", ""))
    if "year" in parts:
        year = parts["year"] + (0 if parts["year"] > 99 else 2000 if parts["year"] < 69 else 1900)
        if "day" in parts:
            day = f"{year}-{parts['month']:02}-{parts['day']:02}"
        else:
            day = str(date(year, 1, 1) + timedelta(parts["ordinal"] - 1))
    if "hhmmss" in parts:
        parts["hhmm"], parts["second"] = divmod(parts["hhmmss"], 100)
    hour, minute = divmod(parts.get("hhmm", 100 * parts.get("hour", 0) + parts.get("minute", 0)), 100)
    clock = texts.get("clock") or f"{hour:02}:{minute:02}:{parts.get('second', 0):02}"
    fraction = texts.get("second", "").replace(",", ".").partition(".")[2]
    fraction = f"{parts['milli']:03}" if "milli" in parts else fraction
    return (f"{day} {clock}.{fraction}" if fraction else f"{day} {clock}").strip()
