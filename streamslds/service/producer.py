"""Sending samples until the service says that they are durable."""

import contextlib
import math
import secrets
import struct
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from numbers import Real
from operator import length_hint
from time import monotonic
from typing import Any, NamedTuple

import msgpack
import zmq

from streamslds.service import wire
from streamslds.service.client import Client
from streamslds.service.security import File
from streamslds.service.wire import Message

_IN_FLIGHT = 10_000  # samples unacknowledged before `send` waits
_RETRY = 0.5  # seconds of silence before the first probe; it doubles up to _RETRY_MOST
_RETRY_MOST = 4.0
_NOBLOCK = int(zmq.NOBLOCK)


class Refused(ValueError):
    """The service will never take the samples numbered `seqs` of `stream`. Later samples go on."""

    def __init__(self, reason: str, stream: str | None, seqs: range) -> None:
        super().__init__(reason, stream, seqs)
        self.reason = reason
        self.stream = stream
        self.seqs = seqs

    def __str__(self) -> str:
        first = self.seqs[0]
        last = self.seqs[-1]
        which = f"sample {first}" if first == last else f"samples {first} to {last}"
        return f"the service refused {which}: {self.reason}"


class _Sent(NamedTuple):
    """A message that is not yet acknowledged, with the numbers of its first and last samples."""

    first: int
    last: int
    body: bytes

    def count_samples(self) -> int:
        return self.last - self.first + 1


@dataclass(slots=True)
class _Outbox:
    """One stream's numbering, and its messages in flight."""

    next: int = 0
    attempt: int = 0  # echoed in errors, so that a run of them causes one resend
    sent: deque[_Sent] = field(default_factory=deque)


