"""From a false-alarm rate to the evidence at which an attack is believed."""

import math
from functools import lru_cache

import numpy as np

from streamslds.model import Model
from streamslds.posterior.plant import plant_of
from streamslds.posterior.prior import ECHO, MEMORIES
from streamslds.posterior.signatures import signatures
from streamslds.support.arrays import Array, positive

# Tests of neighbouring memories often cross together, and then raise one alarm. This is the share of
# crossings counted, as found by simulation.
_SHARE = 0.8
# Page's sum for added noise rises above z²/2 at about this times exp(−z²/2) a sample.
_NOISE_CROSSINGS = 0.06


def checked_rate(rate: float) -> float:
    """Return a false-alarm rate, if it is one that a threshold can be found for."""
    if not 1e-15 <= (checked := positive("false_alarm_rate", rate)) <= 0.1:
        raise ValueError(f"false_alarm_rate must be between 1e-15 and 0.1, not {rate}")
    return checked


@lru_cache(maxsize=256)
def threshold(model: Model, rate: float) -> float:
    """Return the level that some test of an attack-free plant crosses `rate` times a sample."""
    odds = np.exp(plant_of(model).inputs["log_odds"])
    found = signatures(model)
    # How many inputs count as distinct depends on the level, so the two are found in turn.
    level = 4.0
    for _ in range(2):
        counts = [_distinct(signature, odds, level) for signature in found]
        # Inputs that the model never shows may be shown by a sample's own matrices, but have no echo.
        counts[ECHO] -= odds[~found[ECHO].any(axis=0)].sum()
        low, high = 1.0, 10.0
        for _ in range(50):
            level = (low + high) / 2
            crossings = sum(
                2 * count * _crossings(level, memory) for count, memory in zip(counts, MEMORIES, strict=True)
            )
            crossings += counts[0] * _NOISE_CROSSINGS * math.exp(-level * level / 2)
            low, high = (level, high) if _SHARE * crossings > rate else (low, level)
    return level


def _tail(x: float) -> float:
    return math.erfc(x / math.sqrt(2)) / 2


def _density(x: float) -> float:
    return math.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def _crossings(level: float, memory: float) -> float:
    """Return how often a unit AR(1) process first rises above `level`, with Siegmund's correction."""
    if not memory:
        return _tail(level)
    decay = -math.log(memory)
    x = level * math.sqrt(decay / 2)
    overshoot = (0.5 - _tail(x)) / x / (x * (1 - _tail(x)) + _density(x))
    return level * _density(level) * decay * overshoot


def _distinct(signature: Array, odds: Array, level: float) -> float:
    """Count the inputs, each as one over the number of tests expected to cross when its own does."""
    lengths = np.linalg.norm(signature, axis=0)
    directions = signature[:, lengths > 0] / lengths[lengths > 0]
    angles = np.linspace(0, math.pi / 2, 200)
    together = [2 * _tail(level * math.tan(angle / 2)) for angle in angles]
    between = np.arccos(np.abs(directions.T @ directions).clip(0, 1))
    seen = odds[lengths > 0]
    return float(
        np.sum(seen * seen / (np.interp(between, angles, together) @ seen)) + odds[lengths == 0].sum()
    )
