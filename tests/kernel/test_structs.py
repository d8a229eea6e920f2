"""Compiled code sees the arrays of a tuple that it takes by address just as Python does."""

import copy
import pickle
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamslds.kernel.jit import compiled, ready, subroutine
from streamslds.kernel.records import Record
from streamslds.kernel.structs import by_address

TALLY = Record(whole="count", real="total")


@by_address
class Sums(NamedTuple):
    tallies: np.ndarray
    stack: np.ndarray
    order: np.ndarray


def sums(seed, shape):
    rng = np.random.default_rng(seed)
    return Sums(TALLY.zeros(shape[0]), rng.normal(size=shape), rng.permutation(shape[0]))


SUMS = numba.typeof(sums(0, (1, 1, 1)))


@subroutine(SUMS)
def add_last_columns(sums):
    for k in range(len(sums.order)):
        tally = sums.tallies[sums.order[k]]
        tally.count = sums.stack.size
        for value in sums.stack[k, :, -1]:
            tally.total += value


@compiled(SUMS)
def add_twice(sums):
    add_last_columns(sums)
    add_last_columns(sums)


def assert_added(given, times):
    expected = times * given.stack[:, :, -1].sum(axis=1)
    np.testing.assert_allclose(given.tallies["total"][given.order], expected, rtol=1e-12)
    assert_array_equal(given.tallies["count"], given.stack.size)


@pytest.mark.parametrize("shape", [(0, 2, 3), (1, 1, 1), (3, 4, 5), (5, 0, 2)])
def test_every_kind_of_call_reads_and_writes_the_arrays(shape):
    given = sums(1, shape)
    for call in (add_twice, ready(add_twice), add_last_columns, ready(add_last_columns)):
        call(given)
    assert_added(given, 6)


@pytest.mark.parametrize(
    "copied",
    [
        copy.deepcopy,
        lambda each: pickle.loads(pickle.dumps(each)),
        lambda each: each._replace(tallies=each.tallies.copy()),
    ],
)
def test_a_copy_works_on_its_own_arrays(copied):
    given = sums(2, (3, 4, 5))
    add_twice(given)
    other = copied(given)
    add_twice(other)
    assert_added(given, 2)
    assert_added(other, 4)


def test_a_view_with_gaps_is_refused():
    given = sums(3, (3, 4, 6))
    with pytest.raises(TypeError, match="must be C-contiguous"):
        ready(add_twice)(given._replace(stack=given.stack[:, :, ::2]))
