"""The monitor's prior, which knows that an attack lasts, as a method of the smoother."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamslds.formats import checkpoint
from streamslds.kernel.estimates import Result
from streamslds.kernel.jit import ready
from streamslds.kernel.sliding import MEAN, PROBABILITY, VARIANCE, Systems
from streamslds.kernel.window import Window
from streamslds.methods.base import Method
from streamslds.posterior import handover, update
from streamslds.posterior.levels import no_mixtures
from streamslds.posterior.posterior import KnownAttack, Posterior
from streamslds.posterior.prior import BIAS
from streamslds.posterior.signatures import system_of, usual_system
from streamslds.posterior.threshold import checked_rate, threshold
from streamslds.support.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Persistent(Method):
    """Few inputs are attacked, and an attack keeps its shape for a while: a bias, a drift or added noise.

    This is the posterior behind `Monitor`'s alarms. It weighs a bias over all of its samples, so it finds one
    that is smaller than the noise, and tells a sensor's from an actuator's. Inputs that are not attacked are
    exactly zero, and estimates come with `probability`. For spikes that move between inputs, use `SBL`.

    Args:
        false_alarm_rate: How often, a sample, an attack may be wrongly believed.

    >>> from streamslds import Model, smooth
    >>> model = Model(A=[[0.9]], C=[[1], [1], [1]], Q=0.01, R=0.01).with_sensor_attacks()
    >>> smooth(model, [[0, 0, 0]] * 5 + [[0, 0.3, 0]] * 30, "persistent").u[20].round(1).tolist()
    [0.0, 0.3, 0.0]
    """

    name = "persistent"
    false_alarm_rate: float = 1e-4

    def __post_init__(self) -> None:
        object.__setattr__(self, "false_alarm_rate", checked_rate(self.false_alarm_rate))

    def prepare(self, window: Window) -> None:
        window.track("probability")
        window.guest = _Posterior(window, self.false_alarm_rate)

    def advance(self, window: Window) -> None:
        window.guest.take(window, len(window) - 1)
        window.guest.hand_over(window)
        window.sweep()

    def retime(self, window: Window) -> None:
        window.guest.take_again(window)

    def fit(self, window: Window) -> Result:
        posterior = window.guest
        # For each sample of a bias, one more than the number of the sample at which it took its level.
        biases = np.zeros((len(window), window.model.m))
        for k, since in enumerate(biases):
            posterior.take(window, k)
            told = posterior.inputs[: len(since)]
            since[:] = np.where(told["told_shape"] == BIAS, told["told_since"] + 1, 0)
        posterior.hand_over(window)
        # A bias is one number, so its last estimate holds for all of its samples.
        for j in np.flatnonzero(biases.any(axis=0)).tolist():
            runs = biases[:, j] * (window.variance[:, j] > 0)
            for start, stop in pairwise(np.flatnonzero(np.diff(runs, prepend=0, append=0)).tolist()):
                for plane in (window.mean, window.variance) if runs[start] else ():
                    plane[start:stop, j] = plane[stop - 1, j]
        window.sweep()
        return window.result()


class _Posterior:
    """The posterior of one window's samples, and the priors that it has given them.

    A window holds its samples less their known part, so this posterior has no levels to judge them by.
    """

    def __init__(self, window: Window, rate: float) -> None:
        model = window.model
        self._posterior = Posterior(model, 0, threshold(model, rate))
        self._status = self._posterior.status
        self._arrays = self._posterior.plant, self._posterior.pool, self._posterior.shared
        self.inputs = self._posterior.shared.inputs
        self._priors = np.zeros((window.capacity, 3, len(self.inputs)))
        self._no_mixtures = no_mixtures()
        self._nothing = np.concatenate([np.zeros(model.p), np.full(len(model.commands), np.nan)])
        self._take = ready(update.take)
        self._tell = ready(handover.tell)
        if model.continuous is not None:
            ready(update.predict_again)

    def take(self, window: Window, k: int) -> None:
        """Take the window's k-th sample."""
        if self._status["now"] < 0:
            self._posterior.restart(*window.prior)
        plant, pool, shared = self._arrays
        has_own = bool(window.buffers.system[window.first + k])
        system = self._system(window, k)
        known, commands = self._nothing[: window.model.p], self._nothing[window.model.p :]
        sample = window.samples[k]
        self._take(
            plant,
            self._no_mixtures,
            pool,
            shared,
            system.Mt[0],
            system.noise[0],
            has_own,
            sample,
            known,
            commands,
        )
        self._tell(plant, pool, shared, self._priors)

    def take_again(self, window: Window) -> None:
        """Predict anew from the newest sample, whose step to the next has changed."""
        system = self._system(window, len(window) - 1)
        drift = window.samples[-1, window.model.p :]
        self._posterior.retime(system.Mt[0], system.noise[0], drift, _next_state(window))

    def hand_over(self, window: Window) -> None:
        """Give the window's samples their priors."""
        rows = np.arange(self._status["now"] + 1 - len(window), self._status["now"] + 1) % len(self._priors)
        given = self._priors[rows, :, : window.model.m]
        window.mean = given[:, MEAN]
        window.variance = given[:, VARIANCE]
        window.track("probability")[...] = given[:, PROBABILITY]

    def state(self) -> dict[str, Array]:
        return checkpoint.nest("posterior", self._posterior.state()) | {"priors": self._priors}

    def restore(self, window: Window, saved: Mapping[str, Array]) -> None:
        if not len(window):
            return
        self._priors[...] = saved["priors"].reshape(self._priors.shape)
        if "summary/status" not in saved:
            self._posterior.restore(checkpoint.part("posterior", saved))
            return
        # An earlier version had another posterior, of which `formats.monitor_states` keeps the attacks.
        self._status["first"], self._status["now"], _ = saved["summary/status"]
        self._posterior.restart(*_next_state(window), KnownAttack.by_input(saved["summary/attacks"]))

    def _system(self, window: Window, k: int) -> Systems:
        if window.buffers.system[window.first + k]:
            return system_of(window.model, *window.system(k))
        return usual_system(window.model)


def _next_state(window: Window) -> tuple[Array, Array]:
    return window.buffers.path[window.stop, window.model.p :], window.buffers.U[window.stop]
