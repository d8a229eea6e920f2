"""Making results below 1e-308 zero while the smoother's loops run.

A covariance between two uncoupled parts of a plant decays until it is such a subnormal number, and rounding
then keeps it there. Many x86 processors take a hundred times as long over each operation that meets one.
So a compiled loop that runs for every sample is written as

    mode = flush_subnormals()
    ...
    restore_mode(mode)

On other processors, and in plain Python, these two do nothing.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamslds.kernel.jit import DISABLED

APPLIES = binding.get_process_triple().startswith("x86_64")
_WORD = ir.IntType(32)
_FLUSH_TO_ZERO = 0x8000  # a bit of the thread's control register, MXCSR


def _move_register(builder: Any, instruction: str, value: Any) -> Any:
    """Write an instruction that stores or loads MXCSR through a variable, and return the variable's value."""
    variable = cgutils.alloca_once_value(builder, value)
    if APPLIES:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
        builder.call(function, [builder.bitcast(variable, cgutils.voidptr_t)])
    return builder.load(variable)


@intrinsic
def _flush_subnormals(typing_context: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mode = _move_register(builder, "stmxcsr", _WORD(0))
        _move_register(builder, "ldmxcsr", builder.or_(mode, _WORD(_FLUSH_TO_ZERO)))
        return mode

    return types.uint32(), write


@intrinsic
def _restore_mode(typing_context: Any, mode: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _move_register(builder, "ldmxcsr", values[0])

    return types.void(types.uint32), write


flush_subnormals: Any = (lambda: 0) if DISABLED else _flush_subnormals
restore_mode: Any = (lambda mode: None) if DISABLED else _restore_mode
