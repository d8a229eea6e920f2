"""One sample of the posterior: weigh the hypotheses, let attacks end and begin, and sum up by input."""

import math

from streamslds.kernel.algebra import dot
from streamslds.kernel.jit import Int, Matrix, Real, Vector, compiled, subroutine
from streamslds.kernel.records import matrix
from streamslds.kernel.sliding import SYSTEMS, Systems
from streamslds.posterior import births, filters, hypotheses, learning, likelihood, triggers
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import (
    BIAS,
    CUT,
    ENDING,
    LETTING_GO,
    LOUDER,
    MEMORIES,
    MOST_MOVES,
    NOISE,
    OFF,
    SURE,
    YOUNG,
)
from streamslds.posterior.state import INFORMATION, POOL, SHARED, Pool, Shared, Z
from streamslds.support.arrays import Array

_NEGLIGIBLE = 1e-3  # A hypothesis less likely than this has no part in the attack's mean, however wild it is.


@compiled(PLANT, SYSTEMS, POOL, SHARED, Vector)
def _weigh(plant: Plant, systems: Systems, pool: Pool, shared: Shared, readings: Array) -> None:
    """Multiply each hypothesis's weight by the chance that its attacks go on, and by its likelihood."""
    trust, now, leader, untouched = plant.trust[0], shared.status[0].now, shared.status[0].leader, -1
    for h in range(len(pool.hypotheses)):
        each = pool.hypotheses[h]
        if each.live:
            if each.untouched and h != leader and pool.hypotheses[leader].count < 2:
                hypotheses.renew(plant, systems, pool, shared, h, readings)
            each.fit, each.tried = likelihood.fit(plant, pool, shared, h, readings), False
            untouched = h if each.untouched else untouched
    for h in range(len(pool.hypotheses)):
        each = pool.hypotheses[h]
        if each.live:
            each.before, allowed = each.weight, 0.0
            for s in range(each.count):
                j = pool.support[h, s]
                wander = shared.scales[(len(MEMORIES) - 2) * len(shared.inputs) + j]
                allowed += 2 * ENDING * (wander if pool.attacks[h, j].kind != NOISE else 1.0)
                allowed += LETTING_GO * trust.excess
                if hypotheses.is_heard(plant, shared, j):
                    odds = hypotheses.odds_of_ending(plant, pool, h, s, now) + LETTING_GO * trust.excess
                    each.before -= math.log1p(odds)
            if each.count and untouched >= 0:
                gain = min(max(each.fit - pool.hypotheses[untouched].fit, -CUT), CUT)
                each.gain += (gain - each.gain) / YOUNG
                if trust.identified:
                    # A freer model fits a real plant a little better with no attack. That earns it nothing.
                    each.before -= min(max(each.gain, 0.0), allowed)
                elif each.count > 1 and abs(each.gain) < ENDING:
                    each.before -= 1 / YOUNG  # Attacks that cancel out are hardly there.
            elif each.untouched and not trust.identified and pool.hypotheses[leader].count == 1:
                # An attack that has refuted it is there even if the filter absorbs it: time is no way back.
                j = pool.support[leader, 0]
                each.before -= math.log1p(ENDING) * (pool.attacks[h, j].end > pool.attacks[leader, j].born)
            each.weight = each.before + each.fit


@compiled(PLANT, SYSTEMS, POOL, SHARED, Vector, Int)
def _search(plant: Plant, systems: Systems, pool: Pool, shared: Shared, readings: Array, most: int) -> None:
    """Take away and add one attack at a time, for as long as that gives a likelier hypothesis.

    It stops when there have been `most` families, which bounds the time that a sample can take.
    """
    status, adding = shared.status[0], True
    while True:
        moves = status.families < most
        h, leader = hypotheses.strongest(pool, 1), pool.hypotheses[status.leader]
        if moves and not adding and h >= 0 and not pool.hypotheses[h].tried:
            hypotheses.end(plant, systems, pool, shared, h, readings)
        elif leader.family != status.family or status.leader != status.followed:
            triggers.follow(plant, systems, pool, shared, readings)
            adding = moves and births.begin(plant, systems, pool, shared, readings)
            if not adding:
                continue
        elif adding:
            adding = False
            continue
        else:
            return
        hypotheses.prune(plant, pool, shared)


