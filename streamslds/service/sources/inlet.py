"""A source's way into the service."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

from streamslds.feed import bodies
from streamslds.feed.entries import ROW
from streamslds.feed.stream import Stream
from streamslds.service import samples, wire
from streamslds.service.complaints import Complaints
from streamslds.service.console import Console, Mailbox
from streamslds.service.settings import StreamConfig
from streamslds.service.streams.backlog import Delivery
from streamslds.service.streams.engine import Engine
from streamslds.service.wire import Message

_WAITING = 20_000  # deliveries that are not yet durable, before a source's thread is made to wait

# Gives checked entries for `Stream.offer`, or raises ValueError.
Make = Callable[[Stream], list[Any]]


@dataclass(slots=True)
class _Ticket:
    receipt: Any
    settled: bool = False


def body_entries(
    body: Any, channel: str | None, arrival: float | None, config: StreamConfig, stream: Stream
) -> list[Any]:
    """The entries of a feed's message, be it in the service's own form or in another program's."""
    if isinstance(body, bytes | bytearray):
        body = bodies.decode(bytes(body))
    if channel is None and type(body) is dict and _is_own_form(body):
        if body.get("v", wire.VERSION) != wire.VERSION:
            raise wire.wrong_version(body["v"])
        return samples.entries(body, stream)[0]
    entries = stream.check_body(body, channel, arrival, config.time_field, config.seq_field)
    if channel is None and arrival is not None and [(e.kind, e.time) for e in entries] == [(ROW, arrival)]:
        # A whole sample with no time is simply the next, so a backlog that comes in one burst loses none.
        return [entries[0]._replace(time=None)]
    return entries


def _is_own_form(body: Message) -> bool:
    return type(body.get("y")) in (list, dict) or type(body.get("samples")) is list


class Inlet:
    """Any thread may call `deliver`, `offer`, `complain` and `ask`. The rest is the service's.

    Attributes:
        installation: The identity of the service's store, which a copy in another place does not share.
        remembered: What the source's `remember` last gave, or None. It is set before `start`.
    """

    def __init__(self, engine: Engine, mailbox: Mailbox, console: Console, complaints: Complaints) -> None:
        self.installation = engine.store.installation
        self.remembered: Any = None
        self._engine, self._mailbox, self._console, self._complaints = engine, mailbox, console, complaints
        self._tickets: deque[_Ticket] = deque()  # in the order delivered
        self._room = threading.Condition()
        self._waiting, self._limited = 0, True
        self._loop = threading.get_ident()

    def deliver(
        self,
        stream: str | None,
        body: Any,
        *,
        channel: str | None = None,
        receipt: Any = None,
        stamp: bool = True,
    ) -> None:
        """Hand in a sample, a part of one, or one channel's reading, as bytes or decoded.

        With `stamp`, readings that bring no time are put together by when they came. With no stream
        there is nothing to take, and the receipt only comes back in its turn.
        """
        self._post(partial(self._take_body, stream, body, channel, time.time() if stamp else None, receipt))

    def offer(self, stream: str, make: Make, receipt: Any = None) -> None:
        """Hand in the entries that `make` gives when the service calls it, from its own thread."""
        self._post(partial(self._take, stream, make, receipt))

    def complain(self, stream: str | None, reason: str) -> None:
        """Count a message as malformed, and log why at a bounded rate."""
        self._run(lambda: self._complaints.malformed(self._engine.streams.get(stream or ""), reason))

    def ask(self, request: Message) -> "Future[Message]":
        """As `Console.ask`."""
        return self._console.ask(request, "source")

    @property
    def idle(self) -> bool:
        """Whether every receipt has been given back."""
        return not self._waiting

    @property
    def crowded(self) -> bool:
        """Whether the source should wait before it delivers more."""
        return self._limited and self._waiting >= _WAITING

    def open(self) -> None:
        """Called from the thread that runs the service's loop, whose own deliveries need no mailbox."""
        self._loop = threading.get_ident()

    def release(self) -> None:
        """Make no thread wait from here on, so that the source can be stopped."""
        with self._room:
            self._limited = False
            self._room.notify_all()

    def durable(self, receipts: list[Any]) -> None:
        """Only mark the tickets: the source hears of them in order, from `settled`."""
        for ticket in receipts:
            ticket.settled = True

    def failed(self, receipts: list[Any], reason: str) -> None:
        self.durable(receipts)

    def settled(self) -> list[Any]:
        """Take the source's receipts that are due: those with nothing unsettled before them."""
        due = []
        while self._tickets and self._tickets[0].settled:
            due.append(self._tickets.popleft().receipt)
        if due:
            with self._room:
                self._waiting -= len(due)
                self._room.notify_all()
        return [receipt for receipt in due if receipt is not None]

    def _post(self, take: Callable[[], None]) -> None:
        inside = threading.get_ident() == self._loop
        with self._room:
            while self.crowded and not inside:
                self._room.wait()
            self._waiting += 1
        self._run(take)

    def _run(self, job: Callable[[], None]) -> None:
        if threading.get_ident() == self._loop:
            job()
        else:
            self._mailbox.post(job)

    def _take_body(
        self, name: str | None, body: Any, channel: str | None, arrival: float | None, receipt: Any
    ) -> None:
        def make(stream: Stream) -> list[Any]:
            return body_entries(body, channel, arrival, self._engine.streams[name or ""].config, stream)

        self._take(name, make, receipt)

    def _take(self, name: str | None, make: Make, receipt: Any) -> None:
        self._tickets.append(ticket := _Ticket(receipt))
        served, entries = self._engine.streams.get(name or ""), []
        if served:
            served.restore()
            try:
                entries = make(served.stream)
            except ValueError as error:
                self._complaints.malformed(served, str(error))
        if served and entries:
            size = sum(max(served.stream.size(entry), 1) for entry in entries)
            self._engine.offer(served, Delivery(list(entries), size, self, ticket))
        else:
            ticket.settled = True
