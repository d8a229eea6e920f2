"""Two small files beside a store, which keep a second service out and show when a copy was put back.

The mark holds the highest alarm number ever published from this place, so a store that ends before it is an
older copy. A whole folder put back brings an older mark too, but it cannot bring the lock file's inode and
change time, which the mark also holds.

A copy may run beside its original, and must not take over the original's sessions with brokers. So a store
that proves to be a copy gets a `home`, made from its machine's name and its path, which ends the mark.
"""

import hashlib
import os
import socket
import sqlite3
import struct
import time
from pathlib import Path

_MARK = struct.Struct("<16sQqq")  # the store's identity, the lock's inode and change time, the alarm number


class Custody:
    """Holds the lock until `close`, or until the process ends, however it ends.

    Attributes:
        home: Empty for a store that was made in this place. `resume_after` sets it.
    """

    def __init__(self, store: Path) -> None:
        store = store.resolve()
        self.home = ""
        self._home_of_a_copy = hashlib.sha256(os.fsencode(f"{socket.gethostname()}:{store}")).hexdigest()[:16]
        stem = store.name.replace(".", "-")
        lock = store.with_name(f"{stem}.lock")
        # An empty database gives SQLite's own lock, which works wherever the store does.
        self._lock = sqlite3.connect(lock, timeout=0, isolation_level=None, check_same_thread=False)
        try:
            self._lock.execute("PRAGMA journal_mode = OFF")
            self._lock.execute("BEGIN EXCLUSIVE")
            about = lock.stat()
            self._place = about.st_ino % 2**64, about.st_ctime_ns
            self._mark = open(store.with_name(f"{stem}.mark"), "r+b", 0, opener=_creating)  # noqa: SIM115
        except BaseException:
            self._lock.close()
            raise

    def resume_after(self, store: str, last_alarm: int, *, marked: bool) -> int:
        """The number after which alarms are sure to be new. `marked` is whether the store has had a mark."""
        self._mark.seek(0)
        found = self._mark.read()
        if len(found) >= _MARK.size:
            identity, inode, changed, highest = _MARK.unpack_from(found)
            if identity == store.encode():
                last_alarm, marked = max(last_alarm, highest), True
                if (inode, changed) == self._place:
                    self.home = found[_MARK.size :].decode(errors="replace")
                    return last_alarm
        if not marked:
            return last_alarm
        self.home = self._home_of_a_copy
        # Nothing says how far the numbers got. They never outrun the milliseconds since 1970 for long.
        return max(last_alarm, time.time_ns() // 10**6)

    def mark(self, store: str, last_alarm: int) -> None:
        self._mark.seek(0)
        self._mark.write(_MARK.pack(store.encode(), *self._place, last_alarm) + self.home.encode())
        self._mark.truncate()
        os.fsync(self._mark.fileno())

    def close(self) -> None:
        self._mark.close()
        self._lock.close()


def _creating(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_CREAT, 0o666)
