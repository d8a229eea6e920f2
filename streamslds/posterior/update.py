"""One sample of the posterior, stage by stage."""

import math

from streamslds.kernel.jit import Int, Matrix, Stack, Vector, compiled, subroutine
from streamslds.posterior import (
    births,
    endings,
    filters,
    learning,
    levels,
    noise,
    observing,
    proposals,
    reduction,
    weights,
)
from streamslds.posterior.filters import level_column
from streamslds.posterior.levels import MIXTURES, Mixtures
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import KEPT, NOISE, NOISE_GROWTH, OFF, SPIKE
from streamslds.posterior.state import EXPLAINED, POOL, SCALE, SHARED, Pool, Shared
from streamslds.support.arrays import Array

_NEGLIGIBLE = 1e-3  # A hypothesis less likely than this has no part in an attack's mean, however wild it is.
_FEW = 3  # In a crowd, a search has so many rounds beyond the attacks that can be placed.
_CLOSE_RIVAL = 6.0  # A rival within these log-odds of the null is tested too.


@subroutine(PLANT, POOL, SHARED, Matrix)
def _weigh_all(plant: Plant, pool: Pool, shared: Shared, Mt: Array) -> None:
    """Multiply each hypothesis's weight by the chance that its attacks go on, and by its likelihood."""
    for h in range(KEPT):
        hypothesis = pool.hypotheses[h]
        if hypothesis.live:
            hypothesis.garbage += hypothesis.garbage > 0
            filters.innovate(
                pool.predicted[h], shared.J, Mt, shared.sample, 0, hypothesis.rank + 1, shared.work
            )
            hypothesis.prior = hypothesis.weight + endings.log_going_on(plant, pool, shared, h)
            hypothesis.weight = hypothesis.prior + weights.log_likelihood(plant, pool, shared, h)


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
def _end_attacks(plant: Plant, pool: Pool, shared: Shared, Mt: Array) -> int:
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
def _add_attacks(plant: Plant, pool: Pool, shared: Shared, Mt: Array, h: int, wild: int) -> int:
    """Add attacks to hypothesis h, one at a time, for as long as a test fires.

    Return h if none did, so that its tests need not be run again, and otherwise -1.
    """
    settings = plant.settings[0]
    last = shared.status[0].leader
    if not births.rate_inputs(plant, pool, shared, h):
        return h
    if h != last and not pool.hypotheses[last].garbage:
        # The ending does not explain the sample, so it leads only by chance.
        h = last
        if not births.rate_inputs(plant, pool, shared, h):
            return h

    # A weak attack may have lost the lead for a while, and the new one may have come on top of it.
    rival = reduction.likeliest(pool, True) if reduction.is_null(pool, h) and not settings.fitted else -1
    if rival >= 0 and pool.hypotheses[rival].prior > pool.hypotheses[h].prior - _CLOSE_RIVAL:
        if births.rate_inputs(plant, pool, shared, rival):
            births.spawn(plant, pool, shared, Mt, rival)
        births.rate_inputs(plant, pool, shared, h)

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
        if not births.rate_inputs(plant, pool, shared, h):
            break
    if wild > 1 and not pool.hypotheses[last].garbage:
        births.spawn_garbage(plant, pool, shared, last)
    return -1


@compiled(PLANT, POOL, SHARED)
def _sum_up(plant: Plant, pool: Pool, shared: Shared) -> None:
    """Give each input its probability of being under attack, and the attack's mean."""
    total = 0.0
    counted = 0.0
    for state in shared.inputs:
        state.held = state.value = 0.0
        state.holder = -1
    for h in range(KEPT):
        hypothesis = pool.hypotheses[h]
        if not hypothesis.live:
            continue
        weight = math.exp(hypothesis.weight)
        total += weight
        counted += weight if weight > _NEGLIGIBLE else 0.0
        for j in range(len(shared.inputs) if hypothesis.attacks else 0):
            state = shared.inputs[j]
            if pool.attacks[h, j].shape != OFF:
                state.held += weight
                state.value += (
                    weight * pool.filtered[h, 0, level_column(plant, j)] if weight > _NEGLIGIBLE else 0.0
                )
                if state.holder < 0 or hypothesis.weight > pool.hypotheses[state.holder].weight:
                    state.holder = h

    # An attack that has no hypothesis has only the odds that its test gives.
    untried = 1.0
    for state in shared.inputs:
        state.probability = math.exp(min(state.log_odds - plant.settings[0].birth, 0.0))
        untried += state.probability
    for state in shared.inputs:
        state.held /= total
        state.value /= counted
        state.probability = min(max(state.held, state.probability / untried), 1.0)


