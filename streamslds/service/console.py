"""How other threads reach the service, whose state belongs to the one thread that runs its loop."""

import contextlib
import math
import socket
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from time import monotonic
from typing import NamedTuple

from streamslds.service.wire import Message

# Given a request's answer, which may be an error.
Reply = Callable[[Message], None]


class _Posted(NamedTuple):
    call: Callable[[], None]
    at: float  # on the monotonic clock


class Mailbox:
    """Calls that any thread may leave, and the service's loop makes in order. The loop polls `fileno`."""

    def __init__(self) -> None:
        self._calls: deque[_Posted] = deque()
        # A byte written to one end wakes the loop, which polls the other.
        self._loop_end, self._posting_end = socket.socketpair()
        self._loop_end.setblocking(False)
        self._posting_end.setblocking(False)
        self._has_woken = False

    def __len__(self) -> int:
        return len(self._calls)

    @property
    def waiting_since(self) -> float:
        """When the oldest call that waits was posted, on the monotonic clock. Infinite if none waits."""
        return self._calls[0].at if self._calls else math.inf

    def fileno(self) -> int:
        return self._loop_end.fileno()

    def post(self, call: Callable[[], None]) -> None:
        self._calls.append(_Posted(call, monotonic()))
        if not self._has_woken:
            self._has_woken = True
            with contextlib.suppress(OSError):  # the service has stopped
                self._posting_end.send(b"\0")

    def run(self, deadline: float) -> None:
        """Make the calls that wait, until this time on the monotonic clock."""
        with contextlib.suppress(BlockingIOError):
            self._loop_end.recv(4096)
        self._has_woken = False
        while self._calls:
            self._calls.popleft().call()
            if monotonic() > deadline:
                return

    def close(self) -> None:
        self._loop_end.close()
        self._posting_end.close()


class Console:
    """The requests of docs/wire-format.md for threads inside the service, such as the live page's."""

    def __init__(self, mailbox: Mailbox, answer: Callable[[Message, str, Reply], None]) -> None:
        self._mailbox = mailbox
        self._answer = answer

    def ask(self, request: Message, by: str = "page") -> "Future[Message]":
        """Return the answer to come, or a ValueError. An action is recorded as `by`'s.

        A service that has stopped never answers, so wait with a time-out.
        """
        future: Future[Message] = Future()

        def reply(answer: Message) -> None:
            if not future.set_running_or_notify_cancel():
                return
            if answer["type"] == "error":
                future.set_exception(ValueError(answer["reason"]))
            else:
                future.set_result(answer)

        self._mailbox.post(partial(self._answer, request, by, reply))
        return future
