"""Applying the channels' kinds: from what a sensor sends to what the model describes, and back."""

import math
from collections.abc import Sequence

import numpy as np

from streamslds.kernel.jit import Int, Matrix, Real, Vector, compiled
from streamslds.model.kinds import BAD_BITS, ChannelKind
from streamslds.support.arrays import Array

# A row of the plan describes one sensor whose readings are converted, and a row of the memory goes with it.
_SENSOR, _ON_CHANGE, _TOTALISER, _PERIOD, _START, _TURN, _CENTRE, _REACH = range(8)
_HELD, _LAST, _AGE, _BEFORE_RESTART, _TOTAL, _EXCESS = range(6)


def plan_of(kinds: Sequence[ChannelKind], usual: Array) -> Array:
    """Return the plan for sensors of these kinds, whose first readings are expected near `usual`."""
    plan = []
    for i, kind in enumerate(kinds):
        if kind.on_change or kind.totaliser or kind.angle:
            start, end = kind.angle or (0, 0)
            centre, reach = usual[i], math.inf
            if kind.unwrapped:
                centre, reach = sum(kind.unwrapped) / 2, (kind.unwrapped[1] - kind.unwrapped[0]) / 2
            plan.append([i, kind.on_change, kind.totaliser, kind.period, start, end - start, centre, reach])
    return np.array(plan, dtype=np.float64).reshape(-1, _REACH + 1)


def fresh_memory(plan: Array) -> Array:
    """Return the memory of sensors that have sent nothing yet."""
    memory = np.full((len(plan), _EXCESS + 1), math.nan)
    memory[:, [_AGE, _EXCESS]] = 0
    return memory


@compiled(Real, Real)
def _wrapped(angle: float, turn: float) -> float:
    """Return the same direction within half a turn of zero."""
    return angle - turn * np.floor(angle / turn + 0.5)


@compiled(Real, Real)
def _restarted(total: float, last: float) -> bool:
    """Tell a reset or a rollover, which loses most of the count, from a meter that is turned back."""
    return total < last / 2 and last > 0


@compiled(Vector, Vector, Real)
def _increment(plan: Array, memory: Array, total: float) -> float:
    """Return what a totaliser has counted in one period, or NaN if that is not known."""
    last, age, before = memory[_LAST], memory[_AGE] + 1, memory[_BEFORE_RESTART]
    if math.isnan(total):
        memory[_AGE] = age
        return math.nan
    memory[_LAST], memory[_AGE] = total, 0.0
    change = total - last
    if plan[_TURN]:
        change = _wrapped(change, plan[_TURN])
    elif _restarted(total, last):
        memory[_BEFORE_RESTART] = last
        return math.nan
    elif change and not math.isnan(before):
        memory[_BEFORE_RESTART] = math.nan
        if total >= before:  # It was no restart: the meter was unreadable for a while.
            return math.nan
    elif total < 0 and not math.isnan(before):
        return math.nan
    if math.isnan(change) or age > 1.5 * plan[_PERIOD]:
        return math.nan
    # Keep the 15 digits that the totals have, so that equal increments are equal.
    digits = 10.0 ** (14 - np.floor(np.log10(max(abs(total), abs(last), 1e-200))))
    return np.rint(change * digits) / (digits * age)


@compiled(Vector, Vector, Real)
def _unwrapped(plan: Array, memory: Array, angle: float) -> float:
    """Return the angle, moved by whole turns to be nearest the last one, and within the plan's reach."""
    if math.isnan(angle):
        return angle
    turn, centre = plan[_TURN], plan[_CENTRE]
    near = angle + turn * np.rint((memory[_LAST] - angle) / turn)
    if not abs(near - centre) <= plan[_REACH]:
        near = angle + turn * np.rint((centre - angle) / turn)
    memory[_LAST] = near
    return near


@compiled(Matrix, Matrix, Matrix, Int)
def _convert_row(plan: Array, memory: Array, readings: Array, k: int) -> None:
    for j in range(len(plan)):
        i = int(plan[j, _SENSOR])
        value = readings[k, i]
        if plan[j, _ON_CHANGE]:
            if not math.isnan(value) or np.float64(value).view(np.int64) == BAD_BITS:
                memory[j, _HELD] = value
            value = memory[j, _HELD]
        if plan[j, _TOTALISER]:
            value = _increment(plan[j], memory[j], value)
        elif plan[j, _TURN]:
            value = _unwrapped(plan[j], memory[j], value)
        readings[k, i] = value


@compiled(Matrix, Matrix, Matrix)
def convert(plan: Array, memory: Array, table: Array) -> None:
    """Turn rows that begin with the sensors' readings into the model's terms, in place."""
    for k in range(len(table)):
        _convert_row(plan, memory, table, k)


@compiled(Matrix, Matrix, Matrix, Matrix, Matrix)
def convert_back(plan: Array, memory: Array, raw: Array, readings: Array, cleaned: Array) -> None:
    """Turn cleaned readings into the sensors' own terms, in place.

    A total is the meter's, less what attacks have added since it last restarted. It is counted on by the
    model's increments where the meter's is missing.
    """
    for k in range(len(cleaned)):
        for j in range(len(plan)):
            i, state = int(plan[j, _SENSOR]), memory[j]
            value, turn = cleaned[k, i], plan[j, _TURN]
            if plan[j, _TOTALISER]:
                if not math.isnan(readings[k, i]):
                    state[_EXCESS] += (readings[k, i] - value) * plan[j, _PERIOD]
                elif not turn and _restarted(raw[k, i], state[_TOTAL] + state[_EXCESS]):
                    state[_EXCESS] = 0.0
                if not math.isnan(raw[k, i]):
                    state[_TOTAL] = raw[k, i] - state[_EXCESS]
                else:
                    state[_TOTAL] += value
                value = state[_TOTAL]
            cleaned[k, i] = value - turn * np.floor((value - plan[j, _START]) / turn) if turn else value
