"""How well a hypothesis fits a sample."""

import math

from streamslds.kernel.algebra import combine, dot, scaled
from streamslds.kernel.jit import Flag, Int, Real, Vector, compiled
from streamslds.kernel.sliding import SYSTEMS, Systems
from streamslds.kernel.step import RESOLUTION
from streamslds.posterior import filters
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import CUT, FREEDOM, FROZEN
from streamslds.posterior.state import POOL, SHARED, Pool, Shared
from streamslds.support.arrays import Array

HUGE = 1e280  # the most that a square counts for, so that sums of them stay finite
_FLAT = 100.0  # a forged reading's prior is so many times wider than its sensor's spread


@compiled(Real)
def student(square: float) -> float:
    """Return the log-density, less its peak, of a residual with this square."""
    return -(FREEDOM + 1) / 2 * math.log(1 + min(square, HUGE) / FREEDOM)


@compiled(SHARED, Int, Flag)
def loudness(shared: Shared, sensor: int, sudden: bool) -> float:
    """Return how many times the model's deviation a sensor's innovation has lately had.

    A quiet spell sharpens what adds up over samples. It does not for what is `sudden`, since it may end so.
    """
    if sensor < 0:
        return 1.0
    return math.sqrt(max(shared.loudness[0, sensor], shared.loudness[1, sensor] * sudden))


@compiled(PLANT, SHARED, Int, Int, Real)
def forged(plant: Plant, shared: Shared, j: int, shape: int, change: float) -> float:
    """Return the log-density of a forged reading that lies `change` from its anchor, on the scale of `fit`.

    It varies as the sensor's own steps did, or by half that if the anchor is fixed. The density is never
    above the usual peak of the plant's: a forgery must not win as a better model of the plant.
    """
    known = plant.inputs[j]
    width = known.step * math.sqrt((1 - 2 / FREEDOM) / (2 if shape == FROZEN else 1))
    peak = math.log(loudness(shared, known.sensor, False) / width)
    return min(peak + student((change / width) * (change / width)), -math.log(known.noise))


@compiled(PLANT, SYSTEMS, POOL, SHARED, Int)
def filter_sample(plant: Plant, systems: Systems, pool: Pool, shared: Shared, h: int) -> None:
    """Give a hypothesis the present sample."""
    base = len(shared.sample)
    scaled(pool.sample[h, :base], 1.0, shared.sample)
    for s in range(pool.hypotheses[h].count):
        j = pool.support[h, s]
        attack, known = pool.attacks[h, j], plant.inputs[j]
        blur = min(RESOLUTION * abs(pool.x[h, len(plant.start) + s]), known.ceiling)
        pool.sample[h, base + s], attack.blur = 0.0, blur * blur
        if attack.kind >= FROZEN:
            far = abs(shared.sample[known.sensor] / known.unit)
            width = min(_FLAT * (far if far > known.spread else known.spread), known.ceiling)
            attack.variance = width * width
    filters.run(systems, pool, shared, h, dot(shared.room, shared.room) > 0)


@compiled(PLANT, POOL, SHARED, Int, Vector)
def fit(plant: Plant, pool: Pool, shared: Shared, h: int, readings: Array) -> float:
    """Return the log-likelihood of the sample that a hypothesis has just filtered, less a common term."""
    trust, p, size = plant.trust[0], len(readings), pool.hypotheses[h].count
    white, total = pool.path[h, :p], 0.0
    for i in range(p):
        inverse = pool.J[h, i * (len(shared.sample) + size + 1)]
        if inverse > 0:
            total += math.log(inverse)
    if not trust.identified:
        square = dot(white, white)
        return total - (square if square < HUGE else HUGE) / 2
    rotated = pool.work[0, :p]
    combine(rotated, 1.0, white, plant.rotation, 0.0)
    for i in range(p):
        total += student(rotated[i] * rotated[i] / shared.loudness[0, i])
    for j in pool.support[h, :size]:
        attack, known = pool.attacks[h, j], plant.inputs[j]
        if attack.kind >= FROZEN and not math.isnan(shared.sample[known.sensor]):
            anchor = attack.anchor if attack.kind == FROZEN else shared.inputs[j].last
            change = readings[known.sensor] / known.unit - anchor
            change = 0.0 if math.isnan(change) or attack.since >= shared.status[0].now else change
            total += math.log(attack.variance) / 2 + forged(plant, shared, j, attack.kind, change)
    return total


@compiled(PLANT, POOL, SHARED)
def standardise(plant: Plant, pool: Pool, shared: Shared) -> None:
    """Put the leader's innovation in units of the noise as it has lately been, whole and clipped."""
    rotated, whole, clipped = shared.innovation[0], shared.innovation[1], shared.innovation[2]
    white = pool.path[shared.status[0].leader, : len(whole)]
    if not plant.trust[0].identified:
        scaled(whole, 1.0, white)
        scaled(clipped, 1.0, white)
        return
    combine(rotated, 1.0, white, plant.rotation, 0.0)
    plain, cut = pool.work[0, : len(whole)], pool.work[1, : len(whole)]
    for i in range(len(whole)):
        std = loudness(shared, i, False)
        plain[i], cut[i] = rotated[i] / loudness(shared, i, True), min(max(rotated[i] / std, -CUT), CUT)
        rotated[i] = cut[i] * std
    for i in range(len(whole)):
        whole[i], clipped[i] = dot(plant.rotation[i], plain), dot(plant.rotation[i], cut)
