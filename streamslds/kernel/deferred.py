"""What the decorators of `jit` return: functions that ask numba for their machine code when first needed."""

import inspect
from collections.abc import Iterator
from functools import cached_property, update_wrapper
from pickle import UnpicklingError
from types import FunctionType, ModuleType
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable, typeof_impl

from streamslds.kernel.sources import source_digest

# Division by zero gives infinity or NaN, as in NumPy, and sums may be taken in any order.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}


class Deferred:
    """Puts off `numba.njit`, which would compile a function with argument types as it is imported."""

    def __init__(self, function: Any, types: tuple[Any, ...], **options: bool) -> None:
        update_wrapper(self, function)
        # numba names its cache files after the function, and notices edits only to the function's own file.
        # With the digest in the name, an edit to anything that the file imports is noticed too.
        function.__qualname__ += f"_{source_digest(function.__module__)}"
        self._function = function
        self._types = types
        self._signatures = [types] if types else None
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
        return _with_cache(numba.njit, self._signatures, self._function, self._options)

    def _link(self) -> None:
        """Load the subroutines that this function reaches, since code from the cache calls them by name."""
        for callee in self._callees():
            callee._link()

    def _callees(self) -> Iterator["Deferred"]:
        """Yield the compiled functions that this one names, as `function` or as `module.function`."""
        names = self._function.__code__.co_names
        for value in map(self._function.__globals__.get, names):
            candidates = map(vars(value).get, names) if isinstance(value, ModuleType) else [value]
            yield from (each for each in candidates if isinstance(each, Deferred) and each is not self)


class Copied(Deferred):
    """A function that numba copies into its callers, as it does any of its own."""

    @cached_property
    def callee(self) -> Any:
        """The function as compiled code calls it. Its callers' cache holds it, so it needs none itself."""
        self._link()
        options: dict[str, Any] = self._options
        return numba.njit(self._signatures, **options)(self._function)


@typeof_impl.register(Copied)
def _type_of_copied(function: Copied, _: Any) -> Any:
    return numba.typeof(function.callee)


class Subroutine(Deferred):
    """A function that is compiled as a `numba.cfunc`, and that other code calls by its name."""

    def __init__(self, function: Any, types: tuple[Any, ...], returns: Any) -> None:
        super().__init__(function, types, _nrt=False, forceinline=True)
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
