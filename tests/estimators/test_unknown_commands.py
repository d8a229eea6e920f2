"""A smoother with an unknown command equals the dense solve with that command as a free input."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamslds import UNKNOWN, FixedLagSmoother, Model, methods, smooth
from streamslds.estimators.unknown_commands import command_variance
from streamslds.plants import simulate
from tests.reference import dense

MATRICES = {"A": [[0.9, 0.1], [0, 0.7]], "C": [[1, 0], [0, 1], [1, 1]], "Q": 0.01, "R": 0.04}
B, D = np.array([[0.3, 0], [1, -0.7]]), np.array([[0, 0], [0.5, 0], [0, 0]])
PLANT = Model(**MATRICES, B_command=B, D_command=D, commands=["pump", "valve"])
BLIND = slice(10, 25)


def run(model):
    """Return states and readings under commands that jump about, and the commands as they are reported."""
    commands = 5 * np.random.default_rng(0).normal(size=(40, 2))
    X, Y = simulate(model, 40, commands=commands, seed=0)
    commands[BLIND, 0] = np.nan
    commands[BLIND.start, 0] = UNKNOWN
    return X, Y, commands


def test_the_estimates_are_those_with_a_free_input():
    _, Y, commands = run(PLANT)
    mean, variance = commands.copy(), np.zeros((40, 2))
    mean[BLIND, 0] = commands[BLIND.start - 1, 0]
    variance[BLIND, 0] = command_variance(PLANT)[0]
    exact = dense(Model(**MATRICES, B=B, D=D), Y, variance, mean)
    model, kalman = PLANT.with_sensor_attacks(), methods.Gaussian(0)
    smoother = FixedLagSmoother(model, 40, kalman)
    first = smoother.update_block(Y, commands=commands).smoothed[0]
    streamed = [first, *smoother.flush()]
    whole = smooth(model, Y, kalman, commands=commands)
    for name in ("x", "x_std"):
        assert_allclose(getattr(whole, name), getattr(exact, name), atol=1e-7)
        assert_allclose([getattr(each, name) for each in streamed], getattr(exact, name), atol=1e-7)


@pytest.mark.parametrize("method", ["sbl", "l1"])
def test_it_is_not_taken_for_an_attack(method):
    model = PLANT.with_actuator_attacks(["pump"])
    X, Y, commands = run(model)
    block = FixedLagSmoother(model, 5, method).update_block(Y, commands=commands)
    assert np.abs(block.smoothed.u).max() < 1
    assert np.abs(block.smoothed.x - X[:36]).max() < 1
    held = FixedLagSmoother(model, 5, method).update_block(
        Y, commands=np.where(np.isnan(commands), np.nan, commands)
    )
    assert np.abs(held.smoothed.u).max() > 5


def test_a_step_of_any_length_allows_for_it():
    model = Model.from_continuous(dt=1, A=[[-0.1]], B_command=[[1]], C=[[1]], Q=1e-4, R=1e-4)
    smoother = FixedLagSmoother(model.with_actuator_attacks(), 3, methods.Gaussian(0))
    smoother.update([0], commands=[UNKNOWN], time=1)
    assert smoother.update([5], commands=[0], time=1.4).filtered.x[0] == pytest.approx(5, abs=1e-3)
