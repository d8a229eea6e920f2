"""The state of every stream, the worst first, worked out from one answer to "status"."""

import re
from typing import Any

from streamslds.alarms import wording
from streamslds.service.web.alarm_views import Level, alarm_view, event_view
from streamslds.service.web.paging import Query, page_of
from streamslds.service.wire import Message

STREAMS_A_PAGE = 50
SHELVES_A_PAGE = 10


class Fleet:
    """Every stream with its open alarms and its shelves, and the `summary` that the bar shows."""

    def __init__(self, status: Message) -> None:
        self._alarms = {name: _alarms(stream) for name, stream in status["streams"].items()}
        rows = [_stream(name, stream, self._alarms[name]) for name, stream in status["streams"].items()]
        self.streams = {row["name"]: row for row in sorted(rows, key=_stream_rank)}
        self._shelves = [
            _shelf(shelf) for stream in status["streams"].values() for shelf in stream["shelves"]
        ]
        calling = [alarm for alarms in self._alarms.values() for alarm in alarms if alarm["calling"]]
        newest = max(calling, key=lambda alarm: alarm["number"], default=None)
        self.summary = {
            "streams": len(rows),
            "only": rows[0]["name"] if len(rows) == 1 else None,
            "abnormal": sum(Level[row["level"]] <= Level.fault for row in rows),
            "worst": next((row["level"] for row in self.streams.values()), None),
            "unacknowledged": sum(
                stream["unacknowledged_incidents"] for stream in status["streams"].values()
            ),
            "worst_unacknowledged": min(calling, key=_alarm_rank)["level"] if calling else None,
            "shelved": len(self._shelves),
            "newest": newest and {"stream": newest["stream"], "incident": newest["incident"]},
        }

    def find_streams(self, query: Query) -> Message:
        """Return a page of the streams whose name or state matches."""
        found = [row for row in self.streams.values() if query.matches(row["name"], row["state"])]
        found.sort(key=lambda row: query.closeness(row["name"]))
        return page_of(found, query.streams, STREAMS_A_PAGE)

    def shelves(self, query: Query, stream: str | None = None) -> Message:
        """Return a page of the shelves. One outlasts its alarm and would hide the next, so all are shown."""
        found = [shelf for shelf in self._shelves if stream in (None, shelf["stream"])]
        return page_of(found, query.shelves, SHELVES_A_PAGE)

    def open_alarms(self, stream: str) -> list[Message]:
        """Return a stream's open alarms, the worst first."""
        return [alarm for alarm in self._alarms.get(stream, ()) if alarm["open"]]


def _alarms(status: Message) -> list[Message]:
    alarms = [alarm_view(alarm, is_open=True) for alarm in status["alarms"]]
    alarms += [alarm_view(alarm, is_open=False) for alarm in status["unacknowledged"]]
    return sorted(alarms, key=_alarm_rank)


def _alarm_rank(alarm: Message) -> tuple[Any, ...]:
    return Level[alarm["level"]], not alarm["calling"], -alarm["number"]


def _shelf(shelf: Message) -> Message:
    return event_view(shelf) | {"until": shelf["until"], "repeats": shelf.get("repeats", 0)}


def _stream(name: str, status: Message, alarms: list[Message]) -> Message:
    level, state = min(_states(status, alarms), key=lambda state: state[0])
    return {
        "name": name,
        "level": level.name,
        "state": state,
        "calling": any(alarm["calling"] for alarm in alarms),
        "open_alarms": len(status["alarms"]),
        "samples": status["index"],
        "quiet_for": status["quiet_for"],
        "source": status["source"],
        "troubles": _troubles(status["counters"]),
        "warnings": _warnings(status),
    }


def _states(status: Message, alarms: list[Message]) -> list[tuple[Level, str]]:
    """Return each thing that could be said of a stream. The first of the worst is its state."""
    prefixes = {Level.returned: "Cleared: ", Level.shelved: "Shelved: "}
    states = [
        (Level[each["level"]], prefixes.get(Level[each["level"]], "") + each["subject"]) for each in alarms
    ]
    if status["source"] and not status["source"]["connected"]:
        states.append((Level.fault, "Source disconnected"))
    if status.get("model_stale"):
        states.append((Level.fault, "The model no longer fits"))
    if status.get("unwatched"):
        states.append((Level.notice, f"Not watching {wording.some_names(status['unwatched'])}"))
    states += [(Level.shelved, f"Shelved: {_shelf(shelf)['subject']}") for shelf in status["shelves"]]
    states.append((Level.normal, "Normal") if status["index"] else (Level.waiting, "Waiting for samples"))
    return states


def _troubles(counters: dict[str, int]) -> dict[str, int]:
    """Return the counts of what was wrong with a feed. A producer resends so as to lose nothing."""
    counts = dict(counters)
    counts.pop("samples", None)
    counts["duplicates"] = counts.get("duplicates", 0) - counts.pop("resent", 0)
    return {name: count for name, count in counts.items() if count}


def _warnings(status: Message) -> list[str]:
    """Return what the monitor cannot be relied on for, in sentences."""
    warnings = []
    if status.get("model_stale"):
        warnings.append(wording.misfit_sentence(status["unfamiliar"]))
    if status.get("unwatched"):
        names = wording.some_names(status["unwatched"])
        warnings.append(
            f"Not watching {names}: a fault was accepted, and no reading has come or moved since."
        )
    return warnings


def _stream_rank(row: Message) -> tuple[Any, ...]:
    """Equals go by name, with line2 before line10, so that calm rows keep their places."""
    name = re.sub(r"[0-9]+", lambda digits: digits[0].zfill(12), row["name"].casefold())
    return Level[row["level"]], not row["calling"], name
