"""The immutable records that estimators return."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from streamslds.formats.pickles import opens_older_pickles
from streamslds.kernel.estimates import Estimate, Estimates
from streamslds.support.arrays import Array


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


@opens_older_pickles
@dataclass(frozen=True, slots=True, kw_only=True)
class Event:
    """An alarm that was raised or cleared.

    Attributes:
        kind: "attack" on a named input; "unexplained", an abnormal residual that no input accounts
            for; "silent" or "stuck", a sensor that sends nothing or repeats one value; "drift", a sensor
            whose absorbed drift has outgrown what its log showed; "stale", from the service alone, a
            whole feed that has stopped.
        state: "raised" or "cleared".
        input: The attacked input, or the silent, stuck or drifting sensor. None if unexplained.
        index, time: The sample at which this happened.
        onset, onset_time: The sample at which the trouble is estimated to have begun.
        size: The attack or the drift in the input's own units, or None for the other kinds.
        evidence: Its strength in standard deviations, or None for a silent or stuck sensor.
        reason: Why the alarm was cleared. It is None if the trouble was seen to end, "unverifiable" if
            nothing can confirm it any more, and "accepted" or "reset" if an operator did that.
        channels: For an unexplained alarm, the channels that are furthest out, the furthest first.
        incident: The id of the incident that the alarm belongs to.
        model: The fingerprint of the model that judged it.
    """

    kind: Literal["attack", "unexplained", "silent", "stuck", "drift", "stale"]
    state: Literal["raised", "cleared"]
    input: str | None
    index: int
    time: float | None
    onset: int
    onset_time: float | None
    size: float | None
    evidence: float | None
    reason: Literal["unverifiable", "accepted", "reset"] | None = None
    channels: tuple[str, ...] = ()
    incident: int | None = None
    model: str | None = None

    def __post_init__(self) -> None:
        # JSON and msgpack give a list, and an event that is rebuilt from them must equal the original.
        object.__setattr__(self, "channels", tuple(self.channels))


@opens_older_pickles
@dataclass(frozen=True, slots=True, eq=False)
class MonitorStep(Step):
    """A `Step` with the monitor's verdict.

    `score` is the strongest evidence of any test, in standard deviations. `active` names the inputs
    in alarm, strongest first. `events` holds what this sample, and any gap before it, raised or cleared.
    `cleaned` is the readings with the attack taken out, and the model's value where one is missing.
    `expected` is what the other channels say that each sensor should read, and `expected_std` is the
    standard deviation of that.
    """

    score: float
    active: tuple[str, ...]
    events: tuple[Event, ...]
    cleaned: Array = field(default_factory=lambda: np.empty(0))
    expected: Array = field(default_factory=lambda: np.empty(0))
    expected_std: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    """What a block of samples gave, as arrays.

    `filtered` has a row for each sample, in order, and that includes the missing samples of any gap that
    the times showed. `rows[k]` is the row of the k-th sample that was passed in, so with no gap it is k.
    `smoothed` has the estimates that became final meanwhile; its `index` says whose they are.
    """

    filtered: Estimates
    smoothed: Estimates
    rows: NDArray[np.int64]


@opens_older_pickles
@dataclass(frozen=True, slots=True, eq=False)
class MonitorBlock(Block):
    """A `Block` with the monitor's verdicts, each with the rows of `filtered`.

    `active` has a column an input, and is True while that input is in alarm; `evidence` is then its
    strength in standard deviations, and otherwise 0. `events` is in order.
    """

    score: Array
    active: NDArray[np.bool_]
    events: tuple[Event, ...]
    cleaned: Array
    evidence: Array
    expected: Array
    expected_std: Array

    def names(self, row: int, inputs: tuple[str, ...]) -> tuple[str, ...]:
        """Return those of the model's `inputs` in alarm at a row, strongest first, as a step's `active`."""
        evidence = self.evidence[row]
        found = sorted(self.active[row].nonzero()[0].tolist(), key=evidence.item, reverse=True)
        return tuple(inputs[j] for j in found)
