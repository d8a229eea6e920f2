"""Named records, and matrices of changing size, for compiled code that cannot allocate."""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from streamslds.support.arrays import Array

Records = Any  # an array of records, or one of them; compiled code reads their fields as attributes


class _Fields(np.void):  # type: ignore[misc]
    """One record in plain Python. As in compiled code, a field hides NumPy's attribute of the same name.

    NumPy's own `record` does much the same, but is slow to read by `record["name"]`.
    """

    def __getattribute__(self, name: str) -> Any:
        is_field = name in super().__getattribute__("dtype").fields
        return self[name] if is_field else super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


class Record:
    """A kind of record with whole and real fields, whose arrays a checkpoint holds as plain numbers."""

    def __init__(self, *, whole: str = "", real: str = "") -> None:
        fields = [(name, "i8") for name in whole.split()] + [(name, "f8") for name in real.split()]
        self.dtype = np.dtype((_Fields, fields))
        self._count = len(fields)
        self._whole = (..., slice(len(whole.split())))
        self.one = numba.from_dtype(self.dtype)
        self.row = self.one[::1]
        self.table = self.one[:, ::1]

    def zeros(self, *shape: int) -> Records:
        return np.zeros(shape, self.dtype)

    def save(self, records: Records) -> Array:
        """Return the records' fields along one more axis."""
        words = self._words(records)
        saved = words.view(np.float64).copy()
        saved[self._whole] = words[self._whole]
        return saved

    def load(self, records: Records, saved: Array) -> None:
        """Undo `save`, in place."""
        words = self._words(records)
        words.view(np.float64)[...] = saved = saved.reshape(words.shape)
        with np.errstate(invalid="ignore"):
            words[self._whole] = saved[self._whole]

    def _words(self, records: Records) -> Any:
        return np.ndarray((*records.shape, self._count), np.int64, records)


def matrix(flat: Array, rows: int, columns: int) -> Array:
    """Return the start of a vector, which must be long enough, as a matrix."""
    return flat[: rows * columns].reshape(rows, columns)


@type_callable(matrix)
def _type_of_matrix(_: Any) -> Any:
    return lambda flat, rows, columns: flat.copy(ndim=2) if flat.layout == "C" else None


@lower_builtin(matrix, numba.types.Array, numba.int64, numba.int64)
def _write_matrix(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    flat, rows, columns = values
    vector = cgutils.create_struct_proxy(signature.args[0])(context, builder, value=flat)
    view = cgutils.create_struct_proxy(signature.return_type)(context, builder)
    view.data = vector.data
    view.itemsize = vector.itemsize
    view.nitems = builder.mul(rows, columns)
    view.shape = cgutils.pack_array(builder, [rows, columns])
    view.strides = cgutils.pack_array(builder, [builder.mul(columns, vector.itemsize), vector.itemsize])
    return view._getvalue()
