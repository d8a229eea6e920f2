"""A log's time column as seconds."""

import math
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import islice
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamslds.feed.stamps import epoch_scale
from streamslds.files.cells.dates import (
    STOPWATCH,
    is_clock,
    possible_orders,
    read_clock,
    read_stamp,
    spell_out,
)
from streamslds.files.cells.numbers import Column, Numbers, is_number, is_quantity
from streamslds.files.cells.texts import Texts
from streamslds.files.cells.zones import HOUR, LocalTimes
from streamslds.files.options import DATE_ORDERS, LogOptions
from streamslds.files.source import Problems
from streamslds.support.arrays import Array
from streamslds.support.text import quoted
from streamslds.support.time_names import TIME_UNITS, time_unit, words

DAY = 86400.0
SERIAL_1970 = 25569  # the spreadsheet's number for 1 January 1970
_SERIALS = (32874, 54789)  # 1990 to 2050
# A date up to its hour, its minutes and seconds, and what follows them, such as PM or a zone.
_WITHIN_HOUR = (
    r"^(?P<hour>[^:]+):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:\.\d+)?)"
    r"(?P<rest>(?: ?[A-Za-z+-].*)?)$"
)
# Kept out of the pattern above, which RE2 can then match in one pass.
_UP_TO_HOUR = r"^[^:]{6,}[ Tt_]\d\d?:"


class AmbiguousDates(ValueError):
    """The log does not show whether the day or the month comes first."""


