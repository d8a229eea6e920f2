"""The monitor's compiled loop: from each sample to the alarms, the estimates and the cleaned readings."""

import math
from typing import NamedTuple

import numba
import numpy as np

from streamslds.alarms import health, verdict
from streamslds.alarms.health import COMMAND, SENSOR
from streamslds.alarms.story import ALARM
from streamslds.alarms.verdict import VERDICT
from streamslds.kernel import sliding
from streamslds.kernel.algebra import dot, scaled
from streamslds.kernel.jit import Flag, Int, Matrix, Stack, Vector, compiled, subroutine
from streamslds.kernel.records import Record, Records, matrix
from streamslds.kernel.sliding import MEAN, PROBABILITY, RING, SYSTEMS, VARIANCE, Ring, Systems
from streamslds.kernel.structs import by_address
from streamslds.kernel.underflow import flush_subnormals, restore_mode
from streamslds.posterior import handover, reduction, update
from streamslds.posterior.filters import level_column
from streamslds.posterior.levels import MIXTURES, Mixtures
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import OFF
from streamslds.posterior.state import POOL, SHARED, Pool, Shared
from streamslds.support.arrays import Array

# The sets of matrices: the model's, one that holds a lost state still, and one for each slot of the ring.
USUAL, HELD, OWN = range(3)

# screened: whether the coming row's readings have been screened already.
# rounding_changed, health_changed: what that found, which Python must see to before the row is taken.
# news: whether the last row changed an alarm.
# dark: how many rows in a row have had no reading.
# lost_after: the number of those after which an unstable plant's state is lost, or 0.
LOOP = Record(whole="screened rounding_changed health_changed news dark lost_after")

# An attack whose standard deviation is under this share of the noise is given to the smoother as known.
_KNOWN = 0.3


@by_address
class Panel(NamedTuple):
    """What the monitor keeps beside its posterior and its smoother."""

    loop: Records
    verdict: Records
    alarms: Records
    sensors: Records
    commands: Records
    drifting: Array  # whether each sensor's drift is in alarm
    resting: Array  # `health.resting_values`
    command_variances: Array  # of each command while it is unknown
    times: Array  # of the last samples, in a ring
    priors: Array  # what `handover.tell` has said of the samples in the smoother's ring
    excess: Array  # what was cut off each input's attack in those samples


PANEL = numba.typeof(
    Panel(
        *(kind.zeros(1) for kind in (LOOP, VERDICT, ALARM, SENSOR, COMMAND)),
        *(np.zeros((1,) * dimensions) for dimensions in (1, 2, 1, 1, 3, 2)),
    )
)


@compiled(PLANT, SHARED, Vector)
def _watch_drift(plant: Plant, shared: Shared, drifting: Array) -> bool:
    """Note whose drift has outgrown the log, or shrunk to half of that. Return whether any changed."""
    changed = False
    for i in range(len(drifting)):
        # A feed that is rounded more coarsely than the log can seem to have drifted by its rounding.
        limit = (plant.sensors[i].drift_limit + shared.sensors[i].rounding) / (2 if drifting[i] else 1)
        outgrown = abs(shared.sensors[i].drift - shared.sensors[i].accepted_drift) > limit
        changed |= outgrown != drifting[i]
        drifting[i] = outgrown
    return changed


@subroutine(PLANT, SHARED, SYSTEMS, RING, Stack, Int)
def _smooth(plant: Plant, shared: Shared, systems: Systems, ring: Ring, priors: Array, revised: int) -> None:
    """Give the smoother the priors from sample `revised` on, and run it up to the newest.

    A variance makes it compute new gains, so it gets one only where later samples could improve the estimate.
    """
    status = shared.status[0]
    lag = len(priors)
    new_gains = False
    for number in range(revised, status.now + 1):
        k = number % lag
        for j in range(priors.shape[2]):
            variance = priors[k, VARIANCE, j]
            if plant.settings[0].fitted or variance < (_KNOWN * plant.inputs[j].noise) ** 2:
                variance = 0.0
            new_gains |= number < status.now and variance != ring.inputs[k, VARIANCE, j]
            ring.inputs[k, MEAN, j] = priors[k, MEAN, j]
            ring.inputs[k, VARIANCE, j] = variance
            ring.inputs[k, PROBABILITY, j] = priors[k, PROBABILITY, j]
    if revised < status.now and not new_gains:
        sliding.revise_means(ring, systems, revised, status.now)
    first = max(status.now - lag + 1, status.first) if new_gains else status.now
    sliding.advance(ring, systems, first, status.now + 1, not new_gains and first > status.first)


