from pathlib import Path

import numpy as np
import pytest

from streamslds import Model, identify
from streamslds.plants import quadruple_tank, simulate

NAMES = ["level1", "level2", "level3", "level4", "pump1", "pump2"]


def table(seed, rows=400):
    commands = np.random.default_rng(seed).uniform(2, 4, (rows // 10, 2)).repeat(10, axis=0)
    return np.hstack([simulate(quadruple_tank(), rows, commands=commands, seed=seed)[1], commands])


def write(path, names, values):
    np.savetxt(path, values, delimiter=",", header=",".join(names), comments="")


def row_of(name, result):
    return next(line.split()[1:] for line in result.stdout.splitlines() if line.startswith(f"{name} "))


def test_fit_equals_identify_on_several_files_with_commands_and_a_gap(run):
    first, second = table(0), table(1)
    times = 60.0 * np.arange(400)
    write("a.csv", ["time", *NAMES], np.delete(np.column_stack([times, first]), [100, 101], axis=0))
    write("b.csv", [*NAMES[::-1], "time"], np.column_stack([second[:, ::-1], times]))
    result = run("fit", "a.csv", "b.csv", "--command", "pump1", "--command", "PUMP2", "-o", "m.json")

    first[100:102] = np.nan
    commands = [{"pump1": each[:, 4], "pump2": each[:, 5]} for each in (first, second)]
    expected = identify([first[:, :4], second[:, :4]], sensors=NAMES[:4], commands=commands, dt=60)
    model = Model.load("m.json")
    assert (model.sensors, model.commands, model.dt) == (expected.sensors, expected.commands, 60)
    np.testing.assert_allclose(model.R, expected.R, rtol=1e-8)
    error, found = row_of("level1", result)[:2]
    assert float(found.rstrip("%")) > 70
    assert float(error) == pytest.approx(0.05, rel=0.3)


def test_labels_and_counters_are_left_out_with_a_note(run):
    extra = np.column_stack([np.arange(400), np.zeros(400)])
    write("a.csv", ["sample", "attack", *NAMES], np.hstack([extra, table(0)]))
    result = run("fit", "a.csv", "--ignore", "pump1")
    assert Model.load("plant.json").sensors == (*NAMES[:4], "pump2")
    assert "'attack', which looks like a label" in result.stderr
    run("fit", "a.csv", "--keep", "attack")
    assert Model.load("plant.json").sensors == ("attack", *NAMES)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv: No such file"),
        (["a.csv", "--command", "pump"], "--command 'pump' matches no column. Did you mean 'pump"),
        (["a.csv", "-o", "a.csv"], "already uses that file"),
        (["a.csv", "-o", "no/m.json"], "there is no folder no"),
        (["a.csv", "--period", "nan"], "--period must be"),
        (["a.csv"], "too few rows"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_no_file(run, arguments, message):
    write("a.csv", NAMES, table(0, 20))
    before = Path("a.csv").read_bytes()
    error = run("fit", *arguments, fails=True).stderr
    assert message in error
    assert error.count("\n") == 1
    assert [path.read_bytes() for path in Path().iterdir()] == [before]


def test_the_channels_file_is_matched_to_the_columns_and_its_units_are_shown(run):
    write("a.csv", NAMES, table(0))
    Path("c.toml").write_text(
        "[LEVEL1]\nunit = 'cm'\ndescription = 'Lower left'\n[level4]\nunit = 'cm'\n[pump1]\ntrusted = true"
    )
    options = ["--command", "pump1", "--ignore", "level4", "--channels", "c.toml"]
    line = next(line for line in run("fit", "a.csv", *options).stdout.splitlines() if "level1" in line)
    assert " cm " in line
    assert "Lower left" in line
    assert Model.load("plant.json").inputs == ("level1", "level2", "level3", "pump2")
    Path("c.toml").write_text("[levl2]\nunit = 'cm'")
    error = run("fit", "a.csv", *options, fails=True).stderr
    assert "c.toml: the channel 'levl2' matches no column. Did you mean 'level2'?" in error


def test_the_channels_file_may_say_what_words_mean(run):
    modes = np.array(["HEAT", "IDLE", "COOL"])[np.arange(400) // 30 % 3]
    lines = [f"{row[0]},{row[1]},{mode}" for row, mode in zip(table(0), modes, strict=True)]
    Path("a.csv").write_text("\n".join(["a,b,mode", *lines]))
    Path("c.toml").write_text("[mode]\nkind = {states = {HEAT = 1, IDLE = 0, COOL = -1}}")
    run("fit", "a.csv", "--channels", "c.toml")
    assert Model.load("plant.json").info("mode").seen == (-1, 1)


def test_an_excluded_range_is_in_the_time_zone_of_the_log(run):
    values = table(0)[:, :2]
    minutes = np.datetime64("2024-07-01T00:00") + np.arange(400)
    lines = [f"{minute},{a!r},{b!r}" for minute, (a, b) in zip(minutes, values.tolist(), strict=True)]
    Path("a.csv").write_text("\n".join(["time,a,b", *lines]))
    run("fit", "a.csv", "--timezone", "Europe/Berlin", "--exclude", "2024-07-01 02:00/2024-07-01 02:59")
    values[120:180] = np.nan
    np.testing.assert_allclose(Model.load("plant.json").R, identify(values).R, rtol=1e-8)


def test_a_faulty_stretch_is_listed_with_its_times_and_rows(run):
    values = table(0, 1500)
    values[600:660, 1] += 5
    minutes = np.datetime64("2024-07-01T00:00") + np.r_[:100, 400:1800]
    lines = [",".join(map(str, [minute, *row])) for minute, row in zip(minutes, values.tolist(), strict=True)]
    Path("a.csv").write_text("\n".join([",".join(["time", *NAMES]), *lines]))
    options = ["a.csv", "--command", "pump1", "--command", "pump2", "--no-evaluate"]
    cleaned = run("fit", *options)
    assert "2024-07-01 15:00:00  2024-07-01 15:59:00  600 to 659  'level2' disagreed" in cleaned.stdout
    kept = run("fit", *options, "--no-clean")
    assert "Left out" not in kept.stdout
    assert float(row_of("level2", cleaned)[0]) < 0.06 < 0.15 < float(row_of("level2", kept)[0])


def test_the_trial_shows_a_sensor_that_is_blind_although_it_is_well_predicted(run):
    random = np.random.default_rng(0)
    walks = random.standard_normal((2, 3000)).cumsum(axis=1)
    twins = walks[0, :, None] + 0.1 * random.standard_normal((3000, 3))
    write("a.csv", ["a", "b", "c", "alone"], np.column_stack([twins, walks[1]]))
    result = run("fit", "a.csv")
    assert float(row_of("alone", result)[1].rstrip("%")) <= 60
    assert float(row_of("a", result)[1].rstrip("%")) >= 85
    assert "far above" not in result.stdout


def test_the_trial_says_when_false_alarms_are_far_above_the_rate(run):
    values = table(0, 3000)
    values[2420::40, 0] += 1
    write("a.csv", NAMES, values)
    assert (
        "far above the stated rate" in run("fit", "a.csv", "--command", "pump1", "--command", "pump2").stdout
    )


def test_a_log_that_is_too_short_for_a_trial_still_gives_a_model(run):
    write("a.csv", NAMES[:2], table(0, 50)[:, :2])
    assert "too short to hold rows out" in run("fit", "a.csv").stderr
    assert Model.load("plant.json").p == 2
