"""Making hypotheses of what the tests propose: one for each input and shape that could be to blame."""

import math

from streamslds.kernel.algebra import scaled
from streamslds.kernel.jit import Flag, Int, Matrix, Real, Vector, compiled, subroutine
from streamslds.kernel.records import Records
from streamslds.posterior import filters, proposals, reduction, weights
from streamslds.posterior.endings import birth_cost
from streamslds.posterior.filters import level_column, state_columns
from streamslds.posterior.noise import log_density
from streamslds.posterior.plant import PLANT, SETTINGS, Plant
from streamslds.posterior.prior import (
    BIAS,
    ECHO,
    FROZEN,
    FROZEN_TEST,
    LEVEL_TEST,
    MEMORIES,
    NOISE,
    NOISE_TEST,
    OFF,
    RAMP,
    REPLACED,
    SHAPES,
    SPIKE,
    STEP_TESTS,
    SUSPECTS,
    TESTS,
    WIDE,
)
from streamslds.posterior.state import CHILD, PARENT, POOL, SHARED, Pool, Shared
from streamslds.support.arrays import Array

_RIVAL = 6.0  # An input whose log-odds are within this of the first suspect's may be to blame instead.
# A spike is plainly one at so many times the threshold's z², unless others have as much more.
_PLAIN_JUMP = 4.0
# An attack builds up slowly if a later sample has so many times the information of the first.
_BUILDS_UP = 4.0
# An input hardly shows at first if a spike on it must be so many times as large as a lasting attack.
_HARDLY = 30.0
# An attack that only the levels have shown is taken to be as old as those of this step test.
_LEVEL_MEMORY = 4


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


@compiled(PLANT, POOL, SHARED, Int, Int)
def _onset_evidence(plant: Plant, pool: Pool, shared: Shared, h: int, j: int) -> float:
    """Return the log-odds that a jump on input j loses if the levels do not bear it out.

    A jump of the plant itself would draw the level's error anew, so this sample counts in full.
    """
    settings = plant.settings[0]
    i = plant.inputs[j].sensor
    if i < 0 or settings.onset_evidence == 0 or not shared.sensors[i].expected_std < math.inf:
        return 0.0
    test = shared.tests[SPIKE, j]
    std = shared.sensors[i].expected_std
    residual = proposals.level_residual(plant, pool, shared, h, j)
    jump = plant.inputs[j].unit * test.new_total / test.new_information
    after = log_density(((residual - jump) / std) ** 2, settings.freedom)
    return min(after - log_density((residual / std) ** 2, settings.freedom) - settings.onset_evidence, 0.0)


@compiled(PLANT, POOL, SHARED, Int, Int)
def _innovations_object(plant: Plant, pool: Pool, shared: Shared, h: int, j: int) -> float:
    """Return the log-odds that an attack from the levels loses if the innovations would have shown it.

    It is taken to have grown steadily, so that it was half its size on average.
    """
    test = shared.tests[_LEVEL_MEMORY, j]
    level = proposals.level_residual(plant, pool, shared, h, j) / plant.inputs[j].unit / 2
    gain = level * test.new_total - level**2 * test.new_information / 2
    return min(gain / proposals.variance_of(test), 0.0)


@compiled(PLANT, Int)
def _hardly_shows(plant: Plant, j: int) -> bool:
    """Tell whether an attack on input j hardly shows in its first sample, so that its age is hard to tell."""
    known = plant.inputs[j]
    return bool(known.sensor < 0 and known.noise > _HARDLY * known.lasting_noise)


@compiled(SETTINGS.one, Real, Real)
def _log_ratio(settings: Records, square: float, bar: float) -> float:
    """Return a test's log-likelihood ratio for this z², less that at the threshold.

    An attack's size is not known beforehand, which costs it the log of how finely the test has measured it.
    """
    gain = log_density(bar, settings.freedom) - log_density(square, settings.freedom)
    return gain - math.log(square / bar) / 2 if square > bar else gain


