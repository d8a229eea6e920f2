"""Which keys are admitted, and what each may do."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import zmq

from streamslds.service import security
from streamslds.service.settings import Config


class Forbidden(ValueError):
    """The client's key does not allow this."""


@dataclass(slots=True, eq=False)
class Rights:
    name: str  # under which actions are recorded
    read: bool = False
    operate: bool = False
    feed_all: bool = False
    feed: set[str] = field(default_factory=set)

    def may_feed(self, stream: str) -> bool:
        return self.feed_all or stream in self.feed


def everything(name: str) -> Rights:
    return Rights(name, read=True, operate=True, feed_all=True)


def rights_by_key(config: Config) -> dict[str, Rights]:
    """A key that is listed in several places has the rights of them all, and the name of its file."""
    found: dict[str, Rights] = {}
    public_key = cache(security.public_key)

    def of(paths: Iterable[Path]) -> list[Rights]:
        return [found.setdefault(public_key(path).decode(), Rights(path.stem)) for path in paths]

    for rights in of(config.clients):
        rights.feed_all = True
    for rights in of((*config.clients, *config.operators)):
        rights.operate = rights.read = True
    for rights in of(config.readers):
        rights.read = True
    for name, stream in config.streams.items():
        for rights in of(stream.feeders):
            rights.feed.add(name)
    return found


class Authenticator:
    """Admits the listed keys to a context's domain "requests", and those that may read to "publications"."""

    def __init__(
        self, context: zmq.Context, rights: dict[str, Rights], refused: Callable[[str], None]
    ) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        self.rights = rights
        self._refused = refused
        self._thread = ThreadAuthenticator(context)
        for domain in ("requests", "publications"):
            self._thread.configure_curve_callback(domain, self)
        self._thread.start()

    def callback(self, domain: str, key: bytes) -> bool:
        rights = self.rights.get(key.decode())
        if rights is None:
            self._refused(f"the key {key.decode()} is not listed")
        elif domain == "publications" and not rights.read:
            self._refused(f"the key {rights.name} may not read")
        else:
            return True
        return False

    def close(self) -> None:
        self._thread.stop()
