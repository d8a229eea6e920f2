"""The loop of the methods that compute each pass's variances from the pass before."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from numpy.typing import ArrayLike

from streamslds.kernel.estimates import Result
from streamslds.kernel.window import Window
from streamslds.methods.options import Iterative, check_lengths, given, keep, per_input
from streamslds.methods.yardstick import delay, is_settled, noise, open_wide, set_variance
from streamslds.support.arrays import Array

Rule = Callable[[], Array]

# The passes of sparse Bayesian learning that a sample has before the method's own rule takes over.
_WARM_UP = 30
# Further such passes over the newest samples alone when they are loud, for the filtered estimate's sake.
_CATCH_UP = 10


@dataclass(frozen=True, kw_only=True)
class Reweighting(Iterative):
    """A method whose rule prunes quickly and cannot take that back.

    From a dense estimate such a rule settles in a poor local optimum, and in a stream it would prune
    a sample before later ones have spoken. So it starts from sparse Bayesian learning's
    estimate; in a stream, that warm-up lasts for at most the newer half of the window.

    Attributes:
        start: The variance of a whole record's first pass, one number or one an input, in place of
            that warm-up. The paper starts so, from 1.
    """

    start: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        keep(self, start=per_input("start", self.start))

    def prepare(self, window: Window) -> None:
        check_lengths(window.model, start=self.start)

    def advance(self, window: Window) -> None:
        newest = 1 + delay(window.model)
        if open_wide(window, newest):
            for _ in range(_CATCH_UP):
                variance = window.variance.copy()
                variance[-newest:] = self._warm_up(window)[-newest:]
                set_variance(window, variance)
                window.sweep(newest)
        window.sweep()
        rule = self._rule(window)
        young = max(len(window) - min(_WARM_UP // self.sweeps, window.lag // 2), 0)
        for _ in range(self.sweeps):
            variance = rule()
            variance[young:] = self._warm_up(window)[young:]
            set_variance(window, variance)
            window.sweep()

    def fit(self, window: Window) -> Result:
        if self.start is None:
            open_wide(window, len(window))
            for _ in range(_WARM_UP):
                set_variance(window, self._warm_up(window))
                window.sweep()
        else:
            window.variance = given(self.start, noise(window.model))
            window.solve()
        rule = self._rule(window)
        count = 1
        converged = False
        while count < self.iterations and not converged:
            before = window.u.copy()
            set_variance(window, rule())
            window.solve()
            count += 1
            converged = is_settled(window, before, self.tolerance)
        window.sweep()
        return window.result(converged=converged, iterations=count)

    def _warm_up(self, window: Window) -> Array:
        return window.u**2 + window.u_variance

    @abstractmethod
    def _rule(self, window: Window) -> Rule:
        """Return what computes the next variances from the window's present `variance` and `u`."""
