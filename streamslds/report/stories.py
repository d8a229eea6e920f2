"""What the report keeps of one incident: its alarms, and a picture of each of its main suspects."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamslds.alarms.incidents import Incident
from streamslds.alarms.wording import Disagreement
from streamslds.estimators.results import Event
from streamslds.files.output.replay import Verdicts
from streamslds.model import Model
from streamslds.report.bins import Bins

LISTED_ALARMS = 100  # of one incident
CLOSE_UPS = 3  # suspects of one incident that get a picture
CONTEXT = 40  # samples that a picture shows before the incident
_BINS = 192

# The series of a close-up. An actuator has no reading, and its estimate is that of the attack.
TIME, READING, ESTIMATE, EXPECTED, DEVIATION = range(5)


@dataclass
class Alarm:
    """The event that raised an alarm, and the one that cleared it if it has been."""

    raised: Event
    cleared: Event | None = None


class CloseUp(NamedTuple):
    """One suspect during its incident.

    For a sensor, the `bins` hold its readings, the cleaned ones, and the expected ones with their deviation.
    For an actuator they hold the estimated attack, twice, with its deviation.
    """

    name: str
    is_sensor: bool
    bins: Bins


class Story:
    """An incident while its samples come, and after.

    Attributes:
        alarms: Its first `LISTED_ALARMS` alarms.
        disagreements: By sensor, what it read when it was first named.
        close_ups: The pictures, once it has been closed.
    """

    def __init__(self, incident: Incident, model: Model) -> None:
        self.incident = incident
        self.alarms: list[Alarm] = []
        self.disagreements: dict[str, Disagreement] = {}
        self.close_ups: list[CloseUp] = []
        self._model = model
        # Until the incident has ended any channel may turn out to be a suspect, so all are recorded.
        self._bins: Bins | None = None

    def record(self, verdicts: Verdicts, last: float) -> None:
        """Take those of some samples that belong in the pictures, up to the index `last`, and are new."""
        model = self._model
        first = self._bins.stop if self._bins else self.incident.start - CONTEXT
        rows = verdicts.take(slice(*np.searchsorted(verdicts.estimates.index, [first, last + 1])))
        if not len(rows):
            return
        estimates = rows.estimates
        sensors = rows.readings, rows.cleaned, rows.expected, rows.expected_std
        self._bins = self._bins or Bins(1 + 4 * model.p + 2 * model.m, _BINS)
        self._bins.add(
            estimates.index, np.column_stack([estimates.time, *sensors, estimates.u, estimates.u_std])
        )
        for suspect in self.incident.named:
            row = np.searchsorted(estimates.index, suspect.first)
            is_here = row < len(rows) and estimates.index[row] == suspect.first
            if is_here and suspect.name in model.sensors and suspect.name not in self.disagreements:
                column = model.sensors.index(suspect.name)
                if found := Disagreement.of(*(series[row, column] for series in sensors)):
                    self.disagreements[suspect.name] = found

    def close(self, now: int) -> None:
        """Make the pictures of its main suspects as they stand at a sample, and drop all other samples."""
        if self._bins:
            suspects = self.incident.suspects(now)[:CLOSE_UPS]
            names = [each.name for each in suspects if each.name in self._model.sensors + self._model.inputs]
            self.close_ups = [self._close_up(name, self._bins) for name in names]
        self._bins = None

    def _close_up(self, name: str, bins: Bins) -> CloseUp:
        model = self._model
        if name in model.sensors:
            reading = 1 + model.sensors.index(name)
            return CloseUp(name, True, bins.select([0, *range(reading, 1 + 4 * model.p, model.p)]))
        attack = 1 + 4 * model.p + model.inputs.index(name)
        return CloseUp(name, False, bins.select([0, attack, attack, attack, attack + model.m]))
