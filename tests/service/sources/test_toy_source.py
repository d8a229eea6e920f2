"""Two small sources, to show what a new one needs. Each line of a socket or a file is a sample."""

import json
import socket
from pathlib import Path

import pytest

from streamslds.service.sources import SCHEMES, remote
from streamslds.service.sources.base import Source, SourceState
from tests.service.harness import PATIENCE, PLANT, readings, unbroken, until

PORTS = {"lines": 7000}


class LineSource(remote.RemoteSource):
    SETTINGS = {"greeting": str}  # noqa: RUF012

    @classmethod
    def check(cls, stream, insecure):
        if not (remote.server(stream, PORTS).is_local or insecure):
            raise ValueError("lines are not encrypted, so the feed must be on a loopback address")

    def run_session(self):
        stream = next(iter(self.streams.values()))
        server = remote.server(stream, PORTS)
        with socket.create_connection((server.host, server.port), remote.TIMEOUT) as connection:
            connection.sendall(stream.source["greeting"].encode())
            self.state = SourceState(connected=True)
            for line in connection.makefile("rb"):
                if self.paused:
                    return
                for name in self.streams:
                    self.inlet.deliver(name, line)
        raise ConnectionError("the server hung up")


class FileSource(Source):
    """It follows a file that grows, and after a restart goes on from the last line that was durable."""

    def start(self):
        self._path = Path(next(iter(self.streams.values())).feed.removeprefix("file://"))
        self._position = self.inlet.remembered or 0
        self._paused = False
        self.state = SourceState(connected=True)

    def tick(self):
        with self._path.open("rb") as file:
            file.seek(self._position)
            for line in file:
                if self._paused or not line.endswith(b"\n"):
                    return
                self._position += len(line)
                for name in self.streams:
                    self.inlet.deliver(name, line, receipt=self._position)

    def remember(self, receipts):
        return receipts[-1] if receipts else None

    def pause(self):
        self._paused = True


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setitem(SCHEMES, "lines", f"{__name__}:LineSource")
    monkeypatch.setitem(SCHEMES, "file", f"{__name__}:FileSource")


def test_a_new_source_reconnects_and_its_samples_raise_alarms(serve):
    Y = readings(100)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE)
        address = f"lines://127.0.0.1:{listener.getsockname()[1]}"
        service = serve(PLANT, a={"feed": address, "greeting": "hello", "window": 5})
        for rows in (Y[:50], Y[50:]):
            with listener.accept()[0] as connection:
                assert connection.recv(5) == b"hello"
                lines = [json.dumps(row) for row in rows.tolist()]
                connection.sendall("\n".join([*lines, "no sample"]).encode())
    until(lambda: service.status()["counters"]["malformed"] == 2)
    assert (service.rows(100)[1] == Y).all()
    until(lambda: service.status()["source"]["detail"] == "connection refused")

    def outline(alarms):
        return [(alarm["index"], alarm["state"], alarm["input"]) for alarm in alarms]

    assert outline(service.ask("replay", after=0)["alarms"]) == outline(unbroken(Y)[1]) != []


def test_a_source_with_receipts_takes_each_line_once_across_a_restart(serve, tmp_path):
    Y, path = readings(60), tmp_path / "lines"
    lines = [json.dumps(row) + "\n" for row in Y.tolist()]
    path.write_text("".join(lines[:30]))
    service = serve(PLANT, a={"feed": f"file://{path}"})
    until(lambda: service.status()["index"] == 30)
    service.stop()
    path.write_text("".join([*lines, "no sample\n"]))
    service.start()
    until(lambda: service.status()["counters"]["malformed"])
    assert (service.rows(60)[1] == Y).all()
    assert service.status()["counters"]["samples"] == 60
