"""Matrix products and triangular factors, in place, for the compiled passes."""

import math

import numpy as np

from streamslds.kernel.jit import Block, Flag, Int, Matrix, Real, Strided, Vector, compiled, subroutine
from streamslds.kernel.packs import LANES
from streamslds.kernel.tile import UNDERFLOW, factor_tile, scale_row, substitute_tile, tile
from streamslds.support.arrays import Array

# What a product may assume: nothing; `a` upper or lower triangular; only out's upper triangle is wanted.
FULL, A_UPPER, A_LOWER, OUT_UPPER = range(4)

_ROWS = 4
_whole_tile, _half_tile, _tall_tile = tile(_ROWS, 3), tile(_ROWS, 2), tile(_ROWS + 2, 2)
_thin_tile, _small_tile = tile(2 * _ROWS, 1), tile(_ROWS, 1)
_long_row, _row, _short_row = tile(1, 8), tile(1, 4), tile(1, 1)
_squares, _few_squares = tile(1, 4, squares=True), tile(1, 1, squares=True)


def aligned(*shape: int) -> Array:
    """Return zeros with at least so many columns, and each row at the start of a 64-byte cache line."""
    shape = (*shape[:-1], shape[-1] + -shape[-1] % 8)
    spare = np.zeros(math.prod(shape) + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + math.prod(shape)].reshape(shape)


@subroutine(Block, Block, Real, Block, Block, Int, Real)
def _tiled_product(out: Array, base: Array, sign: float, a: Array, b: Array, shape: int, keep: float) -> None:
    height, width = out.shape
    i = 0
    while i < height:
        j = i if shape == OUT_UPPER else 0
        # A tile needs eight sums to keep the processor busy, so one that is a pack wide is twice as high,
        # and four packs are done as two and two.
        rows = _ROWS if width - j > LANES or height - i <= _ROWS else 2 * _ROWS
        # One or two odd rows would cost as much as four at the bottom, and a column of packs in a triangle.
        if i == 0 and height > _ROWS and 0 < height % _ROWS <= 2 and shape != A_UPPER and width > LANES:
            rows = _ROWS + 2
        first = i if shape == A_UPPER else 0
        last = min(i + rows, len(b)) if shape == A_LOWER else len(b)
        while rows == _ROWS + 2 and width - j > LANES:
            _tall_tile(out, base, a, b, i, j, first, last, sign, keep)
            j += 2 * LANES
        while width - j > 4 * LANES or 2 * LANES < width - j <= 3 * LANES:
            _whole_tile(out, base, a, b, i, j, first, last, sign, keep)
            j += 3 * LANES
        if width - j > LANES:
            while j < width:
                _half_tile(out, base, a, b, i, j, first, last, sign, keep)
                j += 2 * LANES
        elif j < width and rows == _ROWS:
            _small_tile(out, base, a, b, i, j, first, last, sign, keep)
        elif j < width:
            _thin_tile(out[: i + rows], base, a, b, i, j, first, last, sign, keep)
        i += rows


@compiled(Block, Block, Real, Block, Block, Int, Real)
def product(out: Array, base: Array, sign: float, a: Array, b: Array, shape: int, keep: float) -> None:
    """Set out = sign · a b + keep · base. Only `a` may have strided rows."""
    if len(out) <= _ROWS and out.shape[1] <= LANES:
        _small_tile(out, base, a, b, 0, 0, 0, len(b), sign, keep)
    else:
        _tiled_product(out, base, sign, a, b, shape, keep)


@compiled(Block, Block, Block, Int)
def multiply(out: Array, a: Array, b: Array, shape: int) -> None:
    """Set out = a b."""
    product(out, out, 1.0, a, b, shape, 0.0)


@subroutine(Vector, Real, Strided, Block, Real)
def _tiled_combination(out: Array, sign: float, weights: Array, rows: Array, keep: float) -> None:
    j = 0
    while len(out) - j > 4 * LANES:
        _long_row(out, out, weights, rows, 0, j, 0, len(rows), sign, keep)
        j += 8 * LANES
    if len(out) - j >= LANES:
        _row(out, out, weights, rows, 0, j, 0, len(rows), sign, keep)
    elif j < len(out):
        _short_row(out, out, weights, rows, 0, j, 0, len(rows), sign, keep)


