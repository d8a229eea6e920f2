"""In a JSON log, a value takes the time of the nearest object around it, whatever else a line holds."""

import json
import random

import pytest

START = 1_706_702_400
TIMES = [START + 10 * k for k in range(8)]
NAMES = ["level", "flow"]
VALUES = [[k + 0.5, 20.25 - k] for k in range(8)]
ROWS = [
    {"time": time, "level": level, "flow": flow} for time, (level, flow) in zip(TIMES, VALUES, strict=True)
]


def lines(objects):
    return "".join(json.dumps(each) + "\n" for each in objects)


def tagged(row):
    return [{"name": name, "value": row[name]} for name in NAMES]


# The lines that one row gives.
SHAPES = {
    "flat": lambda row: [row],
    "nested": lambda row: [{"timestamp": row["time"], "fields": {name: row[name] for name in NAMES}}],
    "own times": lambda row: [{name: {"value": row[name], "time": row["time"]} for name in NAMES}],
    "a line a reading": lambda row: [{"time": row["time"]} | each for each in tagged(row)],
    "a list of readings": lambda row: [{"time": row["time"], "metrics": tagged(row)}],
    "a list of rows": lambda row: [{"time": row["time"] + 4, "samples": [row]}],
}
# A list's key, and its entry number j on a line of time t.
UNRELATED = {
    "alarms": lambda t, j: {"time": t - 3 - j, "code": j},
    "activeAlerts": lambda t, j: {"time": t - 3 - j, "level": 3, "sensor": "flow", "value": 9.5},
    "events": lambda t, j: {"ts": t + 1 + j, "text": "door", "code": 7},
    "tags": lambda t, j: f"shift {t % 20 + j}",
    "labels": lambda t, j: {"name": "site", "value": f"north {j}"},
    "locations": lambda t, j: {"lat": 48.1 + j, "lon": 11.5},
    "coordinates": lambda t, j: [48.1 + j, 11.5, 520],
    "messages": lambda t, j: {"time": t - 3 - j, "text": "restarted"},
    "crew": lambda t, j: {"name": f"operator {j}"},
}


@pytest.mark.parametrize("names", [None, NAMES])
@pytest.mark.parametrize("key", UNRELATED)
@pytest.mark.parametrize("shape", SHAPES)
def test_an_unrelated_list_changes_nothing(read, shape, key, names):
    rng = random.Random(shape + key)
    objects = []
    for row in ROWS:
        for line in SHAPES[shape](row):
            count = rng.choice([None, 0, 1, 1, 3])
            extra = {} if count is None else {key: [UNRELATED[key](row["time"], j) for j in range(count)]}
            objects.append(rng.choice([line | extra, extra | line]))
    log = read(lines(objects), names)
    assert (list(log.names), log.times, log.values) == (NAMES, TIMES, VALUES)


@pytest.mark.parametrize("names", [None, NAMES])
@pytest.mark.parametrize(
    "line",
    [
        lambda t, cells: {"alarm": {"time": t - 3, "code": 3}, "timestamp": t, **cells},
        lambda t, cells: {"time": t, **cells, "alarm": {"time": t - 3, "value": 3}},
        lambda t, cells: {"time": t + 3, "payload": {"time": t, **cells}},
        lambda t, cells: {"alarm": {"time": t - 3}, "meta": {"time": t}, "payload": cells},
        lambda t, cells: {"time": t, **cells, "alarms": {"time": [t - 3, t - 2], "code": [1, 2]}},
    ],
)
def test_a_nested_objects_time_is_only_that_of_its_own_values(read, line, names):
    log = read(lines(line(row["time"], {name: row[name] for name in NAMES}) for row in ROWS), names)
    assert (list(log.names), log.times, log.values) == (NAMES, TIMES, VALUES)


def test_the_outer_time_can_be_chosen(read):
    log = read(lines({"time": row["time"] + 3, "payload": row} for row in ROWS), NAMES, time="time")
    assert log.times == [time + 3 for time in TIMES]


