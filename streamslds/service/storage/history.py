"""The store's record of alarms and of what operators did about them."""

import logging
from collections.abc import Collection, Iterable

from streamslds.service.storage.database import Database, seal
from streamslds.service.wire import PAGE, Message

log = logging.getLogger("streamslds.service")

_SCAN = 16 * PAGE  # alarms that one request may look through
_ACTIONS = 100_000  # that are kept


def words_of(action: Message) -> str:
    """Return the text by which a search finds an action."""
    return f"{action['by']}\n{action['comment']}".casefold()


class History:
    """Alarms are numbered from 1, with a hole wherever an older copy of the store was put back."""

    def __init__(self, db: Database, store: str, keep_alarms: int) -> None:
        self._db = db
        self._store = store
        self._keep = keep_alarms
        self._forgotten: int = db.value("SELECT forgotten FROM store")  # the last number no longer kept
        self._restores = [list(row) for row in db.rows("SELECT last, resumed FROM restores ORDER BY resumed")]
        self.last_action: int = db.value("SELECT max(number) FROM actions") or 0
        self.last_alarm = self._past_holes(self._forgotten)
        self._count = 0  # of the alarms that are kept
        for alarm in db.records("SELECT body FROM alarms ORDER BY number"):
            if alarm["number"] != self.last_alarm + 1:
                raise db.damaged(f"alarm {self.last_alarm + 1} is missing")
            self.last_alarm = self._past_holes(alarm["number"])
            self._count += 1

    def resume(self, after: int) -> None:
        """Never use the numbers up to this one, which a later copy of the store may have published."""
        if after > self.last_alarm:
            after += 1  # so that a subscriber that has passed the hole is told from one inside it
            log.warning(
                "the store %s is a copy that ends at alarm %d; the next alarm is number %d",
                *(self._db.path, self.last_alarm, after + 1),
            )
            self._db.execute("INSERT INTO restores VALUES (?, ?)", self.last_alarm, after)
            self._restores.append([self.last_alarm, after])
            self.last_alarm = after

    def add_alarm(self, alarm: Message) -> Message:
        """Number an alarm and keep it."""
        self.last_alarm += 1
        alarm = alarm | {"store": self._store, "number": self.last_alarm}
        row = self.last_alarm, alarm["stream"], seal(alarm), alarm["incident"], alarm["state"] == "raised"
        self._db.execute("INSERT INTO alarms VALUES (?, ?, ?, ?, ?)", *row)
        self._count += 1
        if self._count > self._keep:
            self._forget_alarms(self._count - self._keep)
        return alarm

    def add_action(self, action: Message, incidents: Iterable[int]) -> Message:
        """Number an action and keep it, as part of the story of these incidents of its stream."""
        db = self._db
        self.last_action += 1
        action = action | {"number": self.last_action}
        row = self.last_action, action["stream"], action["token"], seal(action), words_of(action)
        db.execute("INSERT INTO actions VALUES (?, ?, ?, ?, ?)", *row)
        for alarm in action["alarms"]:
            self.link(alarm, self.last_action)
        for incident in incidents:
            db.execute(
                "INSERT INTO incident_actions VALUES (?, ?, ?)", action["stream"], incident, self.last_action
            )
        db.execute("DELETE FROM actions WHERE number <= ?", self.last_action - _ACTIONS)
        return action

    def link(self, alarm: int, action: int) -> None:
        """Record that an action bears on an alarm."""
        self._db.execute("INSERT INTO acted_on VALUES (?, ?)", alarm, action)

    def alarm(self, number: int) -> Message | None:
        """Return an alarm's event, if it is kept."""
        return next(self._db.records("SELECT body FROM alarms WHERE number = ?", number), None)

    def action(self, token: str) -> Message | None:
        """Return the action that was made with this token, if any."""
        return next(self._db.records("SELECT body FROM actions WHERE token = ?", token), None)

    def actions_on(self, alarm: int) -> list[Message]:
        """Return the actions on an alarm, in order."""
        query = "SELECT body FROM acted_on JOIN actions ON action = number WHERE alarm = ? ORDER BY number"
        return list(self._db.records(query, alarm))

    def actions_in(self, stream: str, incident: int) -> list[Message]:
        """Return the actions on an incident and on its alarms, in order."""
        query = """SELECT body FROM incident_actions AS link JOIN actions ON link.action = number
            WHERE link.stream = ? AND link.incident = ? ORDER BY number"""
        return list(self._db.records(query, stream, incident))

    def with_acknowledgement(self, alarm: Message) -> Message:
        """Return an alarm with the time when it was first `acknowledged`, if it was."""
        times = [each["time"] for each in self.actions_on(alarm["number"]) if each["action"] == "acknowledge"]
        return alarm | {"acknowledged": times[0]} if times else alarm

    def raised_in(self, stream: str, incident: int, offset: int, limit: int) -> tuple[list[Message], int]:
        """Return a page of the events that raised an incident's alarms, in order, and how many are kept."""
        source = "FROM alarms WHERE stream = ? AND incident = ? AND raised = TRUE"
        page = self._db.records(
            f"SELECT body {source} ORDER BY number LIMIT ? OFFSET ?", stream, incident, limit, offset
        )
        return list(page), self._db.value(f"SELECT count(*) {source}", stream, incident)

    def latest_raised(self, stream: str, incident: int) -> list[Message]:
        """Return the latest alarm of each kind and input that was raised in an incident."""
        raised, _ = self.raised_in(stream, incident, 0, self._keep)
        return list({(alarm["kind"], alarm["input"]): alarm for alarm in raised}.values())

    def clearing(self, raised: Message) -> Message | None:
        """Return the event that cleared an alarm, if it has come."""
        query = """SELECT body FROM alarms WHERE stream = ? AND incident = ? AND raised = FALSE AND number > ?
            ORDER BY number LIMIT ?"""
        later = self._db.records(query, raised["stream"], raised["incident"], raised["number"], _SCAN)
        return next((e for e in later if (e["kind"], e["input"]) == (raised["kind"], raised["input"])), None)

    def latest(
        self, table: str, stream: str | None, before: int = 2**63 - 1, limit: int = PAGE
    ) -> list[Message]:
        """The newest "alarms" or "actions" that are numbered below `before`, newest first."""
        only = "" if stream is None else "stream = ? AND"
        names = () if stream is None else (stream,)
        query = f"SELECT body FROM {table} WHERE {only} number < ? ORDER BY number DESC LIMIT ?"
        return list(self._db.records(query, *names, before, limit))

    def replay(self, after: int, streams: Collection[str] | None) -> Message:
        """A page of the alarms after a number, as the fields of the reply."""
        alarms = []
        through = self.last_alarm
        query = "SELECT number, stream, body FROM alarms WHERE number > ? ORDER BY number"
        for scanned, (number, stream, body) in enumerate(self._db.rows(query, after), 1):
            if streams is None or stream in streams:
                alarms.append(self._db.unseal(body))
            if len(alarms) == PAGE or scanned == _SCAN:
                through = number
                break
        return {
            "too_old": after < self._forgotten,
            "oldest": self._forgotten + 1,
            "through": through,
            "alarms": alarms,
            "restores": self._restores[-PAGE:],
        }

    def _forget_alarms(self, count: int) -> None:
        """Delete the oldest alarms.

        One that is unacknowledged stays listed, unless its incident has a later one of its kind and input.
        """
        db = self._db
        before = self._forgotten
        self._forgotten = db.value("SELECT number FROM alarms ORDER BY number LIMIT 1 OFFSET ?", count - 1)
        self._count -= count
        db.execute("DELETE FROM alarms WHERE number <= ?", self._forgotten)
        db.execute("DELETE FROM acted_on WHERE alarm <= ?", self._forgotten)
        db.execute("UPDATE store SET forgotten = ?", self._forgotten)
        superseded = """DELETE FROM unacknowledged AS old WHERE alarm > ? AND alarm <= ? AND EXISTS (
            SELECT 1 FROM unacknowledged WHERE alarm > old.alarm
            AND (stream, incident, kind, input) = (old.stream, old.incident, old.kind, old.input))"""
        db.execute(superseded, before, self._forgotten)

    def _past_holes(self, number: int) -> int:
        for last, resumed in self._restores:
            if last == number:
                number = resumed
        return number
