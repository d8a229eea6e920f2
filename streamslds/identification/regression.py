"""The one-step predictor as a regression on the past, from second moments alone.

A row of regressors is [d[k], d[k-1], ..., d[k-lags], 1], where d holds the standardised readings and then
the commands. Each sensor first gets an autoregression on its own past. A ridge regression on everything
then corrects that, so a short log yields independent channels and a long one a full multivariable model.
Some combinations of readings follow the past almost exactly (a control law, a mass balance) and others are
mostly noise. No one penalty suits both, so each canonical direction of the readings gets its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh, solve_triangular

from streamslds.identification.log import Log, Piece
from streamslds.support.arrays import Array

DEPTHS = (1, 2, 3, 4, 6, 9, 13, 19, 28, 40)
RIDGES = (1e-8, 1e-5, 1e-3, 0.01, 0.1, 0.3, 1.0, 3.0, 10.0)
# Twice the held-out log-likelihood that other channels must add: the best of many tries gains some by luck.
LEAST_GAIN = 10.0


class Penalty(NamedTuple):
    """How many lags of the other channels may be used, and the ridge on their weights."""

    depth: int
    ridge: float


ALONE = Penalty(-1, 0.0)


class Setting(NamedTuple):
    """A penalty for each canonical direction, and that of the pilot fit which finds the directions."""

    pilot: Penalty
    each: tuple[Penalty, ...]


@dataclass(frozen=True)
class Predictor:
    """y[k] - mean = weights (regressors - mean) + e, with `noise` the covariance of e.

    `moments` is the covariance of the regressors, without their final 1.
    """

    weights: Array
    mean: Array
    noise: Array
    moments: Array

    @property
    def residual(self) -> Array:
        """The matrix that takes centered regressors to e."""
        return np.eye(*self.weights.shape) - self.weights


def gram(records: list[Array], pieces: list[Piece], lags: int) -> Array:
    """Sum the outer products of the pieces' regressors.

    Only the products with the present row are summed. One lag later on both sides, the same rows meet but
    for one at each end of a piece.
    """
    width = records[0].shape[1]
    total, ends = np.zeros(((lags + 1) * width + 1,) * 2), np.zeros((2, len(pieces), lags * width))
    for k, (record, start, stop) in enumerate(pieces):
        shifted = [records[record][start - lag : stop - lag] for lag in range(lags + 1)]
        total[:width, :-1] += np.hstack([shifted[0].T @ rows for rows in shifted])
        ends[:, k] = [records[record][end - lags : end][::-1].ravel() for end in (start, stop)]
        changes = np.cumsum((ends[0, k] - ends[1, k]).reshape(lags, width), axis=0)
        total[-1] += np.append(shifted[0].sum(axis=0) + np.vstack([np.zeros(width), changes]), stop - start)
    total[width:-1, :width], total[:, -1] = total[:width, width:-1].T, total[-1]
    change = ends[0].T @ ends[0] - ends[1].T @ ends[1]
    for at in range(0, lags * width, width):
        later = total[at + width : at + 2 * width, width:-1]
        later[...] = total[at : at + width, : lags * width] + change[at : at + width]
    return total


class Regression:
    """The predictors that one set of rows supports."""

    def __init__(self, log: Log, sums: Array, feedthrough: bool) -> None:
        self.p, self.width = len(log.sensors), len(log.center)
        self.first = self.p if feedthrough else self.width
        rows = sums[-1, -1]
        means = sums[-1, :-1] / rows
        # One mean for all lags: a drift in the log must not become a trend that is extrapolated.
        self.mean = means[: self.width]
        shift = means - np.tile(self.mean, log.lags + 1)
        self.moments = sums[:-1, :-1] / rows - np.outer(means, means) + np.outer(shift, shift)
        self.moments += np.diag(np.tile(log.floor**2, log.lags + 1))
        self.own = np.zeros((self.p, len(means)))
        for sensor in range(self.p):
            past = np.arange(sensor + self.width, len(means), self.width)
            weights = _autoregression(self.moments, sensor, past, rows)
            self.own[sensor, past[: len(weights)]] = weights
        self.unexplained = self.moments[:, : self.p] - self.moments @ self.own.T

    def weights(self, penalty: Penalty) -> Array:
        """Return the weights under one penalty, which grows with the lag."""
        weights = self.own.copy()
        used = slice(self.first, (penalty.depth + 1) * self.width)
        lag = np.arange(used.start, used.stop) // self.width
        if len(lag):
            normal = self.moments[used, used] + np.diag(penalty.ridge * lag.clip(1))
            weights[:, used] += np.linalg.solve(normal, self.unexplained[used]).T
        return weights

    def directions(self, pilot: Penalty) -> Array:
        """Return, as rows, combinations of the readings, those that gain most from other channels first."""
        return eigh(self._noise(self.weights(pilot)), self._noise(self.own))[1].T

    def predictor(self, setting: Setting) -> Predictor:
        """Return the predictor with the covariance of its errors on these same rows."""
        directions = self.directions(setting.pilot)
        corrections = {penalty: self.weights(penalty) - self.own for penalty in set(setting.each)}
        along = [row @ corrections[penalty] for row, penalty in zip(directions, setting.each, strict=True)]
        weights = self.own + np.linalg.solve(directions, np.array(along))
        moments = self.moments
        if setting.pilot == ALONE:
            # Channels that drifted together by chance must not be tied together by the choice of states.
            channel = np.arange(len(moments)) % self.width
            moments = moments * (channel[:, None] == channel)
        return Predictor(weights, self.mean, self._noise(weights), moments)

    def errors(self, penalty: Penalty, sums: Array) -> Array:
        """Return the summed outer products of the errors on other rows, given their `gram`."""
        residual = np.eye(*self.own.shape) - self.weights(penalty)
        affine = np.column_stack([residual, -residual @ np.resize(self.mean, len(self.moments))])
        return affine @ sums @ affine.T

    def _noise(self, weights: Array) -> Array:
        residual = np.eye(*weights.shape) - weights
        return residual @ self.moments @ residual.T


def _autoregression(moments: Array, target: int, past: NDArray[np.integer], rows: float) -> Array:
    """Regress a channel on as many of its own lags as Akaike's criterion allows."""
    factor = np.linalg.cholesky(moments[np.ix_(past, past)])
    gains = solve_triangular(factor, moments[past, target], lower=True, check_finite=False)
    left = moments[target, target] - np.cumsum(np.append(0, gains**2))
    count = int(np.argmin(rows * np.log(left) + 2 * np.arange(len(left))))
    return np.linalg.solve(factor[:count, :count].T, gains[:count])


