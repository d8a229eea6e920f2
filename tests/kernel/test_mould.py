"""A mould's copies are as good as bundles that were made one by one."""

import gc

import numba
import numpy as np

from streamslds.kernel.bundle import Bundle
from streamslds.kernel.jit import compiled, direct
from streamslds.kernel.mould import Mould
from streamslds.kernel.records import Record, Records
from streamslds.support.arrays import Array

ITEM = Record(whole="count", real="total")


class Parts(Bundle):
    flags: np.ndarray
    nothing: Array
    table: Array
    items: Records


def parts(rows):
    return Parts(np.ones(3, bool), np.zeros((0, 2)), np.arange(3.0 * rows).reshape(rows, 3), ITEM.zeros(2))


@compiled(numba.typeof(parts(1)))
def tally(of: Parts) -> None:
    for row in range(len(of.table)):
        of.items[1].count += of.flags[2]
        of.items[1].total += of.table[row, 2]


def test_copies_have_the_contents_and_share_nothing():
    originals = parts(2), parts(5)
    mould = Mould(*originals)
    originals[0].table[...] = 0
    (small, large), (other, _) = mould.cast(), mould.cast()
    del mould
    gc.collect()
    tally(small)
    direct(tally)(large)
    assert [each.items[1].item() for each in (small, large, other)] == [(2, 7.0), (5, 40.0), (0, 0.0)]
    assert small.nothing.shape == (0, 2) and small.table.ctypes.data % 64 == 0
