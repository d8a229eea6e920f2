"""What the clients have in common: a connection, and questions to the service."""

import contextlib
from time import monotonic
from typing import Any, Self

import msgpack
import zmq

from streamslds.service import security, wire
from streamslds.service.security import File
from streamslds.service.wire import Message

_RETRY = 1.0  # seconds of silence before a request is first sent again


class Client:
    """Like the sockets inside it, a client belongs to one thread."""

    def __init__(self, address: str, key: File | None, server_key: File | None, **options: int) -> None:
        self.address = address
        self._key = key
        self._server_key = server_key
        self._socket = self._connect(zmq.DEALER, address, **options)

    def status(self, *, timeout: float = 5.0) -> Message:
        """Ask for every stream's position, counters and open alarms."""
        return self._ask(wire.message("status"), timeout)

    def describe(self, stream: str | None = None, *, timeout: float = 5.0) -> Message:
        """Ask for the names of a stream's sensors, commands, states and inputs, its `dt` and its window."""
        return self._ask(wire.message("describe", stream=stream), timeout)

    def history(
        self,
        stream: str | None = None,
        *,
        before: int | None = None,
        limit: int = wire.PAGE,
        timeout: float = 5.0,
    ) -> Message:
        """Ask for the latest `alarms` numbered below `before`, and the latest `actions`, newest first."""
        return self._ask(wire.message("history", stream=stream, before=before, limit=limit), timeout)

    def recent(self, stream: str | None = None, *, timeout: float = 5.0) -> Message:
        """Ask for a stream's latest readings, cleaned readings and probabilities, and its drift."""
        return self._ask(wire.message("recent", stream=stream), timeout)

    def readings(self, number: int, *, timeout: float = 5.0) -> Message:
        """Ask for the readings that were stored before and after an alarm."""
        return self._ask(wire.message("readings", number=number), timeout)

    def incidents(
        self,
        stream: str | None = None,
        *,
        since: float | None = None,
        until: float | None = None,
        channel: str | None = None,
        text: str | None = None,
        before: int | None = None,
        limit: int = wire.PAGE,
        timeout: float = 5.0,
    ) -> Message:
        """Search the `incidents`, newest first, by time, by a suspect's name, and by text such as a comment.

        For the next page, pass the last one's `number` as `before`.
        """
        search = {"since": since, "until": until, "channel": channel, "text": text, "before": before}
        return self._ask(wire.message("incidents", stream=stream, limit=limit, **search), timeout)

    def close(self) -> None:
        """Disconnect at once. Leaving a `with` block does so too."""
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def _connect(self, kind: int, address: str, **options: int) -> zmq.Socket:
        return security.connect(zmq.Context.instance(), kind, address, self._key, self._server_key, **options)

    def _ask(self, question: Message, timeout: float) -> Message:
        # A socket of its own keeps the answer apart from acknowledgements and replays.
        with self._connect(zmq.DEALER, self.address) as socket:
            deadline = monotonic() + timeout
            wait = _RETRY
            socket.send(msgpack.packb(question))
            while not socket.poll(int(1000 * max(0, min(wait, deadline - monotonic())))):
                if monotonic() >= deadline - 0.001:
                    raise self._silence(timeout)
                # A service that was killed has lost the question, or its answer.
                with contextlib.suppress(zmq.Again):
                    socket.send(msgpack.packb(question), zmq.NOBLOCK)
                wait = min(2 * wait, 4 * _RETRY)
            answer = msgpack.unpackb(socket.recv())
        if answer["type"] == "error":
            raise ValueError(answer["reason"])
        return answer

    def _silence(self, seconds: float) -> TimeoutError:
        keys = "does it list this key" if self._key else "does it want a key"
        return TimeoutError(
            f"no answer from {self.address} in {seconds:g} s: is the service running, and {keys}?"
        )
