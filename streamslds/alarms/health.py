"""What the readings alone say of a sensor: that it is silent, stuck, or coarsely rounded."""

import math
from functools import lru_cache

import numpy as np

from streamslds.kernel.jit import Real, Vector, compiled
from streamslds.kernel.records import Record, Records
from streamslds.model import ChannelKind, Model
from streamslds.support.arrays import Array

WELL, SILENT, STUCK = range(3)

# excused: an operator has accepted its fault. patience: the missing readings that make it silent.
# missing, run: readings in a row that were missing, or repeated `last`. longest: the longest normal run.
# repeats, changes: how often it has done each. noise: its standard deviation, if it has a log.
# step: the coarsest decimal step that all its readings fit. finest: that of its log.
SENSOR = Record(
    whole="status excused patience missing run repeats changes", real="last longest noise step finest"
)

# A run of one value means stuck when it is this unlikely, and so many times the longest normal run.
_UNLIKELY, _MARGIN = 1e-9, 4
# A sensor with no log, that has not yet moved so many times, may be constant by nature.
_MOVES = 10
# If a sensor repeats itself less often than this, a repeat is a stale value and not a reading.
_RARE = 0.02


@lru_cache(maxsize=64)
def _unseen(model: Model) -> Records:
    sensors = SENSOR.zeros(model.p)
    sensors["last"], sensors["patience"] = math.nan, model.reading_periods
    if (calibration := model.calibration) is not None:
        sensors["longest"] = [calibration.longest_runs.get(name, math.inf) for name in model.sensors]
        steps = [calibration.rounding.get(name, (0.0, 0.0)) for name in model.sensors]
        sensors["finest"], sensors["step"] = np.transpose(steps)
        sensors["noise"] = np.sqrt(np.diag(model.R))
    sensors["longest"][[model.kinds.get(name, ChannelKind()).on_change for name in model.sensors]] = math.inf
    return sensors


def unseen(model: Model, silent_after: int) -> Records:
    """Return the records of sensors that have sent nothing, and are silent after so many of their periods."""
    sensors = _unseen(model).copy()
    sensors["patience"] *= silent_after
    return sensors


@compiled(Real, Real)
def is_multiple(value: float, step: float) -> bool:
    """Tell whether a number is a whole number of steps, even after a trip through single precision."""
    count = abs(value / step)
    return abs(count - np.rint(count)) <= min(2e-7 * count, 0.01)


@compiled(SENSOR.row, Vector, Vector)
def read_rounding(sensors: Records, readings: Array, room: Array) -> None:
    """Set `room` to how far rounding may have moved each reading.

    A step only ever shrinks, so an attacker cannot widen it. One value shows no step, since any number may
    be round by chance: a sensor that has not moved is taken to be no coarser than those that have.
    """
    coarsest = -1.0
    for i in range(len(room)):
        sensor = sensors[i]
        while sensor.step > 0 and not (math.isnan(readings[i]) or is_multiple(readings[i], sensor.step)):
            sensor.step = sensor.step / 10 if sensor.step > 20 * sensor.finest else 0.0
        if sensor.changes > 1:
            coarsest = max(coarsest, sensor.step if sensor.step else sensor.finest)
    for i in range(len(room)):
        sensor = sensors[i]
        shown = sensor.step if sensor.changes > 1 or coarsest < 0 else min(sensor.step, coarsest)
        room[i] = shown / 2 if shown > 2 * sensor.finest else 0.0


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


@compiled(SENSOR.row, Vector, Vector, Vector)
def screen(sensors: Records, readings: Array, values: Array, room: Array) -> bool:
    """Blank the `values` of stuck sensors, and return whether any sensor's status changed."""
    changed = False
    for i in range(len(readings)):
        sensor, status = sensors[i], WELL
        if math.isnan(readings[i]):
            sensor.missing += 1
            status = SILENT if sensor.missing >= sensor.patience else sensor.status
        elif readings[i] != sensor.last:
            if sensor.status != STUCK:
                sensor.longest, sensor.repeats = max(sensor.longest, sensor.run), sensor.repeats + sensor.run
            sensor.last, sensor.run, sensor.missing, sensor.changes = readings[i], 0, 0, sensor.changes + 1
        else:
            sensor.run, sensor.missing = sensor.run + 1, 0
            if (sensor.changes > _MOVES or 2 * room[i] < sensor.noise) and sensor.longest < math.inf:
                chance = _chance_of_repeat(sensor)
                if sensor.run > max(math.log(_UNLIKELY) / math.log(chance), _MARGIN * sensor.longest):
                    status = STUCK
                if status == STUCK or (chance < _RARE and sensor.longest <= 1):
                    values[i] = math.nan
        if status != sensor.status:
            sensor.status, sensor.excused, changed = status, False, True
    return changed
