"""Expectation propagation for `spike-slab`: the steps between two smoothing passes.

Each input at each sample has a Gaussian *site* N(μ, γ), which stands in for its true prior in the pass.
Taking the site out of the posterior leaves what all else says of that input: a likelihood with precision
λ = s / (1 − γs) and information h = (q + μs) / (1 − γs). Times the true prior, that gives a mean and a
variance, and the site moves towards the Gaussian that would have given the same.

Plain expectation propagation diverges when sensors are few. Three departures keep it from that, and none
of them matters once every input is clearly on or off: a site is never wider than the slab, its mean is
within two of its standard deviations of zero, and doubt about one input widens the other sites of its sample.

Everything here is in noise units, apart from the window's own buffers.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from streamslds.arrays import Array
from streamslds.kernel.jit import Int, Matrix, Real, Vector, compiled
from streamslds.kernel.passes import ALLOWED, BUFFERS, MEAN, U_MEAN, U_VARIANCE, VARIANCE, Buffers, Q, S
from streamslds.kernel.window import Window
from streamslds.methods.yardstick import noise

# The part of the way that a site moves in one step, when it widens and when it narrows.
_WIDEN, _NARROW = 0.3, 0.6
# The farthest that a site's mean may be from zero, in the site's standard deviations.
_REACH = 2.0
# How much of a sample's doubt goes to each site, before and after its mean is set; and the most it can be.
_MATCHED, _UNMATCHED, _MOST_DOUBT = 0.4, 0.3, 0.5
# The weight of the slab's tail, which takes an input far larger than those seen so far.
_TAIL = 1e-3
# A slab narrower than this could not be told from the spike. The kernel resolves none wider.
_NARROWEST, _WIDEST = 4.0, 1e13
# An input's slab is its own once it has been active so many times; before that, it is like the others'.
_OWN = 20.0
# A stream's counts fade by this factor a sample, once that sample has left the window.
_FADE = 0.98


class Beliefs(NamedTuple):
    """Views of what the method keeps in a window."""

    # One row a sample, one column an input.
    probability: Array  # of being active
    before: Array  # the same for the sample before, from readings up to that one
    energy: Array  # the expected square, counted where active
    site_mean: Array  # where the site is heading; a variance of 0 means not weighed yet
    site_variance: Array
    # One row a sample: the expected numbers of inputs that stayed on, stopped, started and stayed off.
    moves: Array
    # One entry an input.
    unit: Array  # the noise's standard deviation
    slab: Array  # the slab's variance
    newest: Array  # `probability` at the newest sample
    past_active: Array  # the faded sums of `probability` and `energy` over the samples that have left
    past_energy: Array
    # The faded sum of `moves`; and the chances of being active after an inactive and an active sample.
    past_moves: Array
    rates: Array


BELIEFS = numba.typeof(Beliefs(*[np.zeros((1, 1))] * 6, *[np.zeros(1)] * 7))


@compiled(Real, Real, Real, inner=True)
def _slab(variance: float, precision: float, information: float) -> tuple[float, float]:
    """Return the likelihood ratio of active to inactive, and the slab variance that applies.

    The tail is a second slab as wide as the evidence asks, whose weight falls as it widens.
    """
    square = information**2
    widening = 1 + variance * precision
    log_ratio = 0.5 * square * variance / widening
    if square > precision * widening > 0:
        wide = min((square / precision - 1) / precision, _WIDEST)
        gain = 0.5 * square * wide / (1 + wide * precision) - log_ratio
        odds = _TAIL * math.exp(min(gain, 200.0))
        odds *= math.sqrt(variance * widening / (wide * (1 + wide * precision)))
        variance += (wide - variance) * odds / (1 + odds)
        log_ratio += math.log1p(odds)
    return math.exp(min(log_ratio, 200.0)) / math.sqrt(widening), variance


@compiled(Matrix, Matrix, Matrix, Matrix, Matrix, Vector)
def follow(
    probability: Array, before: Array, moves: Array, ratio: Array, allowed: Array, rates: Array
) -> None:
    """Run each input's two-state Markov chain forward from `before[0]`, and back.

    `ratio` holds the likelihood ratios of active to inactive. Only `allowed` entries count in `moves`.
    """
    (rows, m), start, stay = ratio.shape, rates[0], rates[1]
    for k in range(rows):
        for j in range(m):
            if k:
                before[k, j] = probability[k - 1, j]
            expected = start + (stay - start) * before[k, j]
            probability[k, j] = expected * ratio[k, j] / (expected * ratio[k, j] + (1 - expected))
    for k in range(rows - 1, -1, -1):
        moves[k] = 0.0
        for j in range(m):
            active, expected = probability[k, j], start + (stay - start) * before[k, j]
            stayed = active * before[k, j] * stay / expected
            stopped = (1 - active) * before[k, j] * (1 - stay) / (1 - expected)
            if allowed[k, j]:
                moves[k, 0] += stayed
                moves[k, 1] += stopped
                moves[k, 2] += active - stayed
                moves[k, 3] += 1 - active - stopped
                if k:
                    probability[k - 1, j] = min(stayed + stopped, 1.0)


@compiled(BUFFERS, Int, BELIEFS, Int, numba.float64[:, :, ::1])
def weigh(b: Buffers, first: int, beliefs: Beliefs, oldest: int, work: Array) -> None:
    """From the last sweep, update the beliefs of the window's rows from `oldest` on, and `u_variance`."""
    rows, m = beliefs.probability.shape
    precision, information, ratio, slab = work[0], work[1], work[2], work[3]
    for k in range(oldest, rows):
        row = b.inputs[:, first + k]
        for j in range(m):
            unit, s = beliefs.unit[j], row[S, j]
            rest = max(1 - row[VARIANCE, j] * s, 1 / _WIDEST)
            precision[k, j] = s * unit**2 / rest
            information[k, j] = max(min((row[Q, j] + row[MEAN, j] * s) * unit / rest, 1e100), -1e100)
            ratio[k, j], slab[k, j] = _slab(beliefs.slab[j], precision[k, j], information[k, j])
            ratio[k, j] *= row[ALLOWED, j]
    follow(
        beliefs.probability[oldest:],
        beliefs.before[oldest:],
        beliefs.moves[oldest:],
        ratio[oldest:rows],
        b.inputs[ALLOWED, first + oldest : first + rows],
        beliefs.rates,
    )
    for j in range(m):
        beliefs.newest[j] = beliefs.probability[rows - 1, j]

    for k in range(oldest, rows):
        row, doubt = b.inputs[:, first + k], 0.0
        for j in range(m):
            active, spread = beliefs.probability[k, j], slab[k, j] / (1 + slab[k, j] * precision[k, j])
            doubt += active * (1 - active) * information[k, j] ** 2 * spread / m
        doubt = min(doubt, _MOST_DOUBT)
        for j in range(m):
            active, lam, h = beliefs.probability[k, j], precision[k, j], information[k, j]
            spread = slab[k, j] / (1 + slab[k, j] * lam)
            size = h * spread
            mean, variance = active * size, active * (spread + (1 - active) * size**2)
            passed = row[U_MEAN, j] / beliefs.unit[j]
            row[U_VARIANCE, j] = (variance + (mean - passed) ** 2) * beliefs.unit[j] ** 2
            if not active:
                beliefs.energy[k, j] = beliefs.site_mean[k, j] = beliefs.site_variance[k, j] = 0.0
                continue
            # The slab learns no size that the pass does not bear out, or the two would feed each other.
            beliefs.energy[k, j] = active * min(spread + min(size**2, (passed / active) ** 2), _WIDEST)

            # The pass gives û = μ + γ · pull. Whatever γ is chosen, μ makes that equal to `mean`.
            pull = h * ((1 - active) + active / (1 + slab[k, j] * lam))
            gamma = variance / max(1 - lam * variance, variance / slab[k, j]) + _MATCHED * doubt * spread
            if (gamma * pull - mean) ** 2 > _REACH**2 * gamma and gamma * abs(pull) > abs(mean):
                gamma = ((_REACH + math.sqrt(_REACH**2 + 4 * pull * mean)) / (2 * pull)) ** 2
            beliefs.site_mean[k, j] = mean - gamma * pull
            beliefs.site_variance[k, j] = gamma + _UNMATCHED * doubt * spread


