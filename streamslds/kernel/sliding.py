"""A fixed-lag smoother whose cost does not grow with the lag, for priors that are seldom revised.

Going back through a sample maps the gradient r and the information N of the later samples to

    r' = Hᵀe + Lᵀ r        N' = HᵀH + Lᵀ N L        where H = V⁻ᵀC, e = V⁻ᵀv and L = A − G C

in the symbols of `step`. Two such maps compose into one of the same form. The samples stand in a ring
buffer, so the window is the end of the ring's last lap followed by the start of this lap. Each slot keeps the
composed map from the start of its lap, and that to the end of its lap. The oldest sample's estimate then
takes two maps, and not `lag` of them.

To use it, write a sample's `sample`, `inputs` and `slots.system` into its slot, call `advance`, and read the
estimates with `deliver`. A sample costs matrix products until the gains have been steady for two laps, and
from then on only products with vectors. Gains stay steady while the samples have system 0, the same sensors
missing, and no input with a variance. The inputs' means may be anything.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from streamslds.kernel import step
from streamslds.kernel.algebra import (
    A_LOWER,
    FULL,
    aligned,
    combine,
    copy,
    dot,
    multiply,
    product,
    scaled,
    squares,
)
from streamslds.kernel.jit import Flag, Int, Matrix, Real, Vector, compiled, ready, subroutine
from streamslds.kernel.records import Record, Records
from streamslds.kernel.structs import by_address
from streamslds.kernel.underflow import flush_subnormals, restore_mode
from streamslds.support.arrays import Array

# `system` says which of the `Systems` a sample has. `steady` counts the consecutive samples, up to this one,
# that had the gains of the one before.
SLOT = Record(whole="system steady")

# The parts of a slot's `inputs`: each input's prior, and its probability of being active, which is passed on.
MEAN, VARIANCE, PROBABILITY = range(3)
# The parts of its `U`.
THIS_STATE, NEXT_STATE = range(2)
# The parts of its `HL`: its own [H; L], and that times all the earlier L of its lap.
_OWN, _COMPOSED = range(2)
# The parts of its `r` and `maps`: r or N of its lap up to it, the same from it to the end of the lap, and the
# product of the latter samples' L. Each includes the slot's own sample.
_FROM_START, _TO_END, _L_TO_END = range(3)
# The parts of its `x_std`.
_FILTERED, _SMOOTHED = range(2)
# The scratch row that holds the later samples' r.
_LATER = 2


@by_address
class Systems(NamedTuple):
    """Sets of matrices: M = [[C, D], [A, B]], its transpose, and the covariance of (v, w) with its factor."""

    M: Array
    Mt: Array
    noise: Array


@by_address
class Ring(NamedTuple):
    """The last `lag` samples, a slot each. Sample number c stands in slot c mod lag."""

    slots: Records
    sample: Array  # the readings, then the known part of the state's change
    inputs: Array
    x: Array  # the state, predicted from earlier samples
    path: Array  # e, then the next state
    U: Array  # the factors of the predicted states' covariances
    P: Array  # the covariance of `x`
    J: Array
    HL: Array
    maps: Array  # with one more row, for no samples at all, which stands both before and after a lap
    r: Array  # likewise
    x_std: Array
    N: Array  # scratch: the later samples' information
    square: Array  # a scratch matrix
    work: Array  # scratch rows


def allocate(n: int, m: int, p: int, lag: int) -> Ring:
    """Return an empty ring for n states, m inputs and p sensors."""
    width = p + n
    maps = np.zeros((lag + 1, 3, n, n))
    maps[lag, _L_TO_END] = np.eye(n)
    return Ring(
        slots=SLOT.zeros(lag),
        sample=np.zeros((lag, width)),
        inputs=np.zeros((lag, 3, m)),
        x=np.zeros((lag, n)),
        path=np.zeros((lag, width)),
        U=np.zeros((lag, 2, n, n)),
        P=np.zeros((lag, n, n)),
        J=np.zeros((lag, p, width)),
        HL=np.zeros((lag, 2, width, n)),
        maps=maps,
        r=np.zeros((lag + 1, 2, n)),
        x_std=np.zeros((lag, 2, n)),
        N=np.zeros((n, n)),
        square=np.zeros((n, n)),
        work=aligned(2 * width + n + m + 4, width),
    )


def prepare() -> None:
    """Compile what Python calls, so that neither a flush nor a restart waits for it."""
    ready(advance)
    ready(read_last)


def size_of(n: int, m: int, p: int, lag: int) -> int:
    """Return about how many bytes a ring takes."""
    return 8 * lag * (6 * n * n + (p + 2 * n + 8) * (p + n) + 3 * m)


SYSTEMS = numba.typeof(Systems(np.zeros((1, 1, 1)), np.zeros((1, 1, 1)), np.zeros((1, 1, 1, 1))))
RING = numba.typeof(allocate(1, 1, 1, 1))


@compiled(RING, SYSTEMS, Int, Int, Flag)
def advance(ring: Ring, systems: Systems, first: int, stop: int, follows: bool) -> None:
    """Filter the samples with the numbers from `first` up to `stop`.

    If the first `follows` the sample before it, that one predicts its state. Otherwise its slot's `x` and
    `U[THIS_STATE]` are taken as they stand: so a feed is started, and so the whole window is filtered again
    after a change of its variances or matrices.
    """
    mode = flush_subnormals()
    for number in range(first, stop):
        k = number % len(ring.x)
        _filter(ring, systems, k, follows or number > first)
    restore_mode(mode)


@subroutine(RING, SYSTEMS, Int, Int)
def revise_means(ring: Ring, systems: Systems, first: int, stop: int) -> None:
    """Take in new prior means, or new values in `sample`, from sample number `first` to the newest.

    That is number `stop - 1`. No gain is computed, so the same readings must be missing as before.
    """
    mode = flush_subnormals()
    lag, p, _ = ring.J.shape
    settled = _is_settled(ring.slots[(stop - 1) % lag].steady, lag)
    for number in range(first, stop):
        k = number % lag
        if number > first:
            scaled(ring.x[k], 1.0, ring.path[k - 1, p:])
        _filter_mean(ring, systems, k, settled)
    restore_mode(mode)


@subroutine(Vector, Vector, RING, SYSTEMS, Int)
def deliver(newest: Array, oldest: Array, ring: Ring, systems: Systems, k: int) -> None:
    """Write the estimates of the newest sample, which is in slot k, and of the oldest. Call it every sample.

    Each is x, u, x_std, u_std and the probabilities, for as many of the inputs as it has room for.
    """
    mode = flush_subnormals()
    lag, n = ring.x.shape
    settled = _is_settled(ring.slots[k].steady, lag)
    r = ring.work[_LATER, :n]
    r[:] = 0.0
    if _has_variance(ring, k):
        ring.N[:] = 0.0
    _read(newest, ring, systems, k, ring.x_std[k, _FILTERED], settled)

    # After the oldest sample come the rest of its lap and then, unless it begins a lap, this lap so far.
    first = (k + 1) % lag
    scaled(r, 1.0, ring.r[first + 1, _TO_END])
    if first > 0:
        combine(r, 1.0, ring.r[k, _FROM_START], ring.maps[first + 1, _L_TO_END], 1.0)
    if not settled:
        _gather_information(ring, first, k)
        _smoothed_std(ring, first, ring.x_std[first, _SMOOTHED])
    if _has_variance(ring, first):
        _gather_information(ring, first + 1, k)
    _read(oldest, ring, systems, first, ring.x_std[first, _SMOOTHED], settled)
    restore_mode(mode)


@compiled(Matrix, RING, SYSTEMS, Int)
def read_last(out: Array, ring: Ring, systems: Systems, stop: int) -> None:
    """Write the estimates of the last samples before number `stop`, a row of `out` each, as in `deliver`."""
    lag, n = ring.x.shape
    m = (out.shape[1] - 2 * n) // 3
    ring.work[_LATER] = 0.0
    ring.N[:] = 0.0
    for back in range(1, len(out) + 1):
        k = (stop - back) % lag
        estimate = out[len(out) - back]
        x_std = estimate[n + m : 2 * n + m]
        _read(estimate, ring, systems, k, x_std, False)
        _information(ring.N, ring.HL[k, _OWN], ring.N, ring.square)
        _smoothed_std(ring, k, x_std)


@compiled(Matrix, Vector)
def fits(J: Array, sample: Array) -> bool:
    """Tell whether the gains J are for just the readings that a sample has."""
    same = True
    for i in range(len(J)):
        same &= math.isnan(sample[i]) == (J[i, i] == 0)
    return same


@compiled(RING, Int)
def _has_variance(ring: Ring, k: int) -> bool:
    """Tell whether any input of slot k is uncertain."""
    variance = ring.inputs[k, VARIANCE]
    return dot(variance, variance) != 0


@compiled(Int, Int)
def _is_settled(steady: int, lag: int) -> bool:
    """Tell whether every slot already has the matrices that it needs, as it does after two steady laps.

    Those that are then the same in all slots are read from slot 0, which keeps them in the processor's cache.
    """
    return steady > 2 * lag


@subroutine(RING, SYSTEMS, Int, Flag)
def _filter(ring: Ring, systems: Systems, k: int, follows: bool) -> None:
    """Filter the sample in slot k. The slot before slot 0 is the last, which index -1 gives."""
    lag, p, _ = ring.J.shape
    slot = ring.slots[k]
    steady = ring.slots[k - 1].steady if follows else 0
    last_gains = ring.J[0 if _is_settled(steady, lag) else k - 1]
    if steady and slot.system == 0 and fits(last_gains, ring.sample[k]) and not _has_variance(ring, k):
        slot.steady = steady + 1
    else:
        slot.steady = 0
    if follows:
        scaled(ring.x[k], 1.0, ring.path[k - 1, p:])
    settled = _is_settled(slot.steady, lag)
    if not settled:
        _filter_covariance(ring, systems, k, follows)
    _filter_mean(ring, systems, k, settled)


@subroutine(RING, SYSTEMS, Int, Flag)
def _filter_covariance(ring: Ring, systems: Systems, k: int, follows: bool) -> None:
    """Set the matrices of slot k: its gains, its [H; L], its filtered standard deviations, and its maps."""
    lag, p, width = ring.J.shape
    slot = ring.slots[k]
    M = systems.M[slot.system]
    J = ring.J[k]
    U = ring.U[k, THIS_STATE]
    U_next = ring.U[k, NEXT_STATE]
    if follows:
        copy(U, ring.U[k - 1, NEXT_STATE])
    if slot.steady:
        copy(U_next, U)
        copy(J, ring.J[k - 1])
    else:
        Mt = systems.Mt[slot.system]
        noise = systems.noise[slot.system]
        steady = step.gains(J, U_next, U, Mt, noise, ring.inputs[k, VARIANCE], ring.sample[k], ring.work)
        slot.steady = steady and slot.system == 0

    own = ring.HL[k, _OWN]
    multiply(own[:p], J[:, :p].T, M[:p], A_LOWER)
    product(own[p:], M[p:], 1.0, J[:, p:].T, M[:p], FULL, 1.0)

    # With no later sample N is HᵀH, so the variances are those of P less the squares of H P.
    P = ring.P[k]
    HP = ring.work[:p, : width - p]
    x_std = ring.x_std[k, _FILTERED]
    multiply(P, U.T, U, A_LOWER)
    multiply(HP, own[:p], P, FULL)
    squares(x_std, 1.0, HP, 0.0)
    for i in range(len(P)):
        x_std[i] = _remaining_std(P[i, i], x_std[i])

    composed = ring.HL[k, _COMPOSED]
    if k == 0:
        copy(composed, own)
    else:
        multiply(composed, own, ring.HL[k - 1, _COMPOSED, p:], FULL)
    H = composed[:p]
    product(ring.maps[k, _FROM_START], ring.maps[k - 1, _FROM_START], 1.0, H.T, H, FULL, 1.0)

    if k == lag - 1:  # The lap is complete, so each slot gets the map from it to the end.
        for j in range(k, -1, -1):
            HL = ring.HL[j, _OWN]
            _information(ring.maps[j, _TO_END], HL, ring.maps[j + 1, _TO_END], ring.square)
            multiply(ring.maps[j, _L_TO_END], ring.maps[j + 1, _L_TO_END], HL[p:], FULL)


@subroutine(RING, SYSTEMS, Int, Flag)
def _filter_mean(ring: Ring, systems: Systems, k: int, settled: bool) -> None:
    """Set the vectors of slot k: its innovation, the next state, and its gradients."""
    lag, p, _ = ring.J.shape
    J = ring.J[0 if settled else k]
    Mt = systems.Mt[ring.slots[k].system]
    step.predict(ring.path[k], ring.x[k], J, Mt, ring.inputs[k, MEAN], ring.sample[k], ring.work[0])
    r = ring.r[k, _FROM_START]
    scaled(r, 1.0, ring.r[k - 1, _FROM_START])
    combine(r, 1.0, ring.path[k, :p], ring.HL[k, _COMPOSED, :p], 1.0)
    if k == lag - 1:
        for j in range(k, 0, -1):
            HL = ring.HL[0 if settled else j, _OWN]
            _gradient(ring.r[j, _TO_END], HL, ring.path[j], ring.r[j + 1, _TO_END])


@subroutine(RING, Int, Int)
def _gather_information(ring: Ring, first: int, k: int) -> None:
    """Set the ring's N to that of the samples from slot `first` to the newest, which is in slot k."""
    copy(ring.N, ring.maps[first, _TO_END])
    if k < len(ring.x) - 1:
        L = ring.maps[first, _L_TO_END]
        multiply(ring.square, ring.maps[k, _FROM_START], L, FULL)
        product(ring.N, ring.N, 1.0, L.T, ring.square, FULL, 1.0)


