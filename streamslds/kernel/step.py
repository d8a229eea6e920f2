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
from streamslds.support.arrays import Array

# P counts as steady when a sample changes it by less than this, as a part of the state's variance.
_STEADY = 1e-12
# A posterior variance is a difference, so it is never claimed to be below this part of the prior's.
RESOLUTION = 1e-15
# The inputs' covariance is summed for so many at a time, whose rows then stay in the nearest cache.
_BATCH = 36


@compiled(Matrix, Int, Vector, Matrix)
def _input_sources(Z: Array, width: int, gamma: Array, Mt: Array) -> int:
    """Give each input with a variance a row of Z: √γ times its row of Mt. Return their number."""
    count = 0
    for j in range(len(gamma)):
        if gamma[j] > 0:
            scaled(Z[count, :width], math.sqrt(gamma[j]), Mt[j])
            count += 1
    return count


@compiled(Matrix, Matrix, Matrix, Matrix)
def _is_steady(U: Array, U_next: Array, T: Array, work: Array) -> bool:
    n = len(U)
    change, size = work[:n, :n], work[n, :n]
    squares(size, 1.0, T[:, len(T) - n : len(T)], 0.0)
    if abs(U[0, 0] * U[0, 0] - U_next[0, 0] * U_next[0, 0]) > 2 * _STEADY * size[0]:
        return False  # The first entry mostly tells, and spares the products.
    multiply(change, U.T, U, A_LOWER)
    product(change, change, -1.0, U_next.T, U_next, A_LOWER, 1.0)
    for i in range(n):
        for j in range(i, n):
            if not abs(change[i, j]) <= _STEADY * math.sqrt(size[i]) * math.sqrt(size[j]):
                return False
    return True


@subroutine(Matrix, Matrix, Matrix, Matrix, Stack, Vector, Vector, Matrix, returns=Flag)
def gains(
    J: Array, U_next: Array, U: Array, Mt: Array, noise: Array, gamma: Array, y: Array, work: Array
) -> bool:
    """Compute a sample's gains J and the next state's factor. Return whether that equals U.

    Each row of Z is what one independent source of unit variance adds to (y, next x). Made triangular,
    Z becomes [[V, V Gᵀ], [0, U_next]]. `noise` holds the covariance of (v, w) and its factor.
    """
    p, width = J.shape
    n, m = width - p, len(gamma)
    T, sources = work[:width], work[width:]
    Z = sources[:, :width]
    multiply(Z[:n], U, Mt[:n], A_UPPER)
    active = 0
    for j in range(0, max(m, 1), _BATCH):
        count = _input_sources(sources[n:], width, gamma[j : j + _BATCH], Mt[n + j :])
        batch, active = Z[n if j else 0 : n + count], active + count
        product(T[:, :width], T if j else noise[0], 1.0, batch.T, batch, OUT_UPPER, 1.0)
    for i in range(p):
        if math.isnan(y[i]):
            T[i] = T[:, i] = 0.0
    if not cholesky(T):
        rows = n + _input_sources(sources[n:], width, gamma, Mt[n:])
        copy(Z[rows : rows + width], noise[1])
        for i in range(p):
            if math.isnan(y[i]):
                Z[: rows + width, i] = 0.0
        orthogonalize(T, Z[: rows + width])

    for i in range(p):
        scaled(J[i], -1.0, T[i])
        for j in range(p):
            J[i, j] = i == j
    divide(J, T)
    copy(U_next, T[p:, p:])

    # Keeping U exactly makes all later gains the same to the bit, whether computed again or reused.
    steady = not active and _is_steady(U, U_next, T, sources)
    if steady:
        copy(U_next, U)
    return steady


@compiled(Vector, Vector, Matrix, Matrix, Vector, Vector, Vector)
def predict(out: Array, x: Array, J: Array, Mt: Array, mu: Array, sample: Array, v: Array) -> None:
    """Set `out` to the whitened innovation V⁻ᵀv followed by the next state, A x + B μ + drift + G v.

    `sample` is the readings followed by the drift, the known part of the state's change.
    """
    p, n = len(J), len(x)
    combine(out, 1.0, x, Mt[:n], 0.0)
    for j in range(len(mu)):
        if mu[j] != 0:
            combine(out, 1.0, mu, Mt[n:], 1.0)
            break
    for i in range(p):
        v[i] = 0.0 if math.isnan(sample[i]) else sample[i] - out[i]
    combine(out[:p], 1.0, v[:p], J[:, :p], 0.0)
    for i in range(p, p + n):
        out[i] += sample[i]
    combine(out[p:], -1.0, v[:p], J[:, p:], 1.0)


@compiled(Vector, Vector, Matrix, Block, Vector, Matrix)
def score(out: Array, r: Array, J: Array, M: Array, white: Array, work: Array) -> None:
    """Set `out` to the earlier r followed by q: Mᵀ (e, r), where e = F⁻¹v − Gᵀr."""
    p = len(J)
    known, solved = work[0], work[1]
    for i in range(p):
        known[i] = white[i]
    for i in range(len(r)):
        known[p + i] = solved[p + i] = r[i]
    for i in range(p):
        solved[i] = dot(J[i], known)
    combine(out, 1.0, solved, M, 0.0)


@compiled(Vector, Matrix, Matrix, Block, Flag, Matrix)
def inform(s: Array, W: Array, J: Array, M: Array, newest: bool, work: Array) -> None:
    """Take W one sample back, and set s = diag(DᵀF⁻¹D + EᵀN E) for the inputs that M has.

    With [L, E] = [A, B] − G [C, D], the columns of X = [[V⁻ᵀC, V⁻ᵀD], [W L, W E]] give both: the
    earlier N is the product of the first n with themselves, and s the squared lengths of the others.
    At the `newest` sample W counts as zero, and so do the last n rows of X.
    """
    p, n = len(J), len(W)
    X = work[: p if newest else p + n, : M.shape[1]]
    product(X[:p], X, 1.0, J[:, :p].T, M[:p], A_LOWER, 0.0)
    if not newest:
        LE = X[p:]
        product(LE, M[p : p + n], 1.0, J[:, p:].T, M[:p], FULL, 1.0)
        product(LE, LE, 1.0, W, LE, A_UPPER, 0.0)  # In place: a row needs only itself and those below.
    squares(s, 1.0, X[:, n:], 0.0)
    product(W, W, 1.0, X[:, :n].T, X[:, :n], OUT_UPPER, 0.0)
    if not cholesky(W):
        orthogonalize(W, X[:, :n])


@compiled(Vector, Vector, Matrix, Vector, Vector)
def state_mean(out: Array, x: Array, U: Array, r: Array, work: Array) -> None:
    """Set `out` to x + P r."""
    for i in range(len(x)):
        out[i], work[i] = x[i], dot(U[i], r)
    combine(out, 1.0, work, U, 1.0)


@compiled(Vector, Matrix, Matrix, Matrix)
def state_variance(out: Array, U: Array, W: Array, work: Array) -> None:
    """Set `out` to diag(P − P N P)."""
    n = len(U)
    P, WP = work[:n, :n], work[n : 2 * n, :n]
    multiply(P, U.T, U, A_LOWER)
    multiply(WP, W, P, A_UPPER)
    for i in range(n):
        out[i] = P[i, i]
    squares(out, -1.0, WP, 1.0)
    for i in range(n):
        out[i] = max(out[i], RESOLUTION * P[i, i])
