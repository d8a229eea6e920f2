"""Slices for the innermost compiled code: `rows(a, i, j)` is a[i:j], and `columns(a, i, j)` is a[:, i:j].

The bounds must satisfy 0 ≤ i ≤ j ≤ the size. An ordinary slice also counts negative bounds from the end and
clips them, which for a small plant takes about as long as the arithmetic.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from streamslds.support.arrays import Array


def rows(array: Array, start: int, stop: int) -> Array:
    """Return some rows of a matrix, or some entries of a vector."""
    return array[start:stop]


def columns(matrix: Array, start: int, stop: int) -> Array:
    """Return some columns of a matrix."""
    return matrix[:, start:stop]


@type_callable(rows)
def _type_of_rows(context: Any) -> Any:
    def type_of(array: Any, start: Any, stop: Any) -> Any:
        return array.copy(layout="C" if array.layout == "C" else "A")(array, types.intp, types.intp)

    return type_of


@type_callable(columns)
def _type_of_columns(context: Any) -> Any:
    def type_of(matrix: Any, start: Any, stop: Any) -> Any:
        return matrix.copy(layout="A")(matrix, types.intp, types.intp)

    return type_of


@lower_builtin(rows, types.Array, types.intp, types.intp)
def _write_rows(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _write_slice(context, builder, signature, values, axis=0)


@lower_builtin(columns, types.Array, types.intp, types.intp)
def _write_columns(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _write_slice(context, builder, signature, values, axis=1)


def _write_slice(context: Any, builder: Any, signature: Any, values: Any, axis: int) -> Any:
    array, start, stop = values
    view = cgutils.create_struct_proxy(signature.return_type)(context, builder, value=array)
    shape = cgutils.unpack_tuple(builder, view.shape)
    shape[axis] = builder.sub(stop, start)
    offset = builder.mul(start, builder.extract_value(view.strides, axis))
    first_byte = builder.gep(builder.bitcast(view.data, cgutils.voidptr_t), [offset])
    view.data = builder.bitcast(first_byte, view.data.type)
    view.shape = cgutils.pack_array(builder, shape)
    view.nitems = builder.mul(*shape) if len(shape) == 2 else shape[0]
    view.meminfo = view.meminfo.type(None)  # The slice borrows its memory, and must not outlive the array.
    return view._getvalue()
