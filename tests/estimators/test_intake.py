"""Blocks, the forms that samples may take, and steps of any length."""

from collections import namedtuple
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

from streamslds import UNKNOWN, FixedLagSmoother, Model, Monitor, methods
from streamslds.estimators.results import Block, Step
from streamslds.estimators.streaming import StreamingEstimator
from streamslds.formats import checkpoint
from streamslds.kernel.estimates import Estimates

PLANT = Model(
    A=[[0.9, 0.1], [0, 0.7]],
    B_command=[[0.3, 0], [1, -0.7]],
    C=[[1, 0], [0, 1], [1, 1]],
    D_command=[[0, 0], [0.1, 0], [0, 0]],
    Q=0.01,
    R=0.04,
    x_offset=[0.1, 0.2],
    y_offset=[10, 0, -5],
    dt=0.1,
    sensors=["a", "b", "c"],
    commands=["pump", "valve"],
)
KINDS = {"a": {"totaliser": True}, "b": {"angle": (0, 1)}, "c": {"on_change": True}}
SPRING = {"A": [[0, 1], [-4, -0.1]], "B_command": [[0], [1]], "C": np.eye(2), "Q": [0, 1e-3], "R": 1e-3}


class Recorder(StreamingEstimator):
    """Keeps what the intake hands over, a row a sample."""

    def __init__(self, model):
        super().__init__(model, 1, "sbl")
        self.seen, self.steps, self.commands = [], [], []

    def flush(self):
        return []

    def _step(self, sample, system, time, skipped):
        readings, values = sample.readings[0], sample.values[0]
        self.commands.extend(sample.commands.tolist())
        self.seen.append([self.index - 1, np.nan if time is None else time, *readings, *values])
        return Step(self.index - 1, None, skipped)

    def _block(self, samples):
        index = samples.first + np.arange(len(samples.times))
        _, readings, values, _, commands, _ = samples.converted
        self.seen.extend(np.column_stack([index, samples.times, readings, values]).tolist())
        self.commands.extend(commands.tolist())
        return Block(Estimates.of([], 1, 1), Estimates.of([], 1, 1), samples.rows)

    def _as_block(self, result):
        return result

    def _joined(self, parts, rows):
        return replace(parts[0], rows=rows)

    def _retime(self, transition):
        self.steps.append([self.index, *transition.A.ravel(), *transition.drift])


def taken(y, model=PLANT, **keywords):
    recorder = Recorder(model)
    recorder.update(y, **keywords)
    return recorder.seen


@pytest.mark.parametrize("seed", range(12))
def test_blocks_equal_repeated_update_to_the_bit(seed):
    rng = np.random.default_rng(seed)
    arguments = {name: getattr(PLANT, name) for name in ("B_command", "C", "Q", "R", "x_offset", "sensors")}
    continuous = Model.from_continuous(dt=0.1, A=-PLANT.A, **arguments)
    model = (PLANT, PLANT.replace(kinds=KINDS), PLANT.replace(dt=None), continuous)[seed % 4]
    Y, commands = rng.normal(size=(200, 3)).cumsum(axis=0), rng.normal(size=(200, 2))
    Y[rng.random(Y.shape) < 0.1] = np.nan
    commands[1:][rng.random((199, 2)) < 0.3] = np.nan
    commands[1:][rng.random((199, 2)) < 0.1] = UNKNOWN
    times = 1.7e9 + 0.1 * (
        rng.choice([1, 1, 1, 1, 2, 9], 200).cumsum() + rng.uniform(-0.3, 0.3, 200) * (seed > 3)
    )
    one, many, blocks = Recorder(model), Recorder(model), Recorder(model)
    cuts = [0, 0, 1, *np.sort(rng.integers(1, 200, 5)), 200]
    for start, stop in pairwise(cuts):
        stamps = None if stop < 2 or (seed > 7 and stop == 200) else times[start:stop]
        first, some = blocks.index, slice(start, stop)
        rows = blocks.update_block(Y[some], times=stamps, commands=commands[some]).rows
        many.update_many(Y[some], times=stamps, commands=commands[some])
        steps = [
            one.update(Y[k], time=None if stamps is None else times[k], commands=commands[k])
            for k in range(start, stop)
        ]
        assert (first + rows).tolist() == [step.filtered for step in steps]
    for other in (many, blocks):
        assert_array_equal(other.seen, one.seen)
        assert_array_equal(other.commands, one.commands)
        assert (other.steps, other.to_bytes()) == (one.steps, one.to_bytes())


