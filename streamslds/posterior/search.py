"""Which new hypotheses a sample is worth: first those that end attacks, then those that begin them."""

from streamslds.kernel.jit import Int, Matrix, compiled, subroutine
from streamslds.posterior import births, endings, reduction, suspects
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import KEPT, OFF
from streamslds.posterior.state import POOL, SHARED, Pool, Shared
from streamslds.support.arrays import Array

_FEW = 3  # In a crowd, a search has so many rounds beyond the attacks that can be placed.
_CLOSE_RIVAL = 6.0  # A rival within these log-odds of the null is tested too.


@compiled(POOL)
def _likeliest_that_believes_the_row(pool: Pool) -> int:
    found = -1
    for h in range(KEPT):
        candidate = pool.hypotheses[h].live and not pool.hypotheses[h].garbage
        if candidate and (found < 0 or pool.hypotheses[h].weight > pool.hypotheses[found].weight):
            found = h
    return found


@compiled(POOL, Int, Int)
def _has_just_ended(pool: Pool, h: int, now: int) -> bool:
    found = False
    for attack in pool.attacks[h]:
        found |= attack.shape == OFF and attack.ended == now
    return found


@subroutine(PLANT, POOL, SHARED, Matrix, returns=Int)
def end_attacks(plant: Plant, pool: Pool, shared: Shared, Mt: Array) -> int:
    """Weigh the endings of the likeliest attacks, and return the hypothesis that is to be tested first.

    That is the last leader, or else any vague rival would keep a surprise from the tests. But an attack that
    has just ended is the simplest cause of one.
    """
    last = shared.status[0].leader
    rival = reduction.likeliest(pool, True)
    is_quiet = reduction.is_null(pool, last)
    if not is_quiet:
        endings.spawn(plant, pool, shared, Mt, last)
    # With a fitted model, an attack may have lost the lead only because nothing confirmed it.
    if rival >= 0 and rival != last and (plant.settings[0].fitted or not is_quiet):
        endings.spawn(plant, pool, shared, Mt, rival)
    h = _likeliest_that_believes_the_row(pool)
    return h if pool.hypotheses[last].garbage or _has_just_ended(pool, h, shared.status[0].now) else last


@subroutine(PLANT, POOL, SHARED, Matrix, Int, Int, returns=Int)
def add_attacks(plant: Plant, pool: Pool, shared: Shared, Mt: Array, h: int, wild: int) -> int:
    """Add attacks to hypothesis h, one at a time, for as long as a test fires.

    Return h if none did, so that its tests need not be run again, and otherwise -1.
    """
    settings = plant.settings[0]
    last = shared.status[0].leader
    if not suspects.rate_inputs(plant, pool, shared, h):
        return h
    if h != last and not pool.hypotheses[last].garbage:
        # The ending does not explain the sample, so it leads only by chance.
        h = last
        if not suspects.rate_inputs(plant, pool, shared, h):
            return h

    # A weak attack may have lost the lead for a while, and the new one may have come on top of it.
    rival = reduction.likeliest(pool, True) if reduction.is_null(pool, h) and not settings.fitted else -1
    if rival >= 0 and pool.hypotheses[rival].prior > pool.hypotheses[h].prior - _CLOSE_RIVAL:
        if suspects.rate_inputs(plant, pool, shared, rival):
            births.spawn(plant, pool, shared, Mt, rival)
        suspects.rate_inputs(plant, pool, shared, h)

    rounds = settings.placeable + _FEW if settings.placeable else 2 * settings.most_attacks
    if wild > settings.most_attacks and not settings.placeable:
        rounds = 1
    for _ in range(rounds):
        child = births.spawn(plant, pool, shared, Mt, h)
        if child < 0:
            break
        if pool.hypotheses[child].attacks > 1:
            endings.spawn(plant, pool, shared, Mt, child)
        h = _likeliest_that_believes_the_row(pool)
        if not suspects.rate_inputs(plant, pool, shared, h):
            break
    if wild > 1 and not pool.hypotheses[last].garbage:
        births.spawn_garbage(plant, pool, shared, last)
    return -1
