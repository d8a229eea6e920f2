"""Each hypothesis's Kalman filter, as a small correction to the one filter that all of them share.

An attack's effect is linear, so a hypothesis can use the gains of the attack-free filter and carry only what
its attacks add (Friedland 1969). It is a matrix whose rows all have the columns

    whitened innovation (p) | next state (n) | state (n) | each input's level (m)

Row 0 is the mean. Each further row is a source: what one independent standard normal adds to the mean. So the
hypothesis's covariance is the shared filter's plus the sources' outer products.
"""

import math

from streamslds.kernel import step
from streamslds.kernel.algebra import dot, scaled
from streamslds.kernel.jit import Int, Matrix, Real, Vector, compiled, subroutine
from streamslds.kernel.records import Records
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import FROZEN, NOISE, OFF, RAMP
from streamslds.posterior.state import ATTACK, HYPOTHESIS, POOL, Pool
from streamslds.support.arrays import Array

_FLAT = 100.0  # A forged reading's prior is so many times wider than its sensor's spread.
_NEGLIGIBLE = 0.01  # A source is dropped once it would add less than this to the innovations' squares.


@compiled(PLANT)
def state_columns(plant: Plant) -> slice:
    """Return where the state stands in a row."""
    start = len(plant.sensors) + len(plant.observability)
    return slice(start, start + len(plant.observability))


@compiled(PLANT, Int)
def level_column(plant: Plant, j: int) -> int:
    """Return where input j's level stands in a row."""
    return len(plant.sensors) + 2 * len(plant.observability) + j


@compiled(Vector, Real, Vector)
def add(row: Array, factor: float, other: Array) -> None:
    """Add a multiple of one vector to another."""
    for i in range(len(row)):
        row[i] += factor * other[i]


@compiled(PLANT, Int)
def flat_std(plant: Plant, j: int) -> float:
    """Return the standard deviation of an attack that takes the place of input j's reading."""
    return float(_FLAT * plant.sensors[plant.inputs[j].sensor].spread / abs(plant.inputs[j].unit))


@subroutine(Matrix, Matrix, Matrix, Vector, Int, Int, Matrix)
def innovate(rows: Array, J: Array, Mt: Array, sample: Array, first: int, stop: int, work: Array) -> None:
    """Work out the innovation and the next state of some rows, from their state and levels."""
    p, width = J.shape
    n = width - p
    m = rows.shape[1] - width - n
    nothing = work[1, :width]
    for i in range(width):
        nothing[i] = math.nan if math.isnan(sample[i]) else 0.0
    for r in range(first, stop):
        row = rows[r]
        given = nothing if r else sample
        step.predict(row[:width], row[width : width + n], J, Mt[: n + m], row[width + n :], given, work[0])


@subroutine(POOL, Int, Int)
def copy_hypothesis(pool: Pool, to: int, source: int) -> None:
    """Copy one row of the pool to another."""
    pool.hypotheses[to] = pool.hypotheses[source]
    for j in range(pool.attacks.shape[1]):
        pool.attacks[to, j] = pool.attacks[source, j]
    for r in range(pool.hypotheses[source].rank + 1):
        scaled(pool.predicted[to, r], 1.0, pool.predicted[source, r])
        scaled(pool.filtered[to, r], 1.0, pool.filtered[source, r])
    for r in range(pool.noise.shape[1]):
        scaled(pool.noise[to, r], 1.0, pool.noise[source, r])


@compiled(HYPOTHESIS.one, Matrix)
def new_source(hypothesis: Records, rows: Array) -> int:
    """Give a hypothesis one more source, which is zero, and return the number of its row."""
    hypothesis.rank += 1
    rows[hypothesis.rank] = 0.0
    return int(hypothesis.rank)


@compiled(HYPOTHESIS.one, Matrix, Int, Int)
def forget_level(hypothesis: Records, rows: Array, m: int, j: int) -> None:
    """Set input j's level to zero for certain. What it has done to the state stays."""
    for r in range(hypothesis.rank + 1):
        rows[r, rows.shape[1] - m + j] = 0.0


@compiled(Vector, Vector, Real, Real)
def _rotate(one: Array, other: Array, cosine: float, sine: float) -> None:
    """Turn two sources into two others with the same covariance."""
    for i in range(len(one)):
        one[i], other[i] = cosine * one[i] + sine * other[i], cosine * other[i] - sine * one[i]


@subroutine(Matrix, Int, Int, Int)
def isolate(rows: Array, column: int, first: int, rank: int) -> None:
    """Rotate the sources from `first` on, so that only that one has anything in this column."""
    for r in range(first + 1, rank + 1):
        if rows[r, column] != 0:
            length = math.hypot(rows[first, column], rows[r, column])
            _rotate(rows[first], rows[r], rows[first, column] / length, rows[r, column] / length)
            rows[r, column] = 0.0