class Producer(Client):
    """Numbers samples, sends them, and resends them across restarts of the service, each counting once.

    `send` returns as soon as the sample is on its way; `flush`, or leaving a `with` block, waits until
    all are durable. There is no background thread: resending happens inside these calls. They raise
    TimeoutError after `timeout` seconds without an answer, and `Refused` for an earlier sample that
    the service will not take; the sample of that call is then not sent, and the producer stays usable.

    Args:
        address: Where the service listens.
        stream: For samples that name none. It may be left out if the service has only one.
        session: Give one only to repeat a run from its first sample, and have the service skip what it has.
        key, server_key: For a service with keys: the files of this client's secret key, and of the
            service's public one.
    """

    def __init__(
        self,
        address: str = wire.ADDRESS,
        *,
        stream: str | None = None,
        session: str | None = None,
        timeout: float = 60.0,
        key: File | None = None,
        server_key: File | None = None,
    ) -> None:
        self.stream = stream
        self.timeout = timeout
        self.session = secrets.token_hex(8) if session is None else session
        if not isinstance(self.session, str) or len(self.session) > wire.MAX_SESSION:
            raise ValueError(f"session must be text of at most {wire.MAX_SESSION} characters")
        super().__init__(address, key, server_key, sndhwm=3 * _IN_FLIGHT, rcvhwm=0)
        self.acknowledged = 0  # samples known to be durable
        self.pending = 0  # samples sent and not yet acknowledged
        self._outboxes: dict[str | None, _Outbox] = {}
        self._refusals: deque[Refused] = deque()
        self._trouble: str | None = None
        self._pack = msgpack.Packer(default=_plain).pack
        self._last_polled = self._last_heard = 0.0
        self._probe_after = _RETRY

    def send(self, y: Any, *, time: Any = None, commands: Any = None, stream: str | None = None) -> None:
        """Send one sample. `y` and `commands` are lists, arrays or mappings by name; None is missing.

        `time` is in seconds, or a datetime, a datetime64 or ISO 8601 text. A mapping with a time may hold
        only some of the channels, and the service puts the sample together.
        """
        self._post(stream, _sample(y, time, commands), 1)

    def send_many(
        self,
        Y: Iterable[Any],
        *,
        times: Iterable[Any] | None = None,
        commands: Iterable[Any] | None = None,
        stream: str | None = None,
    ) -> None:
        """Send a sample for each row, many to a message. The service takes or refuses a message whole.

        A data frame is read by its columns' names. Without `times`, its time column gives them.
        """
        columns = _columns(Y) if times is None else None
        if columns and (label := self._time_column(columns, stream)) is not None:
            from streamslds.support.tables import unscaled

            Y = columns
            times = unscaled(str(label), columns.pop(label))
        rows = _rows(Y)
        stamps = [None] * len(rows) if times is None else _times(times)
        settings = [None] * len(rows) if commands is None else _rows(commands)
        if not len(rows) == len(stamps) == len(settings):
            raise ValueError(f"times and commands must have one entry for each of the {len(rows)} rows")
        for k, (content, count) in enumerate(self._messages(rows, stamps, settings)):
            self._post(stream, content, count, first=k == 0)

    def flush(self) -> None:
        """Wait until every sample sent is durable."""
        self._wait(0)
        if self._refusals:
            raise self._refusals.popleft()

    def __exit__(self, *exception: Any) -> None:
        try:
            if exception[0] is None:
                self.flush()
        finally:
            self.close()

    def _messages(
        self, rows: list[Any], times: list[Any], commands: list[Any]
    ) -> Iterator[tuple[Message, int]]:
        """Yield the content of each message, and the number of its samples."""
        if packed := _packed(rows, times, commands):
            names = {"names": list(rows[0])} if isinstance(rows[0], dict) else {}
            size = _samples_in_a_message(sum(len(column[0]) for column in packed.values()))
            for start in range(0, len(rows), size):
                count = min(size, len(rows) - start)
                arrays = {name: b"".join(column[start : start + count]) for name, column in packed.items()}
                yield {"count": count, **names, **arrays}, count
        else:
            samples = list(map(_sample, rows, times, commands))
            size = _samples_in_a_message(max((len(self._pack(sample)) for sample in samples), default=1))
            for start in range(0, len(samples), size):
                chunk = samples[start : start + size]
                yield {"samples": chunk}, len(chunk)

    def _time_column(self, columns: dict[Any, Any], stream: str | None) -> Any:
        """The one column of dates, or else one that is named like a time and is no channel."""
        from streamslds.support.tables import time_column

        if len(dates := [name for name, column in columns.items() if _holds_dates(column)]) == 1:
            return dates[0]
        if time_column(columns) is None:
            return None
        about = self.describe(self.stream if stream is None else stream, timeout=self.timeout)
        return time_column(name for name in columns if name not in about["sensors"] + about["commands"])

    def _post(self, stream: str | None, content: Message, count: int, *, first: bool = True) -> None:
        self._wait(_IN_FLIGHT - count)
        if first and self._refusals:
            raise self._refusals.popleft()
        stream = self.stream if stream is None else stream
        if (outbox := self._outboxes.get(stream)) is None:
            # Under two names, one stream would get each number twice and drop half of the samples.
            if self._outboxes and (stream is None or None in self._outboxes):
                raise ValueError("name the stream for every sample or for none")
            outbox = self._outboxes[stream] = _Outbox()
        content.update(
            v=wire.VERSION, stream=stream, session=self.session, seq=outbox.next, id=outbox.attempt
        )
        if outbox.sent:
            content["after"] = outbox.sent[-1].last
        body = self._pack(content)
        if len(body) > wire.MAX_MESSAGE - 32:  # a resend may carry longer numbers
            raise ValueError(f"the sample takes {len(body):,} bytes; the limit is {wire.MAX_MESSAGE:,}")
        if not self.pending:
            self._last_heard = monotonic()
        outbox.sent.append(_Sent(outbox.next, outbox.next + count - 1, body))
        outbox.next += count
        self.pending += count
        self._transmit(body)

    def _transmit(self, body: bytes) -> None:
        with contextlib.suppress(zmq.Again):  # a full queue is one more way to lose a message
            self._socket.send(body, _NOBLOCK)

    def _wait(self, allowed: int) -> None:
        """Deal with replies and silence, until no more than `allowed` samples are pending."""
        began = monotonic()
        if self.pending <= allowed and began - self._last_polled < 0.002:
            return
        while True:
            while self._socket.poll(0):
                self._read(msgpack.unpackb(self._socket.recv()))
            now = self._last_polled = monotonic()
            if self.pending and now - self._last_heard > self._probe_after:
                self._last_heard = now
                self._probe_after = min(2 * self._probe_after, _RETRY_MOST)
                # The newest message is probe enough: it is acknowledged with all before it, or out of order.
                for outbox in self._outboxes.values():
                    self._resend(outbox, len(outbox.sent) - 1)
            if self.pending <= allowed:
                return
            before = self.acknowledged
            if self._socket.poll(50):
                self._read(msgpack.unpackb(self._socket.recv()))
            if self.acknowledged > before:
                began = monotonic()
            elif now - began > self.timeout:
                raise TimeoutError(f"{self._trouble or self._silence(self.timeout)} ({self.pending} pending)")

    def _resend(self, outbox: _Outbox, start: int) -> None:
        outbox.attempt += 1
        previous = None
        for i, sent in enumerate(outbox.sent):
            if i >= start:
                content = msgpack.unpackb(sent.body, strict_map_key=False) | {
                    "id": outbox.attempt,
                    "after": previous,
                }
                if previous is None:
                    del content["after"]
                self._transmit(self._pack(content))
            previous = sent.last

    def _read(self, reply: Message) -> None:
        if reply["type"] == "ack":
            self._last_heard = monotonic()
            self._probe_after = _RETRY
            self._trouble = None
            for stream, _, seq in reply["durable"]:
                sent = self._outboxes[stream].sent
                while sent and sent[0].last <= seq:
                    count = sent.popleft().count_samples()
                    self.pending -= count
                    self.acknowledged += count
            return
        stream = reply.get("stream")
        seq = reply.get("seq")
        code = reply["code"]
        outbox = self._outboxes.get(stream)
        if outbox is None or seq is None:
            self._trouble = reply["reason"]
        elif code == "out_of_order":
            if reply.get("id") == outbox.attempt:
                self._resend(outbox, 0)
        else:
            for refused in [s for s in outbox.sent if s.first == seq or (code == "failed" and s.last <= seq)]:
                outbox.sent.remove(refused)
                self.pending -= refused.count_samples()
                self._refusals.append(
                    Refused(reply["reason"], stream, range(refused.first, refused.last + 1))
                )


