"""The one-step predictor as a regression on the past, from second moments alone.

A row of regressors is [d[k], d[k-1], ..., d[k-lags], 1], where d holds the standardised readings and then
the commands. Each sensor first gets an autoregression on its own past. A ridge regression on everything
then corrects that, so a short log yields independent channels and a long one a full multivariable model.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve_triangular

from streamslds.arrays import Array
from streamslds.identification.log import Log, Piece

CHUNK = 4096
DEPTHS = (1, 2, 3, 4, 6, 9, 13, 19, 28, 40)
RIDGES = (1e-8, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


class Setting(NamedTuple):
    """How many lags of the other channels a sensor may use (-1: none), and the penalty on them."""

    depth: int
    ridge: float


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
    """Sum the outer products of the pieces' regressors, a chunk at a time."""
    size = (lags + 1) * records[0].shape[1] + 1
    total = np.zeros((size, size))
    for record, start, stop in pieces:
        for first in range(start, stop, CHUNK):
            block = records[record][first - lags : min(first + CHUNK, stop)]
            past = sliding_window_view(block, lags + 1, axis=0)[:, :, ::-1].transpose(0, 2, 1)
            rows = np.column_stack([past.reshape(len(past), -1), np.ones(len(past))])
            total += rows.T @ rows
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

    def weights(self, setting: Setting) -> Array:
        """Return the predictor's weights. The penalty grows with the lag."""
        weights = self.own.copy()
        used = slice(self.first, (setting.depth + 1) * self.width)
        lag = np.arange(used.start, used.stop) // self.width
        if len(lag):
            normal = self.moments[used, used] + np.diag(setting.ridge * lag.clip(1))
            weights[:, used] += np.linalg.solve(normal, self.unexplained[used]).T
        return weights

    def predictor(self, setting: Setting) -> Predictor:
        """Return the predictor with the covariance of its errors on these same rows."""
        weights = self.weights(setting)
        residual = np.eye(*weights.shape) - weights
        return Predictor(weights, self.mean, residual @ self.moments @ residual.T, self.moments)


def _autoregression(moments: Array, target: int, past: Array, rows: float) -> Array:
    """Regress a channel on as many of its own lags as Akaike's criterion allows."""
    factor = np.linalg.cholesky(moments[np.ix_(past, past)])
    gains = solve_triangular(factor, moments[past, target], lower=True, check_finite=False)
    left = moments[target, target] - np.cumsum(np.append(0, gains**2))
    count = int(np.argmin(rows * np.log(left) + 2 * np.arange(len(left))))
    return np.linalg.solve(factor[:count, :count].T, gains[:count])


def best_setting(log: Log, regressions: list[Regression], held_out: list[Array]) -> Setting:
    """Return the setting whose errors on the held-out rows have the least generalised variance."""
    p = len(log.sensors)

    def loss(setting: Setting) -> float:
        errors = np.diag(log.floor[:p] ** 2)
        for regression, sums in zip(regressions, held_out, strict=True):
            residual = np.eye(p, len(sums) - 1) - regression.weights(setting)
            affine = np.column_stack([residual, -residual @ np.tile(regression.mean, log.lags + 1)])
            errors += affine @ sums @ affine.T / log.rows
        return float(np.linalg.slogdet(errors)[1])

    depths = sorted({min(depth, log.lags) for depth in DEPTHS})
    return min([Setting(-1, 0.0), *(Setting(depth, ridge) for depth in depths for ridge in RIDGES)], key=loss)
