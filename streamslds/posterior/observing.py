"""Readying a sample for the hypotheses: its offsets, the shared gains, and readings that are not exact."""

import math

from streamslds.kernel import step
from streamslds.kernel.algebra import FULL, combine, copy, dot, multiply
from streamslds.kernel.jit import Int, Matrix, Stack, Vector, compiled, subroutine
from streamslds.posterior import filters
from streamslds.posterior.filters import level_column, state_columns
from streamslds.posterior.plant import PLANT, Plant
from streamslds.posterior.prior import ECHO, KEPT, OFF, OUTLIER, STEP_TESTS
from streamslds.posterior.state import MEAN, POOL, SCALE, SHARED, UNKNOWN_PAST, Pool, Shared
from streamslds.support.arrays import Array

# A reading is cut off at so many standard deviations from its prediction, which keeps the filters' digits.
_FARTHEST = 1e9
# At a new operating point the threshold is so many times higher. That fades in this time, down to this share.
_NOVELTY_MARGIN = 30.0
_NOVELTY_TIME = 40.0
_FAMILIAR = 1e-3
# A reading is wild if it is so many times the threshold, and its sensor's spread, from its prediction.
_WILD_THRESHOLDS = 3.0
_WILD_SPREADS = 5.0


@compiled(PLANT, SHARED, Vector)
def _note_novelty(plant: Plant, shared: Shared, commands: Array) -> None:
    """Raise the threshold for a while when a command moves that never did in the log.

    Nothing is known of its effect, so the plant's new operating point has to be learnt.
    """
    status = shared.status[0]
    status.novelty = status.novelty * (1 - 1 / _NOVELTY_TIME) if status.novelty > _FAMILIAR else 0.0
    for c in range(len(commands)):
        if not math.isnan(plant.constant_commands[c] + commands[c]):
            if abs(commands[c] - shared.commands[c]) > 1e-6 * abs(shared.commands[c]):
                status.novelty = 1.0
            shared.commands[c] = commands[c]
    status.threshold = status.usual_threshold * (1 + _NOVELTY_MARGIN * status.novelty)


@subroutine(PLANT, POOL, SHARED, Matrix, Vector, Vector)
def _load(plant: Plant, pool: Pool, shared: Shared, Mt: Array, values: Array, known: Array) -> None:
    """Take the offsets out of a sample's `values`, and compare its readings with the leader's prediction."""
    p = len(shared.sensors)
    n = len(plant.observability)
    mean = pool.predicted[shared.status[0].leader, 0]
    predicted = shared.work[0, :p]
    attack = shared.work[1, :p]
    combine(predicted, 1.0, mean[state_columns(plant)], Mt[:n], 0.0)
    attack[:] = 0.0
    for j in range(len(plant.inputs)):
        level = mean[level_column(plant, j)]
        if level != 0:
            filters.add(predicted if plant.inputs[j].sensor < 0 else attack, level, Mt[n + j])

    for i in range(p):
        sensor = shared.sensors[i]
        limits = plant.sensors[i]
        value = values[i] - shared.offsets[i]
        if sensor.gain != 1:
            value = (value + known[i]) / sensor.gain - known[i]
        sensor.predicted = predicted[i] + known[i]
        sensor.innovation = value - predicted[i] - attack[i]

        # A reading at the end of its sensor's range says only that the truth is there or beyond. If the
        # prediction agrees, it tells the filter nothing.
        sent = values[i] + known[i]
        margin = OUTLIER * max(limits.noise, sensor.innovation_std)
        at_floor = abs(sent - limits.floor) < 1e-6 * limits.noise and sensor.innovation > -margin
        at_ceiling = abs(sent - limits.ceiling) < 1e-6 * limits.noise and sensor.innovation < margin
        shared.sample[i] = math.nan if at_floor or at_ceiling else value
        sensor.reading = shared.sample[i] + known[i]
    for i in range(p, p + n):
        shared.sample[i] = values[i] + shared.offsets[i]


@subroutine(PLANT, SHARED, Matrix, Stack, Int)
def find_gains(plant: Plant, shared: Shared, Mt: Array, noise: Array, system: int) -> None:
    """Work out the attack-free filter's gains and the tests' signatures, unless the last ones serve."""
    status = shared.status[0]
    variances = shared.variances
    p = len(shared.sensors)
    same = status.steady and system == 0 and dot(variances, variances) == 0
    for i in range(p):
        missing = math.isnan(shared.sample[i])
        same &= missing == shared.sensors[i].missing
        shared.sensors[i].missing = missing
    status.system = system
    if same:
        return

    copy(shared.U[0], shared.U[1])
    J = shared.J
    work = shared.work
    status.steady = step.gains(J, shared.U[1], shared.U[0], Mt, noise, variances, shared.sample, work)
    status.steady &= system == 0
    # That leaves the factor of the innovation's covariance in the scratch space.
    for i in range(p):
        variance = 0.0
        for k in range(i + 1):
            variance += work[k, i] ** 2
        if not shared.sensors[i].missing:
            shared.sensors[i].innovation_std = math.sqrt(variance)
    if plant.settings[0].fitted:
        multiply(work[:p, :p], J[:, :p], plant.rotation, FULL)
        copy(J[:, :p], work[:p, :p])

    m = len(plant.inputs)
    n = len(plant.observability)
    if m == 0:
        return
    effects = work[:p, : STEP_TESTS * m]
    multiply(effects, Mt[:n, :p].T, plant.errors, FULL)
    for t in range(STEP_TESTS):
        if t != ECHO:
            for i in range(p):
                for j in range(m):
                    effects[i, t * m + j] += Mt[n + j, i]
    multiply(shared.signatures[0], J[:, :p].T, effects, FULL)
    for i in range(p):
        for k in range(STEP_TESTS * m):
            shared.signatures[1, i, k] = shared.signatures[0, i, k] ** 2


