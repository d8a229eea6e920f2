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
from streamslds.kernel.jit import Int, Vector, compiled, subroutine
from streamslds.kernel.records import Record, Records
from streamslds.kernel.structs import by_address
from streamslds.model import Model
from streamslds.model.levels import FREEDOM, MEMORIES, SHARPNESS, Conditionals
from streamslds.posterior.filters import level_column
from streamslds.posterior.plant import PLANT, Plant, plant_of
from streamslds.posterior.prior import LEVEL_TEST, NOISE, OFF
from streamslds.posterior.state import POOL, SHARED, UNKNOWN_PAST, Pool, Shared
from streamslds.support.arrays import Array

# The sensors come first, and then the commands that moved in the log.
# command: which of the model's commands it is, or -1.
# input: the input that attacks it, or -1.
# centre, spread: what standardises it.
# deviation: for a sensor, what calibrates the standard deviation of its expected reading.
CHANNEL = Record(whole="command input", real="centre spread deviation")

# The rows of the scratch space. The first two have a column a channel, and the last five a column a sensor.
_VALUE, _DOUBT, _FEATURES, _CENTRED, _PULL, _TOP, _WEIGHT, _MEAN, _SQUARE, _ERROR, _STD = range(11)

_FORGOTTEN = 0.1  # The whole row is judged only when no more of any channel's past is unknown.


@by_address
class Mixtures(NamedTuple):
    """A model's `Conditionals` and channels. It has no channels if the model has no levels."""

    channels: Records
    ends: np.ndarray  # where each mixture's local models end
    means: Array
    precisions: Array
    given_others: Array
    log_weights: Array
    blend: Array
    sensitivity: Array  # what the doubt about each channel's value, and about its past, adds to each variance


def no_mixtures() -> Mixtures:
    """Return the mixtures of a model that has no levels."""
    empty = (np.zeros((0,) * dimensions) for dimensions in (2, 3, 4, 2, 2, 3))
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
        means=levels.means.copy(),
        precisions=found.precisions.copy(),
        given_others=found.given_others.copy(),
        log_weights=found.log_weights.copy(),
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
        doubt = 0.0
        if channel.command >= 0:
            value = commands[channel.command] + (shared.inputs[j].accepted + levels[j] if j >= 0 else 0.0)
            if math.isnan(value):
                # An unknown command could be anywhere in its range.
                value = channel.centre + channel.spread * shared.means[0, c]
                doubt = channel.spread
                shared.means[UNKNOWN_PAST, c] = 1.0
        else:
            sensor = shared.sensors[c]
            value = sensor.reading - (plant.inputs[j].unit * levels[j] if shape != OFF else 0.0)
            doubt = math.hypot(sensor.rounding, sensor.added_noise)
            if sensor.missing or pool.hypotheses[h].garbage or (shape >= NOISE and not filtered):
                value = sensor.predicted
                doubt = max(sensor.innovation_std, plant.sensors[c].noise)
            value -= sensor.drift
        shared.work[_VALUE, c] = (value - channel.centre) / channel.spread
        shared.work[_DOUBT, c] = (doubt / channel.spread) ** 2


@compiled(MIXTURES, SHARED, Int)
def _add_local_model(mixtures: Mixtures, shared: Shared, k: int) -> float:
    """Add local model k's residuals to each sensor's weighted sums.

    Return the row's squared distance from it, over what that would usually be with the present doubts.
    """
    work = shared.work
    count = len(mixtures.channels)
    width = mixtures.means.shape[1]
    depth = width // count
    centred = work[_CENTRED, :width]
    pull = work[_PULL, :width]
    for f in range(width):
        centred[f] = work[_FEATURES, f] - mixtures.means[k, f]
    combine(pull, 1.0, centred, mixtures.precisions[k], 0.0)
    distance = dot(pull, centred)
    usual = 0.0
    for f in range(width):
        usual += 1 + mixtures.precisions[k, f, f] * work[_DOUBT, f % count]
    freedom = FREEDOM + width - depth

    for i in range(len(shared.sensors)):
        covariance = mixtures.given_others[k, i]
        error = 0.0
        others = distance
        for a in range(depth):
            error += covariance[0, a] * pull[a * count + i]
            for b in range(depth):
                others -= pull[a * count + i] * covariance[a, b] * pull[b * count + i]
        others = max(others, 0.0)
        variance = covariance[0, 0] * (FREEDOM + others) / freedom
        log_weight = mixtures.log_weights[k, i] - SHARPNESS * freedom / 2 * math.log(1 + others / FREEDOM)

        # The sums are kept relative to the largest weight so far, so that none overflows.
        weight = 1.0
        if log_weight > work[_TOP, i]:
            shrink = math.exp(work[_TOP, i] - log_weight)
            work[_WEIGHT, i] *= shrink
            work[_SQUARE, i] *= shrink
            work[_TOP, i] = log_weight
        else:
            weight = math.exp(log_weight - work[_TOP, i])
        # This is Welford's update, which keeps the variance's digits when the error is far larger.
        work[_WEIGHT, i] += weight
        share = weight / work[_WEIGHT, i]
        surprise = error - work[_MEAN, i]
        work[_MEAN, i] += share * surprise
        work[_SQUARE, i] += weight * (variance + (1 - share) * surprise**2)
    return distance / usual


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
            work[_FEATURES, (a + 1) * count + c] = MEMORIES[a] * change

    work[_ERROR, :p] = 0.0
    work[_STD, :p] = 0.0
    nearest = math.inf
    for g in range(len(mixtures.ends)):
        work[_TOP, :p] = -math.inf
        work[_WEIGHT : _SQUARE + 1, :p] = 0.0
        for k in range(mixtures.ends[g - 1] if g else 0, mixtures.ends[g]):
            nearest = min(nearest, _add_local_model(mixtures, shared, k))
        for i in range(p):
            work[_ERROR, i] += mixtures.blend[g, i] * work[_MEAN, i]
            work[_STD, i] += mixtures.blend[g, i] * math.sqrt(work[_SQUARE, i] / work[_WEIGHT, i])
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


@subroutine(PLANT, MIXTURES, POOL, SHARED, Vector)
def remember(plant: Plant, mixtures: Mixtures, pool: Pool, shared: Shared, commands: Array) -> None:
    """Add the sample, as the leader has cleaned it, to the channels' running means."""
    status = shared.status[0]
    _clean_channels(plant, mixtures, pool, shared, commands, status.leader, True)
    for a in range(len(MEMORIES)):
        share = 1 - MEMORIES[a] if status.has_means else 1.0
        for c in range(len(mixtures.channels)):
            shared.means[a, c] += share * (shared.work[_VALUE, c] - shared.means[a, c])
    for c in range(len(mixtures.channels)):
        shared.means[UNKNOWN_PAST, c] *= MEMORIES[-1] ** 2
    status.has_means = True
