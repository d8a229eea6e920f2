"""Stage 3 of the reference: a hypothesis's Kalman update and likelihood, and the noise model."""

import numpy as np

from streamslds.posterior import noise, weights
from streamslds.posterior.prior import FROZEN, NOISE, NOISE_GROWTH, OUTLIER, SPIKE
from tests.posterior.reference_filter import Gaussian
from tests.posterior.reference_prior import flat_std


def log_likelihood(feed, hypothesis):
    """Condition a hypothesis on the sample, and return its log-likelihood, less a term common to all."""
    z = hypothesis.predicted
    scale = hypothesis.scale
    total = -np.log(scale[feed.seen]).sum()

    # The measurements are scaled to have unit noise: v = H (z − its mean) + N(0, I).
    H = feed.whitening @ feed.observation / scale[:, None]
    v = feed.whitened(z, hypothesis.mean).mean / scale
    if hypothesis.garbage:
        hypothesis.filtered = z
        hypothesis.residual = Gaussian(v * scale, np.zeros((feed.p, feed.p)))
        return total + _garbage_likelihood(feed, v)
    with_levels = [j for j in hypothesis.attacks if feed.has_level(j)]
    for j in with_levels:
        weight = _level_weight(feed, hypothesis, j)
        H = np.vstack([H, weight * feed.inputs.unit[j] * feed.unit_attack(j, np.zeros(feed.n))])
        v = np.append(v, weight * feed.level_residual(z, j))

    # The Kalman update, in Joseph's form.
    V = H @ z.covariance @ H.T + np.eye(len(v))
    K = np.linalg.solve(V, H @ z.covariance).T
    kept = np.eye(len(z.mean)) - K @ H
    hypothesis.filtered = Gaussian(z.mean + K @ v, kept @ z.covariance @ kept.T + K @ K.T)
    hypothesis.residual = feed.whitened(hypothesis.filtered, hypothesis.mean)

    # vᵀV⁻¹v is the square of the residual that is left, plus that of the move of z under its prior. With
    # normal noise these three lines are therefore log N(v; 0, V). Otherwise each part has Student's tails.
    left = np.linalg.solve(V, v)
    total -= np.linalg.slogdet(V)[1] / 2
    total += feed.log_density(left[: feed.p] ** 2).sum()
    total += feed.log_density(left @ H @ z.covariance @ H.T @ left)

    total += sum(_level_evidence(feed, hypothesis, j) for j in with_levels)
    forged = [j for j in hypothesis.attacks if hypothesis.shape(j) >= FROZEN and feed.is_heard(j)]
    return total + sum(_forgery_evidence(feed, hypothesis, j) for j in forged)


def _garbage_likelihood(feed, v):
    count = feed.seen.sum()
    if count == 0:
        return 0.0
    variance = max(v @ v / count, 1)
    density = feed.log_density(v**2 / variance).sum() - count * np.log(variance) / 2
    return density - np.log(weights._GARBAGE_SIZES)


def _level_worth(feed, hypothesis, j):
    """Return the share of a measurement that one level residual is worth."""
    ageing = feed.ageing(hypothesis.attacks[j])
    samples_as_one = feed.settings.level_time ** (1 - ageing) * feed.settings.old_level_time**ageing
    return (1 if feed.sensors.vouched[feed.inputs.sensor[j]] else 1 - ageing) / samples_as_one


def _level_weight(feed, hypothesis, j):
    """Return one over the noise of the level residual, as a measurement of the attack on input j."""
    z = hypothesis.predicted
    freedom = feed.settings.freedom
    std = feed.expected_std[feed.inputs.sensor[j]]
    variance = std**2 + feed.inputs.unit[j] ** 2 * feed.level_variance(z, j)
    robust = (freedom + 1) / (freedom + feed.level_residual(z, j) ** 2 / variance)
    return np.sqrt(robust * _level_worth(feed, hypothesis, j)) / std


def _level_evidence(feed, hypothesis, j):
    """Return how much better the corrected reading agrees with the other channels than the reading does."""
    settings = feed.settings
    i = feed.inputs.sensor[j]
    reading = feed.reading[i]
    corrected = reading - feed.inputs.unit[j] * feed.level(hypothesis.filtered, j)

    def agreement(value):
        return feed.log_density(((value - feed.expected[i]) / feed.expected_std[i]) ** 2)

    possible = feed.sensors.lowest[i], feed.sensors.highest[i], reading, feed.expected[i]
    outside = corrected - np.clip(corrected, min(possible), max(possible))
    impossible = feed.log_density((outside / (weights._RANGE_MARGIN * feed.sensors.spread[i])) ** 2)
    gain = agreement(corrected) - agreement(reading)
    return gain * _level_worth(feed, hypothesis, j) + settings.impossible * impossible


