"""The channels that vouch for each sensor."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from streamslds.model import Model

_MOST = 4  # witnesses that are named
_LEAST_SHARE = 0.2  # A witness moves the expected reading by at least this share of what the first one does.


@lru_cache(maxsize=64)
def witnesses(model: Model) -> Mapping[str, tuple[str, ...]]:
    """Return, by sensor, the channels that its expected reading rests on, the most telling first.

    A sensor has none if the other channels say little of it, or if the model has no levels.
    """
    found: dict[str, tuple[str, ...]] = dict.fromkeys(model.sensors, ())
    if (levels := model.levels) is None:
        return found
    names = [*model.sensors, *(model.commands[c] for c in levels.commands)]
    spreads = np.sqrt(np.diag(levels.covariances[0]))[: len(names)]
    for i, name in enumerate(model.sensors):
        effects = np.abs(levels.conditionals.dependence[i]) * spreads
        if levels.vouched[i] and effects.any():
            order = np.argsort(-effects)[:_MOST]
            found[name] = tuple(names[c] for c in order if effects[c] >= _LEAST_SHARE * effects.max())
    return found