def _samples_in_a_message(sample_bytes: int) -> int:
    return max(1, min(wire.PAGE, wire.MAX_MESSAGE // 2 // sample_bytes))


def _packed(rows: list[Any], times: list[Any], commands: list[Any]) -> dict[str, list[bytes]] | None:
    """Return each sample's `y`, `time` and `commands` as float64, if all are numbers laid out alike.

    Otherwise, as with text states or rows that name different channels, the samples are sent as a list.
    """
    if not rows:
        return None
    if type(rows[0]) is dict:
        names = list(rows[0])
        if not all(type(name) is str for name in names):
            return None
        if not all(type(row) is dict and list(row) == names for row in rows):
            return None
        if any(given is not None for given in commands):
            return None  # the rows may name commands too, and the service decides between the two
        rows = [list(row.values()) for row in rows]
    tables = {"y": rows}
    if any(time is not None for time in times):
        if not all(isinstance(time, float) or type(time) is int for time in times):
            return None
        tables["time"] = [[time] for time in times]
    if any(given is not None for given in commands):
        tables["commands"] = commands
    try:
        return {name: _float64_rows(table) for name, table in tables.items()}
    except (TypeError, OverflowError, struct.error):
        return None


def _float64_rows(table: list[Any]) -> list[bytes]:
    if not all(type(row) in (list, tuple) and 0 < len(row) <= wire.MAX_ITEMS for row in table):
        raise TypeError("the rows are not plain lists")
    pack = struct.Struct(f"<{len(table[0])}d").pack
    return [pack(*[math.nan if value is None else value for value in row]) for row in table]


def _columns(table: Any) -> dict[Any, Any] | None:
    """A table's columns by name. NumPy is imported only for what needs it anyway."""
    if isinstance(table, Mapping):
        return dict(table)
    if not any(hasattr(table, name) for name in ("columns", "column_names", "dtype")):
        return None
    from streamslds.support.tables import columns_of

    return columns_of(table)


def _rows(table: Any) -> list[Any]:
    if (columns := _columns(table)) is None:
        return _listed(table)
    return [dict(zip(columns, row, strict=True)) for row in zip(*map(_listed, columns.values()), strict=True)]


def _listed(values: Any) -> list[Any]:
    if _holds_dates(values):
        raise ValueError("a column of dates is no channel: give it as times, or leave it out")
    return values.tolist() if hasattr(values, "tolist") else list(values)


def _holds_dates(column: Any) -> bool:
    kind = getattr(getattr(column, "dtype", None), "kind", "")
    return kind == "M" or (kind == "O" and isinstance(next(iter(column), None), datetime))


def _times(times: Any) -> list[Any]:
    if _holds_dates(times):
        from streamslds.feed.stamps import seconds_many

        return seconds_many(times).tolist()
    return list(times)  # not tolist, which makes a duration a bare count of nanoseconds


def _sample(y: Any, time: Any, commands: Any) -> Message:
    if hasattr(y, "_asdict"):  # a named tuple, which msgpack would send by position
        y = y._asdict()
    if hasattr(commands, "_asdict"):
        commands = commands._asdict()
    sample = {"y": y}
    if time is not None:
        if not isinstance(time, (float, int, str, msgpack.Timestamp)):
            from streamslds.feed.stamps import seconds

            time = seconds(
                time.item() if getattr(time, "shape", None) == () and time.dtype.kind in "iuf" else time
            )
        sample["time"] = time
    if commands is not None:
        sample["commands"] = commands
    # The service could not even unpack these, and so could not say which message it refused.
    for values in (y, commands):
        if isinstance(values, dict) and not all(isinstance(name, str) for name in values):
            raise ValueError("the names in a sample must be text")
        if length_hint(values) > wire.MAX_ITEMS:
            raise ValueError(f"the sample has {len(values):,} values; the limit is {wire.MAX_ITEMS:,}")
    return sample


def _plain(value: Any) -> Any:
    """What msgpack does not know, as something that it does."""
    if hasattr(value, "items"):  # any mapping, and pandas' rows
        return {str(name): item for name, item in value.items()}
    if getattr(getattr(value, "dtype", None), "kind", "") in ("M", "m"):
        raise TypeError("a sample holds numbers, not dates or durations")
    if type(value).__name__ == "NAType":  # pandas' missing value
        return None
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        return value.tolist()
    if isinstance(value, Real):
        return float(value)
    raise TypeError(f"a sample holds numbers, not {type(value).__name__}")
