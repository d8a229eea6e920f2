"""A spike-and-slab prior whose activity persists, by expectation propagation."""

from dataclasses import dataclass

import numpy as np

from streamslds.kernel.estimates import Result
from streamslds.kernel.window import Window
from streamslds.methods.options import Iterative
from streamslds.methods.propagation import Propagation
from streamslds.methods.yardstick import delay, noise

# Passes over the newest samples alone, so that the filtered estimate follows an attack at once.
# One of a new order of size takes more, because at first it implicates every input.
_FIRST_LOOKS = 3
_MOST_LOOKS = 30


@dataclass(frozen=True, kw_only=True)
class SpikeSlab(Iterative):
    """Each input is exactly zero or drawn from a wide Gaussian, and may tend to stay as it was.

    Whether an input is active follows a two-state Markov chain. The chain's rates and each input's size
    are learned from the data, so one method covers isolated spikes, a common support, and attacks that
    start and stop. A stream forgets them over about a window and 25 more samples.

    Estimates come with `probability`, the chance that each input is active, and `u_std` includes that
    doubt. Both are approximations, too sure of themselves where the sensors are too few to find the
    support. There the method does about as well as `SBL`, and a whole record may not converge. Of two
    inputs that look exactly alike, both come out active and share the attack. The size of an attack is
    not assumed to persist, so a bias no larger than the noise is missed: `Monitor` finds those.

    Args:
        sweeps: Passes over the window for each sample, when streaming.
        iterations: The most passes over a whole record.
        tolerance: A whole record has converged when a pass moves û by less than this many noise units
            a sample, and the chain's rates by less than this part. 0 runs exactly `iterations` passes.

    >>> from streamslds import Model, smooth
    >>> model = Model(A=[[0.9]], C=[[1], [1], [1]], Q=0.01, R=0.01).with_sensor_attacks()
    >>> smooth(model, [[0, 0, 0], [0, 5, 0], [0, 0, 0]], "spike-slab").probability[1].round(1).tolist()
    [0.0, 1.0, 0.0]
    """

    name = "spike-slab"
    iterations: int = 300
    tolerance: float = 1e-2
    sweeps: int = 1

    def prepare(self, window: Window) -> None:
        Propagation.prepare(window)

    def advance(self, window: Window) -> None:
        steps = Propagation(window)
        steps.activity.before[-1] = steps.activity.newest
        newest = max(steps.move(), 1 + delay(window.model))
        for look in range(_MOST_LOOKS):
            if look >= _FIRST_LOOKS and not steps.is_startled(newest):
                break
            steps.weigh(newest)
            steps.move(newest)
        if steps.is_startled(newest):
            steps.reopen(newest)
            for _ in range(_FIRST_LOOKS):
                steps.weigh()
                steps.move()
        for sweep in range(self.sweeps):
            if sweep:
                steps.move()
            steps.weigh()
            steps.learn()
        steps.retire()

    def fit(self, window: Window) -> Result:
        steps = Propagation(window)
        unit = noise(window.model)
        for iteration in range(1, self.iterations + 1):
            u = window.u.copy()
            rates = steps.activity.rates.copy()
            steps.move()
            steps.weigh()
            steps.learn()
            learned = np.allclose(steps.activity.rates, rates, rtol=self.tolerance, atol=0)
            # Each input is judged by its own size, so that a huge one does not hide the others' changes.
            change = np.linalg.norm((window.u - u) / (unit + 1e-4 * np.abs(u)))
            if iteration > 1 and learned and change < self.tolerance * np.sqrt(len(window)):
                return window.result(iterations=iteration)
        return window.result(converged=False, iterations=self.iterations)
