"""The channels file: a TOML table for each channel about which the engineer has something to say."""

import os
import reprlib
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from streamslds.model.info import ChannelInfo
from streamslds.model.kinds import ChannelKind, checked_kinds
from streamslds.model.names import unknown

MAX_BYTES = 4 * 2**20
_KEYS = ("unit", "description", "range", "priority", "kind", "trusted")
_KINDS = {
    "plain": ChannelKind(),
    "totaliser": ChannelKind(totaliser=True),
    "totalizer": ChannelKind(totaliser=True),
    "angle": ChannelKind(angle=(0, 360)),
    "on change": ChannelKind(on_change=True),
}

Channels = Mapping[str, ChannelInfo | Mapping[str, Any]] | str | os.PathLike[str]


class Stated(NamedTuple):
    """What was stated about the channels, by name. Every channel that was named is in `infos`."""

    infos: dict[str, ChannelInfo]
    kinds: dict[str, ChannelKind]


def read_channels(channels: Channels | None, kinds: Mapping[str, ChannelKind] | None = None) -> Stated:
    """Read a channels file, or a mapping with the same content. `kinds` go before the kinds that it gives."""
    if not isinstance(kinds, Mapping | None):
        raise ValueError(f"kinds must map channels' names to their kinds, not be {reprlib.repr(kinds)}")
    if isinstance(channels, str | os.PathLike):
        stated = _read_file(Path(channels))
    elif isinstance(channels, Mapping | None):
        stated = _stated(channels or {})
    else:
        raise TypeError(f"channels must be a mapping or the path of a file, not {reprlib.repr(channels)}")
    stated.kinds.update(kinds or {})
    return stated


def _read_file(path: Path) -> Stated:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"a channels file may have at most {MAX_BYTES >> 20} MiB")
        return _stated(dict(_tables(tomllib.loads(path.read_text("utf-8-sig")))))
    except UnicodeDecodeError:
        raise ValueError(f"{path}: it is not UTF-8 text. Save it again with the encoding UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        hint = 'Text needs quotes, as in unit = "bar", and so does a name with spaces, as in ["flow in"]'
        raise ValueError(f"{path}: not valid TOML: {error}. {hint}") from None
    except RecursionError:
        raise ValueError(f"{path}: it is nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _tables(document: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each channel's name and table. TOML reads [FIT101.PV] as nested tables; here it is one name."""
    for key, table in document.items():
        name = prefix + key
        if not isinstance(table, dict):
            raise ValueError(f"{key!r} must stand under the name of a channel, such as [flow]")
        nested = {part: value for part, value in table.items() if isinstance(value, dict) and part != "kind"}
        own = {part: value for part, value in table.items() if part not in nested}
        if own or not nested:
            yield name, own
        yield from _tables(nested, f"{name}.")


def _stated(channels: Mapping[str, Any]) -> Stated:
    stated = Stated({}, {})
    for name, entry in channels.items():
        try:
            info, kind = _entry(name, entry)
        except ValueError as error:
            raise ValueError(f"channel {name!r}: {error}") from None
        stated.infos[name] = info
        if kind is not None:
            stated.kinds[name] = kind
    return stated


def _entry(name: str, entry: Any) -> tuple[ChannelInfo, ChannelKind | None]:
    if isinstance(entry, ChannelInfo):
        return entry, None
    if not isinstance(entry, Mapping):
        raise ValueError(f'it must be a mapping such as {{"unit": "bar"}}, not {reprlib.repr(entry)}')
    for key in entry:
        if key not in _KEYS:
            raise unknown("key", key, _KEYS)
    info = ChannelInfo(**{key: value for key, value in entry.items() if key != "kind"})
    return info, _kind(name, entry.get("kind"), info)


def _kind(name: str, kind: Any, info: ChannelInfo) -> ChannelKind | None:
    if kind is None or isinstance(kind, ChannelKind):
        return kind
    if isinstance(kind, Mapping):
        return checked_kinds({name: kind}, [name], []).get(name, ChannelKind())
    if not isinstance(kind, str) or kind not in _KINDS:
        raise unknown("kind", kind, list(_KINDS))
    if kind == "angle" and info.range:
        return ChannelKind(angle=info.range)
    return _KINDS[kind]
