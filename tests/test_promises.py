"""Programs written against a release keep working, and what they stored opens whole.

`tests/interface.py` and `tests/pickles.py` made the fixtures, each run by the release that it names. The
first two releases both called themselves 0.1.0.
"""

import json
import os
import pickle
import re
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamslds import Model, Monitor, methods
from streamslds.formats import envelope
from streamslds.model import document
from streamslds.service.storage import schema
from streamslds.stream import Stream
from tests import interface, pickles

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests/fixtures"
RELEASES = {path.stem: json.loads(path.read_text("utf-8")) for path in FIXTURES.glob("interface-*.json")}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
PLANT = Model.load(FIXTURES / "model-v1.json")
# The released defaults that read differently now. Each means what it meant.
NEW_DEFAULTS = {
    # A monitor's method: None stands for `Monitor`'s own default.
    ("streamslds.river:AttackDetector", "method"): "None",
    ("streamslds.river:StateEstimator", "method"): "None",
    ("streamslds.spark:monitor_streams", "method"): "None",
    ("monitor", "--method"): "None",
    # None stands for the policy's, which by default is the released number.
    ("streamslds.stream:Stream", "max_gap"): "None",
}
# The first fixture lists every attribute without an underscore. The manual never showed these.
NEVER_SHOWN = {"centres"}


def released(part):
    return [
        pytest.param(name, promised, id=f"{release} {name}")
        for release, parts in RELEASES.items()
        for name, promised in parts[part].items()
    ]


def broken_calls(old, new, path=None):
    """Return the ways in which a call that suited the old parameters could fail or change its meaning."""
    faults, now = [], {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            faults.append(f"{name} is gone")
            continue
        new_place, new_kind, new_default = now.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD") or (kind in POSITIONAL and new_place != place):
            faults.append(f"{name} has moved")
        if default not in (None, new_default) and NEW_DEFAULTS.get((path, name), default) != new_default:
            faults.append(f"{name} defaults to {new_default}, not {default}")
    needed = [name for name, (_, kind, default) in now.items() if default is None and "VAR_" not in kind]
    return faults + [f"{name} is new and has no default" for name in needed]


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, d=0, *, e=0, c=2: 0, None),
        (lambda a, b=1, c=2: 0, None),
        (lambda a, *, c=2: 0, "b is gone"),
        (lambda a, d=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b has moved"),
        (lambda a, /, b=1, *, c=2: 0, "a has moved"),
        (lambda a, b=1, *, c=3: 0, "c defaults to 3, not 2"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and has no default"),
    ],
)
def test_the_comparison_knows_a_breaking_change(changed, fault):
    old = interface.parameters(lambda a, b=1, *, c=2: 0)
    assert broken_calls(old, interface.parameters(changed)) == ([fault] if fault else [])


@pytest.mark.parametrize(("path", "promised"), released("names"))
def test_a_released_name_keeps_its_parameters_and_attributes(path, promised):
    home, name = path.split(":")
    if home == "streamslds.spark" and not os.environ.get("STREAMSLDS_REQUIRE_SPARK"):
        pytest.importorskip("pyspark")
    module = import_module(home)
    assert name in module.__all__
    now = interface.describe(getattr(module, name))
    if "parameters" in promised:
        assert broken_calls(promised["parameters"] or [], now["parameters"] or [], path) == []
        assert now.get("unpacks") == promised.get("unpacks")
    assert set(promised.get("attributes", ())) - set(now.get("attributes", ())) <= NEVER_SHOWN
    # The first fixture also lists river's base classes, whose names are river's to change.
    own_bases = {base for base in promised.get("bases", ()) if interface.is_promised_base(base)}
    assert own_bases - set(now.get("bases", ())) == set()
    for method, old in promised.get("methods", {}).items():
        assert broken_calls(old, now["methods"][method]) == [], method


def test_a_stream_keeps_its_released_longest_gap():
    assert Stream(Monitor(PLANT)).max_gap == 1000


@pytest.mark.parametrize(("name", "promised"), released("commands"))
def test_a_released_command_keeps_its_flags(name, promised):
    now = interface.flags(interface.command(name))
    for flag, old in promised.items():
        new = now.pop(flag)
        assert set(old["choices"]) <= set(new["choices"]) and new["required"] <= old["required"], flag
        assert new["default"] in (old["default"], NEW_DEFAULTS.get((name, flag))), flag
        assert all(new[key] == old[key] for key in ("nargs", "multiple", "is_flag", "envvar")), flag
    assert [flag for flag, new in now.items() if new["required"]] == []


@pytest.fixture(params=sorted(FIXTURES.glob("pickles-*.zip")), ids=lambda path: path.stem)
def unpickled(request):
    def load(name):
        thing = pickle.loads(zipfile.Path(request.param, name).read_bytes())
        # A program that loads an estimator will save it again.
        return thing if name.endswith("-step") else pickle.loads(pickle.dumps(thing))

    return load


