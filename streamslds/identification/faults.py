"""Finding the stretches of a log in which sensors are faulty, and telling them from modes of the plant.

A mode can look just like a fault: some channels jump, and then no longer agree with the rest. So a suspect
is taken for a mode, and kept, if most of the plant takes part in it, if a command moves along with it, or if
it happens again and again. Sensors that go dead are not excused by doing so often, unless the rest of the
plant takes notice: that is how an outage looks.
"""

from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from streamslds.identification.agreement import SMOOTHING, Agreement, robust_agreement
from streamslds.identification.dropouts import is_noticed, step_scores
from streamslds.identification.suspects import (
    RUN_DOWN,
    History,
    Suspect,
    disagreements,
    excursions,
    joined,
    shutdowns,
    standstills,
)
from streamslds.support.arrays import Array, Mask, runs

# The robust fits start from these shares of the rows, so that the others may be anything.
CORE = 0.75
SECOND_CORE = 0.9
# A mode is seen so often: its occurrences, times the sensors that take part. A shutdown counts once.
RECURRING = 6
# Shutdowns defy the commands if they make half of the sensors so many times harder to predict from those.
DEFIANT = 2.0
# Two stretches are alike if their sensors' offsets differ by less than this share.
ALIKE = 0.5
# A sensor takes part in a stretch if it moves by this share of its spread.
TAKES_PART = 0.25
# The log must have so many rows with readings, and so many for each channel, to show what is usual.
FEWEST_ROWS = 100
ROWS_A_CHANNEL = 5
# Real transients last a few rows, so a shorter stretch than this is left out only if its sensors are dead.
TRANSIENT = 12


class Faults(NamedTuple):
    """The stretches in which some sensors disagree with the rest, and those in which all are dead."""

    disagreeing: list[Suspect]
    shutdowns: list[Suspect]


def find_faults(table: Array, p: int, starts: NDArray[np.int_]) -> Faults:
    """Search a table of `p` sensors and then commands, with NaN where a reading is missing.

    `starts` are the rows at which a further record begins.
    """
    lowest = np.fmin.reduce(table, initial=np.inf)
    moving = np.flatnonzero(np.fmax.reduce(table, initial=-np.inf) > lowest)
    history = History(
        table if len(moving) == table.shape[1] else table[:, moving], int((moving < p).sum()), starts
    )
    if not history.p or len(table) < FEWEST_ROWS:
        return Faults([], [])

    stops = shutdowns(history)
    is_mode = len(stops) >= RECURRING and not _defies_commands(stops, history)
    stops = [stop for stop in stops if stop.plain and not is_mode]
    running = history.read & ~rows_of(stops, len(table))
    if running.sum() < max(FEWEST_ROWS, ROWS_A_CHANNEL * len(moving)):
        return Faults([], [])
    faults = _search(history, running)

    def in_table(suspects: list[Suspect]) -> list[Suspect]:
        return [suspect._replace(sensors=moving[suspect.sensors].tolist()) for suspect in suspects]

    return Faults(in_table(faults), in_table(stops))


def rows_of(suspects: list[Suspect], count: int) -> Mask:
    """Tell which of so many rows lie in any of the suspects."""
    rows = np.zeros(count, bool)
    for suspect in suspects:
        rows[suspect.start : suspect.stop] = True
    return rows


def _defies_commands(stops: list[Suspect], history: History) -> bool:
    """Tell whether commands step with these shutdowns, but the sensors jump as commands never make them.

    No one linear model holds both that and normal running, so keeping them would blind the monitor.
    """
    edges = np.diff(rows_of(stops, len(history.table)).astype(float), prepend=0)
    if not is_noticed(edges, step_scores(history.table[:, history.p :])):
        return False
    steps, orders = np.hsplit(np.diff(history.standard, axis=0, prepend=history.standard[:1]), [history.p])
    recent = np.hstack([np.roll(orders, lag, axis=0) for lag in range(RUN_DOWN + 1)])

    def errors(rows: Mask) -> Array:
        return np.std(steps[rows] - recent[rows] @ np.linalg.lstsq(recent[rows], steps[rows])[0], axis=0)

    running = history.read & ~rows_of(stops, len(edges)) & (edges == 0)
    return bool(running.any() and np.mean(errors(history.read) > DEFIANT * errors(running)) >= 0.5)


