"""Stage 1 of the reference: how each shape moves, and the transitions that take an attack away."""

import numpy as np

from streamslds.posterior import endings, filters
from streamslds.posterior.prior import BIAS, FROZEN, NOISE, OUTLIER, RAMP, WIDE


def flat_std(feed, j):
    """Return the width of the flat prior of an attack that takes the place of input j's reading."""
    return filters._FLAT * feed.sensors.spread[feed.inputs.sensor[j]] / abs(feed.inputs.unit[j])


def predict(feed, hypothesis):
    """Take a hypothesis to the coming sample, on which its attacks go on."""
    z = feed.advanced(hypothesis)
    for j, attack in hypothesis.attacks.items():
        k = feed.n + j
        if attack.shape == RAMP:
            growth = np.eye(len(z.mean))
            growth[k, k] += 1 / (feed.now + 1 - attack.anchor)
            z = z.mapped(growth)
            z.covariance[k, k] += attack.variance
        elif attack.shape == NOISE:
            z.redraw(k, attack.variance)
        elif attack.shape >= FROZEN:
            z.redraw(k, flat_std(feed, j) ** 2)
    hypothesis.predicted = z
    if hypothesis.garbage:
        hypothesis.garbage += 1


def birth_cost(feed):
    """Return the prior log-odds against a jump. One at the threshold then has about the log-odds `birth`."""
    return -feed.log_density(feed.threshold**2) - feed.settings.birth - np.log(WIDE * feed.threshold)


def ending_odds(feed, hypothesis, j):
    attack = hypothesis.attacks[j]
    ending = feed.inputs.frailty[j] * feed.settings.ending
    if attack.shape == NOISE:
        return max(ending, 1 / max(feed.now - attack.onset, 1))
    if attack.shape != BIAS:
        return ending
    # The Savage-Dickey ratio: the level's density at zero now, over what it was at birth.
    level = feed.level(hypothesis.predicted, j)
    variance = feed.level_variance(hypothesis.predicted, j)
    at_zero = np.sqrt(attack.variance / variance) * np.exp(-(level**2) / variance / 2)
    return ending + max(at_zero - 1, 0)


def lapsing_odds(feed, hypothesis, j):
    strength = np.sqrt(hypothesis.attacks[j].evidence) / feed.threshold
    return feed.inputs.frailty[j] * feed.settings.lapsing / np.clip(strength, 1, endings._RAREST_LAPSE)


def garbage_ending_odds(feed, hypothesis):
    return max(feed.settings.ending, 1 / max(hypothesis.garbage - 1, 1))


def log_going_on(feed, hypothesis):
    """Return the log-probability that nothing ends or lapses at this sample."""
    odds = [
        ending_odds(feed, hypothesis, j) + lapsing_odds(feed, hypothesis, j)
        for j in hypothesis.attacks
        if feed.is_heard(j)
    ]
    if hypothesis.garbage:
        odds.append(garbage_ending_odds(feed, hypothesis))
    return -np.log1p(odds).sum()


def with_fewer_attacks(feed, parent, last_levels):
    """Yield each hypothesis that is the parent with one attack less, and the parent with none."""
    if parent.garbage:
        child = parent.copy()
        child.garbage = 0
        child.prior += np.log(garbage_ending_odds(feed, parent))
        yield child
        return

    newborn = [j for j, attack in parent.attacks.items() if attack.born == feed.now]
    may_end = []
    for j, attack in sorted(parent.attacks.items()):
        if not feed.is_heard(j):
            continue
        if j in newborn and len(newborn) > 1:
            yield _denied(feed, parent, j)
        elif attack.since < feed.now:
            may_end.append(j)
            yield _ended(feed, parent, [j])
            if feed.settings.lapsing and attack.shape != NOISE:
                yield _lapsed(feed, parent, [j], last_levels, np.log(lapsing_odds(feed, parent, j)))
    if len(may_end) == len(parent.attacks) > 1:
        yield _ended(feed, parent, may_end)
        yield _lapsed(feed, parent, may_end, last_levels, endings._ALL_LAPSE)


def _ended(feed, parent, inputs):
    """The attacks stop, so the readings jump back by their levels."""
    child = parent.copy()
    for j in inputs:
        i = feed.inputs.sensor[j]
        if len(inputs) == 1 and parent.shape(j) < NOISE and i >= 0:
            # The jump back may differ a little from the level. The difference stays in the state.
            unit = feed.inputs.unit[j]
            level = feed.level(parent.predicted, j)
            doubt = feed.settings.ending_doubt * min(abs(level), feed.sensors.spread[i] / abs(unit))
            if abs(feed.innovation[i] / unit + level) < OUTLIER * doubt:
                child.predicted.widen(feed.in_state(doubt * feed.plant.absorbed[j]))
        child.prior += np.log(ending_odds(feed, parent, j))
        child.predicted.redraw(feed.n + j, 0.0)
        child.ended[j] = feed.now
        del child.attacks[j]
    return child


def _lapsed(feed, parent, inputs, last_levels, log_odds):
    """The attacks were a change of the plant itself, so their levels move into the state."""
    child = parent.copy()
    child.prior += log_odds
    for j in inputs:
        level = last_levels[j] if parent.shape(j) >= FROZEN else feed.level(parent.predicted, j)
        child.predicted.mean += feed.in_state(level * feed.plant.absorbed[j])
        child.mean += _settled_mean(feed, parent.attacks[j], j, level)
        child.predicted.redraw(feed.n + j, 0.0)
        child.ended[j] = feed.now if parent.shape(j) == NOISE else -1
        del child.attacks[j]
    return child


def _settled_mean(feed, attack, j, level):
    """Return how far the innovation's mean would have followed the attack, had that been the plant itself."""
    i = feed.inputs.sensor[j]
    if i < 0 or abs(feed.inputs.unit[j] * level) >= OUTLIER * min(
        feed.expected_std[i], feed.sensors.spread[i]
    ):
        return 0.0
    share = np.clip((feed.now - attack.born) / feed.settings.settling_time - 1, 0, 1)
    mean = level * feed.plant.lasting_signatures[j]
    return share * mean / max(np.linalg.norm(mean / np.sqrt(feed.variance)) / OUTLIER, 1)


def _denied(feed, parent, j):
    """An attack that was proposed at this very sample never began: z is conditioned on a level of zero."""
    child = parent.copy()
    z = child.predicted
    level = feed.level(z, j)
    variance = feed.level_variance(z, j)
    with_level = z.covariance[feed.n + j].copy()
    z.mean -= with_level * level / variance
    z.covariance -= np.outer(with_level, with_level) / variance
    z.redraw(feed.n + j, 0.0)
    child.prior += birth_cost(feed) - level**2 / variance / 2
    del child.attacks[j]
    return child
