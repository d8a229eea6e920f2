"""The rows of the table. Each is made from `times`, which has our time and the peer's for each round."""

import numpy as np

from benchmarks.common import duration

HEADINGS = ["case", "time", "against", "time", "ratio", "aim"]


def speed_ratio(times):
    """Return how many times as fast as the peer we are, in the median round."""
    return np.median(times[:, 1] / times[:, 0])


def as_fast(case, against, times, aim=""):
    return _row(case, against, times, f"{figure(speed_ratio(times))} as fast", aim)


def as_long(case, against, times, aim=""):
    return _row(case, against, times, f"{figure(speed_ratio(times[:, ::-1]))} the time", aim)


def figure(ratio):
    decimals = 3 if ratio < 0.1 else 2 if ratio < 10 else 0
    return f"{ratio:,.{decimals}f}×"


def _row(case, against, times, ratio, aim):
    ours, theirs = map(duration, np.median(times, axis=0))
    return [case, ours, against, theirs, ratio, aim]
