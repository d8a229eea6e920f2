"""Robust Kalman smoothing: no prior at all on the inputs."""

from dataclasses import dataclass, replace

import numpy as np

from streamslds.kernel.estimates import Result
from streamslds.kernel.window import Window
from streamslds.methods.base import Method
from streamslds.methods.yardstick import is_settled, noise, ratio

# The variance that stands for a flat prior, in units of the noise's.
_FLAT = 1e8
_RECENTRINGS = 20
_TOLERANCE = 1e-3


@dataclass(frozen=True, kw_only=True)
class RKS(Method):
    """Minimises the misfit alone: least squares, for inputs that need not be sparse.

    The sensors must determine every input: D needs full column rank, where an input with no
    feed-through counts with its column of C·B. An input that the readings leave open, through missing
    readings or because it has yet to reach a sensor, has a `u_std` thousands of times its noise.
    """

    name = "rks"

    def prepare(self, window: Window) -> None:
        model = window.model
        first = np.where(model.D.any(axis=0), model.D, model.C @ model.B) / np.sqrt(np.diag(model.R))[:, None]
        rank = np.linalg.matrix_rank(ratio(first, np.linalg.norm(first, axis=0)), tol=1e-8) if model.m else 0
        if rank < model.m:
            raise ValueError(
                f"rks needs D (or C·B, for inputs with no feed-through) of full column rank, but its rank "
                f"is {rank} for {model.m} inputs: use a sparse method, such as sbl"
            )

    def advance(self, window: Window) -> None:
        least_squares(window)

    def fit(self, window: Window) -> Result:
        count, converged = least_squares(window)
        flat = window.result(converged=converged, iterations=count)
        # So wide a prior costs half the digits. A narrower one around the estimate restores them.
        window.mean = window.u
        window.variance = _FLAT**0.5 * noise(window.model) ** 2
        window.sweep()
        polished = window.result()
        return replace(flat, x=polished.x, u=polished.u)


def least_squares(window: Window) -> tuple[int, bool]:
    """Sweep with a flat prior. Return the number of passes, and whether the estimate settled.

    The prior is wide but finite. Centring it on the estimate, again and again, removes its pull.
    """
    window.variance = _FLAT * noise(window.model) ** 2
    window.solve()
    count = 1
    converged = False
    while count <= _RECENTRINGS and not converged:
        window.mean = window.u
        window.solve()
        count = count + 1
        converged = is_settled(window, window.mean, _TOLERANCE)
    window.sweep()
    return count, converged