@compiled(Vector, Real, Strided, Block, Real)
def combine(out: Array, sign: float, weights: Array, rows: Array, keep: float) -> None:
    """Set out = sign · weightsᵀ rows + keep · out."""
    if len(out) <= LANES:
        _short_row(out, out, weights, rows, 0, 0, 0, len(rows), sign, keep)
    else:
        _tiled_combination(out, sign, weights, rows, keep)


@compiled(Vector, Vector)
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled(Vector, Real, Vector)
def scaled(out: Array, factor: float, vector: Array) -> None:
    """Set out = factor · vector."""
    scale_row(out, vector, 0, factor)


@compiled(Block, Block)
def copy(out: Array, matrix: Array) -> None:
    for i in range(len(out)):
        scale_row(out, matrix, i, 1.0)


@compiled(Vector, Real, Block, Real)
def squares(out: Array, sign: float, matrix: Array, keep: float) -> None:
    """Set out = sign · diag(matrixᵀ matrix) + keep · out."""
    for j in range(0, len(out), 4 * LANES):
        if len(out) - j > LANES:
            _squares(out, out, out, matrix, 0, j, 0, len(matrix), sign, keep)
        else:
            _few_squares(out, out, out, matrix, 0, j, 0, len(matrix), sign, keep)


@subroutine(Matrix, returns=Flag)
def cholesky(T: Array) -> bool:
    """Turn the upper triangle of a covariance into its factor T; give up if digits would be lost.

    Here and in `orthogonalize`, T may have spare columns.
    """
    size = len(T)
    for i in range(0, size, LANES):
        if not factor_tile(T[:, :size], i):
            return False
        if i + LANES < size:
            substitute_tile(T[:, i + LANES : size], T.T, i)
    return True


@compiled(Matrix, Block)
def divide(X: Array, T: Array) -> None:
    """Set X = T⁻¹X, for upper triangular T and X. A row where T has 0 on its diagonal becomes 0."""
    size = len(X)
    for i in range(0, size, LANES):
        substitute_tile(X[::-1, max(size - i - LANES, 0) :], T[size - 1 :: -1, size - 1 :: -1], i)


@subroutine(Matrix, Block)
def orthogonalize(T: Array, Z: Array) -> None:
    """Find the triangular T with TᵀT = ZᵀZ without forming that product, and destroy Z.

    This is modified Gram-Schmidt, whose T is as accurate as that of Householder's QR. It takes a few columns
    at a time out of the later ones, allowing for what rounding has left them in common.
    """
    size = len(T)
    for first in range(0, size, LANES):
        stop = min(first + LANES, size)
        panel, rest, shares = Z[:, first:stop], Z[:, stop:size], T[first:stop, stop:size]
        for i in range(first, stop):
            row = T[i, first:stop]
            combine(row, 1.0, Z[:, i], panel, 0.0)
            square = T[i, i]
            inverse = 1 / square if square > UNDERFLOW else 0.0
            for k in range(len(Z) if i + 1 < stop else 0):
                share = Z[k, i] * inverse
                for j in range(i + 1, stop):
                    Z[k, j] -= share * T[i, j]
        multiply(shares, panel.T, rest, FULL)
        for i in range(first, stop):
            row = T[i, stop:size]
            combine(row, -1.0, T[i, first:i], shares[: i - first], 1.0)
            scaled(row, 1 / T[i, i] if T[i, i] > UNDERFLOW else 0.0, row)
        product(rest, rest, -1.0, panel, shares, FULL, 1.0)
        for i in range(first, stop):
            length = math.sqrt(T[i, i]) if T[i, i] > UNDERFLOW else 0.0
            scaled(T[i, i:stop], 1 / length if length else 0.0, T[i, i:stop])
            scaled(T[i, stop:size], length, T[i, stop:size])
            T[i, :i] = 0.0


@compiled(Matrix, Vector)
def absorb(T: Array, row: Array) -> None:
    """Add rowᵀ row to TᵀT by Givens rotations, which keep T triangular, and destroy the row."""
    for i in range(len(T)):
        square = T[i, i] * T[i, i] + row[i] * row[i]
        if row[i] != 0 and square > UNDERFLOW:
            inverse, kept, left = 1 / math.sqrt(square), T[i, i:], row[i:]
            cosine, sine = kept[0] * inverse, left[0] * inverse
            for j in range(len(kept)):
                kept[j], left[j] = cosine * kept[j] + sine * left[j], cosine * left[j] - sine * kept[j]