@subroutine(PLANT, POOL, SHARED, Int, returns=Flag)
def rate_inputs(plant: Plant, pool: Pool, shared: Shared, h: int) -> bool:
    """Run the tests on a hypothesis, and find each input's log-odds of one more attack.

    Return whether any of them has passed the threshold.
    """
    settings = plant.settings[0]
    status = shared.status[0]
    status.score = max(status.score, math.sqrt(proposals.run(plant, pool, shared, h)))
    bar = status.threshold**2
    best = -math.inf
    for j in range(len(shared.inputs)):
        state = shared.inputs[j]
        state.test = ECHO
        for t in range(ECHO + 1, TESTS):
            if shared.tests[t, j].square > shared.tests[state.test, j].square:
                state.test = t
        square = shared.tests[state.test, j].square
        spike = shared.tests[SPIKE, j].square
        # A test with a memory sees a large jump too, but takes it for older than it is.
        is_jump = spike >= square or (spike > _PLAIN_JUMP * bar and spike > square / _PLAIN_JUMP)
        state.log_odds = _log_ratio(settings, spike if is_jump else square, bar)
        if _hardly_shows(plant, j) and (is_jump or state.test == ECHO):
            # A small and older attack is then likelier than a vast new one.
            state.test = ECHO + 1
        elif is_jump:
            state.test = SPIKE
            state.log_odds += _onset_evidence(plant, pool, shared, h, j) if spike > bar else 0.0
        elif state.test == LEVEL_TEST and square > bar:
            state.log_odds += _innovations_object(plant, pool, shared, h, j)
        if state.log_odds > 0 and state.test < STEP_TESTS:
            test = shared.tests[state.test, j]
            size = test.new_total / test.new_information / plant.inputs[j].largest
            state.log_odds += log_density(size**2, settings.freedom)
        state.log_odds += settings.birth + plant.inputs[j].log_odds
        if pool.attacks[h, j].shape != OFF and pool.attacks[h, j].since == status.now:
            state.log_odds = -math.inf
        best = max(best, state.log_odds)
    return bool(best >= settings.birth)


@compiled(PLANT, Vector, Real, Int, Int)
def _add_error(plant: Plant, row: Array, level: float, test: int, j: int) -> None:
    """Add to a row the state error of an attack of this level on input j, as a step test imagines it."""
    state = row[state_columns(plant)]
    for k in range(len(state)):
        state[k] += level * plant.errors[k, test * len(plant.inputs) + j]


@compiled(PLANT, POOL, SHARED, Int, Real)
def _allow_for_older(plant: Plant, pool: Pool, shared: Shared, j: int, size: float) -> None:
    """If an attack on input j builds up slowly, let the child's jump be a smaller and older attack."""
    child = pool.hypotheses[CHILD]
    rows = pool.predicted[CHILD]
    at_once = proposals.overlap(shared, shared.inputs[j].test, j, j)
    for t in range(ECHO + 1, STEP_TESTS):
        later = proposals.overlap(shared, t, j, j)
        if later > _BUILDS_UP * at_once and child.rank + 2 < len(rows):
            source = rows[filters.new_source(child, rows)]
            # It is not so large that it would have been plain by now.
            std = min(size * (at_once / later) ** 0.25, WIDE * shared.status[0].threshold / math.sqrt(later))
            source[level_column(plant, j)] = std
            _add_error(plant, source, std, t, j)


@compiled(PLANT, POOL, SHARED, Int)
def _add_level(plant: Plant, pool: Pool, shared: Shared, j: int) -> float:
    """Give the child the level that input j's test has seen, and the state error that goes with it.

    Return that level.
    """
    t = shared.inputs[j].test
    test = shared.tests[t, j]
    known = plant.inputs[j]
    child = pool.hypotheses[CHILD]
    rows = pool.predicted[CHILD]
    if t in (NOISE_TEST, FROZEN_TEST):
        return math.sqrt(shared.tests[NOISE_TEST, j].new_information)

    source = rows[filters.new_source(child, rows)]
    source[level_column(plant, j)] = 1.0
    if t == LEVEL_TEST:
        # The attack came on too slowly for the filter, which has absorbed it.
        scaled(source[state_columns(plant)], -1.0, plant.absorbed[j])
        level = proposals.level_residual(plant, pool, shared, PARENT, j) / known.unit
        std = shared.sensors[known.sensor].expected_std / abs(known.unit)
    else:
        _add_error(plant, source, 1.0, t, j)
        level = test.new_total / test.new_information
        std = math.sqrt(proposals.variance_of(test) / test.new_information)
        # The size that the test has seen holds only for the age that it imagines.
        std = max(std, abs(level) * _hardly_shows(plant, j))
    if t <= ECHO:
        # The present sample holds all that is known of a jump, so its prior is only wide.
        scaled(source, WIDE * abs(level), source)
        _allow_for_older(plant, pool, shared, j, abs(level))
        return float(level)
    for other in range(len(plant.inputs) if t < STEP_TESTS and child.attacks else 0):
        if other != j and OFF < pool.attacks[CHILD, other].shape < NOISE:
            # An attack that was already believed has taken up a part of this one, which it now gives back.
            share = proposals.overlap(shared, t, j, other) / proposals.overlap(shared, t, other, other)
            if abs(share) < math.inf:
                source[level_column(plant, other)] -= share
                _add_error(plant, source, -share, t, other)
    filters.add(rows[0], level, source)
    scaled(source, std, source)
    if t < STEP_TESTS:
        # The attack's age is known only roughly, and so is what it has done to the state.
        doubt = rows[filters.new_source(child, rows)]
        _add_error(plant, doubt, level, t, j)
        _add_error(plant, doubt, -level, t - 1 if t - 1 > ECHO else SPIKE, j)
    return float(level)


