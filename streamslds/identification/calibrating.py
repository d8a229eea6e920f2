"""Measuring the monitor's own tests on rows that each fold's model has not seen."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from streamslds.alarms.health import is_multiple
from streamslds.estimators.samples import Intake
from streamslds.identification.log import RUN_IN, Log, Piece, shortened
from streamslds.model import Calibration, Model
from streamslds.model.levels import Levels
from streamslds.posterior.learning import LARGEST_STRAIN
from streamslds.posterior.measuring import Measured, measure
from streamslds.posterior.prior import ECHO, LEVEL_TEST, MEMORIES, OUTLIER, STEP_TESTS, TESTS
from streamslds.support.arrays import Array


class Tail(NamedTuple):
    """How a test is calibrated.

    Attributes:
        share: It is matched to a normal test at this share of its held-out values.
        growth: A tail that is k times too long there is taken to be k to this power longer again further out.
    """

    share: float
    growth: float


# The tails of the tests, in their order.
TAILS = (
    Tail(4e-4, 0.5),  # for a spike
    Tail(4e-4, 0.5),  # for its echo
    Tail(3e-3, 0.3),  # for a bias, at each memory
    Tail(0.02, 0.0),
    Tail(0.02, 0.0),
    Tail(0.02, 0.0),
    Tail(3e-3, 0.0),  # for added noise
    Tail(0.02, 0.0),  # for a freeze
    Tail(0.06, 0.0),  # for a level
)
# A sensor's scale is raised this share of the way to the typical one, since its own tail is a guess.
POOLING = 0.7
_UPSET_SHARE = 5e-3
# A log of so many of the plant's slowest time constants leaves as much of it unseen as it shows. Its tests
# are widened for that, and most those that add up over samples.
_FEW = 10
_SHORT = 300, 600  # the least and the most rows that this comes to. A short log can miss a slow mode.
_NOISE_MARGIN = 1.5  # Unless it may adapt, a monitor lets the noise grow so many times beyond the log's.
_BURSTY = 0.2  # the correlation between the sizes of neighbouring errors at which a plant is wholly bursty
# The levels' errors wholly last if those so many samples apart have this correlation.
_APART = 5
_STRETCHES = 10  # into which the held-out errors are cut, to see how long they last
_FAR = 1e-3  # the share at which a tail is compared with the normal one
_TAIL_LOOKS = 3.0  # A tail is seen in so many times fewer independent values than a mean is.
_LASTING = 0.4
_DRIFT_MARGIN = 3.0  # Drift has outgrown the log at so many times the largest offset that the log gave.
_RESTING_RUN = 10  # A sensor rests at a value that it repeated so many times in a row.


def calibrate(
    log: Log, models: list[Model], errors: list[Array], levels: Levels, fold_levels: list[Levels]
) -> Calibration:
    """Return the calibration, given for each fold a model and levels that were fitted without it.

    `errors` are those models' errors on their folds, and `levels` are those of the whole log.
    """
    names = models[0].inputs
    p = len(log.sensors)
    sizes = _sizes(log)
    burstiness = _burstiness(np.concatenate(errors)[:, ~log.constant[:p]])
    uncalibrated = Calibration(
        residual_scales=(1.0,) * LEVEL_TEST,
        sensors={name: (*size, 1e6) for name, size in sizes.items()},
        burstiness=burstiness,
    )
    most_rows = min(max(200_000 // (len(names) + 1), 1000), 10_000)
    pieces = [
        _measure(model.replace(calibration=replace(uncalibrated, levels=its_levels)), log, piece)
        for model, its_levels, fold in zip(models, fold_levels, log.folds, strict=True)
        for piece in shortened(fold, most_rows)
    ]
    seen = Measured(*map(np.concatenate, zip(*pieces, strict=True)))
    return _calibration(log, models, levels, uncalibrated, seen)


def _calibration(
    log: Log, models: list[Model], levels: Levels, uncalibrated: Calibration, seen: Measured
) -> Calibration:
    """Complete a calibration and the levels with what the tests saw on held-out rows."""
    names = models[0].inputs
    p = len(log.sensors)
    scales = np.array([_scale(seen.z[:, test], test, p) for test in range(TESTS)])
    mean_squares = np.mean(np.minimum(seen.z / scales, LARGEST_STRAIN) ** 2, axis=0) + 1e-4
    unseen = _unseen(log, models)
    few_looks = _few_looks(seen.level_z)
    scales[LEVEL_TEST, :p] *= few_looks
    scales[: ECHO + 1] *= math.sqrt(unseen)
    scales[ECHO + 1 :] *= unseen
    share = max(_UPSET_SHARE, 3 / len(seen.upset))
    upset_scale = max(float(np.quantile(seen.upset, 1 - share)), 1.0) / -ndtri(share / 2)
    deviations = unseen * few_looks * _scale(np.abs(seen.level_z), LEVEL_TEST, p)
    level_noise = deviations * np.median(seen.level_std, axis=0)
    levels = replace(
        levels,
        deviations=deviations.round(4),
        persistence=_persistence(seen.level_z[:, ~log.constant[:p]]),
        scales=scales[LEVEL_TEST, :p].round(4),
        mean_squares=mean_squares[LEVEL_TEST, :p].round(4),
        drift_limits=_DRIFT_MARGIN * (np.abs(seen.drift).max(axis=0) + level_noise),
        upset_scale=round(
            unseen * upset_scale * float(_few_looks(seen.upset[:, None] - seen.upset.mean())[0]), 4
        ),
        upset_mean_square=round(np.mean(np.minimum(seen.upset / upset_scale, LARGEST_STRAIN) ** 2) + 1e-4, 4),
    )
    most = _NOISE_MARGIN * seen.variance.max(axis=0).clip(1)
    habits = _habits(log)
    return replace(
        uncalibrated,
        scales=dict(zip(names, map(tuple, scales[:LEVEL_TEST].T.round(4).tolist()), strict=False)),
        residual_scales=tuple(np.median(scales[:LEVEL_TEST], axis=1).round(4).tolist()),
        mean_squares=dict(
            zip(names, map(tuple, mean_squares[:LEVEL_TEST].T.round(4).tolist()), strict=False)
        ),
        sensors={name: (*uncalibrated.sensors[name][:2], most[i]) for i, name in enumerate(log.sensors)},
        levels=levels,
        longest_runs=habits.longest_runs,
        resting=habits.resting,
        constant_commands={
            name: float(log.center[p + c]) for c, name in enumerate(log.commands) if log.constant[p + c]
        },
        rounding=habits.rounding,
    )


def _unseen(log: Log, models: list[Model]) -> float:
    """Return how many times wider the tests must be because the log has shown only a part of the plant."""
    pole = np.median([np.abs(np.linalg.eigvals(model.A)).max() for model in models])
    return min(math.hypot(1, np.clip(_FEW / (1 - pole), *_SHORT) / log.rows), 3)


def _few_looks(errors: Array) -> Array:
    """Return how many times longer each column's tail may be than it seemed, because its errors last.

    Such a column is worth only a few independent values, and Student's t allows for that.
    """
    errors = errors.clip(*np.quantile(errors, [0.01, 0.99], axis=0))
    stretches = np.array([part.mean(axis=0) for part in np.array_split(errors, min(_STRETCHES, len(errors)))])
    # Independent values would leave the share 1/looks of their variance in the mean of one stretch.
    looks = len(stretches) * (np.mean(errors**2, axis=0) + 1e-300) / (np.mean(stretches**2, axis=0) + 1e-300)
    return stdtrit(np.maximum(looks / _TAIL_LOOKS, 2), _FAR) / ndtri(_FAR)


def _persistence(errors: Array) -> float:
    """Return the correlation between the levels' errors a few samples apart, as a share of `_LASTING`."""
    errors = errors.clip(-OUTLIER, OUTLIER)
    correlation = np.sum(errors[_APART:] * errors[:-_APART]) / (np.sum(errors**2) + 1e-300)
    return round(float(np.clip(correlation / _LASTING, 0, 1)), 4)


