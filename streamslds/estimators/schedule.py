"""Checking the times that samples bring against the clock, and placing the samples that a gap lacks."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamslds.estimators.clock import Clock
from streamslds.estimators.forms import rows_of
from streamslds.kernel.jit import Real, Vector, compiled, ready
from streamslds.support.arrays import LARGEST, Array, shaped

MAX_GAP = 10_000
_TOO_MANY_PERIODS = MAX_GAP + 1.5  # A step of this many would round to a longer gap.
# The missing samples that the gaps of one block may add, since its result has a row for each.
MAX_BLOCK_GAPS = 1_000_000

Time = float | datetime | np.datetime64


class Schedule(NamedTuple):
    """Consecutive samples' times (NaN if none), how many are missing before each, and the clock after."""

    times: Array
    gaps: NDArray[np.int64]
    clock: Clock


def next_time(clock: Clock, time: Time | None) -> tuple[float | None, int]:
    """Return the next sample's time, and how many samples are missing before it. Nothing changes."""
    last = clock.time
    if time is None:
        return None if last is None or clock.dt is None else last + clock.dt, 0
    time = seconds(time)
    if last is None:
        return time, 0
    if time <= last:
        raise ValueError(f"time must increase, but {time!r} follows {last!r}")
    if clock.dt and (periods := (time - last) / clock.dt) >= _TOO_MANY_PERIODS:
        raise ValueError(
            f"time {time!r} is {periods:.6g} periods after {last!r}, and a gap may have at most "
            f"{MAX_GAP} samples; if the time is right, call flush() and reset() first"
        )
    return time, clock.periods(time) - 1


def schedule(clock: Clock, times: Any, count: int) -> Schedule:
    """Do as `next_time` for the next `count` samples, on a copy of the clock."""
    clock = clock.copy()
    if times is None:
        return _counted_on(clock, count)
    stamps = _all_seconds(times)
    if stamps is not None and stamps.shape == (count,):
        longest = ready(_longest_step)(stamps, math.nan if clock.time is None else clock.time)
        if longest < clock.one:
            clock.tick_many(stamps)
            return Schedule(stamps, np.zeros(count, np.int64), clock)
        if clock.dt and longest / clock.dt < _TOO_MANY_PERIODS:
            return Schedule(stamps, clock.take_many(stamps) - 1, clock)
    return _one_by_one(clock, rows_of("times", times, count))


def prepare() -> None:
    """Compile what `schedule` needs, so that no block waits for it."""
    ready(_longest_step)


def _counted_on(clock: Clock, count: int) -> Schedule:
    """Schedule samples that bring no times. They get some if the clock has both a time and a period."""
    if clock.time is None or clock.dt is None:
        times = np.full(count, math.nan)
    else:
        times = np.append(clock.time, np.full(count, clock.dt)).cumsum()[1:]
        clock.tick_many(times)
    return Schedule(times, np.zeros(count, np.int64), clock)


def _one_by_one(clock: Clock, given: Sequence[Any]) -> Schedule:
    """Schedule times of any kind, or name the first row whose time is refused."""
    times = np.full(len(given), math.nan)
    gaps = np.zeros(len(given), np.int64)
    for k, each in enumerate(given):
        try:
            time, gaps[k] = next_time(clock, each)
        except ValueError as error:
            raise ValueError(f"row {k}: {error}") from None
        if time is not None:
            times[k] = time
            clock.tick(time, int(gaps[k]) + 1)
    return Schedule(times, gaps, clock)


def gap_times(last: float, time: float, gap: int, dt: float) -> Array:
    """Return the times of the samples missing between two others: a period apart, if they then fit."""
    spacing = dt if (gap + 0.25) * dt < time - last else (time - last) / (gap + 1)
    return last + np.arange(1, gap + 1) * spacing


def with_gaps(plan: Schedule, last: float | None) -> tuple[Array, NDArray[np.int64]]:
    """Return the times with those of the missing samples among them, and where the given ones stand."""
    times, gaps, clock = plan
    if not np.count_nonzero(gaps):
        return times, np.arange(len(times))
    if (missing := int(gaps.sum())) > MAX_BLOCK_GAPS:
        raise ValueError(
            f"the gaps of these rows have {missing:,} samples, and those of one block may have "
            f"{MAX_BLOCK_GAPS:,}: pass fewer rows at a time"
        )
    rows = np.cumsum(gaps + 1) - 1
    every = np.empty(len(times) + missing)
    every[rows] = times
    for k in np.flatnonzero(gaps).tolist():
        start = times[k - 1] if k else last
        assert start is not None and clock.dt is not None
        every[rows[k] - gaps[k] : rows[k]] = gap_times(start, times[k], gaps[k], clock.dt)
    return every, rows


def is_irregular(time: Any, last: Any, dt: float) -> Any:
    """Tell whether a step, or each of many, differs from the period by more than its times' rounding."""
    return abs(time - last - dt) > 1e-9 * dt + 1e-15 * abs(time)


def seconds(time: Any) -> float:
    """Return a time in seconds. A date without a time zone is taken as UTC."""
    if type(time) in (float, int, np.float64) and abs(time) <= LARGEST:
        return float(time)
    if isinstance(time, datetime):
        time = (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
    elif isinstance(time, np.datetime64):
        time = _since_1970(time)
    return float(shaped("time", time, ()))


@compiled(Vector, Real)
def _longest_step(times: Array, last: float) -> float:
    """Return the longest step through these times from `last`, which may be NaN.

    It is infinite if some time is not finite, or is no later than the one before.
    """
    longest = 0.0
    for time in times:
        if time <= last or not abs(time) <= LARGEST:
            return math.inf
        if time - last > longest:
            longest = time - last
        last = time
    return longest


def _since_1970(time: Any) -> Any:
    return (time - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _all_seconds(times: Any) -> Array | None:
    """Return numbers or NumPy dates in seconds; None for anything that must be read one by one."""
    try:
        array = np.asarray(times)
    except ValueError:
        return None
    if isinstance(times, np.ma.MaskedArray) or array.dtype.kind not in "fiuM":
        return None
    return _since_1970(array) if array.dtype.kind == "M" else array.astype(np.float64)
