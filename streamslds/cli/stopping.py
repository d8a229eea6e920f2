"""Ending a live feed on a signal as if it had come to its end."""

import signal
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")


class _Stop(BaseException):
    pass


@contextmanager
def until_stopped(items: Iterable[T]) -> Iterator[Iterator[T]]:
    """Yield an iterator over `items` that ends on SIGINT or SIGTERM.

    A signal breaks off the wait for an item, but never the work on one, so nothing is left half done.
    """
    waiting = stopped = False

    def handle(number: int, frame: object) -> None:
        nonlocal stopped, waiting
        stopped = True
        if waiting:
            waiting = False
            raise _Stop

    def iterate() -> Iterator[T]:
        nonlocal waiting
        source = iter(items)
        while True:
            try:
                waiting = True
                if stopped:
                    break
                item = next(source)
                waiting = False
            except (StopIteration, _Stop):
                break
            yield item
        waiting = False

    previous = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield iterate()
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
