"""A fixed-lag smoother whose cost does not grow with the lag, for priors that are seldom revised.

Going back through a sample maps the gradient r and the information N of the later ones to

    r' = Hᵀe + Lᵀ r        N' = HᵀH + Lᵀ N L        where H = V⁻ᵀC, e = V⁻ᵀv and L = A − G C

in the symbols of `step`. Such maps compose. The samples stand in a ring, and the window is the end of its
last lap and the start of this one. Each slot keeps the composed map to the end of the lap and from its
start, so that the oldest sample's estimate takes two maps and not `lag` of them.
"""

import math

import numba
import numpy as np

from streamslds.kernel import step
from streamslds.kernel.algebra import A_LOWER, FULL, combine, copy, dot, multiply, product, scaled
from streamslds.kernel.bundle import Bundle
from streamslds.kernel.jit import Flag, Int, Matrix, Vector, compiled, direct
from streamslds.kernel.passes import aligned
from streamslds.kernel.records import Record, Records
from streamslds.support.arrays import Array

# `system` says which of the `Systems` a sample has. `steady` counts the samples in a row, up to this one,
# that had the gains of the one before.
SLOT = Record(whole="system steady")


class Systems(Bundle):
    """Sets of matrices: M = [[C, D], [A, B]], its transpose, and the covariance of (v, w) with its factor."""

    M: Array
    Mt: Array
    noise: Array


class Ring(Bundle):
    """The last `lag` samples. Sample number c stands in slot c mod lag."""

    slots: Records
    sample: Array  # the readings, then the drift
    inputs: Array  # the prior's mean and variance, and the probability that each is active
    x: Array  # the state predicted from earlier samples
    path: Array  # e, then the next state
    U: Array  # the factors of this state and of the next
    J: Array
    loop: Array  # [H; L], then the same times all the earlier L of this lap
    maps: Array  # N from the lap's start; N and the product of the L to its end
    r: Array  # from the lap's start, and to its end
    std: Array  # of the state, filtered and smoothed
    square: Array  # scratch space
    work: Array


MEAN, VARIANCE, PROBABILITY = range(3)


@compiled(Matrix, Vector, inner=True)
def fits(J: Array, sample: Array) -> bool:
    """Tell whether the gains J are for just the readings that a sample has."""
    same = True
    for i in range(len(J)):
        same &= math.isnan(sample[i]) == (J[i, i] == 0)
    return same


def allocate(n: int, m: int, p: int, lag: int) -> Ring:
    """Return an empty ring."""
    w = p + n
    shapes = [(w,), (3, m), (n,), (w,), (2, n, n), (p, w), (2, w, n), (3, n, n), (2, n), (2, n)]
    rows = (np.zeros((lag, *shape)) for shape in shapes)
    return Ring(SLOT.zeros(lag), *rows, np.zeros((3, n, n)), aligned(2 * w + n + m + 4, w))  # type: ignore[call-arg]


def size_of(n: int, m: int, p: int, lag: int) -> int:
    """Return about how many bytes a ring takes."""
    return 8 * lag * (5 * n * n + (p + 2 * n + 8) * (p + n) + 3 * m)


SYSTEMS = numba.typeof(Systems(np.zeros((1, 1, 1)), np.zeros((1, 1, 1)), np.zeros((1, 1, 1, 1))))
RING = numba.typeof(allocate(1, 1, 1, 1))


@compiled(Matrix, Matrix, Matrix, Matrix, inner=True)
def _inform(out: Array, loop: Array, N: Array, spare: Array) -> None:
    """Set out = HᵀH + Lᵀ N L. It may be N itself."""
    p = len(loop) - len(N)
    multiply(spare, N, loop[p:], FULL)
    multiply(out, loop[:p].T, loop[:p], FULL)
    product(out, out, 1.0, loop[p:].T, spare, FULL, 1.0)


@compiled(Vector, Matrix, Vector, Vector, inner=True)
def _gradient(out: Array, loop: Array, path: Array, r: Array) -> None:
    """Set out = Hᵀe + Lᵀ r."""
    p = len(loop) - len(r)
    combine(out, 1.0, path[:p], loop[:p], 0.0)
    combine(out, 1.0, r, loop[p:], 1.0)


@compiled(RING, Flag, inner=True)
def _close_lap(ring: Ring, changing: bool) -> None:
    """Give each slot the map of the samples after it in this lap."""
    lag, p, w = ring.J.shape
    ring.r[-1, 1] = 0.0
    if changing:
        ring.maps[-1, 1:] = 0.0
        for i in range(w - p):
            ring.maps[-1, 2, i, i] = 1.0
    for k in range(lag - 1, 0, -1):
        _gradient(ring.r[k - 1, 1], ring.loop[k if changing else 0, 0], ring.path[k], ring.r[k, 1])
        if changing:
            _inform(ring.maps[k - 1, 1], ring.loop[k, 0], ring.maps[k, 1], ring.square[0])
            multiply(ring.maps[k - 1, 2], ring.maps[k, 2], ring.loop[k, 0, p:], FULL)


