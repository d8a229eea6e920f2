"""What the report keeps of a run. Its size does not depend on the run's length."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streamslds.estimators.results import Event
from streamslds.files.output.replay import Verdicts
from streamslds.kernel.estimates import Estimate
from streamslds.model import Model
from streamslds.report.bins import Bins

LISTED = 100  # alarms in the table
CLOSE_UPS = 6
_CONTEXT = 40  # samples shown before and after an alarm in its close-up
_RECORDING = 24  # close-ups that are recorded at one time
_BUFFER = 128  # samples that are binned at once


@dataclass
class Alarm:
    """The event that raised an alarm, and the one that cleared it if it has been."""

    raised: Event
    cleared: Event | None = None

    @property
    def length(self) -> float:
        return self.cleared.index - self.raised.index if self.cleared else math.inf


class CloseUp:
    """One input around one of its alarms. The series are time, measured, estimated and its deviation.

    For an attack on a sensor, its readings and the cleaned ones; for any other input, the input alone.
    """

    def __init__(self, model: Model, name: str, raised: Estimate) -> None:
        self.name, self.raised, self.last = name, raised, raised.index
        self.bins = Bins(4, 200)
        self.weight = 0.0
        self._input = model.inputs.index(name)
        self.sensor = model.sensors.index(name) if name in model.sensors else None
        self._gain = 1.0 if self.sensor is None else abs(model.D[self.sensor, self._input])

    def add(self, verdicts: Verdicts) -> None:
        """Take those of some samples that are near the alarm, and have not been taken."""
        start = self.bins.stop or self.raised.index - _CONTEXT
        near = verdicts.take(
            slice(*np.searchsorted(verdicts.estimates.index, [start, self.last + _CONTEXT + 1]))
        )
        e, i, j = near.estimates, self.sensor, self._input
        pair = (
            (np.full(len(near), np.nan), e.u[:, j])
            if i is None
            else (near.readings[:, i], near.cleaned[:, i])
        )
        if len(near):
            self.bins.add(e.index, np.column_stack([e.time, *pair, self._gain * e.u_std[:, j]]))


class Digest:
    """Collects a run for `write_report`.

    Attributes:
        overview: The time and the score.
        attacks: Each input's estimate, where that input is more likely active than not.
        probability: The chance that each input is active.
        lanes: One where an alarm was open, for each of `lane_names`.
        alarms: The longest alarms, and all that are still open.
    """

    def __init__(self, model: Model, threshold: float) -> None:
        self.model, self.threshold = model, threshold
        self.lane_names = [("attack", name) for name in model.inputs] + [("unexplained", "")]
        self.lane_names += [("fault", name) for name in model.sensors]
        self.overview, self.attacks = Bins(2, 512), Bins(model.m, 256)
        self.probability = Bins(model.m, 512)
        self.lanes = Bins(len(self.lane_names), 512)
        self.samples = self.samples_in_alarm = self.raised = 0
        self._lane = {key: k for k, key in enumerate(self.lane_names)}
        self._open: dict[tuple[str, str | None], Alarm] = {}
        self._closed: list[Alarm] = []
        self._recording: dict[str, CloseUp] = {}
        self._recorded: dict[str, CloseUp] = {}
        self._recent: list[Verdicts] = []
        self._buffer: list[Verdicts] = []

    def add(self, verdicts: Iterable[Verdicts], events: Iterable[Event]) -> None:
        """Take the next verdicts and events."""
        for event in events:
            self._add_event(event)
        self._buffer += verdicts
        if sum(map(len, self._buffer)) >= _BUFFER:
            self.settle()

    def settle(self) -> None:
        """Bring the bins and counts up to date."""
        if not self._buffer:
            return
        verdicts, self._buffer = Verdicts.joined(self._buffer), []
        estimates, indices = verdicts.estimates, verdicts.estimates.index
        self._follow_suspects(verdicts)
        self.overview.add(indices, np.column_stack([estimates.time, verdicts.score]))
        self.attacks.add(indices, np.where(verdicts.active | (verdicts.probability > 0.5), estimates.u, 0.0))
        self.probability.add(indices, verdicts.probability)
        lanes = np.zeros((len(verdicts), len(self.lane_names)))
        lanes[:, : self.model.m] = verdicts.active
        for start, stop, standing in verdicts.stretches():
            for event in standing.troubles:
                lanes[
                    start:stop, self._lane[("fault", event.input) if event.input else ("unexplained", "")]
                ] = 1
        self.lanes.add(indices, lanes)
        self.samples += len(verdicts)
        self.samples_in_alarm += int(lanes[:, : self.model.m + 1].any(axis=1).sum())

    @property
    def alarms(self) -> list[Alarm]:
        longest = sorted([*self._closed, *self._open.values()], key=lambda alarm: -alarm.length)[:LISTED]
        return sorted(longest, key=lambda alarm: alarm.raised.index)

    @property
    def close_ups(self) -> list[CloseUp]:
        """The weightiest alarm of each of the main suspects, in order of time."""
        every = sorted([*self._recorded.values(), *self._recording.values()], key=lambda each: each.weight)
        best = sorted({each.name: each for each in every}.values(), key=lambda each: -each.weight)
        return sorted(best[:CLOSE_UPS], key=lambda each: each.raised.index)

    def _add_event(self, event: Event) -> None:
        if event.state == "raised":
            self.raised += 1
            self._open[event.kind, event.input] = Alarm(event)
        elif alarm := self._open.pop((event.kind, event.input), None):
            alarm.cleared = event
            self._closed.append(alarm)
            if len(self._closed) > 2 * LISTED:
                self._closed = sorted(self._closed, key=lambda alarm: -alarm.length)[:LISTED]

    def _follow_suspects(self, verdicts: Verdicts) -> None:
        index, suspects = verdicts.estimates.index, np.flatnonzero(verdicts.active.any(axis=0)).tolist()
        # A close-up begins so many samples before its alarm, which only an early one finds among the recent.
        early = len(verdicts) < _CONTEXT or verdicts.active[:_CONTEXT].any()
        around = Verdicts.joined([*self._recent, verdicts]) if early else verdicts
        weights = np.log1p(np.maximum(verdicts.score, 0)) / np.maximum(verdicts.active.sum(axis=1), 1)
        for j in suspects:
            name, rows = self.model.inputs[j], np.flatnonzero(verdicts.active[:, j])
            for alarm in np.split(rows, np.flatnonzero(np.diff(index[rows]) > _CONTEXT) + 1):
                self._record(name, around, index[alarm[0]])
                if name not in self._recording and len(self._recording) < _RECORDING:
                    raised = verdicts.take(alarm[:1]).estimates[0]
                    self._recording[name] = CloseUp(self.model, name, raised)
                if close_up := self._recording.get(name):
                    close_up.last = int(index[alarm[-1]])
                    close_up.weight += float(weights[alarm].sum())
        for name in list(self._recording):
            self._record(name, around, index[-1])
        self._recent = [around.take(np.arange(max(len(around) - _CONTEXT, 0), len(around)))]

    def _record(self, name: str, verdicts: Verdicts, now: int) -> None:
        """Add to an input's close-up, and end it if its alarm is `now` well past."""
        if (close_up := self._recording.get(name)) is None:
            return
        close_up.add(verdicts)
        if now > close_up.last + _CONTEXT:
            del self._recording[name]
            if name not in self._recorded or self._recorded[name].weight < close_up.weight:
                self._recorded[name] = close_up
            if len(self._recorded) > CLOSE_UPS:
                del self._recorded[min(self._recorded.values(), key=lambda each: each.weight).name]
