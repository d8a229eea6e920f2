"""A summary of a stream in a fixed number of bins."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamslds.kernel.jit import Block, Int, Matrix, compiled, direct
from streamslds.support.arrays import Array


class Bins:
    """The lowest, highest and mean value of several series, in bins of `width` samples from `start`.

    When the stream outgrows the bins, neighbours merge and the width doubles. Extremes survive, so a
    one-sample spike still shows after a billion samples. NaN is no value.
    """

    def __init__(self, series: int, capacity: int) -> None:
        self.start = self.stop = 0
        self.width = 1
        self._low, self._high = np.full((2, capacity, series), np.nan)
        self._sum, self._count = np.zeros((2, capacity, series))

    def add(self, indices: ArrayLike, values: Array) -> None:
        """Take a row of values for each of some samples, which come in order."""
        indices, values = np.asarray(indices, np.int64), np.asarray(values, np.float64)
        if values.shape != (len(indices), self._low.shape[1]):
            raise ValueError(f"{len(indices)} samples cannot have values of the shape {values.shape}")
        if not self.stop:
            self.start = int(indices[0])
        self.stop = int(indices[-1]) + 1
        while len(self) > len(self._low):
            self._merge()
        bins = ((indices - self.start) // self.width).clip(0, len(self) - 1)
        direct(_fill)(self._low, self._high, self._sum, self._count, bins, values)

    def __len__(self) -> int:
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


@compiled(Matrix, Matrix, Matrix, Matrix, Int[::1], Block)
def _fill(
    low: Array, high: Array, total: Array, count: Array, bins: NDArray[np.int64], values: Array
) -> None:
    """Put each row of values in its bin. An empty bin's extremes are NaN, which no comparison holds for."""
    for k in range(len(bins)):
        at = bins[k]
        for j in range(values.shape[1]):
            value = values[k, j]
            if value == value:
                low[at, j] = low[at, j] if low[at, j] <= value else value
                high[at, j] = high[at, j] if high[at, j] >= value else value
                total[at, j] += value
                count[at, j] += 1.0
