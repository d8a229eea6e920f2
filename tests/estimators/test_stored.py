"""Model files and checkpoints written by a release open, whole, in every later one.

`python -m tests.estimators.test_stored` writes the fixtures of a new format version.
Never rewrite released ones.
"""

import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamslds import FixedLagSmoother, Model, Monitor, identify, methods
from streamslds.formats import checkpoint
from streamslds.methods.registry import BY_NAME
from streamslds.model import calibration
from streamslds.plants import simulate

FIXTURES = Path(__file__).parent.parent / "fixtures"
ARCHIVES = sorted(FIXTURES.glob("checkpoints-v*.zip"))
PLANT = Model(
    A=[[0.9, 0.1], [0, 0.7]],
    B_command=[[0], [1]],
    C=[[1, 0], [0, 1], [1, 1]],
    Q=0.01,
    R=[[0.04, 0.01, 0], [0.01, 0.04, 0], [0, 0, 0.09]],
    S=[[0.001, 0, 0], [0, 0, 0]],
    y_offset=[10, 0, -5],
    dt=0.5,
    sensors=["a", "b", "ç"],
    commands=["pump"],
).with_sensor_attacks(["a", "ç"])

MONITOR_KEEPS = {
    "v1": ["counts", "commands"],
    "v2": [
        "counts",
        "commands",
        "clock",
        "times",
        "x",
        "U",
        "samples",
        "systems",
        "M",
        "noise",
        "posterior/offsets",
    ],
}


def contents(archive):
    with zipfile.ZipFile(archive) as files:
        return {name: files.read(name) for name in files.namelist()}


def test_the_model_file():
    assert Model.load(FIXTURES / "model-v1.json") == PLANT


@pytest.mark.parametrize("version", range(1, calibration.VERSION + 1))
def test_an_identified_model(version):
    path = FIXTURES / f"model-v{version}-identified.json"
    fitted = Model.load(path)
    assert fitted.to_json() == path.read_text("utf-8")
    assert fitted.calibration.to_dict()["version"] == version
    assert set(fitted.calibration.scales) >= {"a", "b", "ç"}


@pytest.mark.parametrize(("archive", "name"), [(a, name) for a in ARCHIVES for name in contents(a)])
def test_a_checkpoint_carries_on_mid_attack(archive, name):
    kind = Monitor if name.startswith("monitor") else FixedLagSmoother
    version = archive.stem.removeprefix("checkpoints-")
    model = Model.load(
        FIXTURES / (f"model-{version}-identified.json" if "identified" in name else "model-v1.json")
    )
    data = contents(archive)[name]
    estimator = kind.from_bytes(data, model)
    stored, kept = checkpoint.unpack(data)[1], checkpoint.unpack(estimator.to_bytes())[1]
    if version == "v1":
        stored["times"] = stored["times"][1:]
    if version != "v3":
        # These versions had another posterior. What it believed is checked below, by going on.
        same = MONITOR_KEEPS[version] if kind is Monitor else [key for key in stored if "guest" not in key]
        stored = {key: stored[key] for key in same}
    assert np.all(stored.pop("window/allowed", 1))  # Only a monitor of version 1 held inputs at zero.
    for key, array in stored.items():
        if key.endswith("posterior/status"):
            continue  # It says that the gains must be found again.
        assert_allclose(kept[key], array, rtol=1e-12, err_msg=key)
    step = estimator.update([16, 0, -5], commands=[0])
    assert (step.filtered.index, step.filtered.time, step.smoothed.index) == (25, 112.5, 22)
    assert_allclose(step.smoothed.u[0], 6, atol=1)
    if kind is Monitor:
        assert step.active == ("a",)
        assert [(event.input, event.index) for event in estimator.alarms] == [("a", 20)]
        Y = simulate(PLANT, 30, commands=np.zeros((30, 1)), seed=2)[1] + np.outer(
            np.arange(30) < 15, [6, 0, 0]
        )
        steps = estimator.update_many(Y, commands=np.zeros((30, 1)))
        going, over = steps[:15], steps[15:]
        assert all(step.active == ("a",) and not step.events for step in going)
        assert [(e.state, e.input, e.onset) for step in over for e in step.events] == [("cleared", "a", 20)]


def test_every_streaming_method_has_a_stored_checkpoint():
    stored = {name for archive in ARCHIVES for name in contents(archive)}
    assert stored >= {f"smoother-{name}" for name, kind in BY_NAME.items() if kind.streams}


def write():
    commands = np.random.default_rng(0).normal(size=(2000, 1))
    log = simulate(PLANT, 2000, commands=commands, seed=0)[1]
    fitted = identify(log, sensors=PLANT.sensors, commands={"pump": commands[:, 0]}, dt=0.5)
    fitted.save(FIXTURES / f"model-v{checkpoint.VERSION}-identified.json")
    Y = simulate(PLANT, 25, commands=np.zeros((25, 1)), seed=1)[1]
    Y[20:, 0] += 6
    Y[23, 1] = np.nan
    estimators = {"monitor": Monitor(PLANT, 4), "monitor-identified": Monitor(fitted, 4)}
    estimators["monitor-unpruned"] = Monitor(PLANT, 4, prune=False)
    for name, kind in BY_NAME.items():
        if kind.streams:
            method = methods.Gaussian([100, 0]) if kind is methods.Gaussian else name
            estimators[f"smoother-{name}"] = FixedLagSmoother(PLANT, 4, method)
    with zipfile.ZipFile(
        FIXTURES / f"checkpoints-v{checkpoint.VERSION}.zip", "w", zipfile.ZIP_DEFLATED
    ) as files:
        for name, estimator in estimators.items():
            estimator.update_many(Y[:24], times=100 + np.arange(24) / 2, commands=np.zeros((24, 1)))
            estimator.update(Y[24], commands=[0], matrices={"R": 2 * estimator.model.R})
            files.writestr(name, estimator.to_bytes())


if __name__ == "__main__":
    write()
