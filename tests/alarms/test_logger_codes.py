"""A logger's code in place of a value stays out of the state, and cleaned readings stay possible."""

from functools import cache

import numpy as np
import pytest

from streamslds import Model, Monitor, identify
from streamslds.plants import simulate
from tests.alarms import kiln
from tests.alarms.kiln import KILN, NOISE, in_alarm

WIDE = Model(A=0.97 * np.eye(4), C=np.random.default_rng(0).normal(size=(44, 4)), Q=0.02, R=NOISE**2)


@cache
def fitted_wide():
    return identify(simulate(WIDE, 2000, seed=99)[1], order=4)


def assert_unharmed(block, honest_block, readings):
    """Check a run with a code in row 200 against the same run without it."""
    alarms = in_alarm(block.events, len(readings))
    assert not alarms[220:].any()
    assert np.abs(block.cleaned - readings)[201:].max() < 5 * NOISE
    assert np.abs(block.cleaned - readings)[200].max() < 20 * NOISE
    states = honest_block.filtered.x[100:]
    assert (np.abs(block.filtered.x[100:] - states) < 3 * states.std(axis=0)).all()


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("code", [-9999, 3.4e38])
@pytest.mark.parametrize("columns", [[1], [0, 3], [0, 1, 2, 4], [0, 1, 2, 3, 4]], ids=str)
def test_a_code_in_any_number_of_sensors(exact, code, columns):
    model = KILN if exact else kiln.fitted()
    honest, commands = kiln.run(500)
    readings = honest.copy()
    readings[200, columns] = code
    block = Monitor(model).update_block(readings, commands=commands)
    assert_unharmed(block, Monitor(model).update_block(honest, commands=commands), honest)


@pytest.mark.parametrize("code", [-9999, 3.4e38])
@pytest.mark.parametrize("columns", [[5], [5, 6], [2, 6], [0, 1, 2, 3, 4, 5, 6]], ids=str)
def test_a_code_in_commands(code, columns):
    honest, commands = kiln.run(500)
    table = np.hstack([honest, commands])
    table[200, columns] = code
    block = Monitor(kiln.fitted()).update_block(table[:, :5], commands=table[:, 5:])
    assert_unharmed(block, Monitor(kiln.fitted()).update_block(honest, commands=commands), honest)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("count", [1, 2, 12, 30, 44])
def test_a_code_on_a_wide_plant(exact, count):
    model = WIDE.with_sensor_attacks() if exact else fitted_wide()
    honest = simulate(WIDE, 300, seed=0)[1]
    readings = honest.copy()
    readings[200, :count] = -9999
    assert_unharmed(Monitor(model).update_block(readings), Monitor(model).update_block(honest), honest)


@pytest.mark.parametrize("forgery", ["bias", "noise", "code", "all other sensors"])
def test_cleaned_readings_stay_in_the_sensors_range(forgery):
    readings, commands = kiln.run(600)
    if forgery == "bias":
        readings[200:, 3] += 6
    elif forgery == "noise":
        readings[200:, 3] += np.random.default_rng(0).uniform(-6, 6, 400)
    elif forgery == "code":
        readings[200:400, 3] = -9999
    else:
        readings[200:, [0, 1, 2, 4]] += 40
    block = Monitor(kiln.fitted(ranged=True)).update_block(readings, commands=commands)
    assert block.events
    assert 80 <= block.cleaned[:, 3].min() <= block.cleaned[:, 3].max() <= 100
