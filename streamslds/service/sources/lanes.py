"""Reading many of the producers' messages in a single compiled call.

Once a message of whole samples has been taken the usual way, its stream's lane holds its pattern. Those that
follow differ in nothing but their numbers, so they need no unpacking, no routing and no objects of their own,
which would be half of a busy fleet's cost. Their samples gather in the lane until the stream has its turn.
Any other message is left to the usual way, which takes it or says what is wrong.
"""

from collections.abc import Iterator
from itertools import accumulate, chain
from typing import Any

import msgpack
import numba
import numpy as np
from numpy.typing import NDArray

from streamslds.feed.entries import BLOCK, PLAIN_TIME
from streamslds.kernel.bundle import Bundle
from streamslds.kernel.jit import Int, compiled, direct
from streamslds.service import patterns
from streamslds.service.patterns import BYTES, Bytes, match, stand_in
from streamslds.service.samples import Batch
from streamslds.service.streams.backlog import Delivery, Sender
from streamslds.service.streams.engine import Engine
from streamslds.service.streams.served import ServedStream
from streamslds.service.wire import Message
from streamslds.support.arrays import LARGEST, Array

Whole = NDArray[np.int64]

_ROOM = 1000  # for a lane's pattern, and for its numbers
_COUNTED = ("seq", "after", "id")  # their columns follow that of the time
# The columns of `_Table.state`:
_COUNT, _LAST = 0, 1  # the samples in the lane; the last number taken, or -1 if the lane is closed
_WIDTH, _EACH = 2, 3  # the channels of a sample, and the samples of a message
# Where the pattern's parts end: the origin (-1 if there is no pattern), what leads up to the first sample,
# that sample, and the rest.
_ORIGIN, _LEAD, _SAMPLE, _REST = 4, 5, 6, 7
# Whether a sample has a time, a message names the one before, and nil would leave only a part of a sample.
_TIMED, _CHAINED, _STRICT = 8, 9, 10
_STREAM = tuple(msgpack.packb("stream"))
_STR8 = 0xD9


class _Table(Bundle):
    """A row for each stream, in the order of the `keys` of their names."""

    keys: Whole
    state: Whole
    patterns: NDArray[np.int32]
    numbers: Array  # the samples from the start, and their times backwards from the end
    woken: Whole  # how many lanes the last call found empty and filled, and then which
    scratch: Array


def _allocate(keys: list[int]) -> _Table:
    count = len(keys)
    return _Table(
        np.array(keys, np.int64),
        np.full((count, _STRICT + 1), -1, np.int64),
        np.empty((count, _ROOM), np.int32),
        np.empty((count, _ROOM)),
        np.zeros(1 + count, np.int64),
        np.empty(_ROOM + 1 + len(_COUNTED)),
    )


_TABLE = numba.typeof(_allocate([0]))


def prepare() -> None:
    """Load the compiled code."""
    direct(_gather)


