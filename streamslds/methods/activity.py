"""The prior of `spike-slab`, and how it is learned.

An input is inactive (exactly zero) or active (drawn from a Gaussian slab), by a two-state Markov chain.
All inputs share the chain's rates. Sizes are in noise units.
"""

import math
from typing import NamedTuple, Self

import numba
import numpy as np

from streamslds.kernel.jit import Int, Matrix, Real, compiled
from streamslds.kernel.window import Window
from streamslds.support.arrays import Array

# The slab's variance before anything is seen, and the least that can be told from the spike.
_FIRST_SLAB = 30.0
_NARROWEST = 4.0
# An input's slab is half its own, half like the others', once it has been active so many times.
_OWN = 10.0
# The chain never rules out a start or a stop.
_RAREST_START = 1e-4
_RAREST_STAY = 1e-3
_SUREST_STAY = 0.99
# A stream's counts fade by this factor a sample, once their sample has left the window.
_FADE = 0.96

# The entries of `Activity.rates`, and the columns of `Activity.moves`.
START, STAY = range(2)
_STAYED, _STOPPED, _STARTED, _IDLE = range(4)


class Activity(NamedTuple):
    """Views of a window's tracks, one row a sample, and of its memory."""

    probability: Array  # that each input is active
    before: Array  # the same for the sample before, from the evidence up to that one
    energy: Array  # the expected square of each input
    moves: Array  # the expected numbers of inputs that stayed on, stopped, started and stayed off
    rates: Array  # the chances of being active after an inactive and after an active sample
    slab: Array  # each input's variance when active
    newest: Array  # `probability` at the newest sample, which outlives a window of one
    past_probability: Array  # faded sums over the samples that have left
    past_energy: Array
    past_moves: Array

    @classmethod
    def of(cls, window: Window) -> Self:
        return cls(
            probability=window.track("probability"),
            before=window.track("before"),
            energy=window.track("energy"),
            moves=window.track("moves", 4),
            rates=window.memory["rates"],
            slab=window.memory["slab"],
            newest=window.memory["newest"],
            past_probability=window.memory["past_probability"],
            past_energy=window.memory["past_energy"],
            past_moves=window.memory["past_moves"],
        )

    @staticmethod
    def allocate(window: Window) -> None:
        window.memory["rates"] = np.zeros(2)
        for name in ("slab", "newest", "past_probability", "past_energy"):
            window.memory[name] = np.zeros(window.model.m)
        window.memory["past_moves"] = np.zeros(4)


ACTIVITY = numba.typeof(Activity(*[np.zeros((1, 1))] * 4, *[np.zeros(1)] * 6))


@compiled(ACTIVITY, Int, Matrix)
def follow(a: Activity, oldest: int, ratio: Array) -> None:
    """Run each input's chain forward from row `oldest`, and back.

    `ratio` holds the likelihood ratios of active to inactive. An input that is held at zero has the
    ratio 0, and does not count in `moves`.
    """
    rows, m = a.probability.shape
    start = a.rates[START]
    stay = a.rates[STAY]
    for k in range(oldest, rows):
        for j in range(m):
            if k > oldest:
                a.before[k, j] = a.newest[j]
            expected = start + (stay - start) * a.before[k, j]
            odds = ratio[k, j] * expected / (1 - expected)
            a.probability[k, j] = a.newest[j] = odds / (1 + odds)
    for k in range(rows - 1, oldest - 1, -1):
        a.moves[k] = 0.0
        for j in range(m):
            active = a.probability[k, j]
            expected = start + (stay - start) * a.before[k, j]
            stayed = active * a.before[k, j] * stay / expected
            stopped = (1 - active) * a.before[k, j] * (1 - stay) / (1 - expected)
            if ratio[k, j]:
                a.moves[k, _STAYED] += stayed
                a.moves[k, _STOPPED] += stopped
                a.moves[k, _STARTED] += active - stayed
                a.moves[k, _IDLE] += 1 - active - stopped
                if k > oldest:
                    a.probability[k - 1, j] = min(stayed + stopped, 1.0)


@compiled(ACTIVITY, Real, Matrix)
def learn(a: Activity, most_starts: float, work: Array) -> None:
    """Set the rates and the slabs by an EM step, with weak priors for where nothing was active."""
    rows, m = a.probability.shape
    stayed, stopped, started, idle = a.past_moves
    count = work[0]
    own = work[1]
    for j in range(m):
        count[j] = a.past_probability[j]
        own[j] = a.past_energy[j]
    for k in range(rows):
        stayed += a.moves[k, _STAYED]
        stopped += a.moves[k, _STOPPED]
        started += a.moves[k, _STARTED]
        idle += a.moves[k, _IDLE]
        for j in range(m):
            count[j] += a.probability[k, j]
            own[j] += a.energy[k, j]
    a.rates[START] = min(max((started + 0.1) / (started + idle + 10), _RAREST_START), most_starts)
    a.rates[STAY] = min(max((stayed + 0.1) / (stayed + stopped + 1), _RAREST_STAY), _SUREST_STAY)

    # Pooled as logarithms, with at most one vote an input: one huge attack must not dull all the others.
    total = math.log(_FIRST_SLAB)
    votes = 1.0
    for j in range(m):
        own[j] = math.log(own[j] / count[j]) if min(own[j], count[j]) > 0 else 0.0
        vote = count[j] / (1 + count[j])
        total += vote * own[j]
        votes += vote
    for j in range(m):
        a.slab[j] = max(math.exp((_OWN * total / votes + count[j] * own[j]) / (_OWN + count[j])), _NARROWEST)


@compiled(ACTIVITY)
def retire(a: Activity) -> None:
    """Keep the counts of the window's oldest sample, which is about to leave."""
    for j in range(len(a.slab)):
        a.past_probability[j] = _FADE * a.past_probability[j] + a.probability[0, j]
        a.past_energy[j] = _FADE * a.past_energy[j] + a.energy[0, j]
    for i in range(len(a.past_moves)):
        a.past_moves[i] = _FADE * a.past_moves[i] + a.moves[0, i]
