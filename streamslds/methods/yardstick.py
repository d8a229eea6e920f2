"""Sizes that are free of units: the noise on each input, and how loud the inputs are against it."""

from functools import lru_cache

import numpy as np

from streamslds.kernel.window import Window, visibility
from streamslds.model import Model
from streamslds.support.arrays import Array

# Variances in units of the noise's: the least to start from, and the most that the kernel resolves.
_QUIET = 10.0
LOUDEST = 1e13
# An input that only adds to one sensor has a column of the factor to itself, and so almost no limit.
_LOUDEST_SENSOR = 1e230


@lru_cache(maxsize=64)
def noise(model: Model) -> Array:
    """Return the size of a spike on each input that just matches the noise.

    An input that the model's sensors never see has no such size and gets 1, since a sample's own
    matrices may yet show it.
    """
    s = visibility(model)
    size = 1 / np.sqrt(np.where(s > 0, s, 1.0))
    size.flags.writeable = False
    return size


@lru_cache(maxsize=64)
def ceiling(model: Model) -> Array:
    """Return the largest variance of each input that the kernel resolves."""
    on_one_sensor = ~model.B.any(axis=0) & (np.count_nonzero(model.D, axis=0) == 1)
    return np.where(on_one_sensor, _LOUDEST_SENSOR, LOUDEST) * noise(model) ** 2


@lru_cache(maxsize=64)
def delays(model: Model) -> Array:
    """Return how many samples each input takes to reach a sensor."""
    delay = np.zeros(model.m)
    hidden = ~model.D.any(axis=0)
    effect = model.B
    for k in range(1, model.n + 1):
        shown = hidden & (np.abs(model.C @ effect) > 1e-12 * (np.abs(model.C) @ np.abs(effect))).any(axis=0)
        delay[shown] = k
        hidden &= ~shown
        if not hidden.any():
            break
        effect = model.A @ effect
    return delay


@lru_cache(maxsize=64)
def delay(model: Model) -> int:
    """Return the longest of the `delays`, and at least 1."""
    return int(delays(model).max(initial=1))


def ratio(top: Array, bottom: Array) -> Array:
    """Return top / bottom, and 0 where the bottom is 0."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def set_variance(window: Window, variance: Array) -> None:
    """Set the prior variances, but no higher than the kernel resolves."""
    window.variance = np.minimum(variance, LOUDEST * noise(window.model) ** 2)


def open_wide(window: Window, newest: int) -> bool:
    """Raise the newest samples' variances to one level in noise units, as high as their readings ask for.

    One level for all inputs favours none of them. Only those samples are left swept. Return whether
    they were louder than their variances allowed.
    """
    unit = noise(window.model) ** 2
    level = _QUIET
    variance, q, s = (plane[-newest:] for plane in (window.variance, window.q, window.s))
    np.maximum(variance, level * unit, out=variance)
    window.solve()
    while True:
        window.sweep(newest)
        found = float(np.vdot(unit * q, q))
        expected = float(np.sum(s @ unit))
        if not found > 2 * expected > 0 or level == LOUDEST:
            return level > _QUIET
        level = min(level * found / expected, LOUDEST)
        np.maximum(variance, level * unit, out=variance)


def is_settled(window: Window, before: Array, tolerance: float) -> bool:
    """Tell whether û has moved from `before` by less than `tolerance` noise units a sample."""
    unit = noise(window.model)
    change = np.linalg.norm((window.u - before) / unit)
    size = np.linalg.norm(window.u / unit)
    # Rounding alone moves a very large estimate.
    return bool(change < tolerance * max(np.sqrt(len(window)), 1e-4 * size))


def misfit(window: Window) -> float:
    """Return the least weighted sum of squared noises that explains the readings, with û as the inputs."""
    white = window.buffers.path[window.first + 1 : window.stop + 1, : window.model.p]
    return float(np.vdot(white, white) - np.vdot(window.variance * window.q, window.q))
