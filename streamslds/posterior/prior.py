"""What is believed before any reading: the shapes of attacks, how long they last, and how plants stray."""

import math
from typing import NamedTuple

# The shapes that an attack on one input can have. A bias and a ramp have a level that lasts. The others
# draw a new value at each sample. The last two say that a reading has nothing to do with the plant.
OFF, BIAS, RAMP, NOISE, FROZEN, REPLACED = range(6)
SHAPES = 6

# Each input has a running test for a step at each of these memories. The first, SPIKE, has none. Nor has
# ECHO, which is for a spike one sample ago, on an input that shows more in the state than in the readings.
MEMORIES = (0.0, 0.0, 0.6, 0.88, 0.97, 0.993)
SPIKE, ECHO = 0, 1
STEP_TESTS = len(MEMORIES)
# After those come its tests for added noise, for a frozen reading, and for a level that others contradict.
NOISE_TEST, FROZEN_TEST, LEVEL_TEST = range(STEP_TESTS, STEP_TESTS + 3)
TESTS = STEP_TESTS + 3

KEPT = 8  # hypotheses are carried from sample to sample
MOST_ATTACKS = 24  # in one hypothesis
SUSPECTS = 3  # inputs are given the blame when a test fires

WIDE = 3.0  # The prior of a jump is so many times as wide as the jump that was seen.
SURE = 0.9  # the probability at which an attack is believed
OUTLIER = 3.2  # the standard deviations beyond which a residual is no ordinary one
NOISE_GROWTH = 3.6  # how many times the variance grows under the faintest added noise that is looked for


class Settings(NamedTuple):
    """The numbers that differ between an exact and a fitted model. Times are in samples.

    The defaults are an exact model's, in which everything that only mistrusts the model is switched off.
    """

    # The prior.
    birth: float = 3.4  # the log-odds of an attack whose test has just reached the threshold
    ramp_odds: float = math.exp(-1)  # the odds of each shape at birth, against a bias
    noise_odds: float = math.exp(-1.5)
    frozen_odds: float = 0.0
    replaced_odds: float = 0.0
    actuator_odds: float = 1.0  # the odds of an attack on an actuator, against one on a sensor
    hidden_odds: float = math.exp(-4)  # the same for a sensor to which the model gives no input
    ending: float = 0.03  # the odds that an attack ends at a sample
    ending_doubt: float = 0.0  # the share of its level by which the jump that ends it may differ
    lapsing: float = 0.0  # the odds that a faint one turns out to be a change of the plant itself
    settling_time: float = math.inf  # the age from which such a change may have moved the innovations' mean

    # The noise model of the innovations.
    freedom: float = math.inf  # the degrees of freedom of Student's t
    clipping: float = math.inf  # the standard deviations at which the tests that add up clip a residual
    mean_time: float = math.inf  # the time over which their mean is followed
    usual_time: float = math.inf  # the same for their usual variance
    recent_time: float = 3.3  # the same for their recent variance
    recent_power: float = 0.0  # how far the recent variance counts against the usual one
    least_variance: float = 0.0  # is added to both, as a share of the model's variance
    upset_power: float = 0.0  # how far a test widens when the other sensors are far out

    # The evidence of levels.
    level_time: float = math.inf  # A level's error lasts, so this many samples count as one.
    old_level_time: float = math.inf  # the same for an old attack, whose sensor may have drifted meanwhile
    ageing_time: float = 200.0  # the time in which an attack becomes old
    level_memory: float = 0.78  # of the tests on levels
    onset_evidence: float = 0.0  # the log-odds that a step loses if the levels say nothing of it
    impossible: float = 0.0  # the weight of a correction that leaves the sensor's range
    upset_margin: float = math.inf  # how many times the threshold the plant as a whole must be out

    # What is learnt while all is quiet.
    drift_time: float = math.inf  # the time in which a sensor's offset is followed
    strain_time: float = math.inf  # the time in which a test widens that the feed keeps straining
    most_strain: float = 1.0  # the most times that it widens

    # The verdict.
    clearing: float = 60.0  # An alarm clears below so many times the false-alarm rate,
    most_clearing: float = 0.5  # or below this probability if that is less.
    off_delay: float = 0.0  # the samples for which a strong alarm then stays open, in case it comes back
    patience: float = 200.0  # the summed log-odds of an attack after which its likeliest suspect is named


EXACT = Settings()
# These hold in full for a plant whose noise comes in bursts. `plant.settings_of` tempers them for any other.
FITTED = Settings(
    birth=2.6,
    frozen_odds=math.exp(-0.5),
    replaced_odds=math.exp(-1.5),
    actuator_odds=math.exp(-1),
    ending_doubt=0.35,
    lapsing=0.11,
    settling_time=300.0,
    freedom=6.5,
    clipping=OUTLIER,
    mean_time=250.0,
    usual_time=200.0,
    recent_power=0.5,
    least_variance=0.1,
    upset_power=0.87,
    level_time=4.0,
    old_level_time=100.0,
    onset_evidence=2.0,
    impossible=0.3,
    upset_margin=1.5,
    drift_time=700.0,
    strain_time=300.0,
    most_strain=10.0,
    clearing=2000.0,
    most_clearing=0.2,
    off_delay=9.0,
)
