"""A detector with no model identifies one from its first samples."""

import math
import pickle

import numpy as np
import pytest

from streamslds import Monitor, identify
from streamslds.plants import simulate
from streamslds.river import AttackDetector
from tests.reference import redundant_plant

NAMES = list("abcdefgh")


@pytest.fixture(scope="module")
def Y():
    Y = simulate(redundant_plant(np.random.default_rng(0)), 400, seed=0)[1]
    Y[360:, 2] += 12
    return Y


def test_it_equals_identify_then_monitor(Y):
    detector, found = AttackDetector(warm_up=300), []
    for k, y in enumerate(Y):
        assert detector.ready == (k >= 300)
        x = {"site": "north"} | dict(zip(NAMES[::-1], y[::-1], strict=True)) | ({"rare": 1} if k < 3 else {})
        found.append(detector.score_one(x))
        detector.learn_one(x)
    model = identify(Y[:300], sensors=NAMES)
    monitor = Monitor(model)
    expected = [step.score / (step.score + monitor.threshold) for step in monitor.update_many(Y)]
    assert detector.plant == model
    assert found == pytest.approx([0.25] * 300 + expected[300:], abs=1e-14)
    assert max(found[:360]) < 0.5 < min(found[360:])
    assert detector.step.active == ("c",)
    assert not detector.clone().ready


def test_times_give_the_period_and_the_gaps(Y):
    kept = np.r_[0:100, 103:200, 230:333]
    times = 0.5 * kept + 1e6 * (kept >= 230)
    detector = AttackDetector(warm_up=300, time="t")
    for time, y in zip(times, Y[kept], strict=True):
        detector.learn_one(dict(enumerate(y), t=time))
        detector = pickle.loads(pickle.dumps(detector)) if time == 20 else detector
        detector.learn_one(dict(enumerate(y), t=time))
    first = Y[:200].copy()
    first[100:103] = math.nan
    assert detector.plant == identify([first, Y[230:333]], sensors=list("01234567"), dt=0.5)
    steps = Monitor(detector.plant).update_many(Y[230:333], times=times[-103:])
    assert (detector.step.score, detector.step.filtered.time) == (steps[-1].score, times[-1])


def test_a_bad_sample_is_refused_when_it_comes():
    detector = AttackDetector(time="t")
    detector.learn_one({"a": 1.0, "t": 5})
    before = pickle.dumps(detector)
    for x, message in [
        ({"a": math.inf, "t": 6}, "'a'"),
        ({"a": 2, "t": 5}, "increase"),
        ({"a": 2}, "no time"),
    ]:
        with pytest.raises(ValueError, match=message):
            detector.learn_one(x)
    assert pickle.dumps(detector) == before


@pytest.mark.parametrize(("width", "message"), [(0, "no feature is a number"), (30, "too few rows")])
def test_a_warm_up_that_gives_no_model_says_why(width, message):
    detector, rows = AttackDetector(warm_up=50), np.random.default_rng(0).normal(size=(50, width))
    for y in rows[:-1]:
        detector.learn_one(dict(enumerate(y), text="1.5"))
    with pytest.raises(ValueError, match=f"50 warm-up samples: {message}"):
        detector.learn_one(dict(enumerate(rows[-1])))
