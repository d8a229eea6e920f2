"""What waits for a stream's turn at its monitor."""

from dataclasses import dataclass
from typing import Any, Protocol

from streamslds.feed.entries import Entry


class Sender(Protocol):
    """Whoever waits to hear what became of its deliveries."""

    def durable(self, receipts: list[Any]) -> None: ...

    def failed(self, receipts: list[Any], reason: str) -> None: ...


@dataclass(slots=True)
class Delivery:
    """A message's checked entries for `Stream.offer`, which hold `size` samples."""

    entries: list[Entry]
    size: int
    sender: Sender | None = None
    receipt: Any = None
    weight: int = 0  # about how many bytes it takes in the backlog
