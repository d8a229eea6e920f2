"""Whatever bytes arrive, the decoder gives checked samples or a ValueError."""

import json
import math
import random
import struct
from contextlib import closing
from datetime import UTC, datetime

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamslds import Monitor
from streamslds.plants import quadruple_tank
from streamslds.service import samples, wire
from streamslds.service.config import StreamConfig
from streamslds.service.server import Server
from streamslds.service.sources.inlet import body_entries
from streamslds.service.sources.lanes import Lane
from streamslds.stream import Stream
from tests.service.harness import PLANT, Raw, commit, until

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
    assert singles == [(row, 7 + k, None, None) for k, row in enumerate(packed)]
    entries, size = samples.entries(batch, stream)
    assert (b"".join(entry[0] for entry in entries), entries[0][1], size) == (b"".join(packed), 7, len(rows))


EDGES = [
    sign * 2**bits + off for bits in (5, 7, 8, 15, 16, 31, 32, 52) for sign in (1, -1) for off in (0, -1)
]
SPELLINGS = [
    lambda row: {"y": row[:4], "commands": row[4:6], "time": row[6]},
    lambda row: {"time": row[6], "y": dict(zip(TANK.sensors[::-1] + TANK.commands, row, strict=False))},
    lambda row: {"commands": {"pump2": row[4], "pump1": row[5]}, "y": row[:4]},
    lambda row: {"y": row[:4]},
]


def long_message(spelt, rng, **options):
    """Twenty samples with numbers of each of msgpack's types and sizes."""
    rows = [[rng.choice([*EDGES, None, rng.gauss(0, 1e3)]) for _ in range(6)] + [k / 2] for k in range(20)]
    return msgpack.packb({"seq": 7, "samples": list(map(spelt, rows)), "session": "s"}, **options)


def one_by_one(body, stream):
    found = wire.request(body)
    rows = [stream.check(s.get("y"), None, s.get("time"), s.get("commands")) for s in found["samples"]]
    times = None if rows[0][2] is None else b"".join(struct.pack("<d", row[2]) for row in rows)
    return b"".join(row[0] for row in rows), found.get("seq"), times, found.get("session")


@pytest.mark.parametrize("spelt", SPELLINGS)
@pytest.mark.parametrize("single", [False, True])
def test_compiled_code_reads_a_long_message_as_msgpack_does(spelt, single):
    stream, body = Stream(Monitor(TANK)), long_message(spelt, random.Random(0), use_single_float=single)
    (block,), size = samples.entries(samples.batch_request(body, lambda name: stream), stream)
    assert (block[:4], size) == (one_by_one(body, stream), 20)


def test_a_damaged_long_message_is_read_as_msgpack_does_or_left_to_it():
    stream, rng, read = Stream(Monitor(TANK)), random.Random(1), 0
    for _ in range(3000):
        body = bytearray(long_message(rng.choice(SPELLINGS), rng))
        at = rng.randrange(len(body))
        body[at : at + rng.choice([1, 1, 2, len(body)])] = rng.randbytes(rng.choice([0, 1, 1]))
        if found := samples.batch_request(bytes(body), lambda name: stream):
            read += 1
            assert found["samples"].block[:4] == one_by_one(bytes(body), stream)
    assert 300 < read < 2700


@pytest.mark.parametrize(
    "wrong", [{"y": ["1.5"] * 8}, {"y": bytes(8)}, {"y": [1e101] * 8}, {"time": True}, {"tiem": 1}]
)
def test_a_long_message_is_checked_as_strictly_as_a_short_one(wrong):
    items = [{"y": [0.5] * 8, "time": k} for k in range(20)]
    items[13] |= wrong
    with pytest.raises(ValueError, match="sample 13 of the message"):
        samples.entries({"samples": items}, Stream(Monitor(PLANT)))


ODD = [
    *({"seq": seq} for seq in (13, 4, 13.0, 40)),
    *({"time": time} for time in (None, 3.0, "soon")),
    *({"y": y} for y in ([1e300] * 8, [None] * 8, {PLANT.sensors[0]: 1.0})),
    *({"after": 17}, {"session": "t"}, {"stream": "a"}, {"v": 2}, {"colour": 1}),
]


def read_so_far(server, raw):
    """Have the server read all that was sent, and return its replies."""
    raw.send({"type": "describe", "stream": "a"})
    replies = []
    while not replies or replies[-1]["type"] != "describe":
        server._producers.read(math.inf)
        replies += [raw.reply()] if raw.socket.poll(1) else []
    return replies[:-1]


def taken_at_once(service, context, messages):
    """Return how many deliveries the messages made, and what came of them."""
    with closing(Server(service.load())) as server:
        raw, served = Raw(context, server.address), server._engine.streams["a"]
        for message in messages:
            raw.send(message)
        replies, waiting = read_so_far(server, raw), len(served.backlog)
        commit(server._engine)
        return waiting, (replies, served.stream.counters, served.stream.monitor.to_bytes())