def _burstiness(errors: Array) -> float:
    """Return how far a large prediction error foretells another, from 0 to 1."""
    if not errors.size:
        return 0.0
    sizes = np.log(errors**2 + 0.1 * np.mean(errors**2, axis=0) + 1e-300)
    sizes -= sizes.mean(axis=0)
    correlation = np.sum(sizes[1:] * sizes[:-1]) / (np.sum(sizes**2) + 1e-300)
    # What chance alone could give is left out.
    return round(float(np.clip((correlation - 2 / math.sqrt(sizes.size)) / _BURSTY, 0, 1)), 4)


def _sizes(log: Log) -> dict[str, tuple[float, float]]:
    """Return the standard deviations of each sensor's readings and of their changes."""
    sizes = {}
    for i, name in enumerate(log.sensors):
        changes = np.concatenate([np.diff(record[~np.isnan(record[:, i]), i]) for record in log.records])
        step = math.sqrt(np.mean(changes**2)) if len(changes) else 0.0
        sizes[name] = float(log.scale[i]), max(step, float(log.floor[i] * log.scale[i]))
    return sizes


def _measure(model: Model, log: Log, piece: Piece) -> Measured:
    """Return what the tests saw in the rows of a piece, after those before it have settled the filter."""
    rows = np.ascontiguousarray(log.records[piece.record][max(0, piece.start - RUN_IN) : piece.stop])
    intake = Intake(model)
    intake.check(rows)
    converted = intake.convert(rows)
    seen = measure(model, converted.values, converted.known, converted.commands)
    return Measured(*(each[piece.start - piece.stop :] for each in seen))


