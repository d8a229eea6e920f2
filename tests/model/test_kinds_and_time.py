"""What versions 2 and 3 of the model file add, and the inputs that a model forgives.

`python -m tests.model.test_kinds_and_time` writes the fixture of a new format version.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamslds import Model
from streamslds.model import ChannelInfo, ChannelKind, document
from streamslds.model.kinds import state_values

FIXTURES = Path(__file__).parent.parent / "fixtures"
SPRING = {
    "dt": 0.5,
    "A": [[0, 1], [-4, -0.1]],
    "B_command": [[0], [1]],
    "C": np.eye(2).tolist(),
    "Q": [0, 0.1],
    "R": 1,
}
KINDS = {
    "y0": ChannelKind(totaliser=True, period=5),
    "y1": ChannelKind(angle=(-180, 180), unwrapped=(-270, 270), on_change=True),
    "c0": ChannelKind(states={"OPEN": 1, "SHUT": 0}),
}
FULL = Model.from_continuous(**SPRING, kinds=KINDS).with_sensor_attacks().with_actuator_attacks()
INFO = ChannelInfo(unit="m³/h", description="Outlet", range=(0, 50), priority="high", seen=(3, 47))
DESCRIBED = Model(
    **SPRING, kinds={"y0": ChannelKind(ceiling=47)}, channels={"y0": INFO, "y1": {"trusted": True}}
).with_sensor_attacks()
HEAD = {"format": "streamslds-model", "version": 2}


def test_the_stored_file_of_version_2():
    text = (FIXTURES / "model-v2.json").read_text("utf-8")
    model = Model.from_json(text)
    assert (model.to_json(), model.kinds) == (text, KINDS)
    assert model.continuous.B.tolist() == [[0, 0, 0], [0, 0, 1]]
    assert_allclose(model.A, FULL.A, rtol=1e-12)
    assert pickle.loads(pickle.dumps(model)).to_json() == text


def test_the_stored_file_of_version_3():
    model = Model.load(FIXTURES / "model-v3.json")
    assert (model.info("y0"), model.inputs) == (INFO, ("y0",))
    assert model.reading_limits.tolist() == [[0, 47], [-np.inf, np.inf]]
    assert model == DESCRIBED


def test_version_1_keeps_its_fingerprint_and_is_written_where_it_suffices():
    model = Model.load(FIXTURES / "model-v1.json")
    assert model.fingerprint == "d773a71312981420286c1a9971c3fc27283db3c0b3f1891f28da3b4a784ee9ea"
    assert json.loads(model.to_json())["version"] == 1
    assert model.with_hold() != model
    # So the checkpoints of a model that is built in code open, whether or not it knows its continuous form.
    assert FULL.replace(continuous=None).fingerprint == FULL.fingerprint


def test_a_file_may_give_the_plant_in_continuous_time():
    model = Model.from_json(json.dumps(HEAD | SPRING | {"continuous": True, "version": 2.0}))
    assert model.to_json() == Model.from_continuous(**SPRING).to_json()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 1.5}, 'needs "version"'),
        ({"version": True}, 'needs "version"'),
        ({"A": np.eye(2).tolist()}, "A is not that of the continuous plant"),
        ({"continuous": [1]}, "continuous must map"),
        ({"kinds": {"y3": {}}}, "unknown channel 'y3'"),
        ({"kinds": {"y0": "angle"}}, "the kind of 'y0': it must be an object"),
        ({"kinds": {"y0": {"totalizer": True}}}, "did you mean 'totaliser'"),
        ({"kinds": {"y0": {"angle": 360}}}, "a range such as"),
        ({"kinds": {"y0": {"period": 0.5}}}, "whole number"),
        ({"kinds": {"c0": {"on_change": True}}}, "is a command"),
    ],
)
def test_a_fault_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        Model.from_json(json.dumps(json.loads(FULL.to_json()) | change))


def test_replace_keeps_the_continuous_form_and_the_kinds_while_they_hold():
    assert FULL.replace(R=2, dt=0.5).continuous is not None
    assert all(
        FULL.replace(**change).continuous is None for change in ({"Q": 1}, {"dt": 1}, {"A": np.eye(2)})
    )
    assert FULL.replace(sensors=["a", "b"]).kinds["b"] == KINDS["y1"]
    assert list(FULL.replace(sensors=["y1"], C=[[0, 1]], R=1, D=0, S=0, D_command=0, y_offset=0).kinds) == [
        "y1",
        "c0",
    ]


def test_words_for_states():
    assert state_values(["Running", "Stopped", " Running"]) == {"Running": 1, "Stopped": 0}
    assert state_values(["OFF", "HEAT"]) == {"HEAT": 1, "OFF": 0}
    assert state_values(["OPEN", "north", "south"]) is None
    assert ChannelKind(states={"OPEN": 1}).state_value("closed") == 0


def test_an_unspecified_time_base_is_refused():
    control = pytest.importorskip("control")
    with pytest.raises(ValueError, match="time base is unspecified"):
        Model.from_system(control.ss(0.5, 1, 1, 0, dt=None), dt=1, Q=1, R=1)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("layout", ["{:.2e}", "{:.3e}", "{:.5f}", "float32"])
def test_a_rounded_singular_covariance_is_as_the_exact_one(seed, layout):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(3 + seed % 3, 1 + seed % 2)) * 10 ** rng.uniform(-1, 0, (3 + seed % 3, 1))
    exact, n = factor @ factor.T, len(factor)
    rounded = (
        exact.astype("f4") if layout == "float32" else np.vectorize(lambda x: float(layout.format(x)))(exact)
    )
    model = Model(A=np.eye(n), C=np.eye(n), Q=rounded, R=1)
    assert_allclose(model.Q, exact, atol=0.01 * exact.max())
    assert np.linalg.eigvalsh(model.Q)[0] > -1e-9 * exact.max()
    assert Model.from_json(model.to_json()) == model


@pytest.mark.parametrize(
    "Q",
    [[[1, 2], [2, 1]], [[1, 1.01], [1.01, 1]], [[1.266e-4, 1.698e-3], [1.698e-3, 0.0225]], [[0, 1], [1, 0]]],
)
def test_what_rounding_cannot_explain_is_refused(Q):
    with pytest.raises(ValueError, match="correlation above 1"):
        Model(A=np.eye(2), C=np.eye(2), Q=Q, R=1)


if __name__ == "__main__":
    DESCRIBED.save(FIXTURES / f"model-v{document.VERSION}.json")
