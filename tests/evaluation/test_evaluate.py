"""`evaluate`, against a plain monitor that is run from the start for each question."""

import json

import numpy as np
import pandas as pd
import pytest

from streamslds import Model, Monitor, evaluate
from streamslds.evaluation import Load, wording
from streamslds.evaluation.budget import Budget, rates_to_try
from streamslds.evaluation.forgeries import KINDS, plan_forgeries
from streamslds.plants import quadruple_tank, simulate

TANK = quadruple_tank().with_sensor_attacks().with_actuator_attacks()
QUICK = {"rates": (), "budget": None, "forgeries": 1}


def tank_log(rows, biases=()):
    commands = np.random.default_rng(0).uniform(2.7, 3.3, (rows, 2))[np.arange(rows) // 50]
    Y = simulate(TANK, rows, commands=commands, seed=0)[1]
    for start, stop, sensor in biases:
        Y[start:stop, sensor] += 1
    return Y, commands


def test_the_load_is_that_of_a_monitor():
    Y, commands = tank_log(2500, [(300, 340, 0), (350, 370, 1), (990, 1020, 2)])
    Y[1500:1700, 3] = np.nan
    result = evaluate(TANK, Y, commands=commands, forgeries=1, rates=[1e-2])
    for load in result.loads:
        monitor = Monitor(TANK, false_alarm_rate=load.false_alarm_rate)
        raised = []
        in_alarm = []
        for readings, given in zip(Y, commands, strict=True):
            raised += [
                event for event in monitor.update(readings, commands=given).events if event.state == "raised"
            ]
            in_alarm.append(any(event.kind != "silent" for event in monitor.alarms))
        assert load.alarms == sum(event.kind != "silent" for event in raised) >= 3
        assert load.incidents == len({event.incident for event in raised})
        assert load.share_in_alarm == pytest.approx(np.mean(in_alarm), abs=1e-12)
        assert load.alarms_a_week == pytest.approx(load.alarms * 604800 / 2500)
    assert result.load.false_incidents == result.incidents - 1
    assert result.recommendation.false_alarm_rate is None


def test_forgeries_fare_as_with_a_monitor_that_saw_the_whole_log():
    Y, commands = tank_log(600)
    result = evaluate(TANK, Y, commands=commands, seed=3, **QUICK)
    forgeries = plan_forgeries(TANK, Y, 100, 1, 3).forgeries
    assert len(forgeries) == 16 and result.alarms == 0
    for forgery in forgeries:
        stop = forgery.start + 100
        forged = Y[:stop].copy()
        forged[forgery.start :, forgery.sensor] = forgery.readings
        events = Monitor(TANK).update_block(forged, commands=commands[:stop]).events
        named = [event.index for event in events if event.input == TANK.sensors[forgery.sensor]]
        detection = result.sensors[forgery.sensor].forgeries[forgery.kind]
        assert (detection.tried, detection.found) == (1, bool(named))
        if named:
            assert detection.delay == named[0] - forgery.start
            assert detection.size == pytest.approx(abs(forged - Y[:stop])[: named[0] + 1].max())
    assert result.share_found > 0.5


def test_a_sensor_that_the_model_cannot_watch_is_shown_up():
    plant = {"A": [[0.9]], "C": [[1], [1], [1], [1]], "Q": 1, "sensors": ["a", "b", "c", "blind"]}
    Y = simulate(Model(**plant, R=0.01), 1000, seed=0)[1]
    result = evaluate(Model(**plant, R=[0.01, 0.01, 0.01, 1e4]).with_sensor_attacks(), Y, forgeries=3)
    assert [sensor.found["bias"] for sensor in result.sensors] == [1, 1, 1, 0]
    assert wording.findings(result)[-1] == ("Most forgeries are missed on blind.", True)


def test_a_data_frame_gives_the_same_and_a_gap_is_no_running_time():
    Y, commands = tank_log(500)
    frame = pd.DataFrame(np.hstack([Y, commands]), columns=TANK.sensors + TANK.commands)
    frame["time"] = pd.date_range("2024-01-01", periods=500, freq="s")
    shares = []
    from_frame = evaluate(TANK, frame, progress=shares.append, **QUICK)
    assert from_frame.to_dict() == evaluate(TANK, Y, commands=commands, **QUICK).to_dict()
    assert shares == sorted(shares) and len(shares) > 10 and shares[-1] == 1
    times = np.arange(500.0) + 1e6 * (np.arange(500) >= 250)
    assert evaluate(TANK, Y, commands=commands, times=times, **QUICK).load.seconds == 500


@pytest.mark.parametrize("rows", [1, 2, 29, 30, 80])
def test_a_short_log_gives_what_it_can(rows):
    Y, commands = tank_log(rows)
    result = evaluate(TANK, Y, commands=commands, forgeries=1)
    assert (result.load.samples, result.share_found is None) == (rows, rows < 30)
    assert not result.recommendation.confirmed and wording.findings(result)
    assert list(json.loads(json.dumps(result.to_dict(), allow_nan=False))["sensors"][0]["found"]) == list(
        KINDS
    )


def test_the_work_at_other_rates_is_bounded(monkeypatch):
    monkeypatch.setattr("streamslds.evaluation.evaluating._MOST_READINGS", 4 * 200)
    Y, commands = tank_log(700)
    result = evaluate(TANK, Y, commands=commands, forgeries=0, budget="1/100")
    assert {load.false_alarm_rate: load.samples for load in result.loads}.items() >= {
        (1e-4, 700),
        (1e-3, 200),
    }


@pytest.mark.parametrize(
    ("text", "period", "rate"),
    [("1/month", 1, 3e-7), ("2/week", 3600, 1e-2), ("0.5/day", 60, 3e-4), ("1/1000", None, 1e-3)],
)
def test_no_rate_is_advised_that_promises_more_than_the_budget(text, period, rate):
    assert rates_to_try(Budget.parse(text).per_sample(period))[0] == rate


@pytest.mark.parametrize(
    ("alarms", "samples", "far"), [(0, 10, False), (1, 2000, False), (4, 2000, True), (300, 10**6, False)]
)
def test_false_alarms_are_far_above_the_rate_only_beyond_chance(alarms, samples, far):
    counts = {"alarms": alarms, "incidents": alarms, "false_incidents": alarms}
    load = Load(false_alarm_rate=1e-4, samples=samples, seconds=None, share_in_alarm=0, **counts)
    assert load.far_above_rate is far


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": "1/fortnight"}, "such as 1/month"),
        ({"budget": "0/week"}, "such as 1/month"),
        ({"rates": [2.0]}, "false_alarm_rate"),
        ({"forgeries": -1}, "forgeries"),
        ({"times": [0, 1]}, "2 times for 50 samples"),
        ({"times": [*range(49), 3]}, "row 49: time must increase"),
        ({"commands": None}, "the model has commands"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    Y, commands = tank_log(50)
    with pytest.raises(ValueError, match=message):
        evaluate(TANK, Y, **{"commands": commands} | arguments)