class Lane:
    """One stream's row of the table."""

    __slots__ = ("_delivery", "_fields", "_form", "_head", "_numbers", "_pattern", "_state", "served")

    def __init__(self, served: ServedStream, table: _Table, row: int) -> None:
        self.served, self._pattern = served, table.patterns[row]
        self._state, self._numbers = table.state[row].data, table.numbers[row].data
        self._form: Any = None

    def open(self, peer: Any, origin: bytes | None, found: Message, each: int) -> None:
        """Expect what follows a message of `each` samples, now in the backlog. JSON has no `origin`."""
        model, state, items = self.served.config.model, self._state, found.get("samples")
        if each * ((width := model.p + len(model.commands)) + 1) > _ROOM:
            return
        sample = found if items is None else items.first if type(items) is Batch else items[0]
        self._head, self._fields, spelling = _head(peer, found), tuple(found), patterns.spelling(sample)
        if (form := (self._head, self._fields, spelling, each)) != self._form:
            self._form, state[_WIDTH], state[_EACH], state[_ORIGIN] = form, width, each, -1
            state[_TIMED], state[_CHAINED] = sample.get("time") is not None, "after" in found
            if origin and (numbers := patterns.stand_ins(spelling, model.sensors, model.commands)):
                state[_STRICT] = "commands" in numbers and type(sample["y"]) is dict
                self._learn([*origin], *_parts(found, sample | numbers, width, each))
        state[_COUNT], state[_LAST], self.served.lane = 0, found["seq"] + each - 1, self

    def _learn(self, *parts: list[int]) -> None:
        if len(pattern := [*chain(*parts)]) <= _ROOM:
            self._pattern[: len(pattern)] = pattern
            for column, end in enumerate(accumulate(map(len, parts)), _ORIGIN):
                self._state[column] = end

    def add(self, peer: Any, found: Message) -> bool:
        """Do as `_join` for one sample that no pattern reads, such as one in JSON or with a date as text."""
        state, get = self._state, found.get
        count, last, width = state[_COUNT], state[_LAST], state[_WIDTH]
        seq, after = get("seq"), get("after", last)
        if last < 0 or not (type(seq) is type(after) is int and seq - 1 == after == last):
            return False
        if (
            (count + 1) * (width + 1) > _ROOM
            or tuple(found) != self._fields
            or _head(peer, found) != self._head
        ):
            return False
        try:
            row, _, time, _ = self.served.stream.check(get("y"), seq, get("time"), get("commands"))
        except ValueError:  # it is malformed, or only a part of a sample
            return False
        if (time is not None) != state[_TIMED]:
            return False
        self._numbers[count * width : (count + 1) * width] = memoryview(row).cast("d")
        self._numbers[_ROOM - 1 - count], state[_COUNT], state[_LAST] = (
            0.0 if time is None else time,
            count + 1,
            seq,
        )
        return True

    def wake(self, engine: Engine, sender: Sender) -> None:
        """Give its samples a place in the backlog, unless they have one."""
        if self.served.growing:
            return
        self._delivery = Delivery([], 0, sender, weight=8 * _ROOM)
        engine.offer(self.served, self._delivery)
        self.served.growing = self
        if not engine.has_room(self.served):
            self.served.close_lane()

    def finish(self) -> tuple[str, int]:
        """Move the samples to their place in the backlog. Return their session and last number."""
        state, numbers, delivery, session = self._state, self._numbers, self._delivery, self._head[2]
        count, last, state[_COUNT] = state[_COUNT], state[_LAST], 0
        times = numbers[: -1 - count : -1].tobytes() if state[_TIMED] else None
        delivery.entries = [
            (numbers[: count * state[_WIDTH]].tobytes(), last + 1 - count, times, session, BLOCK)
        ]
        delivery.size, delivery.receipt = count, (self._head[:3], last)
        return session, last

    def close(self) -> None:
        self._state[_LAST] = -1


class Lanes:
    """The lanes of an engine's streams as they now are. `sender` hears what becomes of their samples."""

    def __init__(self, engine: Engine, sender: Sender) -> None:
        self._engine, self._sender, self._gather, key = engine, sender, direct(_gather), direct(_key)
        keys = {
            name: key(np.frombuffer(msgpack.packb({"stream": name}), np.uint8)) for name in engine.streams
        }
        names = sorted(keys, key=keys.__getitem__)
        self._table = _allocate([keys[name] for name in names])
        self._lanes = [Lane(engine.streams[name], self._table, row) for row, name in enumerate(names)]
        self.of = dict(zip(names, self._lanes, strict=True))

    def add(self, peer: Any, found: Message) -> bool:
        """Take an unpacked message if it is simply the next in a lane, and tell whether it was."""
        name = found.get("stream")
        lane = self._lanes[0] if name is None else self.of.get(name) if type(name) is str else None
        if not (lane and lane.add(peer, found)):
            return False
        lane.wake(self._engine, self._sender)
        return True

    def take(self, data: Bytes, edges: Whole) -> Iterator[int]:
        """Take messages in order, and yield the place of each that must be dealt with before the next.

        Between its `edges`, `data` has each one's origin, which tells its sender from all others, and body.
        """
        woken, count, k = self._table.woken, len(edges) // 2, 0
        while k < count:
            k, full = self._gather(self._table, data, edges, k)
            for row in woken[1 : 1 + woken[0]].tolist():
                self._lanes[row].wake(self._engine, self._sender)
            if full >= 0:
                self._lanes[full].served.seal()
            elif k < count:
                yield k
                k += 1


