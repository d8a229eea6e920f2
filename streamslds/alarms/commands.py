"""How far a command may be from its last value: when it is unknown, and before it is taken for a wild one."""

import math
from functools import lru_cache

import numpy as np

from streamslds.model import Model
from streamslds.posterior.signatures import settled
from streamslds.support.arrays import Array

_UNKNOWN = 1e3  # An unknown command's standard deviation is so many times the change that can just be seen.
_WILD_STEP = 1e7  # A step of so many times that change is a logger's code.
_WILD_SPANS = 20.0  # So is a value that lies so many times the log's range outside of it.


@lru_cache(maxsize=64)
def _visible_changes(model: Model) -> Array:
    """Return the change of each command that moves some sample's readings by their noise."""
    whitening = settled(model).whitening
    largest = np.linalg.norm(whitening @ model.D_command, axis=0)
    effect = model.B_command
    for _ in range(model.n if model.commands else 0):
        largest = np.maximum(largest, np.linalg.norm(whitening @ model.C @ effect, axis=0))
        effect = model.A @ effect
    return np.divide(1, largest, out=np.full(len(largest), math.inf), where=largest > 0)


def _spans(model: Model) -> Array:
    """Return the lowest and highest value of each command in the log, which are infinite if not known."""
    return np.reshape([model.info(name).seen or (-math.inf, math.inf) for name in model.commands], (-1, 2))


@lru_cache(maxsize=64)
def unknown_variances(model: Model) -> Array:
    """Return each command's variance while it is unknown. It is wide enough to hide any lasting value."""
    lowest, highest = _spans(model).T
    std = np.minimum(_UNKNOWN * _visible_changes(model), _WILD_SPANS * (highest - lowest))
    return np.where(std < math.inf, std, 1.0) ** 2


@lru_cache(maxsize=64)
def plausible(model: Model) -> Array:
    """Return, a row a command, its lowest and its highest plausible value, and its largest plausible step."""
    lowest, highest = _spans(model).T
    margin = _WILD_SPANS * (highest - lowest)
    limits = np.column_stack([lowest - margin, highest + margin, _WILD_STEP * _visible_changes(model)])
    for row, name in zip(limits, model.commands, strict=True):
        row[:2] = model.info(name).range or row[:2]
    return limits
