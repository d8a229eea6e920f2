"""All that the posterior carries from sample to sample, and its scratch space."""

from typing import NamedTuple

import numba
import numpy as np

from streamslds.kernel.algebra import aligned
from streamslds.kernel.records import Record, Records
from streamslds.kernel.structs import by_address
from streamslds.posterior.prior import KEPT, STEP_TESTS, TESTS
from streamslds.support.arrays import Array

# live: whether this row of the pool holds a hypothesis.
# attacks: how many inputs it has under attack.
# rank: how many sources of uncertainty it has beyond those of the shared filter.
# garbage: for how many samples it has said that the whole row is garbage, or 0.
# weight: its log-probability, up to a constant.
# prior: its weight before the present sample's likelihood.
HYPOTHESIS = Record(whole="live attacks rank garbage", real="weight prior")

# What one hypothesis says of one input.
# onset: the sample at which the attack is estimated to have begun.
# born: the sample at which it was first proposed.
# since: the sample at which it took its present shape or level.
# ended: the sample at which it was seen to end. It is -1 if it lapsed, and 0 if there has been none.
# variance: that of its noise, of a ramp's steps, or of a bias before it was seen.
# anchor: the value around which a frozen reading lies, or the sample at which a ramp was zero.
# evidence: the z² of the test that proposed it.
ATTACK = Record(whole="shape onset born since ended", real="variance anchor evidence")

# What holds for an input under every hypothesis.
# holder: the likeliest hypothesis that has it under attack, or -1.
# held: the probability of all those hypotheses.
# probability: the same, or the odds that its tests give if that is more.
# value: the attack's posterior mean.
# test, log_odds: its strongest test, and the log-odds of an attack by that test.
# tested: whether the hypothesis that the tests last ran on had it under attack.
# accepted: the level that an operator has taken as normal.
# accepted_variance: the uncertainty of that level, while it is being refined.
# told_shape, told_since, told_from: what a smoother was last told of its attack, and from which sample on.
INPUT_STATE = Record(
    whole="holder test tested told_shape told_since told_from",
    real="held probability value log_odds accepted accepted_variance",
)

# missing: whether the shared gains are for a sample that lacks this reading.
# repeats: how many times in a row it has repeated the last one.
# reading, last: this reading and the one before, with their offsets taken out.
# predicted: the reading that the leading hypothesis predicted, without its attack.
# innovation, innovation_std: the reading less that prediction and that attack, and its standard deviation.
# excess: the part of a wild reading that was cut off.
# rounding: how far rounding may have moved the reading.
# added_noise: the standard deviation of the noise that an operator has accepted on it.
# variance: that of its entry of the whitened innovation, over the long run.
# expected, expected_std: what the other channels say that it should read.
# level_std: the same standard deviation before it was calibrated.
# pull: the running mean of the reading less `expected`, which its offset follows.
# drift: the offset that has been absorbed so. Only the levels take it out: the filters follow their means.
# accepted_drift: the part of that which is not to be reported.
# lapsed: the level of its largest attack that could no longer be verified.
# gain: how many times the readings were scaled up in a change of unit that an operator accepted.
# anchor: its reading when the test for a frozen reading last stood at zero.
SENSOR_STATE = Record(
    whole="missing repeats",
    real="reading last predicted innovation innovation_std excess rounding added_noise variance "
    "expected expected_std level_std pull drift accepted_drift lapsed gain anchor",
)

# One running test.
# total, information: its sums up to the last sample.
# new_total, new_information: the same with the present sample.
# onset: the sample at which the attack that it sees would have begun.
# square: its z², which is 1 on average with no attack.
# variance: what divides that square, by the calibration.
# mean_square: the mean of the square on the held-out rows of the log.
# strain: how many times that mean the feed has lately had.
# widening: the strain, averaged once more. If it is over 1, it divides the square too.
TEST = Record(
    whole="onset",
    real="total information new_total new_information square variance mean_square strain widening",
)

