"""Dates and times of day as they are spelled in cells."""

import math
import re
from collections.abc import Iterable
from datetime import date, datetime, time, timedelta, timezone
from typing import NamedTuple

from streamslds.files.options import DATE_ORDERS
from streamslds.support.text import EPOCH

_MONTHS = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
)
MONTH_NUMBERS = {
    name[:length]: str(number)
    for names in _MONTHS
    for number, name in enumerate(names.split(), 1)
    for length in (3, 4, 10)
    if name[:length] != "jui"
} | {"mrz": "3"}
# Hours east of UTC. CST is North America's.
_ZONES = {"wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONES |= {"jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? ")
_YEAR_LAST = re.compile(r"^([a-z]{3} \d\d?) (\d\d:.*) (\d{4})$")  # Java's and C's Jan 31 12:00:00 CET 2024
_CLOCK_FIRST = re.compile(r"^(\d\d?:[\d:.,]+(?: [ap]m)?),? (\d+[-/.]\w+[-/.]\d+)$")  # LabVIEW's
# A PLC's DT# before a date, and the name that Java, JavaScript and Go give the zone after its offset.
_FRILLS = re.compile(
    r"^(?:l?dt|dtl)#|(?:(?<=[-+]\d{4})|(?<=[-+]\d\d:\d\d)|(?<=\dz)) ?(?:\[.*\]|\(.*\)|[a-z]{3,5})$"
)
_DATE = re.compile(
    r"""(?: (\d{4}|\d\d?) (?P<mark>[-/.]) (\d\d?) (?P=mark) (\d{4}|\d\d?) (?!\d)
          | (?P<day>\d{4}|\d\d?) [-/.\ ]{0,2} (?P<month>[a-zäéû]{3,10}) [-/.,\ ]{0,2} (?P<year>\d{4}|\d\d)
          | (?P<month_first>[a-zä]{3,9}) [-/.\ ]{1,2} (?P<then_day>\d\d?) [-/,\ ]{1,2} (?P<then_year>\d{4})
        ) (?: [-t_:,\ ]+ (?P<clock>.+) )?""",
    re.VERBOSE | re.ASCII,
)
_CLOCK = re.compile(
    r"""(\d\d?) (?: :(\d\d) (?: :(\d\d) (?:[.,](\d+))? )? )? \s* (?:([ap])\.?m\.?)? \s*
        (?P<zone> z | (?:utc|gmt)? (?: ([-+]) (\d\d?) :? (\d\d)? )? | [a-z]{3,4} )""",
    re.VERBOSE | re.ASCII,
)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t_ ]?(\d\d)(\d\d)(\d\d(?:\.\d+)?)?(z|[-+]\d\d:?\d\d|))?", re.ASCII
)
STOPWATCH = re.compile(
    r"(?:(?P<days>\d{1,5}) days?,? )?(?:(?P<hours>\d{1,6}):)?"
    r"(?P<minutes>\d{1,6}):(?P<seconds>[0-5]\d(?:[.,]\d{1,12})?)",
    re.ASCII,
)
_LONGEST = 100


class Clock(NamedTuple):
    """A time of day, and its offset from UTC if it gives one."""

    elapsed: timedelta
    zone: timezone | None


class Stamp(NamedTuple):
    """A date and time. `days` holds the date under each order of its parts that gives a real one."""

    days: dict[str, date]
    certain: bool  # the spelling leaves no doubt: the year comes first in full, or the month has a name
    clock: Clock

    def moment(self, order: str) -> datetime:
        """The date and time, with the date's parts read in this order."""
        return datetime.combine(self.days[order], time(), self.clock.zone) + self.clock.elapsed


def read_clock(text: str) -> Clock | None:
    """Read a time of day such as "07", "7:05:30.5 PM" or "19:05+01:00"."""
    match = _CLOCK.fullmatch(text.strip().lower()) if len(text) <= _LONGEST else None
    if match is None:
        return None
    hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
    if match[5]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match[5] == "p")
    elapsed = timedelta(hours=hour, minutes=minute, seconds=second + float(f"0.{match[4] or 0}"))
    offset = timedelta(hours=int(match[8] or 0), minutes=int(match[9] or 0))
    if minute > 59 or second > 60 or elapsed > timedelta(days=1) or offset > timedelta(hours=15):
        return None
    if match["zone"].isalpha() and match["zone"] not in ("z", "utc", "gmt"):
        hours = _ZONES.get(match["zone"])
        return None if hours is None else Clock(elapsed, timezone(timedelta(hours=hours)))
    return Clock(elapsed, timezone(-offset if match[7] == "-" else offset) if match["zone"] else None)