@subroutine(PLANT, POOL, SHARED, Matrix, Int, Int, returns=Real)
def _make_child(plant: Plant, pool: Pool, shared: Shared, Mt: Array, j: int, shape: int) -> float:
    """Make a child of the parent with an attack of this shape on input j, and return its log-likelihood."""
    filters.copy_hypothesis(pool, CHILD, PARENT)
    child = pool.hypotheses[CHILD]
    attack = pool.attacks[CHILD, j]
    rows = pool.predicted[CHILD]
    known = plant.inputs[j]
    now = shared.status[0].now
    t = shared.inputs[j].test

    level = _add_level(plant, pool, shared, j)
    if shape >= NOISE:
        present = abs(pool.filtered[PARENT, 0, level_column(plant, j)]) if attack.shape != OFF else 0.0
        attack.variance = max(level**2 + present**2, attack.variance if attack.shape == NOISE else 0.0)
        # These shapes draw a new value at each sample, so an earlier one says nothing of the present one.
        if t != SPIKE or known.delay or shape >= FROZEN or attack.shape != OFF:
            filters.forget_level(child, rows, len(plant.inputs), j)
            std = math.sqrt(attack.variance)
            if shape >= FROZEN:
                std = max(WIDE * std, filters.flat_std(plant, j))
            rows[filters.new_source(child, rows), level_column(plant, j)] = std
    if shape == BIAS:
        attack.variance = level**2
    if shape == RAMP:
        age = 1 / (1 - MEMORIES[t if t < STEP_TESTS else _LEVEL_MEMORY])
        attack.anchor = now - age
        attack.variance = (level / age) ** 2
    if shape == FROZEN:
        sensor = shared.sensors[known.sensor]
        attack.anchor = sensor.anchor if t == FROZEN_TEST else sensor.reading

    if attack.shape == OFF:
        child.attacks += 1
        attack.born = now
        attack.onset = (min(shared.tests[t, j].onset, now) if t > ECHO else now - t) - known.delay
        attack.evidence = shared.tests[t, j].square
    attack.shape = shape
    attack.since = now
    filters.limit_rank(plant, child, pool.attacks[CHILD], rows)
    filters.innovate(rows, shared.J, Mt, shared.sample, 0, child.rank + 1, shared.work)
    return weights.log_likelihood(plant, pool, shared, CHILD)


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
    is_plain = shared.tests[SPIKE, j].square > _PLAIN_JUMP * shared.status[0].threshold ** 2
    return float(weight - parent.weight) if is_plain else log_odds


@compiled(SHARED)
def _next_suspect(shared: Shared) -> int:
    found = 0
    for j in range(len(shared.inputs)):
        if shared.inputs[j].log_odds > shared.inputs[found].log_odds:
            found = j
    return found


@subroutine(PLANT, POOL, SHARED, Matrix, Int, returns=Int)
def spawn(plant: Plant, pool: Pool, shared: Shared, Mt: Array, h: int) -> int:
    """Offer the pool the attacks that `rate_inputs` found for h. Return the likeliest of them, or -1.

    A test's z² stands for the likelihood ratio since the attack's onset, so it gives the child's odds against
    its parent.
    """
    settings = plant.settings[0]
    filters.copy_hypothesis(pool, PARENT, h)
    parent = pool.hypotheses[PARENT]
    child = pool.hypotheses[CHILD]
    top = shared.inputs[_next_suspect(shared)].log_odds
    best = -1
    for _ in range(SUSPECTS):
        j = _next_suspect(shared)
        state = shared.inputs[j]
        log_odds = state.log_odds
        state.log_odds = -math.inf
        if log_odds < top - _RIVAL or log_odds == -math.inf:
            break
        if parent.attacks == settings.most_attacks and pool.attacks[PARENT, j].shape == OFF:
            shared.status[0].full |= log_odds == top
            continue
        jump_prior = parent.prior + plant.inputs[j].log_odds - birth_cost(plant, shared)
        total_odds = 0.0
        for shape in range(BIAS, SHAPES):
            total_odds += _shape_odds(settings, plant.inputs[j].sensor, state.test, shape)
        for shape in range(BIAS, SHAPES):
            share = _shape_odds(settings, plant.inputs[j].sensor, state.test, shape) / total_odds
            if share == 0:
                continue
            likelihood = _make_child(plant, pool, shared, Mt, j, shape)
            if state.test == SPIKE and not settings.fitted:
                # A jump has no past, so its weight is simply its prior times its likelihood.
                child.prior = jump_prior + math.log(share)
                child.weight = child.prior + likelihood
            else:
                if shape == BIAS and state.test == SPIKE:
                    log_odds = _weigh_jump(plant, pool, shared, h, j, jump_prior + likelihood, log_odds)
                child.weight = parent.weight + log_odds + math.log(share)
                child.prior = child.weight - likelihood
            place = reduction.admit(pool, shared.status[0].leader)
            if place >= 0 and (best < 0 or pool.hypotheses[place].weight > pool.hypotheses[best].weight):
                best = place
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
