"""Named tuples of arrays that compiled code takes by their address, as C takes a pointer to a struct.

numba passes an ordinary tuple by value. Each of its arrays is then unpacked at every call from Python, and
copied at every call between compiled functions, which for the monitor is some hundreds of words each time.
Here a table holds each array's address and shape, and a function reads only the entries that it needs.
"""

from functools import cached_property
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

T = TypeVar("T", bound=type)

_WORD = ir.IntType(64)


def by_address(named_tuple: T) -> T:
    """Have compiled code take a `NamedTuple` of C-contiguous arrays by address. Only Python can make one."""
    names = {"__module__": named_tuple.__module__, "__doc__": named_tuple.__doc__}
    return type(named_tuple.__name__, (_Struct, named_tuple), names)  # type: ignore[return-value]


class _Struct:
    """What `by_address` adds to a named tuple."""

    @cached_property
    def _address(self: Any) -> int:
        """Make the table, which lives as long as the tuple and its arrays do, and return where it is."""
        if not all(array.flags.c_contiguous for array in self):
            raise TypeError(f"the arrays of a {type(self).__name__} must be C-contiguous")
        self._table = np.array(
            [word for array in self for word in (array.ctypes.data, *array.shape)], np.int64
        )
        return int(self._table.ctypes.data)

    def __int__(self) -> int:
        """Give compiled code the address. To ask by name, it would make a new string at every call."""
        return self._address

    def __getstate__(self) -> None:
        """A copy has other arrays, so it must make its own table."""


class _StructType(types.Type):
    """numba's type for such a tuple: the type of each array, and the place of its entry in the table."""

    def __init__(self, name: str, arrays: dict[str, Any]) -> None:
        self.arrays = arrays
        self.places = {}
        place = 0
        for field, array in arrays.items():
            self.places[field] = place
            place += 1 + array.ndim
        super().__init__(f"{name}({arrays})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """The short form of the name, which numba puts in the names of functions."""
        return self.name.partition("(")[0], ()


@typeof_impl.register(_Struct)
def _type_of_struct(struct: Any, _: Any) -> _StructType:
    arrays = {field: numba.typeof(array) for field, array in struct._asdict().items()}
    return _StructType(type(struct).__name__, arrays)


@register_model(_StructType)
class _PointerToTable(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _StructType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_StructType)
def _read_address(kind: _StructType, struct: Any, c: Any) -> NativeValue:
    table = cgutils.alloca_once(c.builder, _WORD.as_pointer())
    address = c.pyapi.number_long(struct)
    failed = cgutils.is_null(c.builder, address)
    with c.builder.if_then(c.builder.not_(failed)):
        c.builder.store(c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer()), table)
        c.pyapi.decref(address)
    return NativeValue(c.builder.load(table), is_error=failed)


@infer_getattr
class _TypeOfField(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, kind: _StructType, field: str) -> Any:  # type: ignore[override]
        return kind.arrays.get(field)


@lower_getattr_generic(_StructType)
def _write_field(context: Any, builder: Any, kind: _StructType, table: Any, field: str) -> Any:
    """Write the instructions that make an array from its entry in the table."""
    array = kind.arrays[field]
    words = [builder.load(builder.gep(table, [_WORD(kind.places[field] + k)])) for k in range(1 + array.ndim)]
    for word in words:
        # The table never changes, so LLVM may read it once for a whole loop.
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    address, *shape = words
    itemsize = _WORD(context.get_abi_sizeof(context.get_data_type(array.dtype)))
    strides = [itemsize]
    count = shape[-1]
    for size in reversed(shape[:-1]):
        strides.insert(0, builder.mul(count, itemsize))
        count = builder.mul(count, size)

    view = cgutils.create_struct_proxy(array)(context, builder)
    view.data = builder.inttoptr(address, view.data.type)
    view.itemsize = itemsize
    view.nitems = count
    view.shape = cgutils.pack_array(builder, shape)
    view.strides = cgutils.pack_array(builder, strides)
    return view._getvalue()
