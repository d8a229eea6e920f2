"""All that the posterior carries from sample to sample, and its scratch space."""

from collections.abc import Mapping
from typing import NamedTuple

import numba
import numpy as np

from streamslds.kernel.algebra import aligned
from streamslds.kernel.records import Record, Records
from streamslds.posterior.plant import Plant
from streamslds.posterior.prior import BIAS, CERTAIN, KEPT, MEMORIES, MOST_ATTACKS, NOISE, TESTS
from streamslds.support.arrays import Array

# count: how many attacks it has. family: shared with those born beside it on the same input.
# untouched: it says that the plant has not been attacked. tried: its endings were weighed at this sample.
# steady: its gains will serve the next sample too.
# weight: its log-probability. fit: the log-likelihood of this sample. before: its weight without that.
# gain: how much better than the untouched hypothesis it has lately fitted.
HYPOTHESIS = Record(whole="live count family untouched tried steady", real="weight fit before gain")

# What one hypothesis says of one input. The tally from `onset` on outlasts the attack.
# onset, born, since, end: the samples at which it began, was suspected, last changed, and was first off.
# variance: of its noise, of its level's steps, or of a bias before it was seen.
# anchor: the value around which a frozen reading lies, or the sample at which a ramp was zero.
# value: its size now. amount: its size on the whole, from the sums count, total and squares of its values.
# blur: the variance of its level's rounding error. evidence: twice its log-likelihood ratio.
ATTACK = Record(
    whole="kind onset born since end",
    real="variance next_variance blur anchor value amount count total squares evidence",
)

# What holds for an input under every hypothesis.
# dropped: its attack is to be forgotten. doubt: the variance of the level at which it was accepted.
# level, variance: its prior under the leading hypothesis. value: its posterior mean.
# last: its sensor's last reading. anchor: that reading when its test for a freeze last stood at zero.
# test, peak: its strongest test, and that test's z² with its prior odds added.
# tested: the leader had it under attack when the tests last ran, and since `onset`.
# told, told_since, told_from: the shape that a smoother was last told of, its `since`, and its first sample.
# held: the probability of the hypotheses that have it under attack.
# odds: the odds that the peak gives. taken: the last family that was born on it.
SUMMARY = Record(
    whole="dropped test taken tested onset told told_since told_from",
    real="doubt held probability level variance value last anchor peak odds",
)

# first, now: the numbers of the first sample and of the last. system: the matrices of the last.
# leader: the likeliest hypothesis.
# families: how many there have been. family, followed: the hypothesis whose innovation the tests last took.
# settled: the tests' signatures hold for the next sample too. full: an attack found no room.
# adapts: it may follow the plant. calm: the probability that there is no attack.
STATUS = Record(
    whole="first now leader system families family followed settled full adapts",
    real="threshold score calm",
)

# By input, an attack's size, its onset, a sample up to which it is known to last, and its evidence.
Known = Mapping[int, tuple[float, int, int, float]]

SUM, INFORMATION, EARLIER_SUM, EARLIER_INFORMATION, ONSET, Z = range(6)
SPARE = 6  # hypotheses that may be weighed beside those kept


class Pool(NamedTuple):
    """The hypotheses, a row each. A state ends with a level for each attack, in the order of `support`."""

    hypotheses: Records
    attacks: Records
    support: np.ndarray
    x: Array  # the state of the last sample, predicted from those before it
    U: Array
    sample: Array  # that sample, with rounded readings moved to their likeliest values
    path: Array  # its whitened innovation, then the next state
    U_next: Array
    J: Array
    # Scratch space: the matrices of a state with levels, and room for the algebra.
    Mt: Array
    noise: Array
    work: Array
    spare: Array  # a state, or a number for each input


class Shared(NamedTuple):
    """What is common to the hypotheses."""

    status: Records
    inputs: Records
    sample: Array  # the readings and the drift of the state, both less `offsets`
    offsets: Array  # what has been taken as the new normal
    loudness: Array  # the variance of each entry of the rotated innovation, lately and in the long run
    scales: Array  # what divides the z² of each test of each input
    learnt: Array  # those scales as they are being learnt, and as they will next be used
    room: Array  # how far rounding may have moved each reading
    tests: Array  # the planes named above, with a column for each test of each input
    errors: Array  # the leader's state error under a unit attack, a column for each test for a bias
    signatures: Array  # what those errors add to its whitened innovation, then the next errors
    effects: Array  # of each state's error and of each attack, before the filter's gains and after
    matches: Array  # each signature's product with the innovation, and with itself
    innovation: Array  # the leader's, rotated; then whitened by `loudness`, whole and clipped


def allocate(n: int, m: int, p: int) -> tuple[Pool, Shared]:
    """Return a posterior with no hypothesis."""
    most, rows, columns = min(m, p, MOST_ATTACKS), KEPT + SPARE, len(MEMORIES) * m
    d, w = n + most, p + n + most
    pool = Pool(
        HYPOTHESIS.zeros(rows),
        ATTACK.zeros(rows, m),
        np.zeros((rows, most), np.int64),
        *(np.zeros((rows, width)) for width in (d, d * d, w, w, d * d, p * w)),
        aligned(d + most, w),
        np.zeros((2, w, w)),
        aligned(2 * w + d + most + 4, w),
        np.zeros(max(n, m)),
    )  # type: ignore[call-arg]
    shapes = [
        (p + n,),
        (p + n,),
        (2, p),
        (TESTS * m,),
        (2, TESTS * m),
        (p,),
        (Z + 1, TESTS * m),
        (d, columns),
        (w, columns),
        (2, w, d + m),
        (2, columns),
        (3, p),
    ]
    return pool, Shared(STATUS.zeros(1), SUMMARY.zeros(m), *map(np.zeros, shapes))


