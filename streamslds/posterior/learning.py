"""What a sample teaches about the plant: its noise, its drift, and how far it strains the tests.

Nothing is learnt about an input that is probably under attack. Drift and strain are averaged twice, so that
the first samples of an attack, before it is believed, hardly count.
"""

import math

from streamslds.kernel.jit import Int, Matrix, Real, compiled, subroutine
from streamslds.kernel.records import Records
from streamslds.posterior import filters
from streamslds.posterior.noise import RESTING, shows_noise
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import KEPT, MEMORIES, OUTLIER, STEP_TESTS, TESTS
from streamslds.posterior.state import EXPLAINED, MEAN, POOL, RECENT, SHARED, TEST, Pool, Shared
from streamslds.support.arrays import Array

LARGEST_STRAIN = 4.0  # One sample strains a test no more than a z of this size does.
PULL_RATE = 3.0  # A sensor's pull is averaged so many times as fast as its offset follows it.
_RELEARNING = 8.0  # the time in which an offset is followed just after a move to a new operating point
_LEAST_MEAN_SQUARE = 0.1  # is added to a test's mean square, in case the log left it nearly at rest
STRAIN_LOOKS = 8.0  # A test with a long memory is averaged over at least so many independent values.
_LOOKS = (1 + MEMORIES[-1]) / (1 - MEMORIES[-1])  # the samples that the slowest test is worth


