"""Changes that no single test holds in alarm: an attack on a sensor with no witness, and creep."""

import numpy as np
import pytest

from streamslds import Model, Monitor, identify
from streamslds.plants import simulate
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


@pytest.mark.parametrize("seed", [3, 4, 5])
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
