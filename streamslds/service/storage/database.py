"""What every user of a store's SQLite file needs: errors that name the cause, and checksummed records."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zlib import crc32

import msgpack

from streamslds.service.storage import schema

PATIENCE = 3.0  # seconds to wait for a lock, which a backup may hold for a moment


class StoreError(OSError):
    """The store cannot be used. What was committed before is untouched."""


class Database:
    """A connection to a store. It is used by one thread at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self.explained():
            self._db = sqlite3.connect(path, timeout=PATIENCE, isolation_level=None, check_same_thread=False)

    def close(self) -> None:
        self._db.close()

    def version(self) -> int:
        """The store's format version, or 0 if the file is empty."""
        if not self.value("SELECT count(*) FROM sqlite_master"):
            return 0
        if self.value("PRAGMA application_id") != schema.APPLICATION:
            raise StoreError(f"{self.path} is a database, but not a streamslds store")
        if not 1 <= (version := self.value("PRAGMA user_version")) <= schema.VERSION:
            raise StoreError(
                f"the store {self.path} has format version {version}; "
                f"this release reads 1 to {schema.VERSION}"
            )
        return version

    def check(self) -> None:
        if (verdict := self.value("PRAGMA integrity_check(1)")) != "ok":
            raise self.damaged(verdict.splitlines()[-1])

    def execute(self, statement: str, *values: Any) -> None:
        """Write, inside a transaction, which explains the errors."""
        self._db.execute(statement, values)

    def rows(self, query: str, *values: Any) -> Iterator[Any]:
        with self.explained():
            yield from self._db.execute(query, values)

    def value(self, query: str, *values: Any) -> Any:
        """The first column of the first row, or None."""
        with self.explained():
            row = self._db.execute(query, values).fetchone()
        return None if row is None else row[0]

    def records(self, query: str, *values: Any) -> Iterator[Any]:
        """What a query's one column of sealed records holds."""
        return (self.unseal(body) for (body,) in self.rows(query, *values))

    def unseal(self, sealed: Any) -> Any:
        body = memoryview(sealed)[4:] if isinstance(sealed, bytes) else b""
        if not body or crc32(body).to_bytes(4) != sealed[:4]:
            raise self.damaged("a record's checksum is wrong")
        return msgpack.unpackb(body, strict_map_key=False)

    def damaged(self, why: str) -> StoreError:
        return StoreError(
            f"the store {self.path} is damaged: {why}. Restore a copy, or move it aside to start afresh"
        )

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
                raise StoreError(f"the store {self.path} is in use by another service") from None
            if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
                raise self.full(error) from None
            if code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM):
                raise StoreError(
                    f"cannot open the store {self.path} for writing; choose another place with --store"
                ) from None
            raise self.damaged(str(error)) from None
        except UnicodeDecodeError:
            raise self.damaged("it holds broken text") from None

    def full(self, error: Exception) -> StoreError:
        return StoreError(
            f"cannot write to the store {self.path}: the disk is full or failing ({error}). "
            "Every acknowledged sample is safe; free some space and start again"
        )


def seal(value: Any) -> bytes:
    """SQLite checks its own structure but not what is kept in it, so each record has a checksum."""
    body = msgpack.packb(value)
    return crc32(body).to_bytes(4) + body
