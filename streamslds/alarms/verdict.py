"""Reading the alarms off the posterior. One is raised above one probability, and cleared below another."""

import math

from streamslds.kernel.jit import Flag, Int, Real, compiled, subroutine
from streamslds.kernel.records import Record, Records
from streamslds.posterior import learning, reduction
from streamslds.posterior.filters import level_column
from streamslds.posterior.noise import HUGE
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import BIAS, KEPT, NOISE, OFF, OUTLIER, STEP_TESTS, SURE, TESTS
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

# clearing: the probability below which an alarm clears.
# waited: the summed log-odds of an attack that has no name yet.
# upset: whether the cleaned readings lie far from every mode of the log.
# unexplained: whether something is wrong that no named attack explains.
# full: whether there are more attacks than a hypothesis can hold.
# crowded, crowd_start, crowd_last: whether attacks come too fast to be placed one by one, and from which
#     sample up to which they have.
# confused: whether they are more than one sample can place.
# unfamiliar, samples: the fading counts of samples that were in alarm or unlike the log, and of all samples.
VERDICT = Record(
    whole="upset unexplained full crowded crowd_start crowd_last confused",
    real="clearing waited unfamiliar samples",
)

YOUNG = 10  # In a crowd, an attack is not named until it has lasted so many samples.
RECENT_SAMPLES = 1000.0  # the time over which the share of unfamiliar samples is measured
_CERTAIN = 11.0  # the most log-odds that one sample adds to the wait for a name
_MOST_ACCUSED = 4  # More attacks than this at once, on a fitted model, are one fault of the process.
_SUSPICION = 15  # An input counts among those for so many samples after its attack was last believed.
_UPSET_ENDS = 0.6  # An upset ends when its test has fallen to this share of the level that raised it.
_STRANGE_ROW = 2.0  # One row alone is in an upset at so many times that level.
_STRONG = 4.0  # An alarm is strong if the log of its evidence over the threshold's is this large.
_LINE_TIME = 300.0  # the time over which an attacked reading is compared with the expected one


@compiled(POOL, ALARM.row)
def _unnamed(pool: Pool, alarms: Records) -> float:
    """Return the probability that some input is under attack and not in alarm."""
    total = 0.0
    found = 0.0
    for h in range(KEPT):
        hypothesis = pool.hypotheses[h]
        if hypothesis.live:
            is_new = False
            for j in range(len(alarms) if hypothesis.attacks else 0):
                is_new |= pool.attacks[h, j].shape != OFF and not alarms[j].open
            total += math.exp(hypothesis.weight)
            found += math.exp(hypothesis.weight) * is_new
    return found / total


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
def _measure(plant: Plant, pool: Pool, shared: Shared, alarm: Records, j: int) -> None:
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
    doubt = max(1 - shared.inputs[j].held, math.exp(-_CERTAIN))
    surplus = math.log(shared.inputs[j].held / doubt * (1 - SURE) / SURE)
    alarm.evidence = max(alarm.evidence, shared.status[0].threshold ** 2 + 2 * surplus)


@compiled(PLANT, POOL, SHARED, ALARM.one, Int, Flag)
def _note_reason(plant: Plant, pool: Pool, shared: Shared, alarm: Records, j: int, has_rival: bool) -> None:
    """Find whether an alarm clears because its attack was seen to end, or because nothing confirms it."""
    known = plant.inputs[j]
    ended = pool.attacks[shared.status[0].leader, j].ended > alarm.onset
    faded = abs(alarm.level) < OUTLIER * known.noise
    alarm.unverifiable = not (ended or faded or has_rival)
    if alarm.unverifiable and known.sensor >= 0:
        sensor = shared.sensors[known.sensor]
        level = known.unit * alarm.level
        # The other channels may show that the reading is right after all.
        refuted = abs(sensor.reading - sensor.expected - level) > OUTLIER * sensor.expected_std
        alarm.unverifiable = not refuted
        sensor.lapsed = 0.0 if refuted else level


@compiled(PLANT, POOL, SHARED, VERDICT.one)
def _watch_for_crowd(plant: Plant, pool: Pool, shared: Shared, verdict: Records) -> bool:
    """Note whether attacks through the state come too fast to be placed, and return if they begin to."""
    status = shared.status[0]
    leader = pool.hypotheses[status.leader]
    young = 0
    present = 0
    first = status.now - leader.garbage
    for j in range(len(plant.inputs)):
        attack = pool.attacks[status.leader, j]
        if plant.inputs[j].sensor < 0 and (attack.shape != OFF or attack.ended > 0):
            present += attack.shape != OFF
            if status.now - attack.born < YOUNG:
                young += 1
                first = min(first, attack.born - plant.inputs[j].delay - 1)
    in_crowd = young > 1 or leader.garbage > 0
    begins = in_crowd and not verdict.crowded
    if in_crowd:
        verdict.crowded = True
        verdict.crowd_start = first
        verdict.crowd_last = status.now
    too_many = verdict.confused > 0 or leader.garbage > 0 or present > plant.settings[0].placeable
    verdict.confused = too_many and status.now - verdict.crowd_last < YOUNG
    return bool(begins)


