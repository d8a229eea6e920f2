"""From the broker's messages to the streams' entries. All of this runs in the service's thread."""

import logging
from collections.abc import Mapping
from typing import Any

from paho.mqtt.client import MQTTMessage

from streamslds.feed import bodies
from streamslds.feed.entries import Entry
from streamslds.feed.stream import Stream
from streamslds.service.settings import StreamConfig
from streamslds.service.sources.inlet import body_entries
from streamslds.service.sources.mqtt.held import HeldChannels
from streamslds.service.sources.mqtt.topics import Route
from streamslds.support.text import quoted

log = logging.getLogger("streamslds.service")

_UNUSED_TOPICS_LOGGED = 10


class MessageReader:
    """Reads the messages of the streams that share a session. `saved` is what the method of that name gave.

    Attributes:
        held: By stream, for those that have held channels.
    """

    def __init__(self, streams: Mapping[str, StreamConfig], saved: dict[str, Any]) -> None:
        self._streams = streams
        held = {name: HeldChannels(config, saved.get(name, {})) for name, config in streams.items()}
        self.held = {name: channels for name, channels in held.items() if channels.names}
        self._unused_topics: set[str] = set()

    def saved(self) -> dict[str, Any]:
        return {name: channels.saved() for name, channels in self.held.items()}

    def after_outage(self, name: str, session_lost: bool, stream: Stream) -> list[Entry]:
        unknown = self.held[name].reconnected(session_lost=session_lost)
        return [stream.check_seed(unknown)] if unknown else []

    def entries(self, route: Route, message: MQTTMessage, arrival: float, stream: Stream) -> list[Entry]:
        held = self.held.get(route.stream)
        if message.retain:
            # A retained message may be of any age. It is no sample, but tells a held channel's value.
            news = held.news_in(message, route.channel) if held else {}
            return [stream.check_seed(news)] if news else []

        config = self._streams[route.stream]
        body = bodies.decode(bytes(message.payload))
        try:
            entries = body_entries(body, route.channel, arrival, config, stream)
        except ValueError:
            # A wildcard also brings the plant's other tags, which the model does not use.
            if route.channel is None and message.topic != config.topic and _is_one_value(body, config):
                self._log_unused(message.topic, route.stream)
                return []
            raise
        if held and (route.channel is None or route.channel in held.names):
            held.note(message, route.channel)
        return entries

    def _log_unused(self, topic: str, stream: str) -> None:
        if len(self._unused_topics) < _UNUSED_TOPICS_LOGGED and topic not in self._unused_topics:
            self._unused_topics.add(topic)
            log.info("%s names no channel of %s, and is passed over", quoted(topic), quoted(stream))


def _is_one_value(body: Any, config: StreamConfig) -> bool:
    if type(body) is not dict:
        return isinstance(body, int | float)
    names_a_channel = any(name in body for name in (*config.model.sensors, *config.model.commands))
    return not names_a_channel and any(key in body for key in ("value", "Value", "v"))
