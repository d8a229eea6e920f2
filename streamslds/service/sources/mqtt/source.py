"""The MQTT source: a persistent session whose messages are acknowledged once they are durable."""

import logging
import math
import time
from collections.abc import Hashable
from contextlib import closing
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

from paho.mqtt.client import MQTTMessage

from streamslds.feed import bodies
from streamslds.feed.entries import Entry
from streamslds.feed.stream import Stream
from streamslds.service.config import StreamConfig
from streamslds.service.sources.base import SourceState
from streamslds.service.sources.inlet import Inlet, body_entries
from streamslds.service.sources.mqtt import settings
from streamslds.service.sources.mqtt.alarms import Publisher
from streamslds.service.sources.mqtt.link import Link, WrongVersion
from streamslds.service.sources.mqtt.redelivery import Marks, mark
from streamslds.service.sources.mqtt.topics import Route, Routes
from streamslds.service.sources.remote import TIMEOUT, RemoteSource
from streamslds.service.wire import Message
from streamslds.support.text import quoted

log = logging.getLogger("streamslds.service")

_NOTED = 10  # unused topics that are logged


class _Receipt(NamedTuple):
    link: Link
    packet: int  # to acknowledge, or 0
    mark: bytes  # to remember, or none


class MqttSource(RemoteSource):
    SETTINGS = settings.SETTINGS

    def __init__(self, streams: dict[str, StreamConfig], inlet: Inlet) -> None:
        super().__init__(streams, inlet)
        self._login, self._routes = settings.login(streams, inlet.store), Routes(streams)
        self._is_local = settings.broker(next(iter(streams.values()))).is_local
        self._link: Link | None = None
        self._publisher: Publisher | None = None
        self._copies = 1  # the most streams that one message has gone to
        self._paused = False
        self._unused: set[str] = set()

    @classmethod
    def check(cls, stream: StreamConfig, insecure: bool) -> None:
        settings.check(stream, insecure)

    @classmethod
    def connection(cls, stream: StreamConfig) -> Hashable:
        return settings.session(stream)

    def start(self) -> None:
        self._saved: dict[str, Any] = self.inlet.remembered or {}
        self._subscribed: list[str] = self._saved.get("filters", [])
        self._delivered, self._durable = (Marks(self._saved.get("marks")) for _ in range(2))
        topics = {
            name: s.source["alarm_topic"] for name, s in self.streams.items() if "alarm_topic" in s.source
        }
        if topics:
            self._publisher = Publisher(topics, self.inlet.ask, self._saved.get("published"))
        super().start()
        # A broker keeps nothing for a new session. One on this machine answers at once, so wait for it.
        deadline = time.monotonic() + 1
        while self._is_local and not self._subscribed and self.state.detail == "connecting":
            if time.monotonic() > deadline:
                break
            time.sleep(0.002)

    def pause(self) -> None:
        self._paused = True

    def close(self) -> None:
        self.closing.set()
        if link := self._link:
            link.wake()
        super().close()

    def waits_from(self, last: float) -> float:
        """After an outage, the plant's own client may need a while to find the broker again."""
        since = link.steady_since if (link := self._link) else math.inf
        return last if last >= since else since + TIMEOUT

    def remember(self, receipts: list[_Receipt]) -> dict[str, Any] | None:
        self._durable.widen(self._copies)
        for receipt in receipts:
            self._durable.add(receipt.mark)
        published = self._publisher.position if self._publisher else None
        saved = {"marks": self._durable.saved(), "filters": self._subscribed, "published": published}
        if saved == self._saved:
            return None
        self._saved = saved
        return saved

    def durable(self, receipts: list[_Receipt]) -> None:
        for link, its in groupby(receipts, lambda receipt: receipt.link):
            link.acknowledge([receipt.packet for receipt in its if receipt.packet])

    def alarm(self, alarm: Message) -> None:
        if self._publisher:
            self._publisher.news = True
            if link := self._link:
                link.wake()

    def converse(self) -> None:
        try:
            self._converse(5)
        except WrongVersion:
            self._converse(3)

    def _converse(self, version: int) -> None:
        with closing(Link(self._login, version, self._take)) as link:
            self._link, filters = link, self._routes.filters
            link.connect()
            if self._subscribed and not link.resumed:
                log.warning(
                    "the broker had no session for %s: what it took meanwhile is lost", self._login.client_id
                )
            assured = link.subscribe(filters, sorted(set(self._subscribed).difference(filters)))
            self._subscribed = filters
            self.state = SourceState(True, "" if assured else "the broker grants only QoS 0")
            if self._publisher:
                self._publisher.rewind()
            while not self.closing.is_set():
                if self._publisher:
                    self._publisher.turn(link)
                link.turn()

    def _take(self, link: Link, message: MQTTMessage) -> None:
        if self._paused:
            return  # unacknowledged, so the broker keeps it
        topic, packet = message.topic, message.mid if message.qos else 0
        copies = [(route, mark(message, route) if packet else b"") for route in self._routes.find(topic)]
        if len(copies) > self._copies:
            self._copies = len(copies)
            self._delivered.widen(self._copies)
        if message.dup:
            copies = [(route, known) for route, known in copies if known not in self._delivered]
        if packet and not copies:
            self.inlet.deliver(None, None, receipt=_Receipt(link, packet, b""))
        for number, (route, known) in enumerate(copies, 1):
            self._delivered.add(known)
            receipt = _Receipt(link, packet if number == len(copies) else 0, known)
            if message.retain:
                self.inlet.offer(route.stream, partial(self._retained, route, message, link.resumed), receipt)
            elif route.channel is None and topic != self.streams[route.stream].topic:
                self.inlet.offer(route.stream, partial(self._unnamed, route, message, time.time()), receipt)
            else:
                self.inlet.deliver(route.stream, message.payload, channel=route.channel, receipt=receipt)

    def _retained(self, route: Route, message: MQTTMessage, resumed: bool, stream: Stream) -> list[Entry]:
        """A retained message is of any age. It is no sample, but tells a held channel's value."""
        channels = stream.channels
        if resumed and stream.counters.samples > stream.counters.uncommanded:
            return []  # the session has brought every change in its place
        reader = bodies.BodyReader((*channels.sensors, *channels.commands), channels.state_value)
        try:
            found = bodies.decode(bytes(message.payload))
            samples = reader.read(found, route.channel, None, self.streams[route.stream].time_field)
            return [stream.check_seed(values) for _, values in samples]
        except ValueError:
            return []

    def _unnamed(self, route: Route, message: MQTTMessage, arrival: float, stream: Stream) -> list[Entry]:
        """A topic that names no channel brings whole samples, or a tag that the model does not use."""
        config, found = self.streams[route.stream], bodies.decode(bytes(message.payload))
        try:
            return body_entries(found, None, arrival, config, stream)
        except ValueError:
            if not _is_one_value(found, stream):
                raise
        if len(self._unused) < _NOTED and message.topic not in self._unused:
            self._unused.add(message.topic)
            log.info(
                "%s names no channel of %s, and is passed over", quoted(message.topic), quoted(route.stream)
            )
        return []


def _is_one_value(found: Any, stream: Stream) -> bool:
    if type(found) is not dict:
        return isinstance(found, int | float)
    named = any(name in found for name in (*stream.channels.sensors, *stream.channels.commands))
    return not named and any(key in found for key in ("value", "Value", "v"))