def forged_density(feed, i, shape, change, honest_std):
    """Return the log-density of a forged reading. It is never above the peak of an honest one's."""
    std = feed.sensors.step[i] * np.sqrt(1 - 2 / feed.settings.freedom) / (2 if shape == FROZEN else 1)
    return min(feed.log_density((change / std) ** 2) - np.log(std), -np.log(honest_std))


def _forgery_evidence(feed, hypothesis, j):
    """Return what puts a forged reading's own density in place of the flat one that the filter gave it."""
    attack = hypothesis.attacks[j]
    i = feed.inputs.sensor[j]
    unit = abs(feed.inputs.unit[j])
    change = feed.reading[i] - (attack.anchor if attack.shape == FROZEN else feed.last[i])
    if attack.since == feed.now or np.isnan(change):
        change = 0.0
    honest_std = unit * feed.inputs.noise[j] * hypothesis.scale[i]
    return np.log(unit * flat_std(feed, j)) + forged_density(feed, i, attack.shape, change, honest_std)


def _shows_noise(feed):
    """Tell which innovations are mostly noise. After a start or a gap they are the state's error."""
    return feed.seen & (feed.innovation_std < noise._UNSETTLED * feed.sensors.noise)


def follow_usual_variance(feed, leader):
    """Follow the slow variance of the whitened innovation, which all hypotheses share."""
    settings = feed.settings
    shown = _shows_noise(feed)
    residual = leader.residual.mean
    largest = OUTLIER**2 * (feed.variance + leader.recent + settings.least_variance)
    square = np.minimum(residual**2, largest) + np.diag(leader.residual.covariance)
    feed.variance += shown * (square - feed.variance) / settings.usual_time


def follow_mean(feed, hypothesis, trusted):
    """Follow the slow mean of a hypothesis's whitened innovation, on the sensors that are trusted."""
    if not hypothesis.garbage:
        limit = OUTLIER * np.sqrt(feed.variance + feed.settings.least_variance)
        residual = np.clip(hypothesis.residual.mean, -limit, limit)
        hypothesis.mean += (_shows_noise(feed) & trusted) * residual / feed.settings.mean_time


def follow_recent_noise(feed, hypothesis):
    """Follow a hypothesis's own recent variance, and blend it with the usual one for the next sample."""
    settings = feed.settings
    if not hypothesis.garbage:
        square = np.minimum(hypothesis.residual.mean**2, (noise._WILD * hypothesis.scale) ** 2)
        square += np.diag(hypothesis.residual.covariance)
        hypothesis.recent += _shows_noise(feed) * (square - hypothesis.recent) / settings.recent_time
    usual = feed.variance + settings.least_variance
    recent = hypothesis.recent + settings.least_variance
    blend = usual ** (1 - settings.recent_power) * recent**settings.recent_power
    hypothesis.scale = np.sqrt(blend / (1 + settings.least_variance))


def follow_added_noise(feed, hypothesis):
    """Move the variance of each attack that is noise toward what this sample shows of it."""
    for j, attack in hypothesis.attacks.items():
        if attack.shape != NOISE or hypothesis.garbage:
            continue
        known = feed.inputs[j]
        age = feed.now - attack.since
        if known.delay == 0 and known.spike_test == SPIKE:
            shown = feed.level(hypothesis.filtered, j) ** 2 + feed.level_variance(hypothesis.filtered, j)
        else:
            # Noise through the state is judged by how much of the innovation the update took up.
            whole = feed.whitening @ (feed.y - feed.observation @ hypothesis.predicted.mean)
            rest = hypothesis.residual.mean
            taken = np.sum((whole - rest) * rest / hypothesis.scale**2)
            expected = np.sum(np.diag(hypothesis.residual.covariance) / hypothesis.scale**2)
            shown = attack.variance * taken / expected if expected > 0 and age > 0 else attack.variance
        least = (NOISE_GROWTH - 1) * known.noise**2 if known.sensor >= 0 else attack.variance / 2
        attack.variance = max(attack.variance + (shown - attack.variance) / (age + 2), least)
