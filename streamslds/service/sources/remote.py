"""What the sources that dial a server share: its address, a password, and connecting again and again."""

import os
import random
import threading
import time
from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from streamslds.model.names import unknown
from streamslds.service import security
from streamslds.service.settings import StreamConfig
from streamslds.service.sources.base import Source, SourceState
from streamslds.service.sources.inlet import Inlet
from streamslds.support.text import printable, quoted

LOGIN_SETTINGS: dict[str, type] = {"username": str, "password_file": Path, "password_env": str}
TIMEOUT = 10.0  # seconds for a server to answer
_FIRST_PAUSE = 0.1  # seconds between attempts to connect; it doubles with each failure
_LONGEST_PAUSE = 10.0
_REFUSED_PAUSE = 1.0  # the longest while nothing listens, since such an attempt costs a server nothing
_LONGEST_PASSWORD = 65_535  # bytes, as MQTT allows
_LONGEST_CAUSE = 300  # characters


class Server(NamedTuple):
    scheme: str
    host: str
    port: int
    path: str

    @property
    def url(self) -> str:
        return f"{self.scheme}://{self._host_and_port}{self.path}"

    @property
    def is_local(self) -> bool:
        return security.is_local(f"tcp://{self._host_and_port}")

    @property
    def _host_and_port(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def server(stream: StreamConfig, ports: Mapping[str, int]) -> Server:
    """The server that a stream's feed names. `ports` has each scheme's usual port."""
    assert stream.feed is not None
    try:
        url = urlsplit(stream.feed)
        if url.hostname and url.port != 0:
            url.hostname.encode("idna")  # this raises for a name that no host can have
            return Server(url.scheme, url.hostname, url.port or ports[url.scheme], url.path)
    except ValueError:
        pass
    scheme, port = next(iter(ports.items()))
    raise ValueError(f"the feed {quoted(stream.feed)} is not an address like {scheme}://127.0.0.1:{port}")


def password(settings: Mapping[str, Any]) -> str | None:
    """Read the password from its file or variable. No error holds any of it."""
    path = settings.get("password_file")
    variable = settings.get("password_env")
    if path is None and variable is None:
        return None
    if path is not None and variable is not None:
        raise ValueError("give password_file or password_env, not both")
    if "username" not in settings:
        raise ValueError("a password needs a username")
    # No error quotes either setting, since a likely mistake is to write the password itself there.
    where = (
        "the file that password_file names" if path else "the environment variable that password_env names"
    )
    try:
        found = path.read_text("utf-8-sig").rstrip("\r\n") if path else os.environ.get(variable or "", "")
        size = len(found.encode())
    except OSError as error:
        raise ValueError(f"cannot read {where}: {error.strerror}") from None
    except UnicodeError:
        raise ValueError(f"{where} is not UTF-8 text") from None
    if size == 0:
        raise ValueError(f"{where} holds no password")
    if size > _LONGEST_PASSWORD:
        raise ValueError(f"{where} holds more than a password")
    return found


def tags(stream: StreamConfig) -> dict[str, str]:
    """The `tags` table: the server's name for each channel."""
    table = stream.source.get("tags", {})
    channels = (*stream.model.sensors, *stream.model.commands)
    for channel, tag in table.items():
        if channel not in channels:
            raise ValueError(f"tags: {unknown('channel', channel, channels)}")
        if not isinstance(tag, str):
            raise ValueError(f"the tag of {quoted(channel)} must be text in quotes")
    return table


class RemoteSource(Source):
    """Runs `run_session` in a thread, and again whenever it fails, with the cause as the source's state.

    Attributes:
        paused: Once this is true, the session must deliver nothing more.
        closing: Once this is set, the session should end.
    """

    def __init__(self, streams: dict[str, StreamConfig], inlet: Inlet) -> None:
        super().__init__(streams, inlet)
        self.paused = False
        self.closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name=type(self).__name__, daemon=True)

    @abstractmethod
    def run_session(self) -> None:
        """Connect, set `state`, and deliver to `inlet`. Return once `closing` is set, or raise why not."""

    def start(self) -> None:
        self._thread.start()

    def pause(self) -> None:
        self.paused = True

    def close(self) -> None:
        self.closing.set()
        if self._thread.is_alive():
            self._thread.join(2)  # a server that does not answer must not hold the service up

    def _run(self) -> None:
        pause = _FIRST_PAUSE
        while not self.closing.is_set():
            began = time.monotonic()
            try:
                self.run_session()
            except Exception as error:  # whatever the library raises, the source must go on
                self.state = SourceState(connected=False, detail=_cause(error))
                if isinstance(error, ConnectionRefusedError):
                    pause = min(pause, _REFUSED_PAUSE)
            if time.monotonic() - began > 2 * TIMEOUT:  # the connection had been working
                pause = _FIRST_PAUSE
            self.closing.wait(pause * random.uniform(0.5, 1))  # so that many clients do not return at once
            pause = min(2 * pause, _LONGEST_PAUSE)


def _cause(error: Exception) -> str:
    if isinstance(error, ConnectionRefusedError):
        return "connection refused"
    if isinstance(error, TimeoutError) and not error.args:
        return f"no answer for {TIMEOUT:g} seconds"
    return printable(getattr(error, "strerror", None) or str(error) or type(error).__name__)[:_LONGEST_CAUSE]
