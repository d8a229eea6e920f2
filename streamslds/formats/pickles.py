"""Opening the pickles of earlier releases.

A model or an estimator is pickled as its own versioned format, so only the classes' homes and the plain
records need help here. `river_pickles` has the rest.
"""

import sys
from dataclasses import MISSING, fields
from typing import Any, TypeVar

T = TypeVar("T", bound=type)

# The first release's classes lived in these modules. The package itself exports all of them.
_OLD_MODULES = ("streamslds.smoother", "streamslds.results")


def alias_old_modules() -> None:
    """Let pickle find the classes of modules that no longer exist."""
    sys.modules.update(dict.fromkeys(_OLD_MODULES, sys.modules["streamslds"]))


def opens_older_pickles(record: T) -> T:
    """Let a frozen dataclass with slots take its defaults for the last fields, if a pickle lacks them."""
    record.__setstate__ = _set_fields  # type: ignore[attr-defined]
    return record


def _set_fields(record: Any, values: list[Any]) -> None:
    for place, field in enumerate(fields(record)):
        if place < len(values):
            value = values[place]
        else:
            value = field.default if field.default_factory is MISSING else field.default_factory()
        object.__setattr__(record, field.name, value)
