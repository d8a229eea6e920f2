"""Starting a posterior, telling it what is known from elsewhere, and saving it."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamslds.model import Model
from streamslds.posterior import state, update
from streamslds.posterior.levels import mixtures_of, scratch_rows
from streamslds.posterior.plant import calibrated_tests, plant_of
from streamslds.posterior.prior import BIAS, FROZEN, KEPT, NOISE, OFF, SHAPES, TESTS
from streamslds.posterior.reduction import BEAM
from streamslds.posterior.state import (
    ATTACK,
    HYPOTHESIS,
    INPUT_STATE,
    MEAN,
    RECENT,
    SCALE,
    SENSOR_STATE,
    STATUS,
    TEST,
    UNKNOWN_PAST,
)
from streamslds.support.arrays import Array, root

_SUPPOSED_LOG_ODDS = 6.0  # of attacks that the posterior is told of, and has yet to judge
_DIFFUSE = 1e4  # An unknown state's standard deviation is so many times the error that the sensors can see.
_RECORDS = {"status": STATUS, "inputs": INPUT_STATE, "sensors": SENSOR_STATE, "tests": TEST}
_ARRAYS = ("sample", "offsets", "variances", "J", "U", "commands", "means")


class KnownAttack(NamedTuple):
    """An attack that is known from elsewhere. Its `level` is uncertain by `std`, and `evidence` is a z."""

    level: float
    std: float
    onset: int
    evidence: float

    @classmethod
    def by_input(cls, rows: Array) -> dict[int, "KnownAttack"]:
        """Read a table whose rows have an input's number and then these fields."""
        return {
            int(j): cls(level, std, int(onset), z) for j, level, std, onset, z in rows.reshape(-1, 5).tolist()
        }