# first, now: the numbers of the first sample and of the last.
# system: which of the `Systems` the last sample had.
# leader: the likeliest hypothesis.
# steady: whether the shared gains will serve the next sample too.
# full: whether an attack was proposed that no hypothesis had room for.
# follows_drift, widens: what may be learnt from the feed.
# restarted: whether the state of the coming sample was given, and not predicted from the last one.
# has_means: whether the running means of the channels have begun.
# usual_threshold: the z at which a test proposes an attack.
# novelty: from 0 to 1, how new the operating point is after a move of a command that never moved before.
# threshold: the usual one, raised for that.
# score: the largest z of any test.
# strangeness: how far the whole row lies from the log's nearest mode, in standard deviations.
STATUS = Record(
    whole="first now system leader steady full follows_drift widens restarted has_means",
    real="usual_threshold novelty threshold score strangeness",
)

# Beside the hypotheses that are kept, the pool has a row for a parent and one for the child made from it.
PARENT, CHILD = KEPT, KEPT + 1
# The rows of a hypothesis's `noise`, which has a column for each entry of its whitened innovation.
# MEAN: its mean over the long run.
# RECENT: its variance over the last few samples.
# SCALE: its standard deviation at the coming sample.
# EXPLAINED: the part of its variance at the last sample that the hypothesis's sources explained.
MEAN, RECENT, SCALE, EXPLAINED = range(4)

# The last row of `means`: the share of each channel's running means that stands for samples never seen.
UNKNOWN_PAST = 2


@by_address
class Pool(NamedTuple):
    """The hypotheses, a row each. `filters` describes the rows of `predicted` and `filtered`."""

    hypotheses: Records
    attacks: Records
    predicted: Array
    filtered: Array
    noise: Array


@by_address
class Shared(NamedTuple):
    """What is common to the hypotheses."""

    status: Records
    inputs: Records
    sensors: Records
    tests: Records  # a row for each kind of test and a column an input; then a row for the whole plant's
    sample: Array  # the readings less their known part and offsets, then the known part of the state's change
    offsets: Array  # what has been taken as the new normal, in the same layout
    variances: Array  # of each input and command in the shared filter: zero, unless a command is unknown
    J: Array  # the gains of the attack-free filter, as in `kernel/step.py`
    U: Array  # the factors of its covariance at this sample and at the next
    signatures: Array  # of the step tests in the whitened innovation, a column each; then their squares
    commands: Array  # the last known value of each
    means: Array  # the running means of the channels, for the levels
    work: Array  # scratch rows


def allocate(n: int, m: int, p: int, commands: int, rank: int, level_rows: int) -> tuple[Pool, Shared]:
    """Return a posterior with no hypothesis, for n states, m inputs, p sensors and at most this rank.

    `level_rows` is the scratch space that the levels need.
    """
    # A hypothesis has a row for its mean, one for each source, and three for those that a birth adds.
    rows = 1 + rank + 3
    pool = Pool(
        hypotheses=HYPOTHESIS.zeros(KEPT + 2),
        attacks=ATTACK.zeros(KEPT + 2, m),
        predicted=np.zeros((KEPT + 2, rows, p + 2 * n + m)),
        filtered=np.zeros((KEPT + 2, rows, p + 2 * n + m)),
        noise=np.zeros((KEPT + 2, 4, p)),
    )
    channels = p + commands
    # The scratch space serves the gains, the conditioning, the levels and the tests in turn.
    height = max(2 * (p + n) + n + commands + 4, rows, level_rows)
    width = max(p + n, p + 2 * rows, 3 * channels, STEP_TESTS * m)
    shared = Shared(
        status=STATUS.zeros(1),
        inputs=INPUT_STATE.zeros(m),
        sensors=SENSOR_STATE.zeros(p),
        tests=TEST.zeros(TESTS + 1, max(m, 1)),
        sample=np.zeros(p + n),
        offsets=np.zeros(p + n),
        variances=np.zeros(m + commands),
        J=np.zeros((p, p + n)),
        U=np.zeros((2, n, n)),
        signatures=np.zeros((2, p, STEP_TESTS * m)),
        commands=np.zeros(commands),
        means=np.zeros((3, channels)),
        work=aligned(height, width),
    )
    return pool, shared


POOL, SHARED = map(numba.typeof, allocate(1, 1, 1, 0, 1, 0))
