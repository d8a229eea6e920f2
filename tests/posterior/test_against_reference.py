"""The compiled posterior, held at every sample to the plain one in `reference`."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from streamslds import Monitor, identify
from streamslds.posterior.plant import plant_of
from streamslds.posterior.prior import BIAS, FROZEN, KEPT, NOISE, RAMP, TESTS
from tests.posterior.reference import Reference
from tests.reference import redundant_plant, simulate

RATE = 1e-4


@pytest.fixture
def full_rank(monkeypatch):
    """Lift the limit on a compiled hypothesis's rank, since the reference has none."""

    def roomy_plant(model):
        plant = plant_of(model)
        settings = plant.settings.copy()
        settings["extra_rank"] = 300
        # A source is dropped when it hardly shows, which these weights never let it do.
        return plant._replace(settings=settings, observability=1e200 * plant.observability)

    monkeypatch.setattr("streamslds.posterior.posterior.plant_of", roomy_plant)


def compiled_hypotheses(monitor):
    """Return each compiled hypothesis's row, by its claim."""
    pool = monitor._watcher.posterior.pool
    found = {}
    for h in np.flatnonzero(pool.hypotheses["live"][:KEPT]):
        shapes = frozenset((j, shape) for j, shape in enumerate(pool.attacks["shape"][h].tolist()) if shape)
        found[shapes, bool(pool.hypotheses["garbage"][h])] = h
    return found


@dataclass
class Course:
    """What happened in a record, so that a test can check that it went through what it was meant to."""

    alarms: list = field(default_factory=list)  # (state, input, reason) of each event of kind "attack"
    leaders: list = field(default_factory=list)  # the leading hypothesis at each sample

    def shapes(self, j):
        return {leader.shape(j) for leader in self.leaders}


def follow(model, Y, tolerance):
    """Compare the two posteriors after each row, and return the course of the record."""
    monitor = Monitor(model, false_alarm_rate=RATE)
    reference = Reference(model, RATE)
    posterior = monitor._watcher.posterior
    pool = posterior.pool
    course = Course()
    for k, y in enumerate(Y):
        step = monitor.update(y)
        reference.update(y)
        course.alarms += [
            (each.state, each.input, each.reason) for each in step.events if each.kind == "attack"
        ]
        course.leaders.append(reference.pool.leader.copy())
        close = {"rtol": tolerance, "atol": tolerance, "err_msg": f"at sample {k}"}

        rows = compiled_hypotheses(monitor)
        assert rows.keys() == reference.pool.by_claim.keys(), k
        for claim, h in rows.items():
            hypothesis = reference.pool.by_claim[claim]
            z = pool.filtered[h, : pool.hypotheses["rank"][h] + 1, model.p + model.n :]
            assert_allclose(pool.hypotheses["weight"][h], hypothesis.weight, **close)
            assert_allclose(z[0], hypothesis.filtered.mean, **close)
            assert_allclose(z[1:].T @ z[1:], hypothesis.filtered.covariance, **close)
        assert_allclose(posterior.shared.tests["square"][:TESTS], reference.tests.square, **close)
        assert_allclose(step.filtered.probability, reference.probability[: model.m], **close)
        if model.levels:
            assert_allclose(step.expected, reference.feed.expected, **close)
            assert_allclose(step.expected_std, reference.feed.expected_std, **close)
        assert set(step.active) == {model.inputs[j] for j in reference.verdict.open}, k
    return course


def exact_record(seed, attacks, missing=0.0, actuators=0):
    """Return a plant and 70 of its rows. `attacks` has (input, rows, values) for each attack."""
    rng = np.random.default_rng(seed)
    model = redundant_plant(rng, actuators)
    U = np.zeros((70, model.m))
    for j, rows, values in attacks:
        U[rows, j] += values
    Y = simulate(model, U, rng)[1]
    Y[rng.random(Y.shape) < missing] = np.nan
    return model, Y


@pytest.mark.usefixtures("full_rank")
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize(
    "attacks",
    [
        pytest.param([(0, slice(15, 45), 9)], id="one"),
        pytest.param([(0, slice(15, 60), 2.5)], id="faint"),
        pytest.param([(0, slice(15, 45), 9), (3, slice(25, 55), -12)], id="two in turn"),
        pytest.param([(0, slice(15, 45), 30), (3, slice(15, 45), -40)], id="two at once"),
    ],
)
def test_an_exact_model_through_the_onset_course_and_end_of_biases(attacks, missing):
    model, Y = exact_record(0, attacks, missing)
    told = follow(model, Y, 1e-8).alarms
    for j, _, _ in attacks:
        assert [state for state, name, _ in told if name == model.inputs[j]] == ["raised", "cleared"]


