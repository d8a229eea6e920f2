"""Recognising a sensor whose log a historian has compressed, and drawing what the compression removed.

A historian keeps only the readings that it needs to stay within a tolerance of the signal. Its export fills
the rows between with straight lines (swinging door) or with the last kept value (deadband). What is lost is
unknown but for that tolerance, which the kept points reveal.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamslds.support.arrays import Array, Mask

# A sensor is compressed if this share of its readings was filled in.
FILLED_IN = 0.3
# Numbers may have been through single precision.
_PRECISION = 1e-6

# The lines have at least so many slopes that differ by this share. A drive or a pump has only a few rates.
FEWEST_SLOPES = 5
_OTHER_SLOPE = 0.05
# The lines carry this share of the sensor's movement. Those of a staircase that drifts do not.
CARRIED = 0.2
# The corners stand out by at least so many rounding steps. A smooth curve that is rounded has smaller ones.
SHARP = 6
# This share of the corners lies within so many tolerances of the chord between their neighbours. That is the
# median over real and simulated sensors, compressed at 3 to 20 times their noise.
CORNER_SHARE = 0.75
CORNER_DISTANCE = 2.3
_MOST_SPLITS = 20
_PRUNINGS = 8

# A deadband shows in at least so many steps. It is the size that all but this share of them reach, since a
# historian also keeps a reading when a set time has passed.
FEWEST_STEPS = 10
_TIMED_SHARE = 0.1
# Readings cross a deadband only just, so this share of the steps is less than half as large again.
JUST_ACROSS = 0.4
# It is at least so many times the distance between the sensor's values. A rounded reading moves by just one.
FINER = 2.5

# The largest standard deviations of a draw, in tolerances: white noise, and a wander between the kept points.
WHITE = 0.75
WANDER = 0.3
# Short lines hide little but the sensor's noise, and long ones may hide anything. So a draw fades to a share
# of those sizes that is this many rows over the length of a line, within these bounds.
FADING_ROWS = 4
FAINTEST = (0.12, 0.4)
# It swells and fades in a cycle of so many rows, or fewer if a short log would have too few cycles.
CYCLE = 400
FEWEST_CYCLES = 5

Rows = NDArray[np.intp]


class Compression(NamedTuple):
    """How a column was compressed.

    Attributes:
        method: "interpolated" or "held": how the export filled the rows between the kept points.
        kept: The rows of those points.
        tolerance: How far a reading that was not kept may have been from the export.
    """

    method: str
    kept: Rows
    tolerance: float

    @property
    def spacing(self) -> float:
        """The mean number of rows from one kept point to the next."""
        return float(np.diff(self.kept).mean())


def find_compression(column: Array) -> Compression | None:
    """Return how a column was compressed, or None if its readings are a sensor's own."""
    values = np.unique(column[~np.isnan(column)])
    if len(values) < FEWEST_STEPS:
        return None
    return _find_deadband(column, values) or _find_lines(column, values)


def restored(column: Array, compression: Compression, random: np.random.Generator) -> Array:
    """Return the column with a draw of what the compression has removed.

    How much of the tolerance the noise and the movement filled is unknown, and a feed that is compressed too
    has neither. So the draw swells and fades again and again, and the model learns to count on no one size.
    """
    kept = compression.kept
    rows = np.arange(len(column))
    walk = random.standard_normal(len(column)).cumsum()
    # A Brownian bridge over n rows has a mean variance of n/6.
    spans = np.diff(kept, append=len(column))[np.searchsorted(kept, rows, side="right").clip(1) - 1]
    wander = (walk - np.interp(rows, kept, walk[kept])) * np.sqrt(6 / spans)
    removed = WHITE * random.standard_normal(len(column)) + WANDER * wander
    cycle = min(CYCLE, len(column) / FEWEST_CYCLES)
    swell = np.sin(2 * np.pi * rows / cycle).clip(_faintest(compression))
    drawn = (column + compression.tolerance * swell * removed).clip(np.nanmin(column), np.nanmax(column))
    return np.where(_filled_in(column, kept), drawn, column)


