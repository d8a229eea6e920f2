import json
from pathlib import Path

import numpy as np

import streamslds
from streamslds import Model
from streamslds.plants import simulate

QUICK = ("--forgeries", 1)


def test_the_json_agrees_with_monitor_and_with_the_library(run, tank):
    model, readings, commands, _ = tank
    printed = json.loads(run("evaluate", "tank.json", "feed.csv", "--json", *QUICK).stdout)
    raised, cleared = run("monitor", "tank.json", "feed.csv").records
    assert (printed["version"], printed["alarms"], printed["incidents"]) == (1, 1, 1)
    assert printed["share_in_alarm"] == (cleared["index"] - raised["index"]) / 300
    assert [sensor["name"] for sensor in printed["sensors"]] == list(model.sensors)
    assert printed == streamslds.evaluate(model, readings, commands=commands, forgeries=1).to_dict()


def test_an_untidy_log_has_the_alarms_that_monitor_raises(run, tank):
    header, *rows = tank[3]
    late = [f"{10**6 + k}," + row.split(",", 1)[1] for k, row in enumerate(rows)]
    Path("untidy.csv").write_text("\n".join([header, *rows[:20], *rows[25:100], "100,x", *late]))
    assert "line 97" in run("evaluate", "tank.json", "untidy.csv", fails=True).stderr
    result = run("evaluate", "tank.json", "untidy.csv", "--skip-bad-rows", "--json", *QUICK)
    events = run("monitor", "tank.json", "untidy.csv", "--skip-bad-rows").records
    raised = [event for event in events if event["state"] == "raised"]
    assert (
        result.records[0]["alarms"] == sum(event["kind"] in ("attack", "unexplained") for event in raised) > 1
    )
    assert result.records[0]["incidents"] == len({event["incident"] for event in raised})
    assert result.stderr.count("line 97 skipped") == 1


def test_two_models_face_the_same_forgeries_and_names_stay_text(run):
    names = ["<b>a</b>", "b", "c"]
    plant = {"A": [[0.9]], "C": [[1]] * 3, "Q": 1, "dt": 60}
    good = Model(**plant, R=0.01, sensors=names, channels={"b": {"unit": "<i>bar"}}).with_sensor_attacks()
    good.save("good.json")
    Model(**plant, R=1e4, sensors=names[::-1]).with_sensor_attacks().save("blind.json")
    np.savetxt("log.csv", simulate(good, 400, seed=0)[1], delimiter=",", header=",".join(names), comments="")
    arguments = ("evaluate", "good.json", "log.csv", "--against", "blind.json", *QUICK)

    (printed,) = run(*arguments, "--json").records
    assert [sensor["found"]["bias"] for sensor in printed["sensors"]] == [1, 1, 1]
    assert [sensor["found"]["bias"] for sensor in printed["against"]["sensors"]] == [0, 0, 0]
    assert [s["spread"] for s in printed["sensors"]] == [s["spread"] for s in printed["against"]["sensors"]][
        ::-1
    ]

    text = run(*arguments, "--report", "page.html").stdout
    assert "For 1 incident a month, use --false-alarm-rate 2e-05. The log is too short" in text
    assert ["forgeries", "found", "100%", "0%"] in [line.split() for line in text.splitlines()]
    page = Path("page.html").read_text("utf-8")
    assert "&lt;b&gt;a" in page and "&lt;i&gt;bar" in page and "<b>" not in page and "<i>" not in page


def test_a_log_from_standard_input_and_a_warning(run, tank):
    result = run("evaluate", "tank.json", "-", *QUICK, stdin="\n".join(tank[3]))
    assert "Warning: 1 false alarm in 300 samples (5 min)" in result.stdout
    assert "Most accused: level2." in result.stdout


def test_the_report_may_not_replace_an_input(run, tank):
    result = run("evaluate", "tank.json", "feed.csv", "--report", "feed.csv", fails=True)
    assert "already uses that file" in result.stderr
