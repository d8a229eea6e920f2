"""Making new hypotheses from a test that has fired: one for each input and shape that could be to blame."""

import math

from streamslds.kernel.algebra import dot
from streamslds.kernel.jit import Flag, Int, Real, Vector, compiled
from streamslds.kernel.sliding import SYSTEMS, Systems
from streamslds.posterior import filters, hypotheses, likelihood, prior
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import (
    BIAS,
    CERTAIN,
    ECHO,
    FROZEN,
    FROZEN_TEST,
    NOISE,
    NOISE_TEST,
    OFF,
    RAMP,
    SPIKE,
    WALK,
)
from streamslds.posterior.state import (
    EARLIER_INFORMATION,
    EARLIER_SUM,
    INFORMATION,
    ONSET,
    POOL,
    SHARED,
    SUM,
    Pool,
    Shared,
    Z,
)
from streamslds.support.arrays import LARGEST, Array

_SUSPECTS = 3  # the most inputs that are given the blame for one test
_SLOW = 4.0  # An attack builds up slowly if a later sample has so many times the information of the first.


@compiled(PLANT, Int, Int, Int, Int)
def _is_possible(plant: Plant, j: int, test: int, shape: int, earlier_shape: int) -> bool:
    """Tell whether an attack of this shape could have set off this test."""
    if shape >= FROZEN:
        forgeable = plant.trust[0].identified > 0 and plant.inputs[j].sensor >= 0
        return forgeable and (test == SPIKE or test == (FROZEN_TEST if shape == FROZEN else NOISE_TEST))
    if test >= NOISE_TEST:
        return shape == NOISE and test == NOISE_TEST
    if test > ECHO:
        return shape != NOISE or plant.inputs[j].sensor < 0  # The state sums noise up.
    return shape in (BIAS, NOISE) or (shape == WALK and OFF < earlier_shape < NOISE)


@compiled(PLANT, POOL, SHARED, Int, Int, Int, Int, Vector)
def _start(
    plant: Plant, pool: Pool, shared: Shared, child: int, h: int, j: int, shape: int, readings: Array
) -> None:
    """Make `child` say that input j has taken this shape, at the size that its strongest test shows."""
    now, known, test, m = shared.status[0].now, plant.inputs[j], shared.inputs[j].test, len(shared.inputs)
    k, tests, earlier = test * m + j, shared.tests, pool.attacks[h, j]
    loud = likelihood.loudness(shared, known.sensor, not ECHO < test < NOISE_TEST)
    size = memory = mean = std = 0.0
    if test < NOISE_TEST:
        size = min(max(loud * tests[SUM, k] / tests[INFORMATION, k], -LARGEST), LARGEST)
        # The prior is as wide as the size, and the samples before this one have already narrowed it.
        std, memory = min(abs(size), known.ceiling), plant.memories[k]
        mean, information = size - math.copysign(std, size), tests[EARLIER_INFORMATION, k]
        if information > 0:
            narrowing = std * std * information / (loud * loud * shared.scales[k])
            seen = min(max(loud * tests[EARLIER_SUM, k] / information, -LARGEST), LARGEST)
            mean, std = seen + (mean - seen) / (1 + narrowing), std / math.sqrt(1 + narrowing)
    elif test == NOISE_TEST:
        size = loud * math.sqrt(tests[INFORMATION, k] / (now + 1 - tests[ONSET, k]))
        std = min(size, known.ceiling)
    column = k if test < NOISE_TEST else known.loudest * m + j
    # An actuator may show far better after some samples. It may then be older and smaller than its test says.
    shown = clearest = shared.matches[1, column]
    for older in range(column + m, len(plant.memories) if known.sensor < 0 and shown > 0 else 0, m):
        clearest = max(clearest, shared.matches[1, older])
    shrink = (shown / clearest) ** 0.25 if clearest > _SLOW * shown else 1.0
    size, mean, std = size * shrink, mean * shrink, std * shrink
    # A test's sum overstates a step that is as old as its memory, and that age is itself in doubt.
    level, width = 1 / math.sqrt(1 + memory) if shape < NOISE else 0.0, min(abs(size), known.ceiling)
    slack = level * width / 2 * (1.0 if test == ECHO else math.sqrt(memory))
    filters.branch(pool, child, h, j, shape, shared.errors[:, column], level, mean, std, slack)
    for older in range(column + m, len(plant.memories) if shrink < 1 else 0, m):
        seen = shared.matches[1, older]
        if seen > _SLOW * shown:
            # But not so large that it would have been plain by now.
            plain = prior.ENOUGH * shared.status[0].threshold / max(plant.lengths[older], 1 / likelihood.HUGE)
            std = min(width * (shown / seen) ** 0.25, plain)
            filters.branch(
                pool, child, child, j, shape, shared.errors[:, older], 1.0 * (shape < NOISE), 0.0, std, 0.0
            )

    attack = pool.attacks[child, j]
    # An attack that was believed a sample ago goes on, even if this hypothesis has just ended it.
    if earlier.kind == OFF and not (earlier.count > 0 and shared.inputs[j].held > 0.5):
        attack.onset = (int(tests[ONSET, k]) if test > ECHO else now - test) - known.delay
        attack.born = now
        attack.count = attack.total = attack.squares = attack.evidence = 0.0
    attack.since, attack.evidence = now, min(attack.evidence + tests[Z, k], likelihood.HUGE)
    if shape == BIAS:
        attack.variance = width * width
    elif shape == RAMP:
        attack.anchor, attack.variance = now - 1 / (1 - memory), (width * (1 - memory)) ** 2
    elif shape == WALK:
        attack.variance = width * width * (1 - memory)
    elif shape == NOISE:
        width = math.hypot(size / math.sqrt(1 - memory), earlier.value if earlier.kind else 0.0)
        attack.variance = max(min(width, known.ceiling) ** 2, earlier.variance * (earlier.kind == NOISE))
        if known.delay or test == ECHO:  # Its value is never known in time, but for this one.
            attack.count, attack.total = attack.count + 1, attack.total + size
            attack.squares += size * size
    elif shape == FROZEN:
        attack.anchor = shared.inputs[j].anchor if test > SPIKE else readings[known.sensor] / known.unit


