"""The saved state of an estimator: versioned bytes that hold options and float64 arrays, and no code."""

import io
from collections.abc import Mapping
from typing import Any

import msgpack
import numpy as np

from streamslds.formats.envelope import ESTIMATOR
from streamslds.support.arrays import Array

VERSION = ESTIMATOR.version
_LITTLE = np.dtype("<f8")


def pack(header: dict[str, Any], state: Mapping[str, Array]) -> bytes:
    """Return the header and the arrays as msgpack, in an envelope."""
    arrays = {
        name: [array.shape, array.astype(_LITTLE, copy=False).tobytes()] for name, array in state.items()
    }
    return ESTIMATOR.seal(msgpack.packb([header, arrays]))


def unpack(data: bytes) -> tuple[dict[str, Any], dict[str, Array]]:
    """Undo `pack`. The arrays are read-only, and the header gains the format's "version"."""
    version, body = ESTIMATOR.open(data)
    try:
        header, arrays = msgpack.unpackb(body, use_list=False)
        return dict(header, version=version), {
            name: np.frombuffer(raw, _LITTLE).reshape(shape) for name, (shape, raw) in arrays.items()
        }
    except (ValueError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError(f"the saved state is damaged: {error}") from None


def header(data: bytes) -> tuple[bytes, Any]:
    """Return the magic with the version, and the header, of bytes that are known to be intact."""
    file = io.BytesIO(data)
    version = file.read(len(ESTIMATOR.magic) + 2)
    reader = msgpack.Unpacker(file, read_size=1024)
    reader.read_array_header()
    return version, reader.unpack()


def nest(prefix: str, state: Mapping[str, Array]) -> dict[str, Array]:
    """Put a part's arrays under a prefix."""
    return {f"{prefix}/{name}": array for name, array in state.items()}


def part(prefix: str, state: Mapping[str, Array]) -> dict[str, Array]:
    """Undo `nest`."""
    start = f"{prefix}/"
    return {name.removeprefix(start): array for name, array in state.items() if name.startswith(start)}