@compiled(PLANT, POOL, SHARED, Int, Int)
def _follow_noise(plant: Plant, pool: Pool, shared: Shared, h: int, j: int) -> None:
    """Move the variance of noise on input j toward what this sample shows of it."""
    attack, known, status = pool.attacks[h, j], plant.inputs[j], shared.status[0]
    shown, spike = attack.value * attack.value, known.loudest * len(shared.inputs) + j
    if known.sensor < 0:
        # Noise through the state shows in the leader's test for a spike, whose z² is otherwise 1.
        led, information = pool.attacks[status.leader, j], shared.tests[INFORMATION, spike]
        if led.kind != NOISE or attack.since == status.now or not information > 0:
            return
        shown = led.variance + (shared.tests[Z, spike] - 1) / information
    variance = attack.variance + (min(shown, known.ceiling**2) - attack.variance) / (
        status.now - attack.since + 2
    )
    least = (LOUDER - 1) * known.noise * known.noise if known.sensor >= 0 else attack.variance / 2
    attack.next_variance = max(variance, least)


@compiled(PLANT, POOL, SHARED, Int, Real)
def _tally(plant: Plant, pool: Pool, shared: Shared, h: int, chance: float) -> None:
    """Add a hypothesis's values to its own sums, and to the inputs' means."""
    for j in pool.support[h, : pool.hypotheses[h].count]:
        attack, summary = pool.attacks[h, j], shared.inputs[j]
        summary.held += chance
        summary.value += chance * attack.value if chance > _NEGLIGIBLE else 0.0
        if hypotheses.is_heard(plant, shared, j):
            # Noise that has yet to reach a sensor is known only by its variance.
            unseen = attack.kind == NOISE and plant.inputs[j].delay > 0
            attack.count, attack.total = attack.count + 1, attack.total + attack.value
            attack.squares += attack.variance if unseen else attack.value * attack.value
        if attack.since < shared.status[0].now and hypotheses.is_heard(plant, shared, j):
            test = plant.inputs[j].loudest if attack.kind >= NOISE else len(MEMORIES) - 1
            k = test * len(shared.inputs) + j
            shown = attack.value * plant.lengths[k]
            attack.evidence = min(attack.evidence + shown * shown / shared.scales[k], likelihood.HUGE)
        if attack.kind == BIAS and shared.status[0].now + attack.born >= 2 * attack.since:
            # A level that has held for most of the attack stands for all of it.
            attack.total = attack.count * attack.value
            attack.squares = attack.total * attack.value
        mean, square = attack.total / max(attack.count, 1), attack.squares / max(attack.count, 1)
        attack.amount = mean if 2 * mean * mean > square else math.sqrt(square)
        if attack.kind == NOISE:
            _follow_noise(plant, pool, shared, h, j)


@compiled(PLANT, POOL, SHARED)
def _summarise(plant: Plant, pool: Pool, shared: Shared) -> None:
    status, total, counted, untried = shared.status[0], 0.0, 0.0, 1.0
    leader, bar = pool.hypotheses[status.leader], status.threshold * status.threshold
    for each in pool.hypotheses:
        total += math.exp(each.weight) if each.live else 0.0
    for summary in shared.inputs:
        # An attack that has no filter has only its test's odds.
        summary.odds = math.exp(min(summary.peak - bar, 0.0) / 2)
        summary.held = summary.level = summary.variance = summary.value = 0.0
        untried += summary.odds
    status.calm = 0.0
    for h in range(len(pool.hypotheses)):
        if pool.hypotheses[h].live:
            chance = math.exp(pool.hypotheses[h].weight) / total
            counted += chance if chance > _NEGLIGIBLE else 0.0
            if pool.hypotheses[h].count:
                _tally(plant, pool, shared, h, chance)
            else:
                status.calm += chance
    for summary in shared.inputs:
        summary.probability = min(max(summary.held, summary.odds / untried), 1.0)
        summary.value /= counted
    n = len(plant.start)
    U = matrix(pool.U_next[status.leader], n + leader.count, n + leader.count)
    for s in range(leader.count):
        j = pool.support[status.leader, s]
        attack, summary = pool.attacks[status.leader, j], shared.inputs[j]
        summary.level = 0.0 if attack.kind == NOISE else attack.value
        summary.variance = attack.variance if attack.kind >= NOISE else 0.0
        for i in range(len(U)):
            summary.variance += U[i, n + s] * U[i, n + s]
        summary.variance = min(summary.variance, plant.inputs[j].ceiling * plant.inputs[j].ceiling)
        status.score = max(status.score, math.sqrt(attack.evidence))


