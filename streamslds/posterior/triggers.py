"""Running tests on the leading hypothesis's innovation, which say when a further attack is worth a filter.

An attack that no filter knows of adds a linear signature to the innovation (Willsky and Jones 1976). Each
test for a bias matches the signature of a step whose age is geometric, with a sum that forgets as fast.
"""

import math

from streamslds.kernel.algebra import A_LOWER, FULL, combine, copy, dot, multiply, product, squares
from streamslds.kernel.jit import Flag, Int, Real, Vector, compiled
from streamslds.kernel.records import matrix
from streamslds.kernel.sliding import SYSTEMS, Systems
from streamslds.posterior import filters, likelihood
from streamslds.posterior.likelihood import HUGE
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import (
    CUT,
    ECHO,
    ENDING,
    FROZEN,
    FROZEN_TEST,
    LOUDER,
    NOISE_TEST,
    OFF,
    TESTS,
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
from streamslds.support.arrays import Array

_SETTLED = 1e-10  # the relative change below which the errors are left as they are


@compiled(PLANT, SYSTEMS, POOL, SHARED)
def _find_signatures(plant: Plant, systems: Systems, pool: Pool, shared: Shared) -> None:
    status, m, base, p = shared.status[0], len(shared.inputs), len(shared.sample), len(plant.rotation)
    w, M = base + pool.hypotheses[status.leader].count, systems.M[status.system]
    Mt, J = systems.Mt[status.system], matrix(pool.J[status.leader], p, w)
    if w > base:
        filters.augment(systems, pool, shared, status.leader)
        Mt = pool.Mt
    # The effects of a unit error in each state and then of a unit attack on each input: before the gains,
    # and after them. Each test's signature is a sum of the latter.
    d, signatures = w - p, shared.signatures[:w]
    before, after = shared.effects[0, :w, : d + m], shared.effects[1, :w, : d + m]
    for i in range(w):
        for k in range(d):
            before[i, k] = Mt[k, i]
    copy(before[:base, d:], M[:, base - p :])
    before[base:, d:] = 0.0
    multiply(after[:p], J[:, :p].T, before[:p], A_LOWER)
    product(after[p:], before[p:], 1.0, J[:, p:].T, before[:p], FULL, 1.0)
    for first in range(0, signatures.shape[1], m):
        part, errors = signatures[:, first : first + m], shared.errors[:d, first : first + m]
        product(part, after[:, d:], 1.0, after[:, :d], errors, FULL, first != ECHO * m)
    squares(shared.matches[1], 1.0, signatures[:p], 0.0)


@compiled(*[Vector] * 9, Real)
def _sum_up(
    sums: Array,
    known: Array,
    z: Array,
    onset: Array,
    earlier: Array,
    knew: Array,
    match: Array,
    information: Array,
    scales: Array,
    now: float,
) -> None:
    """Add a sample to the tests for a bias. Their planes come apart, so that the loop is vectorised."""
    for k in range(len(match)):
        sums[k], known[k] = total, weight = earlier[k] + match[k], knew[k] + information[k]
        square, began = min(total / (weight * scales[k]) * total, HUGE), min(onset[k], now)
        z[k] = square = square if weight > 0 else 0.0
        # The attack is taken to have begun when its test last rose through one deviation.
        began = began if earlier[k] * total > 0 else now
        onset[k] = began if square > 1 else now + 1


@compiled(PLANT, SHARED)
def _test_for_bias(plant: Plant, shared: Shared) -> None:
    m, p, tests, now = len(shared.inputs), len(plant.rotation), shared.tests, float(shared.status[0].now)
    match, information = shared.matches[0], shared.matches[1]
    # Only the tests for a spike see the whole of an outlier.
    combine(match, 1.0, shared.innovation[2], shared.signatures[:p], 0.0)
    if plant.trust[0].identified:
        combine(match[: (ECHO + 1) * m], 1.0, shared.innovation[1], shared.signatures[:p], 0.0)
    earlier, knew = tests[EARLIER_SUM], tests[EARLIER_INFORMATION]
    sums, known = tests[SUM], tests[INFORMATION]
    _sum_up(sums, known, tests[Z], tests[ONSET], earlier, knew, match, information, shared.scales, now)


@compiled(PLANT, SHARED, Int, Real, Real)
def _add(plant: Plant, shared: Shared, k: int, ratio: float, square: float) -> None:
    """Add a log-likelihood ratio to a sum that never falls below zero (Page 1954), and a square beside it."""
    tests, total = shared.tests, shared.tests[EARLIER_SUM, k] + ratio
    if not tests[EARLIER_SUM, k] > 0:
        tests[ONSET, k], tests[EARLIER_INFORMATION, k] = shared.status[0].now, 0.0
    tests[SUM, k], tests[INFORMATION, k] = total if total > 0 else 0.0, tests[EARLIER_INFORMATION, k] + square
    tests[Z, k] = 2 * tests[SUM, k] / shared.scales[k]


@compiled(PLANT, POOL, SHARED, Vector)
def _test_for_noise_and_freeze(plant: Plant, pool: Pool, shared: Shared, readings: Array) -> None:
    trust, m, tests = plant.trust[0], len(shared.inputs), shared.tests
    share, cost = (1 - 1 / LOUDER) / 2, math.log(LOUDER) / 2
    most = CUT * CUT if trust.identified else HUGE
    for j in range(m):
        known, summary = plant.inputs[j], shared.inputs[j]
        spike = known.loudest * m + j
        information = shared.matches[1, spike]
        if not information > 0:
            _add(plant, shared, NOISE_TEST * m + j, 0.0, 0.0)
            _add(plant, shared, FROZEN_TEST * m + j, 0.0, 0.0)
            continue
        square, k = tests[Z, spike] * shared.scales[spike], NOISE_TEST * m + j
        _add(plant, shared, k, share * min(square, most) - cost, min(square / information, HUGE))
        k = FROZEN_TEST * m + j
        if pool.attacks[shared.status[0].leader, j].kind >= FROZEN:
            _add(plant, shared, k, -HUGE, 0.0)  # Any reading would fit better than one that is given up.
        elif trust.identified and known.sensor >= 0 and not math.isnan(summary.last):
            summary.anchor = summary.anchor if tests[EARLIER_SUM, k] > 0 else summary.last
            change = readings[known.sensor] / known.unit - summary.anchor
            quieter = max(shared.loudness[1, known.sensor] / shared.loudness[0, known.sensor], 1.0)
            honest = likelihood.student(square * quieter) + math.log(information) / 2
            ratio = likelihood.forged(plant, shared, j, FROZEN, change) - honest
            _add(plant, shared, k, ratio - 2 * ENDING, 0.0)


@compiled(PLANT, SHARED, Int, Flag)
def _correct(plant: Plant, shared: Shared, j: int, denied: bool) -> None:
    """Take input j's part out of every test for a bias, or put it back if its attack is now `denied`.

    The tests of an identified model start afresh instead, because their signatures are not exact.
    """
    m, summary = len(shared.inputs), shared.inputs[j]
    sums, information = shared.tests[EARLIER_SUM], shared.tests[EARLIER_INFORMATION]
    for own in range(j, len(plant.memories), m):
        z = -sums[own] / math.sqrt(information[own]) if information[own] > 0 else 0.0
        if denied and summary.variance > 0:
            memory = plant.memories[own] * plant.memories[own]
            information[own] = min(plant.lengths[own] ** 2 * memory / (1 - memory), 1 / summary.variance)
            sums[own], z = 0.0, summary.level * math.sqrt(information[own])
        # A test that has only just restarted shares few samples with the others, and says as little of them.
        span = information[own] / plant.lengths[own] ** 2 if plant.lengths[own] > 0 else 0.0
        for k in range(own - j, own - j + m):
            common = min(information[k], span * plant.lengths[k] ** 2)
            sums[k] += dot(plant.directions[k], plant.directions[own]) * z * math.sqrt(common)
            if plant.trust[0].identified or (k == own and not denied):
                sums[k] = information[k] = 0.0


@compiled(PLANT, POOL, SHARED)
def _change_leader(plant: Plant, pool: Pool, shared: Shared) -> None:
    """Correct the tests for the inputs on which the new leader differs from the last, denied ones first."""
    status = shared.status[0]
    status.family, status.settled = pool.hypotheses[status.leader].family, False
    shared.errors[len(plant.start) :] = shared.tests[:, len(plant.memories) :] = 0.0
    for denials in (True, False):
        for j in range(len(shared.inputs)):
            attack, summary = pool.attacks[status.leader, j], shared.inputs[j]
            attacked = attack.kind != OFF
            denied = summary.tested > 0 and not (attacked or summary.dropped) and attack.end <= summary.onset
            differs = attacked != summary.tested or (attacked and attack.since == status.now)
            if denied == denials and (differs or summary.dropped):
                _correct(plant, shared, j, denied)
            if not denials:
                summary.tested, summary.onset = attacked, attack.onset


@compiled(PLANT, SYSTEMS, POOL, SHARED, Vector)
def follow(plant: Plant, systems: Systems, pool: Pool, shared: Shared, readings: Array) -> None:
    """Test the leader's innovation, and find each input's strongest test."""
    status, m = shared.status[0], len(shared.inputs)
    if pool.hypotheses[status.leader].family != status.family:
        _change_leader(plant, pool, shared)
    status.followed = status.leader
    if not status.settled:
        _find_signatures(plant, systems, pool, shared)
    likelihood.standardise(plant, pool, shared)
    _test_for_bias(plant, shared)
    _test_for_noise_and_freeze(plant, pool, shared, readings)
    for j in range(m):
        strongest, peak = 0, shared.tests[Z, j]
        for test in range(1, TESTS):
            # With no past and no clipping, nothing bounds the older attack that a slow test would propose.
            k, unclipped = test * m + j, ECHO < test < NOISE_TEST and not plant.trust[0].identified
            if shared.tests[Z, k] > peak and (shared.tests[EARLIER_INFORMATION, k] > 0 or not unclipped):
                strongest, peak = test, shared.tests[Z, k]
        shared.inputs[j].test, shared.inputs[j].peak = strongest, peak + 2 * plant.inputs[j].odds


@compiled(PLANT, POOL, SHARED)
def move_on(plant: Plant, pool: Pool, shared: Shared) -> None:
    """Take the sums to the next sample, and the errors too, from the signatures that `follow` last found."""
    status, p, n, tests = shared.status[0], len(plant.rotation), len(plant.start), shared.tests
    for k in range(len(plant.memories)):
        memory = plant.memories[k] if tests[INFORMATION, k] > 1 / HUGE else 0.0
        tests[EARLIER_SUM, k], tests[EARLIER_INFORMATION, k] = (
            memory * tests[SUM, k],
            memory * memory * tests[INFORMATION, k],
        )
    for k in range(len(plant.memories), tests.shape[1]):
        tests[EARLIER_SUM, k], tests[EARLIER_INFORMATION, k] = tests[SUM, k], tests[INFORMATION, k]
    if status.settled:
        return
    leader, m, moved = pool.hypotheses[status.leader], len(shared.inputs), 0
    errors, new = shared.errors[: n + leader.count], shared.signatures[p:]
    for i in range(len(errors)):
        effect = shared.effects[0, p + i, len(errors) :]
        for first in range(0, errors.shape[1], m):
            memory, start = plant.memories[first], plant.start[min(i, n - 1), first:]
            now, old, share = new[i, first:], errors[i, first:], (1 - memory) * (i < n)
            for j in range(m):
                now[j] = memory * now[j] + share * start[j]
                moved += abs(now[j] - old[j]) > _SETTLED * (abs(effect[j]) + abs(now[j]))
    status.settled = leader.steady and not moved
    if not status.settled:
        copy(errors, new)
