"""Messages as gateways write them: their shapes, times and quality flags."""

import json
import math
import random
from contextlib import suppress
from datetime import UTC, datetime

import msgpack
import numpy as np
import pytest

from streamslds.feed import Channels, Feed, stamps
from streamslds.feed.bodies import decode
from streamslds.feed.entries import PART, UNSTAMPED_PART
from streamslds.feed.quality import flag_owner, is_good, is_status_word
from streamslds.model.kinds import BAD, usual_state
from tests.feed.tidying import drained

CHANNELS = Channels(("level", "tank.flow"), ("valve",), state_value=lambda name, word: usual_state(word))
FEED = Feed(CHANNELS, 1.0)
T, ISO = 1706702400.25, "2024-01-31T12:00:00.250Z"
MS = 1706702400250
WHOLE = {"level": 1.5, "tank.flow": 2, "valve": 1}
SHAPES = {
    "flat": WHOLE | {"time": T},
    "flat with other fields": WHOLE | {"time": ISO, "site": "north", "setpoints": {"level": 9}, "status": 0},
    "text": {"level": "1.5", "tank.flow": " 2 ", "valve": "OPEN", "time": str(MS)},
    "Telegraf": {"fields": WHOLE, "name": "tank", "tags": {"site": "a"}, "timestamp": MS * 10**6},
    "Telegraf batch": {
        "metrics": [{"fields": {k: v}, "name": "tank", "timestamp": T} for k, v in WHOLE.items()]
    },
    "ThingsBoard": [{"ts": MS, "values": WHOLE}],
    "a path": {"tank": {"flow": 2, "level": 1.5}, "valve": True, "header": {"Timestamp": ISO}},
    "values with flags": {k: {"value": v, "quality": "Good", "time": MS * 1000} for k, v in WHOLE.items()},
    "Kepware": {
        "timestamp": MS + 900,
        "values": [
            {"id": f"Line1.PLC.{k}", "v": v, "q": True, "t": MS} for k, v in (WHOLE | {"x": 3}).items()
        ],
    },
    "long rows": [{"TagName": k, "Value": v, "Quality": 192, "DateTime": ISO} for k, v in WHOLE.items()],
}


@pytest.mark.parametrize("pack", [msgpack.packb, lambda body: json.dumps(body).encode("utf-8-sig")])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_sample(shape, pack):
    assert FEED.check_body(decode(pack(SHAPES[shape])), arrival=5.0) == [FEED.check(WHOLE, time=T)]


@pytest.mark.parametrize(
    ("body", "value", "time"),
    [
        (b"1.5", 1.5, 5.0),
        (b" +7\n", 7, 5.0),
        (b"7", 7, 5.0),
        (msgpack.packb(1.5), 1.5, 5.0),
        (b"OPEN", 1, 5.0),
        (b"true", 1, 5.0),
        (b"null", None, 5.0),
        (b"unavailable", BAD, 5.0),
        (b'{"time": "2024-01-31 13:00:00.25+01:00", "value": 2}', 2, T),
        (b'{"level": 2, "ts": 1706702400250}', 2, T),
        (b'{"value": 2, "good": false}', BAD, 5.0),
        (b'{"value": 2, "quality": 24}', BAD, 5.0),
        (b'{"Value": 2, "StatusCode": 0, "SourceTimestamp": "2024-01-31T12:00:00.2500000Z"}', 2, T),
        (b'{"StatusCode": 2150891520}', BAD, 5.0),
        (b'{"entity_id": "sensor.level", "state": "2", "last_updated": 1706702400.25}', 2, T),
        (msgpack.packb({"value": 2, "time": msgpack.Timestamp.from_unix(T)}), 2, T),
    ],
)
def test_a_message_on_a_channels_own_topic(body, value, time):
    expected = FEED.check({"level": value}, time=time)._replace(kind=UNSTAMPED_PART if time == 5 else PART)
    assert FEED.check_body(decode(body), "level", 5.0) == [expected]


def test_a_flag_beside_a_value_or_over_a_message_makes_it_bad():
    beside = WHOLE | {"time": T, "level_quality": 0, "valve_status": "Good"}
    assert FEED.check_body(beside) == [FEED.check(WHOLE | {"level": BAD}, time=T)]
    over = {"time": T, "quality": "Bad_CommFailure", "data": WHOLE}
    assert FEED.check_body(over) == [FEED.check(dict.fromkeys(WHOLE, BAD), time=T)]


def test_a_bad_command_is_unknown():
    feed = Feed(CHANNELS, 1.0)
    for body in [WHOLE | {"time": 0}, WHOLE | {"time": 1, "valve": {"value": 0, "quality": "bad"}}]:
        feed.offer(*feed.check_body(body))
    assert drained(feed)[0][:, 2].tobytes() == np.array([1, BAD]).tobytes()


def test_a_message_with_several_times_gives_them_in_order():
    body = {"level": [{"ts": MS + 1000, "value": 2}, {"ts": MS, "value": 1}]}
    assert FEED.check_body(body) == [FEED.check({"level": k + 1}, time=T + k) for k in range(2)]


