"""The PUB socket: alarms, actions, estimates and heartbeats."""

import time

import zmq

from streamslds.service import wire
from streamslds.service.streams.engine import Engine
from streamslds.service.wire import Publication

_MORE = int(zmq.SNDMORE)  # the enum is slow


class Publisher:
    """It never waits: what a slow subscriber has no room for is dropped."""

    def __init__(self, socket: zmq.Socket, engine: Engine) -> None:
        self._socket = socket
        self._engine = engine
        self._to_beat: list[str] = []
        self._next_beat = time.monotonic()

    def send(self, publication: Publication) -> None:
        self._socket.send(publication.topic, _MORE)
        self._socket.send(publication.body)

    def beat(self, now: float) -> None:
        """Send the heartbeats that are due. The streams take turns, so that no sample waits for them all."""
        store = self._engine.store
        streams = self._engine.streams
        period = self._engine.config.heartbeat
        self._next_beat = min(max(self._next_beat, now - period), now + period)
        while self._next_beat < now:
            self._next_beat += period / len(streams)
            self._to_beat = self._to_beat or list(reversed(streams))
            if served := streams.get(self._to_beat.pop()):
                beat = wire.message(
                    "heartbeat", stream=served.name, store=store.id, last_alarm=store.last_alarm
                )
                self.send(wire.publication(beat | served.status()))
