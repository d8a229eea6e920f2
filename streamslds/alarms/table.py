"""What the monitor's compiled loop writes for a run of samples: one table, with a row a sample."""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from streamslds.estimators.results import Event, MonitorBlock
from streamslds.kernel.estimates import Estimate, Estimates
from streamslds.support.arrays import Array

SCORE, FINAL_TIME = -2, -1


def _slices(start: int, widths: list[int]) -> list[slice]:
    return [slice(*pair) for pair in pairwise(accumulate(widths, initial=start))]


class EstimateColumns:
    """Where one estimate stands in a row, for n states and m inputs."""

    def __init__(self, start: int, n: int, m: int) -> None:
        self.x, self.u, self.x_std, self.u_std, self.probability = _slices(start, [n, m, n, m, m])
        self.stop = self.probability.stop

    def estimate(self, index: int, time: float | None, row: Array) -> Estimate:
        """Return the estimate in a row. Its arrays are views of that row."""
        return Estimate(
            index, time, row[self.x], row[self.u], row[self.x_std], row[self.u_std], row[self.probability]
        )

    def estimates(self, first: int, times: Array, rows: Array) -> Estimates:
        """Return the estimates in consecutive rows, as views of them."""
        parts = (rows[:, part] for part in (self.x, self.u, self.x_std, self.u_std, self.probability))
        return Estimates(np.arange(first, first + len(rows)), times, *parts)


class Columns:
    """Where things stand in a row, for n states, m inputs and p sensors. The last two are named above."""

    def __init__(self, n: int, m: int, p: int) -> None:
        self.filtered = EstimateColumns(0, n, m)
        self.smoothed = EstimateColumns(self.filtered.stop, n, m)
        self.cleaned, self.expected, self.expected_std, self.evidence = _slices(
            self.smoothed.stop, [p, p, p, m]
        )
        self.width = self.evidence.stop + 2


columns_of = lru_cache(maxsize=64)(Columns)


@dataclass(slots=True, eq=False)
class MonitorTable:
    """A `MonitorBlock` before it is cut into its arrays.

    Attributes:
        first: The index of row 0.
        final_row, first_final: The first row whose estimate became final, and that estimate's index.
    """

    columns: Columns
    out: Array
    times: Array
    rows: NDArray[np.int64]
    events: tuple[Event, ...]
    first: int
    final_row: int
    first_final: int

    @classmethod
    def joined(cls, parts: list["MonitorTable"], rows: NDArray[np.int64]) -> "MonitorTable":
        """Return consecutive tables as one, in which the given samples have these rows."""
        return replace(
            parts[0],
            out=np.concatenate([part.out for part in parts]),
            times=np.concatenate([part.times for part in parts]),
            rows=rows,
            events=tuple(event for part in parts for event in part.events),
        )

    def block(self) -> MonitorBlock:
        """Return the same, as named views of the table."""
        columns = self.columns
        final = self.out[self.final_row :]
        evidence = self.out[:, columns.evidence]
        return MonitorBlock(
            filtered=columns.filtered.estimates(self.first, self.times, self.out),
            smoothed=columns.smoothed.estimates(self.first_final, final[:, FINAL_TIME], final),
            rows=self.rows,
            score=self.out[:, SCORE],
            active=evidence > 0.0,
            events=self.events,
            cleaned=self.out[:, columns.cleaned],
            evidence=evidence,
            expected=self.out[:, columns.expected],
            expected_std=self.out[:, columns.expected_std],
        )
