"""The methods that minimise a cost, against least squares and an independent convex solver."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from streamslds import FixedLagSmoother, Model, methods, smooth
from streamslds.kernel.window import Window, visibility
from tests.methods.costs import KINDS, Misfit, problem
from tests.reference import paper_setting, redundant_plant, simulate, stream


def norms(u, grouped):
    """Each input's ℓ1 norm, or its length, over the samples."""
    return cp.norm(u, 2 if grouped else 1, axis=0)


def variables(misfit, shape):
    x, u = cp.Variable(misfit.X.shape[1]), cp.Variable(shape)
    return u, misfit.X @ x + misfit.U @ cp.vec(u, order="C") - misfit.d


def minimum(cost, *constraints):
    task = cp.Problem(cp.Minimize(cost), constraints)
    task.solve(cp.SCS, eps_abs=1e-9, eps_rel=1e-9)
    assert task.status == cp.OPTIMAL
    return task.value


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("penalty", [0.2, 3.0, (1.0, 9.0, 0.5, 4.0, 2.0), 1e4])
@pytest.mark.parametrize("method", [methods.L1, methods.GroupL1])
def test_l1_reaches_the_minimum_of_the_stated_cost(method, penalty, kind):
    model, Y, given = problem(kind)
    result, misfit = smooth(model, Y, method(penalty=penalty), **given), Misfit(model, Y, **given)
    u, residual = variables(misfit, result.u.shape)
    weights, grouped = np.broadcast_to(penalty, model.m), method is methods.GroupL1
    best = minimum(cp.sum_squares(residual) + weights @ norms(u, grouped))
    assert result.converged
    assert misfit(result) + weights @ norms(result.u, grouped).value == pytest.approx(best, rel=1e-6)
    assert_allclose(result.u, u.value, atol=2e-3)
    assert (result.u[np.abs(u.value) < 1e-8] == 0).all()


@pytest.mark.parametrize("size", [5, 500])
def test_l1_meets_the_conditions_for_a_minimum_with_its_default_penalty(size):
    model, _, _, Y = paper_setting(0, 12, size=size)
    result, misfit = smooth(model, Y, "l1"), Misfit(model, Y)
    residual = misfit.d - misfit.X @ result.x.ravel() - misfit.U @ result.u.ravel()
    pull = (2 * misfit.U.T @ residual).reshape(result.u.shape) / (3 * np.sqrt(visibility(model)))
    assert result.converged
    assert np.abs(pull).max() < 1.001
    assert_allclose(pull[result.u != 0], np.sign(result.u[result.u != 0]), atol=1e-3)


