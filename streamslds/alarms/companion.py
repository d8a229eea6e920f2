"""A smoother beside the posterior, that estimates every input at every sample.

The posterior adds one attack at a time, from the samples so far. With more actuators than sensors, that fails
when several attacks begin together, and it takes a sparse method and the later samples to place them.
"""

import math

import numpy as np

from streamslds.alarms.table import Columns, EstimateColumns
from streamslds.alarms.verdict import YOUNG
from streamslds.alarms.watcher import Watcher
from streamslds.estimators.smoother import FixedLagSmoother
from streamslds.kernel.estimates import Estimate
from streamslds.kernel.sliding import THIS_STATE
from streamslds.methods import Method
from streamslds.posterior.posterior import KnownAttack
from streamslds.posterior.prior import OUTLIER
from streamslds.support.arrays import Array


class Companion(FixedLagSmoother):
    """Follows a watcher's samples, from the one numbered `first`, which its ring must still hold."""

    def __init__(self, watcher: Watcher, method: Method, first: int) -> None:
        ring = watcher.ring
        super().__init__(watcher.model, len(ring.x), method)
        self._watcher = watcher
        self._index = self._delivered = first
        self._window.restart(ring.x[first % self._lag], ring.U[first % self._lag, THIS_STATE])

    def follow(self, row: Array, columns: Columns) -> None:
        """Catch up with the watcher, and put this smoother's estimates in the row that it gave last."""
        watcher = self._watcher
        now = int(watcher.status["now"])
        while self._index <= now:
            sample, system = watcher.sample(self._index)
            self._index += 1
            if self._unstable and system is None:
                system = self._hold_if_lost(sample)
            step = self._smooth(sample[None], system, None, ())
        _write(step.filtered, row, columns.filtered)
        if step.smoothed is not None:
            _write(step.smoothed, row, columns.smoothed)
        if watcher.verdict["confused"] and now % YOUNG == 0:
            self._guide()

    def complete(self, rows: Array, columns: EstimateColumns) -> None:
        """Put this smoother's estimates in the rows of the last samples, as far back as it has them."""
        self._window.complete()
        for back in range(1, min(len(rows), len(self._window)) + 1):
            _write(self._estimate(back), rows[-back], columns)

    def _guide(self) -> None:
        """Start the posterior anew from this smoother's state, and the attacks that it finds to last."""
        u = self._window.u[-2 * YOUNG :]
        noise = self._watcher.plant.inputs["noise"][: self.model.m]
        lasting = np.flatnonzero(2 * (np.abs(u) > OUTLIER * noise).sum(axis=0) > YOUNG)
        attacks = {}
        for j in lasting.tolist() if 2 * len(lasting) <= self.model.p else ():
            evidence = math.sqrt(u[:, j] @ u[:, j]) / noise[j]
            std = max(u[:, j].std(), noise[j])
            attacks[j] = KnownAttack(u[:, j].mean(), std, self._index - len(u) - 1, evidence)
        self._watcher.believe(self._window, attacks)


def _write(estimate: Estimate, row: Array, columns: EstimateColumns) -> None:
    row[columns.x] = estimate.x
    row[columns.u] = estimate.u
    row[columns.x_std] = estimate.x_std
    row[columns.u_std] = estimate.u_std
