"""A feed's messages, saved as a log of one a line, give the samples that the feed gave."""

import json
import math

import pytest

from streamslds.feed import Channels, Feed
from streamslds.feed.bodies import decode
from streamslds.feed.policy import LIVE

NAMES = ["level", "flow"]
START = 1_706_702_400  # 2024-01-31 12:00 UTC
VALUES = [[1.5, 2.5], [None, 3.5], [4.5, 5.5], [6.5, 7.5]]


def reading(value, key="value"):
    return {key: 99.0, "quality": "Bad"} if value is None else {key: value, "quality": "Good"}


SHAPES = {
    "flat": lambda time, row: {"time": time, **row},
    "nested": lambda time, row: {"timestamp": time, "fields": row},
    "status words": lambda time, row: {"ts": time, **{name: str(row[name] or "I/O Timeout") for name in row}},
    "payload as text": lambda time, row: {"time": time, "payload": json.dumps(row)},
    "flags beside": lambda time, row: {
        "time": time,
        **{name: row[name] or 99.0 for name in row},
        **{f"{name}_quality": 192 if row[name] else 0 for name in row},
    },
    "with quality": lambda time, row: {"time": time, **{name: reading(row[name]) for name in row}},
    "with own times": lambda time, row: {name: reading(row[name]) | {"time": time} for name in row},
    "tags and values": lambda time, row: {
        "time": time,
        "metrics": [{"name": name} | reading(row[name]) for name in row],
    },
    "short keys": lambda time, row: {
        "values": [
            {"id": f"PLC.{name}", "v": row[name] or 99.0, "q": bool(row[name]), "t": time} for name in row
        ]
    },
}
TIMES = {
    "seconds": lambda k: START + k,
    "milliseconds": lambda k: (START + k) * 10**3,
    "nanoseconds": lambda k: (START + k) * 10**9,
    "utc": lambda k: f"2024-01-31T12:00:0{k}Z",
    "no zone": lambda k: f"2024-01-31 12:00:0{k}.000",
    "offset": lambda k: f"2024-01-31T06:30:0{k}-05:30",
    "compact": lambda k: f"20240131T12000{k}Z",
    "compact with an offset": lambda k: f"20240131T13000{k}+0100",
}


def fed(messages):
    feed = Feed(Channels(tuple(NAMES)), 1.0, LIVE)
    for message in messages:
        for entry in feed.check_body(decode(message.encode())):
            feed.offer(entry)
    feed.settle()
    (samples,) = feed.take()
    rows = [[None if math.isnan(value) else value for value in row] for row in samples.values.tolist()]
    return samples.times.tolist(), rows


@pytest.mark.parametrize(
    ("shape", "time"), [*((shape, "utc") for shape in SHAPES), *(("flat", time) for time in TIMES)]
)
def test_a_log_and_a_feed_read_a_message_alike(read, shape, time):
    rows = [dict(zip(NAMES, row, strict=True)) for row in VALUES]
    messages = [json.dumps(SHAPES[shape](TIMES[time](k), row)) for k, row in enumerate(rows)]
    expected = [START + k for k in range(len(rows))], VALUES
    log = read("\n".join(messages), NAMES, period=1.0)
    assert (log.times, log.values) == expected
    assert fed(messages) == expected
