"""The envelope around saved bytes."""

import struct
from zlib import crc32

import pytest

from streamslds.formats.envelope import ESTIMATOR, STREAM


@pytest.mark.parametrize(("envelope", "other"), [(ESTIMATOR, STREAM), (STREAM, ESTIMATOR)])
def test_it_opens_its_own_and_nothing_else(envelope, other):
    data = envelope.seal(b"body")
    assert envelope.open(memoryview(data)) == (envelope.version, b"body")
    for cut in range(len(data)):
        for bad in (data[:cut], data[:cut] + bytes([data[cut] ^ 1]) + data[cut + 1 :]):
            with pytest.raises(ValueError, match=r"damaged|are not"):
                envelope.open(bad)
    with pytest.raises(ValueError, match="are not"):
        envelope.open(other.seal(b"body"))
    later = envelope.version + 1
    with pytest.raises(ValueError, match=f"version {later}; upgrade"):
        envelope.open(envelope._replace(version=later).seal(b"body"))


def test_version_1_of_a_stream():
    data = b"streamslds stream\0" + struct.pack("<HI", 1, crc32(b"body")) + b"body"
    assert STREAM.open(data) == (1, b"body")
    with pytest.raises(ValueError, match="damaged"):
        STREAM.open(data[:-1])
