"""The smoother's steps run over the rows `first` to `stop` of a window's buffers."""

import math
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from streamslds.kernel import step
from streamslds.kernel.algebra import aligned, scaled
from streamslds.kernel.jit import Flag, Int, Vector, compiled, subroutine
from streamslds.kernel.slices import rows
from streamslds.kernel.structs import by_address
from streamslds.kernel.underflow import flush_subnormals, restore_mode
from streamslds.support.arrays import Array

# The planes of `Buffers.inputs`, each with a row a sample and a column an input. MEAN and VARIANCE are the
# prior's, and FACTORED is the variance that the stored gains were computed for. Q and S are the score and the
# information, and U_MEAN and U_VARIANCE the posterior.
MEAN, VARIANCE, FACTORED, Q, S, U_MEAN, U_VARIANCE = range(7)
# What `backward` may be given in place of the row whose var x is wanted.
EVERY_ROW = 2**62
NO_ROW = -(2**62)


@by_address
class Buffers(NamedTuple):
    """All that the compiled code reads and writes; `step` explains the symbols."""

    # One entry for each set of matrices; entry 0 is the model's. M and Mt have spare columns.
    M: Array
    Mt: Array
    noise: Array
    # One row for each sample.
    system: NDArray[np.int64]  # which set of matrices it has
    sample: Array  # its readings, then its drift
    inputs: Array  # the planes named above
    J: Array
    U: Array  # the factor of its state, predicted from earlier samples
    path: Array  # the whitened innovation of the sample before, then its own predicted state
    r: Array  # the gradient of the log-likelihood in its state, then in its input
    x_variance: Array
    # Scratch space.
    tall: Array
    wide: Array
    W: Array


def allocate(n: int, m: int, p: int, rows: int) -> Buffers:
    """Return zeroed buffers with one set of matrices."""
    width = p + n
    return Buffers(
        M=aligned(1, width, n + m),
        Mt=aligned(1, n + m, width),
        noise=np.zeros((1, 2, width, width)),
        system=np.zeros(rows, np.int64),
        sample=np.zeros((rows, width)),
        inputs=np.zeros((U_VARIANCE + 1, rows, m)),
        J=np.zeros((rows, p, width)),
        U=np.zeros((rows, n, n)),
        path=np.zeros((rows, width)),
        r=np.zeros((rows, n + m)),
        x_variance=np.zeros((rows, n)),
        tall=aligned(2 * width + n + m, width),
        wide=aligned(width, n + m),
        W=np.zeros((n, n)),
    )


BUFFERS = numba.typeof(allocate(1, 1, 1, 1))


@subroutine(BUFFERS, Int, Vector, Int)
def append(b: Buffers, k: int, sample: Array, system: int) -> None:
    """Put a sample in row k, with every input zero and not yet factored."""
    scaled(b.sample[k], 1.0, sample)
    b.system[k] = system
    for plane in range(len(b.inputs)):
        for j in range(b.inputs.shape[2]):
            b.inputs[plane, k, j] = 0.0
    b.U[k + 1, 0, 0] = math.nan  # This tells `forward` that the row has no gains yet.


@subroutine(BUFFERS, Int, Int)
def forward(b: Buffers, first: int, stop: int) -> None:
    """Predict each sample's state. Gains are computed from the first sample whose variances have changed."""
    mode = flush_subnormals()
    _, p, width = b.J.shape
    stale = False
    for k in range(first, stop):
        gamma = b.inputs[VARIANCE, k]
        factored = b.inputs[FACTORED, k]
        stale |= math.isnan(b.U[k + 1, 0, 0])
        for j in range(len(gamma)):
            stale |= gamma[j] != factored[j]
        Mt = b.Mt[b.system[k]]
        if stale:
            scaled(factored, 1.0, gamma)
            step.gains(b.J[k], b.U[k + 1], b.U[k], Mt, b.noise[b.system[k]], gamma, b.sample[k], b.tall)
        x = rows(b.path[k], p, width)
        step.predict(b.path[k + 1], x, b.J[k], Mt, b.inputs[MEAN, k], b.sample[k], b.tall[0])
    restore_mode(mode)


@compiled(BUFFERS, Int, Flag, inline=True)
def _input_variances(b: Buffers, k: int, newest: bool) -> None:
    """Take W back over row k, and set its s and var u = γ − γ²s."""
    s = b.inputs[S, k]
    variance = b.inputs[U_VARIANCE, k]
    gamma = b.inputs[FACTORED, k]
    step.inform(s, b.W, b.J[k], b.M[b.system[k]], newest, b.wide)
    for j in range(len(s)):
        variance[j] = gamma[j] * max(1 - gamma[j] * s[j], step.RESOLUTION)


@subroutine(BUFFERS, Int, Int, Flag, Flag, Int)
def backward(b: Buffers, first: int, stop: int, means: bool, variances: bool, report: int) -> None:
    """Pass back the `means`, r, q and û = μ + γ q, and the `variances`, s and var u.

    With the latter comes var x, at the last row and at row `report`, unless that is `NO_ROW`. One loop does
    both passes, so that the processor has work from one while the other waits for a result.
    """
    mode = flush_subnormals()
    n = len(b.W)
    if means:
        b.r[stop] = 0.0
    for k in range(stop - 1, first - 1, -1):
        if variances:
            _input_variances(b, k, k == stop - 1)
            if k == report or report == EVERY_ROW or (k == stop - 1 and report != NO_ROW):
                step.state_variance(b.x_variance[k], b.U[k], b.W, b.tall)
        if means:
            r = b.r[k]
            q = b.inputs[Q, k]
            u = b.inputs[U_MEAN, k]
            step.score(r, rows(b.r[k + 1], 0, n), b.J[k], b.M[b.system[k]], b.path[k + 1], b.tall)
            mu = b.inputs[MEAN, k]
            gamma = b.inputs[FACTORED, k]
            scores = rows(r, n, len(r))
            for j in range(len(q)):
                q[j] = scores[j]
                u[j] = mu[j] + gamma[j] * scores[j]
    restore_mode(mode)


@compiled(BUFFERS, Int, Int, Int, inline=True)
def sweep(b: Buffers, first: int, stop: int, report: int) -> None:
    """Run the whole smoother."""
    forward(b, first, stop)
    backward(b, first, stop, True, True, report)


@subroutine(BUFFERS, Int, Vector)
def read(b: Buffers, k: int, out: Array) -> None:
    """Write row k's x, u and their standard deviations, as `estimates.Columns` has them."""
    p, n, m = b.J.shape[1], len(b.W), b.inputs.shape[2]
    step.state_mean(rows(out, 0, n), rows(b.path[k], p, p + n), b.U[k], rows(b.r[k], 0, n), b.tall[0])
    for i in range(n):
        out[n + m + i] = math.sqrt(b.x_variance[k, i])
    for j in range(m):
        out[n + j] = b.inputs[U_MEAN, k, j]
        out[2 * n + m + j] = math.sqrt(b.inputs[U_VARIANCE, k, j])


@compiled(BUFFERS, Int, Int, Vector)
def deliver(b: Buffers, stop: int, lag: int, out: Array) -> None:
    """Write the newest row's estimate to `out`, followed by the one that is now final, if any."""
    half = len(out) // 2
    read(b, stop - 1, out[:half])
    if stop >= lag:
        read(b, stop - lag, out[half:])
