"""Ending a command cleanly on SIGINT or SIGTERM."""

import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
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

    with _handling_stop_signals(handle):
        yield iterate()


@contextmanager
def interruptible() -> Iterator[None]:
    """Leave the block quietly on SIGINT or SIGTERM, wherever it has got to."""
    with _handling_stop_signals(signal.default_int_handler), suppress(KeyboardInterrupt):
        yield


@contextmanager
def _handling_stop_signals(handle: Callable[[int, FrameType | None], object]) -> Iterator[None]:
    """Python itself leaves SIGINT ignored in a command that a script has started in the background."""
    previous = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
