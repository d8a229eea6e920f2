"""The reference's data: the attack-free Kalman filter, the present sample, and a hypothesis.

The filter has two stages. The attack-free filter gives the gain and the covariance that every hypothesis
shares. A hypothesis adds a Gaussian over z = (x, u), the state followed by each input's level.
"""

import copy
from dataclasses import dataclass, field

import numpy as np

from streamslds.posterior import signatures
from streamslds.posterior.plant import plant_of, settings_of
from streamslds.posterior.prior import ECHO, OFF, STEP_TESTS


def log_density(square, freedom):
    """Return the log-density of Student's t, or of a normal, less its peak."""
    if freedom == np.inf:
        return -square / 2
    return -(freedom + 1) / 2 * np.log1p(square / freedom)


@dataclass
class Gaussian:
    mean: np.ndarray
    covariance: np.ndarray

    def mapped(self, matrix, offset=0.0):
        return Gaussian(matrix @ self.mean + offset, matrix @ self.covariance @ matrix.T)

    def widen(self, direction):
        """Add an independent standard normal times this vector."""
        self.covariance += np.outer(direction, direction)

    def redraw(self, index, variance):
        """Make one entry independent of the others, with a mean of zero."""
        self.mean[index] = 0.0
        self.covariance[index, :] = self.covariance[:, index] = 0.0
        self.covariance[index, index] = variance


@dataclass
class Attack:
    """One input's attack. The fields are those of `state.ATTACK`."""

    shape: int
    onset: int
    born: int
    since: int
    evidence: float
    variance: float = 0.0
    anchor: float = 0.0


@dataclass
class Hypothesis:
    predicted: Gaussian  # of z, given the earlier samples
    mean: np.ndarray  # the slow mean of each entry of the whitened innovation
    recent: np.ndarray  # the recent variance of each
    scale: np.ndarray  # the standard deviation of each entry at the coming sample
    filtered: Gaussian | None = None  # of z, given the present sample too
    residual: Gaussian | None = None  # the whitened innovation that the filtered z leaves
    attacks: dict[int, Attack] = field(default_factory=dict)  # by input
    ended: dict[int, int] = field(default_factory=dict)  # by input, when its attack was last seen to end
    garbage: int = 0  # for how many samples it has said that the whole row is garbage
    prior: float = 0.0  # its log-weight before the present sample's likelihood
    weight: float = 0.0

    @classmethod
    def first(cls, feed):
        """Return the hypothesis that all is well, before any sample."""
        mean = np.concatenate([feed.model.x0, np.zeros(feed.m)])
        scale = np.full(feed.p, np.sqrt(1 + feed.settings.least_variance))
        return cls(Gaussian(mean, np.zeros((len(mean), len(mean)))), np.zeros(feed.p), np.ones(feed.p), scale)

    @property
    def claim(self):
        """What it says of the present. Hypotheses with the same claim are merged."""
        return frozenset((j, attack.shape) for j, attack in self.attacks.items()), self.garbage > 0

    @property
    def is_null(self):
        return not (self.attacks or self.garbage)

    def shape(self, j):
        return self.attacks[j].shape if j in self.attacks else OFF

    def copy(self):
        return copy.deepcopy(self)


