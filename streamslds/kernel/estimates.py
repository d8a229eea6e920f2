"""What a smoothing pass gives, for one sample and for a whole record."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamslds.support.arrays import Array


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    """The state `x` and unknown input `u` of one sample, with their standard deviations.

    `index` counts sample periods from 0. `time` is in seconds: the sample's own if it brought one,
    otherwise counted on by the model's period, and None if there is neither. `probability`, the chance
    that each input is active, comes from every `Monitor` and from the methods `persistent` and
    `spike-slab`; the others leave it None.
    """

    index: int
    time: float | None
    x: Array
    u: Array
    x_std: Array
    u_std: Array
    probability: Array | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Estimates:
    """The fields of `Estimate` as arrays, with a row a sample.

    `time` is NaN where a sample has none, and `probability` is None if the method gives none.
    `estimates[k]` is row k as an `Estimate`.
    """

    index: NDArray[np.int64]
    time: Array
    x: Array
    u: Array
    x_std: Array
    u_std: Array
    probability: Array | None = None

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, k: int) -> Estimate:
        time = float(self.time[k])
        return Estimate(
            int(self.index[k]),
            None if math.isnan(time) else time,
            self.x[k],
            self.u[k],
            self.x_std[k],
            self.u_std[k],
            None if self.probability is None else self.probability[k],
        )

    @classmethod
    def of(cls, estimates: list[Estimate], n: int, m: int) -> "Estimates":
        """Stack the estimates of a model with n states and m inputs."""

        def stacked(name: str, width: int) -> Array:
            return np.array([getattr(each, name) for each in estimates]).reshape(len(estimates), width)

        return cls(
            np.array([each.index for each in estimates], dtype=np.int64),
            np.array([each.time for each in estimates], dtype=float),
            stacked("x", n),
            stacked("u", m),
            stacked("x_std", n),
            stacked("u_std", m),
            None if any(each.probability is None for each in estimates) else stacked("probability", m),
        )


class Columns:
    """Where the kernel writes the parts of one estimate in a row, for n states and m inputs."""

    def __init__(self, n: int, m: int) -> None:
        self.x = slice(0, n)
        self.u = slice(n, n + m)
        self.x_std = slice(n + m, 2 * n + m)
        self.u_std = slice(2 * n + m, 2 * n + 2 * m)
        self.width = 2 * (n + m)

    def estimate(
        self, index: int, time: float | None, row: Array, probability: Array | None = None
    ) -> Estimate:
        """Return the estimate in a row. Its arrays are views of that row."""
        return Estimate(index, time, row[self.x], row[self.u], row[self.x_std], row[self.u_std], probability)

    def split(self, rows: Array) -> tuple[Array, Array, Array, Array]:
        """Return copies of the x, u, x_std and u_std of many rows."""
        x, u, x_std, u_std = (rows[:, part].copy() for part in (self.x, self.u, self.x_std, self.u_std))
        return x, u, x_std, u_std


@dataclass(frozen=True, slots=True, eq=False)
class Result:
    """The estimates of a whole record, one row a sample, and whether the method converged.

    `x`, `u`, `x_std`, `u_std` and `probability` are as in `Estimate`.
    """

    x: Array
    u: Array
    x_std: Array
    u_std: Array
    converged: bool
    iterations: int
    probability: Array | None = None
