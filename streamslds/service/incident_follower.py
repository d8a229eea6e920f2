"""A subscriber's place in the service's log of incidents."""

import math

from streamslds.service import wire
from streamslds.service.wire import Message

_CHECK = 1.0  # seconds between questions about entries that were missed


class IncidentFollower:
    """Says when to ask for the log's next entries, and picks the new ones from the answers.

    A publication may be dropped or come out of turn, so it serves only as a cue to ask at once.

    Attributes:
        fetched: The number through which the log has been read, or None to begin at the oldest that is kept.
        next_question: A time on the monotonic clock.
    """

    def __init__(self, streams: list[str] | None, after: int | None, store: str | None) -> None:
        self.fetched = after
        self.next_question = -math.inf
        self._streams = streams
        self._store = store

    def question(self, now: float) -> Message:
        self.next_question = now + _CHECK
        return wire.message("incident_replay", after=self.fetched or 0, streams=self._streams)

    def published(self, change: Message) -> None:
        if change["store"] != self._store or change["number"] > (self.fetched or 0):
            self.next_question = -math.inf

    def loss_shown_by(self, answer: Message) -> str | None:
        """Say which entries the service no longer has, if any, and move on to those that it has."""
        known_store = self._store
        self._store = answer["store"]
        if self.fetched is None:
            return None
        if known_store not in (None, self._store):
            loss = f"the service has a new store; incidents after {self.fetched} in the old one are unknown"
            self.fetched = None
        elif answer["after"] != self.fetched:  # the answer to an earlier question
            return None
        elif answer["last_change"] < self.fetched:
            loss = f"the log of incidents ends at {answer['last_change']}, before {self.fetched}"
            self.fetched = answer["last_change"]
        elif answer["too_old"]:
            loss = f"the log of incidents no longer has all the entries after {self.fetched}"
            self.fetched = None
        else:
            return None
        self.next_question = -math.inf
        return loss

    def news_in(self, answer: Message) -> list[Message]:
        fetched = self.fetched or 0
        if answer["after"] > fetched:  # it was asked before a loss moved the position back
            return []
        self.fetched = max(fetched, answer["through"])
        if self.fetched < answer["last_change"]:
            self.next_question = -math.inf
        return [change for change in answer["changes"] if change["number"] > fetched]
