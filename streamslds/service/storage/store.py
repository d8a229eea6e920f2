"""The SQLite file that holds the checkpoints, the journal of samples since then, and the alarms' history."""

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from streamslds.service.storage import schema
from streamslds.service.storage.custody import Custody
from streamslds.service.storage.database import Database, StoreError, seal
from streamslds.service.storage.history import History
from streamslds.service.storage.incidents import IncidentTables
from streamslds.service.storage.migration import migrate
from streamslds.service.storage.unacknowledged import Unacknowledged

__all__ = ["Checkpoint", "Store", "StoreError"]

_NO_LOG = b"\x01\x01"  # in the header of a database that has never been in WAL mode


class Checkpoint(NamedTuple):
    batch: int  # the last batch of the journal that the state includes
    model: str  # its fingerprint
    state: bytes
    trend: Any  # None in a store of version 1


class Store(Database):
    """One service's durable state. Writes belong inside `transaction`.

    An upgrade of the format is committed with the first transaction, so a start that is refused leaves the
    file as it was.
    """

    def __init__(self, path: Path, keep_alarms: int) -> None:
        self.path = path
        with self.explained(), ExitStack() as stack:
            self._custody = stack.enter_context(closing(Custody(path)))
            self._check_log()
            super().__init__(path)
            stack.callback(self._db.close)
            self._open(keep_alarms)
            self._resources = stack.pop_all()

    def _check_log(self) -> None:
        """SQLite would apply a crashed store's log to whatever file has been put in its place."""
        log = Path(f"{self.path}-wal")
        if not (log.exists() and log.stat().st_size):
            return
        if not (self.path.exists() and self.path.stat().st_size):
            raise self.damaged(f"it is empty or gone, but its log {log.name} is not")
        with open(self.path, "rb") as file:
            if file.read(20)[18:] == _NO_LOG:
                raise StoreError(
                    f"the store {self.path} is a backup, but {log.name} is the log of the store "
                    "that it replaced. Delete that log, or move it to the old store"
                )

    def _open(self, keep_alarms: int) -> None:
        version = self.version()
        self.execute("PRAGMA page_size = 8192")  # of a new store; it saves a fleet a third of SQLite's work
        # FULL syncs the log at every commit; fullfsync makes that reach the disk on macOS too.
        for pragma in ("journal_mode = WAL", "synchronous = FULL", "fullfsync = ON", "secure_delete = OFF"):
            self.execute(f"PRAGMA {pragma}")
        self.check()
        self.execute("BEGIN IMMEDIATE")
        schema.upgrade(self._db, version)
        if version < 3:
            migrate(self)
        if not version:
            self.execute("INSERT INTO store (id, trimmed) VALUES (?, 0)", secrets.token_hex(8))
        rows = list(self.rows("SELECT id, trimmed FROM store"))
        if len(rows) != 1:
            raise self.damaged("its identity is missing")
        self.id, trimmed = rows[0]
        self.batch: int = self.value("SELECT max(batch) FROM journal") or trimmed
        if self.value("SELECT count(*) FROM journal") != self.batch - trimmed:
            raise self.damaged("part of its journal is missing")
        self.unacknowledged = Unacknowledged(self)
        self.history = History(self, self.id, keep_alarms)
        self.history.resume(self._custody.resume_after(self.id, self.last_alarm, marked=version > 1))
        self.incidents = IncidentTables(self)
        self._mark()
        self.installation = self.id + self._custody.home  # a copy in another place has another

    @property
    def last_alarm(self) -> int:
        return self.history.last_alarm

    def close(self) -> None:
        self._resources.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All that the block writes is on the disk when it ends, or none of it is."""
        batch = self.batch
        last_alarm = self.last_alarm
        with self.explained():
            try:
                if not self._db.in_transaction:
                    self.execute("BEGIN IMMEDIATE")
                yield
                self.execute("COMMIT")
            except BaseException:
                self.batch = batch
                self._db.rollback()
                raise
        if self.last_alarm != last_alarm:
            self._mark()

    def add_batch(self, entries: dict[str, list[Any]], summaries: dict[str, Any]) -> int:
        """Journal entries by stream, with each stream's summary after them. Return the entries' bytes."""
        self.batch += 1
        body = seal(entries)
        self.execute("INSERT INTO journal VALUES (?, ?, ?)", self.batch, body, seal(summaries))
        return len(body)

    def batches(self) -> Iterator[tuple[int, dict[str, list[Any]]]]:
        for batch, body in self.rows("SELECT batch, body FROM journal ORDER BY batch"):
            yield batch, self.unseal(body)

    def summaries(self) -> dict[str, Any]:
        """By stream, the latest summary that was stored with a checkpoint or a batch. Version 1 has none."""
        saved = self.checkpointed()
        query = "SELECT stream, summary FROM checkpoints WHERE summary NOT NULL"
        latest = {stream: self.unseal(body) for stream, body in self.rows(query)}
        for batch, body in self.rows(
            "SELECT batch, summaries FROM journal WHERE summaries NOT NULL ORDER BY 1"
        ):
            latest |= {name: found for name, found in self.unseal(body).items() if batch > saved.get(name, 0)}
        return latest

    def trim(self, through: int) -> None:
        """Delete the batches that every checkpoint includes."""
        self.execute("DELETE FROM journal WHERE batch <= ?", through)
        self.execute("UPDATE store SET trimmed = ?", through)

    def put_checkpoint(self, stream: str, model: str, state: bytes, trend: Any, summary: Any) -> None:
        """Keep a state that includes every batch so far."""
        row = stream, self.batch, model, state, seal(trend), seal(summary)
        self.execute("REPLACE INTO checkpoints VALUES (?, ?, ?, ?, ?, ?)", *row)

    def checkpoint(self, stream: str) -> Checkpoint | None:
        rows = list(self.rows("SELECT batch, model, state, trend FROM checkpoints WHERE stream = ?", stream))
        if not rows:
            return None
        batch, model, state, trend = rows[0]
        return Checkpoint(batch, model, state, trend and self.unseal(trend))

    def checkpointed(self) -> dict[str, int]:
        """By stream, the last batch that its checkpoint includes."""
        return dict(self.rows("SELECT stream, batch FROM checkpoints"))

    def drop_checkpoint(self, stream: str) -> None:
        self.execute("DELETE FROM checkpoints WHERE stream = ?", stream)

    def remember(self, source: str, value: Any) -> None:
        """An update in place logs only the pages that change, where REPLACE would log them all."""
        upsert = "INSERT INTO sources VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET body = excluded.body"
        self.execute(upsert, source, seal(value))

    def remembered(self, source: str) -> Any:
        return next(self.records("SELECT body FROM sources WHERE name = ?", source), None)

    def _mark(self) -> None:
        try:
            self._custody.mark(self.id, self.last_alarm)
        except OSError as error:
            raise self.full(error) from None
