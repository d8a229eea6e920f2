"""Sparse Bayesian learning: one variance γ for each input at each sample."""

import math
from dataclasses import dataclass

import numpy as np

from streamslds.arrays import Array
from streamslds.kernel import passes
from streamslds.kernel.jit import Flag, Int, Vector, compiled
from streamslds.kernel.passes import ALLOWED, BUFFERS, VARIANCE, Buffers, Q, S
from streamslds.kernel.window import Window, visibility
from streamslds.methods.options import Iterative, keep
from streamslds.results import Result

# Variances, in units of 1 / visibility. The floor lets an input that was pruned too early come back.
_START, _FLOOR = 10.0, 0.1
# After this many updates a sample is mature, and a weak input needs q²/s above `_STRICT` to stay.
_MATURE, _STRICT = 30, 4.0
# Streaming leaves old samples alone, and so reuses their gains, while Σ|Δγ|·s stays below this.
_SETTLED = 0.2


@dataclass(frozen=True, kw_only=True)
class SBL(Iterative):
    """Learns the variances from the data, so that those of inactive inputs fall towards zero.

    The paper's EM update, γ ← û² + var u, is safe but slow, and faster rules prune a new sample's
    inputs before later samples have spoken. So γ grows by MacKay's rule, γ ← γ q²/s, and shrinks by
    the EM step, taken up to four times over and against a higher bar as the sample matures.

    Args:
        sweeps: Passes over the window for each sample, when streaming.
        iterations: The most passes over a whole record.
        tolerance: A whole record has converged when a pass changes û by less than this part.
            0 runs exactly `iterations` passes.
        em: Run the paper's plain EM from γ = 1 on a whole record. The result then depends on the units.
    """

    name = "sbl"
    sweeps: int = 1
    iterations: int = 300
    tolerance: float = 1e-3
    em: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        keep(self, em=bool(self.em))

    def prepare(self, window: Window) -> None:
        if self.em and window.lag:
            raise ValueError("em=True is for whole records: use smooth")
        window.memory["visibility"] = visibility(window.model).copy()

    def advance(self, window: Window) -> None:
        _advance(
            window.buffers, window.first, window.stop, window.lag, window.memory["visibility"], self.sweeps
        )

    def fit(self, window: Window) -> Result:
        b, stop, yardstick = window.buffers, window.stop, window.memory["visibility"]
        if self.em:
            window.variance = 1.0
            window.sweep()
        else:
            _begin(b, 0, 0, stop, yardstick)
        for iteration in range(2, self.iterations + 1):
            before = window.u.copy()
            if self.em:
                window.variance = before**2 + window.u_variance
            else:
                _update(b, 0, stop, iteration // 2, False, yardstick)
            window.sweep()
            change, size = (np.sum(u**2 * yardstick) for u in (window.u - before, window.u))
            if change < self.tolerance**2 * max(size, stop) and (self.em or iteration >= 2 * _MATURE):
                return window.result(iterations=iteration)
        return window.result(converged=False, iterations=self.iterations)


@compiled(BUFFERS, Int, Int, Int, Vector)
def _begin(b: Buffers, first: int, new: int, stop: int, yardstick: Array) -> None:
    """Give the rows from `new` their first variances, and sweep the rows from `first`.

    A row far louder than its variances allow is scaled up as a whole and swept again. Letting each
    input grow by itself would pick a support from an estimate that is not yet sparse.
    """
    for k in range(new, stop):
        for j in range(len(yardstick)):
            b.inputs[VARIANCE, k, j] = _START / yardstick[j] if yardstick[j] > 0 else 0.0
    for again in (True, False):
        passes.sweep(b, first, stop, -1)
        loud = False
        for k in range(first, stop if again else first):
            gamma, q, s = b.inputs[VARIANCE, k], b.inputs[Q, k], b.inputs[S, k]
            found = expected = 0.0
            for j in range(len(gamma)):
                found += gamma[j] * q[j] ** 2
                expected += gamma[j] * s[j]
            if found > 2 * expected > 0:
                loud = True
                for j in range(len(gamma)):
                    gamma[j] *= found / expected if s[j] > 0 else 1.0
        if not loud:
            break


@compiled(BUFFERS, Int, Int, Int, Flag, Vector)
def _update(b: Buffers, first: int, stop: int, age: int, streaming: bool, yardstick: Array) -> None:
    """Update the variances from the last sweep. The newest row has had `age` updates."""
    changed, proposal = not streaming, b.wide[0]
    for k in range(first, stop):
        gamma, q, s, allowed = b.inputs[VARIANCE, k], b.inputs[Q, k], b.inputs[S, k], b.inputs[ALLOWED, k]
        maturity = min((age + (stop - 1 - k if streaming else 0)) / _MATURE, 1.0)
        change = 0.0
        for j in range(len(gamma)):
            share = min(gamma[j] * s[j], 1.0)
            ratio = q[j] ** 2 / (s[j] * (1 + (_STRICT - 1) * maturity * (1 - share)))
            shrink = 1 + share * (ratio - 1)
            shrink *= shrink if maturity > 0.15 else 1.0
            shrink *= shrink if maturity > 0.6 else 1.0
            floor = _FLOOR / (yardstick[j] if yardstick[j] > 0 else s[j])
            new = max(gamma[j] * (ratio if ratio > 1 else shrink), floor)
            proposal[j] = new if s[j] > 0 and allowed[j] > 0 and new < math.inf else gamma[j]
            change += abs(proposal[j] - gamma[j]) * s[j]
        changed |= change > _SETTLED
        if changed:
            for j in range(len(gamma)):
                gamma[j] = proposal[j]


@compiled(BUFFERS, Int, Int, Int, Vector, Int)
def _advance(b: Buffers, first: int, stop: int, lag: int, yardstick: Array, sweeps: int) -> None:
    # The two newest rows, because an input with no feed-through first shows one sample late.
    _begin(b, max(first, stop - 2), stop - 1, stop, yardstick)
    for _ in range(sweeps):
        _update(b, first, stop, 0, True, yardstick)
        passes.sweep(b, first, stop, stop - lag)
