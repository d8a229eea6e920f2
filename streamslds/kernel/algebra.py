"""Matrix products and triangular factors for compiled code. All work in place, and take views without a copy.

Each is a loop over the tiles of `tile.py`.
"""

import math

import numpy as np

from streamslds.kernel.jit import Block, Flag, Int, Matrix, Real, Strided, Vector, compiled, subroutine
from streamslds.kernel.packs import LANES
from streamslds.kernel.slices import columns, rows
from streamslds.kernel.tile import UNDERFLOW, factor_tile, scale_row, substitute_tile, tile
from streamslds.support.arrays import Array

# What a product may assume, to save work: nothing; that `a` is upper or lower triangular; or that only the
# upper triangle of `out` is wanted.
FULL, A_UPPER, A_LOWER, OUT_UPPER = range(4)

# Tiles by their rows and packs. The processor stays busy with eight or more sums in its registers.
_tile_4x3 = tile(4, 3)
_tile_4x2 = tile(4, 2)
_tile_4x1 = tile(4, 1)
_tile_6x2 = tile(6, 2)
_tile_8x1 = tile(8, 1)
_tile_1x8 = tile(1, 8)
_tile_1x4 = tile(1, 4)
_tile_1x1 = tile(1, 1)
_squares_1x4 = tile(1, 4, squares=True)
_squares_1x1 = tile(1, 1, squares=True)


def aligned(*shape: int) -> Array:
    """Return zeros with at least so many columns, and each row at the start of a 64-byte cache line."""
    shape = (*shape[:-1], shape[-1] + -shape[-1] % 8)
    spare = np.zeros(math.prod(shape) + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + math.prod(shape)].reshape(shape)


@subroutine(Block, Block, Real, Block, Block, Int, Real)
def _tiled_product(out: Array, base: Array, sign: float, a: Array, b: Array, shape: int, keep: float) -> None:
    """Cover `out` with bands of rows, and each band with tiles."""
    height, width = out.shape
    i = 0
    while i < height:
        j = i if shape == OUT_UPPER else 0
        if i == 0 and height > 4 and 0 < height % 4 <= 2 and shape != A_UPPER and width > LANES:
            band = 6  # One or two rows left over at the bottom would cost as much as four.
        elif width - j <= LANES and height - i > 4:
            band = 8
        else:
            band = 4
        # The columns of `a` that can be other than zero in this band.
        first = i if shape == A_UPPER else 0
        last = min(i + band, len(b)) if shape == A_LOWER else len(b)

        while band == 6 and width - j > LANES:
            _tile_6x2(out, base, a, b, i, j, first, last, sign, keep)
            j += 2 * LANES
        # Four packs are left to be done as two and two, since three and one would be slower.
        while width - j > 4 * LANES or 2 * LANES < width - j <= 3 * LANES:
            _tile_4x3(out, base, a, b, i, j, first, last, sign, keep)
            j += 3 * LANES
        if width - j > LANES:
            while j < width:
                _tile_4x2(out, base, a, b, i, j, first, last, sign, keep)
                j += 2 * LANES
        elif j < width and band == 4:
            _tile_4x1(out, base, a, b, i, j, first, last, sign, keep)
        elif j < width:
            _tile_8x1(rows(out, 0, min(i + band, height)), base, a, b, i, j, first, last, sign, keep)
        i += band


@compiled(Block, Block, Real, Block, Block, Int, Real, inline=True)
def product(out: Array, base: Array, sign: float, a: Array, b: Array, shape: int, keep: float) -> None:
    """Set out = sign · a b + keep · base. Only `a` may be a transposed view."""
    if len(out) <= 4 and out.shape[1] <= LANES:
        _tile_4x1(out, base, a, b, 0, 0, 0, len(b), sign, keep)
    else:
        _tiled_product(out, base, sign, a, b, shape, keep)


@compiled(Block, Block, Block, Int, inline=True)
def multiply(out: Array, a: Array, b: Array, shape: int) -> None:
    """Set out = a b."""
    product(out, out, 1.0, a, b, shape, 0.0)


