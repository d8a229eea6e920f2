"""The state of each alarm, after ISA-18.2: open or returned to normal, acknowledged or not, shelved.

An incident's state follows from its alarms'. Every change is written to the store, and so belongs inside a
transaction.
"""

import time
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

from streamslds.alarms.incidents import Point
from streamslds.estimators.as_dict import event_as_dict, event_from_dict
from streamslds.estimators.results import Event
from streamslds.service import wire
from streamslds.service.storage.database import seal
from streamslds.service.storage.incidents import StoredIncident
from streamslds.service.storage.store import Store
from streamslds.service.streams.incidents import Entered, IncidentKeeper
from streamslds.service.streams.trend import Trend
from streamslds.service.wire import Message

STALE: Point = ("stale", None)


@dataclass(slots=True)
class Standing:
    """A stream's alarms that an operator has to know about, by what they are about.

    Attributes:
        returned_alarms: The latest that cleared before being acknowledged. The store has them all.
    """

    open_alarms: dict[Point, Message] = field(default_factory=dict)
    returned_alarms: dict[Point, Message] = field(default_factory=dict)
    shelves: dict[Point, Message] = field(default_factory=dict)

    def status(self) -> Message:
        """Return them as the fields of a heartbeat."""
        return {
            "alarms": list(self.open_alarms.values()),
            "unacknowledged": list(self.returned_alarms.values()),
            "shelves": list(self.shelves.values()),
        }


def point(alarm: Message) -> Point:
    """Return what an alarm, or a shelf, is about."""
    return alarm["kind"], alarm["input"]


def event_of(alarm: Message) -> Event:
    """Return the event that an alarm's message holds."""
    return event_from_dict(alarm)


