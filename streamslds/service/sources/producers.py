"""The ROUTER socket, on which producers send samples and other clients their requests."""

from functools import partial
from time import monotonic
from typing import Any

import msgpack
import zmq

from streamslds.service import samples, wire
from streamslds.service.access import Authenticator, Forbidden, Rights, everything
from streamslds.service.complaints import Complaints
from streamslds.service.requests import Requests
from streamslds.service.sources.frames import skip_rest
from streamslds.service.streams.backlog import Delivery
from streamslds.service.streams.engine import Engine
from streamslds.service.streams.served import ServedStream
from streamslds.service.wire import Message
from streamslds.support.text import quoted

_NOBLOCK, _MORE = int(zmq.NOBLOCK), int(zmq.SNDMORE)  # the enums are slow
_ANYONE, _NOBODY = everything("client"), Rights("no longer listed")

# Who sent a request: the frames that came before its body, whether that was JSON, and what its key may do.
# It is made for every message, so it is a bare tuple.
Route = tuple[bytes, ...]
Peer = tuple[Route, bool, Rights]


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
        self.socket, self._engine, self._requests = socket, engine, requests
        self._complaints, self._authenticator = complaints, authenticator
        self._pack = msgpack.Packer().pack
        self._skipping = False

    def read(self, deadline: float) -> None:
        """Take messages until none is waiting, or until this time on the monotonic clock."""
        if self._skipping:
            self._skipping = not skip_rest(self.socket, deadline)
        while not self._skipping and monotonic() < deadline:
            try:
                sender, rights = self._admitted()
            except zmq.Again:
                return
            if rest := self._rest((sender,)):
                self._take(rest[0], rights, rest[1])

    def durable(self, receipts: list[Any]) -> None:
        acks: dict[Peer, list[Any]] = {}
        for (peer, stream, session), seq in _last_numbers(receipts).items():
            acks.setdefault(peer, []).append((stream, session, seq))
        for peer, durable in acks.items():
            self._reply(peer, wire.message("ack", durable=durable))

    def failed(self, receipts: list[Any], reason: str) -> None:
        for (peer, stream, session), seq in _last_numbers(receipts).items():
            self._reply(
                peer, wire.error({"stream": stream, "session": session, "seq": seq}, "failed", reason)
            )

    def unavailable(self, receipts: list[Any], reason: str) -> None:
        for peer in {peer for peer, _, _ in _last_numbers(receipts)}:
            self._reply(peer, wire.error({}, "unavailable", reason))

    def _rest(self, route: Route) -> tuple[Route, bytes] | None:
        """Read on to a message's body, and return it with the frames before it, unless they are too many."""
        frame = self.socket.recv(0, False)
        while (unfinished := frame.more) and len(route) < wire.MAX_FRAMES:
            route, frame = (*route, frame.bytes), self.socket.recv(0, False)
        if unfinished:
            self._skipping = True
            self._complaints.malformed(None, f"it has more than {wire.MAX_FRAMES} frames")
            return None
        return route, frame.bytes

    def _take(self, route: Route, rights: Rights, body: bytes) -> None:
        peer = route, body[:1] == wire.JSON, rights
        try:
            found = wire.request(body)
        except ValueError as error:
            self._refuse(peer, {}, None, error)
        else:
            self._handle(peer, found)

    def _admitted(self) -> tuple[bytes, Rights]:
        """Read the frame that names a message's sender, and look up what its key may do."""
        if not self._authenticator:
            return self.socket.recv(_NOBLOCK), _ANYONE
        frame = self.socket.recv(_NOBLOCK, False)
        return frame.bytes, self._authenticator.rights.get(str(frame.get("User-Id")), _NOBODY)

    def _handle(self, peer: Peer, found: Message) -> None:
        """Put a message's samples in their stream's backlog, answer any other request, or say why not."""
        rights, served = peer[2], None
        try:
            if found.get("v") != wire.VERSION:
                raise wire.wrong_version(found.get("v"))
            if found.get("type", "samples") != "samples":
                return self._requests.answer(found, rights, partial(self._reply, peer))
            served = self._engine.stream(found.get("stream"))
            if not rights.may_feed(served.name):
                raise Forbidden(
                    f"the key {quoted(rights.name)} may not feed the stream {quoted(served.name)}"
                )
            entries, size = samples.entries(found, served.stream)
            session, seq = found.get("session"), found.get("seq")
            if session is None or seq is None:
                raise ValueError("to be acknowledged, samples need a session and a seq")
            if self._is_in_order(peer, found, served, last := seq + size - 1):
                whose = peer, found.get("stream"), session
                self._engine.offer(served, Delivery(entries, size, self, (whose, last)))
        except ValueError as error:
            self._refuse(peer, found, served, error)

    def _refuse(self, peer: Peer, found: Message, served: ServedStream | None, error: ValueError) -> None:
        if forbidden := isinstance(error, Forbidden):
            self._complaints.add("refused a request", str(error))
        else:
            self._complaints.malformed(served, str(error))
        self._reply(peer, wire.error(found, "forbidden" if forbidden else "malformed", str(error)))

    def _is_in_order(self, peer: Peer, found: Message, served: ServedStream, last: int) -> bool:
        """Whether a message may join the backlog. If not, its producer will send it again.

        There must be room for it, and nothing before it may be missing: neither a message that was shed for
        want of room, nor the one named by `after`, which a reconnection may have lost. To take it then would
        make that one a duplicate.
        """
        session, seq = found["session"], found["seq"]
        queued = served.queued.get(session, -1)
        if not self._engine.has_room(served):
            # It is dropped, as not to read would hold up the other streams' messages.
            if last > queued and not served.stream.has(session, last):
                served.shed.setdefault(session, seq)
            return False
        overtook = seq > served.shed.get(session, seq)
        if "after" in found and not overtook:
            after = wire.count(found, "after")
            overtook = after > queued and not served.stream.has(session, after)
        if overtook:
            self._reply(peer, wire.error(found, "out_of_order", "the samples before these have not arrived"))
            return False
        if last >= served.shed.get(session, last + 1):
            del served.shed[session]
        served.queued[session] = max(last, queued)
        return True

    def _reply(self, peer: Peer, message: Message) -> None:
        route, as_json, _ = peer
        for frame in route:
            self.socket.send(frame, _MORE)
        self.socket.send(wire.to_json(message).encode() if as_json else self._pack(message))


def _last_numbers(receipts: list[Any]) -> dict[tuple[Peer, str | None, str], int]:
    """For each producer, stream and session, the highest number among these receipts."""
    found: dict[tuple[Peer, str | None, str], int] = {}
    for key, seq in receipts:
        if seq > found.get(key, -1):
            found[key] = seq
    return found
