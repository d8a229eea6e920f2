"""What the posterior needs to know of a model. It is worked out once, and shared by all its monitors."""

import math
from functools import lru_cache
from typing import NamedTuple

import numba
import numpy as np

from streamslds.formats.calibrations import present_doubt, present_scales, present_sizes
from streamslds.kernel.records import Record, Records
from streamslds.kernel.structs import by_address
from streamslds.model import Model
from streamslds.posterior import prior
from streamslds.posterior.prior import ECHO, LEVEL_TEST, MOST_ATTACKS, TESTS, Settings
from streamslds.posterior.signatures import (
    absorbed,
    first_effects,
    matrices,
    observability,
    sensor_of_each,
    settled,
    signatures,
    state_errors,
)
from streamslds.support.arrays import Array

# The `Settings`, and:
# fitted: whether the model was fitted to a log.
# most_attacks: how many attacks a hypothesis may have.
# extra_rank: how many sources of uncertainty it may have beyond one for each attack.
# placeable: with more actuators than sensors, how many attacks one sample can place. Otherwise it is 0.
SETTINGS = Record(whole="fitted most_attacks extra_rank placeable", real=" ".join(Settings._fields))

# sensor: the one sensor that the input adds to, if it does nothing else, and otherwise -1.
# unit: what a unit of the input adds to that sensor.
# command: the command that the input adds to, or -1.
# delay: the samples that it takes to reach a sensor.
# spike_test: SPIKE or ECHO, whichever sees more of it.
# noise: the size of a spike that just matches the noise.
# lasting_noise: the same for one sample of an attack that has lasted.
# largest: the size beyond which an attack on it is ever less plausible.
# log_odds: its prior log-odds, against those of other inputs.
# frailty: what multiplies the odds that an attack on it ends or lapses.
INPUT = Record(
    whole="sensor command delay spike_test", real="unit noise lasting_noise largest log_odds frailty"
)

# input: the input that only adds to this sensor, or -1.
# vouched: whether the other channels say something of it.
# noise: the standard deviation of its innovation once the gains have settled.
# spread, step: the standard deviations of its readings in the log, and of their changes.
# least_variance: the share of the model's variance below which its noise is not followed.
# most_variance: how many times the model's variance its innovation reached in the log.
# lowest, highest: the range of its readings in the log.
# floor, ceiling: the ends of the range that it can read.
# drift_limit: the offset beyond which its drift has outgrown what the log showed.
SENSOR = Record(
    whole="input vouched",
    real="noise spread step least_variance most_variance lowest highest floor ceiling drift_limit",
)

_EXTRA_RANK = 2
_EXTRA_RANK_IN_CROWDS = 24  # Many attacks through the state leave doubt in many of its directions.
_LEAST_DOUBT = 0.1  # Even a plant with steady noise may change by itself.
_STEADY = 0.4  # Even steady noise is given the tails of a plant that is this bursty.
_ACTUATOR_SPANS = 50.0  # No actuator moves many more times as far as its command ever did in the log.


@by_address
class Plant(NamedTuple):
    """A model's constants. Its inputs are followed by a hidden one for each sensor that has none."""

    settings: Records
    inputs: Records
    sensors: Records
    errors: (
        Array  # the state's error under the attack of each step test, a column for each test of each input
    )
    absorbed: Array  # by input, where a lasting unit attack takes the state of a filter that believes it
    lasting_signatures: Array  # by input, what such an attack then leaves in the whitened innovation
    observability: Array  # by state, the information that the innovations hold about its error
    constant_commands: Array  # the value of each command that never moved in the log, and otherwise NaN
    rotation: Array  # turns a whitened innovation so that each entry is nearest to its own sensor's


PLANT = numba.typeof(
    Plant(
        *(kind.zeros(1) for kind in (SETTINGS, INPUT, SENSOR)),
        *(np.zeros((1,) * dimensions) for dimensions in (2, 2, 2, 1, 1, 2)),
    )
)


def settings_of(model: Model) -> Settings:
    """Return the settings for a model. A fitted one is mistrusted only as far as its log gave cause."""
    calibration = model.calibration
    if calibration is None:
        return prior.EXACT
    fitted = prior.FITTED
    bursts = calibration.burstiness
    doubt = present_doubt(calibration) if model.levels is None else bursts
    persistence = 0.0 if model.levels is None else model.levels.persistence
    return fitted._replace(
        freedom=fitted.freedom / max(bursts, _STEADY) if model.levels else fitted.freedom,
        recent_power=bursts * fitted.recent_power,
        upset_power=bursts * fitted.upset_power,
        onset_evidence=bursts * fitted.onset_evidence,
        off_delay=doubt * fitted.off_delay,
        lapsing=max(doubt, _LEAST_DOUBT) * fitted.lapsing,
        settling_time=fitted.settling_time / max(doubt, _LEAST_DOUBT),
        clearing=prior.EXACT.clearing * (fitted.clearing / prior.EXACT.clearing) ** doubt,
        level_time=1 + persistence * (fitted.level_time - 1),
        old_level_time=fitted.old_level_time**persistence,
    )


