"""The transitions that take attacks away from a hypothesis.

An attack can end, and the readings then jump back by its level. Or it can lapse: it was a change of the plant
itself, so the readings stay where they are, and the state is where a filter that believed them would have it.
"""

import math

from streamslds.kernel.jit import Flag, Int, Matrix, Real, compiled, subroutine
from streamslds.posterior import filters, reduction, weights
from streamslds.posterior.filters import level_column, state_columns
from streamslds.posterior.noise import log_density
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import BIAS, NOISE, OFF, OUTLIER, WIDE
from streamslds.posterior.state import CHILD, MEAN, PARENT, POOL, SHARED, Pool, Shared
from streamslds.support.arrays import Array

_ALL_LAPSE = -9.0  # the log-odds that several attacks only explain an error of the state
_RAREST_LAPSE = 10.0  # The largest attack lapses so many times less often than the faintest.
_EVERY = -1  # stands for all of a hypothesis's attacks


@compiled(PLANT, SHARED)
def birth_cost(plant: Plant, shared: Shared) -> float:
    """Return the prior log-odds against a new attack, less the likelihood's own price for its size."""
    threshold = shared.status[0].threshold
    surprise = -log_density(threshold**2, plant.settings[0].freedom)
    return float(surprise - plant.settings[0].birth - math.log(WIDE * threshold))


@compiled(PLANT, SHARED, Int)
def is_heard(plant: Plant, shared: Shared, j: int) -> bool:
    """Tell whether the sample has a reading that could show input j. If not, its attack simply goes on."""
    if plant.inputs[j].sensor >= 0:
        return not shared.sensors[plant.inputs[j].sensor].missing
    heard = False
    for sensor in shared.sensors:
        heard |= not sensor.missing
    return heard


@compiled(PLANT, POOL, Int, Int, Int)
def _ending_odds(plant: Plant, pool: Pool, h: int, j: int, now: int) -> float:
    """Return the odds that an attack is off from this sample on.

    Noise that has only just begun may be a spike, and a bias may prove to be zero (Dickey 1971).
    """
    attack = pool.attacks[h, j]
    ending = plant.inputs[j].frailty * plant.settings[0].ending
    if attack.shape == NOISE:
        return float(max(ending, 1 / max(now - attack.onset, 1)))
    levels = pool.predicted[h, : pool.hypotheses[h].rank + 1, level_column(plant, j)]
    variance = 0.0
    for source in levels[1:]:
        variance += source**2
    if attack.shape != BIAS or variance == 0:
        return float(ending)
    at_zero = math.sqrt(attack.variance / variance) * math.exp(-(levels[0] ** 2) / variance / 2)
    return float(ending + max(at_zero - 1, 0.0))


@compiled(PLANT, POOL, SHARED, Int, Int)
def _lapsing_odds(plant: Plant, pool: Pool, shared: Shared, h: int, j: int) -> float:
    """Return the odds that an attack lapses at this sample. A plant seldom makes a large change."""
    times = math.sqrt(pool.attacks[h, j].evidence) / shared.status[0].usual_threshold
    return float(plant.inputs[j].frailty * plant.settings[0].lapsing / min(max(times, 1.0), _RAREST_LAPSE))


@compiled(PLANT, POOL, Int)
def _garbage_ending_odds(plant: Plant, pool: Pool, h: int) -> float:
    return float(max(plant.settings[0].ending, 1 / max(pool.hypotheses[h].garbage - 1, 1)))


@compiled(PLANT, POOL, SHARED, Int)
def log_going_on(plant: Plant, pool: Pool, shared: Shared, h: int) -> float:
    """Return the log-probability that none of a hypothesis's attacks ends or lapses at this sample."""
    hypothesis = pool.hypotheses[h]
    total = -math.log1p(_garbage_ending_odds(plant, pool, h)) if hypothesis.garbage else 0.0
    for j in range(len(plant.inputs) if hypothesis.attacks else 0):
        if pool.attacks[h, j].shape != OFF and is_heard(plant, shared, j):
            ending = _ending_odds(plant, pool, h, j, shared.status[0].now)
            total -= math.log1p(ending + _lapsing_odds(plant, pool, shared, h, j))
    return total


@subroutine(PLANT, POOL, SHARED, Matrix, Real, returns=Int)
def _weigh_child(plant: Plant, pool: Pool, shared: Shared, Mt: Array, log_odds: float) -> int:
    """Weigh a child that has these log-odds against its parent, and offer it to the pool."""
    child = pool.hypotheses[CHILD]
    filters.limit_rank(plant, child, pool.attacks[CHILD], pool.predicted[CHILD])
    filters.innovate(pool.predicted[CHILD], shared.J, Mt, shared.sample, 0, child.rank + 1, shared.work)
    child.prior += log_odds
    child.weight = child.prior + weights.log_likelihood(plant, pool, shared, CHILD)
    return reduction.admit(pool, shared.status[0].leader)


