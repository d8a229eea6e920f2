"""What a backup leaves on the disk."""

import os
import signal
import subprocess
import sys
from contextlib import closing

import pytest

from streamslds.service.storage.backup import backup
from streamslds.service.storage.store import Store
from tests.service.harness import PATIENCE, child, until

# A backup that stands still once its draft is written, until it is killed.
STALLING = """
import os, sys, time
from pathlib import Path
from streamslds.service.storage.backup import backup

def stall(descriptor):
    print(flush=True)
    time.sleep(600)

os.fsync = stall
backup(Path(sys.argv[1]), Path(sys.argv[2]), replace=True)
"""


@pytest.fixture
def store(tmp_path):
    path = tmp_path / "plant.sqlite"
    with closing(Store(path, 10)) as store, store.transaction():
        pass
    return path


@pytest.fixture
def copy(tmp_path):
    (tmp_path / "backups").mkdir()
    return tmp_path / "backups" / "monday.sqlite"


def test_the_copy_is_synced_and_then_its_folder(store, copy, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, copy.exists())))
    backup(store, copy)
    assert synced == [(copy.stat().st_ino, False), (copy.parent.stat().st_ino, True)]
    assert os.listdir(copy.parent) == [copy.name]


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM], ids=lambda how: how.name)
def test_a_killed_backup_leaves_only_the_earlier_copy(store, copy, how):
    copy.write_text("earlier")
    with child([sys.executable, "-c", STALLING, store, copy], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        in_progress = os.listdir(copy.parent)
        process.send_signal(how)
        process.wait(PATIENCE)
    assert len(in_progress) == 2
    until(lambda: os.listdir(copy.parent) == [copy.name])
    assert copy.read_text() == "earlier"
