"""The numbering of each producer's run, which tells exactly what has been sent before."""

from typing import Any, NamedTuple

from streamslds.feed.counters import Counters
from streamslds.feed.policy import TRUST

SESSIONS = 16  # runs that are remembered, or two for each channel if that is more


class _Position(NamedTuple):
    last: int
    before_leap: int | None = None  # the number before the last, if that leapt and so may be wild


class Sessions:
    """Knows how far each session has come. Within a session the numbers only rise."""

    def __init__(self, channel_count: int, counters: Counters) -> None:
        self._capacity = max(SESSIONS, 2 * channel_count)
        self._counters = counters
        self._positions: dict[str, _Position] = {}  # the session that has been silent longest is first

    def has(self, session: str, seq: int) -> bool:
        """Tell whether a session has come as far as this number."""
        return session in self._positions and seq <= self._positions[session].last

    def expects(self, session: str, seq: int) -> bool:
        """Tell whether this is simply the session's next number."""
        return session in self._positions and seq == self._positions[session].last + 1

    def admit(self, session: str, seq: int) -> int | None:
        """Return how far the session's number rose: 0 for a duplicate, and None if the session is new."""
        position = self._positions.get(session)
        if position is None:
            if self._counters.samples:
                self._counters.restarts += 1
            if len(self._positions) >= self._capacity:
                del self._positions[next(iter(self._positions))]
            self.move(session, seq)
            return None
        step = seq - position.last
        if step < -TRUST and position.before_leap is not None and 0 < seq - position.before_leap <= TRUST:
            self._counters.wild += 1  # the numbers go on from before the leap
            step = 1
        elif step <= 0:
            self._counters.duplicates += 1
            self._counters.resent += 1
            return 0
        self.move(session, seq, position.last if step > TRUST else None)
        return step

    def move(self, session: str, seq: int, before_leap: int | None = None) -> None:
        """Note a session's last number."""
        self._positions.pop(session, None)
        self._positions[session] = _Position(seq, before_leap)

    def state(self) -> dict[str, Any]:
        """Return everything as plain values."""
        return dict(self._positions)

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`."""
        self._positions = {session: _Position(*position) for session, position in state.items()}
