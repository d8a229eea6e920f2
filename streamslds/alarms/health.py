"""What the readings alone say of a sensor: that it is silent, stuck, or coarsely rounded."""

import math
from functools import lru_cache

import numpy as np

from streamslds.kernel.jit import Flag, Matrix, Real, Vector, compiled, subroutine
from streamslds.kernel.records import Record, Records
from streamslds.model import ChannelKind, Model
from streamslds.model.calibration import MOST_RESTING
from streamslds.posterior.prior import OUTLIER
from streamslds.posterior.state import SENSOR_STATE
from streamslds.support.arrays import Array

WELL, SILENT, STUCK = range(3)

# status: WELL, SILENT or STUCK.
# excused: whether an operator has accepted its fault.
# patience: the missing readings in a row that make it silent.
# missing, run: how many readings in a row were missing, or repeated `last`.
# repeats, changes: how often it has done each.
# longest: its longest normal run.
# noise: its standard deviation, if it has a log.
# step: the coarsest decimal step that all its readings fit.
# finest: that of its log.
SENSOR = Record(
    whole="status excused patience missing run repeats changes", real="last longest noise step finest"
)
# The same for a command, which is silent while it is unknown.
COMMAND = Record(whole="status excused missing")

_TURNS = 5  # A slow sensor, or a command, is silent when it has missed so many of its turns.
# A run of one value means stuck when it is this unlikely, and so many times the longest normal run.
_UNLIKELY = 1e-9
_MARGIN = 4
# A sensor with no log, that has not yet moved so many times, may be constant by nature.
_MOVES = 10
# If a sensor repeats itself less often than this, a repeat is a stale value and not a reading.
_RARE = 0.02


@lru_cache(maxsize=64)
def _unseen(model: Model) -> Records:
    sensors = SENSOR.zeros(model.p)
    sensors["last"] = math.nan
    if (calibration := model.calibration) is not None:
        sensors["longest"] = [calibration.longest_runs.get(name, math.inf) for name in model.sensors]
        steps = [calibration.rounding.get(name, (0.0, 0.0)) for name in model.sensors]
        sensors["finest"], sensors["step"] = np.transpose(steps)
        sensors["noise"] = np.sqrt(np.diag(model.R))
    sensors["longest"][[model.kinds.get(name, ChannelKind()).on_change for name in model.sensors]] = math.inf
    return sensors


def unseen(model: Model, silent_after: int) -> Records:
    """Return the records of sensors that have sent nothing. Unless slow, each may miss so many rows."""
    sensors = _unseen(model).copy()
    sensors["patience"] = np.where(model.reading_periods > 1, _TURNS * model.reading_periods, silent_after)
    return sensors


@lru_cache(maxsize=64)
def resting_values(model: Model) -> Array:
    """Return, a row a sensor, the values at which it may stay for any time. NaN fills each row."""
    values = np.full((model.p, MOST_RESTING + 3), math.nan)
    values[:, :2] = model.reading_limits
    for row, name in zip(values, model.sensors, strict=True):
        found = () if model.calibration is None else model.calibration.resting.get(name, ())
        row[2 : 2 + len(found)] = found
        # A flow, a speed or a current may rest at zero, even if it never did in the log.
        lowest, highest = model.info(name).seen or (math.nan, math.nan)
        if model.levels is not None and lowest > -0.05 * highest:
            row[-1] = 0.0
    return values


@compiled(Real, Real)
def is_multiple(value: float, step: float) -> bool:
    """Tell whether a number is a whole number of steps, even after a trip through single precision."""
    count = abs(value / step)
    return abs(count - np.rint(count)) <= min(2e-7 * count, 0.01)


