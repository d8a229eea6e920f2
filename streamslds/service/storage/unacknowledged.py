"""The store's list of the alarms that call for attention: those neither acknowledged nor shelved."""

from typing import NamedTuple

from streamslds.service.storage.database import Database, seal
from streamslds.service.wire import Message


class Counts(NamedTuple):
    """How many of a stream's alarms call for attention, and how many incidents they belong to."""

    alarms: int = 0
    incidents: int = 0


class Unacknowledged:
    """Each entry is the message that raised an alarm, with the time when it was `cleared` if it has been.

    An incident is unacknowledged for as long as one of its alarms is listed here.
    """

    def __init__(self, db: Database) -> None:
        self._db = db

    def put(self, alarm: Message) -> None:
        """List an alarm, or bring its entry up to date."""
        place = alarm["stream"], alarm["incident"], alarm["kind"], alarm["input"] or ""
        row = alarm["number"], *place, "cleared" in alarm, seal(alarm)
        self._db.execute("REPLACE INTO unacknowledged VALUES (?, ?, ?, ?, ?, ?, ?)", *row)

    def drop(self, number: int) -> None:
        """Take an alarm off the list, if it is there."""
        self._db.execute("DELETE FROM unacknowledged WHERE alarm = ?", number)

    def get(self, number: int) -> Message | None:
        """Return an alarm's entry, if it is listed."""
        return next(self._db.records("SELECT body FROM unacknowledged WHERE alarm = ?", number), None)

    def of_incident(self, stream: str, incident: int) -> list[Message]:
        """Return an incident's entries, the oldest first."""
        query = "SELECT body FROM unacknowledged WHERE stream = ? AND incident = ? ORDER BY alarm"
        return list(self._db.records(query, stream, incident))

    def count_of_incident(self, stream: str, incident: int) -> int:
        """Return how many of an incident's alarms are listed."""
        query = "SELECT count(*) FROM unacknowledged WHERE stream = ? AND incident = ?"
        return self._db.value(query, stream, incident)

    def cleared(self, stream: str, limit: int = -1) -> list[Message]:
        """Return a stream's entries that have cleared, the oldest first."""
        query = "SELECT body FROM unacknowledged WHERE stream = ? AND cleared ORDER BY alarm LIMIT ?"
        return list(self._db.records(query, stream, limit))

    def latest_cleared(self, stream: str) -> list[Message]:
        """Return, for each kind and input, the latest of a stream's entries that have cleared."""
        query = """SELECT body FROM unacknowledged WHERE alarm IN (
            SELECT max(alarm) FROM unacknowledged WHERE stream = ? AND cleared GROUP BY kind, input)
            ORDER BY alarm"""
        return list(self._db.records(query, stream))

    def counts(self) -> dict[str, Counts]:
        """Return the counts of each stream that has entries."""
        query = "SELECT stream, count(*), count(DISTINCT incident) FROM unacknowledged GROUP BY stream"
        return {stream: Counts(alarms, incidents) for stream, alarms, incidents in self._db.rows(query)}
