"""`identify` and `fit`: the steps from a log to a calibrated model."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streamslds.identification.calibrating import calibrate
from streamslds.identification.channels_file import Channels, read_channels
from streamslds.identification.cleaning import Stretch
from streamslds.identification.delays import Delay, affordable, find_delays, with_delayed_columns
from streamslds.identification.excluding import time_ranges
from streamslds.identification.gaps import filled
from streamslds.identification.given import read_given
from streamslds.identification.log import (
    RUN_IN,
    Log,
    Piece,
    read_log,
    shortened,
    with_delayed_inputs,
    with_delays,
)
from streamslds.identification.mixtures import fit_levels
from streamslds.identification.realisation import Realisation, System
from streamslds.identification.regression import Regression, best_setting, gram
from streamslds.model import Calibration, ChannelInfo, ChannelKind, Model
from streamslds.support.arrays import Array, positive, whole

MAX_ORDER = 500
# States are dropped while that costs less than this share of the prediction error's variance, or than a
# short log can tell.
TOLERANCE = 0.0005
# Orders are compared on at most this many rows of each fold.
COMPARED_ROWS = 4000
# However smooth its feed, a compressed sensor is taken to have this share of the model's variance.
LEAST_COMPRESSED_VARIANCE = 0.5


@dataclass(frozen=True, slots=True)
class Channel:
    """How well one sensor is predicted a sample ahead, on rows left out of the fit.

    Attributes:
        explained: The share of its variance that is predicted (R²), or None if it is constant.
        error: The root mean square prediction error, in its own units.
        note: "constant" or "binary", its kind, its dead time, and what was left out or added; or empty.
    """

    name: str
    explained: float | None
    error: float
    note: str


@dataclass(frozen=True, slots=True)
class Fit:
    """What `fit` has made of a log.

    Attributes:
        model: The identified model.
        channels: A report on each sensor.
        rows: The number of rows that were used.
        left_out: The stretches that were found faulty, in the order of the log.
    """

    model: Model
    channels: tuple[Channel, ...]
    rows: int
    left_out: tuple[Stretch, ...] = ()


def identify(
    Y: Any,
    *,
    sensors: Iterable[str] | None = None,
    commands: Any = None,
    dt: float | None = None,
    order: int | None = None,
    feedthrough: bool = True,
    hold: bool = False,
    kinds: Mapping[str, ChannelKind] | None = None,
    channels: Channels | None = None,
    exclude: Iterable[Any] | None = None,
    clean: bool = True,
) -> Model:
    """Fit a stable state-space model to a plant's log, ready for `Monitor`.

    The model has an attack input for each sensor and for each command that moves, named after it, and a
    calibration of the alarms measured on rows left out of the fit.

    Args:
        Y: A row a sample and a column a sensor, with NaN for missing readings; or a list of such records.
        sensors: The columns' names. A data frame brings its own, and its time column is no sensor.
        commands: The known inputs, as a mapping of name to column; a list of mappings for several records.
        dt: The sample period in seconds. By default it is that of the time column, if there is one.
        order: The number of states. By default it is chosen on held-out rows.
        feedthrough: Whether a command may act on the readings of its own row. Pass False if a controller
            computes the command from those readings, or the fit takes the controller for the plant.
        hold: The sensors are logged on change: a missing reading repeats the last one, also in the feed.
        kinds: The kind of some channels by name, in place of what the log suggests. Totalisers, angles, slow
            sensors and text states are otherwise recognised; `ChannelKind()` is a plain reading.
        channels: What is known of some channels: the path of a channels file, or a mapping with its content,
            such as `{"flow": {"unit": "m³/h", "range": [0, 50]}, "ambient": {"trusted": True}}`.
        exclude: Ranges of time to leave out, each a pair or the text "START/END", with both ends included.
            If the log has no time column, they are row numbers.
        clean: Leave out the stretches in which some sensors disagree with the rest. `fit` lists them.
    """
    return fit(
        Y,
        sensors=sensors,
        commands=commands,
        dt=dt,
        order=order,
        feedthrough=feedthrough,
        hold=hold,
        kinds=kinds,
        channels=channels,
        exclude=exclude,
        clean=clean,
    ).model


def fit(
    Y: Any,
    *,
    sensors: Iterable[str] | None = None,
    commands: Any = None,
    dt: float | None = None,
    order: int | None = None,
    feedthrough: bool = True,
    hold: bool = False,
    kinds: Mapping[str, ChannelKind] | None = None,
    channels: Channels | None = None,
    exclude: Iterable[Any] | None = None,
    clean: bool = True,
    progress: Callable[[float], object] | None = None,
) -> Fit:
    """Do as `identify`, and report on each sensor.

    Args:
        Y, sensors, commands, dt, order, feedthrough: As for `identify`.
        hold, kinds, channels, exclude, clean: Likewise.
        progress: Called with the share of the work done.
    """
    dt = None if dt is None else positive("dt", dt)
    stated = read_channels(channels, kinds)
    ranges = time_ranges(exclude)
    log = read_log(read_given(Y, sensors, commands, dt, hold), stated, hold=hold, exclude=ranges, clean=clean)
    return fit_log(log, order=order, feedthrough=feedthrough, progress=progress)


def fit_log(
    log: Log, *, order: int | None, feedthrough: bool, progress: Callable[[float], object] | None
) -> Fit:
    """Do as `fit`, for a log that is prepared."""
    order = None if order is None else whole("order", order, 1, MAX_ORDER)
    report = progress or (lambda share: None)
    records = filled(log, feedthrough)
    delays = find_delays(records, len(log.sensors))
    log = with_delays(log, affordable(delays))
    report(0.2)

    with_delays_added = [with_delayed_columns(record, log.delays) for record in records]
    model, fold_models, errors = _state_space(with_delayed_inputs(log), with_delays_added, order, feedthrough)
    report(0.6)

    calibration = calibrate(log, fold_models, errors, *fit_levels(log, records))
    model = model.replace(dt=log.dt, kinds=log.kinds, calibration=_allowing_for_compression(calibration, log))
    model = _with_infos(model, log.infos)
    report(1.0)
    rows = sum(len(record) for record in log.records)
    return Fit(model, _channels(log, errors, delays), rows, tuple(log.left_out))


class _StateSpace(NamedTuple):
    """The model of all rows; and for each fold, the model of the other rows and its errors on that fold."""

    model: Model
    fold_models: list[Model]
    errors: list[Array]


def _state_space(log: Log, records: list[Array], order: int | None, feedthrough: bool) -> _StateSpace:
    """Fit the complete, standardised records: first a regression on the past, and from that the states."""
    sums = [gram(records, fold, log.lags) for fold in log.folds]
    total = np.sum(sums, axis=0)
    regressions = [Regression(log, total - held_out, feedthrough) for held_out in sums]
    setting = best_setting(log, regressions, sums)

    # A mode slower than the log is long cannot be told from an integrator.
    slowest = 1 - 1 / log.rows
    final = Realisation(Regression(log, total, feedthrough).predictor(setting), slowest)
    trials = [Realisation(regression.predictor(setting), slowest) for regression in regressions]
    order = order or _best_order(log, records, trials, final.rank)
    systems = [trial.system(order) for trial in trials]
    errors = [_errors(system, records, fold) for system, fold in zip(systems, log.folds, strict=True)]
    model = final.system(order).model(log, _covariance(errors))
    return _StateSpace(model, _fold_models(log, systems, errors), errors)


def _allowing_for_compression(calibration: Calibration, log: Log) -> Calibration:
    """Allow for a feed that is compressed too: any of its lines may be level, and they hide its noise."""
    runs = dict(calibration.longest_runs)
    for name in runs.keys() & log.compressed.keys():
        runs[name] = max(runs[name], round(log.compressed[name].spacing))
    least = dict.fromkeys(log.compressed, LEAST_COMPRESSED_VARIANCE)
    return replace(calibration, longest_runs=runs, least_variances=least)


def _with_infos(model: Model, infos: Mapping[str, ChannelInfo]) -> Model:
    """Return the model with what is known of its channels, and without attacks on those that are trusted."""
    kept = [j for j, name in enumerate(model.inputs) if not infos[name].trusted]
    if not kept:
        raise ValueError("every channel is trusted, so the model would have nothing to watch")
    inputs = [model.inputs[j] for j in kept]
    return model.replace(B=model.B[:, kept], D=model.D[:, kept], inputs=inputs, channels=infos)


def _errors(system: System, records: list[Array], pieces: list[Piece]) -> Array:
    """Return the prediction errors on the pieces, one after another."""
    return np.concatenate(
        [
            system.errors(records[record][max(0, start - RUN_IN) : stop])[start - stop :]
            for record, start, stop in pieces
        ]
    )


def _covariance(errors: list[Array]) -> Array:
    """Return the mean outer product: an error's mean is error too."""
    return np.sum([e.T @ e for e in errors], axis=0) / sum(len(e) for e in errors)


