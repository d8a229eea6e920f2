"""Keeping the hypotheses few: those that agree on the present are merged, and the likeliest are kept.

This is the reduction of a generalised pseudo-Bayes filter (Ackerson and Fu 1970). A merged hypothesis has the
sum of the two weights, and the filter of the likelier one: the mean of a state that believed a wild reading
and one that did not would be neither.
"""

import math

from streamslds.kernel.jit import Flag, Int, compiled, subroutine
from streamslds.posterior import filters
from streamslds.posterior.prior import KEPT
from streamslds.posterior.state import CHILD, POOL, Pool

BEAM = 14.0  # A hypothesis is dropped when it is this many log-odds behind the leader.


@compiled(POOL, Int)
def is_null(pool: Pool, h: int) -> bool:
    """Tell whether a hypothesis says that all is well. There is always one that does."""
    return not (pool.hypotheses[h].attacks or pool.hypotheses[h].garbage)


@compiled(POOL, Flag)
def likeliest(pool: Pool, in_trouble: bool) -> int:
    """Return the likeliest hypothesis, or the likeliest one but the null, or -1 if there is none."""
    found = -1
    for h in range(KEPT):
        candidate = pool.hypotheses[h].live and not (in_trouble and is_null(pool, h))
        if candidate and (found < 0 or pool.hypotheses[h].weight > pool.hypotheses[found].weight):
            found = h
    return found


@compiled(POOL, Int, Int)
def agree(pool: Pool, one: int, other: int) -> bool:
    first = pool.hypotheses[one]
    second = pool.hypotheses[other]
    if first.attacks != second.attacks or (first.garbage > 0) != (second.garbage > 0):
        return False
    same = True
    for j in range(pool.attacks.shape[1]):
        same &= pool.attacks[one, j].shape == pool.attacks[other, j].shape
    return same


@subroutine(POOL, Int, returns=Int)
def admit(pool: Pool, spared: int) -> int:
    """Merge the child into the pool, or put it in place of a weaker hypothesis other than `spared`.

    Return the row that now stands for it, or -1 if it was too unlikely.
    """
    child = pool.hypotheses[CHILD]
    if not child.weight > -math.inf:
        return -1
    place = -1
    weakest = child.weight
    for h in range(KEPT):
        other = pool.hypotheses[h]
        if other.live and agree(pool, h, CHILD):
            more = math.log1p(math.exp(-abs(other.weight - child.weight)))
            if child.weight > other.weight:
                filters.copy_hypothesis(pool, h, CHILD)
            other.prior += more
            other.weight += more
            return h
        weight = other.weight if other.live else -math.inf
        if weight < weakest and not (other.live and (h == spared or is_null(pool, h))):
            place = h
            weakest = weight
    if place >= 0:
        filters.copy_hypothesis(pool, place, CHILD)
    return place


@compiled(POOL)
def prune(pool: Pool) -> int:
    """Give the leader a weight of zero, drop the hypotheses that are far behind it, and return it."""
    leader = likeliest(pool, False)
    top = pool.hypotheses[leader].weight
    for h in range(KEPT):
        hypothesis = pool.hypotheses[h]
        if hypothesis.live:
            hypothesis.weight -= top
            hypothesis.live = hypothesis.weight > -BEAM or is_null(pool, h)
    return leader


@compiled(POOL)
def has_garbage(pool: Pool) -> bool:
    """Tell whether any hypothesis that was kept takes the present row for garbage."""
    found = False
    for h in range(KEPT):
        found |= pool.hypotheses[h].live > 0 and pool.hypotheses[h].garbage > 0
    return found
