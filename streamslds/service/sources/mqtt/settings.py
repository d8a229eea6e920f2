"""A stream's MQTT settings, and the login that they give."""

import hashlib
import ssl
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from streamslds.service.settings import StreamConfig
from streamslds.service.sources import remote
from streamslds.service.sources.mqtt import topics
from streamslds.service.sources.mqtt.link import Login
from streamslds.support.text import quoted

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_TLS: dict[str, type] = {"ca_file": Path, "certificate": Path, "private_key": Path}
_LOGIN = remote.LOGIN_SETTINGS | _TLS | {"client_id": str}
SETTINGS = _LOGIN | {"tags": dict} | dict.fromkeys(topics.OUTGOING, str)


def broker(stream: StreamConfig) -> remote.Server:
    return remote.server(stream, _PORTS)


def check(stream: StreamConfig, insecure: bool) -> None:
    server = broker(stream)
    settings = stream.source
    tags = remote.tags(stream)
    if stream.topic is None and not tags:
        raise ValueError('an MQTT feed needs a topic, as in topic = "plant/north/#"')
    if stream.topic is not None:
        topics.check("topic", stream.topic, wildcards=True)
    for channel, topic in tags.items():
        topics.check(f"the tag of {quoted(channel)}", topic, wildcards=False)
    for name in settings.keys() & topics.OUTGOING:
        topics.check(name, settings[name], wildcards=False)
        if settings[name] in (stream.topic, *tags.values()):
            raise ValueError(f"{name} must not be a topic that brings the readings")
    if settings.get("client_id") == "":
        raise ValueError("client_id must not be empty")
    if "private_key" in settings and "certificate" not in settings:
        raise ValueError("private_key needs its certificate")
    if server.scheme == "mqtt":
        if stray := sorted(settings.keys() & _TLS):
            raise ValueError(f"{stray[0]} is for TLS, so the feed must begin with mqtts://")
        if not (server.is_local or insecure):
            raise ValueError(
                f"the feed {stream.feed} is not on a loopback address. "
                "Use TLS, with mqtts://, or trust the network with --insecure (insecure = true)"
            )


def session(stream: StreamConfig) -> tuple[str, ...]:
    """What tells one session with a broker from another."""
    return str(stream.feed), stream.source.get("client_id", ""), stream.source.get("username", "")


def topics_by_stream(streams: Mapping[str, StreamConfig], setting: str) -> dict[str, str]:
    return {name: stream.source[setting] for name, stream in streams.items() if setting in stream.source}


def login(streams: Mapping[str, StreamConfig], installation: str) -> Login:
    """The login of streams that share a session.

    A second connection with the same client identifier takes the session away from the first. So the default
    one is made from the `installation`, which a copy of the store does not share.
    """
    (name, first), *others = streams.items()
    server = broker(first)
    settings = first.source
    for other, stream in others:
        if differing := [key for key in _LOGIN if stream.source.get(key) != settings.get(key)]:
            raise ValueError(
                f"the streams {quoted(name)} and {quoted(other)} share a connection but differ in "
                f"{differing[0]}; give one of them a client_id of its own"
            )
    digest = hashlib.sha256("\0".join([installation, *session(first)]).encode()).hexdigest()
    default_id = f"streamslds{digest[:13]}"  # every broker must take 23 letters and digits
    return Login(
        host=server.host,
        port=server.port,
        client_id=settings.get("client_id", default_id),
        username=settings.get("username"),
        password=remote.password(settings),
        tls=_tls(settings) if server.scheme == "mqtts" else None,
    )


def _tls(settings: Mapping[str, Any]) -> ssl.SSLContext:
    authority, certificate, key = (settings.get(name) for name in _TLS)
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise ValueError(
            f"cannot use the ca_file {authority}: {_why(error, 'certificates in PEM')}"
        ) from None
    if certificate:
        try:
            context.load_cert_chain(certificate, key, password=b"")  # or OpenSSL would ask at the terminal
        except OSError as error:
            why = _why(error, "a certificate and its key, in PEM and without a passphrase")
            raise ValueError(f"cannot use {certificate}{f' with {key}' if key else ''}: {why}") from None
    return context


def _why(error: OSError, wanted: str) -> str:
    return f"TLS needs {wanted}" if isinstance(error, ssl.SSLError) else str(error.strerror)
