"""The flat records in a JSON value or in a line of InfluxDB's line protocol."""

import json
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import zip_longest
from typing import Any, NamedTuple

from streamslds.feed.quality import is_good
from streamslds.files.cells.names import bare
from streamslds.files.source import check_length
from streamslds.files.tables import senml
from streamslds.files.tables.nesting import (
    UNUSED,
    Nesting,
    Path,
    Record,
    has_time,
    is_series,
    names_rows,
    role,
)
from streamslds.support.text import quoted
from streamslds.support.time_names import is_time_name

MAX_VALUE = 50_000_000  # characters of one JSON value that is not the outermost array

_DEPTH = 20
_WRAPPERS = frozenset({"fields", "tags", "payload", "data", "body", "values", "attributes", "d"})
_BETWEEN = re.compile(r"[\s,\ufeff]*")
_WORD = r"(?:[^\\,= \"]|\\.)+"
_FIELD = rf'({_WORD})=("(?:[^"\\]|\\.)*"|[^, "]+)'
_STAMP = re.compile(r"\d{10,19}|\d{4}-\d\d-\d\d(?:[T ].*)?")
_PROTOCOL = re.compile(
    rf"(?:> )?({_WORD})((?:,{_WORD}=(?:[^\\, ]|\\.)+)*) ({_FIELD}(?:,{_FIELD})*) (?P<time>-?\d+)"
)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    row = dict(pairs)
    if len(row) < len(pairs):
        raise ValueError("a key stands twice in one object")
    return row


# Numbers stay text, so that they take the same checks as a CSV cell.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_unique)


def json_line(text: str) -> Any:
    """Parse a line that holds one object or array."""
    check_length(text)
    try:
        value = _DECODER.decode(text)
    except (json.JSONDecodeError, RecursionError):
        value = None
    if not isinstance(value, dict | list):
        raise ValueError(f"{quoted(text)} is not one sample as JSON. Write one object or flat array a line")
    return value


def is_protocol(text: str) -> bool:
    """Tell whether a line is in the line protocol."""
    return len(text) < 100_000 and bool(_PROTOCOL.fullmatch(text))


def protocol_line(text: str) -> dict[str, Any]:
    """Parse a line such as `tank,site=a level=1.5,pump=3i 1706702400`, into what Telegraf writes as JSON."""
    check_length(text)
    if (match := _PROTOCOL.fullmatch(text)) is None:
        raise ValueError(f"{quoted(text)} is not a measurement, fields and a time, as in the line protocol")

    def plain(word: str) -> str:
        return re.sub(
            r"\\(.)", r"\1", word[1:-1] if word[0] == '"' else re.sub(r"^(-?\d+)[iu]$", r"\1", word)
        )

    tags = re.findall(rf",({_WORD})=((?:[^\\, ]|\\.)+)", match[2])
    switches = {"t": "true", "f": "false"}
    fields = {
        plain(key): switches.get(cell.lower(), plain(cell)) for key, cell in re.findall(_FIELD, match[3])
    }
    labels = {plain(key): plain(cell) for key, cell in tags}
    return {"name": plain(match[1]), "tags": labels, "fields": fields, "timestamp": match["time"]}


