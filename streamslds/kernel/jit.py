"""How the package compiles its numerical code.

Importing compiles nothing. A function that Python calls is an *entry*: it is compiled together with all
that it calls, as one program, and kept on disk by `cache`. An estimator asks for its entries when it is
made, so that no sample waits for the compiler.
"""

import copy
import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, update_wrapper
from types import FunctionType
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from llvmlite.binding import Linkage, create_pass_builder, create_pipeline_tuning_options, parse_assembly
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.funcdesc import default_mangler
from numba.core.registry import CPUDispatcher, cpu_target

from streamslds.kernel import cache, lowering, underflow

F = TypeVar("F", bound=Callable[..., Any])

Flag, Int, Real = numba.boolean, numba.int64, numba.float64
Vector, Matrix, Stack = Real[::1], Real[:, ::1], Real[:, :, ::1]
Strided, Block = Real[:], Real[:, :]

DISABLED = bool(getattr(numba.config, "DISABLE_JIT", False))

_OPTIONS = {
    "nopython": True,
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
}
# numba's passes for what no compiled function has: closures, expressions of whole arrays, `with` blocks,
# counted references, branches on constants and variables that change their type.
_NEEDLESS = (
    "inline_closure_likes",
    "nopython_rewrites",
    "inline_overloads",
    "with_lifting",
    "ir_processing",
    "ir_legalization",
    "rewrite_semantic_constants",
    "dead_branch_prune",
    "inline_inlinables",
    "find_literally",
    "strip_phis",
)


def _tell_a_terminal(line: str) -> None:
    with suppress(AttributeError, OSError, ValueError):  # There may be no standard error, or a closed one.
        if sys.stderr.isatty():
            print(f"streamslds: {line}", file=sys.stderr, flush=True)


_listeners: list[Callable[[str], object]] = [_tell_a_terminal]
_names: dict[Any, cache.Named] = {}


def compiled(
    *arguments: Any, inner: bool = False, inline: bool = False, shared: bool = False, disjoint: bool = False
) -> Callable[[F], F]:
    """Mark a function as compiled, for these argument types.

    The function cannot allocate, which also spares its array views their reference counts, and each of its
    variables has one type. An `inner` one is not callable from Python. An `inline` one is copied into each of
    its compiled callers. A `shared` one is compiled once, as an entry, and other entries call that: this
    saves time on a large function. `disjoint` promises that no two of its arrays overlap, so that a loop over
    many of them is vectorised.
    With NUMBA_DISABLE_JIT=1 the function runs as plain Python.
    """

    def decorate(function: F) -> F:
        if DISABLED:
            return function if inner else np.errstate(all="ignore")(function)
        options = _Options(inner, inline, shared, disjoint)
        return cast(F, _Function(cast(FunctionType, function), arguments, options))

    return decorate


def direct(function: F) -> F:
    """Compile a function now, or load it, and return it without numba's look-up of its argument types.

    That look-up takes microseconds. Nothing then checks the layout of the arrays, so pass only those
    that the package allocated.
    """
    return function if DISABLED else cast(Any, function).raw or cast(Any, function).build()


@lru_cache
def unlocked(function: Callable[..., Any]) -> Callable[[tuple[Any, ...]], Any]:
    """Do as `direct`, for a call that takes the arguments as one tuple and lets other threads run meanwhile.

    Taking the interpreter back from a busy thread takes milliseconds, so this is for long calls.
    """
    if DISABLED:
        return lambda values: function(*values)
    direct(function)
    entry = copy.copy(cast(_Function, function))
    entry.options = entry.options._replace(shared=True)

    def call(values: tuple[Any, ...]) -> Any:
        return entry(*values)

    call.__name__ = call.__qualname__ = f"{function.__name__}_unlocked"
    arguments = (numba.types.Tuple(entry.arguments),)
    return _Function(cast(FunctionType, call), arguments, _Options(unlocked=True)).build()


def announce_with(say: Callable[[str], object] | None) -> None:
    """Have `say` called with a line for the user, once, if and when something must be compiled.

    Until this is called, the line goes to standard error if that is a terminal.
    """
    _listeners[:] = [] if say is None else [say]


class _Options(NamedTuple):
    inner: bool = False
    inline: bool = False
    shared: bool = False
    disjoint: bool = False
    unlocked: bool = False