@compiled(POOL, SHARED, Int)
def _jump_of(pool: Pool, shared: Shared, i: int) -> float:
    """Return the jump of sensor i that best explains the innovation, less the mean that drift left."""
    p = len(shared.sensors)
    signature = shared.J[i, :p]
    mean = pool.noise[shared.status[0].leader, MEAN]
    total = 0.0
    for k in range(p):
        sensor = shared.sensors[k]
        if not sensor.missing:
            total += sensor.innovation * dot(signature, shared.J[k]) - mean[k] * signature[k]
    return float(total / dot(signature, signature))


@compiled(PLANT, POOL, SHARED, Int)
def _undo_earlier_change(plant: Plant, pool: Pool, shared: Shared, i: int) -> None:
    """If sensor i has just jumped back from a lapsed attack or a reported drift, take that as its end."""
    sensor = shared.sensors[i]
    j = plant.sensors[i].input
    if j < 0 or pool.attacks[shared.status[0].leader, j].shape != OFF:
        return
    drift = sensor.drift - sensor.accepted_drift
    drift = drift if abs(drift) > plant.sensors[i].drift_limit else 0.0
    if drift == 0 and sensor.lapsed == 0:
        return
    step = _jump_of(pool, shared, i)
    noise = OUTLIER * sensor.innovation_std
    undone = False
    for change in (sensor.lapsed, drift, sensor.lapsed + drift):
        tolerance = max(plant.settings[0].ending_doubt * abs(change), noise)
        undone |= abs(change) > noise and abs(step + change) < tolerance
    # A jump that would raise no alarm may be noise.
    if not (undone and abs(step) > shared.status[0].threshold * sensor.innovation_std):
        return
    sensor.drift -= drift
    sensor.lapsed = sensor.pull = 0.0
    jump = step / plant.inputs[j].unit
    signature = plant.lasting_signatures[j]
    for h in range(KEPT):
        filters.add(pool.predicted[h, 0, state_columns(plant)], jump, plant.absorbed[j])
        # The innovations' mean has followed some or all of the change, and gives that back.
        mean = pool.noise[h, MEAN]
        followed = -dot(mean, signature) / (jump * dot(signature, signature))
        if followed > 0:
            filters.add(mean, jump * min(followed, 1.0), signature)
    if sensor.expected_std < math.inf:
        # The running means of the levels must not take the jump for a move of the plant.
        for a in range(UNKNOWN_PAST):
            shared.means[a, i] += (step + drift) / plant.sensors[i].spread
    sensor.innovation = 0.0


@compiled(SHARED)
def _allow_for_rounding(shared: Shared) -> None:
    """Move each rounded reading, within its rounding, toward the value that the others make likeliest.

    The filter already takes rounding for noise. But a steady reading is off by the same amount at every
    sample, which the tests that add up would take for a bias.
    """
    p = len(shared.sensors)
    innovation = shared.work[0, :p]
    white = shared.work[1, :p]
    for i in range(p):
        innovation[i] = 0.0 if shared.sensors[i].missing else shared.sensors[i].innovation
    combine(white, 1.0, innovation, shared.J[:, :p], 0.0)
    for i in range(p):
        sensor = shared.sensors[i]
        if sensor.rounding > 0 and not sensor.missing:
            whitening = shared.J[i, :p]
            move = dot(whitening, white) / dot(whitening, whitening)
            move = min(max(move, -sensor.rounding), sensor.rounding)
            shared.sample[i] -= move
            filters.add(white, -move, whitening)


@subroutine(PLANT, POOL, SHARED, Vector, returns=Int)
def _adjust(plant: Plant, pool: Pool, shared: Shared, known: Array) -> int:
    """Cut off wild readings, and allow for rounded ones. Return how many readings are wild."""
    status = shared.status[0]
    wild = 0
    rounded = False
    for i in range(len(shared.sensors)):
        sensor = shared.sensors[i]
        sensor.excess = 0.0
        if sensor.missing:
            continue
        if sensor.lapsed != 0 or sensor.drift != 0:
            _undo_earlier_change(plant, pool, shared, i)
        farthest = _FARTHEST * max(sensor.innovation_std, plant.sensors[i].noise)
        if abs(sensor.reading - sensor.predicted) > farthest:
            kept = sensor.predicted + math.copysign(farthest, sensor.reading - sensor.predicted)
            sensor.excess = sensor.reading - kept
            sensor.innovation = kept - sensor.predicted
            sensor.reading = kept
            shared.sample[i] = kept - known[i]
        rounded |= sensor.rounding > 0
        noise = (
            _WILD_THRESHOLDS * status.threshold * sensor.innovation_std * pool.noise[status.leader, SCALE, i]
        )
        wild += abs(sensor.innovation) > max(noise, _WILD_SPREADS * plant.sensors[i].spread)
    if rounded:
        _allow_for_rounding(shared)
    return wild


@compiled(PLANT, POOL, SHARED, Matrix, Stack, Int, Vector, Vector, Vector)
def observe(
    plant: Plant,
    pool: Pool,
    shared: Shared,
    Mt: Array,
    covariance: Array,
    system: int,
    values: Array,
    known: Array,
    commands: Array,
) -> int:
    """Ready the sample that `update.take` was given, and return how many of its readings are wild."""
    _note_novelty(plant, shared, commands)
    _load(plant, pool, shared, Mt, values, known)
    find_gains(plant, shared, Mt, covariance, system)
    return _adjust(plant, pool, shared, known)
