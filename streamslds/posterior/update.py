"""One sample of the posterior, stage by stage."""

import math

from streamslds.kernel.jit import Int, Matrix, Stack, Vector, compiled, subroutine
from streamslds.posterior import (
    endings,
    filters,
    learning,
    levels,
    marginals,
    noise,
    observing,
    proposals,
    reduction,
    search,
    suspects,
    weights,
)
from streamslds.posterior.levels import MIXTURES, Mixtures
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import KEPT, NOISE
from streamslds.posterior.state import POOL, SHARED, Pool, Shared
from streamslds.support.arrays import Array


@compiled(PLANT, POOL, SHARED)
def _predict_all(plant: Plant, pool: Pool, shared: Shared) -> None:
    """Take every hypothesis to the new sample, with its attacks going on."""
    status = shared.status[0]
    status.now += 1
    status.score = 0.0
    status.full = False
    status.restarted = False
    for h in range(KEPT):
        if pool.hypotheses[h].live:
            filters.predict(plant, pool, h, status.now)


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


@subroutine(POOL, SHARED, Matrix, Int)
def find_next_state(pool: Pool, shared: Shared, Mt: Array, h: int) -> None:
    """Work out a hypothesis's next state afresh. One that takes the row for garbage ignores its readings."""
    sample = shared.work[2, : len(shared.sample)]
    for i in range(len(sample)):
        ignored = pool.hypotheses[h].garbage and i < len(shared.sensors)
        sample[i] = math.nan if ignored else shared.sample[i]
    filters.innovate(pool.filtered[h], shared.J, Mt, sample, 0, pool.hypotheses[h].rank + 1, shared.work)


@compiled(PLANT, POOL, SHARED, Matrix)
def _close_sample(plant: Plant, pool: Pool, shared: Shared, Mt: Array) -> None:
    """Leave each hypothesis's noise and next state, and each sensor's last reading, for the coming sample."""
    for h in range(KEPT):
        hypothesis = pool.hypotheses[h]
        if not hypothesis.live:
            continue
        for j in range(len(shared.inputs) if hypothesis.attacks and not hypothesis.garbage else 0):
            if pool.attacks[h, j].shape == NOISE:
                noise.follow_added_noise(plant, pool, shared, h, j)
        if plant.settings[0].fitted:
            noise.follow_recent(plant, pool, shared, h)
        if hypothesis.garbage:
            find_next_state(pool, shared, Mt, h)
    for i, sensor in enumerate(shared.sensors):
        if not sensor.missing:
            # Taking out a reading's known part and putting it back leaves a rounding error.
            has_moved = not abs(sensor.reading - sensor.last) < 1e-9 * plant.sensors[i].spread
            sensor.repeats = 0 if has_moved else sensor.repeats + 1
            sensor.last = sensor.reading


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
    last_leader = status.leader
    has_levels = len(mixtures.channels) > 0

    # The prior: what each hypothesis predicts, and what the other channels expect of each sensor.
    _predict_all(plant, pool, shared)
    wild = observing.observe(plant, pool, shared, Mt, covariance, system, values, known, commands)
    if has_levels:
        levels.expect(plant, mixtures, pool, shared, commands, last_leader, False)

    # The weights of the hypotheses that go on. The proposals then add others, each weighed as it is made.
    _weigh_all(plant, pool, shared, Mt)
    first_tested = search.end_attacks(plant, pool, shared, Mt)
    last_tested = search.add_attacks(plant, pool, shared, Mt, first_tested, wild)

    # The reduction. The tests and the expected readings must then be those of the new leader.
    status.leader = reduction.prune(pool)
    if last_tested != status.leader:
        suspects.rate_inputs(plant, pool, shared, status.leader)
    if has_levels and (last_tested < 0 or last_leader != status.leader):
        levels.note_lapses(plant, mixtures, pool, shared, last_leader)
        levels.expect(plant, mixtures, pool, shared, commands, status.leader, True)

    # What the verdict is read from.
    marginals.sum_up(plant, pool, shared)
    if has_levels:
        proposals.test_for_upset(plant, shared)

    # What the sample leaves to the next.
    learning.learn(plant, pool, shared, Mt)
    proposals.keep(plant, pool, shared)
    if has_levels:
        levels.remember(plant, mixtures, pool, shared, commands)
    _close_sample(plant, pool, shared, Mt)


@compiled(PLANT, POOL, SHARED, Matrix, Stack)
def predict_again(plant: Plant, pool: Pool, shared: Shared, Mt: Array, covariance: Array) -> None:
    """Find the last sample's gains and every next state anew, for other matrices."""
    observing.find_gains(plant, shared, Mt, covariance, 1)
    for h in range(KEPT):
        if pool.hypotheses[h].live:
            find_next_state(pool, shared, Mt, h)
