"""Telling which parts of a JSON object hold a log's readings, and which other things such as alarms."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

from streamslds.files.cells.names import QUALITY_WORDS, VALUE_WORDS, Columns, bare
from streamslds.files.cells.numbers import is_number, is_quantity
from streamslds.files.options import LogOptions
from streamslds.support.text import quoted
from streamslds.support.time_names import is_time_name, words

Path = tuple[str, ...]
Record = dict[Path, str]  # cells by the keys that lead to them

UNUSED = "[...]"  # the cell of a part that holds no readings, so that a note can name it

# The last word of a key, in the singular. These name a list of rows.
_ROWS = frozenset(
    """sample reading measurement metric value data datapoint point row record item result serie observation
    telemetry payload batch entrie sensor channel signal device column field""".split()  # noqa: SIM905
)
# These name a list of other things, if the log has readings elsewhere.
_OTHER_THINGS = frozenset(
    """alarm alert event warning error fault notification annotation note comment tag label header location
    coordinate""".split()  # noqa: SIM905
)
# Some gateways keep their readings under these, too.
_EITHER = ("event", "tag")
# These name a number that describes a message or its sender, and is no reading.
_BOOKKEEPING = frozenset(
    """seq seqno sequence id no number index count total size page offset version ver interval period qos
    serial device gateway asset station site host node sensor channel rssi snr lqi uptime
    lat latitude lon lng longitude""".split()  # noqa: SIM905
)
_MOMENT = re.compile(r"\d{10,19}(?:\.\d+)?|\d{4}-\d\d-\d\d[T ].+")


@lru_cache(maxsize=4096)
def role(key: str) -> str | None:
    """Tell whether a key names a "time", a "value" or a quality "flag"."""
    if is_time_name(key):
        return "time"
    if bare(key) in VALUE_WORDS:
        return "value"
    return "flag" if bare(key) in QUALITY_WORDS else None


def has_time(cells: Record) -> bool:
    """Tell whether one of these cells is a time."""
    return any(role(path[-1]) == "time" for path in cells)


def names_rows(path: Path) -> bool:
    """Tell whether a list's key says that it holds rows, as "samples" does."""
    return _last_word(path[-1]) in _ROWS


def is_series(path: Path, members: list[Any]) -> bool:
    """Tell whether a list has only times and values, so that its key is all that names them."""
    roles = {role(key) for key, _ in _leaves(members)}
    return "value" in roles and None not in roles and not names_rows(path)


