"""The SQLite file that holds the checkpoints, the journal of samples since then, and the alarms."""

import secrets
import sqlite3
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from zlib import crc32

import msgpack

from streamslds.service.wire import PAGE, Message

VERSION = 1
_APPLICATION = int.from_bytes(b"SLDS")
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {VERSION};
CREATE TABLE store (id TEXT NOT NULL, trimmed INTEGER NOT NULL);
CREATE TABLE checkpoints (
    stream TEXT PRIMARY KEY, batch INTEGER NOT NULL, model TEXT NOT NULL, state BLOB NOT NULL);
CREATE TABLE journal (batch INTEGER PRIMARY KEY, body BLOB NOT NULL);
CREATE TABLE alarms (number INTEGER PRIMARY KEY, stream TEXT NOT NULL, body BLOB NOT NULL);
CREATE TABLE open_alarms (
    stream TEXT NOT NULL, kind TEXT NOT NULL, input TEXT NOT NULL, body BLOB NOT NULL,
    PRIMARY KEY (stream, kind, input));
"""
_SCAN = 16 * PAGE  # alarms that one replay request may look through


class StoreError(OSError):
    """The store cannot be used. What was committed before is untouched."""


class Checkpoint(NamedTuple):
    batch: int  # the last batch of the journal that the state includes
    model: str  # its fingerprint
    state: bytes


class Store:
    """One service's durable state. Writes belong inside `transaction`."""

    def __init__(self, path: Path, keep_alarms: int) -> None:
        self.path, self._keep_alarms = path, keep_alarms
        log = Path(f"{path}-wal")
        if log.exists() and log.stat().st_size and not (path.exists() and path.stat().st_size):
            raise self.damaged(f"it is empty or gone, but its log {log.name} is not")
        with self._explained():
            self._db = sqlite3.connect(path, timeout=0, isolation_level=None)
        try:
            with self._explained():
                self._open()
        except BaseException:
            self._db.close()
            raise

    def _open(self) -> None:
        # The lock is held until the process ends, however it ends.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        new = not self._value("SELECT count(*) FROM sqlite_master")
        if not new and self._value("PRAGMA application_id") != _APPLICATION:
            raise StoreError(f"{self.path} is a database, but not a streamslds store")
        if not new and (version := self._value("PRAGMA user_version")) != VERSION:
            raise StoreError(
                f"the store {self.path} has format version {version}; this release reads {VERSION}"
            )
        # FULL syncs the log at every commit; fullfsync makes that reach the disk on macOS too.
        for pragma in ("journal_mode = WAL", "synchronous = FULL", "fullfsync = ON", "secure_delete = OFF"):
            self._db.execute(f"PRAGMA {pragma}")
        if new:
            self._db.executescript(
                f"BEGIN; {_SCHEMA} INSERT INTO store VALUES ('{secrets.token_hex(8)}', 0); COMMIT;"
            )
        if (verdict := self._value("PRAGMA integrity_check(1)")) != "ok":
            raise self.damaged(verdict.splitlines()[-1])
        rows = self._db.execute("SELECT id, trimmed FROM store").fetchall()
        if len(rows) != 1:
            raise self.damaged("its identity is missing")
        self.id, trimmed = rows[0]
        self.batch: int = self._value("SELECT max(batch) FROM journal") or trimmed
        if self._value("SELECT count(*) FROM journal") != self.batch - trimmed:
            raise self.damaged("part of its journal is missing")
        self.last_alarm: int = self._value("SELECT max(number) FROM alarms") or 0
        number = self._oldest_alarm() - 1
        for (body,) in self._db.execute("SELECT body FROM alarms ORDER BY number"):
            if self._unseal(body)["number"] != (number := number + 1):
                raise self.damaged(f"alarm {number} is missing")

    def close(self) -> None:
        self._db.close()

    def damaged(self, why: str) -> StoreError:
        return StoreError(
            f"the store {self.path} is damaged: {why}. Restore a copy, or move it aside to start afresh"
        )

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All that the block writes is on the disk when it ends, or none of it is."""
        before = self.batch, self.last_alarm
        with self._explained():
            try:
                self._db.execute("BEGIN")
                yield
                self._db.execute("COMMIT")
            except BaseException:
                self.batch, self.last_alarm = before
                self._db.rollback()
                raise

    def add_batch(self, samples: dict[str, list[Any]]) -> int:
        """Journal samples by stream, and return the bytes that they take."""
        self.batch += 1
        body = _seal(samples)
        self._db.execute("INSERT INTO journal VALUES (?, ?)", (self.batch, body))
        return len(body)

    def add_alarm(self, alarm: Message) -> Message:
        """Number an alarm and keep it."""
        self.last_alarm += 1
        alarm = alarm | {"store": self.id, "number": self.last_alarm}
        body, key = _seal(alarm), (alarm["stream"], alarm["kind"], alarm["input"] or "")
        self._db.execute("INSERT INTO alarms VALUES (?, ?, ?)", (self.last_alarm, alarm["stream"], body))
        self._db.execute("DELETE FROM alarms WHERE number <= ?", (self.last_alarm - self._keep_alarms,))
        if alarm["state"] == "raised":
            self._db.execute("REPLACE INTO open_alarms VALUES (?, ?, ?, ?)", (*key, body))
        else:
            self._db.execute("DELETE FROM open_alarms WHERE stream = ? AND kind = ? AND input = ?", key)
        return alarm

    def put_checkpoint(self, stream: str, model: str, state: bytes) -> None:
        """Keep a state that includes every batch so far."""
        self._db.execute("REPLACE INTO checkpoints VALUES (?, ?, ?, ?)", (stream, self.batch, model, state))

    def drop_checkpoint(self, stream: str) -> None:
        self._db.execute("DELETE FROM checkpoints WHERE stream = ?", (stream,))

    def trim(self, through: int) -> None:
        """Delete the batches that every checkpoint includes."""
        self._db.execute("DELETE FROM journal WHERE batch <= ?", (through,))
        self._db.execute("UPDATE store SET trimmed = ?", (through,))

    def checkpoint(self, stream: str) -> Checkpoint | None:
        query = "SELECT batch, model, state FROM checkpoints WHERE stream = ?"
        with self._explained():
            row = self._db.execute(query, (stream,)).fetchone()
        return None if row is None else Checkpoint(*row)

    def batches(self) -> Iterator[tuple[int, dict[str, list[Any]]]]:
        with self._explained():
            for batch, body in self._db.execute("SELECT batch, body FROM journal ORDER BY batch"):
                yield batch, self._unseal(body)

    def open_alarms(self) -> list[Message]:
        with self._explained():
            alarms = [self._unseal(body) for (body,) in self._db.execute("SELECT body FROM open_alarms")]
        return sorted(alarms, key=lambda alarm: alarm["number"])

    def replay(self, after: int, streams: Collection[str] | None) -> Message:
        """A page of the alarms after a number, as the fields of the reply."""
        with self._explained():
            oldest = self._oldest_alarm()
            start = min(max(after, oldest - 1), self.last_alarm)
            through, alarms = min(start + _SCAN, self.last_alarm), []
            query = "SELECT number, stream, body FROM alarms WHERE number > ? AND number <= ? ORDER BY number"
            for number, stream, body in self._db.execute(query, (start, through)):
                if streams is None or stream in streams:
                    alarms.append(self._unseal(body))
                if len(alarms) == PAGE:
                    through = number
                    break
        return {"too_old": after < oldest - 1, "oldest": oldest, "through": through, "alarms": alarms}

    def _oldest_alarm(self) -> int:
        return self._value("SELECT min(number) FROM alarms") or 1

    def _value(self, query: str) -> Any:
        return self._db.execute(query).fetchone()[0]

    def _unseal(self, sealed: Any) -> Any:
        if not isinstance(sealed, bytes) or len(sealed) < 5 or crc32(sealed[4:]).to_bytes(4) != sealed[:4]:
            raise self.damaged("a record's checksum is wrong")
        return msgpack.unpackb(sealed[4:])

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
                raise StoreError(f"the store {self.path} is in use by another service") from None
            if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
                raise StoreError(
                    f"cannot write to the store {self.path}: the disk is full or failing ({error}). "
                    "Every acknowledged sample is safe; free some space and start again"
                ) from None
            if code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM):
                raise StoreError(
                    f"cannot open the store {self.path} for writing; choose another place with --store"
                ) from None
            raise self.damaged(str(error)) from None
        except UnicodeDecodeError:
            raise self.damaged("it holds broken text") from None


def _seal(value: Any) -> bytes:
    """SQLite checks its own structure but not what is kept in it, so each record has a checksum."""
    body = msgpack.packb(value)
    return crc32(body).to_bytes(4) + body
