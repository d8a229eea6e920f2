"""The PUB socket: alarms, actions, estimates and heartbeats."""

import time

import msgpack
import zmq

from streamslds.service import wire
from streamslds.service.streams.engine import Engine
from streamslds.service.wire import Message

_MORE = int(zmq.SNDMORE)  # the enum is slow


class Publisher:
    """It never waits: what a slow subscriber has no room for is dropped."""

    def __init__(self, socket: zmq.Socket, engine: Engine) -> None:
        self._socket, self._engine = socket, engine
        self._pack = msgpack.Packer().pack
        self._to_beat: list[str] = []
        self._next_beat = time.monotonic()

    def send(self, message: Message) -> None:
        self._socket.send(wire.topic(message["type"], message["stream"]), _MORE)
        self._socket.send(self._pack(message))

    def beat(self, now: float) -> None:
        """Send the heartbeats that are due. The streams take turns, so that no sample waits for them all."""
        store, streams, period = self._engine.store, self._engine.streams, self._engine.config.heartbeat
        self._next_beat = min(max(self._next_beat, now - period), now + period)
        while self._next_beat < now:
            self._next_beat += period / len(streams)
            self._to_beat = self._to_beat or list(reversed(streams))
            if served := streams.get(self._to_beat.pop()):
                beat = wire.message(
                    "heartbeat", stream=served.name, store=store.id, last_alarm=store.last_alarm
                )
                self.send(beat | served.status())
