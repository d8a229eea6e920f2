"""The kernel's vector tiles beside BLAS and LAPACK and beside plain loops, all called from compiled code."""

import math
from functools import partial

import numba
import numpy as np

from benchmarks.common import duration, race
from benchmarks.speed.cases import Table
from streamslds.kernel import algebra
from streamslds.kernel.jit import compiled

# The sizes that the three plants of `cases` give: their sensors and states, and their states and inputs.
SIZES = {"small": (8, 10), "paper": (50, 130), "large": (160, 400)}
stock = numba.njit(fastmath={"contract", "reassoc"}, error_model="numpy")


@compiled()
def product_by_tiles(out, a, b, repeats):
    for _ in range(repeats):
        algebra.multiply(out, a, b, algebra.FULL)


@stock
def product_by_blas(out, a, b, repeats):
    for _ in range(repeats):
        np.dot(a, b, out)


@stock
def product_by_loops(out, a, b, repeats):
    for _ in range(repeats):
        out[:] = 0.0
        for i in range(len(out)):
            for k in range(len(b)):
                weight = a[i, k]
                for j in range(out.shape[1]):
                    out[i, j] += weight * b[k, j]


@compiled()
def factor_by_tiles(out, covariance, repeats):
    for _ in range(repeats):
        algebra.copy(out, covariance)
        algebra.cholesky(out)


@stock
def factor_by_lapack(out, covariance, repeats):
    for _ in range(repeats):
        out[0, 0] = np.linalg.cholesky(covariance)[0, 0]


@stock
def factor_by_loops(out, covariance, repeats):
    for _ in range(repeats):
        for i in range(len(out)):
            for j in range(i + 1):
                rest = covariance[i, j]
                for k in range(j):
                    rest -= out[i, k] * out[j, k]
                out[i, j] = math.sqrt(rest) if i == j else rest / out[j, j]


def compare(case, ways, arrays, quick):
    repeats = 1 + 200_000 // len(arrays[0]) ** 3
    tiles, library, loops = (partial(way, *arrays, repeats) for way in ways)
    for call in (tiles, library, loops):
        call()  # Compiling is not timed.
    rounds = 5 if quick else 41
    races = [race(tiles, other, rounds=rounds) / repeats for other in (library, loops)]
    ratios = [f"{np.median(times[:, 1] / times[:, 0]):.1f}" for times in races]
    return [case, duration(np.median(races[0][:, 0])), *ratios]


def product(size, quick):
    height, depth = SIZES[size]
    a = np.random.default_rng(0).normal(size=(height, depth))
    arrays = np.zeros((height, height)), a, a.T.copy()
    ways = product_by_tiles, product_by_blas, product_by_loops
    return compare(f"a product of {height} × {depth} and {depth} × {height}", ways, arrays, quick)


def factor(size, quick):
    height, depth = SIZES[size]
    a = np.random.default_rng(0).normal(size=(height, depth))
    arrays = np.zeros((height, height)), a @ a.T + np.eye(height)
    ways = factor_by_tiles, factor_by_lapack, factor_by_loops
    return compare(f"a Cholesky factor of {height} × {height}", ways, arrays, quick)


TABLE = Table(
    ["operation", "by tiles", "times as fast as BLAS or LAPACK", "times as fast as plain loops"],
    {f"{measure.__name__}-{size}": partial(measure, size) for measure in (product, factor) for size in SIZES},
)
