import copy
import json
import pickle
from pathlib import Path

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg, signal

from streamslds import Model

BASE = {"A": [[0.9, 0.1], [0, 0.8]], "C": [[1, 0], [0, 1], [1, 1]], "Q": 0.1, "R": [1, 2, 3]}
HEAD = {"format": "streamslds-model", "version": 1}


def test_defaults_and_short_covariances():
    model = Model(**BASE, B=[[1], [0]], D=0)
    assert (model.n, model.m, model.p) == (2, 1, 3)
    assert_array_equal(model.Q, 0.1 * np.eye(2))
    assert_array_equal(model.R, np.diag([1, 2, 3]))
    assert_array_equal(model.D, np.zeros((3, 1)))
    assert_array_equal(model.P0, np.eye(2))
    assert model.sensors == ("y0", "y1", "y2")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 0]]}, r"A must have shape \(1, 1\), not \(1, 2\)"),
        ({"A": [[1, 0], [1]]}, "A has rows of different lengths"),
        ({"A": [[np.nan, 0], [0, 1]]}, r"A must be finite.*\[0, 0\]"),
        ({"A": [["1", 0], [0, 1]]}, "A must hold real numbers, not '1'"),
        ({"A": np.eye(2) * 1j}, "A must hold real numbers"),
        ({"C": [1, 0]}, r"write a single row as \[\["),
        ({"C": np.ones((2, 3))}, r"C must have a column for each of the 2 states.*\(2, 3\).*transposed"),
        ({"B": [[0, 1]]}, r"B must have a row for each of the 2 states.*\(1, 2\).*transposed"),
        ({"B_command": np.ones((3, 1))}, r"B_command must have a row for each of the 2 states.*\(3, 1\)$"),
        ({"B": [[0], [1]], "commands": ["pump"]}, "give B_command or D_command"),
        ({"inputs": ["leak"]}, "give B or D"),
        ({"B": [1, 0]}, "B must be a matrix"),
        ({"B": np.ones((2, 2)), "D": np.ones((3, 1))}, r"D must have shape \(3, 2\)"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q must be symmetric"),
        ({"Q": [[1e-12, 2e-12], [2e-12, 1e-12]]}, "Q must be positive semidefinite"),
        ({"Q": [[0, 1e-20], [1e-20, 1]]}, "Q must be positive semidefinite"),
        ({"Q": -1}, "Q must be positive semidefinite"),
        ({"R": [1, 0, 1]}, "R must be positive definite"),
        ({"R": np.ones((3, 3))}, "R must be positive definite"),
        ({"S": np.ones((2, 3))}, "joint covariance"),
        ({"dt": np.timedelta64(10**9, "ns")}, "give seconds"),
        ({"dt": 0}, "dt must be a positive number"),
        ({"sensors": "abc"}, "list of names"),
        ({"sensors": ["a", "b"]}, "2 names, but the matrices have 3"),
        ({"sensors": ["a", "b", "a"]}, "'a' 2 times"),
        ({"B_command": [[1], [0]], "commands": ["y0"]}, "both a sensor and a command"),
    ],
)
def test_bad_arguments_name_the_cause(change, message):
    with pytest.raises(ValueError, match=message):
        Model(**BASE | change)


def test_nothing_can_change_a_model():
    A = np.eye(2)
    model = Model(**BASE | {"A": A})
    A[0, 0] = 5
    assert model.A[0, 0] == 1
    for twin in (model, pickle.loads(pickle.dumps(model)), copy.copy(model)):
        assert twin == model
        with pytest.raises(ValueError, match="WRITEABLE"):
            twin.A.flags.writeable = True
        with pytest.raises(AttributeError, match="immutable"):
            twin.A = A


def test_attack_inputs():
    model = Model(**BASE, B_command=[[1, 2], [3, 4]], commands=["pump", "valve"], sensors=["a", "b", "c"])
    attacked = model.with_sensor_attacks(["c", "a"]).with_actuator_attacks("valve")
    assert attacked.inputs == ("c", "a", "valve")
    assert_array_equal(attacked.D, [[0, 1, 0], [0, 0, 0], [1, 0, 0]])
    assert_array_equal(attacked.B, [[0, 0, 2], [0, 0, 4]])
    with pytest.raises(ValueError, match="already has an input named 'a'"):
        attacked.with_sensor_attacks()
    with pytest.raises(ValueError, match="did you mean 'pump'"):
        model.with_actuator_attacks(["pumps"])
    with pytest.raises(ValueError, match="did you mean 'valve'"):
        model.with_actuator_attacks(["VALVE"])