@subroutine(Vector, Real, Strided, Block, Real)
def _tiled_combination(out: Array, sign: float, weights: Array, matrix: Array, keep: float) -> None:
    j = 0
    while len(out) - j > 4 * LANES:
        _tile_1x8(out, out, weights, matrix, 0, j, 0, len(matrix), sign, keep)
        j += 8 * LANES
    if len(out) - j >= LANES:
        _tile_1x4(out, out, weights, matrix, 0, j, 0, len(matrix), sign, keep)
    elif j < len(out):
        _tile_1x1(out, out, weights, matrix, 0, j, 0, len(matrix), sign, keep)


@compiled(Vector, Real, Strided, Block, Real, inline=True)
def combine(out: Array, sign: float, weights: Array, matrix: Array, keep: float) -> None:
    """Set out = sign · weightsᵀ matrix + keep · out."""
    if len(out) <= LANES:
        _tile_1x1(out, out, weights, matrix, 0, 0, 0, len(matrix), sign, keep)
    else:
        _tiled_combination(out, sign, weights, matrix, keep)


@compiled(Vector, Vector, inline=True)
def dot(a: Array, b: Array) -> float:
    """Return aᵀb. `b` may be the longer."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled(Vector, Real, Vector, inline=True)
def scaled(out: Array, factor: float, vector: Array) -> None:
    """Set out = factor · vector."""
    scale_row(out, vector, 0, factor)


@compiled(Block, Block, inline=True)
def copy(out: Array, matrix: Array) -> None:
    """Set out = matrix."""
    for i in range(len(out)):
        scale_row(out, matrix, i, 1.0)


@compiled(Vector, Real, Block, Real, inline=True)
def squares(out: Array, sign: float, matrix: Array, keep: float) -> None:
    """Set out = sign · diag(matrixᵀ matrix) + keep · out."""
    for j in range(0, len(out), 4 * LANES):
        if len(out) - j > LANES:
            _squares_1x4(out, out, out, matrix, 0, j, 0, len(matrix), sign, keep)
        else:
            _squares_1x1(out, out, out, matrix, 0, j, 0, len(matrix), sign, keep)


@subroutine(Matrix, returns=Flag)
def cholesky(T: Array) -> bool:
    """Turn the upper triangle of a covariance into its factor T; give up if digits would be lost.

    Here and in `orthogonalize`, T may have spare columns.
    """
    size = len(T)
    for i in range(0, size, LANES):
        if not factor_tile(columns(T, 0, size), i):
            return False
        if i + LANES < size:
            substitute_tile(columns(T, i + LANES, size), T.T, i)
    return True


@subroutine(Matrix, Block)
def divide(X: Array, T: Array) -> None:
    """Set X = T⁻¹X, for upper triangular T and X. A row where T has 0 on its diagonal becomes 0."""
    size = len(X)
    # Read backwards, an upper triangle is a lower one.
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
        panel = columns(Z, first, stop)
        rest = columns(Z, stop, size)
        shares = columns(rows(T, first, stop), stop, size)

        # Make the panel's columns orthogonal. T gets their products, and on its diagonal their squares.
        for i in range(first, stop):
            combine(rows(T[i], first, stop), 1.0, Z.T[i], panel, 0.0)
            inverse = _inverse(T[i, i])
            for k in range(len(Z) if i + 1 < stop else 0):
                share = Z[k, i] * inverse
                for j in range(i + 1, stop):
                    Z[k, j] -= share * T[i, j]

        # Take the panel out of the later columns.
        multiply(shares, panel.T, rest, FULL)
        for i in range(first, stop):
            row = rows(T[i], stop, size)
            combine(row, -1.0, rows(T[i], first, i), rows(shares, 0, i - first), 1.0)
            scaled(row, _inverse(T[i, i]), row)
        product(rest, rest, -1.0, panel, shares, FULL, 1.0)

        # Scale each row as if its column had length 1.
        for i in range(first, stop):
            length = math.sqrt(T[i, i]) if T[i, i] > UNDERFLOW else 0.0
            inside = rows(T[i], i, stop)
            scaled(inside, 1 / length if length else 0.0, inside)
            beyond = rows(T[i], stop, size)
            scaled(beyond, length, beyond)
            for j in range(i):
                T[i, j] = 0.0


@compiled(Real)
def _inverse(square: float) -> float:
    return 1 / square if square > UNDERFLOW else 0.0
