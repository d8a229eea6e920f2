"""However river calls the estimators, they answer as one Monitor that takes each sample once."""

import copy
import math
import pickle
from datetime import datetime, timedelta

import numpy as np
import pytest
from river import base, compose, evaluate, metrics, preprocessing

from streamslds import Monitor
from streamslds.river import AttackDetector, AttackFilter, StateEstimator
from streamslds.river.stepper import Reading, Stepper


class Recorder(base.Regressor):
    def __init__(self):
        self.asked, self.taught = [], []

    def predict_one(self, x):
        self.asked.append(x)
        return 0.0

    def learn_one(self, x, y):
        self.taught.append(x)


def features(model, samples, times=None):
    rows = []
    for step in Monitor(model).update_many(samples, times=times):
        u = dict(zip(model.inputs, step.filtered.u, strict=True))
        rows.append(
            {f"state_{name}": value for name, value in zip(model.states, step.filtered.x, strict=True)}
            | {f"input_{name}": value for name, value in u.items()}
            | {f"clean_{name}": value for name, value in zip(model.sensors, step.cleaned, strict=True)}
        )
    return rows


def scores(model, samples, times=None):
    monitor = Monitor(model)
    steps = monitor.update_many(samples, times=times)
    return pytest.approx([s.score / (s.score + monitor.threshold) for s in steps], abs=1e-14)


def run(detector, samples):
    found = []
    for x in samples:
        found.append(detector.score_one(x))
        detector.learn_one(x)
    return found


def only(rows, keys):
    return [{key: row[key] for key in keys} for row in rows]


LAYOUTS = {
    "alone": lambda estimator: estimator,
    "after a copy": lambda estimator: compose.Discard("label") | estimator,
    "in a union": lambda estimator: estimator + (compose.Select("pump1") | preprocessing.StandardScaler()),
    "nested in a union": lambda estimator: (compose.Discard("label") | estimator) + compose.Select("pump1"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_transformer_steps_once_in_progressive_validation(tank, samples, layout):
    recorder = Recorder()
    pipeline = LAYOUTS[layout](StateEstimator(tank)) | recorder
    evaluate.progressive_val_score([(x, 0.0) for x in samples], pipeline, metrics.MAE())
    expected = features(tank, samples)
    assert only(recorder.asked, expected[0]) == expected
    assert only(recorder.taught, expected[0]) == expected


@pytest.mark.parametrize("layout", LAYOUTS)
def test_transformer_steps_once_when_learning_during_predict(tank, samples, layout):
    # In this mode river itself calls learn_one three times on the last step of a nested pipeline.
    time, recorder = "t" if layout == "nested in a union" else None, Recorder()
    pipeline = LAYOUTS[layout](StateEstimator(tank, time=time)) | recorder
    dataset = [(x | {"t": k}, 0.0) for k, x in enumerate(samples)]
    with compose.learn_during_predict():
        evaluate.progressive_val_score(dataset, pipeline, metrics.MAE())
    expected = features(tank, samples)
    assert only(recorder.asked, expected[0]) == only(recorder.taught, expected[0]) == expected


def test_learning_first_then_transforming_a_copy(tank, samples):
    estimator, found = StateEstimator(tank), []
    for x in samples:
        estimator.learn_one(x)
        found.append(estimator.transform_one(dict(x)))
    assert found == features(tank, samples)


def test_the_same_dictionary_learned_again_is_a_new_sample(tank, samples):
    recorder = Recorder()
    pipeline = StateEstimator(tank) | recorder
    for _ in range(5):
        pipeline.learn_one(samples[0], 0.0)
    assert recorder.taught == features(tank, [samples[0]] * 5)


def test_with_delayed_labels_each_sample_is_learned_once(tank, samples):
    recorder = Recorder()
    dataset = [(x, 0.0) for x in samples]
    evaluate.progressive_val_score(dataset, StateEstimator(tank) | recorder, metrics.MAE(), delay=3)
    assert recorder.taught == features(tank, samples)


@pytest.mark.parametrize("wrap", [lambda d: d, AttackFilter, lambda d: compose.Discard("label") | d])
def test_detector_scores_as_the_monitor(tank, samples, wrap):
    assert run(wrap(AttackDetector(tank)), samples) == scores(tank, samples)


def test_detector_and_filter_in_progressive_validation(tank, samples):
    dataset = [(x, 50 <= k < 80) for k, x in enumerate(samples)]
    detector = AttackDetector(tank)
    assert evaluate.progressive_val_score(dataset, detector, metrics.ROCAUC()).get() > 0.8
    guard = AttackFilter(detector.clone())
    assert evaluate.progressive_val_score(dataset, guard, metrics.ROCAUC()).get() > 0.8
    assert detector.step.filtered.index == guard.anomaly_detector.step.filtered.index == len(samples) - 1


def test_filter_shields_later_steps_and_keeps_the_clock_running(tank, samples):
    detector, recorder = AttackDetector(tank), Recorder()
    pipeline, events = AttackFilter(detector) | recorder, []
    for k, x in enumerate(samples):
        pipeline.predict_one(x)
        pipeline.learn_one(x | {"k": k}, 0.0, w=1.0)
        events += detector.step.events
    monitor = Monitor(tank)
    steps = monitor.update_many(samples)
    taught = [x["k"] for x in recorder.taught]
    assert taught == [k for k, step in enumerate(steps) if step.score <= monitor.threshold]
    assert not set(taught) & set(range(50, 80)) and taught[-1] == 119
    assert events == [event for step in steps for event in step.events]
    assert [(e.state, e.input) for e in events] == [("raised", "level2"), ("cleared", "level2")]


@pytest.mark.parametrize("seed", range(3))
def test_scoring_other_samples_changes_nothing(tank, samples, seed):
    random = np.random.default_rng(seed)
    pestered, calm, found = AttackDetector(tank), AttackDetector(tank), []
    for x in samples:
        for _ in range(random.integers(2)):
            pestered.score_one(x | {"level1": random.normal(0, 100), "pump1": 9.0})
        found.append(pestered.score_one(x))
        assert pestered.score_one(dict(x)) == found[-1]
        if random.random() < 0.3:
            before = pickle.dumps(pestered)
            pestered.score_one(x | {"level3": 50.0})
            assert pickle.dumps(pestered) == before
        pestered.learn_one(x)
        calm.learn_one(x)
        assert pestered.step.events == calm.step.events
    assert found == scores(tank, samples)


def test_the_usual_order_of_calls_costs_one_update_a_sample(tank, samples, monkeypatch):
    calls, update = [], Monitor.update
    monkeypatch.setattr(Monitor, "update", lambda *args, **kw: calls.append(1) or update(*args, **kw))
    pipeline = AttackFilter(AttackDetector(tank)) | Recorder()
    evaluate.progressive_val_score([(x, 0.0) for x in samples], pipeline, metrics.MAE())
    pipeline = compose.Discard("label") | StateEstimator(tank) | Recorder()
    evaluate.progressive_val_score([(x, 0.0) for x in samples], pipeline, metrics.MAE())
    assert len(calls) == 2 * len(samples)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))])
