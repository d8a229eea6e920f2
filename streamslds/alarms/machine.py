"""The arrays that the monitor's loop works on: making, changing, saving and restoring them."""

import math
from collections.abc import Mapping
from functools import lru_cache, partial

import numpy as np

from streamslds.alarms import health
from streamslds.alarms.health import SENSOR
from streamslds.alarms.verdict import ALARM, BOARD
from streamslds.alarms.watching import HELD, OWN, USUAL, Panel, watch
from streamslds.estimators.samples import Transition
from streamslds.estimators.smoother import LOST
from streamslds.formats import checkpoint
from streamslds.kernel import sliding
from streamslds.kernel.jit import ready
from streamslds.kernel.sliding import Systems
from streamslds.kernel.window import MAX_BYTES, System, Window
from streamslds.model import Model
from streamslds.posterior import filters, state
from streamslds.posterior.plant import Plant, plant_of, system_of, usual_system
from streamslds.posterior.prior import FROZEN, HOLD, NOISE, UNUSUAL
from streamslds.posterior.threshold import threshold
from streamslds.support.arrays import Array, root

# However short the window, silence takes so many readings, and so many samples' times are kept.
HISTORY = 20


class Machine:
    """The posterior, the smoother and the alarms of one feed, from the sample numbered `first` on.

    `run(readings, values, known, times, out, own)` is `watching.watch` on them.
    """

    def __init__(self, model: Model, lag: int, first: int) -> None:
        self.model, self.plant = model, plant_of(model)
        m = len(self.plant.inputs)
        if (size := sliding.size_of(model.n, m, model.p, lag)) > MAX_BYTES:
            raise ValueError(
                f"{lag} samples of this model need {size / 2**30:.0f} GiB at once, "
                f"and the limit is {MAX_BYTES >> 30}: use a shorter window"
            )
        sliding.prepare()
        ready(filters.run)
        history = max(lag, HISTORY)
        self.pool, self.shared = state.allocate(model.n, m, model.p)
        self.ring = sliding.allocate(model.n, m, model.p, lag)
        self.panel = Panel(BOARD.zeros(1), ALARM.zeros(m), health.unseen(model, history), np.zeros(history))
        self.status, self.board = self.shared.status[0], self.panel.board[0]
        self.accepted_noise, self.score = np.zeros(m), self.shared.status["score"]
        systems, U, self.board["lost_after"] = _constants(model)
        self._use(systems)
        self.begin(first, model.x0, U)

    def begin(self, first: int, x: Array, U: Array) -> None:
        """Take N(x, UᵀU) as the state of the coming sample, which is the first and has this number."""
        _begin(self.plant, self.pool, self.shared, self.ring, first, x, U)

    def set_rate(self, rate: float) -> None:
        """Set the false-alarm rate."""
        self.status["threshold"] = threshold(self.model, rate)
        self.board["lasting"] = min(HOLD[self.plant.trust["identified"][0]] * rate, 0.5)

    def bring(self, system: System) -> None:
        """Keep the coming sample's own matrices."""
        self._install(self.status["now"] + 1, self._with_accepted_noise(system_of(self.model, *system)))

    def retime(self, transition: Transition) -> None:
        """Give the last sample another step to the next one, and predict that anew."""
        now, p, (A, B, Q, drift) = int(self.status["now"]), self.model.p, transition
        k, n, m = now % len(self.ring.x), *B.shape
        M, noise = (each[self.status["system"]].copy() for each in (self.systems.M, self.systems.noise))
        M[p:, : n + m], noise[0, p:, p:] = np.hstack([A, B]), Q
        noise[1] = root(noise[0])
        self._install(now, system_of(self.model, M[:, : n + m], noise))
        self.status["system"] = self.ring.slots["system"][k] = OWN + k
        self.ring.sample[k, p:] = self.pool.sample[:, p : p + n] = drift + self.shared.offsets[p:]
        self._filter_again(now)

    def sample(self, number: int) -> tuple[Array, System | None]:
        """Return a sample that the ring still holds, and its matrices if it had its own."""
        k, width = number % len(self.ring.x), self.model.n + self.model.m
        if (at := self.ring.slots["system"][k]) < OWN:
            return self.ring.sample[k], None
        return self.ring.sample[k], System(self.systems.M[at, :, :width], self.systems.noise[at])

    def restart(self, window: Window, attacks: state.Known) -> None:
        """Believe another smoother's window, which ends at the last sample, and that these attacks go on."""
        ring, now, p, m = self.ring, int(self.status["now"]), self.model.p, self.model.m
        slots, last = np.arange(now + 1 - len(window), now + 1) % len(ring.x), window.stop - 1
        ring.inputs[slots, sliding.MEAN, :m], ring.inputs[slots, sliding.VARIANCE, :m] = (
            window.mean,
            window.variance,
        )
        if slots[0] == self.oldest() % len(ring.x):
            ring.x[slots[0]], ring.U[slots[0], 0] = window.prior
        state.forget(
            self.plant, self.pool, self.shared, window.buffers.path[last, p:], window.buffers.U[last]
        )
        state.suppose(self.plant, self.pool, self.shared, attacks)
        self.status["families"] = self.pool.hypotheses["family"] = self.status["families"] + 1
        self.shared.inputs["told"] = self.pool.sample[:] = 0
        self.pool.sample[:, : len(self.shared.sample)] = ring.sample[slots[-1]]
        self._filter_again(self.oldest())

    def accept(self, j: int) -> None:
        """Take the attack on input j as normal from the next sample on: its level, or else its noise.

        A reading that has nothing to do with the plant has neither, and is only forgotten. But operators
        seldom accept such a reading, so those shapes count for less here.
        """
        kinds = self.pool.attacks["kind"][:, j] * self.pool.hypotheses["live"]
        held, weights = np.flatnonzero(kinds), self.pool.hypotheses["weight"] - UNUSUAL * (kinds >= FROZEN)
        summary, n = self.shared.inputs[j], self.model.n
        if len(held):
            attack = self.pool.attacks[held[weights[held].argmax()], j]
            if attack["kind"] == NOISE:
                self.accepted_noise[j] += attack["amount"] ** 2 if attack["count"] > 1 else attack["variance"]
                self._use_accepted_noise()
            elif attack["kind"] < NOISE:
                self.shared.offsets[:] += attack["value"] * self.systems.M[USUAL, :, n + j]
                summary["doubt"] = min(attack["value"] ** 2, self.plant.inputs["noise"][j] ** 2)
        summary["dropped"], summary["held"], self.panel.alarms["open"][j] = True, 0.0, False

    def state(self) -> dict[str, Array]:
        """Return all that `restore` needs. What follows from the rest is left out."""
        ring, panel, k = self.ring, self.panel, self.oldest() % len(self.ring.x)
        own = ring.slots["system"][ring.slots["system"] >= OWN]
        return {
            **checkpoint.nest("posterior", state.save(self.pool, self.shared)),
            "board": BOARD.save(panel.board),
            "alarms": ALARM.save(panel.alarms),
            "sensors": SENSOR.save(panel.sensors),
            "times": panel.times,
            "accepted_noise": self.accepted_noise,
            "x": ring.x[k],
            "U": ring.U[k, 0],
            "samples": ring.sample,
            "inputs": ring.inputs,
            "systems": ring.slots["system"].astype(float),
            "M": self.systems.M[own, :, : self.model.n + self.model.m],
            "noise": self.systems.noise[own],
        }

    def restore(self, saved: Mapping[str, Array], index: int) -> None:
        """Take the `state` of a machine for the same model and lag, whose next sample has this index."""
        ring, panel = self.ring, self.panel
        state.load(self.plant, self.pool, self.shared, checkpoint.part("posterior", saved))
        for kind, name in ((BOARD, "board"), (ALARM, "alarms"), (SENSOR, "sensors")):
            kind.load(getattr(panel, name), saved[name])
        now, k, systems = int(self.status["now"]), self.oldest() % len(ring.x), saved["systems"].astype(int)
        targets = (panel.times, self.accepted_noise, ring.x[k], ring.U[k, 0], ring.sample, ring.inputs)
        for array, name in zip(
            targets, ("times", "accepted_noise", "x", "U", "samples", "inputs"), strict=True
        ):
            array[...] = saved[name].reshape(array.shape)
        if self.accepted_noise.any():
            self._use_accepted_noise()
        if (len(saved["M"]), len(saved["noise"]), len(systems)) != (
            *[(systems >= OWN).sum()] * 2,
            len(ring.x),
        ):
            raise ValueError("its matrices are not those of its samples")
        if systems.any():
            own = np.flatnonzero(systems >= OWN)
            for slot, M, noise in zip(own.tolist(), saved["M"], saved["noise"], strict=True):
                self._install(slot, system_of(self.model, M, noise))
            ring.slots["system"] = systems.clip(0, HELD)
            ring.slots["system"][own] = OWN + own
        if now + 1 != index or not 0 <= self.status["first"] <= index:
            raise ValueError("its counts disagree")
        if self.status["first"] <= now:
            self.status["system"] = ring.slots["system"][now % len(ring.x)]
            self._filter_again(self.oldest())

    def oldest(self) -> int:
        """Return the number of the oldest sample in the ring."""
        return int(max(self.status["now"] - len(self.ring.x) + 1, self.status["first"]))

    def _filter_again(self, first: int) -> None:
        ready(sliding.advance)(self.ring, self.systems, first, int(self.status["now"]) + 1, False)
        filters.run_again(self.systems, self.pool, self.shared)

    def _use(self, systems: Systems) -> None:
        self.systems = systems
        self.run = partial(ready(watch), self.plant, systems, self.pool, self.shared, self.ring, self.panel)

    def _install(self, number: int, system: Systems) -> None:
        if len(self.systems.M) == OWN:
            rows = np.minimum(np.arange(OWN + len(self.ring.x)), HELD)
            self._use(Systems(self.systems.M[rows], self.systems.Mt[rows], self.systems.noise[rows]))
        at, every = OWN + number % len(self.ring.x), self.systems
        every.M[at], every.Mt[at], every.noise[at] = system.M[0], system.Mt[0], system.noise[0]

    def _with_accepted_noise(self, systems: Systems) -> Systems:
        if not self.accepted_noise.any():
            return systems
        columns = systems.M[0, :, self.model.n :][:, : len(self.accepted_noise)]
        noise = systems.noise[0, 0] + columns * self.accepted_noise @ columns.T
        return systems._replace(noise=np.stack([noise, root(noise)])[None])

    def _use_accepted_noise(self) -> None:
        noise = self.systems.noise.copy()
        noise[:OWN] = self._with_accepted_noise(usual_system(self.model)).noise
        self._use(self.systems._replace(noise=noise))
        if self.status["first"] <= self.status["now"]:
            self._filter_again(self.oldest())


def _begin(
    plant: Plant, pool: state.Pool, shared: state.Shared, ring: sliding.Ring, first: int, x: Array, U: Array
) -> None:
    state.begin(plant, pool, shared, first, x, U)
    slot = first % len(ring.x)
    ring.x[slot], ring.U[slot, 0] = x, U


@lru_cache(maxsize=64)
def _constants(model: Model) -> tuple[Systems, Array, int]:
    """Return the matrices that no sample brings, P0's factor, and the gap after which the state is lost."""
    held = system_of(model, *System.of(vars(model) | {"A": np.eye(model.n)}))
    growth = np.abs(np.linalg.eigvals(model.A)).max()
    lost_after = min(math.ceil(math.log(LOST) / math.log(growth)), 2**62) if growth > 1 else 0
    both = (
        np.concatenate([getattr(usual_system(model), name), getattr(held, name)])
        for name in ("M", "Mt", "noise")
    )
    return Systems(*both), root(model.P0), lost_after
