"""A hypothesis's likelihood for one sample. Its weight is its prior times that, and nothing else.

There are two kinds of evidence. The innovation says whether a reading follows from the past, and so places
the onset and the end of an attack. The level residual says whether it agrees with the other channels, and
so whether an attack lasts. That residual is a second, slow measurement of each attack on a sensor.
"""

import math

from streamslds.kernel.algebra import dot, scaled
from streamslds.kernel.jit import Int, Matrix, Real, compiled, subroutine
from streamslds.posterior import filters
from streamslds.posterior.filters import level_column
from streamslds.posterior.noise import forged_density, log_density
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import FROZEN, OFF
from streamslds.posterior.state import EXPLAINED, MEAN, POOL, SCALE, SHARED, Pool, Shared
from streamslds.support.arrays import Array

_RANGE_MARGIN = 0.2  # how far a true reading may lie outside the log's range, as a share of its spread
_GARBAGE_SIZES = 10.0  # how many sizes of garbage can be told apart, each as likely as the others


@compiled(PLANT, POOL, SHARED, Int, Int)
def _has_level(plant: Plant, pool: Pool, shared: Shared, h: int, j: int) -> bool:
    """Tell whether the other channels measure hypothesis h's attack on input j at this sample."""
    i = plant.inputs[j].sensor
    if pool.attacks[h, j].shape == OFF or i < 0:
        return False
    return not shared.sensors[i].missing and shared.sensors[i].expected_std < math.inf


@compiled(PLANT, POOL, SHARED, Int, Int)
def _level_worth(plant: Plant, pool: Pool, shared: Shared, h: int, j: int) -> float:
    """Return the share of a measurement of hypothesis h's attack on input j that one level residual is worth.

    The longer a gap has lasted, the more of it may be one slow error, and the less a further sample says. If
    no channel vouches for the sensor, it comes to say nothing.
    """
    settings = plant.settings[0]
    ageing = filters.ageing(plant, pool, h, j, shared.status[0].now)
    worth = (settings.level_time / settings.old_level_time) ** ageing / settings.level_time
    return float(worth if plant.sensors[plant.inputs[j].sensor].vouched else worth * (1 - ageing))


@compiled(PLANT, POOL, SHARED, Int, Matrix)
def _add_level_measurements(plant: Plant, pool: Pool, shared: Shared, h: int, effects: Array) -> int:
    """Put the level residuals of a hypothesis's attacks after its innovations, and return the new width.

    Each has the weight that one step of iteratively reweighted least squares gives under Student's t.
    """
    settings = plant.settings[0]
    rows = pool.filtered[h]
    width = len(shared.sensors)
    for j in range(len(plant.inputs)):
        if _has_level(plant, pool, shared, h, j):
            sensor = shared.sensors[plant.inputs[j].sensor]
            unit = plant.inputs[j].unit
            residual = sensor.reading - sensor.expected - unit * rows[0, level_column(plant, j)]
            variance = sensor.expected_std**2 + unit**2 * filters.level_variance(plant, pool, h, j)
            robust = (settings.freedom + 1) / (settings.freedom + residual**2 / variance)
            weight = math.sqrt(robust * _level_worth(plant, pool, shared, h, j)) / sensor.expected_std
            effects[0, width] = weight * residual
            for r in range(1, pool.hypotheses[h].rank + 1):
                effects[r, width] = -weight * unit * rows[r, level_column(plant, j)]
            width += 1
    return width


@compiled(PLANT, POOL, SHARED, Int, Int)
def _level_evidence(plant: Plant, pool: Pool, shared: Shared, h: int, j: int) -> float:
    """Return how much better the corrected reading agrees with the other channels than the reading does.

    A correction that takes it outside anything that the sensor has read counts against the attack.
    """
    settings = plant.settings[0]
    known = plant.sensors[plant.inputs[j].sensor]
    sensor = shared.sensors[plant.inputs[j].sensor]
    corrected = sensor.reading - plant.inputs[j].unit * pool.filtered[h, 0, level_column(plant, j)]
    after = log_density(((corrected - sensor.expected) / sensor.expected_std) ** 2, settings.freedom)
    before = log_density(((sensor.reading - sensor.expected) / sensor.expected_std) ** 2, settings.freedom)

    lowest = min(known.lowest, sensor.reading, sensor.expected)
    highest = max(known.highest, sensor.reading, sensor.expected)
    outside = max(lowest - corrected, corrected - highest, 0.0) / (_RANGE_MARGIN * known.spread)
    impossible = settings.impossible * log_density(outside**2, settings.freedom)
    return float((after - before) * _level_worth(plant, pool, shared, h, j) + impossible)


