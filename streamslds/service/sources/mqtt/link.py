"""One connection to a broker, driven by the thread that made it."""

import contextlib
import math
import selectors
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, cast

from paho.mqtt.client import Client, ConnectFlags, DisconnectFlags, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamslds.service.sources.remote import TIMEOUT
from streamslds.support.text import listed

# Messages that an MQTT 5 broker may send before any is acknowledged. One sync to disk can cover them all.
IN_FLIGHT = 10_000
_KEEP_ALIVE = 15  # seconds
_SESSION_EXPIRY = 7 * 86400  # seconds that an MQTT 5 broker keeps messages while the service is away
_LARGEST = 4 * 2**20  # bytes in a packet
_FILTERS = 8  # in one request; some brokers take no more
# A cut cable shows only at the keep-alive, long after a sample's wait. So the broker is pinged when its
# messages pause for the first of these seconds, and counts as away while its answer takes over the second.
_LULL, _OVERDUE = 0.5, 1.0
_PING = b"\xc0\x00"


class WrongVersion(ConnectionError):
    """The broker may not speak this version of MQTT."""


@dataclass(frozen=True, kw_only=True)
class Login:
    host: str
    port: int
    client_id: str
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None


class Link:
    """A persistent session's connection. Other threads may use `acknowledge`, `wake` and `steady_since`.

    A packet's number means nothing on the next connection, so each has its own paho client, and an
    acknowledgement that comes too late goes nowhere. Every failure is raised as an OSError.
    """

    def __init__(self, login: Login, version: int, on_message: "Callable[[Link, MQTTMessage], None]") -> None:
        self._login, self._version, self._on_message = login, version, on_message
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            login.client_id,
            clean_session=None if version == 5 else False,
            protocol=MQTTProtocolVersion.MQTTv5 if version == 5 else MQTTProtocolVersion.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.connect_timeout = TIMEOUT
        if login.username is not None:
            client.username_pw_set(login.username, login.password)
        if login.tls:
            client.tls_set_context(login.tls)
        client.on_connect, client.on_disconnect = self._connected, self._disconnected
        client.on_message, client.on_publish = self._received, self._answered
        client.on_subscribe = client.on_unsubscribe = self._answered
        self.resumed = False  # whether the broker still had the session
        self.answers: dict[int, Any] = {}  # the broker's reason codes, by packet
        self._failure: OSError | None = None
        self._accepted, self._count = False, 0
        self._ping_at = self._answer_by = self._steady_since = math.inf
        self._acknowledgements: deque[int] = deque()
        self._selector = selectors.DefaultSelector()
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)
        self._selector.register(self._bell, selectors.EVENT_READ)

    @property
    def steady_since(self) -> float:
        """The monotonic time since which the broker has been within reach, or infinity if it is not."""
        return math.inf if time.monotonic() > self._answer_by else self._steady_since

    def connect(self) -> None:
        options: dict[str, Any] = {}
        if self._version == 5:
            limits: Any = Properties(PacketTypes.CONNECT)
            limits.SessionExpiryInterval, limits.ReceiveMaximum = _SESSION_EXPIRY, IN_FLIGHT
            limits.MaximumPacketSize = _LARGEST
            options = {"clean_start": False, "properties": limits}
        try:
            self._client.connect(self._login.host, self._login.port, _KEEP_ALIVE, **options)
        except ssl.SSLCertVerificationError as error:
            raise ConnectionError(
                f"the broker's certificate is not trusted: {error.verify_message}"
            ) from None
        self._raise()
        self._socket = cast("socket.socket", self._client.socket())
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._selector.register(self._socket, selectors.EVENT_READ)
        self._until(lambda: self._accepted)

    def subscribe(self, filters: list[str], unwanted: list[str]) -> bool:
        """Change the session's subscriptions. Return whether the broker grants QoS 1 for all."""
        granted = []
        for start in range(0, len(filters), _FILTERS):
            some = filters[start : start + _FILTERS]
            codes = self._answer(self._client.subscribe([(pattern, 1) for pattern in some])[1])
            if refused := [pattern for pattern, code in zip(some, codes, strict=True) if code.is_failure]:
                raise ConnectionError(f"the broker refused the subscription to {listed(refused)}")
            granted += [code.value for code in codes]
        for pattern in unwanted:
            self._answer(self._client.unsubscribe(pattern)[1])
        return all(granted)

    def publish(self, topic: str, payload: bytes) -> int:
        """Return the packet's number, under which `answers` will have the broker's answer."""
        return self._client.publish(topic, payload, qos=1).mid

    def acknowledge(self, packets: list[int]) -> None:
        self._acknowledgements.extend(packets)
        self.wake()

    def wake(self) -> None:
        with contextlib.suppress(OSError):  # it is closed, or already woken
            self._ringer.send(b"!")

    def turn(self) -> None:
        """Wait for something to do, and do it."""
        client = self._client
        self._raise()
        self._selector.modify(
            self._socket, selectors.EVENT_READ | selectors.EVENT_WRITE * client.want_write()
        )
        decrypted = isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()
        events = self._selector.select(0 if decrypted else min(max(self._ping_at - time.monotonic(), 0), 1))
        readable = [key.fileobj for key, mask in events if mask & selectors.EVENT_READ]
        if self._bell in readable:
            self._bell.recv(4096)
        self._send()
        self._sound(heard=self._socket in readable)
        for _ in range(256):
            before = self._count
            client.loop_read()
            if self._count == before:
                break
        client.loop_misc()
        self._raise()

    def close(self) -> None:
        self._steady_since = math.inf
        with contextlib.suppress(OSError):
            self._send()
            self._client.disconnect()
        if connection := self._client.socket():
            connection.close()
        for part in (self._selector, self._bell, self._ringer):
            part.close()

    def _send(self) -> None:
        while self._acknowledgements:
            self._client.ack(self._acknowledgements.popleft(), 1)
        self._client.loop_write()

    def _sound(self, *, heard: bool) -> None:
        """Note that the broker is there, or ask whether it is."""
        now = time.monotonic()
        if heard:
            self._steady_since = min(self.steady_since, now)
            self._answer_by = math.inf
        elif now >= self._ping_at:
            self._ping_at, self._answer_by = math.inf, now + _OVERDUE
            if not self._client.want_write():  # or else it would break into another packet
                self._socket.send(_PING)

    def _answer(self, packet: int | None) -> Any:
        self._until(lambda: packet in self.answers)
        return self.answers.pop(packet or 0)

    def _until(self, condition: Callable[[], bool]) -> None:
        """An answer waits its turn behind the session's backlog, so only silence counts against it."""
        count, deadline = self._count, time.monotonic() + TIMEOUT
        while not condition():
            if self._count != count:
                count, deadline = self._count, time.monotonic() + TIMEOUT
            elif time.monotonic() > deadline:
                raise TimeoutError
            self.turn()

    def _raise(self) -> None:
        if self._failure or self._client.socket() is None:
            raise self._failure or ConnectionError("the connection was lost")

    def _connected(self, _: Client, __: Any, flags: ConnectFlags, code: ReasonCode, ___: Any) -> None:
        self._accepted, self.resumed = not code.is_failure, flags.session_present
        if code.is_failure:
            kind = WrongVersion if code == "Unsupported protocol version" else ConnectionError
            self._failure = kind(f"the broker refused the connection: {str(code).lower()}")

    def _disconnected(self, _: Client, __: Any, flags: DisconnectFlags, code: ReasonCode, ___: Any) -> None:
        if self._failure:
            return
        if not self._accepted:  # which is all that some brokers say to a version that they do not know
            self._failure = WrongVersion("the broker hung up; it may need TLS or a client certificate")
        elif flags.is_disconnect_packet_from_server:
            self._failure = ConnectionError(f"the broker disconnected: {str(code).lower()}")

    def _received(self, _: Client, __: Any, message: MQTTMessage) -> None:
        self._count += 1
        self._ping_at = time.monotonic() + _LULL
        self._on_message(self, message)

    def _answered(self, _: Client, __: Any, packet: int, codes: Any, ___: Any) -> None:
        self.answers[packet] = codes
