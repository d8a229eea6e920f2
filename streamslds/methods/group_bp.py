"""Basis pursuit for inputs that are active together, all through a record."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamslds.methods.bp import BP


@dataclass(frozen=True, kw_only=True)
class GroupBP(BP):
    """`bp` with the cost Σ weights·‖u_i‖, where u_i is input i over the whole record."""

    name = "group-bp"

    def _groups(self, samples: int, inputs: int) -> NDArray[np.intp]:
        return np.arange(samples * inputs).reshape(samples, inputs).T
