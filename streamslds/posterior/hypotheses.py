"""Keeping the hypotheses few: merging and dropping them, and letting their attacks end."""

import math

from streamslds.kernel.algebra import dot, scaled
from streamslds.kernel.jit import Int, Real, Vector, compiled
from streamslds.kernel.sliding import SYSTEMS, Systems
from streamslds.posterior import filters, likelihood
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import BIAS, BIRTH, CERTAIN, DOUBT, ENDING, KEPT, NOISE, OFF
from streamslds.posterior.state import POOL, SHARED, Pool, Shared
from streamslds.support.arrays import Array


@compiled(POOL, Int, Int)
def _agree(pool: Pool, h: int, other: int) -> bool:
    one, two = pool.hypotheses[h], pool.hypotheses[other]
    same = one.count == two.count and one.untouched == two.untouched
    for j in pool.support[h, : one.count]:
        same &= pool.attacks[h, j].kind == pool.attacks[other, j].kind
    return same


@compiled(POOL, Int)
def _weakest(pool: Pool, spared: int) -> int:
    found, hypotheses = -1, pool.hypotheses
    for h in range(len(hypotheses)):
        each = hypotheses[h]
        if (
            each.live
            and not each.untouched
            and h != spared
            and (found < 0 or each.weight < hypotheses[found].weight)
        ):
            found = h
    return found


@compiled(POOL, Int)
def strongest(pool: Pool, least: int) -> int:
    """Return the likeliest hypothesis with at least so many attacks, or -1."""
    found, hypotheses = -1, pool.hypotheses
    for h in range(len(hypotheses)):
        each = hypotheses[h]
        if each.live and each.count >= least and (found < 0 or each.weight > hypotheses[found].weight):
            found = h
    return found


@compiled(PLANT, SYSTEMS, POOL, SHARED, Int, Vector)
def renew(plant: Plant, systems: Systems, pool: Pool, shared: Shared, h: int, readings: Array) -> None:
    """If the leader's attacks have just changed, let the untouched hypothesis h say that the plant has moved.

    Its filter would get there by itself, but only after a transient, and a wild reading leads it far astray.
    It keeps its own state if that fits the sample better. This is not for several attacks at once, which may
    be one upset of the whole plant.
    """
    leader, x, changed = shared.status[0].leader, pool.x[h, : len(plant.start)], False
    for attack in pool.attacks[leader]:
        changed |= max(attack.since, attack.end) == shared.status[0].now - 1
    if not (changed and (plant.trust[0].identified or pool.hypotheses[h].weight <= -CERTAIN)):
        return
    own = likelihood.fit(plant, pool, shared, h, readings)
    scaled(pool.spare[: len(x)], 1.0, x)
    scaled(x, 1.0, pool.x[leader])
    for j in pool.support[leader, : pool.hypotheses[leader].count]:
        level = pool.attacks[leader, j].value * (pool.attacks[leader, j].kind != NOISE)
        for i in range(len(x)):
            x[i] += level * plant.absorbed[j, i]
    likelihood.filter_sample(plant, systems, pool, shared, h)
    if not likelihood.fit(plant, pool, shared, h, readings) > own:
        scaled(x, 1.0, pool.spare)
        likelihood.filter_sample(plant, systems, pool, shared, h)


@compiled(PLANT, POOL, SHARED)
def prune(plant: Plant, pool: Pool, shared: Shared) -> None:
    """Merge hypotheses that agree on the present, drop the unlikely, and give the leader a weight of zero."""
    identified, hypotheses, count = plant.trust[0].identified, pool.hypotheses, 0
    for h in range(len(hypotheses)):
        for other in range(h):
            one, two = hypotheses[h], hypotheses[other]
            if one.live and two.live and _agree(pool, h, other):
                kept, merged = (one, two) if one.weight > two.weight else (two, one)
                more = math.log1p(math.exp(merged.weight - kept.weight))
                kept.weight, kept.before, merged.live = kept.weight + more, kept.before + more, False
    shared.status[0].leader = leader = strongest(pool, 0)
    top = hypotheses[leader].weight
    beam = CERTAIN if identified else max(CERTAIN, shared.status[0].threshold ** 2 / 2)
    for h in range(len(hypotheses)):
        each = hypotheses[h]
        if each.live:
            each.weight, each.before = each.weight - top, each.before - top
            if each.untouched and not each.weight >= -beam:
                # It is kept as the way back, when attacks only explain an error of the state. But having been
                # refuted, it grants that the leader's attacks have lasted until now.
                each.weight = -beam
                for j in pool.support[leader, : hypotheses[leader].count]:
                    pool.attacks[h, j] = pool.attacks[leader, j]
                    pool.attacks[h, j].kind, pool.attacks[h, j].end = OFF, shared.status[0].now + 1
            each.live = each.weight >= -beam
            count += each.live
    hypotheses[leader].live = True
    for _ in range(count - KEPT):
        hypotheses[_weakest(pool, leader)].live = False


@compiled(POOL, Int, Real)
def place(pool: Pool, parent: int, weight: float) -> int:
    """Return a row for a new hypothesis: a free one, or that of a weaker one, or -1."""
    for h in range(len(pool.hypotheses)):
        if not pool.hypotheses[h].live:
            return h
    h = _weakest(pool, parent)
    return h if pool.hypotheses[h].weight < weight else -1


