"""Taking what is in alarm as the new normal."""

import math
from typing import NamedTuple

import numpy as np

from streamslds.alarms.loop import USUAL
from streamslds.alarms.watcher import Watcher
from streamslds.kernel.records import Records
from streamslds.posterior.prior import FROZEN, KEPT, NOISE, OFF, OUTLIER, TESTS

# Operators seldom accept a reading that has nothing to do with the plant, so such shapes lose this much.
_SELDOM = 4.0
_LASTING_ERROR = 10.0  # So many samples of a level's error count as one when a line is fitted.
_FEWEST_LOOKS = 3.0  # of those that a line takes


class Line(NamedTuple):
    """A reading as `intercept + slope * true value`."""

    intercept: float
    slope: float


def accept_attack(watcher: Watcher, j: int, *, has_witnesses: bool = True) -> None:
    """Take the attack on input j as normal from the next sample on: a change of unit, a level, or noise.

    A change of unit is seen against the other channels, so it is looked for only if those can be believed.
    """
    pool = watcher.posterior.pool
    shapes = pool.attacks["shape"][:KEPT, j] * pool.hypotheses["live"][:KEPT]
    i = watcher.plant.inputs["sensor"][j]
    if shapes.any():
        weights = pool.hypotheses["weight"][:KEPT] - _SELDOM * (shapes >= FROZEN)
        h = int(np.where(shapes != OFF, weights, -math.inf).argmax())
        # Without witnesses, a reading that seemed frozen or replaced may only have moved.
        is_level = shapes[h] < NOISE or (shapes[h] >= FROZEN and not has_witnesses)
        alarm = watcher.panel.alarms[j]
        line = _line(alarm, watcher.shared.sensors["expected_std"][i]) if i >= 0 and has_witnesses else None
        if line is not None and (line.slope != 1 or shapes[h] >= FROZEN):
            sensor = watcher.shared.sensors[i]
            watcher.shared.offsets[i] += sensor["gain"] * line.intercept
            sensor["gain"] *= line.slope
        elif shapes[h] == NOISE:
            measured = alarm["squares"] / max(alarm["count"], 1)
            watcher.accepted_noise[j] += max(measured, pool.attacks["variance"][h, j])
            watcher.use_extra_noise()
        elif is_level:
            _add_offset(watcher, j, watcher.posterior.levels(h)[0, j])
        # A level is known only as well as its few samples showed it, so its estimate goes on.
        if line is not None or is_level:
            watcher.shared.inputs["accepted_variance"][j] = watcher.plant.inputs["noise"][j] ** 2
    if i >= 0:
        watcher.shared.sensors["last"][i] = math.nan
    watcher.drop(j)


def accept_unexplained(watcher: Watcher) -> None:
    """Take as normal all that is wrong and has no named alarm."""
    posterior = watcher.posterior
    leader = watcher.status["leader"]
    sensors = watcher.shared.sensors
    if posterior.pool.hypotheses["garbage"][leader] and not watcher.plant.settings["placeable"][0]:
        shift = sensors["gain"] * (sensors["innovation"] + sensors["excess"])
        watcher.shared.offsets[: len(sensors)] += np.where(sensors["missing"], 0.0, shift)
        watcher.shared.inputs["accepted_variance"] = watcher.plant.inputs["noise"] ** 2
    posterior.end_garbage()
    is_open = watcher.panel.alarms["open"] > 0
    is_hidden = np.arange(len(is_open)) >= watcher.model.m
    is_believed = posterior.pool.attacks["shape"][leader] != OFF
    for j in np.flatnonzero(np.where(is_open, is_hidden, is_believed)).tolist():
        accept_attack(watcher, j, has_witnesses=bool(is_open[j]))
    if watcher.verdict["upset"]:
        # The row's present distance from the log becomes its usual one.
        test = watcher.shared.tests[TESTS, 0]
        distance = max(watcher.status["strangeness"], test["total"])
        test["strain"] = test["widening"] = distance**2 / (test["variance"] * test["mean_square"])
    watcher.panel.alarms["suspect_until"] = 0
    for name in ("upset", "full", "confused", "unexplained", "waited"):
        watcher.verdict[name] = 0


def accept_drift(watcher: Watcher, i: int) -> None:
    """Count sensor i's drift from its present offset."""
    sensor = watcher.shared.sensors[i]
    sensor["accepted_drift"] = sensor["drift"]
    watcher.panel.drifting[i] = False


def _add_offset(watcher: Watcher, j: int, level: float) -> None:
    known = watcher.plant.inputs[j]
    watcher.shared.inputs["accepted"][j] += level
    if known["sensor"] >= 0:
        sensor = watcher.shared.sensors[known["sensor"]]
        level = sensor["gain"] * (level + sensor["excess"] / known["unit"])
    watcher.shared.offsets[:] += level * watcher.systems.M[USUAL, :, watcher.model.n + j]


def _line(alarm: Records, expected_std: float) -> Line | None:
    """Return the line that the attacked reading has followed, if any. Its slope is 1 unless plainly not."""
    looks = alarm["weight"] / _LASTING_ERROR
    if looks < _FEWEST_LOOKS or not alarm["spread"] > 0:
        return None
    slope = alarm["covariance"] / alarm["spread"]
    left = max(alarm["scatter"] - slope * alarm["covariance"], 0.0)
    error = math.sqrt(left / alarm["spread"] / looks)
    # A reading that never moved, while the other channels gave it no cause to, shows only a level.
    is_at_rest = alarm["scatter"] == 0 and alarm["spread"] < alarm["weight"] * (2 * expected_std) ** 2
    if is_at_rest or abs(slope - 1) < OUTLIER * error:
        slope = 1.0
        left = alarm["scatter"] - 2 * alarm["covariance"] + alarm["spread"]
    elif abs(slope) <= OUTLIER * error:
        return None
    if left > alarm["weight"] * (2 * slope * expected_std) ** 2:
        return None
    return Line(alarm["reading"] - slope * alarm["expected"], slope)
