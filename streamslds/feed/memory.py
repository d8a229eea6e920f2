"""What a feed remembers of its samples, so that it knows one which comes again."""

import struct
from collections import deque
from typing import Any
from zlib import crc32

import numpy as np

MEMORY = 64  # recent samples known by their content, and periods within which a straggler is merely late
_TIME = struct.Struct("=d")

Mark = tuple[float, int]  # a sample's time, or else its number, and the checksum of its row


class Memory:
    """The marks of the latest samples of one numbering, and as `landmarks` those of samples 1, 2, 4, 8..."""

    def __init__(self) -> None:
        self.count = 0
        self.landmarks: list[Mark] = []
        self._recent: deque[Mark] = deque(maxlen=MEMORY)
        # The times and rows of later samples, whose checksums are seldom needed, and the count of those.
        self._later: list[tuple[bytes, bytes]] = []
        self._unmarked = 0

    @property
    def recent(self) -> deque[Mark]:
        """The marks of the latest samples."""
        if self._later:
            stamps, rows = map(b"".join, zip(*self._later, strict=True))
            keys, size = np.frombuffer(stamps)[-MEMORY:].tolist(), len(rows) // self._unmarked
            self._recent.extend(_marks(keys, rows[-MEMORY * size :]))
            self._later, self._unmarked = [], 0
        return self._recent

    @property
    def before_landmark(self) -> int:
        """The number of samples that come before the next landmark."""
        return (1 << self.count.bit_length()) - self.count - 1

    def checksums(self, key: float | None) -> list[int]:
        """Return those of the samples that had this place."""
        return [checksum for own, checksum in (*self.recent, *self.landmarks) if own == key]

    def add(self, key: float, row: bytes) -> bool:
        """Remember a sample, and tell whether it is a landmark."""
        mark = key, crc32(row)
        if self._later and type(key) is float:
            self._defer(_TIME.pack(key), row)
        else:
            self.recent.append(mark)
        self.count += 1
        if self.count & (self.count - 1):
            return False
        self.landmarks.append(mark)
        return True

    def add_many(self, keys: bytes | range, rows: bytes) -> None:
        """Remember some samples, by their packed times or their numbers."""
        count = len(keys) if isinstance(keys, range) else len(keys) // _TIME.size
        size, k = len(rows) // count, self.before_landmark
        while k < count:
            key = keys[k] if isinstance(keys, range) else _TIME.unpack_from(keys, k * _TIME.size)[0]
            self.landmarks.append((key, crc32(rows[k * size : (k + 1) * size])))
            k += self.count + k + 1
        self.count += count
        if isinstance(keys, range):
            self.recent.extend(_marks(keys[-MEMORY:], rows[-MEMORY * size :]))
        else:
            self._defer(keys[-MEMORY * _TIME.size :], rows[-MEMORY * size :])

    def state(self) -> dict[str, Any]:
        """Return everything as plain values."""
        return {"_recent": list(self.recent), "_landmarks": self.landmarks, "_run": self.count}

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`, into a new memory."""
        self._recent.extend(state["_recent"])
        self.landmarks, self.count = list(state["_landmarks"]), state["_run"]

    def _defer(self, stamps: bytes, rows: bytes) -> None:
        later = self._later
        later.append((stamps, rows))
        self._unmarked += len(stamps) // _TIME.size
        while self._unmarked > 2 * MEMORY:
            self._unmarked -= len(later.pop(0)[0]) // _TIME.size


def _marks(keys: list[float] | range, rows: bytes) -> list[Mark]:
    size = len(rows) // len(keys)
    return [(key, crc32(rows[k * size : (k + 1) * size])) for k, key in enumerate(keys)]
