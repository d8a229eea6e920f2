"""A source's way into the service.

Only the thread of the service's loop may touch a stream. So what a source delivers from its own thread goes
through the service's mailbox. The loop then checks it, and adds it to its stream's backlog with a ticket.
Once the delivery is durable or refused its ticket is settled, and the source gets its receipt back.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

from streamslds.feed import bodies
from streamslds.feed.entries import ROW, Entry
from streamslds.feed.stream import Stream
from streamslds.service import samples, wire
from streamslds.service.complaints import Complaints
from streamslds.service.console import Console, Mailbox
from streamslds.service.settings import StreamConfig
from streamslds.service.streams.backlog import Delivery
from streamslds.service.streams.engine import Engine
from streamslds.service.wire import Message

_MOST_UNSETTLED = 20_000  # deliveries that are not yet durable, before a source's thread is made to wait

# Gives checked entries for `Stream.offer`, or raises ValueError.
MakeEntries = Callable[[Stream], list[Entry]]


@dataclass(slots=True)
class _Ticket:
    receipt: Any
    settled: bool = False


def body_entries(
    body: Any, channel: str | None, arrival: float | None, config: StreamConfig, stream: Stream
) -> list[Entry]:
    """The entries of a feed's message, be it in the service's own form or in another program's."""
    if isinstance(body, bytes | bytearray):
        body = bodies.decode(bytes(body))
    if channel is None and type(body) is dict and _is_own_form(body):
        if body.get("v", wire.VERSION) != wire.VERSION:
            raise wire.wrong_version(body["v"])
        entries, _ = samples.entries(body, stream)
        return entries
    entries = stream.check_body(body, channel, arrival, config.time_field, config.seq_field)
    is_whole_sample = channel is None and len(entries) == 1 and entries[0].kind == ROW
    if is_whole_sample and arrival is not None and entries[0].time == arrival:
        # Without a time of its own it is simply the next sample. If it kept the time of its arrival, the
        # samples of a backlog that comes in one burst would all fall into one period.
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
        self._engine = engine
        self._mailbox = mailbox
        self._console = console
        self._complaints = complaints
        self._tickets: deque[_Ticket] = deque()  # in the order delivered
        self._has_room = threading.Condition()
        self._unsettled = 0  # deliveries, those still in the mailbox included
        self._is_released = False
        self._loop_thread = threading.get_ident()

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
        arrival = time.time() if stamp else None
        self._post(partial(self._take_body, stream, body, channel, arrival, receipt))

    def offer(self, stream: str, make: MakeEntries, receipt: Any = None) -> None:
        """Hand in the entries that `make` gives when the service calls it, from its own thread."""
        self._post(partial(self._take, stream, make, receipt))

    def complain(self, stream: str | None, reason: str) -> None:
        """Count a message as malformed, and log why at a bounded rate."""
        self._run_in_loop(lambda: self._complaints.malformed(self._engine.streams.get(stream or ""), reason))

    def ask(self, request: Message) -> "Future[Message]":
        """Send the service one of the wire format's requests, and return its answer to come."""
        return self._console.ask(request, "source")

    @property
    def idle(self) -> bool:
        """Whether every receipt has been given back."""
        return not self._unsettled

    @property
    def crowded(self) -> bool:
        """Whether the source should wait before it delivers more."""
        return not self._is_released and self._unsettled >= _MOST_UNSETTLED

    def open(self) -> None:
        """Called from the thread that runs the service's loop, whose own deliveries need no mailbox."""
        self._loop_thread = threading.get_ident()

    def release(self) -> None:
        """Make no thread wait from here on, so that the source can be stopped."""
        with self._has_room:
            self._is_released = True
            self._has_room.notify_all()

    def durable(self, receipts: list[Any]) -> None:
        """These tickets are on the disk. Streams commit in any order, so `settled` tells the source."""
        for ticket in receipts:
            ticket.settled = True

    def failed(self, receipts: list[Any], reason: str) -> None:
        """The monitor failed on these. To have the feed send them again would only repeat that."""
        self.durable(receipts)

    def settled(self) -> list[Any]:
        """Take the source's receipts that are due: those with nothing unsettled before them."""
        due = []
        while self._tickets and self._tickets[0].settled:
            due.append(self._tickets.popleft().receipt)
        if due:
            with self._has_room:
                self._unsettled -= len(due)
                self._has_room.notify_all()
        return [receipt for receipt in due if receipt is not None]

    def _post(self, take: Callable[[], None]) -> None:
        """Count a delivery and pass it to the loop. A source's thread first waits for room."""
        is_loop_thread = threading.get_ident() == self._loop_thread
        with self._has_room:
            while self.crowded and not is_loop_thread:
                self._has_room.wait()
            self._unsettled += 1
        self._run_in_loop(take)

    def _run_in_loop(self, job: Callable[[], None]) -> None:
        if threading.get_ident() == self._loop_thread:
            job()
        else:
            self._mailbox.post(job)

    def _take_body(
        self, name: str | None, body: Any, channel: str | None, arrival: float | None, receipt: Any
    ) -> None:
        def make(stream: Stream) -> list[Entry]:
            config = self._engine.stream(name).config
            return body_entries(body, channel, arrival, config, stream)

        self._take(name, make, receipt)

    def _take(self, name: str | None, make: MakeEntries, receipt: Any) -> None:
        ticket = _Ticket(receipt)
        self._tickets.append(ticket)
        served = None if name is None else self._engine.streams.get(name)
        if served is None:
            ticket.settled = True
            return
        served.restore()
        try:
            entries = make(served.stream)
        except ValueError as error:
            self._complaints.malformed(served, str(error))
            entries = []
        if entries:
            size = sum(max(served.stream.size(entry), 1) for entry in entries)
            self._engine.offer(served, Delivery(list(entries), size, sender=self, receipt=ticket))
        else:
            ticket.settled = True
