"""What a monitor can see, found by giving its own tests each attack with no noise.

The tests for a bias are linear in the attack and have unit variance, so one run of a unit attack gives the
size that crosses the threshold with any chosen probability. An identified model also clips its residuals,
follows the plant and widens its tests, so its sizes are refined by running those. They are for calm running:
in a burst of noise, an attack must be larger.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from streamslds.model import Model
from streamslds.posterior.learning import LARGEST_STRAIN, PULL_RATE, STRAIN_LOOKS
from streamslds.posterior.plant import calibrated_tests, plant_of, settings_of
from streamslds.posterior.prior import ECHO, LEVEL_TEST, MEMORIES, OUTLIER, STEP_TESTS
from streamslds.posterior.signatures import matrices, settled, signatures
from streamslds.posterior.threshold import threshold
from streamslds.support.arrays import Array

SOON, HORIZON, RAMP_HORIZON = 10, 300, 5000  # samples within which a bias, and a ramp, is to be found
SHORTEST_WINDOW = 10
_MARGIN = 1.2816  # deviations above the threshold at which a test crosses it nine times in ten
# A rival with this share of an input's evidence is ahead of it about one time in ten.
_RIVAL = 0.9
_ROUNDS = 5  # of refining the size of a bias


@dataclass(frozen=True, slots=True)
class Visibility:
    """The smallest attacks on one input, in its own units, that raise an alarm at least nine times in ten.

    The sizes are infinite if no sensor ever sees the input.

    Attributes:
        spike: An attack of one sample.
        quick_bias, bias: A constant attack whose score crosses the threshold within `SOON` and within
            `HORIZON` samples. The alarm itself may wait a little for its name.
        span: The samples in which 99 % of the information about a spike reaches the sensors.
        fades: Whether the filter absorbs a lasting bias, so that only its start can be seen.
        rivals: The inputs that attacks of these sizes are easily mistaken for, the likeliest first.
        ramp: The growth a sample of an attack that is seen within `RAMP_HORIZON` samples, although an
            identified model follows it meanwhile. A slower one is taken for drift.
    """

    name: str
    spike: float
    quick_bias: float
    bias: float
    span: int
    fades: bool
    rivals: tuple[str, ...]
    ramp: float = math.inf


def analyse(
    model: Model,
    false_alarm_rate: float,
    progress: Callable[[float], object] | None = None,
    *,
    adapt: bool = True,
) -> list[Visibility]:
    """Return each input's visibility, for attacks on one input at a time and no missing readings."""
    level, m, inputs = threshold(model, false_alarm_rate), model.m, np.arange(model.m)
    needed, report = level + _MARGIN, progress or (lambda share: None)
    (spike_z, spike_energy), (bias_z, bias_energy) = (
        map(np.array, zip(*_respond(model, shape, adapt, rivals=True), strict=True))
        for shape in (np.arange(HORIZON) == 0, np.ones(HORIZON))
    )
    report(0.5)
    spike, quick_bias, bias, ramp = (
        _smallest(model, shape, adapt, needed, rounds).tolist()
        for shape, rounds in (
            (np.eye(HORIZON)[0], 1),
            (np.ones(SOON), _ROUNDS),
            (np.ones(HORIZON), _ROUNDS),
            (np.arange(1.0, RAMP_HORIZON + 1), _ROUNDS),
        )
    )
    reaches, found = model.D.any(axis=0) | (plant_of(model).inputs["delay"][:m] > 0), []
    for j, name in enumerate(model.inputs):
        if not reaches[j]:
            found.append(Visibility(name, math.inf, math.inf, math.inf, 0, False, ()))
            continue
        likeness = np.zeros(m)
        for z in (spike_z[..., j], bias_z[:SOON, :, j], bias_z[..., j]):
            if (peak := z[:, j].max()) > 0:
                # Naming starts at the sample where the threshold is first crossed.
                crossing = z[np.argmax(z[:, j] * needed >= level * peak)]
                likeness = np.maximum(likeness, crossing / crossing[j])
        arrived, alike = spike_energy[:, j].cumsum(), inputs[np.argsort(-likeness)]
        found.append(
            Visibility(
                name,
                spike[j],
                quick_bias[j],
                bias[j],
                span=int(np.searchsorted(arrived, 0.99 * arrived[-1])) + 1,
                fades=bool(HORIZON * bias_energy[-1, j] < 0.05 * bias_energy[:, j].sum()),
                rivals=tuple(model.inputs[i] for i in alike if i != j and likeness[i] >= _RIVAL),
                ramp=ramp[j],
            )
        )
    return found


