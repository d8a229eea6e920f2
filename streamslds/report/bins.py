"""A summary of a stream in a fixed number of bins."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from streamslds.support.arrays import Array


class Bins:
    """The lowest, highest and mean value of several series, in bins of `width` samples from `start`.

    When the stream outgrows the bins, neighbours merge and the width doubles. Extremes survive, so a
    one-sample spike still shows after a billion samples. NaN is no value.
    """

    def __init__(self, series: int, capacity: int) -> None:
        self.start = self.stop = 0
        self.width = 1
        self._low = np.full((capacity, series), np.nan)
        self._high = np.full((capacity, series), np.nan)
        self._sum = np.zeros((capacity, series))
        self._count = np.zeros((capacity, series))

    def add(self, indices: ArrayLike, values: Array) -> None:
        """Take a row of values for each of some samples, which come in order."""
        indices = np.asarray(indices, np.int64)
        if values.shape != (len(indices), self._low.shape[1]):
            raise ValueError(f"{len(indices)} samples cannot have values of the shape {values.shape}")
        if not self.stop:
            self.start = int(indices[0])
        self.stop = int(indices[-1]) + 1
        while len(self) > len(self._low):
            self._merge()
        bins, firsts = np.unique((indices - self.start) // self.width, return_index=True)
        known = ~np.isnan(values)
        self._low[bins] = np.fmin(self._low[bins], np.fmin.reduceat(values, firsts))
        self._high[bins] = np.fmax(self._high[bins], np.fmax.reduceat(values, firsts))
        self._sum[bins] += np.add.reduceat(np.where(known, values, 0.0), firsts)
        self._count[bins] += np.add.reduceat(known, firsts)

    def select(self, series: Sequence[int]) -> "Bins":
        """Return a copy with only these series, in this order."""
        chosen = Bins(len(series), len(self._low))
        chosen.start = self.start
        chosen.stop = self.stop
        chosen.width = self.width
        chosen._low = self._low[:, series]
        chosen._high = self._high[:, series]
        chosen._sum = self._sum[:, series]
        chosen._count = self._count[:, series]
        return chosen

    def __len__(self) -> int:
        """Return the number of bins that are in use."""
        return -((self.start - self.stop) // self.width)

    @property
    def edges(self) -> Array:
        """The index at which each bin starts, and the end of the last."""
        return np.minimum(self.start + self.width * np.arange(len(self) + 1.0), self.stop)

    @property
    def low(self) -> Array:
        return self._low[: len(self)]

    @property
    def high(self) -> Array:
        return self._high[: len(self)]

    @property
    def mean(self) -> Array:
        count = self._count[: len(self)]
        return self._sum[: len(self)] / np.where(count > 0, count, np.nan)

    def _merge(self) -> None:
        half = len(self._low) // 2
        for table, join, empty in (
            (self._low, np.fmin, np.nan),
            (self._high, np.fmax, np.nan),
            (self._sum, np.add, 0),
            (self._count, np.add, 0),
        ):
            table[:half] = join(table[0::2], table[1::2])
            table[half:] = empty
        self.width *= 2
