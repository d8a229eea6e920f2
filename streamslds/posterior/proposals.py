"""Running tests on a hypothesis's residuals, which say when one more attack is worth a hypothesis.

A step test matches the residuals with the signature of a step, in a fading sum (Willsky and Jones 1976).
Two cumulative sums look for added noise and for a frozen reading (Page 1954), and a running mean of the level
residual looks for a reading that the other channels contradict. With no attack, each test's z is about
standard normal.

`run` changes none of the sums, so it can try several hypotheses. `keep` then takes those of its last run.
"""

import math

from streamslds.kernel.algebra import combine
from streamslds.kernel.jit import Int, Real, compiled, subroutine
from streamslds.kernel.records import Records
from streamslds.posterior.filters import level_column
from streamslds.posterior.noise import HUGE, RESTING, forged_density, log_density
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import (
    ECHO,
    FROZEN,
    FROZEN_TEST,
    LEVEL_TEST,
    MEMORIES,
    NOISE_GROWTH,
    NOISE_TEST,
    OFF,
    SPIKE,
    STEP_TESTS,
    TESTS,
)
from streamslds.posterior.state import POOL, SCALE, SHARED, TEST, Pool, Shared

# The rows of the scratch space.
_WHOLE, _CLIPPED, _PRECISION, _MATCHES, _INFORMATION, _TAKEN = range(6)
_RESOLUTION = 1e-6  # A smaller share of a test's information is taken for rounding error.
_FREEZE_MARGIN = 0.06  # A freeze must explain a reading better than the plant does by these log-odds.
_WIDEST_LEVEL = 10.0  # The test on levels clips a residual at so many standard deviations.


@compiled(TEST.one)
def variance_of(test: Records) -> float:
    """Return what divides a test's z²: its calibrated variance, widened if the feed has strained it."""
    return float(test.variance * max(test.widening, 1.0))


@compiled(TEST.one, Real, Real)
def _add(test: Records, match: float, information: float) -> None:
    """Add a sample to a step test."""
    test.new_total += match
    test.new_information += information
    if test.new_information > 0:
        test.square = min(test.new_total / (test.new_information * variance_of(test)) * test.new_total, HUGE)
    else:
        test.square = 0.0


@compiled(TEST.one, Real)
def _accumulate(test: Records, log_ratio: float) -> None:
    """Add a log-likelihood ratio to a cumulative sum that never falls below zero."""
    test.new_total = max(test.new_total + log_ratio, 0.0)
    test.square = 2 * test.new_total / variance_of(test)


@compiled(PLANT, POOL, SHARED, Int, Int)
def _has_changed(plant: Plant, pool: Pool, shared: Shared, h: int, j: int) -> bool:
    """Tell whether a hypothesis says other things of input j than the one that the sums were made for."""
    attack = pool.attacks[h, j]
    attacked = attack.shape != OFF
    return attacked != shared.inputs[j].tested or (attacked and attack.since == shared.status[0].now)


@subroutine(SHARED, Int, Int, Int, returns=Real)
def overlap(shared: Shared, test: int, one: int, other: int) -> float:
    """Return the product of two inputs' signatures for a step test."""
    signatures = shared.signatures[0]
    first = test * len(shared.inputs)
    total = 0.0
    for i in range(len(signatures)):
        total += signatures[i, first + one] * signatures[i, first + other]
    return total


@compiled(SHARED, Int)
def _regress_out(shared: Shared, j: int) -> None:
    """Take out of every step test what a new attack on input j explains of its past."""
    for t in range(ECHO + 1, STEP_TESTS):
        own = shared.tests[t, j]
        length = overlap(shared, t, j, j)
        if not (own.new_information > 0 and length > 0):
            continue
        z = own.new_total / math.sqrt(own.new_information)
        for other in range(len(shared.inputs)):
            product = overlap(shared, t, j, other)
            if product != 0:
                correlation = product / math.sqrt(length * overlap(shared, t, other, other))
                test = shared.tests[t, other]
                test.new_total -= correlation * z * math.sqrt(test.new_information)