def test_a_pickled_model_and_methods_are_what_they_were(unpickled):
    assert unpickled("model") == PLANT
    assert unpickled("identified") == Model.load(FIXTURES / "model-v1-identified.json")
    for method in unpickled("methods"):
        kind = getattr(methods, type(method).__name__)
        assert repr(method) == repr(pickles.method(kind))


@pytest.mark.parametrize("name", ["smoother", "monitor"])
def test_a_pickled_estimator_carries_on_mid_attack(unpickled, name):
    estimator, then = unpickled(name), unpickled(f"{name}-next-step")
    step = estimator.update(pickles.reading(pickles.END), commands=[0])
    assert (step.filtered.index, step.smoothed.index) == (then.filtered.index, then.smoothed.index)
    if name == "smoother":
        assert_allclose(step.smoothed.u, then.smoothed.u, atol=1e-6)
    else:
        assert step.active == then.active == ("a",)
        assert step.events == ()
        # The releases' events named no model and no incident.
        assert tuple(replace(event, model=None, incident=None) for event in estimator.alarms) == unpickled(
            "alarms"
        )
        assert_allclose(step.smoothed.u, then.smoothed.u, atol=0.5)


def test_a_pickled_result_keeps_its_arrays(unpickled):
    result, arrays = unpickled("result")
    for name, array in arrays.items():
        assert_array_equal(getattr(result, name), array)


def test_the_second_releases_block_and_calibrated_monitor_open():
    archive = zipfile.Path(FIXTURES / "pickles-0.1.0-second.zip")
    block, model, monitor = (
        pickle.loads((archive / name).read_bytes()) for name in ("block", "calibrated", "calibrated-monitor")
    )
    block = pickle.loads(pickle.dumps(block))
    assert block.names(-1, PLANT.inputs) == ("a",) and block.cleaned.shape == (pickles.END, 3)
    assert [(event.input, event.index, event.reason) for event in block.events] == [("a", 20, None)]
    assert model == monitor.model == Model.load(FIXTURES / "model-v2-identified.json")
    assert (monitor.index, monitor.adapt) == (pickles.END, False)
    assert monitor.update(pickles.reading(pickles.END), commands=[0]).active == ("a",)


def test_pickled_river_estimators_carry_on_mid_attack(unpickled):
    pytest.importorskip("river")
    x = pickles.features(pickles.END)
    assert unpickled("river-detector").score_one(x) > 0.5
    guard = unpickled("river-filter")
    assert guard.classify(guard.score_one(x))
    estimator = unpickled("river-estimator")
    for k in (pickles.END - 1, pickles.END):
        assert estimator.transform_one(pickles.features(k))["clean_a"] == pytest.approx(10, abs=0.5)
    warming = unpickled("river-warming-up")
    for k in range(pickles.END, warming.warm_up):
        assert not warming.ready
        warming.learn_one(pickles.features(k, attacked=False))
    assert warming.plant.sensors == PLANT.sensors


def test_an_old_module_path_resolves_before_the_package_is_imported():
    code = r"import pickle; print(pickle.loads(b'cstreamslds.results\nEvent\n.').__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "Event"


def store_version(path):
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro&immutable=1", uri=True)) as db:
        assert db.execute("SELECT count(*) FROM journal").fetchone()[0], "nothing is left to replay"
        return db.execute("PRAGMA user_version").fetchone()[0]


# The tests of each format open every fixture that is named so.
FORMATS = {
    "model file": ("model-v{}.json", document.VERSION, lambda path: json.loads(path.read_bytes())["version"]),
    "checkpoint": (
        "checkpoints-v{}.zip",
        envelope.ESTIMATOR.version,
        lambda path: envelope.ESTIMATOR.open(zipfile.Path(path, "monitor").read_bytes()).version,
    ),
    "a stream's state": (
        "stream-v{}.bin",
        envelope.STREAM.version,
        lambda path: envelope.STREAM.open(path.read_bytes()).version,
    ),
    "the service's store": ("store-v{}.db", schema.VERSION, store_version),
}


@pytest.mark.parametrize(
    ("name", "version"), [(name, k + 1) for name, (_, newest, _) in FORMATS.items() for k in range(newest)]
)
def test_every_version_of_a_format_has_a_fixture(name, version):
    pattern, _, version_of = FORMATS[name]
    assert version_of(FIXTURES / pattern.format(version)) == version


def test_the_manual_gives_each_formats_version():
    rows = dict(
        re.findall(r"^\| (.+?) \| (\d+) \|", (ROOT / "docs/file-formats.md").read_text("utf-8"), re.M)
    )
    assert {name: int(rows[name]) for name in FORMATS} == {name: row[1] for name, row in FORMATS.items()}
