"""One tile of a product, of a Cholesky factor or of a triangular solve, held in vector registers.

A plant's matrices are so small that a BLAS call spends much of its time on checks and packing. It may also
start threads, and cannot take a sub-block from numba without a copy. Each operation is written twice: in
NumPy, which says what it does and runs when compiling is disabled, and as a numba intrinsic in LLVM
instructions, which suit any processor.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from streamslds.kernel.jit import DISABLED
from streamslds.kernel.packs import I32, I64, LANES, PACK, REAL, Operand, Writer
from streamslds.support.arrays import Array

# Cholesky has lost five digits when a pivot is this small a part of its diagonal entry.
_SAFE_PIVOT = 1e-5
# Sums of squares below this are not accurate in float64.
UNDERFLOW = 1e-290


def _operation(plain: Callable[..., Any], write: Callable[..., Any], result: Any = types.void) -> Any:
    """Return an operation for compiled code. `write` gets a `Writer`, and each array as an `Operand`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        writer = Writer(context, builder)
        arguments = []
        for i, kind in enumerate(signature.args[0]):
            value = builder.extract_value(values[0], i)
            arguments.append(Operand(writer, kind, value) if isinstance(kind, types.Array) else value)
        return write(writer, *arguments)

    def typed(_: Any, *arguments: Any) -> Any:
        return result(types.StarArgTuple.from_types([types.unliteral(kind) for kind in arguments])), generate

    return plain if DISABLED else intrinsic(typed)


def tile(rows: int, packs: int, *, squares: bool = False) -> Callable[..., None]:
    """Make the operation out[I, J] = keep · base[I, J] + sign · a[I, first:last] · b[first:last, J].

    I is `rows` rows from i and J is `packs · LANES` columns from j, and both stop at the edge of `out`.
    A tile of several packs must have room for its first. `base` is not read if `keep` is 0. The rows of
    `out`, `base` and `b` must be contiguous. With `squares`, the sum is of b[first:last, J]² and has no `a`.
    """

    def plain(*arguments: Any) -> None:
        out, base, a, b = np.atleast_2d(*arguments[:4])
        i, j, first, last, sign, keep = arguments[4:]
        down = slice(i, min(i + rows, len(out)))
        across = slice(j, min(j + packs * LANES, out.shape[1]))
        total = 0.0
        if last > first:
            right = b[first:last, across]
            total = sign * ((right**2).sum(axis=0) if squares else a[down, first:last] @ right)
        out[down, across] = total + keep * base[down, across] if keep else total

    def write(w: Writer, out: Operand, base: Operand, a: Operand, b: Operand, *scalars: Any) -> None:
        i, j, first, last, sign, keep = scalars
        columns = out.packs(j, packs)
        lines = out.rows(i, rows)
        sums = [[w.variable(PACK(None)) for _ in columns] for _ in lines]
        with w.loop(first, last) as k:
            right = [b.load(k, *column) for column in columns]
            for line, totals in zip(lines, sums, strict=True):
                left = None if squares else w.spread(a.scalar(line, k))
                for pack, total in zip(right, totals, strict=True):
                    w.accumulate(total, left or pack, pack)
        cells = [(sums[r][c], (lines[r], *columns[c])) for r in range(rows) for c in range(packs)]
        with w.if_then(w.fcmp_unordered("!=", sign, REAL(1))):
            for total, _ in cells:
                w.store(w.times(sign, w.load(total)), total)
        # All of `base` is read before `out` is written, so what is done twice gets the same values again.
        with w.if_then(w.fcmp_ordered("!=", keep, REAL(0))):
            for total, where in cells:
                w.accumulate(total, keep, base.load(*where))
        for total, where in cells:
            out.store(*where, w.load(total))

    return _operation(plain, write)


def _reduced(w: Writer, X: Operand, weight: Callable[[Any, Any], Any], i: Any, columns: list[Any]) -> Any:
    """Return variables with the tile of X from row i, less weight(row, k) times each row k above it."""
    lines = X.rows(i, LANES)
    sums = [[w.variable(X.load(line, *column)) for column in columns] for line in lines]
    with w.loop(I64(0), i) as k:
        above = [w.fneg(X.load(k, *column)) for column in columns]
        for line, totals in zip(lines, sums, strict=True):
            factor = w.spread(weight(line, k))
            for total, pack in zip(totals, above, strict=True):
                w.accumulate(total, factor, pack)
    return sums


def _factor_plainly(T: Array, i: int) -> bool:
    """Turn the diagonal tile at (i, i) into that of the Cholesky factor, and clear what is left of it.

    The factor's rows above i must be done. Return whether the pivots were safe.
    """
    stop = min(i + LANES, len(T))
    safe = True
    for r in range(i, stop):
        diagonal = T[r, r]
        row = T[r, r:stop] - T[:r, r] @ T[:r, r:stop]
        safe &= not row[0] < _SAFE_PIVOT * diagonal
        T[r, :r] = 0.0
        T[r, r:stop] = row / np.sqrt(row[0]) if diagonal > UNDERFLOW else 0.0
    return safe