@compiled(PLANT, POOL, SHARED, Int, Real)
def _settle(plant: Plant, pool: Pool, shared: Shared, j: int, level: float) -> None:
    """Move the mean of the child's innovation to where an old change of the plant would have taken it.

    That mean is not followed while the change is believed to be an attack. Without this, the mere fact that
    the plant has moved would keep the attack believed for ever. Only a mean that is no outlier is followed,
    and only for a sensor's change that neither its witnesses nor its spread make an outlier.
    """
    sensor = plant.inputs[j].sensor
    if sensor < 0:
        return
    largest = OUTLIER * min(shared.sensors[sensor].expected_std, plant.sensors[sensor].spread)
    age = shared.status[0].now - pool.attacks[CHILD, j].born
    share = min(age / plant.settings[0].settling_time - 1, 1.0)
    if share > 0 and abs(plant.inputs[j].unit * level) < largest:
        signature = plant.lasting_signatures[j]
        square = 0.0
        for i in range(len(signature)):
            square += (level * signature[i]) ** 2 / shared.sensors[i].variance
        filters.add(pool.noise[CHILD, MEAN], share * level / max(math.sqrt(square) / OUTLIER, 1.0), signature)


@subroutine(PLANT, POOL, SHARED, Int, Flag)
def _take_away(plant: Plant, pool: Pool, shared: Shared, which: int, lapses: bool) -> None:
    """Make a child of the parent, in which the attack on one input, or on every one, ends or lapses."""
    filters.copy_hypothesis(pool, CHILD, PARENT)
    child = pool.hypotheses[CHILD]
    mean = pool.predicted[CHILD, 0]
    for j in range(len(plant.inputs)):
        attack = pool.attacks[CHILD, j]
        if attack.shape != OFF and which in (j, _EVERY):
            if lapses:
                # A forged reading has no level until it is seen, so the last one stands in.
                level = mean[level_column(plant, j)] if attack.shape <= NOISE else shared.inputs[j].value
                filters.add(mean[state_columns(plant)], level, plant.absorbed[j])
                _settle(plant, pool, shared, j, level)
            elif which == j and attack.shape < NOISE and plant.inputs[j].sensor >= 0:
                # A forged reading is seldom a pure bias, so the jump back may differ from the level.
                spread = plant.sensors[plant.inputs[j].sensor].spread / abs(plant.inputs[j].unit)
                doubt = plant.settings[0].ending_doubt * min(abs(mean[level_column(plant, j)]), spread)
                jump = shared.sensors[plant.inputs[j].sensor].innovation / plant.inputs[j].unit
                if abs(jump + mean[level_column(plant, j)]) < OUTLIER * doubt:
                    source = pool.predicted[CHILD, filters.new_source(child, pool.predicted[CHILD])]
                    filters.add(source[state_columns(plant)], doubt, plant.absorbed[j])
            filters.forget_level(child, pool.predicted[CHILD], len(plant.inputs), j)
            attack.ended = -1 if lapses and attack.shape != NOISE else shared.status[0].now
            attack.shape = OFF
            child.attacks -= 1


@compiled(PLANT, POOL, Int)
def _deny(plant: Plant, pool: Pool, j: int) -> bool:
    """Make a child in which input j's new attack never began, by conditioning on a level of zero."""
    filters.copy_hypothesis(pool, CHILD, PARENT)
    child = pool.hypotheses[CHILD]
    rows = pool.predicted[CHILD]
    column = rows.shape[1] - len(plant.inputs) + j
    filters.isolate(rows, column, 1, child.rank)
    if rows[1, column] == 0:
        return False
    deviations = rows[0, column] / rows[1, column]
    child.prior -= deviations**2 / 2
    filters.add(rows[0], -deviations, rows[1])
    rows[0, column] = 0.0
    rows[1] = 0.0
    pool.attacks[CHILD, j].shape = OFF
    child.attacks -= 1
    return True


@subroutine(PLANT, POOL, SHARED, Matrix, Int)
def spawn(plant: Plant, pool: Pool, shared: Shared, Mt: Array, h: int) -> None:
    """Offer the pool each hypothesis that is h with one attack less, and h with none."""
    settings = plant.settings[0]
    now = shared.status[0].now
    filters.copy_hypothesis(pool, PARENT, h)
    parent = pool.hypotheses[PARENT]
    if parent.garbage:
        filters.copy_hypothesis(pool, CHILD, PARENT)
        pool.hypotheses[CHILD].garbage = 0
        _weigh_child(plant, pool, shared, Mt, math.log(_garbage_ending_odds(plant, pool, PARENT)))
        return

    newborn = 0
    for attack in pool.attacks[PARENT]:
        newborn += attack.shape != OFF and attack.born == now
    all_end = 0.0
    may_end = 0
    for j in range(len(plant.inputs)):
        attack = pool.attacks[PARENT, j]
        if attack.shape == OFF or not is_heard(plant, shared, j):
            continue
        if attack.born == now:
            # A suspect that was found later at this same sample may have made this one needless.
            if newborn > 1 and _deny(plant, pool, j):
                _weigh_child(plant, pool, shared, Mt, birth_cost(plant, shared))
        elif attack.since < now:
            log_odds = math.log(_ending_odds(plant, pool, PARENT, j, now))
            all_end += log_odds
            may_end += 1
            _take_away(plant, pool, shared, j, False)
            _weigh_child(plant, pool, shared, Mt, log_odds)
            if settings.lapsing > 0 and attack.shape != NOISE:
                _take_away(plant, pool, shared, j, True)
                _weigh_child(plant, pool, shared, Mt, math.log(_lapsing_odds(plant, pool, shared, PARENT, j)))

    if may_end == parent.attacks > 1:
        _take_away(plant, pool, shared, _EVERY, False)
        _weigh_child(plant, pool, shared, Mt, all_end)
        _take_away(plant, pool, shared, _EVERY, True)
        _weigh_child(plant, pool, shared, Mt, _ALL_LAPSE)
