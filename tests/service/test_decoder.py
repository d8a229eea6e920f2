"""Whatever bytes arrive, the decoder gives checked samples or a ValueError."""

import math
import struct
from contextlib import closing

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamslds import Monitor
from streamslds.feed.entries import Entry
from streamslds.plants import quadruple_tank
from streamslds.service import samples, wire
from streamslds.service.server import Server
from streamslds.service.settings import StreamConfig
from streamslds.service.sources.inlet import body_entries
from streamslds.stream import Stream
from tests.service.harness import PLANT, Raw, until

seeded = settings(max_examples=200, derandomize=True, deadline=None, database=None)
TANK = quadruple_tank().with_sensor_attacks()
FIELDS = [
    "v",
    "type",
    "id",
    "stream",
    "streams",
    "session",
    "seq",
    "after",
    "y",
    "time",
    "commands",
    "samples",
    "count",
    "names",
]
NAMES = st.sampled_from([*FIELDS, "level1", "pump1", "y0"])
ATOMS = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=8)
    | st.binary(max_size=8)
    | st.sampled_from(["replay", "status", "describe", "a", msgpack.ExtType(5, b"x"), msgpack.Timestamp(5)])
)
ANYTHING = st.recursive(ATOMS, lambda v: st.lists(v, max_size=8) | st.dictionaries(NAMES, v), max_leaves=10)
GOOD = {"v": 1, "session": "s", "seq": 3, "time": 1.5, "y": [0.5] * 8}


@st.composite
def corrupted(draw):
    body = bytearray(msgpack.packb(GOOD))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(body)))
        body[at : at + draw(st.integers(0, 2))] = draw(st.binary(max_size=2))
    return bytes(body)


BODIES = (
    st.binary(max_size=40)
    | corrupted()
    | ANYTHING.map(msgpack.packb)
    | st.dictionaries(NAMES, ANYTHING, max_size=2).map(lambda change: msgpack.packb(GOOD | change))
    | st.lists(ATOMS, min_size=8, max_size=8).map(lambda y: msgpack.packb(GOOD | {"y": y}))
)


@seeded
@given(BODIES, st.sampled_from([PLANT, TANK]), st.booleans())
def test_any_bytes_are_refused_or_fit_for_the_monitor(body, model, from_feed):
    stream = Stream(Monitor(model, window=2))
    config = StreamConfig(model=model, monitor={}, stale_after=1)
    before = stream.to_bytes()
    try:
        if from_feed:
            entries = body_entries(body, None, None, config, stream)
        else:
            entries, _ = samples.entries(wire.request(body), stream)
    except ValueError as error:
        assert 0 < len(str(error)) < 500
        assert stream.to_bytes() == before
    else:
        for entry in msgpack.unpackb(msgpack.packb(entries)):
            stream.offer(entry)
        for step in stream.flush().steps:
            assert all(map(math.isfinite, [*step.filtered.x, *step.filtered.x_std, step.score]))
        assert stream.counters.samples >= 1


READING = st.none() | st.floats(-1e100, 1e100) | st.integers(-(2**53), 2**53) | st.just(math.nan)


@seeded
@given(st.lists(st.lists(READING, min_size=6, max_size=6), min_size=1, max_size=12), st.booleans())
def test_every_spelling_of_a_sample_gives_the_same_numbers(rows, named):
    def spelt(row):
        if named:
            return {"y": dict(reversed(list(zip(TANK.sensors + TANK.commands, row, strict=True))))}
        return {"y": row[:4], "commands": row[4:]}

    stream = Stream(Monitor(TANK))
    batch = wire.request(msgpack.packb({"seq": 7, "samples": [spelt(row) for row in rows]}))
    singles = [samples.entries({"seq": 7 + k} | spelt(row), stream)[0][0] for k, row in enumerate(rows)]
    packed = [struct.pack("<6d", *(math.nan if v is None else v for v in row)) for row in rows]
    assert singles == [Entry(row, 7 + k, None, None) for k, row in enumerate(packed)]
    entries, size = samples.entries(batch, stream)
    assert (b"".join(entry[0] for entry in entries), entries[0][1], size) == (b"".join(packed), 7, len(rows))


def binary(table):
    return np.asarray(table, "<f8").tobytes()


