"""Finding the readings in a message that was not made for us. docs/feeds.md lists the shapes."""

import json
import reprlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import msgpack

from streamslds.feed.quality import flag_owner, is_bad_flag, is_status_word
from streamslds.feed.stamps import since_1970
from streamslds.model.kinds import BAD
from streamslds.support.text import listed

MAX_BODY = 2**20  # bytes
MAX_ITEMS = 16384  # in one msgpack list or map, for which room is made on its header's word
_DEPTH = 8

# Keys in lower case and without signs, the likeliest first.
_TIME_KEYS = (
    *("time", "sourcetimestamp", "timestamp", "ts", "t", "datetime", "date", "tstamp"),
    *("timestampms", "timems", "epoch", "lastupdated", "lastchanged"),
)
_TAG_KEYS = ("tag", "tagname", "tagpath", "channel", "sensor", "field", "name", "id", "nodeid", "entityid")
_VALUE_KEYS = ("value", "v", "val", "state")
_SIGNS = str.maketrans("", "", "_-@ ")

Readings = dict[str, Any]


def decode(body: bytes) -> Any:
    """Unpack JSON, msgpack, a bare number or a bare word. Anything wrong with the bytes is a ValueError.

    >>> decode(b'{"a": 1}'), decode(b"\\x81\\xa1a\\x01"), decode(b"12.5"), decode(b"OPEN")
    ({'a': 1}, {'a': 1}, 12.5, 'OPEN')
    """
    if len(body) > MAX_BODY:
        raise ValueError(f"the message has {len(body):,} bytes; the limit is {MAX_BODY:,}")
    try:
        # A msgpack map, list or float begins with a byte that is not ASCII.
        if body[:1] >= b"\x80" and not body.startswith(b"\xef\xbb\xbf"):
            return msgpack.unpackb(body, timestamp=1, max_array_len=MAX_ITEMS, max_map_len=MAX_ITEMS)
        text = body.decode("utf-8-sig").strip(" \t\r\n\0")
        try:
            return json.loads(text)
        except json.JSONDecodeError:
            if not text or text[0] in '{["' or not text.isprintable():
                raise
            return text
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        cause = str(error)[:80] or type(error).__name__
        raise ValueError(f"the message is not msgpack or JSON ({cause})") from None


class BodyReader:
    """Reads the messages of one set of channels, and passes over their other fields."""

    def __init__(self, names: tuple[str, ...], state_value: Callable[[str, str], float | None]) -> None:
        self.names = names
        self.known = frozenset(names)
        self._state_value = state_value

    def read(
        self, found: Any, channel: str | None, arrival: float | None, time_field: str
    ) -> list[tuple[float | None, Readings]]:
        """Return the message's readings by name, for each of its times in order."""
        if channel is None and type(found) is dict and self._is_plain(found, time_field):
            time = found.get(time_field)
            readings = {name: value for name, value in found.items() if name in self.known}
            return [(arrival if time is None else since_1970(time), readings)]
        search = _Search(self, time_field)
        if channel is not None:
            search.channel(self.tagged(channel) or channel, found, None, 0)
        elif type(found) in (dict, list):
            search.node(found, "", None, 0)
        else:
            raise ValueError(f"a sample must be a list or a map, not {reprlib.repr(found)}")
        if not search.found:
            raise ValueError(f"the message has none of the sensors {listed(self.names)}")
        otherwise = arrival if search.spare_time is None else search.spare_time
        samples: dict[float | None, Readings] = {}
        for (time, name), (_, value) in search.found.items():
            samples.setdefault(otherwise if time is None else time, {})[name] = value
        return sorted(samples.items(), key=lambda sample: sample[0] or 0.0)

    def tagged(self, tag: str) -> str | None:
        """Return the channel that a tag names, by itself or as the end of a path."""
        if tag in self.known:
            return tag
        ends = [name for name in self.names if tag.endswith(name) and tag[-len(name) - 1] in "/.:\\]="]
        return max(ends, key=len, default=None)

    def number(self, name: str, value: Any) -> Any:
        """Return a value that came as text as the number it stands for, and any other as it is."""
        if type(value) is not str:
            return value
        if (state := self._state_value(name, value)) is not None:
            return state
        with suppress(ValueError):
            return float(value)
        return BAD if is_status_word(value) else value if value.strip() else None

    def _is_plain(self, found: dict[Any, Any], time_field: str) -> bool:
        """Tell a flat map of numbers by channel, with at most a time and a number beside them."""
        channels = 0
        for key, value in found.items():
            if key in self.known and type(value) in (float, int):
                channels += 1
            elif key != time_field and key != "seq":
                return False
        return channels > 0