def _head(peer: Any, found: Message) -> tuple[Any, ...]:
    """What a lane's messages share. The first three say whom to acknowledge."""
    return peer, found.get("stream"), found.get("session"), found.get("v"), found.get("type")


def _parts(found: Message, sample: Message, width: int, each: int) -> tuple[list[int], list[int], list[int]]:
    """The pattern of a message up to its first sample, of that sample with its stand-ins, and of the rest."""
    counted = {name: stand_in(width + k) for k, name in enumerate(_COUNTED, 1) if name in found}
    if "samples" not in found:
        return [], patterns.pattern(sample | counted), []
    around = patterns.pattern(found | counted | {"samples": stand_in(0)})
    at = around.index(-1)
    return (
        [*around[:at], *msgpack.Packer().pack_array_header(each)],
        patterns.pattern(sample),
        around[at + 1 :],
    )


@compiled(BYTES, shared=True)
def _key(body: Bytes) -> int:
    """Return a hash of the text that follows the word "stream". A wrong one only finds the wrong pattern."""
    matched, at, key = 0, 0, 0
    while matched < len(_STREAM) and at < len(body) - 2:
        matched = matched + 1 if body[at] == _STREAM[matched] else int(body[at] == _STREAM[0])
        at += 1
    if matched == len(_STREAM):
        size = 1 + int(body[at + 1]) if body[at] == _STR8 else int(body[at]) & 31
        for i in range(at, min(at + 1 + size, len(body))):
            key = (key * 257 + int(body[i])) % (2**53 - 111)
    return key


@compiled(_TABLE, Int, BYTES, inner=True)
def _join(table: _Table, lane: int, message: Bytes) -> bool:
    """Add a message's samples to an open lane that has room for them, if they are simply the next."""
    state, found, numbers, pattern = (
        table.state[lane],
        table.scratch,
        table.numbers[lane],
        table.patterns[lane],
    )
    count, last, width = state[_COUNT] + state[_EACH], state[_LAST], state[_WIDTH]
    fine, at = True, match(message, 0, pattern[: state[_LEAD]], found, width)
    for k in range(state[_COUNT], count):
        at = match(message, at, pattern[state[_LEAD] : state[_SAMPLE]], found, width)
        if at < 0 or not fine:
            return False
        fine &= abs(found[width]) < PLAIN_TIME or not state[_TIMED]
        for i in range(width):
            fine &= abs(found[i]) <= LARGEST or (found[i] != found[i] and not state[_STRICT])
            numbers[k * width + i] = found[i]
        numbers[_ROOM - 1 - k] = found[width]
    fine &= match(message, at, pattern[state[_SAMPLE] : state[_REST]], found, width) == len(message)
    fine &= found[width + 1] - 1 == last and (found[width + 2] == last or not state[_CHAINED])
    if fine:
        state[_COUNT], state[_LAST] = count, last + state[_EACH]
    return fine


@compiled(_TABLE, BYTES, Int[::1], Int)
def _gather(table: _Table, data: Bytes, edges: Whole, first: int) -> tuple[int, int]:
    """Put messages in their lanes, from the `first` on. Return the place of one that does not fit, if any.

    With it comes its lane if that must be emptied first, and otherwise -1.
    """
    table.woken[0] = 0
    for k in range(first, len(edges) // 2):
        start, middle, stop = edges[2 * k], edges[2 * k + 1], edges[2 * k + 2]
        key, lane, last = _key(data[middle:stop]), 0, len(table.keys) - 1
        while lane < last:
            half = (lane + last) // 2
            lane, last = (half + 1, last) if table.keys[half] < key else (lane, half)
        state = table.state[lane]
        if state[_LAST] < 0 or state[_ORIGIN] != middle - start:
            return k, -1
        if (state[_COUNT] + state[_EACH]) * (state[_WIDTH] + 1) > _ROOM:
            return k, lane
        if not _join(table, lane, data[start:stop]):
            return k, -1
        if state[_COUNT] == state[_EACH]:
            table.woken[0] += 1
            table.woken[table.woken[0]] = lane
    return len(edges) // 2, -1
