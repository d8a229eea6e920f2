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
from paho.mqtt.enums import MQTTProtocolVersion

from streamslds.service.settings import StreamConfig
from streamslds.service.sources.base import SourceState
from streamslds.service.sources.inlet import Inlet
from streamslds.service.sources.mqtt import settings
from streamslds.service.sources.mqtt.link import Acknowledgement, Link, WrongVersion
from streamslds.service.sources.mqtt.messages import MessageReader
from streamslds.service.sources.mqtt.publishing import LOGS, Publisher
from streamslds.service.sources.mqtt.redelivery import Packet, Unconfirmed, checksum
from streamslds.service.sources.mqtt.subscriptions import Subscriptions
from streamslds.service.sources.mqtt.topics import Routes
from streamslds.service.sources.remote import TIMEOUT, RemoteSource
from streamslds.service.wire import Message

log = logging.getLogger("streamslds.service")


class _Receipt(NamedTuple):
    """It goes with a stream's copy of a message of QoS 1, and comes back when that copy is durable."""

    link: Link
    packet: Packet
    checksum: int | None  # None if no stream takes the message
    is_last_copy: bool


class MqttSource(RemoteSource):
    SETTINGS = settings.SETTINGS

    def __init__(self, streams: dict[str, StreamConfig], inlet: Inlet) -> None:
        super().__init__(streams, inlet)
        self._login = settings.login(streams, inlet.installation)
        self._routes = Routes(streams)
        self._link: Link | None = None
        self._publishers: list[Publisher] = []

    @classmethod
    def check(cls, stream: StreamConfig, insecure: bool) -> None:
        settings.check(stream, insecure)

    @classmethod
    def connection(cls, stream: StreamConfig) -> Hashable:
        return settings.session(stream)

    def start(self) -> None:
        self._saved: dict[str, Any] = self.inlet.remembered or {}
        self._unconfirmed = Unconfirmed(self._saved["marks"]) if self._saved else Unconfirmed()
        self._reader = MessageReader(self.streams, self._saved.get("held", {}))
        likely_topics = {topic for held in self._reader.held.values() for topic in held.likely_topics()}
        exact_topics = {topic for topic in likely_topics if self._routes.find(topic)}
        self._subscriptions = Subscriptions(
            self._routes.filters, exact_topics, self._saved.get("filters", [])
        )
        for stored_log in LOGS:
            if topics := settings.topics_by_stream(self.streams, stored_log.topic_setting):
                position = self._saved.get(stored_log.position_key)
                self._publishers.append(Publisher(stored_log, topics, self.inlet.ask, position))
        is_new_session = not self._subscriptions.at_broker
        super().start()
        # A broker keeps nothing for a session that has yet to subscribe. One on this machine answers at once.
        if is_new_session and settings.broker(next(iter(self.streams.values()))).is_local:
            deadline = time.monotonic() + 1
            while self.state.detail == "connecting" and time.monotonic() < deadline:
                time.sleep(0.002)

    def close(self) -> None:
        self.closing.set()
        self._wake()
        super().close()

    def waits_from(self, last: float) -> float:
        """After an outage, the plant's own client may need a while to find the broker again."""
        reachable_since = link.reachable_since if (link := self._link) else math.inf
        return last if last >= reachable_since else reachable_since + TIMEOUT

    def remember(self, receipts: list[_Receipt]) -> dict[str, Any] | None:
        for receipt in receipts:
            if receipt.checksum is not None:
                receipt.packet.durable = (*receipt.packet.durable, receipt.checksum)
        saved = {
            "marks": self._unconfirmed.saved(),
            "filters": self._subscriptions.at_broker,
            "held": self._reader.saved(),
            **{publisher.stored_log.position_key: publisher.position for publisher in self._publishers},
        }
        if saved == self._saved:
            return None
        self._saved = saved
        return saved

    def durable(self, receipts: list[_Receipt]) -> None:
        for link, its_receipts in groupby(receipts, lambda receipt: receipt.link):
            packets = [receipt.packet for receipt in its_receipts if receipt.is_last_copy]
            link.acknowledge([Acknowledgement(p.id, partial(self._unconfirmed.confirm, p)) for p in packets])

    def announced(self, message: Message) -> None:
        for publisher in self._publishers:
            publisher.notify()
            self._wake()

    def run_session(self) -> None:
        try:
            self._run_session(MQTTProtocolVersion.MQTTv5)
        except WrongVersion:
            self._run_session(MQTTProtocolVersion.MQTTv311)

    def _run_session(self, version: MQTTProtocolVersion) -> None:
        with closing(Link(self._login, version, self._connected, self._take)) as link:
            self._link = link
            link.connect()
            shortfalls = self._subscriptions.renew(link) + link.terms.shortfalls()
            self.state = SourceState(connected=True, detail="; ".join(shortfalls))
            for publisher in self._publishers:
                publisher.rewind()
            while not self.closing.is_set():
                for publisher in self._publishers:
                    publisher.turn(link)
                link.turn()
                self._subscriptions.turn(link)

    def _wake(self) -> None:
        if link := self._link:
            link.wake()

    def _connected(self, link: Link) -> None:
        """This runs before the first of the messages that the session has queued."""
        self._unconfirmed.reconnected()
        session_lost = bool(self._subscriptions.at_broker) and not link.resumed
        if session_lost:
            log.warning(
                "the broker had no session for %s: what it took meanwhile is lost", self._login.client_id
            )
        for name in self._reader.held:
            if not self.paused:
                self.inlet.offer(name, partial(self._reader.after_outage, name, session_lost))

    def _take(self, link: Link, message: MQTTMessage) -> None:
        if self.paused:
            return  # it is not acknowledged, so the broker keeps it
        routes = [] if self._subscriptions.is_second_copy(message) else self._routes.find(message.topic)
        arrival = time.time()
        if message.qos == 0:
            for route in routes:
                self.inlet.offer(route.stream, partial(self._reader.entries, route, message, arrival))
            return

        checksums = {route: checksum(message, route) for route in routes}
        packet = self._unconfirmed.arrived(message, list(checksums.values()))
        new_routes = [route for route in routes if checksums[route] not in packet.taken]
        packet.taken.update(checksums.values())
        for route in new_routes:
            receipt = _Receipt(link, packet, checksums[route], is_last_copy=route is new_routes[-1])
            self.inlet.offer(route.stream, partial(self._reader.entries, route, message, arrival), receipt)
        if not new_routes:  # there is nothing to take, but acknowledgements must keep their order
            self.inlet.deliver(None, None, receipt=_Receipt(link, packet, None, is_last_copy=True))
