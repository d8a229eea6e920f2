"""The Kalman filter of one hypothesis: the plant's, with a level in its state for each attack."""

import math

from streamslds.kernel import step
from streamslds.kernel.algebra import absorb, combine, copy, dot, orthogonalize, scaled
from streamslds.kernel.jit import Flag, Int, Real, Strided, compiled, ready, subroutine
from streamslds.kernel.records import matrix
from streamslds.kernel.sliding import SYSTEMS, Systems, fits
from streamslds.posterior.prior import NOISE, OFF, RAMP, WALK
from streamslds.posterior.state import POOL, SHARED, Pool, Shared
from streamslds.support.arrays import Array

_SWEEPS = 6  # passes of coordinate descent over rounded readings


@compiled(SYSTEMS, POOL, SHARED, Int)
def augment(systems: Systems, pool: Pool, shared: Shared, h: int) -> None:
    """Set the pool's Mᵀ for a hypothesis: rows for the states, its attacks' levels, and their noises."""
    Mt, size = systems.Mt[shared.status[0].system], pool.hypotheses[h].count
    base = len(shared.sample)
    n = base - len(shared.room)
    for row in range(n + 2 * size):
        scaled(pool.Mt[row, :base], 1.0, Mt[row if row < n else n + pool.support[h, (row - n) % size]])
        for s in range(size):
            pool.Mt[row, base + s] = row == n + s
    for s in range(size):
        attack = pool.attacks[h, pool.support[h, s]]
        if attack.kind == RAMP:
            pool.Mt[n + s, base + s] += 1 / (shared.status[0].now - attack.anchor)


@subroutine(SYSTEMS, POOL, SHARED, Int, Flag)
def run(systems: Systems, pool: Pool, shared: Shared, h: int, unround: bool) -> None:
    """Filter a hypothesis's sample, and estimate the value of each of its attacks."""
    hypothesis, system, base = pool.hypotheses[h], shared.status[0].system, len(shared.sample)
    p, size = len(shared.room), hypothesis.count
    d, w = base - p + size, base + size
    Mt, noise = systems.Mt[system], systems.noise[system]
    J, x, sample, path = matrix(pool.J[h], p, w), pool.x[h, :d], pool.sample[h, :w], pool.path[h, :w]
    gamma, spare = pool.work[-1, :size], pool.work[-2]
    if size:
        for plane in range(2):
            copy(pool.noise[plane, :base, :base], noise[plane])
            pool.noise[plane, base:w] = pool.noise[plane, :base, base:w] = 0.0
        augment(systems, pool, shared, h)
        Mt, noise = pool.Mt, pool.noise
    for s in range(size):
        attack = pool.attacks[h, pool.support[h, s]]
        gamma[s] = attack.variance if attack.kind >= NOISE else 0.0
        noise[0, base + s, base + s] = (attack.variance if attack.kind in (RAMP, WALK) else 0.0) + attack.blur
        noise[1, base + s, base + s] = math.sqrt(noise[0, base + s, base + s])
    if system or not (hypothesis.steady and fits(J, sample)):
        U, U_next = matrix(pool.U[h], d, d), matrix(pool.U_next[h], d, d)
        settled = step.gains(J, U_next, U, Mt, noise, gamma, sample, pool.work[:-2])
        hypothesis.steady = settled and not (size or system)
        shared.status[0].settled &= h != shared.status[0].leader

    step.predict(path, x, J, Mt, gamma[:0], sample, spare)
    if unround:
        # A rounded reading stands for an interval, and is moved to the likeliest point in it.
        for _ in range(_SWEEPS):
            for i in range(p):
                room, row = shared.room[i], J[i, :p]
                if room > 0 and row[i] > 0:
                    centre, old = shared.sample[i], sample[i]
                    sample[i] = min(max(old - dot(row, path) / dot(row, row), centre - room), centre + room)
                    for k in range(i, p):
                        path[k] += (sample[i] - old) * row[k]
        step.predict(path, x, J, Mt, gamma[:0], sample, spare)
    for i in range(p if size else 0):
        spare[i] = dot(J[i, :p], path)
    for s in range(size):
        pool.attacks[h, pool.support[h, s]].value = path[base + s] + gamma[s] * dot(spare[:p], Mt[d + s])


