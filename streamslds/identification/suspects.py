"""Proposing stretches of a log that may be faulty. `faults` then decides which of them are."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from streamslds.identification.agreement import SMOOTHING, Agreement, unusual
from streamslds.identification.given import LONG_GAP, held
from streamslds.support.arrays import Array, Mask, runs

# A stretch has at least so many rows, and at most this share of the log, unless it is a shutdown.
SHORTEST = 5
LONGEST_SHARE = 0.2
# A sensor is dead while it reads under this share of its usual size.
DEAD = 0.1
# A sensor is noisy if its running median has less than this share of its variance.
NOISY = 0.8
# The log must have so many spans of that median, or their usual scatter is not known.
FEWEST_SPANS = 100
# Rows disagree plainly at this strangeness: one channel about seven standard deviations out.
PLAINLY_STRANGE = 50.0
# A disagreement is abrupt if this share of it comes or goes within `RUN_DOWN` rows.
ABRUPT = 0.7
RUN_DOWN = 3
# A value is near an end of its range from so many standard deviations on.
EXTREME = 1.5
# A step is a jump from so many large steps on. Of a jump and the one back, each is at least `RETURN`
# of the other.
JUMP = 1.5
RETURN = 0.3
# The further out a sensor is between two jumps, the smaller they may be: their geometric mean, times the
# sensor's z-score plus `AWAY`, must reach `PLAIN_JUMPS`. And the more of the log lies between them, the
# further out it must be: its z-score must be over that share times `AWAY_A_SHARE`.
AWAY = 2.0
AWAY_A_SHARE = 25.0
PLAIN_JUMPS = 40.0
_MOST_EDGES_BETWEEN = 10
# A reading is frozen if it repeats this many times as long as it does once in a hundred runs.
FROZEN = 10
# In a shutdown this share of the sensors is dead, and half of them get there or back by such a jump.
SHUT_DOWN = 0.75
SHUTDOWN_JUMP = 3.0


class Suspect(NamedTuple):
    """Rows `start` to `stop`, and the sensors that seem wrong in them.

    One that is not `plain` is never left out. It only shows that stretches like it are common.
    """

    start: int
    stop: int
    sensors: list[int]
    plain: bool = True

    @property
    def ends(self) -> list[tuple[slice, slice]]:
        """For each end, a few rows inside it, and a few outside it that lie beyond any run-down."""
        near = 2 * RUN_DOWN
        first = slice(self.start, self.start + near)
        before = slice(max(0, self.start - near - RUN_DOWN), max(0, self.start - RUN_DOWN))
        last = slice(max(self.start, self.stop - near), self.stop)
        after = slice(self.stop + RUN_DOWN, self.stop + RUN_DOWN + near)
        return [(first, before), (last, after)]


class Edge(NamedTuple):
    """Large steps one way, in rows `start` to `stop`: their `total`, and the size of the `largest`."""

    start: int
    stop: int
    total: float
    largest: float


@dataclass(frozen=True)
class History:
    """A table of `p` sensors and then commands, all of which move, in the forms that the search needs.

    `starts` are the rows at which a further record begins.
    """

    table: Array
    p: int
    starts: NDArray[np.int_]

    @cached_property
    def read(self) -> Mask:
        """The rows that have any reading."""
        return np.isfinite(self.table[:, : self.p]).sum(axis=1) > 0

    @cached_property
    def standard(self) -> Array:
        """The table with zero mean and unit spread. Missing values are held, until the search fills them.

        Noise can hide a lasting offset in every single row. So a noisy sensor is replaced by its running
        median, which keeps a jump as abrupt as it was.
        """
        complete = held(self.table)
        long_enough = len(complete) >= FEWEST_SPANS * SMOOTHING
        for column in complete.T[: self.p] if long_enough else ():
            medians = median_filter(column, SMOOTHING, mode="mirror")
            if np.ptp(medians) > 0 and medians.var() < NOISY * column.var():
                column[:] = medians
        complete -= complete.mean(axis=0)
        complete /= complete.std(axis=0)
        return complete

    @cached_property
    def dead(self) -> Mask:
        """For each row and sensor, whether it reads next to nothing."""
        sizes = np.abs(held(self.table[:, : self.p]))
        return sizes < DEAD * np.quantile(sizes, 0.9, axis=0)

    @cached_property
    def edges(self) -> list[list[Edge]]:
        """Each sensor's jumps, in order."""
        return [_edges(column, self.starts) for column in self.table.T[: self.p]]

    def dead_sensors(self, start: int, stop: int) -> list[int]:
        """Return the sensors that are dead in most of these rows."""
        return np.flatnonzero(self.dead[start:stop].mean(axis=0) > 0.5).tolist()

    def jumps_at_both_ends(self, suspect: Suspect) -> bool:
        """Tell whether any of a suspect's sensors does so."""

        def jumps(sensor: int, row: int) -> bool:
            return any(abs(edge.start - row) <= RUN_DOWN for edge in self.edges[sensor])

        return any(jumps(sensor, suspect.start) and jumps(sensor, suspect.stop) for sensor in suspect.sensors)

    def is_dead(self, suspect: Suspect) -> bool:
        """Tell whether most of a suspect's sensors are dead."""
        dead = set(self.dead_sensors(suspect.start, suspect.stop)).intersection(suspect.sensors)
        return 2 * len(dead) > len(suspect.sensors)


