"""Changes that no single test holds in alarm: an attack on a sensor with no witness, and creep."""

import numpy as np
import pytest
from scipy.signal import lfilter

from streamslds import Model, Monitor, identify
from streamslds.plants import quadruple_tank, simulate
from tests.alarms import kiln
from tests.alarms.kiln import raised

# Two tanks that have nothing to do with each other, with one gauge each.
TANKS = Model(
    A=0.9995 * np.eye(2), C=np.eye(2), Q=0.04, R=0.02, y_offset=[200, 300], sensors=["east", "west"]
)


def lone_attack(seed):
    """Return the events of a run in which the west gauge reads 12 too high in samples 300 to 2,999."""
    readings = simulate(TANKS, 8500, seed=seed)[1]
    model = identify(readings[:5000], sensors=TANKS.sensors)
    feed = readings[5000:]
    feed[300:3000, 1] += 12
    return Monitor(model).update_block(feed).events


@pytest.mark.parametrize("seed", [3, 4, 5])
def test_an_attack_on_a_lone_sensor_clears_as_unverifiable_and_its_end_is_no_new_attack(seed):
    start, end = (event for event in lone_attack(seed) if event.kind == "attack")
    assert (start.input, start.index, end.reason) == ("west", 300, "unverifiable")
    assert 320 < end.index < 3000


@pytest.mark.parametrize("seed", [3, 4, 5, 10, 14])
def test_the_end_of_an_attack_on_a_lone_sensor_raises_no_alarm_of_any_kind(seed):
    assert not [event for event in lone_attack(seed) if 3000 <= event.index < 3100]


def creeping(length):
    """Return a run in which the outlet's reading creeps up by 1 from sample 500, and then jumps back."""
    readings, commands = kiln.run(length + 3000)
    readings[500 : 500 + length, 2] += np.linspace(0, 1, length)
    return readings, commands


def test_creep_raises_one_drift_alarm_which_accepting_clears():
    readings, commands = creeping(10_000)
    readings[10_500:, 2] += 1
    monitor = Monitor(kiln.fitted())
    (event,) = monitor.update_block(readings[:11_500], commands=commands[:11_500]).events
    assert (event.kind, event.input) == ("drift", "outlet")
    assert event.size == pytest.approx((event.index - 500) / 10_000, abs=0.15)
    (event,) = monitor.accept("outlet")
    assert (event.kind, event.state, event.reason) == ("drift", "cleared", "accepted")
    assert not monitor.update_block(readings[11_500:], commands=commands[11_500:]).events
    assert monitor.drift["outlet"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("length", [10_000, 20_000])
def test_the_jump_back_from_creep_raises_no_attack(length):
    readings, commands = creeping(length)
    monitor = Monitor(kiln.fitted())
    assert raised(monitor.update_block(readings, commands=commands).events) == [("drift", "outlet")]
    assert monitor.alarms == ()
    assert abs(monitor.drift["outlet"]) < 0.1


def tank(count, seed):
    """Return the levels of four slow tanks whose pumps step every 50 samples, and the pumps' commands."""
    steps = np.random.default_rng(seed).uniform(2.5, 3.5, (count // 50 + 1, 2))
    pumps = np.repeat(steps, 50, axis=0)[:count]
    return simulate(quadruple_tank(), count, commands=pumps, seed=seed)[1], pumps


def fitted_tank(count, seed):
    readings, pumps = tank(count, seed)
    return identify(readings, commands={"pump1": pumps[:, 0], "pump2": pumps[:, 1]})


@pytest.mark.parametrize("seed", range(3))
def test_the_jump_back_from_creep_leaves_a_slow_plant_quiet(seed):
    readings, pumps = tank(9000, seed)
    readings[1000:8000, 1] += np.linspace(0, 2, 7000)
    events = Monitor(fitted_tank(5000, seed + 200)).update_block(readings, commands=pumps).events
    assert [(event.kind, event.state) for event in events] == [("drift", "raised"), ("drift", "cleared")]


@pytest.mark.parametrize("seed", range(3))
def test_a_bias_that_the_witnesses_only_just_contradict_stays_in_alarm(seed):
    readings, pumps = tank(3000, seed)
    readings[1000:, 1] += 0.45
    block = Monitor(fitted_tank(5000, seed + 200)).update_block(readings, commands=pumps)
    assert np.median(0.45 / block.expected_std[:, 1]) < 4
    assert block.active[1005:, 1].all()


def lasting_change(size):
    """Return the run of a plant with bursts of noise, whose first reading is this much higher from 200 on."""
    random = np.random.default_rng(0)
    bursts = np.repeat(np.exp(0.6 * random.normal(size=400)), 20)[:, None]
    readings = lfilter([1], [1, -0.6], bursts * random.normal(size=(8000, 2)), axis=0)
    feed = readings[5000:]
    feed[200:, 0] += size
    return Monitor(identify(readings[:5000])).update_block(feed)


def test_a_change_that_only_the_filter_minds_is_let_go_on_a_plant_with_bursts():
    block = lasting_change(4)
    assert block.active[500:800, 0].all()
    assert not block.active[1200:, 0].any()
    assert "unverifiable" in [event.reason for event in block.events]


def test_a_reading_far_outside_its_range_does_not_settle():
    in_alarm = lasting_change(12).active[:, 0]
    assert in_alarm[210:].mean() > 0.99
    assert in_alarm[500:].all()
