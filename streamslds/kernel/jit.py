"""Two decorators that compile with numba, with the options that all of the numerical code shares.

`compiled` is the usual one. numba copies a function into each of its callers and optimises it again there,
and again in their callers, which takes a second each time for a large one. So those few are a `subroutine`,
which is compiled once and then called by its address, as a routine of BLAS would be.

Importing compiles nothing. A function is compiled, or loaded from numba's cache, when it is first needed.
An estimator calls `ready` on its functions when it is made, so that no sample waits for the compiler.
With NUMBA_DISABLE_JIT=1 everything runs as plain Python, for a debugger.
"""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import update_wrapper
from pickle import UnpicklingError
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, event
from numba.extending import lower_builtin, type_callable, typeof_impl

from streamslds.kernel.sources import source_digest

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
# Division by zero gives infinity or NaN, as in NumPy, and sums may be taken in any order.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
_NOTICE = "Compiling for this machine, which takes some seconds. Later runs skip this."


def compiled(*types: Any, allocates: bool = False, nogil: bool = False, **_: bool) -> Callable[[F], F]:
    """Compile a function for these argument types or, if none are given, for those that it is called with.

    Args:
        allocates: The function makes or returns arrays. Otherwise numba's allocator is turned off, and with
            it the counting of references to every view, which costs a small plant more than its arithmetic.
        nogil: Other threads may run during a call from Python. Taking the interpreter back from a busy
            thread takes milliseconds, so this is for long calls.
    """
    return _decorator(lambda function: _Copied(function, types, _nrt=allocates, nogil=nogil))


def subroutine(*types: Any, returns: Any = Nothing) -> Callable[[F], F]:
    """Compile a large function once for all of its compiled callers. It can neither allocate nor raise."""
    return _decorator(lambda function: _Subroutine(function, types, returns))


def ready(function: F) -> F:
    """Compile or load a function now, and return it without numba's look-up of its arguments' types.

    That look-up takes a tenth of a microsecond for each array. Without it nothing checks that the arguments
    have the declared types, so pass only arrays that the package allocated.
    """
    return function.unchecked() if isinstance(function, _Function) else function


direct = ready


def announce_with(say: Callable[[str], object] | None) -> None:
    """Have `say` called with a line for the user, once, if and when something must be compiled.

    Until this is called, the line goes to standard error if that is a terminal.
    """
    _notice.say = say


def _decorator(wrap: Callable[[Any], Any]) -> Any:
    return np.errstate(all="ignore") if DISABLED else wrap


class _Function:
    """Puts off `numba.njit`, which would compile a function with argument types as it is imported."""

    def __init__(self, function: Any, types: tuple[Any, ...], **options: bool) -> None:
        update_wrapper(self, function)
        # numba names its cache files after the function, and notices edits only to the function's own file.
        # With the digest in the name, an edit to anything that the file imports is noticed too.
        function.__qualname__ += f"_{source_digest(function.__module__)}"
        self._function = function
        self._types = types
        self._options = _OPTIONS | options
        self._dispatcher: Any = None
        self._unchecked: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return self.dispatcher()(*arguments)

    def dispatcher(self) -> Any:
        """Return numba's callable for Python."""
        if self._dispatcher is None:
            self._link()
            self._dispatcher = self._new_dispatcher()
        return self._dispatcher

    def unchecked(self) -> Any:
        """Return the callable for the declared types."""
        if self._unchecked is None:
            self._unchecked = self._new_unchecked()
        return self._unchecked

    def _new_unchecked(self) -> Any:
        return self.dispatcher().get_overload(self._types) if self._types else self.dispatcher()

    def _new_dispatcher(self) -> Any:
        return _with_cache(numba.njit, [self._types] if self._types else None, self._function, self._options)

    def _link(self) -> None:
        """Load the subroutines that this function reaches, since code from the cache calls them by name."""
        for callee in self._callees():
            callee._link()

    def _callees(self) -> Iterator["_Function"]:
        """Yield the compiled functions that this one names, as `function` or as `module.function`."""
        names = self._function.__code__.co_names
        for value in map(self._function.__globals__.get, names):
            candidates = map(vars(value).get, names) if isinstance(value, ModuleType) else [value]
            yield from (each for each in candidates if isinstance(each, _Function) and each is not self)


class _Copied(_Function):
    """A function that numba copies into its callers, as it does any of its own."""


@typeof_impl.register(_Copied)
def _type_of_copied(function: _Copied, _: Any) -> Any:
    return numba.typeof(function.dispatcher())


class _Subroutine(_Function):
    """A function that is compiled as a `numba.cfunc`, and that other code calls by its name."""

    def __init__(self, function: Any, types: tuple[Any, ...], returns: Any) -> None:
        super().__init__(function, types, _nrt=False)
        self._signature = returns(*types)
        self._symbol = f"{function.__module__}.{function.__qualname__}"
        self._cfunc: Any = None

        def type_of_call(*arguments: Any) -> Any:
            return self._signature

        type_of_call.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
        type_callable(self)(lambda context: type_of_call)
        lower_builtin(self, *types)(self._write_call)

    def _new_dispatcher(self) -> Any:
        """Python too calls the one compiled copy, through a function that only passes its arguments on."""
        names = {"__name__": self._function.__module__, "_target": self}
        caller = FunctionType(_pass_on.__code__, names)
        caller.__qualname__ = f"call_{self._symbol}"
        return _with_cache(numba.njit, [(numba.types.Tuple(self._types),)], caller, self._options)

    def _new_unchecked(self) -> Any:
        call = self.dispatcher().get_overload((numba.types.Tuple(self._types),))
        return lambda *arguments: call(arguments)

    def _link(self) -> None:
        if self._cfunc is None:
            super()._link()
            cfunc = _with_cache(numba.cfunc, self._signature, self._function, self._options)
            binding.add_symbol(self._symbol, cfunc.address)
            self._cfunc = cfunc

    def _write_call(self, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(context.get_value_type(signature.return_type), [each.type for each in values])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, self._symbol), values)


_target: Any = None  # Each copy of `_pass_on` has its own.


def _pass_on(*arguments: Any) -> Any:
    return _target(*arguments)


def _with_cache(decorator: Any, signature: Any, function: Any, options: dict[str, Any]) -> Any:
    """Apply one of numba's decorators, without the cache if no folder takes it or a file is damaged."""
    try:
        return decorator(signature, cache=True, **options)(function)
    except (RuntimeError, OSError, EOFError, UnpicklingError):
        return decorator(signature, **options)(function)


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