def is_clock(text: str) -> bool:
    """Tell whether a cell is a time of day or a stopwatch's time, and not just a small number."""
    return ":" in text and bool(STOPWATCH.fullmatch(text.strip()) or read_clock(text))


def spell_out(text: str) -> str:
    """Put the marks into a date such as 20240131 or 20240131T120000. Other text is returned as it is."""
    match = _COMPACT.fullmatch(text.strip().lower())
    if match is None:
        return text
    clock = f" {match[4]}:{match[5]}:{match[6] or '00'}{match[7]}" if match[4] else ""
    return f"{match[1]}-{match[2]}-{match[3]}{clock}"


def read_stamp(text: str) -> Stamp | None:
    """Read a date with or without a time of day, or return None if it is not one."""
    if len(text) > _LONGEST:
        return None
    text = _CLOCK_FIRST.sub(r"\2 \1", _FRILLS.sub("", " ".join(text.lower().split())))
    if text[:1].isalpha():
        text = _YEAR_LAST.sub(r"\1 \3 \2", _WEEKDAY.sub("", text))
    match = _DATE.fullmatch(text)
    clock = read_clock(_with_colons(match["clock"] or "0")) if match else None
    if match is None or clock is None:
        return None
    if match["mark"]:
        first, second, third = match.group(1, 3, 4)
    else:
        first = match["day"] or match["then_day"]
        third = match["year"] or match["then_year"]
        second = MONTH_NUMBERS.get(match["month"] or match["month_first"], "0")
    readings = ((third, second, first), (third, first, second), (first, second, third))
    certain = len(first) == 4 or not match["mark"]
    if certain:
        readings = (readings[2 if len(first) == 4 else 0],) * 3
    days = {order: day for order, parts in zip(DATE_ORDERS, readings, strict=True) if (day := _day(*parts))}
    return Stamp(days, certain, clock) if days else None


def rough_seconds(text: str) -> float:
    """Return a date, with its parts in any order that fits, or a number, as seconds; or else NaN."""
    if stamp := read_stamp(text):
        return (stamp.moment(next(iter(stamp.days))).replace(tzinfo=None) - EPOCH).total_seconds()
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def possible_orders(texts: Iterable[str], *, more_to_come: bool) -> list[str]:
    """Narrow down the order of day, month and year from a log's dates, reading no more than it takes.

    An order is out if it gives a date that does not exist, or if another explains a passing midnight
    as the next day and it does not.
    """
    orders = list(DATE_ORDERS)
    last = None
    dotted = False
    differ = more_to_come
    for text in texts:
        stamp = read_stamp(text)
        if stamp is None or not (valid := [order for order in orders if order in stamp.days]):
            continue
        orders = valid
        if stamp.certain and last is None:
            return ["year-first"]
        if last is not None and stamp.clock.elapsed != last.clock.elapsed:
            onward = 1 if stamp.clock.elapsed < last.clock.elapsed else -1  # a log may run backwards
            passed = [order for order in orders if (stamp.days[order] - last.days[order]).days == onward]
            orders = passed or orders
        if len(orders) == 1:
            return orders
        last = stamp
        dotted = bool(re.match(r"\s*\d+\.", text))
        differ |= stamp.days.get("day-first") != stamp.days.get("month-first")
    if last is None:
        return ["year-first"]
    # Without evidence for it, nobody means 24/01/05 year first, or 01.02.2024 month first.
    orders = [order for order in orders if order != "year-first"]
    return orders if differ and not dotted else orders[:1]


def _with_colons(clock: str) -> str:
    """After a date, 12.30.05 and 12-30-05 are times of day, and so is 12:30:05:250."""
    clock = re.sub(r"^(\d\d?)([-.])(\d\d)\2(\d\d)", r"\1:\3:\4", clock)
    return re.sub(r"(?<=:\d\d:\d\d):(?=\d{3})", ".", clock)


def _day(year: str, month: str, day: str) -> date | None:
    if len(year) < 2 or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return date(century + int(year), int(month), int(day))
    except ValueError:
        return None
