"""The service's incidents: a fold for each stream, kept in the store, with a log of what a person must hear.

Every change is written to the store, and so belongs inside a transaction.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

from streamslds.alarms import wording
from streamslds.alarms.incidents import QUIET, Incidents, Numbering
from streamslds.alarms.witnesses import witnesses
from streamslds.estimators.results import Event
from streamslds.service import wire
from streamslds.service.storage.incidents import Note, StoredIncident
from streamslds.service.storage.store import Store
from streamslds.service.streams.trend import Trend
from streamslds.service.wire import Message

# An alarm that stands for days holds its incident open, and must not hide the next attack. So an alarm on
# something new is announced again if the incident has had none for so many samples.
LONG_LULL = 10 * QUIET
_ATTACKS = ("attack", "unexplained")


class Entered(NamedTuple):
    """An event in its incident.

    Attributes:
        event: The event with its incident's id.
        incident: None for the clearing of a notice whose incident has ended.
        unforeseen: An operator who has acknowledged or shelved the whole incident did not mean this alarm:
            it is of a new kind, or on something new after a lull.
        escalates: It is news even to somebody who has been told of the incident.
    """

    event: Event
    incident: StoredIncident | None
    unforeseen: bool = False
    escalates: bool = False


class IncidentKeeper:
    """Holds each stream's `open` incident.

    A monitor numbers its incidents too, and the ids agree. They are counted here again because the service
    has alarms of its own, and must use no id twice when a monitor starts afresh.

    Args:
        open_alarms: By stream, the events that raised its open alarms.
        shelved_until: Tells until when an incident is shelved, if it is.
    """

    def __init__(
        self,
        store: Store,
        open_alarms: dict[str, list[Event]],
        shelved_until: Callable[[StoredIncident], float | None],
    ) -> None:
        self._store = store
        self._tables = store.incidents
        self._shelved_until = shelved_until
        self.open = {incident.stream: incident for incident in self._tables.still_open()}
        self._changed: set[str] = set()  # streams whose open incident the store does not yet have as it is
        self._news: list[Message] = []
        self._folds: dict[str, Incidents] = {}
        for stream, last_id in self._tables.last_ids().items():
            story = self.open[stream].story if stream in self.open else None
            numbering = Numbering(last_id, story.latest if story else None, open_alarms.get(stream, ()))
            self._folds[stream] = Incidents(numbering, story)

    def knows(self, stream: str) -> bool:
        """Tell whether a stream has ever had an incident."""
        return stream in self._folds

    def get(self, stream: str, id_: int) -> StoredIncident | None:
        """Return a stream's incident, open or ended, if it is still kept."""
        current = self.open.get(stream)
        return current if current and current.story.id == id_ else self._tables.get(stream, id_)

    def enter(self, stream: str, event: Event, trend: Trend | None) -> Entered:
        """Put an event in its incident. Pass the result to `record` once the alarm has its number."""
        fold = self._folds.setdefault(stream, Incidents())
        if event.state == "raised" and fold.end_before(event.index):
            self._end(stream)
        # The time of a stale alarm is the service's clock, and an incident's times are the plant's.
        in_plant_time = replace(event, time=trend.time if trend else None) if event.kind == "stale" else event
        event = replace(event, incident=fold.add(in_plant_time).incident)
        if fold.current is None or fold.current.id != event.incident:
            return Entered(event, None)
        if stream not in self.open:
            self.open[stream] = self._tables.begin(stream, fold.current, time.time())
        incident = self.open[stream]
        if event.state == "cleared":
            return Entered(event, incident)
        if trend:
            _take_notes(incident, event, trend)
        if not incident.points or (event.kind, event.input) in incident.points:
            return Entered(event, incident)
        kinds = {kind for kind, _ in incident.points}
        lull = event.index - incident.last_raised
        first_attack = event.kind in _ATTACKS and kinds.isdisjoint(_ATTACKS)
        return Entered(
            event,
            incident,
            unforeseen=event.kind not in kinds or lull > QUIET,
            escalates=first_attack or lull > LONG_LULL,
        )

    def record(self, entered: Entered, alarm: Message) -> None:
        """Finish with an event that has become this alarm, and log it if somebody must hear of it."""
        incident = entered.incident
        if incident is None:
            return
        is_first = not incident.points
        incident.add_alarm(alarm)
        self._changed.add(incident.stream)
        calls = alarm["state"] == "raised" and "shelved_until" not in alarm
        if is_first:
            self._log(incident, "opened", alarm["index"])
        elif calls and (entered.escalates or not incident.announced):
            self._log(incident, "escalated", alarm["index"])

    def unshelved(self, stream: str) -> None:
        """Announce the stream's open incident, if a shelf has so far kept it from everybody."""
        if (incident := self.open.get(stream)) and not incident.announced:
            self._log(incident, "escalated", None)
            self._tables.put(incident)

    def settle(self, stream: str, next_index: int | None) -> None:
        """Store the stream's incident, and end it if it has been quiet for long enough.

        Args:
            next_index: That of the stream's next sample, or None if no more will follow on.
        """
        if stream not in self.open:
            return
        fold = self._folds[stream]
        if fold.finish() if next_index is None else fold.end_before(next_index):
            self._end(stream)
        elif stream in self._changed:
            self._tables.put(self.open[stream])
        self._changed.discard(stream)

    def take_news(self) -> list[Message]:
        """Return the entries that have been logged since the last call, to be published after the commit."""
        news = self._news
        self._news = []
        return news

    def _end(self, stream: str) -> None:
        incident = self.open.pop(stream)
        self._log(incident, "ended", None)
        self._tables.put(incident)

    def _log(
        self, incident: StoredIncident, state: Literal["opened", "escalated", "ended"], now: int | None
    ) -> None:
        story = incident.story
        shelved = self._shelved_until(incident) is not None
        incident.announced |= not shelved
        change = wire.message(
            "incident",
            store=self._store.id,
            stream=incident.stream,
            id=story.id,
            state=state,
            kind=story.kind,
            start=story.start,
            start_time=story.start_time,
            end=story.end,
            end_time=story.end_time,
            suspects=[suspect.name for suspect in story.suspects(now)],
            alarms=story.count,
            title=wording.incident_title(story, now),
            summary=incident.summary(now),
            shelved=shelved,
            logged=time.time(),
        )
        self._news.append(self._tables.log(change))


def _take_notes(incident: StoredIncident, event: Event, trend: Trend) -> None:
    """Note what is known of each channel that this alarm is the first to name."""
    for name in event.channels if event.input is None else (event.input,):
        known = incident.notes.get(name)
        # A sensor that was first named for being silent had no reading to note.
        if known is None or known.disagreement is None:
            info = trend.model.info(name)
            vouching = witnesses(trend.model).get(name, ())
            disagreement = trend.disagreement(name, event.index)
            incident.notes[name] = Note(info.unit, info.description, info.priority, vouching, disagreement)