def best_setting(log: Log, regressions: list[Regression], held_out: list[Array]) -> Setting:
    """Return the penalties with the least error on the rows that each regression has not seen."""
    p, rows = len(log.sensors), log.rows
    depths = sorted({min(depth, log.lags) for depth in DEPTHS})
    penalties = [ALONE, *(Penalty(depth, ridge) for depth in depths for ridge in RIDGES)]
    handicap = np.array([0 if penalty == ALONE else LEAST_GAIN / rows for penalty in penalties])
    errors = np.array(
        [
            [
                regression.errors(penalty, sums) + np.diag(sums[-1, -1] * log.floor[:p] ** 2)
                for penalty in penalties
            ]
            for regression, sums in zip(regressions, held_out, strict=True)
        ]
    )
    pilot = penalties[np.argmin(np.linalg.slogdet(errors.sum(axis=0))[1] + handicap)]
    if pilot == ALONE:
        return Setting(ALONE, (ALONE,) * p)

    # Each fold finds its own directions, and they are matched by rank. Neighbours in rank vote too.
    variances = np.zeros((len(penalties), p))
    for regression, fold in zip(regressions, errors, strict=True):
        directions = regression.directions(pilot)
        variances += (directions @ fold * directions).sum(axis=2)
    padded = np.pad(np.log(variances), ((0, 0), (1, 1)), mode="edge")
    losses = (padded[:, :-2] + 2 * padded[:, 1:-1] + padded[:, 2:]) / 4 + handicap[:, None]
    return Setting(pilot, tuple(penalties[best] for best in losses.argmin(axis=0)))