@compiled(Vector, Matrix, Matrix, Vector, Int)
def complete(estimate: Array, priors: Array, given: Array, excess: Array, n: int) -> None:
    """Add to a smoother's estimate what it was not told: its inputs' variances, and what was cut off them."""
    m = (len(estimate) - 2 * n) // 3
    for j in range(m):
        estimate[n + j] += excess[j]
        if given[VARIANCE, j] == 0:
            estimate[2 * n + m + j] = math.sqrt(priors[VARIANCE, j])


@compiled(PLANT, POOL, SHARED, Int)
def _may_be_garbage(plant: Plant, pool: Pool, shared: Shared, i: int) -> bool:
    """Tell whether reading i may be a logger's code, which must stay out of the estimates."""
    leader = shared.status[0].leader
    if pool.hypotheses[leader].garbage:
        return True
    j = plant.sensors[i].input
    return bool(j >= 0 and pool.attacks[leader, j].shape != OFF and reduction.has_garbage(pool))


@subroutine(PLANT, POOL, SHARED, ALARM.row, Matrix, Matrix, Vector, Vector, Vector, Matrix)
def _describe_readings(
    plant: Plant,
    pool: Pool,
    shared: Shared,
    alarms: Records,
    Mt: Array,
    R: Array,
    readings: Array,
    known: Array,
    x: Array,
    out: Array,
) -> None:
    """Fill the rows of `out` with the cleaned readings, the expected ones and their standard deviations."""
    p = len(readings)
    n = len(plant.observability)
    leader = shared.status[0].leader
    is_garbage = pool.hypotheses[leader].garbage > 0
    residual = pool.filtered[leader, 0, :p]
    cleaned = out[0]
    cleaned[:] = 0.0
    for j in range(len(alarms)):
        if alarms[j].open:
            # A rival hypothesis may be unlikely and still very different, so the leader speaks if it can.
            is_led = pool.attacks[leader, j].shape != OFF
            level = pool.filtered[leader, 0, level_column(plant, j)] if is_led else shared.inputs[j].value
            for i in range(p):
                cleaned[i] += level * Mt[n + j, i]

    # Each reading's pull is what its innovation has that those of the others do not explain.
    pull = shared.work[0, :p]
    for i in range(p):
        pull[i] = 0.0 if is_garbage else dot(shared.J[i, :p], residual)
    for i in range(p):
        sensor = shared.sensors[i]
        value = sensor.reading - cleaned[i]
        is_replaced = sensor.missing or sensor.excess != 0 or _may_be_garbage(plant, pool, shared, i)
        if is_replaced:
            # The model's value stands in. Its noise goes with that of the other readings.
            value = known[i] + dot(R[i, :p], pull)
            for k in range(n):
                value += x[k] * Mt[k, i]
        is_untouched = cleaned[i] == 0 and not is_replaced
        at_limit = sensor.missing and (
            readings[i] == plant.sensors[i].floor or readings[i] == plant.sensors[i].ceiling
        )
        cleaned[i] = readings[i] if is_untouched or at_limit else sensor.gain * value + shared.offsets[i]
        if not (is_untouched or at_limit):
            cleaned[i] = min(max(cleaned[i], plant.sensors[i].floor), plant.sensors[i].ceiling)

        expected = sensor.expected
        std = sensor.expected_std
        if std == math.inf:
            # Without levels, it is what the filter makes of the past and of the other readings.
            precision = 0.0 if sensor.missing else dot(shared.J[i, :p], shared.J[i])
            expected = value - pull[i] / precision if precision else value
            std = 1 / math.sqrt(precision) if precision else plant.sensors[i].noise
        out[1, i] = sensor.gain * expected + shared.offsets[i]
        out[2, i] = abs(sensor.gain) * std