@compiled(PLANT, POOL, SHARED, Int, Int)
def _forgery_evidence(plant: Plant, pool: Pool, shared: Shared, h: int, j: int) -> float:
    """Return what puts a forged reading's own density in place of the flat one that its filter gave it."""
    attack = pool.attacks[h, j]
    known = plant.inputs[j]
    sensor = shared.sensors[known.sensor]
    change = sensor.reading - (attack.anchor if attack.shape == FROZEN else sensor.last)
    if attack.since == shared.status[0].now or math.isnan(change):
        change = 0.0
    honest_std = abs(known.unit) * known.noise * pool.noise[h, SCALE, known.sensor]
    flat = abs(known.unit) * filters.flat_std(plant, j)
    return float(math.log(flat) + forged_density(plant, known.sensor, attack.shape, change, honest_std))


@compiled(PLANT, POOL, SHARED, Int, Matrix)
def _garbage_likelihood(plant: Plant, pool: Pool, shared: Shared, h: int, effects: Array) -> float:
    """Return the log-likelihood of a row whose noise is as large as it takes, and which teaches nothing."""
    p = len(shared.sensors)
    seen = 0
    for sensor in shared.sensors:
        seen += not sensor.missing
    variance = max(dot(effects[0, :p], effects[0]) / max(seen, 1), 1.0)
    total = -seen * math.log(variance) / 2 - (math.log(_GARBAGE_SIZES) if seen else 0.0)
    for i in range(p):
        total += log_density(effects[0, i] ** 2 / variance, plant.settings[0].freedom)
        pool.noise[h, EXPLAINED, i] = 0.0
    return total


@subroutine(PLANT, POOL, SHARED, Int, returns=Real)
def log_likelihood(plant: Plant, pool: Pool, shared: Shared, h: int) -> float:
    """Condition a hypothesis on the sample, and return its log-likelihood, less a term common to all."""
    hypothesis = pool.hypotheses[h]
    freedom = plant.settings[0].freedom
    p = len(shared.sensors)
    rows = pool.filtered[h, : hypothesis.rank + 1]
    scale = pool.noise[h, SCALE]
    effects = shared.work

    for r in range(len(rows)):
        scaled(rows[r], 1.0, pool.predicted[h, r])
    total = 0.0
    for i in range(p):
        if not shared.sensors[i].missing:
            rows[0, i] -= pool.noise[h, MEAN, i]
            total -= math.log(scale[i]) if scale[i] != 1 else 0.0
        for r in range(len(rows)):
            effects[r, i] = rows[r, i] / scale[i]
    if hypothesis.garbage:
        return total + _garbage_likelihood(plant, pool, shared, h, effects)

    width = _add_level_measurements(plant, pool, shared, h, effects) if hypothesis.attacks else p
    total += filters.condition(rows, effects, width)
    sources = effects[0, width : width + hypothesis.rank]
    total += log_density(dot(sources, sources), freedom) if hypothesis.rank else 0.0
    for i in range(p):
        total += log_density(effects[0, i] ** 2, freedom)
        pool.noise[h, EXPLAINED, i] = 0.0
        for r in range(1, len(rows)):
            pool.noise[h, EXPLAINED, i] += rows[r, i] ** 2

    for j in range(len(plant.inputs) if hypothesis.attacks else 0):
        if _has_level(plant, pool, shared, h, j):
            total += _level_evidence(plant, pool, shared, h, j)
        if pool.attacks[h, j].shape >= FROZEN and not shared.sensors[plant.inputs[j].sensor].missing:
            total += _forgery_evidence(plant, pool, shared, h, j)
    return total
