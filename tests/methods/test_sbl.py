import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamslds import FixedLagSmoother, methods, smooth
from tests.reference import nmse, paper_sbl, paper_setting, redundant_plant, simulate, stream


def test_plain_em_equals_the_papers_algorithm():
    model, _, _, Y = paper_setting(0, 12)
    # The paper starts one step before the first sample, from a stacked state N(0, I).
    start = model.replace(P0=model.A @ model.A.T + model.B @ model.B.T + model.Q)
    ours, theirs = smooth(start, Y, methods.SBL(em=True, iterations=8, tolerance=0)), paper_sbl(model, Y, 8)
    for name in ("x", "u", "x_std", "u_std"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=0, atol=1e-9, err_msg=name)


@pytest.mark.parametrize(("size", "inputs", "states"), [(5, -18, -27.5), (50, -37, -37), (5000, -30, -30)])
def test_accuracy_in_the_papers_setting(size, inputs, states):
    errors = []
    for seed in range(100, 106):
        model, X, U, Y = paper_setting(seed, 130, size=size)
        _, final = stream(FixedLagSmoother(model), Y)
        errors.append([nmse(final.u[:100], U[:100]), nmse(final.x[:100], X[:100])])
    assert np.max(errors, axis=0)[0] <= inputs
    assert np.mean(errors, axis=0)[1] <= states


def test_a_sudden_bias_barely_moves_the_filtered_state():
    errors = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        model = redundant_plant(rng)
        X, Y = simulate(model, np.zeros((50, 8)), rng)
        biased = Y + 50 * np.outer(np.arange(50) >= 40, np.arange(8) == seed % 8)
        kalman, _ = stream(FixedLagSmoother(model, method=methods.Gaussian(0)), Y)
        ours, _ = stream(FixedLagSmoother(model), biased)
        errors.append([((run.x - X)[40:] ** 2).sum(axis=1) for run in (kalman, ours)])
    clean, attacked = np.mean(errors, axis=0)
    assert (attacked < 2 * clean).all()


@pytest.mark.parametrize("size", [50, 1e5])
@pytest.mark.parametrize("seed", range(4))
def test_a_sensor_and_an_actuator_together(seed, size):
    rng = np.random.default_rng(seed)
    model, U = redundant_plant(rng, actuators=2), np.zeros((130, 10))
    U[50:, 4] = U[60:, 0] = size
    _, final = stream(FixedLagSmoother(model), simulate(model, U, rng)[1])
    assert np.abs(final.u - U)[:100].max() < 8


@pytest.mark.parametrize("size", [50, 1e4, 1e6])
@pytest.mark.parametrize("seed", range(4))
def test_one_wild_reading_is_not_put_down_to_the_actuator(seed, size):
    rng = np.random.default_rng(seed)
    model = redundant_plant(rng, actuators=1)
    X, Y = simulate(model, np.zeros((40, 9)), rng)
    Y[20, 2] += size
    filtered, _ = stream(FixedLagSmoother(model, 10), Y)
    assert np.abs(filtered.x - X)[19:].max() < 1.5