def _write_factor(w: Writer, T: Operand, i: Any) -> Any:
    lines = T.rows(i, LANES)
    mask = T.mask(i)
    diagonals = [T.scalar(line, line) for line in lines]
    sums = [total for (total,) in _reduced(w, T, lambda line, k: T.scalar(k, line), i, [(i, mask)])]
    with w.loop(I64(0), i, LANES) as j:
        for line in lines:
            T.store(line, j, None, PACK(None))
    safe = w.variable(w.context.get_constant(types.boolean, True))
    with ExitStack() as inside:
        for r, (line, diagonal) in enumerate(zip(lines, diagonals, strict=True)):
            inside.enter_context(w.if_then(w.icmp_signed("<", w.add(i, I64(r)), T.height)))
            row = w.load(sums[r])
            pivot = w.extract_element(row, I32(r))
            fine = w.fcmp_unordered(">=", pivot, w.fmul(REAL(_SAFE_PIVOT), diagonal))
            w.store(w.and_(w.load(safe), fine), safe)
            # The next pivot waits for this division, but not for the square root.
            inverse = w.inverse(pivot, w.fcmp_ordered(">", diagonal, REAL(UNDERFLOW)))
            unit = w.times(w.fneg(inverse), row)
            for later in range(r + 1, LANES):
                w.accumulate(sums[later], w.extract_element(row, I32(later)), unit)
            done = w.times(w.llvm("sqrt.f64", REAL, inverse), row)
            T.store(line, i, mask, w.select(w.below(I64(r)), PACK(None), done))
    return w.load(safe)


def _substitute_plainly(X: Array, L: Array, i: int) -> None:
    """Solve `LANES` rows from i of L X' = X in place, for a lower triangular L with any strides.

    The rows above i must be done. Where L has 0 on its diagonal, the row becomes 0.
    """
    for r in range(i, min(i + LANES, len(X))):
        X[r] = (X[r] - L[r, :r] @ X[:r]) / L[r, r] if L[r, r] > 0 else 0.0


def _write_substitute(w: Writer, X: Operand, L: Operand, i: Any) -> None:
    lines = X.rows(i, LANES)
    diagonals = [L.scalar(line, line) for line in lines]
    inverses = [w.inverse(each, w.fcmp_ordered(">", each, REAL(0))) for each in diagonals]

    def solve(columns: list[Any]) -> None:
        sums = _reduced(w, X, L.scalar, i, columns)
        with ExitStack() as inside:
            for r, line in enumerate(lines):
                inside.enter_context(w.if_then(w.icmp_signed("<", w.add(i, I64(r)), X.height)))
                for earlier in range(r):
                    factor = w.spread(w.fneg(L.scalar(line, w.add(i, I64(earlier)))))
                    for total, done in zip(sums[r], sums[earlier], strict=True):
                        w.accumulate(total, factor, w.load(done))
                for total, (column, mask) in zip(sums[r], columns, strict=True):
                    w.store(w.times(inverses[r], w.load(total)), total)
                    X.store(line, column, mask, w.load(total))

    # Two packs at a time keep the processor busy, and one may be left over.
    with w.loop(I64(0), w.sub(X.width, I64(LANES)), 2 * LANES) as j:
        solve(X.packs(j, 2))
    last = w.and_(w.add(X.width, I64(LANES - 1)), I64(-2 * LANES))
    with w.if_then(w.icmp_signed("<", last, X.width)):
        solve(X.packs(last, 1))


def _scale_plainly(out: Array, source: Array, i: int, factor: float) -> None:
    """Set row i of `out` to `factor` times that of `source`, which may be longer."""
    out, source = np.atleast_2d(out, source)
    out[i] = factor * source[i, : out.shape[1]]


def _write_scale(w: Writer, out: Operand, source: Operand, i: Any, factor: Any) -> None:
    last = w.sub(out.width, I64(LANES))
    with w.if_else(w.icmp_signed(">=", last, I64(0))) as (wide, narrow):
        with wide:
            # The last pack may overlap the one before, so it is read first: `source` may be `out`.
            end = w.times(factor, source.load(i, last, None))
            with w.loop(I64(0), last, LANES) as j:
                out.store(i, j, None, w.times(factor, source.load(i, j, None)))
            out.store(i, last, None, end)
        with narrow:
            mask = out.mask(I64(0))
            out.store(i, I64(0), mask, w.times(factor, source.load(i, I64(0), mask)))


scale_row = _operation(_scale_plainly, _write_scale)
factor_tile = _operation(_factor_plainly, _write_factor, types.boolean)
substitute_tile = _operation(_substitute_plainly, _write_substitute)
