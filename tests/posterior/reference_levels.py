"""The reference's levels: what each sensor should read, by conditioning each local model on the others."""

import numpy as np
from scipy.special import softmax

from streamslds.model.levels import FREEDOM, SHARPNESS
from streamslds.posterior import learning
from streamslds.posterior.levels import _FORGOTTEN, mixtures_of
from streamslds.posterior.prior import NOISE, OUTLIER


def given_the_others(levels, features, i):
    """Return the mean and the standard deviation of sensor i's standardised value."""
    others = np.arange(len(features)) % len(levels.centres) != i
    among_others = levels.covariances[:, others][:, :, others]
    with_others = levels.covariances[:, i, others]
    centred = features[others] - levels.means[:, others]

    # Each local model is a multivariate t, and so is its conditional. These have a row a local model.
    precision = np.linalg.inv(among_others)
    slopes = np.einsum("ka,kab->kb", with_others, precision)
    distance = np.einsum("ka,kab,kb->k", centred, precision, centred)
    freedom = FREEDOM + others.sum()
    means = levels.means[:, i] + (slopes * centred).sum(axis=1)
    variances = levels.covariances[:, i, i] - (slopes * with_others).sum(axis=1)
    variances *= (FREEDOM + distance) / freedom
    log_peaks = -np.linalg.slogdet(among_others)[1] / 2
    power = round(SHARPNESS * freedom / 2)
    log_weights = np.log(levels.weights) + SHARPNESS * log_peaks - power * np.log1p(distance / FREEDOM)

    mean = std = 0.0
    mixtures = np.split(np.arange(len(means)), np.cumsum(levels.sizes)[:-1])
    for members, share in zip(mixtures, levels.blend[:, i], strict=True):
        weights = softmax(log_weights[members])
        centre = weights @ means[members]
        mean += share * centre
        std += share * np.sqrt(weights @ (variances[members] + (means[members] - centre) ** 2))
    return mean, std


class Witnesses:
    """The channels' running means and absorbed drift, from which the expected readings follow."""

    def __init__(self, feed):
        self.feed = feed
        self.levels = feed.model.levels
        self.means = None  # a row for each memory
        # The share of each sensor's running means that stands for samples never seen.
        self.unknown_past = np.ones(feed.p)
        self.pull = np.zeros(feed.p)
        self.drift = np.zeros(feed.p)

    def expect(self, hypothesis, z, widening):
        """Set each sensor's expected reading, from the other channels as z cleans them."""
        feed = self.feed
        levels = self.levels
        values, doubts = self._cleaned(hypothesis, z)
        means = np.tile(values, (len(levels.memories), 1)) if self.means is None else self.means
        changes = levels.memories[:, None] * (values - means)
        features = np.concatenate([values, *changes])[: levels.means.shape[1]]
        mean, std = np.transpose([given_the_others(levels, features, i) for i in range(feed.p)])

        to_values, to_past = mixtures_of(feed.model).sensitivity
        variance = std**2 + to_values @ doubts**2 + to_past @ self.unknown_past
        feed.expected = self.drift + levels.centres + levels.spreads * mean
        feed.level_std = levels.spreads * np.sqrt(variance)
        feed.expected_std = feed.level_std * levels.deviations * np.sqrt(np.maximum(widening, 1))

    def note_lapses(self, last_leader, leader):
        """Put an attack that has just lapsed back into the running means, and take out one that returns."""
        feed = self.feed
        for believer, doubter, sign in (last_leader, leader, 1), (leader, last_leader, -1):
            for j, attack in believer.attacks.items():
                i = feed.inputs.sensor[j]
                if i >= 0 and j not in doubter.attacks and doubter.ended.get(j) == -1:
                    level = feed.inputs.unit[j] * feed.level(believer.filtered, j) / self.levels.spreads[i]
                    self.means[:, i] += sign * level * (1 - self.levels.memories ** (feed.now - attack.born))

    def follow_drift(self, trusted):
        """Move the offset of the one sensor that has lately disagreed most with the other channels."""
        feed = self.feed
        if self.unknown_past.max() > _FORGOTTEN or not trusted.any():
            return
        rate = 1 / feed.settings.drift_time
        limit = OUTLIER * np.minimum(feed.expected_std, feed.sensors.spread)
        residual = np.clip(feed.reading - feed.expected, -limit, limit)
        self.pull[trusted] += learning.PULL_RATE * rate * (residual - self.pull)[trusted]
        worst = np.argmax(trusted * np.abs(self.pull) / feed.expected_std)
        self.drift[worst] += rate * self.pull[worst]

    def remember(self, leader):
        """Add the sample, as the leader has cleaned it, to the running means."""
        values, _ = self._cleaned(leader, leader.filtered)
        memory = self.levels.memories[:, None]
        self.means = memory * (values if self.means is None else self.means) + (1 - memory) * values
        self.unknown_past *= self.levels.memories[-1] ** 2

    def _cleaned(self, hypothesis, z):
        """Return each sensor's cleaned value and the doubt about it, both in standard units."""
        feed = self.feed
        values = feed.reading.copy()
        unknown = ~feed.seen | (hypothesis.garbage > 0)
        unseen_drift = np.zeros(feed.p)
        typical_errors = self.levels.deviations * self.levels.typical_std
        for j, attack in hypothesis.attacks.items():
            if (i := feed.inputs.sensor[j]) >= 0:
                values[i] -= feed.inputs.unit[j] * feed.level(z, j)
                unknown[i] |= attack.shape >= NOISE and z is not hypothesis.filtered
                unseen_drift[i] = feed.ageing(attack) * typical_errors[i]
        values = np.where(unknown, feed.prediction, values) - self.drift
        doubts = np.where(unknown, np.maximum(feed.innovation_std, feed.sensors.noise), unseen_drift)
        return (values - self.levels.centres) / self.levels.spreads, doubts / self.levels.spreads