def with_and_without_lanes(outcome, monkeypatch):
    first = outcome()
    monkeypatch.setattr(Lane, "open", lambda *_: None)
    return first, outcome()


def test_single_samples_that_wait_together_are_taken_as_they_would_be_alone(
    make_service, context, monkeypatch
):
    def messages():
        for number, odd in enumerate(ODD):
            for k in range(20):
                message = {"y": [k / 9] * 8, "time": 20.0 * number + k, "seq": k, "session": str(number)}
                yield message | odd if k == 13 else message

    def outcome():
        return taken_at_once(make_service(), context, messages())

    (few, gathered), (many, alone) = with_and_without_lanes(outcome, monkeypatch)
    assert gathered == alone and len(alone[0]) == 6
    assert few <= 4 * len(ODD) and many == 20 * len(ODD) - 6


def dated(row):
    return {"y": row[:4], "commands": row[4:6], "time": datetime.fromtimestamp(row[6], UTC).isoformat()}


@pytest.mark.parametrize(
    ("spelt", "pack"),
    [
        *((spelt, msgpack.packb) for spelt in (*SPELLINGS, dated)),
        (
            lambda row: SPELLINGS[2](row) | {"y": dict(zip(TANK.sensors, row, strict=False)), "time": row[6]},
            msgpack.packb,
        ),
        (SPELLINGS[0], lambda message: json.dumps(message).encode()),
    ],
)
def test_a_fleets_single_samples_are_taken_as_they_would_be_alone(
    spelt, pack, make_service, context, monkeypatch
):
    """Two producers share the streams. Some messages are repeated or damaged, and turns fall between."""
    names = ["a", "b", "stream", "long" * 20]

    def outcome():
        service, rng, sent = make_service(names), random.Random(2), dict.fromkeys(names, 0)
        TANK.save(service.folder / "plant.json")
        with closing(Server(service.load())) as server:
            engine, heard, deliveries = server._engine, [], 0
            raws = [Raw(context, server.address) for _ in range(2)]
            for burst in range(12):
                raw = raws[burst % 5 == 4]
                for name in rng.choices(names, [1, 1, 1, 9], k=rng.choice([3, 50, 300])):
                    k = sent[name] = sent[name] + (rng.random() < 0.98)
                    row = [rng.choice([None, 3, *[rng.gauss(3, 0.1)] * 20]) for _ in range(6)]
                    message = {"v": 1, "stream": name, "session": "s", "seq": k, "id": burst}
                    message |= {"after": k - 1 + (rng.random() < 0.01)} if burst % 3 else {}
                    body = bytearray(pack(message | spelt([*row, k * TANK.dt])))
                    if rng.random() < 0.02:
                        body[rng.randrange(len(body))] = rng.randrange(256)
                    raw.send(bytes(body))
                heard += read_so_far(server, raw)
                deliveries += sum(len(served.backlog) for served in engine.streams.values())
                durable = {}
                while engine.busy:
                    engine.commit(group := engine.work())
                    for (_, *whose), seq in group.receipts.get(server._producers, []):
                        durable[tuple(whose)] = max(seq, durable.get(tuple(whose), 0))
                heard.append(durable)
            states = [(s.stream.counters, s.stream.monitor.to_bytes()) for s in engine.streams.values()]
            return deliveries, (heard, states)

    (few, gathered), (many, alone) = with_and_without_lanes(outcome, monkeypatch)
    assert gathered == alone and 2 * few < many


@pytest.mark.parametrize("spelt", SPELLINGS)
@pytest.mark.parametrize("each", [1, 3, 20])
def test_batches_of_one_size_are_taken_as_they_would_be_alone(
    spelt, each, make_service, context, monkeypatch
):
    def bodies(rng):
        for k in range(0, 150 * each, each):
            rows = [[*(rng.gauss(3, 0.1) for _ in range(6)), (k + i) * TANK.dt] for i in range(each)]
            if rng.random() < 0.1:
                rng.choice(rows)[rng.randrange(7)] = rng.choice([None, 2, math.inf, "3"])
            samples = [*map(spelt, rows)][: each - (rng.random() < 0.02)]
            body = bytearray(msgpack.packb({"v": 1, "seq": k, "samples": samples, "session": "s", "id": k}))
            if rng.random() < 0.05:
                body[rng.randrange(len(body))] = rng.randrange(256)
            yield bytes(body)

    def outcome():
        service = make_service()
        TANK.save(service.folder / "plant.json")
        return taken_at_once(service, context, bodies(random.Random(each)))

    (few, gathered), (many, alone) = with_and_without_lanes(outcome, monkeypatch)
    assert gathered == alone and 1.5 * few < many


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
            assert "y has 8 values" in answer(3)["reason"]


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
