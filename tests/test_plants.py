import numpy as np
import pytest
from scipy import linalg, signal

from streamslds import Model
from streamslds.plants import quadruple_tank, simulate


def test_the_tank_has_the_published_time_constants_and_gains():
    tank = quadruple_tank()
    # Johansson gives 62, 90, 23 and 30 s, and static gains to sensors of 0.5 V a centimetre.
    np.testing.assert_allclose(-1 / np.log(np.diag(tank.A)), [62, 90, 23, 30], atol=1)
    gains = 0.5 * linalg.solve(np.eye(4) - tank.A, tank.B_command)[:2]
    np.testing.assert_allclose(gains, [[2.6, 1.5], [1.4, 2.8]], atol=0.06)
    np.testing.assert_allclose(
        tank.A @ tank.x0 + tank.B_command @ [3, 3] + tank.x_offset, tank.x0, rtol=1e-12
    )


def test_an_attack_changes_a_run_by_exactly_its_response():
    model = quadruple_tank().with_sensor_attacks().with_actuator_attacks()
    inputs = np.random.default_rng(0).normal(size=(50, model.m))
    quiet, attacked = (simulate(model, 50, inputs=u, commands=[3, 3], seed=1) for u in (None, inputs))
    _, readings, states = signal.dlsim((model.A, model.B, model.C, model.D, 1), inputs)
    np.testing.assert_allclose(attacked[0] - quiet[0], states, atol=1e-12)
    np.testing.assert_allclose(attacked[1] - quiet[1], readings, atol=1e-12)


def test_the_noise_has_the_models_joint_covariance_in_any_units():
    model = Model(A=[[0.0]], C=[[0.0]], Q=1e12, R=4e-12, S=[[1.0]], y_offset=[3e-6])
    states, readings = simulate(model, 40_000, seed=0)
    np.testing.assert_allclose(np.cov(states[1:, 0], readings[:-1, 0]), [[1e12, 1], [1, 4e-12]], rtol=0.04)
    assert readings.mean() == pytest.approx(3e-6, rel=0.02)


def test_inputs_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"commands must have shape \(5, 2\) or \(2,\); got \(5,\)"):
        simulate(quadruple_tank(), 5, commands=np.zeros(5))


def test_a_lone_command_may_be_a_plain_series_or_number():
    model = Model(A=0.5, B_command=1, C=1, Q=0, R=1, P0=0)
    for commands, expected in (([1, 2, 3], [0, 1, 2.5]), (2, [0, 2, 3])):
        assert simulate(model, 3, commands=commands)[0][:, 0].tolist() == expected
    with pytest.raises(ValueError, match="commands must be finite"):
        simulate(model, 3, commands=[1, np.nan, 3])
