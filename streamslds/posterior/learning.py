"""What a quiet sample teaches: the noise, how far the plant strays, the offsets, and accepted levels."""

import math

from streamslds.kernel.algebra import combine, scaled
from streamslds.kernel.jit import compiled
from streamslds.kernel.sliding import SYSTEMS, Systems
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import CUT, DRIFT_TIME, MEMORIES, NOISE_TIME, QUIETEST, SURE
from streamslds.posterior.state import SHARED, Shared, Z

_BEYOND_TWO = math.erfc(math.sqrt(2))  # the share of a normal test's values that lie beyond two deviations
_LOOKS = (1 + MEMORIES[-1]) / (1 - MEMORIES[-1])  # the samples that the slowest test is worth


@compiled(PLANT, SHARED)
def _follow_noise(plant: Plant, shared: Shared) -> None:
    rotated, lately, usually = shared.innovation[0], shared.loudness[0], shared.loudness[1]
    for i in range(len(rotated)):
        if not math.isnan(shared.sample[i]):
            square = rotated[i] * rotated[i]
            usually[i] += shared.status[0].adapts * (square - usually[i]) / (10 * DRIFT_TIME)
            usually[i] = max(usually[i], 1.0)
            lately[i] += (square - lately[i]) / NOISE_TIME
            lately[i] = min(max(lately[i], QUIETEST * usually[i]), plant.loudest[i] * usually[i])


@compiled(PLANT, SHARED)
def _follow_tests(plant: Plant, shared: Shared) -> None:
    """Widen each test until it passes two deviations as seldom as a normal one (Robbins and Monro 1951).

    What is learnt waits for a whole period, or an attack would hide behind its own first samples.
    """
    status, m, scales, learnt = shared.status[0], len(plant.inputs), shared.scales, shared.learnt[0]
    if (status.now - status.first) % (2 * DRIFT_TIME) == 0:
        scaled(scales, 1.0, shared.learnt[1])
        scaled(shared.learnt[1], 1.0, learnt)
    for j in range(m):
        if shared.matches[1, plant.inputs[j].loudest * m + j] > 0:
            for k in range(j, len(scales), m):
                beyond = shared.tests[Z, k] * scales[k] > 4 * learnt[k]
                wider = learnt[k] * (1 + (beyond - _BEYOND_TWO) * (1 / NOISE_TIME))
                learnt[k] = min(max(wider, plant.scales[k]), CUT * CUT * plant.scales[k])


@compiled(PLANT, SYSTEMS, SHARED)
def learn(plant: Plant, systems: Systems, shared: Shared) -> None:
    """Learn from a sample in which no attack is believed."""
    p, m = len(plant.rotation), len(shared.inputs)
    if plant.trust[0].identified:
        _follow_noise(plant, shared)
        if shared.status[0].adapts:
            _follow_tests(plant, shared)
            combine(shared.offsets[:p], 1.0, shared.innovation[0], plant.drift_gain, 1.0)
    for j in range(m):
        accepted, slowest = shared.inputs[j], (len(MEMORIES) - 1) * m + j
        if accepted.doubt > 0:
            match, information = shared.matches[0, slowest], shared.matches[1, slowest]
            accepted.doubt /= 1 + accepted.doubt * information
            for i in range(len(shared.offsets)):
                shared.offsets[i] += accepted.doubt * match * systems.Mt[0, len(shared.offsets) - p + j, i]
            if information > 0 and 4 * _LOOKS * accepted.doubt * information < 1:
                accepted.doubt = 0.0  # No test could see the error that is left.


@compiled(SHARED)
def unlearn(shared: Shared) -> None:
    """Forget what has yet to widen an attacked input's tests: it may be that attack's first samples."""
    m, learnt = len(shared.inputs), shared.learnt
    for j in range(m):
        if shared.inputs[j].held > SURE:
            for k in range(j, len(shared.scales), m):
                learnt[0, k], learnt[1, k] = (
                    min(learnt[0, k], shared.scales[k]),
                    min(learnt[1, k], shared.scales[k]),
                )
