"""The filter of a new hypothesis: its parent's, with the attack that a test has seen and its past effect."""

import math

from streamslds.kernel.algebra import scaled
from streamslds.kernel.jit import Int, Matrix, Real, Vector, compiled, subroutine
from streamslds.posterior import filters, proposals, suspects, weights
from streamslds.posterior.filters import level_column, state_columns
from streamslds.posterior.plant import PLANT, Plant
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
    SPIKE,
    STEP_TESTS,
    WIDE,
)
from streamslds.posterior.state import CHILD, PARENT, POOL, SHARED, Pool, Shared
from streamslds.support.arrays import Array

# An attack builds up slowly if a later sample has so many times the information of the first.
_BUILDS_UP = 4.0
_CREEPING_AGE = 50.0  # An attack that only the levels have shown is taken to be so many samples old.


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
        std = max(std, abs(level) * suspects.hardly_shows(plant, j))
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
def make(plant: Plant, pool: Pool, shared: Shared, Mt: Array, j: int, shape: int) -> float:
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
        age = 1 / (1 - MEMORIES[t]) if t < STEP_TESTS else _CREEPING_AGE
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