def _fold_models(log: Log, systems: list[System], errors: list[Array]) -> list[Model]:
    """Return each fold's model, with its noise taken from the other folds."""
    least, models = np.diag(_covariance(errors)) / 2, []
    for i, system in enumerate(systems):
        noise = _covariance(errors[:i] + errors[i + 1 :])
        # A channel that moved only in this fold is no constant to the final model, so it is none here.
        models.append(system.model(log, noise + np.diag((least - np.diag(noise)).clip(0))))
    return models


def _best_order(log: Log, records: list[Array], trials: list[Realisation], rank: int) -> int:
    """Return the fewest states that predict the held-out rows about as well as any number does."""
    p = len(log.sensors)
    folds = [shortened(fold, COMPARED_ROWS) for fold in log.folds]
    most = max(1, min(rank, max(40, 3 * p // 2), MAX_ORDER))
    orders = sorted({min(most, round(1.15**k)) for k in range(50)})
    losses = []
    for order in orders:
        errors = [_errors(t.system(order), records, fold) for t, fold in zip(trials, folds, strict=True)]
        losses.append(np.linalg.slogdet(_covariance(errors) + np.diag(log.floor[:p] ** 2))[1] / p)
    return next(
        order
        for order, loss in zip(orders, losses, strict=True)
        if loss <= min(losses) + max(TOLERANCE, 2 / log.rows)
    )


def _channels(log: Log, errors: list[Array], delays: list[Delay]) -> tuple[Channel, ...]:
    """Sum up the held-out errors of each sensor, at the rows where it had a reading."""
    channels = []
    for j, name in enumerate(log.sensors):
        readings = np.concatenate([log.records[i][a:b, j] for fold in log.folds for i, a, b in fold])
        seen = ~np.isnan(readings)
        error = np.concatenate([e[:, j] for e in errors])
        # A slow sensor's few readings set the rows drawn between them, so they alone would flatter it.
        judged = error[seen] if seen.any() and log.kinds[name].period == 1 else error
        variance = float(np.mean(judged**2))
        if log.constant[j]:
            channels.append(Channel(name, None, 0.0, ", ".join(filter(None, ["constant", log.notes[j]]))))
        else:
            remarks = [log.notes[j] or "binary" * (len(np.unique(readings[seen])) == 2)]
            remarks += [_delay_remark(log, delay) for delay in delays if delay.target == j]
            note = ", ".join(filter(None, remarks))
            channels.append(Channel(name, 1 - variance, variance**0.5 * float(log.scale[j]), note))
    return tuple(channels)


def _delay_remark(log: Log, delay: Delay) -> str:
    remark = f"follows {(log.sensors + log.commands)[delay.source]} by {delay.rows} rows"
    if delay in log.delays:
        return remark
    return f"{remark}, which is too long to model: resample the log to a longer period"
