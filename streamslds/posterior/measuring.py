"""Running the tests over honest rows, with no attack ever believed, for a calibration."""

import math
from typing import NamedTuple

import numpy as np

from streamslds.kernel.jit import Matrix, Stack, compiled
from streamslds.kernel.underflow import flush_subnormals, restore_mode
from streamslds.model import Model
from streamslds.posterior import update
from streamslds.posterior.levels import MIXTURES, Mixtures
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.posterior import Posterior
from streamslds.posterior.prior import TESTS
from streamslds.posterior.signatures import usual_system
from streamslds.posterior.state import POOL, SHARED, Pool, Shared
from streamslds.support.arrays import Array

_NEVER = 1e100  # a threshold that no test reaches


class Measured(NamedTuple):
    """What the tests saw, a row a sample.

    Attributes:
        z: Each test of each input, before any calibration.
        upset: The same for the test of the whole row.
        variance, drift, level_std: Those of each sensor, as in `state.SENSOR_STATE`.
        level_z: Each sensor's level residual over `level_std`, or 0 if its reading is missing.
    """

    z: Array
    upset: Array
    variance: Array
    drift: Array
    level_std: Array
    level_z: Array


def measure(model: Model, values: Array, known: Array, commands: Array) -> Measured:
    """Run a model's tests over converted samples. They follow the noise and the drift, but do not widen."""
    posterior = Posterior(model, 0, _NEVER)
    posterior.status["follows_drift"] = True
    z = np.empty((len(values), *posterior.shared.tests.shape))
    sensors = np.empty((len(values), 4, model.p))
    system = usual_system(model)
    arrays = posterior.plant, posterior.mixtures, posterior.pool, posterior.shared
    _measure(*arrays, system.Mt[0], system.noise[0], values, known, commands, z, sensors)
    return Measured(z[:, :TESTS], z[:, TESTS, 0], *sensors.swapaxes(0, 1))


@compiled(PLANT, MIXTURES, POOL, SHARED, Matrix, Stack, Matrix, Matrix, Matrix, Stack, Stack)
def _measure(
    plant: Plant,
    mixtures: Mixtures,
    pool: Pool,
    shared: Shared,
    Mt: Array,
    covariance: Array,
    values: Array,
    known: Array,
    commands: Array,
    z: Array,
    sensors: Array,
) -> None:
    mode = flush_subnormals()
    for k in range(len(values)):
        update.take(plant, mixtures, pool, shared, Mt, covariance, 0, values[k], known[k], commands[k])
        for t in range(z.shape[1]):
            for j in range(z.shape[2]):
                z[k, t, j] = math.sqrt(shared.tests[t, j].square * shared.tests[t, j].variance)
        for i in range(len(shared.sensors)):
            sensor = shared.sensors[i]
            sensors[k, 0, i] = sensor.variance
            sensors[k, 1, i] = sensor.drift
            sensors[k, 2, i] = sensor.level_std
            sensors[k, 3, i] = (
                0.0 if sensor.missing else (sensor.reading - sensor.expected) / sensor.level_std
            )
    restore_mode(mode)
