"""Reading a calibration of any version in the terms of the present one.

A calibration is kept as it was written, because the model's fingerprint is a digest of it.
"""

import math
from collections.abc import Mapping
from typing import Protocol

import numpy as np

_TESTS = 8
_WHOLE_EXCESS = 0.6  # the excess of version 2 that stands for a wholly bursty plant


class Stored(Protocol):
    """The entries of a calibration that versions 1 and 2 have."""

    @property
    def scales(self) -> Mapping[str, tuple[float, ...]]: ...
    @property
    def residual_scales(self) -> tuple[float, ...]: ...
    @property
    def sensors(self) -> Mapping[str, tuple[float, ...]]: ...
    @property
    def excess(self) -> float: ...


def present_scales(calibration: Stored, name: str) -> tuple[float, ...]:
    """Return what divides the evidence of an input's tests, in the order of `Calibration.scales`."""
    if calibration.sensors:
        scales = calibration.scales.get(name, calibration.residual_scales)
        excess = calibration.excess
    else:
        # Version 1 has one scale for a spike, four for a bias, two for added noise and one that is not used.
        rows = list(calibration.scales.values()) or [calibration.residual_scales or (1.0,) * _TESTS]
        typical = np.median(rows, axis=0).tolist()
        spike, *biases, noise, _, _ = calibration.scales.get(name, typical)
        scales = (spike, spike, *biases, noise, 2 * noise)
        excess = min(max((typical[2] + typical[3]) / 2 / 1.3 - 1, 0.0), 1.0)
    # Until version 3, residuals that hung together raised the threshold, and not the scales.
    margin = math.sqrt((1 + (1 + excess) ** 2) / 2)
    return tuple(margin * scale for scale in scales)


def present_sizes(calibration: Stored, name: str, noise: float) -> tuple[float, ...]:
    """Return a sensor's entry in `sensors`. Version 1 has none, so it is guessed from its `noise`."""
    return calibration.sensors.get(name, (10 * noise, math.sqrt(2) * noise, 4.0))


def present_doubt(calibration: Stored) -> float:
    """Return how far the innovations are to be doubted, from 0 to 1, by a calibration with no burstiness."""
    return min(calibration.excess / _WHOLE_EXCESS, 1.0)