@compiled(BUFFERS, Int, BELIEFS, Int, Real)
def move(b: Buffers, first: int, beliefs: Beliefs, oldest: int, pace: float) -> int:
    """Move the sites from row `oldest` on. Return the first row with an input that was never weighed.

    Such an input keeps the variance it was given from outside, if that is more than the prior's.
    """
    (rows, m), start, stay = beliefs.probability.shape, beliefs.rates[0], beliefs.rates[1]
    unseen = rows
    for k in range(rows - 1, oldest - 1, -1):
        mu, gamma, allowed = (
            b.inputs[MEAN, first + k],
            b.inputs[VARIANCE, first + k],
            b.inputs[ALLOWED, first + k],
        )
        for j in range(m):
            unit, target = beliefs.unit[j], beliefs.site_variance[k, j] * beliefs.unit[j] ** 2
            if target:
                part = pace * (_WIDEN if target > gamma[j] else _NARROW)
                gamma[j] += part * (target - gamma[j])
                mu[j] += part * (beliefs.site_mean[k, j] * unit - mu[j])
            elif allowed[j]:
                expected = start + (stay - start) * beliefs.before[k, j]
                gamma[j] = min(max(gamma[j], expected * beliefs.slab[j] * unit**2), _WIDEST * unit**2)
                unseen = k
    return unseen


