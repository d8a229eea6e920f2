"""Reading samples from a PUB socket that another program owns."""

import errno
import reprlib
import time
from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from streamslds.feed import bodies
from streamslds.service import security, wire
from streamslds.service.sources.base import Source, SourceState
from streamslds.service.sources.frames import skip_rest

if TYPE_CHECKING:
    from streamslds.service.settings import StreamConfig
    from streamslds.service.sources.inlet import Inlet

_BACKLOG = 100_000  # messages waiting here before the publisher starts to drop them
_PATIENCE = 0.5  # seconds for ZeroMQ to begin reconnecting by itself
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED


class ZeroMqSource(Source):
    """One subscription, shared by the streams that name its address. The service polls it."""

    socket: zmq.Socket

    def __init__(
        self, streams: "dict[str, StreamConfig]", inlet: "Inlet", context: zmq.Context, key: Path | None
    ) -> None:
        super().__init__(streams, inlet)
        config = next(iter(streams.values()))
        self._address = str(config.feed)
        self._context = context
        self._keys = (key, config.feed_key) if config.feed_key else (None, None)
        if config.feed_key:
            security.public_key(config.feed_key)
        self._topics: dict[bytes, list[str]] = {}
        self._untitled: list[str] = []  # the streams without a topic
        self._subscribed: set[bytes] = set()
        self._dropped: float | None = None
        self._skipping = False

    @classmethod
    def check(cls, stream: "StreamConfig", insecure: bool) -> None:
        if not (security.is_local(str(stream.feed)) or stream.feed_key or insecure):
            raise ValueError(
                f"the feed {stream.feed} is not on a loopback address. Give its public key with "
                "--feed-key (feed_key), or trust the network with --insecure (insecure = true)"
            )
        security.check(str(stream.feed))

    @classmethod
    def connection(cls, stream: "StreamConfig") -> Hashable:
        return stream.feed, stream.feed_key

    def start(self) -> None:
        self.socket = security.client(
            self._context, zmq.SUB, self._address, *self._keys, maxmsgsize=wire.MAX_FRAME, rcvhwm=_BACKLOG
        )
        self._events = self.socket.get_monitor_socket(_EVENTS)
        self.update(self.streams)
        security.attach(self.socket, "connect", self._address)

    def update(self, streams: "dict[str, StreamConfig]") -> bool:
        """A new connection would lose what is published meanwhile."""
        self.streams = streams
        self._topics = {}
        self._untitled = [name for name, config in streams.items() if not config.topic]
        for name, config in streams.items():
            if config.topic:
                self._topics.setdefault(config.topic.encode(), []).append(name)
        wanted = {b""} if self._untitled else set(self._topics)
        for topic in wanted - self._subscribed:
            self.socket.subscribe(topic)
        for topic in self._subscribed - wanted:
            self.socket.unsubscribe(topic)
        self._subscribed = wanted
        return True

    def read(self, deadline: float) -> None:
        while time.monotonic() < deadline and not self.inlet.crowded:
            if self._skipping:
                self._skipping = not skip_rest(self.socket, deadline)
                continue
            try:
                first = last = self.socket.recv(zmq.NOBLOCK, False)
            except zmq.Again:
                return
            frames = 1
            while last.more and frames < wire.MAX_FRAMES:
                last = self.socket.recv(0, False)
                frames = frames + 1
            if last.more:
                self._skipping = True
                self.inlet.complain(None, f"it has more than {wire.MAX_FRAMES} frames")
            else:
                self._take(None if last is first else first.bytes, last.bytes)

    def tick(self) -> None:
        """Reconnect if ZeroMQ has hung up for good, as it does after a frame that is too large."""
        while self._events.poll(0):
            event = recv_monitor_message(self._events)["event"]
            self._dropped = time.monotonic() if event == zmq.EVENT_DISCONNECTED else None
            connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            self.state = SourceState(connected, "" if connected else "connecting")
        if self._dropped and time.monotonic() - self._dropped > _PATIENCE and not self.socket.poll(0):
            self._dropped = None
            self.inlet.complain(
                None, f"the feed {self._address} sent an oversize frame or failed its handshake"
            )
            try:
                self.socket.disconnect(self._address)
            except zmq.ZMQError as error:
                if error.errno != errno.ENOENT:
                    raise
            self.socket.connect(self._address)

    def close(self) -> None:
        if self.socket is not None and not self.socket.closed:
            self.socket.disable_monitor()
            self._events.close(0)
            self.socket.close()

    def _take(self, topic: bytes | None, body: bytes) -> None:
        names, channel = ([], None) if topic is None else self._route(topic)
        if not names and not self._untitled and topic is not None:
            return  # a subscription also brings the longer topics that begin like ours
        try:
            found = bodies.decode(body)
            names = names or self._addressed(found)
        except ValueError as error:
            known = names or self._untitled
            self.inlet.complain(known[0] if len(known) == 1 else None, str(error))
            return
        for name in names:
            model = self.streams[name].model
            if channel is None or channel in model.sensors or channel in model.commands:
                self.inlet.deliver(name, found, channel=channel, stamp=channel is not None)

    def _route(self, topic: bytes) -> tuple[list[str], str | None]:
        """The streams of a topic, and the channel if the topic is theirs with /CHANNEL after it."""
        if names := self._topics.get(topic):
            return names, None
        start, _, channel = topic.rpartition(b"/")
        name = channel.decode(errors="replace")
        names = self._topics.get(start) or self._untitled
        having = [
            n for n in names if name in (model := self.streams[n].model).sensors or name in model.commands
        ]
        return (having, name) if having else ([], None)

    def _addressed(self, found: Any) -> list[str]:
        name = found.get("stream") if type(found) is dict else None
        if type(name) is not str:
            return self._untitled
        if name not in self.streams or self.streams[name].topic:
            raise ValueError(f"no stream {reprlib.repr(name)} reads the feed {self._address}")
        return [name]
