"""A digest of all the source that can go into a module's compiled code."""

import hashlib
import re
import sys
from functools import cache
from typing import Any

_FROM_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def source_digest(name: str) -> str:
    """Return a digest of a module's source, and that of the package's modules that it imports, however deep.

    Compiled code takes in the functions that it calls and the values of the constants that it names, and
    the package reaches both only by `from ... import` at the top of a file.
    """
    reached = {name}
    waiting = [name]
    while waiting:
        new = _imports(waiting.pop()) - reached
        reached |= new
        waiting += new
    text = "\n".join(_source(module) for module in sorted(reached))
    return hashlib.sha256(text.encode()).hexdigest()[:12]


@cache
def _source(name: str) -> str:
    module: Any = sys.modules.get(name)
    if getattr(module, "__spec__", None) is None:  # A script or a prompt, which numba watches by itself.
        return ""
    return module.__spec__.loader.get_data(module.__file__).decode()


@cache
def _imports(name: str) -> frozenset[str]:
    """Return the modules of streamslds, or of the module's own package, that a module imports."""
    packages = ("streamslds", name.partition(".")[0])
    found = set()
    for origin, names in _FROM_IMPORT.findall(_source(name)):
        if origin.partition(".")[0] in packages:
            # Each imported name may be a module too.
            found |= {origin, *(f"{origin}.{each}" for each in re.findall(r"\w+", names))}
    return frozenset(module for module in found if hasattr(sys.modules.get(module), "__file__"))
