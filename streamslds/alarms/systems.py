"""The sets of matrices that the monitor's filters use in place of the model's own."""

import math
from functools import lru_cache

import numpy as np

from streamslds.estimators.smoother import LOST
from streamslds.kernel.sliding import Systems
from streamslds.kernel.window import System
from streamslds.model import Model
from streamslds.posterior.signatures import system_of, usual_system
from streamslds.support.arrays import Array


@lru_cache(maxsize=64)
def fixed_systems(model: Model) -> Systems:
    """Return the matrices that no sample brings: `USUAL` and `HELD`."""
    held = system_of(model, *System.of(vars(model) | {"A": np.eye(model.n)}))
    return Systems(*map(np.concatenate, zip(usual_system(model), held, strict=True)))


@lru_cache(maxsize=64)
def lost_after(model: Model) -> int:
    """Return the length of a gap after which an unstable plant's state is lost, or 0 if it is stable."""
    growth = np.abs(np.linalg.eigvals(model.A)).max()
    return min(math.ceil(math.log(LOST) / math.log(growth)), 2**62) if growth > 1 else 0


def with_extra_noise(system: Systems, input_variances: Array, rounding: Array) -> Systems:
    """Return one set of matrices with more noise on the inputs, and with that of the readings' rounding."""
    if not (input_variances.any() or rounding.any()):
        return system
    p = len(rounding)
    width = system.M.shape[1]
    effects = system.M[0, :, width - p :][:, : len(input_variances)]
    of_inputs = (effects * np.sqrt(input_variances)).T
    of_rounding = rounding[:, None] / math.sqrt(3) * np.eye(p, width)
    sources = np.vstack([of_inputs, of_rounding])
    sources = sources[sources.any(axis=1)]
    covariance, factor = system.noise[0]
    factor = np.linalg.qr(np.vstack([factor, sources]), mode="r")
    return system._replace(noise=np.stack([covariance + sources.T @ sources, factor])[None])
