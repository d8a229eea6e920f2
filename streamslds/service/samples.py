"""A `samples` message as checked entries for a stream."""

import reprlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import msgpack

from streamslds.feed.entries import Entry
from streamslds.feed.stream import Stream
from streamslds.service import batches, wire
from streamslds.service.wire import MAX_SAMPLES, Message, unknown_field

_SAMPLE_KEYS = frozenset({"y", "time", "commands"})
_ENVELOPE_KEYS = frozenset({"v", "type", "id", "stream", "session", "seq", "after"})
_SINGLE_KEYS = _ENVELOPE_KEYS | _SAMPLE_KEYS
_BATCH_KEYS = _ENVELOPE_KEYS | {"samples"}
_MANY = 8  # samples from which it pays to check them as one table
_LONG_LIST = b"\xa7samples\xdc"  # the key, and a list whose length, from 16 up, follows in two bytes
_CUT = "(cut)"


class Batch(NamedTuple):
    """Stands in a message for its samples, which were checked without being unpacked."""

    block: Entry
    size: int
    first: Message


def batch_request(body: bytes, stream_named: Callable[[Any], Stream]) -> Message | None:
    """Do as `wire.request` for a good message of many samples, which become a `Batch`. Else return None."""
    if (at := body.find(_LONG_LIST)) < 0 or len(body) > wire.MAX_MESSAGE:
        return None
    start = at + len(_LONG_LIST) + 2
    count = int.from_bytes(body[start - 2 : start])
    if not 0 < count <= MAX_SAMPLES:
        return None
    with suppress(ValueError, msgpack.UnpackException):
        reader = msgpack.Unpacker()
        reader.feed(memoryview(body)[start - 3 :])
        reader.skip()
        end = start - 3 + reader.tell()
        # That the stand-in comes out under the key shows that the list was not part of another value.
        found = wire.request(body[: start - 3] + msgpack.packb(_CUT) + body[end:])
        if found.get("samples") == _CUT:
            stream = stream_named(found.get("stream"))
            if table := batches.table(body, start, count, stream.channels):
                block = stream.check_block(table.values, table.times, found.get("seq"), found.get("session"))
                return found | {"samples": Batch(block, count, table.first)}
    return None


def entries(found: Message, stream: Stream) -> tuple[list[Any], int]:
    """Return all of a message's entries and the number of their samples, or raise ValueError."""
    get = found.get
    seq, session = get("seq"), get("session")
    if "samples" not in found:
        if not _SINGLE_KEYS.issuperset(found):
            raise unknown_field(found, _SINGLE_KEYS)
        return [stream.check(get("y"), seq, get("time"), get("commands"), session)], 1
    if not _BATCH_KEYS.issuperset(found):
        raise unknown_field(found, _BATCH_KEYS)
    items = found["samples"]
    if type(items) is Batch:
        return [items.block], items.size
    if type(items) is not list or not 1 <= len(items) <= MAX_SAMPLES:
        raise ValueError(f"samples must be a list of 1 to {MAX_SAMPLES} maps")
    if len(items) >= _MANY:
        # If they are not all alike, or one is wrong, the loop below takes them or says which.
        with suppress(ValueError, TypeError, OverflowError):
            body = msgpack.packb(items)
            if table := batches.table(body, 1 if len(items) < 16 else 3, len(items), stream.channels):
                return [stream.check_block(table.values, table.times, seq, session)], len(items)
    checked: list[Any] = []
    try:
        for item in items:
            if type(item) is not dict:
                raise ValueError(f"it must be a map, not {reprlib.repr(item)}")
            if not _SAMPLE_KEYS.issuperset(item):
                raise unknown_field(item, _SAMPLE_KEYS)
            checked.append(stream.check(item.get("y"), seq, item.get("time"), item.get("commands"), session))
            if seq is not None:
                seq += 1
    except ValueError as error:
        raise ValueError(f"sample {len(checked)} of the message: {error}") from None
    return checked, len(checked)
