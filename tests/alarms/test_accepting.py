"""What is accepted stays accepted, and a later attack on it still shows."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from streamslds import Monitor, identify
from tests.alarms import kiln
from tests.alarms.kiln import in_alarm, raised

DATA = os.environ.get("STREAMSLDS_DATA")


@pytest.mark.parametrize(
    ("slope", "intercept"),
    [(1, 1.5), (1, 273.15), (1.8, 32), (0.1, 0)],
    ids=["a level", "kelvin", "fahrenheit", "a decimal point"],
)
def test_an_accepted_level_or_unit(slope, intercept):
    readings, commands = kiln.run(2500)
    readings[2000:2100, 1] += 1.5
    readings[200:, 1] = intercept + slope * readings[200:, 1]
    monitor = Monitor(kiln.fitted())
    monitor.update_block(readings[:600], commands=commands[:600])
    assert [event.reason for event in monitor.accept("middle")] == ["accepted"]
    block = monitor.update_block(readings[600:], commands=commands[600:])
    assert raised(block.events) == [("attack", "middle")]
    start, end = block.events
    assert 2000 <= start.index < 2005 and 2100 <= end.index < 2120
    assert end.size == pytest.approx(1.5 * slope, rel=0.2)


def test_an_accepted_unexplained_alarm():
    readings, commands = kiln.run(2500)
    readings[200:] += [6, -4, 3, -8, 12]
    readings[2000:2100, 1] += 1.5
    monitor = Monitor(kiln.fitted())
    monitor.update_block(readings[:600], commands=commands[:600])
    assert [(event.kind, event.reason) for event in monitor.accept()] == [("unexplained", "accepted")]
    block = monitor.update_block(readings[600:], commands=commands[600:])
    assert raised(block.events) == [("attack", "middle")]
    assert in_alarm(block.events, 2500)[2005:2100].all()
    assert monitor.alarms == ()


@cache
def batadal():
    """Return a model of the first 7,000 hours of BATADAL's attack-free year, and the hours after those."""
    path = Path(DATA) / "batadal/BATADAL_dataset03.csv"
    names = path.read_text().partition("\n")[0].split(",")[1:-1]
    table = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, len(names) + 1))
    return identify(table[:7000], sensors=names), table[7000:]


@pytest.mark.skipif(not DATA, reason="STREAMSLDS_DATA is not set")
@pytest.mark.parametrize(("name", "size"), [("P_J280", 0.1), ("F_PU11", 1.0)])
def test_an_accepted_level_on_a_water_network(name, size):
    model, honest = batadal()
    i = model.sensors.index(name)
    readings = honest.copy()
    readings[200:, i] += size
    readings[1500:1550, i] += size
    monitor = Monitor(model)
    monitor.update_block(readings[:300])
    monitor.accept(name)
    active = monitor.update_block(readings[300:]).active[:, model.inputs.index(name)]
    assert active[:1200].mean() < 0.01
    assert active[1210:1250].all()
    assert not active[1270:].any()
