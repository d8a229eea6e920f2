"""A small MQTT 5 broker on loopback, with the habits of brokers that cannot be installed here.

It serves one session. Like HiveMQ it reuses the lowest free packet identifier, and like AWS IoT it hands
over a retained message only to a subscription without wildcards.
"""

import itertools
import json
import socket
import struct
import threading
from contextlib import suppress

from paho.mqtt.client import topic_matches_sub
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers

DUP, QOS_1, RETAIN = 8, 2, 1


class MockBroker:
    """`limits` are the properties of its CONNACK.

    Attributes:
        retained: Payloads by topic.
        received: The JSON that the client has published.
        withheld: The identifiers of its publications that await `release`, while `withholding`.
        unacknowledged: The messages sent to the client, by packet identifier.
        most_in_flight, connections, pings: Counts of what the client did.
        strict: Whether to hang up on a subscription that has no wildcard.
    """

    def __init__(self, **limits):
        self.retained, self.unacknowledged = {}, {}
        self.received, self.withheld = [], []
        self.filters = set()
        self.most_in_flight = self.connections = self.pings = 0
        self.withholding = self.strict = self.deaf = False
        self._limits = limits
        self._lock = threading.RLock()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._serve, daemon=True).start()

    def publish(self, topic, body, *, lost=False, flags=0):
        """Send a copy for each subscription that matches. A `lost` one never leaves a dead connection."""
        with self._lock:
            for topic_filter in self.filters:
                if topic_matches_sub(topic_filter, topic):
                    self._send_new(topic, body, flags, lost)

    def release(self):
        with self._lock:
            while self.withheld:
                self._send(PacketTypes.PUBACK, self.withheld.pop(0))

    def cut(self):
        self._client.shutdown(socket.SHUT_RDWR)

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _send_new(self, topic, body, flags, lost=False):
        packet_id = next(n for n in itertools.count(1) if n not in self.unacknowledged)
        packet = _text(topic) + struct.pack(">HB", packet_id, 0) + json.dumps(body).encode()
        self.unacknowledged[packet_id] = packet
        if not lost:
            self._send(PacketTypes.PUBLISH, packet, QOS_1 | flags)

    def _send(self, kind, body, flags=0):
        self._client.sendall(bytes([kind << 4 | flags]) + VariableByteIntegers.encode(len(body)) + body)

    def _serve(self):
        with suppress(OSError):
            while True:
                self._client = self._listener.accept()[0]
                with suppress(OSError, IndexError), self._client, self._client.makefile("rb") as incoming:
                    while True:
                        self._read_packet(incoming)

    def _read_packet(self, incoming):
        kind, flags = divmod(incoming.read(1)[0], 16)
        length = incoming.read(1)
        while length[-1] & 128:
            length += incoming.read(1)
        body = incoming.read(VariableByteIntegers.decode(length)[0])
        with self._lock:
            if kind == PacketTypes.CONNECT:
                self._connect()
            elif self.deaf:
                pass
            elif kind == PacketTypes.PUBLISH:
                self._take(body, qos=flags >> 1 & 3)
            elif kind == PacketTypes.PUBACK:
                self.unacknowledged.pop(int.from_bytes(body[:2]), None)
            elif kind == PacketTypes.SUBSCRIBE:
                self._subscribe(body)
            elif kind == PacketTypes.UNSUBSCRIBE:
                filters = list(_texts(body[3:], trailing=0))
                self.filters.difference_update(filters)
                self._send(PacketTypes.UNSUBACK, body[:3] + bytes(len(filters)))
            elif kind == PacketTypes.PINGREQ:
                self.pings += 1
                self._send(PacketTypes.PINGRESP, b"")

    def _connect(self):
        properties = Properties(PacketTypes.CONNACK)
        for name, value in self._limits.items():
            setattr(properties, name, value)
        self._send(PacketTypes.CONNACK, bytes([self.connections > 0, 0]) + properties.pack())
        self.connections += 1
        self.deaf = False
        for packet in self.unacknowledged.values():
            self._send(PacketTypes.PUBLISH, packet, QOS_1 | DUP)

    def _take(self, body, qos):
        rest = body[2 + int.from_bytes(body[:2]) :]
        self.received.append(json.loads(rest[3:] if qos else rest[1:]))
        if qos:
            self.withheld.append(rest[:2])
            self.most_in_flight = max(self.most_in_flight, len(self.withheld))
        if not self.withholding:
            self.release()

    def _subscribe(self, body):
        filters = list(_texts(body[3:], trailing=1))
        if self.strict and not all("#" in topic_filter for topic_filter in filters):
            raise ConnectionError
        self.filters.update(filters)
        self._send(PacketTypes.SUBACK, body[:3] + b"\x01" * len(filters))
        for topic in self.retained.keys() & filters:
            self._send_new(topic, self.retained[topic], RETAIN)


def _text(text):
    return len(text.encode()).to_bytes(2) + text.encode()


def _texts(data, trailing):
    while data:
        end = 2 + int.from_bytes(data[:2])
        yield data[2:end].decode()
        data = data[end + trailing :]