POOL, SHARED = map(numba.typeof, allocate(1, 1, 1))
_CARRIED = ("offsets", "loudness", "scales", "learnt", "room", "errors")


def begin(plant: Plant, pool: Pool, shared: Shared, first: int, x: Array, U: Array) -> None:
    """Start a new posterior with no attack, and N(x, UᵀU) as the state of the sample numbered `first`."""
    status = shared.status[0]
    status["first"], status["now"], status["calm"] = first, first - 1, 1.0
    forget(plant, pool, shared, x, U)
    shared.loudness[...], shared.inputs["last"] = 1.0, np.nan
    shared.scales[...] = shared.learnt[...] = plant.scales


def forget(plant: Plant, pool: Pool, shared: Shared, x: Array, U: Array) -> None:
    """Drop every hypothesis and test, and take N(x, UᵀU) as the state of the sample to be filtered."""
    pool.hypotheses[...] = pool.attacks[...] = shared.tests[...] = shared.errors[...] = 0
    untouched, status = pool.hypotheses[0], shared.status[0]
    untouched["live"] = untouched["untouched"] = True
    status["leader"] = status["settled"] = shared.inputs["tested"] = 0
    pool.x[0], pool.x[0, : len(x)], pool.U[0, : U.size] = 0.0, x, U.ravel()
    shared.errors[: len(x)] = plant.start


def suppose(plant: Plant, pool: Pool, shared: Shared, attacks: Known) -> None:
    """Tell a posterior with no attack of those that are known from elsewhere, as biases or as noise."""
    n, inputs = len(plant.start), list(attacks)[: pool.support.shape[1]]
    for h, shape in enumerate((BIAS, NOISE) if inputs else (), start=1):
        U = np.zeros((n + len(inputs),) * 2)
        U[:n, :n], pool.x[h], pool.support[h, : len(inputs)] = (
            pool.U[0, : n * n].reshape(n, n),
            pool.x[0],
            inputs,
        )
        for s, j in enumerate(inputs):
            attack, (size, attack["onset"], attack["since"], evidence) = pool.attacks[h, j], attacks[j]
            size = min(max(size, plant.inputs["noise"][j]), plant.inputs["ceiling"][j])
            attack["kind"], attack["variance"], attack["evidence"] = shape, size**2, evidence**2
            attack["born"] = attack["onset"]
            U[n + s, n + s] = size * (shape == BIAS)
        hypothesis, pool.U[h, : U.size] = pool.hypotheses[h], U.ravel()
        hypothesis["live"], hypothesis["count"] = True, len(inputs)
        pool.hypotheses["weight"][0], shared.status["leader"] = -CERTAIN, h


def save(pool: Pool, shared: Shared) -> dict[str, Array]:
    """Return what `load` needs. Its size does not depend on the number of hypotheses."""
    rows = np.argsort(1 - pool.hypotheses["live"], kind="stable")[:KEPT]
    return {
        "rows": rows.astype(float),
        "hypotheses": HYPOTHESIS.save(pool.hypotheses[rows]),
        "attacks": ATTACK.save(pool.attacks[rows]),
        **{name: getattr(pool, name)[rows].astype(float) for name in ("support", "x", "U", "sample")},
        "status": STATUS.save(shared.status),
        "inputs": SUMMARY.save(shared.inputs),
        "tests": shared.tests[[EARLIER_SUM, EARLIER_INFORMATION, ONSET]],
        **{name: getattr(shared, name) for name in _CARRIED},
    }


def load(plant: Plant, pool: Pool, shared: Shared, state: Mapping[str, Array]) -> None:
    """Take back what `save` gave for the same model. The last sample must then be filtered again."""
    rows, (count, m), most = (
        state["rows"].reshape(KEPT).astype(int),
        pool.attacks.shape,
        pool.support.shape[1],
    )
    hypotheses, attacks = HYPOTHESIS.zeros(KEPT), ATTACK.zeros(KEPT, m)
    HYPOTHESIS.load(hypotheses, state["hypotheses"])
    ATTACK.load(attacks, state["attacks"])
    pool.hypotheses["live"] = 0
    pool.hypotheses[rows], pool.attacks[rows] = hypotheses, attacks
    for name in ("support", "x", "U", "sample"):
        getattr(pool, name)[rows] = state[name].reshape(KEPT, getattr(pool, name).shape[1])
    STATUS.load(shared.status, state["status"])
    SUMMARY.load(shared.inputs, state["inputs"])
    shared.tests[[EARLIER_SUM, EARLIER_INFORMATION, ONSET]] = state["tests"].reshape(3, -1)
    if "scales" not in state and "learnt" not in state:  # Its tests are as they were calibrated.
        state = {**state, "scales": plant.scales, "learnt": np.tile(plant.scales, 2)}
    for name in _CARRIED:
        getattr(shared, name)[...] = state[name].reshape(getattr(shared, name).shape)
    # Compiled code checks no index.
    leader, sizes = shared.status["leader"][0], hypotheses["count"]
    if not (
        0 <= leader < count
        and pool.hypotheses["live"][leader]
        and 0 <= sizes.min() <= sizes.max() <= most
        and 0 <= pool.support.min() <= pool.support.max() < m
    ):
        raise ValueError("its hypotheses disagree")
    if not all(
        0 < each.min() <= each.max() < np.inf for each in (shared.loudness, shared.scales, shared.learnt)
    ):
        raise ValueError("its variances are not positive")