class Nesting:
    """Finds where one log keeps its readings.

    Args:
        wanted: The channels to read. If there are none, any number may be a reading.
        one_object: Whether the whole log is one object, whose own numbers then only describe it.
    """

    def __init__(self, wanted: Sequence[str], options: LogOptions, *, one_object: bool = False) -> None:
        self._wanted = wanted
        self._channel = lru_cache(maxsize=4096)(Columns(wanted).meant_by)
        self._ignored = lru_cache(maxsize=4096)(Columns(options.ignore).meant_by)
        self._time_is_chosen = options.time is not None
        self._one_object = one_object
        self._depths: set[int] = set()  # at which an object had readings, or a list of rows

    def remember(self, own: Record, depth: int) -> None:
        """Look at an object's cells, which help to judge a later object that has nothing but a list."""
        if depth not in self._depths and self.readings(own, depth):
            self._depths.add(depth)

    def readings(self, cells: Record, depth: int) -> list[Path]:
        """Return those of an object's own cells that are readings."""
        paths = [path for path in cells if role(path[-1]) != "time" and not self._is_ignored(path)]
        if self._wanted:
            tagged = any(self._channel(text) is not None for text in cells.values())
            return [
                path
                for path in paths
                if self._channel(".".join(path)) is not None
                or (tagged and (role(path[-1]) == "value" or _is_measured(path[-1], cells[path])))
            ]
        if self._one_object and depth == 0:
            return []
        return [path for path in paths if _is_measured(path[-1], cells[path])]

    def row_lists(self, lists: dict[Path, list[Any]], own: Record, depth: int) -> list[Path]:
        """Return those of an object's lists that hold rows, given its `own` cells."""
        paths = [path for path in lists if not self._is_ignored(path) or is_series(path, lists[path])]
        if readings := self.readings(own, depth):
            judge = self._adds_channels if self._wanted else self._adds_numbers
            return [path for path in paths if judge(path, lists[path], own, readings)]
        paths = [path for path in paths if not self._is_stray(path, lists[path], own, depth)]
        if any(map(names_rows, paths)):
            paths = [path for path in paths if not _names_others(path) or is_series(path, lists[path])]
        if len(paths) > 1:
            paths = [path for path in paths if self._may_be_rows(path, lists[path], own)] or paths
        if any(not _names_others(path) for path in paths):
            self._depths.add(depth)
        return paths

    def by_nearest_time(self, own: Record, depth: int) -> list[Record]:
        """Part an object's cells into a record for each of its nested objects that has readings and a time.

        All the records have their time under one key, the outermost.
        """
        # A nested "t" may as well be a temperature, so only a date counts there.
        times = [p for p in own if role(p[-1]) == "time" and (len(p) == 1 or _MOMENT.fullmatch(own[p]))]
        if len({path[:-1] for path in times}) < 2 or self._time_is_chosen:
            return [own]
        outermost = min(times, key=lambda path: (_names_others(path[:-1]), len(path)))
        inner = {path[:-1]: path for path in reversed(times) if path[:-1] != outermost[:-1]}

        def time_of(path: Path) -> Path:
            return next((inner[path[:k]] for k in reversed(range(len(path))) if path[:k] in inner), outermost)

        readings = self.readings(own, depth)
        unrelated = {path for path in readings if _names_others(time_of(path)[:-1])}
        if self._wanted or len(unrelated) == len(readings):
            unrelated = set()
        parted = {*readings, *(path for path in times if path[:-1] in inner)} - unrelated
        common = {path: UNUSED if path in unrelated else own[path] for path in own if path not in parted}
        parts: dict[str, Record] = {}
        for path in readings:
            if path not in unrelated:
                time = own[time_of(path)]
                if time not in parts:
                    parts[time] = common | {outermost: time}
                parts[time][path] = own[path]
        return list(parts.values()) or [common]

    def is_unrelated(self, stamped: Record, depth: int) -> bool:
        """Tell whether a value that has a time of its own, and stands beside readings, is none itself."""
        return not self.readings(stamped, depth) if self._wanted else any(map(_names_others, stamped))

    def _is_stray(self, path: Path, members: list[Any], own: Record, depth: int) -> bool:
        """Tell a list of alarms or the like, in an object that happens to have no readings."""
        if not _names_others(path) or is_series(path, members):
            return False
        if _last_word(path[-1]) in _EITHER:
            return depth in self._depths and not self._may_be_rows(path, members, own)
        return depth in self._depths or (not self._one_object and has_time(own))

    def _may_be_rows(self, path: Path, members: list[Any], own: Record) -> bool:
        """Judge a list in an object that has no readings of its own."""
        if names_rows(path) or is_series(path, members):
            return True
        if not self._wanted:
            return bool(_numbers(members)) and not _holds_others(path, members)
        return self._has_channels(path, members, own)

    def _has_channels(self, path: Path, members: list[Any], own: Record) -> bool:
        """Tell whether a list holds a wanted channel, under its key or its tag."""
        leaves = list(_leaves(members))
        names = [path[-1], *(key for key, _ in leaves)]
        if any(role(key) == "value" for key in names):
            names += [*own.values(), *(text for _, text in leaves)]  # Any of these may be the value's tag.
        return any(self._channel(name) is not None for name in names)

    def _adds_channels(self, path: Path, members: list[Any], own: Record, readings: list[Path]) -> bool:
        """Judge a list that stands beside readings, by the channels that are wanted."""
        keys = {path[-1], *(key for key, _ in _leaves(members))}
        inside = {self._channel(key) for key in keys} - {None}
        outside = {self._channel(".".join(each)) for each in readings}
        if inside - outside and None not in outside:
            return True
        if _names_others(path):
            return False
        if None in outside:  # The object names a channel as its tag, so the list may have that tag's values.
            repeats = any(role(key) == "value" for key in keys)
            if not any(role(each[-1]) == "value" for each in readings):
                return repeats or bool(inside)
        else:
            repeats = bool(inside)
        if repeats and not names_rows(path):
            raise ValueError(
                f"{quoted('.'.join(readings[0]))} stands beside the list {quoted(path[-1])}, which may hold "
                "the same readings. Leave the list out with --ignore, or rename it 'rows' to read it"
            )
        return repeats

    def _adds_numbers(self, path: Path, members: list[Any], own: Record, readings: list[Path]) -> bool:
        """Judge a list that stands beside numbers, where no channels are known."""
        if not _numbers(members) or _holds_others(path, members):
            return False
        if names_rows(path) or not has_time(own):
            return True
        leaves = list(_leaves(members))
        if not any(role(key) == "time" for key, _ in leaves):
            if all(is_number(text) for _, text in leaves):
                return len(members) == 1  # With neither times nor tags, nothing would tell rows apart.
            if _has_fractions(members) and not _names_others(path):
                return True  # It has a row for each device.
        name = quoted(".".join(readings[0]))
        raise ValueError(
            f"either {name} or the list {quoted(path[-1])} beside it may hold the readings. "
            "Leave the other out with --ignore"
        )

    def _is_ignored(self, path: Path) -> bool:
        return self._ignored(".".join(path)) is not None


@lru_cache(maxsize=4096)
def _last_word(key: str) -> str:
    """Return "alarm" for activeAlarms or active_alarms."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", key)
    return (words(spaced) or [""])[-1].removesuffix("s")


def _is_measured(key: str, text: str) -> bool:
    """Tell whether a cell is a number that may have been measured."""
    if role(key) in ("time", "flag") or _last_word(key) in _BOOKKEEPING:
        return False
    return is_number(text) or is_quantity(text)


def _names_others(path: Path) -> bool:
    return bool(path) and _last_word(path[-1]) in _OTHER_THINGS


def _holds_others(path: Path, members: list[Any]) -> bool:
    """Tell whether a list's key says that it holds no readings, and its numbers leave no doubt of that."""
    return _names_others(path) and not (_last_word(path[-1]) in _EITHER and _has_fractions(members))


def _numbers(members: list[Any]) -> list[str]:
    return [text for key, text in _leaves(members) if _is_measured(key, text)]


def _has_fractions(members: list[Any]) -> bool:
    return any("." in text for text in _numbers(members))


def _leaves(members: list[Any]) -> Iterator[tuple[str, str]]:
    """Yield all the keys in a list, however deep, each with its text if it holds any."""
    waiting: list[Any] = list(members)
    while waiting:
        node = waiting.pop()
        if isinstance(node, list):
            waiting += node
        elif isinstance(node, dict):
            waiting += node.values()
            yield from ((key, value if isinstance(value, str) else "") for key, value in node.items())
