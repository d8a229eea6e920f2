"""A `samples` message as checked entries for a stream.

It has one of three forms: a single sample, a list of samples, or many samples packed as arrays.
"""

import reprlib
from typing import Any

import numpy as np

from streamslds.feed.entries import Entry
from streamslds.feed.stream import Stream
from streamslds.service.wire import MAX_SAMPLES, Message, unknown_field
from streamslds.support.arrays import Array

_ENVELOPE_FIELDS = frozenset({"v", "type", "id", "stream", "session", "seq", "after"})
_SAMPLE_FIELDS = frozenset({"y", "time", "commands"})
_SINGLE_FIELDS = _ENVELOPE_FIELDS | _SAMPLE_FIELDS
_LIST_FIELDS = _ENVELOPE_FIELDS | {"samples"}
_PACKED_FIELDS = _SINGLE_FIELDS | {"count", "names"}


def entries(message: Message, stream: Stream) -> tuple[list[Entry], int]:
    """Return all of a message's entries and the number of their samples, or raise ValueError."""
    if "count" in message:
        _require_known(message, _PACKED_FIELDS)
        return _packed(message, stream), message["count"]
    if "samples" in message:
        _require_known(message, _LIST_FIELDS)
        return _listed(message["samples"], message, stream), len(message["samples"])
    _require_known(message, _SINGLE_FIELDS)
    return [_single(message, message.get("seq"), message.get("session"), stream)], 1


def _require_known(message: Message, fields: frozenset[str]) -> None:
    if not fields.issuperset(message):
        raise unknown_field(message, fields)


def _single(sample: Message, seq: Any, session: Any, stream: Stream) -> Entry:
    return stream.check(sample.get("y"), seq, sample.get("time"), sample.get("commands"), session)


def _listed(samples: Any, envelope: Message, stream: Stream) -> list[Entry]:
    if type(samples) is not list or not 1 <= len(samples) <= MAX_SAMPLES:
        raise ValueError(f"samples must be a list of 1 to {MAX_SAMPLES} maps")
    seq = envelope.get("seq")
    checked: list[Entry] = []
    try:
        for sample in samples:
            if type(sample) is not dict:
                raise ValueError(f"it must be a map, not {reprlib.repr(sample)}")
            _require_known(sample, _SAMPLE_FIELDS)
            checked.append(_single(sample, seq, envelope.get("session"), stream))
            if seq is not None:
                seq += 1
    except ValueError as error:
        raise ValueError(f"sample {len(checked)} of the message: {error}") from None
    return checked


def _packed(message: Message, stream: Stream) -> list[Entry]:
    count = message["count"]
    if type(count) is not int or not 1 <= count <= MAX_SAMPLES:
        raise ValueError(f"count must be a whole number from 1 to {MAX_SAMPLES}, not {reprlib.repr(count)}")
    channels = stream.channels
    names = _column_names(message.get("names"), channels.sensors)
    table = _array(message, "y", len(names))
    if message.get("commands") is not None:
        table = np.hstack([table, _array(message, "commands", len(channels.commands))])
        names += channels.commands
    times = None if message.get("time") is None else _array(message, "time", 1)[:, 0]

    every_name = channels.sensors + channels.commands
    if names != every_name:
        if sorted(names) != sorted(every_name) and message.get("names") is not None:
            # Rows that name only some channels may be parts of samples, which the feed layer puts together.
            samples = _as_samples(names, table, times)
            return _listed(samples, message, stream)
        whole = np.full((count, len(every_name)), np.nan)
        whole[:, [every_name.index(name) for name in names]] = table
        table = whole
    return [stream.check_block(table, times, message.get("seq"), message.get("session"))]


def _column_names(names: Any, sensors: tuple[str, ...]) -> tuple[str, ...]:
    if names is None:
        return sensors
    if type(names) is not list or not all(type(name) is str for name in names):
        raise ValueError(f"names must be a list of texts, not {reprlib.repr(names)}")
    if len(set(names)) < len(names):
        raise ValueError("names has a channel twice")
    return tuple(names)


def _array(message: Message, field: str, width: int) -> Array:
    """Return a binary field as a table with a row for each sample."""
    data = message.get(field)
    count = message["count"]
    if type(data) is not bytes or len(data) % (8 * count):
        raise ValueError(f"{field} must be binary: little-endian float64, with a row for each of {count}")
    table = np.frombuffer(data, "<f8").reshape(count, len(data) // (8 * count))
    if table.shape[1] != width:
        raise ValueError(f"{field} has {table.shape[1]} values for each sample, but should have {width}")
    return table


def _as_samples(names: tuple[str, ...], table: Array, times: Array | None) -> list[Message]:
    stamps = [None] * len(table) if times is None else times.tolist()
    return [
        {"y": dict(zip(names, row, strict=True)), "time": time}
        for row, time in zip(table.tolist(), stamps, strict=True)
    ]