@subroutine(PLANT, SYSTEMS, POOL, SHARED, Vector, Vector, Int)
def take(
    plant: Plant, systems: Systems, pool: Pool, shared: Shared, readings: Array, values: Array, system: int
) -> None:
    """Take a sample: its `readings` as sent, and its `values`, which are as for `step.predict`."""
    status, p, count, dropped = shared.status[0], len(readings), 0, False
    status.now, status.system, status.score, status.full = status.now + 1, system, 0.0, False
    for i in range(len(values)):
        shared.sample[i] = values[i] - shared.offsets[i] if i < p else values[i] + shared.offsets[i]
    for summary in shared.inputs:
        dropped |= summary.dropped > 0
    for h in range(len(pool.hypotheses)):
        if pool.hypotheses[h].live:
            if status.now > status.first:
                filters.move_on(pool, shared, h)
            for j in pool.support[h, : pool.hypotheses[h].count]:
                attack = pool.attacks[h, j]
                attack.variance, attack.next_variance = attack.next_variance or attack.variance, 0.0
            for j in range(len(shared.inputs) if dropped else 0):
                if shared.inputs[j].dropped and pool.attacks[h, j].kind != OFF:
                    filters.branch(pool, h, h, j, OFF, pool.x[h], 0.0, 0.0, 0.0, 0.0)
                    pool.attacks[h, j].end = status.now
                    status.families = pool.hypotheses[h].family = status.families + 1
            likelihood.filter_sample(plant, systems, pool, shared, h)
            count += 1 + pool.hypotheses[h].count
    if count > 1:
        _weigh(plant, systems, pool, shared, readings)
    # The last leader has the first try at the sample, or a wild reading would favour the vaguest. So has the
    # end of an attack that an identified model was letting go.
    last, most = status.leader, status.families + MOST_MOVES
    if plant.trust[0].resolved:
        # No search can place a crowd, least of all one that is already too large, and its filters are slow.
        most -= MOST_MOVES // 4 * (3 if plant.trust[0].resolved < pool.hypotheses[last].count else 1)
    quiet = not pool.hypotheses[last].count
    holder = hypotheses.strongest(pool, 1) if quiet and plant.trust[0].identified else last
    if holder >= 0 and pool.hypotheses[holder].count:
        family, best = status.families, pool.hypotheses[last].weight
        hypotheses.end(plant, systems, pool, shared, holder, readings)
        for h in range(len(pool.hypotheses)):
            each = pool.hypotheses[h]
            # An ending goes first only if it explains most of the surprise.
            explains = dot(pool.path[h, :p], pool.path[h]) < dot(pool.path[last, :p], pool.path[last]) / 3
            if each.live and each.family > family and explains and each.weight > best:
                status.leader, best = h, each.weight
    triggers.follow(plant, systems, pool, shared, readings)
    begun = births.begin(plant, systems, pool, shared, readings)
    again, sudden = begun or count > 1, begun and quiet
    while again:
        hypotheses.prune(plant, pool, shared)
        _search(plant, systems, pool, shared, readings, most)
        again, sudden = sudden and births.blame_all(plant, systems, pool, shared, readings), False
    _summarise(plant, pool, shared)
    leader = pool.hypotheses[status.leader]
    if status.calm > SURE and not (leader.count or leader.untouched):
        for each in pool.hypotheses:
            if each.live and each.untouched:
                each.live, leader.weight = False, math.log1p(math.exp(each.weight))
        leader.untouched, leader.gain = True, 0.0
    if status.calm > 0.5 and not leader.count:
        learning.learn(plant, systems, shared)
    elif plant.trust[0].identified:
        learning.unlearn(shared)
    triggers.move_on(plant, pool, shared)
    for j in range(len(shared.inputs)):
        known, shared.inputs[j].dropped = plant.inputs[j], False
        if known.sensor >= 0 and not math.isnan(readings[known.sensor]):
            shared.inputs[j].last = readings[known.sensor] / known.unit


@compiled(PLANT, SYSTEMS, POOL, SHARED, Matrix, Matrix, Matrix)
def measure(
    plant: Plant, systems: Systems, pool: Pool, shared: Shared, readings: Array, values: Array, out: Array
) -> None:
    """Take samples, and give each one's row of `out` the z² of every test and then the sensors' loudness."""
    for k in range(len(out)):
        take(plant, systems, pool, shared, readings[k], values[k], 0)
        for i in range(out.shape[1]):
            past = i - shared.tests.shape[1]
            out[k, i] = shared.tests[Z, i] if past < 0 else shared.loudness[0, past]
