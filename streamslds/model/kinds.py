"""Channels that are no plain readings: totalisers, angles, slow and on-change sensors, and text states."""

import reprlib
import struct
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamslds.model.names import unknown
from streamslds.support.arrays import Array, numbers, shaped, whole

# A reading that is known to be bad. It is a NaN, so it is missing, but it also ends a held value.
BAD_BITS = 0x7FF8_0000_0000_0BAD
BAD: float = struct.unpack("<d", struct.pack("<q", BAD_BITS))[0]

_ON = """on true yes open opened run running start started active enabled energized energised high up alarm
    tripped auto automatic home detected present ein an auf offen wahr ja marche ouvert vrai abierto aperto"""
_OFF = """off false no closed close shut stop stopped idle inactive disabled de-energized de-energised
    deenergized low down normal manual man hand not_home away clear absent aus zu geschlossen falsch nein
    arrêt arret fermé ferme faux cerrado chiuso"""
_USUAL_STATES = dict.fromkeys(_ON.split(), 1.0) | dict.fromkeys(_OFF.split(), 0.0)


@dataclass(frozen=True, kw_only=True)
class ChannelKind:
    """How a channel's readings become the numbers that the model describes. `identify` finds these.

    Attributes:
        totaliser: The sensor counts up, and the model describes its increment in one sample period. With
            `angle`, it is an angle that goes round and round.
        angle: The range at whose ends the readings wrap, such as (0, 360). The model describes the
            unwrapped angle.
        unwrapped: The range, at least a turn wide, in which the unwrapped angle is kept. None is no limit.
        period: The samples from one reading of a slow sensor to the next.
        on_change: The sensor is reported only when it moves, so a missing reading repeats the last one.
        states: The number that each word stands for, such as {"OPEN": 1, "CLOSED": 0}, in any case.
        floor, ceiling: The reading that the sensor gives for all values below, or above, its range.
    """

    totaliser: bool = False
    angle: tuple[float, float] | None = None
    unwrapped: tuple[float, float] | None = None
    period: int = 1
    on_change: bool = False
    states: Mapping[str, float] = field(default_factory=dict, hash=False)
    floor: float | None = None
    ceiling: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.totaliser, bool) or not isinstance(self.on_change, bool):
            raise ValueError("totaliser and on_change must be true or false")
        if not isinstance(self.states, Mapping) or not all(isinstance(word, str) for word in self.states):
            raise ValueError(f"states must map words to numbers, not be {reprlib.repr(self.states)}")
        angle, unwrapped = checked_range("angle", self.angle), checked_range("unwrapped", self.unwrapped)
        if unwrapped and (not angle or unwrapped[1] - unwrapped[0] < angle[1] - angle[0]):
            raise ValueError("unwrapped needs an angle, and must be at least as wide")
        states = {word: float(shaped(f"state {word!r}", value, ())) for word, value in self.states.items()}
        floor = None if self.floor is None else float(shaped("floor", self.floor, ()))
        ceiling = None if self.ceiling is None else float(shaped("ceiling", self.ceiling, ()))
        if floor is not None and ceiling is not None and floor >= ceiling:
            raise ValueError(f"the floor, {floor:g}, must be below the ceiling, {ceiling:g}")
        vars(self).update(
            floor=floor,
            ceiling=ceiling,
            angle=angle,
            unwrapped=unwrapped,
            period=whole("period", self.period, 1, 10**9),
            states=MappingProxyType(states),
            _by_word={_folded(word): value for word, value in states.items()},
        )

    def state_value(self, word: str) -> float | None:
        """Return the number of one of the `states`, or None.

        A channel whose states are usual words for on and off takes the other such words too, since a log
        may have shown only one.
        """
        known: dict[str, float] = vars(self)["_by_word"]
        value = known.get(_folded(word))
        if value is None and known and known.items() <= _USUAL_STATES.items():
            return usual_state(word)
        return value

    def to_dict(self) -> dict[str, Any]:
        """Return what differs from a plain reading, as JSON values."""
        plain = ChannelKind()
        values = {each.name: getattr(self, each.name) for each in fields(self)} | {
            "states": dict(self.states)
        }
        return {name: value for name, value in values.items() if value != getattr(plain, name)}

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_dict, (self.to_dict(),)


def checked_kinds(kinds: Any, sensors: Sequence[str], commands: Sequence[str]) -> dict[str, ChannelKind]:
    """Return the kinds of the channels that are not plain, in the channels' order."""
    if not isinstance(kinds, Mapping | None):
        raise ValueError(f"kinds must map channels' names to their kinds, not be {reprlib.repr(kinds)}")
    checked = {}
    for name, kind in (kinds or {}).items():
        if name not in sensors and name not in commands:
            raise unknown("channel", name, [*sensors, *commands])
        try:
            checked[name] = kind if isinstance(kind, ChannelKind) else _from_dict(kind)
        except (TypeError, ValueError) as error:
            raise ValueError(f"the kind of {name!r}: {error}") from None
        if name in commands and checked[name].to_dict().keys() - {"states"}:
            raise ValueError(f"{name!r} is a command, so its kind can only have states")
    return {
        name: checked[name] for name in (*sensors, *commands) if name in checked and checked[name].to_dict()
    }


def is_bad(values: Array) -> NDArray[np.bool_]:
    """Tell which of the NaNs are `BAD`."""
    return values.view(np.int64) == BAD_BITS


def usual_state(word: str) -> float | None:
    """Return 1 for a word such as OPEN, RUN or ON, 0 for its opposite, and None for any other."""
    return _USUAL_STATES.get(_folded(word))


def state_values(words: Iterable[str]) -> dict[str, float] | None:
    """Return a number for each word of a column of text states, or None if they are not states.

    They are if each is a usual word for on or off, or if there are two and one of them is.

    >>> state_values(["CLOSED", "OPEN", "CLOSED"]), state_values(["RUN", "STANDBY"]), state_values(["north"])
    ({'CLOSED': 0.0, 'OPEN': 1.0}, {'RUN': 1.0, 'STANDBY': 0.0}, None)
    """
    values = {word: usual_state(word) for word in sorted({word.strip() for word in words})}
    known = {word: value for word, value in values.items() if value is not None}
    if not known or (len(known) < len(values) and len(set(map(_folded, values))) > 2):
        return None
    return {word: known.get(word, 1 - max(known.values())) for word in values}


def _from_dict(values: Any) -> ChannelKind:
    if not isinstance(values, Mapping):
        raise ValueError(f'it must be an object such as {{"totaliser": true}}, not {reprlib.repr(values)}')
    known = [each.name for each in fields(ChannelKind)]
    for name in values.keys() - set(known):
        raise unknown("key", name, known)
    return ChannelKind(**values)


def checked_range(name: str, value: Any) -> tuple[float, float] | None:
    """Return the two ends of a range, the lower first; or None for None."""
    if value is None:
        return None
    ends = numbers(name, value)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise ValueError(f"{name} must be a range such as (0, 360), not {reprlib.repr(value)}")
    return float(ends[0]), float(ends[1])


def _folded(word: str) -> str:
    """Return a word without what retyping or a fixed-width export changes."""
    return unicodedata.normalize("NFKC", word).strip("\0").strip().casefold()
