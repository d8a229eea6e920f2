"""What waits for a stream's turn at its monitor."""

from collections import deque
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

from streamslds.feed.entries import Entry
from streamslds.feed.stream import Stream

_MESSAGE_BYTES = 500  # that a message takes in memory besides its numbers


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


class Portion(NamedTuple):
    """The entries of one turn, the number of their samples, and the deliveries that they complete."""

    entries: list[Entry]
    size: int
    finished: list[Delivery]


class Numbers(NamedTuple):
    """The numbers of a message's samples, and that of the sample which its producer sent before them."""

    session: str
    first: int
    last: int
    after: int | None


class Admission(Enum):
    """What becomes of a producer's message. Unless it is admitted, the producer will send it again."""

    ADMITTED = auto()
    NO_ROOM = auto()
    OUT_OF_ORDER = auto()


class Backlog:
    """A stream's deliveries, and the operators' actions that must keep their place among them.

    Attributes:
        weight: About how many bytes the deliveries take in memory.
    """

    def __init__(self, channel_count: int) -> None:
        self.weight = 0
        self._sample_bytes = 8 * (1 + channel_count)
        self._items: deque[Any] = deque()
        self._last_queued: dict[str, int] = {}  # by session, the last number that has joined the backlog
        self._first_shed: dict[str, int] = {}  # by session, the first number for which there was no room

    def __len__(self) -> int:
        return len(self._items)

    def admit(self, numbers: Numbers, stream: Stream, *, has_room: bool) -> Admission:
        """Decide whether a producer's message may be added.

        No earlier message of its session may be missing: neither one that was shed for want of room, nor
        the one named by `after`, which a reconnection may have lost. To take this one first would make the
        missing one look like a duplicate when it is sent again.
        """
        session = numbers.session
        if not has_room:
            if not self._has_arrived(session, numbers.last, stream):
                self._first_shed.setdefault(session, numbers.first)
            return Admission.NO_ROOM
        first_shed = self._first_shed.get(session)
        if first_shed is not None and numbers.first > first_shed:
            return Admission.OUT_OF_ORDER
        if numbers.after is not None and not self._has_arrived(session, numbers.after, stream):
            return Admission.OUT_OF_ORDER
        if first_shed is not None and numbers.last >= first_shed:
            del self._first_shed[session]
        if numbers.last > self._last_queued.get(session, -1):
            self._last_queued[session] = numbers.last
        return Admission.ADMITTED

    def add(self, delivery: Delivery) -> None:
        delivery.weight = delivery.size * self._sample_bytes + _MESSAGE_BYTES
        self.weight += delivery.weight
        self._items.append(delivery)

    def add_action(self, action: Any) -> None:
        self._items.append(action)

    def take_action(self) -> Any:
        """Remove and return the action whose turn has come, or return None if a delivery is first."""
        if self._items and not isinstance(self._items[0], Delivery):
            return self._items.popleft()
        return None

    def take(self, limit: int, stream: Stream) -> Portion:
        """Remove up to `limit` samples, stopping at an action. A delivery that is too large is cut."""
        entries: list[Entry] = []
        finished: list[Delivery] = []
        size = 0
        while self._items and isinstance(delivery := self._items[0], Delivery):
            if size + delivery.size > limit:
                if not finished:
                    return Portion(_cut(delivery, limit, stream), limit, [])
                break
            entries += delivery.entries
            size += delivery.size
            self.weight -= delivery.weight
            finished.append(self._items.popleft())
        if not self._items:
            self._last_queued.clear()
        return Portion(entries, size, finished)

    def drop_deliveries(self) -> list[Delivery]:
        """Remove and return every delivery, and keep the actions."""
        deliveries = [item for item in self._items if isinstance(item, Delivery)]
        self._items = deque(item for item in self._items if not isinstance(item, Delivery))
        self._last_queued.clear()
        self.weight = 0
        return deliveries

    def _has_arrived(self, session: str, seq: int, stream: Stream) -> bool:
        return seq <= self._last_queued.get(session, -1) or stream.has(session, seq)


def _cut(delivery: Delivery, count: int, stream: Stream) -> list[Entry]:
    """Remove the entries of a delivery's first `count` samples, and return them."""
    delivery.size -= count
    taken: list[Entry] = []
    for place, entry in enumerate(delivery.entries):
        size = max(stream.size(entry), 1)
        if size > count:
            if count:
                head, delivery.entries[place] = stream.split(entry, count)
                taken.append(head)
            del delivery.entries[:place]
            break
        taken.append(entry)
        count -= size
    return taken
