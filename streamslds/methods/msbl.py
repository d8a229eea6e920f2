"""Sparse Bayesian learning with one variance an input, shared by all samples."""

from dataclasses import dataclass

import numpy as np

from streamslds.kernel.estimates import Result
from streamslds.kernel.window import Window
from streamslds.methods.options import Iterative
from streamslds.methods.yardstick import is_settled, noise, open_wide, ratio, set_variance
from streamslds.support.arrays import Array

# The least variance, in units of the noise's. From zero, an input that was quiet could never wake.
_FLOOR = 0.1


@dataclass(frozen=True, kw_only=True)
class MSBL(Iterative):
    """Learns which inputs are active all through a record or window, which takes the fewest sensors.

    The update is MacKay's, γ ← γ Σq²/Σs over the samples. Above a floor, it has the fixed points of
    the paper's EM update, and it reaches them sooner. An isolated spike frees its input at every sample.

    Attributes:
        em: Run the paper's plain EM from γ = 1 on a whole record. The result then depends on the units.
    """

    name = "msbl"
    sweeps: int = 3
    em: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.em, bool):
            raise TypeError(f"em must be True or False, not {self.em!r}")

    def prepare(self, window: Window) -> None:
        if self.em and window.lag:
            raise ValueError("em=True is for whole records: use smooth")

    def advance(self, window: Window) -> None:
        share(window)
        for _ in range(self.sweeps):
            set_variance(window, mackay(window))
            window.sweep()

    def fit(self, window: Window) -> Result:
        if self.em:
            window.variance = 1.0
            window.sweep()
        else:
            open_wide(window, len(window))
        count = 1
        converged = False
        while count < self.iterations and not converged:
            before = window.u.copy()
            if self.em:
                window.variance = np.mean(before**2 + window.u_variance, axis=0)
            else:
                set_variance(window, mackay(window))
            window.sweep()
            count += 1
            converged = is_settled(window, before, self.tolerance)
        return window.result(converged=converged, iterations=count)


def share(window: Window) -> None:
    """Give every sample, the new one too, each input's largest variance, and sweep."""
    window.variance = np.maximum(window.variance.max(axis=0), _FLOOR * noise(window.model) ** 2)
    window.sweep()


def surprise(window: Window) -> Array:
    """Return each input's Σq²/Σs, which is near 1 when its variance suits the readings."""
    return ratio(np.sum(window.q**2, axis=0), np.sum(window.s, axis=0))


def mackay(window: Window) -> Array:
    """Return the next shared variances."""
    return np.maximum(window.variance.max(axis=0) * surprise(window), _FLOOR * noise(window.model) ** 2)
