"""Patterns by which compiled code reads the numbers of msgpack samples that are all spelt alike.

A pattern has the bytes of a sample, with -1 - column in place of each number. The columns are the sensors,
the commands, the time, and then any whole numbers.
"""

import math
import struct
from functools import lru_cache
from typing import Any

import msgpack
import numba
import numpy as np
from numpy.typing import NDArray

from streamslds.kernel.jit import Int, Vector, compiled
from streamslds.service.wire import Message
from streamslds.support.arrays import Array

Bytes = NDArray[np.uint8]
Pattern = NDArray[np.int32]
BYTES, PATTERN = numba.uint8[::1], numba.int32[::1]

# msgpack's type bytes. Whole numbers of 1, 2, 4 and 8 bytes follow each of the last two.
_NIL, _FLOAT32, _FLOAT64, _UINT8, _INT8 = 0xC0, 0xCA, 0xCB, 0xCC, 0xD0
_EXACT = 2**53
_MARK = 0xC1  # begins each stand-in for a number. No UTF-8 text has this byte.

# Each field of a message, with its names, the length of its list, or else the type of its value.
Spelling = tuple[tuple[str, tuple[str, ...] | int | type], ...]


def spelling(found: Message) -> Spelling:
    return tuple(
        [
            (k, len(v) if type(v) is list else tuple(v) if type(v) is dict else type(v))
            for k, v in found.items()
        ]
    )


def stand_in(column: int) -> float:
    """A number whose bytes are three marks and then the column."""
    return struct.unpack(">d", bytes([_MARK] * 3) + column.to_bytes(5))[0]


def pattern(message: Message) -> list[int]:
    """The pattern of a message that has stand-ins."""
    head, *rest = msgpack.packb(message).split(bytes([_FLOAT64, _MARK, _MARK, _MARK]))
    found = [*head]
    for piece in rest:
        found += -1 - int.from_bytes(piece[:5]), *piece[5:]
    return found


@lru_cache(maxsize=256)
def stand_ins(spelt: Spelling, sensors: tuple[str, ...], commands: tuple[str, ...]) -> Message | None:
    """A sample's own fields with stand-ins, if it has every sensor and any time is a number."""
    fields = {name: form for name, form in spelt if form is not type(None)}
    names, sample = sensors + commands, dict[str, Any]()
    numbers = {name: stand_in(column) for column, name in enumerate(names)}
    named = type(fields.get("y")) is tuple and "commands" not in fields
    for field, expected in (("y", names if named else sensors), ("commands", commands)):
        if (form := fields.get(field)) == len(expected):
            sample[field] = [numbers[name] for name in expected]
        elif isinstance(form, tuple) and set(form) == set(expected):
            sample[field] = {name: numbers[name] for name in form}
        elif field == "y" or form is not None:
            return None
    if fields.get("time") in (float, int):
        sample["time"] = stand_in(len(names))
    elif "time" in fields:
        return None
    return sample


@compiled(BYTES, Int, PATTERN, Vector, Int, inner=True)
def match(body: Bytes, at: int, pattern: Pattern, out: Array, width: int) -> int:
    """Read a sample of so many channels into `out`. Return where it ends, or -1 if it breaks the pattern.

    What is absent or nil is NaN.
    """
    for column in range(width + 1):
        out[column] = math.nan
    for k in range(len(pattern)):
        if not 0 <= at < len(body):
            return -1
        tag, at, column = int(body[at]), at + 1, -1 - pattern[k]
        if column < 0:
            if tag != pattern[k]:
                return -1
        elif tag < 0x80 or tag >= 0xE0:
            out[column] = tag if tag < 0x80 else tag - 256
        elif tag != _NIL or column > width:
            size = 8 if tag == _FLOAT64 else 4 if tag == _FLOAT32 else 1 << (tag & 3)
            if not (_FLOAT32 if column <= width else _UINT8) <= tag < _INT8 + 4 or at + size > len(body):
                return -1
            bits = int(body[at])
            if bits >= 0x80 and not _UINT8 <= tag < _UINT8 + 3:
                bits -= 256
            for i in range(1, size):
                bits = bits << 8 | int(body[at + i])
            at += size
            if tag == _FLOAT64:
                out[column] = np.int64(bits).view(np.float64)
            elif tag == _FLOAT32:
                out[column] = np.int32(bits).view(np.float32)
            elif (0 if tag < _INT8 else -_EXACT) <= bits <= _EXACT:
                out[column] = bits
            else:
                return -1
    return at
