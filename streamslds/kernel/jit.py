"""How the package compiles its numerical code."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

Flag, Int, Real = numba.boolean, numba.int64, numba.float64
Vector, Matrix, Stack = Real[::1], Real[:, ::1], Real[:, :, ::1]
Strided, Block = Real[:], Real[:, :]

# numba checks only a function's own file for changes, but its cache holds the kernel code it calls.
_KERNEL = hashlib.sha256(
    b"".join(
        path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")) if path.stem != "window"
    )
).hexdigest()[:8]


def compiled(*arguments: Any, inner: bool = False) -> Callable[[F], F]:
    """Compile a function for these argument types at import, so that no sample waits for the compiler.

    The result is cached on disk where a folder can be written. The function cannot allocate, which
    also spares its array views their reference counts. An `inner` one is not callable from Python.
    """
    options: dict[str, Any] = {
        "_nrt": False,
        "error_model": "numpy",
        "fastmath": {"contract", "reassoc"},
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": inner,
    }

    def decorate(function: F) -> F:
        function.__qualname__ += f"_{_KERNEL}"
        dispatcher = numba.njit(**options)(function)
        with suppress(RuntimeError):  # With no writable folder, every process compiles.
            dispatcher.enable_caching()
        dispatcher.compile(arguments)
        dispatcher.disable_compile()
        return dispatcher

    return decorate


def direct(function: F) -> F:
    """Return a compiled function without numba's look-up of its argument types, which takes microseconds.

    Nothing then checks the layout of its arrays, so pass only those that the package allocated.
    """
    return function.get_overload(function.signatures[0])  # type: ignore[attr-defined]
