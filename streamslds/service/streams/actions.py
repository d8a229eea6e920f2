"""What an operator can do about an alarm or an incident: acknowledge, shelve, accept it, or comment on it."""

import math
import reprlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from streamslds.estimators.results import Event
from streamslds.service import wire
from streamslds.service.console import Reply
from streamslds.service.storage.incidents import StoredIncident
from streamslds.service.storage.store import Store
from streamslds.service.streams.annunciator import Annunciator, point
from streamslds.service.streams.served import ServedStream
from streamslds.service.wire import Message
from streamslds.support.text import quoted

FIELDS = ("number", "stream", "input", "incident", "comment", "token")


class Host(Protocol):
    """What actions need of the `Engine`."""

    store: Store
    annunciator: Annunciator

    def stream(self, name: Any) -> ServedStream: ...

    def incident(self, stream: Any, id_: int) -> StoredIncident: ...

    def alarm(self, number: int) -> Message: ...

    def record_acceptance(self, served: ServedStream, events: list[Event]) -> list[Message]: ...


@dataclass(slots=True, kw_only=True)
class Action:
    """A checked request about one raised `alarm`, an `incident`, an `input`'s alarms, or else a stream's."""

    kind: str
    stream: str
    alarm: Message | None
    input: str | None
    incident: int | None
    seconds: float | None
    comment: str
    token: str | None
    by: str
    reply: Reply


def checked(request: Message, by: str, reply: Reply, engine: Host) -> Action:
    """Return the action that a request asks for, or raise ValueError."""
    kind = request["type"]
    name = wire.text(request, "input", 1000)
    alarm = incident = None
    if request.get("incident") is not None:
        if request.get("number") is not None or name is not None:
            raise ValueError("an incident is handled as a whole, so give no alarm's number or input with it")
        found = engine.incident(request.get("stream"), wire.count(request, "incident"))
        stream = found.stream
        incident = found.story.id
    elif request.get("number") is not None:
        alarm = engine.alarm(wire.count(request, "number"))
        stream = alarm["stream"]
        if alarm["state"] != "raised":
            raise ValueError(f"number {alarm['number']} cleared an alarm; give the number that raised it")
        if request.get("stream") not in (None, stream) or name not in (None, alarm["input"]):
            raise ValueError(f"alarm {alarm['number']} is about another stream or input")
    else:
        stream = engine.stream(request.get("stream")).name
    seconds = request.get("seconds")
    if kind == "shelve" and not (type(seconds) in (int, float) and 0 < (seconds or 0) <= wire.MAX_SHELF):
        raise ValueError(
            f"seconds must be above 0 and at most {wire.MAX_SHELF:,} (31 days), not {reprlib.repr(seconds)}"
        )
    comment = wire.text(request, "comment", wire.MAX_COMMENT) or ""
    if kind == "comment" and not comment.strip():
        raise ValueError("the comment is empty")
    return Action(
        kind=kind,
        stream=stream,
        alarm=alarm,
        input=name,
        incident=incident,
        seconds=seconds,
        comment=comment,
        token=wire.text(request, "token", wire.MAX_SESSION),
        by=by,
        reply=reply,
    )


def perform(action: Action, engine: Host, announcements: list[Message]) -> Message:
    """Act inside a transaction and return the record, or raise ValueError with nothing changed.

    What is to be published after the commit is added to `announcements`.
    """
    if action.token is not None and (earlier := engine.store.history.action(action.token)):
        if not _repeats(action, earlier):
            raise ValueError(f"the token was used for another action, number {earlier['number']}")
        return earlier
    annunciator = engine.annunciator
    details: Message = {
        "time": time.time(),
        "comment": action.comment,
        "by": action.by,
        "token": action.token,
    }
    if action.incident is not None:
        details["incident"] = action.incident
    if action.seconds is not None:
        details["until"] = details["time"] + action.seconds

    if action.kind == "unshelve":
        return _unshelve(_shelves_meant(action, engine), details, engine, announcements)
    if action.kind == "accept":
        alarms = _accept(action, engine.stream(action.stream), engine, announcements)
    else:
        alarms = _alarms_meant(action, engine)
    if action.kind == "shelve":
        # A shelf also covers the alarm that is open at its point now, whose story must say so.
        open_alarms = annunciator.streams[action.stream].open_alarms
        alarms = _in_order(alarms + [open_alarms[at] for at in map(point, alarms) if at in open_alarms])
    record = _record(action.kind, action.stream, alarms, details, engine, announcements)
    if action.kind == "acknowledge":
        annunciator.acknowledge(alarms, record)
    elif action.kind == "shelve":
        annunciator.shelve(alarms, record)
    return record


def expire(engine: Host, announcements: list[Message]) -> None:
    """Bring back the alarms whose time on the shelf is over."""
    now = time.time()
    details = {"time": now, "comment": "the time is over", "by": "service", "token": None}
    over: dict[tuple[str, float], list[Message]] = {}
    for shelf in engine.annunciator.shelves():
        if shelf["until"] <= now:
            over.setdefault((shelf["stream"], shelf["until"]), []).append(shelf)
    for shelves in over.values():
        _unshelve(shelves, details, engine, announcements)


def _repeats(action: Action, earlier: Message) -> bool:
    """Tell whether an action is the one that was recorded under its token, and not a changed one."""
    asked = action.kind, action.stream, action.incident, action.comment
    if asked != (earlier["action"], earlier["stream"], earlier.get("incident"), earlier["comment"]):
        return False
    if action.seconds is not None and not math.isclose(
        action.seconds, earlier["until"] - earlier["time"], abs_tol=1e-3
    ):
        return False
    # Unshelving records the alarm that comes back, which may be a later one than was named.
    return action.alarm is None or action.kind == "unshelve" or action.alarm["number"] in earlier["alarms"]