@compiled(BELIEFS, Real, Matrix)
def learn(beliefs: Beliefs, most: float, work: Array) -> None:
    """Set the chain's rates and the slabs' variances by an EM step; `most` limits the rate of starts.

    Weak priors keep them sensible where nothing was active. Sizes are pooled as logarithms, so that
    one huge attack does not dull the other inputs for long.
    """
    rows, m = beliefs.probability.shape
    stayed, stopped, started, idle = beliefs.past_moves
    for k in range(rows):
        moves = beliefs.moves[k]
        stayed, stopped, started, idle = (
            stayed + moves[0],
            stopped + moves[1],
            started + moves[2],
            idle + moves[3],
        )
    beliefs.rates[0] = min(max((started + 0.1) / (started + idle + 10), 1e-4), most)
    beliefs.rates[1] = min(max((stayed + 0.5) / (stayed + stopped + 1), 1e-3), 0.99)

    count, own = work[0], work[1]
    for j in range(m):
        count[j], own[j] = beliefs.past_active[j], beliefs.past_energy[j]
    for k in range(rows):
        for j in range(m):
            count[j] += beliefs.probability[k, j]
            own[j] += beliefs.energy[k, j]
    total, weight = math.log(10.0), 1.0
    for j in range(m):
        own[j] = math.log(own[j] / count[j]) if own[j] > 0 else 0.0
        total, weight = total + count[j] * own[j], weight + count[j]
    for j in range(m):
        pooled = (_OWN * total / weight + count[j] * own[j]) / (_OWN + count[j])
        beliefs.slab[j] = max(math.exp(pooled), _NARROWEST)


@compiled(BELIEFS)
def retire(beliefs: Beliefs) -> None:
    """Keep the counts of the window's oldest sample, which is about to leave."""
    for j in range(len(beliefs.slab)):
        beliefs.past_active[j] = _FADE * beliefs.past_active[j] + beliefs.probability[0, j]
        beliefs.past_energy[j] = _FADE * beliefs.past_energy[j] + beliefs.energy[0, j]
    for i in range(4):
        beliefs.past_moves[i] = _FADE * beliefs.past_moves[i] + beliefs.moves[0, i]


class Propagation:
    """The steps above on one window, as it stands until the next sample."""

    def __init__(self, window: Window) -> None:
        self.window = window
        self.beliefs = Beliefs(
            *map(window.track, Beliefs._fields[:5]),
            window.track("moves", 4),
            *(window.memory[name] for name in Beliefs._fields[6:]),
        )
        self._work = np.empty((4, max(len(window), 2), window.model.m))[:, :]

    @staticmethod
    def prepare(window: Window) -> None:
        m = window.model.m
        window.memory |= {name: np.zeros(m) for name in ("newest", "past_active", "past_energy", "slab")}
        window.memory |= {"unit": noise(window.model).copy(), "past_moves": np.zeros(4), "rates": np.zeros(2)}
        Propagation(window).learn()

    def weigh(self, newest: int | None = None) -> None:
        window = self.window
        window.sweep(newest)
        weigh(window.buffers, window.first, self.beliefs, self._oldest(newest), self._work)

    def move(self, newest: int | None = None, pace: float = 1.0) -> int:
        window = self.window
        return len(window) - move(window.buffers, window.first, self.beliefs, self._oldest(newest), pace)

    def learn(self) -> None:
        model = self.window.model
        learn(self.beliefs, 0.5 * model.p / max(model.m, model.p), self._work[0])

    def retire(self) -> None:
        retire(self.beliefs)

    def _oldest(self, newest: int | None) -> int:
        return 0 if newest is None else max(len(self.window) - newest, 0)
