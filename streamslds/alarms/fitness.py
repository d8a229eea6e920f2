"""How well a model still fits its feed, and what the monitor has made up for. `Monitor` describes each."""

import numpy as np

from streamslds.alarms.watcher import Watcher
from streamslds.posterior.prior import TESTS

# A model is stale when this share of the recent samples is unfamiliar, and there have been so many of those.
_STALE_SHARE = 0.3
_STALE_SAMPLES = 300


def drift(watcher: Watcher) -> dict[str, float]:
    """Return each sensor's accepted offset, with what it has absorbed."""
    shared = watcher.shared
    offsets = shared.offsets[: watcher.model.p] + shared.sensors["gain"] * shared.sensors["drift"]
    return dict(zip(watcher.model.sensors, offsets.tolist(), strict=True))


def caution(watcher: Watcher) -> dict[str, float]:
    """Return the factor by which each input's most strained test has been widened."""
    widening = watcher.shared.tests["widening"][:TESTS].max(axis=0).clip(1)
    return dict(zip(watcher.model.inputs, np.sqrt(widening).tolist(), strict=False))


def unfamiliar(watcher: Watcher) -> float:
    """Return the share of the recent samples that were unfamiliar."""
    return float(watcher.verdict["unfamiliar"]) / max(float(watcher.verdict["samples"]), 1)


def is_stale(watcher: Watcher) -> bool:
    """Tell whether a fitted model has met too many unfamiliar samples."""
    is_known = watcher.model.calibration is not None and watcher.verdict["samples"] > _STALE_SAMPLES
    return bool(is_known and unfamiliar(watcher) > _STALE_SHARE)


def unwatched(watcher: Watcher) -> tuple[str, ...]:
    """Return the sensors that are not well, and whose fault was accepted."""
    sensors = watcher.panel.sensors
    excused = sensors["excused"].nonzero()[0].tolist()
    return tuple(watcher.model.sensors[i] for i in excused if sensors["status"][i])
