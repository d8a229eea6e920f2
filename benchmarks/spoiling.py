"""Putting outages, trips and sensor faults into a clean training log."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

KINDS = ("outage", "trip", "offset", "trip", "freeze")
SHORTEST, LONGEST = 20, 150  # rows in one fault


class Fault(NamedTuple):
    kind: str
    rows: slice
    sensors: np.ndarray


def spoil(clean, share, seed):
    """Return a copy of the readings with faults in about this share of the rows, and those faults."""
    random = np.random.default_rng(seed)
    readings = clean.copy()
    moving = np.flatnonzero(np.nanstd(clean, axis=0) > 0)
    taken = np.zeros(len(clean), bool)
    faults = []
    while (wanted := int(share * len(clean)) - taken.sum()) >= SHORTEST:
        length = min(random.integers(SHORTEST, LONGEST + 1), wanted)
        start = random.integers(SHORTEST, len(clean) - length - SHORTEST)
        rows = slice(start, start + length)
        if taken[start - SHORTEST : rows.stop + SHORTEST].any():
            continue
        kind = KINDS[(seed + len(faults)) % len(KINDS)]
        count = random.integers(2, max(2, len(moving) // 3) + 1) if kind == "trip" else 1
        fault = Fault(kind, rows, random.choice(moving, count, replace=False))
        for sensor in fault.sensors:
            readings[rows, sensor] = _faulty(kind, clean[:, sensor], rows, random)
        taken[rows] = True
        faults.append(fault)
    return readings, faults


def _faulty(kind, column, rows, random):
    """Return one sensor's readings during a fault. Missing readings stay missing."""
    true = column[rows]
    spread = np.nanstd(column)
    if kind == "outage":
        return 0 * true
    if kind == "freeze":
        return 0 * true + column[rows.start - 1]
    if kind == "offset":
        return true + random.choice([-1, 1]) * random.uniform(2, 5) * spread
    # In a trip the quantity runs down within a few rows, to zero or to well below its usual values.
    lowest = np.nanmin(column)
    rest = max(0.0, lowest - 3 * spread) if lowest >= 0 else 0.0
    running = 1 - lfilter([0.5], [1, -0.5], np.ones(len(true)))
    noise = 0.3 * np.nanmedian(np.abs(np.diff(column))) * random.standard_normal(len(true))
    return running * true + (1 - running) * rest + noise