def test_an_identified_model_says_that_it_has_its_attack_inputs():
    model = Model.load(Path(__file__).parents[1] / "fixtures/identified-v1.json")
    with pytest.raises(ValueError, match="an identified model comes with its attack inputs"):
        model.with_sensor_attacks()


def test_sampling_equals_scipy_and_quadrature():
    rng = np.random.default_rng(0)
    A, B, C, G = rng.normal(size=(4, 3, 3))
    model = Model.from_continuous(dt=0.7, A=A, B=B, C=C, Q=G @ G.T, R=1, x_offset=B[:, 0])
    Ad, Bd, *_ = signal.cont2discrete((A, B, C, np.zeros((3, 3))), 0.7)
    Qd, _ = integrate.quad_vec(lambda t: linalg.expm(A * t) @ G @ G.T @ linalg.expm(A.T * t), 0, 0.7)
    for ours, theirs in ((model.A, Ad), (model.B, Bd), (model.x_offset, Bd[:, 0]), (model.Q, Qd)):
        assert_allclose(ours, theirs, rtol=1e-10)


def test_a_stiff_plant_is_sampled_without_overflow():
    model = Model.from_continuous(dt=1, A=np.diag([-1e6, -0.1]), C=np.eye(2), Q=1, R=1)
    assert_allclose(np.diag(model.Q), [0.5e-6, (1 - np.exp(-0.2)) / 0.2], rtol=1e-8)


def test_systems_of_other_libraries():
    matrices = ([[-1.0]], [[2.0]], [[3.0]], [[4.0]])
    named = Model.from_system(control.ss(*matrices, inputs=["pump"], outputs=["level"]), dt=0.5, Q=1, R=1)
    assert (named.commands, named.sensors) == (("pump",), ("level",))
    assert_allclose(named.A, [[np.exp(-0.5)]])
    assert_array_equal(Model.from_system(signal.StateSpace(*matrices), dt=0.5, Q=1, R=1).A, named.A)
    discrete = Model.from_system(signal.StateSpace(*matrices, dt=2), Q=1, R=1)
    assert (discrete.dt, discrete.A[0, 0], discrete.D_command[0, 0]) == (2, -1, 4)
    with pytest.raises(ValueError, match="give the sample period"):
        Model.from_system(control.ss(*matrices), Q=1, R=1)
    with pytest.raises(ValueError, match="sampled every 2"):
        Model.from_system(control.ss(*matrices, 2), dt=1, Q=1, R=1)
    with pytest.raises(TypeError, match="transfer function"):
        Model.from_system(control.tf([1], [1, 1]), Q=1, R=1)


@pytest.mark.parametrize("seed", range(10))
def test_a_file_keeps_every_bit(seed, tmp_path):
    rng = np.random.default_rng(seed)
    optional = {
        "B": rng.normal(size=(2, 4)) * (seed % 2),
        "S": rng.normal(size=(2, 3)) * 0.01,
        "P0": 0,
        "D_command": rng.normal(size=(3, 1)),
        "y_offset": rng.normal(size=3) * 1e9,
        "dt": 0.1,
        "sensors": ["Höhe", '"b"', "c\n"],
    }
    model = Model(**BASE, **{name: value for name, value in optional.items() if rng.random() < 0.6})
    model.save(tmp_path / "plant.json")
    loaded = Model.load(tmp_path / "plant.json")
    for name in [*BASE, *optional, "inputs", "commands"]:
        assert_array_equal(getattr(loaded, name), getattr(model, name), strict=True)
    assert loaded == model != model.replace(Q=0.2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_handwritten_file(encoding, tmp_path):
    (tmp_path / "plant.json").write_text(json.dumps(HEAD | BASE | {"sensor_attacks": True}), encoding)
    assert Model.load(tmp_path / "plant.json") == Model(**BASE).with_sensor_attacks()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{\n,", "not valid JSON.*line 2"),
        ("time,level\n0,1.5\n", "not a model file: a model is JSON"),
        ("[" * 100_000, "nested too deeply"),
        (json.dumps(BASE), "not a model file"),
        (json.dumps(HEAD | BASE | {"version": 4}), "upgrade streamslds"),
        (json.dumps(HEAD | BASE | {"sensor": []}), "did you mean 'sensors'"),
        (json.dumps(HEAD | {"A": 1}), "lacks C, Q, R"),
        ('{"A": 1, "A": 2}', "'A' stands twice"),
    ],
    ids=range(8),
)
def test_a_bad_file_is_named_with_its_fault(text, message, tmp_path):
    (tmp_path / "plant.json").write_text(text)
    with pytest.raises(ValueError, match=rf"plant\.json: .*{message}"):
        Model.load(tmp_path / "plant.json")
