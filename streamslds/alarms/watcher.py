"""The arrays that the monitor's loop works on: making, running, changing, saving and restoring them."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache, partial

import numpy as np

from streamslds.alarms import health
from streamslds.alarms.commands import unknown_variances
from streamslds.alarms.health import COMMAND, SENSOR
from streamslds.alarms.loop import HELD, LOOP, OWN, USUAL, Panel, complete, watch
from streamslds.alarms.verdict import ALARM, VERDICT
from streamslds.estimators.samples import Converted, Transition
from streamslds.estimators.smoother import LOST
from streamslds.formats import checkpoint
from streamslds.kernel import sliding
from streamslds.kernel.jit import ready
from streamslds.kernel.sliding import MEAN, THIS_STATE, VARIANCE, Systems
from streamslds.kernel.window import MAX_BYTES, System, Window
from streamslds.model import Model
from streamslds.posterior import update
from streamslds.posterior.plant import plant_of
from streamslds.posterior.posterior import KnownAttack, Posterior
from streamslds.posterior.prior import LEVEL_TEST
from streamslds.posterior.signatures import system_of, usual_system
from streamslds.posterior.threshold import threshold
from streamslds.support.arrays import Array, root

# However short the window, silence takes so many readings, and so many samples' times are kept.
HISTORY = 20
_RECORDS = {"loop": LOOP, "verdict": VERDICT, "alarms": ALARM, "sensors": SENSOR, "command_health": COMMAND}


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
        self._loop = self.panel.loop[0]
        self._flags = memoryview(self.panel.loop.view(np.int64))
        self._loop["lost_after"] = _lost_after(model)
        self._use(_fixed_systems(model))
        self.set_rate(rate)
        self._begin_ring(model.x0, self.shared.U[1])

    def run(
        self, samples: Converted, times: Array, sent: np.ndarray, out: Array, own: bool
    ) -> tuple[int, bool]:
        """Take samples until one changes an alarm. Return how many were taken, and whether one did."""
        arrays = samples.readings, samples.values, samples.known, samples.commands, times, sent, out
        taken = self._watch(*arrays, own)
        while self._flags[_SCREENED]:
            self._see_to_health()
            taken += self._watch(*(array[taken:] for array in arrays), own)
        return taken, bool(self._flags[_NEWS])

    def set_rate(self, rate: float) -> None:
        """Set the false-alarm rate."""
        self.status["usual_threshold"] = self.status["threshold"] = threshold(self.model, rate)
        self.verdict["clearing"] = min(
            self.plant.settings["clearing"][0] * rate, self.plant.settings["most_clearing"][0]
        )

    def bring(self, system: System) -> None:
        """Keep the coming sample's own matrices."""
        self._install(self.status["now"] + 1, self._with_extra_noise(system_of(self.model, *system)))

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
        self._install(now, system_of(self.model, M, noise))
        self.ring.slots["system"][k] = OWN + k
        self.ring.sample[k, p:] = transition.drift + self.shared.offsets[p:]
        self._smooth_again(now)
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
        self._smooth_again(self.oldest())
        self.posterior.restart(*self._next(), attacks)
        self.shared.inputs["told_shape"] = 0

    def forget_state(self) -> None:
        """Make the plant's state unknown, and begin the smoother anew."""
        self.status["first"] = self.status["now"] + 1
        self._begin_ring(self.model.x0, self.posterior.forget_state())
        self._loop["dark"] = self.verdict["crowded"] = self.verdict["confused"] = 0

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
        self._smooth_again(self.oldest())

    def oldest(self) -> int:
        """Return the number of the oldest sample in the ring."""
        return int(max(self.status["now"] - len(self.ring.x) + 1, self.status["first"]))

    def state(self) -> dict[str, Array]:
        """Return all that `restore` needs. What follows from the rest is left out."""
        ring = self.ring
        k = self.oldest() % len(ring.x)
        own = ring.slots["system"][ring.slots["system"] >= OWN]
        return {
            **checkpoint.nest("posterior", self.posterior.state()),
            **{name: kind.save(self._records(name)) for name, kind in _RECORDS.items()},
            **{name: getattr(self.panel, name) for name in ("drifting", "times", "priors", "excess")},
            "accepted_noise": self.accepted_noise,
            "x": ring.x[k],
            "U": ring.U[k, THIS_STATE],
            "samples": ring.sample,
            "inputs": ring.inputs,
            "systems": ring.slots["system"].astype(float),
            "M": self.systems.M[own, :, : self.model.n + self.model.m],
            "noise": self.systems.noise[own],
        }

    def restore(self, saved: Mapping[str, Array], index: int) -> None:
        """Take the `state` of a watcher for the same model and lag, whose next sample has this index."""
        self.posterior.restore(checkpoint.part("posterior", saved))
        for name, kind in _RECORDS.items():
            kind.load(self._records(name), saved[name])
        for name in ("drifting", "excess"):
            array = getattr(self.panel, name)
            array[...] = saved[name].reshape(array.shape)
        self._loop["screened"] = False
        self._restore_window(saved, index)

    def restore_summary(self, saved: Mapping[str, Array], index: int) -> None:
        """Take what `formats.monitor_states` makes of an earlier version, which had another posterior."""
        self.status["first"], self.status["now"], self.status["score"] = saved["summary/status"]
        patience = self.panel.sensors["patience"].copy()
        for name, column in checkpoint.part("summary/sensors", saved).items():
            self.panel.sensors[name] = (
                np.maximum(column, self.panel.sensors[name]) if name == "longest" else column
            )
        self.panel.sensors["patience"] = patience
        for name, value in checkpoint.part("summary/verdict", saved).items():
            self.verdict[name] = value
        self.shared.offsets[...] = saved["summary/offsets"].reshape(self.shared.offsets.shape)
        self.shared.sensors["variance"] = saved["summary/variances"]
        if (scales := saved.get("summary/scales")) is not None:
            tests = self.shared.tests[:LEVEL_TEST, : len(self.plant.inputs)]
            tests["strain"] = tests["widening"] = np.maximum(
                scales.reshape(tests.shape) / tests["variance"], 1
            )
        if len(saved["samples"]) != len(self.ring.x):
            saved = {**saved, **self._shortened(saved, index)}
        self._restore_window(saved, index)
        self.resume(KnownAttack.by_input(saved["summary/attacks"]))

    def _shortened(self, saved: Mapping[str, Array], index: int) -> dict[str, Array]:
        """Filter a saved window of another length, and return its end as a window of this one's."""
        other = Watcher(self.model, len(saved["samples"]), 0, 1e-4, False)
        other.shared.status[...] = self.shared.status
        other._restore_window({**saved, "times": other.panel.times}, index)
        numbers = np.arange(self.oldest(), index)
        theirs = numbers % len(other.ring.x)
        ours = numbers % len(self.ring.x)
        window = {}
        for name, rows in (
            ("samples", other.ring.sample),
            ("inputs", other.ring.inputs),
            ("priors", other.panel.priors),
            ("systems", other.ring.slots["system"]),
        ):
            window[name] = np.zeros((len(self.ring.x), *rows.shape[1:]))
            window[name][ours] = rows[theirs]
        own = window["systems"][window["systems"] >= OWN].astype(int)
        first = self.oldest() % len(other.ring.x)
        return window | {
            "x": other.ring.x[first],
            "U": other.ring.U[first, THIS_STATE],
            "M": other.systems.M[own, :, : self.model.n + self.model.m],
            "noise": other.systems.noise[own],
        }

    def _restore_window(self, saved: Mapping[str, Array], index: int) -> None:
        ring = self.ring
        if self.status["now"] + 1 != index or not 0 <= self.status["first"] <= index:
            raise ValueError("its counts disagree")
        k = self.oldest() % len(ring.x)
        targets = {
            "times": self.panel.times,
            "x": ring.x[k],
            "U": ring.U[k, THIS_STATE],
            "samples": ring.sample,
        }
        for name, array in targets.items():
            array[...] = saved[name].reshape(array.shape)
        # Earlier versions had no columns for the commands, nor for hidden inputs.
        for name, array in {
            "inputs": ring.inputs,
            "priors": self.panel.priors,
            "accepted_noise": self.accepted_noise,
        }.items():
            array[..., : saved[name].shape[-1]] = saved[name].reshape(
                *array.shape[:-1], saved[name].shape[-1]
            )

        systems = saved["systems"].astype(int).reshape(len(ring.x))
        own = np.flatnonzero(systems >= OWN)
        if not len(saved["M"]) == len(saved["noise"]) == len(own):
            raise ValueError("its matrices are not those of its samples")
        for slot, M, noise in zip(own.tolist(), saved["M"], saved["noise"], strict=True):
            self._install(slot, system_of(self.model, M, noise))
        ring.slots["system"] = systems.clip(0, HELD)
        ring.slots["system"][own] = OWN + own
        self.status["system"] = ring.slots["system"][(index - 1) % len(ring.x)]
        if self.accepted_noise.any() or self.shared.sensors["rounding"].any():
            self.use_extra_noise()
        else:
            self._smooth_again(self.oldest())

    def _records(self, name: str) -> np.ndarray:
        return self.panel.commands if name == "command_health" else getattr(self.panel, name)

    def _see_to_health(self) -> None:
        """Do what the screening of the coming row calls for."""
        if self._loop["rounding_changed"]:
            self.use_extra_noise()
        is_unwell = self.panel.sensors["status"] != health.WELL
        if self._loop["dark"]:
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

    def _smooth_again(self, first: int) -> None:
        ready(sliding.advance)(self.ring, self.systems, first, int(self.status["now"]) + 1, False)

    def _use(self, systems: Systems) -> None:
        self.systems = systems
        posterior = self.posterior
        arrays = posterior.plant, posterior.mixtures, posterior.pool, posterior.shared
        self._watch: Callable[..., int] = partial(ready(watch), *arrays, systems, self.ring, self.panel)

    def _install(self, number: int, system: Systems) -> None:
        if len(self.systems.M) == OWN:
            rows = np.minimum(np.arange(OWN + len(self.ring.x)), HELD)
            self._use(Systems(*(matrices[rows] for matrices in self.systems)))
        for matrices, own in zip(self.systems, system, strict=True):
            matrices[OWN + number % len(self.ring.x)] = own[0]

    def _with_extra_noise(self, systems: Systems) -> Systems:
        rounding = self.shared.sensors["rounding"]
        if not (self.accepted_noise.any() or rounding.any()):
            return systems
        columns = systems.M[0, :, self.model.n :][:, : len(self.accepted_noise)]
        sources = np.vstack(
            [
                (columns * np.sqrt(self.accepted_noise)).T,
                rounding[:, None] / math.sqrt(3) * np.eye(self.model.p, len(columns)),
            ]
        )
        sources = sources[sources.any(axis=1)]
        covariance, factor = systems.noise[USUAL]
        factor = np.linalg.qr(np.vstack([factor, sources]), mode="r")
        return systems._replace(noise=np.stack([covariance + sources.T @ sources, factor])[None])


# Where two of the loop's flags stand among its fields. Reading them so is ten times as fast as by name.
_SCREENED, _NEWS = (LOOP.zeros(0).dtype.names.index(name) for name in ("screened", "news"))


@lru_cache(maxsize=64)
def _fixed_systems(model: Model) -> Systems:
    """Return the matrices that no sample brings: `USUAL` and `HELD`."""
    held = system_of(model, *System.of(vars(model) | {"A": np.eye(model.n)}))
    return Systems(*map(np.concatenate, zip(usual_system(model), held, strict=True)))


@lru_cache(maxsize=64)
def _lost_after(model: Model) -> int:
    """Return the length of a gap after which an unstable plant's state is lost, or 0 if it is stable."""
    growth = np.abs(np.linalg.eigvals(model.A)).max()
    return min(math.ceil(math.log(LOST) / math.log(growth)), 2**62) if growth > 1 else 0
