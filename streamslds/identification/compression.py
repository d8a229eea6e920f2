"""Recognising a log that a historian has compressed, and giving it back its noise.

A historian keeps only the readings that it needs to stay within a set deviation of the signal, and an export
draws straight lines between them. A model of such a log expects far less noise than the live feed has.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamslds.support.arrays import Array, Mask

# A sensor is interpolated if this share of its readings lies on sloping straight lines, with so many corners.
ON_LINES = 0.3
FEWEST_CORNERS = 10
# The lines carry this share of its movement. Those of a staircase that drifts do not.
CARRIED = 0.2
# The corners stand out by at least so many rounding steps. A smooth curve that is rounded has smaller ones.
SHARP = 6
# Numbers may have been through single precision.
_PRECISION = 1e-6
# What the lines leave out, as a share of the distance of a typical corner from its neighbours' chord.
# Found by simulating swinging-door compression, at deviations of 1 to 8 times the noise.
LOST_NOISE = 0.45
_MOST_SPLITS = 20

Rows = NDArray[np.intp]


class Interpolation(NamedTuple):
    """The `rows` of a column that were drawn on lines, and the standard deviation of what they lack."""

    rows: Mask
    noise: float


def find_interpolation(column: Array) -> Interpolation | None:
    """Return how a column was interpolated, or None if its readings are a sensor's own."""
    values = np.unique(column[~np.isnan(column)])
    if len(values) < 2 * FEWEST_CORNERS:
        return None
    rounding = max(np.diff(values).min(), _PRECISION * np.abs(values).max())
    on_line = np.abs(np.diff(column, 2, prepend=np.nan, append=np.nan)) <= 2.01 * rounding
    seen = ~np.isnan(column)
    if on_line.sum() < ON_LINES * seen.sum():
        return None
    corners = _corners(column, np.flatnonzero(seen & ~on_line), rounding)
    if len(corners) < FEWEST_CORNERS:
        return None

    # A line that is level is left alone: it is as likely to be a quantity at rest.
    drawn = np.zeros(len(column), bool)
    drawn[corners[0] : corners[-1]] = np.repeat(np.diff(column[corners]) != 0, np.diff(corners))
    drawn[corners] = False
    drawn &= seen
    before, corner, after = corners[:-2], corners[1:-1], corners[2:]
    chord = column[before] + (column[after] - column[before]) * (corner - before) / (after - before)
    distance = float(np.median(np.abs(column[corner] - chord)))
    steps = np.nan_to_num(np.abs(np.diff(column, prepend=np.nan)))
    carries = steps[drawn].sum() >= CARRIED * steps.sum()
    if drawn.sum() < ON_LINES * seen.sum() or not carries or distance < SHARP * rounding:
        return None
    return Interpolation(drawn, LOST_NOISE * distance)


def _corners(column: Array, sharp: Rows, rounding: float) -> Rows:
    """Add to the `sharp` corners those that lines need to fit the readings, as Douglas and Peucker do."""
    corners = sharp
    rows = np.arange(len(column))
    for _ in range(_MOST_SPLITS):
        misses = np.nan_to_num(np.abs(column - np.interp(rows, corners, column[corners])))
        worst = np.maximum.reduceat(misses, corners)
        line = np.searchsorted(corners, rows, side="right") - 1
        needed = np.flatnonzero((misses == worst[line]) & (misses > 1.01 * rounding))
        if not len(needed):
            break
        corners = np.union1d(corners, needed)
    return corners
