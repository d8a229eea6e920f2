"""Finding which inputs explain an abnormal residual, by passing over the window again."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streamslds.alarms.evidence import BIAS_MEMORIES, BIAS_TESTS, MEMORIES, Lane, Tally
from streamslds.alarms.holding import Gauge
from streamslds.arrays import Array
from streamslds.kernel.window import Window
from streamslds.model import Model

# A flat prior's variance: at least this many times the noise's, and this many times the attack's square.
_FLAT, _ROOM = 1e10, 1e4


@dataclass(frozen=True)
class Suspect:
    """An input with the evidence against it, the memory of the test that gave it, and its flat prior."""

    input: int
    evidence: float
    memory: float
    flat: float


def replay(window: Window, flat: Array, scales: Array, only: int | None = None) -> tuple[Lane, Tally]:
    """Run the tests over the window, from the smoother's prior, with the variances `flat` of each sample."""
    lane, tally = Lane(window, window.prior, only), Tally(scales if only is None else scales[:, [only, -1]])
    for k, gamma in enumerate(flat):
        lane.follow(window, window.first + k, gamma)
        tally.add(lane)
    return lane, tally


def with_suspects(flat: Array, suspects: list[Suspect]) -> Array:
    """Return the variances `flat` with the suspects explained away at every sample."""
    flat = flat.copy()
    for suspect in suspects:
        flat[:, suspect.input] = np.maximum(flat[:, suspect.input], suspect.flat)
    return flat


def flat_prior(lane: Lane, j: int, model: Model) -> float:
    """Return a variance that covers the spike which the lane's latest sample suggests on input j."""
    score, variance = lane.seen[:, j]
    if not variance > 1e-290:
        return 0.0
    delay = BIAS_MEMORIES[0] ** delays(model)[j]
    return min(max(math.sqrt(_FLAT / variance), math.sqrt(_ROOM) * abs(score) / variance) * delay, 1e120) ** 2


def describe(window: Window, flat: Array, suspect: Suspect) -> tuple[int, Gauge]:
    """Return for how many samples an attack has lasted, and its size so far; `flat` has the other attacks."""
    j, lane = suspect.input, Lane(window, window.prior, suspect.input)
    starts, z = [], np.zeros((len(flat), BIAS_TESTS))
    for k, gamma in enumerate(flat):
        starts.append((lane.prediction[0].copy(), lane.prediction[1].copy()))
        lane.follow(window, window.first + k, gamma)
        np.divide(lane.seen[0, :-1], np.sqrt(lane.seen[1, :-1]), out=z[-1 - k], where=lane.seen[1, :-1] > 0)
    # Twice the log-likelihood ratio of a change of mean, or of variance, that began so many samples ago.
    counts = np.arange(1, len(z) + 1)
    power = np.maximum(np.cumsum(z[:, 0] ** 2) / counts, 1)
    mean_change = (np.cumsum(z, axis=0) ** 2).max(axis=1) / counts
    variance_change = counts * (power - 1 - np.log(power))
    # The second never falls by much as the start moves back, so each sample of it must earn its place.
    ratio = mean_change if mean_change.max() >= variance_change.max() else variance_change
    seen_for = (
        int(np.argmax(ratio if ratio is mean_change else _noise_onset(z[:, 0], power[np.argmax(ratio)]))) + 1
    )
    duration = seen_for + int(delays(window.model)[j])

    first = max(len(flat) - duration, 0)
    lane, gauge = Lane(window, starts[first], j), Gauge()
    for k in range(first, len(flat)):
        lane.follow(window, window.first + k, flat[k])
        gauge.add(lane)
    gauge.confirm()
    if math.sqrt(ratio.max()) < suspect.evidence - 1:
        # The window holds only part of the evidence: the test's memory is the best guess.
        duration = max(duration, round(1 / (1 - suspect.memory)))
    return duration, gauge


def _noise_onset(z: Array, power: float) -> Array:
    """Return the log-likelihood of each start, newest first, for added noise of a known power."""
    return np.cumsum(z**2 * (1 - 1 / power) - math.log(power))


def strongest(lane: Lane, tally: Tally, taken: list[int], model: Model, flat_floor: Array) -> Suspect | None:
    """Return the input, other than those taken, with the most evidence against it."""
    z = tally.z[:, :-1].copy()
    z[:, taken] = 0
    if not z.any():
        return None
    test, j = (int(i) for i in np.unravel_index(np.argmax(z), z.shape))
    return Suspect(
        j, float(z[test, j]), MEMORIES[test], max(flat_prior(lane, j, model), _FLAT * flat_floor[j])
    )


@lru_cache(maxsize=64)
def delays(model: Model) -> Array:
    """Return how many samples each input takes to reach a sensor."""
    delay, hidden, effect = np.zeros(model.m), ~model.D.any(axis=0), model.B
    for k in range(1, model.n + 1):
        shown = hidden & (np.abs(model.C @ effect) > 1e-12 * (np.abs(model.C) @ np.abs(effect))).any(axis=0)
        delay[shown] = k
        hidden &= ~shown
        if not hidden.any():
            break
        effect = model.A @ effect
    return delay
