"""How far the channels of each row disagree, under a Gaussian that the faulty rows have not spoilt."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamslds.support.arrays import Array, Mask

# The Gaussian is fitted to at most so many rows, evenly spread.
MOST_ROWS = 5000
# Distances are smoothed over so many rows, because a fault lasts and noise does not.
SMOOTHING = 9
# A row is unusual if its strangeness is over this: one channel five standard deviations out.
UNUSUAL = 25.0
# Channels agree if their strangeness is under this.
ORDINARY = 6.0
# The most sensors that are blamed for one stretch.
MOST_CULPRITS = 50
_CONCENTRATION_STEPS = 8
_MOST_GROWTH_STEPS = 30


class Agreement:
    """A Gaussian over all channels of a row, fitted to the `kept` rows of a complete, standardised table."""

    def __init__(self, table: Array, kept: Mask) -> None:
        rows = np.flatnonzero(kept)
        sample = table[rows[:: len(rows) // MOST_ROWS + 1]]
        self.mean = sample.mean(axis=0)
        covariance = (sample - self.mean).T @ (sample - self.mean) / len(sample)
        # No relation is taken to be exact, and still less so when there are few rows for each channel.
        ridge = 1e-3 + 0.1 * len(covariance) / len(sample)
        self.covariance = covariance + np.diag(ridge * np.diag(covariance) + 1e-6)
        self.precision = np.linalg.inv(self.covariance)

    def strangeness(self, rows: Array) -> Array:
        """Return by how much each row's squared Mahalanobis distance exceeds what so many channels give."""
        centred = rows - self.mean
        return np.einsum("ki,ki->k", centred @ self.precision, centred) - _allowance(len(self.mean))

    def worst_sensor(self, rows: Array, p: int) -> Array:
        """Return each row's largest squared z-score of any of the first `p` channels, given the others."""
        scores = (rows - self.mean) @ (self.precision[:, :p] / np.sqrt(np.diag(self.precision)[:p]))
        return np.max(scores**2, axis=1)

    def fill(self, table: Array, missing: Mask) -> None:
        """Replace the missing entries of a table by their expected values given the rest of their rows."""
        changes = np.flatnonzero((missing[1:] != missing[:-1]).any(axis=1)) + 1
        for start, stop in pairwise([0, *changes.tolist(), len(table)]):
            # A gap that is shorter than this is smoothed over.
            if stop - start > SMOOTHING // 2 and missing[start].any():
                absent = np.flatnonzero(missing[start]).tolist()
                table[start:stop, absent] -= self.residuals(table[start:stop], absent)

    def z_scores(self, rows: Array, sensor: int) -> Array:
        """Return two columns: a sensor's z-score given the other channels, and its z-score on its own."""
        centred = rows - self.mean
        given_others = centred @ self.precision[sensor] / np.sqrt(self.precision[sensor, sensor])
        return np.column_stack([given_others, centred[:, sensor] / np.sqrt(self.covariance[sensor, sensor])])

    def residuals(self, rows: Array, sensors: list[int]) -> Array:
        """Return the readings of these sensors less what the other channels say that they should be."""
        pull = (rows - self.mean) @ self.precision[:, sensors]
        return np.linalg.solve(self.precision[np.ix_(sensors, sensors)], pull.T).T

    def are_usual(self, rows: Array, channels: slice) -> bool:
        """Tell whether these channels have ordinary values in most of the rows, whatever the others do."""
        centred = (rows - self.mean)[:, channels]
        distances = np.einsum(
            "ki,ik->k", centred, np.linalg.solve(self.covariance[channels, channels], centred.T)
        )
        return bool(np.median(distances) - _allowance(centred.shape[1]) < UNUSUAL)

    def culprits(self, rows: Array, candidates: int, likely: list[int]) -> list[int]:
        """Return a few sensors without which the other channels agree on these rows; or none if none will do.

        The sensors are among the first `candidates` columns. They are chosen greedily, the `likely` first.
        """
        centred = rows - self.mean
        moments = centred.T @ centred / len(rows)
        precision = self.precision
        chosen: list[int] = []
        while not self._agree_without(chosen, moments):
            if len(chosen) == min(candidates, len(moments) - 1, MOST_CULPRITS):
                return []
            others = np.setdiff1d(likely if len(chosen) < len(likely) else range(candidates), chosen)
            pulls = precision[others]
            gains = np.einsum("ij,ij->i", pulls @ moments, pulls) / precision[others, others]
            best = int(others[gains.argmax()])
            chosen.append(best)
            precision = precision - np.outer(precision[best], precision[best]) / precision[best, best]
        # An early choice may have been an honest sensor that the faulty ones had made look wrong.
        for sensor in list(chosen):
            fewer = [other for other in chosen if other != sensor]
            if self._agree_without(fewer, moments):
                chosen = fewer
        return sorted(chosen)

    def _agree_without(self, sensors: list[int], moments: Array) -> bool:
        pulls = self.precision[sensors]
        explained = np.trace(np.linalg.solve(pulls[:, sensors], pulls @ moments @ pulls.T))
        distance = np.vdot(self.precision, moments) - explained
        return bool(distance - _allowance(len(moments) - len(sensors)) < ORDINARY)


def robust_agreement(
    table: Array, usable: Mask, oddness: Callable[[Agreement, Array], Array], core: float
) -> Agreement:
    """Fit the Gaussian to the `usable` rows that are not odd, by a measure such as `Agreement.strangeness`.

    Concentration steps, as in the minimum covariance determinant, find the `core` share of the rows that
    agree best. All rows that are not unusual then join them, again and again. So heavy tails come back, and
    separate clusters do not.
    """
    kept = usable
    for _ in range(_CONCENTRATION_STEPS):
        lasting = uniform_filter1d(oddness(Agreement(table, kept), table), SMOOTHING)
        kept = usable & (lasting <= np.quantile(lasting[usable], core))
    for _ in range(_MOST_GROWTH_STEPS):
        agreement = Agreement(table, kept)
        joining = usable & ~kept & ~unusual(oddness(agreement, table))
        if joining.mean() < 1e-3:
            break
        kept = kept | joining
    return agreement


def unusual(oddness: Array) -> Mask:
    """Tell which rows lie in a run of unusual ones."""
    return uniform_filter1d((oddness > UNUSUAL).astype(float), SMOOTHING) > 0.5


def _allowance(channels: int) -> float:
    """Return the squared distance that is no surprise: half as much again as its mean."""
    return 1.5 * channels
