"""The training log: checked, cut at its gaps, standardised and dealt into folds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamslds.identification import cleaning
from streamslds.identification.channels_file import Stated
from streamslds.identification.compression import Compression
from streamslds.identification.delays import Delay
from streamslds.identification.excluding import TimeRange, excluded_rows
from streamslds.identification.given import LONG_GAP, Given
from streamslds.identification.preparing import prepare
from streamslds.model.info import NO_INFO, ChannelInfo, checked_infos
from streamslds.model.kinds import ChannelKind, checked_kinds
from streamslds.support.arrays import Array

FOLDS = 5
FEWEST_READINGS = 10
# About the most regressors, lags times channels.
REGRESSORS = 480
# Rows before a held-out piece on which its filter settles.
RUN_IN = 200


class Piece(NamedTuple):
    """Rows `start` to `stop` of one record."""

    record: int
    start: int
    stop: int


@dataclass(frozen=True)
class Log:
    """Unbroken records in the model's terms, with the sensors' columns first and then the commands'.

    `(record - center) / scale` has unit spread, except in `constant` columns, where it is zero.
    `floor` is the least noise that a column is taken to have, in those standard units. `notes` says what
    was done to each sensor. `lags` is the longest past that the log can support, and `folds`
    holds every row that has such a past, in time order. `left_out` lists the stretches that were blanked,
    `compressed` the sensors that a historian had compressed, and `delays` the dead times that the model
    is to have.
    """

    records: list[Array]
    sensors: tuple[str, ...]
    commands: tuple[str, ...]
    dt: float | None
    kinds: dict[str, ChannelKind]
    infos: dict[str, ChannelInfo]
    notes: list[str]
    center: Array
    scale: Array
    constant: NDArray[np.bool_]
    floor: Array
    lags: int
    folds: list[list[Piece]]
    left_out: list[cleaning.Stretch]
    compressed: dict[str, Compression]
    delays: tuple[Delay, ...] = ()

    @property
    def rows(self) -> int:
        """The number of rows that are predicted."""
        return sum(piece.stop - piece.start for fold in self.folds for piece in fold)


def shortened(pieces: list[Piece], rows: int) -> list[Piece]:
    """Return the pieces' first so many rows."""
    kept = []
    for record, start, stop in pieces:
        if rows > 0:
            kept.append(Piece(record, start, min(stop, start + rows)))
        rows -= stop - start
    return kept


