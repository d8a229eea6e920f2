"""The samples of each incident, from before its first alarm to its end, which are kept in the store."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from streamslds.service.storage.database import Database, seal
from streamslds.service.storage.incidents import StoredIncident
from streamslds.service.streams.trend import AROUND, Samples, Trend
from streamslds.service.wire import Message

MOST_SAMPLES = 1000  # that are kept of one incident


@dataclass(slots=True)
class _Recording:
    """One that goes on. It keeps the samples from `first` on whose index is a multiple of its stride."""

    incident: int  # the incident's number
    first: int
    next: int  # the index of the first sample that it has not seen
    names: list[list[str]]  # the sensors and the inputs

    def stride(self) -> int:
        """Return the least power of two that keeps the samples seen so far within the bound."""
        return 1 << (max(self.next - self.first - 1, 0) // MOST_SAMPLES).bit_length()


class Recordings:
    """Writes an open incident's samples in the commit that journals them, so that a crash loses none.

    A long incident is thinned evenly. Only the recordings of the last `keep` incidents are kept.
    """

    def __init__(self, db: Database, keep: int) -> None:
        self._db = db
        self._keep = keep
        self._running: dict[str, _Recording] = {}  # by stream
        query = """SELECT stream, incident, first,
            (SELECT max(sample) + 1 FROM recorded WHERE incident = r.incident), body
            FROM recordings AS r WHERE running"""
        for stream, incident, first, following, names in list(db.rows(query)):
            self._running[stream] = _Recording(incident, first, following or first, db.unseal(names))

    def needed_from(self, stream: str) -> int | None:
        """Return the first index that the stream's trend must keep."""
        return self._running[stream].next if stream in self._running else None

    def begin(self, incident: StoredIncident, trend: Trend) -> None:
        """Record an incident from `AROUND` samples before its start, unless that has been done."""
        db = self._db
        if db.value("SELECT 1 FROM recordings WHERE incident = ?", incident.number):
            return
        self._extend(incident.stream, trend, until=incident.story.start)
        self.stop(incident.stream)
        first = max(incident.story.start - AROUND, trend.first)
        names = [list(trend.model.sensors), list(trend.model.inputs)]
        db.execute(
            "INSERT INTO recordings VALUES (?, ?, ?, TRUE, ?)",
            incident.number,
            incident.stream,
            first,
            seal(names),
        )
        self._running[incident.stream] = _Recording(incident.number, first, first, names)
        query = "SELECT incident FROM recordings WHERE NOT running ORDER BY incident DESC LIMIT -1 OFFSET ?"
        for (old,) in list(db.rows(query, max(self._keep - len(self._running), 0))):
            db.execute("DELETE FROM recordings WHERE incident = ?", old)
            db.execute("DELETE FROM recorded WHERE incident = ?", old)

    def _extend(self, stream: str, trend: Trend, until: int | None = None) -> None:
        """Add the samples that have come since the last call, but none from the index `until` on."""
        recording = self._running.get(stream)
        if recording is None:
            return
        if trend.end < recording.next or recording.names != [
            list(trend.model.sensors),
            list(trend.model.inputs),
        ]:
            # Another monitor has taken over, whose samples do not follow on.
            self.stop(stream)
            return
        rows = trend.rows(recording.next, until)
        old_stride = recording.stride()
        recording.next = max(rows.end, recording.next)
        stride = recording.stride()
        if stride != old_stride:
            self._db.execute(
                "DELETE FROM recorded WHERE incident = ? AND sample % ?", recording.incident, stride
            )
        table = rows.table
        for row in range(-rows.first % stride, len(table), stride):
            values = recording.incident, rows.first + row, seal(table[row].tobytes())
            self._db.execute("INSERT INTO recorded VALUES (?, ?, ?)", *values)

    def follow(self, stream: str, incident: StoredIncident | None, trend: Trend) -> None:
        """Add the stream's new samples, and stop if its open `incident` is no longer the one recorded."""
        self._extend(stream, trend)
        if stream in self._running and self._running[stream].incident != (incident and incident.number):
            self.stop(stream)

    def stop(self, stream: str) -> None:
        """End the stream's recording, if it has one."""
        if recording := self._running.pop(stream, None):
            self._db.execute("UPDATE recordings SET running = FALSE WHERE incident = ?", recording.incident)

    def names(self, incident: int) -> list[list[str]]:
        """Return the sensors and the inputs of an incident's recording. There are none if it is not kept."""
        return next(self._db.records("SELECT body FROM recordings WHERE incident = ?", incident), [[], []])

    def read(self, incident: int, channels: Collection[str] | None) -> Message:
        """Return an incident's samples of some channels, or of all, as the fields of an answer."""
        sensors, inputs = self.names(incident)
        stored = list(
            self._db.rows("SELECT sample, body FROM recorded WHERE incident = ? ORDER BY sample", incident)
        )
        data = b"".join(self._db.unseal(body) for _, body in stored)
        table = np.frombuffer(data, "<f8").reshape(-1, Samples.width(len(sensors), len(inputs)))
        return Samples([index for index, _ in stored], table, sensors, inputs).columns(channels)
