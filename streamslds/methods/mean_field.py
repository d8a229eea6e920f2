"""The variance of an input when the states before and after it are known."""

from functools import lru_cache

import numpy as np

from streamslds.kernel.window import System, Window
from streamslds.methods.yardstick import noise
from streamslds.model import Model
from streamslds.support.arrays import Array

# Added to each noise variance, as a part of it and of what the inputs add, so that Q may be singular.
_RIDGE = 1e-12


class MeanField:
    """Computes diag (DᵀR⁻¹D + BᵀQ⁻¹B + Γ⁻¹)⁻¹ for a window's samples, with S where there is one.

    That is the posterior variance in a plant with no dynamics whose sensors read y and the next
    state, so the kernel computes it. The newest sample has no next state: those readings are missing.
    """

    def __init__(self, window: Window) -> None:
        model = window.model
        p = window.model.p
        self._window = window
        self._static = Window(_static_model(model), len(window))
        samples = np.zeros((len(window), p + model.n + 1))
        samples[:, :p][np.isnan(window.samples[:, :p])] = samples[-1, p:-1] = np.nan
        for k, sample in enumerate(samples):
            own = window.buffers.system[window.first + k] > 0
            self._static.append(sample, System.of(_static(window.system(k), model)) if own else None)

    def u_variance(self) -> Array:
        """Return the variances under the window's present prior."""
        self._static.variance = self._window.variance
        self._static.sweep()
        return self._static.u_variance


@lru_cache(maxsize=64)
def _static_model(model: Model) -> Model:
    return Model(**_static(System.of(vars(model)), model))  # type: ignore[arg-type]


def _static(system: System, model: Model) -> dict[str, Array]:
    """Return the matrices of the plant with no dynamics. A model needs a state, so it has an idle one."""
    D = system.M[:, model.n :]
    R = system.noise[1].T @ system.noise[1]
    size = np.diag(R) + D**2 @ noise(model) ** 2
    R += np.diag(np.where(size > 0, _RIDGE * size, 1.0))
    idle = np.zeros((1, 1))
    C = np.zeros((len(D), 1))
    return {"A": idle, "B": np.zeros((1, model.m)), "C": C, "D": D, "Q": idle, "R": R, "S": C.T}
