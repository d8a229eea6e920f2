"""Following the store's log of incidents, for each receiver from a stored position of its own."""

import logging
import time
from collections import deque
from concurrent import futures

from streamslds.service.notifications.notice import notice_of
from streamslds.service.notifications.receiver import Receiver
from streamslds.service.settings import Config
from streamslds.service.streams.engine import Engine, Group
from streamslds.service.wire import Message

log = logging.getLogger("streamslds.service")

_STORED_AS = "notify"  # among what the sources remember
_FIRST_PAUSE = 0.5  # seconds before a notice is tried again; it doubles with each failure
_LONGEST_PAUSE = 30.0
_LAST_WAIT = 1.0  # seconds given to the notices on their way when the service stops


class _Outbox:
    """One receiver's notices. They go one at a time, and `position` is the log's number of the last taken."""

    def __init__(self, receiver: Receiver, position: int, engine: Engine) -> None:
        self.receiver = receiver
        self.position = position
        self.failure: str | None = None
        self.sending: futures.Future[str | None] | None = None
        self._engine = engine
        self._page: deque[Message] = deque()  # the log's next entries
        self._pause = _FIRST_PAUSE
        self._retry_at = 0.0

    def collect(self) -> None:
        """Note the outcome of the notice on its way, if there is one by now."""
        if not (self.sending and self.sending.done()):
            return
        failure = self.sending.result()
        self.sending = None
        if failure:
            self._retry_at = time.monotonic() + self._pause
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
            if failure != self.failure:
                log.warning("notifications wait for %s: %s", self.receiver.name, failure)
        else:
            self.position = self._page.popleft()["number"]
            self._pause = _FIRST_PAUSE
            if self.failure:
                log.info("notifications reach %s again", self.receiver.name)
        self.failure = failure

    def send_next(self) -> None:
        if self.sending or time.monotonic() < self._retry_at:
            return
        incidents = self._engine.store.incidents
        if not self._page and self.position < incidents.last_change:
            self._page.extend(incidents.changes(self.position))
        while self._page and self._is_shelved(self._page[0]):
            self.position = self._page.popleft()["number"]
        if self._page:
            self.sending = self.receiver.send(notice_of(self._page[0]))

    def _is_shelved(self, change: Message) -> bool:
        """An operator may also have shelved the incident while its notice waited."""
        return change["shelved"] or self._engine.annunciator.is_shelved(change["stream"], change["id"])


class Notifier:
    """The service's loop calls `remember` before a commit and `send` after it, about ten times a second.

    So only what is durable is sent, and a receiver's position is stored before it is sent its next notice.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._outboxes: list[_Outbox] = []
        self._stored: dict[str, int] = engine.store.remembered(_STORED_AS) or {}  # positions, by receiver
        self._follow(self.plan(engine.config), self._stored)

    def plan(self, config: Config) -> list[Receiver]:
        """Make the receivers of a configuration. This raises whatever there is to refuse."""
        receivers = [
            Receiver(address, number, salt=self._engine.store.id, insecure=config.insecure)
            for number, address in enumerate(config.notify, 1)
        ]
        return list({receiver.key: receiver for receiver in receivers}.values())

    def follow(self, receivers: list[Receiver]) -> None:
        """Change to the receivers that `plan` gave."""
        self._follow(receivers, self._positions())

    def remember(self, group: Group) -> None:
        for outbox in self._outboxes:
            outbox.collect()
        if (positions := self._positions()) != self._stored:
            self._stored = group.remembered[_STORED_AS] = positions

    def send(self) -> None:
        for outbox in self._outboxes:
            outbox.send_next()

    def finish(self) -> None:
        """Give the notices on their way a moment, lest they be sent again. Inside a transaction."""
        futures.wait([outbox.sending for outbox in self._outboxes if outbox.sending], _LAST_WAIT)
        for outbox in self._outboxes:
            outbox.collect()
        self._engine.store.remember(_STORED_AS, self._positions())

    def status(self) -> list[Message]:
        incidents = self._engine.store.incidents
        return [
            {
                "receiver": each.receiver.name,
                "waiting": incidents.count_after(each.position),
                "failure": each.failure,
            }
            for each in self._outboxes
        ]

    def _positions(self) -> dict[str, int]:
        return {outbox.receiver.key: outbox.position for outbox in self._outboxes}

    def _follow(self, receivers: list[Receiver], positions: dict[str, int]) -> None:
        # An address that takes another's place is most likely its correction, and gets what that one missed.
        keys = {receiver.key for receiver in receivers}
        of_removed = [position for key, position in positions.items() if key not in keys]
        start = min(of_removed, default=self._engine.store.incidents.last_change)
        running = {outbox.receiver.key: outbox for outbox in self._outboxes}
        self._outboxes = []
        for receiver in receivers:
            position = positions.get(receiver.key, start)
            outbox = running.get(receiver.key) or _Outbox(receiver, position, self._engine)
            outbox.receiver = receiver  # its number in the list may have changed
            self._outboxes.append(outbox)
