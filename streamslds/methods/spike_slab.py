"""A spike-and-slab prior whose activity persists, by expectation propagation."""

from dataclasses import dataclass

import numpy as np

from streamslds.kernel.window import Window
from streamslds.methods.options import Iterative
from streamslds.methods.yardstick import delay, is_settled, noise
from streamslds.results import Result

# Passes over the newest samples alone, so that the filtered estimate follows an attack at once.
_FIRST_LOOKS = 2


@dataclass(frozen=True, kw_only=True)
class SpikeSlab(Iterative):
    """Each input is either exactly zero or drawn from a wide Gaussian, and tends to stay as it was."""

    name = "spike-slab"
    iterations: int = 300
    tolerance: float = 1e-2
    sweeps: int = 1

    def prepare(self, window: Window) -> None:
        from streamslds.methods.propagation import Propagation

        Propagation.prepare(window)

    def advance(self, window: Window) -> None:
        from streamslds.methods.propagation import Propagation

        sites = Propagation(window)
        sites.beliefs.before[-1] = sites.beliefs.newest
        newest = max(sites.move(), 1 + delay(window.model))
        for _ in range(_FIRST_LOOKS):
            sites.weigh(newest)
            sites.move(newest)
        for sweep in range(self.sweeps):
            if sweep:
                sites.move()
            sites.weigh()
            sites.learn()
        if len(window) == window.capacity:
            sites.retire()

    def fit(self, window: Window) -> Result:
        from streamslds.methods.propagation import Propagation

        sites = Propagation(window)
        for iteration in range(1, self.iterations + 1):
            before = window.u.copy()
            sites.move()
            sites.weigh()
            sites.learn()
            if iteration > 1 and is_settled(window, before, self.tolerance):
                return window.result(iterations=iteration)
        return window.result(converged=False, iterations=self.iterations)
