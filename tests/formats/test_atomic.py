"""A write that fails names the user's file, and leaves the old one as it was."""

import errno
import os
from pathlib import Path

import pytest

from streamslds.formats.atomic import atomic_write


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("size", [1, 100_000])
def test_a_full_disk_names_the_file(size):
    with (
        pytest.raises(OSError, match="No space left on device: '/dev/full'"),
        atomic_write("/dev/full") as file,
    ):
        file.write("x" * size)


def test_a_failed_sync_names_the_file_and_keeps_the_old_one(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.EIO, "Input/output error")

    path = tmp_path / "out.csv"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError) as caught, atomic_write(path) as file:
        file.write("new")
    assert caught.value.filename == str(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_another_error_in_the_block_is_not_blamed_on_the_file(tmp_path):
    with pytest.raises(OSError) as caught, atomic_write(tmp_path / "out.csv"):
        raise OSError(errno.EIO, "Input/output error")
    assert caught.value.filename is None
