import numpy as np

from streamslds import Model


def test_check_names_what_cannot_be_seen_or_told_apart(run):
    inputs = ["left", "right", "hidden"]
    Model(A=[[0.5]], C=[[1], [1]], D=[[1, 2, 0], [0, 0, 0]], Q=1, R=1, inputs=inputs).save("m.json")
    lines = {line.split()[0]: line for line in run("check", "m.json").stdout.splitlines() if line}
    assert lines["left"].endswith("hard to tell from 'right'")
    assert lines["hidden"].endswith("cannot be seen by any sensor")

    (summary,) = run("check", "m.json", "--json").records
    left, right, hidden = summary["inputs"]
    assert float(lines["left"].split()[1]) == float(f"{left['spike']:.3g}")
    assert left["bias"] < left["quick_bias"] < left["spike"] == 2 * right["spike"]
    assert (summary["version"], summary["window"], hidden["spike"]) == (1, 10, None)
    (strict,) = run("check", "m.json", "--json", "--false-alarm-rate", "1e-8").records
    assert strict["inputs"][0]["spike"] > left["spike"]


def test_a_model_without_inputs_is_told_how_to_get_some(run):
    Model(A=[[0.5]], C=[[1]], Q=1, R=1).save("m.json")
    assert '"sensor_attacks": true' in run("check", "m.json", fails=True).stderr


def test_a_size_that_the_sensor_could_not_read_is_marked(run):
    channels = {"y0": {"unit": "bar", "range": [0, 4]}, "y1": {"seen": [0, 4]}, "y2": {"range": [0, 99]}}
    Model(A=[[0.5]], C=np.ones((3, 1)), Q=1, R=1, channels=channels).with_sensor_attacks().save("m.json")
    narrow, unstated, wide = run("check", "m.json", "--json").records[0]["inputs"]
    assert narrow["quick_bias"] < 4 < narrow["spike"]
    assert (narrow["out_of_range"], unstated["out_of_range"], wide["out_of_range"]) == (
        ["spike"],
        ["spike"],
        [],
    )
    lines = {line.split()[0]: line.split() for line in run("check", "m.json").stdout.splitlines() if line}
    assert (lines["y0"][1], lines["y0"][-1]) == (f"*{narrow['spike']:.3g}", "bar")
    assert "*" in lines
