"""Two decorators that compile with numba, with the options that all of the numerical code shares.

`compiled` is the usual one. numba copies a function into each of its callers and optimises it again there,
and again in their callers, which takes a second each time for a large one. So those few are a `subroutine`,
which is compiled once and then called by its address, as a routine of BLAS would be.

Importing compiles nothing. A function is compiled, or loaded from numba's cache, when it is first needed.
An estimator calls `ready` on its functions when it is made, so that no sample waits for the compiler.
With NUMBA_DISABLE_JIT=1 everything runs as plain Python, for a debugger.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

from streamslds.kernel.deferred import Copied, Deferred, Subroutine

F = TypeVar("F", bound=Callable[..., Any])

# The types of arguments. Vector, Matrix and Stack are C-contiguous; Strided and Block may be any view.
Flag = numba.boolean
Int = numba.int64
Real = numba.float64
Nothing = numba.void
Vector = Real[::1]
Matrix = Real[:, ::1]
Stack = Real[:, :, ::1]
Strided = Real[:]
Block = Real[:, :]

DISABLED = bool(getattr(numba.config, "DISABLE_JIT", False))
_NOTICE = "Compiling for this machine, which takes some seconds. Later runs skip this."


def compiled(
    *types: Any, allocates: bool = False, inline: bool = False, nogil: bool = False
) -> Callable[[F], F]:
    """Compile a function for these argument types or, if none are given, for those that it is called with.

    Args:
        allocates: The function makes or returns arrays. Otherwise numba's allocator is turned off, and with
            it the counting of references to every view, which costs a small plant more than its arithmetic.
        inline: Its compiled callers always take it into their own code, which spares passing its arrays.
        nogil: Other threads may run during a call from Python. Taking the interpreter back from a busy
            thread takes milliseconds, so this is for long calls.
    """
    # `_nrt` is the option that numba.extending documents for turning the allocator off.
    return _decorator(
        lambda function: Copied(function, types, _nrt=allocates, forceinline=inline, nogil=nogil)
    )


def subroutine(*types: Any, returns: Any = Nothing) -> Callable[[F], F]:
    """Compile a large function once for all of its compiled callers. It can neither allocate nor raise."""
    return _decorator(lambda function: Subroutine(function, types, returns))


def ready(function: F) -> F:
    """Compile or load a function now, and return it without numba's look-up of its arguments' types.

    That look-up takes a tenth of a microsecond for each array. Without it nothing checks that the arguments
    have the declared types, so pass only arrays that the package allocated.
    """
    return function.unchecked() if isinstance(function, Deferred) else function


def announce_with(say: Callable[[str], object] | None) -> None:
    """Have `say` called with a line for the user, once, if and when something must be compiled.

    Until this is called, the line goes to standard error if that is a terminal.
    """
    _notice.say = say


def _decorator(wrap: Callable[[Any], Any]) -> Any:
    return np.errstate(all="ignore") if DISABLED else wrap


def _tell_a_terminal(line: str) -> None:
    with suppress(AttributeError, OSError, ValueError):  # There may be no standard error, or a closed one.
        if sys.stderr.isatty():
            print(f"streamslds: {line}", file=sys.stderr, flush=True)


class _Notice(event.Listener):
    """Tells the user when the first of the package's functions is not in the cache."""

    def __init__(self) -> None:
        self.say: Callable[[str], object] | None = _tell_a_terminal

    def on_start(self, event: Any) -> None:
        if self.say and event.data["dispatcher"].py_func.__module__.startswith("streamslds."):
            say = self.say
            self.say = None
            say(_NOTICE)

    def on_end(self, event: Any) -> None:
        pass


_notice = _Notice()
event.register("numba:compile", _notice)
