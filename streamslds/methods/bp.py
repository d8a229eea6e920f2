"""Basis pursuit: the smallest inputs, in the ℓ1 norm, that leave a misfit which noise can account for."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamslds.kernel.estimates import Result
from streamslds.kernel.window import Window
from streamslds.methods.base import Method
from streamslds.methods.options import MAX_ITERATIONS, check_lengths, given, keep, per_input
from streamslds.methods.rks import least_squares
from streamslds.methods.yardstick import misfit, noise, set_variance
from streamslds.support.arrays import positive, whole
from streamslds.support.extras import require


@dataclass(frozen=True, kw_only=True)
class BP(Method):
    """Minimises Σ weights·|u| while the misfit stays within `slack` of the least that any input gives.

    It is a baseline for whole records, and needs the `cone` extra. The answer is that of `l1` at some
    penalty, usually a large one, so it shrinks the inputs more.

    Attributes:
        weights: One number, or one an input. By default each input is counted in units of its noise.
        slack: By default R + 2√(2R), two standard deviations above what noise gives, where R is the
            number of independent readings that inputs can explain.
        iterations: The most steps of the interior-point solver.
    """

    name = "bp"
    streams = False
    weights: ArrayLike | None = None
    slack: float | None = None
    iterations: int = 200

    def __post_init__(self) -> None:
        keep(
            self,
            weights=per_input("weights", self.weights),
            slack=None if self.slack is None else positive("slack", self.slack),
            iterations=whole("iterations", self.iterations, 1, MAX_ITERATIONS),
        )

    def prepare(self, window: Window) -> None:
        require("clarabel", extra="cone")
        check_lengths(window.model, weights=self.weights)

    def advance(self, window: Window) -> None:
        raise TypeError(f"{self.name} needs a whole record")

    def fit(self, window: Window) -> Result:
        # Imported here, because scipy.sparse is slow to load and streams never need it.
        from streamslds.methods.cone import pursue

        least_squares(window)
        rank = round(float(np.vdot(window.variance, window.s)))
        bound = misfit(window) + (self.slack or rank + 2 * math.sqrt(2 * rank))
        window.mean = window.variance = 0.0
        window.sweep()
        if not rank or misfit(window) <= bound:
            return window.result(iterations=0)

        groups = self._groups(*window.u.shape)
        weights = given(self.weights, 1 / noise(window.model))
        u, converged, count = pursue(window, groups, weights, bound, self.iterations)

        # The spread is that of l1's closing pass, at the penalty for which u is l1's answer.
        window.mean = u
        window.solve()
        limit = weights * np.linalg.norm((window.q / weights).ravel()[groups], axis=1).max()
        size = np.empty(u.shape)
        size.ravel()[groups] = np.linalg.norm(u.ravel()[groups], axis=1, keepdims=True)
        set_variance(window, size / limit)
        window.mean = u - window.variance * window.q
        window.sweep()
        return window.result(converged=converged, iterations=count)

    def _groups(self, samples: int, inputs: int) -> NDArray[np.intp]:
        """Return, one group a row, the flat indices of the entries of u whose joint length is counted."""
        return np.arange(samples * inputs).reshape(-1, 1)