@compiled(Real, Real)
def _clipped(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@compiled(SHARED, Real)
def _following_rate(shared: Shared, time: float) -> float:
    """Return the rate at which an offset is followed, which is far higher at a new operating point."""
    status = shared.status[0]
    return float(status.follows_drift / time + math.sqrt(status.novelty) / _RELEARNING)


@compiled(PLANT, POOL, SHARED, Int)
def _is_trusted(plant: Plant, pool: Pool, shared: Shared, i: int) -> bool:
    """Tell whether a reading may move its offset. Several attacks at once may be an upset of them all."""
    if pool.hypotheses[shared.status[0].leader].attacks > 1:
        return False
    j = plant.sensors[i].input
    return not shared.sensors[i].missing and (j < 0 or shared.inputs[j].held < 0.5)


@compiled(PLANT, POOL, SHARED)
def _follow_variance(plant: Plant, pool: Pool, shared: Shared) -> None:
    """Follow the usual variance of each entry of the leader's innovation."""
    settings = plant.settings[0]
    status = shared.status[0]
    noise = pool.noise[status.leader]
    for i in range(len(shared.sensors)):
        if not shows_noise(plant, shared, i):
            continue
        sensor = shared.sensors[i]
        residual = pool.filtered[status.leader, 0, i]
        largest = OUTLIER**2 * (sensor.variance + noise[RECENT, i] + settings.least_variance)
        square = min(residual**2, largest) + noise[EXPLAINED, i]
        sensor.variance += (square - sensor.variance) / settings.usual_time
        sensor.variance = max(sensor.variance, plant.sensors[i].least_variance)
        if not status.follows_drift:
            sensor.variance = min(sensor.variance, plant.sensors[i].most_variance)


@compiled(PLANT, POOL, SHARED, Int)
def _follow_mean(plant: Plant, pool: Pool, shared: Shared, h: int) -> None:
    """Follow the mean of each entry of a hypothesis's innovation, as far as the readings are trusted."""
    settings = plant.settings[0]
    rate = _following_rate(shared, settings.mean_time)
    for i in range(len(shared.sensors)):
        if shows_noise(plant, shared, i) and _is_trusted(plant, pool, shared, i):
            limit = OUTLIER * math.sqrt(shared.sensors[i].variance + settings.least_variance)
            pool.noise[h, MEAN, i] += rate * _clipped(pool.filtered[h, 0, i], limit)


@compiled(PLANT, POOL, SHARED)
def _follow_drift(plant: Plant, pool: Pool, shared: Shared) -> None:
    """Move the offset of the one sensor that has lately disagreed most with the other channels.

    One sensor's drift shows in all of their residuals. Moving only the worst, as forward stagewise regression
    does, puts it on the sensor that has it.
    """
    rate = _following_rate(shared, plant.settings[0].drift_time)
    worst = -1
    largest = 0.0
    for i in range(len(shared.sensors)):
        sensor = shared.sensors[i]
        if (
            _is_trusted(plant, pool, shared, i)
            and sensor.repeats < RESTING
            and sensor.expected_std < math.inf
        ):
            limit = OUTLIER * min(sensor.expected_std, plant.sensors[i].spread)
            residual = _clipped(sensor.reading - sensor.expected, limit)
            sensor.pull += (residual - sensor.pull) * PULL_RATE * rate
            if abs(sensor.pull) / sensor.expected_std > largest:
                largest = abs(sensor.pull) / sensor.expected_std
                worst = i
    if worst >= 0:
        sensor = shared.sensors[worst]
        sensor.drift += sensor.pull * rate
        if shared.status[0].novelty:
            sensor.accepted_drift = sensor.drift


@compiled(TEST.one, Real)
def follow_strain(test: Records, time: float) -> None:
    """Widen a test by as much as its mean square has outgrown that of the log."""
    square = min(test.square, LARGEST_STRAIN**2) * max(test.widening, 1.0)
    strain = (square + _LEAST_MEAN_SQUARE) / (test.mean_square + _LEAST_MEAN_SQUARE)
    test.strain += (strain - test.strain) / time
    test.widening += (test.strain - test.widening) / time


@compiled(PLANT, SHARED, Matrix)
def _refine_accepted(plant: Plant, shared: Shared, Mt: Array) -> None:
    """Go on estimating each accepted level, until no test could see the error that is left."""
    for j in range(len(shared.inputs)):
        state = shared.inputs[j]
        if state.accepted_variance == 0 or state.held > 0.5:
            continue
        test = shared.tests[STEP_TESTS - 1, j]
        information = max(test.new_information - test.information, 0.0)
        state.accepted_variance /= 1 + state.accepted_variance * information
        change = state.accepted_variance * (test.new_total - test.total) if information else 0.0
        state.accepted += change
        i = plant.inputs[j].sensor
        change *= shared.sensors[i].gain if i >= 0 else 1.0
        filters.add(shared.offsets, change, Mt[len(plant.observability) + j])
        if information > 0 and 4 * _LOOKS * state.accepted_variance * information < 1:
            state.accepted_variance = 0.0


@subroutine(PLANT, POOL, SHARED, Matrix)
def learn(plant: Plant, pool: Pool, shared: Shared, Mt: Array) -> None:
    """Learn from the sample, as the leading hypothesis sees it."""
    settings = plant.settings[0]
    status = shared.status[0]
    if pool.hypotheses[status.leader].garbage:
        return
    _refine_accepted(plant, shared, Mt)
    if not settings.fitted:
        return
    _follow_variance(plant, pool, shared)
    for h in range(KEPT):
        if pool.hypotheses[h].live and not pool.hypotheses[h].garbage:
            _follow_mean(plant, pool, shared, h)
    if status.strangeness > 0:
        _follow_drift(plant, pool, shared)
    for j in range(len(shared.inputs) if status.widens and not status.novelty else 0):
        heard = shared.tests[plant.inputs[j].spike_test, j].new_information > 0
        for t in range(TESTS if heard else 0):
            test = shared.tests[t, j]
            if shared.inputs[j].held > 0.5:
                # What has yet to widen the test may be this attack's own first samples.
                test.strain = min(test.strain, test.widening)
                continue
            memory = MEMORIES[t] if t < STEP_TESTS else 0.0
            follow_strain(test, max(settings.strain_time, STRAIN_LOOKS * (1 + memory) / (1 - memory)))
            test.strain = min(test.strain, settings.most_strain**2)
