"""Finding the values that a logger wrote in place of readings, such as 0 or -9999.

One such value would inflate a sensor's noise and so blind it. A dropout is a run of one value that is
reached and left by jumps which the sensor never otherwise makes. The flow of a pump that stops does the
same, so a value stays if the rest of the plant takes notice, or if it is too common to be a fault.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from streamslds.support.arrays import Array, Mask

# A jump is this many times the step that the sensor exceeds once in a hundred.
JUMP = 2.0
# A reading this many times a sensor's range from its median is wild, whether or not it repeats.
WILD = 20
# A plausible value that fills more than this share of a log, in runs, is a state of the plant.
COMMON = 0.15
# Other channels take notice if their steps follow the jumps by this many standard deviations.
NOTICED = 4.0
# A channel with no more values than this moves between levels, so that all its steps are jumps.
LEVELS = 12
MOST_VALUES = 20


class Dropouts(NamedTuple):
    """For each cell of a table, whether it is a `dropout`, or looks like one and is `real`."""

    dropout: Mask
    real: Mask


class Suspect(NamedTuple):
    """The rows at which one column jumps to one value, and whether no plant could give that value."""

    column: int
    value: float
    rows: NDArray[np.intp]
    absurd: bool


def find_dropouts(table: Array, p: int, turns: list[float]) -> Dropouts:
    """Judge a table of `p` sensors and then commands. `turns` gives each angle's full turn, and else 0."""
    dropout, real, doubted = np.zeros((3, *table.shape), bool)
    suspects = [each for j, turn in enumerate(turns) for each in _suspects(table[:, j], j, turn)]
    for each in suspects:
        doubted[each.rows, each.column] = each.column < p or each.absurd
    moving = np.fmax.reduce(table[:, :p], initial=np.nan) > np.fmin.reduce(table[:, :p], initial=np.nan)
    everywhere = doubted[:, :p].sum(axis=1) >= max(3, 0.75 * moving.sum())
    scores = None
    for each in suspects:
        j, rows = each.column, each.rows
        if each.absurd:
            dropout[rows, j] = True
        elif j < p:
            edges = _edges(table[:, j], rows)
            if len(rows) > COMMON * (~np.isnan(table[:, j])).sum() and len(rows) > np.abs(edges).sum():
                real[rows, j] = True
                continue
            scores = step_scores(np.where(doubted, np.nan, table)) if scores is None else scores
            stays = everywhere[rows].mean() < 0.5 and is_noticed(edges, np.delete(scores, j, axis=1))
            (real if stays else dropout)[rows, j] = True
    # Where the logger lost every sensor, a command with their value was lost too.
    for row in np.flatnonzero(everywhere & dropout[:, :p].any(axis=1)):
        dropout[row, p:] |= table[row, p:] == table[row, dropout[row].argmax()]
    return Dropouts(dropout, real)


def is_wild(column: Array) -> Mask:
    """Tell which readings lie absurdly far outside a sensor's range."""
    if np.isnan(column).all():
        return np.zeros(len(column), bool)
    low, median, high = np.nanquantile(column, [0.01, 0.5, 0.99], method="nearest")
    return (np.abs(column - median) > WILD * (high - low)) & (high > low)


