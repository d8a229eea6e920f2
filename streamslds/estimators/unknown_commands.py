"""A command that is unknown counts as its last value plus noise, so wide that the value says nothing."""

import math
from functools import lru_cache

import numpy as np

from streamslds.kernel.window import System, model_system, visibility
from streamslds.model import Model
from streamslds.support.arrays import Array

# That noise, in units of the change of the command that the sensors can just see. A millionth of the
# command's true change then stays in the estimates.
_WIDTH = 1e3


@lru_cache(maxsize=64)
def command_variance(model: Model) -> Array:
    """Return the variance of each command while it is unknown."""
    as_inputs = Model(
        A=model.A, B=model.B_command, C=model.C, D=model.D_command, Q=model.Q, R=model.R, S=model.S
    )
    information = visibility(as_inputs)
    # A command that no sensor ever sees has no such unit, so its own is taken.
    return _WIDTH**2 / np.where(information > 0, information, 1.0)


def with_unknown_commands(
    model: Model, system: System | None, commands: Array, effects: Array
) -> System | None:
    """Return a sample's matrices with the noise of those of its `commands` that are NaN.

    A `system` of None stands for the model's. `effects` are the commands' effects on the sample's values.
    """
    if not any(map(math.isnan, commands.flat)):
        return system
    unknown = np.flatnonzero(np.isnan(commands))
    sources = np.sqrt(command_variance(model)[unknown, None]) * effects[unknown]
    sources[:, : model.p] *= -1  # The values hold a command's effect on the readings with a minus sign.
    M, (covariance, factor) = model_system(model) if system is None else system
    factor = np.linalg.qr(np.vstack([sources, factor]), mode="r")
    return System(M, np.stack([covariance + sources.T @ sources, factor]))