class Feed:
    """What all hypotheses share: the model's constants, the attack-free filter and the present sample."""

    def __init__(self, model, threshold):
        self.model = model
        self.threshold = threshold
        self.settings = settings_of(model)
        self.fitted = model.calibration is not None
        self.plant = plant_of(model)
        self.inputs = self.plant.inputs.view(np.recarray)
        self.sensors = self.plant.sensors.view(np.recarray)
        self.n = model.n
        self.m = len(self.inputs)
        self.p = model.p
        B, self.D = signatures.matrices(model)
        self.observation = np.hstack([model.C, self.D])
        self.transition = np.hstack([model.A, B])
        self.errors = signatures.state_errors(model)

        self.now = -1
        self.P = model.P0
        self.last = np.full(self.p, np.nan)  # each sensor's last reading before the present one
        self.innovation_std = np.zeros(self.p)
        self.variance = np.ones(self.p)  # the usual variance of the whitened innovation, as learnt
        # What the other channels say of each sensor. A model without levels leaves these as they are.
        self.expected = np.zeros(self.p)
        self.expected_std = np.full(self.p, np.inf)
        self.level_std = np.zeros(self.p)

    def take(self, reading, leader):
        """Run the attack-free Kalman filter's covariance over one sample, and compare it with the leader."""
        model = self.model
        self.now += 1
        self.reading = reading
        self.seen = seen = ~np.isnan(reading)

        C = model.C[seen]
        F = C @ self.P @ C.T + model.R[np.ix_(seen, seen)]
        G = (model.A @ self.P @ C.T + model.S[:, seen]) @ np.linalg.inv(F)
        self.P = model.A @ self.P @ model.A.T + model.Q - G @ F @ G.T
        self.P = (self.P + self.P.T) / 2
        self.innovation_std[seen] = np.sqrt(np.diag(F))

        # A missing reading has a zero column in the gain and in the whitening.
        self.gain = np.zeros((self.n, self.p))
        self.gain[:, seen] = G
        self.whitening = np.zeros((self.p, self.p))
        self.whitening[np.ix_(seen, seen)] = np.linalg.inv(np.linalg.cholesky(F))
        if self.fitted:
            self.whitening = self.plant.rotation.T @ self.whitening
        self.y = np.where(seen, reading - model.y_offset, 0.0)

        # The signature of each step test, as (tests, sensors, inputs).
        direct = np.array([self.D * (test != ECHO) for test in range(STEP_TESTS)])
        self.signatures = self.whitening @ (model.C @ self.errors + direct)

        z = leader.predicted.mean
        self.innovation = reading - model.y_offset - self.observation @ z
        honest = np.concatenate([np.ones(self.n), self.inputs.sensor < 0])
        self.prediction = model.y_offset + self.observation @ (z * honest)

    def whitened(self, z, mean):
        """Return the whitened innovation that a Gaussian over z leaves, less its learnt mean."""
        return z.mapped(-self.whitening @ self.observation, self.whitening @ self.y - mean * self.seen)

    def advanced(self, hypothesis):
        """Return the next z if every level stays: x ← A x + B u + G (y − C x − D u)."""
        gain = 0 * self.gain if hypothesis.garbage else self.gain
        levels = np.eye(self.m, self.n + self.m, self.n)
        matrix = np.vstack([self.transition - gain @ self.observation, levels])
        return hypothesis.filtered.mapped(matrix, self.in_state(gain @ self.y + self.model.x_offset))

    def in_state(self, x):
        """Return a z with this state and no level."""
        return np.concatenate([x, np.zeros(self.m)])

    def unit_attack(self, j, x):
        """Return a z with this state and a level of 1 on input j."""
        return np.concatenate([x, np.eye(self.m)[j]])

    def level(self, z, j):
        return z.mean[self.n + j]

    def level_variance(self, z, j):
        return z.covariance[self.n + j, self.n + j]

    def level_residual(self, z, j):
        """Return what z leaves of the gap between input j's sensor and the other channels."""
        i = self.inputs.sensor[j]
        return self.reading[i] - self.expected[i] - self.inputs.unit[j] * self.level(z, j)

    def ageing(self, attack):
        """Return how old an attack is, from 0 to 1."""
        return min((self.now - attack.born) / self.settings.ageing_time, 1)

    def is_heard(self, j):
        """Tell whether the sample has a reading that could show input j."""
        i = self.inputs.sensor[j]
        return self.seen[i] if i >= 0 else self.seen.any()

    def has_level(self, j):
        """Tell whether the other channels measure an attack on input j at this sample."""
        i = self.inputs.sensor[j]
        return i >= 0 and self.seen[i] and self.expected_std[i] < np.inf

    def log_density(self, square):
        return log_density(square, self.settings.freedom)