class Annunciator:
    """Numbers the monitors' events as alarms, and holds each stream's `Standing` and its `incidents`.

    Attributes:
        next_expiry: When the first shelf ends, on the wall clock.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._unacknowledged = store.unacknowledged
        self.streams: dict[str, Standing] = defaultdict(Standing)
        for table in ("open_alarms", "shelves"):
            for found in sorted(store.records(f"SELECT body FROM {table}"), key=lambda each: each["number"]):
                getattr(self.streams[found["stream"]], table)[point(found)] = found
        for stream in self._unacknowledged.counts():
            self._load_returned(stream)
        open_alarms = {
            stream: [event_of(alarm) for alarm in standing.open_alarms.values()]
            for stream, standing in self.streams.items()
        }
        self.incidents = IncidentKeeper(store, open_alarms, self.shelved_until)
        self.next_expiry = self._next_expiry()

    def record(
        self, stream: str, event: Event, reason: Any = None, trend: Trend | None = None
    ) -> Message | None:
        """Number and keep an event, unless it would raise what is open or clear what is not.

        Args:
            reason: Why the alarm is cleared although its trouble may go on, if the event does not say.
            trend: The stream's samples, from which the incident gets its reason.
        """
        standing = self.streams[stream]
        raised = standing.open_alarms.get((event.kind, event.input))
        if (event.state == "raised") == (raised is not None):
            return None
        entered = self.incidents.enter(stream, replace(event, reason=event.reason or reason), trend)
        alarm = wire.message("alarm", stream=stream, **event_as_dict(entered.event), logged=time.time())
        if not alarm["reason"]:
            del alarm["reason"]
        if unit := trend and trend.model.info(event.input).unit:
            alarm["unit"] = unit
        shelf = standing.shelves.get(point(alarm)) or self._shelf_of_whole(entered)
        if shelf:
            alarm["shelved_until"] = shelf["until"]
        alarm = self._store.history.add_alarm(alarm)
        if raised is None:
            self._raise(alarm, entered, shelf)
        else:
            self._clear(raised, alarm)
        self.incidents.record(entered, alarm)
        return alarm

    def acknowledge(self, alarms: list[Message], action: Message) -> None:
        """Acknowledge some alarms of the action's stream. If it names an incident, those to come too."""
        standing = self.streams[action["stream"]]
        for alarm in alarms:
            self._unacknowledged.drop(alarm["number"])
            found = standing.open_alarms.get(point(alarm))
            if found and found["number"] == alarm["number"]:
                self._put("open_alarms", {"acknowledged": action["time"]} | found)
        self._load_returned(action["stream"])
        if "incident" in action and (incident := self.incidents.get(action["stream"], action["incident"])):
            incident.acknowledged = action["time"]
            incident.acknowledged_by = action["number"]
            self._store.incidents.put(incident)

    def shelve(self, alarms: list[Message], action: Message) -> None:
        """Shelve some alarms of the action's stream, and any raised at their points before its `until`."""
        stream = action["stream"]
        standing = self.streams[stream]
        shelved = {(alarm["incident"], point(alarm)) for alarm in alarms}
        for alarm in {point(alarm): alarm for alarm in alarms}.values():
            repeats = standing.shelves.get(point(alarm), {}).get("repeats", 0)
            self._put_shelf(alarm, action["until"], repeats, action.get("incident"))
            if found := standing.open_alarms.get(point(alarm)):
                self._put("open_alarms", found | {"shelved_until": action["until"]})
        # The same trouble in an earlier incident is another story, which stays listed.
        for incident in {alarm["incident"] for alarm in alarms}:
            for alarm in self._unacknowledged.of_incident(stream, incident):
                if (incident, point(alarm)) in shelved:
                    self._unacknowledged.drop(alarm["number"])
        self._load_returned(stream)
        self.next_expiry = self._next_expiry()

    def unshelve(self, shelves: list[Message]) -> None:
        """End some shelves. An open alarm then calls for attention, even if it had been acknowledged."""
        returned_in = set()
        for shelf in shelves:
            self._drop("shelves", shelf)
            if found := self.streams[shelf["stream"]].open_alarms.get(point(shelf)):
                alarm = {name: found[name] for name in found if name not in ("shelved_until", "acknowledged")}
                self._put("open_alarms", alarm)
                self._unacknowledged.put(alarm)
                returned_in.add((alarm["stream"], alarm["incident"]))
        for stream, id_ in returned_in:
            if incident := self.incidents.get(stream, id_):
                incident.acknowledged = incident.acknowledged_by = None
                self._store.incidents.put(incident)
                if not incident.story.ended:
                    self.incidents.unshelved(stream)
        self.next_expiry = self._next_expiry()

    def shelves(self) -> list[Message]:
        """Return the shelves of all streams."""
        return [shelf for standing in self.streams.values() for shelf in standing.shelves.values()]

    def shelved_until(self, incident: StoredIncident) -> float | None:
        """Return until when an incident is shelved. It is if all that its alarms were about is."""
        shelves = self.streams[incident.stream].shelves
        # A shelf says nothing of the incidents before the one in which it was made.
        covering = [shelves[at] for at in incident.points if at in shelves]
        covering = [shelf for shelf in covering if shelf["number"] <= incident.last_alarm]
        return min(shelf["until"] for shelf in covering) if len(covering) == len(incident.points) else None

    def is_shelved(self, stream: str, id_: int) -> bool:
        """Tell whether a stream's incident is shelved now."""
        incident = self.incidents.get(stream, id_)
        return incident is not None and self.shelved_until(incident) is not None

    def _shelf_of_whole(self, entered: Entered) -> Message | None:
        """Return a shelf that was made for the whole incident, if that also covers this new alarm."""
        incident = entered.incident
        if incident is None or entered.unforeseen or entered.event.state != "raised":
            return None
        shelves = self.streams[incident.stream].shelves.values()
        return next((shelf for shelf in shelves if shelf.get("incident") == incident.story.id), None)

    def _raise(self, alarm: Message, entered: Entered, shelf: Message | None) -> None:
        incident = entered.incident
        assert incident is not None
        if entered.unforeseen:
            incident.acknowledged = incident.acknowledged_by = None
        if shelf and point(shelf) == point(alarm):
            self._put("shelves", shelf | {"repeats": shelf.get("repeats", 0) + 1})
        elif shelf:
            self._put_shelf(alarm, shelf["until"], 0, incident.story.id)
        elif incident.acknowledged_by is not None:
            alarm = alarm | {"acknowledged": incident.acknowledged}
            self._store.history.link(alarm["number"], incident.acknowledged_by)
        else:
            self._unacknowledged.put(alarm)
        self._put("open_alarms", alarm)

    def _clear(self, raised: Message, clearing: Message) -> None:
        self._drop("open_alarms", raised)
        reason = clearing.get("reason")
        if raised.keys() & {"acknowledged", "shelved_until"} or reason in ("accepted", "removed"):
            self._unacknowledged.drop(raised["number"])
            return
        returned = raised | {"cleared": clearing["logged"]}
        if reason:
            returned["reason"] = reason
        self._unacknowledged.put(returned)
        self.streams[raised["stream"]].returned_alarms[point(raised)] = returned

    def _put_shelf(self, alarm: Message, until: float, repeats: int, incident: int | None) -> None:
        shelf = {name: alarm[name] for name in ("stream", "kind", "input", "number", "logged")}
        self._put("shelves", shelf | {"until": until, "repeats": repeats, "incident": incident})

    def _load_returned(self, stream: str) -> None:
        latest = self._unacknowledged.latest_cleared(stream)
        self.streams[stream].returned_alarms = {point(alarm): alarm for alarm in latest}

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