@subroutine(RING, Int, Vector)
def _smoothed_std(ring: Ring, k: int, x_std: Array) -> None:
    """Set `x_std` to the roots of diag(P − P N P), where the ring's N includes the sample in slot k."""
    P = ring.P[k]
    PN = ring.square
    multiply(PN, P, ring.N, FULL)
    for i in range(len(P)):
        x_std[i] = _remaining_std(P[i, i], dot(PN[i], P[i]))


@compiled(Real, Real)
def _remaining_std(variance: float, explained: float) -> float:
    return math.sqrt(max(variance - explained, step.RESOLUTION * variance))


@subroutine(Vector, RING, SYSTEMS, Int, Vector, Flag)
def _read(out: Array, ring: Ring, systems: Systems, k: int, x_std: Array, settled: bool) -> None:
    """Write the estimate of slot k from the later samples' r, and take that back through it.

    Their N is needed only if the slot has an input with a variance. `x_std` is passed on as it stands.
    """
    _, p, width = ring.J.shape
    n = width - p
    m = (len(out) - 2 * n) // 3
    matrices = 0 if settled else k
    J = ring.J[matrices]
    U = ring.U[matrices, THIS_STATE]
    HL = ring.HL[matrices, _OWN]
    Mt = systems.Mt[ring.slots[k].system]
    path = ring.path[k]
    r = ring.work[_LATER, :n]
    effect = ring.work[0, :width]  # of a unit input, on e and on the next state's error
    spare = ring.work[1, :n]

    for j in range(m):
        u = ring.inputs[k, MEAN, j]
        variance = ring.inputs[k, VARIANCE, j]
        if variance > 0:
            combine(effect, 1.0, Mt[n + j, :p], J, 0.0)
            for i in range(p, width):
                effect[i] += Mt[n + j, i]
            combine(spare, 1.0, effect[p:], ring.N, 0.0)
            q = dot(effect[:p], path) + dot(effect[p:], r)
            s = dot(effect[:p], effect) + dot(spare, effect[p:])
            u += variance * q
            variance *= max(1 - variance * s, step.RESOLUTION)
        out[n + j] = u
        out[2 * n + m + j] = math.sqrt(variance)
        out[2 * (n + m) + j] = ring.inputs[k, PROBABILITY, j]

    _gradient(spare, HL, path, r)
    scaled(r, 1.0, spare)
    step.state_mean(out[:n], ring.x[k], U, r, spare)
    scaled(out[n + m : 2 * n + m], 1.0, x_std)


@subroutine(Matrix, Matrix, Matrix, Matrix)
def _information(out: Array, HL: Array, N: Array, spare: Array) -> None:
    """Set out = HᵀH + Lᵀ N L. It may be N itself."""
    p = len(HL) - len(N)
    H = HL[:p]
    L = HL[p:]
    multiply(spare, N, L, FULL)
    multiply(out, H.T, H, FULL)
    product(out, out, 1.0, L.T, spare, FULL, 1.0)


@compiled(Vector, Matrix, Vector, Vector)
def _gradient(out: Array, HL: Array, path: Array, r: Array) -> None:
    """Set out = Hᵀe + Lᵀ r."""
    p = len(HL) - len(r)
    combine(out, 1.0, path[:p], HL[:p], 0.0)
    combine(out, 1.0, r, HL[p:], 1.0)
