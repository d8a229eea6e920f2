"""The matrices that a sample brings in place of the model's."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamslds.estimators.forms import rows_of
from streamslds.kernel.window import System
from streamslds.model import Model
from streamslds.model.continuous import Dynamics
from streamslds.model.names import unknown
from streamslds.support.arrays import Array, covariance, shaped

Matrices = Mapping[str, ArrayLike]

_OF_THE_SYSTEM = ("A", "B", "C", "D", "Q", "R", "S")
_MAY_VARY = (*_OF_THE_SYSTEM, "B_command", "D_command", "x_offset", "y_offset")
_OF_THE_STEP = (*Dynamics._fields, "S")


class OwnMatrices(NamedTuple):
    """One sample's checked matrices.

    Attributes:
        effects: As `effects_of` gives them.
        system: None if it is the model's.
        sets_step: They say how the state moves to the next sample.
    """

    effects: Array
    system: System | None
    sets_step: bool


def own_matrices(model: Model, matrices: Matrices) -> OwnMatrices:
    """Check one sample's stand-ins for the model's matrices."""
    used = {name: getattr(model, name) for name in _MAY_VARY}
    for name, value in _mapping(matrices).items():
        if name not in used:
            raise unknown("matrix", name, _MAY_VARY)
        if name in ("Q", "R"):
            used[name] = covariance(name, value, len(used[name]), definite=name == "R")
        else:
            used[name] = shaped(name, value, used[name].shape)
    system = System.of(used) if matrices.keys() & _OF_THE_SYSTEM else None
    return OwnMatrices(effects_of(used), system, sets_step=bool(matrices.keys() & _OF_THE_STEP))


def own_matrices_of_each(model: Model, matrices: Matrices | None, count: int) -> list[OwnMatrices | None]:
    """Do as `own_matrices` for `count` samples. `matrices` holds, for each name, one value a sample."""
    columns = {name: rows_of(name, value, count) for name, value in _mapping(matrices or {}).items()}
    if not columns:
        return [None] * count
    each: list[OwnMatrices | None] = []
    for k in range(count):
        try:
            each.append(own_matrices(model, {name: column[k] for name, column in columns.items()}))
        except ValueError as error:
            raise ValueError(f"row {k}: {error}") from None
    return each


def effects_of(matrices: Mapping[str, Array]) -> Array:
    """Return what a unit of each command, and in a last row the offsets, add to a sample's values.

    The values are the readings less their known part, and then the known part of the state's change.
    """
    on_readings = np.vstack([matrices["D_command"].T, matrices["y_offset"]])
    on_state = np.vstack([matrices["B_command"].T, matrices["x_offset"]])
    return np.ascontiguousarray(np.hstack([-on_readings, on_state]))


def _mapping(matrices: Any) -> Matrices:
    if not isinstance(matrices, Mapping):
        raise TypeError('matrices must be a mapping such as {"A": ...}')
    return matrices