def test_the_fields_of_time_and_number_can_be_named():
    body = WHOLE | {"at": ISO, "n": 4, "time": "noon", "ts": MS + 5000}
    assert FEED.check_body(body, time_field="at", seq_field="n") == [FEED.check(WHOLE, 4, T)]
    assert FEED.check_body(WHOLE | {"t": 21.5, "date": "today"}) == [FEED.check(WHOLE)]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"", "not msgpack or JSON"),
        (b'{"level": 1', "not msgpack or JSON"),
        (b"[" * 100_000, "not msgpack or JSON"),
        (b"\xdd\xff\xff\xff\xff", "not msgpack or JSON"),
        (b" " * (2**20 + 1), "the limit is 1,048,576"),
        (b"12", "must be a list or a map"),
        (b'{"depth": 1}', "none of the sensors 'level'"),
        (b'{"level": "high tide"}', "'level' must hold real numbers"),
        (b'{"level": 1e999}', "'level' must be a number"),
        (b'{"level": {"unit": "m"}}', "'level' must be a number or a map with a value"),
        (b'{"level": 1, "time": "noon"}', "time must be"),
        (b'{"a": {"level": 1}, "b": {"level": 2}}', "two values for 'level'"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_message_is_refused_with_its_cause(body, cause):
    with pytest.raises(ValueError, match=cause):
        FEED.check_body(decode(body))


def test_every_way_to_write_a_time():
    moment = datetime.fromtimestamp(T, UTC)
    for time in [T, MS, MS * 10**3, MS * 10**6, ISO, ISO.lower(), moment, moment.replace(tzinfo=None)]:
        assert stamps.since_1970(time) == FEED.check(WHOLE, time=time)[2] == T
    for unit in ("ms", "us", "ns"):
        dates = np.array([ISO[:-1]], f"datetime64[{unit}]")
        assert stamps.seconds(dates[0]) == stamps.seconds_many(dates)[0] == pytest.approx(T, abs=1e-6)
    assert FEED.check_block([[1, 2, 3]], [MS]) == FEED.check_block([[1, 2, 3]], [ISO])
    for time in [np.datetime64("NaT", "s"), np.timedelta64(1, "s"), True, math.inf, 10**400, "20240131", [1]]:
        with pytest.raises(ValueError, match="time must be"):
            stamps.seconds(time)


def test_quality_flags_and_status_words():
    for flag in (
        True,
        "Good",
        "GOOD_LocalOverride",
        "OK",
        "It succeeded. StatusGood (0x0)",
        192,
        216,
        "192",
        "0xC0",
        1,
        0x00960000,
    ):
        assert is_good(flag) is True, flag
    for flag in (
        False,
        "Bad",
        "Uncertain_LastUsable",
        "I/O Timeout",
        "No such node (0x80340000)",
        0,
        8,
        64,
        0x40900000,
        -2147483136,
    ):
        assert is_good(flag) is False, flag
    assert [is_good(flag) for flag in (None, "", "auto", 0.5, math.nan, 1e300, [])] == [None] * 7
    assert (is_good(0, "status"), is_good(0, "StatusCode")) == (None, True)
    assert [*map(flag_owner, ["q", "Quality", "a.b_status", "aQuality", "status_code"])] == [
        "",
        "",
        "a.b",
        "a",
        "",
    ]
    assert [*map(flag_owner, ["seq", "level", "code", "equality"])] == [None] * 4
    assert [is_good(flag, "Questionable") for flag in (True, "false", 1, 0)] == [False, True, False, True]
    assert [is_good(flag) for flag in (128, 100, "192 (Good)", "NOK", {"Code": 2**31})] == [True] * 3 + [
        False
    ] * 2
    assert all(map(is_status_word, ["Bad Input", "Pt Created", "[-11059] No Good Data", "unavailable"]))
    assert not any(map(is_status_word, ["OPEN", "12", "north"]))


def test_no_body_raises_anything_but_a_value_error():
    rng, feed, taken = random.Random(0), Feed(CHANNELS, 1.0), 0
    keys = [*WHOLE, "tank", "flow", "time", "ts", "seq", "value", "name", "quality", "level_q", "", b"level"]
    keys += ["fields", "tags", "payload"]
    leaves = [
        0,
        -1,
        1.5,
        T,
        MS,
        2**64 - 1,
        1e300,
        math.nan,
        True,
        None,
        "",
        "level",
        ".level",
        ISO,
        "²",
        b"1",
    ]

    def grown(depth):
        kind = rng.random() if depth else 1
        if kind < 0.55:
            return {rng.choice(keys): grown(depth - 1) for _ in range(rng.randrange(5))}
        return [grown(depth - 1) for _ in range(rng.randrange(3))] if kind < 0.65 else rng.choice(leaves)

    for _ in range(6000):
        body = bytearray(msgpack.packb(found := grown(rng.choice([1, 2, 3]))))
        with suppress(TypeError):
            body = bytearray(json.dumps(found).encode()) if rng.random() < 0.5 else body
        if rng.random() < 0.2:
            body[rng.randrange(len(body))] = rng.randrange(256)
        try:
            entries = feed.check_body(decode(bytes(body)), rng.choice([None, "level"]), rng.choice([None, T]))
        except ValueError:
            continue
        taken += 1
        for entry in entries:
            feed.offer(entry)
    assert taken > 500
