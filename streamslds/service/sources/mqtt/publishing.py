"""Publishing the store's alarms and incidents as JSON, each at least once and in order."""

import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial
from typing import NamedTuple

from streamslds.service import wire
from streamslds.service.sources.mqtt.link import Link, Publication
from streamslds.service.wire import Message
from streamslds.support.text import quoted

log = logging.getLogger("streamslds.service")


class StoredLog(NamedTuple):
    """One of the store's numbered logs, and the names under which it is published and replayed."""

    noun: str
    topic_setting: str
    position_key: str  # in what the source remembers
    request: str
    entries_field: str
    last_number_field: str


LOGS = (
    StoredLog("alarm", "alarm_topic", "published", "replay", "alarms", "last_alarm"),
    StoredLog(
        "incident message",
        "incident_topic",
        "published_incidents",
        "incident_replay",
        "changes",
        "last_change",
    ),
)


class Publisher:
    """Reads a log from the store a page at a time, as any subscriber does, so that nothing waits in memory.

    Args:
        topics: By stream.
        ask: Sends a request to the service.
        position: The number through which the broker has taken the log, or None at the first start.
    """

    def __init__(
        self,
        stored_log: StoredLog,
        topics: Mapping[str, str],
        ask: Callable[[Message], Future[Message]],
        position: int | None,
    ) -> None:
        self.stored_log = stored_log
        self._topics = topics
        self._ask = ask
        self._position = position
        # What was logged before there was a topic for it is not published, so ask where the log ends.
        past_the_end = {"type": stored_log.request, "after": 2**63 - 1}
        self._end_at_start = ask(past_the_end) if position is None else None
        self.rewind()

    @property
    def position(self) -> int | None:
        if self._position is None and self._end_at_start and self._end_at_start.done():
            return self._end_at_start.result()[self.stored_log.last_number_field]
        return self._position

    def rewind(self) -> None:
        """Begin again from `position`, for a new connection."""
        self._store_has_more = True
        self._next_page: Future[Message] | None = None
        self._page_end = 0
        self._unanswered = 0

    def notify(self) -> None:
        """The store has a new entry. Any thread may call this."""
        self._store_has_more = True

    def turn(self, link: Link) -> None:
        if self._next_page and self._next_page.done():
            self._publish(self._next_page.result(), link)
            self._next_page = None
        if self._next_page or self._unanswered or self.position is None:
            return
        self._position = max(self.position, self._page_end)
        if self._store_has_more:
            self._store_has_more = False
            request = {
                "type": self.stored_log.request,
                "after": self._position,
                "streams": list(self._topics),
            }
            self._next_page = self._ask(request)
            self._next_page.add_done_callback(lambda _: link.wake())

    def _publish(self, page: Message, link: Link) -> None:
        if page["too_old"]:
            log.warning("some %ss are no longer kept, and were not published", self.stored_log.noun)
        self._page_end = page["through"]
        if page["through"] < page[self.stored_log.last_number_field]:
            self._store_has_more = True
        for entry in page[self.stored_log.entries_field]:
            self._unanswered += 1
            payload = wire.to_json(entry).encode()
            link.publish(Publication(self._topics[entry["stream"]], payload, partial(self._answered, entry)))

    def _answered(self, entry: Message, refusal: str | None) -> None:
        self._unanswered -= 1
        if refusal:  # to try again would hold up the other streams
            topic = quoted(self._topics[entry["stream"]])
            log.warning(
                "the broker refused %s %d on %s: %s", self.stored_log.noun, entry["number"], topic, refusal
            )
