"""Trouble that misleads the posterior for a while, and from which it must find its way back."""

from itertools import product

import numpy as np
import pytest

from streamslds import Model, Monitor, identify
from streamslds.plants import quadruple_tank, simulate

TANK, PUMPS = quadruple_tank().with_actuator_attacks().with_sensor_attacks(), np.full((4000, 2), 3.0)


def driven(rows, seed):
    pumps = np.repeat(np.random.default_rng(seed).normal(3, 0.5, (rows // 40, 2)), 40, axis=0)
    return simulate(TANK, rows, commands=pumps, seed=seed)[1], pumps


@pytest.fixture(scope="module")
def fitted_tank():
    Y, pumps = driven(4000, 99)
    return identify(Y, sensors=TANK.sensors, commands=dict(zip(TANK.commands, pumps.T, strict=True)))


@pytest.mark.parametrize("rows", [1, 5])
@pytest.mark.parametrize(
    ("exact", "garbage"),
    [(True, -5), (True, 20), *product([True, False], [1000, 65535, 1e7, 2**31 - 1, 3.4e38])],
)
def test_rows_of_garbage_stay_out_of_the_state_and_leave_no_alarm(fitted_tank, exact, garbage, rows):
    model, (honest, pumps) = TANK if exact else fitted_tank, driven(400, 0)
    Y = honest.copy()
    Y[100 : 100 + rows] = garbage
    ours, plain = (
        Monitor(model, false_alarm_rate=1e-8).update_block(each, commands=pumps) for each in (Y, honest)
    )
    assert (ours.events[0].kind, set(ours.events[0].channels)) == ("unexplained", set(TANK.sensors))
    assert {event.input for event in ours.events} <= {None, *TANK.sensors}
    assert not ours.active[120:].any()
    for estimates in ("filtered", "smoothed"):
        error = getattr(ours, estimates).x - getattr(plain, estimates).x
        assert abs(error @ model.C.T).max() < 0.1


def test_two_large_attacks_that_reach_every_sensor_are_not_taken_for_garbage():
    U = np.zeros((200, 6))
    U[100:, :2] = 100, -60
    Y = simulate(TANK, 200, inputs=U, commands=PUMPS[:200], seed=0)[1]
    events = Monitor(TANK).update_block(Y, commands=PUMPS[:200]).events
    assert sorted(event.input for event in events) == ["pump1", "pump2"]
    assert events[-1].index <= 102


@pytest.mark.parametrize("seed", range(10))
def test_attacks_that_only_explain_a_wrong_state_end(seed):
    model = Model(A=[[1, 1], [0, 1]], C=[[1, 0], [1, 0], [0, 1]], B=[[0], [1]], Q=0.01, R=1)
    X, Y = simulate(model, 3000, seed=seed)
    Y[100:200, [0, 2]] += 8
    monitor = Monitor(model.with_sensor_attacks(), false_alarm_rate=1e-6)
    assert monitor.update_block(Y).filtered.x[-1] == pytest.approx(X[-1], abs=2)
    assert not monitor.alarms


def test_a_bias_that_an_integrator_absorbs_is_held_to_its_end():
    model = Model(A=1, C=1, Q=0.01, R=1).with_sensor_attacks()
    Y = simulate(model, 3100, seed=0)[1]
    Y[100:3000] += 10
    assert [e.index for e in Monitor(model, false_alarm_rate=1e-7).update_block(Y).events] == [100, 3000]


@pytest.mark.parametrize("spread", [3, 10])
def test_noise_on_an_actuator_is_held_and_sized(spread):
    held, sizes = [], []
    for seed in range(10):
        U = np.zeros((600, 6))
        U[100:400, 0] = np.random.default_rng(seed + 10).normal(0, spread, 300)
        block = Monitor(TANK).update_block(
            simulate(TANK, 600, inputs=U, commands=PUMPS[:600], seed=seed)[1], commands=PUMPS[:600]
        )
        held.append(block.active[100:400, 0].mean())
        sizes.append([event.size for event in block.events if event.input == "pump1"][-1])
    assert np.mean(held) > 0.95
    assert np.median(sizes) == pytest.approx(spread, rel=0.15)


def test_an_attack_stays_in_the_smoothed_estimates_once_it_has_ended():
    plant = Model(A=0.9, C=[[1], [2], [-1]], Q=0.1, R=0.04)
    model, Y = identify(simulate(plant, 3000, seed=0)[1]), simulate(plant, 300, seed=1)[1]
    Y[100:200, 0] += 3
    u = Monitor(model).update_block(Y).smoothed.u[:, 0]
    assert u[105:198] == pytest.approx(3, abs=0.8)
    assert not u[205:].any()


def test_accepting_a_reading_that_is_not_the_plants_leaves_no_offset():
    plant = Model(A=0.9, C=[[1], [2], [-1]], Q=0.1, R=0.001)
    model, Y = identify(simulate(plant, 3000, seed=0)[1]), simulate(plant, 300, seed=1)[1]
    Y[100:, 0] = simulate(plant, 200, seed=2)[1][:, 0] + 2
    monitor = Monitor(model)
    monitor.update_block(Y[:200])
    before = monitor.drift
    assert [event.input for event in monitor.accept()] == ["y0"]
    assert monitor.drift == before
    assert monitor.update_block(Y[200:]).events[0].onset >= 199


@pytest.mark.parametrize("seed", range(8))
def test_a_new_attack_does_not_end_those_that_go_on(seed):
    rng = np.random.default_rng(0)
    A, C, B, D = (rng.normal(size=shape) for shape in [(8, 8), (6, 8), (8, 14), (6, 14)])
    model = Model(A=0.9 * A / abs(np.linalg.eigvals(A)).max(), B=B, C=C, D=D, Q=0.01, R=0.1)
    U, attacked = np.zeros((400, 14)), np.random.default_rng(seed).permutation(14)[:4]
    for k, (j, size) in enumerate(zip(attacked, (8, -10, 15, 8), strict=True)):
        U[100 + 50 * k :, j] = size
    monitor = Monitor(model, false_alarm_rate=1e-6)
    monitor.update_block(simulate(model, 400, inputs=U, seed=seed)[1])
    assert set(monitor.active) == {model.inputs[j] for j in attacked}


def test_noise_on_an_actuator_is_seldom_blamed_on_a_sensor():
    wrong = 0
    for seed in range(20):
        U = np.zeros((450, 6))
        U[100:400, 0] = np.random.default_rng(seed + 10).normal(0, 10, 300)
        Y = simulate(TANK, 450, inputs=U, commands=PUMPS[:450], seed=seed)[1]
        events = Monitor(TANK).update_block(Y, commands=PUMPS[:450]).events
        wrong += any(event.input != "pump1" for event in events)
    assert wrong <= 4