def _record(
    kind: str,
    stream: str,
    alarms: list[Message],
    details: Message,
    engine: Host,
    announcements: list[Message],
) -> Message:
    numbers = sorted(alarm["number"] for alarm in alarms)
    incidents = {found["incident"] for found in (details, *alarms) if found.get("incident")}
    message = wire.message("action", stream=stream, action=kind, alarms=numbers, **details)
    record = engine.store.history.add_action(message, incidents)
    announcements.append(record)
    return record


def _alarms_meant(action: Action, engine: Host) -> list[Message]:
    """Return the raised alarms that are to be acknowledged, shelved or commented on."""
    if action.alarm:
        return [action.alarm]
    history = engine.store.history
    unacknowledged = engine.store.unacknowledged
    open_alarms = list(engine.annunciator.streams[action.stream].open_alarms.values())
    if action.incident is not None:
        if action.kind == "comment":
            return []
        listed = [alarm for alarm in open_alarms if alarm["incident"] == action.incident]
        listed += unacknowledged.of_incident(action.stream, action.incident)
        if action.kind == "shelve":
            # An alarm that chatters is to be shelved even at a moment when it is cleared.
            listed += history.latest_raised(action.stream, action.incident)
        if action.kind == "shelve" and not listed:
            raise ValueError(f"the alarms of incident {action.incident} are no longer kept")
        return _in_order(listed)
    listed = [*open_alarms, *unacknowledged.cleared(action.stream)]
    if action.kind == "shelve" and action.input not in (None, *(alarm["input"] for alarm in listed)):
        recent = history.latest("alarms", action.stream)
        listed = [alarm for alarm in recent if (alarm["state"], alarm["input"]) == ("raised", action.input)][
            :1
        ]
    return _in_order(_chosen(action, listed, "open or unacknowledged"))


def _in_order(alarms: list[Message]) -> list[Message]:
    by_number = {alarm["number"]: alarm for alarm in alarms}
    return [by_number[number] for number in sorted(by_number)]


def _shelves_meant(action: Action, engine: Host) -> list[Message]:
    shelves = list(engine.annunciator.streams[action.stream].shelves.values())
    if action.incident is None:
        return _chosen(action, shelves, "shelved")
    incident = engine.incident(action.stream, action.incident)
    return _of_incident(incident, shelves, lambda shelf: point(shelf) in incident.points, "shelved")


def _unshelve(
    shelves: list[Message], details: Message, engine: Host, announcements: list[Message]
) -> Message:
    """End some of a stream's shelves. The record names the alarms that come back, or else the shelved."""
    stream = shelves[0]["stream"]
    open_alarms = engine.annunciator.streams[stream].open_alarms
    alarms = [
        open_alarms.get(point(shelf)) or engine.store.history.alarm(shelf["number"]) or shelf
        for shelf in shelves
    ]
    record = _record("unshelve", stream, alarms, details, engine, announcements)
    engine.annunciator.unshelve(shelves)
    announcements += engine.annunciator.incidents.take_news()
    return record


def _accept(
    action: Action, served: ServedStream, engine: Host, announcements: list[Message]
) -> list[Message]:
    """Accept the alarms that are meant, and return all that this has cleared."""
    if action.alarm and action.alarm["kind"] == "stale":
        raise ValueError("a stale feed cannot be accepted as normal; shelve the alarm, or change stale_after")
    before = [alarm for alarm in served.standing.open_alarms.values() if alarm["kind"] != "stale"]
    if action.incident is None:
        chosen = _chosen(action, before, "open")
    else:
        incident = engine.incident(action.stream, action.incident)
        chosen = _of_incident(incident, before, lambda alarm: alarm["incident"] == action.incident, "open")
    if action.alarm and chosen[0]["number"] != action.alarm["number"]:
        raise ValueError(f"alarm {action.alarm['number']} has cleared, and another has been raised since")
    # After an upgrade, a published alarm may be one that the monitor does not have.
    in_monitor = {(event.kind, event.input) for event in served.stream.monitor.alarms}
    events = [served.cleared(alarm) for alarm in chosen if point(alarm) not in in_monitor]
    # All of an input's alarms are accepted together, as a stuck sensor may also be accused of an attack.
    for name in dict.fromkeys(alarm["input"] for alarm in chosen if point(alarm) in in_monitor):
        events += served.stream.accept(name, kind=None if name else "unexplained")
    announcements += engine.record_acceptance(served, events)
    return [alarm for alarm in before if point(alarm) not in served.standing.open_alarms]


def _of_incident(
    incident: StoredIncident, among: list[Message], belongs: Callable[[Message], bool], state: str
) -> list[Message]:
    if not (chosen := list(filter(belongs, among))):
        raise ValueError(f"incident {incident.story.id} has no {state} alarm")
    return chosen


def _chosen(action: Action, among: list[Message], state: str) -> list[Message]:
    """Return the alarms or shelves that an action picks by number or by input. It must pick some."""
    if action.alarm:
        chosen = [found for found in among if point(found) == point(action.alarm)]
        missing = f"alarm {action.alarm['number']} is not {state}"
    else:
        chosen = [found for found in among if action.input in (None, found["input"])]
        on = "" if action.input is None else f" on {quoted(action.input)}"
        missing = f"the stream {quoted(action.stream)} has no {state} alarm{on}"
    if not chosen:
        raise ValueError(missing)
    return chosen
