"""Making hypotheses of what the tests propose: one for each input and shape that could be to blame."""

import math

from streamslds.kernel.jit import Int, Matrix, Real, compiled, subroutine
from streamslds.kernel.records import Records
from streamslds.posterior import children, filters, reduction, suspects, weights
from streamslds.posterior.endings import birth_cost
from streamslds.posterior.plant import PLANT, SETTINGS, Plant
from streamslds.posterior.prior import (
    BIAS,
    ECHO,
    FROZEN,
    FROZEN_TEST,
    NOISE,
    NOISE_TEST,
    OFF,
    RAMP,
    REPLACED,
    SHAPES,
    SPIKE,
    SUSPECTS,
)
from streamslds.posterior.state import CHILD, PARENT, POOL, SHARED, Pool, Shared
from streamslds.support.arrays import Array

_RIVAL = 6.0  # An input whose log-odds are within this of the first suspect's may be to blame instead.


@compiled(SETTINGS.one, Int, Int, Int)
def _shape_odds(settings: Records, sensor: int, test: int, shape: int) -> float:
    """Return the prior odds of a shape against a bias, or 0 if it could not have set off this test."""
    if shape >= FROZEN and sensor < 0:
        return 0.0
    if shape == FROZEN:
        return float(settings.frozen_odds)
    if test == FROZEN_TEST:
        return 0.0
    if shape == REPLACED:
        return float(settings.replaced_odds)
    if shape == NOISE:
        return float(settings.noise_odds) if test <= ECHO or test == NOISE_TEST else 0.0
    if test == NOISE_TEST:
        return 0.0
    if shape == RAMP:
        return float(settings.ramp_odds) if test > ECHO else 0.0
    return 1.0


@compiled(PLANT, POOL, SHARED, Int, Int, Real, Real)
def _weigh_jump(
    plant: Plant, pool: Pool, shared: Shared, h: int, j: int, weight: float, log_odds: float
) -> float:
    """Return a jump's log-odds against its parent h, on a fitted model.

    `weight` is the jump's prior times its likelihood, and `log_odds` are those of its calibrated test. A real
    sensor also jumps by itself, as often as that test says. The parent's likelihood, which takes a jump's
    trace in each entry for a separate outlier, lacks that, so it is added here.
    """
    parent = pool.hypotheses[PARENT]
    parent.weight = max(parent.weight, weight - log_odds)
    # An earlier suspect's child may have been merged into the parent's row, or have taken its place.
    if reduction.agree(pool, h, PARENT):
        pool.hypotheses[h].weight = max(pool.hypotheses[h].weight, parent.weight)
    # Near the threshold the calibrated test knows best. Far beyond it, other sensors may be out too.
    is_plain = shared.tests[SPIKE, j].square > suspects.PLAIN_JUMP * shared.status[0].threshold ** 2
    return float(weight - parent.weight) if is_plain else log_odds


@compiled(SHARED)
def _next_suspect(shared: Shared) -> int:
    found = 0
    for j in range(len(shared.inputs)):
        if shared.inputs[j].log_odds > shared.inputs[found].log_odds:
            found = j
    return found


@compiled(PLANT, POOL, SHARED, Matrix, Int, Int, Real, Int)
def _offer_shapes(
    plant: Plant, pool: Pool, shared: Shared, Mt: Array, h: int, j: int, log_odds: float, best: int
) -> int:
    """Offer the pool a child of h for each shape of an attack on input j, which together have these log-odds.

    Return the likeliest child that was kept, or `best` if that is likelier still.
    """
    settings = plant.settings[0]
    parent = pool.hypotheses[PARENT]
    child = pool.hypotheses[CHILD]
    sensor = plant.inputs[j].sensor
    test = shared.inputs[j].test
    jump_prior = parent.prior + plant.inputs[j].log_odds - birth_cost(plant, shared)
    total_odds = 0.0
    for shape in range(BIAS, SHAPES):
        total_odds += _shape_odds(settings, sensor, test, shape)

    for shape in range(BIAS, SHAPES):
        share = _shape_odds(settings, sensor, test, shape) / total_odds
        if share == 0:
            continue
        likelihood = children.make(plant, pool, shared, Mt, j, shape)
        if test == SPIKE and not settings.fitted:
            # A jump has no past, so its weight is simply its prior times its likelihood.
            child.prior = jump_prior + math.log(share)
            child.weight = child.prior + likelihood
        else:
            if test == SPIKE and shape == BIAS:
                log_odds = _weigh_jump(plant, pool, shared, h, j, jump_prior + likelihood, log_odds)
            child.weight = parent.weight + log_odds + math.log(share)
            child.prior = child.weight - likelihood
        place = reduction.admit(pool, shared.status[0].leader)
        if place >= 0 and (best < 0 or pool.hypotheses[place].weight > pool.hypotheses[best].weight):
            best = place
    return best


@subroutine(PLANT, POOL, SHARED, Matrix, Int, returns=Int)
def spawn(plant: Plant, pool: Pool, shared: Shared, Mt: Array, h: int) -> int:
    """Offer the pool the attacks that `suspects.rate_inputs` found for h. Return the likeliest one, or -1.

    A test's z² stands for the likelihood ratio since the attack's onset, so it gives the child's odds against
    its parent.
    """
    filters.copy_hypothesis(pool, PARENT, h)
    is_full = pool.hypotheses[PARENT].attacks == plant.settings[0].most_attacks
    top = shared.inputs[_next_suspect(shared)].log_odds
    best = -1
    for _ in range(SUSPECTS):
        j = _next_suspect(shared)
        log_odds = shared.inputs[j].log_odds
        shared.inputs[j].log_odds = -math.inf
        if log_odds < top - _RIVAL or log_odds == -math.inf:
            break
        if is_full and pool.attacks[PARENT, j].shape == OFF:
            shared.status[0].full |= log_odds == top
        else:
            best = _offer_shapes(plant, pool, shared, Mt, h, j, log_odds, best)
    return best


@subroutine(PLANT, POOL, SHARED, Int)
def spawn_garbage(plant: Plant, pool: Pool, shared: Shared, h: int) -> None:
    """Offer the pool the hypothesis that h holds, but that this whole row is garbage.

    Such a row has one cause, and is taken to be as rare as two attacks.
    """
    filters.copy_hypothesis(pool, CHILD, h)
    child = pool.hypotheses[CHILD]
    child.garbage = 1
    child.prior -= 2 * birth_cost(plant, shared)
    child.weight = child.prior + weights.log_likelihood(plant, pool, shared, CHILD)
    reduction.admit(pool, shared.status[0].leader)