@compiled(PLANT, SHARED, Int)
def _undoes(plant: Plant, shared: Shared, j: int) -> float:
    """Return twice the log-odds, if any, that input j's jump ends an attack too slow to have been seen."""
    tests, m, found = shared.tests, len(shared.inputs), 0.0
    level = -tests[SUM, j] / tests[INFORMATION, j] if tests[INFORMATION, j] > 0 else 0.0
    for k in range(j, NOISE_TEST * m, m):
        ratio = level * (2 * tests[EARLIER_SUM, k] - level * tests[EARLIER_INFORMATION, k]) / shared.scales[k]
        found = ratio if ratio > found else found
    return found


@compiled(PLANT, SHARED, Int, Flag)
def _evidence(plant: Plant, shared: Shared, j: int, early: bool) -> float:
    """Return the z² of input j's strongest test; or if `early`, that of a spike through the state."""
    return shared.tests[Z, j] * (plant.inputs[j].sensor < 0) if early else shared.inputs[j].peak


@compiled(PLANT, POOL, SHARED, Int, Real, Real, Flag)
def _blame(plant: Plant, pool: Pool, shared: Shared, j: int, top: float, weight: float, early: bool) -> float:
    """Return the log-odds that input j set off a test whose z² was `top`. Evidence counts by `weight`."""
    goes_on = pool.attacks[shared.status[0].leader, j].kind != OFF
    return weight * (_evidence(plant, shared, j, early) - top) / 2 + prior.UNUSUAL * goes_on


