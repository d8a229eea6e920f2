"""What each sensor should read, given the other channels.

Each local model of `model.levels` is a multivariate t over every channel's value and its distance from its
running means. Leaving one sensor's features out is a block of the precision matrix, so one product with that
matrix gives every sensor's residual. Its variance grows with how strange the other channels are.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numba
import numpy as np

from streamslds.kernel.algebra import combine, dot
from streamslds.kernel.jit import Int, Matrix, Vector, compiled, subroutine
from streamslds.kernel.records import Record, Records
from streamslds.kernel.structs import by_address
from streamslds.model import Model
from streamslds.model.levels import FREEDOM, Conditionals, weight_power
from streamslds.posterior.filters import ageing, level_column
from streamslds.posterior.plant import PLANT, Plant, plant_of
from streamslds.posterior.prior import LEVEL_TEST, NOISE, OFF
from streamslds.posterior.state import POOL, SHARED, UNKNOWN_PAST, Pool, Shared
from streamslds.support.arrays import Array

# The sensors come first, and then the commands that moved in the log.
# command: which of the model's commands it is, or -1.
# input: the input that attacks it, or -1.
# centre, spread: what standardises it.
# deviation: for a sensor, what calibrates the standard deviation of its expected reading.
# typical_error: what that standard deviation then usually is.
CHANNEL = Record(whole="command input", real="centre spread deviation typical_error")

# The rows of the scratch space. The first two have a column a channel, the next three a column a feature, and
# the others a column a sensor. From _LOCAL on, each local model of a mixture has four rows.
_VALUE, _DOUBT, _FEATURES, _CENTRED, _PULL = range(5)
_NEAREST, _TOTAL, _MEAN, _SQUARE = range(5, 9)  # of the present mixture
_ERROR, _STD = range(9, 11)  # of the mixtures so far
_LOCAL = 11
_ITS_ERROR, _ITS_VARIANCE, _ITS_SPREAD, _ITS_WEIGHT = range(4)

_FORGOTTEN = 0.1  # The whole row is judged only when no more of any channel's past is unknown.
_FAINTEST = 600.0  # No local model starts further behind in log-weight, so that no sum of weights is zero.


@by_address
class Mixtures(NamedTuple):
    """A model's `Conditionals` and channels. It has no channels if the model has no levels."""

    channels: Records
    ends: np.ndarray  # where each mixture's local models end
    memories: Array
    means: Array
    precisions: Array
    given_others: Array  # as in `Conditionals`, but with the sensor last
    weights: Array  # the part of each local model's weight that no row changes, by sensor
    blend: Array
    sensitivity: Array  # what the doubt about each channel's value, and about its past, adds to each variance


_weight_power = compiled(Int)(weight_power)


def no_mixtures() -> Mixtures:
    """Return the mixtures of a model that has no levels."""
    empty = (np.zeros((0,) * dimensions) for dimensions in (1, 2, 3, 4, 2, 2, 3))
    return Mixtures(CHANNEL.zeros(0), np.zeros(0, np.int64), *empty)


MIXTURES = numba.typeof(no_mixtures())


@lru_cache(maxsize=64)
def mixtures_of(model: Model) -> Mixtures:
    """Return a model's levels in the form that `expect` takes."""
    if (levels := model.levels) is None:
        return no_mixtures()
    plant = plant_of(model)
    channels = CHANNEL.zeros(len(levels.centres))
    channels["centre"] = levels.centres
    channels["spread"] = levels.spreads
    channels["deviation"][: model.p] = levels.deviations
    channels["typical_error"][: model.p] = levels.typical_error
    channels["command"] = [-1] * model.p + list(levels.commands)
    actuators = {command: j for j, command in enumerate(plant.inputs["command"].tolist())}
    channels["input"] = [
        *plant.sensors["input"],
        *(actuators.get(command, -1) for command in levels.commands),
    ]
    found: Conditionals = levels.conditionals
    return Mixtures(
        channels=channels,
        ends=np.cumsum(levels.sizes),
        memories=levels.memories.copy(),
        means=levels.means.copy(),
        precisions=found.precisions.copy(),
        given_others=np.moveaxis(found.given_others, 1, -1).copy(),
        weights=np.exp(np.maximum(found.log_weights - found.log_weights.max(axis=0), -_FAINTEST)).copy(),
        blend=levels.blend.copy(),
        sensitivity=np.stack([np.maximum(found.sensitivity**2, found.dependence**2), found.recall**2]),
    )


