"""From the regression to a few states: the subspace step.

The state is the part of the past that matters most to future predictions. As in predictor-based subspace
identification, it comes from a singular value decomposition of the predictor's Hankel matrix, weighted by
the noise on one side and by the covariance of the past on the other.
"""

from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.linalg import schur, solve_triangular

from streamslds.identification.delays import with_delay_lines
from streamslds.identification.log import Log
from streamslds.identification.regression import Predictor
from streamslds.model import Model
from streamslds.support.arrays import Array, root

# States have unit variance in the log. A feed may start well outside the log's range without an alarm.
START_VARIANCE = 100.0


@dataclass(frozen=True)
class System:
    """x[k+1] = A x + B c + K e and y = C x + D c + e, in standard units about `mean`."""

    A: Array
    B: Array
    C: Array
    D: Array
    K: Array
    mean: Array

    def errors(self, rows: Array) -> Array:
        """Return the one-step prediction errors on complete rows, starting from the mean state."""
        y, c = np.split(rows - self.mean, [len(self.C)], axis=1)
        y = y - c @ self.D.T
        drive = y @ self.K.T + c @ self.B.T
        # x[k+1] = Σ (A - K C)^j drive[k-j], summed by doubling the span.
        power, span = (self.A - self.K @ self.C).T, 1
        while span < len(rows) and np.abs(power).max() > 1e-12:
            drive[span:] += drive[:-span] @ power
            power, span = power @ power, 2 * span
        y[1:] -= drive[:-1] @ self.C.T
        return y

    def model(self, log: Log, noise: Array) -> Model:
        """Return the system in the plant's units, with attack inputs. `noise` is the covariance of e."""
        p = len(log.sensors)
        y_scale, c_scale = log.scale[:p], log.scale[p:]
        y_mean, c_mean = np.split(log.center + log.scale * self.mean, [p])
        moves = ~log.constant[p:]
        B, D = self.B * moves / c_scale, y_scale[:, None] * self.D * moves / c_scale
        # The floors keep the joint noise covariance definite: no reading or state is ever known exactly.
        factor = root(noise)
        driven = factor @ self.K.T
        Q = driven.T @ driven
        model = Model(
            A=self.A,
            C=y_scale[:, None] * self.C,
            Q=Q + np.diag(1e-6 * np.diag(Q) + 1e-14),
            R=(noise + np.diag(log.floor[:p] ** 2)) * np.outer(y_scale, y_scale),
            S=driven.T @ factor * y_scale,
            P0=START_VARIANCE,
            B_command=B,
            D_command=D,
            x_offset=-B @ c_mean,
            y_offset=y_mean - D @ c_mean,
            sensors=log.sensors,
            commands=log.commands,
        )
        if log.delays:
            model = with_delay_lines(model, log.delays, log.center, log.scale)
        model = model.with_sensor_attacks()
        # A command that never moved has no known effect, so an attack on it has none either.
        moved = list(compress(model.commands, moves))
        return model.with_actuator_attacks(moved) if moved else model


class Realisation:
    """The systems of every order that one predictor gives."""

    def __init__(self, predictor: Predictor, slowest: float) -> None:
        self.predictor, self.slowest = predictor, slowest
        p, width = len(predictor.noise), len(predictor.mean)
        self.past = predictor.weights[:, width:]
        size = self.past.shape[1]
        whitened = solve_triangular(np.linalg.cholesky(predictor.noise), self.past, lower=True)
        hankel = np.vstack([np.pad(whitened[:, s:], ((0, 0), (0, s))) for s in range(0, size, width)])
        factor = np.linalg.cholesky(predictor.moments[width:, width:])
        _, strengths, directions = np.linalg.svd(hankel @ factor, full_matrices=False)
        directions = directions[: int((strengths > 1e-6).sum())]
        self.rank = len(directions)
        # The states are `to_state` times the past, and `to_past` is the past's regression on them.
        to_past = factor @ directions.T
        to_state = np.linalg.solve(factor.T, directions.T).T
        signs = np.sign(to_past[np.abs(to_past).argmax(axis=0), np.arange(self.rank)])
        to_past, to_state = to_past * signs, to_state * signs[:, None]
        self.C, self.D = self.past @ to_past, predictor.weights[:, p:width]
        self.K = to_state[:, :p]
        self.A = to_state[:, width:] @ to_past[:-width] + self.K @ self.C
        self.B = to_state[:, p:width] + self.K @ self.D

    def system(self, order: int) -> System:
        """Return the stable system on the strongest states. Any beyond the rank are idle."""
        n = min(order, self.rank)
        idle, none = (0, order - n), (0, 0)
        A = np.pad(stabilised(self.A[:n, :n], self.slowest), (idle, idle))
        C, K = np.pad(self.C[:, :n], (none, idle)), np.pad(self.K[:n], (idle, none))
        # Truncation can, rarely, leave a predictor that diverges. With no gain it is as stable as A.
        while np.abs(np.linalg.eigvals(A - K @ C)).max() >= 1:
            K = 0.9 * K
        return System(A, np.pad(self.B[:n], (idle, none)), C, self.D, K, self.predictor.mean)


def stabilised(A: Array, radius: float) -> Array:
    """Pull the eigenvalues that lie beyond `radius` onto it, and leave the others where they are."""
    if not A.size or np.abs(np.linalg.eigvals(A)).max() <= radius:
        return A
    T, U = schur(A)
    first = 0
    while first < len(T):
        size = 2 if first + 1 < len(T) and T[first + 1, first] else 1
        block = T[first : first + size, first : first + size]
        block *= radius / max(radius, np.abs(np.linalg.eigvals(block)).max())
        first += size
    return U @ T @ U.T
