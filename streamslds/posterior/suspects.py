"""From each input's running tests to the log-odds of one more attack on it.

The innovations and the levels are two witnesses. An attack that one has seen loses odds if the other objects.
"""

import math

from streamslds.kernel.jit import Flag, Int, Real, compiled, subroutine
from streamslds.kernel.records import Records
from streamslds.posterior import proposals
from streamslds.posterior.noise import log_density
from streamslds.posterior.plant import PLANT, SETTINGS, Plant
from streamslds.posterior.prior import (
    ECHO,
    LEVEL_TEST,
    OFF,
    SPIKE,
    STEP_TESTS,
    TESTS,
)
from streamslds.posterior.state import POOL, SHARED, Pool, Shared

# A spike is plainly one at so many times the threshold's z², unless others have as much more.
PLAIN_JUMP = 4.0
# An input hardly shows at first if a spike on it must be so many times as large as a lasting attack.
_HARDLY = 30.0
# This step test speaks for the innovations on an attack that the levels have seen.
_SLOW_TEST = 4


@compiled(PLANT, Int)
def hardly_shows(plant: Plant, j: int) -> bool:
    """Tell whether an attack on input j hardly shows in its first sample, so that its age is hard to tell."""
    known = plant.inputs[j]
    return bool(known.sensor < 0 and known.noise > _HARDLY * known.lasting_noise)


@compiled(SETTINGS.one, Real, Real)
def _log_ratio(settings: Records, square: float, bar: float) -> float:
    """Return a test's log-likelihood ratio for this z², less that at the threshold.

    An attack's size is not known beforehand, which costs it the log of how finely the test has measured it.
    """
    gain = log_density(bar, settings.freedom) - log_density(square, settings.freedom)
    return gain - math.log(square / bar) / 2 if square > bar else gain


@compiled(PLANT, POOL, SHARED, Int, Int, Int)
def _levels_object(plant: Plant, pool: Pool, shared: Shared, h: int, j: int, t: int) -> float:
    """Return the log-odds that the step which test t sees on input j loses if the levels do not bear it out.

    A step of the plant itself would draw the level's error anew, so this sample counts in full.
    """
    settings = plant.settings[0]
    i = plant.inputs[j].sensor
    if i < 0 or settings.onset_evidence == 0 or not shared.sensors[i].expected_std < math.inf:
        return 0.0
    test = shared.tests[t, j]
    std = shared.sensors[i].expected_std
    residual = proposals.level_residual(plant, pool, shared, h, j)
    step = plant.inputs[j].unit * test.new_total / test.new_information
    before = log_density((residual / std) ** 2, settings.freedom)
    after = log_density(((residual - step) / std) ** 2, settings.freedom)
    return min(after - before - settings.onset_evidence, 0.0)


@compiled(PLANT, POOL, SHARED, Int, Int)
def _innovations_object(plant: Plant, pool: Pool, shared: Shared, h: int, j: int) -> float:
    """Return the log-odds that an attack from the levels loses if the innovations would have shown it.

    It is taken to have grown steadily, so that it was half its size on average.
    """
    test = shared.tests[_SLOW_TEST, j]
    level = proposals.level_residual(plant, pool, shared, h, j) / plant.inputs[j].unit / 2
    gain = level * test.new_total - level**2 * test.new_information / 2
    return min(gain / proposals.variance_of(test), 0.0)


@compiled(SHARED, Int)
def _strongest_test(shared: Shared, j: int) -> int:
    """Return the test that best describes what is seen on input j."""
    strongest = ECHO
    for t in range(ECHO + 1, TESTS):
        if shared.tests[t, j].square > shared.tests[strongest, j].square:
            strongest = t
    square = shared.tests[strongest, j].square
    spike = shared.tests[SPIKE, j].square
    # A test with a memory sees a large jump too, but takes it for older than it is.
    is_plain = spike > PLAIN_JUMP * shared.status[0].threshold ** 2 and spike > square / PLAIN_JUMP
    return SPIKE if spike >= square or is_plain else strongest


@compiled(PLANT, POOL, SHARED, Int, Int)
def _rate(plant: Plant, pool: Pool, shared: Shared, h: int, j: int) -> None:
    """Set input j's test, and the log-odds that it gives to one more attack under hypothesis h."""
    settings = plant.settings[0]
    state = shared.inputs[j]
    bar = shared.status[0].threshold ** 2
    t = _strongest_test(shared, j)
    square = shared.tests[t, j].square
    log_odds = _log_ratio(settings, square, bar)
    if t <= ECHO and hardly_shows(plant, j):
        # A small and older attack is likelier than a vast new one.
        t = ECHO + 1

    if square > bar and t < STEP_TESTS:
        log_odds += _levels_object(plant, pool, shared, h, j, t)
    elif square > bar and t == LEVEL_TEST:
        log_odds += _innovations_object(plant, pool, shared, h, j)
    if log_odds > 0 and t < STEP_TESTS:
        size = shared.tests[t, j].new_total / shared.tests[t, j].new_information
        log_odds += log_density((size / plant.inputs[j].largest) ** 2, settings.freedom)

    attack = pool.attacks[h, j]
    has_just_begun = attack.shape != OFF and attack.since == shared.status[0].now
    state.test = t
    state.log_odds = -math.inf if has_just_begun else log_odds + settings.birth + plant.inputs[j].log_odds


@subroutine(PLANT, POOL, SHARED, Int, returns=Flag)
def rate_inputs(plant: Plant, pool: Pool, shared: Shared, h: int) -> bool:
    """Run the tests on a hypothesis, and find each input's log-odds of one more attack.

    Return whether any of them has passed the threshold.
    """
    status = shared.status[0]
    status.score = max(status.score, math.sqrt(proposals.run(plant, pool, shared, h)))
    has_fired = False
    for j in range(len(shared.inputs)):
        _rate(plant, pool, shared, h, j)
        has_fired |= shared.inputs[j].log_odds >= plant.settings[0].birth
    return has_fired
