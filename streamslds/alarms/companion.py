"""A smoother beside the posterior, that estimates every input at every sample.

The posterior adds one attack at a time, from the samples so far. With more actuators than sensors, that fails
when several attacks begin together, and it takes a sparse method and the later samples to place them.
"""

import math
from collections.abc import Mapping

import numpy as np

from streamslds.alarms.table import Columns, EstimateColumns
from streamslds.alarms.verdict import YOUNG
from streamslds.alarms.watcher import Watcher
from streamslds.estimators.samples import Transition
from streamslds.estimators.smoother import FixedLagSmoother
from streamslds.kernel.estimates import Estimate
from streamslds.kernel.sliding import THIS_STATE
from streamslds.methods import SBL, Method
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


class CompanionOnDemand:
    """Starts a `Companion` when the watcher's verdict asks for one, and stops it again.

    Attributes:
        follows: Whether `accompany` must be called after every sample, and not only where an alarm changes.
    """

    def __init__(self, watcher: Watcher, method: Method, *, always: bool) -> None:
        self.follows = always
        self._watcher = watcher
        self._method = method
        self._always = always
        self._companion: Companion | None = None
        if always or watcher.plant.settings["placeable"][0] or method != SBL():
            # Whatever a companion must compile, work out or refuse is done now, and not in mid-attack.
            Companion(watcher, method, int(watcher.status["first"]))

    def accompany(self, row: Array, columns: Columns) -> None:
        """Start or stop as the last sample asks, and put any companion's estimates in that sample's row."""
        watcher = self._watcher
        verdict = watcher.verdict
        now = int(watcher.status["now"])
        verdict["crowded"] &= now - verdict["crowd_last"] < len(watcher.ring.x)
        if not (self._always or verdict["crowded"]):
            self.stop()
            return
        first = min(max(int(verdict["crowd_start"]), watcher.oldest()), now)
        (self._companion or self._start(first)).follow(row, columns)

    def stop(self) -> None:
        """Drop any companion. If one is always wanted, the next sample starts it anew."""
        self._companion = None
        self.follows = self._always

    def complete(self, rows: Array, columns: EstimateColumns) -> None:
        """Do as `Companion.complete`, if there is one."""
        if self._companion is not None:
            self._companion.complete(rows, columns)

    def retime(self, transition: Transition) -> None:
        """Give any companion's last sample another step to the next."""
        if self._companion is not None:
            self._companion._retime(transition)

    def state(self) -> dict[str, Array]:
        """Return all that `restore` needs, which is nothing without a companion."""
        return {} if self._companion is None else self._companion._state()

    def restore(self, saved: Mapping[str, Array]) -> None:
        """Take back a `state`, after the watcher's."""
        if saved:
            companion = self._start(0)
            companion._restore(saved)
            if companion.index != self._watcher.status["now"] + 1:
                raise ValueError("its counts disagree")

    def _start(self, first: int) -> Companion:
        self._companion = Companion(self._watcher, self._method, first)
        self.follows = True
        return self._companion


def _write(estimate: Estimate, row: Array, columns: EstimateColumns) -> None:
    row[columns.x] = estimate.x
    row[columns.u] = estimate.u
    row[columns.x_std] = estimate.x_std
    row[columns.u_std] = estimate.u_std
