"""Time stamps as programs send them, in seconds since 1970."""

import reprlib
from bisect import bisect_right
from contextlib import suppress
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np

from streamslds.estimators import schedule
from streamslds.support.arrays import LARGEST, Array

_LEAST_COUNTS = (1e11, 1e14, 1e17)  # of milli-, micro- and nanoseconds


def epoch_scale(count: float) -> int:
    """Return the ticks a second of a count since 1970: 1, 10**3, 10**6 or 10**9.

    No two of these units give the same size for any date from 1973 to 5138.
    """
    return int(1000 ** bisect_right(_LEAST_COUNTS, count))


def seconds(time: Any) -> float:
    """Return a number of seconds, a datetime, a datetime64 or ISO 8601 text as seconds.

    A date without a zone is in UTC.

    >>> seconds("1970-01-01T01:00:01.5+01:00"), seconds(np.datetime64(1_500_000_000, "ns")), seconds(7)
    (1.5, 1.5, 7.0)
    """
    with suppress(ValueError, OverflowError):
        if isinstance(time, str) and not time.isdecimal():
            return schedule.seconds(datetime.fromisoformat(time.strip().upper()))
        if isinstance(time, Real | datetime | np.datetime64) and not isinstance(time, bool):
            return schedule.seconds(time)
    raise ValueError(f"time must be a finite number of seconds or an ISO 8601 date, not {reprlib.repr(time)}")


def since_1970(time: Any) -> float:
    """Do as `seconds` does, but tell a number's unit by its size. The number may come as text.

    >>> since_1970(1_700_000_000_500), since_1970("1700000000500000000"), since_1970(12.5)
    (1700000000.5, 1700000000.5, 12.5)
    """
    if type(time) is str:
        with suppress(ValueError):
            time = int(time) if time.isdecimal() else float(time)
    count = seconds(time)
    # Nanoseconds have more digits than a float, so whole numbers are divided as they came.
    return (time if type(time) is int else count) / epoch_scale(count)


def since_1970_many(times: Any) -> Array:
    """Return `since_1970` of each time in an array or a list.

    >>> since_1970_many([1_700_000_000_500, 1_700_000_000_250_000_000, 12]).tolist()
    [1700000000.5, 1700000000.25, 12.0]
    """
    array = np.asarray(times)
    if array.dtype.kind not in "fiu":
        return np.array([since_1970(time) for time in array.tolist()], dtype=np.float64)
    scales = 1000 ** np.searchsorted(_LEAST_COUNTS, array, side="right")
    if array.dtype.kind == "f":
        return np.asarray(array / scales, dtype=np.float64)
    whole, rest = np.divmod(array, scales.astype(array.dtype))  # nanoseconds have more digits than a float
    return np.asarray(whole + rest / scales, dtype=np.float64)


def seconds_many(times: Any) -> Array:
    """Return `seconds` of each time in an array, a list or a data frame's column."""
    array = np.asarray(times)
    if array.ndim != 1:
        raise ValueError(f"times must have one entry a sample, not be {reprlib.repr(times)}")
    if array.dtype.kind == "M":
        found = (array - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    elif array.dtype.kind in "fiu":
        found = array.astype(np.float64, copy=False)
    else:
        return np.array([seconds(time) for time in times], dtype=np.float64)
    if len(found) and not np.abs(found).max() <= LARGEST:
        seconds(float(found[np.argmin(np.abs(found) <= LARGEST)]))
    return found
