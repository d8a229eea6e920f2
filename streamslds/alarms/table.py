"""What the monitor's compiled loop writes for a run of samples: one table, with a row a sample."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, pairwise
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from streamslds.estimators.results import Event, MonitorBlock
from streamslds.kernel.estimates import Estimates
from streamslds.support.arrays import Array

SCORE, FINAL_TIME = -2, -1


class Columns:
    """Where things stand in a row, of a model with n states, m inputs and p sensors.

    A row has x, u, their standard deviations and the inputs' probabilities, and the same of the estimate that
    became final. Then come the cleaned readings, the inputs' evidence, the `SCORE` and the `FINAL_TIME`.
    """

    def __init__(self, n: int, m: int, p: int) -> None:
        *edges, self.width = accumulate((*(n, m, n, m, m) * 2, p, m, 2), initial=0)
        cuts = [slice(*pair) for pair in pairwise(edges)]
        self.newest, self.oldest = itemgetter(*cuts[:4]), itemgetter(*cuts[5:9])
        self.chance, self.final_chance, self.cleaned, self.evidence = cuts[4], *cuts[9:]
        self.of_all = itemgetter(*((..., cut) for cut in (*cuts[:5], *cuts[10:], SCORE)))
        self.of_final = itemgetter(*((..., cut) for cut in (*cuts[5:10], FINAL_TIME)))


columns_of = lru_cache(maxsize=64)(Columns)


@dataclass(slots=True, eq=False)
class MonitorTable:
    """A `MonitorBlock` before it is cut into its arrays, which takes as long as a small plant's five samples.

    Attributes:
        first: The index of row 0.
        final_row, first_final: The first row whose estimate became final, and that estimate's index.
        alarmed: False if no input is in alarm in any row.
    """

    columns: Columns
    out: Array
    times: Array
    rows: NDArray[np.int64]
    events: tuple[Event, ...]
    first: int
    final_row: int
    first_final: int
    alarmed: bool

    def block(self) -> MonitorBlock:
        """Return the same, as named views of the table."""
        final = self.out[self.final_row :]
        *newest, cleaned, evidence, score = self.columns.of_all(self.out)
        *oldest, final_times = self.columns.of_final(final)
        return MonitorBlock(
            Estimates(np.arange(self.first, self.first + len(score)), self.times, *newest),
            Estimates(np.arange(self.first_final, self.first_final + len(final)), final_times, *oldest),
            self.rows,
            score,
            evidence > 0.0,
            self.events,
            cleaned,
            evidence,
            np.full(cleaned.shape, np.nan),
            np.full(cleaned.shape, np.nan),
        )
