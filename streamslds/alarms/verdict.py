"""Reading the alarms off the posterior."""

import math

from streamslds.kernel.jit import compiled
from streamslds.kernel.records import Record, Records
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import CERTAIN, ENOUGH, OFF, PATIENCE, SURE, YOUNG
from streamslds.posterior.state import POOL, SHARED, Pool, Shared

# An input's alarm. onset, amount and evidence are the leading hypothesis's, when it last had them.
ALARM = Record(whole="open onset", real="amount evidence")
# waited: the summed log-odds of an attack that has no name yet, since the sample `began`.
# overflow: there are more attacks than can be held or placed. dark: samples in a row with no reading.
# crowded: a companion is wanted, from the sample `gathered`. stirred: the last sample with two young attacks.
# confused: the attacks of a crowd are more than a sample can place.
# lasting: the probability below which an alarm clears.
BOARD = Record(
    whole="began overflow dark lost_after open crowded gathered stirred confused", real="waited lasting"
)


@compiled(POOL, ALARM.row)
def _unnamed(pool: Pool, alarms: Records) -> float:
    """Return the probability that some input is under attack and not in alarm."""
    total, found = 0.0, 0.0
    for h in range(len(pool.hypotheses)):
        if pool.hypotheses[h].live:
            chance, new = math.exp(pool.hypotheses[h].weight), False
            for j in pool.support[h, : pool.hypotheses[h].count]:
                new |= not alarms[j].open
            total, found = total + chance, found + new * chance
    return found / total


@compiled(PLANT, POOL, SHARED, BOARD.one)
def _watch_for_crowd(plant: Plant, pool: Pool, shared: Shared, board: Records) -> bool:
    """Note whether attacks through the state come too fast to be placed, and return if they begin to."""
    status, young, present, first = shared.status[0], 0, 0, shared.status[0].now
    for j in range(len(plant.inputs)):
        attack = pool.attacks[status.leader, j]
        if plant.inputs[j].sensor < 0 and (attack.kind != OFF or attack.count > 0):
            present += attack.kind != OFF
            if status.now - attack.born < YOUNG:
                young, first = young + 1, min(first, attack.born - plant.inputs[j].delay - 1)
    begins = young > 1 and not board.crowded
    if young > 1:
        board.crowded, board.gathered, board.stirred = True, first, status.now
    too_many = board.confused > 0 or present > plant.trust[0].resolved
    board.confused = too_many and status.now - board.stirred < YOUNG
    return begins


@compiled(PLANT, POOL, SHARED, ALARM.row, BOARD.one)
def decide(plant: Plant, pool: Pool, shared: Shared, alarms: Records, board: Records) -> bool:
    """Raise and clear alarms, and return whether any changed.

    An attack is named when one input is likely enough. If several share the blame, the alarm waits for more
    samples, but not for ever, and not past the attack's end.
    """
    status, leader = shared.status[0], pool.hypotheses[shared.status[0].leader]
    if status.calm == 1 and not (board.open or board.waited or board.overflow):
        return False
    unnamed, waited, bar = _unnamed(pool, alarms), board.waited, status.threshold * status.threshold
    if unnamed > SURE:
        board.began = board.began if waited else status.now
        board.waited += min(math.log(unnamed / (1 - unnamed)) if unnamed < 1 else math.inf, CERTAIN)
    elif unnamed < 0.5:
        board.waited = 0.0
    changed = plant.trust[0].resolved > 0 and _watch_for_crowd(plant, pool, shared, board)
    overflow = board.confused > 0 or (
        status.full + board.overflow > 0 and leader.count == pool.support.shape[1]
    )
    changed, board.overflow, board.open = changed or overflow != board.overflow, overflow, 0
    # An alarm is held to long odds, against flicker, unless a rival wants its place.
    lasting = max(board.lasting, 1 - SURE) if unnamed > SURE else board.lasting
    over = waited > 0 and not board.waited  # An attack that was waiting for a name has ended, or never was.
    for each in pool.hypotheses:
        over &= not (each.live and each.untouched and 1 - SURE <= math.exp(each.weight) < 1)
    for j in range(len(alarms)):
        alarm, attack, probability = alarms[j], pool.attacks[status.leader, j], shared.inputs[j].held
        if alarm.open:
            wanted = probability >= lasting
        elif board.confused and status.now - attack.born < YOUNG:
            wanted = False
        elif attack.kind != OFF:
            wanted = probability > SURE or board.waited > PATIENCE
            wanted |= unnamed > SURE and status.now > board.began and attack.evidence > ENOUGH * bar
        else:
            wanted = over and attack.count > 0 and attack.end > board.began
        if attack.kind != OFF or (attack.count > 0 and (attack.end > alarm.onset or not alarm.open)):
            alarm.amount, alarm.evidence = attack.amount, math.sqrt(attack.evidence)
            alarm.onset = alarm.onset if alarm.open else attack.onset
        changed |= wanted != alarm.open
        alarm.open, board.open = wanted, board.open + wanted
        status.score = max(status.score, alarm.evidence * wanted)
    if changed and board.waited and _unnamed(pool, alarms) <= SURE:
        board.waited = 0.0
    return changed
