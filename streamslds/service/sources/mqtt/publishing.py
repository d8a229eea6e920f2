"""Publishing the store's alarms as JSON, each at least once and in order."""

import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial

from streamslds.service import wire
from streamslds.service.sources.mqtt.link import Link, Publication
from streamslds.service.wire import Message
from streamslds.support.text import quoted

log = logging.getLogger("streamslds.service")


class Publisher:
    """Reads alarms from the store a page at a time, as any subscriber does, so that none wait in memory.

    Args:
        topics: By stream.
        ask: Sends a request to the service.
        position: The number through which the broker has taken the alarms, or None at the first start.
    """

    def __init__(
        self, topics: Mapping[str, str], ask: Callable[[Message], Future[Message]], position: int | None
    ) -> None:
        self._topics = topics
        self._ask = ask
        self._position = position
        # Alarms from before there was a topic for them are not published.
        self._first_status = ask({"type": "status", "streams": []}) if position is None else None
        self.rewind()

    @property
    def position(self) -> int | None:
        if self._position is None and self._first_status and self._first_status.done():
            return self._first_status.result()["last_alarm"]
        return self._position

    def rewind(self) -> None:
        """Begin again from `position`, for a new connection."""
        self._store_has_more = True
        self._next_page: Future[Message] | None = None
        self._page_end = 0
        self._unanswered = 0

    def notify(self) -> None:
        """The store has a new alarm. Any thread may call this."""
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
            request = {"type": "replay", "after": self._position, "streams": list(self._topics)}
            self._next_page = self._ask(request)
            self._next_page.add_done_callback(lambda _: link.wake())

    def _publish(self, page: Message, link: Link) -> None:
        if page["too_old"]:
            log.warning("alarms before number %d are no longer kept, and were not published", page["oldest"])
        self._page_end = page["through"]
        if page["through"] < page["last_alarm"]:
            self._store_has_more = True
        for alarm in page["alarms"]:
            self._unanswered += 1
            payload = wire.to_json(alarm).encode()
            link.publish(Publication(self._topics[alarm["stream"]], payload, partial(self._answered, alarm)))

    def _answered(self, alarm: Message, refusal: str | None) -> None:
        self._unanswered -= 1
        if refusal:  # to try again would hold up the other streams' alarms
            topic = quoted(self._topics[alarm["stream"]])
            log.warning("the broker refused alarm %d on %s: %s", alarm["number"], topic, refusal)
