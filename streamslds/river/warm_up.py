"""Identifying a model from the first samples of a stream."""

from collections import Counter
from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np

from streamslds.identification import identify
from streamslds.identification.log import FEWEST_READINGS, LONG_GAP
from streamslds.model import Model
from streamslds.river.stepper import Features, Reading, read

# A sample's numeric features, and its time.
Kept = tuple[dict[Hashable, float], float | None]


def keep(x: Features, time: Hashable | None, before: Sequence[Kept]) -> Kept:
    """Return a checked copy of the numbers in a sample that follows those `before`."""
    _, when = read(x, (), time)
    keys = [key for key, value in x.items() if key != time and isinstance(value, Real | np.bool_)]
    pairs = zip(keys, read(x, keys, None).values, strict=True)
    kept = {key: value for key, value in pairs if value is not None}, when
    last = before[-1][1] if before else None
    if when is not None and last is not None and when <= last and kept != before[-1]:
        raise ValueError(f"time must increase, but {when!r} follows {last!r}")
    return kept


def identified(samples: Sequence[Kept]) -> tuple[Model, list[Hashable], list[Reading]]:
    """Return a model, the features that are its sensors, and the readings since the last long gap."""
    counts = Counter(key for values, _ in samples for key in values)
    keys = sorted((key for key, count in counts.items() if count >= FEWEST_READINGS), key=str)
    if not keys:
        raise ValueError(f"no feature is a number in at least {FEWEST_READINGS} of them")
    readings = [Reading(tuple(values.get(key) for key in keys), time) for values, time in samples]

    dt, strides = None, np.ones(len(samples), dtype=int)
    if readings[0].time is not None:
        intervals = np.diff(np.array([reading.time for reading in readings], dtype=float))
        dt = float(np.median(intervals))
        # Any gap past the long one cuts the record just the same, so it needs no more empty rows.
        strides[1:] = np.clip(intervals / dt + 0.5, 1, LONG_GAP + 2)
    rows = strides.cumsum() - 1
    Y = np.full((rows[-1] + 1, len(keys)), np.nan)
    Y[rows] = np.array([reading.values for reading in readings], dtype=float)
    start = max(np.flatnonzero(strides > LONG_GAP + 1), default=0)
    return identify(Y, sensors=[str(key) for key in keys], dt=dt), keys, readings[start:]
