"""What `check` promises, against the real monitor on simulated runs."""

import math
from itertools import chain, islice

import numpy as np
import pytest
from scipy import linalg

from streamslds import Model, Monitor, identify, methods, smooth
from streamslds.alarms.visibility import HORIZON, SOON, analyse, good_window
from streamslds.plants import quadruple_tank, simulate

RATE, BEFORE = 1e-5, 60
NAMING = 31  # samples that the monitor may take to choose between inputs that look alike
TANK = quadruple_tank().with_sensor_attacks().with_actuator_attacks()


def first_alarms(model, name, size, lasts, within, runs, plant=None):
    """Return the input first named in each run of an attack, or None if it was not noticed in time."""
    plant = plant or model
    inputs = np.zeros((BEFORE + within + NAMING, plant.m))
    inputs[BEFORE : BEFORE + lasts, plant.inputs.index(name)] = size
    named = []
    for seed in range(runs):
        readings = simulate(plant, len(inputs), inputs=inputs, seed=seed)[1]
        monitor, commands = Monitor(model, false_alarm_rate=RATE), dict.fromkeys(model.commands, 0.0)
        steps = (monitor.update(dict(zip(model.sensors, y, strict=True)) | commands) for y in readings)
        steps = islice(steps, BEFORE, None)
        step = next((step for step in islice(steps, within) if step.score > monitor.threshold), None)
        later = chain([step], steps) if step else ()
        named.append(next((step.active[0] for step in later if step.active), None))
    return named


def caught(named):
    return np.mean([name is not None for name in named])


@pytest.mark.parametrize("name", ["level1", "pump2"])
@pytest.mark.parametrize(
    ("kind", "lasts", "within"), [("spike", 1, 30), ("quick_bias", 999, SOON), ("bias", 999, HORIZON)]
)
def test_the_stated_size_is_caught_and_half_of_it_mostly_is_not(name, kind, lasts, within):
    size = getattr(analyse(TANK, RATE)[TANK.inputs.index(name)], kind)
    assert caught(first_alarms(TANK, name, size, lasts, within, 50)) >= 0.84
    assert caught(first_alarms(TANK, name, size / 2, lasts, within, 30)) <= 0.4


def test_the_sizes_hold_for_a_fitted_model():
    plant = Model(A=[[0.9]], C=[[1], [2], [-1]], Q=0.1, R=0.04, P0=0.5).with_sensor_attacks()
    model = identify(simulate(plant, 3000, seed=99)[1], sensors=plant.sensors)
    first = analyse(model, RATE)[0]
    assert caught(first_alarms(model, first.name, first.quick_bias, SOON, SOON, 50, plant)) >= 0.84
    assert caught(first_alarms(model, first.name, first.quick_bias / 2, SOON, SOON, 30, plant)) <= 0.4


def test_a_spike_on_a_plant_with_no_memory_is_the_textbook_size():
    model = Model(A=[[0.0]], C=[[1], [1]], Q=3.0, R=[1.0, 2.0]).with_sensor_attacks()
    deviations = np.diag(linalg.inv(3 + np.diag([1.0, 2.0]))) ** -0.5
    expected = (Monitor(model, false_alarm_rate=RATE).threshold + 1.2816) * deviations
    np.testing.assert_allclose([each.spike for each in analyse(model, RATE)], expected, rtol=1e-3)


def test_inputs_that_are_said_to_be_alike_are_confused_and_others_are_not():
    model = Model(A=[[0.5]], C=[[0]] * 3, D=[[1, 1, 0], [0, 0.1, 0], [0, 0, 1]], Q=1, R=1, inputs=list("abc"))
    a, b, c = analyse(model, RATE)
    assert (a.rivals, b.rivals, c.rivals) == (("b",), ("a",), ())
    assert first_alarms(model, "a", a.spike, 1, 1, 40).count("b") >= 4
    assert set(first_alarms(model, "c", c.spike, 1, 1, 40)) <= {"c", None}


def test_an_input_that_no_sensor_sees_in_any_coordinates():
    turn = linalg.qr(np.random.default_rng(0).normal(size=(2, 2)))[0]
    model = Model(A=turn @ np.diag([0.5, 0.8]) @ turn.T, B=turn, C=turn.T[:1], Q=1, R=1)
    seen, hidden = analyse(model, RATE)
    assert math.isfinite(seen.spike)
    assert (hidden.spike, hidden.quick_bias, hidden.bias) == (math.inf,) * 3


@pytest.mark.parametrize("pole", [1.0, 0.5, 1.5])
def test_a_bias_fades_only_on_the_lone_sensor_of_an_integrator(pole):
    (only,) = analyse(Model(A=[[pole]], C=[[1]], Q=1, R=1).with_sensor_attacks(), RATE)
    assert only.fades == (pole == 1)
    assert math.isfinite(only.bias)


def test_sizes_follow_the_inputs_units():
    units = np.array([1e6, 1, 1, 1, 1e-6, 1])
    rescaled = analyse(TANK.replace(B=TANK.B / units, D=TANK.D / units), RATE)
    for before, after, unit in zip(analyse(TANK, RATE), rescaled, units, strict=True):
        assert (after.spike, after.bias) == pytest.approx((before.spike * unit, before.bias * unit), rel=1e-8)
        assert (after.span, after.rivals) == (before.span, before.rivals)


def test_the_window_holds_nearly_all_that_a_whole_record_knows():
    model = quadruple_tank().with_actuator_attacks()
    inputs = analyse(model, RATE)
    window, variance = good_window(inputs), 1e-8

    def information(samples):
        """About a spike at sample 300, from so many samples on, by how far it shrinks a tight prior."""
        readings, commands = np.zeros((300 + samples, 4)), np.zeros((300 + samples, 2))
        result = smooth(model, readings, commands=commands, method=methods.Gaussian(variance))
        return 1 / result.u_std[300] ** 2 - 1 / variance

    assert (information(window) >= 0.99 * information(500)).all()
    assert (information(window - 6) < 0.99 * information(500)).any()
