"""Checks of every tile against NumPy. Run as a program, it also writes the tiles as ARM assembly."""

import re

import numba
import numpy as np
from llvmlite import binding
from numpy.testing import assert_allclose, assert_array_equal

from streamslds.kernel import algebra, underflow
from streamslds.kernel.jit import Block, Int, Matrix, Real, compiled
from streamslds.kernel.packs import LANES

CHOLESKY, DIVIDE, SQUARES, COMBINE, SCALE, ORTHOGONALIZE = range(-6, 0)
GUARD = 12345.0


@compiled(Int, Matrix, Block, Block, Block, Real, Real)
def run(operation, whole, out, a, b, sign, keep):
    if operation == CHOLESKY:
        return algebra.cholesky(whole)
    if operation == DIVIDE:
        algebra.divide(whole, a)
    elif operation == SQUARES:
        algebra.squares(whole[0], sign, b, keep)
    elif operation == COMBINE:
        algebra.combine(whole[0, 1:-1], sign, a[0], b, keep)
    elif operation == SCALE:
        algebra.scaled(whole[0, 1:-1], sign, whole[0, 1:-1])
    elif operation == ORTHOGONALIZE:
        algebra.orthogonalize(whole, a)
    else:
        algebra.product(out, out, sign, a, b, operation, keep)
    return True


def check_products(rng):
    for _ in range(300):
        height, width, depth = rng.integers([1, 1, 0], [20, 10 * LANES + 20, 20])
        shape, sign, keep = rng.integers(4), *rng.choice([[1.0, 0.0], [-0.5, 0.0], [1.0, 1.0], [-1.0, 2.0]])
        a, b = rng.normal(size=(depth, height)).T, rng.normal(size=(depth, width))
        a = {algebra.A_UPPER: np.triu, algebra.A_LOWER: np.tril}.get(shape, np.asarray)(a)
        frame = np.full((height + 2, width + 2), GUARD)
        out = frame[1:-1, 1:-1]
        out[:] = rng.normal(size=out.shape) if keep else np.nan
        expected = sign * a @ b + (keep * out if keep else 0)
        run(shape, frame, out, a, b, sign, keep)
        part = np.triu if shape == algebra.OUT_UPPER else np.asarray
        assert_allclose(part(out), part(expected), rtol=0, atol=1e-13)
        assert (frame == GUARD).sum() == frame.size - out.size
        sums = np.ones((1, width))
        run(SQUARES, sums, out, a, b, sign, keep)
        assert_allclose(sums[0], sign * (b**2).sum(axis=0) + keep, rtol=0, atol=1e-13)
        row = np.array([[GUARD, *range(width), GUARD]])
        run(COMBINE, row, out, a, b, sign, keep)
        run(SCALE, row, out, a, b, 3.0, keep)
        combined = 3 * (sign * a[0] @ b + keep * np.arange(width))
        assert_allclose(row[0], [GUARD, *combined, GUARD], rtol=0, atol=1e-12)


def check_factors(rng):
    for size in range(1, 36):
        units, absent = 10 ** rng.uniform(-60, 60, size), rng.random(size) < 0.2
        Z = rng.normal(size=(2 * size + 3, size)) * ~absent
        expected = np.zeros((size, size))
        expected[np.ix_(~absent, ~absent)] = np.linalg.cholesky(Z[:, ~absent].T @ Z[:, ~absent]).T
        T = np.full((size, size + 3), GUARD)
        T[:, :size] = np.where(np.tri(size, k=-1), np.nan, (Z * units).T @ (Z * units))
        assert run(CHOLESKY, T, T, T, T, 0.0, 0.0)
        assert_allclose(T[:, :size] / units, expected, rtol=0, atol=1e-13)
        assert (T[:, size:] == GUARD).all()

        X = np.triu(rng.normal(size=(size, size + 5)))
        solved = X.copy()
        run(DIVIDE, solved, T, expected, T, 0.0, 0.0)
        assert_allclose((expected @ solved)[~absent], X[~absent], rtol=0, atol=1e-13)
        assert_array_equal(solved[absent], 0)

        # Rows of very different sizes, as a huge attack gives, leave nothing of the small ones in ZᵀZ.
        graded = Z * 10 ** np.sort(rng.uniform(0, 8, len(Z)) * (rng.random(len(Z)) < 0.2))[::-1, None]
        R, T = np.zeros((size, size)), np.full((size, size), GUARD)
        R[np.ix_(~absent, ~absent)] = np.linalg.qr(graded[:, ~absent], mode="r")
        run(ORTHOGONALIZE, T, T, graded * units, T, 0.0, 0.0)
        assert_allclose(T / units, np.sign(np.diag(R))[:, None] * R, rtol=1e-6, atol=1e-6)

        if size > 1:
            Z = rng.normal(size=(2 * size, size))
            Z[:, rng.integers(1, size)] = Z[:, 0] + 1e-4 * rng.normal(size=2 * size)
            assert not run(CHOLESKY, Z.T @ Z, T, T, T, 0.0, 0.0)


def arm_assembly(function):
    """Return a function, which must be compiled afresh to show its instructions, compiled for 64-bit ARM."""
    (instructions,) = numba.njit(function._types, _nrt=False)(function.__wrapped__).inspect_llvm().values()
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    machine = binding.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine()
    module = binding.parse_assembly(instructions)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return machine.emit_assembly(module)


if __name__ == "__main__":
    assert LANES == 4
    underflow.APPLIES = False  # as on ARM
    check_products(np.random.default_rng(1))
    check_factors(np.random.default_rng(1))
    for each in (run, algebra._tiled_product, algebra._tiled_combination):
        assert re.search(r"fmla\s+v\d+\.2d", arm_assembly(each))  # NEON's fused multiply and add
        print(each.__name__)
