"""The ordering of samples, against a plain monitor that is given the tidy feed."""

from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamslds import Monitor
from streamslds.estimators.as_dict import estimate_as_dict, event_as_dict
from streamslds.formats.envelope import STREAM
from streamslds.plants import quadruple_tank, simulate
from streamslds.stream import Stream
from tests.service.harness import OPTIONS, PLANT, readings, unbroken

Y = readings(400)
LABELS = {
    "seq": lambda k: {"seq": k},
    "time": lambda k: {"time": float(k)},
    "both": lambda k: {"seq": k, "time": float(k)},
    "session": lambda k: {"seq": k, "session": "s"},
    "session and time": lambda k: {"seq": k, "time": float(k), "session": "s"},
}
every_label = pytest.mark.parametrize("label", LABELS.values(), ids=LABELS)


def run(samples, model=PLANT, **options):
    """Offer (row of Y, labels) pairs. Return the steps, and the counters that are not zero."""
    stream = Stream(Monitor(model, **OPTIONS), **options)
    for k, labels in samples:
        stream.offer(stream.check(Y[k], **labels))
    progress, rest = stream.advance(), stream.flush()
    indices = [estimate.index for estimate in progress.smoothed + rest.smoothed]
    assert indices == list(range(stream.monitor.index))
    return progress.steps + rest.steps, {name: n for name, n in asdict(stream.counters).items() if n}


def assert_tidy(steps, rows):
    """The steps are those of a monitor that saw these rows of Y in their places, and no others."""
    tidy = np.full((max(rows) + 1, PLANT.p), np.nan)
    tidy[rows] = Y[rows]
    expected = unbroken(tidy)[0]
    assert [step.filtered.index for step in steps] == rows
    for step, k in zip(steps, rows, strict=True):
        assert np.array_equal(step.filtered.x, expected[k].filtered.x)


@every_label
def test_gaps_become_missing_samples(label):
    rows = [*range(20), *range(23, 50), *range(250, 270), 300]
    steps, counters = run((k, label(k)) for k in rows)
    assert_tidy(steps, rows)
    assert counters == {"samples": len(rows), "missing": 3 + 200 + 30}


@every_label
@pytest.mark.parametrize("again", [range(299, 300), range(280, 300), range(300)], ids=["one", "some", "all"])
def test_resent_samples_count_once(label, again):
    steps, counters = run((k, label(k)) for k in [*range(300), *again, *range(300, 320)])
    assert_tidy(steps, list(range(320)))
    assert counters.pop("resent", 0) == len(again) * ("session" in label(0))
    assert counters == {"samples": 320, "duplicates": len(again)}


@pytest.mark.parametrize("label", ["seq", "time", "both"])
def test_late_samples_are_dropped_and_counted(label):
    rows = [*range(20), *range(26, 40)]
    steps, counters = run((k, LABELS[label](k)) for k in [*rows[:25], *range(20, 26), *rows[25:]])
    assert_tidy(steps, rows)
    assert counters == {"samples": len(rows), "missing": 6, "late": 6}


@pytest.mark.parametrize("label", ["time", "both", "session and time"])
@pytest.mark.parametrize("wild", [80.0, 3600.0, 1e18, 1e100])
def test_one_wild_time_costs_nothing(label, wild):
    steps, counters = run((k, LABELS[label](k) | ({"time": wild} if k == 30 else {})) for k in range(60))
    assert_tidy(steps, list(range(60)))
    assert counters == {"samples": 60, "wild": 1}


@pytest.mark.parametrize("dt", [1.0, None])
@pytest.mark.parametrize("label", ["time", "both", "session and time"])
@pytest.mark.parametrize("where", [[0], [1], [30], [30, 31], [30, 32, 33, 34]], ids=str)
@pytest.mark.parametrize("wild", [-1e9, 500.0, 1e12])
def test_wild_times_anywhere_do_not_wedge(dt, label, where, wild):
    samples = [(k, LABELS[label](k) | ({"time": wild + k} if k in where else {})) for k in range(120)]
    steps, counters = run(samples, PLANT.replace(dt=dt))
    assert counters["samples"] >= 120 - len(where)
    assert [step.filtered.time for step in steps[-50:]] == list(range(70, 120))


@pytest.mark.parametrize("label", ["seq", "both", "session", "session and time"])
def test_a_wild_number_does_not_wedge(label):
    _, counters = run((k, LABELS[label](k) | ({"seq": 2**62} if k == 30 else {})) for k in range(60))
    assert counters["samples"] == 60