def test_a_copy_made_mid_attack_carries_on(tank, samples, duplicate):
    detector = AttackDetector(tank)
    found = run(detector, samples[:65])
    detector.score_one(samples[0])
    assert found + run(duplicate(detector), samples[65:]) == scores(tank, samples)


def test_a_time_identifies_samples_and_shows_gaps(tank, samples):
    del samples[30:35]
    times = [datetime(2024, 1, 1) + timedelta(seconds=k) for k in range(120) if not 30 <= k < 35]
    estimator, found = StateEstimator(tank, time="at"), []
    buffer = {}
    for x, time in zip(samples, times, strict=True):
        buffer.update(x, at=time)
        found.append(estimator.transform_one(buffer))
        estimator.learn_one(buffer)
        estimator.learn_one(dict(buffer))
        assert estimator.transform_one(dict(buffer)) == found[-1]
    assert found == features(tank, samples, times)
    assert estimator.step.filtered.index == 119


def test_reset_lets_a_stream_go_on_after_a_huge_gap(tank, samples):
    detector = AttackDetector(tank, time="t")
    detector.learn_one(samples[0] | {"t": 0})
    with pytest.raises(ValueError, match="reset"):
        detector.learn_one(samples[1] | {"t": 1e6})
    detector.score_one(samples[55] | {"t": 1})
    detector.reset()
    assert run(detector, [x | {"t": 1e6 + k} for k, x in enumerate(samples)]) == scores(tank, samples)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"level1": math.inf}, "level1"),
        ({"level1": "high"}, "level1"),
        ({"pump2": [1, 2]}, "pump2"),
        ({"t": None}, "no time"),
        ({"t": 3}, "time must increase"),
    ],
)
def test_a_refused_sample_changes_nothing(tank, samples, change, message):
    timed = [x | {"t": k} for k, x in enumerate(samples)]
    detector = AttackDetector(tank, time="t")
    found = run(detector, timed[:55])
    for call in (detector.score_one, detector.learn_one):
        detector.score_one(timed[55] | {"level4": 9})
        with pytest.raises(ValueError, match=message):
            call(timed[55] | change)
    assert found + run(detector, timed[55:]) == scores(tank, samples)


