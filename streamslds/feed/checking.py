"""Checking what a source brings, and making entries of it."""

import math
import reprlib
import struct
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from streamslds.estimators.forms import Forms
from streamslds.feed import stamps
from streamslds.feed.bodies import BodyReader
from streamslds.feed.entries import (
    ALIVE,
    BLOCK,
    PART,
    SEED,
    UNSTAMPED_PART,
    Channels,
    Entry,
    Readings,
    is_marked_bad,
    pack_readings,
)
from streamslds.support.arrays import LARGEST, Array

MAX_SEQ = 2**63 - 1
MAX_SESSION = 64  # characters

_SURELY_SECONDS = 1e12  # a smaller time is never a count of milliseconds
# The seconds from 2005 to 2100. A time that lies among them once it is divided by 1,000, or again, is no
# number of seconds: it would be over 30,000 years off.
_YEAR_2005 = 1.1e9
_YEAR_2100 = 4.1e9


class Checker:
    """Makes entries that are fit for `offer`. Its methods change nothing, and may raise ValueError."""

    def __init__(self, channels: Channels, dt: float | None) -> None:
        self.channels = channels
        self.dt = dt
        self._names = channels.names
        self._places = {name: i for i, name in enumerate(self._names)}
        self._row = struct.Struct(f"<{len(self._names)}d")
        self._forms = Forms(channels)
        self._bodies = BodyReader(self._names, channels.state_value)

    def check(
        self, y: Any, seq: Any = None, time: Any = None, commands: Any = None, session: Any = None
    ) -> Entry:
        """Check one sample. `y` and `commands` are as for `Monitor.update`.

        A mapping that has a time and leaves channels out is a part, which may wait for the rest.
        """
        row = self._read(y, commands)
        is_named = type(y) is not list and (isinstance(y, Mapping) or hasattr(y, "_fields"))
        if seq is not None:
            seq = _checked_seq(seq)
        if time is None and is_named:
            time = self._forms.time_in(y)
        if time is not None:
            time = self._seconds(time)
        _check_session(session)
        if time is not None and is_named:
            names = set(y if isinstance(y, Mapping) else y._fields)
            if not self._places.keys() <= names:
                if commands is not None:
                    names |= self._commands_in(row)
                if 0 < len(readings := self._readings(row, names)) < len(row):
                    return Entry(pack_readings(readings), seq, time, session, PART)
        values = row.tolist()
        if not math.hypot(*values) <= LARGEST:  # which is also so if a value is missing
            self._check_sizes(dict(enumerate(values)))
        return Entry(self._row.pack(*values), seq, time, session)

    def check_block(self, values: Any, times: Any = None, seq: Any = None, session: Any = None) -> Entry:
        """Check many samples: an array of a row each, with the sensors and then the commands.

        `seq` is the number of the first row.
        """
        table = np.asarray(values)
        if table.dtype.kind not in "fiub" or table.ndim != 2 or table.shape[1] != len(self._names):
            raise ValueError(f"the samples must be numbers, in rows of {len(self._names)}")
        table = table.astype("<f8", copy=False)
        too_large = np.abs(table) > LARGEST
        if too_large.any():
            row, column = np.argwhere(too_large)[0]
            raise ValueError(f"row {row}: {self._not_a_number(column, float(table[row, column]))}")
        if seq is not None:
            seq = _checked_seq(seq)
            _checked_seq(seq + max(len(table) - 1, 0))
        _check_session(session)
        if times is None:
            return Entry(table.tobytes(), seq, None, session, BLOCK)
        seconds = stamps.seconds_many(times)
        if len(seconds) != len(table):
            raise ValueError(f"there are {len(seconds)} times for {len(table)} samples")
        if self.dt and (seconds >= _SURELY_SECONDS).any():
            dates = stamps.since_1970_many(times)
            is_date = (seconds >= _SURELY_SECONDS) & (dates > _YEAR_2005) & (dates < _YEAR_2100)
            seconds = np.where(is_date, dates, seconds)
        return Entry(table.tobytes(), seq, seconds.astype("<f8", copy=False).tobytes(), session, BLOCK)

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
        entries = [self.check(y, seq, time) for time, y in samples]
        return [
            entry._replace(kind=UNSTAMPED_PART) if entry.kind == PART and entry.time == arrival else entry
            for entry in entries
        ]

    def check_seed(self, values: Mapping[str, Any]) -> Entry:
        """Check values for commands and on-change sensors to hold from now on. They make no sample."""
        readings = self._readings(self._read(values, None), values)
        return Entry(pack_readings(readings), None, None, None, SEED)

    def check_alive(self, time: Any) -> Entry:
        """Check a source's word that it has reported every change up to this time."""
        return Entry(b"", None, self._seconds(time), None, ALIVE)

    def size(self, entry: Entry) -> int:
        """Return the number of samples in an entry. A part counts as one."""
        return len(entry.data) // self._row.size if entry.kind == BLOCK else 1

    def split(self, block: Entry, count: int) -> tuple[Entry, Entry]:
        """Return a block's first `count` samples and the rest, which together do what it does."""
        cut = count * self._row.size
        head = block._replace(data=block.data[:cut], time=block.time and block.time[: 8 * count])
        rest = block._replace(
            data=block.data[cut:],
            seq=None if block.seq is None else block.seq + count,
            time=block.time and block.time[8 * count :],
        )
        return head, rest

    def _seconds(self, time: Any) -> float:
        if type(time) is float and abs(time) < _SURELY_SECONDS:
            return time
        count = stamps.seconds(time)
        if self.dt and count >= _SURELY_SECONDS and _YEAR_2005 < stamps.since_1970(time) < _YEAR_2100:
            return stamps.since_1970(time)
        return count

    def _read(self, y: Any, commands: Any) -> Array:
        """Return a sample's value for each channel. The commands may be left out, as they are held."""
        if y is None:
            raise ValueError("y must be a list of numbers or a map by name, not None")
        if commands is None and self.channels.commands and type(y) in (list, tuple, np.ndarray):
            commands = {}
        return self._forms.row(y, commands)

    def _commands_in(self, row: Array) -> set[str]:
        """Return the names of the commands that a sample has."""
        values = row[len(self.channels.sensors) :].tolist()
        pairs = zip(self.channels.commands, values, strict=True)
        return {name for name, value in pairs if not math.isnan(value) or is_marked_bad(value)}

    def _readings(self, row: Array, names: Iterable[str]) -> Readings:
        """Return the checked values of the channels among these names."""
        places = [self._places[name] for name in names if name in self._places]
        readings = {place: row.item(place) for place in sorted(places)}
        self._check_sizes(readings)
        return readings

    def _check_sizes(self, readings: Readings) -> None:
        for place, value in readings.items():
            if abs(value) > LARGEST:
                raise self._not_a_number(place, value)

    def _not_a_number(self, place: int, value: Any) -> ValueError:
        name = self._names[place]
        return ValueError(
            f"{name!r} must be a number of at most {LARGEST:g} in size, not {reprlib.repr(value)}"
        )


def _checked_seq(seq: Any) -> int:
    if not (type(seq) is int or isinstance(seq, np.integer)) or not 0 <= seq <= MAX_SEQ:
        raise ValueError(f"seq must be a whole number from 0 to 2**63 - 1, not {reprlib.repr(seq)}")
    return int(seq)


def _check_session(session: Any) -> None:
    if session is not None and not (type(session) is str and len(session) <= MAX_SESSION):
        raise ValueError(f"session must be text of at most {MAX_SESSION} characters")
