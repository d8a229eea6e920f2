"""The ranges of time that the engineer wants left out of a fit."""

import math
import reprlib
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, time, tzinfo
from typing import Any, NamedTuple

import numpy as np

from streamslds.estimators.schedule import seconds
from streamslds.identification.given import Given
from streamslds.support.arrays import Mask
from streamslds.support.text import format_time

_EXAMPLE = "2024-03-01T08:00/2024-03-01T14:30"


class TimeRange(NamedTuple):
    """The times from `start` to `end`, both included, and the range as it was `written`."""

    start: float
    end: float
    written: str


def time_ranges(exclude: Iterable[Any] | None, zone: tzinfo = UTC) -> list[TimeRange]:
    """Read ranges that are text, "START/END", or pairs. Dates that name no zone are in `zone`."""
    ranges = []
    for given in [exclude] if isinstance(exclude, str) else exclude or ():
        written = reprlib.repr(given) if not isinstance(given, str) else repr(given)
        ends = given.split("/") if isinstance(given, str) else given
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise ValueError(f"cannot exclude {written}: a range is START/END, such as {_EXAMPLE}")
        try:
            start = _moment(ends[0], zone, is_end=False)
            end = _moment(ends[1], zone, is_end=True)
        except (TypeError, ValueError):
            raise ValueError(
                f"cannot exclude {written}: START and END are dates such as {_EXAMPLE}, or numbers"
            ) from None
        if not start <= end:
            raise ValueError(f"cannot exclude {written}: it ends before it starts")
        ranges.append(TimeRange(start, end, written))
    return ranges


def excluded_rows(given: Given, ranges: Iterable[TimeRange]) -> Mask:
    """Tell which rows of the tables, end to end, lie in any range. Without times, the row numbers count."""
    stamps = np.concatenate(given.times or given.rows)
    excluded = np.zeros(len(stamps), bool)
    for start, end, written in ranges:
        inside = (start <= stamps) & (stamps <= end)
        if not inside.any():
            raise ValueError(f"cannot exclude {written}: no row lies in it. {_extent(given)}")
        excluded |= inside
    return excluded


def _moment(value: Any, zone: tzinfo, *, is_end: bool) -> float:
    """Return one end of a range as a number. An empty end is open, and a day at the end counts in full."""
    if isinstance(value, str):
        value = _parsed(value.strip())
    if value is None:
        return math.inf if is_end else -math.inf
    if type(value) is date:
        value = datetime.combine(value, time.max if is_end else time.min)
    if isinstance(value, datetime) and value.tzinfo is None:
        value = value.replace(tzinfo=zone)
    return seconds(value)


def _parsed(text: str) -> float | date | None:
    if not text:
        return None
    with suppress(ValueError):
        return float(text)
    with suppress(ValueError):
        return date.fromisoformat(text)
    return datetime.fromisoformat(text)


def _extent(given: Given) -> str:
    stamps = np.concatenate(given.times or given.rows)
    if not len(stamps):
        return "The log is empty"
    if given.times:
        return f"The log runs from {format_time(stamps.min())} to {format_time(stamps.max())}"
    return f"The log has no times, so give row numbers from 0 to {stamps.max()}"