@compiled(PLANT, POOL, SHARED, Int, Int)
def _follow_added_noise(plant: Plant, pool: Pool, shared: Shared, h: int, j: int) -> None:
    """Move the variance of the noise on input j toward what this sample shows of it."""
    attack = pool.attacks[h, j]
    known = plant.inputs[j]
    age = shared.status[0].now - attack.since
    if known.delay == 0 and known.spike_test == SPIKE:
        shown = pool.filtered[h, 0, level_column(plant, j)] ** 2 + filters.level_variance(plant, pool, h, j)
    else:
        # Noise through the state is never seen at once. Its variance is right if the sources take up as much
        # of the innovation as they are expected to.
        taken = 0.0
        expected = 0.0
        for i in range(len(shared.sensors)):
            scale = pool.noise[h, SCALE, i]
            whole = pool.predicted[h, 0, i] / scale
            rest = pool.filtered[h, 0, i] / scale
            taken += (whole - rest) * rest
            expected += pool.noise[h, EXPLAINED, i] / scale**2
        shown = attack.variance * taken / expected if expected > 0 and age > 0 else attack.variance
    least = (NOISE_GROWTH - 1) * known.noise**2 if known.sensor >= 0 else attack.variance / 2
    attack.variance = max(attack.variance + (min(shown, noise.HUGE) - attack.variance) / (age + 2), least)


@subroutine(POOL, SHARED, Matrix, Int)
def find_next_state(pool: Pool, shared: Shared, Mt: Array, h: int) -> None:
    """Work out a hypothesis's next state afresh. One that takes the row for garbage ignores its readings."""
    sample = shared.work[2, : len(shared.sample)]
    for i in range(len(sample)):
        ignored = pool.hypotheses[h].garbage and i < len(shared.sensors)
        sample[i] = math.nan if ignored else shared.sample[i]
    filters.innovate(pool.filtered[h], shared.J, Mt, sample, 0, pool.hypotheses[h].rank + 1, shared.work)


@subroutine(PLANT, MIXTURES, POOL, SHARED, Matrix, Stack, Int, Vector, Vector, Vector)
def take(
    plant: Plant,
    mixtures: Mixtures,
    pool: Pool,
    shared: Shared,
    Mt: Array,
    covariance: Array,
    system: int,
    values: Array,
    known: Array,
    commands: Array,
) -> None:
    """Take the next sample, whose arrays are a row each of `estimators.samples.Converted`.

    `Mt` and `covariance` are its matrices, as in `kernel.sliding.Systems`. `system` is 0 if they are the same
    as ever.
    """
    status = shared.status[0]
    status.now += 1
    status.score = 0.0
    status.full = status.restarted = False
    has_levels = len(mixtures.channels) > 0

    for h in range(KEPT):
        if pool.hypotheses[h].live:
            filters.predict(plant, pool, h, status.now)
    observing.note_novelty(plant, shared, commands)
    observing.load(plant, pool, shared, Mt, values, known)
    observing.find_gains(plant, shared, Mt, covariance, system)
    wild = observing.adjust(plant, pool, shared, known)
    if has_levels:
        levels.expect(plant, mixtures, pool, shared, commands, status.leader, False)

    _weigh_all(plant, pool, shared, Mt)
    tested = _add_attacks(plant, pool, shared, Mt, _end_attacks(plant, pool, shared, Mt), wild)
    last_leader = status.leader
    status.leader = reduction.prune(pool)
    if tested != status.leader:
        births.rate_inputs(plant, pool, shared, status.leader)
    if has_levels and (tested < 0 or last_leader != status.leader):
        levels.expect(plant, mixtures, pool, shared, commands, status.leader, True)
    _sum_up(plant, pool, shared)
    if has_levels:
        proposals.test_for_upset(plant, shared)

    learning.learn(plant, pool, shared, Mt)
    proposals.keep(plant, pool, shared)
    if has_levels:
        levels.remember(plant, mixtures, pool, shared, commands)
    for h in range(KEPT):
        hypothesis = pool.hypotheses[h]
        if not hypothesis.live:
            continue
        for j in range(len(shared.inputs) if hypothesis.attacks and not hypothesis.garbage else 0):
            if pool.attacks[h, j].shape == NOISE:
                _follow_added_noise(plant, pool, shared, h, j)
        if plant.settings[0].fitted:
            noise.follow_recent(plant, pool, shared, h)
        if hypothesis.garbage:
            find_next_state(pool, shared, Mt, h)
    for sensor in shared.sensors:
        sensor.last = sensor.last if sensor.missing else sensor.reading


@compiled(PLANT, POOL, SHARED, Matrix, Stack)
def predict_again(plant: Plant, pool: Pool, shared: Shared, Mt: Array, covariance: Array) -> None:
    """Find the last sample's gains and every next state anew, for other matrices."""
    observing.find_gains(plant, shared, Mt, covariance, 1)
    for h in range(KEPT):
        if pool.hypotheses[h].live:
            find_next_state(pool, shared, Mt, h)
