"""The executor's part, on Spark's own tester, which needs no Java."""

import math
import pickle
import random

import pytest
from pyspark.sql import Row
from pyspark.sql.streaming.tws_tester import TwsTester

from streamslds import Model
from streamslds.spark.processor import Processor
from tests.spark.fleet import TANK, by_type, in_process, samples

ALL = ("filtered", "smoothed", "alarm")


class Fleet:
    def __init__(self, model=TANK, emit=ALL, by_time=True, max_gap=1000, **options):
        self.processor = pickle.loads(pickle.dumps(Processor(model, options, max_gap, emit, by_time=by_time)))
        self.tester = TwsTester(self.processor)

    def batch(self, name, rows):
        fields = ("time", "seq", "session", "corrupt", "words")
        return self.tester.test(
            name,
            [
                Row(**{f: row.get(f) for f in fields}, values=[row.get(c) for c in self.processor.channels])
                for row in rows
            ],
        )


@pytest.mark.parametrize("seed", range(4))
def test_any_batching_and_any_order_within_a_batch(seed):
    rng, rows, found = random.Random(seed), samples("a", seed), []
    if seed % 2:
        rows = [row | {"time": None, "seq": int(row["time"])} for row in rows]
    fleet, cuts = Fleet(by_time=not seed % 2, window=10), sorted(rng.sample(range(1, len(rows)), 8))
    for start, stop in zip([0, *cuts], [*cuts, len(rows)], strict=True):
        batch = rows[start:stop] + rng.choices(rows[start:stop], k=2)
        found += fleet.batch("a", rng.sample(batch, len(batch)))
    expected = in_process(rows, window=10)
    assert by_type(found) == expected
    assert expected["alarm"][0]["input"] == TANK.sensors[seed]


def test_rows_that_claim_one_place_give_one_answer_in_either_order():
    rows = samples("a", 0)[:4]
    rows.append(rows[1] | {"level1": 0.0})
    assert by_type(Fleet().batch("a", rows)) == by_type(Fleet().batch("a", rows[::-1]))


def test_one_channel_a_row_is_put_together_across_micro_batches():
    rows, fleet = samples("a", 2), Fleet()
    parts = [{"time": row["time"], name: row[name]} for row in rows for name in TANK.sensors + TANK.commands]
    parts = [part for part in parts if None not in part.values()]
    found = [row for start in range(0, len(parts), 50) for row in fleet.batch("a", parts[start : start + 50])]
    assert by_type(found) == in_process(rows)


def test_a_whole_row_with_one_reading_is_not_kept_waiting():
    rows = samples("a", 0)[:4]
    rows.append({"time": rows[-1]["time"] + 1, "level1": 12.4})
    assert len(Fleet(emit="filtered").batch("a", rows)) == 5


def test_without_a_method_a_stream_keeps_that_of_its_checkpoint():
    before, after, rows = Fleet(method="l1"), Fleet(), samples("a", 0)
    found = before.batch("a", rows[:40])
    after.tester.updateValueState("stream", "a", before.tester.peekValueState("stream", "a"))
    assert by_type(found + after.batch("a", rows[40:])) == in_process(rows, method="l1")


def test_without_pruning_the_estimates_are_the_methods_own():
    rows = samples("a", 0)
    found = by_type(Fleet(prune=False).batch("a", rows))
    assert found == in_process(rows, prune=False)
    assert found["filtered"] != in_process(rows)["filtered"]


def test_the_numbers_of_a_session_show_a_channel_whose_clock_is_ahead():
    parts = [
        {"time": row["time"] + 5 * (name == "level2"), name: row[name], "session": "s"}
        for row in samples("a", 0)[12:]
        for name in TANK.sensors + TANK.commands
    ]
    parts = [part | {"seq": seq} for seq, part in enumerate(parts)]
    fleet = Fleet(emit=("alarm", "counters"))
    found = [row for start in range(0, len(parts), 70) for row in fleet.batch("a", parts[start : start + 70])]
    assert found[-1].clock_offsets == {"level2": 5}
    assert {(row.kind, row.input) for row in found if row.type == "alarm"} == {("attack", "level1")}


