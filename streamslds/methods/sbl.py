"""Sparse Bayesian learning: one variance γ for each input at each sample."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamslds.kernel import passes
from streamslds.kernel.algebra import dot
from streamslds.kernel.estimates import Result
from streamslds.kernel.jit import Flag, Int, Matrix, Real, compiled, ready, subroutine
from streamslds.kernel.passes import BUFFERS, VARIANCE, Buffers, Q, S
from streamslds.kernel.window import Loop, Window, visibility
from streamslds.methods.options import Iterative, keep
from streamslds.methods.yardstick import LOUDEST, ceiling, delays, ratio
from streamslds.support.arrays import Array

# Variances, in units of 1 / visibility. The floor lets an input that was pruned too early come back.
_START = 10.0
_FLOOR = 0.1
# After this many updates a sample is mature, and a weak input needs q²/s above `_STRICT` to stay.
_MATURE = 30
_STRICT = 4.0
# Streaming leaves old samples alone, and so reuses their gains, while Σ|Δγ|·s a sensor is below this.
_SETTLED = 0.03
# A half-mature sample whose inputs still use up this share of its readings gets `_EXTRA` more sweeps.
_CROWDED = 0.9
_EXTRA = 2
# Passes over the newest rows alone, for each factor of ten by which a sample outgrew its variances.
_PASSES_A_DECADE = 1.5
# The rows of what the rule knows about each input.
_VISIBILITY, _DELAY, _MOST = range(3)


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
        if window.lag:
            ready(_advance)
        model = window.model
        window.memory["inputs"] = np.array([visibility(model), delays(model), ceiling(model)])

    def advance(self, window: Window) -> None:
        facts = window.memory["inputs"]
        ready(_advance)(window.buffers, window.first, window.stop, window.lag, facts, self.sweeps)

    def loop(self, window: Window) -> Loop | None:
        if type(self).advance is not SBL.advance:
            return None
        return partial(ready(_loop), window.memory["inputs"], self.sweeps)

    def fit(self, window: Window) -> Result:
        b = window.buffers
        stop = window.stop
        facts = window.memory["inputs"]
        yardstick = facts[_VISIBILITY]
        window.variance = 1.0 if self.em else ratio(np.full_like(yardstick, _START), yardstick)
        window.sweep()
        if not self.em and max(_amplify(b, 0, k, stop, facts) for k in range(stop)) > 1:
            window.sweep()
        for iteration in range(2, self.iterations + 1):
            before = window.u.copy()
            if self.em:
                window.variance = before**2 + window.u_variance
            else:
                _update(b, 0, stop, iteration // 2, False, facts)
            window.sweep()
            change, size = (np.sum(u**2 * yardstick) for u in (window.u - before, window.u))
            if change < self.tolerance**2 * max(size, stop) and (self.em or iteration >= 2 * _MATURE):
                return window.result(iterations=iteration)
        return window.result(converged=False, iterations=self.iterations)


@subroutine(BUFFERS, Int, Int, Int, Matrix, returns=Real)
def _amplify(b: Buffers, first: int, k: int, stop: int, facts: Array) -> float:
    """Scale up the variances of all the inputs that sample k first shows, if it is far too loud for them.

    Letting each grow by itself would pick a support from an estimate that is not yet sparse.
    Return the factor.
    """
    gamma = b.inputs[VARIANCE]
    q = b.inputs[Q]
    s = b.inputs[S]
    found = expected = 0.0
    for j in range(facts.shape[1]):
        row = k - int(facts[_DELAY, j])
        if row >= first:
            found += gamma[row, j] * q[row, j] * q[row, j]
            expected += gamma[row, j] * s[row, j]
    if not found > 2 * expected > 0:
        return 1.0
    factor = min(found / expected, LOUDEST)
    for j in range(facts.shape[1]):
        row = k - int(facts[_DELAY, j])
        if row >= first and s[row, j] > 0 and facts[_VISIBILITY, j] > 0:
            most = LOUDEST / facts[_VISIBILITY, j]
            gamma[row, j] = max(gamma[row, j], min(gamma[row, j] * factor, most))
    return factor


@subroutine(BUFFERS, Int, Int, Int, Flag, Matrix)
def _update(b: Buffers, first: int, stop: int, age: int, streaming: bool, facts: Array) -> None:
    """Update the variances from the last sweep. The newest row has had `age` updates."""
    changed = not streaming
    proposal = b.wide[0]
    yardstick = facts[_VISIBILITY]
    for k in range(first, stop):
        gamma = b.inputs[VARIANCE, k]
        q = b.inputs[Q, k]
        s = b.inputs[S, k]
        maturity = min((age + (stop - 1 - k if streaming else 0)) / _MATURE, 1.0)
        change = 0.0
        for j in range(len(gamma)):
            share = min(gamma[j] * s[j], 1.0)
            surprise = q[j] * q[j] / (s[j] * (1 + (_STRICT - 1) * maturity * (1 - share)))
            shrink = 1 + share * (surprise - 1)
            shrink *= shrink if maturity > 0.15 else 1.0
            shrink *= shrink if maturity > 0.6 else 1.0
            floor = _FLOOR / (yardstick[j] if yardstick[j] > 0 else s[j])
            new = min(max(gamma[j] * (surprise if surprise > 1 else shrink), floor), facts[_MOST, j])
            proposal[j] = new if s[j] > 0 else gamma[j]
            change += abs(proposal[j] - gamma[j]) * s[j]
        changed |= change > _SETTLED * b.J.shape[1]
        if changed:
            for j in range(len(gamma)):
                gamma[j] = proposal[j]


@subroutine(BUFFERS, Int, Int, Int, Matrix, Int)
def _advance(b: Buffers, first: int, stop: int, lag: int, facts: Array, sweeps: int) -> None:
    """Start the newest row's variances, fit them to its readings, then update and sweep the whole window."""
    gamma = b.inputs[VARIANCE]
    young = stop - 2
    for j in range(facts.shape[1]):
        gamma[stop - 1, j] = _START / facts[_VISIBILITY, j] if facts[_VISIBILITY, j] > 0 else 0.0
        shown = stop - 1 - int(facts[_DELAY, j])
        young = min(young, shown - 1)
        # An input that was active at the last two samples probably still is.
        for row in range(shown, stop if shown - 2 >= first else shown):
            gamma[row, j] = max(gamma[row, j], min(gamma[shown - 1, j], gamma[shown - 2, j]))
    young = max(young, first)
    passes.sweep(b, young, stop, passes.NO_ROW)
    loudness = max(_amplify(b, young, stop - 2, stop, facts), _amplify(b, young, stop - 1, stop, facts))
    if loudness > 1:
        # Until the loud inputs stand alone, the others take a share, and the filtered state is off.
        for _ in range(int(_PASSES_A_DECADE * math.log10(loudness))):
            passes.sweep(b, young, stop, passes.NO_ROW)
            _update(b, young, stop, 0, False, facts)
        passes.sweep(b, young, stop, passes.NO_ROW)
    for i in range(sweeps + _EXTRA):
        _update(b, first, stop, 0, True, facts)
        passes.sweep(b, first, stop, stop - lag)
        crowded = 0
        for k in range(first, stop - _MATURE // 2):
            crowded += dot(gamma[k], b.inputs[S, k]) > _CROWDED * b.J.shape[1]
        # A hard stretch gains from more sweeps; a window that is crowded throughout does not.
        if i + 1 >= sweeps and not 0 < crowded < stop - _MATURE // 2 - first:
            break


@compiled(Matrix, Int, BUFFERS, Int, Int, Matrix, Matrix)
def _loop(facts: Array, sweeps: int, b: Buffers, stop: int, lag: int, samples: Array, out: Array) -> None:
    for k in range(len(samples)):
        passes.append(b, stop, samples[k], 0)
        stop += 1
        _advance(b, max(stop - lag, 0), stop, lag, facts, sweeps)
        passes.deliver(b, stop, lag, out[k])
