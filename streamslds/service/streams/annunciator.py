"""The state of each alarm, after ISA-18.2: open or returned to normal, acknowledged or not, shelved.

Every change is written to the store, and so belongs inside a transaction.
"""

import time
from collections import defaultdict
from dataclasses import dataclass, field, fields

from streamslds.estimators.as_dict import event_as_dict, event_from_dict
from streamslds.estimators.results import Event
from streamslds.service import wire
from streamslds.service.storage.database import seal
from streamslds.service.storage.store import Store
from streamslds.service.wire import Message

# What an alarm is about: its kind and its input. A stream has at most one open alarm at each point.
Point = tuple[str, str | None]
STALE: Point = ("stale", None)


@dataclass(slots=True)
class Standing:
    """A stream's alarms that an operator has to know about. Each field is a table of the store."""

    open_alarms: dict[Point, Message] = field(default_factory=dict)
    returned_alarms: dict[Point, Message] = field(default_factory=dict)  # cleared before being acknowledged
    shelves: dict[Point, Message] = field(default_factory=dict)

    def status(self) -> Message:
        return {
            "alarms": list(self.open_alarms.values()),
            "unacknowledged": list(self.returned_alarms.values()),
            "shelves": list(self.shelves.values()),
        }


def point(alarm: Message) -> Point:
    return alarm["kind"], alarm["input"]


def event_of(alarm: Message) -> Event:
    return event_from_dict(alarm)


class Annunciator:
    """Numbers the monitors' events as alarms, and holds each stream's `Standing`."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.streams: dict[str, Standing] = defaultdict(Standing)
        for table in (each.name for each in fields(Standing)):
            for found in sorted(store.records(f"SELECT body FROM {table}"), key=lambda m: m["number"]):
                getattr(self.streams[found["stream"]], table)[point(found)] = found
        self.next_expiry = self._next_expiry()  # of any shelf, on the wall clock

    def record(self, stream: str, event: Event, reason: str | None = None) -> Message | None:
        """Number and keep an event, unless it would raise what is open or clear what is not.

        `reason` says why an alarm is cleared although its trouble was not seen to end.
        """
        standing, where = self.streams[stream], (event.kind, event.input)
        raised, shelf = standing.open_alarms.get(where), standing.shelves.get(where)
        if (event.state == "raised") == (raised is not None):
            return None
        alarm = wire.message("alarm", stream=stream, **event_as_dict(event), logged=time.time())
        reason = alarm.pop("reason") or reason  # on the wire, the field is there only if there is a reason
        if reason:
            alarm["reason"] = reason
        if shelf:
            alarm["shelved_until"] = shelf["until"]
        alarm = self._store.history.add_alarm(alarm)
        self._drop("returned_alarms", alarm)
        if raised is None:
            self._put("open_alarms", alarm)
        else:
            self._drop("open_alarms", raised)
            if not (shelf or "acknowledged" in raised or reason in ("accepted", "removed")):
                why = {"reason": reason} if reason else {}
                self._put("returned_alarms", raised | {"cleared": alarm["logged"]} | why)
        return alarm

    def acknowledge(self, alarm: Message, now: float) -> None:
        standing, where = self.streams[alarm["stream"]], point(alarm)
        if (found := standing.open_alarms.get(where)) and found["number"] == alarm["number"]:
            self._put("open_alarms", {"acknowledged": now} | found)
        if (found := standing.returned_alarms.get(where)) and found["number"] == alarm["number"]:
            self._drop("returned_alarms", found)

    def shelve(self, alarm: Message, until: float) -> None:
        """Shelve this alarm and any that is raised at its point before the time comes."""
        self._put(
            "shelves",
            {name: alarm[name] for name in ("stream", "kind", "input", "number", "logged")}
            | {"until": until},
        )
        self._drop("returned_alarms", alarm)
        if found := self.streams[alarm["stream"]].open_alarms.get(point(alarm)):
            self._put("open_alarms", found | {"shelved_until": until})
        self.next_expiry = self._next_expiry()

    def unshelve(self, shelf: Message) -> None:
        self._drop("shelves", shelf)
        if found := self.streams[shelf["stream"]].open_alarms.get(point(shelf)):
            self._put("open_alarms", {name: v for name, v in found.items() if name != "shelved_until"})
        self.next_expiry = self._next_expiry()

    def shelves(self) -> list[Message]:
        return [shelf for standing in self.streams.values() for shelf in standing.shelves.values()]

    def _next_expiry(self) -> float:
        return min((shelf["until"] for shelf in self.shelves()), default=float("inf"))

    def _put(self, table: str, found: Message) -> None:
        getattr(self.streams[found["stream"]], table)[point(found)] = found
        key = found["stream"], found["kind"], found["input"] or ""
        self._store.execute(f"REPLACE INTO {table} VALUES (?, ?, ?, ?)", *key, seal(found))

    def _drop(self, table: str, found: Message) -> None:
        if getattr(self.streams[found["stream"]], table).pop(point(found), None):
            key = found["stream"], found["kind"], found["input"] or ""
            self._store.execute(f"DELETE FROM {table} WHERE stream = ? AND kind = ? AND input = ?", *key)
