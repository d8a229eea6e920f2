"""Things that the plant itself does, and that its log lacked: a long stop, a new setpoint, and a fault."""

from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter

from streamslds import Monitor, identify
from tests.alarms import kiln
from tests.alarms.kiln import KILN, in_alarm, raised


def conveyor(running, seed):
    """Return a belt's speed, current and bearing temperature, and its drive. At rest the speed reads 0."""
    random = np.random.default_rng(seed)
    count = len(running)
    drive = running * np.repeat(random.uniform(0.7, 1, count // 25 + 1), 25)[:count]
    speed = running * (3 * drive + random.normal(0, 0.02, count))
    current = 2 + 30 * drive + random.normal(0, 0.3, count)
    warming = lfilter([0.5], [1, -0.9], drive, zi=4.5 * drive[:1])[0]
    bearing = 40 + warming + random.normal(0, 0.1, count)
    return np.column_stack([speed, current, bearing]), drive[:, None]


@cache
def fitted_conveyor():
    log, drive = conveyor(np.arange(4000) % 250 < 210, 99)
    return identify(log, sensors=["speed", "current", "bearing"], commands={"drive": drive[:, 0]})


def long_stop():
    """Return the events of a run that stops in samples 300 to 1,199. The log's stops had 40 samples."""
    running = np.ones(1500, bool)
    running[300:1200] = False
    readings, drive = conveyor(running, 0)
    return Monitor(fitted_conveyor()).update_block(readings, commands=drive).events


def test_a_stop_far_longer_than_any_in_the_log_raises_nothing():
    assert not in_alarm(long_stop(), 1500)[:1200].any()


@pytest.mark.parametrize("at_zero", [False, True])
def test_a_reading_that_freezes_while_the_plant_runs_is_stuck(at_zero):
    readings, drive = conveyor(np.ones(600, bool), 0)
    readings[300:, 0] = 0 if at_zero else readings[299, 0]
    monitor = Monitor(fitted_conveyor())
    events = monitor.update_block(readings, commands=drive).events
    assert {event.input for event in events} == {"speed"}
    assert ("stuck", "speed") in raised(monitor.alarms)
    assert in_alarm(events, 600)[330:].all()


def pressure_loop(setpoints, seed):
    """Return two gauges and a flow meter on a vessel under PI control, and its valve and setpoint."""
    random = np.random.default_rng(seed)
    demand = lfilter([0.03], [1, -0.97], random.normal(size=len(setpoints)))
    pressure = 8.0
    integral = 4.0
    rows = []
    for setpoint, drawn in zip(setpoints, demand, strict=True):
        gauges = pressure + random.normal(0, 0.03, 2)
        error = setpoint - gauges[0]
        integral += 0.02 * error
        valve = integral + 0.3 * error
        rows.append([*gauges, 5 * valve + random.normal(0, 0.05), valve, setpoint])
        pressure = 0.9 * pressure + 0.2 * (valve - 2 * drawn)
    table = np.array(rows)
    return table[:, :3], table[:, 3:]


def test_a_setpoint_that_never_moved_accuses_nobody_and_a_later_forgery_is_named():
    log, commands = pressure_loop(np.full(4000, 8.0), 99)
    model = identify(
        log,
        sensors=["gauge", "spare", "flow"],
        commands={"valve": commands[:, 0], "setpoint": commands[:, 1]},
        feedthrough=False,
    )
    readings, commands = pressure_loop(np.where(np.arange(1200) < 300, 8.0, 8.7), 0)
    readings[800:900, 1] += 0.4
    block = Monitor(model).update_block(readings, commands=commands)
    assert {name for kind, name in raised(block.events) if kind == "attack"} == {"spare"}
    assert block.active[800:900, 1].mean() > 0.9
    assert np.delete(in_alarm(block.events, 1200), np.s_[800:920]).mean() < 0.03


def collapsed_lining(count):
    """Return a run of the kiln in which, from sample 300, every temperature settles at a new level."""
    readings, commands = kiln.run(count)
    progress = 1 - 0.7 ** np.arange(1, count - 299)
    readings[300:] += np.outer(progress, [6, -4, 3, -8, 12])
    return readings, commands


def test_a_fault_of_the_process_is_one_unexplained_alarm_with_its_channels():
    readings, commands = collapsed_lining(800)
    events = Monitor(kiln.fitted()).update_block(readings, commands=commands).events
    assert raised(events) == [("unexplained", None)]
    (event,) = events
    assert 300 <= event.index < 310
    assert event.channels[0] == "flue" and set(event.channels) <= set(KILN.sensors)


def test_a_model_is_stale_while_the_plant_is_unlike_its_log():
    readings, commands = collapsed_lining(1200)
    monitor = Monitor(kiln.fitted())
    monitor.update_block(readings[:300], commands=commands[:300])
    assert monitor.unfamiliar < 0.02 and not monitor.stale
    monitor.update_block(readings[300:], commands=commands[300:])
    assert monitor.unfamiliar > 0.7 and monitor.stale
    readings, commands = kiln.run(3000, seed=1)
    monitor.forget_state()
    monitor.update_block(readings, commands=commands)
    assert monitor.unfamiliar < 0.1 and not monitor.stale


def test_an_exact_model_is_never_stale():
    readings, commands = collapsed_lining(1200)
    monitor = Monitor(KILN)
    monitor.update_block(readings, commands=commands)
    assert monitor.unfamiliar > 0.5 and not monitor.stale


def mill(count, seed, stops):
    """Return a mill's speed, load, temperature and current, and its drive. A stop is (first row, rows)."""
    random = np.random.default_rng(seed)
    runs = np.ones(count)
    for first, rows in stops:
        runs[first : first + rows] = 0
    drive = runs * np.repeat(random.uniform(0.6, 1, count // 50 + 1), 50)[:count]
    speed = lfilter([0.5], [1, -0.5], 2 * drive, zi=[drive[0]])[0]
    load = lfilter([0.1], [1, -0.9], 30 * drive + random.normal(0, 1, count) * runs, zi=[27 * drive[0]])[0]
    heat = lfilter([0.01], [1, -0.99], 40 * drive + random.normal(0, 1, count), zi=[31.7])[0]
    readings = [
        (speed + random.normal(0, 0.01, count)) * runs,
        load + random.normal(0, 0.2, count),
        20 + heat + random.normal(0, 0.1, count),
        (3 + 0.3 * load + random.normal(0, 0.1, count)) * runs,
    ]
    return np.column_stack(readings), drive


@pytest.mark.parametrize("seed", range(4))
def test_a_stop_in_which_the_plant_cools_further_than_in_the_log_raises_nothing_then_or_after(seed):
    log, drive = mill(4000, seed, [(200 + 330 * k, 50) for k in range(11)])
    model = identify(log, commands={"drive": drive})
    readings, drive = mill(2000, seed + 50, [(400, 700)])
    assert not Monitor(model).update_block(readings, commands=drive[:, None]).events
    # The temperature follows the drive so slowly that the levels need their long memories.
    assert model.levels.memories[-1] == 0.99
