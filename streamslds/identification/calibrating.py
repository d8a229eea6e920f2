"""Measuring the monitor's own tests on rows that each fold's model has not seen."""

import math

import numpy as np
from scipy.special import ndtri

from streamslds.alarms.health import is_multiple
from streamslds.estimators.samples import Intake
from streamslds.identification.log import RUN_IN, Log, Piece, shortened
from streamslds.model import Calibration, Model
from streamslds.posterior import state, update
from streamslds.posterior.plant import plant_of, usual_system
from streamslds.posterior.prior import ECHO, MEMORIES, NOISE_TEST, TESTS
from streamslds.support.arrays import Array, root

# A test is matched to a normal one at this share of its values, and a test for a spike further out.
_TAIL, _SPIKE_TAIL = 3e-3, 4e-4
# A log of so many of the plant's slowest time constants leaves as much of it unseen as it shows. Its tests
# are widened for that, and most those that add up over samples.
_FEW = 10
_SHORT = 300, 600  # the least and the most rows that this comes to. A short log can miss a slow mode.
_BURSTS = 0.3  # the most that noise which comes in bursts counts for, as an excess
_MARGIN = 1.5  # The noise may grow so many times beyond what the log showed.


def calibrate(log: Log, models: list[Model]) -> Calibration:
    """Return the calibration, given for each fold a model that was fitted without it."""
    names, p = models[0].inputs, len(log.sensors)
    folds = [shortened(fold, min(max(200_000 // (len(names) + 1), 1000), 10_000)) for fold in log.folds]
    sizes = _sizes(log)
    free = Calibration(
        residual_scales=(1.0,) * TESTS, sensors={name: (*size, 1e6) for name, size in sizes.items()}
    )
    rows = np.concatenate(
        [
            _measure(model.replace(calibration=free), log, piece)
            for model, fold in zip(models, folds, strict=True)
            for piece in fold
        ]
    )
    z, loudness = np.sqrt(rows[:, :-p]).reshape(len(rows), TESTS, -1), rows[:, -p:]
    scales = np.array([_scale(z[:, test], test) for test in range(TESTS)])
    pole = np.median([np.abs(np.linalg.eigvals(model.A)).max() for model in models])
    unseen = min(math.hypot(1, np.clip(_FEW / (1 - pole), *_SHORT) / log.rows), 3)
    slow = np.median(np.sqrt(np.mean(z[:, 3:5, :p] ** 2, axis=0)).mean(axis=0)) / unseen - 1
    bursts = np.median(scales[NOISE_TEST, :p]) / unseen - 1
    scales *= math.sqrt(unseen)
    scales[ECHO + 1 :] *= math.sqrt(unseen)
    most = _MARGIN * np.quantile(loudness, 1 - _SPIKE_TAIL, axis=0)
    runs, rounding = _habits(log)
    return Calibration(
        scales=dict(zip(names, map(tuple, scales.T.round(4).tolist()), strict=False)),
        residual_scales=tuple(np.median(scales, axis=1).round(4).tolist()),
        longest_runs=runs,
        rounding=rounding,
        sensors={name: (*sizes[name], most[i]) for i, name in enumerate(log.sensors)},
        excess=round(float(min(max(slow, min(bursts, _BURSTS), 0.0), 2.0)), 4),
    )


def _sizes(log: Log) -> dict[str, tuple[float, float]]:
    """Return the standard deviations of each sensor's readings and of their changes."""
    sizes = {}
    for i, name in enumerate(log.sensors):
        changes = np.concatenate([np.diff(record[~np.isnan(record[:, i]), i]) for record in log.records])
        step = math.sqrt(np.mean(changes**2)) if len(changes) else 0.0
        sizes[name] = float(log.scale[i]), max(step, float(log.floor[i] * log.scale[i]))
    return sizes


def _measure(model: Model, log: Log, piece: Piece) -> Array:
    """Return what `update.measure` gives for the rows of a piece, with no attack ever believed."""
    rows = np.ascontiguousarray(log.records[piece.record][max(0, piece.start - RUN_IN) : piece.stop])
    intake = Intake(model)
    intake.check(rows)
    _, readings, values, *_ = intake.convert(rows)
    plant = plant_of(model)
    pool, shared = state.allocate(model.n, len(plant.inputs), model.p)
    state.begin(plant, pool, shared, 0, model.x0, root(model.P0))
    shared.status["threshold"] = math.inf
    out = np.empty((len(rows), len(plant.scales) + model.p))
    update.measure(plant, usual_system(model), pool, shared, readings, values, out)
    return out[piece.start - piece.stop :]


def _scale(z: Array, test: int) -> Array:
    """Return what makes one test of each input no wider than a normal one, in its spread and in its tail."""
    if test >= NOISE_TEST:
        tail = max(_TAIL, 5 / len(z))
        return np.maximum(np.quantile(z, 1 - tail, axis=0) / math.sqrt(-2 * math.log(min(tail, 0.1))), 1)
    looks = len(z) * (1 - MEMORIES[test]) / (1 + MEMORIES[test])  # about so many independent values
    spread = np.sqrt(np.mean(z**2, axis=0))
    if looks > 10:
        tail = max(_TAIL if test > ECHO else _SPIKE_TAIL, 0.5 / (looks + 1))
        spread = np.maximum(spread, np.quantile(z, 1 - tail, axis=0) / -ndtri(tail / 2))
    # The normal level is itself an estimate, whose error the test sees as a bias.
    return np.sqrt(np.maximum(spread, 1) ** 2 + 1 / looks)


def _habits(log: Log) -> tuple[dict[str, int], dict[str, tuple[float, float]]]:
    """Return each sensor's longest run of repeats, and its decimal steps: the log's and the coarsest."""
    runs, rounding = {}, {}
    for j, name in enumerate(log.sensors):
        readings = np.concatenate([record[:, j] for record in log.records])
        readings = readings[~np.isnan(readings)]
        values = np.unique(readings)
        if len(values) > 2 and not log.constant[j]:
            changes = np.flatnonzero(np.diff(readings, prepend=np.nan, append=np.nan))
            runs[name] = int(np.diff(changes).max()) - 1
        # A feed in steps of more than five times the spread would show nothing of this sensor.
        coarsest = finest = math.floor(math.log10((0.1 if log.constant[j] else 5) * log.scale[j]))
        values = values[:: len(values) // 1000 + 1]
        while finest > coarsest - 6 and not all(is_multiple(value, 10.0**finest) for value in values):
            finest -= 1
        if finest < coarsest:
            rounding[name] = 10.0**finest, 10.0**coarsest
    return runs, rounding
