"""What a feed remembers of its samples, so that it knows one which comes again."""

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple
from zlib import crc32

MEMORY = 64  # recent samples known by their content, and periods within which a straggler is merely late


class Mark(NamedTuple):
    """A sample's time, or else its number, and its row."""

    key: float
    checksum: int


class Memory:
    """The marks of the latest samples of one numbering, and as `landmarks` those of samples 1, 2, 4, 8..."""

    def __init__(self) -> None:
        self.count = 0
        self.landmarks: list[Mark] = []
        # Checksums are seldom needed, so the recent rows are kept as they are until one is asked for.
        self.recent_keys: deque[float] = deque(maxlen=MEMORY)
        self._recent_rows: deque[bytes | int] = deque(maxlen=MEMORY)

    @property
    def before_landmark(self) -> int:
        """The number of samples that come before the next landmark."""
        return (1 << self.count.bit_length()) - self.count - 1

    def checksums(self, key: float | None) -> list[int]:
        """Return those of the samples that had this time or number."""
        recent = zip(self.recent_keys, self._recent_rows, strict=True)
        found = [_checksum(row) for own, row in recent if own == key]
        return found + [mark.checksum for mark in self.landmarks if mark.key == key]

    def add(self, key: float, row: bytes) -> bool:
        """Remember a sample, and tell whether it is a landmark."""
        self.recent_keys.append(key)
        self._recent_rows.append(row)
        self.count += 1
        is_power_of_two = self.count & (self.count - 1) == 0
        if is_power_of_two:
            self.landmarks.append(Mark(key, crc32(row)))
        return is_power_of_two

    def add_many(self, keys: Sequence[float], rows: bytes) -> None:
        """Remember some samples, whose rows lie end to end."""
        size = len(rows) // len(keys)
        place = self.before_landmark
        while place < len(keys):
            self.landmarks.append(Mark(keys[place], crc32(rows[place * size : (place + 1) * size])))
            place += self.count + place + 1
        self.count += len(keys)
        self.recent_keys.extend(keys[-MEMORY:])
        starts = range(0, len(rows), size)[-MEMORY:]
        self._recent_rows.extend([rows[start : start + size] for start in starts])

    def state(self) -> dict[str, Any]:
        """Return everything as plain values."""
        recent = list(zip(self.recent_keys, map(_checksum, self._recent_rows), strict=True))
        return {"recent": recent, "landmarks": self.landmarks, "count": self.count}

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`, into a new memory."""
        for key, checksum in state["recent"]:
            self.recent_keys.append(key)
            self._recent_rows.append(checksum)
        self.landmarks = [Mark(*mark) for mark in state["landmarks"]]
        self.count = state["count"]


def _checksum(row: bytes | int) -> int:
    """Of a restored row, only the checksum is left."""
    return row if isinstance(row, int) else crc32(row)
