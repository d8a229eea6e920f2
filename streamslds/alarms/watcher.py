"""The arrays that the monitor's loop works on: making, running and changing them."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from streamslds.alarms import health
from streamslds.alarms.commands import unknown_variances
from streamslds.alarms.health import COMMAND
from streamslds.alarms.loop import HELD, LOOP, OWN, Panel, complete, watch
from streamslds.alarms.story import ALARM
from streamslds.alarms.systems import fixed_systems, lost_after, with_extra_noise
from streamslds.alarms.verdict import VERDICT
from streamslds.estimators.samples import Converted, Transition
from streamslds.kernel import sliding
from streamslds.kernel.jit import ready
from streamslds.kernel.sliding import MEAN, THIS_STATE, VARIANCE, Systems
from streamslds.kernel.window import MAX_BYTES, System, Window
from streamslds.model import Model
from streamslds.posterior import update
from streamslds.posterior.plant import plant_of
from streamslds.posterior.posterior import KnownAttack, Posterior
from streamslds.posterior.signatures import system_of, usual_system
from streamslds.posterior.threshold import threshold
from streamslds.support.arrays import Array, root

# However short the window, silence takes so many readings, and so many samples' times are kept.
HISTORY = 20


class Watcher:
    """The posterior, the smoother and the alarms of one feed, from the sample numbered `first` on."""

    def __init__(self, model: Model, lag: int, first: int, rate: float, adapt: bool) -> None:
        m = len(plant_of(model).inputs)
        columns = m + len(model.commands)
        if (size := sliding.size_of(model.n, columns, model.p, lag)) > MAX_BYTES:
            raise ValueError(
                f"{lag} samples of this model need {size / 2**30:.0f} GiB at once, "
                f"and the limit is {MAX_BYTES >> 30}: use a shorter window"
            )
        sliding.prepare()
        ready(complete)
        if model.continuous is not None:
            ready(update.predict_again)
        self.model = model
        self.posterior = Posterior(model, first, threshold(model, rate))
        self.plant = self.posterior.plant
        self.shared = self.posterior.shared
        self.status = self.posterior.status
        self.status["follows_drift"] = self.status["widens"] = adapt
        self.ring = sliding.allocate(model.n, columns, model.p, lag)
        history = max(lag, HISTORY)
        self.panel = Panel(
            loop=LOOP.zeros(1),
            verdict=VERDICT.zeros(1),
            alarms=ALARM.zeros(m),
            sensors=health.unseen(model, history),
            commands=COMMAND.zeros(len(model.commands)),
            drifting=np.zeros(model.p),
            resting=health.resting_values(model),
            command_variances=unknown_variances(model),
            times=np.zeros(history),
            priors=np.zeros((lag, 3, m)),
            excess=np.zeros((lag, m)),
        )
        self.verdict = self.panel.verdict[0]
        self.accepted_noise = np.zeros(m)  # the variance of each input that an operator has taken as normal
        self.loop = self.panel.loop[0]
        self.loop["lost_after"] = lost_after(model)
        self._use(fixed_systems(model))
        self.set_rate(rate)
        self._begin_ring(model.x0, self.shared.U[1])

    def run(
        self, samples: Converted, times: Array, sent: np.ndarray, out: Array, own: bool, start: int, stop: int
    ) -> int:
        """Take the rows from `start` to `stop`, or until one changes an alarm. Return the next row."""
        arrays = samples.readings, samples.values, samples.known, samples.commands, times, sent, out
        row = self._watch(*arrays, own, start, stop)
        while self.loop["screened"]:
            self._see_to_health()
            row = self._watch(*arrays, own, row, stop)
        return row

    def set_rate(self, rate: float) -> None:
        """Set the false-alarm rate."""
        self.status["usual_threshold"] = self.status["threshold"] = threshold(self.model, rate)
        self.verdict["clearing"] = min(
            self.plant.settings["clearing"][0] * rate, self.plant.settings["most_clearing"][0]
        )

    def bring(self, system: System) -> None:
        """Keep the coming sample's own matrices."""
        self.install(self.status["now"] + 1, self._with_extra_noise(system_of(self.model, *system)))

    def retime(self, transition: Transition) -> None:
        """Give the last sample another step to the next one, and predict that anew."""
        now = int(self.status["now"])
        k = now % len(self.ring.x)
        p = self.model.p
        width = self.model.n + self.model.m
        M = self.systems.M[self.status["system"], :, :width].copy()
        M[p:] = np.hstack([transition.A, transition.B])
        noise = self.systems.noise[self.status["system"]].copy()
        noise[0, p:, p:] = transition.Q
        noise[1] = root(noise[0])
        self.install(now, system_of(self.model, M, noise))
        self.ring.slots["system"][k] = OWN + k
        self.ring.sample[k, p:] = transition.drift + self.shared.offsets[p:]
        self.smooth_again(now)
        self.posterior.retime(
            self.systems.Mt[OWN + k], self.systems.noise[OWN + k], transition.drift, self._next()
        )
        self.status["system"] = OWN + k

    def sample(self, number: int) -> tuple[Array, System | None]:
        """Return a sample that the ring still holds, and its matrices if it had its own."""
        k = number % len(self.ring.x)
        if (at := self.ring.slots["system"][k]) < OWN:
            return self.ring.sample[k], None
        return self.ring.sample[k], System(
            self.systems.M[at, :, : self.model.n + self.model.m], self.systems.noise[at]
        )

    def read_last(self, out: Array) -> None:
        """Write the estimates of the last samples, a row of `out` each."""
        stop = int(self.status["now"]) + 1
        sliding.read_last(out, self.ring, self.systems, stop)
        for number, row in enumerate(out, stop - len(out)):
            k = number % len(self.ring.x)
            complete(row, self.panel.priors[k], self.ring.inputs[k], self.panel.excess[k], self.model.n)

    def believe(self, window: Window, attacks: Mapping[int, KnownAttack]) -> None:
        """Believe another smoother's window, which ends at the last sample, and that these attacks go on."""
        ring = self.ring
        now = int(self.status["now"])
        slots = np.arange(now + 1 - len(window), now + 1) % len(ring.x)
        for inputs in (ring.inputs, self.panel.priors):
            inputs[slots, MEAN, : self.model.m] = window.mean
            inputs[slots, VARIANCE, : self.model.m] = window.variance
        if slots[0] == self.oldest() % len(ring.x):
            ring.x[slots[0]], ring.U[slots[0], THIS_STATE] = window.prior
        self.smooth_again(self.oldest())
        self.posterior.restart(*self._next(), attacks)
        self.shared.inputs["told_shape"] = 0

    def forget_state(self) -> None:
        """Make the plant's state unknown, and begin the smoother anew."""
        self.status["first"] = self.status["now"] + 1
        self._begin_ring(self.model.x0, self.posterior.forget_state())
        self.loop["dark"] = self.verdict["crowded"] = self.verdict["confused"] = 0

    def resume(self, attacks: Mapping[int, KnownAttack]) -> None:
        """Start the posterior from the smoother's state, with these attacks believed and in alarm."""
        began = self.status["first"] <= self.status["now"]
        x, U = self._next() if began else (self.model.x0, self.shared.U[1].copy())
        self.posterior.restart(x, U, attacks)
        for j, attack in attacks.items():
            alarm = self.panel.alarms[j]
            alarm["open"] = True
            alarm["onset"] = attack.onset
            alarm["evidence"] = attack.evidence**2
            alarm["level"] = attack.level
            alarm["count"] = 1
            alarm["size"] = alarm["total"] = attack.level
            alarm["squares"] = attack.level**2

    def drop(self, j: int) -> None:
        """End the attack on input j, and its alarm."""
        self.posterior.drop(j)
        self.panel.alarms["open"][j] = self.panel.alarms["count"][j] = 0

    def use_extra_noise(self) -> None:
        """Add the accepted noise and that of rounding to the model's, for the window and from now on."""
        inputs = self.plant.inputs
        own = inputs["sensor"] >= 0
        added = np.abs(inputs["unit"]) * np.sqrt(self.accepted_noise)
        self.shared.sensors["added_noise"][inputs["sensor"][own]] = added[own]
        noise = self.systems.noise.copy()
        noise[:OWN] = self._with_extra_noise(usual_system(self.model)).noise
        self._use(self.systems._replace(noise=noise))
        self.status["steady"] = False
        self.smooth_again(self.oldest())

    def oldest(self) -> int:
        """Return the number of the oldest sample in the ring."""
        return int(max(self.status["now"] - len(self.ring.x) + 1, self.status["first"]))

    def smooth_again(self, first: int) -> None:
        """Filter the ring anew, from the sample with this number on."""
        ready(sliding.advance)(self.ring, self.systems, first, int(self.status["now"]) + 1, False)

    def install(self, number: int, system: Systems) -> None:
        """Keep these matrices for the slot of the sample with this number."""
        if len(self.systems.M) == OWN:
            rows = np.minimum(np.arange(OWN + len(self.ring.x)), HELD)
            self._use(Systems(*(matrices[rows] for matrices in self.systems)))
        for matrices, own in zip(self.systems, system, strict=True):
            matrices[OWN + number % len(self.ring.x)] = own[0]

    def _see_to_health(self) -> None:
        """Do what the screening of the coming row calls for."""
        if self.loop["rounding_changed"]:
            self.use_extra_noise()
        is_unwell = self.panel.sensors["status"] != health.WELL
        if self.loop["dark"]:
            return  # The whole feed has no readings. Its attacks are judged when it returns.
        unwell = self.plant.sensors["input"][is_unwell]
        for j in unwell[unwell >= 0].tolist():
            # Nothing can confirm an attack on a sensor whose readings are not used.
            self.panel.alarms["unverifiable"][j] = True
            self.drop(j)

    def _begin_ring(self, x: Array, U: Array) -> None:
        k = self.status["first"] % len(self.ring.x)
        self.ring.x[k] = x
        self.ring.U[k, THIS_STATE] = U

    def _next(self) -> tuple[Array, Array]:
        """Return the smoother's mean and factor for the state of the coming sample."""
        k = self.status["now"] % len(self.ring.x)
        return self.ring.path[k, self.model.p :], self.ring.U[k, sliding.NEXT_STATE]

    def _use(self, systems: Systems) -> None:
        self.systems = systems
        posterior = self.posterior
        arrays = posterior.plant, posterior.mixtures, posterior.pool, posterior.shared
        self._watch: Callable[..., int] = partial(ready(watch), *arrays, systems, self.ring, self.panel)

    def _with_extra_noise(self, system: Systems) -> Systems:
        return with_extra_noise(system, self.accepted_noise, self.shared.sensors["rounding"])
