"""Identifying a model from the first samples of a stream."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np

from streamslds.estimators.clock import Clock, period
from streamslds.feed import Channels, Feed
from streamslds.feed.policy import LEARNER
from streamslds.identification import identify
from streamslds.identification.log import FEWEST_READINGS, LONG_GAP
from streamslds.model import Model
from streamslds.river.stepper import Features, time_of

# A sample's numeric features, and its time.
Kept = tuple[dict[Hashable, float], float | None]


def keep(x: Features, time: Hashable | None, before: Sequence[Kept]) -> Kept:
    """Return a checked copy of the numbers in a sample that follows those `before`."""
    when = time_of(x, time)
    keys = [key for key, value in x.items() if key != time and isinstance(value, Real | np.bool_)]
    feed = Feed(Channels(tuple(map(str, keys))), None, LEARNER)
    entry = feed.check([x[key] for key in keys], None, when)
    pairs = zip(keys, np.frombuffer(entry.data, "<f8").tolist(), strict=True)
    kept = {key: value for key, value in pairs if not math.isnan(value)}, entry.time
    if before and kept != before[-1]:
        feed.resume(before[-1][1], {})
        feed.offer(entry)
    return kept


def identified(samples: Sequence[Kept]) -> tuple[Model, list[Hashable], int]:
    """Return a model, the features that are its sensors, and the first sample since the last long gap."""
    counts = Counter(key for values, _ in samples for key in values)
    keys = sorted((key for key, count in counts.items() if count >= FEWEST_READINGS), key=str)
    if not keys:
        raise ValueError(f"no feature is a number in at least {FEWEST_READINGS} of them")
    dt = None
    strides = np.ones(len(samples), dtype=np.int64)
    if samples[0][1] is not None:
        times = np.array([time for _, time in samples], dtype=float)
        dt = period(times)
        # Any gap past the long one cuts the record just the same, so it needs no more empty rows.
        strides = Clock(dt).take_many(times).clip(max=LONG_GAP + 2)
    rows = strides.cumsum() - 1
    Y = np.full((rows[-1] + 1, len(keys)), np.nan)
    Y[rows] = [[values.get(key, math.nan) for key in keys] for values, _ in samples]
    start = int(max(np.flatnonzero(strides > LONG_GAP + 1), default=0))
    return identify(Y, sensors=[str(key) for key in keys], dt=dt), keys, start
