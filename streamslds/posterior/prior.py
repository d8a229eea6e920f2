"""What is believed before any reading: the shapes of attacks, how long they last, and how plants stray.

These are the alarms' settings. docs/alarms.md gives the equations in which they stand.
"""

import math

# The shapes that an attack on one input can have. The first three have a level, which is part of the state.
# The last two say that a reading has nothing to do with the plant.
OFF, BIAS, RAMP, WALK, NOISE, FROZEN, REPLACED = range(7)
SHAPE_ODDS = (-math.inf, 0.0, -1.0, -1.0, -1.5, -0.5, -1.5)  # their log-odds, against a bias

BIRTH = 3.4  # the log-odds of an attack whose test has just reached the threshold
ENDING = 0.03  # the odds that an attack ends at a sample
LOUDER = 3.6  # how many times the variance grows under the faintest added noise that is looked for
# The log-odds against the rarer of two explanations: a new attack against a change of one that goes on, and a
# sensor that the model has no input for against one that it has. A quarter counts against an identified
# actuator, whose effect is the least known part of the model.
UNUSUAL = 4.0

SURE = 0.9  # the probability at which an attack is believed
# An alarm clears below so many times the false-alarm rate, or a half: for an exact and an identified model.
HOLD = (60.0, 300.0)
CERTAIN = 11.0  # Log-odds beyond these drop a hypothesis, and no identified model is trusted further.
RIVAL = 0.5  # An input with this share of the strongest evidence may be to blame instead.
ENOUGH = 3.0  # So many times the threshold's evidence names an attack, even if it has rivals.
PATIENCE = 100.0  # So do these summed log-odds of samples spent waiting for a name.
YOUNG = 10  # In a crowd of attacks, one is not named until it has lasted so many samples.

# The residuals of an identified model.
DOUBT = 0.3  # the share of a level, up to its sensor's spread, that may have been taken for the plant's doing
LETTING_GO = 0.15  # times their excess, the odds at each sample that an attack was the plant's own doing
FREEDOM = 4.0  # the degrees of freedom of their Student's t
CUT = 3.2  # the deviations at which they are clipped, except for a spike, and the most that a test is widened
NOISE_TIME = 80.0  # the samples over which their variance is followed, and that of each test
QUIETEST = 0.5  # the share of its usual value to which that variance may fall
DRIFT_TIME = 250.0  # the samples in which an offset is followed. The usual variance takes ten times as many.

# Each input has a running test for a bias at each of these memories. The first, SPIKE, has none. Nor has the
# second, which is for a spike one sample ago, on an input that shows more in the state than in the readings.
MEMORIES = (0.0, 0.0, 0.6, 0.88, 0.97, 0.993)
SPIKE, ECHO = 0, 1
# After those come its tests for added noise and for a frozen reading.
NOISE_TEST, FROZEN_TEST, TESTS = len(MEMORIES), len(MEMORIES) + 1, len(MEMORIES) + 2

# So many hypotheses are carried from sample to sample, each with at most so many attacks.
KEPT, MOST_ATTACKS = 6, 24
MOST_MOVES = 2 * MOST_ATTACKS  # the attacks that may be added or taken away at one sample
