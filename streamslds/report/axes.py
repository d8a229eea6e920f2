"""Round ticks for values and for time."""

import math
from datetime import timedelta

import numpy as np

from streamslds.report.bins import Bins
from streamslds.support.arrays import Array
from streamslds.support.text import EPOCH, is_date

Tick = tuple[float, str]

_DAY = 86400
_TIME_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, _DAY)
_DAY_STEPS = (2, 4, 7, 14, 28, 56, 91, 182, 365)


def value_ticks(low: float, high: float, most: int) -> list[Tick]:
    """Return at most `most` round values from `low` to `high`, with their labels."""
    least = (high - low) / (most - 1)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least * 0.999)
    values = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return [(value, f"{value:.10g}") for value in values]


def time_ticks(bins: Bins, most: int) -> list[Tick]:
    """Return round times, as sample indices with labels. The first series of `bins` is the time."""
    seen = ~np.isnan(bins.low[:, 0])
    times = bins.low[seen, 0]
    indices = bins.edges[:-1][seen]
    if len(times) < 2 or (np.diff(times) <= 0).any():
        ticks = value_ticks(bins.start, max(bins.stop, bins.start + most), most)
        return [(index, f"#{label}") for index, label in ticks if index < bins.stop]
    ticks = _round_times(times, most)
    places = np.interp([time for time, _ in ticks], times, indices)
    # Ticks inside a gap that the monitor did not bridge would fall on top of each other.
    kept: list[Tick] = []
    for place, (_, label) in zip(places, ticks, strict=True):
        if not kept or place - kept[-1][0] > (bins.stop - bins.start) / (2 * most):
            kept.append((float(place), label))
    return kept


def _round_times(times: Array, most: int) -> list[Tick]:
    first = float(times[0])
    last = float(times[-1])
    if not (is_date(first) and is_date(last)):
        return [(time, f"{label} s") for time, label in value_ticks(first, last, most)]
    least = (last - first) / most
    steps = (*_TIME_STEPS, *(days * _DAY for days in _DAY_STEPS))
    step = next((step for step in steps if step >= least), _DAY * math.ceil(least / _DAY))
    if step < 60:
        form = "%H:%M:%S"
    elif step < _DAY:
        form = "%H:%M" if last - first < _DAY else "%d %b %H:%M"
    else:
        form = "%d %b" if last - first < 300 * _DAY else "%d %b %Y"
    moments = range(math.ceil(first / step) * step, math.floor(last) + 1, step)
    return [
        (moment, (EPOCH + timedelta(seconds=moment)).strftime(form).lstrip("0" * (step >= _DAY)))
        for moment in moments
    ]
