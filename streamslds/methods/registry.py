"""Finding a method by its name."""

from dataclasses import fields
from functools import lru_cache
from typing import Any

from streamslds import methods
from streamslds.methods.base import Method
from streamslds.model.names import unknown

BY_NAME: dict[str, type[Method]] = {
    kind.name: kind for name in methods.__all__ if (kind := getattr(methods, name)) is not Method
}


def resolve(method: str | Method) -> Method:
    """Return the method object, with default options if only its name is given."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or an object from streamslds.methods, not {method!r}")
    if method == methods.Gaussian.name:
        raise ValueError("the gaussian method needs its variance: pass methods.Gaussian(variance)")
    if method not in BY_NAME:
        raise unknown("method", method, [name for name in BY_NAME if name != methods.Gaussian.name])
    return _made(method)


def describe(method: Method) -> dict[str, Any]:
    """Return a method's name and options as plain values."""
    return {"name": method.name, "options": {f.name: getattr(method, f.name) for f in fields(method)}}


def rebuild(description: dict[str, Any]) -> Method:
    """Undo `describe`."""
    return _made(description["name"], **description["options"])


@lru_cache(maxsize=64, typed=True)
def _made(name: str, /, **options: Any) -> Method:
    """A method holds nothing but its options, so a fleet can share one and check them once."""
    return BY_NAME[name](**options)
