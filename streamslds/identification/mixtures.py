"""Fitting the levels: mixtures of local linear models over the channels and their running means.

The modes are found once, on the channels' values. Each mode's moments are then summed fold by fold, so that
the model without a fold costs only a subtraction. A mode that only one fold has is then unknown to that
fold's model, as it would be to a new feed.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import vq
from scipy.signal import lfilter
from scipy.special import softmax

from streamslds.identification.log import RUN_IN, Log, Piece
from streamslds.model.levels import FREEDOM, MEANS, Conditionals, Levels, weight_power
from streamslds.support.arrays import LARGEST, Array

SIZES = (1, 3, 9)  # how many local models each mixture has, as far as the log supports them
MEMORIES = (0.7, 0.96)  # of each channel's running means
# Longer ones also remember each upset for longer. They are taken only if they cut the held-out errors so far.
LONG_MEMORIES = (0.85, 0.99)
_WORTHWHILE = 0.8
_ROWS_A_MEMORY = 15  # The log must be so many times as long as a running mean remembers.
_ROWS_A_MODE = 130  # the fewest rows for each local model
_ROWS_A_FEATURE = 8  # the fewest rows for each feature, if the running means are to be used
_MOST_ENTRIES = 60_000  # in the covariances of one mixture. This bounds the file's size and a sample's time.
_MOST_ROWS = 20_000  # that are used
_SAMPLED_ROWS = 2000  # on which the modes are found and the mixtures are compared
_ROUNDS = 8  # of k-means, and then of expectation maximisation
_PRIOR_ROWS = 10.0  # A local model starts from so many rows that have the covariance of the whole log.
_MODE_VARIANCE = 0.01  # No mode is narrower than this while the modes are being found.
_RIDGE = 0.003  # the share of its own variance that is added to a feature's
_FLOOR = 1e-4  # the share of its variance in the whole log that is added too
_DIGITS = 7  # that are stored
_FEW_COMPLETE = 0.3  # If a smaller share of the rows has every reading, rows with filled gaps are used too.


class LocalModels(NamedTuple):
    """The weight of each local model, and the mean and covariance of its features."""

    weights: Array
    means: Array
    covariances: Array


class _Mixture(NamedTuple):
    """A mixture of all rows; one without each fold; and the sizes of their errors on rows of those folds."""

    whole: LocalModels
    held_out: list[LocalModels]
    errors: Array


def fit_levels(log: Log, filled: list[Array]) -> tuple[Levels, list[Levels]]:
    """Return the levels of the whole log, and those without each of its folds. None is calibrated yet.

    `filled` has the log's records in standard units, with draws in place of missing readings.
    """
    p = len(log.sensors)
    # Nothing is known of what a command does that never moved.
    columns = [j for j in range(p + len(log.commands)) if j < p or not log.constant[j]]
    memories = _best_memories(log, filled, columns)
    folds = _features_by_fold(log, filled, columns, memories)
    rows = np.concatenate(folds)
    fits = [size for size in SIZES if len(rows) > _ROWS_A_MODE * size]
    sizes = [1] + [size for size in fits[1:] if size * rows.shape[1] ** 2 <= _MOST_ENTRIES]
    mixtures = [_fit_mixture(folds, size, memories, len(columns), p) for size in sizes]
    whole, held_out, _ = zip(*mixtures, strict=True)
    errors = [mixture.errors.mean(axis=0) for mixture in mixtures]
    # A mixture's share falls steeply with its error on held-out rows.
    blend = (np.min(errors, axis=0) + 1e-9) ** 4 / (np.array(errors) + 1e-9) ** 4 + 1e-6

    def levels(mixtures: Iterable[LocalModels]) -> Levels:
        joined = LocalModels(*(_rounded(np.concatenate(parts)) for parts in zip(*mixtures, strict=True)))
        return Levels(
            commands=tuple(j - p for j in columns[p:]),
            centres=log.center[columns],
            spreads=log.scale[columns],
            memories=memories,
            sizes=tuple(sizes),
            weights=joined.weights,
            means=joined.means,
            covariances=joined.covariances,
            blend=blend / blend.sum(axis=0),
            deviations=np.ones(p),
            persistence=1.0,
            scales=np.full(p, 1.5),
            mean_squares=np.ones(p),
            drift_limits=np.full(p, LARGEST),
            upset_scale=1.0,
            upset_mean_square=1.0,
        )

    return levels(whole), [levels(of_fold) for of_fold in zip(*held_out, strict=True)]


def _best_memories(log: Log, filled: list[Array], columns: list[int]) -> Array:
    """Return the long memories if they clearly help one linear model, and otherwise the usual ones."""
    p = len(log.sensors)
    usual = np.array(MEMORIES)
    long = np.array(LONG_MEMORIES)
    if log.rows * (1 - long[-1]) < _ROWS_A_MEMORY:
        return usual

    def typical_error(memories: Array) -> float:
        folds = _features_by_fold(log, filled, columns, memories)
        errors = _fit_mixture(folds, 1, memories, len(columns), p).errors
        return float(np.median(errors, axis=0).sum())

    return long if typical_error(long) < _WORTHWHILE * typical_error(usual) else usual


def _fit_mixture(folds: list[Array], size: int, memories: Array, channels: int, sensors: int) -> _Mixture:
    """Fit a mixture of so many local models to the folds' rows of features."""
    rows = np.concatenate(folds)
    shares = _modes(rows[:, :channels], size)
    ends = np.cumsum([len(fold) for fold in folds])
    sums = np.array([*map(_moments, folds, np.split(shares, ends[:-1]))])
    total = sums.sum(axis=0)
    held_out = [_local_models(total - fold) for fold in sums]
    stride = len(rows) // _SAMPLED_ROWS + 1
    found = [
        residuals(models, fold[::stride], memories, channels, sensors)
        for models, fold in zip(held_out, folds, strict=True)
    ]
    return _Mixture(_local_models(total), held_out, np.abs(np.concatenate(found)))


