"""The page's downloads: stored samples, and the history, as CSV that is safe to open in a spreadsheet."""

import csv
import io
import math
import re
from collections.abc import AsyncIterator, Iterable

from streamslds.alarms import wording
from streamslds.service.streams.trend import SERIES
from streamslds.service.web.screens import Ask
from streamslds.service.wire import PAGE, Message
from streamslds.support.text import format_time, is_date, printable

_BYTE_ORDER_MARK = "\ufeff"  # tells Excel that the text is UTF-8
_INCIDENTS_AT_ONCE = 32
_HISTORY_COLUMNS = (
    *(
        "record",
        "stream",
        "incident",
        "number",
        "what",
        "channels",
        "start",
        "end",
        "start_index",
        "end_index",
    ),
    *("size_raised", "size_cleared", "unit", "evidence", "reason", "logged", "by", "comment"),
)
# Where a cell may begin, before what a spreadsheet would take for a formula. One that splits at semicolons
# ignores the quotes of a file with commas, and would begin a cell in the middle of a text.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[=+\-@])")


def samples_csv(rows: Message) -> bytes:
    """Return an answer's samples with a row each, and a blank for what is missing."""
    headings = [_heading(series, name) for series, group in SERIES.items() for name in rows[group]]
    table: list[list[object]] = [["index", "time", *headings]]
    for row, index in enumerate(rows["index"]):
        values = [value for series in SERIES for value in rows[series][row]]
        table.append([index, _time(rows["time"][row]), *map(_number, values)])
    return (_BYTE_ORDER_MARK + _lines(table)).encode()


async def history_csv(ask: Ask, search: Message) -> AsyncIterator[bytes]:
    """Yield the incidents that match a search, newest first, each followed by its alarms and actions.

    They are asked for a few at a time, so that a long history holds up neither the service nor its memory.
    """
    request = {"type": "incidents", **search, "limit": _INCIDENTS_AT_ONCE}
    found = (await ask(request))["incidents"]
    yield (_BYTE_ORDER_MARK + _lines([_HISTORY_COLUMNS])).encode()
    while found:
        for incident in found:
            which = {"type": "incident_details", "stream": incident["stream"], "incident": incident["id"]}
            details = await ask(which)
            yield _records(incident, [_incident_record(incident), *map(_alarm_record, details["alarms"])])
            for offset in range(PAGE, details["total"], PAGE):
                alarms = (await ask(which | {"offset": offset}))["alarms"]
                yield _records(incident, map(_alarm_record, alarms))
            yield _records(incident, map(_action_record, details["actions"]))
        found = (await ask(request | {"before": found[-1]["number"]}))["incidents"]


def _incident_record(incident: Message) -> Message:
    return {
        "record": "incident",
        "what": _text(incident["title"]),
        "channels": _text(" | ".join(suspect["name"] for suspect in incident["suspects"])),
        "start": _time(incident["start_time"]),
        "end": _time(incident["end_time"]),
        "start_index": incident["start"],
        "end_index": incident["end"],
        "reason": _text(incident["summary"]),
        "logged": _time(round(incident["logged"])),
    }


def _alarm_record(alarm: Message) -> Message:
    clearing = alarm["clearing"] or {}
    channels = alarm.get("channels", ()) if alarm["input"] is None else [alarm["input"]]
    return {
        "record": "alarm",
        "number": alarm["number"],
        "what": _text(wording.subject(alarm["kind"], alarm["input"])),
        "channels": _text(" | ".join(channels)),
        "start": _time(alarm["time"]),
        "end": _time(clearing.get("time")),
        "start_index": alarm["index"],
        "end_index": clearing.get("index"),
        "size_raised": _number(alarm["size"]),
        "size_cleared": _number(clearing.get("size")),
        "unit": _text(alarm.get("unit", "")),
        "evidence": _number(clearing.get("evidence") or alarm["evidence"]),
        "reason": clearing.get("reason"),
        "logged": _time(round(alarm["logged"])),
    }


def _action_record(action: Message) -> Message:
    return {
        "record": "action",
        "number": action["number"],
        "what": action["action"],
        "end": _time(round(action["until"])) if "until" in action else "",
        "logged": _time(round(action["time"])),
        "by": _text(action["by"]),
        "comment": _text(action["comment"]),
    }


def _records(incident: Message, records: Iterable[Message]) -> bytes:
    shared = {"stream": _text(incident["stream"]), "incident": incident["id"]}
    return _lines(
        [(shared | record).get(column) for column in _HISTORY_COLUMNS] for record in records
    ).encode()


def _lines(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()


def _heading(series: str, name: str) -> str:
    """Name a column of samples. The prefix keeps a channel's name from being a formula."""
    prefix = "reading" if series == "readings" else series
    return f"{prefix}.{printable(name).replace(';', '_')}"


def _text(text: str) -> str:
    """Return a user's text on one line, with an apostrophe wherever a formula could begin."""
    return _FORMULA.sub(r"\1'", printable(text))


def _time(seconds: float | None) -> str:
    return format_time(seconds, utc=True) if seconds is not None and is_date(seconds) else _number(seconds)


def _number(value: float | None) -> str:
    return repr(value) if value is not None and math.isfinite(value) else ""
