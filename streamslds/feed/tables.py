"""Gathering a whole table's single readings into samples at once, as `Assembly` does one by one."""

import math

import numpy as np
from numpy.typing import NDArray

from streamslds.estimators.clock import period as usual_period
from streamslds.feed.grid import SLACK, SPREAD
from streamslds.support.arrays import Array


def assemble(
    times: Array, channels: NDArray[np.integer], values: Array, width: int, dt: float | None
) -> tuple[Array, Array]:
    """Gather the readings of regular sensors, which are in order of time.

    Return the samples' times and their rows of `width` channels. Without `dt`, the period is that of the
    channel that is read most often.

    >>> times, channels = np.array([0.9, 1.1, 2.0]), np.array([1, 0, 0])
    >>> assemble(times, channels, np.array([5.0, 4.0, 6.0]), 2, 1.0)[1].tolist()
    [[4.0, 5.0], [6.0, nan]]
    """
    if not len(times):
        return times, np.empty((0, width))
    if dt is None:
        busiest = np.unique(times[channels == np.bincount(channels).argmax()])
        dt = usual_period(busiest) if len(busiest) > 1 else math.inf
    reach = (SPREAD + SLACK) * dt
    begins_sample = np.diff(times, prepend=-math.inf) > reach
    begins_sample[0] = True
    for cluster in _crowded_clusters(times, channels, begins_sample, width, reach):
        for place in _later_beginnings(times[cluster], channels[cluster], reach):
            begins_sample[cluster.start + place] = True
    starts = np.flatnonzero(begins_sample)
    ends = np.append(starts[1:], len(times)) - 1
    table = np.full((len(starts), width), math.nan)
    table[begins_sample.cumsum() - 1, channels] = values
    return (times[starts] + times[ends]) / 2, table


def _crowded_clusters(
    times: Array, channels: NDArray[np.integer], begins: NDArray[np.bool_], width: int, reach: float
) -> list[slice]:
    """Return the clusters of stamps that hold several samples: they are too wide, or read a channel twice."""
    starts = np.flatnonzero(begins)
    stops = np.append(starts[1:], len(times))
    cluster_of = begins.cumsum() - 1
    stamp_of = np.empty((len(starts), width))
    stamp_of[cluster_of, channels] = times
    is_crowded = times[stops - 1] - times[starts] > reach
    is_crowded[cluster_of[stamp_of[cluster_of, channels] != times]] = True
    return list(map(slice, starts[is_crowded].tolist(), stops[is_crowded].tolist()))


def _later_beginnings(times: Array, channels: NDArray[np.integer], reach: float) -> list[int]:
    """Return the places in a crowded cluster at which its second and later samples begin."""
    beginnings = []
    earliest = float(times[0])
    stamps: dict[int, float] = {}
    for place, (time, channel) in enumerate(zip(times.tolist(), channels.tolist(), strict=True)):
        if time - earliest > reach or stamps.setdefault(channel, time) != time:
            first = int(np.searchsorted(times[:place], time))  # readings that share this stamp go with it
            beginnings.append(first)
            earliest = time
            stamps = dict.fromkeys(channels[first : place + 1].tolist(), time)
    return beginnings
