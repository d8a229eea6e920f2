"""The Bayesian methods, against the paper's updates written out."""

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import linalg

from streamslds import methods, smooth
from tests.methods.costs import KINDS, Misfit, problem
from tests.reference import dense

SHAPE, RATE = 0.3, 0.02
BOTH = pytest.mark.parametrize("method", [methods.VB, methods.MVB])


def fit(method, model, Y, iterations, **given):
    return smooth(
        model, Y, method(shape=SHAPE, rate=RATE, start=1, iterations=iterations, tolerance=0), **given
    )


def gamma_posterior(squares, method):
    """The shape and the rate of q(β)."""
    if method is methods.MVB:
        return SHAPE + len(squares) / 2, RATE + squares.sum(axis=0) / 2
    return SHAPE + 0.5, RATE + squares / 2


def transcription(model, Y, method, iterations):
    """The paper's two loops, with a prior on the first state and nothing after the last."""
    A, B, C, D, Qi, Ri, K = model.A, model.B, model.C, model.D, inv(model.Q), inv(model.R), len(Y)
    x, u, beta = np.zeros((K + 1, model.n)), np.zeros((K, model.m)), np.ones((K, model.m))
    before, after = [inv(model.P0)] + [Qi] * (K - 1), [Qi] * (K - 1) + [0 * Qi]
    Px = [inv(C.T @ Ri @ C + before[k] + A.T @ after[k] @ A) for k in range(K)]
    for _ in range(iterations):
        Pu = [inv(D.T @ Ri @ D + B.T @ after[k] @ B + np.diag(beta[k])) for k in range(K)]
        last = np.inf
        while np.abs(u - last).max() > 1e-12:
            last = u.copy()
            for k in range(K):
                past = A @ x[k - 1] + B @ u[k - 1] if k else model.x0
                future = A.T @ after[k] @ (x[k + 1] - B @ u[k])
                x[k] = Px[k] @ (C.T @ Ri @ (Y[k] - D @ u[k]) + before[k] @ past + future)
            for k in range(K):
                u[k] = Pu[k] @ (D.T @ Ri @ (Y[k] - C @ x[k]) + B.T @ after[k] @ (x[k + 1] - A @ x[k]))
        beta[:] = np.divide(*gamma_posterior(u**2 + np.array([np.diag(P) for P in Pu]), method))
    return x[:K], u


@BOTH
@pytest.mark.parametrize("kind", KINDS[:2])
def test_vb_equals_the_papers_updates(method, kind):
    model, Y, _ = problem(kind, steps=5, m=3)
    result = fit(method, model, Y, 4)
    x, u = transcription(model, Y, method, 4)
    assert_allclose(result.x, x, atol=1e-8)
    assert_allclose(result.u, u, atol=1e-8)


@BOTH
@pytest.mark.parametrize("kind", KINDS)
def test_vb_is_coordinate_ascent_and_its_bound_never_falls(method, kind):
    model, Y, given = problem(kind)
    misfit, beta, bounds = Misfit(model, Y, **given), np.ones((len(Y), model.m)), []
    information = [columns.T @ columns for columns in np.hsplit(misfit.U, len(Y))]
    for iterations in range(1, 16):
        result, exact = fit(method, model, Y, iterations, **given), dense(model, Y, 1 / beta, **given)
        for name in ("x", "u", "x_std", "u_std"):
            assert_allclose(getattr(result, name), getattr(exact, name), atol=1e-8, err_msg=name)
        Pu = linalg.block_diag(*(inv(each + np.diag(b)) for each, b in zip(information, beta, strict=True)))
        shape, rate = gamma_posterior(result.u**2 + np.diag(Pu).reshape(beta.shape), method)
        beta[:] = shape / rate
        # Up to a constant, which holds the covariances of the states too.
        expected_misfit = misfit(result) + np.trace(misfit.U.T @ misfit.U @ Pu)
        bounds.append((np.linalg.slogdet(Pu)[1] - expected_misfit) / 2 - np.sum(shape * np.log(rate)))
    assert (np.diff(bounds) > -1e-9).all()
    assert bounds[-1] > bounds[0] + 1


@BOTH
def test_vb_with_no_process_noise_is_the_limit_of_a_little(method):
    model, Y, _ = problem("plain")
    exact, near = (fit(method, model.replace(Q=Q), Y, 10) for Q in (0, 1e-8))
    assert_allclose(exact.u, near.u, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_msbl_can_run_the_papers_em(kind):
    model, Y, given = problem(kind)
    variance = np.ones(model.m)
    for _ in range(8):
        exact = dense(model, Y, variance, **given)
        variance = np.mean(exact.u**2 + exact.u_std**2, axis=0)
    result = smooth(model, Y, methods.MSBL(em=True, iterations=8, tolerance=0), **given)
    for name in ("x", "u", "x_std", "u_std"):
        assert_allclose(getattr(result, name), getattr(exact, name), atol=1e-9, err_msg=name)


@pytest.mark.parametrize("kind", KINDS)
def test_msbl_reaches_the_fixed_point_of_em_sooner(kind):
    model, Y, given = problem(kind, m=2)
    fast, slow = (smooth(model, Y, methods.MSBL(em=em, tolerance=1e-8), **given) for em in (False, True))
    assert fast.converged and slow.converged and fast.iterations <= slow.iterations
    assert_allclose(fast.u, slow.u, atol=1e-6)
