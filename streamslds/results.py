"""The immutable records that estimators return."""

from dataclasses import dataclass
from typing import Literal

from streamslds.arrays import Array


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    """The state `x` and unknown input `u` of one sample, with their standard deviations.

    `index` counts sample periods from 0. `time` is in seconds: the sample's own if it brought one,
    otherwise counted on by the model's period, and None if there is neither. `probability`, the chance
    that each input is active, comes from the `spike-slab` method alone.
    """

    index: int
    time: float | None
    x: Array
    u: Array
    x_std: Array
    u_std: Array
    probability: Array | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Step:
    """What one sample gave.

    `filtered` is this sample's estimate. `smoothed` is the final estimate of the sample `window - 1`
    back, or None if there is none yet. If the sample's time showed a gap, `skipped` holds the steps
    of the missing samples before it, so that no final estimate is lost.
    """

    filtered: Estimate
    smoothed: Estimate | None
    skipped: tuple["Step", ...]


@dataclass(frozen=True, slots=True, kw_only=True)
class Event:
    """An alarm that was raised or cleared.

    Attributes:
        kind: "attack" on a named input; "unexplained", an abnormal residual that no input accounts
            for; "silent" or "stuck", a sensor that sends nothing or repeats one value.
        state: "raised" or "cleared".
        input: The attacked input, or the silent or stuck sensor. None if unexplained.
        index, time: The sample at which this happened.
        onset, onset_time: The sample at which the trouble is estimated to have begun.
        size: The attack in the input's own units, or None for the other kinds.
        evidence: Its strength in standard deviations, or None for a silent or stuck sensor.
    """

    kind: Literal["attack", "unexplained", "silent", "stuck"]
    state: Literal["raised", "cleared"]
    input: str | None
    index: int
    time: float | None
    onset: int
    onset_time: float | None
    size: float | None
    evidence: float | None


@dataclass(frozen=True, slots=True, eq=False)
class MonitorStep(Step):
    """A `Step` with the monitor's verdict.

    `score` is the strongest evidence of any test, in standard deviations. `active` names the inputs
    in alarm, strongest first. `events` holds what this sample, and any gap before it, raised or cleared.
    """

    score: float
    active: tuple[str, ...]
    events: tuple[Event, ...]


@dataclass(frozen=True, slots=True, eq=False)
class Result:
    """The estimates of a whole record, one row a sample, and whether the method converged."""

    x: Array
    u: Array
    x_std: Array
    u_std: Array
    converged: bool
    iterations: int
    probability: Array | None = None
