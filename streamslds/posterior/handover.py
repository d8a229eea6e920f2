"""Handing the leading hypothesis to a smoother, as a Gaussian prior on each input at each sample."""

from streamslds.kernel.jit import Int, Stack, subroutine
from streamslds.kernel.sliding import MEAN, PROBABILITY, VARIANCE
from streamslds.posterior import filters
from streamslds.posterior.filters import level_column
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import NOISE, OFF
from streamslds.posterior.state import POOL, SHARED, Pool, Shared
from streamslds.support.arrays import Array

_WIDEST = 1e6  # A prior is no more times as wide as the noise, so that the smoother keeps its digits.


@subroutine(PLANT, POOL, SHARED, Stack, returns=Int)
def tell(plant: Plant, pool: Pool, shared: Shared, priors: Array) -> int:
    """Write the last sample's priors, revise earlier ones, and return the number of the first that changed.

    Sample number c has row c modulo the number of rows. An attack that is found late is opened up back to its
    onset, so that the smoother sizes it there. One that has ended, or is no longer believed, is taken out.
    """
    status = shared.status[0]
    rows = len(priors)
    now = status.now
    oldest = max(now - rows + 1, status.first)
    revised = now
    for j in range(len(shared.inputs)):
        known = plant.inputs[j]
        state = shared.inputs[j]
        attack = pool.attacks[status.leader, j]
        level = variance = 0.0
        if attack.shape != OFF:
            level = pool.filtered[status.leader, 0, level_column(plant, j)]
            variance = filters.level_variance(plant, pool, status.leader, j)
        size = min(abs(level), _WIDEST * known.noise)
        is_plain_noise = attack.shape == NOISE and attack.variance < (_WIDEST * known.noise) ** 2
        if is_plain_noise and not plant.settings[0].fitted:
            # A later sample may say more of this one's noise, so the smoother gets its prior.
            level = 0.0
            variance = attack.variance
        priors[now % rows, MEAN, j] = level
        priors[now % rows, VARIANCE, j] = variance
        priors[now % rows, PROBABILITY, j] = state.probability

        has_changed = state.told_since != attack.since or (state.told_shape < NOISE) != (attack.shape < NOISE)
        if attack.shape == OFF and state.told_shape != OFF:
            first = max(attack.ended if attack.ended > state.told_from else state.told_from, oldest)
            for number in range(first, now):
                priors[number % rows, :, j] = 0.0
            revised = min(revised, first)
        elif attack.shape != OFF and (state.told_shape == OFF or has_changed):
            first = attack.since - known.delay - known.spike_test
            if state.told_shape == OFF:
                first = state.told_from = attack.onset
                # An attack that only lost the lead for a while is known as well as it was.
                size *= not state.told_since == attack.since < now
            for number in range(max(first, oldest), now):
                prior = priors[number % rows]
                if prior[VARIANCE, j] == 0:
                    # A level that is still in doubt was found because it seemed large, so it is shrunk.
                    prior[MEAN, j] = level * (level**2 / (level**2 + variance)) if variance else level
                prior[VARIANCE, j] = max(prior[VARIANCE, j], variance, size**2)
                prior[PROBABILITY, j] = max(prior[PROBABILITY, j], state.probability)
            revised = min(revised, max(first, oldest))
        state.told_shape = attack.shape
        state.told_since = attack.since
    return revised
