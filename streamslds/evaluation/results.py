"""What an evaluation gives. docs/evaluation.md explains each figure."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import pdtrc

from streamslds.evaluation.budget import WEEK
from streamslds.model import Model

VERSION = 1

# False alarms are far above the stated rate if they are so many times as frequent, and chance is ruled out.
_FAR_ABOVE = 5
_CHANCE = 0.01
# One false alarm that never clears is as bad as many.
_MOST_IN_ALARM = 0.05


@dataclass(frozen=True, kw_only=True)
class Load:
    """What an operator would have faced at one false-alarm rate.

    Attributes:
        false_alarm_rate: The monitor's setting.
        samples: The samples that were watched.
        seconds: The time that they cover without the log's gaps, or None if it is not known.
        alarms: The attack, unexplained and stuck alarms that were raised.
        incidents: The incidents, as `streamslds monitor --incidents` lists them.
        false_incidents: Those that have one of the `alarms`. The others only report silence or drift.
        share_in_alarm: The share of the time for which one of the `alarms` was open.
    """

    false_alarm_rate: float
    samples: int
    seconds: float | None
    alarms: int
    incidents: int
    false_incidents: int
    share_in_alarm: float

    @property
    def alarms_a_week(self) -> float | None:
        """The alarms in a week of running, or None if the log has no times and the model no period."""
        return self.seconds and self.alarms * WEEK / self.seconds

    @property
    def incidents_a_week(self) -> float | None:
        """The same for incidents."""
        return self.seconds and self.incidents * WEEK / self.seconds

    @property
    def far_above_rate(self) -> bool:
        """Whether the alarms are at least five times as frequent as the rate states, and not by chance."""
        stated = self.false_alarm_rate * self.samples
        return bool(self.alarms >= _FAR_ABOVE * stated and pdtrc(self.alarms - 1, stated) < _CHANCE)

    @property
    def often_in_alarm(self) -> bool:
        """Whether alarms were open for over 5 % of the time."""
        return self.share_in_alarm > _MOST_IN_ALARM

    def to_dict(self) -> dict[str, Any]:
        """Return the load as JSON values."""
        return asdict(self) | {"alarms_a_week": self.alarms_a_week, "incidents_a_week": self.incidents_a_week}


@dataclass(frozen=True, kw_only=True)
class Recommendation:
    """The most sensitive of the rates tried that keeps to a budget.

    Attributes:
        budget: The budget in words, such as "1 incident a month".
        false_alarm_rate: That rate, or None if even the strictest gave too many incidents.
        confirmed: Whether the log is at least as long as the budget allows for one incident. If not, the
            rate rests on what the model states, and the log has only failed to contradict it.
    """

    budget: str
    false_alarm_rate: float | None
    confirmed: bool


@dataclass(frozen=True, kw_only=True)
class Detection:
    """How one kind of forgery of one sensor fared.

    Attributes:
        tried: The forgeries that were made.
        found: Those in which the sensor was named.
        delay: The median of the samples until then, or None if none was found.
        size: The median of the largest error by then, in the sensor's units, or None.
    """

    tried: int
    found: int
    delay: float | None
    size: float | None

    @property
    def share(self) -> float | None:
        """The share that was found, or None if none was tried."""
        return self.found / self.tried if self.tried else None


@dataclass(frozen=True, kw_only=True)
class SensorResult:
    """What an evaluation found out about one sensor.

    Attributes:
        name: The sensor.
        spread: The standard deviation of its readings in the log, which is the size of the forged bias.
        forgeries: The `Detection` of "bias", "ramp", "freeze" and "replay".
        witnesses: The channels that vouch for it. With none, only its own past does.
        alarms: The alarms that named it on the honest log.
    """

    name: str
    spread: float
    forgeries: Mapping[str, Detection]
    witnesses: tuple[str, ...]
    alarms: int

    @property
    def found(self) -> dict[str, float | None]:
        """For each kind of forgery, the share in which the sensor was named, or None if none was tried."""
        return {kind: detection.share for kind, detection in self.forgeries.items()}

    @property
    def share_found(self) -> float | None:
        """The share of all its forgeries that were found."""
        tried = sum(detection.tried for detection in self.forgeries.values())
        return sum(detection.found for detection in self.forgeries.values()) / tried if tried else None

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON values."""
        return {
            "name": self.name,
            "found": self.found,
            "tried": {kind: detection.tried for kind, detection in self.forgeries.items()},
            "delay": {kind: detection.delay for kind, detection in self.forgeries.items()},
            "size": {kind: detection.size for kind, detection in self.forgeries.items()},
            "spread": self.spread,
            "witnesses": list(self.witnesses),
            "alarms": self.alarms,
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class Evaluation:
    """How a model did on an attack-free log.

    Attributes:
        model: The model that was evaluated.
        load: What an operator would have faced on the whole log, at the rate that was asked for.
        loads: The same at every rate that was tried, the highest first.
        recommendation: The rate that meets the budget, or None if there is no budget or no way to apply it.
        sensors: A result for each of the model's sensors, at the rate that was asked for.
        period: The seconds from one sample to the next, if they are known.
        forgery_length: The samples that each forgery lasted, or 0 if the log is too short for any.
        in_alarm: For each sensor and input that was ever in alarm, the rows of the log in which it was.
            Unexplained alarms are under None, and whatever was in alarm for longest comes first.
    """

    model: Model = field(repr=False)
    load: Load
    loads: tuple[Load, ...]
    recommendation: Recommendation | None
    sensors: tuple[SensorResult, ...]
    period: float | None
    forgery_length: int
    in_alarm: Mapping[str | None, NDArray[np.bool_]] = field(repr=False)

    @property
    def alarms(self) -> int:
        """The attack, unexplained and stuck alarms that a monitor raises on the log."""
        return self.load.alarms

    @property
    def incidents(self) -> int:
        """The incidents that a monitor has on the log."""
        return self.load.incidents

    @property
    def share_in_alarm(self) -> float:
        """The share of the time for which one of those alarms is open."""
        return self.load.share_in_alarm

    @property
    def share_found(self) -> float | None:
        """The share of all the forgeries in which the forged sensor was named."""
        detections = [detection for sensor in self.sensors for detection in sensor.forgeries.values()]
        tried = sum(detection.tried for detection in detections)
        return sum(detection.found for detection in detections) / tried if tried else None

    def to_dict(self) -> dict[str, Any]:
        """Return the object that `streamslds evaluate --json` prints."""
        return {
            "version": VERSION,
            "model": self.model.fingerprint,
            **self.load.to_dict(),
            "rates": [load.to_dict() for load in self.loads],
            "recommendation": self.recommendation and asdict(self.recommendation),
            "sensors": [sensor.to_dict() for sensor in self.sensors],
        }