def json_values(pieces: Iterable[str]) -> Iterator[list[tuple[int, Any]]]:
    """Yield the values of a JSON document with their lines, those of an outermost array one by one."""
    text = ""
    line = 1
    inside = False  # of the outermost array
    wait = 0  # the length of text from which an unfinished value is worth parsing again
    source = iter(pieces)
    pack = senml.Pack()
    while True:
        piece = next(source, None)
        text += piece or ""
        if piece is not None and len(text) < wait:
            continue
        values = []
        at = 0
        damage = ""
        while (start := _BETWEEN.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            line = line + text.count("\n", at, start)
            at = start
            if text[start] == ("]" if inside else "["):
                inside = not inside
                at = start + 1
                pack = senml.Pack()
                continue
            try:
                value, at = _DECODER.raw_decode(text, start)
            except json.JSONDecodeError as error:
                damage = f"{error.msg.lower()} {quoted(text[error.pos : error.pos + 30])}"
                break
            except (ValueError, RecursionError) as error:
                raise ValueError(f"line {line}: {error}") from None
            values.append((line, pack.member(value)))
            line += text.count("\n", start, at)
        text = text[at:]
        yield values
        if piece is None:
            if damage or inside:
                problem = damage or "the array is never closed"
                raise ValueError(f"line {line}: the JSON that begins here is damaged or cut short: {problem}")
            return
        if len(text) > MAX_VALUE:
            raise ValueError(
                f"line {line}: this JSON value is damaged, or over the limit of {MAX_VALUE:,} characters. "
                "Save the log as one array of samples, or one object a line"
            )
        wait = min(2 * len(text), MAX_VALUE) if len(text) > 100_000 else 0


def records(value: Any, nesting: Nesting, shared: Record | None = None, depth: int = 0) -> Iterator[Record]:
    """Flatten a JSON value. The members of a list of rows are records, which share the keys around it.

    >>> from streamslds.files import LogOptions
    >>> list(records({"t": "1", "metrics": [{"name": "a", "value": "5"}]}, Nesting([], LogOptions())))
    [{('t',): '1', ('name',): 'a', ('value',): '5'}]
    """
    if depth > _DEPTH:
        raise ValueError(f"the JSON is nested over {_DEPTH} deep")
    if type(value) is dict and set(map(type, value.values())) == {str} and _is_plain(*value):
        record: Record = dict(zip(zip(value), value.values(), strict=True))
        nesting.remember(record, depth)
        yield _inherited(shared, record) | record if shared else record
        return
    own = dict(shared or {})
    value = _listed_by_time(senml.from_draft(value))
    if isinstance(value, senml.Entry):
        if value.has_reading:
            untimed = {path: text for path, text in own.items() if role(path[-1]) != "time"}
            cells = value.resolved(timed=len(untimed) < len(own))
            yield (untimed if senml.TIME in cells else own) | cells
        return
    if isinstance(value, list):
        for member in map(senml.Pack().member, value):
            if isinstance(member, dict) and "entity_id" in member:
                own["entity_id",] = cell(member["entity_id"])  # Home Assistant names only the first
            yield from records(member, nesting, own, depth + 1)
        return
    if not isinstance(value, dict):
        raise ValueError(f"{quoted(cell(value))} is not one sample as JSON. Write an object for each")
    yield from _object_records(value, nesting, own, depth)


def _object_records(node: dict[str, Any], nesting: Nesting, shared: Record, depth: int) -> Iterator[Record]:
    """Flatten an object, so that each reading has the time of the nearest object around it."""
    own: Record = {}
    lists: dict[Path, list[Any]] = {}
    stamped: list[Record] = []
    _walk(node, (), own, lists, stamped)
    direct = {path: text for each in (*stamped, own) for path, text in each.items()}
    nesting.remember(direct, depth)
    tables = _tables(lists, own)
    used = nesting.row_lists(tables, direct, depth) if tables else []
    own |= {path: UNUSED for path in tables if path not in used}
    if stamped and nesting.readings(own, depth):
        unrelated = [each for each in stamped if nesting.is_unrelated(each, depth)]
        stamped = [each for each in stamped if not nesting.is_unrelated(each, depth)]
        own |= {path: UNUSED for each in unrelated for path in each if path != ("time",)}
    parts = nesting.by_nearest_time(own, depth) if not used else [own]

    # Rows with times of their own do not take the readings beside their list, unless it is named for rows.
    timed = any(_is_timed_row(member) for path in used if not names_rows(path) for member in tables[path])
    kept_back = set(nesting.readings(own, depth) if timed and has_time(own) else ())
    shared = _inherited(shared, own)
    around = shared | {path: text for path, text in own.items() if path not in kept_back}
    for path in used:
        tagged = len(used) > 1 or (len(tables) > 1 and is_series(path, tables[path]))
        tag: Record = {("series",): path[-1]} if tagged else {}
        for member in tables[path]:
            yield from records(member, nesting, around | tag, depth + 1)
    time = next((path for path in shared | parts[0] if role(path[-1]) == "time"), ("time",))
    if kept_back or (not used and (not stamped or time in around)):
        yield from (shared | part for part in parts)
    yield from (
        {time if path == ("time",) else path: text for path, text in each.items()} for each in stamped
    )


def _inherited(shared: Record, own: Record) -> Record:
    """Return the cells that an object takes from those around it: all but their time, if it has its own."""
    if not has_time(own):
        return shared
    return {path: text for path, text in shared.items() if role(path[-1]) != "time"}


def _is_timed_row(member: Any) -> bool:
    """Tell whether a list's member has a time, and readings that are named by their keys."""
    roles = set(map(role, member)) if isinstance(member, dict) else set()
    return "time" in roles and "value" not in roles


def envelope(document: dict[str, Any]) -> list[Path]:
    """Return the keys that stand around a document's lists of records, and so hold no readings."""
    own: Record = {}
    lists: dict[Path, list[Any]] = {}
    _walk(document, (), own, lists, [])
    return [path for path in own if lists and role(path[-1]) != "time"]


def cell(value: Any) -> str:
    """Write a JSON value as a cell."""
    return value if isinstance(value, str) else json.dumps(value)


@lru_cache(maxsize=64)
def _is_plain(*keys: str) -> bool:
    """Tell whether these keys, if each holds one cell, are simply a record."""
    return not any(key.lower() in _WRAPPERS or _STAMP.fullmatch(key) for key in keys)


def _listed_by_time(value: Any) -> Any:
    """Turn an object whose keys are times, as pandas writes it, into a list. Leave anything else as it is."""
    if not (isinstance(value, dict) and value and all(map(_STAMP.fullmatch, value))):
        return value
    return [{"time": t} | (each if isinstance(each, dict) else {"value": each}) for t, each in value.items()]


def _walk(
    node: dict[str, Any], path: Path, own: Record, lists: dict[Path, Any], stamped: list[Record]
) -> None:
    """Sort what an object holds into cells, lists, and readings that bring a time of their own."""
    if len(path) > _DEPTH:
        raise ValueError(f"the JSON is nested over {_DEPTH} deep")
    for key, value in node.items():
        here = (*path, key)
        value = _listed_by_time(value)
        if key.lower() in _WRAPPERS and isinstance(value, str) and value.startswith(("{", "[{")):
            value = json_line(value)  # a broker's log has each message as text
        value = senml.from_draft(value)
        if isinstance(value, list):
            lists[here] = value
        elif not isinstance(value, dict):
            own[here] = cell(value)
        elif key.lower() in _WRAPPERS or (reading := _reading(value)) is None:
            _walk(value, here, own, lists, stamped)
        elif reading.time is None:
            own[here] = reading.value
        elif role(key) == "value":
            own[here] = reading.value
            own["time",] = reading.time
        else:
            stamped.append({here: reading.value, ("time",): reading.time})


class _Reading(NamedTuple):
    value: str
    time: str | None


def _reading(node: dict[str, Any]) -> _Reading | None:
    """Read an object such as {"value": 1, "quality": "Good"}, or return None for any other."""
    keys = {role(key): key for key in reversed(node)}
    if (
        "value" not in keys
        or bare(keys["value"]) in ("state", "mean")
        or isinstance(node[keys["value"]], list)
    ):
        return None
    flags = (is_good(flag, key) for key, flag in node.items() if role(key) == "flag")
    value = node[keys["value"]]
    if node.get("IsSystem") is True or False in flags or isinstance(value, dict):
        value = "Bad"  # PI writes one of its system's states as an object
    return _Reading(cell(value), cell(node[keys["time"]]) if "time" in keys else None)


def _tables(lists: dict[Path, list[Any]], own: Record) -> dict[Path, list[Any]]:
    """Return the members of each table that an object's lists make. Any other list becomes a cell."""
    nested = {path: items for path, items in lists.items() if items and isinstance(items[0], dict | list)}
    if header := next((path for path, items in lists.items() if _is_header(path[-1], items)), None):
        rows = _under_header(header, lists, nested)
        return {header: rows} if rows else {}
    flat = {path: items for path, items in lists.items() if path not in nested}
    times = next((path for path in flat if role(path[-1]) == "time"), None)
    if times and len({len(items) for items in flat.values()}) == 1:
        names = [path[-1] for path in flat]
        rows = [dict(zip(names, row, strict=True)) for row in zip(*flat.values(), strict=True)]
        return {times[:-1] or ("columns",): rows} if rows else {}
    own |= {path: UNUSED for path, items in flat.items() if items}
    return {path: list(_members(path[-1], items)) for path, items in nested.items()}


def _members(key: str, items: list[Any]) -> Iterator[Any]:
    """Yield a list's members, with a pair of a time and a value as an object."""
    # Graphite and Grafana put the value first in a pair, and Prometheus the time.
    pair = ("value", "time") if key == "datapoints" else ("time", "value")
    for item in map(senml.Pack().member, items):
        paired = isinstance(item, list) and len(item) == 2 and not isinstance(item[0], dict | list)
        yield dict(zip(pair, item, strict=True)) if paired else item


def _is_header(key: str, items: list[Any]) -> bool:
    """Tell a list that names columns from one of "fields" that each bring their own value."""
    if key.lower() != "fields":
        return key.lower() in ("columns", "headers")
    return bool(items) and all(isinstance(i, dict) and "name" in i and not _reading(i) for i in items)


def _under_header(header: Path, lists: dict[Path, list[Any]], tables: dict[Path, list[Any]]) -> list[Any]:
    """Return the rows of a table whose names stand apart from its values."""
    names = [cell(n.get("name", n.get("text")) if isinstance(n, dict) else n) for n in lists[header]]
    path, rows = next(((path, items) for path, items in tables.items() if path != header), ((), []))

    def named(row: Any) -> dict[str, Any]:
        if isinstance(row, dict):  # a Campbell logger has the values in a list beside their time
            return {"time": row.get("time")} | named(row["vals"]) if "vals" in row else row
        if not isinstance(row, list) or len(row) != len(names):
            raise ValueError(f"a row does not have the {len(names)} values that {quoted(header[-1])} names")
        return dict(zip(names, row, strict=True))

    if path[-2:] == ("data", "values") and all(isinstance(column, list) for column in rows):
        rows = list(map(list, zip_longest(*rows)))  # Grafana's data frames have a list for each column
    times = next((items for path, items in lists.items() if path[-1] == "index"), None)
    if times and len(times) == len(rows) and not any(map(is_time_name, names)):
        return [{"time": time} | named(row) for time, row in zip(times, rows, strict=True)]
    return list(map(named, rows))
