"""Allowing for a feed that is rounded more coarsely than the log from which its model was identified.

Such a reading stands for an interval. It is replaced by the point in that interval which is likeliest,
given the prediction and the other readings. A larger noise variance would not do: rounding is a lasting
bias on a slow channel, and the variance would blind the monitor on a feed that is not rounded at all.
"""

import math

import numpy as np

from streamslds.alarms.evidence import settled
from streamslds.arrays import Array
from streamslds.kernel.algebra import copy, dot
from streamslds.kernel.jit import Matrix, Real, Stack, Vector, compiled
from streamslds.model import Model

_STEP, _SHOWN, _FINEST, _ROOM, _ERROR, _SHIFT, _FREE = range(7)
_SWEEPS = 4


@compiled(Real, Real)
def is_multiple(value: float, step: float) -> bool:
    """Tell whether a number is a whole number of steps, even after a trip through single precision."""
    count = abs(value / step)
    return abs(count - np.rint(count)) <= min(2e-7 * count, 0.01)


class Rounding:
    """Reads each sensor's decimal step off the feed. It only ever shrinks, so an attacker cannot widen it."""

    def __init__(self, model: Model) -> None:
        self._table = np.zeros((7, model.p))
        self._C, self._precisions = np.array(model.C), np.zeros((0, 0, 0))
        self._reach = (model.D != 0).T.astype(float)
        if model.calibration is not None and model.calibration.rounding:
            steps = [model.calibration.rounding.get(name, (0.0, 0.0)) for name in model.sensors]
            self._table[[_FINEST, _STEP]] = np.transpose(steps)
            self._precisions = np.stack([settled(model).precision] * 2)  # and room to work on it
        # False once every sensor has shown itself as fine as in the log.
        self.needed = bool(len(self._precisions))

    def adjust(self, y: Array, values: Array, x: Array, attacked: list[int]) -> None:
        """Move the `values` of the readings `y` within their intervals, given the predicted state."""
        distrusted = self._reach[attacked].sum(axis=0)
        self.needed = _adjust(self._table, self._C, self._precisions, y, values, x, distrusted)

    def state(self) -> dict[str, Array]:
        return {"steps": self._table[: _SHOWN + 1]}


@compiled(Matrix, Matrix, Stack, Vector, Vector, Vector, Vector)
def _adjust(
    table: Array, C: Array, precisions: Array, y: Array, values: Array, x: Array, distrusted: Array
) -> bool:
    step, room, error, shift, free = table[_STEP], table[_ROOM], table[_ERROR], table[_SHIFT], table[_FREE]
    p, coarse = len(y), False
    for i in range(p):
        while step[i] > 0 and not (math.isnan(y[i]) or is_multiple(y[i], step[i])):
            step[i] = step[i] / 10 if step[i] > 20 * table[_FINEST, i] else 0.0
        # Zero is a multiple of any step, so it shows none.
        table[_SHOWN, i] = table[_SHOWN, i] > 0 or abs(y[i]) > 0
        room[i] = table[_SHOWN, i] * step[i] / 2
        coarse |= step[i] > 0
    if not coarse:
        return False

    # A missing or attacked reading is free to be anything: eliminate it from the precision.
    W = precisions[1]
    copy(W, precisions[0])
    for i in range(p):
        free[i], shift[i] = math.isnan(values[i]) or distrusted[i] > 0, 0.0
        error[i] = 0.0 if free[i] else values[i] - dot(C[i], x)
        if free[i] and W[i, i] > 0:
            for j in range(p):
                if j > i or not free[j]:
                    ratio = W[j, i] / W[i, i]
                    for k in range(p):
                        W[j, k] -= ratio * W[i, k]

    # Coordinate descent on the innovation's norm, within the intervals.
    for _ in range(_SWEEPS):
        for i in range(p):
            if room[i] > 0 and not free[i] and W[i, i] > 0:
                moved = min(max(shift[i] - dot(W[i], error) / W[i, i], -room[i]), room[i])
                error[i], shift[i] = error[i] + moved - shift[i], moved

    # An attacked reading moves toward what the others imply, so that its rounding cannot hold the alarm up.
    for i in range(p - 1, -1, -1):
        if free[i] and W[i, i] > 0:
            error[i] = -dot(W[i], error) / W[i, i]
            shift[i] = min(max(error[i] + dot(C[i], x) - values[i], -room[i]), room[i])
        values[i] += shift[i]
    return True