def run_again(systems: Systems, pool: Pool, shared: Shared) -> None:
    """Filter the last sample again under every hypothesis, and leave their weights as they are."""
    pool.hypotheses["steady"] = False
    for h in pool.hypotheses["live"].nonzero()[0].tolist():
        ready(run)(systems, pool, shared, h, False)


@compiled(POOL, SHARED, Int)
def move_on(pool: Pool, shared: Shared, h: int) -> None:
    """Make a hypothesis's next state its present one."""
    p = len(shared.room)
    d = len(shared.sample) - p + pool.hypotheses[h].count
    scaled(pool.x[h, :d], 1.0, pool.path[h, p:])
    if not pool.hypotheses[h].steady:
        scaled(pool.U[h, : d * d], 1.0, pool.U_next[h])


@compiled(POOL, Int, Int, Int, Int, Strided, Real, Real, Real, Real)
def branch(
    pool: Pool,
    child: int,
    h: int,
    j: int,
    shape: int,
    error: Array,
    level: float,
    mean: float,
    std: float,
    slack: float,
) -> None:
    """Make `child`, which may be h itself, differ from hypothesis h in the shape of input j.

    A jump of size N(mean, std²) has put `error` times that size in the state, and `level` times it in j's
    level. That has a further error of standard deviation `slack`.
    """
    size, support = pool.hypotheses[h].count, pool.support[child]
    n = pool.x.shape[1] - len(support)
    d = n + size
    if child != h:
        pool.hypotheses[child] = pool.hypotheses[h]
        for i in range(pool.attacks.shape[1]):
            pool.attacks[child, i] = pool.attacks[h, i]
    # Z holds the factor's rows, the jump's, the slack's, and last the mean.
    Z, at = pool.work[: d + 3], size
    copy(Z[:d, :d], matrix(pool.U[h], d, d))
    for i in range(d):
        Z[d, i], Z[d + 1, i], Z[d + 2, i] = std * error[i], 0.0, pool.x[h, i] + mean * error[i]
    for s in range(size):
        support[s] = pool.support[h, s]
        at = s if support[s] == j else at
    if at == size or shape >= NOISE:
        Z[:, n + at] = 0.0
    if shape == OFF:
        size -= 1
        support[at] = support[size]
        for row in range(d + 3):
            Z[row, n + at] = Z[row, n + size]
    else:
        support[at], size = j, max(size, at + 1)
        Z[d, n + at] += std * level
        Z[d + 1, n + at] += slack
        Z[d + 2, n + at] += mean * level
    scaled(pool.x[child, : n + size], 1.0, Z[d + 2])
    U = matrix(pool.U[child], n + size, n + size)
    copy(U, Z)
    if shape == OFF:
        # Only the levels from the one that went are out of order.
        tail = matrix(pool.U_next[child], size - at, size - at)
        orthogonalize(tail, Z[n + at : d, n + at : n + size])
        copy(U[n + at :, n + at :], tail)
    U[d:] = 0.0
    if std or slack:
        absorb(U, Z[d])
        absorb(U, Z[d + 1])
    hypothesis = pool.hypotheses[child]
    hypothesis.count, pool.attacks[child, j].kind = size, shape
    hypothesis.steady = hypothesis.untouched = hypothesis.tried = False


@compiled(POOL, Int, Int)
def has_moved_state(pool: Pool, h: int, s: int) -> bool:
    """Tell whether a hypothesis's s-th level is correlated with the plant's state."""
    n, found = pool.x.shape[1] - pool.support.shape[1], False
    for i in range(n):
        found |= pool.U[h, i * (n + pool.hypotheses[h].count) + n + s] != 0
    return found


@compiled(POOL, Int, Int)
def deny(pool: Pool, h: int, s: int) -> None:
    """Condition a hypothesis on its s-th level being zero, which takes its jump out of the state."""
    n = pool.x.shape[1] - pool.support.shape[1]
    d, at = n + pool.hypotheses[h].count, n + s
    U, x = matrix(pool.U[h], d, d), pool.x[h]
    Z, shares, level = pool.work[:d, :d], pool.work[d, :d], x[at]
    combine(shares, 1.0, U[:, at], U, 0.0)
    if shares[at] > 0:
        for i in range(d):
            x[i] -= shares[i] / shares[at] * level
            for k in range(d):
                Z[i, k] = U[i, k] - shares[k] / shares[at] * U[i, at]
        orthogonalize(U, Z)
