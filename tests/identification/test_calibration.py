"""Alarms from identified models, and the record of their calibration."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from streamslds import Model, Monitor, identify
from streamslds.model import Calibration
from streamslds.plants import quadruple_tank, simulate

FIXTURE = Path(__file__).parents[1] / "fixtures" / "identified-v1.json"


def events(model, Y, rate=1e-4):
    steps = Monitor(model, false_alarm_rate=rate).update_many(Y)
    return [event for step in steps for event in step.events]


def raised(model, Y, rate=1e-4):
    return [event for event in events(model, Y, rate) if event.state == "raised"]


@pytest.fixture(scope="module")
def plant(random_plant):
    return random_plant(0, Q=0.01)


@pytest.fixture(scope="module")
def model(plant, readings):
    return identify(readings(plant, 5000, 1))


@pytest.fixture(scope="module")
def precise(random_plant, readings):
    """A plant with sensors far finer than two decimals, one of which hardly moves, and its model."""
    plant, scale = random_plant(3, n=2, p=5, R=1e-4), np.array([0.002, 0.1, 0.1, 0.1, 0.1])
    Y = 2.976 + scale * readings(plant, 6000, 1)
    return identify(Y[:4000]), Y[4000:]


def test_a_linear_plant_keeps_about_the_stated_rate(plant, readings, model):
    assert 20 <= len(raised(model, readings(plant, 20000, 2), rate=0.004)) <= 120  # 80 are asked for


def test_heavy_tails_do_not_exceed_the_stated_rate():
    Y = lfilter([1], [1, -0.7], np.random.default_rng(0).standard_t(4, (20000, 4)), axis=0)
    model = identify(Y[:5000])
    assert 6 <= len(raised(model, Y[5000:], rate=0.004)) <= 90  # 60 are asked for
    assert len(raised(model.replace(calibration=None), Y[5000:6500], rate=0.004)) > 20  # and here 6


def test_noise_that_comes_in_bursts_is_told_from_steady_noise():
    rng = np.random.default_rng(0)
    steady = rng.normal(size=(6000, 4))
    bursts = steady * np.where(np.arange(6000) % 600 < 40, 3, 1)[:, None]
    assert identify(steady).calibration.burstiness < 0.05
    assert identify(bursts).calibration.burstiness > 0.25


def test_a_short_log_is_mistrusted_more_if_the_plant_is_slow():
    noise = np.random.default_rng(0).normal(size=(400, 3))
    fast, slow = (
        identify(np.column_stack([noise[:, :2], lfilter([1], [1, -pole], noise[:, 2])])).calibration
        for pole in (0.5, 0.999)
    )
    # Nothing is measured for the echo of a spike on a sensor, so its scale is the root of the widening.
    assert fast.scales["y0"][1] ** 2 == pytest.approx(np.hypot(1, 300 / 390), abs=0.02)
    assert slow.scales["y0"][1] ** 2 > 1.5


@pytest.mark.parametrize(
    ("size", "columns", "delay"), [(5, [2], 4), (5, [2, 5], 4), (1.5, [6], 100), (1e6, [0], 0)]
)
def test_one_attack_gives_one_alarm_on_the_right_sensors(plant, readings, model, size, columns, delay):
    Y = readings(plant, 600, 3)
    Y[100:400, columns] += size
    found = events(model, Y)
    assert sorted(event.input for event in found) == sorted(2 * [f"y{j}" for j in columns])
    for event in found:
        start = 100 if event.state == "raised" else 400
        assert start <= event.index <= start + delay + 25 * (event.state == "cleared")


@pytest.mark.parametrize("seed", range(6))
def test_the_threshold_of_a_short_log_does_not_hang_on_a_few_peaks(random_plant, readings, seed):
    Y = readings(random_plant(seed, Q=0.01), 400, seed)
    for log in (Y[:300], [Y[:200], Y[230:333]]):
        assert 4.5 < Monitor(identify(log)).threshold < 6.5


@pytest.mark.parametrize("seed", range(3))
def test_a_bias_that_the_filter_soaks_up_keeps_its_alarm(seed):
    rig, random = quadruple_tank(), np.random.default_rng(seed)
    pumps = np.repeat(random.uniform(2.5, 3.5, size=(45, 2)), 100, axis=0)
    Y = simulate(rig, 4500, commands=pumps, seed=random)[1]
    model = identify(Y[:4000], commands={"pump1": pumps[:4000, 0], "pump2": pumps[:4000, 1]})
    Y[4200:4300, 1] += 10 * np.sqrt(rig.R[1, 1])
    steps = Monitor(model, false_alarm_rate=1e-5).update_many(Y[4000:], commands=pumps[4000:])
    start, end = (event for step in steps for event in step.events)
    assert (start.input, start.index) == ("y1", 200)
    assert 300 <= end.index <= 330


def test_a_large_offset_neither_alarms_at_start_up_nor_blinds(plant, readings, model):
    shifted = identify(readings(plant, 5000, 1) + 1e8)
    Y = readings(plant, 300, 4)
    Y[200:, 3] += 2
    (ours,), (plain,) = raised(shifted, Y + 1e8), raised(model, Y)
    assert (ours.input, ours.index) == ("y3", plain.index)


@pytest.mark.parametrize("value", [0.0, 7.5])
def test_a_constant_channel_that_moves_is_evidence(plant, readings, value):
    Y = np.column_stack([readings(plant, 1300, 1)[:, :2], np.full(1300, value)])
    model = identify(Y[:1000])
    Y[1200:1210, 2] += 0.1
    assert [(event.input, event.state) for event in events(model, Y[1000:])] == [
        ("y2", "raised"),
        ("y2", "cleared"),
    ]


def test_only_a_run_far_beyond_those_of_the_log_is_stuck(plant, readings):
    Y = readings(plant, 1500, 1)[:, :3]
    Y[:, 0], Y[:, 1] = np.repeat(Y[::5, 0], 5), Y[:, 1] > 0
    model = identify(Y[:1000])
    assert dict(model.calibration.longest_runs) == {"y0": 4, "y2": 0}
    Y[1200:, 1:] = Y[1200, 1:]
    assert [event.input for event in raised(model, Y[1000:]) if event.kind == "stuck"] == ["y2"]


@pytest.mark.parametrize("missing", [0, 0.1])
def test_a_feed_coarser_than_the_log_is_quiet(precise, missing):
    model, Y = precise
    feed = np.where(np.random.default_rng(0).random(Y.shape) < missing, np.nan, Y.round(2))
    assert not raised(model, feed, 1e-5)
    assert not raised(model, feed.astype(np.float32), 1e-5)
    assert raised(model.replace(calibration=Calibration()), feed[:50])


def test_a_coarse_feed_still_shows_an_attack_beyond_its_rounding(precise):
    model, Y = precise
    feed = Y[:200].copy()
    feed[100:, 2] += 0.1
    # The first rounded samples fit a bias on y4 as well.
    found = raised(model, feed.round(2))
    assert 100 <= found[0].index <= 101
    assert (found[-1].input, found[-1].onset) == ("y2", 100)
    assert found[-1].index <= 103


def test_an_attacker_gains_nothing_by_rounding(precise):
    model, Y = precise
    feed = Y[:200].copy()
    feed[100:, 0] = 2.98
    assert raised(model, feed)[0].input == "y0"


@pytest.mark.parametrize("size", [7, 1e6])
def test_a_large_bias_is_not_blamed_on_an_actuator_a_sample_before(size):
    def run(rows, seed):
        pumps = 3 + np.repeat(np.random.default_rng(seed + 999).normal(0, 0.5, (rows // 40 + 16, 2)), 40, 0)
        return simulate(quadruple_tank(), len(pumps), commands=pumps, seed=seed)[1][600:], pumps[600:]

    (Y, pumps), (feed, commands) = (each[:5000] for each in run(5000, 5000)), run(400, 0)
    feed[300:, 0] += size
    model = identify(Y, commands={"pump1": pumps[:, 0], "pump2": pumps[:, 1]})
    assert [event.input for event in Monitor(model).update_block(feed, commands=commands).events] == ["y0"]


def test_an_attack_soon_after_a_strong_one_is_found(plant, readings):
    model = identify(readings(plant, 500, 1))
    Y = readings(plant, 1400, 5)
    Y[100:300, 2] += 10
    Y[340:420, 4] += 1.5
    Y[350, 6] += 20
    Y[1000:1080, 4] += 1.5
    found = raised(model, Y)
    assert {e.input for e in found} == {"y2", "y4", "y6"}
    assert any(e.input == "y4" and 340 <= e.index < 420 for e in found)


@pytest.mark.parametrize("cut", [1, 120, 200])
def test_a_saved_monitor_goes_on_exactly(precise, cut):
    """The cuts fall while the rounding is being learnt, in an episode, and in the recovery from it."""
    model, Y = precise
    feed = Y[:400].copy()
    feed[100:180, 2] += 0.5
    feed = feed.round(2)
    monitor = Monitor(model)
    monitor.update_many(feed[:cut])
    twin = Monitor.from_bytes(monitor.to_bytes(), model)
    ours, theirs = ([(s.score, s.events) for s in one.update_many(feed[cut:])] for one in (monitor, twin))
    assert ours == theirs


def test_an_input_added_later_is_calibrated_like_the_others(plant, readings, model):
    both = np.eye(8)[:, [0]] + np.eye(8)[:, [1]]
    wider = model.replace(
        B=np.pad(model.B, ((0, 0), (0, 1))), D=np.hstack([model.D, both]), inputs=[*model.inputs, "both"]
    )
    Y = readings(plant, 200, 3)
    Y[100:, :2] += 10
    assert [event.input for event in raised(wider, Y)] == ["both"]


def test_the_record_is_an_immutable_value(model):
    calibration = model.calibration
    twins = (
        Calibration.from_dict(json.loads(json.dumps(calibration.to_dict()))),
        pickle.loads(pickle.dumps(calibration)),
    )
    assert {calibration, *twins} == {calibration}
    assert calibration != Calibration()
    with pytest.raises(TypeError):
        calibration.scales["y0"] = ()
    with pytest.raises(AttributeError):
        calibration.tail = ()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "version 1 to 3"),
        ({"burstiness": 2}, "burstiness must be between 0 and 1"),
        ({"levels": {"sizes": [1]}}, "levels must have the entries"),
        ({"resting": {"a": [1, 2, 3, 4]}}, "resting of 'a' must be at most 3 numbers"),
        ({"scale": {}}, "unknown entry 'scale'"),
        ({"scales": [1]}, "scales must map names"),
        ({"scales": {"a": [1, 2]}}, "scales of 'a' must be 8 positive numbers"),
        ({"residual_scales": [0] * 8}, "residual_scales must be a list of positive numbers"),
        ({"tail": [4, 0.01]}, "tail must be a level"),
        ({"tail": [4, 0.01, float("nan")]}, "tail must be finite"),
        ({"longest_runs": {"a": 1.5}}, "longest_runs of 'a' must be a whole number"),
        ({"rounding": {"a": ["x", 1]}}, "rounding of 'a' must hold real numbers"),
    ],
)
def test_a_damaged_record_is_refused(model, change, message):
    with pytest.raises(ValueError, match=message):
        Calibration.from_dict(model.calibration.to_dict() | change)


def test_a_stored_identified_model_still_works():
    model = Model.load(FIXTURE)
    assert model.calibration.to_dict() == json.loads(FIXTURE.read_text())["calibration"]
    monitor = Monitor(model)
    assert [monitor.update(y).active for y in ([5, 10, 15], [5, 10, 15], [5, 13, 15])] == [(), (), ("b",)]


@pytest.mark.skipif(not os.environ.get("STREAMSLDS_DATA"), reason="STREAMSLDS_DATA is not set")
class TestPublicLogs:
    @pytest.fixture
    def score(self):
        from benchmarks import plant_logs

        return lambda name: getattr(plant_logs, name)(Path(os.environ["STREAMSLDS_DATA"]), plant_logs.ours)

    def test_batadal(self, score):
        result = score("batadal")
        assert result.S >= 0.96
        assert result.true_negative_rate >= 0.95
        assert result.located >= 6

    def test_skab(self, score):
        f1, false_alarms = score("skab")
        assert f1 >= 0.78
        assert false_alarms <= 0.10

    def test_tennessee_eastman(self, score):
        assert np.mean(list(score("tennessee_eastman").values())) <= 0.26