@pytest.mark.parametrize("name", ["level2", "pump1"])
@pytest.mark.parametrize("first", [0, 23])
@pytest.mark.parametrize("batch_size", [6, 47, 60, 70, 71, 1000])
def test_a_clock_that_is_ahead_is_found_without_numbers(name, first, batch_size):
    parts = [
        {"time": k + 5.0 * (each == name and k >= first), each: float(k)}
        for k in range(100)
        for each in TANK.sensors + TANK.commands
    ]
    fleet = Fleet(emit="counters")
    for start in range(0, len(parts), batch_size):
        (row,) = fleet.batch("a", parts[start : start + batch_size][::-1])
    assert row.clock_offsets == {name: 5}


@pytest.mark.parametrize("seed", range(4))
def test_lost_and_delayed_readings_are_not_taken_for_a_clock_that_is_ahead(seed):
    rng = random.Random(seed)
    sent = [
        (k + 2 * (name == "level3" and k > 20), {"time": float(k), name: float(k)})
        for k in range(200)
        for name in TANK.sensors + TANK.commands
        if k < 3 or rng.random() > 0.1
    ]
    parts = [part for _, part in sorted(sent, key=lambda each: each[0])]
    fleet = Fleet(emit="counters")
    for start in range(0, len(parts), 50):
        (row,) = fleet.batch("a", parts[start : start + 50])
        assert (row.clock_offsets, row.counters["late"]) == ({}, 0)


def test_counters_show_what_was_dropped():
    fleet, rows = Fleet(emit="counters"), samples("a", 0)
    fleet.batch("a", rows[:7] + rows[8:20])
    (row,) = fleet.batch("a", [rows[7], rows[19], rows[20], rows[21] | {"time": 1e9}])
    counted = {name: count for name, count in row.counters.items() if count}
    assert counted == {"samples": 20, "missing": 4, "late": 1, "duplicates": 1, "held": 1}


def test_a_session_makes_a_long_resend_count_once():
    rows = [row | {"seq": int(row["time"]), "session": "run 1", "time": None} for row in samples("a", 0)]
    fleet = Fleet(by_time=False)
    fleet.batch("a", rows)
    assert fleet.batch("a", rows[9:14]) == []


def test_bad_rows_are_refused_one_by_one_and_the_rest_go_on():
    rows = samples("a", 1)
    bad = [{"level2": math.inf}, {"time": None}, {"time": math.nan}, {"seq": -1}, {"corrupt": "{\x1b"}]
    found = by_type(Fleet().batch("a", [rows[3] | change for change in bad] + rows))
    reasons = [row["reason"] for row in found.pop("refused")]
    assert found == in_process(rows)
    for reason, part in zip(reasons, ["'level2'", "parsed: '{\\x1b'", "no time", "seq", "time"], strict=True):
        assert part in reason


def test_each_stream_may_have_its_own_model():
    other = Model(A=[[1.0]], C=[[1.0], [1.0]], Q=1.0, R=1.0, sensors=["level4", "flow"]).with_sensor_attacks()
    fleet, rows = Fleet({"a": TANK, "b": other}), [row | {"flow": 1.5} for row in samples("a", 0)]
    assert by_type(fleet.batch("a", rows)) == in_process(rows)
    assert by_type(fleet.batch("b", rows)) == in_process(rows, other)
    assert [row.reason for row in fleet.batch("c", rows[:2])] == ["its stream has no model"] * 2
    assert [row.reason for row in Fleet().batch(None, rows[:1])] == ["it names no stream"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": TANK.replace(R=1.0)}, "another model"),
        ({"window": 10}, "window=30, not 10"),
        ({"method": "l1"}, "method"),
        ({"false_alarm_rate": 1e-3}, "false_alarm_rate"),
        ({"prune": False}, "prune"),
        ({"max_gap": 5}, "max_gap"),
    ],
)
def test_a_checkpoint_of_other_settings_is_refused(change, message):
    before, after, rows = Fleet(), Fleet(**change), samples("a", 0)
    before.batch("a", rows[:5])
    after.tester.updateValueState("stream", "a", before.tester.peekValueState("stream", "a"))
    with pytest.raises(ValueError, match=f"stream 'a' cannot go on from the checkpoint: .*{message}"):
        after.batch("a", rows[5:9])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"emit": ["alarms"]}, ValueError, "alarms"),
        ({"window": 0}, ValueError, "window"),
        ({"model": {}}, ValueError, "empty"),
        ({"model": {1: TANK}}, TypeError, "as text"),
        ({"model": "tank.json"}, TypeError, "Model"),
    ],
)
def test_bad_arguments_are_refused_on_the_driver(arguments, error, message):
    with pytest.raises(error, match=message):
        Fleet(**arguments)
