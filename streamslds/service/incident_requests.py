"""Answering the questions about incidents. docs/wire-format.md has their fields."""

import math
import reprlib

from streamslds.alarms import wording
from streamslds.alarms.incidents import Suspect
from streamslds.service import wire
from streamslds.service.storage.incidents import Search, StoredIncident
from streamslds.service.streams.engine import Engine
from streamslds.service.streams.trend import Trend
from streamslds.service.wire import Message

QUESTIONS = {
    "incidents": (*Search._fields, "offset", "limit"),
    "incident_details": ("stream", "incident", "offset", "limit"),
    "incident_readings": ("stream", "incident", "channels"),
}


def answer(request: Message, engine: Engine) -> Message:
    """Return the fields of the answer to one of the `QUESTIONS`, or raise ValueError."""
    if request["type"] == "incidents":
        return _search(request, engine)
    incident = engine.incident(request.get("stream"), wire.count(request, "incident"))
    if request["type"] == "incident_details":
        return _details(incident, request, engine)
    channels = request.get("channels")
    if channels is not None and not (type(channels) is list and all(type(name) is str for name in channels)):
        raise ValueError("channels must be a list of names")
    return engine.excerpts.recordings.read(incident.number, channels)


def _search(request: Message, engine: Engine) -> Message:
    search = Search(
        stream=None if request.get("stream") is None else engine.known_stream(request["stream"]),
        standing=request.get("standing") is True,
        since=_seconds(request, "since"),
        until=_seconds(request, "until"),
        channel=wire.text(request, "channel", 1000),
        text=wire.text(request, "text", wire.MAX_COMMENT),
        before=None if request.get("before") is None else wire.count(request, "before"),
    )
    found, total = engine.store.incidents.find(search, *_page(request))
    return {"incidents": [_described(incident, engine) for incident in found], "total": total}


def _details(incident: StoredIncident, request: Message, engine: Engine) -> Message:
    history = engine.store.history
    open_alarms = engine.annunciator.streams[incident.stream].open_alarms.values()
    standing = {alarm["number"]: alarm for alarm in open_alarms}
    key = incident.stream, incident.story.id
    raised, total = history.raised_in(*key, *_page(request))
    alarms = []
    for alarm in raised:
        now = standing.get(alarm["number"]) or history.with_acknowledgement(alarm)
        calling = engine.store.unacknowledged.get(alarm["number"]) is not None
        alarms.append(now | {"clearing": history.clearing(alarm), "unacknowledged": calling})
    sensors, inputs = engine.excerpts.recordings.names(incident.number)
    return {
        "incident": _described(incident, engine),
        "alarms": alarms,
        "total": total,
        "actions": history.actions_in(*key),
        "sensors": sensors,
        "inputs": inputs,
    }


def _described(incident: StoredIncident, engine: Engine) -> Message:
    """Return an incident as it stands, with the present sizes of its suspects."""
    story = incident.story
    served = engine.streams.get(incident.stream)
    trend = None
    if served and not story.ended:
        served.restore()
        trend = served.trend
    now = trend.end - 1 if trend else None
    suspects = [_suspect(suspect, incident, trend) for suspect in story.suspects(now)]
    open_alarms = engine.annunciator.streams[incident.stream].open_alarms.values()
    return {
        "number": incident.number,
        "stream": incident.stream,
        "id": story.id,
        "kind": story.kind,
        "start": story.start,
        "start_time": story.start_time,
        "end": story.end,
        "end_time": story.end_time,
        "logged": incident.logged,
        "title": wording.incident_title(story, now),
        "summary": incident.summary(now),
        "suspects": suspects,
        "priority": incident.priority(),
        "alarms": story.count,
        "open_alarms": sum(alarm["incident"] == story.id for alarm in open_alarms),
        "unacknowledged": engine.store.unacknowledged.count_of_incident(incident.stream, story.id),
        "shelved_until": engine.annunciator.shelved_until(incident),
    }


def _suspect(suspect: Suspect, incident: StoredIncident, trend: Trend | None) -> Message:
    note = incident.note(suspect.name)
    is_open = suspect.open_since is not None and not incident.story.ended
    return {
        "name": suspect.name,
        "kind": suspect.kind,
        "first": suspect.first,
        "open": is_open,
        "size": suspect.size,
        "present_size": trend.present_size(suspect.name)
        if trend and is_open and suspect.kind == "attack"
        else None,
        "evidence": suspect.evidence or None,
        "reason": suspect.reason,
        "summary": incident.reason(suspect),
        "unit": note.unit,
        "description": note.description,
        "priority": note.priority,
        "witnesses": list(note.witnesses),
    }


def _page(request: Message) -> tuple[int, int]:
    """Return the offset and the limit that a request asks for."""
    offset = 0 if request.get("offset") is None else wire.count(request, "offset")
    limit = wire.PAGE if request.get("limit") is None else wire.count(request, "limit")
    return offset, min(limit, wire.PAGE)


def _seconds(request: Message, field: str) -> float | None:
    value = request.get(field)
    if value is None:
        return None
    if type(value) not in (int, float) or not math.isfinite(value):
        raise ValueError(f"{field} must be a time in seconds since 1970, not {reprlib.repr(value)}")
    return float(value)