class Posterior:
    """The arrays of one feed's posterior, from the sample numbered `first` on, for `update.take`."""

    def __init__(self, model: Model, first: int, threshold: float) -> None:
        self.model = model
        self.plant = plant_of(model)
        self.mixtures = mixtures_of(model)
        m = len(self.plant.inputs)
        settings = self.plant.settings[0]
        self._most_rank = int(settings["most_attacks"] + settings["extra_rank"])
        self.pool, self.shared = state.allocate(
            model.n, m, model.p, len(model.commands), self._most_rank, scratch_rows(self.mixtures)
        )
        self.status = self.shared.status[0]
        self.status["first"] = first
        self.status["now"] = first - 1
        self.status["usual_threshold"] = self.status["threshold"] = threshold
        self.shared.commands[...] = self.plant.constant_commands

        sensors = self.shared.sensors
        sensors["variance"] = sensors["gain"] = 1.0
        sensors["last"] = math.nan
        sensors["expected_std"] = math.inf
        tests = self.shared.tests
        tests["variance"] = tests["mean_square"] = tests["strain"] = tests["widening"] = 1.0
        tests["variance"][:TESTS, :m], tests["mean_square"][:TESTS, :m] = calibrated_tests(model)
        if model.levels is not None:
            tests["variance"][TESTS] = model.levels.upset_scale**2
            tests["mean_square"][TESTS] = model.levels.upset_mean_square
        self.shared.means[UNKNOWN_PAST] = 1.0
        self.restart(model.x0, _initial_factor(model))

    def restart(self, x: Array, U: Array, attacks: Mapping[int, KnownAttack] | None = None) -> None:
        """Drop every hypothesis and test, and take N(x, UᵀU) as the state of the coming sample.

        `attacks`, by input, are believed until the samples say otherwise.
        """
        pool = self.pool
        pool.hypotheses[...] = pool.attacks[...] = 0
        pool.filtered[:, 0] = 0.0
        pool.filtered[:, 0, self._next_state] = x
        pool.noise[:, MEAN] = pool.noise[self.status["leader"], MEAN]
        pool.noise[:, RECENT] = self.shared.sensors["variance"]
        pool.noise[:, SCALE] = np.sqrt(
            self.shared.sensors["variance"] + self.plant.settings["least_variance"]
        )
        pool.hypotheses["live"][0] = True
        self.status["leader"] = 0
        self._forget_past(U)
        if attacks:
            self._suppose(dict(list(attacks.items())[: self.plant.settings["most_attacks"][0]]))

    def forget_state(self) -> Array:
        """Make the plant's state unknown, and keep all else. Return the factor of its covariance."""
        information = self.plant.observability
        diffuse = np.divide(_DIFFUSE**2, information, out=np.zeros(self.model.n), where=information > 0)
        # A fitted model's states all have the same range, which its own prior covers.
        U = root(self.model.P0 + np.diag(diffuse) * (self.model.calibration is None))
        self.pool.filtered[:, 0, self._next_state] = self.model.x0
        self.pool.filtered[:, 1:, self._next_state] = 0.0
        self._forget_past(U)
        self.status["has_means"] = False
        self.shared.means[UNKNOWN_PAST] = 1.0
        self.shared.sensors["last"] = math.nan
        return U

    def attack(self, j: int) -> KnownAttack:
        """Return the attack on input j, as the likeliest hypothesis that has one sees it."""
        h = self.shared.inputs["holder"][j]
        levels = self.levels(h)[:, j]
        attack = self.pool.attacks[h, j]
        return KnownAttack(levels[0], math.hypot(*levels[1:]), attack["onset"], math.sqrt(attack["evidence"]))

    def levels(self, h: int) -> Array:
        """Return a hypothesis's levels: their mean, and then what each source adds to it."""
        return self.pool.filtered[h, : self.pool.hypotheses["rank"][h] + 1, self.model.p + 2 * self.model.n :]

    def drop(self, j: int) -> None:
        """End the attack on input j in every hypothesis, without weighing that."""
        pool = self.pool
        held = pool.attacks["shape"][:, j] != OFF
        pool.hypotheses["attacks"][held] -= 1
        pool.attacks["shape"][held, j] = OFF
        pool.attacks["ended"][held, j] = self.status["now"] + 1
        pool.filtered[:, :, self.model.p + 2 * self.model.n + j] = 0.0
        self.shared.inputs["held"][j] = self.shared.inputs["value"][j] = 0.0
        if held[self.status["leader"]]:
            # The hypotheses that never had the attack have believed its readings.
            pool.hypotheses["weight"][~held] -= BEAM
        self._keep_distinct()

    def end_garbage(self) -> None:
        """Have every hypothesis believe the coming rows."""
        self.pool.hypotheses["garbage"] = 0
        self._keep_distinct()

    def retime(self, Mt: Array, covariance: Array, drift: Array, smoothed: tuple[Array, Array]) -> None:
        """Predict the coming sample anew, with other matrices for the step to it and another known `drift`.

        `smoothed` is a smoother's new mean and factor for that state, which serve if it was given before.
        """
        shared = self.shared
        if self.status["restarted"]:
            self.pool.filtered[:, 0, self._next_state], shared.U[1] = smoothed
            return
        shared.sample[self.model.p :] = drift + shared.offsets[self.model.p :]
        shared.U[1] = shared.U[0]
        self.status["steady"] = False
        update.predict_again(self.plant, self.pool, shared, Mt, covariance)

    def state(self) -> dict[str, Array]:
        """Return all that `restore` needs."""
        pool = self.pool
        live = np.flatnonzero(pool.hypotheses["live"][:KEPT])
        return {
            "rows": live.astype(float),
            "hypotheses": HYPOTHESIS.save(pool.hypotheses[live]),
            "attacks": ATTACK.save(pool.attacks[live]),
            "filters": pool.filtered[live, : pool.hypotheses["rank"][live].max() + 1],
            "noise": pool.noise[live],
            **{name: kind.save(getattr(self.shared, name)) for name, kind in _RECORDS.items()},
            **{name: getattr(self.shared, name) for name in _ARRAYS},
        }

    def restore(self, saved: Mapping[str, Array]) -> None:
        """Take back what `state` gave for the same model."""
        pool = self.pool
        live = saved["rows"].astype(int)
        hypotheses = HYPOTHESIS.zeros(len(live))
        attacks = ATTACK.zeros(len(live), pool.attacks.shape[1])
        HYPOTHESIS.load(hypotheses, saved["hypotheses"])
        ATTACK.load(attacks, saved["attacks"])
        pool.hypotheses["live"] = False
        pool.hypotheses[:KEPT][live] = hypotheses
        pool.attacks[live] = attacks
        pool.filtered[live, : saved["filters"].shape[1]] = saved["filters"]
        pool.noise[live] = saved["noise"].reshape(pool.noise[live].shape)
        for name, kind in _RECORDS.items():
            kind.load(getattr(self.shared, name), saved[name])
        for name in _ARRAYS:
            array = getattr(self.shared, name)
            array[...] = saved[name].reshape(array.shape)
        self.status["steady"] = False  # The signatures were not saved.
        self._check(hypotheses, attacks, live)

    @property
    def _next_state(self) -> slice:
        return slice(self.model.p, self.model.p + self.model.n)

    def _keep_distinct(self) -> None:
        """Keep only the likeliest of each set of hypotheses that agree."""
        hypotheses = self.pool.hypotheses[:KEPT]
        live = np.flatnonzero(hypotheses["live"]).tolist()
        kinds = set()
        for h in sorted(live, key=lambda h: (h != self.status["leader"], -hypotheses["weight"][h])):
            kind = (bool(hypotheses["garbage"][h]), self.pool.attacks["shape"][h].tobytes())
            hypotheses["live"][h] = kind not in kinds
            kinds.add(kind)

    def _forget_past(self, U: Array) -> None:
        self.shared.U[:] = U
        self.shared.tests["total"] = self.shared.tests["information"] = 0.0
        self.shared.tests["onset"] = self.status["now"] + 1
        self.status["steady"] = False
        self.status["restarted"] = True

    def _suppose(self, attacks: Mapping[int, KnownAttack]) -> None:
        """Add a hypothesis in which these attacks are biases, and one in which they are noise."""
        pool = self.pool
        for h, shape in enumerate((BIAS, NOISE), start=1):
            hypothesis = pool.hypotheses[h]
            hypothesis["live"] = True
            hypothesis["attacks"] = hypothesis["rank"] = len(attacks)
            pool.filtered[h, 1 : len(attacks) + 1] = 0.0
            for source, (j, known) in enumerate(attacks.items(), start=1):
                noise = self.plant.inputs["noise"][j]
                # A wild attack has been cut off, and its size is found again at once.
                level = min(max(known.level, -1e9 * noise), 1e9 * noise)
                std = min(known.std, 1e9 * noise)
                attack = pool.attacks[h, j]
                attack["shape"] = shape
                attack["onset"] = attack["born"] = attack["since"] = min(known.onset, self.status["now"])
                attack["variance"] = level**2 + std**2 + noise**2
                attack["evidence"] = known.evidence**2
                self.levels(h)[0, j] = level
                self.levels(h)[source, j] = std
                self.shared.inputs["holder"][j] = 1
                self.shared.inputs["held"][j] = 1.0
                self.shared.inputs["value"][j] = level
        pool.hypotheses["weight"][0] = -_SUPPOSED_LOG_ODDS
        self.status["leader"] = 1

    def _check(self, hypotheses: np.ndarray, attacks: np.ndarray, live: np.ndarray) -> None:
        """Refuse a state that would send compiled code, which checks no index, out of its arrays."""
        shapes = attacks["shape"]
        counts = np.count_nonzero(shapes, axis=1)
        most = self.plant.settings["most_attacks"][0]
        holders = self.shared.inputs["holder"]
        if not (
            self.status["leader"] in live
            and live.min() >= 0
            and hypotheses["live"].all()
            and not hypotheses["garbage"].all()
            and np.isfinite(hypotheses["weight"]).all()
            and ((shapes >= 0) & (shapes < SHAPES)).all()
            and not (shapes[:, self.plant.inputs["sensor"] < 0] >= FROZEN).any()
            and (counts == hypotheses["attacks"]).all()
            and counts.max() <= most
            and 0 <= hypotheses["rank"].min() <= hypotheses["rank"].max() <= self._most_rank
            and ((holders >= -1) & (holders < KEPT)).all()
        ):
            raise ValueError("its hypotheses disagree")
        variances = (
            self.shared.sensors["variance"],
            self.shared.tests["variance"],
            self.shared.tests["widening"],
        )
        if not all(0 < each.min() <= each.max() < math.inf for each in variances):
            raise ValueError("its variances are not positive")


@lru_cache(maxsize=64)
def _initial_factor(model: Model) -> Array:
    return root(model.P0)
