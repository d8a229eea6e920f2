"""A log's numbers, some rows at a time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamslds.model.kinds import is_bad
from streamslds.support.arrays import Array


class Rows(NamedTuple):
    """Rows of `values` with their lines and times, which are NaN in a log that has none.

    A row is a whole sample, with a column a channel. With `channels`, it is one reading of that channel.
    """

    lines: NDArray[np.int64]
    times: Array
    values: Array
    channels: NDArray[np.int64] | None = None

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.lines)

    def take(self, rows: Any) -> "Rows":
        """Return the rows that a slice, a mask or some indices select."""
        channels = None if self.channels is None else self.channels[rows]
        return Rows(self.lines[rows], self.times[rows], self.values[rows], channels)

    def readings(self) -> "Rows":
        """Return a row for each reading that is there, good or bad."""
        if self.channels is not None:
            return self
        rows, channels = np.nonzero(~np.isnan(self.values) | is_bad(self.values))
        return Rows(self.lines[rows], self.times[rows], self.values[rows, channels, None], channels)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        """Put some parts one after another."""
        if len(parts) == 1:
            return parts[0]
        return cls._make(
            None if each[0] is None else np.concatenate(each) for each in zip(*parts, strict=True)
        )
