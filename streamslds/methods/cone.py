"""The second-order cone program of basis pursuit, kept sparse by the state."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from streamslds.kernel.window import Window
from streamslds.methods.yardstick import noise
from streamslds.support.arrays import Array
from streamslds.support.extras import require


def pursue(
    window: Window, groups: NDArray[np.intp], weights: Array, bound: float, iterations: int
) -> tuple[Array, bool, int]:
    """Minimise Σ‖weights·u‖ over groups, with misfit(u) ≤ bound. Return u, whether solved, and the steps.

    Each row of `groups` holds the flat indices of a group's entries. The window must be solved with
    u = 0. The misfit is then the squared length of the whitened innovations, which are linear in u
    and in the change δ that earlier inputs make to the predicted state. With δ among the unknowns,
    each sample touches only the next one, and the cost is linear in the number of samples.
    """
    clarabel = require("clarabel", extra="cone")
    unit = noise(window.model)
    count, size = groups.shape
    innovations = window.buffers.path[window.first + 1 : window.stop + 1, : window.model.p].ravel()
    seen, dynamics = _responses(window)
    entries = groups.size
    unknowns = seen.shape[1]

    # The unknowns are (u, δ) for each sample, then the length of each group.
    m = window.model.m
    stride = window.model.m + window.model.n
    members = np.column_stack([unknowns + np.arange(count), groups // m * stride + groups % m]).ravel()
    lengths = sparse.csr_array(
        (np.full(entries + count, -1.0), (np.arange(entries + count), members)),
        shape=(entries + count, unknowns + count),
    )
    plant = sparse.vstack([dynamics, sparse.csr_array((1, unknowns)), seen], format="csr")
    plant.resize((plant.shape[0], unknowns + count))
    # Scaled so that the solver sees numbers near 1, however loud the inputs are.
    loudness = np.sqrt(np.mean(innovations**2))
    right = np.concatenate(
        [np.zeros(dynamics.shape[0]), [np.sqrt(bound)], innovations, np.zeros(entries + count)]
    )
    prices = (weights * unit)[groups[:, 0] % m]
    cones = [clarabel.ZeroConeT(dynamics.shape[0]), clarabel.SecondOrderConeT(1 + len(innovations))]
    cones += [clarabel.SecondOrderConeT(1 + size)] * count

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_iter = iterations
    settings.max_threads = 1
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((unknowns + count, unknowns + count)),
        np.concatenate([np.zeros(unknowns), prices / np.median(prices)]),
        sparse.csc_matrix(sparse.vstack([plant, lengths])),
        right / loudness,
        cones,
        settings,
    ).solve()
    status = solution.status
    solved = clarabel.SolverStatus
    if status not in (solved.Solved, solved.AlmostSolved, solved.MaxIterations, solved.InsufficientProgress):
        raise ValueError(f"the cone solver failed on this record ({status}): use l1 or sbl")
    u = np.reshape(solution.x[:unknowns], (len(window), stride))[:, :m] * unit * loudness
    return u, status == solved.Solved, solution.iterations


def _responses(window: Window) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the map from the unknowns to the fall in the innovations, and the equations that δ obeys.

    u is in noise units, and each state's δ in units of the largest that such inputs give it.
    """
    n = window.model.n
    m = window.model.m
    p = window.model.p
    unit = noise(window.model)
    blocks = []
    spread = np.zeros((n, n))
    variance = np.zeros(n)
    for k in range(len(window)):
        J = window.buffers.J[window.first + k]
        M = window.system(k).M
        M = np.hstack([M[:, n:] * unit, M[:, :n]])
        block = J.T @ M[:p]
        block[p:] += M[p:]
        blocks.append(block)
        spread = block[p:, :m] @ block[p:, :m].T + block[p:, m:] @ spread @ block[p:, m:].T
        variance = np.maximum(variance, np.diag(spread))
    # A state that no input reaches keeps δ = 0.
    scale = np.sqrt(variance)
    columns = np.concatenate([np.ones(m), scale])
    rows = np.where(scale > 0, scale, 1.0)[:, None]
    seen = sparse.block_diag([sparse.csr_array(block[:p] * columns) for block in blocks], format="csr")
    moved = sparse.block_diag([sparse.csr_array(b[p:] * columns / rows) for b in blocks], format="csr")
    states = sparse.kron(sparse.eye_array(len(window)), sparse.eye_array(n, m + n, k=m), format="csr")
    return seen, states - sparse.eye_array(len(window) * n, k=-n) @ moved
