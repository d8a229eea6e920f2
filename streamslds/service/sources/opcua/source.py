"""The OPC UA source: one session with a server, whose subscription follows the configuration."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Hashable
from pathlib import Path
from typing import Any

from asyncua import Client

from streamslds.model import Model
from streamslds.service.settings import StreamConfig
from streamslds.service.sources import remote
from streamslds.service.sources.base import SourceState
from streamslds.service.sources.inlet import Inlet
from streamslds.service.sources.opcua import nodes
from streamslds.service.sources.opcua.clocks import Clocks
from streamslds.service.sources.opcua.identity import FILES, Identity
from streamslds.service.sources.opcua.subscription import Subscription, TagGroup
from streamslds.service.sources.opcua.watcher import Watcher
from streamslds.support.text import listed

# What goes wrong is told once, as the source's state. The library would print a traceback at each attempt.
logging.getLogger("asyncua").addHandler(logging.NullHandler())

_PORTS = {"opc.tcp": 4840}
_SECURITY: dict[str, type] = dict.fromkeys(FILES, Path) | {"security_policy": str}
_LOGIN = remote.LOGIN_SETTINGS | _SECURITY
_SHORTEST_INTERVAL = 0.05  # seconds between publications
_LONGEST_INTERVAL = 1.0
_SESSION_TIMEOUT = 60  # seconds; a device has few sessions, and a killed service leaves one behind
_RETRY = 30.0  # seconds before tags that were refused are asked for again
_REMARKS_SHOWN = 5


class OpcUaSource(remote.RemoteSource):
    SETTINGS = _LOGIN | {"tags": dict}

    def __init__(self, streams: dict[str, StreamConfig], inlet: Inlet) -> None:
        super().__init__(streams, inlet)
        first = next(iter(streams.values()))
        self._server = remote.server(first, _PORTS)
        self._username = first.source.get("username")
        self._password = remote.password(first.source)
        self._identity = Identity(first.source) if first.source.keys() & _SECURITY else None
        self._interval = _publishing_interval(streams)
        self._wanted = streams  # those that the service takes deliveries for
        self._clocks: dict[Hashable, Clocks] = {}
        self._meanings: dict[str, nodes.Meanings] = {}  # by stream

    @classmethod
    def check(cls, stream: StreamConfig, insecure: bool) -> None:
        server = remote.server(stream, _PORTS)
        tags = remote.tags(stream)
        model = stream.model
        if stream.topic is not None:
            raise ValueError("an OPC UA feed has tags, and no topic")
        if not model.dt:
            raise ValueError("an OPC UA server reports only changes, so the model needs a period, dt")
        if absent := [name for name in (*model.sensors, *model.commands) if name not in tags]:
            raise ValueError(f'its tags table needs a node id for {listed(absent)}, as in "ns=2;s=level1"')
        for tag in tags.values():
            nodes.parse(tag)
        if not (server.is_local or stream.source.keys() & _SECURITY or insecure):
            raise ValueError(
                f"the feed {stream.feed} is not on a loopback address. Sign and encrypt, with certificate, "
                "private_key and server_certificate, or trust the network with --insecure (insecure = true)"
            )

    @classmethod
    def connection(cls, stream: StreamConfig) -> Hashable:
        return stream.feed, *(str(stream.source.get(name)) for name in _LOGIN)

    @classmethod
    def model(cls, stream: StreamConfig) -> Model:
        return stream.model.with_hold()

    def update(self, streams: dict[str, StreamConfig]) -> bool:
        """The server keeps nothing for a client that is away, so a working session is worth keeping."""
        if kept := self.state.connected and _publishing_interval(streams) >= self._interval:
            self.streams = streams
        return kept

    def updated(self) -> None:
        self._wanted = self.streams

    def start(self) -> None:
        self._saved: dict[str, Any] = self.inlet.remembered or {"namespaces": {}}
        self._meanings = {name: nodes.Meanings(uris) for name, uris in self._saved["namespaces"].items()}
        super().start()

    def remember(self, receipts: list[Any]) -> dict[str, Any] | None:
        saved = {"namespaces": {name: meanings.uris for name, meanings in self._meanings.copy().items()}}
        if saved == self._saved:
            return None
        self._saved = saved
        return saved

    def run_session(self) -> None:
        asyncio.run(self._run_session())

    async def _run_session(self) -> None:
        client = Client(self._server.url, timeout=remote.TIMEOUT, watchdog_intervall=remote.TIMEOUT / 2)
        client.name = client.description = "streamslds"
        client.session_timeout = 1000 * _SESSION_TIMEOUT
        if self._username is not None:
            client.set_user(self._username)
        if self._password:
            client.set_password(self._password)
        if self._identity:
            await self._identity.secure(client)
        await client.connect()
        try:
            await self._subscribe(client)
        finally:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(client.disconnect(), 1)

    async def _subscribe(self, client: Client) -> None:
        """Keep a subscription in step with the configuration, and the source's state with both."""
        subscription = Subscription(client)
        await subscription.open(self._interval)
        watchers: dict[str, Watcher] = {}
        watched: dict[str, StreamConfig] = {}
        next_retry = time.monotonic() + _RETRY
        while not self.closing.is_set():
            if (wanted := self._wanted) is not watched:
                for name, stream in watched.items():
                    if name not in wanted or _reading_of(wanted[name]) != _reading_of(stream):
                        await subscription.remove(name)
                        del watchers[name]
                for name, stream in wanted.items():
                    if name not in watchers:
                        watchers[name] = await self._watch(subscription, name, stream)
                watched = wanted
            if time.monotonic() > next_retry:
                await subscription.retry()
                next_retry = time.monotonic() + _RETRY
            subscription.check()
            await client.check_connection()
            remarks = [
                each for name, group in subscription.groups.items() for each in watchers[name].remarks(group)
            ]
            self.state = SourceState(connected=True, detail="; ".join(remarks[:_REMARKS_SHOWN]))
            await asyncio.sleep(0.1)

    async def _watch(self, subscription: Subscription, name: str, stream: StreamConfig) -> Watcher:
        dt = stream.model.dt
        assert dt
        clocks = self._clocks.setdefault((name, _reading_of(stream)), Clocks(dt))
        watcher = Watcher(name, stream.model, subscription.interval, clocks, self.inlet, lambda: self.paused)
        tags = stream.source["tags"]
        known = self._meanings[name].uris if name in self._meanings else {}
        meanings = nodes.Meanings({tag: known[tag] for tag in tags.values() if tag in known})
        self._meanings[name] = meanings
        await subscription.add(name, TagGroup(tags, dt / 2, meanings, watcher.take))
        return watcher


def _reading_of(stream: StreamConfig) -> Hashable:
    """The settings that a stream's monitored items depend on."""
    return tuple(stream.source["tags"].items()), stream.model.fingerprint


def _publishing_interval(streams: dict[str, StreamConfig]) -> float:
    """A quarter of a period. It dates a change that has no stamp, and a queue of one then loses nothing."""
    shortest_period = min(stream.model.dt or 1.0 for stream in streams.values())
    return min(max(shortest_period / 4, _SHORTEST_INTERVAL), _LONGEST_INTERVAL)
