"""Sparse Bayesian learning: one variance for each input at each sample."""

from dataclasses import dataclass

import numpy as np

from streamslds.kernel.window import Window, visibility
from streamslds.methods.base import Method
from streamslds.results import Result


@dataclass(frozen=True)
class SBL(Method):
    name = "sbl"

    def advance(self, window: Window) -> None:
        window.variance[:-1] = window.u[:-1] ** 2 + window.u_variance[:-1]
        window.variance[-1] = 10 / np.maximum(visibility(window.model), 1e-100)
        window.sweep()

    def fit(self, window: Window) -> Result:
        window.variance = 1.0
        for _ in range(100):
            window.sweep()
            window.variance = window.u**2 + window.u_variance
        window.sweep()
        return window.result()