class _Function:
    """A compiled function. Python calls its entry, and compiled code links in its part."""

    def __init__(self, function: FunctionType, arguments: tuple[Any, ...], options: _Options) -> None:
        update_wrapper(self, function)
        self.py_func, self.arguments, self.options = function, arguments, options
        self.raw: Callable[..., Any] | None = None
        self._entry: Any = None
        self._part: Any = None

    def __call__(self, *values: Any) -> Any:
        if self.raw is None:
            self.build()
        return self._entry(*values)

    @property
    def _numba_type_(self) -> Any:
        """What numba sees where compiled code names this function."""
        if self.options.shared:
            self.build()
            return self._entry._numba_type_
        if self._part is None:
            part = _dispatcher(self.py_func, _Part, self.options)
            part.compile(self.arguments)
            part.disable_compile()
            self._part = part
        return self._part._numba_type_

    @global_compiler_lock
    def build(self) -> Callable[..., Any]:
        """Load the entry from the cache, or else compile it and put it there."""
        if self.options.inner:
            raise TypeError(f"{self.py_func.__name__} can be called only from compiled code")
        if self.raw is not None:
            return self.raw
        context, original = cpu_target.target_context, self.py_func
        name, reached = cache.name(self, context.codegen().magic_tuple(), _names)
        for other in reached:
            if isinstance(other, _Function) and other.options.shared and other is not self:
                other.build()
        # The entry's symbol is made from its name, and must not be that of other code in this process.
        function = FunctionType(original.__code__, original.__globals__, closure=original.__closure__)
        function.__qualname__ = f"{original.__qualname__}_{name[-16:]}"
        entry = _dispatcher(function, _Program, self.options)
        if (saved := cache.load(name)) is not None:
            result = CompileResult._rebuild(context, *saved)
            context.insert_user_function(result.entry_point, result.fndesc, [result.library])
            entry.add_overload(result)
        else:
            while _listeners:
                _listeners.pop()(
                    "Compiling for this machine, which takes some seconds. Later runs skip this."
                )
            with _no_collection():
                entry.compile(self.arguments)
            cache.save(name, entry.overloads[self.arguments]._reduce())
        # Compiled callers link in nothing, and find the machine code by its symbol.
        entry.overloads[self.arguments].library._shared_module = parse_assembly("")
        entry.disable_compile()
        self._entry, self.raw = entry, entry.get_overload(self.arguments)
        return self.raw


@contextmanager
def _no_collection() -> Iterator[None]:
    """Pause the garbage collector, which would go through the compiler's many objects again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _dispatcher(function: FunctionType, kind: type, options: _Options) -> Any:
    """Return a numba function whose code goes into a library of this kind."""

    def symbol(name: str, types: Any, **tags: Any) -> str:
        """numba's symbols differ between processes, but saved code finds a shared entry by its symbol."""
        is_entry = kind is _Program and name.endswith(function.__qualname__)
        return default_mangler(name, ()) if is_entry else default_mangler(name, types, **tags)

    class Pipeline(Compiler):
        def __init__(
            self, typing: Any, target: Any, _: Any, types: Any, result: Any, flags: Any, *rest: Any
        ) -> None:
            flags.noalias = options.disjoint
            library = kind(target.codegen(), function.__qualname__)
            library.enable_object_caching()
            typing = lowering.remembering(typing)
            super().__init__(typing, target.subtarget(mangler=symbol), library, types, result, flags, *rest)

        def define_pipelines(self) -> Any:
            (steps,) = super().define_pipelines()
            steps.passes = [
                (lowering.STAND_INS.get(step, step), title)
                for step, title in steps.passes
                if step.name() not in _NEEDLESS
            ]
            steps.finalize()
            return [steps]

    part = {"no_cpython_wrapper": True, "forceinline": options.inline}
    own = part if kind is _Part else {"nogil": options.unlocked}
    return CPUDispatcher(function, targetoptions=_OPTIONS | own, pipeline_class=Pipeline)


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Leave new code as it is. numba would optimise it, which `_Program` then does again."""
        module.data_layout = self._codegen._data_layout

    def add_linking_library(self, library: Any) -> None:
        """A part brings along all that it calls."""
        for each in (library, *(library._linking_libraries if isinstance(library, _Part) else ())):
            super().add_linking_library(each)


class _Part(_Library):
    """Code that is only linked into others.

    numba would link it, optimise it and make machine code of it, and again for each level of its callers.
    """

    def __init__(self, codegen: Any, name: str) -> None:
        codegen = copy.copy(codegen)
        codegen.set_env = lambda name, environment: None  # This would write into the machine code.
        super().__init__(codegen, name)

    def finalize(self) -> None:
        self._finalized = True


class _Program(_Library):
    """An entry and its parts, which are made private so that the optimiser may change their calls."""

    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper" and underflow.APPLIES:
            underflow.flush_around_call(module, self.name)
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        # Loops here are short. Unrolled, they take longer both to compile and to run.
        tuning = create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization, tuning.loop_unrolling, tuning.loop_interleaving = True, False, False
        builder = create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)
