"""What an engineer knows about a channel and a log does not show: its unit, range, priority and so on."""

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

from streamslds.model.kinds import checked_range
from streamslds.model.names import unknown

PRIORITIES = ("low", "medium", "high", "critical")
_LONGEST_TEXT = {"unit": 40, "description": 500}


@dataclass(frozen=True, kw_only=True)
class ChannelInfo:
    """What is known about one sensor or command. Every entry is optional.

    Attributes:
        unit: The unit of its readings, such as "m³/h". It is shown beside sizes, and converts nothing.
        description: What it measures, in a few words.
        range: The lowest and the highest value that it can take.
        priority: How urgent its alarms are: "low", "medium", "high" or "critical".
        trusted: It cannot be attacked, so `identify` gives it no attack input and it is never accused.
        seen: The lowest and the highest value in the training log, in the terms that the model describes.
            `identify` fills this in, unless the channel was constant.
    """

    unit: str = ""
    description: str = ""
    range: tuple[float, float] | None = None
    priority: str = "medium"
    trusted: bool = False
    seen: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name, longest in _LONGEST_TEXT.items():
            text = getattr(self, name)
            if not isinstance(text, str) or len(text) > longest:
                raise ValueError(
                    f"{name} must be text of at most {longest} characters, not {reprlib.repr(text)}"
                )
        if self.priority not in PRIORITIES:
            raise unknown("priority", self.priority, PRIORITIES)
        if not isinstance(self.trusted, bool):
            raise ValueError(f"trusted must be true or false, not {reprlib.repr(self.trusted)}")
        vars(self).update(range=checked_range("range", self.range), seen=checked_range("seen", self.seen))

    def with_unit(self, size: str) -> str:
        """Return a size that is already text with the unit after it, if there is one.

        >>> ChannelInfo(unit="bar").with_unit("+0.3"), ChannelInfo().with_unit("+0.3")
        ('+0.3 bar', '+0.3')
        """
        return f"{size} {self.unit}" if self.unit else size

    def to_dict(self) -> dict[str, Any]:
        """Return the entries that were given, as JSON values."""
        return {name: value for name, value in asdict(self).items() if value != getattr(NO_INFO, name)}


NO_INFO = ChannelInfo()


def checked_infos(infos: Any, names: Sequence[str]) -> dict[str, ChannelInfo]:
    """Return the `ChannelInfo` of each channel about which something is known, in the order of `names`."""
    if not isinstance(infos, Mapping | None):
        raise ValueError(f"channels must map names to what is known of each, not be {reprlib.repr(infos)}")
    checked = {}
    for name, info in (infos or {}).items():
        if name not in names:
            raise unknown("channel", name, names)
        try:
            checked[name] = info if isinstance(info, ChannelInfo) else _from_dict(info)
        except ValueError as error:
            raise ValueError(f"channel {name!r}: {error}") from None
    return {name: checked[name] for name in names if checked.get(name, NO_INFO) != NO_INFO}


def _from_dict(values: Any) -> ChannelInfo:
    if not isinstance(values, Mapping):
        raise ValueError(f'it must be an object such as {{"unit": "bar"}}, not {reprlib.repr(values)}')
    known = [each.name for each in fields(ChannelInfo)]
    for key in values:
        if key not in known:
            raise unknown("key", key, known)
    return ChannelInfo(**values)