def read_log(
    given: Given, stated: Stated, *, hold: bool = False, exclude: Sequence[TimeRange] = (), clean: bool = True
) -> Log:
    """Prepare a log for the fit, with what the engineer has `stated` about its channels.

    With `clean`, faulty stretches are found and left out.
    """
    names, p = given.sensors + given.commands, len(given.sensors)
    infos = checked_infos(stated.infos, names)
    checked = checked_kinds(stated.kinds, given.sensors, given.commands)
    kinds = given.kinds | {name: checked.get(name, ChannelKind()) for name in stated.kinds}
    prepared = prepare(given, kinds, hold, excluded_rows(given, exclude))
    cleaning.note_beyond_range(prepared, given.sensors, infos)
    cleaning.censor(prepared, given.sensors, stated.kinds)
    left_out = cleaning.long_dropouts(prepared, given)
    if clean:
        left_out += cleaning.leave_out_faults(prepared, given)
    compressed = cleaning.decompress(prepared, given.sensors)
    records = [part for table in prepared.tables for part in _unbroken(table, p)]

    lengths = np.array([len(record) for record in records], dtype=int)
    needed = _rows_needed(len(names))
    usable = int((lengths - 2).clip(0).sum())
    if usable < needed:
        raise ValueError(
            f"too few rows: {len(names)} channels need at least {needed} rows with readings, not counting "
            f"the first two of each unbroken stretch, and the log has {usable}"
        )
    typical = int(lengths @ lengths / lengths.sum())
    lags = max(2, min(128, REGRESSORS // len(names), usable // 40, typical // 8))
    records = [record for record in records if len(record) > lags]

    whole = np.concatenate(records)
    for name, count in zip(names, (~np.isnan(whole)).sum(axis=0), strict=True):
        if count < FEWEST_READINGS:
            raise ValueError(
                f"{name!r} has {count} readings, and needs at least {FEWEST_READINGS}: leave that column out"
            )
    center, scale, constant, floor = _scales(whole)
    return Log(
        records=records,
        sensors=given.sensors,
        commands=given.commands,
        dt=given.dt,
        kinds=prepared.kinds,
        infos=_with_extremes(infos, names, whole),
        notes=prepared.notes,
        center=center,
        scale=scale,
        constant=constant,
        floor=floor,
        lags=lags,
        folds=_folds(records, lags),
        left_out=sorted(left_out, key=lambda stretch: (stretch.record, stretch.first_row)),
        compressed=compressed,
    )


def split_off(log: Log, most: int) -> tuple[Log, Array] | None:
    """Split a log into one unbroken piece to test on and the rest, or return None if the rest is too short.

    The piece is the end of the last record that can give a fifth of all rows, or `most` if that is less.
    If no record can, it is the longest.
    """
    lengths = [len(record) for record in log.records]
    wanted = min(sum(lengths) // FOLDS, most)
    chosen = max(reversed(range(len(lengths))), key=lambda i: min(lengths[i], wanted))
    start = max(0, lengths[chosen] - wanted)
    rest = [record[:start] if i == chosen else record for i, record in enumerate(log.records)]
    rest = [record for record in rest if len(record) > log.lags]
    shorter = replace(log, records=rest, folds=_folds(rest, log.lags))
    readings = sum(np.isfinite(record).sum(axis=0) for record in rest)
    if shorter.rows < _rows_needed(len(log.center)) or np.min(readings) < FEWEST_READINGS:
        return None
    return shorter, log.records[chosen][start:]


def with_delays(log: Log, delays: Sequence[Delay]) -> Log:
    """Return the log with these delays. Its folds start where the past reaches back to all of them."""
    reach = log.lags + max((delay.states for delay in delays), default=0)
    return replace(log, delays=tuple(delays), folds=_folds(log.records, reach))


def with_delayed_inputs(log: Log) -> Log:
    """Return the log as the regression sees it: with a further command for each delay's source."""
    names = log.sensors + log.commands
    columns = [*range(len(names)), *(delay.source for delay in log.delays)]
    added = [f"{names[delay.source]}, delayed for {names[delay.target]}" for delay in log.delays]
    return replace(
        log,
        commands=(*log.commands, *added),
        center=log.center[columns],
        scale=log.scale[columns],
        constant=log.constant[columns],
        floor=log.floor[columns],
    )


def _rows_needed(channels: int) -> int:
    return max(40, 3 * channels)


def _unbroken(table: Array, p: int) -> list[Array]:
    """Cut a table at its long runs of rows with no reading."""
    rows = np.flatnonzero(~np.isnan(table[:, :p]).all(axis=1))
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > LONG_GAP) + 1)
    return [table[run[0] : run[-1] + 1] for run in runs if len(run)]


def _with_extremes(
    infos: dict[str, ChannelInfo], names: Sequence[str], whole: Array
) -> dict[str, ChannelInfo]:
    """Return each channel's info, with the lowest and the highest value that it had."""
    lows = np.nanmin(whole, axis=0).tolist()
    highs = np.nanmax(whole, axis=0).tolist()
    return {
        name: replace(infos.get(name, NO_INFO), seen=(low, high) if low < high else None)
        for name, low, high in zip(names, lows, highs, strict=True)
    }


def _scales(whole: Array) -> tuple[Array, Array, NDArray[np.bool_], Array]:
    """Return each column's center, scale, whether it is constant, and its noise floor."""
    center, scale, step = np.empty((3, whole.shape[1]))
    for j, column in enumerate(whole.T):
        seen = column[~np.isnan(column)]
        center[j] = seen[0] + (seen - seen[0]).mean()
        scale[j] = (seen - center[j]).std()
        step[j] = np.sqrt(np.mean(np.diff(seen) ** 2))
    constant = scale <= 1e-13 * np.abs(center)
    # A constant shows no noise, so its size stands in; a zero has no size, so it borrows the smallest.
    scale[constant] = 0.1 * np.abs(center[constant])
    scale[scale == 0] = scale[scale > 0].min() if scale.any() else 1
    return center, scale, constant, np.where(constant, 1e-3, np.maximum(0.003 * step / scale, 1e-5))


def _folds(records: list[Array], lags: int) -> list[list[Piece]]:
    """Deal the rows into equal, contiguous blocks: neighbouring rows are too alike to test each other."""
    ends = np.cumsum([0] + [max(0, len(record) - lags) for record in records])
    return [
        [
            Piece(i, int(max(low, first) - first + lags), int(min(high, last) - first + lags))
            for i, (first, last) in enumerate(pairwise(ends))
            if max(low, first) < min(high, last)
        ]
        for low, high in pairwise(np.linspace(0, ends[-1], FOLDS + 1).astype(int))
    ]
