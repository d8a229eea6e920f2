"""Whatever bytes arrive, the decoder gives checked samples or a ValueError."""

import math
import struct

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamslds import Monitor
from streamslds.plants import quadruple_tank
from streamslds.service import wire
from streamslds.service.config import StreamConfig
from streamslds.service.engine import Lane
from streamslds.service.feeds import feed_samples
from streamslds.stream import Stream
from tests.service.harness import PLANT, Raw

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
    lane = Lane("a", StreamConfig(model=model, monitor={}, stale_after=1), stream)
    before = stream.to_bytes()
    try:
        samples = (
            feed_samples(wire.decode(body), lane) if from_feed else wire.samples(wire.request(body), stream)
        )
    except ValueError as error:
        assert 0 < len(str(error)) < 500
        assert stream.to_bytes() == before
    else:
        for sample in samples:
            stream.offer(sample)
        for step in stream.advance().steps:
            assert all(map(math.isfinite, [*step.filtered.x, *step.filtered.x_std, step.score]))
        assert stream.counters.samples >= 1


READING = st.none() | st.floats(-1e100, 1e100) | st.integers(-(2**53), 2**53) | st.just(math.nan)


@seeded
@given(st.lists(st.lists(READING, min_size=6, max_size=6), min_size=1, max_size=4), st.booleans())
def test_every_spelling_of_a_sample_gives_the_same_numbers(rows, named):
    def spelt(row):
        if named:
            return {
                "y": {k: v for k, v in zip(TANK.sensors + TANK.commands, row, strict=True) if v is not None}
            }
        return {"y": row[:4], "commands": row[4:]}

    stream = Stream(Monitor(TANK))
    batch = wire.request(msgpack.packb({"seq": 7, "samples": [spelt(row) for row in rows]}))
    singles = [wire.samples({"seq": 7 + k} | spelt(row), stream)[0] for k, row in enumerate(rows)]
    packed = [struct.pack("<6d", *(math.nan if v is None else v for v in row)) for row in rows]
    assert (
        wire.samples(batch, stream) == singles == [(row, 7 + k, None, None) for k, row in enumerate(packed)]
    )


@pytest.mark.parametrize(
    "body",
    [b"\xdd\xff\xff\xff\xff", b"\x91" * 100_000, b"\xdd\x00\x0f\xff\xff" * 200_000, b"\0" * (2**20 + 1)],
    ids=["four billion items", "deep", "deep and wide", "long"],
)
def test_bombs_are_refused(body):
    with pytest.raises(ValueError, match=r"not msgpack|the limit is"):
        wire.decode(body)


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
