"""The readings before and after each alarm, which are kept in the store."""

from streamslds.service.storage.database import Database, seal
from streamslds.service.streams.recordings import Recordings
from streamslds.service.streams.trend import AROUND, Rows, Trend
from streamslds.service.wire import Message


class Excerpts:
    """An excerpt is written with its alarm, and once more when the samples after it have come.

    Until then those samples are in the stream's trend, which a restart rebuilds.

    Attributes:
        unfinished: By stream and alarm, the index at which an unfinished excerpt ends.
        recordings: The samples of whole incidents, which the trends must hold on to likewise.
    """

    def __init__(self, db: Database, keep: int) -> None:
        self._db = db
        self._keep = keep
        self._count: int = db.value("SELECT count(*) FROM excerpts")
        self.recordings = Recordings(db, keep)
        self.unfinished: dict[str, dict[int, int]] = {}
        for alarm, stream, end in db.rows("SELECT alarm, stream, awaits FROM excerpts WHERE awaits NOT NULL"):
            self.unfinished.setdefault(stream, {})[alarm] = end

    def begin(self, alarm: Message, trend: Trend) -> None:
        """Store the samples around a raised alarm, as far as they have come."""
        end = alarm["index"] + AROUND + 1
        rows = trend.rows(alarm["index"] - AROUND, end)
        awaits = end if trend.end < end else None
        values = alarm["number"], alarm["stream"], awaits, seal(rows)
        self._db.execute("INSERT INTO excerpts VALUES (?, ?, ?, ?)", *values)
        if awaits:
            self.unfinished.setdefault(alarm["stream"], {})[alarm["number"]] = end
        self._count += 1
        if (extra := self._count - self._keep) > 0:
            oldest = "SELECT alarm FROM excerpts ORDER BY alarm LIMIT ?"
            self._db.execute(f"DELETE FROM excerpts WHERE alarm IN ({oldest})", extra)
            self._count = self._keep

    def finish(self, stream: str, trend: Trend | None, *, early: bool = False) -> None:
        """Write those of a stream's excerpts whose samples have all come, or with `early` every one."""
        waiting = self.unfinished.pop(stream, {})
        for alarm, end in list(waiting.items()):
            if early or (trend and trend.end >= end):
                if rows := self._joined(alarm, end, trend):
                    update = "UPDATE excerpts SET awaits = NULL, body = ? WHERE alarm = ?"
                    self._db.execute(update, seal(rows), alarm)
                del waiting[alarm]
        if waiting:
            self.unfinished[stream] = waiting
        if trend:
            trend.keep_from = self.needed_from(stream)

    def needed_from(self, stream: str) -> int | None:
        """Return the first index that the stream's trend must keep."""
        needed = [end - AROUND - 1 for end in self.unfinished.get(stream, {}).values()]
        if (recorded := self.recordings.needed_from(stream)) is not None:
            needed.append(recorded)
        return min(needed, default=None)

    def read(self, alarm: Message, trend: Trend | None) -> Message:
        """Return an alarm's excerpt as the fields of an answer. It has no rows if it is no longer kept."""
        end = self.unfinished.get(alarm["stream"], {}).get(alarm["number"])
        rows = self._joined(alarm["number"], end, trend) or Rows(0, b"", (), ())
        return rows.columns() | {"complete": end is None}

    def _joined(self, alarm: int, end: int | None, trend: Trend | None) -> Rows | None:
        """Return the stored rows of an excerpt, with those that the trend has had since."""
        saved = next(self._db.records("SELECT body FROM excerpts WHERE alarm = ?", alarm), None)
        if saved is None:
            return None
        rows = Rows(*saved)
        if end is None or trend is None or (later := trend.rows(rows.end, end)).first != rows.end:
            return rows
        return rows._replace(data=rows.data + later.data)
