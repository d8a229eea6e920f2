"""What an alarm tells of its attack: its size, its evidence, and why it cleared."""

import math

from streamslds.kernel.jit import Flag, Int, Real, compiled
from streamslds.kernel.records import Record, Records
from streamslds.posterior.filters import level_column
from streamslds.posterior.noise import HUGE
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import BIAS, NOISE, OUTLIER, STEP_TESTS, SURE
from streamslds.posterior.proposals import variance_of
from streamslds.posterior.state import POOL, SHARED, Pool, Shared

# An input's alarm, and the story of its attack so far.
# open: whether it is raised.
# doubted: for how many samples in a row its probability has been too low to hold it.
# unverifiable: whether it was last cleared because nothing could confirm it any more.
# suspect_until: the sample up to which it counts as a recent suspect.
# born, onset: the samples at which the attack was proposed, and at which it began.
# count, total, squares: the number of its samples, and the sums of its values and of their squares.
# level: its last value.
# size: its size on the whole.
# evidence: the square of its strength, in standard deviations.
# weight, expected, reading, spread, scatter, covariance: the running weight, means and centred sums of what
#     its sensor should have read and did read. They show a change of unit.
ALARM = Record(
    whole="open doubted unverifiable suspect_until born onset",
    real="count total squares level size evidence weight expected reading spread scatter covariance",
)

CERTAIN = 11.0  # No sample counts for more log-odds than these.
_LINE_TIME = 300.0  # the time over which an attacked reading is compared with the expected one


@compiled(ALARM.one, Real, Real)
def _add_to_line(alarm: Records, expected: float, reading: float) -> None:
    """Add a sample to the running regression of the reading on the expected one."""
    memory = 1 - 1 / _LINE_TIME
    alarm.weight = memory * alarm.weight + 1
    expected -= alarm.expected
    reading -= alarm.reading
    alarm.expected += expected / alarm.weight
    alarm.reading += reading / alarm.weight
    share = 1 - 1 / alarm.weight
    alarm.spread = memory * alarm.spread + share * expected * expected
    alarm.scatter = memory * alarm.scatter + share * reading * reading
    alarm.covariance = memory * alarm.covariance + share * expected * reading


@compiled(PLANT, POOL, SHARED, ALARM.one, Int)
def measure(plant: Plant, pool: Pool, shared: Shared, alarm: Records, j: int) -> None:
    """Add this sample to the size and the evidence of the attack on input j."""
    known = plant.inputs[j]
    h = shared.inputs[j].holder
    attack = pool.attacks[h, j]
    now = shared.status[0].now
    if not alarm.open and (alarm.born != attack.born or alarm.count == 0):
        alarm.born = attack.born
        alarm.onset = attack.onset
        alarm.evidence = attack.evidence
        alarm.count = alarm.total = alarm.squares = alarm.weight = 0.0
        alarm.spread = alarm.scatter = alarm.covariance = 0.0

    level = pool.filtered[h, 0, level_column(plant, j)]
    if known.sensor >= 0:
        sensor = shared.sensors[known.sensor]
        if sensor.missing:
            return
        if sensor.expected_std < math.inf:
            _add_to_line(alarm, sensor.expected, sensor.reading)
        level += sensor.excess / known.unit
    alarm.level = level
    alarm.count += 1
    alarm.total += level
    # Noise that has yet to reach a sensor is known only by its variance.
    alarm.squares += attack.variance if attack.shape == NOISE and known.delay else level**2
    if attack.shape == BIAS and now + attack.born >= 2 * attack.since:
        # A level that has held for most of the attack stands for all of it.
        alarm.total = alarm.count * level
        alarm.squares = alarm.total * level
    mean = alarm.total / alarm.count
    square = alarm.squares / alarm.count
    alarm.size = mean if 2 * mean**2 > square else math.sqrt(square)

    if attack.born < now:
        noise = known.noise if attack.shape >= NOISE else known.lasting_noise
        test = shared.tests[known.spike_test if attack.shape >= NOISE else STEP_TESTS - 1, j]
        alarm.evidence = min(alarm.evidence + (level / noise) ** 2 / variance_of(test), HUGE)
    # An attack that has only just become sure has the evidence of a test at the threshold.
    doubt = max(1 - shared.inputs[j].held, math.exp(-CERTAIN))
    surplus = math.log(shared.inputs[j].held / doubt * (1 - SURE) / SURE)
    alarm.evidence = max(alarm.evidence, shared.status[0].threshold ** 2 + 2 * surplus)


@compiled(PLANT, POOL, SHARED, ALARM.one, Int, Flag)
def note_reason(plant: Plant, pool: Pool, shared: Shared, alarm: Records, j: int, has_rival: bool) -> None:
    """Find whether an alarm clears because its attack was seen to end, or because nothing confirms it."""
    known = plant.inputs[j]
    ended = pool.attacks[shared.status[0].leader, j].ended > alarm.onset
    faded = abs(alarm.level) < known.noise
    alarm.unverifiable = not (ended or faded or has_rival)
    if alarm.unverifiable and known.sensor >= 0:
        sensor = shared.sensors[known.sensor]
        level = known.unit * alarm.level
        # The other channels may show that the reading is right after all.
        refuted = abs(sensor.reading - sensor.expected - level) > OUTLIER * sensor.expected_std
        alarm.unverifiable = not refuted
        # A small attack that comes and goes in between does not make the monitor forget a large one.
        if not refuted and abs(level) > abs(sensor.lapsed):
            sensor.lapsed = level