@compiled(
    *(PLANT, MIXTURES, POOL, SHARED, SYSTEMS, RING, PANEL),
    *(Matrix, Matrix, Matrix, Matrix, Vector, Flag[::1], Matrix, Flag, Int, Int),
    nogil=True,
)
def watch(
    plant: Plant,
    mixtures: Mixtures,
    pool: Pool,
    shared: Shared,
    systems: Systems,
    ring: Ring,
    panel: Panel,
    readings: Array,
    values: Array,
    known: Array,
    commands: Array,
    times: Array,
    sent: np.ndarray,
    out: Array,
    has_own_matrices: bool,
    start: int,
    stop: int,
) -> int:
    """Take the rows from `start` until one changes an alarm or needs Python, and return the row to go on at.

    `sent` is False for the missing samples of a gap. Each sample gets a row of `out`, in the layout of
    `table.Columns`.
    """
    status = shared.status[0]
    loop = panel.loop[0]
    lag, n = ring.x.shape
    p = readings.shape[1]
    m = (out.shape[1] - 4 * n - 3 * p - 2) // 7
    inputs = len(plant.inputs)
    width = 2 * n + 3 * m
    mode = flush_subnormals()
    row = start
    loop.news = False
    while row < stop and not loop.news:
        if sent[row] and not loop.screened:
            loop.rounding_changed = health.read_rounding(panel.sensors, shared.sensors, readings[row])
            loop.health_changed = health.screen(
                panel.sensors, shared.sensors, panel.resting, readings[row], values[row]
            )
            loop.health_changed |= health.screen_commands(panel.commands, commands[row])
            if loop.rounding_changed or loop.health_changed:
                loop.screened = True
                break
        loop.news = loop.screened and loop.health_changed
        loop.screened = False

        now = status.now + 1
        k = now % lag
        heard = False
        for i in range(p):
            heard |= not math.isnan(values[row, i])
        loop.dark = 0 if heard else loop.dark + 1
        system = OWN + k if has_own_matrices else HELD if 0 < loop.lost_after < loop.dark else USUAL
        Mt = systems.Mt[system]
        for c in range(commands.shape[1]):
            variance = panel.command_variances[c] if math.isnan(commands[row, c]) else 0.0
            shared.variances[inputs + c] = ring.inputs[k, VARIANCE, inputs + c] = variance

        noise = systems.noise[system]
        update.take(plant, mixtures, pool, shared, Mt, noise, system, values[row], known[row], commands[row])
        loop.news |= verdict.decide(plant, pool, shared, panel.alarms, panel.verdict[0])
        loop.news |= _watch_drift(plant, shared, panel.drifting)
        status.score = max(status.score, health.evidence(panel.sensors))

        ring.slots[k].system = system
        scaled(ring.sample[k], 1.0, shared.sample)
        for i in range(p):
            if _may_be_garbage(plant, pool, shared, i) and not plant.settings[0].placeable:
                ring.sample[k, i] = math.nan
        for j in range(inputs):
            i = plant.inputs[j].sensor
            is_cut = i >= 0 and shared.sensors[i].excess != 0 and shared.inputs[j].held > 0.5
            panel.excess[k, j] = shared.sensors[i].excess / plant.inputs[j].unit if is_cut else 0.0
        _smooth(plant, shared, systems, ring, panel.priors, handover.tell(plant, pool, shared, panel.priors))

        line = out[row]
        oldest = (now + 1) % lag
        sliding.deliver(line[:width], line[width : 2 * width], ring, systems, k)
        complete(line[:width], panel.priors[k], ring.inputs[k], panel.excess[k], n)
        complete(line[width : 2 * width], panel.priors[oldest], ring.inputs[oldest], panel.excess[oldest], n)
        described = matrix(line[2 * width :], 3, p)
        _describe_readings(
            plant, pool, shared, panel.alarms, Mt, noise[0], readings[row], known[row], line[:n], described
        )
        for j in range(m):
            alarm = panel.alarms[j]
            line[2 * width + 3 * p + j] = max(math.sqrt(alarm.evidence), 1e-300) if alarm.open else 0.0
        panel.times[now % len(panel.times)] = times[row]
        line[-2] = status.score
        line[-1] = panel.times[(now - lag + 1) % len(panel.times)]
        row += 1
    restore_mode(mode)
    return row
