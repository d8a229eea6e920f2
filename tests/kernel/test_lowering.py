"""The short instructions for indices, slices and loops do what Python does."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamslds.kernel.jit import Int, Matrix, Real, Vector, compiled

PLACES = range(-7, 8)


def slices(out, a, i, j):
    for k in range(len(out)):
        if k == 0:
            part = a[1, i:j]
        elif k == 1:
            part = a[-1, :j, i:]
        elif k == 2:
            part = a[i:, -2, 1:-1]
        elif k == 3:
            part = a[:, :, i % 3 - 3][:j]
        else:
            part = a[j % 3 - 2][::2, i:j]  # A step is left to numba.
        out[k, 0], out[k, 1], out[k, 2] = len(part), part.shape[1], part.size
        for row in range(len(part)):
            for column in range(part.shape[1]):
                out[k, 3] += (row + 1) * (column + 2) * part[row, column]
    a[0, i:j], a[:j, 1, i:], a[-1, j % 5 - 5, i % 4] = 0.5, i, j


@pytest.mark.parametrize("kind", [Real[:, :, ::1], Real[:, :, :]], ids=["contiguous", "strided"])
def test_indices_and_slices_equal_numpys(kind):
    fast = compiled(Matrix, kind, Int, Int)(slices)
    for i, j in product(PLACES, PLACES):
        results = []
        for function in (fast, slices):
            whole, out = np.arange(120.0).reshape(6, 5, 4), np.zeros((5, 4))
            function(out, whole[:3] if kind.layout == "C" else whole[::-2, :, ::-1], i, j)
            results.append(np.append(out, whole))
        assert_array_equal(*results)


def loops(start, stop, step):
    total, last = 0, 99
    for last in range(start, stop, step):
        for k in range(last):
            total = (3 * total + k - last) % 1009
    for place, k in enumerate(range(start, stop)):
        total += place * k // step
    return 1000 * total + last


def test_loops_over_ranges_equal_pythons():
    fast = compiled(Int, Int, Int)(loops)
    for ends in product(PLACES, PLACES, (-3, -1, 1, 2)):
        assert fast(*ends) == loops(*ends)


def extremes(out, x, y, k):
    out[0], out[1], out[2], out[3] = min(x, y), max(x, y), min(k, -2), max(k, y)


def test_min_and_max_equal_pythons_also_with_nan():
    fast = compiled(Vector, Real, Real, Int)(extremes)
    for x, y, k in product((-1.5, 2.0, np.nan), (0.5, np.inf, np.nan), (-3, 4)):
        found, expected = np.zeros((2, 4))
        fast(found, x, y, k)
        extremes(expected, x, y, k)
        assert_array_equal(found, expected)


LOW, HIGH = 3, 8


def reassigned(x):
    level, total = LOW, 0
    for k in range(4):
        total += level * x
        if k == 1:
            level = HIGH
    return total


def test_a_variable_may_start_as_a_named_constant_or_as_a_whole_number():
    assert compiled(Real)(reassigned)(0.25) == reassigned(0.25) == 5.5