@pytest.mark.parametrize("form", ["by position", "by name", "without commands", "in two groups"])
def test_packed_samples_give_what_single_ones_do(form):
    table = np.random.default_rng(0).normal(3, 0.1, (20, 6))
    table[5, 1] = math.nan
    times = np.arange(20.0)
    names = list(TANK.sensors + TANK.commands)

    def named(columns, rows):
        return {"y": binary(table[rows, columns]), "names": names[columns], "time": binary(times[rows])}

    if form == "by position":
        messages = [{"y": binary(table[:, :4]), "commands": binary(table[:, 4:]), "time": binary(times)}]
    elif form == "by name":
        messages = [named(slice(None, None, -1), slice(None))]
    elif form == "without commands":
        table[1:, 4:] = table[0, 4:]
        messages = [named(slice(None), slice(1)), {"y": binary(table[1:, :4]), "time": binary(times[1:])}]
    else:
        groups = slice(2), slice(2, None)
        messages = [named(slice(None), slice(1))]
        messages += [named(columns, slice(k, k + 1)) for k in range(1, 20) for columns in groups]
    stream, single = Stream(Monitor(TANK)), Stream(Monitor(TANK))
    for message in messages:
        for entry in samples.entries(message | {"count": len(message["time"]) // 8}, stream)[0]:
            stream.offer(entry)
    for row, time in zip(table, times, strict=True):
        single.offer(single.check(row[:4], None, time, row[4:]))
    ours, theirs = ([step.filtered.x for step in each.flush().steps] for each in (stream, single))
    if form == "in two groups":  # the first split sample is answered before its second group has come
        assert len(ours) == len(theirs)
        np.testing.assert_allclose(ours, theirs, atol=0.1)
    else:
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize(
    ("wrong", "why"),
    [
        ({"count": 0}, "count must be"),
        ({"count": 1001}, "count must be"),
        ({"y": bytes(8 * 14)}, "y has 7 values for each sample, but should have 8"),
        ({"y": bytes(100)}, "y must be binary"),
        ({"y": [0.5] * 8}, "y must be binary"),
        ({"y": binary([[0.5] * 8, [math.inf] * 8])}, "row 1"),
        ({"time": binary([0, math.nan])}, "time must be"),
        ({"names": ["y0"] * 8}, "twice"),
        ({"names": list("abcdefgh")}, "unknown sensor"),
        ({"samples": []}, "unknown field"),
    ],
)
def test_a_packed_message_is_checked(wrong, why):
    with pytest.raises(ValueError, match=why):
        samples.entries({"count": 2, "y": bytes(8 * 16)} | wrong, Stream(Monitor(PLANT)))


@pytest.mark.parametrize(
    "wrong", [{"y": ["1.5"] * 8}, {"y": bytes(8)}, {"y": [1e101] * 8}, {"time": True}, {"tiem": 1}]
)
def test_a_long_message_is_checked_as_strictly_as_a_short_one(wrong):
    items = [{"y": [0.5] * 8, "time": k} for k in range(20)]
    items[13] |= wrong
    with pytest.raises(ValueError, match="sample 13 of the message"):
        samples.entries({"samples": items}, Stream(Monitor(PLANT)))


@pytest.mark.parametrize("change", ["failure", "reload"])
def test_a_run_of_single_samples_is_checked_anew_after_a_change(change, make_service, context, monkeypatch):
    def answer(*numbers):
        for k in numbers:
            raw.send({"session": "s", "seq": k, "y": [0.5] * 8} | ({"after": k - 1} if k else {}))
        until(lambda: server._step() or raw.socket.poll(0))
        return raw.reply()

    service = make_service()
    with closing(Server(service.load())) as server:
        server._poll_sources()
        raw = Raw(context, server.address)
        assert [answer(k)["durable"] for k in range(3)] == [[[None, "s", k]] for k in range(3)]
        if change == "failure":
            monkeypatch.setattr(server._engine.streams["a"].stream, "advance_blocks", lambda: 1 / 0)
            assert answer(3)["code"] == "failed" and answer(4)["code"] == "out_of_order"
            assert answer(3)["durable"] == [[None, "s", 3]]
        else:
            TANK.save(service.folder / "plant.json")
            server._reload(service.load)
            assert "y must have 4 values" in answer(3)["reason"]


@pytest.mark.parametrize(
    "body",
    [b"\xdd\xff\xff\xff\xff", b"\x91" * 100_000, b"\xdd\x00\x0f\xff\xff" * 200_000, b"\0" * (2**20 + 1)],
    ids=["four billion items", "deep", "deep and wide", "long"],
)
def test_bombs_are_refused(body):
    with pytest.raises(ValueError, match=r"not msgpack|the limit is"):
        wire.request(body)


def test_a_running_service_answers_any_bytes(make_service, context):
    service = make_service().start()
    raw = Raw(context, service.address)

    @seeded
    @given(BODIES | st.dictionaries(NAMES, ATOMS).map(lambda fields: msgpack.packb(fields | {"v": 1})))
    def answered(body):
        reply = raw.ask(body)
        assert reply["type"] in ("ack", "error", "replay", "status", "describe")
        assert reply.get("code") != "failed"

    answered()
    assert service.stop() == 0
