"""Opening the river estimators that earlier releases pickled.

Such a pickle holds the estimator's attributes, and among them a stepper: a saved state, and the samples that
were learned since. In version 1 that state is a monitor's. From version 2 it is a stream's, and the samples
are the stream's entries. Neither version states its number.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

VERSION = 3


class Reading(NamedTuple):
    """A sample of version 1: the readings and then the commands, with held ones filled in."""

    values: tuple[float | None, ...]
    time: float | None


def estimator_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return a pickled estimator's attributes, with the options that version 1 lacked."""
    return {"adapt": True} | attributes


def stepper_state(state: dict[str, Any], stream_of: Callable[[bytes, Any], Any]) -> dict[str, Any]:
    """Return a pickled stepper's state in the present version.

    `stream_of(data, model)` makes a new stream around a monitor's saved state.
    """
    if "version" in state:
        if state["version"] > VERSION:
            raise ValueError(
                f"the pickle has version {state['version']}; upgrade streamslds, which reads up to {VERSION}"
            )
        return state
    if "_stream" not in state:
        state = state | _as_stream(state, stream_of(state["_saved"], state["model"]))
    names = ("model", "keys", "step", "_time", "_last", "_saved", "_since")
    return {"version": VERSION} | {name.lstrip("_"): state[name] for name in names}


def _as_stream(state: dict[str, Any], stream: Any) -> dict[str, Any]:
    """Run version 1's samples through the stream's monitor, and return what version 2 has instead."""
    model = state["model"]
    step = state["step"]
    last = state["_last"]
    for values, time in state["_since"]:
        step = stream.monitor.update(values[: model.p], time=time, commands=values[model.p :] or None)
    if step and not len(step.cleaned):
        step = replace(step, cleaned=_cleaned(model, step.filtered, last))
    stream.resume(last and last.time, dict(zip(model.commands, state["_commands"], strict=True)))
    entry = last and stream.check(last.values[: model.p], None, last.time, last.values[model.p :])
    return {"step": step, "_last": entry, "_saved": stream.to_bytes(), "_since": []}


def _cleaned(model: Any, estimate: Any, sample: Reading) -> np.ndarray:
    """Return the cleaned readings, which the steps of version 1 did not have."""
    expected = model.C @ estimate.x + model.D_command @ sample.values[model.p :] + model.y_offset
    cleaned = np.array(sample.values[: model.p], dtype=float) - model.D @ estimate.u
    return np.where(np.isnan(cleaned), expected, cleaned)
