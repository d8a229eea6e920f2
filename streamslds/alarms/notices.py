"""What a monitor tells its user about the model."""

import logging
from functools import lru_cache

from streamslds.model import Model

NO_LEVELS = (
    "this model was fitted by an earlier release, and has no levels: a new fit would let the monitor "
    "check each reading against the other channels"
)


@lru_cache(maxsize=1024)
def _say_once(fingerprint: str) -> None:
    logging.getLogger("streamslds").warning(NO_LEVELS)


def say_once_if_no_levels(model: Model) -> None:
    """Log a warning the first time that a fitted model without levels is used."""
    if model.calibration is not None and model.calibration.levels is None and model.calibration.scales:
        _say_once(model.fingerprint)
