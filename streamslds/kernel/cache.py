"""Compiled code on disk.

A file is named after a digest of all that went into it, so it is never stale, and processes or versions
that share a folder cannot disturb each other. A file that is damaged or cannot be written counts as absent.
Like a `.pyc` file, it holds code that will be run: its folder must be as trusted as the package's own.
"""

import hashlib
import os
import pickle
import secrets
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

# Other builds of a function are removed when it is saved, if they are older than this.
_KEPT_SECONDS = 30 * 86400
_DIGEST = hashlib.sha256().digest_size
# numba's settings that change the machine code.
_SETTINGS = ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "BOUNDSCHECK", "DEBUGINFO_DEFAULT")
# The modules that shape compiled code which does not name them.
_COMPILER = [f"streamslds.kernel.{name}" for name in ("jit", "bundle", "lowering", "underflow", "views")]


Named = tuple[str, list[Any]]


class _Seen(list[Any]):
    """The functions described so far. A shared one is described by what `name_of` gives for it."""

    def __init__(self, name_of: Callable[[Any], Named]) -> None:
        self.name_of = name_of


def name(function: Any, processor: object, known: dict[Any, Named] | None = None) -> Named:
    """Return a compiled function's file name, and the compiled functions that it reaches.

    The name changes with the code of any of them, and with any constant that they use. `known` keeps the
    answers for one processor, since many entries call the same shared ones.
    """
    known = {} if known is None else known
    if function in known:
        return known[function]
    reached = _Seen(lambda other: name(other, processor, known))
    settings = [getattr(numba.config, setting) for setting in _SETTINGS]
    tools = (sys.version, numba.__version__, llvmlite.__version__, np.__version__, processor, settings)
    parts = [repr(tools), *map(_source, _COMPILER), *_describe(function, reached)]
    digest = hashlib.sha256("\n".join(parts).encode()).hexdigest()
    known[function] = f"{function.__module__.rpartition('.')[2]}.{function.__name__}.{digest[:32]}", reached
    return known[function]


def load(name: str) -> Any:
    """Return what was saved under this name, or None."""
    for folder in _folders():
        with suppress(OSError):
            data = (folder / name).read_bytes()
            if data[:_DIGEST] == _checksum(name, data[_DIGEST:]):
                return pickle.loads(data[_DIGEST:])
    return None


def save(name: str, value: Any) -> None:
    """Keep a value in the first folder that takes it, if any does."""
    data = dumps(value)
    for folder in _folders():
        draft = folder / f"{name}.{secrets.token_hex(4)}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_checksum(name, data) + data)
            draft.replace(folder / name)
        except OSError:
            with suppress(OSError):
                draft.unlink()
            continue
        with suppress(OSError):
            for other in folder.glob(f"{name.rpartition('.')[0]}.*"):
                if other.stat().st_mtime < time.time() - _KEPT_SECONDS:
                    other.unlink()
        return


def _checksum(name: str, data: bytes) -> bytes:
    return hashlib.sha256(name.encode() + data).digest()


def _folders() -> list[Path]:
    """Return the folder that the user named, or else the package's own and then the user's."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR") or getattr(numba.config, "CACHE_DIR", ""):
        return [Path(chosen, "streamslds")]
    users = AppDirs(appname="numba", appauthor=False).user_cache_dir
    return [Path(__file__).parent / "__pycache__" / "compiled", Path(users, "streamslds")]


@cache
def _source(name: str) -> str:
    """Return the digest of a module's file, which may be inside a zip archive."""
    module: Any = import_module(name)
    return hashlib.sha256(module.__spec__.loader.get_data(module.__file__)).hexdigest()


def _describe(value: Any, seen: _Seen) -> Iterator[str]:
    """Yield text that tells a value apart from any that would compile differently."""
    if isinstance(value, tuple):
        yield f"{type(value).__name__}{getattr(value, '_fields', len(value))}"
        for item in value:
            yield from _describe(item, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, numba.types.NamedTuple | numba.types.NamedUniTuple):
        yield from _describe((value.instance_class, *value.types), seen)
    elif isinstance(value, type | ModuleType):
        yield f"{getattr(value, '__module__', '')} {value.__name__} {getattr(value, '_fields', '')}"
        yield from _describe(tuple(getattr(value, "_field_defaults", {}).items()), seen)
        if getattr(value, "__module__", "").startswith("streamslds.") and not hasattr(value, "_fields"):
            yield _source(value.__module__)
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()} {value.co_names} {value.co_argcount}"
        yield from _describe(value.co_consts, seen)
    elif isinstance(value, FunctionType):
        # A function that is not marked as compiled may have an overload beside it, which it does not name.
        if value.__module__.startswith("streamslds."):
            yield _source(value.__module__)
        yield from _function(value, seen)
    elif seen and value is not seen[0] and getattr(getattr(value, "options", None), "shared", False):
        own, reached = seen.name_of(value)
        seen += [each for each in reached if hasattr(each, "py_func") and each not in seen]
        yield own
    elif hasattr(value, "py_func"):
        if value not in seen:
            seen.append(value)
        yield from _function(value.py_func, seen)
        yield from _describe(tuple(getattr(value, name, None) for name in ("arguments", "options")), seen)
    elif hasattr(value, "_defn"):  # an intrinsic, which is made by running this function
        yield from _describe(value._defn, seen)
    elif value is None or isinstance(value, int | float | str | bytes | np.generic | numba.types.Type):
        yield repr(value)
    else:
        yield getattr(value, "__name__", type(value).__name__)


def _function(function: FunctionType, seen: _Seen) -> Iterator[str]:
    """Describe a function with the globals that it names, in its own module or another of the package."""
    if function in seen:
        yield f"function {seen.index(function)}"
        return
    seen.append(function)
    yield f"{function.__module__}.{function.__name__}"
    if function.__module__.partition(".")[0] in ("numba", "numpy", "llvmlite"):
        return
    names = sorted(_names(function.__code__))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    for module in used:
        if isinstance(module, ModuleType) and module.__name__.startswith("streamslds."):
            used += [vars(module)[name] for name in names if vars(module).get(name, module) is not module]
    cells = (cell.cell_contents for cell in function.__closure__ or ())
    yield from _describe((function.__code__, function.__defaults__, *used, *cells), seen)


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(each) for each in code.co_consts if isinstance(each, CodeType)))
