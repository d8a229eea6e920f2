"""The OPC UA source: one session with a server, whose subscription follows the configuration."""

import asyncio
import contextlib
import logging
import time
from collections import defaultdict
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import Any

from asyncua import Client, ua

from streamslds.model import Model
from streamslds.model.kinds import BAD
from streamslds.service.config import StreamConfig
from streamslds.service.sources import remote
from streamslds.service.sources.base import SourceState
from streamslds.service.sources.inlet import Inlet
from streamslds.service.sources.opcua.changes import Change, Changes, SourceClock
from streamslds.service.sources.opcua.identity import FILES, Identity
from streamslds.service.sources.opcua.subscription import Subscription, node
from streamslds.support.arrays import LARGEST
from streamslds.support.text import listed, quoted

# What goes wrong is told once, as the source's state. The library would print a traceback at each attempt.
logging.getLogger("asyncua").addHandler(logging.NullHandler())

_PORTS = {"opc.tcp": 4840}
_SECURITY: dict[str, type] = dict.fromkeys(FILES, Path) | {"security_policy": str}
_LOGIN = remote.LOGIN_SETTINGS | _SECURITY
_INTERVALS = (0.05, 1.0)  # the shortest and longest seconds between publications
_TRANSIT = 1.0  # seconds that a change may take longer than usual to reach the server
_RETRY = 30.0  # seconds before tags that the server refused are asked for again


class OpcUaSource(remote.RemoteSource):
    SETTINGS = _LOGIN | {"tags": dict}

    def __init__(self, streams: dict[str, StreamConfig], inlet: Inlet) -> None:
        super().__init__(streams, inlet)
        self._first = first = next(iter(streams.values()))
        self._password = remote.password(first.source)
        self._identity = Identity(first.source) if first.source.keys() & _SECURITY else None
        self._interval, self._wanted = _interval(streams), streams
        self._clocks: dict[str, SourceClock] = defaultdict(SourceClock)
        self._paused = False

    @classmethod
    def check(cls, stream: StreamConfig, insecure: bool) -> None:
        server, tags, model = remote.server(stream, _PORTS), remote.tags(stream), stream.model
        if stream.topic is not None:
            raise ValueError("an OPC UA feed has tags, and no topic")
        if not model.dt:
            raise ValueError("an OPC UA server reports only changes, so the model needs a period, dt")
        if absent := [name for name in (*model.sensors, *model.commands) if name not in tags]:
            raise ValueError(f'its tags table needs a node id for {listed(absent)}, as in "ns=2;s=level1"')
        for tag in tags.values():
            node(tag)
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
        if kept := self.state.connected and _interval(streams) >= self._interval:
            self.streams = streams
        return kept

    def updated(self) -> None:
        self._wanted = self.streams

    def pause(self) -> None:
        self._paused = True

    def run_session(self) -> None:
        asyncio.run(self._run_session())

    async def _run_session(self) -> None:
        settings, server = self._first.source, remote.server(self._first, _PORTS)
        client = Client(server.url, timeout=remote.TIMEOUT, watchdog_intervall=remote.TIMEOUT / 2)
        client.name = client.description = "streamslds"
        client.session_timeout = (
            60_000  # ms; a device has few sessions, and a killed service leaves one behind
        )
        if "username" in settings:
            client.set_user(settings["username"])
        if self._password:
            client.set_password(self._password)
        if self._identity:
            await self._identity.secure(client)
        await client.connect()
        try:
            await self._follow(client)
        finally:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(client.disconnect(), 1)

    async def _follow(self, client: Client) -> None:
        subscription = Subscription(client)
        await subscription.open(self._interval)
        watched: dict[str, Any] = {}
        wanted, retry = None, time.monotonic() + _RETRY
        while not self.closing.is_set():
            if wanted is not self._wanted:
                wanted = self._wanted
                new = {name: (s.source["tags"], s.model.fingerprint) for name, s in wanted.items()}
                for name in [name for name in watched if watched[name] != new.get(name)]:
                    await subscription.remove(name)
                    del watched[name]
                for name in [name for name in new if name not in watched]:
                    await self._add(subscription, name, wanted[name])
                watched = new
            if time.monotonic() > retry:
                await subscription.retry()
                retry = time.monotonic() + _RETRY
            subscription.check()
            await client.check_connection()
            self.state = SourceState(True, _refusals(subscription.refused))
            await asyncio.sleep(0.1)

    async def _add(self, subscription: Subscription, name: str, stream: StreamConfig) -> None:
        model, tags = stream.model, stream.source["tags"]
        assert model.dt
        changes = Changes(tags, model.dt, _TRANSIT + subscription.interval, self._clocks[name])

        def listener(found: list[Change], published: float) -> None:
            if not self._paused:
                found = [change._replace(value=self._reading(name, model, change)) for change in found]
                self.inlet.offer(name, partial(changes.entries, found, published))

        await subscription.add(name, tags, model.dt / 2, listener)

    def _reading(self, stream: str, model: Model, change: Change) -> float:
        """Anything but a number with a good status is a missing reading, and ends the hold of the last."""
        status, value = change.value.StatusCode, change.value.Value and change.value.Value.Value
        if value is None or (status is not None and not status.is_good()):
            return BAD
        if isinstance(value, ua.LocalizedText):
            value = value.Text
        if isinstance(value, str) and (value := model.state_value(change.channel, text := value)) is None:
            with contextlib.suppress(ValueError):
                value = float(text)
        if isinstance(value, int | float):
            return float(value) if abs(value) <= LARGEST else BAD
        self.inlet.complain(
            stream, f"the tag of {quoted(change.channel)} holds neither a number nor a known state"
        )
        return BAD


def _interval(streams: dict[str, StreamConfig]) -> float:
    return max(_INTERVALS[0], min(_INTERVALS[1], *(stream.model.dt or 1.0 for stream in streams.values())))


def _refusals(refused: dict[str, str]) -> str:
    return (
        f"the server refuses {listed(refused, 3)}: {', '.join(sorted(set(refused.values())))}"
        if refused
        else ""
    )