# It is not copied into the loop of `advance`, whose set-up would take longer than a small plant's sample.
@compiled(RING, SYSTEMS, Int, Flag, shared=True)
def _advance(ring: Ring, systems: Systems, k: int, follows: bool) -> None:
    """Filter the sample in slot k. If it `follows` the slot before, that one predicts its state."""
    lag, p, _ = ring.J.shape
    before = k - 1 if k else lag - 1
    slot, sample, U, loop = ring.slots[k], ring.sample[k], ring.U[k], ring.loop[k]
    M, Mt, variance = systems.M[slot.system], systems.Mt[slot.system], ring.inputs[k, VARIANCE]
    # After two steady laps every slot has the matrices that it needs. Those that are then the same in all
    # are read from slot 0, which halves the memory that a sample touches.
    last = before if ring.slots[before].steady <= 2 * lag else 0
    steady = ring.slots[before].steady if follows and not slot.system and fits(ring.J[last], sample) else 0
    slot.steady = steady + 1 if steady and dot(variance, variance) == 0 else 0
    if follows:
        scaled(ring.x[k], 1.0, ring.path[before, p:])
    changing = slot.steady <= 2 * lag
    J = ring.J[k if changing else 0]
    if changing:
        if follows:
            copy(U[0], ring.U[before, 1])
        if slot.steady:
            copy(U[1], U[0])
            copy(J, ring.J[before])
        elif step.gains(J, U[1], U[0], Mt, systems.noise[slot.system], variance, sample, ring.work):
            slot.steady = not slot.system
        multiply(loop[0, :p], J[:, :p].T, M[:p], A_LOWER)
        product(loop[0, p:], M[p:], 1.0, J[:, p:].T, M[:p], FULL, 1.0)
        if k:
            multiply(loop[1], loop[0], ring.loop[before, 1, p:], FULL)
        else:
            copy(loop[1], loop[0])
        product(ring.maps[k, 0], ring.maps[before, 0], 1.0, loop[1, :p].T, loop[1, :p], FULL, min(k, 1.0))
    step.predict(ring.path[k], ring.x[k], J, Mt, ring.inputs[k, MEAN], sample, ring.work[0])
    scaled(ring.r[k, 0], 1.0, ring.r[before, 0])
    combine(ring.r[k, 0], 1.0, ring.path[k, :p], loop[1, :p], min(k, 1.0))
    if k == lag - 1:
        _close_lap(ring, changing)


@compiled(RING, SYSTEMS, Int, Int, Flag, shared=True)
def advance(ring: Ring, systems: Systems, first: int, stop: int, follows: bool) -> None:
    """Filter the samples with these numbers. Unless the first `follows` another, its own state is given."""
    for number in range(first, stop):
        _advance(ring, systems, number % len(ring.x), follows or number > first)


@compiled(Vector, RING, SYSTEMS, Int, Vector, Vector, Flag, shared=True)
def _read(out: Array, ring: Ring, systems: Systems, k: int, r: Array, std: Array, changing: bool) -> None:
    """Set `out` to a sample's x, u, x_std, u_std and probability, of as many inputs as it has room for.

    The later samples' r is given, and their N is in the last square. Both are taken back through this one.
    """
    p, w = ring.J.shape[1:]
    own = k if changing else 0
    n, N, U, J, inputs = w - p, ring.square[2], ring.U[own, 0], ring.J[own], ring.inputs[k]
    m, Mt = (len(out) - 2 * n) // 3, systems.Mt[ring.slots[k].system]
    effect, spare = ring.work[0, :w], ring.work[1, :n]
    for j in range(m):
        mean, variance = inputs[MEAN, j], inputs[VARIANCE, j]
        if variance > 0:
            combine(effect, 1.0, Mt[n + j, :p], J, 0.0)
            for i in range(p, w):
                effect[i] += Mt[n + j, i]
            combine(spare, 1.0, effect[p:], N, 0.0)
            s = dot(effect[:p], effect) + dot(spare, effect[p:])
            mean += variance * (dot(effect[:p], ring.path[k]) + dot(effect[p:], r))
            variance = math.sqrt(variance * max(1 - variance * s, step.RESOLUTION))
        out[n + j], out[2 * n + m + j], out[2 * (n + m) + j] = mean, variance, inputs[PROBABILITY, j]
    _gradient(spare, ring.loop[own, 0], ring.path[k], r)
    scaled(r, 1.0, spare)
    step.state_mean(out[:n], ring.x[k], U, r, spare)
    if changing:
        P, PN = ring.square[0], ring.square[1]
        _inform(N, ring.loop[k, 0], N, P)
        multiply(P, U.T, U, A_LOWER)
        multiply(PN, P, N, FULL)
        for i in range(n):
            std[i] = math.sqrt(max(P[i, i] - dot(PN[i], P[i]), step.RESOLUTION * P[i, i]))
    scaled(out[n + m : 2 * n + m], 1.0, std)


@compiled(Vector, Vector, RING, SYSTEMS, Int, inner=True)
def deliver(newest: Array, oldest: Array, ring: Ring, systems: Systems, k: int) -> None:
    """Read the estimates of the newest sample, which is in slot k, and of the oldest."""
    lag, n = ring.x.shape
    changing, r, N, at = ring.slots[k].steady <= 2 * lag, ring.work[2, :n], ring.square[2], (k + 1) % lag
    r[:] = 0.0
    if changing:
        N[:] = 0.0
    _read(newest, ring, systems, k, r, ring.std[k, 0], changing)
    scaled(r, 1.0, ring.r[at, 1])
    if changing:
        copy(N, ring.maps[at, 1])
    if at:
        combine(r, 1.0, ring.r[k, 0], ring.maps[at, 2], 1.0)
        if changing:
            multiply(ring.square[0], ring.maps[k, 0], ring.maps[at, 2], FULL)
            product(N, N, 1.0, ring.maps[at, 2].T, ring.square[0], FULL, 1.0)
    _read(oldest, ring, systems, at, r, ring.std[at, 1], changing)


def read_last(out: Array, ring: Ring, systems: Systems, stop: int) -> None:
    """Read the estimates of the samples before number `stop`, a row of `out` each."""
    lag, n = ring.x.shape
    r = ring.work[2, :n]
    r[:] = ring.square[2] = 0.0
    for row in range(len(out) - 1, -1, -1):
        direct(_read)(out[row], ring, systems, (stop - len(out) + row) % lag, r, ring.work[3, :n], True)
