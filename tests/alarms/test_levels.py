"""What each sensor should read given the other channels, and the attacks that only this shows."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from streamslds import Monitor, identify
from streamslds.alarms.witnesses import witnesses
from tests.alarms import kiln
from tests.alarms.kiln import KILN, NOISE, in_alarm, raised


def without_levels(model):
    return model.replace(calibration=replace(model.calibration, levels=None))


def pumping(count, seed):
    """Return the flow, head, power and mode of a station whose second pump changes its curves."""
    random = np.random.default_rng(seed)
    demand = lfilter([0.14], [1, -0.99], random.normal(size=count + 300))[300:]
    both = np.arange(count) // 150 % 2
    flow = 20 + 2 * demand + 8 * both
    head = np.where(both, 40 + 2 * demand, 30 - 2 * demand)
    power = np.where(both, 25 + 3 * demand, 12 + demand)
    return np.column_stack([flow, head, power]) + random.normal(0, 0.1, (count, 3)), both


@pytest.mark.parametrize("sensor", [0, 3])
def test_a_lasting_bias_stays_in_alarm_while_the_others_contradict_it(sensor):
    readings, commands = kiln.run(4000)
    readings[500:3500, sensor] += 8 * NOISE
    block = Monitor(kiln.fitted()).update_block(readings, commands=commands)
    assert raised(block.events) == [("attack", KILN.sensors[sensor])]
    assert block.active[505:3500, sensor].all()
    assert not block.active[3520:].any()
    assert block.events[-1].reason is None


def test_a_slow_ramp_on_a_plant_with_two_modes_is_found_by_the_levels():
    log, both = pumping(5000, 99)
    model = identify(log, sensors=["flow", "head", "power"], commands={"second_pump": both})
    readings, both = pumping(1500, 0)
    readings[500:, 1] += np.linspace(0, 4, 1000)
    block = Monitor(model).update_block(readings, commands=both[:, None])
    blind = Monitor(without_levels(model)).update_block(readings, commands=both[:, None])
    assert not in_alarm(block.events, 1500)[:500].any()
    assert block.active[1000:, 1].mean() > 0.9
    assert blind.active[1000:, 1].mean() < 0.5


@pytest.mark.parametrize(("exact", "least_spread"), [(True, 0.95), (False, 0.6)])
def test_honest_readings_lie_about_one_stated_deviation_from_the_expected_ones(exact, least_spread):
    readings, commands = kiln.run(3000)
    block = Monitor(KILN if exact else kiln.fitted()).update_block(readings, commands=commands)
    errors = ((readings - block.expected) / block.expected_std)[100:]
    assert np.abs(errors.mean(axis=0)).max() < 0.15
    assert least_spread < errors.std(axis=0).min() <= errors.std(axis=0).max() < 1.05
    assert block.expected_std[100:].mean() < 2 * NOISE


@pytest.mark.parametrize("exact", [True, False])
def test_the_expected_reading_does_not_follow_a_forgery(exact):
    honest, commands = kiln.run(800)
    readings = honest.copy()
    readings[300:, 1] += 30 * NOISE
    block = Monitor(KILN if exact else kiln.fitted()).update_block(readings, commands=commands)
    errors = (block.expected - honest)[310:]
    assert np.sqrt(np.mean(errors**2, axis=0)).max() < 2 * NOISE


@pytest.mark.parametrize("exact", [True, False])
def test_single_samples_give_the_expected_readings_of_a_block(exact):
    model = KILN if exact else kiln.fitted()
    readings, commands = kiln.run(300)
    readings[100:200, 2] += 2
    readings[150:160, 0] = np.nan
    block = Monitor(model).update_block(readings, commands=commands)
    monitor = Monitor(model)
    steps = [monitor.update(y, commands=c) for y, c in zip(readings, commands, strict=True)]
    assert np.isfinite(block.expected).all() and np.isfinite(block.expected_std).all()
    assert_array_equal([step.expected for step in steps], block.expected)
    assert_array_equal([step.expected_std for step in steps], block.expected_std)


def test_an_exact_model_expects_the_conditional_mean_of_a_kalman_filter():
    readings, commands = kiln.run(200)
    block = Monitor(KILN, false_alarm_rate=1e-9).update_block(readings, commands=commands)
    A, C = KILN.A, KILN.C
    x = np.zeros(3)
    P = 100 * np.eye(3)
    for y, command in zip(readings, commands, strict=True):
        precision = np.linalg.inv(C @ P @ C.T + KILN.R)
        pull = precision @ (y - KILN.y_offset - C @ x)
        x = A @ (x + P @ C.T @ pull) + KILN.B_command @ command
        P = A @ (P - P @ C.T @ precision @ C @ P) @ A.T + KILN.Q
    assert not block.active[-1].any()
    assert_allclose(block.expected[-1], readings[-1] - pull / np.diag(precision), rtol=0, atol=1e-6)
    assert_allclose(block.expected_std[-1], np.diag(precision) ** -0.5, rtol=1e-6)


def test_a_sensors_witnesses_are_the_channels_that_move_with_it():
    random = np.random.default_rng(0)
    signals = lfilter([0.3], [1, -0.95], random.normal(size=(4000, 3)), axis=0)
    log = signals[:, [0, 0, 1, 1, 2]] + random.normal(0, 0.1, (4000, 5))
    model = identify(log, sensors=["a1", "a2", "b1", "b2", "alone"])
    assert witnesses(model) == {"a1": ("a2",), "a2": ("a1",), "b1": ("b2",), "b2": ("b1",), "alone": ()}
    assert not any(witnesses(without_levels(model)).values())


def test_only_a_fitted_model_without_levels_says_so_and_only_once(caplog):
    # No other test uses this model, so nothing has been said of it yet.
    old = without_levels(kiln.fitted()).replace(dt=7.0)
    with caplog.at_level(logging.WARNING, "streamslds"):
        Monitor(KILN)
        Monitor(kiln.fitted())
        assert not caplog.messages
        Monitor.from_bytes(Monitor(old).to_bytes(), old)
    (message,) = caplog.messages
    assert "no levels" in message and "new fit" in message