def _faintest(compression: Compression) -> float:
    """Return the share of its size to which a draw fades. Held values have noise enough in their steps."""
    if compression.method == "held":
        return 0.0
    return float(np.clip(FADING_ROWS / compression.spacing, *FAINTEST))


def _filled_in(column: Array, kept: Rows) -> Mask:
    """Tell which readings the export has made up. A quantity that rests at zero or at an extreme is true."""
    filled = np.zeros(len(column), bool)
    filled[kept[0] : kept[-1]] = True
    filled[kept] = False
    at_rest = np.isin(column, [0, np.nanmin(column), np.nanmax(column)])
    return filled & ~at_rest & ~np.isnan(column)


def _find_deadband(column: Array, values: Array) -> Compression | None:
    """Find held values that move by a least step, which is far more than the sensor can resolve."""
    seen = np.flatnonzero(~np.isnan(column))
    steps = np.abs(np.diff(column[seen]))
    kept = seen[1:][steps > 0]
    if len(kept) < FEWEST_STEPS or np.mean(steps == 0) < FILLED_IN:
        return None
    steps = steps[steps > 0]
    tolerance = float(np.quantile(steps, _TIMED_SHARE))
    just_across = np.mean((steps >= tolerance) & (steps < 1.5 * tolerance))
    if just_across < JUST_ACROSS or tolerance < FINER * np.median(np.diff(values)):
        return None
    return Compression("held", np.union1d(kept, seen[[0, -1]]), tolerance)


def _find_lines(column: Array, values: Array) -> Compression | None:
    """Find straight lines of many slopes that meet in sharp corners."""
    rounding = max(np.diff(values).min(), _PRECISION * np.abs(values).max())
    on_line = np.abs(np.diff(column, 2, prepend=np.nan, append=np.nan)) <= 2.01 * rounding
    seen = ~np.isnan(column)
    if on_line.sum() < FILLED_IN * seen.sum():
        return None
    corners = _corners(column, np.flatnonzero(seen & ~on_line), rounding)

    # A line that is level shows nothing: it is as likely to be a quantity at rest.
    rises = np.abs(np.diff(column[corners]))
    spans = np.diff(corners)
    inner_rows = np.diff(seen.cumsum()[corners]) - 1
    sloping = (rises > 0) & (inner_rows > 0)
    slopes = np.unique(np.round(np.log(rises[sloping] / spans[sloping]) / _OTHER_SLOPE))
    if len(slopes) < FEWEST_SLOPES or inner_rows[sloping].sum() < FILLED_IN * seen.sum():
        return None
    if (rises / spans * inner_rows)[sloping].sum() < CARRIED * np.nansum(np.abs(np.diff(column))):
        return None
    if np.median(_distances(column, corners)) < SHARP * rounding:
        return None
    # A point that was kept between two rows of the export bends the line at both.
    apart = corners[np.diff(corners, prepend=-2) > 1]
    tolerance = np.quantile(_distances(column, apart), CORNER_SHARE) / CORNER_DISTANCE
    return Compression("interpolated", corners, float(tolerance))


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
    # An early split may have fallen on a line. Every other one goes at a time, as two may share a corner.
    for turn in range(_PRUNINGS):
        needless = np.flatnonzero(_distances(column, corners) <= 1.01 * rounding) + 1
        corners = np.delete(corners, needless[needless % 2 == turn % 2])
    return corners


def _distances(column: Array, corners: Rows) -> Array:
    """Return how far each inner corner lies from the chord between its neighbours."""
    before = corners[:-2]
    corner = corners[1:-1]
    after = corners[2:]
    chord = column[before] + (column[after] - column[before]) * (corner - before) / (after - before)
    return np.abs(column[corner] - chord)
