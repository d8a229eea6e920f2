"""What the service asks of an MQTT 5 broker when it connects, and what the broker grants."""

from datetime import timedelta
from typing import Any, NamedTuple

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

KEEP_ALIVE = 15  # seconds
_SESSION_EXPIRY = 7 * 86400  # seconds that the broker keeps messages while the service is away
_RECEIVE_MAXIMUM = 10_000  # unacknowledged messages; one sync to disk can cover them all
_MAXIMUM_PACKET_SIZE = 4 * 2**20  # bytes


def requested() -> Properties:
    properties: Any = Properties(PacketTypes.CONNECT)
    properties.SessionExpiryInterval = _SESSION_EXPIRY
    properties.ReceiveMaximum = _RECEIVE_MAXIMUM
    properties.MaximumPacketSize = _MAXIMUM_PACKET_SIZE
    return properties


class Terms(NamedTuple):
    """The broker's limits, under MQTT's names. It disconnects a client that exceeds one."""

    receive_maximum: int  # our messages that may await its answer
    maximum_qos: int
    maximum_packet_size: int  # bytes
    keep_alive: int  # seconds, or 0 for none
    session_expiry: int  # seconds

    @classmethod
    def granted(cls, connack: Properties | None) -> "Terms":
        """A limit that the broker leaves out, as one of MQTT 3.1.1 always does, has the standard's value."""
        return cls(
            receive_maximum=getattr(connack, "ReceiveMaximum", 65_535),
            maximum_qos=getattr(connack, "MaximumQoS", 2),
            maximum_packet_size=getattr(connack, "MaximumPacketSize", 2**28),
            keep_alive=getattr(connack, "ServerKeepAlive", KEEP_ALIVE),
            session_expiry=getattr(connack, "SessionExpiryInterval", _SESSION_EXPIRY),
        )

    def shortfalls(self) -> list[str]:
        """The ways in which an outage of the service may lose readings with this broker."""
        if self.session_expiry == 0:
            return ["the broker keeps no messages while the service is away"]
        if self.session_expiry < _SESSION_EXPIRY:
            duration = timedelta(seconds=self.session_expiry)
            return [f"the broker keeps messages for only {duration} while the service is away"]
        return []
