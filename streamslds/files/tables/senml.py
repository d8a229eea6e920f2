"""SenML (RFC 8428) in JSON: records that take their name, time, unit and value in part from earlier ones."""

import json
from typing import Any

from streamslds.files.cells.numbers import is_missing, is_number, is_quantity
from streamslds.support.text import quoted

TAG, TIME, VALUE, UNIT = (("senml", key) for key in ("tag", "t", "value", "unit"))

_BASES = frozenset({"bn", "bt", "bu", "bv", "bs", "bver"})
_VALUES = ("v", "vb", "vs", "vd", "s")
_LABELS = _BASES.union(_VALUES, ("n", "u", "t", "ut"))
_DRAFT_LABELS = {"bv": "vb", "sv": "vs", "ov": "vs"}
_VERSIONS = {*range(11), 26}  # 26 only allows more units
_ABSOLUTE = 2**28  # a smaller time counts from when the pack was sent


class Entry(dict[str, Any]):
    """A record of a pack, with the base fields that apply to it."""

    @property
    def has_reading(self) -> bool:
        return any(label in self for label in _VALUES)

    def resolved(self, *, timed: bool) -> dict[tuple[str, ...], str]:
        """Return the cells of a long table's row. If `timed`, the message around the pack has a time."""
        if label := next((label for label in self if label.endswith("_")), None):
            raise ValueError(f"this SenML needs the extension {quoted(label)}, which is not supported")
        if _number(version := self._text("bver") or "10") not in _VERSIONS:
            raise ValueError(f"this is version {quoted(version)} of SenML, which is not supported")
        if not (name := self._text("bn") + self._text("n")):
            raise ValueError("this SenML record has no name. Give it 'n', or its pack 'bn'")
        label = next(label for label in _VALUES if label in self)
        value = {"v": self._sum, "s": self._sum, "vd": lambda _: "binary"}.get(label, self._text)(label)
        cells: dict[tuple[str, ...], str] = {TAG: f"{name}_sum" if label == "s" else name, VALUE: value}
        cells[UNIT] = self._text("u" if "u" in self else "bu")
        if time := self._sum("t") if self._text("t") else self._text("bt"):
            cells[TIME] = time
        elif not timed:
            raise ValueError(
                f"the SenML record of {quoted(name)} has no time, and the log does not say when it was sent. "
                "Give it 't', or its pack 'bt'"
            )
        return cells

    def _text(self, label: str) -> str:
        value = self.get(label)
        return value if isinstance(value, str) else "" if value is None else json.dumps(value)

    def _sum(self, label: str) -> str:
        """Return a field plus its base. Alone it stays as written, and takes the checks of any cell."""
        own = self._text(label)
        base = self._text(f"b{label}")
        if not base or is_missing(own):
            return own
        try:
            return repr(float(base) + float(own))
        except ValueError:
            raise ValueError(
                f"SenML adds 'b{label}' and '{label}', but they are {quoted(base)} and {quoted(own)}"
            ) from None


class Pack:
    """Follows the members of one array, or the lines of one log."""

    def __init__(self) -> None:
        self._bases: dict[str, Any] = {}

    def member(self, value: Any) -> Any:
        """Return the next member as an `Entry` if it is SenML, and otherwise as it is."""
        if type(value) is not dict or _LABELS.isdisjoint(value) or isinstance(value.get("e"), list):
            return value
        entry = Entry(self._bases | value)
        if (found := _is_senml(entry)) or _BASES.issuperset(value):
            self._bases |= {label: value[label] for label in _BASES.intersection(value)}
        if not found:
            return value
        if "bt" not in self._bases and _number(value.get("t")) < _ABSOLUTE:
            self._bases["bt"] = "0"  # Among relative times, a record with none is at 0.
        return entry


def from_draft(value: Any) -> Any:
    """Turn {"bn": ..., "e": [...]}, the form of SenML's drafts and of LwM2M 1.0, into a pack."""
    if not (isinstance(value, dict) and isinstance(entries := value.get("e"), list) and entries):
        return value
    bases = {label: value[label] for label in ("bn", "bt", "bu") if label in value}
    if not all(isinstance(each, dict) for each in entries) or not _is_senml(bases | entries[0]):
        return value
    return [bases | {_DRAFT_LABELS.get(key, key): item for key, item in each.items()} for each in entries]


def _is_senml(record: dict[str, Any]) -> bool:
    """Keys such as t, u, v and n may as well be a plant's signals, but then none holds a name or a date."""
    if _LABELS.issuperset(record):
        named = any(_is_name(record.get(label)) for label in ("bn", "n", "bu"))
        return named or "bver" in record or _number(record.get("bt")) >= _ABSOLUTE
    named = _is_name(record.get("bn")) or (_is_name(record.get("n")) and "bt" in record)
    return named and any(label in record for label in (*_VALUES, *_DRAFT_LABELS, "bt"))


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and not (is_missing(value) or is_number(value) or is_quantity(value))


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return float("nan")
