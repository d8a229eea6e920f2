"""One sample of the square-root disturbance smoother, forward and backward.

The input's prior is u ~ N(μ, diag γ). With (x, P) the state predicted from earlier samples:

    F = C P Cᵀ + D Γ Dᵀ + R        G = (A P Cᵀ + B Γ Dᵀ + S) F⁻¹        v = y − C x − D μ

Covariances are carried as upper triangular factors: P = UᵀU, F = VᵀV and N = WᵀW. The plant is the
one matrix M = [[C, D], [A, B]], and a sample's gains are J = [V⁻¹, −Gᵀ]. A missing sensor has a zero
row and column in J, so nothing after `gains` needs to know of it.
"""

import math

from streamslds.kernel.algebra import (
    A_LOWER,
    A_UPPER,
    FULL,
    OUT_UPPER,
    cholesky,
    combine,
    copy,
    divide,
    dot,
    multiply,
    orthogonalize,
    product,
    scaled,
    squares,
)
from streamslds.kernel.jit import Block, Flag, Int, Matrix, Stack, Vector, compiled, subroutine
from streamslds.kernel.slices import columns, rows
from streamslds.support.arrays import Array

# P counts as steady when a sample changes it by less than this, as a part of the state's variance.
_STEADY = 1e-12
# A posterior variance is a difference, so it is never claimed to be below this part of the prior's.
RESOLUTION = 1e-15
# A covariance is summed over so many sources at a time, whose rows then stay in the nearest cache.
_BATCH = 48


@subroutine(Matrix, Matrix, Matrix, Matrix, Stack, Vector, Vector, Matrix, returns=Flag)
def gains(
    J: Array, U_next: Array, U: Array, Mt: Array, noise: Array, gamma: Array, y: Array, work: Array
) -> bool:
    """Compute a sample's gains J and the next state's factor. Return whether that equals U.

    The joint covariance of (y, next x) has the triangular factor T = [[V, V Gᵀ], [0, U_next]], which holds
    both. `noise` is the covariance of (v, w) and its factor. `work` needs 2(p + n) + n + m rows.
    """
    p, width = J.shape
    n = width - p
    T = rows(work, 0, width)
    sources = rows(work, width, len(work))

    # Each row of `sources` is what one independent source of unit variance adds to (y, next x).
    Z = columns(sources, 0, width)
    multiply(rows(Z, 0, n), U, rows(Mt, 0, n), A_UPPER)
    count = n
    for j in range(len(gamma)):
        if gamma[j] > 0:
            scaled(rows(sources[count], 0, width), math.sqrt(gamma[j]), Mt[n + j])
            count += 1
    for first in range(0, count, _BATCH):
        batch = rows(Z, first, min(first + _BATCH, count))
        product(columns(T, 0, width), T if first else noise[0], 1.0, batch.T, batch, OUT_UPPER, 1.0)
    for i in range(p):
        if math.isnan(y[i]):
            _drop_sensor(T, i)
    if not cholesky(T):
        _factor_carefully(T, Z, count, noise[1], rows(y, 0, p))

    for i in range(p):
        scaled(J[i], -1.0, T[i])
        for j in range(p):
            J[i, j] = i == j
    divide(J, T)
    copy(U_next, columns(rows(T, p, width), p, width))

    # Keeping U exactly makes all later gains the same to the bit, whether computed again or reused.
    steady = count == n and _is_steady(U, U_next, T, sources)
    if steady:
        copy(U_next, U)
    return steady


@compiled(Matrix, Int)
def _drop_sensor(T: Array, i: int) -> None:
    for j in range(len(T)):
        T[i, j] = 0.0
        T[j, i] = 0.0


@subroutine(Matrix, Block, Int, Matrix, Vector)
def _factor_carefully(T: Array, Z: Array, count: int, noise_factor: Array, y: Array) -> None:
    """Find T from the first `count` sources in Z and from those of the noise, without squaring them."""
    total = count + len(T)
    copy(rows(Z, count, total), noise_factor)
    for i in range(len(y)):
        if math.isnan(y[i]):
            for k in range(total):
                Z[k, i] = 0.0
    orthogonalize(T, rows(Z, 0, total))


@subroutine(Matrix, Matrix, Matrix, Matrix, returns=Flag)
def _is_steady(U: Array, U_next: Array, T: Array, work: Array) -> bool:
    """Tell whether two factors give the same covariance, as a part of the variance before the update."""
    n = len(U)
    variance = rows(work[n], 0, n)
    squares(variance, 1.0, columns(T, len(T) - n, len(T)), 0.0)
    # The diagonal usually tells, and spares the products.
    growth = rows(work[0], 0, n)
    squares(growth, 1.0, U_next, 0.0)
    squares(growth, -1.0, U, 1.0)
    for i in range(n):
        if abs(growth[i]) > 2 * _STEADY * variance[i]:
            return False
    change = columns(rows(work, 0, n), 0, n)
    multiply(change, U.T, U, A_LOWER)
    product(change, change, -1.0, U_next.T, U_next, A_LOWER, 1.0)
    for i in range(n):
        for j in range(i, n):
            if not abs(change[i, j]) <= _STEADY * math.sqrt(variance[i]) * math.sqrt(variance[j]):
                return False
    return True


