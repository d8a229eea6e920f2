"""Results as plain dictionaries, ready for JSON or msgpack."""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from streamslds.estimators.results import Event
from streamslds.kernel.estimates import Estimate


def event_as_dict(event: Event) -> dict[str, Any]:
    """Return the event's fields under their own names, so that `Event(**result)` restores it."""
    return {field.name: _plain(getattr(event, field.name)) for field in fields(event)}


def event_from_dict(values: Mapping[str, Any]) -> Event:
    """Undo `event_as_dict`. Other keys are ignored, and the newer fields may be absent."""
    return Event(**{field.name: values[field.name] for field in fields(Event) if field.name in values})


def estimate_as_dict(estimate: Estimate) -> dict[str, Any]:
    """Return the estimate's fields, with each array as a list in the model's order."""
    fields = {
        "index": int(estimate.index),
        "time": _plain(estimate.time),
        "x": estimate.x.tolist(),
        "u": estimate.u.tolist(),
        "x_std": estimate.x_std.tolist(),
        "u_std": estimate.u_std.tolist(),
    }
    return fields if estimate.probability is None else fields | {"probability": estimate.probability.tolist()}


def _plain(value: Any) -> Any:
    if hasattr(value, "item"):  # a NumPy scalar
        value = value.item()
    # JSON has no infinity or NaN.
    return None if isinstance(value, float) and not math.isfinite(value) else value