@compiled(PLANT, SYSTEMS, POOL, SHARED, Vector)
def begin(plant: Plant, systems: Systems, pool: Pool, shared: Shared, readings: Array) -> bool:
    """If a test is over the threshold, add to the leader the attacks that could have set it off."""
    status, identified, top, first = shared.status[0], plant.trust[0].identified, 0.0, 0
    h, bar = status.leader, status.threshold * status.threshold
    for j in range(len(shared.inputs)):
        if shared.inputs[j].peak > top:
            top, first = shared.inputs[j].peak, j
    status.score, early = max(status.score, math.sqrt(top)), not top > bar
    if early:
        # An attack through the state changes its signature at each sample, which only a filter follows.
        top = 0.0
        for j in range(0 if identified else len(shared.inputs)):
            top = max(top, _evidence(plant, shared, j, True))
        if not top > max(bar - CERTAIN, bar / 3):
            return False
    odds = lead = (top - bar) / 2 + (0.0 if early else prior.BIRTH)
    if identified and shared.inputs[first].test > ECHO:
        lead = min(odds, CERTAIN)
    elif identified:  # Real residuals have tails like a power law.
        lead = min(prior.BIRTH + bar / 6 * math.log(top / bar), CERTAIN)
        lead = max(lead - _undoes(plant, shared, first), prior.BIRTH)
    weight = lead / odds if 0 < lead < odds else 1.0

    begun, full, family, best, first_fit = False, False, status.families, -math.inf, math.nan
    for _ in range(_SUSPECTS):
        j, blame = -1, -math.inf
        for i in range(len(shared.inputs)):
            if shared.inputs[i].taken <= family and _evidence(plant, shared, i, early) >= prior.RIVAL * top:
                mine = _blame(plant, pool, shared, i, top, weight, early)
                if mine > blame:
                    j, blame = i, mine
        if j < 0:
            break
        best, summary, earlier_shape = max(best, blame), shared.inputs[j], pool.attacks[h, j].kind
        summary.test = SPIKE if early else summary.test
        summary.taken = status.families = status.families + 1
        if pool.hypotheses[h].count == pool.support.shape[1] and earlier_shape == OFF:
            full = not early
            continue
        if not begun:
            begun, shift = True, pool.hypotheses[h].weight + lead
            for each in pool.hypotheses:
                each.weight, each.before = each.weight - shift, each.before - shift
        blame -= best
        for shape in range(BIAS, len(prior.SHAPE_ODDS)):
            against = prior.SHAPE_ODDS[shape] if summary.test < NOISE_TEST else 0.0
            recent = 0 < status.now - pool.attacks[h, j].since <= 1 + plant.inputs[j].delay
            if shape == BIAS and OFF < earlier_shape <= NOISE and recent:
                against -= prior.UNUSUAL  # A level that jumps again at once is hardly a level.
            if blame + against < -CERTAIN or not _is_possible(plant, j, summary.test, shape, earlier_shape):
                continue
            child = hypotheses.place(pool, h, blame + against)
            if child < 0:
                continue
            _start(plant, pool, shared, child, h, j, shape, readings)
            likelihood.filter_sample(plant, systems, pool, shared, child)
            born = pool.hypotheses[child]
            born.family, born.fit = status.families, likelihood.fit(plant, pool, shared, child, readings)
            if shape == BIAS and summary.test <= ECHO and (identified or dot(shared.room, shared.room)):
                # Where the likelihood is not Gaussian, it judges between suspects better than their tests do.
                first_fit = born.fit if math.isnan(first_fit) else first_fit
                blame = born.fit - first_fit + prior.UNUSUAL * (earlier_shape != OFF)
            born.weight = blame + against
            born.before = born.weight - born.fit
    status.full |= full and not begun
    return begun


@compiled(PLANT, SYSTEMS, POOL, SHARED, Vector)
def blame_all(plant: Plant, systems: Systems, pool: Pool, shared: Shared, readings: Array) -> bool:
    """If every reading is far out, weigh that each has a spike, and return whether that was done.

    One attack at a time would not get there: an actuator explains more at first, and spoils the state.
    """
    status, n, h = shared.status[0], len(plant.start), 0
    for row in range(len(pool.hypotheses)):
        h = row if pool.hypotheses[row].live and pool.hypotheses[row].untouched else h
    leader, sizes, count = pool.hypotheses[status.leader], pool.spare, 0
    for j in range(len(plant.inputs)):
        known, sizes[j] = plant.inputs[j], 0.0
        if known.sensor >= 0 and hypotheses.is_heard(plant, shared, j):
            expected = dot(systems.M[status.system, known.sensor, :n], pool.x[h])
            sizes[j], count = abs((shared.sample[known.sensor] - expected) / known.unit), count + 1
            if not sizes[j] > status.threshold * known.noise:
                return False
    if not 1 < count <= pool.support.shape[1]:
        return False
    child = hypotheses.place(pool, status.leader, math.inf)
    for j in range(len(plant.inputs)):
        if sizes[j]:
            filters.branch(pool, child, h, j, NOISE, plant.absorbed[j], 0.0, 0.0, 0.0, 0.0)
            attack, known, h = pool.attacks[child, j], plant.inputs[j], child
            attack.onset = attack.born = attack.since = status.now
            attack.count = attack.total = attack.squares = 0.0
            attack.variance = min(sizes[j], known.ceiling) ** 2
            attack.evidence = attack.variance / (known.noise * known.noise)
    likelihood.filter_sample(plant, systems, pool, shared, child)
    born, status.families = pool.hypotheses[child], status.families + 1
    born.family, born.fit = status.families, likelihood.fit(plant, pool, shared, child, readings)
    # Such a row has one cause, and counts as two attacks. A rival with more is kept, in case they last.
    odds = min((leader.count - 2) * hypotheses.cost(shared), 2 * prior.UNUSUAL)
    born.before = leader.weight - leader.fit + odds
    born.weight = born.before + born.fit
    return True
