"""Drift, changes of noise, accepted changes, and readings that say nothing of the plant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from streamslds import Model, Monitor, identify
from streamslds.alarms.visibility import analyse
from streamslds.plants import simulate

PLANT = Model(A=[[0.9]], C=[[1], [2], [-1], [1]], Q=0.1, R=0.04, sensors=list("abcd")).with_sensor_attacks()
NOISE = 0.2


@pytest.fixture(scope="module")
def fitted():
    return identify(feed(4000, 99), sensors=PLANT.sensors)


@pytest.fixture(params=["exact", "identified"])
def model(request, fitted):
    return PLANT if request.param == "exact" else fitted


def feed(count, seed=0):
    return simulate(PLANT, count, seed=seed)[1]


def watch(model, **options):
    return Monitor(model, 5, false_alarm_rate=1e-5, **options)


def test_slow_drift_is_followed_only_by_an_identified_model_that_may_adapt(fitted):
    Y = feed(20_000)
    Y[:, 0] += np.linspace(0, 5 * NOISE, len(Y))
    monitor = watch(fitted)
    (event,) = monitor.update_block(Y).events
    assert (event.kind, event.input) == ("drift", "a")
    assert_allclose(list(monitor.drift.values()), [5 * NOISE, 0, 0, 0], atol=0.5 * NOISE)
    for fixed in (watch(fitted, adapt=False), watch(PLANT)):
        fixed.update_block(Y)
        assert fixed.active == ("a",)
        assert not any(fixed.drift.values())


def test_the_slowest_ramp_that_is_stated_is_seen_and_a_third_of_it_is_not(fitted):
    slope = analyse(fitted, 1e-5)[0].ramp
    for share, seen in ((1, True), (1 / 3, False)):
        Y = feed(5000)
        Y[:, 0] += share * slope * np.arange(len(Y))
        assert watch(fitted).update_block(Y).active[:, 0].any() == seen


def test_an_attack_in_alarm_is_not_learnt(fitted):
    Y, monitor = feed(6000), watch(fitted)
    Y[100:5900, 1] += 10 * NOISE
    raised, cleared = monitor.update_block(Y).events
    assert (raised.index, cleared.index) == pytest.approx((100, 5900), abs=3)
    assert max(map(abs, monitor.drift.values())) < NOISE / 2


def test_noise_that_grows_slowly_is_followed_and_then_forgotten(fitted):
    Y, monitor = feed(40_000), watch(fitted)
    Y[:20_000, 2] += np.random.default_rng(1).normal(0, np.linspace(0, 2.5 * NOISE, 20_000))
    Y[-1, 2] += 9 * NOISE
    assert watch(fitted, adapt=False).update_block(Y[:20_000]).active[-1000:].mean() > 0.1
    block = monitor.update_block(Y)
    assert block.active[:-1].mean() < 0.001
    assert monitor.active == ("c",)


@pytest.mark.parametrize("change", ["level", "noise"])
def test_an_accepted_change_is_the_new_normal(model, change):
    Y, monitor = feed(1500), watch(model)
    Y[100:, 1] += 10 * NOISE * (1 if change == "level" else np.random.default_rng(1).normal(size=1400))
    Y[1400:, 1] += 100 * NOISE
    monitor.update_block(Y[:400])
    (event,) = monitor.accept("b")
    assert (event.state, event.input, monitor.active) == ("cleared", "b", ())
    assert monitor.drift["b"] == pytest.approx(10 * NOISE * (change == "level"), abs=NOISE)
    for one in (Monitor.from_bytes(monitor.to_bytes(), model), monitor):
        assert [(e.input, e.index) for e in one.update_block(Y[400:]).events] == [("b", 1400)]


def test_only_what_is_in_alarm_can_be_accepted():
    monitor = watch(PLANT)
    assert monitor.accept() == ()
    with pytest.raises(ValueError, match="'a' is not in alarm"):
        monitor.accept("a")
    with pytest.raises(ValueError, match="'e'"):
        monitor.accept("e")


def test_a_reset_clears_with_the_size_as_it_stands(model):
    Y, monitor = feed(400), watch(model)
    Y[50:, 0] += 2
    Y[60:, 0] += 4
    (raised,), (cleared,) = monitor.update_block(Y).events, monitor.reset()
    assert (raised.size, cleared.size) == (pytest.approx(2, abs=0.6), pytest.approx(6, abs=0.1))


@pytest.mark.parametrize("forgery", ["bias", "ramp", "stuck", "replay"])
def test_a_forged_reading_stays_out_of_the_cleaned_ones_and_the_state(model, forgery):
    honest = feed(900)
    Y = honest.copy()
    Y[100:, 0] = {
        "bias": Y[100:, 0] + 3,
        "ramp": Y[100:, 0] + np.linspace(0, 20, 800),
        "stuck": 3.0,
        "replay": feed(800, 1)[:, 0] + 3,
    }[forgery]
    ours, plain = (watch(model).update_block(each) for each in (Y, honest))
    assert np.sqrt(np.mean((ours.cleaned - honest)[150:] ** 2, axis=0)).max() < 1.5 * NOISE
    assert np.std((ours.filtered.x - plain.filtered.x)[150:] @ model.C[3]) < NOISE / 2


@pytest.mark.parametrize("value", [0.0, 1.0, 0.123])
def test_a_sensor_that_is_frozen_from_the_first_row_is_found(fitted, value):
    Y, monitor = feed(200), watch(fitted)
    Y[:, 0] = value
    monitor.update_block(Y)
    assert [(event.kind, event.input) for event in monitor.alarms] == [("stuck", "a")]


def wandering(count, seed):
    """A feed whose first sensor has gained a slow disturbance that the log did not have."""
    Y, steps = feed(count, seed), np.random.default_rng(seed).normal(0, NOISE / 9, count)
    Y[:, 0] += lfilter([1], [1, -0.97], steps) * np.linspace(0, 6, count).clip(0, 1)
    return Y


def test_tests_that_a_quiet_feed_strains_are_widened_and_narrow_again(fitted):
    Y, monitor, fixed = wandering(30_000, 3), watch(fitted), watch(fitted, adapt=False)
    ours, theirs = (len(each.update_block(Y).events) for each in (monitor, fixed))
    assert 10 * ours <= theirs and theirs > 20
    assert 1.5 < monitor.caution["a"] <= 3.2
    assert set(fixed.caution.values()) == set(watch(PLANT).caution.values()) == {1}

    later = feed(8000, 4)
    later[100:200, 0] += 8 * NOISE
    again = Monitor.from_bytes(monitor.to_bytes(), fitted)
    block = monitor.update_block(later)
    assert block.active[110:200, 0].all()
    assert_allclose(again.update_block(later).score, block.score, rtol=1e-6)
    assert monitor.caution["a"] < 1.4


@pytest.mark.parametrize("start", [1000, 1250, 1499])
def test_a_weak_attack_hardly_widens_the_tests_that_look_for_it(fitted, start):
    Y = feed(start + 500)
    honest, attacked = watch(fitted), watch(fitted)
    honest.update_block(Y)
    Y[start:, 0] += 0.4 * NOISE
    assert not attacked.update_block(Y).events
    assert attacked.caution["a"] < 1.5 * honest.caution["a"]


def test_a_silent_sensor_keeps_its_tests_as_they_were(fitted):
    Y, monitor = feed(4000), watch(fitted)
    Y[50:100, 0] += 0.7 * NOISE
    Y[100:, 0] = np.nan
    monitor.update_block(Y[:1100])
    before = monitor.caution["a"]
    monitor.update_block(Y[1100:])
    assert 1 < monitor.caution["a"] == before < 2


@pytest.mark.parametrize(("size", "length", "period"), [(3, 30, 100), (2, 100, 300)])
def test_an_attack_that_keeps_coming_back_keeps_being_found(fitted, size, length, period):
    Y, monitor = feed(9000), watch(fitted)
    Y[:, 0] += size * NOISE * (np.arange(len(Y)) % period >= period - length)
    found = monitor.update_block(Y).active[:, 0].reshape(-1, period)[:, -length:].any(axis=1)
    assert found[-20:].mean() >= 0.9
    assert monitor.caution["a"] < 1.2


def test_the_slowest_ramp_that_is_stated_stays_in_alarm(fitted):
    for seed in range(5):
        Y = feed(5000, seed)
        Y[:, 0] += analyse(fitted, 1e-5)[0].ramp * np.arange(len(Y))
        assert watch(fitted).update_block(Y).active[2500:, 0].all()


def test_accepting_a_forged_reading_as_it_ends_leaves_the_sensor_quiet(fitted):
    for seed in range(5):
        Y, monitor = feed(600, seed), watch(fitted)
        Y[100:150, 0] = np.random.default_rng(seed).normal(3, 0.1, 50)
        monitor.update_block(Y[:150])
        monitor.accept("a")
        assert not monitor.update_block(Y[150:]).events


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
@pytest.mark.parametrize(
    ("name", "field"), [("sensors", "variance"), ("tests", "variance"), ("tests", "widening")]
)
def test_a_checkpoint_with_an_impossible_variance_is_refused(fitted, name, field, value):
    monitor = watch(fitted)
    getattr(monitor._watcher.shared, name)[field] = value
    with pytest.raises(ValueError, match="variances are not positive"):
        Monitor.from_bytes(monitor.to_bytes(), fitted)
