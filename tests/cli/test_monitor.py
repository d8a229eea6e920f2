import csv
import json
import re
import select
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from streamslds import Event, Model, Monitor

FIXTURES = Path(__file__).parents[1] / "fixtures"


def rows_of(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def columns(rows, prefix):
    return np.array(
        [[float(cell) for name, cell in row.items() if name.startswith(f"{prefix}:")] for row in rows]
    )


def events_of(records):
    return [Event(**{k: v for k, v in r.items() if k not in ("version", "type")}) for r in records]


@pytest.mark.parametrize("filtered", [False, True])
def test_the_output_equals_the_librarys(run, tank, filtered):
    model, readings, commands, _ = tank
    result = run("monitor", "tank.json", "feed.csv", "-o", "out.csv", *["--filtered"] * filtered)

    monitor = Monitor(model)
    steps = [monitor.update(readings[k], time=k, commands=commands[k]) for k in range(300)]
    final = [step.smoothed for step in steps if step.smoothed] + monitor.flush()
    estimates = [step.filtered for step in steps] if filtered else final
    rows = rows_of("out.csv")
    assert [(row["index"], row["time"]) for row in rows] == [(str(k), str(k)) for k in range(300)]
    for name in ("x", "u", "x_std", "u_std"):
        np.testing.assert_allclose(columns(rows, name), [getattr(e, name) for e in estimates], rtol=1e-9)
    np.testing.assert_allclose(columns(rows, "y"), [step.cleaned for step in steps], rtol=1e-9)
    np.testing.assert_allclose(
        columns(rows, "probability"), [s.filtered.probability for s in steps], rtol=1e-9
    )
    np.testing.assert_allclose([float(row["score"]) for row in rows], [s.score for s in steps], rtol=1e-5)
    assert [row["active"] for row in rows] == ["|".join(step.active) for step in steps]
    assert (rows[59]["alarm"], rows[60]["alarm"], rows[60]["active"]) == ("0", "1", "level2")
    assert events_of(result.records) == [event for step in steps for event in step.events]


def test_alarms_as_text(run, tank):
    raised, cleared = run("monitor", "tank.json", "feed.csv", "--text").stdout.splitlines()
    assert raised.startswith("60 s  ALARM    attack on level2 (size +")
    size = re.search(r"cleared  attack on level2 \(size (\S+), since 60 s\)", cleared)[1]
    assert float(size) == pytest.approx(1, abs=0.1)


def test_each_row_gets_one_row_across_gaps(run, tank):
    lines = tank[3]
    late = [f"{10**6 + k}," + line.split(",", 1)[1] for k, line in enumerate(lines[101:111])]
    Path("gaps.csv").write_text("\n".join(lines[:11] + lines[51:101] + late))
    result = run("monitor", "tank.json", "gaps.csv", "-o", "out.csv")
    assert [int(row["time"]) for row in rows_of("out.csv")] == [
        *range(10),
        *range(50, 100),
        *range(10**6, 10**6 + 10),
    ]
    assert "line 62: the time jumps" in result.stderr
    assert not [record for record in result.records if record.get("reason") == "reset"]


@pytest.mark.parametrize("cell", ["broken", "1e300"])
def test_a_bad_row_in_a_file_stops_the_run_and_keeps_the_old_output(run, tank, cell):
    lines = list(tank[3])
    lines[280] = f"279,{cell},1,1,1,3,3"
    Path("bad.csv").write_text("\n".join(lines))
    Path("out.csv").write_text("old")
    assert "bad.csv: line 281: " in run("monitor", "tank.json", "bad.csv", "-o", "out.csv", fails=True).stderr
    assert Path("out.csv").read_text() == "old"
    assert not list(Path().glob(".*"))
    result = run("monitor", "tank.json", "bad.csv", "-o", "out.csv", "--skip-bad-rows")
    assert "299 samples, 1 alarm, 1 bad row skipped" in result.stderr
    assert len(rows_of("out.csv")) == 299


def test_a_missing_command_holds_but_is_never_invented(run, tank):
    header, *lines = tank[3]
    on_change = [line if k % 10 == 0 else line.rsplit(",", 2)[0] + ",," for k, line in enumerate(lines)]
    Path("sparse.csv").write_text("\n".join([header, *on_change]))
    run("monitor", "tank.json", "feed.csv", "-o", "full.csv")
    run("monitor", "tank.json", "sparse.csv", "-o", "out.csv")
    assert rows_of("out.csv") == rows_of("full.csv")
    Path("late.csv").write_text("\n".join([header, *on_change[1:]]))
    assert (
        "line 2: the command 'pump1' has had no value"
        in run("monitor", "tank.json", "late.csv", fails=True).stderr
    )


def test_a_log_at_another_rate_gets_a_warning(run, tank):
    assert "the rows are 0.001 s apart" in run("monitor", "tank.json", "feed.csv", "--time-unit", "ms").stderr


def test_estimates_can_go_to_a_pipe(run, tank):
    result = run("monitor", "tank.json", "-", "-o", "-", stdin="\n".join(tank[3]))
    assert len(list(csv.DictReader(result.stdout.splitlines()))) == 300
    assert "attack on level2" in result.stderr


@pytest.mark.parametrize(("form", "stop"), [("csv", signal.SIGINT), ("json", signal.SIGTERM)])
def test_each_line_is_answered_before_the_next_is_sent(tank, tmp_path, form, stop):
    header, *lines = tank[3]
    if form == "json":
        lines = [
            json.dumps(dict(zip(header.split(","), map(float, x.split(",")), strict=True))) for x in lines
        ]
    command = [sys.executable, "-m", "streamslds", "monitor", "tank.json", "-", "-o", "out.csv"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, cwd=tmp_path, bufsize=0, **pipes) as process:

        def answer():
            assert select.select([process.stdout], [], [], 300)[0], "no answer"
            return json.loads(process.stdout.readline())

        if form == "csv":
            process.stdin.write(f"{header}\n".encode())
        for k, line in enumerate(lines[:70]):
            process.stdin.write(b"1,2\n" * (k == 5) + f"{line}\n".encode())
            if k == 60:
                assert answer().items() >= {"type": "alarm", "input": "level2", "state": "raised"}.items()
            assert (
                answer().items() >= {"type": "sample", "index": k, "active": ["level2"] * (k >= 60)}.items()
            )
        process.send_signal(stop)
        assert process.wait(60) == 0
        assert f"line {6 + (form == 'csv')} skipped" in process.stderr.read().decode()
    assert len(rows_of(tmp_path / "out.csv")) == 70


def test_names_stay_text(run):
    names = ["=cmd|'/c calc'!A1", "[bold red]b[/]", 'c,"d"', "@e"]
    Model(A=[[0.5]], C=[[1]] * 4, Q=1, R=1, sensors=names).with_sensor_attacks().save("m.json")
    readings = np.random.default_rng(0).normal(size=(20, 4))
    readings[10:, 0] += 50
    with open("log.csv", "w", newline="") as file:
        csv.writer(file).writerows([[*names, "\x1b[2Jother"], *([*row, 0] for row in readings)])
    result = run("monitor", "m.json", "log.csv", "-o", "out.csv", "--text")
    assert "not used: '\\x1b[2Jother'" in result.stderr
    rows = rows_of("out.csv")
    assert list(rows[0])[6:10] == [f"y:{name}" for name in names]
    assert rows[10]["active"] == f"'{names[0]}"
    assert "[bold red]b[/]" in run("check", "m.json").stdout


def test_the_formats_of_the_first_release_still_hold(run):
    """Later versions may add columns and keys, and may estimate better, but must keep these."""
    Model(A=[[0.5]], C=[[1]] * 3, Q=0.01, R=1, dt=1, sensors=list("abc")).with_sensor_attacks().save("m.json")
    feed = "time,a,b,c\n2024-01-31 12:00:00,0.1,0.2,-0.1\n2024-01-31 12:00:01,0.3,40,\n"
    records = run("monitor", "m.json", "-", "-o", "out.csv", stdin=feed).records
    old_records = [json.loads(line) for line in (FIXTURES / "monitor-v1.jsonl").read_text().splitlines()]
    for new, old in zip(records, old_records, strict=True):
        assert {key: type(new[key]) for key in old} == {key: type(value) for key, value in old.items()}
        assert all(new[key] == old[key] for key in ("version", "type", "index", "time"))
    for new, old in zip(rows_of("out.csv"), rows_of(FIXTURES / "estimates-v1.csv"), strict=True):
        assert list(new)[: len(old)] == list(old)
        assert all(new[key] == old[key] for key in ("index", "time", "alarm", "active", "faults"))


def test_no_prune_gives_the_methods_estimates(run, tank):
    model, readings, commands, _ = tank
    run("monitor", "tank.json", "feed.csv", "-o", "out.csv", "--filtered", "--no-prune", "--method", "sbl")
    block = Monitor(model, method="sbl", prune=False).update_block(readings, commands=commands)
    np.testing.assert_allclose(columns(rows_of("out.csv"), "u"), block.filtered.u, rtol=1e-9)
    assert block.filtered.u[:50].any()


def test_a_model_that_no_longer_fits_is_said_to(run, tank, monkeypatch):
    assert "no longer fits" not in run("monitor", "tank.json", "feed.csv").stderr
    monkeypatch.setattr(Monitor, "stale", True)
    monkeypatch.setattr(Monitor, "unfamiliar", 0.8)
    summary = run("monitor", "tank.json", "feed.csv", "--report", "out.html").stderr
    for text in (summary, Path("out.html").read_text("utf-8")):
        assert "The model no longer fits: 80% of recent samples" in text


def test_incidents_are_printed_alone_and_first_in_the_summary(run, tank):
    alarms = run("monitor", "tank.json", "feed.csv")
    start, end = (record["index"] for record in alarms.records)
    assert alarms.stderr.startswith(f"Incident 1  {start} s to {end} s  attack on level2; 1 alarm;")
    assert alarms.stderr.endswith("1 incident in 300 samples, 1 alarm.\n")
    incident = {"version": 1, "type": "incident", "id": 1, "start": start, "end": end, "suspects": ["level2"]}
    assert run("monitor", "tank.json", "feed.csv", "--incidents", "--json").records == [incident]

    unfinished = "\n".join(tank[3][:100]) + "\n"
    assert run("monitor", "tank.json", "-", "--incidents", stdin=unfinished).records == [
        incident | {"end": None}
    ]
    result = run("monitor", "tank.json", "-", "--incidents", "--text", stdin=unfinished)
    for text in (result.stdout, result.stderr):
        assert text.count("Incident 1  since 60 s, still open  attack on level2") == 1