def _search(history: History, running: Mask) -> list[Suspect]:
    """Return the faults among the `running` rows. Two robust fits find candidates, and a third decides."""
    table = history.standard
    Agreement(table, running).fill(table, np.isnan(history.table))
    # Several sensors that are wrong together show only in the distance of the whole row.
    agreement = robust_agreement(table, running, Agreement.strangeness, CORE)
    candidates = rows_of(_faults(history, agreement, running), len(table))
    # That fit may have spent its trimming on rare modes, so the next trims by the sensors' own errors.
    worst_sensor = partial(Agreement.worst_sensor, p=history.p)
    agreement = robust_agreement(table, running & ~candidates, worst_sensor, SECOND_CORE)
    candidates |= rows_of(_faults(history, agreement, running), len(table))
    # The last fit has all the modes, so their rows no longer look unusual.
    return _faults(history, Agreement(table, running & ~candidates), running)


def _faults(history: History, agreement: Agreement, running: Mask) -> list[Suspect]:
    """Return the plain suspects that are no mode of the plant."""
    agreement.fill(history.standard, np.isnan(history.table))
    proposed = [
        each for propose in (disagreements, excursions, standstills) for each in propose(history, agreement)
    ]
    suspects = [suspect for suspect in joined(proposed) if running[suspect.start : suspect.stop].mean() > 0.5]
    if not any(suspect.plain for suspect in suspects):
        return []
    offsets = np.zeros((len(suspects), history.p))
    witnesses = history.table.copy()
    for offset, (start, stop, sensors, plain) in zip(offsets, suspects, strict=True):
        offset[sensors] = np.median(agreement.residuals(history.standard[start:stop], sensors), axis=0)
        if plain:
            witnesses[start:stop, sensors] = np.nan
    scores = step_scores(witnesses)
    # A sensor that was rising anyway has not taken notice.
    scores[:, : history.p] -= uniform_filter1d(scores[:, : history.p], SMOOTHING, axis=0)

    faults = []
    for suspect, offset in zip(suspects, offsets, strict=True):
        rows = history.standard[suspect.start : suspect.stop]
        lasts = len(rows) >= TRANSIENT or history.is_dead(suspect)
        if suspect.plain and lasts and agreement.are_usual(rows, slice(history.p, None)):
            near = np.linalg.norm(offsets - offset, axis=1) <= ALIKE * np.linalg.norm(offset)
            alike = rows_of(list(compress(suspects, near)), len(running))
            if not _is_mode(suspect, alike, history, scores):
                faults.append(suspect)
    return _merged(faults, len(running))


def _is_mode(suspect: Suspect, alike: Mask, history: History, scores: Array) -> bool:
    """Judge a suspect, given the rows of all that are like it, and the honest channels' `step_scores`."""
    edges = np.diff(alike.astype(float), prepend=float(alike[0]))
    if is_noticed(edges, scores[:, history.p :]):
        return True
    # A few missing rows may cut one stretch in two.
    occurrences = len(runs(maximum_filter1d(alike, SMOOTHING)))
    recurs = occurrences > 1 and occurrences * len(suspect.sensors) >= RECURRING
    if history.is_dead(suspect):
        return recurs and is_noticed(edges, np.delete(scores, suspect.sensors, axis=1))
    return recurs or 2 * _taking_part(suspect, history) > max(2, scores.shape[1])


def _taking_part(suspect: Suspect, history: History) -> int:
    """Count the sensors that take part in a suspect.

    If a sensor jumps away and back during a rare state of the plant, the others are blamed too. Those do not
    count that stay between where they were before and after.
    """
    beside = [history.standard[rows] for _, rows in suspect.ends]
    if not (all(map(len, beside)) and history.jumps_at_both_ends(suspect)):
        return len(suspect.sensors)
    lowest, highest = np.sort([np.median(rows, axis=0) for rows in beside], axis=0)
    within = np.median(history.standard[suspect.start : suspect.stop], axis=0)
    away = np.abs(within - within.clip(lowest, highest))[suspect.sensors]
    return int(np.sum(away > TAKES_PART))


def _merged(faults: list[Suspect], count: int) -> list[Suspect]:
    """Make one fault of those that overlap."""
    return [
        Suspect(
            start, stop, sorted({j for fault in faults if start <= fault.start < stop for j in fault.sensors})
        )
        for start, stop in runs(rows_of(faults, count))
    ]
