"""Deciding which inputs are under attack."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from streamslds.alarms import naming, threshold
from streamslds.alarms.evidence import BIAS_MEMORIES, MEMORIES, Lane, Tally, load
from streamslds.alarms.holding import Attack, Gauge, Vigil
from streamslds.arrays import Array
from streamslds.checkpoint import nest
from streamslds.kernel.window import Window
from streamslds.methods.yardstick import noise

# The most inputs in alarm at once. It bounds the work of a sample.
MAX_NAMED = 12
# An alarm holds on this much less evidence than raises it.
_DEADBAND = 1.0


class Change(NamedTuple):
    """An alarm raised or cleared. `input` is None for an unexplained residual."""

    state: Literal["raised", "cleared"]
    input: int | None
    duration: int
    size: float | None
    evidence: float


class Detector:
    """Tests the window's newest sample, names attacked inputs, and holds and clears their alarms.

    The plain lane is the forward pass with no attack, and gives the score. While inputs are in alarm,
    a second lane has them explained away by flat priors, and new suspects are sought in that one.
    """

    def __init__(self, window: Window, rate: float) -> None:
        model = window.model
        self.threshold = threshold.threshold(model, rate)
        self.score = 0.0
        self.attacks: dict[int, Attack] = {}
        self.unexplained: Vigil | None = None
        self._window, self._scales = window, threshold.scales(model)
        self._hold = max(self.threshold - _DEADBAND, self.threshold * 0.75)
        self._plain = self._explained = Lane(window, window.prior), Tally(self._scales)
        # If every sensor has an input of its own, some input explains any residual.
        self._complete = (model.D[:, np.count_nonzero(model.D, axis=0) == 1] != 0).any(axis=1).all()
        self._most = min(MAX_NAMED, model.p)
        window.track("flat")

    def examine(self) -> list[Change]:
        """Take in the window's newest sample."""
        window, (lane, tally) = self._window, self._plain
        lane.follow(window, window.stop - 1)
        self.score = peak = tally.add(lane)
        changes = []
        if self.attacks:
            peak = self._follow_attacks()
            changes += self._clear_lapsed()
        if self.unexplained is not None:
            changes += self._follow_unexplained(self.unexplained)
        if peak > self.threshold:
            changes += self._investigate()
        return changes

    def clear(self, j: int) -> Change:
        """End the alarm on input j."""
        attack = self.attacks.pop(j)
        if not self.attacks:
            if not attack.plain.lapsed:
                # The plain lane is still recovering from the attack; the other never believed it.
                self._plain[0].move_to(self._explained[0].prediction)
            self._plain[1].restart()
            self._explained = self._plain
        return Change("cleared", j, 0, self._size(j, attack.gauge), attack.fresh.evidence)

    def state(self) -> dict[str, Array]:
        numbers = [self.score, self.unexplained is not None, *self.attacks]
        state = {"numbers": np.array(numbers, dtype=float)}
        for name, (lane, tally) in {"plain": self._plain, "explained": self._explained}.items():
            if name == "plain" or self.attacks:
                state |= nest(name, lane.state() | tally.state())
        for j, attack in self.attacks.items():
            state |= nest(f"attack{j}", attack.state())
        return state | (nest("unexplained", self.unexplained.state()) if self.unexplained else {})

    def restore(self, state: Mapping[str, Array]) -> None:
        self.score, unexplained, *attacked = state["numbers"].tolist()
        for j in attacked:
            if j not in range(self._window.model.m):
                raise ValueError(f"there is no input {j}")
            self._explained = Lane(self._window, self._window.prior), Tally(self._scales)
            self.attacks[int(j)] = self._attack(int(j), 0.0, 0.0, 0.0, Gauge())
        self.unexplained = Vigil(self._scales, -1, self._hold, 0.0, 0.0) if unexplained else None
        load(self.state(), state)

    def _follow_attacks(self) -> float:
        """Advance the lanes of the open alarms, and return the strongest evidence that they leave."""
        window, (lane, tally) = self._window, self._explained
        model, row, flat = window.model, window.stop - 1, window.track("flat")[-1]
        for j, attack in self.attacks.items():
            attack.flat[...] = flat[j] = max(float(attack.flat), naming.flat_prior(self._plain[0], j, model))
        lane.follow(window, row, flat)
        present = ~np.isnan(window.samples[-1, : model.p])
        for j, attack in self.attacks.items():
            others = flat.copy()
            others[j] = 0.0
            attack.probe.follow(window, row, others)
            # A sample that cannot show the attack says nothing of its end.
            if present[model.D[:, j] != 0].any() or (model.B[:, j].any() and present.any()):
                attack.gauge.add(attack.probe)
                attack.plain.watch(self._plain[0])
                if attack.fresh.watch(attack.probe):
                    attack.gauge.confirm()
                    attack.probe = Lane(window, lane.prediction, j)
        return tally.add(lane)

    def _clear_lapsed(self) -> list[Change]:
        lapsed = [j for j, attack in self.attacks.items() if attack.fresh.lapsed or attack.plain.lapsed]
        return [self.clear(j) for j in lapsed]

    def _follow_unexplained(self, vigil: Vigil) -> list[Change]:
        lane, tally = self._explained
        if lane.seen[1, -1]:
            vigil.watch(lane)
        if not vigil.lapsed:
            return []
        self.unexplained = None
        tally.restart()
        return [Change("cleared", None, 0, None, vigil.evidence)]

    def _investigate(self) -> list[Change]:
        """Name inputs, the strongest first and with the earlier ones explained away, while evidence is left."""
        window, (lane, tally) = self._window, self._explained
        flat, residual = window.track("flat"), tally.z[:, -1].copy()
        suspects: list[naming.Suspect] = []
        while len(self.attacks) + len(suspects) < self._most:
            taken = [*self.attacks, *(suspect.input for suspect in suspects)]
            suspect = naming.strongest(lane, tally, taken, window.model, noise(window.model) ** 2)
            abnormal = tally.z[:, -1].max() > self.threshold
            if not suspect or suspect.evidence <= (
                self.threshold if not abnormal else 0.0 if self._complete else self._hold
            ):
                break
            suspects.append(suspect)
            lane, tally = naming.replay(window, naming.with_suspects(flat, suspects), self._scales)
        if not self._complete and tally.z[:, -1].max() > max(self._hold, residual.max() / 2):
            suspects = []  # Most of the residual is left, so they only picked up part of something else.

        changes = self._raise(self._needed(suspects)) if suspects else []
        residual = self._explained[1].z[:, -1]
        if self.unexplained is None and residual.max() > self.threshold:
            evidence, duration = float(residual.max()), self._lasted(residual)
            self.unexplained = Vigil(self._scales, -1, self._hold, self._pace(duration, evidence), evidence)
            changes.append(Change("raised", None, duration, None, evidence))
        return changes

    def _needed(self, suspects: list[naming.Suspect]) -> list[naming.Suspect]:
        """Drop each suspect that the later ones have cleared of blame."""
        flat, kept = self._window.track("flat"), list(suspects)
        for suspect in suspects[:-1]:
            others = [other for other in kept if other is not suspect]
            _, tally = naming.replay(
                self._window, naming.with_suspects(flat, others), self._scales, suspect.input
            )
            if tally.z[:, 0].max() < min(self._hold, suspect.evidence / 2):
                kept = others
        return kept

    def _raise(self, suspects: list[naming.Suspect]) -> list[Change]:
        window, changes = self._window, []
        before, after = window.track("flat").copy(), naming.with_suspects(window.track("flat"), suspects)
        window.track("flat")[:] = after
        self._explained = naming.replay(window, after, self._scales)
        for j, attack in self.attacks.items():
            attack.probe.move_to(self._explained[0].prediction)
        for suspect in suspects:
            j, others = suspect.input, [other for other in suspects if other is not suspect]
            duration, gauge = naming.describe(window, naming.with_suspects(before, others), suspect)
            pace = self._pace(duration, suspect.evidence)
            self.attacks[j] = self._attack(j, suspect.flat, pace, suspect.evidence, gauge)
            changes.append(Change("raised", j, duration, self._size(j, gauge), suspect.evidence))
        return changes

    def _attack(self, j: int, flat: float, pace: float, evidence: float, gauge: Gauge) -> Attack:
        fresh = Vigil(self._scales[:, [j, -1]], 0, self._hold, pace, evidence)
        plain = Vigil(self._scales, j, self._hold, pace, evidence)
        return Attack(Lane(self._window, self._explained[0].prediction, j), fresh, plain, gauge, flat)

    def _pace(self, duration: int, evidence: float) -> float:
        """Return how many samples a proof should take, for evidence that took `duration` to gather."""
        return duration * (self.threshold / max(evidence, self.threshold)) ** 2

    def _lasted(self, z: Array) -> int:
        return math.ceil(1 / (1 - MEMORIES[int(np.argmax(z))]) - 0.5)

    def _size(self, j: int, gauge: Gauge) -> float:
        return gauge.size(int(naming.delays(self._window.model)[j]), BIAS_MEMORIES[0])
