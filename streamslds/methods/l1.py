"""The ℓ1 penalty, minimised by the alternating direction method of multipliers (ADMM)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamslds.kernel.estimates import Result
from streamslds.kernel.window import Window
from streamslds.methods.options import Iterative, check_lengths, given, keep, per_input
from streamslds.methods.yardstick import delay, misfit, noise, open_wide, ratio, set_variance
from streamslds.support.arrays import Array

_OVER_RELAXATION = 1.7
_CHECK_EVERY = 10
# The next sample changes the problem anyway, so a stream stops at this duality gap.
_STREAM_GAP = 3e-3
# A run that has not converged by then gets steps that suit its estimate, and again at each doubling.
_PATIENCE = 250


@dataclass(frozen=True, kw_only=True)
class L1(Iterative):
    """Minimises misfit + Σ penalty·|u|, over all inputs and samples.

    The cost is convex, so the answer does not depend on a starting point, and it has exact zeros. It
    shrinks what it keeps, and needs more sensors than `sbl` does.

    Attributes:
        penalty: One number, or one an input. By default an input is zero unless it is 1.5 times its noise.
        tolerance: A whole record has converged when the duality gap is below this part of the cost.
        sweeps: The most ADMM steps for each sample of a stream.
    """

    name = "l1"
    penalty: ArrayLike | None = None
    iterations: int = 10_000
    tolerance: float = 1e-6
    sweeps: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        keep(self, penalty=per_input("penalty", self.penalty))

    def prepare(self, window: Window) -> None:
        check_lengths(window.model, penalty=self.penalty)

    def advance(self, window: Window) -> None:
        open_wide(window, 1 + delay(window.model))
        window.solve()
        self._minimise(window, self.sweeps, _STREAM_GAP)

    def fit(self, window: Window) -> Result:
        open_wide(window, len(window))
        converged, count = self._minimise(window, self.iterations, self.tolerance)
        return window.result(converged=converged, iterations=count)

    def _minimise(self, window: Window, steps: int, tolerance: float) -> tuple[bool, int]:
        """Run ADMM from the window's estimate. Return whether it converged, and the steps it took."""
        # Half the penalty: at the minimum, the size of q reaches it only where u ≠ 0.
        limit = given(self.penalty, 2 * self._threshold(window) / noise(window.model)) / 2
        sparse, dual = self._start(window, window.u, limit)
        patience = _PATIENCE
        for count in range(1, steps + 1):
            sparse, dual = self._step(window, sparse, dual, limit)
            due = count % _CHECK_EVERY == 0 or count == steps
            if converged := due and self._gap(window, limit) < tolerance:
                break
            if count == patience:
                sparse, dual = self._start(window, sparse, limit)
                patience *= 2
        # The Gaussian prior that touches the penalty at `sparse`: it cannot raise the cost, it keeps
        # the zeros, and it gives the standard deviations.
        window.mean = 0.0
        set_variance(window, self._size(sparse) / limit)
        window.sweep()
        return converged, count

    def _size(self, u: Array) -> Array:
        """Return the magnitudes that the penalty multiplies."""
        return np.abs(u)

    def _threshold(self, window: Window) -> float:
        """Return the size, in noise units, that an input must have under the default penalty."""
        return 1.5

    def _start(self, window: Window, u: Array, limit: Array) -> tuple[Array, Array]:
        """Fix ADMM's step, the variance 1/c, at about the size of u over the limit. Return its iterates."""
        unit = noise(window.model)
        size = self._size(u) / unit
        typical = np.sqrt(np.mean(size**2, axis=-1, keepdims=True)) if size.size else 0.0
        # The inputs that are zero now get a step too, large enough to let them in.
        set_variance(window, (size + 0.3 * (typical + self._size(np.ones_like(u)))) * unit / limit)
        q = window.q
        return u.copy(), window.variance * q * limit / np.maximum(self._size(q), limit)

    def _step(self, window: Window, sparse: Array, dual: Array, limit: Array) -> tuple[Array, Array]:
        """Take one step of ADMM. The variances stay as they are, so the kernel reuses its gains."""
        window.mean = sparse - dual
        window.solve()
        target = sparse + _OVER_RELAXATION * (window.u - sparse) + dual
        size = self._size(target)
        sparse = target * ratio(np.maximum(size - window.variance * limit, 0.0), size)
        return sparse, target - sparse

    def _gap(self, window: Window, limit: Array) -> float:
        """Return the duality gap of `window.u` as a part of its cost."""
        fit = misfit(window)
        penalty = 2 * np.sum(limit * self._size(window.u))
        feasible = 1 / np.max(self._size(window.q) / limit, initial=1.0)
        gap = (1 - feasible) ** 2 * fit + penalty - 2 * feasible * np.vdot(window.q, window.u)
        return abs(gap) / (fit + penalty) if gap else 0.0
