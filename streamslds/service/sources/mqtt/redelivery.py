"""Recognising a message that the broker sends again.

A message is made durable and then acknowledged. If the service or the connection dies between the two, the
broker repeats it under the same packet identifier, with the DUP flag. The flag alone proves nothing, as it is
also on a message that never arrived, and a bare number has no time to be recognised by. So each message is
known by a mark: its packet identifier and a checksum.

A broker may use an identifier again as soon as it has the acknowledgement, and the next message may well have
the same payload. A mark is therefore forgotten as soon as the broker is known to have its acknowledgement.
"""

import struct
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from zlib import crc32

from paho.mqtt.client import MQTTMessage

from streamslds.service.sources.mqtt.topics import Route

_MARK = struct.Struct("<HI")  # the packet identifier and the checksum


@dataclass(slots=True, eq=False)
class Packet:
    """A message that the broker may yet repeat. Each stream that it goes to has a checksum of its own."""

    id: int
    taken: set[int] = field(default_factory=set)  # the checksums of the copies that were handed in
    durable: tuple[int, ...] = ()  # and of those that are on the disk


def checksum(message: MQTTMessage, route: Route) -> int:
    destination = f"{route.stream}/{route.channel}/{message.topic}"
    return crc32(message.payload, crc32(destination.encode()))


class Unconfirmed:
    """The messages whose acknowledgement the broker is not known to have. Any thread may use it.

    `saved` is what the method of that name gave. Its first item has the marks end to end.
    """

    def __init__(self, saved: Sequence[bytes] = (b"",)) -> None:
        self._lock = threading.Lock()
        self._packets: dict[int, Packet] = {}
        self._awaited: set[int] = set()  # identifiers from earlier connections that have not come again
        for packet_id, its_checksum in _MARK.iter_unpack(saved[0]):
            packet = self._packets.setdefault(packet_id, Packet(packet_id))
            packet.taken.add(its_checksum)
            packet.durable = (*packet.durable, its_checksum)

    def reconnected(self) -> None:
        with self._lock:
            self._awaited = set(self._packets)

    def arrived(self, message: MQTTMessage, checksums: Sequence[int]) -> Packet:
        """Return the record of a message of QoS 1: the earlier one if this is a repeat, or else a new one."""
        with self._lock:
            self._awaited.discard(message.mid)
            if not message.dup:
                # A broker repeats before it sends anything new, so it had the other acknowledgements.
                while self._awaited:
                    self._packets.pop(self._awaited.pop(), None)
            earlier = self._packets.get(message.mid)
            if message.dup and earlier and not earlier.taken.isdisjoint(checksums):
                return earlier
            packet = self._packets[message.mid] = Packet(message.mid)
            return packet

    def confirm(self, packet: Packet) -> None:
        """Forget a message whose acknowledgement the broker has. Its identifier may be another's by now."""
        with self._lock:
            if self._packets.get(packet.id) is packet:
                del self._packets[packet.id]

    def saved(self) -> list[bytes]:
        with self._lock:
            marks = [
                _MARK.pack(packet.id, each) for packet in self._packets.values() for each in packet.durable
            ]
        return [b"".join(marks)]
