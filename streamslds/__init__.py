"""Streaming state estimation and sparse attack detection for linear plants.

Describe the plant with a `Model`, or let `identify` learn one from an attack-free log. A `Monitor` of that
model then takes samples, and gives alarms and cleaned readings. For estimates without alarms, use
`FixedLagSmoother` on a stream or `smooth` on a whole record, with one of the `methods`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streamslds.formats.pickles import alias_old_modules

if TYPE_CHECKING:
    from streamslds import methods
    from streamslds.alarms.monitor import Monitor
    from streamslds.estimators.record import smooth
    from streamslds.estimators.results import Block, Event, MonitorBlock, MonitorStep, Step
    from streamslds.estimators.smoother import FixedLagSmoother
    from streamslds.evaluation import evaluate
    from streamslds.identification import identify
    from streamslds.kernel.estimates import Estimate, Estimates, Result
    from streamslds.model import ChannelKind, Model

__version__ = "0.2.0"

#: A command with this value is unknown until it gets another. It is a NaN, but any other NaN leaves a command
#: at its last value. As a reading it is missing, and ends the value that an on-change sensor holds.
UNKNOWN: float

__all__ = [
    "UNKNOWN",
    "Block",
    "ChannelKind",
    "Estimate",
    "Estimates",
    "Event",
    "FixedLagSmoother",
    "Model",
    "Monitor",
    "MonitorBlock",
    "MonitorStep",
    "Result",
    "Step",
    "evaluate",
    "identify",
    "methods",
    "smooth",
]

# Names load on first use, so that the command line starts without numba.
_HOMES = {
    "UNKNOWN": "estimators.forms",
    "Block": "estimators.results",
    "ChannelKind": "model",
    "Estimate": "kernel.estimates",
    "Estimates": "kernel.estimates",
    "Event": "estimators.results",
    "FixedLagSmoother": "estimators.smoother",
    "Model": "model",
    "Monitor": "alarms.monitor",
    "MonitorBlock": "estimators.results",
    "MonitorStep": "estimators.results",
    "Result": "kernel.estimates",
    "Step": "estimators.results",
    "evaluate": "evaluation",
    "identify": "identification",
    "smooth": "estimators.record",
}

alias_old_modules()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "methods":
            return import_module("streamslds.methods")
        if name in _HOMES:
            return getattr(import_module(f"streamslds.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'streamslds' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__all__", "__version__"]
