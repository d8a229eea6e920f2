"""One connection to a broker, driven by the thread that made it."""

import contextlib
import selectors
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

from paho.mqtt.client import Client, ConnectFlags, DisconnectFlags, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamslds.service.sources.mqtt import terms
from streamslds.service.sources.mqtt.pings import PINGREQ, Pings
from streamslds.service.sources.remote import TIMEOUT

_FILTERS_PER_REQUEST = 8  # some brokers take no more
_MESSAGES_PER_TURN = 256
_PUBLISH_OVERHEAD = 10  # bytes in a PUBLISH packet besides its topic and payload, at most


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


class Acknowledgement(NamedTuple):
    packet_id: int
    on_received: Callable[[], None]  # called once the broker is known to have it


class Publication(NamedTuple):
    topic: str
    payload: bytes
    on_answer: Callable[[str | None], None]  # given None if the broker took it, or else the reason


class Link:
    """A persistent session's connection. Other threads may use `acknowledge`, `wake` and `reachable_since`.

    Each connection has a paho client of its own, so an acknowledgement that comes too late for its
    connection goes nowhere. Every failure is raised as an OSError.

    Attributes:
        resumed: Whether the broker still had the session.
        terms: The broker's limits.
    """

    def __init__(
        self,
        login: Login,
        version: MQTTProtocolVersion,
        on_connect: "Callable[[Link], None]",
        on_message: "Callable[[Link, MQTTMessage], None]",
    ) -> None:
        self.resumed = False
        self.terms = terms.Terms.granted(None)
        self._login = login
        self._on_connect = on_connect
        self._on_message = on_message
        self._client = self._make_client(version)
        self._pings = Pings()
        self._accepted = False
        self._failure: OSError | None = None
        self._message_count = 0
        self._answers: dict[int, Any] = {}  # the broker's reason codes, by packet identifier
        self._acknowledgements: deque[Acknowledgement] = deque()
        self._to_publish: deque[Publication] = deque()
        self._in_flight: dict[int, Publication] = {}  # by packet identifier
        # Another thread wakes `turn` by writing a byte to this pair of sockets.
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._wake_writer.setblocking(False)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._wake_reader, selectors.EVENT_READ)

    @property
    def reachable_since(self) -> float:
        """The monotonic time since which the broker has been within reach, or infinity if it is not."""
        return self._pings.reachable_since

    def connect(self) -> None:
        options: dict[str, Any] = {}
        if self._client.protocol == MQTTProtocolVersion.MQTTv5:
            options = {"clean_start": False, "properties": terms.requested()}
        try:
            self._client.connect(self._login.host, self._login.port, terms.KEEP_ALIVE, **options)
        except ssl.SSLCertVerificationError as error:
            raise ConnectionError(
                f"the broker's certificate is not trusted: {error.verify_message}"
            ) from None
        self._raise_if_failed()
        self._socket = cast("socket.socket", self._client.socket())
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._selector.register(self._socket, selectors.EVENT_READ)
        self._turn_until(lambda: self._accepted)

    def subscribe(self, filters: list[str]) -> dict[str, ReasonCode]:
        """Ask for QoS 1. Return the broker's answer for each filter, which is a refusal or the QoS."""
        answers: dict[str, ReasonCode] = {}
        for some in _in_requests(filters):
            _, packet_id = self._client.subscribe([(topic_filter, 1) for topic_filter in some])
            answers.update(zip(some, self._await_answer(packet_id), strict=True))
        return answers

    def unsubscribe(self, filters: list[str]) -> None:
        for some in _in_requests(filters):
            _, packet_id = self._client.unsubscribe(some)
            self._await_answer(packet_id)

    def publish(self, publication: Publication) -> None:
        """Send it in its turn, at QoS 1 if the broker allows that."""
        size = len(publication.topic.encode()) + len(publication.payload) + _PUBLISH_OVERHEAD
        if size > self.terms.maximum_packet_size:
            publication.on_answer(f"it takes no packet over {self.terms.maximum_packet_size} bytes")
        else:
            self._to_publish.append(publication)

    def acknowledge(self, acknowledgements: Iterable[Acknowledgement]) -> None:
        self._acknowledgements.extend(acknowledgements)
        self.wake()

    def wake(self) -> None:
        with contextlib.suppress(OSError):  # it is closed, or already woken
            self._wake_writer.send(b"!")

    def turn(self) -> None:
        """Wait up to a second for something to do, and do it."""
        self._raise_if_failed()
        self._send_publications()
        events = self._wait()
        self._send_acknowledgements()
        if events & selectors.EVENT_READ:
            self._pings.heard()
        # A ping bypasses paho, so it must not break into a packet that paho has half written.
        can_ping = events & selectors.EVENT_WRITE and not self._client.want_write()
        if can_ping and time.monotonic() >= self._pings.next_due:
            self._socket.send(PINGREQ)
            self._pings.sent()
        self._read()
        self._client.loop_misc()
        self._report_publications()
        self._raise_if_failed()

    def close(self) -> None:
        self._pings.disconnected()
        with contextlib.suppress(OSError):
            self._send_acknowledgements()
            self._client.disconnect()
        if connection := self._client.socket():
            connection.close()
        self._selector.close()
        self._wake_reader.close()
        self._wake_writer.close()

    def _make_client(self, version: MQTTProtocolVersion) -> Client:
        client = Client(
            CallbackAPIVersion.VERSION2,
            self._login.client_id,
            clean_session=None if version == MQTTProtocolVersion.MQTTv5 else False,
            protocol=version,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.connect_timeout = TIMEOUT
        if self._login.username is not None:
            client.username_pw_set(self._login.username, self._login.password)
        if self._login.tls:
            client.tls_set_context(self._login.tls)
        client.on_connect = self._connected
        client.on_disconnect = self._disconnected
        client.on_message = self._received
        client.on_publish = client.on_subscribe = client.on_unsubscribe = self._answered
        client.on_log = self._logged
        return client

    def _wait(self) -> int:
        """Wait for the socket, a ping's time or another thread. Return the events of the broker's socket."""
        until_ping = self._pings.next_due - time.monotonic()
        wanted = selectors.EVENT_READ
        if self._client.want_write() or until_ping <= 0:
            wanted |= selectors.EVENT_WRITE
        self._selector.modify(self._socket, wanted)

        timeout = until_ping if 0 < until_ping < 1 else 1
        has_decrypted_bytes = isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()
        if has_decrypted_bytes or self._answers.keys() & self._in_flight:
            timeout = 0
        ready = {key.fileobj: events for key, events in self._selector.select(timeout)}
        if self._wake_reader in ready:
            self._wake_reader.recv(4096)
        return ready.get(self._socket, 0)

    def _read(self) -> None:
        """paho reads one packet a call. Go on for as long as they are messages."""
        for _ in range(_MESSAGES_PER_TURN):
            count = self._message_count
            self._client.loop_read()
            if self._message_count == count:
                return

    def _send_acknowledgements(self) -> None:
        while self._acknowledgements:
            acknowledgement = self._acknowledgements.popleft()
            self._client.ack(acknowledgement.packet_id, qos=1)
            self._pings.when_received(acknowledgement.on_received)
        self._client.loop_write()

    def _send_publications(self) -> None:
        qos = min(1, self.terms.maximum_qos)
        while self._to_publish and len(self._in_flight) < self.terms.receive_maximum:
            publication = self._to_publish.popleft()
            packet_id = self._client.publish(publication.topic, publication.payload, qos).mid
            self._in_flight[packet_id] = publication

    def _report_publications(self) -> None:
        for packet_id in self._answers.keys() & self._in_flight:
            code = self._answers.pop(packet_id)
            self._in_flight.pop(packet_id).on_answer(str(code).lower() if code.is_failure else None)

    def _await_answer(self, packet_id: int | None) -> Any:
        self._turn_until(lambda: packet_id in self._answers)
        assert packet_id is not None
        return self._answers.pop(packet_id)

    def _turn_until(self, condition: Callable[[], bool]) -> None:
        """An answer may wait behind the session's queued messages, so only silence counts as a time-out."""
        deadline = time.monotonic() + TIMEOUT
        while not condition():
            if time.monotonic() > deadline:
                raise TimeoutError
            count = self._message_count
            self.turn()
            if self._message_count != count:
                deadline = time.monotonic() + TIMEOUT

    def _raise_if_failed(self) -> None:
        if self._failure or self._client.socket() is None:
            raise self._failure or ConnectionError("the connection was lost")

    # The methods from here on are paho's callbacks.

    def _connected(
        self, client: Client, userdata: Any, flags: ConnectFlags, code: ReasonCode, connack: Properties | None
    ) -> None:
        if code.is_failure:
            kind = WrongVersion if code == "Unsupported protocol version" else ConnectionError
            self._failure = kind(f"the broker refused the connection: {str(code).lower()}")
            return
        self._accepted = True
        self.resumed = flags.session_present
        self.terms = terms.Terms.granted(connack)
        if 0 < self.terms.keep_alive < terms.KEEP_ALIVE:  # paho keeps to the keep-alive that it asked for
            self._pings.repeat_every(self.terms.keep_alive / 2)
        self._on_connect(self)

    def _disconnected(
        self, client: Client, userdata: Any, flags: DisconnectFlags, code: ReasonCode, properties: Any
    ) -> None:
        if self._failure:
            return
        if not self._accepted:  # some brokers just hang up on a version that they do not know
            self._failure = WrongVersion("the broker hung up; it may need TLS or a client certificate")
        elif flags.is_disconnect_packet_from_server:
            self._failure = ConnectionError(f"the broker disconnected: {str(code).lower()}")

    def _received(self, client: Client, userdata: Any, message: MQTTMessage) -> None:
        self._message_count += 1
        self._pings.message_came()
        self._on_message(self, message)

    def _answered(self, client: Client, userdata: Any, packet_id: int, codes: Any, properties: Any) -> None:
        self._answers[packet_id] = codes

    def _logged(self, client: Client, userdata: Any, level: int, text: str) -> None:
        """paho tells of its own pings, and of the answers to any, only through its log."""
        if text == "Sending PINGREQ":
            self._pings.sent()
        elif text == "Received PINGRESP":
            self._pings.answered()


def _in_requests(filters: list[str]) -> Iterator[list[str]]:
    for start in range(0, len(filters), _FILTERS_PER_REQUEST):
        yield filters[start : start + _FILTERS_PER_REQUEST]
