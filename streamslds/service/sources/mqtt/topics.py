"""Topic filters, and which stream and channel a topic belongs to."""

import functools
from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import NamedTuple

from paho.mqtt.matcher import MQTTMatcher

from streamslds.service.settings import StreamConfig
from streamslds.support.text import quoted

OUTGOING = ("alarm_topic", "incident_topic")  # the settings that name topics to publish on


class Route(NamedTuple):
    stream: str
    channel: str | None  # None for a topic that may carry whole samples


def check(setting: str, topic: str, *, wildcards: bool) -> None:
    if not 0 < len(topic.encode()) < 2**16 or not topic.isprintable():
        raise ValueError(f"{setting} must be printable text of 1 to 65,535 bytes")
    if topic.startswith("$share/"):
        raise ValueError(f"{setting} is a shared subscription, which would bring only some of the readings")
    levels = topic.split("/")
    if wildcards:
        levels = [level for level in levels[: -1 if levels[-1] == "#" else None] if level != "+"]
    if any("+" in level or "#" in level for level in levels):
        rule = "+ must be a whole level, and # the whole last level" if wildcards else "it cannot hold + or #"
        raise ValueError(f"{setting} {quoted(topic)} is not a valid MQTT topic: {rule}")


def disjoint(filters: Iterable[str]) -> list[str]:
    """Filters that match all that these do, and no topic twice: a broker may send a copy for each match."""
    wanted = set(filters)
    while True:
        kept: dict[str, set[str]] = {}  # by prefix: filters overlap only if one's prefix begins the other's
        for new in sorted(wanted, key=lambda pattern: (len(_prefix(pattern)), pattern)):
            prefix = _prefix(new)
            others = (other for end in range(len(prefix) + 1) for other in sorted(kept.get(prefix[:end], ())))
            for other in others:
                if union := _union(new, other):
                    kept[_prefix(other)].remove(other)
                    new = union
                    break
            kept.setdefault(_prefix(new), set()).add(new)
        before = wanted
        wanted = set().union(*kept.values())
        if wanted == before:
            return sorted(wanted)


def _prefix(pattern: str) -> str:
    """The levels before the first wildcard."""
    return pattern.partition("+")[0].partition("#")[0].rstrip("/")


def _union(one: str, other: str) -> str | None:
    """The narrowest filter that covers two, or None if no topic matches both."""
    if one.startswith("$") != other.startswith("$"):  # a wildcard does not match a leading $
        return None
    levels: list[str] = []
    for a, b in zip_longest(one.split("/"), other.split("/")):
        if "#" in (a, b):
            return "/".join([*levels, "#"])
        if None in (a, b) or (a != b and "+" not in (a, b)):
            return None
        levels.append(a if a == b else "+")
    return "/".join(levels)


class Routes:
    """Finds the streams that read a topic. `filters` are what to subscribe to."""

    def __init__(self, streams: Mapping[str, StreamConfig]) -> None:
        self._streams = streams
        self._tagged: dict[str, list[Route]] = {}
        self._outgoing = {stream.source.get(name) for stream in streams.values() for name in OUTGOING}
        readers: dict[str, list[str]] = {}
        for name, stream in streams.items():
            for channel, topic in stream.source.get("tags", {}).items():
                self._tagged.setdefault(topic, []).append(Route(name, channel))
            if stream.topic:
                readers.setdefault(stream.topic, []).append(name)
        self._readers = MQTTMatcher()
        for pattern, names in readers.items():
            self._readers[pattern] = names
        self.filters = disjoint([*readers, *self._tagged])
        self.find = functools.lru_cache(2**16)(self._find)

    def _find(self, topic: str) -> list[Route]:
        if topic in self._outgoing:
            return []
        routes = self._tagged.get(topic, [])
        tagged = {route.stream for route in routes}
        names = [name for names in self._readers.iter_match(topic) for name in names if name not in tagged]
        return routes + [Route(name, _channel(self._streams[name], topic)) for name in names]


def _channel(stream: StreamConfig, topic: str) -> str | None:
    """The channel whose name the topic ends with, or else the one that a + of the filter stands for."""
    assert stream.topic is not None
    levels = topic.split("/")
    names = ["/".join(levels[start:]) for start in range(len(levels))]
    names += [
        level for level, pattern in zip(levels, stream.topic.split("/"), strict=False) if pattern == "+"
    ]
    untagged = {*stream.model.sensors, *stream.model.commands}.difference(stream.source.get("tags", ()))
    return next((name for name in names if name in untagged), None)
