"""A fixed Gaussian prior on the inputs."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from streamslds.kernel import passes
from streamslds.kernel.algebra import scaled
from streamslds.kernel.estimates import Result
from streamslds.kernel.jit import Int, Matrix, Vector, compiled, ready
from streamslds.kernel.window import Loop, Window
from streamslds.methods.base import Method
from streamslds.support.arrays import Array, numbers


@dataclass(frozen=True)
class Gaussian(Method):
    """u ~ N(0, diag(variance)), with one variance for all inputs or one for each. 0 is a Kalman smoother."""

    name = "gaussian"
    variance: ArrayLike

    def __post_init__(self) -> None:
        variance = numbers("variance", self.variance)
        if variance.ndim > 1 or (variance < 0).any():
            raise ValueError("variance must be a number, or one number an input, and not negative")
        object.__setattr__(self, "variance", tuple(variance.tolist()) if variance.ndim else float(variance))

    def prepare(self, window: Window) -> None:
        if isinstance(self.variance, tuple) and len(self.variance) != window.model.m:
            raise ValueError(f"variance has {len(self.variance)} entries for {window.model.m} inputs")

    def advance(self, window: Window) -> None:
        window.variance[:] = self.variance
        window.sweep()

    def loop(self, window: Window) -> Loop | None:
        if type(self).advance is not Gaussian.advance:
            return None
        return partial(ready(_loop), np.full(window.model.m, self.variance))

    def fit(self, window: Window) -> Result:
        self.advance(window)
        return window.result()


@compiled(Vector, passes.BUFFERS, Int, Int, Matrix, Matrix)
def _loop(variance: Array, b: passes.Buffers, stop: int, lag: int, samples: Array, out: Array) -> None:
    for k in range(len(samples)):
        passes.append(b, stop, samples[k], 0)
        scaled(b.inputs[passes.VARIANCE, stop], 1.0, variance)
        stop += 1
        passes.sweep(b, max(stop - lag, 0), stop, stop - lag)
        passes.deliver(b, stop, lag, out[k])
