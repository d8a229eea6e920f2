"""Alarms, incidents and the log, as the page shows them."""

from enum import IntEnum

from streamslds.alarms import wording
from streamslds.service.web.paging import finite
from streamslds.service.wire import Message
from streamslds.support.text import printable

_SUSPECTS_IN_A_LIST = 3
_COPIED = ("number", "stream", "kind", "input", "incident", "index", "time", "onset", "onset_time", "logged")


class Level(IntEnum):
    """How much attention something needs, the most first. The first three are the alarms' priorities."""

    attack = 1
    unexplained = 2
    fault = 3
    returned = 4  # cleared before anybody acknowledged it
    notice = 5
    shelved = 6
    waiting = 7
    normal = 8


def level_of(kind: str) -> Level:
    """Return the level of an open alarm of this kind."""
    levels = {"attack": Level.attack, "unexplained": Level.unexplained, "drift": Level.notice}
    return levels.get(kind, Level.fault)


def subject(kind: str, name: str | None) -> str:
    """Say what an alarm is about, as a heading."""
    headings = {
        "attack": f"Attack on {printable(name or '')}",
        "unexplained": "Unexplained readings",
        "stale": "No samples",
    }
    return headings.get(kind) or wording.subject(kind, name)


def event_view(event: Message) -> Message:
    """Return an event that raised or cleared an alarm."""
    reason = event.get("reason")
    return {name: event.get(name) for name in _COPIED} | {
        "subject": subject(event["kind"], event["input"]),
        "size": finite(event.get("size")),
        "unit": printable(event.get("unit", "")),
        "evidence": finite(event.get("evidence")),
        "channels": [printable(name) for name in event.get("channels", ())],
        "reason": reason and wording.REASONS.get(reason, reason),
    }


def alarm_view(raised: Message, *, is_open: bool, calling: bool | None = None) -> Message:
    """Return an alarm in its ISA-18.2 state. By default it is `calling` until acknowledged or shelved."""
    acknowledged = raised.get("acknowledged")
    shelved_until = raised.get("shelved_until")
    if calling is None:
        calling = not (acknowledged or shelved_until)
    if shelved_until:
        level = Level.shelved
    elif is_open:
        level = level_of(raised["kind"])
    else:
        level = Level.returned if calling else Level.normal
    return event_view(raised) | {
        "level": level.name,
        "open": is_open,
        "calling": calling,
        "acknowledged": acknowledged,
        "shelved_until": shelved_until,
    }


def incident_view(incident: Message, *, in_full: bool = False) -> Message:
    """Return an incident. In a list it has only its first few suspects."""
    suspects = [_suspect_view(suspect) for suspect in incident["suspects"]]
    calling = incident["unacknowledged"] > 0
    if incident["shelved_until"] and not calling:
        level = Level.shelved
    elif incident["open_alarms"]:
        level = level_of(incident["kind"])
    else:
        level = Level.returned if calling else Level.normal
    prime = next((suspect["name"] for suspect in suspects if suspect["kind"] == incident["kind"]), None)
    return incident | {
        "subject": subject(incident["kind"], prime),
        "level": level.name,
        "calling": calling,
        "suspects": suspects if in_full else suspects[:_SUSPECTS_IN_A_LIST],
        "suspect_count": len(suspects),
    }


def log_view(events: list[Message], actions: list[Message], *, only_actions: bool = False) -> list[Message]:
    """Return some events and what operators did about them, newest first."""
    subjects = {event["number"]: subject(event["kind"], event["input"]) for event in events}
    entries = [] if only_actions else [event_view(event) | {"what": event["state"]} for event in events]
    for action in actions:
        numbers = action["alarms"]
        named = [subjects.get(number, f"alarm {number}") for number in numbers]
        whole = action.get("incident")
        entry = {name: action.get(name) for name in ("stream", "by", "comment", "until", "incident")}
        entry |= {
            "what": action["action"],
            "action": action["number"],
            "logged": action["time"],
            "number": numbers[0] if numbers and not whole else None,
            "subject": f"incident {whole}" if whole else wording.some_names(named),
        }
        entries.append(entry)
    return sorted(entries, key=lambda entry: (entry["logged"], entry["number"] or 0), reverse=True)


def _suspect_view(suspect: Message) -> Message:
    texts = {name: printable(suspect[name]) for name in ("name", "unit", "description")}
    numbers = {name: finite(suspect[name]) for name in ("size", "present_size", "evidence")}
    reason = suspect["reason"]
    return suspect | texts | numbers | {"reason": reason and wording.REASONS.get(reason, reason)}
