"""Copying a store, whether or not a service has it open."""

import errno
import os
import secrets
import shutil
import sqlite3
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from streamslds.service.storage.database import Database, StoreError

# A program that says when it is ready, waits until its input closes, and then deletes a folder.
_CLEANER = """
import shutil, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
signal.signal(signal.SIGTERM, signal.SIG_IGN)
print(flush=True)
sys.stdin.read()
shutil.rmtree(sys.argv[1], ignore_errors=True)
"""


def backup(store: Path, copy: Path, *, replace: bool = False) -> None:
    """Write one self-contained file with all that the store had committed, or write nothing."""
    os.stat(store)  # SQLite would make a store that is not there
    if copy.exists() and any(own.exists() and copy.samefile(own) for own in (store, Path(f"{store}-wal"))):
        raise ValueError(f"{copy} is the store itself")
    if Path(f"{copy}-wal").exists():
        raise ValueError(f"{copy} has a log beside it, {copy.name}-wal, so a service may be using it")
    if os.path.lexists(copy) and not replace:
        raise FileExistsError(errno.EEXIST, "it is there already; --replace overwrites it", str(copy))
    with closing(Database(store)) as source:
        if not source.version():
            raise StoreError(f"{store} is empty")
        source.check()
        try:
            _write(source, copy)
        except (OSError, sqlite3.Error) as error:
            raise OSError(f"cannot write {copy}: {getattr(error, 'strerror', error)}") from None


def _write(source: Database, copy: Path) -> None:
    with _scratch_folder(copy) as folder:
        draft = folder / "draft"
        source.execute("VACUUM INTO ?", str(draft))
        with open(draft, "r+b") as written:
            os.fsync(written.fileno())
        shutil.copymode(source.path, draft)
        draft.replace(copy)
    _sync_folder(copy.parent)


@contextmanager
def _scratch_folder(beside: Path) -> Iterator[Path]:
    """A private folder that is deleted afterwards, even if this process is killed.

    SQLite writes only to a file that has a name, and a killed process deletes nothing. So a second process
    does it, when the pipe from this one closes.
    """
    folder = beside.with_name(f".{beside.name[:100]}.{secrets.token_hex(4)}.tmp").absolute()
    command = [sys.executable, "-I", "-S", "-c", _CLEANER, str(folder)]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True) as cleaner:
        assert cleaner.stdout is not None
        cleaner.stdout.readline()
        folder.mkdir(0o700)
        yield folder


def _sync_folder(folder: Path) -> None:
    """Make a new name in the folder outlast a power cut. Windows cannot open a folder to do so."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