def test_a_command_is_unknown_from_when_it_is_said_to_be_and_throughout_a_gap():
    recorder, nan = Recorder(PLANT), np.nan
    recorder.update([1, 2, 3], commands=[1, 2], time=0)
    recorder.update({"pump": UNKNOWN}, time=0.1)
    recorder.update([1, 2, 3], commands=[nan, None], time=0.2)
    saved = recorder.to_bytes()
    recorder.update({"pump": 5}, time=0.4)
    assert_array_equal(recorder.commands, [[1, 2], [nan, 2], [nan, 2], [nan, nan], [5, 2]])
    restored = Recorder(PLANT)
    restored._restore(checkpoint.unpack(saved)[1])
    restored.update(None)
    assert_array_equal(restored.commands, [[nan, 2]])


def test_the_values_are_the_readings_less_their_known_part_and_then_the_drift():
    (row,) = taken([1, None, 3], commands=[2, -1])
    assert_allclose(row[5:], [1 - 10, np.nan, 3 + 5, 0.6 + 0.1, 2.7 + 0.2], rtol=1e-15)


@pytest.mark.parametrize("kinds", [None, KINDS])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        ({"Y": [[1, 2, 3], [1, np.inf, 3]]}, "row 1: sensor 'b'"),
        ({"Y": [[1, 2, 3], [1, "high", 3]]}, "row 1: y must hold real numbers"),
        ({"commands": [[1, 1], [1e200, 1]]}, "row 1: command 'pump'"),
        ({"commands": [[1, np.nan], [1, 1]]}, "row 0: command 'valve' has had no value"),
        ({"commands": [[1, 1]]}, "one entry for each of the 2 samples"),
        ({"commands": None}, "has commands"),
        ({"times": [1, 1]}, "row 1: time must increase"),
        ({"times": [1, np.nan]}, "row 1: time must be finite"),
        ({"times": [1, 1e6]}, "row 1: .* at most 10000"),
    ],
)
def test_a_refused_row_leaves_no_trace_of_its_block(spoil, message, kinds):
    recorder = Recorder(PLANT.replace(kinds=kinds))
    before = recorder.to_bytes()
    given = {"Y": np.ones((2, 3)), "commands": np.ones((2, 2)), "times": [1, 1.5]} | spoil
    for update in (recorder.update_block, recorder.update_many):
        with pytest.raises(ValueError, match=message):
            update(**given)
    assert (recorder.seen, recorder.to_bytes()) == ([], before)


def test_a_refused_sample_leaves_no_trace_of_its_gap():
    recorder = Recorder(PLANT)
    recorder.update([1, 2, 3], commands=[1, 1], time=0)
    with pytest.raises(ValueError, match="sensor 'c'"):
        recorder.update([1, 2, np.inf], commands=[5, 5], time=1)
    assert recorder.index == 1


def test_a_block_of_huge_gaps_is_refused_before_it_fills_the_memory():
    with pytest.raises(ValueError, match="fewer rows"):
        Recorder(PLANT).update_block(
            np.ones((999, 3)), commands=np.ones((999, 2)), times=900.0 * np.arange(999)
        )


def test_every_form_of_a_sample():
    y, commands = np.array([1.5, 2.5, 3.5]), np.array([4.0, 5.0])
    expected = taken(y, commands=commands)
    for form in (lambda a: a[:, None], lambda a: a.astype(">f8"), lambda a: a.repeat(2)[::2], tuple, list):
        assert taken(form(y), commands=form(commands)) == expected
    assert (
        taken(namedtuple("Row", "b a c")(2.5, 1.5, 3.5), commands=namedtuple("U", "valve pump")(5, 4))
        == expected
    )
    assert taken(namedtuple("Row", "valve c b a pump")(5, 3.5, 2.5, 1.5, 4)) == expected
    assert taken(namedtuple("Row", "x y z")(*y), commands=commands) == expected
    assert taken({"valve": 5, "c": 3.5, "b": 2.5, "a": 1.5, "pump": 4}) == expected
    assert_array_equal(taken(None, commands=commands), taken([np.nan] * 3, commands=commands))
    for bad in (["1", 2, 3], [1, 2], [10**400, 2, 3], np.ones((1, 2, 3)), {"d": 1}):
        with pytest.raises(ValueError, match=r"y |unknown sensor"):
            taken(bad, commands=commands)


