"""Finding the readings at which a sensor is at the end of its range.

Readings pile up at a sensor's highest or lowest value for two reasons. The quantity may really rest there, as
sunlight does at night. Or it goes on, and the sensor cannot follow. Only the second is saturation, and the
other channels tell the two apart: they say that the quantity went beyond that value.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamslds.identification.given import held
from streamslds.support.arrays import Array, Mask

# A pile-up has at least so many readings, and so many times as many as the values next to it.
FEWEST_PINNED = 10
PILE_UP = 3
# A sensor with fewer values than this moves between levels, and has no range to reach the end of.
FEWEST_VALUES = 12
# At a limit, the other channels put the quantity beyond it by this many of their usual errors, on average.
BEYOND = 1.5
# They must tell the quantity well: their error is at most this share of its spread.
TOLD_WITHIN = 0.5
# A quantity that runs into a limit is often near it: this share of the other readings lies in the
# nearest tenth of their span. A flow that stops is not.
OFTEN_NEAR = 0.02
_MOST_ROWS = 10_000


class Limits(NamedTuple):
    """The readings at which a sensor saturates, where it does."""

    floor: float | None
    ceiling: float | None


def find_limits(table: Array, sensor: int) -> Limits:
    """Return the limits of one column of a table of all channels, with NaN where a reading is missing."""
    column = table[:, sensor]
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    if len(values) < FEWEST_VALUES:
        return Limits(None, None)
    low = float(values[0]) if _piles_up(counts) else None
    high = float(values[-1]) if _piles_up(counts[::-1]) else None
    if low is None and high is None:
        return Limits(None, None)

    rows = slice(None, None, len(table) // _MOST_ROWS + 1)
    readings = column[rows]
    free = ~np.isnan(readings) & (readings != low) & (readings != high)
    if free.sum() < 10 * table.shape[1]:
        return Limits(None, None)
    expected = _expected(readings, np.delete(held(table[rows]), sensor, axis=1), free)
    error = np.std((readings - expected)[free])

    def confirmed(limit: float | None, outwards: int) -> float | None:
        pinned = readings == limit
        if limit is None or not pinned.any() or error > TOLD_WITHIN * readings[free].std():
            return None
        near = np.abs(readings[free] - limit) < 0.1 * np.ptp(readings[free])
        goes_on = outwards * np.mean(expected[pinned] - limit) > BEYOND * error
        return limit if goes_on and near.mean() >= OFTEN_NEAR else None

    return Limits(confirmed(low, -1), confirmed(high, 1))


def _piles_up(counts: NDArray[np.intp]) -> bool:
    """Tell whether the first of the sorted values is far more common than those after it."""
    return bool(counts[0] >= max(FEWEST_PINNED, PILE_UP * counts[1:6].mean()))


def _expected(readings: Array, others: Array, fitted: Mask) -> Array:
    """Return the readings' regression on the other channels, as found on the `fitted` rows."""
    others = np.nan_to_num(others - others[fitted].mean(axis=0))
    spread = others[fitted].std(axis=0)
    others = others[:, spread > 0] / spread[spread > 0]
    mean = readings[fitted].mean()
    return mean + others @ np.linalg.lstsq(others[fitted], readings[fitted] - mean, rcond=1e-4)[0]