def test_cleaned_readings_lose_the_attack_and_fill_what_is_missing(tank, samples):
    model = tank.replace(D_command=np.full((4, 2), 0.5), y_offset=np.full(4, -3.0))
    estimator = StateEstimator(model)
    for x in samples[:70]:
        estimator.learn_one(x)
    x = samples[70]
    found = estimator.transform_one({"level1": math.nan, "level2": x["level2"], "level4": x["level4"]})
    assert found["clean_level2"] == pytest.approx(x["level2"] - 1.0, abs=0.15)
    assert found["clean_level4"] == x["level4"]
    assert found["clean_level1"] == pytest.approx(found["state_h1"], rel=1e-12)
    assert found["clean_level3"] == pytest.approx(found["state_h3"], rel=1e-12)


def test_one_channel_a_sample_gives_each_event_once(tank, samples):
    del samples[90]["level3"]
    detector, events = AttackDetector(tank, time="t"), []
    assert StateEstimator(tank, time="t").transform_one({"level1": 12.0, "t": 0}) == {}
    for k, x in enumerate(samples):
        for name, value in x.items():
            detector.score_one({name: value, "t": k})
            detector.learn_one({name: value, "t": k})
            events += detector.step.events if detector.step else ()
    steps = Monitor(tank).update_many(samples, times=range(120))
    assert events == [event for step in steps for event in step.events]
    assert events
    assert detector.step.score == steps[-1].score


def test_commands_hold_across_a_reset_and_must_come_first(tank, samples):
    detector, bare = AttackDetector(tank), [{name: x[name] for name in tank.sensors} for x in samples]
    with pytest.raises(ValueError, match="'pump2' has had no value yet"):
        detector.learn_one(bare[0] | {"pump1": 9.0})
    with pytest.raises(ValueError, match="'pump1' has had no value yet"):
        detector.learn_one(bare[0] | {"pump2": 9.0})
    detector.learn_one(samples[0])
    detector.reset()
    assert run(detector, bare) == scores(tank, samples)


def test_a_pickle_that_holds_a_monitor_and_readings_carries_on(tank, samples):
    timed, monitor = [x | {"t": float(k)} for k, x in enumerate(samples)], Monitor(tank)
    names = tank.sensors + tank.commands
    step = monitor.update_many(samples[:64], times=range(64))[-1]
    since = [Reading(tuple(x[name] for name in names), x["t"]) for x in timed[64:67]]
    state = {"model": tank, "threshold": monitor.threshold, "keys": names, "_time": "t", "step": step}
    state |= {"_last": since[-1], "_commands": (3.0, 3.0), "_saved": monitor.to_bytes(), "_since": since}
    detector = AttackDetector(tank, time="t")
    detector._stepper = Stepper.__new__(Stepper)
    detector._stepper.__setstate__(state | {"_monitor": None, "_ahead": None, "_objects": []})
    rest = [timed[66], *({k: v for k, v in x.items() if k != "pump1"} for x in timed[67:])]
    assert run(AttackDetector(tank), samples[:66]) + run(detector, rest) == scores(tank, samples)


def test_features_that_match_no_sensor_are_pointed_out(tank):
    with pytest.warns(UserWarning, match="none of the model's sensors .*'level1'.*'Level 1'"):
        AttackDetector(tank).learn_one({"Level 1": 12.0, "pump1": 3, "pump2": 3})


def test_bad_arguments_are_refused_at_once(tank):
    with pytest.raises(ValueError, match="method"):
        AttackDetector(method="sbll")
    with pytest.raises(ValueError, match="warm_up"):
        AttackDetector(warm_up=5)
    with pytest.raises(TypeError, match="Model"):
        StateEstimator("tank.json")
    with pytest.raises(TypeError, match="AttackDetector"):
        AttackFilter(tank)
    with pytest.raises(ValueError, match="below 1"):
        AttackFilter(AttackDetector(tank), threshold=4.5)
    with pytest.raises(TypeError, match="dictionary"):
        AttackDetector(tank).score_one([1, 2, 3, 4])


def test_a_pickle_of_a_later_version_says_to_upgrade(tank):
    state = AttackDetector(tank)._stepper.__getstate__()
    with pytest.raises(ValueError, match="upgrade streamslds"):
        Stepper.__new__(Stepper).__setstate__(state | {"version": state["version"] + 1})


@pytest.mark.parametrize("holder", [float, np.array])
def test_a_sample_that_is_changed_after_its_score_is_learned_as_it_then_stands(tank, samples, holder):
    detector = AttackDetector(tank)
    found = []
    for sample in samples:
        x = sample | {"level1": holder(99.0)}
        detector.score_one(x)
        if holder is float:
            x["level1"] = sample["level1"]
        else:
            x["level1"][...] = sample["level1"]
        detector.learn_one(x)
        found.append(detector.score_one(x))
    assert found == scores(tank, samples)
