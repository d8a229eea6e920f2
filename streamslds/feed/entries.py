"""Checking what a source brings, and putting it in a form that a journal can keep.

An entry is a tuple of plain values, with numbers as little-endian bytes:

    (row, seq, time, session)            a whole sample: the sensors and then the commands, NaN if absent
    (rows, seq, times, session, BLOCK)   several; `seq` numbers the first, and `times` is bytes or None
    (pairs, seq, time, session, PART)    some channels of a sample, each as its position and its value
    (pairs, None, None, None, SEED)      values to hold, which are no sample
    (b"", None, time, None, ALIVE)       the source has said all that happened up to this time
    CLOSE                                the open samples have waited long enough
"""

import math
import reprlib
import struct
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamslds.feed import stamps
from streamslds.feed.bodies import BodyReader
from streamslds.model.kinds import BAD, ChannelKind
from streamslds.model.names import unknown
from streamslds.support.arrays import LARGEST, Array, numbers

if TYPE_CHECKING:
    from streamslds.model import Model

MAX_SEQ = 2**63 - 1
BLOCK, PART, SEED, ALIVE, _CLOSE = range(1, 6)
PAIR = struct.Struct("<Id")

Sample = tuple[bytes, int | None, float | None, str | None]
Entry = tuple[Any, ...]
CLOSE: Entry = (b"", None, None, None, _CLOSE)

# The seconds from 2005 to 2100. A time that lies among them once it is divided by 1,000, or again, is no
# number of seconds: it would be over 30,000 years off.
_PRESENT = (1.1e9, 4.1e9)
PLAIN_TIME = 1e12  # a smaller time is surely in seconds


class Channels(NamedTuple):
    """A feed's channels, the sensors that are sent only `on_change`, and the number of a text state."""

    sensors: tuple[str, ...]
    commands: tuple[str, ...] = ()
    on_change: frozenset[str] = frozenset()
    state_value: Callable[[str, str], float | None] | None = None

    @classmethod
    def of(cls, model: "Model") -> "Channels":
        """Return a model's channels."""
        return cls.with_kinds(model.sensors, model.commands, model.kinds)._replace(
            state_value=model.state_value
        )

    @classmethod
    def with_kinds(
        cls, sensors: Sequence[str], commands: Sequence[str], kinds: Mapping[str, ChannelKind]
    ) -> "Channels":
        """Return channels of these kinds, where there is no model to ask."""

        def state_value(name: str, word: str) -> float | None:
            return kinds[name].state_value(word) if name in kinds else None

        on_change = frozenset(name for name, kind in kinds.items() if kind.on_change)
        return cls(tuple(sensors), tuple(commands), on_change, state_value)