@pytest.mark.usefixtures("full_rank")
@pytest.mark.parametrize(
    ("shape", "values"),
    [
        pytest.param(RAMP, 0.6 * np.arange(40), id="ramp"),
        pytest.param(NOISE, 8 * np.random.default_rng(0).normal(size=40), id="noise"),
    ],
)
def test_an_exact_model_through_the_other_shapes(shape, values):
    model, Y = exact_record(1, [(2, slice(15, 55), values)], missing=0.1)
    assert shape in follow(model, Y, 1e-8).shapes(2)


@pytest.mark.usefixtures("full_rank")
def test_an_exact_model_through_a_bias_on_an_actuator():
    model, Y = exact_record(2, [(0, slice(15, 45), 3)], missing=0.1, actuators=2)
    assert BIAS in follow(model, Y, 1e-8).shapes(0)


@pytest.mark.usefixtures("full_rank")
def test_an_exact_model_through_rows_of_garbage():
    model, Y = exact_record(3, [])
    Y[20:23] = 300 * np.random.default_rng(0).normal(size=(3, model.p))
    garbage = [leader.garbage for leader in follow(model, Y[:40], 1e-7).leaders]
    assert garbage[19:24] == [0, 1, 2, 3, 0]


@pytest.mark.parametrize("seed", range(3))
def test_the_limit_on_rank_hardly_moves_the_probabilities(seed):
    model, Y = exact_record(seed, [(0, slice(15, 45), 9), (3, slice(25, 55), -12)], missing=0.2)
    block = Monitor(model, false_alarm_rate=RATE).update_block(Y)
    reference = Reference(model, RATE)
    for y, probability, active in zip(Y, block.filtered.probability, block.active, strict=True):
        reference.update(y)
        assert_allclose(probability, reference.probability, atol=0.01)
        assert set(np.flatnonzero(active).tolist()) == reference.verdict.open


@cache
def fitted_plant():
    """Return a model fitted to a plant whose four sensors follow two slow states, and more of its rows."""
    rng = np.random.default_rng(0)
    x = np.zeros((2200, 2))
    for k in range(1, len(x)):
        x[k] = 0.95 * x[k - 1] + 0.3 * rng.normal(size=2)
    bursts = np.repeat(np.exp(0.5 * rng.normal(size=len(x) // 20)), 20)[:, None]
    Y = 10 + x @ [[1, 0.8, 0.2, -0.6], [0.1, 0.6, 1, 0.8]] + 0.05 * bursts * rng.normal(size=(len(x), 4))
    return identify(Y[:2000], sensors=list("abcd")), Y[2000:]


@pytest.mark.usefixtures("full_rank")
@pytest.mark.parametrize("missing", [0, 0.1])
def test_a_fitted_model_through_a_jump_and_its_ending(missing):
    model, Y = fitted_plant()
    Y = Y[:100].copy()
    Y[40:70, 1] += 2
    Y[np.random.default_rng(1).random(Y.shape) < missing] = np.nan
    assert follow(model, Y, 1e-7).alarms == [("raised", "b", None), ("cleared", "b", None)]


@pytest.mark.usefixtures("full_rank")
def test_a_fitted_model_through_a_forgery_that_only_the_levels_see():
    model, Y = fitted_plant()
    Y = Y[:90].copy()
    Y[30:, 1] += 0.012 * np.arange(60)
    assert follow(model, Y, 1e-7).alarms == [("raised", "b", None)]


@pytest.mark.usefixtures("full_rank")
def test_a_fitted_model_through_a_freeze():
    model, Y = fitted_plant()
    Y = Y[:90].copy()
    Y[40:, 2] = Y[39, 2] + 0.01 * np.random.default_rng(0).normal(size=50)
    assert FROZEN in follow(model, Y, 1e-7).shapes(2)


@pytest.mark.usefixtures("full_rank")
def test_a_jump_that_no_other_channel_can_confirm_lapses():
    rng = np.random.default_rng(0)
    Y = lfilter([0.1], [1, -0.995], rng.normal(size=(2350, 2)), axis=0)
    model = identify(Y[:2000], sensors=["a", "b"])
    Y = Y[2000:]
    Y[30:, 0] += 0.7
    course = follow(model, Y, 1e-7)
    assert course.alarms == [("raised", "a", None), ("cleared", "a", "unverifiable")]
