"""The noise model: how far an honest reading may lie from its prediction.

For an exact model the whitened innovation is standard normal. All mistrust of a fitted model is here. Each
entry is Student's t about a mean that is slowly followed, and its variance is a blend of the usual and the
recent one, as in a GARCH model (Bollerslev 1987).
"""

import math

from streamslds.kernel.jit import Int, Real, compiled, subroutine
from streamslds.posterior import filters
from streamslds.posterior.filters import level_column
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import FROZEN, NOISE_GROWTH, SPIKE
from streamslds.posterior.state import EXPLAINED, POOL, RECENT, SCALE, SHARED, Pool, Shared

HUGE = 1e280  # the most that a square counts for, so that sums of them stay finite
_WILD = 10.0  # A residual adds no more to the recent variance than one of so many standard deviations.
_UNSETTLED = 4.0  # An innovation with so many times its settled deviation says nothing of the noise.
RESTING = 60  # A reading rests once it has repeated so many times.


@compiled(Real, Real)
def log_density(square: float, freedom: float) -> float:
    """Return the log-density, less its peak, of a standardised residual with this square."""
    square = min(square, HUGE)
    if freedom == math.inf:
        return -square / 2
    return -(freedom + 1) / 2 * math.log(1 + square / freedom)


@compiled(PLANT, Int, Int, Real, Real)
def forged_density(plant: Plant, i: int, shape: int, change: float, honest_std: float) -> float:
    """Return the log-density of a forged reading of sensor i that lies `change` from its anchor.

    A replaced reading moves as the sensor's own did in the log, and a frozen one by half that. Its peak is
    bounded by the plant's own, or a forgery would win merely as a better model of a quiet plant.
    """
    freedom = plant.settings[0].freedom
    std = plant.sensors[i].step * math.sqrt(1 - 2 / freedom) / (2 if shape == FROZEN else 1)
    density = log_density((change / std) ** 2, freedom) - math.log(std)
    return min(density, -math.log(honest_std))


@compiled(PLANT, SHARED, Int)
def shows_noise(plant: Plant, shared: Shared, i: int) -> bool:
    """Tell whether sensor i's innovation is mostly noise.

    After a start or a gap it is the state's error. A reading that rests at one value, as a flow does at zero
    during a stop, says nothing of the noise that it will have when it moves again.
    """
    sensor = shared.sensors[i]
    if sensor.missing or sensor.repeats >= RESTING:
        return False
    most = _UNSETTLED * plant.sensors[i].noise + sensor.rounding + sensor.added_noise
    return bool(sensor.innovation_std < most)


@subroutine(PLANT, POOL, SHARED, Int)
def follow_recent(plant: Plant, pool: Pool, shared: Shared, h: int) -> None:
    """Add a hypothesis's residuals to its recent variances, and set its scales for the next sample."""
    settings = plant.settings[0]
    noise = pool.noise[h]
    for i in range(len(shared.sensors)):
        if shows_noise(plant, shared, i) and not pool.hypotheses[h].garbage:
            square = min(pool.filtered[h, 0, i] ** 2, (_WILD * noise[SCALE, i]) ** 2)
            noise[RECENT, i] += (square + noise[EXPLAINED, i] - noise[RECENT, i]) / settings.recent_time
        usual = shared.sensors[i].variance + settings.least_variance
        recent = noise[RECENT, i] + settings.least_variance
        noise[SCALE, i] = math.sqrt(
            usual * (recent / usual) ** settings.recent_power / (1 + settings.least_variance)
        )


@compiled(PLANT, POOL, SHARED, Int, Int)
def follow_added_noise(plant: Plant, pool: Pool, shared: Shared, h: int, j: int) -> None:
    """Move the variance of the noise on input j toward what this sample shows of it."""
    attack = pool.attacks[h, j]
    known = plant.inputs[j]
    age = shared.status[0].now - attack.since
    if known.delay == 0 and known.spike_test == SPIKE:
        shown = pool.filtered[h, 0, level_column(plant, j)] ** 2 + filters.level_variance(plant, pool, h, j)
    else:
        # Noise through the state is never seen at once. Its variance is right if the sources take up as much
        # of the innovation as they are expected to.
        taken = 0.0
        expected = 0.0
        for i in range(len(shared.sensors)):
            scale = pool.noise[h, SCALE, i]
            whole = pool.predicted[h, 0, i] / scale
            rest = pool.filtered[h, 0, i] / scale
            taken += (whole - rest) * rest
            expected += pool.noise[h, EXPLAINED, i] / scale**2
        shown = attack.variance * taken / expected if expected > 0 and age > 0 else attack.variance
    least = (NOISE_GROWTH - 1) * known.noise**2 if known.sensor >= 0 else attack.variance / 2
    attack.variance = max(attack.variance + (min(shown, HUGE) - attack.variance) / (age + 2), least)
