"""The store's record of incidents: one row for each, and a numbered log of their openings and endings."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from streamslds.alarms import wording
from streamslds.alarms.incidents import KINDS, Incident, Point, Suspect
from streamslds.alarms.wording import Disagreement
from streamslds.model.info import PRIORITIES
from streamslds.service.storage.database import Database, seal
from streamslds.service.wire import PAGE, Message
from streamslds.support.text import is_date, printable

KEPT = 100_000  # incidents of all streams together, and twice as many entries of the log

_CALLING = "EXISTS (SELECT 1 FROM unacknowledged AS u WHERE u.stream = i.stream AND u.incident = i.id)"
_STANDING = """number IN (
    SELECT number FROM incidents WHERE until IS NULL UNION
    SELECT number FROM (SELECT DISTINCT stream, incident AS id FROM unacknowledged)
        JOIN incidents USING (stream, id))
"""
_COMMENTED = """EXISTS (
    SELECT 1 FROM incident_actions AS link JOIN actions ON actions.number = link.action
    WHERE link.stream = i.stream AND link.incident = i.id AND instr(actions.words, ?))
"""


class Note(NamedTuple):
    """What was known of a channel when an incident first named it. The model may be replaced later."""

    unit: str = ""
    description: str = ""
    priority: str = "medium"
    witnesses: tuple[str, ...] = ()
    disagreement: Disagreement | None = None


@dataclass(slots=True, kw_only=True)
class StoredIncident:
    """An incident, with what the service knows of it besides its events.

    Attributes:
        number: Incidents of all streams are numbered together, in the order in which they opened.
        logged, last_logged: The service's clock at its first and its latest alarm.
        last_alarm: The number of its latest raised alarm.
        last_raised: The sample at which that was raised.
        points: What its alarms were about.
        notes: By suspect, what is needed to show its size and give the reason.
        acknowledged: When it was acknowledged as a whole, which then holds for the alarms that join it.
        acknowledged_by: The number of that action.
        announced: Whether the log has told of it while it was not shelved.
    """

    number: int
    stream: str
    story: Incident
    logged: float
    last_logged: float = 0.0
    last_alarm: int = 0
    last_raised: int = 0
    points: list[Point] = field(default_factory=list)
    notes: dict[str, Note] = field(default_factory=dict)
    acknowledged: float | None = None
    acknowledged_by: int | None = None
    announced: bool = False

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "StoredIncident":
        """Undo `dataclasses.asdict` and a passage through msgpack."""
        story = values["story"] | {"named": [Suspect(**suspect) for suspect in values["story"]["named"]]}
        notes = {}
        for name, (unit, description, priority, witnesses, numbers) in values["notes"].items():
            notes[name] = Note(
                unit, description, priority, tuple(witnesses), numbers and Disagreement(*numbers)
            )
        points = [tuple(point) for point in values["points"]]
        rebuilt: dict[str, Any] = {"story": Incident(**story), "notes": notes, "points": points}
        return cls(**values | rebuilt)

    def add_alarm(self, alarm: Message) -> None:
        """Take note of a numbered alarm that its `story` has taken."""
        self.last_logged = alarm.get("logged", self.logged)
        if alarm["state"] == "raised":
            self.last_alarm = alarm["number"]
            self.last_raised = alarm["index"]
            if (point := (alarm["kind"], alarm["input"])) not in self.points:
                self.points.append(point)

    def note(self, name: str) -> Note:
        """Return what is known of a suspect. Of an incident from before there were any, that is nothing."""
        return self.notes.get(name, Note())

    def priority(self) -> str:
        """Return the highest priority among its suspects."""
        priorities = (self.note(suspect.name).priority for suspect in self.story.named)
        return max(priorities, key=PRIORITIES.index, default=Note().priority)

    def reason(self, suspect: Suspect) -> str:
        """Say in a sentence why a channel is suspected."""
        note = self.note(suspect.name)
        return wording.reason_sentence(suspect, note.disagreement, note.witnesses, note.unit)

    def summary(self, now: int | None = None) -> str:
        """Give the reason for the whole incident in a sentence."""
        if suspect := self.story.prime_suspect(now):
            return self.reason(suspect)
        return f"{wording.incident_title(self.story).capitalize()}."


class Search(NamedTuple):
    """Which incidents are wanted. Every condition that is given must hold.

    Attributes:
        standing: Only those that are open or unacknowledged, the most urgent first.
        since, until: Those that overlap these times. An incident without dates goes by the service's clock.
        channel: A suspect's whole name, in any case.
        text: Part of a name, a description, a reason, a comment or its author, in any case.
        before: Only those numbered below this.
    """

    stream: str | None = None
    standing: bool = False
    since: float | None = None
    until: float | None = None
    channel: str | None = None
    text: str | None = None
    before: int | None = None


class IncidentTables:
    """Reads and writes incidents and their log. Writes belong inside a transaction.

    Attributes:
        last_number: The number of the newest incident.
        last_change: The number of the newest entry of the log.
    """

    def __init__(self, db: Database) -> None:
        self._db = db
        self.last_number: int = db.value("SELECT max(number) FROM incidents") or 0
        # When a copy of the store is put back, the log's numbers leap like the alarms', so that none is used
        # twice. An alarm leads to at most three entries: an opening, an escalation and an ending.
        last_unused = 3 * (db.value("SELECT max(resumed) FROM restores") or 0)
        self.last_change: int = max(db.value("SELECT max(number) FROM incident_log") or 0, last_unused)

    def begin(self, stream: str, story: Incident, logged: float) -> StoredIncident:
        """Number a new incident, and forget the one that is now too old. It is stored by `put`."""
        self.last_number += 1
        self._forget(self.last_number - KEPT)
        return StoredIncident(number=self.last_number, stream=stream, story=story, logged=logged)

    def put(self, incident: StoredIncident) -> None:
        """Store an incident as it now stands, with the columns by which it is found."""
        story = incident.story
        dated = story.start_time is not None and is_date(story.start_time)
        since = story.start_time if dated else incident.logged
        until = (story.latest_time or since) if dated else incident.last_logged
        # The gravest sorts first: by the kind of alarm, and then by priority.
        gravity = (KINDS.index(story.kind) + 1) * len(PRIORITIES) - PRIORITIES.index(incident.priority())
        names = [suspect.name for suspect in story.named]
        words = [
            f"{incident.stream} incident {story.id}",
            *(wording.subject(*point) for point in incident.points),
            *(f"{name} {incident.note(name).description}" for name in names),
            *(suspect.reason or "" for suspect in story.named),
            incident.summary(),
        ]
        self._db.execute(
            "REPLACE INTO incidents VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            *(incident.number, incident.stream, story.id, gravity),
            *(since, until if story.ended else None),
            *("".join(map(_whole_name, names)), "\n".join(words).casefold(), seal(asdict(incident))),
        )

    def get(self, stream: str, id_: int) -> StoredIncident | None:
        """Return a stream's incident, if it is still kept."""
        return next(iter(self._select("WHERE stream = ? AND id = ?", stream, id_)), None)

    def still_open(self) -> list[StoredIncident]:
        """Return the incidents that have not ended. A stream has at most one."""
        return self._select("WHERE until IS NULL")

    def last_ids(self) -> dict[str, int]:
        """Return, by stream, the id of its latest incident."""
        return dict(self._db.rows("SELECT stream, max(id) FROM incidents GROUP BY stream"))

    def find(self, search: Search, offset: int, limit: int) -> tuple[list[StoredIncident], int]:
        """Return a page of the incidents that match, the newest first, and how many match in all."""
        conditions: dict[str, list[Any]] = {"TRUE": []}
        if search.standing:
            conditions[_STANDING] = []
        if search.stream is not None:
            conditions["stream = ?"] = [search.stream]
        if search.before is not None:
            conditions["number < ?"] = [search.before]
        if search.since is not None:
            conditions["(until IS NULL OR until >= ?)"] = [search.since]
        if search.until is not None:
            conditions["since < ?"] = [search.until]
        if search.channel:
            conditions["instr(channels, ?)"] = [_whole_name(search.channel)]
        if search.text:
            conditions[f"(instr(words, ?) OR {_COMMENTED})"] = [search.text.casefold()] * 2
        where = f"WHERE {' AND '.join(conditions)}"
        values = [value for given in conditions.values() for value in given]
        urgency = f"until IS NOT NULL, NOT {_CALLING}, gravity, " if search.standing else ""
        found = self._select(
            f"{where} ORDER BY {urgency} number DESC LIMIT ? OFFSET ?", *values, limit, offset
        )
        return found, self._db.value(f"SELECT count(*) FROM incidents AS i {where}", *values)

    def log(self, change: Message) -> Message:
        """Number an entry of the log and keep it."""
        self.last_change += 1
        change = change | {"number": self.last_change}
        self._db.execute(
            "INSERT INTO incident_log VALUES (?, ?, ?)", self.last_change, change["stream"], seal(change)
        )
        if self.last_change % 1000 == 0:  # counting the entries is too slow to do each time
            newest_unkept = "SELECT number FROM incident_log ORDER BY number DESC LIMIT 1 OFFSET ?"
            self._db.execute(f"DELETE FROM incident_log WHERE number <= ({newest_unkept})", 2 * KEPT)
        return change

    def changes(self, after: int, streams: Collection[str] | None = None) -> list[Message]:
        """Return up to `PAGE` entries of the log that are numbered above `after`, in order."""
        found = []
        query = "SELECT stream, body FROM incident_log WHERE number > ? ORDER BY number"
        for stream, body in self._db.rows(query, after):
            if streams is None or stream in streams:
                found.append(self._db.unseal(body))
            if len(found) == PAGE:
                break
        return found

    def count_after(self, number: int) -> int:
        """Return how many entries of the log are numbered above this."""
        return self._db.value("SELECT count(*) FROM incident_log WHERE number > ?", number)

    def replay(self, after: int, streams: Collection[str] | None) -> Message:
        """Return a page of the log, as the fields of the reply."""
        changes = self.changes(after, streams)
        oldest = self._db.value("SELECT min(number) FROM incident_log") or 0
        return {
            "changes": changes,
            "through": changes[-1]["number"] if len(changes) == PAGE else self.last_change,
            "last_change": self.last_change,
            "too_old": after + 1 < oldest and self.count_after(0) >= 2 * KEPT,
        }

    def _select(self, rest: str, *values: Any) -> list[StoredIncident]:
        records = self._db.records(f"SELECT body FROM incidents AS i {rest}", *values)
        return [StoredIncident.from_dict(record) for record in records]

    def _forget(self, through: int) -> None:
        """Delete old incidents. A stream's latest stays, as it may be open and the next id counts from it."""
        query = """SELECT stream, id FROM incidents AS i WHERE number <= ?
            AND EXISTS (SELECT 1 FROM incidents WHERE stream = i.stream AND id > i.id)"""
        for stream, id_ in list(self._db.rows(query, through)):
            self._db.execute("DELETE FROM incidents WHERE stream = ? AND id = ?", stream, id_)
            for table in ("unacknowledged", "incident_actions"):
                self._db.execute(f"DELETE FROM {table} WHERE stream = ? AND incident = ?", stream, id_)


def _whole_name(name: str) -> str:
    """Set a name between line ends, which it cannot hold, so that a search for L1 does not find L10."""
    return f"\n{printable(name).casefold()}\n"