def disagreements(history: History, agreement: Agreement) -> list[Suspect]:
    """Return the runs of unusual rows in which all but some sensors agree.

    A linear relation also fails where the true one is curved, but gradually. So a disagreement is plain only
    if it is abrupt, or if its sensors are dead.
    """
    suspects = []
    for start, stop in runs(unusual(agreement.strangeness(history.standard)) & history.read):
        rows = history.standard[start:stop]
        dead = history.dead_sensors(start, stop)
        sensors = agreement.culprits(rows, history.p, dead) if len(rows) >= SHORTEST else []
        if sensors:
            suspect = Suspect(start, stop, sensors)
            strange = np.median(agreement.strangeness(rows)) > PLAINLY_STRANGE
            abrupt = _abrupt_ends(suspect, history, agreement)
            plain = abrupt == 2 or (strange and (abrupt or history.is_dead(suspect)))
            suspects.append(
                suspect._replace(plain=bool(plain and not _overshoots(suspect, history, agreement)))
            )
    return suspects


def excursions(history: History, agreement: Agreement) -> list[Suspect]:
    """Return the stretches that sensors enter by a jump and leave by a jump back.

    These find the faults of a smooth sensor about which the other channels say little.
    """
    longest = LONGEST_SHARE * len(history.table)
    found = []
    for sensor, edges in enumerate(history.edges):
        for i, first in enumerate(edges):
            later = edges[i + 1 : i + _MOST_EDGES_BETWEEN]
            last = next((edge for edge in later if -edge.total / first.total > RETURN), None)
            if last is None or -first.total / last.total < RETURN:
                continue
            if not SHORTEST <= last.start - first.start <= longest:
                continue
            scores = agreement.z_scores(history.standard[first.stop - 1 : last.start], sensor)
            z = np.quantile((np.sign(first.total) * scores).max(axis=1), 0.25)
            share = (last.start - first.start) / len(history.table)
            plain = (
                z > AWAY_A_SHARE * share
                and math.sqrt(first.largest * last.largest) * (z + AWAY) >= PLAIN_JUMPS
            )
            found.append(Suspect(first.start, last.stop - 1, [sensor], bool(plain)))
    return found


def standstills(history: History, agreement: Agreement) -> list[Suspect]:
    """Return the long runs of one reading during which the other channels say that it should have moved."""
    found = []
    for sensor, column in enumerate(history.table.T[: history.p]):
        seen = np.flatnonzero(~np.isnan(column))
        starts = np.flatnonzero(np.diff(column[seen], prepend=np.nan))
        lengths = np.diff(starts, append=len(seen))
        for i in np.flatnonzero(lengths >= max(FROZEN * np.quantile(lengths, 0.99), 3 * SHORTEST)):
            start = int(seen[starts[i]])
            stop = int(seen[starts[i] + lengths[i] - 1]) + 1
            z = agreement.z_scores(history.standard[start:stop], sensor)[:, 0]
            catches_up = any(edge.start == stop for edge in history.edges[sensor])
            at_rest = history.dead[start, sensor] or column[start] in (np.nanmin(column), np.nanmax(column))
            if not at_rest and stop - start <= LONGEST_SHARE * len(column):
                found.append(Suspect(start, stop, [sensor], bool(z.std() > 1 or catches_up)))
    return found