@every_label
def test_a_huge_gap_starts_afresh_and_clears_the_alarms(label):
    stream = Stream(Monitor(PLANT, **OPTIONS))
    for k in range(50):
        stream.push(Y[k], **label(k))
    assert stream.monitor.alarms
    cleared = [event for k in range(3) for event in stream.push(Y[k], **label(10**12 + k)).events]
    assert [event.state for event in cleared] == ["cleared"]
    assert (stream.monitor.index, stream.counters.resets, stream.counters.missing) == (53, 1, 0)


def test_a_feed_of_nothing_but_gaps_is_bounded_work():
    _, counters = run((k, {"time": 1000.0 * k}) for k in range(400))  # milliseconds, by mistake
    assert counters["samples"] == 400
    assert counters["missing"] <= 1000 + 10 * 400


@pytest.mark.parametrize("before", [5, 50, 200])
@pytest.mark.parametrize("timed", [False, True])
def test_numbering_that_restarts_loses_no_sample(before, timed):
    samples = [
        (k, {"seq": k if k < before else k - before} | ({"time": k} if timed else {})) for k in range(300)
    ]
    steps, counters = run(samples)
    assert_tidy(steps, list(range(300)))
    assert counters == {"samples": 300, "restarts": 1}


def test_a_new_session_goes_on_and_the_old_one_still_counts_once():
    old = [(k, {"seq": k, "session": "old"}) for k in range(100)]
    new = [(k, {"seq": k - 100, "session": "new"}) for k in range(100, 200)]
    steps, counters = run(old + new[:50] + old[90:] + new[50:])
    assert_tidy(steps, list(range(200)))
    assert counters == {"samples": 200, "restarts": 1, "duplicates": 10, "resent": 10}


@pytest.mark.parametrize("start", [0, 190])
def test_a_new_session_that_repeats_timed_samples_counts_them_once(start):
    old = [(k, {"seq": k, "time": k, "session": "old"}) for k in range(200)]
    new = [(k, {"seq": k - start, "time": k, "session": "new"}) for k in range(start, 250)]
    steps, counters = run(old + new)
    assert_tidy(steps, list(range(250)))
    assert counters == {"samples": 250, "restarts": 1, "duplicates": 200 - start}


@pytest.mark.parametrize("label", ["time", "both", "session and time"])
@pytest.mark.parametrize("back", [30, 150, 3600])
def test_a_clock_set_back_is_followed(label, back):
    steps, counters = run((k, LABELS[label](k) | {"time": k - back * (k >= 200)}) for k in range(400))
    assert counters == {"samples": 400, "restarts": 1, "resets": 1}
    assert steps[-1].filtered.time == 399 - back


