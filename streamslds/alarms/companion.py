"""A smoother beside the posterior, that estimates every input at every sample.

The posterior adds one attack at a time, from the samples so far. With more actuators than sensors, that fails
when several attacks begin together, and it takes a sparse method and the later samples to place them.
"""

import math

import numpy as np

from streamslds.alarms.machine import Machine
from streamslds.estimators.smoother import FixedLagSmoother
from streamslds.kernel.estimates import Estimate
from streamslds.methods import Method
from streamslds.posterior.prior import CUT, YOUNG
from streamslds.support.arrays import Array


class Companion(FixedLagSmoother):
    """Follows a machine's samples, from the one numbered `first`, which its ring must still hold."""

    def __init__(self, machine: Machine, method: Method, first: int) -> None:
        super().__init__(machine.model, len(machine.ring.x), method)
        self._machine, self._index, self._delivered = machine, first, first
        self._window.restart(machine.ring.x[first % self._lag], machine.ring.U[first % self._lag, 0])

    def follow(self, row: Array) -> None:
        """Catch up with the machine, and put this smoother's estimates in the row that it gave last."""
        machine, now = self._machine, int(self._machine.status["now"])
        while self._index <= now:
            sample, system = machine.sample(self._index)
            self._index += 1
            if self._unstable and system is None:
                system = self._hold_if_lost(sample)
            step = self._smooth(sample[None], system, None, ())
        for estimate, part in (
            (step.filtered, row),
            (step.smoothed, row[2 * self.model.n + 3 * self.model.m :]),
        ):
            if estimate is not None:
                _write(estimate, part)
        if machine.board["confused"] and now % YOUNG == 0:
            self._guide()

    def complete(self, rows: Array) -> None:
        """Put this smoother's estimates in the rows of the last samples, as far back as it has them."""
        self._window.complete()
        for back in range(1, min(len(rows), len(self._window)) + 1):
            _write(self._estimate(back), rows[-back])

    def _guide(self) -> None:
        """Start the posterior anew from this smoother's state, and the attacks that it finds to last."""
        window, machine = self._window, self._machine
        u, noise = window.u[-2 * YOUNG :], machine.plant.inputs["noise"][: self.model.m]
        lasting = np.flatnonzero(2 * (np.abs(u) > CUT * noise).sum(axis=0) > YOUNG)
        sizes = np.sqrt(np.mean(u**2, axis=0))
        machine.restart(
            window,
            {
                j: (
                    sizes[j],
                    self._index - len(u) - 1,
                    self._index - 2,
                    math.sqrt(len(u)) * sizes[j] / noise[j],
                )
                for j in (lasting.tolist() if 2 * len(lasting) <= self.model.p else ())
            },
        )


def _write(estimate: Estimate, row: Array) -> None:
    values = np.concatenate([estimate.x, estimate.u, estimate.x_std, estimate.u_std])
    row[: len(values)] = values
