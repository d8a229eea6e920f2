"""Identified models against the true plant, through an independent steady Kalman filter."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_discrete_are
from scipy.signal import lfilter

from streamslds import Model, Monitor, identify
from streamslds.identification import fit
from streamslds.identification.gaps import redraw
from streamslds.identification.realisation import stabilised
from streamslds.identification.regression import Predictor


def innovations(model, Y, commands=None):
    """Return the covariance of the one-step errors on Y, and the covariance that the model claims."""
    P = solve_discrete_are(model.A.T, model.C.T, model.Q, model.R, s=model.S)
    F = model.C @ P @ model.C.T + model.R
    gain = (model.A @ P @ model.C.T + model.S) @ np.linalg.inv(F)
    x, errors = model.x0, []
    for y, c in zip(Y, np.zeros((len(Y), 0)) if commands is None else commands, strict=True):
        errors.append(y - model.C @ x - model.D_command @ c - model.y_offset)
        x = model.A @ x + model.B_command @ c + model.x_offset + gain @ errors[-1]
    settled = np.array(errors[100:])
    return settled.T @ settled / len(settled), F


def assert_predicts_like(model, plant, Y, excess, commands=None):
    errors, claimed = innovations(model, Y, commands)
    best, _ = innovations(plant, Y, commands)
    assert np.trace(np.linalg.solve(best, errors)) / plant.p < 1 + excess
    assert np.trace(np.linalg.solve(claimed, errors)) / plant.p == pytest.approx(1, abs=0.08)
    assert np.abs(np.linalg.eigvals(model.A)).max() < 1


@pytest.mark.parametrize(
    ("n", "p", "Q", "R", "rows", "excess"),
    [
        (4, 8, 0.01, 1, 5000, 0.01),
        (4, 8, 1, 1, 400, 0.1),
        (4, 8, 1, 1e-2, 5000, 0.015),
        (3, 1, 1, 0.1, 5000, 0.01),
        (10, 3, 1, 0.01, 20000, 0.01),
        (6, 30, 1, 0.1, 3000, 0.02),
    ],
)
def test_predicts_almost_as_well_as_the_true_plant(random_plant, readings, n, p, Q, R, rows, excess):
    plant = random_plant(1, n, p, Q, R)
    model = identify(readings(plant, rows, 2))
    assert_predicts_like(model, plant, readings(plant, 4000, 3), excess)
    assert model.n <= n + 3


def test_finds_the_order_and_the_poles(readings):
    A = np.array([[0.8, 0.5, 0], [-0.5, 0.8, 0], [0, 0, -0.7]])
    plant = Model(A=A, C=np.random.default_rng(0).standard_normal((5, 3)), Q=1, R=0.1)
    model = identify(readings(plant, 20000, 1))
    assert model.n == 3
    assert np.sort(np.linalg.eigvals(model.A)) == pytest.approx(np.sort(np.linalg.eigvals(A)), abs=0.01)


@pytest.mark.parametrize("order", [1, 3, 60])
def test_a_stated_order_is_kept(random_plant, readings, order):
    model = identify(readings(random_plant(0, p=2), 400, 1), order=order, dt=0.5)
    assert (model.n, model.dt) == (order, 0.5)


def test_commands_get_their_true_response(random_plant, readings):
    plant = random_plant(4, p=3, Q=0.1, R=0.1, commands=2).replace(D_command=[[0.5, 0], [0, 0], [0, -1]])
    commands = 50 + np.random.default_rng(0).standard_normal((14000, 2))
    Y = readings(plant, 14000, 1, commands)
    model = identify(Y[200:10000], commands={"pump": commands[200:10000, 0], "valve": commands[200:10000, 1]})
    assert model.inputs == ("y0", "y1", "y2", "pump", "valve")
    assert model.D_command == pytest.approx(plant.D_command, abs=0.04)
    for power in range(5):
        ours, true = (m.C @ np.linalg.matrix_power(m.A, power) @ m.B_command for m in (model, plant))
        assert ours == pytest.approx(true, abs=0.08)
    assert_predicts_like(model, plant, Y[10000:], 0.03, commands[10000:])


def test_a_plant_under_feedback_is_not_mistaken_for_its_controller():
    random = np.random.default_rng(0)
    x, rows = 0.0, []
    for w, v, setpoint in random.standard_normal((10000, 3)):
        y = x + 0.1 * v
        command = 0.5 * (setpoint - y)
        rows.append((y, command))
        x = 0.9 * x + command + 0.3 * w
    y, command = np.transpose(rows)
    model = identify(y, commands={"valve": command}, feedthrough=False)
    assert not model.D_command.any()
    assert (model.C @ model.B_command).item() == pytest.approx(1, abs=0.02)
    assert (model.C @ model.A @ model.B_command).item() == pytest.approx(0.9, abs=0.02)


def test_a_command_that_never_moved_gets_no_attack_input(random_plant, readings):
    command = np.full(500, 0.1)
    command[::7] = np.nan
    model = identify(readings(random_plant(0, p=2), 500, 1), commands={"idle": command})
    assert (model.commands, model.inputs) == (("idle",), ("y0", "y1"))


@pytest.mark.parametrize("kind", ["scattered", "rows", "stretch", "long gap"])
def test_missing_readings_do_not_bias_the_noise(random_plant, readings, kind):
    plant = random_plant(1, R=0.1)
    Y = readings(plant, 4000, 2)
    random = np.random.default_rng(0)
    missing = {
        "scattered": random.random(Y.shape) < 0.2,
        "rows": random.random(len(Y)) < 0.1,
        "stretch": np.s_[1000:2000, 3],
        "long gap": np.s_[1000:2000],
    }
    Y[missing[kind]] = np.nan
    assert_predicts_like(identify(Y), plant, readings(plant, 4000, 3), 0.04)


def test_missing_readings_are_drawn_from_their_exact_law():
    random = np.random.default_rng(0)
    first, second, noise = np.array([[0.5, 0.3], [-0.2, 0.4]]), np.diag([0.2, -0.3]), np.eye(2) + 0.5
    predictor = Predictor(np.hstack([np.zeros((2, 2)), first, second]), np.zeros(2), noise, np.eye(6))
    record, hole = random.standard_normal((10, 2)), np.zeros((10, 2), dtype=bool)
    hole[[3, 4, 4, 6], [0, 0, 1, 1]] = True
    residual = np.eye(20) - np.kron(np.eye(10, k=-1), first) - np.kron(np.eye(10, k=-2), second)
    precision, at = residual.T @ np.kron(np.eye(10), np.linalg.inv(noise)) @ residual, hole.ravel()
    covariance = np.linalg.inv(precision[at][:, at])
    mean = -covariance @ precision[at][:, ~at] @ record[~hole]

    def draw(normals):
        redraw(record, hole, predictor, type("Fixed", (), {"standard_normal": lambda self, _: normals})())
        return record[hole]

    assert draw(np.zeros(4)) == pytest.approx(mean, abs=1e-12)
    root = np.array([draw(unit) - mean for unit in np.eye(4)])
    assert root.T @ root == pytest.approx(covariance, abs=1e-12)


def test_records_are_not_joined_end_to_start(readings):
    plant = Model(A=[[0.995]], C=[[1]], Q=1, R=0.01)
    Y = readings(plant, 40000, 0)
    records = [Y[start : start + 100] for start in range(0, 40000, 800)]
    assert_predicts_like(identify(records), plant, Y[:4000], 0.02)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_and_offsets_do_not_matter(random_plant, readings, factor):
    Y = readings(random_plant(2, p=3), 1000, 0)
    scale = np.array([factor, 1, 1 / factor])
    plain, scaled = identify(Y), identify((Y + 1e4) * scale)
    np.testing.assert_allclose(scaled.A, plain.A, atol=1e-7)
    np.testing.assert_allclose(scaled.C / scale[:, None], plain.C, atol=1e-7)
    np.testing.assert_allclose(scaled.R / np.outer(scale, scale), plain.R, atol=1e-7)


def test_a_wild_reading_does_not_blind_its_sensor(random_plant, readings):
    plant = random_plant(1, p=3)
    Y = readings(plant, 2000, 2)
    Y[[10, 900], 1] = -9999, 1e30
    result = fit(Y)
    assert [channel.note for channel in result.channels] == ["", "2 wild left out", ""]
    assert_predicts_like(result.model, plant, readings(plant, 4000, 3), 0.03)


def test_reports_on_each_channel():
    white, drive = np.random.default_rng(0).standard_normal((2, 20000))
    slow = lfilter([3], [1, -0.9], drive)
    Y = np.column_stack([slow, white, np.full(20000, 0.1), slow > 0])
    shares = []
    result = fit(Y, sensors=["slow", "white", "fixed", "switch"], progress=shares.append)
    slow, white, fixed, switch = result.channels
    assert (slow.name, slow.explained, slow.error) == (
        "slow",
        pytest.approx(0.81, abs=0.01),
        pytest.approx(3, rel=0.02),
    )
    assert white.explained == pytest.approx(0, abs=0.01)
    assert (fixed.explained, fixed.note, switch.note, slow.note) == (None, "constant", "binary", "")
    assert (result.rows, shares[-1], shares) == (20000, 1, sorted(shares))


@pytest.mark.parametrize("seed", range(25))
def test_any_mix_of_awkward_channels_gives_a_stable_model(seed):
    random = np.random.default_rng(seed)
    rows = int(random.choice([45, 100, 600]))
    k, walk = np.arange(rows), random.standard_normal(rows).cumsum()
    kinds = [walk, 2 * walk + 1, walk.round(), walk > walk.mean(), 0 * k, 0 * k + 0.1, k, 1.02**k]
    kinds += [np.sin(k / 3), k % 2, k == rows // 2, np.repeat(walk[::5], 5), random.standard_cauchy(rows)]
    Y = np.column_stack([kinds[i] for i in random.choice(len(kinds), random.integers(1, 8))]).astype(float)
    Y *= 10.0 ** random.integers(-6, 7, Y.shape[1])
    Y[random.random(Y.shape) < random.choice([0, 0.1])] = np.nan
    model = identify(Y)
    assert np.abs(np.linalg.eigvals(model.A)).max() < 1
    assert Model.from_json(model.to_json()) == model
    assert np.isfinite([step.score for step in Monitor(model).update_many(Y[:60])]).all()


def test_stabilising_moves_only_the_unstable_poles():
    basis = np.random.default_rng(0).standard_normal((4, 4))
    A = np.array([[0, 1.2, 0, 0], [-1.2, 0, 0, 0], [0, 0, 0.5, 0], [0, 0, 0, -2]])
    poles = np.linalg.eigvals(stabilised(basis @ A @ np.linalg.inv(basis), 0.99))
    assert np.sort(poles) == pytest.approx([-0.99, -0.99j, 0.99j, 0.5])


def test_memory_is_a_small_multiple_of_a_long_log():
    Y = 1e9 + lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal((400_000, 3)), axis=0)
    identify(Y[:400])
    tracemalloc.start()
    model = identify(Y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * Y.nbytes
    assert np.linalg.eigvals(model.A) == pytest.approx([0.9] * 3, abs=0.005)


def test_a_data_frame_names_its_sensors_and_is_left_alone(random_plant, readings):
    pandas = pytest.importorskip("pandas")
    Y = readings(random_plant(0, p=2), 300, 0)
    Y[5, 0] = np.nan
    frame = pandas.DataFrame(Y, columns=["level", "flow"], copy=True)
    assert identify(frame) == identify(Y, sensors=["level", "flow"])
    np.testing.assert_array_equal(frame, Y)


GOOD = np.random.default_rng(0).standard_normal((100, 2))


@pytest.mark.parametrize(
    ("Y", "options", "message"),
    [
        (GOOD[:20], {}, "too few rows: 2 channels need at least 40"),
        (GOOD[:0], {}, "too few rows"),
        ([], {}, "too few rows"),
        (GOOD * np.nan, {}, "too few rows"),
        (GOOD * [1, np.nan], {"sensors": ["a", "b"]}, "'b' has 0 readings"),
        (GOOD * [1, np.inf], {}, "must be finite"),
        ([["1", "x"]] * 100, {}, "real numbers"),
        ([[1, 2], [3]], {}, "different lengths"),
        ([GOOD, GOOD[:, :1]], {}, "record 1 of Y has 1 columns"),
        (np.zeros((100, 501)), {}, "at most 500"),
        (GOOD, {"sensors": ["a"]}, "1 names, but Y has 2 columns"),
        (GOOD, {"sensors": ["a", "a"]}, "'a' 2 times"),
        (GOOD, {"commands": {"y0": GOOD[:, 0]}}, "both a sensor and a command"),
        (GOOD, {"commands": {"c": [1, 2]}}, r"command 'c' must have shape \(100,\)"),
        (GOOD, {"commands": {"c": [None] * 100}}, "command 'c' has no value"),
        ([GOOD, GOOD], {"commands": {"c": GOOD[:, 0]}}, "commands covers 1 records"),
        (GOOD, {"order": 0}, "order must be between"),
        (GOOD, {"dt": -1}, "dt must be a positive number"),
    ],
)
def test_bad_input_is_named(Y, options, message):
    with pytest.raises(ValueError, match=message):
        identify(Y, **options)


def test_named_columns_are_picked_by_name():
    Y = np.random.default_rng(0).normal(size=(200, 3)) * [1, 10, 100]
    columns = dict(zip("abc", Y.T, strict=True))
    expected = identify(Y[:, [2, 0]], sensors=["c", "a"])
    assert identify(columns, sensors=["c", "a"]) == expected
    assert identify(pd.DataFrame(columns), sensors=["c", "a"]) == expected
    assert identify(columns).sensors == ("a", "b", "c")
    with pytest.raises(ValueError, match="each name to a column"):
        identify([{"a": 1.0}, {"a": 2.0}])