@compiled(PLANT, POOL, SHARED, Int)
def _match_signatures(plant: Plant, pool: Pool, shared: Shared, h: int) -> float:
    """Match a hypothesis's residuals with every signature, and return the sum of their squares."""
    p = len(shared.sensors)
    m = len(shared.inputs)
    work = shared.work
    total = 0.0
    for i in range(p):
        scale = pool.noise[h, SCALE, i]
        z = 0.0 if pool.hypotheses[h].garbage else pool.filtered[h, 0, i] / scale
        total += z * z
        work[_WHOLE, i] = z / scale
        work[_CLIPPED, i] = min(max(z, -plant.settings[0].clipping), plant.settings[0].clipping) / scale
        if shared.sensors[i].repeats >= RESTING:
            # A reading at rest is off by the same amount at every sample, which must not add up to a bias.
            work[_CLIPPED, i] = 0.0
        work[_PRECISION, i] = 1 / scale**2
    combine(work[_INFORMATION, : STEP_TESTS * m], 1.0, work[_PRECISION, :p], shared.signatures[1], 0.0)
    combine(work[_MATCHES, : STEP_TESTS * m], 1.0, work[_CLIPPED, :p], shared.signatures[0], 0.0)
    if plant.settings[0].fitted:
        # Only the tests for a spike see the whole of an outlier.
        combine(work[_MATCHES, : (ECHO + 1) * m], 1.0, work[_WHOLE, :p], shared.signatures[0], 0.0)

    # What the hypothesis's own sources can take up of a spike is no information about one.
    for r in range(1, pool.hypotheses[h].rank + 1):
        for i in range(p):
            work[_WHOLE, i] = pool.filtered[h, r, i] * work[_PRECISION, i]
        combine(work[_TAKEN, :m], 1.0, work[_WHOLE, :p], shared.signatures[0], 0.0)
        for j in range(m):
            left = work[_INFORMATION, j] - work[_TAKEN, j] ** 2
            work[_INFORMATION, j] = left if left > _RESOLUTION * work[_INFORMATION, j] else 0.0
    return total


@compiled(PLANT, POOL, SHARED, Int, Int)
def _test_for_noise(plant: Plant, pool: Pool, shared: Shared, h: int, j: int) -> None:
    """Look for added noise against the usual variance, since the recent one soon takes it in."""
    spike = shared.tests[plant.inputs[j].spike_test, j]
    test = shared.tests[NOISE_TEST, j]
    square = spike.square * variance_of(spike)
    i = plant.inputs[j].sensor
    if i >= 0:
        square *= pool.noise[h, SCALE, i] ** 2 / (
            shared.sensors[i].variance + plant.settings[0].least_variance
        )
    square = min(square, plant.settings[0].clipping ** 2)
    _accumulate(test, ((1 - 1 / NOISE_GROWTH) * square - math.log(NOISE_GROWTH)) / 2)
    # The test's information is the running mean of the attack's square.
    size = min(abs(spike.new_total / spike.new_information), math.sqrt(HUGE))
    test.new_information = test.information + (size**2 - test.information) / 5


@compiled(PLANT, POOL, SHARED, Int, Int, Real)
def _test_for_freeze(plant: Plant, pool: Pool, shared: Shared, h: int, j: int, upset: float) -> None:
    settings = plant.settings[0]
    known = plant.inputs[j]
    sensor = shared.sensors[known.sensor]
    spike = shared.tests[SPIKE, j]
    test = shared.tests[FROZEN_TEST, j]
    if pool.attacks[h, j].shape >= FROZEN or math.isnan(sensor.last):
        test.new_total = 0.0
        return
    if test.total == 0:
        sensor.anchor = sensor.last
    std = abs(known.unit) / math.sqrt(spike.new_information)
    honest = log_density(spike.square * variance_of(spike), settings.freedom) - math.log(std)
    frozen = forged_density(
        plant, known.sensor, FROZEN, sensor.reading - sensor.anchor, std / math.sqrt(upset)
    )
    _accumulate(test, frozen - honest - _FREEZE_MARGIN)


@compiled(PLANT, POOL, SHARED, Int, Int)
def level_residual(plant: Plant, pool: Pool, shared: Shared, h: int, j: int) -> float:
    """Return what a hypothesis leaves of the gap between input j's sensor and the other channels."""
    sensor = shared.sensors[plant.inputs[j].sensor]
    attack = plant.inputs[j].unit * pool.filtered[h, 0, level_column(plant, j)]
    return float(sensor.reading - sensor.expected - attack)


