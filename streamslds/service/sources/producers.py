"""The ROUTER socket, on which producers send samples and other clients their requests."""

from functools import partial
from time import monotonic
from typing import NamedTuple

import msgpack
import zmq

from streamslds.service import samples, wire
from streamslds.service.access import Authenticator, Forbidden, Rights, everything
from streamslds.service.complaints import Complaints
from streamslds.service.requests import Requests
from streamslds.service.sources.frames import skip_rest
from streamslds.service.streams.backlog import Admission, Delivery, Numbers
from streamslds.service.streams.engine import Engine
from streamslds.service.streams.served import ServedStream
from streamslds.service.wire import Message
from streamslds.support.text import quoted

# As plain integers, because pyzmq's enums are slow to pass.
_NOBLOCK = int(zmq.NOBLOCK)
_MORE = int(zmq.SNDMORE)

_ANYONE = everything("client")
_NOBODY = Rights("no longer listed")


class Peer(NamedTuple):
    """Who sent a message."""

    route: tuple[bytes, ...]  # the frames before the body, which a reply must repeat
    speaks_json: bool
    rights: Rights


class Receipt(NamedTuple):
    """What to acknowledge once a message is durable."""

    peer: Peer
    stream: str | None  # as the message gave it
    session: str
    seq: int  # of its last sample


class Producers:
    """Checks each message into its stream's backlog, and acknowledges it when the engine calls `durable`."""

    def __init__(
        self,
        socket: zmq.Socket,
        engine: Engine,
        requests: Requests,
        complaints: Complaints,
        authenticator: Authenticator | None,
    ) -> None:
        self.socket = socket
        self._engine = engine
        self._requests = requests
        self._complaints = complaints
        self._authenticator = authenticator
        self._pack = msgpack.Packer().pack
        self._skipping = False  # whether the rest of a message of too many frames is still to be dropped

    def read(self, deadline: float) -> None:
        """Take messages until none is waiting, or until this time on the monotonic clock."""
        if self._skipping:
            self._skipping = not skip_rest(self.socket, deadline)
        while not self._skipping and monotonic() < deadline:
            try:
                sender, rights = self._receive_sender()
            except zmq.Again:
                return
            route = [sender]
            frame = self.socket.recv(0, False)
            while (has_more := frame.more) and len(route) < wire.MAX_FRAMES:
                route.append(frame.bytes)
                frame = self.socket.recv(0, False)
            if has_more:
                self._skipping = True
                self._complaints.malformed(None, f"it has more than {wire.MAX_FRAMES} frames")
            else:
                body = frame.bytes
                self._handle(Peer(tuple(route), body[:1] == wire.JSON, rights), body)

    def durable(self, receipts: list[Receipt]) -> None:
        """Acknowledge messages that are on the disk, with one reply to each producer."""
        acknowledged: dict[Peer, list[tuple[str | None, str, int]]] = {}
        for receipt in _latest(receipts):
            acknowledged.setdefault(receipt.peer, []).append((receipt.stream, receipt.session, receipt.seq))
        for peer, durable in acknowledged.items():
            self._reply(peer, wire.message("ack", durable=durable))

    def failed(self, receipts: list[Receipt], reason: str) -> None:
        """Say that these messages will never be taken."""
        for receipt in _latest(receipts):
            self._reply(receipt.peer, wire.error(receipt._asdict(), "failed", reason))

    def unavailable(self, receipts: list[Receipt], reason: str) -> None:
        """Say that these messages could not be stored, and should be sent again."""
        for peer in {receipt.peer for receipt in receipts}:
            self._reply(peer, wire.error({}, "unavailable", reason))

    def _receive_sender(self) -> tuple[bytes, Rights]:
        """Read the frame that names a message's sender, and look up what its key may do."""
        if not self._authenticator:
            return self.socket.recv(_NOBLOCK), _ANYONE
        frame = self.socket.recv(_NOBLOCK, False)
        return frame.bytes, self._authenticator.rights.get(str(frame.get("User-Id")), _NOBODY)

    def _handle(self, peer: Peer, body: bytes) -> None:
        """Put a message's samples in their stream's backlog, answer any other request, or say why not."""
        message: Message = {}
        served = None
        try:
            message = wire.request(body)
            if message.get("v") != wire.VERSION:
                raise wire.wrong_version(message.get("v"))
            if message.get("type", "samples") == "samples":
                served = self._engine.stream(message.get("stream"))
                self._take_samples(peer, message, served)
            else:
                self._requests.answer(message, peer.rights, partial(self._reply, peer))
        except Forbidden as error:
            self._complaints.add("refused a request", str(error))
            self._reply(peer, wire.error(message, "forbidden", str(error)))
        except ValueError as error:
            self._complaints.malformed(served, str(error))
            self._reply(peer, wire.error(message, "malformed", str(error)))

    def _take_samples(self, peer: Peer, message: Message, served: ServedStream) -> None:
        if not peer.rights.may_feed(served.name):
            key = quoted(peer.rights.name)
            raise Forbidden(f"the key {key} may not feed the stream {quoted(served.name)}")
        served.restore()
        entries, size = samples.entries(message, served.stream)
        session = message.get("session")
        first = message.get("seq")
        if session is None or first is None:
            raise ValueError("to be acknowledged, samples need a session and a seq")
        after = wire.count(message, "after") if "after" in message else None
        numbers = Numbers(session, first, first + size - 1, after)
        # A message with no room is dropped, because not to read would hold up the other streams' messages.
        admission = served.backlog.admit(numbers, served.stream, has_room=self._engine.has_room(served))
        if admission is Admission.ADMITTED:
            receipt = Receipt(peer, message.get("stream"), session, numbers.last)
            self._engine.offer(served, Delivery(entries, size, self, receipt))
        elif admission is Admission.OUT_OF_ORDER:
            reason = "the samples before these have not arrived"
            self._reply(peer, wire.error(message, "out_of_order", reason))

    def _reply(self, peer: Peer, message: Message) -> None:
        for frame in peer.route:
            self.socket.send(frame, _MORE)
        self.socket.send(wire.to_json(message).encode() if peer.speaks_json else self._pack(message))


def _latest(receipts: list[Receipt]) -> list[Receipt]:
    """Return the receipt with the highest number of each producer, stream and session."""
    latest: dict[tuple[Peer, str | None, str], Receipt] = {}
    for receipt in receipts:
        key = receipt.peer, receipt.stream, receipt.session
        if key not in latest or receipt.seq > latest[key].seq:
            latest[key] = receipt
    return list(latest.values())