class Times:
    """Reads the cells of a time column, all in the way that its `first` rows are written.

    Dates become seconds since 1970. One without a zone is read as if in UTC, so that it prints as it
    was written.

    Attributes:
        zoned: Whether the times are truly in UTC.
        step: The usual step in the first rows: negative if the newest comes first, 0 if they show none.
        order: The order of a date's parts, once it is known.
    """

    def __init__(self, name: str, first: Sequence[str], options: LogOptions, numbers: Numbers) -> None:
        self.name = name
        self._first = [text.strip() for text in first]
        self._options = options
        self._pattern = options.dates if options.dates and "%" in options.dates else None
        if options.dates not in (None, self._pattern, *DATE_ORDERS):
            raise ValueError(
                f"--dates must be {', '.join(DATE_ORDERS)}, or a pattern such as '%d.%m.%Y %H:%M'"
            )
        self.order = None if self._pattern else options.dates
        self.step = 0.0
        self.zoned = False
        self._column = Column(name, Numbers(numbers.mark, numbers.usual))
        self._scale = 1.0
        self._offset = 0.0
        self._cycle = DAY
        self._form = self._find_form(options.time_unit or time_unit(name))
        self.rewind()

    @property
    def local(self) -> bool:
        """Whether the times are dates in a zone that is not known."""
        return not self.zoned and (self._form == "dates" or bool(self._offset))

    def settle(self, texts: Iterable[str], *, more_to_come: bool) -> None:
        """Find the order of a date's parts, or what 12:30 means, from as many times as it takes."""
        if self._form == "clocks":
            self._cycle = HOUR if _are_minutes(islice(texts, 5000)) else DAY
        elif self._form == "dates" and not (self.order or self._pattern):
            orders = possible_orders(map(spell_out, texts), more_to_come=more_to_come)
            if len(orders) > 1:
                raise AmbiguousDates(
                    "could have the day or the month first. Pass --dates day-first or --dates month-first"
                )
            self.order = orders[0]
        steps = np.diff(self.read(self._first)[0])
        if (steps := steps[np.abs(steps) > 0]).size:
            self.step = float(np.quantile(steps, 0.5, method="higher"))
        self.rewind()

    def rewind(self) -> None:
        """Forget the times read so far, to read the log again."""
        self._last = math.nan
        self._gives_zone: bool | None = None
        zone = self._options.timezone
        self._zone = None if zone is None else LocalTimes(zone, self.step)

    def read(self, texts: Sequence[str], tags: Sequence[Hashable] | None = None) -> tuple[Array, Problems]:
        """Read the next rows' times. A cell that is none gives NaN, and its problem by its place."""
        problems: Problems = {}
        readers = {"dates": self._dates, "clocks": self._clocks, "numbers": self._numbers}
        times, local = readers[self._form](texts, problems)
        missed = np.isnan(times)
        if self._zone and (local := local & ~missed).any():
            own = None if tags is None else [tags[k] for k in np.flatnonzero(local).tolist()]
            times[local] = self._zone.utc(times[local], own)
            self.zoned = True
        for k in np.flatnonzero(missed).tolist():
            problem = f"{quoted(texts[k].strip())} in column {quoted(self.name)} is not a time"
            if k == 0 and math.isnan(self._last):
                problem += ". If it is one, describe it with --dates, such as '%d.%m.%Y %H:%M'"
            problems.setdefault(k, problem)
        if not missed.all():
            self._last = float(times[~missed][-1])
        return times, problems

    def _find_form(self, unit: str | None) -> Literal["dates", "clocks", "numbers"]:
        """Tell how the times are written, from the first cell that is one."""
        for text in self._first:
            # Eight digits are a date, such as 20240131, only if the column's name says so.
            may_be_compact = unit is None and (len(text) > 10 or "date" in words(self.name))
            if self._pattern or read_stamp(spell_out(text) if may_be_compact else text):
                return "dates"
            if is_clock(text):
                return "clocks"
            own_unit = time_unit(text) if is_quantity(text) else None
            if own_unit or is_number(text):
                self._choose_unit(text, own_unit or unit)
                return "numbers"
        return "dates"

    def _choose_unit(self, text: str, unit: str | None) -> None:
        """Settle the scale and the origin of times that are numbers, from the first of them."""
        (value,), problems = self._column.read([text])
        if problems:
            raise ValueError(problems[0])
        serial = _SERIALS[0] <= value < _SERIALS[1]
        if (
            unit is None
            and serial
            and words(self.name) not in (["t"], ["seconds"], ["elapsed"], ["x", "value"])
        ):
            if "dat" not in self.name.lower():
                raise ValueError(
                    f"the first time, {quoted(text)}, could be seconds or a spreadsheet's date. "
                    "Pass --time-unit s or --time-unit days"
                )
            unit = "days"
        self._scale = 1 / epoch_scale(value) if unit is None else TIME_UNITS[unit]
        self._offset = SERIAL_1970 if unit == "days" and serial else 0.0

    def _numbers(self, texts: Sequence[str], problems: Problems) -> tuple[Array, np.ndarray]:
        values, wrong = self._column.read(texts)
        problems |= {k: problem for k, problem in wrong.items() if is_number(texts[k])}
        values[list(wrong)] = math.nan
        if not self._offset:
            times = values * self._scale if self._scale >= 1 else values / round(1 / self._scale)
            return times, np.zeros(len(times), bool)
        # A spreadsheet's days are cut after some digits, which must not turn 12:00:00 into 11:59:59.99.
        times = np.where(np.abs(values) < 2e6, values - self._offset, math.nan) * DAY
        digits = np.array([len(text.strip().replace(",", ".").partition(".")[2]) for text in texts])
        whole = np.abs(times - times.round()) <= DAY * 0.1**digits
        return np.where(whole, times.round(), times.round(3)), np.ones(len(times), bool)

    def _clocks(self, texts: Sequence[str], problems: Problems) -> tuple[Array, np.ndarray]:
        """With no date, each time is taken on the day, or in the hour, that puts it nearest to the last."""
        times = np.fromiter(map(self._clock, texts), float, len(texts))
        wraps = times <= self._cycle  # a stopwatch may also count on
        if wraps.any():
            steps = np.diff(times[wraps], prepend=times[wraps][0] if math.isnan(self._last) else self._last)
            times[wraps] -= self._cycle * np.round(steps / self._cycle).cumsum()
        return times, np.zeros(len(times), bool)

    def _clock(self, text: str) -> float:
        if match := STOPWATCH.fullmatch(text.strip()):
            days, hours, minutes, seconds = (float(part.replace(",", ".")) for part in match.groups("0"))
            if match["hours"] is None and self._cycle == DAY:
                hours = minutes
                minutes = 0
                seconds = 60 * seconds
            elif match["hours"] and minutes >= 60:
                return math.nan
            return DAY * days + HOUR * hours + 60 * minutes + seconds
        if (clock := read_clock(text)) is None:
            return math.nan
        return (clock.elapsed - clock.zone.utcoffset(None) if clock.zone else clock.elapsed).total_seconds()

    def _dates(self, texts: Sequence[str], problems: Problems) -> tuple[Array, np.ndarray]:
        times, zoned = self._read_dates(Texts.of(texts).stripped())
        seen = ~np.isnan(times)
        if self._gives_zone is None and seen.any():
            self._gives_zone = bool(zoned[seen.argmax()])
            self.zoned |= self._gives_zone
        for k in () if self._zone else np.flatnonzero(seen & (zoned != self._gives_zone)).tolist():
            problems[k] = (
                f"only some times, around {quoted(texts[k].strip())}, give their zone. Pass --timezone"
            )
            times[k] = math.nan
        return times, ~zoned

    def _read_dates(self, texts: Texts) -> tuple[Array, np.ndarray]:
        """Return the seconds of dates, and which give their zone.

        Rows of one hour differ only in their minutes and seconds, so the rest is parsed once for them all.
        """
        past_hour = np.zeros(len(texts))
        if not self._pattern:
            texts, past_hour = _split_at_hour(texts)
        hours, positions = texts.distinct()
        dates = [self._date(hour) for hour in hours]
        seconds = np.array([seconds for seconds, _ in dates], float)
        zoned = np.array([zoned for _, zoned in dates], bool)
        return seconds[positions] + past_hour, zoned[positions]

    def _date(self, text: str) -> tuple[float, bool]:
        """Return a date's seconds, or NaN, and whether it gives its zone."""
        with suppress(ValueError, OverflowError):
            if self._pattern:
                moment = datetime.strptime(text, self._pattern)
            elif (stamp := read_stamp(spell_out(text))) and self.order in stamp.days:
                moment = stamp.moment(self.order)
            else:
                return math.nan, False
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp(), moment.tzinfo is not None
        return math.nan, False


def _split_at_hour(dates: Texts) -> tuple[Texts, Array]:
    """Return dates at their full hour, and the seconds past it. A date in any other form stays whole."""
    has_hour = pc.match_substring_regex(dates.array, _UP_TO_HOUR)
    parts = pc.extract_regex(pc.if_else(has_hour, dates.array, pa.scalar("", pa.string())), _WITHIN_HOUR)
    hour, minutes, seconds, rest = parts.flatten()
    full_hours = pc.binary_join_element_wise(hour, rest, pa.scalar(":00:00", pa.string()))
    minutes, seconds = (part.cast(pa.float64()).to_numpy(zero_copy_only=False) for part in (minutes, seconds))
    past_hour = (60 * minutes + seconds).round(6)
    return Texts(pc.coalesce(full_hours, dates.array)), np.where(np.isnan(past_hour), 0.0, past_hour)


def _are_minutes(texts: Iterable[str]) -> bool:
    """Tell whether times such as 22:00 are minutes and seconds: one has a fraction, or is past 24:59."""
    matches = (STOPWATCH.fullmatch(text.strip()) for text in texts)
    return any(
        m and not m["hours"] and (int(m["minutes"]) > 24 or not m["seconds"].isdecimal()) for m in matches
    )
