"""The one envelope around saved bytes: a magic, a version in two bytes, the body, and their SHA-256."""

import hashlib
import struct
from typing import NamedTuple
from zlib import crc32

_DIGEST = 32
# Version 1 of a stream's state has this header instead: its own magic, the version and the body's CRC-32.
_STREAM_1_MAGIC = b"streamslds stream\0"
_STREAM_1_HEADER = struct.Struct(f"<{len(_STREAM_1_MAGIC)}sHI")


class Opened(NamedTuple):
    """What an envelope held."""

    version: int
    body: bytes | memoryview


class Envelope(NamedTuple):
    """A stored format: the `version` that it writes, and for messages what it holds and a `name` for that."""

    magic: bytes
    version: int
    content: str
    name: str

    def seal(self, body: bytes | memoryview) -> bytes:
        """Return the body in an envelope of the newest version."""
        data = b"".join((self.magic, self.version.to_bytes(2, "big"), body))
        return data + hashlib.sha256(data).digest()

    def open(self, data: bytes) -> Opened:
        """Undo `seal`, of this version or an earlier one. Raise ValueError for any other bytes."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"a saved state is bytes, not a {type(data).__name__}")
        data = bytes(data)
        start = len(self.magic) + 2
        if self is STREAM and data.startswith(_STREAM_1_MAGIC) and len(data) >= _STREAM_1_HEADER.size:
            _, version, checksum = _STREAM_1_HEADER.unpack_from(data)
            body = memoryview(data)[_STREAM_1_HEADER.size :]
            intact = crc32(body) == checksum
        elif data.startswith(self.magic):
            version = int.from_bytes(data[start - 2 : start], "big")
            body = memoryview(data)[start:-_DIGEST]
            intact = hashlib.sha256(memoryview(data)[:-_DIGEST]).digest() == data[-_DIGEST:]
        else:
            raise ValueError(f"these bytes are not {self.content}")
        if not intact:
            raise ValueError(f"{self.name} is damaged: its checksum does not match")
        if not 1 <= version <= self.version:
            raise ValueError(
                f"{self.name} has version {version}; upgrade streamslds, which reads up to {self.version}"
            )
        return Opened(version, body)


ESTIMATOR = Envelope(b"streamslds-state", 3, "a saved streamslds state", "the saved state")
STREAM = Envelope(b"streamslds-stream", 3, "the saved state of a stream", "the stream's saved state")