def _suspects(column: Array, j: int, turn: float) -> list[Suspect]:
    """Return the values that stand in a column like dropouts."""
    seen = np.flatnonzero(~np.isnan(column))
    x = column[seen]
    starts = np.flatnonzero(np.diff(x, prepend=np.nan))
    if len(starts) < 2:
        return []
    levels, lengths = x[starts], np.diff(starts, append=len(x))
    values, which = np.unique(levels, return_inverse=True)
    counts = np.bincount(which, lengths)
    if len(values) <= LEVELS:
        return [Suspect(j, v, seen[x == v], True) for v in values if _is_code(v, values[values != v])]

    # A quantity that is never negative has left its range, however wide its steps.
    if values[0] % 1 == 0 and counts[0] >= 3 and values[1] >= 0 > values[0] + 3 * np.diff(values[1:]).min():
        others = _suspects(np.where(column == values[0], np.nan, column), j, turn)
        return [Suspect(j, values[0], seen[x == values[0]], True), *others]

    steps, heights = _steps(levels, turn), _heights(levels, turn)
    jumpy = np.bincount(which, heights > 3 * JUMP * np.median(np.abs(steps))) >= np.bincount(which) / 2
    ranked = np.lexsort((np.bincount(which, heights), counts, jumpy))[::-1][:MOST_VALUES]
    candidates = {*values[ranked[jumpy[ranked]]], *values[values == 0]}
    rest = x[~np.isin(x, list(candidates))]
    if len(np.unique(rest)) <= LEVELS / 2:
        return []
    usual = np.abs(_steps(rest, turn))
    usual = max(np.quantile(usual, 0.99), np.median(usual[usual > 0]))
    low, high = np.quantile(rest, [0.01, 0.99])
    whole_numbers = np.mean(rest % 1 == 0) > 0.2

    suspects = []
    for value in sorted(candidates):
        # Next to another candidate, a run is measured from the readings beyond that one.
        kept = np.flatnonzero((levels == value) | ~np.isin(levels, list(candidates)))
        fresh = np.diff(levels[kept], prepend=np.nan) != 0
        height = _heights(levels[kept][fresh], turn)[fresh.cumsum() - 1]
        runs = levels[kept] == value
        jumps = runs & (height > JUMP * usual)
        beyond = max(low - value, value - high) / max(high - low, usual)
        if value:
            # A value that stands once or twice may be a real spike, unless it is round or far out.
            round_number = value % 1 == 0 and (beyond > 1 or not whole_numbers)
            telling = lengths[kept[jumps]].sum() >= 3 or round_number or beyond > WILD / 2
            if not telling or jumps.sum() < runs.sum() / 2:
                continue
        if jumps.any():
            chosen = np.zeros(len(levels), bool)
            chosen[kept[runs & (height > usual) if jumps.sum() >= runs.sum() / 2 else jumps]] = True
            absurd = bool(value) and (beyond > WILD / 4 or _is_code(value, np.array([low, high])))
            suspects.append(Suspect(j, value, seen[np.repeat(chosen, lengths)], absurd))
    return suspects


def _is_code(value: float, others: Array) -> bool:
    """Tell a usual mark for no reading, such as -9999 or 65535, far from a channel's other values."""
    size = abs(value)
    usual = set(f"{size:.15g}") <= set("9.") or size in (32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1)
    outside = size > 2 * np.abs(others).max() or value < 0 <= others.min()
    return bool(size >= 99 and (usual or size >= 1e30) and outside)


def _steps(x: Array, turn: float) -> Array:
    """Return the steps between readings; an angle's go the short way round."""
    steps = np.diff(x)
    return np.where(np.abs(steps) <= turn, steps - turn * np.round(steps / turn), steps) if turn else steps


def _heights(levels: Array, turn: float) -> Array:
    """Return how far each level stands out from both of its neighbours, on the same side of them."""
    if len(levels) < 2:
        return np.zeros(len(levels))
    steps = _steps(levels, turn)
    arrive, leave = np.append(-steps[0], steps), np.append(steps, -steps[-1])
    return np.where(arrive * leave < 0, np.minimum(np.abs(arrive), np.abs(leave)), 0)


def _edges(column: Array, rows: NDArray[np.intp]) -> Array:
    """Return 1 at each row where a run of these rows starts, and -1 at the reading after its end."""
    inside, edges, seen = np.zeros(len(column)), np.zeros(len(column)), ~np.isnan(column)
    inside[rows] = 1
    edges[seen] = np.diff(inside[seen], prepend=inside[seen][0])
    return edges


def step_scores(table: Array) -> Array:
    """Return each channel's steps as normal scores of their ranks, and 0 where there is none."""
    steps = np.diff(table, axis=0, prepend=np.nan)
    scores = np.zeros(table.shape)
    for j, column in enumerate(steps.T):
        seen = ~np.isnan(column)
        _, which, counts = np.unique(column[seen], return_inverse=True, return_counts=True)
        scores[seen, j] = ndtri((counts.cumsum() - counts / 2) / max(1, seen.sum()))[which]
    return scores


def is_noticed(edges: Array, scores: Array) -> bool:
    """Tell whether some channel steps along with the edges, from two rows before them to two after."""
    at = np.flatnonzero(edges)
    # The steps into and out of a single row share that row's noise.
    spread = np.sqrt(len(at) + (np.diff(at) == 1).sum())
    sums = [edges[at] @ scores[(at + lag).clip(0, len(edges) - 1)] for lag in range(-2, 3)]
    return bool(np.abs(sums).max(initial=0) > NOTICED * spread)
