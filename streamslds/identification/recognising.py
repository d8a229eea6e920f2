"""Telling a sensor's kind from its readings in a log."""

import math

import numpy as np

from streamslds.support.arrays import Array

# The full turn of each usual unit of angle. A range starts at zero, or is centred on it.
TURNS = {
    360.0: "degrees",
    2 * math.pi: "radians",
    400.0: "gon",
    6400.0: "mils",
    3600.0: "tenths of a degree",
    1.0: "turns",
}
# The share of a turn by which rounding may carry a reading past the end of its range: 6.2832 is over 2π.
ROUNDING = 0.003
# The same for an offset or noise that is added after the wrap.
OFFSET = 0.1


def angle_range(column: Array) -> tuple[float, float] | None:
    """Return the range at whose ends the readings wrap, if they do.

    They do if their steps of over half a turn, taken the short way round, are like their other steps.
    """
    x = column[~np.isnan(column)]
    if len(np.unique(x)) < 8:
        return None
    steps, found = np.abs(np.diff(x)), []
    for turn in TURNS:
        wraps = steps > turn / 2
        start = _range_start(x, turn) if wraps.any() else None
        if start is None:
            continue
        # A long step is the likelier to cross the seam, so the steps are weighted by their length.
        others = np.sort(steps[~wraps])
        usual = others[np.searchsorted(others.cumsum(), others.sum() / 2)] if others.any() else 0.0
        short_way = float(np.median(np.abs(turn - steps[wraps])))
        # A flow that switches between nothing and about 360 does not move on the side of zero.
        both_sides = all(len(np.unique(x[side])) > 1 for side in (x < start + turn / 2, x > start + turn / 2))
        if both_sides and short_way <= min((2 if wraps.sum() >= 5 else 3.5) * usual, turn / 4):
            # Readings that spill over a turn count against it.
            spill = max(0.0, np.ptp(x) - turn)
            found.append(((short_way + spill) / turn, start, start + turn))
    return min(found)[1:] if found else None


def _range_start(x: Array, turn: float) -> float | None:
    """Return where a range of one turn starts, if the readings keep to one, or nearly so."""
    low, high = float(x.min()), float(x.max())
    start = min(0.0, -turn / 2, key=lambda usual: max(usual - low, high - usual - turn))
    outside = max(start - low, high - start - turn)
    if outside <= ROUNDING * turn:
        return start
    if outside > OFFSET * turn:
        return None
    # A noisy signal that switches between nothing and about a turn is outside the range too, but it
    # stays at the two ends.
    inside = (x > start + 3 * outside) & (x < start + turn - 3 * outside)
    if inside.mean() < 0.1:
        return None
    # An offset that is added after the wrap moves both ends alike. Noise that is added spills over both.
    return (low + high - turn) / 2 if high - low <= turn else start


def is_rotation(unwrapped: list[Array], turn: float) -> bool:
    """Tell an angle that keeps turning one way, like a shaft's, from one that wanders."""
    steps = np.concatenate([np.diff(record[~np.isnan(record)]) for record in unwrapped])
    return bool(abs(steps.sum()) > max(2 * turn, 0.5 * np.abs(steps).sum()))


def is_totaliser(records: list[Array]) -> bool:
    """Tell whether the readings only ever count up, but for restarts and a rare correction."""
    rises = restarts = falls = 0
    for record in records:
        x = record[~np.isnan(record)]
        restarted = (x[1:] < x[:-1] / 2) & (x[:-1] > 0)
        rises += int((x[1:] > x[:-1]).sum())
        restarts += int(restarted.sum())
        falls += int(((x[1:] < x[:-1]) & ~restarted).sum())
    return rises >= 10 + 4 * restarts + 100 * falls


def reading_period(records: list[Array]) -> int:
    """Return the usual number of rows from one reading to the next."""
    gaps = _gaps(records)
    return int(np.quantile(gaps, 0.5, method="lower")) if len(gaps) >= 3 else 1


def looks_on_change(records: list[Array]) -> bool:
    """Tell whether cells seem to be empty because the value has not moved.

    Then they are empty at uneven intervals, and the readings lack the small steps that any sensor makes.
    """
    gaps = _gaps(records)
    steps = np.abs(np.concatenate([np.diff(record[~np.isnan(record)]) for record in records]))
    if (gaps > 1).sum() < max(5, 0.01 * len(gaps)) or not np.median(steps):
        return False
    if np.median(gaps) > 1 and np.mean(np.abs(gaps / np.median(gaps) - 1) <= 0.25) > 0.8:
        return False
    # Of normal steps, 0.54 r lie below r times the median, for a small r.
    expected = 0.54 * min(1.0, np.quantile(steps, 0.02, method="lower") / np.median(steps))
    return bool(expected > 0.04 and len(steps) * (expected - 0.02) > 5)


def _gaps(records: list[Array]) -> Array:
    return np.concatenate([np.diff(np.flatnonzero(~np.isnan(record))) for record in records]).astype(float)