class _Search:
    """One walk through a message. Of two values for a channel and time, the less nested one counts."""

    def __init__(self, reader: BodyReader, time_field: str) -> None:
        self._reader = reader
        self._time_field = time_field
        self.found: dict[tuple[float | None, str], tuple[int, Any]] = {}
        self.spare_time: float | None = None  # one from a branch with no readings, such as a header

    def node(self, node: Any, path: str, time: float | None, depth: int, good: bool = True) -> None:
        """Look for channels in a map or a list, and in those inside it."""
        if depth > _DEPTH:
            return
        if type(node) is list:
            for item in node:
                self.node(item, path, time, depth + 1, good)
            return
        if type(node) is not dict:
            return
        keys = self._keys(node)
        known = self._reader.known
        before = len(self.found)
        tags = [node[keys[key]] for key in _TAG_KEYS if key in keys]
        if type(fields := node.get("fields")) is dict and "value" in fields and "value" not in known:
            # Telegraf names a lone value by its measurement, or in one of its tags.
            tags += node["tags"].values() if type(node.get("tags")) is dict else ()
            node = {key: value for key, value in node.items() if key != "fields"} | fields
            keys = self._keys(node)
        if tags and any(key in keys for key in _VALUE_KEYS):
            for name in (self._reader.tagged(tag) for tag in tags if type(tag) is str):
                if name:
                    self.channel(name, node, time, depth, good)
                    return
        own = self._time(node, keys)
        time = time if own is None else own
        bad = {flag_owner(key) for key in keys.values() if is_bad_flag(key, node[key])}
        # A message's own status is that of the plant or the sender, so only its quality counts.
        good = good and not any(
            is_bad_flag(keys[key], node[keys[key]]) for key in ("quality", "q") if key in keys
        )
        for key, value in node.items():
            name = key if key in known else f"{path}{key}"
            if name in known:
                self.channel(name, value, time, depth, good and key not in bad)
            elif type(value) in (dict, list):
                self.node(value, f"{name}.", time, depth + 1, good)
            elif key == "payload" and type(value) is str and value.startswith("{"):
                self.node(decode(value.encode(errors="replace")), "", time, depth + 1, good)
        if self.spare_time is None and len(self.found) == before:
            self.spare_time = own

    def channel(self, name: str, value: Any, time: float | None, depth: int, good: bool = True) -> None:
        """Take one channel's bare value, its value with a time and a quality, or a list of the latter."""
        if depth <= _DEPTH and type(value) is list and value and all(type(item) is dict for item in value):
            for item in value:
                self.channel(name, item, time, depth + 1, good)
        elif depth <= _DEPTH and type(value) is dict:
            keys = self._keys(value)
            own = self._time(value, keys)
            time = time if own is None else own
            good = good and not any(is_bad_flag(key, value[key]) for key in keys.values())
            inner = next((keys[key] for key in _VALUE_KEYS if key in keys), name)
            if inner in value or not good:
                self.channel(name, value.get(inner), time, depth + 1, good)
                return
            before = len(self.found)
            self.node(value, "", time, depth + 1)
            if len(self.found) == before:
                raise ValueError(
                    f"{name!r} must be a number or a map with a value, not {reprlib.repr(value)}"
                )
        else:
            value = self._reader.number(name, value) if good else BAD
            level, other = self.found.get((time, name), (_DEPTH + 2, None))
            if depth < level:
                self.found[time, name] = depth, value
            elif depth == level and repr(value) != repr(other):
                raise ValueError(f"the message has two values for {name!r} at one time")

    def _keys(self, node: dict[Any, Any]) -> dict[str, str]:
        """Return the keys that are no channels, by their plain spelling."""
        known = self._reader.known
        return {key.lower().translate(_SIGNS): key for key in node if type(key) is str and key not in known}

    def _time(self, node: dict[Any, Any], keys: dict[str, str]) -> float | None:
        if node.get(self._time_field) is not None:
            return since_1970(node[self._time_field])
        for key in _TIME_KEYS if self._time_field == "time" else ():
            # Under a name that nobody chose, only a date is taken: "t" may as well be a temperature.
            with suppress(ValueError):
                if key in keys and (time := since_1970(node[keys[key]])) >= (
                    0 if key == "timestamp" else 1e8
                ):
                    return time
        return None
