"""The numbering of each producer's run, which tells exactly what has been sent before."""

from streamslds.feed.ordering import TRUST, Counters

SESSIONS = 16  # runs that are remembered, or two for each channel if that is more


class Sessions:
    """Knows how far each session has come. Within a session the numbers only rise."""

    def __init__(self, channels: int) -> None:
        self._most = max(SESSIONS, 2 * channels)
        # For each session: its last number, and the one before if the last was a lone leap.
        self.numbers: dict[str, tuple[int, int | None]] = {}

    def has(self, session: str, seq: int) -> bool:
        """Tell whether a session has come as far as this number."""
        return session in self.numbers and seq <= self.numbers[session][0]

    def expects(self, session: str, seq: int) -> bool:
        """Tell whether this is simply the session's next number."""
        return session in self.numbers and seq == self.numbers[session][0] + 1

    def admit(self, session: str, seq: int, counters: Counters) -> int | None:
        """Return how far the session's number rose: 0 for a duplicate, and None if the session is new."""
        known, step = self.numbers.get(session), None
        if known is None:
            counters.restarts += counters.samples > 0
            if len(self.numbers) >= self._most:
                del self.numbers[next(iter(self.numbers))]
        elif (step := seq - known[0]) <= 0:
            if known[1] is None or not 0 < seq - known[1] <= TRUST or step >= -TRUST:
                counters.duplicates += 1
                return 0
            counters.wild += 1
            step = 1
        self.move(session, seq, known[0] if known and step and step > TRUST else None)
        return step

    def move(self, session: str, seq: int, before: int | None = None) -> None:
        """Note a session's last number."""
        if len(self.numbers) > 1:
            self.numbers.pop(session, None)  # the one longest silent is the first to be forgotten
        self.numbers[session] = seq, before