@compiled(PLANT, Vector, Vector)
def _overlap(plant: Plant, one: Array, other: Array) -> float:
    """Return the product of two sources' states, each state weighted by how much it shows."""
    first = one[state_columns(plant)]
    second = other[state_columns(plant)]
    total = 0.0
    for i in range(len(first)):
        total += plant.observability[i] * first[i] * second[i]
    return total


@subroutine(PLANT, HYPOTHESIS.one, ATTACK.row, Matrix)
def limit_rank(plant: Plant, hypothesis: Records, attacks: Records, rows: Array) -> None:
    """Bring a hypothesis back to a source for each attack and a few more.

    The levels' covariance, and theirs with the state, stay exact. Of the rest, the last source is rotated
    into the others as far as it goes, which is one sweep of Jacobi's method, and its remainder is dropped.
    """
    most = hypothesis.attacks + plant.settings[0].extra_rank
    if hypothesis.rank <= most:
        return
    first_free = 1
    for j in range(len(attacks)):
        if attacks[j].shape != OFF:
            isolate(rows, rows.shape[1] - len(attacks) + j, first_free, hypothesis.rank)
            first_free += 1
    while hypothesis.rank > most:
        last = rows[hypothesis.rank]
        for r in range(first_free, hypothesis.rank):
            difference = _overlap(plant, rows[r], rows[r]) - _overlap(plant, last, last)
            angle = math.atan2(2 * _overlap(plant, rows[r], last), difference) / 2
            _rotate(rows[r], last, math.cos(angle), math.sin(angle))
        hypothesis.rank -= 1


@subroutine(PLANT, POOL, Int, Int)
def predict(plant: Plant, pool: Pool, h: int, now: int) -> None:
    """Take a hypothesis from the last sample to the one numbered `now`, on which its attacks go on."""
    hypothesis = pool.hypotheses[h]
    rows = pool.predicted[h]
    p = len(plant.sensors)
    m = len(plant.inputs)
    for r in range(hypothesis.rank + 1):
        scaled(rows[r, state_columns(plant)], 1.0, pool.filtered[h, r, p:])
        scaled(rows[r, level_column(plant, 0) :], 1.0, pool.filtered[h, r, level_column(plant, 0) :])

    for j in range(m if hypothesis.attacks else 0):
        attack = pool.attacks[h, j]
        if attack.shape == RAMP:
            for r in range(hypothesis.rank + 1):
                rows[r, level_column(plant, j)] *= 1 + 1 / (now - attack.anchor)
        elif attack.shape >= NOISE:
            forget_level(hypothesis, rows, m, j)
        if attack.shape >= RAMP:
            std = flat_std(plant, j) if attack.shape >= FROZEN else math.sqrt(attack.variance)
            rows[new_source(hypothesis, rows), level_column(plant, j)] = std
            limit_rank(plant, hypothesis, pool.attacks[h], rows)

    # The doubt that an attack leaves in the state fades, and the hypothesis is then the shared filter again.
    if hypothesis.rank and not hypothesis.attacks:
        last = rows[hypothesis.rank]
        if _overlap(plant, last, last) < _NEGLIGIBLE:
            hypothesis.rank -= 1


@subroutine(Matrix, Matrix, Int, returns=Real)
def condition(rows: Array, effects: Array, width: int) -> float:
    """Condition a hypothesis on measurements with unit noise, and return the log of its likelihood's peak.

    The first `width` entries of a row of `effects` are the measurements' residuals, for row 0, and otherwise
    what each source adds to them. Row 0 is left with the residuals that remain, followed by the likeliest
    values of the sources. This is a least-squares solve by modified Gram-Schmidt, which keeps its digits
    even if an attack is a million times the noise.
    """
    rank = len(rows) - 1
    length = width + rank
    for r in range(rank + 1):
        for i in range(rank):
            effects[r, width + i] = 1.0 if r == i + 1 else 0.0
    log_peak = 0.0
    for r in range(1, rank + 1):
        effect = effects[r, :length]
        shrink = 1 / math.sqrt(dot(effect, effect))
        log_peak += math.log(shrink)
        scaled(effect, shrink, effect)
        scaled(rows[r], shrink, rows[r])
        for other in range(rank + 1):
            if other == 0 or other > r:
                share = dot(effect, effects[other])
                add(effects[other, :length], -share, effect)
                add(rows[other], -share, rows[r])
    return log_peak


@compiled(PLANT, POOL, Int, Int)
def level_variance(plant: Plant, pool: Pool, h: int, j: int) -> float:
    """Return the variance of input j's level under a hypothesis, given the present sample."""
    total = 0.0
    for r in range(1, pool.hypotheses[h].rank + 1):
        total += pool.filtered[h, r, level_column(plant, j)] ** 2
    return total


@compiled(PLANT, POOL, Int, Int, Int)
def ageing(plant: Plant, pool: Pool, h: int, j: int, now: int) -> float:
    """Return how old a hypothesis's attack on input j is, from 0 at its birth to 1 after the ageing time."""
    return float(min((now - pool.attacks[h, j].born) / plant.settings[0].ageing_time, 1.0))
