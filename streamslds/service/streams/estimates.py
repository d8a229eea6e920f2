"""The monitor's tables as `filtered` and `smoothed` publications.

Packing them from Python's lists would cost as much as the monitor does, so their numbers are written as
msgpack by compiled code.
"""

from typing import Any, NamedTuple

import msgpack
import numba
import numpy as np
from numpy.typing import NDArray

from streamslds.alarms.table import FINAL_TIME, SCORE, MonitorTable
from streamslds.kernel.estimates import Estimate
from streamslds.kernel.jit import Int, Matrix, Real, Strided, Vector, compiled, direct
from streamslds.model import Model
from streamslds.service import wire
from streamslds.service.wire import PAGE
from streamslds.support.arrays import Array

Bytes = NDArray[np.uint8]
Indices = NDArray[np.int64]
_BYTES, _INDICES, _TABLE = numba.uint8[::1], Int[:], numba.uint8[:, ::1]

# msgpack's type bytes.
_FIXARRAY, _NIL, _BIN32, _FLOAT64, _UINT64, _ARRAY32 = 0x90, 0xC0, 0xC6, 0xCB, 0xCF, 0xDD
_NAMES = ("index", "time", "values", "probability", "score", "cleaned")
_INDEX, _TIME, _VALUES, _PROBABILITY, _SCORE, _CLEANED = range(len(_NAMES))
_KEYS = np.array([list(msgpack.packb(name).ljust(12)) for name in _NAMES], np.uint8)
_ACTIVE = msgpack.packb("active")
_NONE_ACTIVE = [msgpack.packb([()] * count) for count in range(PAGE + 1)]
_pack = msgpack.Packer().pack  # making one costs more than a small message
_EVERY_ROW = np.arange(PAGE)


class _Kind(NamedTuple):
    topic: bytes
    head: bytes  # how each body begins

    @classmethod
    def of(cls, message: wire.Message, more: int) -> "_Kind":
        """A message that is to have so many more fields."""
        packed = _pack(message)
        return cls(wire.topic(message["type"], message["stream"]), bytes([packed[0] + more]) + packed[1:])


class EstimatePacker:
    """Adds one stream's publications to a list of frames: a topic, its body, the next topic..."""

    def __init__(self, stream: str, model: Model) -> None:
        self._n, self._inputs, self._write = model.n, model.inputs, direct(_write)
        self._row_bytes = 64 + 9 * (2 * model.n + 3 * model.m + model.p)  # at most
        self._filtered, self._smoothed = (
            _Kind.of(wire.message(kind, stream=stream, n=model.n, m=model.m), fields)
            for kind, fields in (("filtered", 7), ("smoothed", 4))
        )

    def filtered(self, table: MonitorTable, frames: list[bytes]) -> None:
        """One estimate for each sample that came, and so none for a gap."""
        (topic, head), out, times, cleaned = self._filtered, table.out, table.times, table.columns.cleaned
        for start in range(0, len(table.rows), PAGE):
            rows = table.rows[start : start + PAGE]
            fields = self._fields(out, times, rows, table.first, 0, cleaned.start, cleaned.stop)
            active = msgpack.packb(self._active(table, rows)) if table.alarmed else _NONE_ACTIVE[len(rows)]
            frames += topic, b"".join((head, fields, _ACTIVE, active))

    def smoothed(self, table: MonitorTable, frames: list[bytes]) -> None:
        self._final(table.out[table.final_row :], table.first_final, table.columns.chance.stop, frames)

    def flushed(self, ended: list[Estimate], frames: list[bytes]) -> None:
        """The consecutive estimates that a monitor's `flush` gave."""
        rows: list[Any] = [(e.x, e.u, e.x_std, e.u_std, e.probability, [e.time]) for e in ended]
        self._final(np.array([np.concatenate(row) for row in rows], float), ended[0].index, 0, frames)

    def _final(self, out: Array, first: int, column: int, frames: list[bytes]) -> None:
        topic, head = self._smoothed
        for start in range(0, len(out), PAGE):
            page = out[start : start + PAGE]
            rows = _EVERY_ROW[: len(page)]
            frames += topic, head + self._fields(page, page[:, FINAL_TIME], rows, first + start, column, 0, 0)

    def _fields(self, table: Array, times: Array, rows: Indices, *places: int) -> memoryview:
        out = np.empty(128 + len(rows) * self._row_bytes, np.uint8)
        return out.data[: self._write(out, _KEYS, self._n, len(self._inputs), table, times, rows, *places)]

    def _active(self, table: MonitorTable, rows: Indices) -> list[Any]:
        """The names of the inputs in alarm, the strongest first."""
        names: list[Any] = [()] * len(rows)
        evidence = table.out[rows, table.columns.evidence]
        samples, inputs = np.nonzero(evidence > 0)
        order = np.argsort(-evidence[samples, inputs], kind="stable")
        for k, j in zip(samples[order].tolist(), inputs[order].tolist(), strict=True):
            names[k] += (self._inputs[j],)
        return names