@subroutine(PLANT, MIXTURES, POOL, SHARED, Vector, Int, Int)
def _clean_channels(
    plant: Plant, mixtures: Mixtures, pool: Pool, shared: Shared, commands: Array, h: int, filtered: int
) -> None:
    """Standardise each channel as hypothesis h would have it, and say how uncertain that is."""
    rows = pool.filtered[h] if filtered else pool.predicted[h]
    levels = rows[0, level_column(plant, 0) :]
    for c in range(len(mixtures.channels)):
        channel = mixtures.channels[c]
        j = channel.input
        shape = pool.attacks[h, j].shape if j >= 0 else OFF
        variance = 0.0
        if channel.command >= 0:
            value = commands[channel.command] + (shared.inputs[j].accepted + levels[j] if j >= 0 else 0.0)
            if math.isnan(value):
                # An unknown command could be anywhere in its range.
                value = channel.centre + channel.spread * shared.means[0, c]
                variance = channel.spread**2
                shared.means[UNKNOWN_PAST, c] = 1.0
        else:
            sensor = shared.sensors[c]
            value = sensor.reading - (plant.inputs[j].unit * levels[j] if shape != OFF else 0.0)
            variance = sensor.rounding**2 + sensor.added_noise**2
            if shape != OFF:
                # Its drift has not been followed while the attack was believed.
                variance += (ageing(plant, pool, h, j, shared.status[0].now) * channel.typical_error) ** 2
            if sensor.missing or pool.hypotheses[h].garbage or (shape >= NOISE and not filtered):
                value = sensor.predicted
                variance = max(sensor.innovation_std, plant.sensors[c].noise) ** 2
            value -= sensor.drift
        shared.work[_VALUE, c] = (value - channel.centre) / channel.spread
        shared.work[_DOUBT, c] = variance / channel.spread**2


def scratch_rows(mixtures: Mixtures) -> int:
    """Return how many rows of scratch space `expect` needs."""
    return _LOCAL + 4 * int(np.diff(mixtures.ends, prepend=0).max(initial=0))


@compiled(MIXTURES, SHARED, Int, Matrix)
def _condition(mixtures: Mixtures, shared: Shared, k: int, out: Array) -> float:
    """Find what local model k says of each sensor, given the other channels.

    Return the row's squared distance from that model, over what it would usually be with the present doubts.
    """
    work = shared.work
    p = len(shared.sensors)
    count = len(mixtures.channels)
    width = mixtures.means.shape[1]
    depth = width // count
    centred = work[_CENTRED, :width]
    pull = work[_PULL, :width]
    for f in range(width):
        centred[f] = work[_FEATURES, f] - mixtures.means[k, f]
    combine(pull, 1.0, centred, mixtures.precisions[k], 0.0)
    distance = dot(pull, centred)

    # The distance of the other channels is the row's, less that of the sensor's own features.
    covariance = mixtures.given_others[k]
    for i in range(p):
        error = 0.0
        others = distance
        for a in range(depth):
            error += covariance[0, a, i] * pull[a * count + i]
            for b in range(depth):
                others -= pull[a * count + i] * covariance[a, b, i] * pull[b * count + i]
        out[_ITS_ERROR, i] = error
        out[_ITS_SPREAD, i] = FREEDOM + max(others, 0.0)
        out[_ITS_VARIANCE, i] = covariance[0, 0, i] * out[_ITS_SPREAD, i] / (FREEDOM + width - depth)

    usual = float(width)
    for c in range(count):
        if work[_DOUBT, c] > 0:
            for a in range(depth):
                usual += mixtures.precisions[k, a * count + c, a * count + c] * work[_DOUBT, c]
    return distance / usual


