"""Handing the leading hypothesis to a smoother, as a Gaussian prior on each input at each sample."""

from streamslds.kernel.jit import Flag, Stack, subroutine
from streamslds.kernel.sliding import MEAN, PROBABILITY, VARIANCE
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import NOISE, OFF
from streamslds.posterior.state import POOL, SHARED, Pool, Shared
from streamslds.support.arrays import Array


@subroutine(PLANT, POOL, SHARED, Stack, returns=Flag)
def tell(plant: Plant, pool: Pool, shared: Shared, priors: Array) -> bool:
    """Write the last sample's priors, and revise earlier ones by what has since been learnt. Say if any were.

    Sample number c has row c modulo the number of rows. An attack that is found late is opened up back to its
    onset, so that the smoother sizes it there. One that has ended, or is no longer believed, is taken out.
    """
    status, rows, revised = shared.status[0], len(priors), False
    now, oldest = status.now, max(status.now - rows + 1, status.first)
    for j in range(len(shared.inputs)):
        known, summary, attack = plant.inputs[j], shared.inputs[j], pool.attacks[status.leader, j]
        prior = priors[now % rows]
        prior[MEAN, j], prior[VARIANCE, j], prior[PROBABILITY, j] = (
            summary.level,
            summary.variance,
            summary.probability,
        )
        if attack.kind == OFF and summary.told:
            ended = attack.count > 0 and attack.end > summary.told_from
            for number in range(max(attack.end if ended else summary.told_from, oldest), now):
                priors[number % rows, :, j], revised = 0.0, True
        elif attack.kind and (
            not summary.told
            or summary.told_since != attack.since
            or (summary.told < NOISE) != (attack.kind < NOISE)
        ):
            summary.told_from = summary.told_from if summary.told else attack.onset
            # An attack that only lost the lead for a while is known as well as it was.
            resumed = not summary.told and summary.told_since == attack.since < now
            wide = 0.0 if resumed else min(abs(attack.value), known.ceiling)
            for number in range(
                max(attack.since - known.delay - known.loudest if summary.told else attack.onset, oldest), now
            ):
                prior, revised = priors[number % rows], True
                prior[MEAN, j] = prior[MEAN, j] if prior[VARIANCE, j] else summary.level
                prior[VARIANCE, j] = max(prior[VARIANCE, j], summary.variance, wide * wide)
                prior[PROBABILITY, j] = max(prior[PROBABILITY, j], summary.probability)
        summary.told, summary.told_since = attack.kind, attack.since
    return revised