@compiled(SHARED)
def cost(shared: Shared) -> float:
    """Return the log-odds against a new attack, before the likelihood with its prior on the size."""
    threshold = shared.status[0].threshold
    return float(threshold * threshold / 2 - BIRTH - math.log(threshold))


@compiled(PLANT, POOL, Int, Int, Int)
def odds_of_ending(plant: Plant, pool: Pool, h: int, s: int, now: int) -> float:
    """Return the odds that a hypothesis's s-th attack is off from this sample on.

    Noise that has only just begun may be a spike, and a bias may prove to be zero (Dickey 1971).
    """
    j, at, d = pool.support[h, s], len(plant.start) + s, len(plant.start) + pool.hypotheses[h].count
    attack, odds, variance = pool.attacks[h, j], ENDING, 0.0
    if attack.kind == NOISE:
        return max(odds, 1 / max(now - attack.onset, 1))
    for i in range(at + 1 if attack.kind == BIAS else 0):
        variance += pool.U[h, i * d + at] * pool.U[h, i * d + at]
    if variance > 0:
        level = pool.x[h, at] / math.sqrt(variance)
        odds += max(
            math.sqrt(min(attack.variance / variance, likelihood.HUGE)) * math.exp(-level * level / 2) - 1,
            0.0,
        )
    return odds


@compiled(PLANT, SHARED, Int)
def is_heard(plant: Plant, shared: Shared, j: int) -> bool:
    """Tell whether the sample has a reading that could show input j. If not, its attack is taken to go on."""
    sensor, heard = plant.inputs[j].sensor, False
    for i in range(len(plant.rotation)):
        heard |= not math.isnan(shared.sample[i]) and sensor in (i, -1)
    return heard


@compiled(PLANT, POOL, SHARED, Int, Int)
def _plainly_goes_on(plant: Plant, pool: Pool, shared: Shared, h: int, s: int) -> bool:
    """Tell, without a filter, whether the end of a sensor's bias would fit far too badly to be kept."""
    j, p, width = pool.support[h, s], len(plant.rotation), len(shared.sample) + pool.hypotheses[h].count
    known, worse = plant.inputs[j], 0.0
    if plant.trust[0].identified or known.sensor < 0 or pool.attacks[h, j].kind != BIAS:
        return False
    for i in range(p):
        shift = pool.J[h, known.sensor * width + i] * known.unit * pool.x[h, len(plant.start) + s]
        worse += shift * (shift + 2 * pool.path[h, i])
    return worse > 3 * max(2 * CERTAIN, shared.status[0].threshold ** 2)


@compiled(PLANT, POOL, Int, Int)
def _doubt(plant: Plant, pool: Pool, h: int, j: int) -> float:
    """Return by how much the jump that ends a lone attack on a sensor may differ from its level.

    An identified model takes a part of such an attack for the plant's doing, which then shows.
    """
    known, attack, p = plant.inputs[j], pool.attacks[h, j], len(plant.rotation)
    lone_level = pool.hypotheses[h].count == 1 and attack.kind < NOISE
    if not (lone_level and plant.trust[0].identified and known.sensor >= 0):
        return 0.0
    row = pool.J[h, known.sensor * (p + len(plant.start) + 1) :][:p]
    jump = dot(row, pool.path[h]) / dot(row, row) / known.unit
    return DOUBT * min(abs(attack.value), known.spread, abs(jump))


@compiled(PLANT, SYSTEMS, POOL, SHARED, Int, Vector)
def end(plant: Plant, systems: Systems, pool: Pool, shared: Shared, h: int, readings: Array) -> None:
    """Weigh, for each attack of a hypothesis, that it is off from this sample on."""
    status, parent = shared.status[0], pool.hypotheses[h]
    parent.tried = True
    for s in range(parent.count):
        j = pool.support[h, s]
        attack = pool.attacks[h, j]
        # An attack that began at this very sample cannot end, but a later suspect may have made it needless.
        needless = attack.born == status.now
        if (attack.since >= status.now and not needless) or (needless and s == parent.count - 1):
            continue
        if needless and attack.kind == NOISE and plant.inputs[j].delay:
            continue  # It has no level by which to take it out of the state.
        if not is_heard(plant, shared, j) or _plainly_goes_on(plant, pool, shared, h, s):
            continue
        child, source, doubt = place(pool, h, math.inf), h, _doubt(plant, pool, h, j)
        # Where there may be crowds, this would be too slow, and the companion gives the state.
        deniable = needless and plant.inputs[j].sensor < 0 and not plant.trust[0].resolved
        if deniable and filters.has_moved_state(pool, h, s):
            filters.branch(pool, child, h, j, attack.kind, plant.absorbed[j], 0.0, 0.0, 0.0, 0.0)
            filters.deny(pool, child, s)
            source = child
        filters.branch(pool, child, source, j, OFF, plant.absorbed[j], 0.0, 0.0, doubt, 0.0)
        likelihood.filter_sample(plant, systems, pool, shared, child)
        born, ended = pool.hypotheses[child], pool.attacks[child, j]
        status.families += 1
        born.family, born.fit = status.families, likelihood.fit(plant, pool, shared, child, readings)
        if needless:
            born.before += cost(shared)
            ended.count = 0.0
        else:
            born.before += math.log(odds_of_ending(plant, pool, h, s, status.now))
        born.weight, ended.end = born.before + born.fit, status.now
