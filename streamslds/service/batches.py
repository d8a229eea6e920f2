"""A msgpack list of samples that are all spelt alike, read into a table by compiled code.

Unpacking them into Python's objects would cost half as much as monitoring them. Whatever is not read here
is left to `samples.entries`, which takes it sample by sample or says what is wrong with it.
"""

from functools import lru_cache
from typing import NamedTuple

import msgpack
import numpy as np

from streamslds.feed.entries import Channels
from streamslds.feed.tidy import Feed
from streamslds.kernel.jit import Int, Matrix, compiled, direct
from streamslds.service import patterns
from streamslds.service.patterns import BYTES, PATTERN, Bytes, Pattern, Spelling, match
from streamslds.service.wire import MAX_ITEMS, Message
from streamslds.support.arrays import Array


class Table(NamedTuple):
    """A row a sample, with the sensors and then the commands, their times if they have any, and the first."""

    values: Array
    times: Array | None
    first: Message


def prepare() -> None:
    """Take a table through the feed layer, so that no message waits for the compiler."""
    sample = msgpack.packb({"y": [0.0], "time": 0.0})
    found, feed = table(4 * sample, 0, 4, Channels(("y",))), Feed(Channels(("y",)), None)
    assert found is not None
    feed.offer(feed.check_block(found.values, found.times))


def table(body: bytes, start: int, count: int, channels: Channels) -> Table | None:
    """Read the samples that begin at `start`, if each has every sensor and nothing but numbers and nil."""
    reader = msgpack.Unpacker(max_array_len=MAX_ITEMS, max_map_len=MAX_ITEMS)
    reader.feed(memoryview(body)[start:])
    try:
        first = reader.unpack()
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        return None
    if type(first) is not dict or len(first) > 3:
        return None
    if (pattern := _pattern(patterns.spelling(first), *channels[:2])) is None:
        return None
    out = np.empty((count, len(channels.sensors) + len(channels.commands) + 1))
    if not direct(_scan)(np.frombuffer(body, np.uint8), start, pattern, out):
        return None
    return Table(out[:, :-1], out[:, -1] if "time" in first else None, first)


@lru_cache(maxsize=256)
def _pattern(spelling: Spelling, sensors: tuple[str, ...], commands: tuple[str, ...]) -> Pattern | None:
    numbers = patterns.stand_ins(spelling, sensors, commands)
    if numbers is None or len(numbers) < len(spelling):
        return None
    return np.array(patterns.pattern({name: numbers[name] for name, _ in spelling}), np.int32)


@compiled(BYTES, Int, PATTERN, Matrix)
def _scan(body: Bytes, at: int, pattern: Pattern, out: Array) -> bool:
    """Fill each row of `out` from bytes that follow the pattern. Tell whether they all did."""
    for row in range(len(out)):
        at = match(body, at, pattern, out[row], out.shape[1] - 1)
        if at < 0:
            return False
    return True