def features(rows: Array, memories: Array) -> Array:
    """Return each row's values, and then those less their running mean of each memory."""
    parts = [rows]
    for memory in memories:
        means = lfilter([1 - memory], [1, -memory], rows, axis=0, zi=memory * rows[:1])[0]
        parts.append(rows - means)
    return np.hstack(parts)


def residuals(models: LocalModels, rows: Array, memories: Array, channels: int, sensors: int) -> Array:
    """Return each sensor's value less what one mixture expects of it, for rows of features."""
    found = Conditionals.of(models.weights, models.covariances, memories, channels, sensors)
    depth = rows.shape[1] // channels
    centred = rows - models.means[:, None]
    pull = centred @ found.precisions
    distance = (pull * centred).sum(axis=2)
    own = pull.reshape(*pull.shape[:2], depth, channels)[..., :sensors].transpose(0, 3, 1, 2)
    error = own @ found.given_others
    others = (distance[:, None] - (error * own).sum(axis=3)).clip(0)
    power = weight_power(rows.shape[1] - depth)
    log_weights = found.log_weights[..., None] - power * np.log1p(others / FREEDOM)
    return (softmax(log_weights, axis=0) * error[..., 0]).sum(axis=0).T


def _features_by_fold(log: Log, filled: list[Array], columns: list[int], memories: Array) -> list[Array]:
    width = (1 + MEANS) * len(columns)
    if log.rows < _ROWS_A_FEATURE * width or width**2 > _MOST_ENTRIES:
        memories = memories[:0]
    usable: list[Any] = [~np.isnan(record[:, : len(log.sensors)]).any(axis=1) for record in log.records]
    if np.concatenate(usable).mean() < _FEW_COMPLETE:
        usable = [np.ones(len(record), bool) for record in log.records]
    stride = log.rows // _MOST_ROWS + 1

    def of_piece(piece: Piece) -> Array:
        record, start, stop = piece
        rows = features(filled[record][max(start - RUN_IN, 0) : stop, columns], memories)[start - stop :]
        return rows[usable[record][start:stop]][::stride].copy()

    return [np.concatenate([of_piece(piece) for piece in fold]) for fold in log.folds]