class Checker:
    """Makes entries that are fit for `offer`. Its methods change nothing, and may raise ValueError."""

    def __init__(self, channels: Channels, dt: float | None) -> None:
        self.channels, self.dt = channels, dt
        self._sensors, self._commands = tuple(channels.sensors), tuple(channels.commands)
        self._names = self._sensors + self._commands
        self._places = {name: i for i, name in enumerate(self._names)}
        self._row = struct.Struct(f"<{len(self._names)}d")
        self._bodies = BodyReader(self._names, channels.state_value)

    def check(
        self, y: Any, seq: Any = None, time: Any = None, commands: Any = None, session: Any = None
    ) -> Entry:
        """Check one sample. `y` and `commands` are as for `Monitor.update`.

        A mapping that has a time and leaves channels out is a part, which may wait for the rest.
        """
        if seq is not None and not (type(seq) is int and 0 <= seq <= MAX_SEQ):
            seq = _checked_seq(seq)
        if time is not None and not (type(time) is float and -PLAIN_TIME < time < PLAIN_TIME):
            time = self._seconds(time)
        if session is not None and not (type(session) is str and len(session) <= 64):
            raise ValueError("session must be text of at most 64 characters")
        values: list[Any] | None = None  # of a sample in a plain form
        if type(y) is list:
            if commands is None:
                values = None if self._commands else y
            elif type(commands) is list and len(y) == len(self._sensors):
                values = y + commands
        elif type(y) is dict:
            values = [*map(y.get, self._names)] if commands is None and len(y) == len(self._names) else None
        elif hasattr(y, "_asdict"):
            y = y._asdict()
        if values is not None:
            try:
                if math.hypot(*values) <= LARGEST:
                    return self._row.pack(*values), seq, time, session
            except (TypeError, OverflowError, struct.error):
                pass  # the careful path below finds what is missing or wrong
        found = self._numbers(y, commands)
        if time is not None and 0 < len(found) < len(self._names) and isinstance(y, Mapping):
            return _pairs(found), seq, time, session, PART
        return self._row.pack(*[found.get(i, math.nan) for i in range(len(self._names))]), seq, time, session

    def check_block(self, values: Any, times: Any = None, seq: Any = None, session: Any = None) -> Entry:
        """Check many samples: an array of a row each, with the sensors and then the commands.

        `seq` is the number of the first row.
        """
        table = np.asarray(values)
        if table.dtype.kind not in "fiub" or table.ndim != 2 or table.shape[1] != len(self._names):
            raise ValueError(f"the samples must be numbers, in rows of {len(self._names)}")
        table = table.astype("<f8", copy=False)
        if (np.abs(table) > LARGEST).any():
            row, column = np.argwhere(np.abs(table) > LARGEST)[0]
            raise ValueError(f"row {row}: {self._not_a_number(column, float(table[row, column]))}")
        if seq is not None:
            seq = _checked_seq(seq)
            _checked_seq(seq + max(len(table) - 1, 0))
        if session is not None and not (type(session) is str and len(session) <= 64):
            raise ValueError("session must be text of at most 64 characters")
        if times is not None:
            found = stamps.seconds_many(times)
            if len(found) != len(table):
                raise ValueError(f"there are {len(found)} times for {len(table)} samples")
            if (found >= PLAIN_TIME).any():
                found = np.array([self._seconds(time) for time in np.asarray(times).tolist()])
            times = found.astype("<f8", copy=False).tobytes()
        return table.tobytes(), seq, times, session, BLOCK

    def check_body(
        self,
        found: Any,
        channel: str | None = None,
        arrival: float | None = None,
        time_field: str = "time",
        seq_field: str = "seq",
    ) -> list[Entry]:
        """Check a message that `bodies.decode` unpacked, in any of the shapes of docs/feeds.md.

        `channel` is the one that its topic names, if any. `arrival` is the time of one that brings none.
        """
        if channel is None and type(found) is list and not (found and type(found[0]) is dict):
            return [self.check(found, None, arrival)]
        samples = self._bodies.read(found, channel, arrival, time_field)
        seq = found.get(seq_field) if type(found) is dict and len(samples) == 1 else None
        return [self.check(y, seq, time) for time, y in samples]

    def check_seed(self, values: Mapping[str, Any]) -> Entry:
        """Check values for commands and on-change sensors to start from. They make no sample."""
        return _pairs(self._numbers(dict(values), None)), None, None, None, SEED

    def check_alive(self, time: Any) -> Entry:
        """Check a source's word that it has reported every change up to this time."""
        return b"", None, self._seconds(time), None, ALIVE

    def check_lost(self, time: Any) -> Entry:
        """Check the news that from this time no sensor's value is known, until it is next reported."""
        return _pairs(dict.fromkeys(range(len(self._sensors)), BAD)), None, self._seconds(time), None, PART

    def size(self, entry: Entry) -> int:
        """Return the number of samples in an entry. A part counts as one."""
        return len(entry[0]) // self._row.size if len(entry) > 4 and entry[4] == BLOCK else 1

    def split(self, block: Entry, count: int) -> tuple[Entry, Entry]:
        """Return a block's first `count` samples and the rest, which together do what it does."""
        rows, seq, times, session, kind = block
        cut, later = count * self._row.size, None if seq is None else seq + count
        return (
            (rows[:cut], seq, times and times[: 8 * count], session, kind),
            (rows[cut:], later, times and times[8 * count :], session, kind),
        )

    def _seconds(self, time: Any) -> float:
        count = stamps.seconds(time)
        if count >= PLAIN_TIME and self.dt and _PRESENT[0] < count / stamps.epoch_scale(count) < _PRESENT[1]:
            return stamps.since_1970(time)
        return count

    def _numbers(self, y: Any, commands: Any) -> dict[int, float]:
        """Return the values that were given, by their channels' positions."""
        p = len(self._sensors)
        found = self._by_name("channel", y, 0) if isinstance(y, Mapping) else _listed("y", y, 0, p)
        if commands is not None:
            if isinstance(commands, Mapping):
                given = self._by_name("command", commands, p)
            else:
                given = _listed("commands", commands, p, len(self._commands))
            found |= {i: value for i, value in given.items() if value is not None}
        for i, value in found.items():
            if type(value) is not float or abs(value) > LARGEST:
                found[i] = self._number(i, value)
        return found

    def _by_name(self, kind: str, values: Mapping[Any, Any], first: int) -> dict[int, Any]:
        found = {}
        for name, value in values.items():
            if (place := self._places.get(name, -1)) < first:
                raise unknown(kind, name, self._names[first:])
            found[place] = value
        return found

    def _number(self, place: int, value: Any) -> float:
        if value is None:
            return math.nan
        if isinstance(value, str) and self.channels.state_value:
            state = self.channels.state_value(self._names[place], value)
            value = value if state is None else state
        if isinstance(value, float | int) and not abs(value) > LARGEST:
            return float(value)
        with suppress(ValueError):
            if not (found := numbers("", value, missing=True)).ndim:
                return float(found)
        raise self._not_a_number(place, value)

    def _not_a_number(self, place: int, value: Any) -> ValueError:
        name, found = self._names[place], reprlib.repr(value)
        return ValueError(f"{name!r} must be a number of at most {LARGEST:g} in size, not {found}")


def too_large(values: Array) -> NDArray[np.intp]:
    """Return the rows for which `check_block` would refuse a table."""
    return np.flatnonzero((np.abs(values) > LARGEST).any(axis=1))


def _checked_seq(seq: Any) -> int:
    if isinstance(seq, bool) or not isinstance(seq, int | np.integer) or not 0 <= seq <= MAX_SEQ:
        raise ValueError(f"seq must be a whole number from 0 to 2**63 - 1, not {reprlib.repr(seq)}")
    return int(seq)


def _pairs(values: Mapping[int, float]) -> bytes:
    return b"".join([PAIR.pack(*pair) for pair in sorted(values.items())])


def _listed(label: str, values: Any, first: int, count: int) -> dict[int, Any]:
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if not isinstance(values, list | tuple):
        raise ValueError(f"{label} must be a list of numbers or a map by name, not {reprlib.repr(values)}")
    if len(values) != count:
        raise ValueError(f"{label} has {len(values)} values, but the model has {count}")
    return dict(enumerate(values, first))
