"""Bringing the arrays of an estimator's checkpoint from an earlier version to the present one."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamslds.formats import checkpoint, monitor_states
from streamslds.support.arrays import Array


def migrated(header: Mapping[str, Any], state: Mapping[str, Array]) -> dict[str, Array]:
    """Return the arrays that `checkpoint.unpack` gave, as the present version would hold them."""
    state = dict(state)
    if header["version"] < 2:
        _add_clock(header, state)
    if header["version"] < 3:
        # No command could be unknown, in the estimator or in a smoother that a monitor had inside it.
        for name in {"commands", "companion/commands"} & state.keys():
            state[f"{name}_in_force"] = state[name]
        _summarise_posterior(header, state)
    return state


def _add_clock(header: Mapping[str, Any], state: dict[str, Array]) -> None:
    """Version 1 kept only the last time, in front of the samples' own."""
    last = float(state["times"][0])
    state["clock"] = np.array([0.0, 0.0] if math.isnan(last) else [last, 0.0, last, 1.0])
    state["own_step_to"] = np.array(-1.0)
    if header["estimator"] != "Monitor":
        state["times"] = state["times"][1:]


def _summarise_posterior(header: Mapping[str, Any], state: dict[str, Array]) -> None:
    """Version 3 has another posterior, in a monitor and in the method `persistent`."""
    if header["estimator"] == "Monitor" and header["version"] == 1:
        state |= monitor_states.monitor_from_1(state, header["options"]["window"])
    elif header["estimator"] == "Monitor":
        state |= monitor_states.monitor_from_2(state)
    for prefix in ("window/guest", "companion/window/guest"):
        if guest := checkpoint.part(prefix, state):
            state |= checkpoint.nest(prefix, monitor_states.persistent_from_2(guest))