def _modes(values: Array, size: int) -> Array:
    """Fit a Gaussian mixture to the rows, and return each component's share of each."""
    if size == 1:
        return np.ones((len(values), 1))
    sample = values[:: len(values) // _SAMPLED_ROWS + 1]
    shares = np.eye(size)[_k_means(sample, size)]
    for rows in [sample] * (_ROUNDS - 1) + [values]:
        counts = shares.sum(axis=0) + 1e-9
        means = shares.T @ sample / counts[:, None]
        centred = sample - means[:, None]
        covariances = (centred * shares.T[..., None]).mT @ centred / counts[:, None, None]
        roots = np.linalg.cholesky(covariances + _MODE_VARIANCE * np.eye(sample.shape[1]))
        white = (rows - means[:, None]) @ np.linalg.inv(roots).mT
        log_peaks = np.log(counts) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        shares = softmax(log_peaks[:, None] - np.einsum("krc,krc->kr", white, white) / 2, axis=0).T
    return shares


def _k_means(rows: Array, size: int) -> NDArray[np.intp]:
    """Return each row's cluster. The seeds are those of k-means++, with the pull of outliers bounded."""
    random = np.random.default_rng(0)
    centres = rows[[random.integers(len(rows))]]
    for _ in range(size - 1):
        squares = vq(rows, centres)[1] ** 2
        chances = np.minimum(squares, np.quantile(squares, 0.95)) + 1e-12
        centres = np.vstack([centres, rows[random.choice(len(rows), p=chances / chances.sum())]])
    for _ in range(_ROUNDS):
        members = np.eye(size)[vq(rows, centres)[0]]
        centres = (members.T @ rows + 1e-9 * centres) / (members.sum(axis=0)[:, None] + 1e-9)
    return np.asarray(vq(rows, centres)[0])


def _moments(rows: Array, shares: Array) -> Array:
    """Return, for each mode, the weighted sum of the outer products of the rows with a 1 added."""
    extended = np.column_stack([rows, np.ones(len(rows))])
    return np.array(
        [(extended[share > 0.01].T * share[share > 0.01]) @ extended[share > 0.01] for share in shares.T]
    )


def _local_models(moments: Array) -> LocalModels:
    """Return the local models that sums from `_moments` give."""
    sums = np.concatenate([moments, moments.sum(axis=0, keepdims=True)])  # The last is of the whole log.
    counts = sums[:, -1, -1].clip(0) + 1e-6
    means = sums[:, -1, :-1] / counts[:, None]
    scatters = sums[:, :-1, :-1] - counts[:, None, None] * means[:, :, None] * means[:, None, :]
    overall = scatters[-1] / counts[-1]
    covariances = (scatters[:-1] + _PRIOR_ROWS * overall) / (counts[:-1, None, None] + _PRIOR_ROWS)
    covariances = (covariances + covariances.mT) / 2
    diagonal = np.arange(len(overall))
    floor = _FLOOR * (np.sqrt(np.diag(overall).clip(0)) + 1e-2) ** 2
    covariances[:, diagonal, diagonal] = (1 + _RIDGE) * covariances[:, diagonal, diagonal].clip(0) + floor
    return LocalModels(counts[:-1] / counts[-1], means[:-1], covariances)


def _rounded(array: Array) -> Array:
    """Keep `_DIGITS` significant digits, so that the model file is half as long."""
    scale = 10.0 ** (_DIGITS - 1 - np.floor(np.log10(np.maximum(np.abs(array), 1e-12))))
    return np.rint(array * scale) / scale