@compiled(SENSOR.row, SENSOR_STATE.row, Vector)
def read_rounding(sensors: Records, states: Records, readings: Array) -> bool:
    """Find how far rounding may have moved each reading, and return whether that has changed.

    A step only ever shrinks, so an attacker cannot widen it. One value shows no step, since any number may
    be round by chance: a sensor that has not moved is taken to be no coarser than those that have.
    """
    coarsest = -1.0
    for i in range(len(sensors)):
        sensor = sensors[i]
        while sensor.step > 0 and not (math.isnan(readings[i]) or is_multiple(readings[i], sensor.step)):
            sensor.step = sensor.step / 10 if sensor.step > 20 * sensor.finest else 0.0
        if sensor.changes > 1:
            coarsest = max(coarsest, sensor.step if sensor.step else sensor.finest)
    changed = False
    for i in range(len(sensors)):
        sensor = sensors[i]
        shown = sensor.step if sensor.changes > 1 or coarsest < 0 else min(sensor.step, coarsest)
        rounding = shown / 2 if shown > 2 * sensor.finest else 0.0
        changed |= rounding != states[i].rounding
        states[i].rounding = rounding
    return changed


@compiled(SENSOR.one)
def _chance_of_repeat(sensor: Records) -> float:
    return float((sensor.repeats + 0.5) / (sensor.repeats + sensor.changes))


@compiled(SENSOR.row)
def evidence(sensors: Records) -> float:
    """Return the strongest evidence of a stuck sensor that is in alarm, in standard deviations."""
    square = 0.0
    for sensor in sensors:
        if sensor.status == STUCK and not sensor.excused:
            square = max(square, -2 * sensor.run * math.log(_chance_of_repeat(sensor)))
    return math.sqrt(square)


@compiled(SENSOR_STATE.one, Vector, Real)
def _is_at_rest(state: Records, resting: Array, reading: float) -> bool:
    """Tell whether a reading is one that its sensor rests at, and the other channels do not contradict it."""
    found = False
    for value in resting:
        found |= reading == value
    at_limit = reading == resting[0] or reading == resting[1]
    return found and (at_limit or not abs(state.last - state.expected) > OUTLIER * state.expected_std)


@subroutine(SENSOR.row, SENSOR_STATE.row, Matrix, Vector, Vector, returns=Flag)
def screen(sensors: Records, states: Records, resting: Array, readings: Array, values: Array) -> bool:
    """Blank the `values` of stuck sensors, and return whether any sensor's status changed."""
    changed = False
    for i in range(len(readings)):
        sensor = sensors[i]
        status = WELL
        if math.isnan(readings[i]):
            sensor.missing += 1
            status = SILENT if sensor.missing >= sensor.patience else sensor.status
        elif readings[i] != sensor.last:
            if sensor.status != STUCK:
                sensor.longest = max(sensor.longest, sensor.run)
                sensor.repeats += sensor.run
            sensor.last = readings[i]
            sensor.run = sensor.missing = 0
            sensor.changes += 1
        elif _is_at_rest(states[i], resting[i], readings[i]):
            sensor.run = sensor.missing = 0
        else:
            sensor.run += 1
            sensor.missing = 0
            can_stick = sensor.changes > _MOVES or 2 * states[i].rounding < sensor.noise
            if can_stick and sensor.longest < math.inf:
                chance = _chance_of_repeat(sensor)
                if sensor.run > max(math.log(_UNLIKELY) / math.log(chance), _MARGIN * sensor.longest):
                    status = STUCK
                if status == STUCK or (chance < _RARE and sensor.longest <= 1):
                    values[i] = math.nan
        if status != sensor.status:
            sensor.status = status
            sensor.excused = False
            changed = True
    return changed


@compiled(COMMAND.row, Vector)
def screen_commands(records: Records, commands: Array) -> bool:
    """Count how long each command has been unknown, and return whether any became silent or came back."""
    changed = False
    for c in range(len(records)):
        command = records[c]
        command.missing = command.missing + 1 if math.isnan(commands[c]) else 0
        status = SILENT if command.missing >= _TURNS else WELL
        if status != command.status:
            command.status = status
            command.excused = False
            changed = True
    return changed