@compiled(Vector, Vector, Matrix, Matrix, Vector, Vector, Vector, inline=True)
def predict(out: Array, x: Array, J: Array, Mt: Array, mu: Array, sample: Array, work: Array) -> None:
    """Set `out` to the whitened innovation V⁻ᵀv followed by the next state, A x + B μ + drift + G v.

    `sample` is the readings followed by the drift, the known part of the state's change.
    """
    p, width = J.shape
    n = width - p
    combine(out, 1.0, x, rows(Mt, 0, n), 0.0)
    for j in range(len(mu)):
        if mu[j] != 0:
            combine(out, 1.0, mu, rows(Mt, n, n + len(mu)), 1.0)
            break
    v = rows(work, 0, p)
    for i in range(p):
        v[i] = 0.0 if math.isnan(sample[i]) else sample[i] - out[i]
    combine(rows(out, 0, p), 1.0, v, J, 0.0)
    state = rows(out, p, width)
    drift = rows(sample, p, width)
    for i in range(n):
        state[i] += drift[i]
    combine(state, -1.0, v, columns(J, p, width), 1.0)


@compiled(Vector, Vector, Matrix, Block, Vector, Matrix, inline=True)
def score(out: Array, r: Array, J: Array, M: Array, white: Array, work: Array) -> None:
    """Set `out` to the earlier r followed by q: Mᵀ (e, r), where e = F⁻¹v − Gᵀr and `white` is V⁻ᵀv."""
    p = len(J)
    white_and_r = work[0]
    e_and_r = work[1]
    for i in range(p):
        white_and_r[i] = white[i]
    for i in range(len(r)):
        white_and_r[p + i] = r[i]
        e_and_r[p + i] = r[i]
    for i in range(p):
        e_and_r[i] = dot(J[i], white_and_r)
    combine(out, 1.0, e_and_r, M, 0.0)


@compiled(Vector, Matrix, Matrix, Matrix, Flag, Matrix, inline=True)
def inform(s: Array, W: Array, J: Array, M: Array, newest: bool, work: Array) -> None:
    """Take W one sample back, and set s = diag(DᵀF⁻¹D + EᵀN E).

    With [L, E] = [A, B] − G [C, D], the columns of X = [[V⁻ᵀC, V⁻ᵀD], [W L, W E]] give both: the
    earlier N is the product of the first n with themselves, and s the squared lengths of the others.
    At the `newest` sample W counts as zero, and so do the last n rows of X.
    """
    p = len(J)
    n = len(W)
    width = n + len(s)
    CD = rows(M, 0, p)
    X = columns(rows(work, 0, p if newest else p + n), 0, width)
    multiply(rows(X, 0, p), columns(J, 0, p).T, CD, A_LOWER)
    if not newest:
        LE = rows(X, p, p + n)
        product(LE, rows(M, p, p + n), 1.0, columns(J, p, p + n).T, CD, FULL, 1.0)
        multiply(LE, W, LE, A_UPPER)  # This works in place, as a row needs only itself and those below.
    squares(s, 1.0, columns(X, n, width), 0.0)
    of_states = columns(X, 0, n)
    multiply(W, of_states.T, of_states, OUT_UPPER)
    if not cholesky(W):
        orthogonalize(W, of_states)


@compiled(Vector, Vector, Matrix, Vector, Vector)
def state_mean(out: Array, x: Array, U: Array, r: Array, work: Array) -> None:
    """Set `out` to x + P r."""
    for i in range(len(x)):
        out[i] = x[i]
        work[i] = dot(U[i], r)
    combine(out, 1.0, work, U, 1.0)


@subroutine(Vector, Matrix, Matrix, Matrix)
def state_variance(out: Array, U: Array, W: Array, work: Array) -> None:
    """Set `out` to diag(P − P N P)."""
    n = len(U)
    P = columns(rows(work, 0, n), 0, n)
    WP = columns(rows(work, n, 2 * n), 0, n)
    multiply(P, U.T, U, A_LOWER)
    multiply(WP, W, P, A_UPPER)
    for i in range(n):
        out[i] = P[i, i]
    squares(out, -1.0, WP, 1.0)
    for i in range(n):
        out[i] = max(out[i], RESOLUTION * P[i, i])