def _scale(z: Array, test: int, sensors: int) -> Array:
    """Return what makes one test of each input no wider than a normal one, in its spread and in its tail."""
    share, growth = TAILS[test]
    spread = np.sqrt(np.mean(z**2, axis=0))
    if test == LEVEL_TEST:
        share = max(share, 3 / len(z))
        scale = np.maximum(np.quantile(z, 1 - share, axis=0) / -ndtri(share / 2), 0.3)
    elif test >= STEP_TESTS:
        # A cumulative sum passes z²/2 in the share exp(−z²/2) of its samples.
        share = max(share, 5 / len(z))
        scale = np.maximum(np.quantile(z, 1 - share, axis=0) / math.sqrt(-2 * math.log(min(share, 0.1))), 1)
    else:
        looks = len(z) * (1 - MEMORIES[test]) / (1 + MEMORIES[test])  # about so many independent values
        scale = spread
        if looks > 10:
            share = max(share, 0.5 / (looks + 1))
            scale = np.maximum(spread, np.quantile(z, 1 - share, axis=0) / -ndtri(share / 2))
        too_long = np.median((scale[:sensors] + 1e-9) / (spread[:sensors] + 1e-9))
        # The normal level is itself an estimate, whose error the test sees as a bias.
        scale = np.sqrt(np.maximum(scale, 1) ** 2 + 1 / looks) * too_long**growth
    typical = np.exp(np.log(scale[:sensors]).mean())
    return np.maximum(scale, scale ** (1 - POOLING) * typical**POOLING)


class _Habits(NamedTuple):
    """The entries of these names in a `Calibration`."""

    longest_runs: dict[str, int]
    resting: dict[str, tuple[float, ...]]
    rounding: dict[str, tuple[float, float]]


def _habits(log: Log) -> _Habits:
    """Return how each sensor repeated its values in the log, and how they were rounded."""
    habits = _Habits({}, {}, {})
    for j, name in enumerate(log.sensors):
        readings = np.concatenate([record[:, j] for record in log.records])
        readings = readings[~np.isnan(readings)]
        values = np.unique(readings)
        if len(values) > 2 and not log.constant[j]:
            changes = np.flatnonzero(np.diff(readings, prepend=np.nan, append=np.nan))
            repeats = np.diff(changes) - 1
            repeated = readings[changes[:-1]]
            resting = np.intersect1d(repeated[repeats >= _RESTING_RUN], [0.0, values[0], values[-1]])
            habits.longest_runs[name] = int(repeats[~np.isin(repeated, resting)].max(initial=0))
            if len(resting):
                habits.resting[name] = tuple(resting.tolist())
        # A feed in steps of more than five times the spread would show nothing of this sensor.
        coarsest = finest = math.floor(math.log10((0.1 if log.constant[j] else 5) * log.scale[j]))
        values = values[:: len(values) // 1000 + 1]
        while finest > coarsest - 6 and not all(is_multiple(value, 10.0**finest) for value in values):
            finest -= 1
        if finest < coarsest:
            habits.rounding[name] = 10.0**finest, 10.0**coarsest
    return habits
