"""Counting what is refused, and reporting it at a bounded rate."""

import logging
import threading
import time
from typing import TYPE_CHECKING

from streamslds.support.text import printable, quoted

if TYPE_CHECKING:
    from streamslds.service.streams.served import ServedStream

log = logging.getLogger("streamslds.service")

PERIOD = 10.0  # seconds
LINES = 10  # in a period, and at most one from each source


class Complaints:
    """Logs the first complaint of each source in a period, and then how many more there were."""

    def __init__(self) -> None:
        self._lock = threading.Lock()  # keys are refused in the authenticator's thread
        self._sources: set[str] = set()
        self._unreported = 0
        self.totals = {"unroutable": 0, "refused_keys": 0}
        self._began = time.monotonic()

    def malformed(self, served: "ServedStream | None", reason: str) -> None:
        if served:
            served.malformed += 1
        else:
            self.totals["unroutable"] += 1
        self.add(f"skipped a message for {quoted(served.name)}" if served else "skipped a message", reason)

    def refused_key(self, reason: str) -> None:
        self.totals["refused_keys"] += 1
        self.add("refused a connection", reason)

    def add(self, source: str, text: str) -> None:
        with self._lock:
            if source in self._sources or len(self._sources) == LINES:
                self._unreported += 1
                return
            self._sources.add(source)
        log.warning("%s: %s", source, printable(text))

    def sum_up(self, *, final: bool = False) -> None:
        if final or time.monotonic() - self._began >= PERIOD:
            with self._lock:
                unreported = self._unreported
                self._unreported = 0
                self._sources.clear()
                self._began = time.monotonic()
            if unreported:
                log.warning("%d more messages or connections were refused", unreported)
