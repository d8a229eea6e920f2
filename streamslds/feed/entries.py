"""A feed's channels, and the entries in which its readings are kept once they have been checked."""

import struct
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from streamslds.model import Model
from streamslds.model.kinds import BAD, ChannelKind

Readings = dict[int, float]  # by the channel's position: the sensors first, and then the commands

# The kinds of entry. Journals hold these numbers, so their meanings never change.
ROW = 0  # A whole sample. Its data has every channel, with NaN for one that is absent.
BLOCK = 1  # Several whole samples. `seq` numbers the first, and `time` is their packed times or None.
PART = 2  # Some channels of a sample. Its data has the position and the value of each.
SEED = 3  # Values for commands and on-change sensors to hold, as in a part. They make no sample.
ALIVE = 4  # The source has reported everything that happened up to this time.
TIMEOUT = 5  # The open samples have waited long enough.
UNSTAMPED_PART = 6  # A part that brought no time, and was given that of its arrival.

_FLOAT = struct.Struct("<d")
_READING = struct.Struct("<Id")


class Entry(NamedTuple):
    """What a source brought, as plain values that a journal can keep. Numbers are little-endian float64."""

    data: bytes
    seq: int | None
    time: Any
    session: str | None
    kind: int = ROW


class Part(NamedTuple):
    """One message's readings. `seq` and `step` are as in `Sample`, and count only if it is a whole one."""

    readings: Readings
    time: float
    seq: int | None = None
    step: int | None = None
    is_outdated: bool = False  # whether its channels are delayed, so that newer values are on their way


CLOSE = Entry(b"", None, None, None, TIMEOUT)


def is_marked_bad(value: float) -> bool:
    """Tell `BAD`, which ends a held value, from the plain NaN of one that is merely absent."""
    return _FLOAT.pack(value) == _FLOAT.pack(BAD)


def pack_readings(readings: Readings) -> bytes:
    """Return the data of a part or a seed."""
    return b"".join([_READING.pack(*reading) for reading in sorted(readings.items())])


def unpack_readings(data: bytes) -> Readings:
    """Undo `pack_readings`."""
    return dict(_READING.iter_unpack(data))


def first_channel(data: bytes) -> int:
    """Return the lowest position among the readings of a part."""
    position: int = _READING.unpack_from(data)[0]
    return position


def _no_state(name: str, word: str) -> float | None:
    return None


class Channels(NamedTuple):
    """What a feed needs to know of a model's channels.

    Attributes:
        on_change: The channels that are sent only when they change.
        state_value: Gives the number that a channel's word stands for, or None.
        kinds: Those of the channels that are no plain readings.
    """

    sensors: tuple[str, ...]
    commands: tuple[str, ...] = ()
    on_change: frozenset[str] = frozenset()
    state_value: Callable[[str, str], float | None] = _no_state
    kinds: Mapping[str, ChannelKind] = MappingProxyType({})

    @classmethod
    def of(cls, model: Model) -> "Channels":
        """Return a model's channels."""
        channels = cls.with_kinds(model.sensors, model.commands, model.kinds)
        return channels._replace(state_value=model.state_value)

    @classmethod
    def with_kinds(
        cls, sensors: Sequence[str], commands: Sequence[str], kinds: Mapping[str, ChannelKind]
    ) -> "Channels":
        """Return channels of these kinds, where there is no model to ask."""

        def state_value(name: str, word: str) -> float | None:
            return kinds[name].state_value(word) if name in kinds else None

        on_change = frozenset(name for name, kind in kinds.items() if kind.on_change)
        return cls(tuple(sensors), tuple(commands), on_change, state_value, kinds)

    @property
    def names(self) -> tuple[str, ...]:
        """The sensors and then the commands."""
        return (*self.sensors, *self.commands)

    @property
    def holding(self) -> frozenset[int]:
        """The positions of the channels that keep their value until the next: commands, on-change sensors."""
        first_command = len(self.sensors)
        return frozenset(
            i for i, name in enumerate(self.names) if i >= first_command or name in self.on_change
        )

    @property
    def all_on_change(self) -> bool:
        """Whether every sensor is sent on change, so that a gap only means that nothing changed."""
        return self.on_change.issuperset(self.sensors)