def shutdowns(history: History) -> list[Suspect]:
    """Return the stretches in which nearly every sensor is dead, if they begin or end with a jump."""
    suspects = []
    for start, stop in runs(history.dead.mean(axis=1) >= SHUT_DOWN):
        if stop - start >= SHORTEST:
            sensors = history.dead_sensors(start, stop)
            jumps = [
                [
                    edge
                    for edge in history.edges[sensor]
                    if edge.largest > SHUTDOWN_JUMP and edge.stop > start - RUN_DOWN and edge.start <= stop
                ]
                for sensor in sensors
            ]
            first = min([start, *(edge.start for edges in jumps for edge in edges)])
            last = max([stop, *(edge.stop - 1 for edges in jumps for edge in edges)])
            suspects.append(Suspect(first, last, sensors, 2 * sum(map(bool, jumps)) >= history.p > 1))
    return suspects


def _edges(column: Array, starts: NDArray[np.int_]) -> list[Edge]:
    """Return a column's jumps, in units of its large step: the one that it exceeds once in a hundred."""
    seen = np.flatnonzero(~np.isnan(column))
    steps = np.diff(column[seen])
    sizes = np.abs(steps)
    steps /= max(np.quantile(sizes, 0.99), np.median(sizes[sizes > 0]))
    # Anything may have happened between two records, or in a long gap.
    distances = np.diff(seen)
    steps[distances > LONG_GAP * np.median(distances)] = 0
    steps[np.diff(np.searchsorted(starts, seen, side="right")) > 0] = 0
    edges = []
    for start, stop in sorted([*runs(steps > 1), *runs(steps < -1)]):
        if (largest := np.abs(steps[start:stop]).max()) >= JUMP:
            edges.append(Edge(int(seen[start + 1]), int(seen[stop]) + 1, steps[start:stop].sum(), largest))
    return edges


def _overshoots(suspect: Suspect, history: History, agreement: Agreement) -> bool:
    """Tell whether a sensor was expected near an end of its range, and only went further the same way."""
    rows = history.standard[suspect.start : suspect.stop]
    residuals = agreement.residuals(rows, suspect.sensors)
    expected = (rows - agreement.mean)[:, suspect.sensors] - residuals
    outwards = np.median(expected * np.sign(residuals), axis=0)
    return bool((outwards > EXTREME * np.sqrt(np.diag(agreement.covariance))[suspect.sensors]).all())


def _abrupt_ends(suspect: Suspect, history: History, agreement: Agreement) -> int:
    """Count the ends at which the sensors leave their expected values, or rejoin them, in a few rows."""
    count = 0
    for inside, outside in suspect.ends:
        if len(history.standard[outside]):
            offset = np.median(agreement.residuals(history.standard[inside], suspect.sensors), axis=0)
            beside = np.median(agreement.residuals(history.standard[outside], suspect.sensors), axis=0)
            count += bool((offset - beside) @ offset > ABRUPT * (offset @ offset))
    return count


def joined(suspects: list[Suspect]) -> list[Suspect]:
    """Make one suspect of those that begin and end together."""
    result: list[Suspect] = []
    for suspect in sorted(suspects):
        last = result[-1] if result else None
        if last and max(suspect.start - last.start, abs(suspect.stop - last.stop)) <= RUN_DOWN:
            sensors = sorted({*last.sensors, *suspect.sensors})
            result[-1] = Suspect(
                last.start, max(last.stop, suspect.stop), sensors, last.plain or suspect.plain
            )
        else:
            result.append(suspect)
    return result