def test_every_form_of_a_table():
    polars = pytest.importorskip("polars")
    columns = {"valve": [5, 6], "c": [3.5, None], "b": [2.5, None], "a": [1.5, None], "pump": [4, None]}
    Y, commands = np.array([[1.5, 2.5, 3.5], [np.nan] * 3]), np.array([[4, 5], [4, 6]])
    frame, dates = pd.DataFrame(columns), np.array(["1970-01-01T00:00:01", "1970-01-01T00:00:01.1"], "M8[ns]")
    forms = [
        {"Y": Y, "commands": commands},
        {"Y": Y.astype(">f8")[:, :, None], "commands": np.asfortranarray(commands), "times": dates},
        {"Y": [Y[0], None], "commands": commands.tolist(), "times": [1, None]},
        {"Y": columns},
        {"Y": frame, "times": pd.Series(dates).dt.tz_localize("UTC")},
        {"Y": frame.to_records(index=False)},
        {"Y": list(frame.itertuples(index=False))},
        {"Y": frame[["c", "a", "b"]], "commands": frame[["valve", "pump"]]},
        {"Y": polars.DataFrame(columns), "times": polars.Series(dates)},
    ]
    results = []
    for form in forms:
        for update in (Recorder.update_block, Recorder.update_many):
            update(recorder := Recorder(PLANT), **{"times": [1, 1.1]} | form)
            results.append(recorder.seen)
    for result in results:
        assert_array_equal(result, results[0])


def uneven_run(times, commands):
    """Simulate the spring, and return its readings and the textbook filter's states."""
    rng, A = np.random.default_rng(0), np.array(SPRING["A"])
    x, mean, P, Y, states = np.array([1.0, 0]), np.zeros(2), np.eye(2), [], []
    for h, command in zip(np.diff(times, append=times[-1] + 1), commands, strict=True):
        Y.append(x + 1e-3**0.5 * rng.normal(size=2))
        gain = P @ np.linalg.inv(P + 1e-3 * np.eye(2))
        mean, P = mean + gain @ (Y[-1] - mean), P - gain @ P
        states.append(mean)
        nodes, weights = np.polynomial.legendre.leggauss(12)
        pushes = np.array([expm(A * h * (1 + node) / 2)[:, 1] for node in nodes])
        F, Q, drift = (
            expm(A * h),
            1e-3 * h / 2 * pushes.T * weights @ pushes,
            h / 2 * weights @ pushes * command,
        )
        x, mean, P = F @ x + drift + rng.multivariate_normal([0, 0], Q), F @ mean + drift, F @ P @ F.T + Q
    return np.array(Y), np.array(states)


@pytest.mark.parametrize("window", [1, 4])
def test_a_model_in_continuous_time_uses_each_steps_real_length(window):
    rng = np.random.default_rng(1)
    steps = np.where(np.arange(60) == 40, 4.4, rng.uniform(0.2, 1.9, 60))
    times, commands = 0.25 * steps.cumsum(), rng.normal(size=(60, 1))
    Y, expected = uneven_run(times, commands[:, 0])
    model = Model.from_json(Model.from_continuous(dt=0.25, **SPRING).with_sensor_attacks().to_json())
    smoother = FixedLagSmoother(model, window, methods.Gaussian(0))
    first = smoother.update_many(Y[:30], times=times[:30], commands=commands[:30])
    smoother = FixedLagSmoother.from_bytes(smoother.to_bytes(), model)
    block = smoother.update_block(Y[30:], times=times[30:], commands=commands[30:])
    assert_allclose(
        [*(step.filtered.x for step in first), *block.filtered.x[block.rows]], expected, atol=1e-10
    )
    assert block.filtered.index[-1] == 59 + 3


def test_a_samples_own_step_goes_before_its_real_length():
    recorder = Recorder(Model.from_continuous(dt=1, **SPRING))
    recorder.update([0, 0], commands=[0], time=0, matrices={"A": np.eye(2)})
    recorder.update([0, 0], commands=[0], time=0.5, matrices={"R": 1})
    recorder.update([0, 0], commands=[0], time=1)
    recorder.update([0, 0], commands=[0], time=2)
    assert [step[0] for step in recorder.steps] == [2]


def test_a_monitors_block_equals_its_steps():
    model, rng = PLANT.with_sensor_attacks(), np.random.default_rng(2)
    Y, commands, times = rng.normal(size=(40, 3)), np.zeros((40, 2)), 0.1 * np.r_[:20, 25:45]
    block = Monitor(model).update_block(Y, commands=commands, times=times)
    steps = Monitor(model).update_many(Y, commands=commands, times=times)
    assert_array_equal(block.filtered.x[block.rows], [step.filtered.x for step in steps])
    assert block.events == tuple(event for step in steps for event in step.events)
