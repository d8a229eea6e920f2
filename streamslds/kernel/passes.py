"""The smoother's steps run over the rows `first` to `stop` of a window's buffers."""

import math
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from streamslds.kernel import step
from streamslds.kernel.algebra import aligned, scaled
from streamslds.kernel.jit import Flag, Int, Vector, compiled, subroutine
from streamslds.kernel.underflow import flush_subnormals, restore_mode
from streamslds.support.arrays import Array

# The planes of `Buffers.inputs`. FACTORED is the variance that the stored gains were computed for.
MEAN, VARIANCE, FACTORED, Q, S, U_MEAN, U_VARIANCE = range(7)
EVERY_ROW = 2**62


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
    b.inputs[:, k] = 0.0
    b.U[k + 1, 0, 0] = math.nan


@subroutine(BUFFERS, Int, Int, returns=Flag)
def forward(b: Buffers, first: int, stop: int) -> bool:
    """Predict each sample's state. Return whether a variance had changed, and so the later gains."""
    mode = flush_subnormals()
    p, stale = b.J.shape[1], False
    for k in range(first, stop):
        mu, gamma, at = b.inputs[MEAN, k], b.inputs[VARIANCE, k], b.system[k]
        factored = b.inputs[FACTORED, k]
        stale |= math.isnan(b.U[k + 1, 0, 0])
        for j in range(len(gamma)):
            stale |= gamma[j] != factored[j]
            factored[j] = gamma[j]
        if stale:
            step.gains(b.J[k], b.U[k + 1], b.U[k], b.Mt[at], b.noise[at], gamma, b.sample[k], b.tall)
        step.predict(b.path[k + 1], b.path[k, p:], b.J[k], b.Mt[at], mu, b.sample[k], b.tall[0])
    restore_mode(mode)
    return stale


@compiled(BUFFERS, Int, Flag)
def _spread(b: Buffers, k: int, newest: bool) -> None:
    """Take W back over row k, and set its s and var u = γ − γ²s."""
    s, variance, gamma = b.inputs[S, k], b.inputs[U_VARIANCE, k], b.inputs[FACTORED, k]
    step.inform(s, b.W, b.J[k], b.M[b.system[k], :, : len(b.W) + len(s)], newest, b.wide)
    for j in range(len(s)):
        variance[j] = gamma[j] * max(1 - gamma[j] * s[j], step.RESOLUTION)


@subroutine(BUFFERS, Int, Int, Flag, Flag, Int)
def backward(b: Buffers, first: int, stop: int, means: bool, variances: bool, report: int) -> None:
    """Pass back the `means`, r, q and û = μ + γ q, and the `variances`, s and var u.

    With the latter comes var x, at the last row and at row `report`, which may be `EVERY_ROW`. One loop does
    both passes, so that the processor has work from one while the other waits for a result.
    """
    mode = flush_subnormals()
    n = len(b.W)
    if means:
        b.r[stop] = 0.0
    for k in range(stop - 1, first - 1, -1):
        if variances:
            _spread(b, k, k == stop - 1)
            if k == report or k == stop - 1 or report == EVERY_ROW:
                step.state_variance(b.x_variance[k], b.U[k], b.W, b.tall)
        if means:
            r, q, u = b.r[k], b.inputs[Q, k], b.inputs[U_MEAN, k]
            step.score(r, b.r[k + 1, :n], b.J[k], b.M[b.system[k]], b.path[k + 1], b.tall)
            mu, gamma, scores = b.inputs[MEAN, k], b.inputs[FACTORED, k], r[n:]
            for j in range(len(q)):
                q[j], u[j] = scores[j], mu[j] + gamma[j] * scores[j]
    restore_mode(mode)


@compiled(BUFFERS, Int, Int, Int)
def sweep(b: Buffers, first: int, stop: int, report: int) -> None:
    """Run the whole smoother."""
    forward(b, first, stop)
    backward(b, first, stop, True, True, report)


@subroutine(BUFFERS, Int, Vector)
def read(b: Buffers, k: int, out: Array) -> None:
    """Write row k's x, u and their standard deviations, one after the other."""
    p, n, m = b.J.shape[1], len(b.W), b.inputs.shape[2]
    step.state_mean(out[:n], b.path[k, p:], b.U[k], b.r[k, :n], b.tall[0])
    for i in range(n):
        out[n + m + i] = math.sqrt(b.x_variance[k, i])
    for j in range(m):
        out[n + j], out[2 * n + m + j] = b.inputs[U_MEAN, k, j], math.sqrt(b.inputs[U_VARIANCE, k, j])


@compiled(BUFFERS, Int, Int, Vector)
def deliver(b: Buffers, stop: int, lag: int, out: Array) -> None:
    """Write the newest row's estimate to `out`, followed by the one that is now final, if any."""
    half = len(out) // 2
    read(b, stop - 1, out[:half])
    if stop >= lag:
        read(b, stop - lag, out[half:])
