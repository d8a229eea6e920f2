"""Where readings come from.

`producers` takes what clients send to the service. The others read a stream's `feed`: each is a `Source`,
chosen by the scheme of its address, that hands messages to an `Inlet`.
"""

from pkgutil import resolve_name

from streamslds.service.sources.base import Source

# Each class is imported only when a feed needs it, since its library may not be installed.
SCHEMES = {
    "tcp": "streamslds.service.sources.zeromq:ZeroMqSource",
    "ipc": "streamslds.service.sources.zeromq:ZeroMqSource",
    "mqtt": "streamslds.service.sources.mqtt:MqttSource",
    "mqtts": "streamslds.service.sources.mqtt:MqttSource",
    "opc.tcp": "streamslds.service.sources.opcua:OpcUaSource",
}


def source_for(feed: str) -> type[Source]:
    """The kind of source that reads this address. No error repeats the address, as it may hold a secret."""
    scheme, _, rest = feed.partition("://")
    if scheme not in SCHEMES:
        raise ValueError(f"the feed is not an address that begins with {'://, '.join(SCHEMES)}://")
    if scheme != "ipc" and "@" in rest:
        raise ValueError("a feed's address must not hold a password: give username and password_file")
    return resolve_name(SCHEMES[scheme])