@compiled(PLANT, POOL, SHARED, Int, Int)
def _test_level(plant: Plant, pool: Pool, shared: Shared, h: int, j: int) -> None:
    test = shared.tests[LEVEL_TEST, j]
    limit = _WIDEST_LEVEL * math.sqrt(variance_of(test))
    z = level_residual(plant, pool, shared, h, j) / shared.sensors[plant.inputs[j].sensor].level_std
    earlier = test.new_total
    test.new_total = earlier + (1 - plant.settings[0].level_memory) * (min(max(z, -limit), limit) - earlier)
    test.square = test.new_total**2 / variance_of(test)


@subroutine(PLANT, POOL, SHARED, Int, returns=Real)
def run(plant: Plant, pool: Pool, shared: Shared, h: int) -> float:
    """Run every test on a hypothesis, and return the largest z²."""
    settings = plant.settings[0]
    p = len(shared.sensors)
    m = len(shared.inputs)
    total = _match_signatures(plant, pool, shared, h)
    matches = shared.work[_MATCHES]
    information = shared.work[_INFORMATION]

    for t in range(TESTS):
        for j in range(m):
            test = shared.tests[t, j]
            test.new_total = test.total
            test.new_information = test.information
    for j in range(m):
        if _has_changed(plant, pool, shared, h, j):
            if pool.attacks[h, j].shape != OFF:
                _regress_out(shared, j)
            for t in range(TESTS):
                shared.tests[t, j].new_total = 0.0
                if t < STEP_TESTS:
                    shared.tests[t, j].new_information = 0.0

    largest = 0.0
    for j in range(m):
        # In an upset all of the sensors are far out, so a test widens with what its input leaves unexplained.
        upset = 1.0
        if settings.upset_power > 0 and information[j] > 0:
            others = max(total - matches[j] / information[j] * matches[j], 0.0)
            upset = ((settings.freedom + others) / (settings.freedom + p - 1)) ** settings.upset_power
        for t in range(STEP_TESTS):
            weight = 1 / upset if t <= ECHO or upset > 1 else 1.0
            _add(shared.tests[t, j], weight * matches[t * m + j], weight * information[t * m + j])
        for t in range(STEP_TESTS, TESTS):
            shared.tests[t, j].square = 0.0
        i = plant.inputs[j].sensor
        heard = shared.tests[plant.inputs[j].spike_test, j].new_information > 0
        if heard and not pool.hypotheses[h].garbage:
            _test_for_noise(plant, pool, shared, h, j)
            if i >= 0 and settings.frozen_odds > 0:
                _test_for_freeze(plant, pool, shared, h, j, upset)
            if i >= 0 and shared.sensors[i].expected_std < math.inf:
                _test_level(plant, pool, shared, h, j)
        for t in range(TESTS):
            largest = max(largest, shared.tests[t, j].square)
    return largest


@compiled(PLANT, SHARED)
def test_for_upset(plant: Plant, shared: Shared) -> None:
    """Test whether the cleaned row as a whole lies far from every mode of the log."""
    test = shared.tests[TESTS, 0]
    heard = False
    for sensor in shared.sensors:
        heard |= not sensor.missing
    if heard and not math.isnan(shared.status[0].strangeness):
        strangeness = min(shared.status[0].strangeness, 2 * _WIDEST_LEVEL * math.sqrt(variance_of(test)))
        test.total += (1 - plant.settings[0].level_memory) * (strangeness - test.total)
    else:
        shared.status[0].strangeness = 0.0
    test.square = test.total**2 / variance_of(test)


@subroutine(PLANT, POOL, SHARED)
def keep(plant: Plant, pool: Pool, shared: Shared) -> None:
    """Take the sums of the last run, which was on the leader, to the next sample."""
    status = shared.status[0]
    for j in range(len(shared.inputs)):
        shared.inputs[j].tested = pool.attacks[status.leader, j].shape != OFF
    for t in range(TESTS):
        memory = MEMORIES[t] if t < STEP_TESTS else 1.0
        for j in range(len(shared.inputs)):
            test = shared.tests[t, j]
            # An attack is taken to have begun when its test last rose through one standard deviation.
            if not test.square > 1:
                test.onset = status.now + 1
            elif test.total * test.new_total <= 0:
                test.onset = status.now
            test.total = memory * test.new_total
            test.information = memory**2 * test.new_information
            if test.information < 1 / HUGE and t < STEP_TESTS:
                test.total = test.information = 0.0