@compiled(_BYTES, Int, Int, Int, Int, inner=True, inline=True)
def _tagged(out: Bytes, at: int, tag: int, value: int, size: int) -> int:
    """A type byte and a big-endian number of this size. Each writer returns where the next is to go."""
    part = out[at:]  # constant indices let the compiler store the bytes at once
    part[0] = tag
    for i in range(size):
        part[size - i] = (value >> 8 * i) & 255
    return at + 1 + size


@compiled(_BYTES, Int, Real, inner=True, inline=True)
def _float(out: Bytes, at: int, value: float) -> int:
    return _tagged(out, at, _FLOAT64, int(np.float64(value).view(np.int64)), 8)


@compiled(_BYTES, Int, _TABLE, Int, Int, Int, inner=True)
def _field(out: Bytes, at: int, keys: Bytes, key: int, tag: int, length: int) -> int:
    """A key, and the header of its list or its bytes."""
    size = 1 + int(keys[key, 0] & 31)
    for i in range(size):
        out[at + i] = keys[key, i]
    return _tagged(out, at + size, tag, length, 4)


@compiled(_BYTES, Int, Vector, inner=True)
def _list(out: Bytes, at: int, values: Array) -> int:
    width = len(values)
    at = _tagged(out, at, _FIXARRAY + width, 0, 0) if width < 16 else _tagged(out, at, _ARRAY32, width, 4)
    for j in range(width):
        at = _float(out, at, values[j])
    return at


@compiled(_BYTES, Int, Vector, inner=True)
def _little_endian(out: Bytes, at: int, values: Array) -> int:
    for j in range(len(values)):
        part, bits = out[at:], int(np.float64(values[j]).view(np.int64))
        for i in range(8):
            part[i] = (bits >> 8 * i) & 255
        at += 8
    return at


@compiled(_BYTES, _TABLE, Int, Int, Matrix, Strided, _INDICES, Int, Int, Int, Int)
def _write(
    out: Bytes,
    keys: Bytes,
    n: int,
    m: int,
    table: Array,
    times: Array,
    rows: Indices,
    first: int,
    x: int,
    cleaned: int,
    stop: int,
) -> int:
    """Write the fields of some rows of a table whose row 0 has the index `first`, and return their size.

    The estimates begin in the column `x`. With a `stop`, the scores and the `cleaned` readings go in too.
    """
    count, chance = len(rows), x + 2 * (n + m)
    at = _field(out, 0, keys, _INDEX, _ARRAY32, count)
    for k in range(count):
        at = _tagged(out, at, _UINT64, first + int(rows[k]), 8)
    at = _field(out, at, keys, _TIME, _ARRAY32, count)
    for k in range(count):
        seconds = times[rows[k]]
        at = _float(out, at, seconds) if seconds == seconds else _tagged(out, at, _NIL, 0, 0)
    at = _field(out, at, keys, _VALUES, _BIN32, 16 * count * (n + m))
    for k in range(count):
        at = _little_endian(out, at, table[rows[k], x:chance])
    at = _field(out, at, keys, _PROBABILITY, _ARRAY32, count)
    for k in range(count):
        at = _list(out, at, table[rows[k], chance : chance + m])
    if stop:
        at = _field(out, at, keys, _SCORE, _ARRAY32, count)
        for k in range(count):
            at = _float(out, at, table[rows[k], SCORE])
        at = _field(out, at, keys, _CLEANED, _ARRAY32, count)
        for k in range(count):
            at = _list(out, at, table[rows[k], cleaned:stop])
    return at
