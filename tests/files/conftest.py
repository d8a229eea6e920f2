import os
import threading
from contextlib import suppress
from types import SimpleNamespace

import pytest

from streamslds.files import LogOptions
from streamslds.files.log import open_log


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a log, from a file or, with `live`, from a pipe."""

    def read(content, names=None, *, live=False, longest_step=float("inf"), **options):
        data = content if isinstance(content, bytes) else content.encode()
        path = tmp_path / ("pipe" if live else "log.csv")
        path.unlink(missing_ok=True)

        def write():
            with suppress(BrokenPipeError):
                path.write_bytes(data)

        if live:
            os.mkfifo(path)
            threading.Thread(target=write, daemon=True).start()
        else:
            write()
        notes = []
        with open_log(
            path, LogOptions(**options), names, note=notes.append, longest_step=longest_step
        ) as log:
            rows = list(log)
        return SimpleNamespace(
            names=log.names,
            rows=rows,
            times=[row.time for row in rows],
            values=[[None if value != value else value for value in row.values] for row in rows],
            notes="\n".join(notes),
            log=log,
        )

    return read
