"""Pinging the broker, to learn that it is within reach and that it has our acknowledgements."""

import math
import time
from collections import deque
from collections.abc import Callable

PINGREQ = b"\xc0\x00"

# MQTT's own keep-alive shows a cut cable long after a sample has stopped waiting for its readings. So the
# broker is pinged when its messages pause for _LULL seconds, and counts as away while the answer is overdue.
_LULL = 0.5
_OVERDUE = 1.0


class Pings:
    """Says when a ping is due, and keeps track of the answers. The connection does the sending.

    A broker reads packets in order, so its answer to a ping shows that it has all that was sent before.
    """

    def __init__(self) -> None:
        self._unanswered: deque[list[Callable[[], None]]] = deque()  # what to call at each ping's answer
        self._for_next_ping: list[Callable[[], None]] = []
        self._interval = math.inf
        self._lull_ends = math.inf
        self._last_ping = time.monotonic()
        self._answer_due = math.inf
        self._reachable_since = math.inf

    @property
    def reachable_since(self) -> float:
        """The monotonic time since which the broker has been within reach, or infinity if it is not."""
        return math.inf if time.monotonic() > self._answer_due else self._reachable_since

    @property
    def next_due(self) -> float:
        """The monotonic time at which the next ping is due."""
        if self._for_next_ping and not self._unanswered:
            return -math.inf
        return min(self._lull_ends, self._last_ping + self._interval)

    def repeat_every(self, seconds: float) -> None:
        self._interval = seconds

    def when_received(self, callback: Callable[[], None]) -> None:
        """Call this once the broker is known to have all that has been sent so far."""
        self._for_next_ping.append(callback)

    def sent(self) -> None:
        self._unanswered.append(self._for_next_ping)
        self._for_next_ping = []
        self._last_ping = time.monotonic()
        self._answer_due = min(self._answer_due, self._last_ping + _OVERDUE)
        if self._last_ping >= self._lull_ends:
            self._lull_ends = math.inf

    def answered(self) -> None:
        for callback in self._unanswered.popleft() if self._unanswered else ():
            callback()

    def heard(self) -> None:
        """Note that bytes of any kind came from the broker."""
        self._reachable_since = min(self.reachable_since, time.monotonic())
        self._answer_due = math.inf

    def message_came(self) -> None:
        self._lull_ends = time.monotonic() + _LULL

    def disconnected(self) -> None:
        self._reachable_since = math.inf