@pytest.mark.parametrize("dt", [0.02, None])
@pytest.mark.parametrize("label", ["both", "session and time"])
def test_numbered_samples_with_a_coarse_clock_are_all_taken(dt, label):
    steps, counters = run(
        ((k, LABELS[label](k) | {"time": k // 50}) for k in range(200)), PLANT.replace(dt=dt)
    )
    assert counters == {"samples": 200}
    assert_tidy(steps, list(range(200)))


def test_a_time_that_the_monitor_has_counted_past_is_taken():
    stream = Stream(Monitor(PLANT.replace(dt=0.1)))
    steps = [stream.push(Y[seq], seq=seq, time=time).steps for seq, time in [(0, 1.0), (2, 1.0), (3, 1.1)]]
    assert [step.filtered.index for (step,) in steps] == [0, 2, 3]


@pytest.mark.parametrize("label", ["time", "both", "session and time"])
@pytest.mark.parametrize("rate", [0.999, 1.001])
def test_jittered_stamps_give_the_steps_of_exact_ones(label, rate):
    rows, offsets = (
        [*range(200), *range(201, 300), *range(340, 400)],
        np.random.default_rng(0).uniform(-0.3, 0.3, 400),
    )
    steps, counters = run((k, LABELS[label](k) | {"time": 0.5 + rate * k + offsets[k]}) for k in rows)
    assert_tidy(steps, rows)
    assert counters == {"samples": len(rows), "missing": 41}


def test_an_operator_acts_between_samples_and_a_new_monitor_keeps_the_sessions():
    stream, plain_monitor = Stream(Monitor(PLANT, **OPTIONS)), Monitor(PLANT, **OPTIONS)
    stream.offer(stream.check_block(Y[:50], None, 0, "s"))
    with pytest.raises(ValueError, match="50 samples are waiting"):
        stream.accept()
    stream.advance()
    plain_monitor.update_many(Y[:50])
    assert stream.accept() == plain_monitor.accept() != ()
    stream.false_alarm_rate = plain_monitor.false_alarm_rate = 1e-7
    assert stream.monitor.threshold == plain_monitor.threshold
    other = stream.with_monitor(Monitor(PLANT.replace(dt=2.0)), max_gap=5)
    assert [len(other.push(Y[k], seq=k, session="s").steps) for k in (49, 50)] == [0, 1]
    assert (other.max_gap, other.counters.samples, stream.counters.samples) == (5, 51, 50)


def test_commands_hold_their_values_across_gaps_and_resets():
    tank = quadruple_tank().with_sensor_attacks()
    levels = simulate(tank, 30, commands=[3, 3], seed=1)[1]
    sparing, full = Stream(Monitor(tank)), Stream(Monitor(tank))
    assert not sparing.push(levels[0], seq=0, commands={"pump1": 3}).steps
    for k, seq in enumerate([*range(3, 10), *range(14, 20), *range(10**9, 10**9 + 9)]):
        named = dict(zip(tank.sensors, levels[k], strict=True)) | ({} if k else {"pump2": 3})
        assert plain(sparing.push(named, seq=seq)) == plain(full.push(levels[k], seq=seq, commands=[3, 3]))
    assert (sparing.counters.uncommanded, sparing.counters.resets) == (1, 1)


@pytest.mark.parametrize(
    ("sample", "cause"),
    [
        ({"y": [1.0]}, "y must have 8 values"),
        ({"y": [np.inf] * 8}, "'y0' must be a number"),
        ({"y": ["1"] * 8}, "must hold real numbers"),
        ({"y": {"y9": 1}}, "unknown sensor 'y9'"),
        ({"y": "12345678"}, "must hold real numbers"),
        ({"y": Y[0], "time": np.nan}, "time must be"),
        ({"y": Y[0], "seq": -1}, "seq must be"),
        ({"y": Y[0], "seq": True}, "seq must be"),
        ({"y": Y[0], "session": 1}, "session must be"),
    ],
)
def test_a_bad_sample_changes_nothing(sample, cause):
    stream = Stream(Monitor(PLANT))
    before = stream.to_bytes()
    with pytest.raises(ValueError, match=cause):
        stream.push(**sample)
    assert stream.to_bytes() == before


def test_saved_state_is_checked():
    data = Stream(Monitor(PLANT)).to_bytes()
    with pytest.raises(ValueError, match="another model"):
        Stream.from_bytes(data, PLANT.replace(R=2))
    with pytest.raises(ValueError, match="version 4"):
        Stream.from_bytes(STREAM._replace(version=4).seal(STREAM.open(data).body), PLANT)
    for damaged in (b"", data[:-1], data[:40] + b"?" + data[41:]):
        with pytest.raises(ValueError, match=r"damaged|not the saved state"):
            Stream.from_bytes(damaged, PLANT)


def plain(*progresses):
    return (
        [(estimate_as_dict(step.filtered), step.score) for p in progresses for step in p.steps],
        [estimate_as_dict(estimate) for p in progresses for estimate in p.smoothed],
        [event_as_dict(event) for p in progresses for event in p.events],
    )


LEAPS = st.sampled_from([1, 1, 1, 1, 1, 0, -1, -5, -100, 2, 12, 40, 10**7, -(10**7), None])
MESS = st.lists(st.tuples(LEAPS, LEAPS, st.sampled_from([None, None, "a", "b"]), st.booleans()), max_size=40)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(MESS, st.sampled_from([PLANT, PLANT.replace(dt=None)]), st.sampled_from(list(LABELS)))
def test_any_feed_gives_the_same_in_any_batches_and_never_wedges(mess, model, label):
    whole, pieces = (Stream(Monitor(model, **OPTIONS), max_gap=50) for _ in range(2))
    seq, time, results = 10**9, 0.0, []
    for k, (seq_leap, time_leap, session, cut) in enumerate(mess):
        seq, time = seq + (seq_leap or 0), time + (time_leap or 0)
        labels = None if seq_leap is None else seq, None if time_leap is None else time
        for stream in (whole, pieces):
            stream.offer(stream.check(Y[k + 20], *labels, None, session))
        if cut:
            pieces = Stream.from_bytes(pieces.to_bytes(), model)
            results.append(pieces.advance())
    assert plain(*results, pieces.advance()) == plain(whole.advance())
    assert pieces.counters == whole.counters

    for k in range(150):
        taken = whole.push(Y[k + 100], **LABELS[label](k)).steps
    assert len(taken) == 1
    assert whole.held == 0
