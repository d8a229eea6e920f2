"""Reading the state of a monitor, or of the method `persistent`, from a checkpoint of version 1 or 2.

Those versions had another posterior, or none. What they knew is kept as a summary, from which the present
posterior starts: the smoother's window, the attacks that were believed, the offsets and the sensors' health.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from streamslds.support.arrays import Array

# The fields of the records of version 2, in order.
_STATUS = "first now leader system families family followed settled full adapts threshold score calm"
_INPUT = (
    "dropped test taken tested onset told told_since told_from "
    "doubt held probability level variance value last anchor peak odds"
)
_ALARM = "open onset amount evidence"
_BOARD = "began overflow dark lost_after open crowded gathered stirred confused waited lasting"
_SENSOR = "status excused patience missing run repeats changes last longest noise step finest"
# The rows of version 1's table of health, and the columns of an open alarm in both versions.
_HEALTH_1 = "status last missing run longest repeats changes"
_EVENT = "kind channel index onset time onset_time size evidence"
_HISTORY = 20  # the fewest samples whose times are kept
_OWN = 2  # the number of the first set of a sample's own matrices


def _by_name(names: str, table: Array) -> dict[str, Array]:
    """Return the columns of a table of records."""
    fields = names.split()
    return dict(zip(fields, table.reshape(-1, len(fields)).T, strict=True))


def _attacks(inputs: NDArray[np.intp], *columns: Array) -> Array:
    """Return a row for each of these inputs: its number, level, level's std, onset and evidence."""
    return np.column_stack([inputs, *(column[inputs] for column in columns)])


def _status(saved: Array) -> Array:
    status = _by_name(_STATUS, saved)
    return np.concatenate([status["first"], status["now"], status["score"]])


def persistent_from_2(state: Mapping[str, Array]) -> dict[str, Array]:
    """Return the summary of the method `persistent`, from the arrays that it had saved."""
    inputs = _by_name(_INPUT, state["inputs"])
    believed = np.flatnonzero(inputs["told"])
    std = np.sqrt(inputs["variance"])
    return {
        "priors": state["priors"],
        "summary/status": _status(state["status"]),
        "summary/attacks": _attacks(believed, inputs["level"], std, inputs["told_from"], np.zeros(len(std))),
    }


def monitor_from_2(state: Mapping[str, Array]) -> dict[str, Array]:
    """Return what a monitor's arrays of version 2 must gain."""
    inputs = _by_name(_INPUT, state["posterior/inputs"])
    alarms = _by_name(_ALARM, state["alarms"])
    board = _by_name(_BOARD, state["board"])
    # An alarm may be open while another hypothesis leads, and its size is then the best that is known.
    level = np.where(inputs["told"] > 0, inputs["level"], alarms["amount"])
    std = np.sqrt(inputs["variance"])
    verdict = {
        "crowded": "crowded",
        "crowd_start": "gathered",
        "crowd_last": "stirred",
        "confused": "confused",
    }
    summary = {
        "status": _status(state["posterior/status"]),
        "attacks": _attacks(np.flatnonzero(alarms["open"]), level, std, alarms["onset"], alarms["evidence"]),
        "offsets": state["posterior/offsets"],
        "variances": state["posterior/loudness"].reshape(2, -1)[1],
        **({"scales": state["posterior/scales"]} if "posterior/scales" in state else {}),
        **{f"sensors/{name}": column for name, column in _by_name(_SENSOR, state["sensors"]).items()},
        **{f"verdict/{name}": board[was].reshape(()) for name, was in verdict.items()},
    }
    return {"priors": state["inputs"]} | {f"summary/{name}": array for name, array in summary.items()}


def monitor_from_1(state: Mapping[str, Array], history: int) -> dict[str, Array]:
    """Return what a monitor's arrays of version 1 must gain. Its window becomes the smoother's ring."""
    health = dict(zip(_HEALTH_1.split(), state["health/table"].reshape(7, -1), strict=True))
    p = len(health["status"])
    if "detector/rounding/steps" in state:
        health["step"] = state["detector/rounding/steps"].reshape(2, p)[0]
    n = state["window/x"].size
    samples = state["window/samples"].reshape(-1, p + n)
    stop = int(state["counts"][0])
    if len(samples) > stop:
        raise ValueError("its counts disagree")
    # The window may be longer than the lag. Only its first state is known, so the ring holds all of it.
    lag = max(len(samples), 1)
    numbers = np.arange(stop - len(samples), stop)
    slots = numbers % lag

    def in_ring(rows: Array, length: int = lag) -> Array:
        ring = np.zeros((length, *rows.shape[1:]))
        ring[numbers % length] = rows
        return ring

    u = state["window/u"]
    std = np.sqrt(state["window/u_variance"])
    priors = in_ring(np.stack([u, std**2, np.zeros(u.shape)], axis=1))
    has_own = state["window/own_matrices"].reshape(len(samples)) > 0
    by_slot = np.argsort(slots[has_own])
    events = _by_name(_EVENT, state["alarms"])
    is_attack = events["kind"] == 0
    attacked = events["channel"][is_attack].astype(int)
    last = (u[-1, attacked], std[-1, attacked]) if len(u) else (np.zeros(0),) * 2
    summary = {
        "status": np.array([stop - len(samples), stop - 1, 0.0]),
        "attacks": np.column_stack(
            [attacked, *last, events["onset"][is_attack], events["evidence"][is_attack]]
        ),
        "offsets": np.zeros(p + n),
        "variances": np.ones(p),
        **{f"sensors/{name}": row for name, row in health.items()},
    }
    return {
        "x": state["window/x"],
        "U": state["window/U"],
        "samples": in_ring(samples),
        "inputs": priors,
        "priors": priors,
        "systems": in_ring(np.where(has_own, _OWN + slots, 0)),
        "M": state["window/M"][by_slot],
        "noise": state["window/noise"][by_slot],
        "times": in_ring(state["times"][1:], max(history, _HISTORY)),
        "accepted_noise": np.zeros(u.shape[1]),
        "events": state["alarms"],
        **{f"summary/{name}": array for name, array in summary.items()},
    }