def test_admm_computes_its_gains_once(monkeypatch):
    model, _, _, Y = paper_setting(0, 12)
    fresh, mark = [], 1e-300

    def solve(window, really=Window.solve):
        """Put a harmless mark where the last sample's gains have a zero, and see if it is written over."""
        gains = window.buffers.J[window.stop - 1]
        gains[1, 0] = mark
        really(window)
        fresh.append(gains[1, 0] != mark)

    monkeypatch.setattr(Window, "solve", solve)
    smooth(model, Y, methods.L1(iterations=200, tolerance=0))
    assert fresh[-200:] == [True] + [False] * 199


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_rks_equals_least_squares(kind, seed):
    model, Y, given = problem(kind, seed, m=2)
    Y *= 1000.0**seed
    misfit, result = Misfit(model, Y, **given), smooth(model, Y, "rks", **given)
    inverse = np.linalg.pinv(np.hstack([misfit.X, misfit.U]))
    best, std = inverse @ misfit.d, np.linalg.norm(inverse, axis=1)
    seen = slice(-model.m if kind == "no feed-through" else None)
    assert result.converged
    assert_allclose(np.append(result.x, result.u), best, rtol=0, atol=1e-10 * np.abs(best).max())
    assert_allclose(np.append(result.x_std, result.u_std)[seen], std[seen], rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_streaming_rks_equals_least_squares_on_the_samples_so_far(kind):
    model, Y, given = problem(kind, m=2, steps=24)
    _, final = stream(FixedLagSmoother(model, 3, "rks"), Y, **given)
    for k in range(len(Y) - 2):
        misfit = Misfit(model, Y[: k + 3], **given)
        best = np.linalg.lstsq(np.hstack([misfit.X, misfit.U]), misfit.d)[0]
        x, u = (part.reshape(k + 3, -1)[k] for part in np.split(best, [(k + 3) * model.n]))
        assert_allclose(np.append(final.x[k], final.u[k]), np.append(x, u), atol=1e-5)


def test_rks_shows_which_inputs_the_readings_leave_open():
    model, Y, _ = problem("no feed-through", m=2)
    std = smooth(model, Y, "rks").u_std
    assert std[-1].min() > 1000 * std[:-1].max()


@pytest.mark.parametrize(
    "model",
    [
        paper_setting(0, 1)[0],
        redundant_plant(np.random.default_rng(0), actuators=1),
        Model(A=[[0.5]], C=[[1], [2]], D=[[1, 1e6], [2, 2e6]], Q=1, R=1),
        Model(A=[[1, 1], [0, 1]], B=[[0], [1]], C=[[1, 0]], Q=1, R=1),
    ],
)
def test_rks_refuses_inputs_that_the_sensors_do_not_determine(model):
    with pytest.raises(ValueError, match=r"full column rank.*sbl"):
        FixedLagSmoother(model, method="rks")
    with pytest.raises(ValueError, match=r"full column rank.*sbl"):
        smooth(model, np.zeros((3, model.p)), "rks")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("start", [None, 1.0])
@pytest.mark.parametrize("power", [0.1, 0.5, 1.0, 1.6])
def test_the_cost_of_reweighted_l2_never_rises(power, start, kind):
    model, Y, given = problem(kind)
    misfit, costs = Misfit(model, Y, **given), []
    for iterations in [*range(1, 12), 40, 41]:
        method = methods.ReweightedL2(penalty=4, power=power, start=start, iterations=iterations, tolerance=0)
        result = smooth(model, Y, method, **given)
        costs.append(misfit(result) + 4 * np.sum(np.abs(result.u) ** power))
    assert (np.diff(costs) <= 1e-12 * costs[0]).all()
    assert costs[-1] < 0.999 * costs[0]


def test_reweighted_l2_with_power_one_is_l1():
    model, Y, given = problem("awkward")
    ours = smooth(model, Y, methods.ReweightedL2(penalty=3, power=1, tolerance=1e-7), **given)
    assert_allclose(ours.u, smooth(model, Y, methods.L1(penalty=3), **given).u, atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("inputs", [2, 5])
@pytest.mark.parametrize("method", [methods.BP, methods.GroupBP])
def test_basis_pursuit_reaches_the_minimum_within_its_bound(method, inputs, kind):
    model, Y, given = problem(kind, m=inputs)
    weights, grouped = np.linspace(1, 2, inputs), method is methods.GroupBP
    result, misfit = smooth(model, Y, method(weights=weights), **given), Misfit(model, Y, **given)
    both = np.hstack([misfit.X, misfit.U])
    rank = np.linalg.matrix_rank(both) - misfit.X.shape[1]
    bound = np.sum((linalg.null_space(both.T).T @ misfit.d) ** 2) + rank * (1 + 2 * np.sqrt(2 / rank))
    u, residual = variables(misfit, result.u.shape)
    best = minimum(weights @ norms(u, grouped), cp.norm(residual) <= np.sqrt(bound))
    assert result.converged
    assert misfit(result) == pytest.approx(bound, rel=1e-5)
    assert weights @ norms(result.u, grouped).value == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("pursuit", "penalised"), [(methods.BP, methods.L1), (methods.GroupBP, methods.GroupL1)]
)
def test_basis_pursuit_is_l1_at_the_penalty_that_leaves_the_same_misfit(pursuit, penalised):
    model, Y, _ = problem("plain")
    theirs = smooth(model, Y, penalised(penalty=5, tolerance=1e-10))
    ours = smooth(model, Y, pursuit(weights=1, slack=Misfit(model, Y)(theirs)))
    for name in ("x", "u", "x_std", "u_std"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=2e-3, err_msg=name)


@pytest.mark.parametrize("name", ["bp", "group-bp"])
def test_basis_pursuit_on_a_quiet_plant_is_a_kalman_smoother(name):
    rng = np.random.default_rng(0)
    model = redundant_plant(rng)
    Y = 0.5 * simulate(model, np.zeros((20, 8)), rng)[1]
    result = smooth(model, Y, name)
    assert result.converged and not result.u.any()
    assert_allclose(result.x, smooth(model, Y, methods.Gaussian(0)).x, atol=1e-12)
