"""The monitor's compiled loop: from each sample to the alarms, the estimates and the cleaned readings."""

import math
from typing import NamedTuple

import numba
import numpy as np

from streamslds.alarms import health, verdict
from streamslds.alarms.health import SENSOR
from streamslds.alarms.verdict import ALARM, BOARD
from streamslds.kernel import sliding
from streamslds.kernel.algebra import dot, scaled
from streamslds.kernel.jit import Int, Matrix, Vector, compiled
from streamslds.kernel.records import Records, matrix
from streamslds.kernel.sliding import RING, SYSTEMS, Ring, Systems
from streamslds.kernel.underflow import flush_subnormals, restore_mode
from streamslds.posterior import priors, update
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.state import POOL, SHARED, Pool, Shared
from streamslds.support.arrays import Array

# The sets of matrices: the model's, one that holds a lost state still, and one for each slot of the ring.
USUAL, HELD, OWN = range(3)


class Panel(NamedTuple):
    """The alarms, the sensors' health, and a ring of the last samples' times."""

    board: Records
    alarms: Records
    sensors: Records
    times: Array


PANEL = numba.typeof(Panel(BOARD.zeros(1), ALARM.zeros(1), SENSOR.zeros(1), np.zeros(1)))


@compiled(Vector, SYSTEMS, POOL, SHARED, Vector, Vector, Vector)
def _clean(
    out: Array, systems: Systems, pool: Pool, shared: Shared, readings: Array, known: Array, x: Array
) -> None:
    """Take the attacks out of the readings. The model's value stands in where nothing is left."""
    Mt, n = systems.Mt[shared.status[0].system], len(x)
    out[:] = 0.0
    for j in range(len(shared.inputs)):
        value = shared.inputs[j].value
        if value:
            for i in range(len(out)):
                out[i] += value * Mt[n + j, i]
    for i in range(len(out)):
        if math.isnan(shared.sample[i]) or abs(out[i]) > 1e9 * math.sqrt(systems.noise[0, 0, i, i]):
            out[i] = known[i] + shared.offsets[i]
            for k in range(n):
                out[i] += x[k] * Mt[k, i]
            # Its noise goes with that of the other readings.
            h, p = shared.status[0].leader, len(out)
            R, J = (
                systems.noise[shared.status[0].system, 0],
                matrix(pool.J[h], p, p + n + pool.hypotheses[h].count),
            )
            for k in range(p):
                out[i] += R[i, k] * dot(J[k, :p], pool.path[h]) if R[i, k] else 0.0
        else:
            out[i] = readings[i] - out[i]


@compiled(PLANT, SYSTEMS, POOL, SHARED, RING, PANEL, Matrix, Matrix, Matrix, Vector, Matrix, Int)
def watch(
    plant: Plant,
    systems: Systems,
    pool: Pool,
    shared: Shared,
    ring: Ring,
    panel: Panel,
    readings: Array,
    values: Array,
    known: Array,
    times: Array,
    out: Array,
    own: int,
) -> int:
    """Take samples until one changes an alarm or a sensor's status, and return how many; or 0 if none does.

    A row of `out` gets the filtered and the smoothed estimate as `sliding.deliver` gives them, the cleaned
    readings, the evidence of each input in alarm, the score, and the smoothed estimate's time.
    """
    status, board, (lag, n), p = shared.status[0], panel.board[0], ring.x.shape, readings.shape[1]
    m = (out.shape[1] - 4 * n - p - 2) // 7
    size = 2 * n + 3 * m
    mode = flush_subnormals()
    for row in range(len(out)):
        now, line = status.now + 1, out[row]
        k, sample = now % lag, values[row]
        health.read_rounding(panel.sensors, readings[row], shared.room)
        changed = health.screen(panel.sensors, readings[row], sample, shared.room)
        for j in range(len(panel.alarms) if changed else 0):
            sensor = plant.inputs[j].sensor
            shared.inputs[j].dropped |= sensor >= 0 and panel.sensors[sensor].status != health.WELL
        heard = False
        for i in range(p):
            heard |= not math.isnan(sample[i])
        board.dark = 0 if heard else board.dark + 1
        system = OWN + k if own else HELD if 0 < board.lost_after < board.dark else USUAL

        update.take(plant, systems, pool, shared, readings[row], sample, system)
        changed |= verdict.decide(plant, pool, shared, panel.alarms, board)
        status.score = max(status.score, health.evidence(panel.sensors))

        ring.slots[k].system, panel.times[now % len(panel.times)] = system, times[row]
        scaled(ring.sample[k], 1.0, pool.sample[status.leader])
        revised = priors.tell(plant, pool, shared, ring.inputs)
        first = max(now - lag + 1, status.first) if revised else now
        sliding.advance(ring, systems, first, now + 1, not revised and now > status.first)
        sliding.deliver(line[:size], line[size : 2 * size], ring, systems, k)

        _clean(line[2 * size : 2 * size + p], systems, pool, shared, readings[row], known[row], line[:n])
        for j in range(m):
            line[2 * size + p + j] = max(panel.alarms[j].evidence, 1e-300) if panel.alarms[j].open else 0.0
        line[-2], line[-1] = status.score, panel.times[(now - lag + 1) % len(panel.times)]
        if changed:
            restore_mode(mode)
            return row + 1
    restore_mode(mode)
    return 0
