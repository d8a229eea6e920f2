"""The monitor's prior, which knows that an attack lasts, as a method of the smoother."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamslds.kernel.estimates import Result
from streamslds.kernel.jit import ready
from streamslds.kernel.sliding import MEAN, PROBABILITY, VARIANCE, Systems
from streamslds.kernel.window import Window
from streamslds.methods.base import Method
from streamslds.posterior import filters, priors, state, update
from streamslds.posterior.plant import plant_of, system_of, usual_system
from streamslds.posterior.prior import BIAS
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
        posterior, biases = window.guest, np.zeros((len(window), window.model.m))
        for k, since in enumerate(biases):
            posterior.take(window, k)
            told = posterior.shared.inputs[: len(since)]
            since[:] = np.where(told["told"] == BIAS, told["told_since"] + 1, 0)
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
    """The posterior of one window's samples, and the priors that it has given them."""

    def __init__(self, window: Window, rate: float) -> None:
        model = window.model
        self.plant, usual = plant_of(model), usual_system(model)
        self.pool, self.shared = state.allocate(model.n, len(self.plant.inputs), model.p)
        self._priors = np.zeros((window.capacity, 3, len(self.plant.inputs)))
        # The model's matrices, and those of the last sample that had its own.
        self._systems = Systems(*(np.concatenate([each, each]) for each in (usual.M, usual.Mt, usual.noise)))
        self._take, self._tell = ready(update.take), ready(priors.tell)
        self._status = self.shared.status[0]
        self._status["threshold"], self._status["now"] = threshold(model, rate), -1

    def take(self, window: Window, k: int) -> None:
        """Take the window's k-th sample."""
        if self._status["now"] < 0:
            state.begin(self.plant, self.pool, self.shared, 0, *window.prior)
        sample, own = window.samples[k], self._install(window, k)
        self._take(self.plant, self._systems, self.pool, self.shared, sample[: window.model.p], sample, own)
        self._tell(self.plant, self.pool, self.shared, self._priors)

    def take_again(self, window: Window) -> None:
        """Predict anew from the newest sample, whose step to the next has changed."""
        p, n = window.model.p, window.model.n
        self._status["system"] = self._install(window, len(window) - 1)
        self.pool.sample[:, p : p + n] = window.samples[-1, p:]
        filters.run_again(self._systems, self.pool, self.shared)

    def hand_over(self, window: Window) -> None:
        """Give the window's samples their priors."""
        rows = np.arange(self._status["now"] + 1 - len(window), self._status["now"] + 1) % len(self._priors)
        given = self._priors[rows, :, : window.model.m]
        window.mean, window.variance = given[:, MEAN], given[:, VARIANCE]
        window.track("probability")[...] = given[:, PROBABILITY]

    def state(self) -> dict[str, Array]:
        return state.save(self.pool, self.shared) | {"priors": self._priors}

    def restore(self, window: Window, saved: Mapping[str, Array]) -> None:
        if len(window):
            state.load(self.plant, self.pool, self.shared, saved)
            self._priors[...] = saved["priors"].reshape(self._priors.shape)
            self._status["system"] = self._install(window, len(window) - 1)
            filters.run_again(self._systems, self.pool, self.shared)

    def _install(self, window: Window, k: int) -> int:
        """Return which of the systems the k-th sample has, after keeping its own if it brought any."""
        if not window.buffers.system[window.first + k]:
            return 0
        own, systems = system_of(window.model, *window.system(k)), self._systems
        systems.M[1], systems.Mt[1], systems.noise[1] = own.M[0], own.Mt[0], own.noise[0]
        return 1
