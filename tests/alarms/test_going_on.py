"""Open alarms outlast a forgotten state, a new model and a checkpoint."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamslds import Monitor, identify
from tests.alarms import kiln
from tests.alarms.kiln import KILN, raised


def forged(count, seed):
    readings, commands = kiln.run(count, seed)
    readings[:, 3] += 2
    return readings, commands


def under_attack(model):
    """Return a monitor whose only open alarm is for a bias of 2 on the wall's sensor."""
    readings, commands = kiln.run(500)
    readings[300:, 3] += 2
    monitor = Monitor(model)
    monitor.update_block(readings, commands=commands)
    monitor.flush()
    assert raised(monitor.alarms) == [("attack", "wall")]
    return monitor


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("change", ["forget_state", "with_model"])
def test_an_alarm_stays_open_until_its_attack_ends(exact, change):
    monitor = under_attack(KILN if exact else kiln.fitted())
    (alarm,) = monitor.alarms
    if change == "forget_state":
        monitor.forget_state()
    else:
        monitor = monitor.with_model(kiln.fitted(seed=98))
    assert monitor.active == ("wall",)
    readings, commands = forged(600, seed=1)
    readings[400:, 3] -= 2
    (event,) = monitor.update_block(readings, commands=commands).events
    assert (event.state, event.input, event.onset, event.reason) == ("cleared", "wall", alarm.onset, None)
    assert 900 <= event.index < 920


def test_what_was_accepted_outlasts_a_forgotten_state():
    monitor = under_attack(kiln.fitted())
    monitor.accept("wall")
    monitor.forget_state()
    readings, commands = forged(600, seed=1)
    assert not monitor.update_block(readings, commands=commands).events
    assert monitor.drift["wall"] == pytest.approx(2, abs=0.1)


def test_a_model_that_was_fitted_to_the_change_clears_its_alarm():
    log, commands = forged(2000, seed=98)
    model = identify(log, sensors=KILN.sensors, commands=dict(zip(KILN.commands, commands.T, strict=True)))
    monitor = under_attack(kiln.fitted()).with_model(model)
    readings, commands = forged(300, seed=1)
    (event,) = monitor.update_block(readings, commands=commands).events
    assert (event.state, event.input) == ("cleared", "wall")
    assert event.index < 550


def test_a_model_that_lacks_the_sensor_clears_its_alarm_at_once():
    log, _ = kiln.run(500, seed=98)
    monitor = under_attack(kiln.fitted()).with_model(identify(log[:, :3], sensors=KILN.sensors[:3]))
    (event,) = monitor.update(log[0, :3]).events
    assert (event.state, event.input, event.reason) == ("cleared", "wall", "reset")


@pytest.mark.parametrize("cut", [201, 260, 405, 600])
def test_a_checkpoint_in_mid_attack_goes_on_exactly(cut):
    model = kiln.fitted()
    readings, commands = kiln.run(900)
    readings[200:400, 3] += 2
    readings[250:800, 0] += np.linspace(0, 3, 550)
    monitor = Monitor(model)
    monitor.update_block(readings[:cut], commands=commands[:cut])
    assert monitor.alarms
    restored = Monitor.from_bytes(monitor.to_bytes(), model)
    ours, theirs = (
        each.update_block(readings[cut:], commands=commands[cut:]) for each in (restored, monitor)
    )
    assert ours.events == theirs.events
    for name in ("score", "cleaned", "expected", "expected_std", "evidence"):
        assert_array_equal(getattr(ours, name), getattr(theirs, name))
    assert restored.to_bytes() == monitor.to_bytes()