@compiled(PLANT, SHARED, VERDICT.one)
def _watch_for_upset(plant: Plant, shared: Shared, verdict: Records) -> bool:
    """Note whether the plant is in an upset, and return whether this very row is strange enough for one."""
    settings = plant.settings[0]
    status = shared.status[0]
    test = shared.tests[TESTS, 0]
    bar = status.threshold * settings.upset_margin
    z = math.sqrt(test.square)
    verdict.upset = z > bar * (_UPSET_ENDS if verdict.upset else 1.0)
    status.score = max(status.score, z / settings.upset_margin)
    if status.widens and not (verdict.upset or status.novelty) and status.strangeness > 0:
        learning.follow_strain(test, settings.strain_time)
    return bool(status.strangeness > _STRANGE_ROW * bar * math.sqrt(variance_of(test)))


@compiled(SHARED, ALARM.row)
def _has_too_many_suspects(shared: Shared, alarms: Records) -> bool:
    """Tell whether so many inputs have lately been believed attacked that it is one fault of the process."""
    now = shared.status[0].now
    count = 0
    for j in range(len(alarms)):
        if shared.inputs[j].held > SURE:
            alarms[j].suspect_until = now + _SUSPICION
        count += now < alarms[j].suspect_until
    return count > min(max((len(shared.sensors) + 1) // 2, 2), _MOST_ACCUSED)


@subroutine(PLANT, POOL, SHARED, ALARM.row, VERDICT.one, returns=Flag)
def decide(plant: Plant, pool: Pool, shared: Shared, alarms: Records, verdict: Records) -> bool:
    """Raise and clear alarms, and return whether any changed.

    An input is named when it is likely enough. If several share the blame, the alarm waits for more samples,
    but the probability that it takes falls meanwhile, and it does not wait past the attack's end.
    """
    settings = plant.settings[0]
    status = shared.status[0]
    leader = pool.hypotheses[status.leader]
    changed = settings.placeable > 0 and _watch_for_crowd(plant, pool, shared, verdict)
    is_strange = settings.fitted > 0 and _watch_for_upset(plant, shared, verdict)

    # A sensor is accused only if that explains the plant.
    too_many = settings.fitted > 0 and _has_too_many_suspects(shared, alarms)
    may_accuse = not (is_strange or too_many)

    unnamed = _unnamed(pool, alarms)
    was_waiting = verdict.waited > 0
    if unnamed > SURE and may_accuse:
        verdict.waited += min(math.log(unnamed / (1 - unnamed)) if unnamed < 1 else math.inf, _CERTAIN)
    elif unnamed < 0.5 or not may_accuse:
        verdict.waited = 0.0
    # An alarm is held against long odds, so that it does not flicker, unless a rival wants its place.
    clearing = max(verdict.clearing, 1 - SURE) if unnamed > SURE else verdict.clearing

    suspect = -1
    any_open = False
    for j in range(len(alarms)):
        alarm = alarms[j]
        held = shared.inputs[j].held
        attack = pool.attacks[status.leader, j]
        if held > 0.5 or (attack.shape != OFF and not alarm.open):
            _measure(plant, pool, shared, alarm, j)
        if alarm.open:
            if held >= clearing:
                alarm.doubted = 0
            elif alarm.doubted == 0:
                _note_reason(plant, pool, shared, alarm, j, unnamed > SURE)
            alarm.doubted += held < clearing
            strength = min(math.log(max(alarm.evidence / status.usual_threshold**2, 1.0)) / _STRONG, 1.0)
            wanted = alarm.doubted <= (0.0 if unnamed > SURE else settings.off_delay * strength)
        elif not may_accuse or (verdict.confused and status.now - attack.born < YOUNG):
            wanted = False
        elif attack.shape != OFF:
            wanted = held > SURE
            if not wanted and (suspect < 0 or held > shared.inputs[suspect].held):
                suspect = j
        else:
            wanted = was_waiting and not verdict.waited and alarm.count > 0 and alarm.born == attack.born
            wanted &= attack.ended > attack.born
        if wanted or attack.shape != OFF:
            status.score = max(status.score, math.sqrt(alarm.evidence))
        changed |= wanted != alarm.open
        if alarm.open and not wanted:
            alarm.count = alarm.doubted = 0
        alarm.open = wanted
    if (
        suspect >= 0
        and verdict.waited
        and shared.inputs[suspect].held > SURE - verdict.waited / settings.patience
    ):
        alarms[suspect].open = changed = True
    if changed and verdict.waited and _unnamed(pool, alarms) <= SURE:
        verdict.waited = 0.0
    for alarm in alarms:
        any_open |= alarm.open > 0

    verdict.full = (status.full or verdict.full) and leader.attacks == settings.most_attacks
    if changed:
        unnamed = _unnamed(pool, alarms)
    # A wild row is either garbage or under attack, even while neither is sure.
    is_wild = leader.garbage > 0 or (leader.attacks > 1 and not any_open and reduction.has_garbage(pool))
    unexplained = verdict.upset or too_many or verdict.full or verdict.confused or is_wild
    has_no_name = unnamed > (verdict.clearing if verdict.unexplained else SURE)
    unexplained = unexplained > 0 or (
        has_no_name and (verdict.unexplained > 0 or not may_accuse) and settings.fitted > 0
    )
    changed |= unexplained != verdict.unexplained
    verdict.unexplained = unexplained

    is_unlike = status.strangeness > OUTLIER * math.sqrt(shared.tests[TESTS, 0].variance)
    verdict.unfamiliar += (any_open or unexplained or is_unlike) - verdict.unfamiliar / RECENT_SAMPLES
    verdict.samples += 1 - verdict.samples / RECENT_SAMPLES
    return bool(changed)
