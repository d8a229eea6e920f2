"""The commands on public plant logs, untouched."""

import csv
import os
from pathlib import Path

import numpy as np
import pytest

DATA = Path(os.environ.get("STREAMSLDS_DATA", "")).resolve()
pytestmark = pytest.mark.skipif(not os.environ.get("STREAMSLDS_DATA"), reason="STREAMSLDS_DATA is not set")


def column(path, name, **options):
    with open(path, encoding="utf-8", newline="") as file:
        return np.array([row[name] for row in csv.DictReader(file, **options)])


def test_batadal_alarms_in_every_attack_and_is_otherwise_quiet(run):
    folder = DATA / "batadal"
    run("fit", folder / "BATADAL_dataset03.csv", "-o", "plant.json")
    result = run(
        "monitor", "plant.json", folder / "BATADAL_dataset04.csv", "-o", "out.csv", "--report", "out.html"
    )

    times, alarm = column("out.csv", "time").astype("datetime64[s]"), column("out.csv", "alarm") == "1"
    assert (len(times), str(times[0]), str(times[-1])) == (4177, "2016-07-04T00:00:00", "2016-12-25T00:00:00")
    raised = np.array(
        [int(r["time"]) for r in result.records if r["state"] == "raised" and r["kind"] == "attack"]
    )
    raised = raised.astype("datetime64[s]")
    starts, ends = (
        column(folder / "dataset04_attacks.csv", name).astype("datetime64[s]")
        for name in ("start", "end_inclusive")
    )
    assert [
        bool(((start <= raised) & (raised <= end)).any()) for start, end in zip(starts, ends, strict=True)
    ] == [True] * 7
    attacked = ((starts[:, None] <= times) & (times <= ends[:, None])).any(axis=0)
    assert np.mean(~alarm[~attacked]) >= 0.95
    assert Path("out.html").stat().st_size < 300_000
    assert "ATT_FLAG" not in Path("plant.json").read_text()


def test_skab_has_uneven_steps_and_gaps(run):
    log = DATA / "skab" / "valve1" / "2.csv"
    Path("normal.csv").write_bytes(b"".join(log.read_bytes().splitlines(keepends=True)[:401]))
    run("fit", "normal.csv")
    run("monitor", "plant.json", log, "-o", "out.csv")
    np.testing.assert_array_equal(column("out.csv", "time"), column(log, "datetime", delimiter=";"))


def test_tennessee_eastman_has_no_header(run):
    run("fit", DATA / "tep" / "d00_te.dat")
    run("monitor", "plant.json", DATA / "tep" / "d01_te.dat", "-o", "out.csv")
    alarm = column("out.csv", "alarm") == "1"
    assert len(alarm) == 960
    assert alarm[:160].mean() < 0.2 < 0.9 < alarm[160:].mean()


def test_batadals_attacks_are_an_incident_each_and_name_the_attacked_equipment(run):
    folder = DATA / "batadal"
    run("fit", folder / "BATADAL_dataset03.csv", "-o", "plant.json")
    incidents = run(
        "monitor", "plant.json", folder / "BATADAL_dataset04.csv", "--incidents", "--json"
    ).records

    def row_of(time):
        return (np.datetime64(time) - np.datetime64("2016-07-04")) // np.timedelta64(1, "h")

    with open(folder / "dataset04_attacks.csv", encoding="utf-8", newline="") as file:
        attacks = list(csv.DictReader(file))
    true, named = set(), 0
    for attack in attacks:
        first, last = row_of(attack["start"]), row_of(attack["end_inclusive"])
        during = [each for each in incidents if each["start"] <= last and (each["end"] or np.inf) >= first]
        assert 1 <= len(during) <= 2, attack["id"]
        true |= {each["id"] for each in during}
        # A channel such as F_PU10 belongs to the equipment PU10.
        equipment = {name.partition("_")[2] for each in during for name in each["suspects"][:3]}
        named += not equipment.isdisjoint(attack["affected"].split())
    assert (named >= 6, len(incidents) - len(true) <= 3) == (True, True), (named, len(incidents) - len(true))
