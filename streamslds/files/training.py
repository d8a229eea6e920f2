"""Logs as the evenly sampled records that identification needs."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from streamslds.estimators import clock
from streamslds.estimators.schedule import MAX_GAP
from streamslds.feed import Channels
from streamslds.feed.rows import Rows
from streamslds.files.assembling import shortest_period
from streamslds.files.log import Log
from streamslds.identification.log import LONG_GAP
from streamslds.support.arrays import Array
from streamslds.support.time_names import words

_MOST_FILLED = 1_000_000  # samples that a log may span however few rows it has
_LABEL_WORDS = frozenset({"anomaly", "attack", "changepoint", "class", "fault", "flag", "label", "labels"})


class Recording(NamedTuple):
    """One log in memory: a row of `values` for each of its rows, and their `times` if it has any."""

    label: str
    values: Array
    times: Array | None


def read_recording(
    log: Log, channels: Channels, period: float | None, progress: Callable[[float | None], None]
) -> Recording:
    """Read a whole log, at eight bytes a reading."""
    blocks = []
    for rows in log.blocks(channels, period):
        blocks.append(rows)
        progress(log.progress())
    if not blocks:
        raise ValueError("no row could be read")
    whole = Rows.joined(blocks)
    return Recording(log.label, whole.values, whole.times if log.timed else None)


def not_readings(
    recordings: Sequence[Recording], names: Sequence[str], keep: Collection[str]
) -> dict[str, str]:
    """Find the columns that are plainly not measurements, and give the reason for each."""
    reasons = {}
    for k, name in enumerate(names):
        columns = [recording.values[:, k] for recording in recordings]
        seen = np.concatenate([column[~np.isnan(column)] for column in columns])
        if name in keep:
            continue
        if not seen.size:
            reasons[name] = "is empty"
        elif _is_label(name, seen):
            reasons[name] = "looks like a label"
        elif all(map(_counts, columns)):
            reasons[name] = "only counts the rows"
    return reasons


def sample_period(recordings: Sequence[Recording], *, hold: bool = False) -> float | None:
    """Return the usual step between rows, which all the logs with times must share.

    With `hold`, rows in which nothing changed may be absent.
    """
    periods = {
        r.label: _period(r.times, hold) for r in recordings if r.times is not None and len(r.times) > 1
    }
    if not periods:
        return None
    (first, period), *others = periods.items()
    for label, other in others:
        if abs(other / period - 1) > 0.05:
            raise ValueError(
                f"{first} has a row every {period:g} s but {label} every {other:g} s. "
                "Resample them to one period"
            )
    return period


def uneven_share(recording: Recording, period: float) -> float:
    """Return the share of steps that are far from a whole number of periods."""
    if recording.times is None or len(recording.times) < 2:
        return 0.0
    steps = np.diff(recording.times) / period
    return float(np.mean(np.abs(steps - steps.round().clip(1)) > 0.25))


def on_grid(recording: Recording, period: float | None, *, hold: bool = False) -> list[Array]:
    """Put rows of NaN where the times show a short gap, as the monitor will, and cut at the long gaps."""
    if recording.times is None or period is None:
        return [recording.values]
    # A long gap starts a new record, and so costs no memory.
    longest = MAX_GAP if hold else LONG_GAP
    steps = clock.Clock(period).take_many(recording.times)
    cuts = np.flatnonzero(steps > longest)
    steps[cuts] = 1
    if steps.sum() > max(_MOST_FILLED, 100 * len(steps)):
        raise ValueError(
            f"{recording.label}: nearly all of its samples, {period:g} s apart, are absent. Check --period"
        )
    records = []
    for values, part in zip(np.split(recording.values, cuts), np.split(steps, cuts), strict=True):
        places = part.cumsum() - part[0]
        records.append(np.full((places[-1] + 1, values.shape[1]), np.nan))
        records[-1][places] = values
    return records


def _period(times: Array, hold: bool) -> float:
    if hold:
        return float(f"{shortest_period(times):.6g}")
    steps = np.diff(times)
    usual = np.quantile(steps, 0.5, method="lower")
    if np.median(np.abs(steps - usual)) > 0.05 * usual and len(steps) > 100:
        return float(f"{clock.period(times):.6g}")
    # The mean of the ordinary steps sees through a clock that is rounded.
    return float(f"{steps[np.abs(steps / usual - 1) < 0.4].mean():.6g}")


def _is_label(name: str, values: Array) -> bool:
    """Tell whole numbers under a name such as `attack`, or one number under a name such as `deviceId`."""
    identifies = re.search(r"(?:^|[\W_])(?i:id)$|[a-z]I[Dd]$", name) and not np.ptp(values)
    return bool(identifies or _LABEL_WORDS.intersection(words(name))) and np.array_equal(
        values, values.round()
    )


def _counts(column: Array) -> bool:
    """Tell whether a column always rises, and but for gaps by one step."""
    steps = np.diff(column)
    if len(steps) < 2 or not (steps > 0).all():
        return False
    multiples = steps / np.median(steps)
    whole = np.isclose(multiples, multiples.round(), rtol=1e-6, atol=0)  # a steady totaliser's are not
    return bool(whole.mean() >= 0.99 and np.isclose(multiples, 1, rtol=1e-6, atol=0).mean() >= 0.8)
