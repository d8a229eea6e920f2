"""The channels that keep their value between messages: commands, and sensors that are sent on change.

One lost message leaves such a channel wrong until its next change. So after an outage it is unknown, unless
the broker has kept its messages, and a retained message tells its value again.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from paho.mqtt.client import MQTTMessage

from streamslds.feed import bodies
from streamslds.model.kinds import BAD
from streamslds.service.settings import StreamConfig


class _LastMessage(NamedTuple):
    topic: str
    qos: int
    time: float | None


class _Reading(NamedTuple):
    channel: str
    value: Any
    time: float | None


class HeldChannels:
    """What one stream's held channels were last told. `saved` is what the method of that name gave.

    Attributes:
        names: The held channels.
    """

    def __init__(self, config: StreamConfig, saved: dict[str, Any]) -> None:
        model = config.model
        on_change = [name for name, kind in model.kinds.items() if kind.on_change]
        self.names = frozenset([*model.commands, *on_change])
        self._config = config
        self._reader = bodies.BodyReader((*model.sensors, *model.commands), model.state_value)
        self._last = {name: _LastMessage(*last) for name, last in saved.items() if name in self.names}
        self._values: dict[str, Any] = {}  # as heard on this connection
        self._sample_topic: str | None = None  # it brings whole samples, which are not worth reading twice

    def saved(self) -> dict[str, Any]:
        return {name: list(last) for name, last in self._last.items()}

    def likely_topics(self) -> set[str]:
        """Where the channels' retained messages are, as far as the settings and earlier messages tell."""
        tags = self._config.source.get("tags", {})
        topics = set()
        for name in self.names:
            if name in tags:
                topics.add(tags[name])
            elif name in self._last:
                topics.add(self._last[name].topic)
            elif self._config.topic and _count_wildcards(self._config.topic) == 1:
                topics.add(self._config.topic.replace("#", "+").replace("+", name))
        return {topic for topic in topics if not _count_wildcards(topic)}

    def reconnected(self, *, session_lost: bool) -> dict[str, float]:
        """Return a bad reading for each channel that may have changed unseen.

        A session keeps only the messages of QoS 1 and 2.
        """
        self._values = {}
        if session_lost:
            return dict.fromkeys(sorted(self.names), BAD)
        return {name: BAD for name, last in self._last.items() if last.qos == 0}

    def note(self, message: MQTTMessage, channel: str | None) -> None:
        """Look at a live message. `channel` is the one that its topic names."""
        if message.topic == self._sample_topic:
            return
        readings = list(self._read(message, channel))
        if any(reading.channel not in self.names for reading in readings):
            self._sample_topic = message.topic
        for reading in readings:
            if reading.channel in self.names:
                self._keep(reading, message)

    def news_in(self, retained: MQTTMessage, channel: str | None) -> dict[str, Any]:
        """Return the values of a retained message that the stream does not have yet."""
        news = {}
        for reading in self._read(retained, channel):
            if reading.channel in self.names and self._is_news(reading):
                self._keep(reading, retained)
                news[reading.channel] = reading.value
        return news

    def _is_news(self, reading: _Reading) -> bool:
        last = self._last.get(reading.channel)
        if last and last.time is not None and reading.time is not None and reading.time < last.time:
            return False  # a later message was published without being retained
        return reading.channel not in self._values or self._values[reading.channel] != reading.value

    def _keep(self, reading: _Reading, message: MQTTMessage) -> None:
        self._last[reading.channel] = _LastMessage(message.topic, message.qos, reading.time)
        self._values[reading.channel] = reading.value

    def _read(self, message: MQTTMessage, channel: str | None) -> Iterator[_Reading]:
        try:
            body = bodies.decode(bytes(message.payload))
            samples = self._reader.read(body, channel, None, self._config.time_field)
        except ValueError:
            return
        for time, values in samples:
            for name, value in values.items():
                if value is not None:
                    yield _Reading(name, value, time)


def _count_wildcards(topic: str) -> int:
    return topic.count("+") + topic.count("#")
