"""Keeping a session's subscriptions as the streams need them."""

import math
import time

from paho.mqtt.client import MQTTMessage

from streamslds.service.sources.mqtt.link import Link
from streamslds.service.sources.remote import TIMEOUT
from streamslds.support.text import listed


class Subscriptions:
    """The streams' filters, and for a few seconds after connecting, the exact topics of their held channels.

    Some brokers hand over a retained message only to a subscription without wildcards. A command that never
    changes would then have no value.

    Attributes:
        at_broker: Every filter that the session may have. It is empty before the first connection.
    """

    def __init__(self, filters: list[str], exact_topics: set[str], at_broker: list[str]) -> None:
        self.at_broker = at_broker
        self._filters = filters
        self._exact_topics = exact_topics.difference(filters)
        self._overlap_ends = math.inf
        self._previous: MQTTMessage | None = None

    def renew(self, link: Link) -> list[str]:
        """Subscribe on a new connection. Return the ways in which the broker falls short."""
        self._previous = None
        answers = link.subscribe(self._filters)
        if refused := [topic_filter for topic_filter, code in answers.items() if code.is_failure]:
            raise ConnectionError(f"the broker refused the subscription to {listed(refused)}")
        wanted = {*self._filters, *self._exact_topics}
        link.unsubscribe(sorted(set(self.at_broker) - wanted))
        self.at_broker = sorted(wanted)
        try:
            link.subscribe(sorted(self._exact_topics))  # the filters still serve if these are refused
        except OSError:
            self._exact_topics = set()  # some brokers refuse by hanging up, and would do so every time
            raise
        self._overlap_ends = time.monotonic() + TIMEOUT
        has_qos_1 = all(code.value > 0 for code in answers.values())
        return [] if has_qos_1 else ["the broker grants only QoS 0"]

    def turn(self, link: Link) -> None:
        if time.monotonic() > self._overlap_ends:
            link.unsubscribe(sorted(self._exact_topics))
            self.at_broker = self._filters
            self._overlap_ends = math.inf

    def is_second_copy(self, message: MQTTMessage) -> bool:
        """Where two subscriptions overlap, a broker may send a message twice in a row."""
        previous = self._previous
        self._previous = message
        return (
            previous is not None
            and self.at_broker != self._filters
            and message.topic in self._exact_topics
            and message.topic == previous.topic
            and message.payload == previous.payload
            and message.retain == previous.retain
        )
