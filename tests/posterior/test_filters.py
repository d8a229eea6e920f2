"""Changes to one hypothesis's Gaussian, against the covariance written out."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamslds.kernel.jit import compiled
from streamslds.posterior import filters, state


@compiled(state.POOL, numba.int64)
def deny(pool, s):
    filters.deny(pool, 0, s)


@pytest.mark.parametrize(("n", "count", "s"), [(1, 1, 0), (4, 3, 1), (11, 2, 0), (6, 4, 3)])
def test_denying_an_attack_conditions_on_its_level_being_zero(n, count, s):
    rng, d, (pool, _) = np.random.default_rng(n), n + count, state.allocate(n, 6, 5)
    U, x = np.triu(rng.normal(size=(d, d))), rng.normal(size=d)
    pool.hypotheses["count"][0], pool.U[0, : d * d], pool.x[0, :d] = count, U.ravel(), x
    deny(pool, s)

    P, found = U.T @ U, pool.U[0, : d * d].reshape(d, d)
    gain = P[n + s] / P[n + s, n + s]
    assert_allclose(pool.x[0, :d], x - gain * x[n + s], atol=1e-12)
    assert_allclose(found.T @ found, P - np.outer(gain, P[n + s]), atol=1e-12)
    assert not np.tril(found, -1).any()
