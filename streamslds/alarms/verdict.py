"""Reading the alarms off the posterior. One is raised above one probability, and cleared below another."""

import math

from streamslds.alarms import story
from streamslds.alarms.story import ALARM, CERTAIN
from streamslds.kernel.jit import Flag, Int, compiled, subroutine
from streamslds.kernel.records import Record, Records
from streamslds.posterior import learning, reduction
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import KEPT, OFF, OUTLIER, SURE, TESTS
from streamslds.posterior.proposals import variance_of
from streamslds.posterior.state import POOL, SHARED, Pool, Shared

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
_MOST_ACCUSED = 4  # More attacks than this at once, on a fitted model, are one fault of the process.
_SUSPICION = 15  # An input counts among those for so many samples after its attack was last believed.
_UPSET_ENDS = 0.6  # An upset ends when its test has fallen to this share of the level that raised it.
_STRANGE_ROW = 2.0  # One row alone is in an upset at so many times that level.
_STRONG = 4.0  # An alarm is strong if the log of its evidence over the threshold's is this large.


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


@compiled(PLANT, POOL, SHARED, ALARM.one, VERDICT.one, Int, Flag)
def _stays_open(
    plant: Plant, pool: Pool, shared: Shared, alarm: Records, verdict: Records, j: int, has_rival: bool
) -> bool:
    """Tell whether an open alarm stays. It is held against long odds, unless a rival wants its place."""
    clearing = max(verdict.clearing, 1 - SURE) if has_rival else verdict.clearing
    if shared.inputs[j].held >= clearing:
        alarm.doubted = 0
        return True
    if alarm.doubted == 0:
        story.note_reason(plant, pool, shared, alarm, j, has_rival)
    alarm.doubted += 1
    strength = min(math.log(max(alarm.evidence / shared.status[0].usual_threshold ** 2, 1.0)) / _STRONG, 1.0)
    return bool(not has_rival and alarm.doubted <= plant.settings[0].off_delay * strength)


@compiled(PLANT, POOL, SHARED, ALARM.row, VERDICT.one, Flag)
def _name_attacks(
    plant: Plant, pool: Pool, shared: Shared, alarms: Records, verdict: Records, may_accuse: bool
) -> bool:
    """Raise and clear each input's alarm, and return whether any changed.

    An input is named when it is likely enough. If several share the blame, the alarm waits for more samples,
    but the probability that it takes falls meanwhile, and it does not wait past the attack's end.
    """
    status = shared.status[0]
    unnamed = _unnamed(pool, alarms)
    was_waiting = verdict.waited > 0
    if unnamed > SURE and may_accuse:
        verdict.waited += min(math.log(unnamed / (1 - unnamed)) if unnamed < 1 else math.inf, CERTAIN)
    elif unnamed < 0.5 or not may_accuse:
        verdict.waited = 0.0
    wait_has_ended = was_waiting and not verdict.waited

    changed = False
    suspect = -1  # the likeliest input that the leader has under attack, and that is not yet sure
    for j in range(len(alarms)):
        alarm = alarms[j]
        held = shared.inputs[j].held
        attack = pool.attacks[status.leader, j]
        if held > 0.5 or (attack.shape != OFF and not alarm.open):
            story.measure(plant, pool, shared, alarm, j)

        if alarm.open:
            wanted = _stays_open(plant, pool, shared, alarm, verdict, j, unnamed > SURE)
        elif not may_accuse or (verdict.confused and status.now - attack.born < YOUNG):
            wanted = False
        elif attack.shape != OFF:
            wanted = held > SURE
            if not wanted and (suspect < 0 or held > shared.inputs[suspect].held):
                suspect = j
        else:
            was_suspect = alarm.count > 0 and alarm.born == attack.born
            wanted = wait_has_ended and was_suspect and attack.ended > attack.born

        if wanted or attack.shape != OFF:
            status.score = max(status.score, math.sqrt(alarm.evidence))
        changed |= wanted != alarm.open
        if alarm.open and not wanted:
            alarm.count = 0
            alarm.doubted = 0
        alarm.open = wanted

    enough = SURE - verdict.waited / plant.settings[0].patience
    if suspect >= 0 and verdict.waited and shared.inputs[suspect].held > enough:
        alarms[suspect].open = True
        changed = True
    if changed and verdict.waited and _unnamed(pool, alarms) <= SURE:
        verdict.waited = 0.0
    return changed


@compiled(PLANT, POOL, SHARED, ALARM.row, VERDICT.one, Flag, Flag)
def _is_unexplained(
    plant: Plant,
    pool: Pool,
    shared: Shared,
    alarms: Records,
    verdict: Records,
    any_open: bool,
    may_accuse: bool,
) -> bool:
    """Tell whether something is wrong that the named attacks do not explain."""
    leader = pool.hypotheses[shared.status[0].leader]
    if verdict.upset or verdict.full or verdict.confused or leader.garbage:
        return True
    # A wild row is either garbage or under attack, even while neither is sure.
    if leader.attacks > 1 and not any_open and reduction.has_garbage(pool):
        return True
    if not plant.settings[0].fitted:
        return False
    # An attack that may not be named raises the alarm, which then stays for as long as that attack does.
    if verdict.unexplained:
        return bool(_unnamed(pool, alarms) > verdict.clearing)
    return not may_accuse and _unnamed(pool, alarms) > SURE


@subroutine(PLANT, POOL, SHARED, ALARM.row, VERDICT.one, returns=Flag)
def decide(plant: Plant, pool: Pool, shared: Shared, alarms: Records, verdict: Records) -> bool:
    """Raise and clear alarms, and return whether any changed."""
    settings = plant.settings[0]
    status = shared.status[0]
    changed = settings.placeable > 0 and _watch_for_crowd(plant, pool, shared, verdict)

    # On a fitted model, a sensor is accused only if that explains the plant.
    is_strange = settings.fitted > 0 and _watch_for_upset(plant, shared, verdict)
    too_many = settings.fitted > 0 and _has_too_many_suspects(shared, alarms)
    may_accuse = not (is_strange or too_many)
    changed |= _name_attacks(plant, pool, shared, alarms, verdict, may_accuse)
    any_open = False
    for alarm in alarms:
        any_open |= alarm.open > 0

    has_no_room = pool.hypotheses[status.leader].attacks == settings.most_attacks
    verdict.full = (status.full or verdict.full) and has_no_room
    unexplained = too_many or _is_unexplained(plant, pool, shared, alarms, verdict, any_open, may_accuse)
    changed |= unexplained != verdict.unexplained
    verdict.unexplained = unexplained

    is_unlike = status.strangeness > OUTLIER * math.sqrt(shared.tests[TESTS, 0].variance)
    verdict.unfamiliar += (any_open or unexplained or is_unlike) - verdict.unfamiliar / RECENT_SAMPLES
    verdict.samples += 1 - verdict.samples / RECENT_SAMPLES
    return bool(changed)
