"""With no attack, the tests are standard normal and alarms come at the stated rate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamslds import Monitor, identify
from streamslds.alarms.evidence import BIAS_MEMORIES, TESTS, Lane, Tally
from streamslds.kernel.window import Window
from tests.reference import dense, random_model, redundant_plant, simulate


def false_alarms(model, rate, samples, missing, rng):
    """Return the alarms raised with no attack, as a multiple of those that `rate` promises."""
    Y = simulate(model, np.zeros((samples, model.m)), rng)[1]
    Y[rng.random(Y.shape) < missing] = np.nan
    update = Monitor(model, false_alarm_rate=rate).update
    return sum(event.state == "raised" for y in Y for event in update(y).events) / (rate * samples)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_rate_means_what_it_says(missing):
    rng = np.random.default_rng(0)
    assert 1 / 3 < false_alarms(redundant_plant(rng, actuators=2), 1e-3, 100_000, missing, rng) < 1.5


def test_a_bias_test_is_the_exact_score_of_its_attack_shape():
    rng = np.random.default_rng(1)
    model, K = random_model(rng, 3, 2, 3, x_offset=0, y_offset=0), 12
    Y = np.where(rng.random((K, 3)) < 0.2, np.nan, rng.normal(size=(K, 3)))
    window = Window(model, K)
    lane, tally = Lane(window, window.prior), Tally(np.ones((TESTS + 1, 3)))
    for k, y in enumerate(Y):
        window.append(np.r_[y, 0, 0, 0])
        lane.follow(window, k)
        tally.add(lane)
    # With a tiny prior variance γ and prior mean μ, the dense solve gives û = μ + γ (q − S μ).
    q = dense(model, Y, 1e-9).u / 1e-9
    for i, memory in enumerate(BIAS_MEMORIES):
        for j in range(2):
            shape = np.outer(memory ** np.arange(K)[::-1], np.arange(2) == j)
            shifted = Y - _response(model, shape)
            information = np.sum(shape * (q - dense(model, shifted, 1e-9).u / 1e-9))
            assert_allclose(tally.z[i, j], abs(np.sum(shape * q)) / np.sqrt(information), rtol=1e-6)


def _response(model, U):
    x, Y = np.zeros(model.n), []
    for u in U:
        Y.append(model.C @ x + model.D @ u)
        x = model.A @ x + model.B @ u
    return np.array(Y)


@pytest.mark.parametrize("identified", [False, True])
def test_a_false_alarm_does_not_keep_itself_alive(identified):
    rng = np.random.default_rng(0)
    model = redundant_plant(rng)
    Y = simulate(model, np.zeros((20_000, 8)), rng)[1]
    steps = Monitor(identify(Y[:4000]) if identified else model, false_alarm_rate=3e-3).update_many(Y[4000:])
    cleared = [event for step in steps for event in step.events if event.state == "cleared"]
    assert len(cleared) > 10
    assert np.mean([bool(step.active) for step in steps]) < 0.15
