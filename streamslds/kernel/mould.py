"""Copying bundles quickly. For a small plant, making their many arrays one by one is most of a restart."""

from typing import Any

import numpy as np

from streamslds.kernel.bundle import Bundle

_LINE = 64  # bytes; each array begins a cache line


class Mould:
    """Makes copies of some bundles as they now are, with all their arrays in one block of memory."""

    def __init__(self, *bundles: Bundle) -> None:
        self._size, self._plans = 0, []
        self._filled: list[tuple[slice, Any]] = []  # the bytes of the arrays that are not all zero
        words: list[tuple[int, int]] = []  # of the bundles' tables, each with 1 if it is an address
        for bundle in bundles:
            first, arrays = len(words), []
            for name, array in bundle._arrays().items():
                arrays.append((name, array.shape, array.dtype, self._size))
                words += (self._size, 1), *((size, 0) for size in array.shape)
                if (content := array.reshape(-1).view(np.uint8)).any():
                    self._filled.append((slice(self._size, self._size + array.nbytes), content.copy()))
                self._size += array.nbytes + -array.nbytes % _LINE
            self._plans.append((type(bundle), arrays, first))
        self._words, self._addresses = np.array(words, np.uintp).T.copy()

    def cast(self) -> list[Any]:
        """Return a new copy of each bundle."""
        spare = np.zeros(self._size + self._words.nbytes + _LINE, np.uint8)
        start = spare.ctypes.data
        block, start = spare[-start % _LINE :], start + -start % _LINE
        for place, content in self._filled:
            block[place] = content
        table = np.ndarray(len(self._words), np.uintp, block, self._size)
        table[:], bundles = self._words + self._addresses * np.uintp(start), []
        for kind, arrays, first in self._plans:
            bundles.append(bundle := object.__new__(kind))
            fields = vars(bundle)
            for name, shape, dtype, offset in arrays:
                fields[name] = np.ndarray(shape, dtype, block, offset)
            fields["_table"], fields["_address"] = table, start + self._size + first * table.itemsize
        return bundles