@lru_cache(maxsize=64)
def plant_of(model: Model) -> Plant:
    """Return the constants of a model."""
    whitening = settled(model).whitening
    innovation_std = np.linalg.norm(np.linalg.inv(whitening), axis=1)
    left, _, right = np.linalg.svd(whitening * innovation_std)
    rotation = left @ right
    inputs = _inputs(model)
    states = absorbed(model).copy()
    constants = {} if model.calibration is None else model.calibration.constant_commands
    return Plant(
        settings=_settings(model, inputs),
        inputs=inputs,
        sensors=_sensors(model, inputs, innovation_std),
        errors=np.hstack(list(state_errors(model))).copy(),
        absorbed=states,
        lasting_signatures=(matrices(model)[1].T - states @ model.C.T) @ whitening.T @ rotation,
        observability=observability(model),
        constant_commands=np.array([constants.get(name, math.nan) for name in model.commands]),
        rotation=rotation,
    )


@lru_cache(maxsize=64)
def calibrated_tests(model: Model) -> Array:
    """Return each test's variance and its usual mean square, as (2, tests, inputs). Both are 1 if exact."""
    inputs = plant_of(model).inputs
    found = np.ones((2, TESTS, len(inputs)))
    if (calibration := model.calibration) is None:
        return found
    for j, sensor in enumerate(inputs["sensor"].tolist()):
        name = model.inputs[j] if j < model.m else model.sensors[sensor]
        found[0, :LEVEL_TEST, j] = np.square(present_scales(calibration, name))
        found[1, :LEVEL_TEST, j] = calibration.mean_squares.get(name, 1.0)
        if sensor >= 0 and (levels := model.levels) is not None:
            found[:, LEVEL_TEST, j] = levels.scales[sensor] ** 2, levels.mean_squares[sensor]
    return found


def _settings(model: Model, inputs: Records) -> Records:
    settings = SETTINGS.zeros(1)
    for name, value in settings_of(model)._asdict().items():
        settings[name] = value
    settings["fitted"] = model.calibration is not None
    settings["most_attacks"] = min(len(inputs), model.p, MOST_ATTACKS)
    settings["extra_rank"] = _EXTRA_RANK
    actuators = np.count_nonzero(inputs["sensor"] < 0)
    if actuators > model.p:
        settings["extra_rank"] = min(model.n, _EXTRA_RANK_IN_CROWDS)
        # This is the bound of Donoho and Tanner (2009). Below three, no sparse method can do better than
        # the posterior does by itself.
        placeable = model.p / (2 + 2 * math.log(actuators / model.p))
        settings["placeable"] = placeable if placeable >= 3 else model.p
    return settings


def _inputs(model: Model) -> Records:
    B, D = matrices(model)
    settings = settings_of(model)
    inputs = INPUT.zeros(D.shape[1])
    inputs["sensor"] = sensor_of_each(B, D)
    inputs["unit"] = D[inputs["sensor"], np.arange(len(inputs))]
    inputs["command"] = -1
    inputs["largest"] = math.inf
    for j, name in enumerate(model.inputs):
        if name in model.commands:
            inputs["command"][j] = model.commands.index(name)
            if model.calibration is not None and (seen := model.info(name).seen):
                inputs["largest"][j] = _ACTUATOR_SPANS * (seen[1] - seen[0])
    inputs["delay"] = first_effects(model).delays

    lengths = np.linalg.norm(signatures(model), axis=1)
    inputs["spike_test"] = lengths[: ECHO + 1].argmax(axis=0)
    spike = lengths[: ECHO + 1].max(axis=0)
    inputs["noise"] = 1 / np.where(spike > 0, spike, 1.0)
    inputs["lasting_noise"] = 1 / np.where(lengths[-1] > 0, lengths[-1], 1.0)

    inputs["log_odds"][inputs["sensor"] < 0] = math.log(settings.actuator_odds)
    if model.m:
        inputs["log_odds"][model.m :] = math.log(settings.hidden_odds)

    inputs["frailty"] = 1.0
    if model.calibration is not None and model.levels is not None:
        # Those odds are also the evidence that each sample must bring to keep an attack believed. On a plant
        # with steady noise, witnesses that only just contradict a reading are enough.
        has_witnesses = (inputs["sensor"] >= 0) & model.levels.vouched[inputs["sensor"]]
        inputs["frailty"][has_witnesses] = max(model.calibration.burstiness, _LEAST_DOUBT)
    return inputs


def _sensors(model: Model, inputs: Records, innovation_std: Array) -> Records:
    sensors = SENSOR.zeros(model.p)
    sensors["input"] = -1
    own = np.flatnonzero(inputs["sensor"] >= 0)
    sensors["input"][inputs["sensor"][own]] = own
    sensors["noise"] = innovation_std
    sensors["floor"], sensors["ceiling"] = model.reading_limits.T
    ranges = [model.info(name).seen or (-math.inf, math.inf) for name in model.sensors]
    sensors["lowest"], sensors["highest"] = np.transpose(ranges)
    sensors["drift_limit"] = math.inf if model.levels is None else model.levels.drift_limits
    sensors["vouched"] = False if model.levels is None else model.levels.vouched
    if model.calibration is not None:
        sizes = [
            present_sizes(model.calibration, name, noise)
            for name, noise in zip(model.sensors, innovation_std.tolist(), strict=True)
        ]
        sensors["spread"], sensors["step"], sensors["most_variance"] = np.transpose(sizes)
        sensors["least_variance"] = [model.calibration.least_variances.get(name, 0) for name in model.sensors]
    return sensors