@pytest.mark.parametrize("nest", [lambda cells: cells, lambda cells: [cells]])
def test_channels_inside_and_outside_keep_their_own_times(read, nest):
    objects = [
        {
            "time": row["time"],
            "level": row["level"],
            "pump": nest({"time": row["time"] + 10, "flow": row["flow"]}),
        }
        for row in ROWS[::2]
    ]
    log = read(lines(objects), NAMES, period=10.0)
    assert log.times == TIMES
    assert log.values == [each for level, flow in VALUES[::2] for each in ([level, None], [None, flow])]


@pytest.mark.parametrize("names", [None, ["count"]])
def test_a_line_may_lack_its_readings_and_still_have_alarms(read, names):
    counts = [None, 1, 2, None, 4, 5, 6, 7]
    objects = [
        {"time": time, "alarms": [{"time": time - 3, "code": 3}]} | ({"count": count} if count else {})
        for time, count in zip(TIMES, counts, strict=True)
    ]
    log = read(lines(objects), names)
    assert (log.times, log.values) == (TIMES, [[count] for count in counts])


def test_a_pipe_passes_over_alarms(read):
    objects = [row | {"alarms": [{"time": row["time"] - 3, "code": 3}] * 2} for row in ROWS]
    log = read(lines(objects), NAMES, live=True)
    assert (log.times, log.values) == (TIMES, VALUES)
    assert "'alarms'" in log.notes


@pytest.mark.parametrize("key", ["samples", "events", "tank"])
def test_a_list_of_rows_is_read_whatever_its_key(read, key):
    log = read(lines({"time": TIMES[k] + 14, "gateway": 7, key: ROWS[k : k + 2]} for k in range(0, 8, 2)))
    assert (log.names, log.times) == (("gateway", *NAMES), TIMES)
    assert log.values == [[7, *row] for row in VALUES]


@pytest.mark.parametrize("names", [None, NAMES])
def test_readings_under_tags_are_found_beside_another_list(read, names):
    objects = [{"time": row["time"], "tags": tagged(row), "crew": [{"name": "operator"}]} for row in ROWS]
    log = read(lines(objects), names)
    assert (list(log.names), log.times, log.values) == (NAMES, TIMES, VALUES)


def test_a_list_of_devices_shares_the_readings_beside_it(read):
    tanks = [{"name": "north", "level": 1.5}, {"name": "south", "level": 2.5}]
    log = read(lines({"time": time, "air": 20.5, "tanks": tanks} for time in TIMES))
    assert log.names == ("north.air", "north.level", "south.air", "south.level")
    assert (log.times, log.values) == (TIMES, [[20.5, 1.5, 20.5, 2.5]] * 8)


@pytest.mark.parametrize("key", ["trips", "events"])
def test_an_ambiguous_list_is_named_and_can_be_settled(read, key):
    text = lines({"time": row["time"] + 3, "air": 20.5, key: [row]} for row in ROWS)
    with pytest.raises(ValueError, match=f"line 1: either 'air' or the list '{key}' .* --ignore"):
        read(text)
    outer = read(text, ignore=(key,))
    assert (outer.times, outer.values) == ([time + 3 for time in TIMES], [[20.5]] * 8)
    for inner in (read(text, ignore=("air",)), read(text, NAMES)):
        assert (inner.times, inner.values) == (TIMES, VALUES)


def test_a_channel_both_in_a_list_and_beside_it_is_ambiguous(read):
    text = lines(row | {"peaks": [{"time": row["time"] - 3, "level": 99}]} for row in ROWS)
    with pytest.raises(ValueError, match="line 1: 'level' stands beside the list 'peaks'"):
        read(text, NAMES)
    log = read(text, NAMES, ignore=("peaks",))
    assert (log.times, log.values) == (TIMES, VALUES)