@compiled(MIXTURES, SHARED, Int)
def _add_mixture(mixtures: Mixtures, shared: Shared, g: int) -> float:
    """Add mixture g's share to each sensor's error and standard deviation. Return its least distance."""
    work = shared.work
    p = len(shared.sensors)
    width = mixtures.means.shape[1]
    first = mixtures.ends[g - 1] if g else 0
    size = mixtures.ends[g] - first
    power = _weight_power(width - width // len(mixtures.channels))

    least = math.inf
    work[_NEAREST, :p] = math.inf
    for k in range(size):
        local = work[_LOCAL + 4 * k :]
        least = min(least, _condition(mixtures, shared, first + k, local))
        for i in range(p):
            work[_NEAREST, i] = min(work[_NEAREST, i], local[_ITS_SPREAD, i])

    # A local model's weight is relative to that of the nearest, so that none overflows.
    work[_TOTAL : _SQUARE + 1, :p] = 0.0
    for k in range(size):
        local = work[_LOCAL + 4 * k :]
        for i in range(p):
            closeness = work[_NEAREST, i] / local[_ITS_SPREAD, i]
            local[_ITS_WEIGHT, i] = mixtures.weights[first + k, i] * closeness**power
            work[_TOTAL, i] += local[_ITS_WEIGHT, i]
            work[_MEAN, i] += local[_ITS_WEIGHT, i] * local[_ITS_ERROR, i]
    for i in range(p):
        work[_MEAN, i] /= work[_TOTAL, i]
    for k in range(size):
        local = work[_LOCAL + 4 * k :]
        for i in range(p):
            disagreement = local[_ITS_ERROR, i] - work[_MEAN, i]
            work[_SQUARE, i] += local[_ITS_WEIGHT, i] * (local[_ITS_VARIANCE, i] + disagreement**2)

    for i in range(p):
        work[_ERROR, i] += mixtures.blend[g, i] * work[_MEAN, i]
        work[_STD, i] += mixtures.blend[g, i] * math.sqrt(work[_SQUARE, i] / work[_TOTAL, i])
    return least


@subroutine(PLANT, MIXTURES, POOL, SHARED, Vector, Int, Int)
def expect(
    plant: Plant, mixtures: Mixtures, pool: Pool, shared: Shared, commands: Array, h: int, filtered: int
) -> None:
    """Set each sensor's expected reading, from the other channels as hypothesis h has cleaned them.

    Its attacks are those that it predicted or, if `filtered`, those that it has found in the sample.
    """
    status = shared.status[0]
    work = shared.work
    count = len(mixtures.channels)
    p = len(shared.sensors)
    _clean_channels(plant, mixtures, pool, shared, commands, h, filtered)
    for c in range(count):
        work[_FEATURES, c] = work[_VALUE, c]
        for a in range(mixtures.means.shape[1] // count - 1):
            change = work[_VALUE, c] - shared.means[a, c] if status.has_means else 0.0
            work[_FEATURES, (a + 1) * count + c] = mixtures.memories[a] * change

    work[_ERROR, :p] = 0.0
    work[_STD, :p] = 0.0
    nearest = math.inf
    for g in range(len(mixtures.ends)):
        nearest = min(nearest, _add_mixture(mixtures, shared, g))
    status.strangeness = math.sqrt(nearest)
    for c in range(count):
        if shared.means[UNKNOWN_PAST, c] > _FORGOTTEN:
            status.strangeness = math.nan

    for i in range(p):
        sensor = shared.sensors[i]
        channel = mixtures.channels[i]
        variance = work[_STD, i] ** 2 + dot(mixtures.sensitivity[0, i], work[_DOUBT])
        variance += dot(mixtures.sensitivity[1, i], shared.means[UNKNOWN_PAST])
        sensor.expected = sensor.drift + channel.centre + channel.spread * (work[_VALUE, i] - work[_ERROR, i])
        sensor.level_std = math.sqrt(
            channel.spread**2 * variance + sensor.rounding**2 + sensor.added_noise**2
        )
        widening = max(shared.tests[LEVEL_TEST, channel.input].widening, 1.0)
        sensor.expected_std = sensor.level_std * channel.deviation * math.sqrt(widening)


@compiled(PLANT, MIXTURES, POOL, SHARED, Int)
def note_lapses(plant: Plant, mixtures: Mixtures, pool: Pool, shared: Shared, last_leader: int) -> None:
    """If the leader has just let an attack lapse, put back what was taken out of its sensor's running means.

    The lapse would otherwise look like a jump of the plant. If the attack is believed again, undo that.
    """
    status = shared.status[0]
    for i in range(len(shared.sensors)):
        j = plant.sensors[i].input
        if j < 0:
            continue
        before = pool.attacks[last_leader, j]
        after = pool.attacks[status.leader, j]
        if before.shape != OFF and after.shape == OFF and after.ended < 0:
            level = pool.filtered[last_leader, 0, level_column(plant, j)]
            age = status.now - before.born
        elif before.shape == OFF and before.ended < 0 and after.shape != OFF:
            level = -pool.filtered[status.leader, 0, level_column(plant, j)]
            age = status.now - after.born
        else:
            continue
        for a in range(len(mixtures.memories)):
            remembered = 1 - mixtures.memories[a] ** age
            shared.means[a, i] += remembered * plant.inputs[j].unit * level / mixtures.channels[i].spread


@subroutine(PLANT, MIXTURES, POOL, SHARED, Vector)
def remember(plant: Plant, mixtures: Mixtures, pool: Pool, shared: Shared, commands: Array) -> None:
    """Add the sample, as the leader has cleaned it, to the channels' running means."""
    status = shared.status[0]
    _clean_channels(plant, mixtures, pool, shared, commands, status.leader, True)
    for a in range(len(mixtures.memories)):
        share = 1 - mixtures.memories[a] if status.has_means else 1.0
        for c in range(len(mixtures.channels)):
            shared.means[a, c] += share * (shared.work[_VALUE, c] - shared.means[a, c])
    for c in range(len(mixtures.channels)):
        shared.means[UNKNOWN_PAST, c] *= mixtures.memories[-1] ** 2
    status.has_means = True