def good_window(inputs: list[Visibility]) -> int:
    """Return a round window that holds nearly all the information about a spike on any input."""
    return max([SHORTEST_WINDOW, *(5 * math.ceil(each.span / 5) for each in inputs)])


def _smallest(model: Model, shape: Array, adapt: bool, needed: float, rounds: int) -> Array:
    """Return the size at which an attack of this shape on each input gives the evidence that is `needed`."""
    sizes = None
    for _ in range(1 if model.calibration is None else rounds):
        peak = np.max([z for z, _ in _respond(model, shape, adapt, sizes)], axis=0)
        sizes = needed / np.where(peak > 0, peak, needed)
    return np.where(peak > 0, np.asarray(sizes), math.inf)


def _clipped(mean: Array) -> Array:
    """Return the mean of N(mean, 1) after it is clipped at ±OUTLIER."""
    above, below = (
        x * ndtr(x) + np.exp(-x * x / 2) / math.sqrt(2 * math.pi) for x in (mean + OUTLIER, mean - OUTLIER)
    )
    return above - below - OUTLIER


def _level_precisions(model: Model) -> Array:
    """Return what a unit attack on each input adds to its test on levels, which is 0 if it has none."""
    precisions = np.zeros(model.m)
    if (levels := model.levels) is None:
        return precisions
    inputs = plant_of(model).inputs[: model.m]
    own = np.flatnonzero(inputs["sensor"] >= 0)
    std = levels.typical_std[inputs["sensor"][own]] * np.sqrt(calibrated_tests(model)[0, LEVEL_TEST, own])
    precisions[own] = np.abs(inputs["unit"][own]) / std
    return precisions


def _respond(
    model: Model, shape: Array, adapt: bool, sizes: Array | None = None, *, rivals: bool = False
) -> Iterator[tuple[Array, Array]]:
    """Give each input alone an attack of this shape, and yield each sample's evidence and its χ².

    The evidence has a column for each attacked input, and with `rivals` a row for each that is tested. It is
    that of a unit attack, or of attacks of these `sizes` divided by them.
    """
    settings = settings_of(model)
    m = model.m
    whitening, gain = settled(model)
    B, D = (each[:, :m] for each in matrices(model))
    rotation = plant_of(model).rotation
    memories = np.array(MEMORIES)[:, None, None]
    seen = signatures(model)[..., :m].swapaxes(1, 2)
    variances = calibrated_tests(model)[0, :STEP_TESTS, :m, None]
    spread = np.sqrt(variances * (seen**2).sum(axis=2, keepdims=True) / (1 - memories**2))
    tests = seen / np.where(spread > 0, spread, np.inf) @ rotation
    level_precisions = _level_precisions(model)
    follows = adapt * (level_precisions > 0) / settings.drift_time

    # The filter's error stays finite even where the plant is unstable.
    error = np.zeros(B.shape)
    mean = np.zeros(D.shape)
    variance = np.ones(D.shape)
    sums = np.zeros(())
    drift, pull, level = np.zeros((3, m))
    looks = (1 + np.append(MEMORIES, 0.0)) / (1 - np.append(MEMORIES, 0.0))
    strain_times = np.maximum(settings.strain_time, STRAIN_LOOKS * looks)[:, None]
    strain, widening = np.ones((2, STEP_TESTS + 1, m))
    for attack in shape:
        innovation = model.C @ error + D * attack
        white = whitening @ innovation
        error = model.A @ error + B * attack - gain @ innovation
        residual = rotation.T @ white - mean
        mean += adapt * residual / settings.mean_time
        pull += (attack - drift - pull) * PULL_RATE * follows
        drift += pull * follows
        level += (1 - settings.level_memory) * ((attack - drift) * level_precisions - level)

        residuals = np.repeat([residual / np.sqrt(variance)], STEP_TESTS, axis=0)
        if sizes is not None:
            kept = _clipped(residuals[0] * sizes)
            residuals[ECHO + 1 :] = kept / sizes
            variance += (1 + (kept**2 - 1) * variance) / settings.usual_time
        if rivals:
            sums = memories * sums + tests @ residuals
            yield np.maximum(np.abs(sums).max(axis=0), np.diag(np.abs(level))), (white**2).sum(axis=0)
            continue
        sums = memories * sums + (tests * residuals.swapaxes(1, 2)).sum(axis=2, keepdims=True)
        z = np.abs(np.vstack([sums[..., 0], level])) / np.sqrt(widening)
        if sizes is not None and adapt:
            square = np.minimum(1 + (z * sizes) ** 2 * widening, LARGEST_STRAIN**2 * widening)
            strain += (square - strain) / strain_times
            widening += (strain - widening) / strain_times
        yield z.max(axis=0), (white**2).sum(axis=0)
