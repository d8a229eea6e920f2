"""What the report keeps of a run. Its size does not depend on the run's length."""

import math
from collections.abc import Iterable

import numpy as np

from streamslds.alarms.incidents import KINDS, QUIET, Incidents, Point
from streamslds.estimators.results import Event
from streamslds.files.output.replay import Verdicts
from streamslds.model import Model
from streamslds.report.bins import Bins
from streamslds.report.stories import CONTEXT, LISTED_ALARMS, Alarm, Story
from streamslds.support.arrays import Array

LISTED = 100  # incidents that are told
PICTURED = 12  # incidents that keep their pictures
_BUFFER = 128  # samples that are binned at once


class Digest:
    """Collects a run for `write_report`.

    Attributes:
        overview: The time and the score.
        attacks: Each input's estimate, where that input is more likely active than not.
        probability: The chance that each input is active.
        lanes: One where an alarm was open, for each of `lane_names`.
        stories: The incidents whose samples have all come, or the weightiest if there are many.
        raised: How many alarms were raised.
        last_attack: Each input's estimate at the last sample.
    """

    def __init__(self, model: Model, threshold: float) -> None:
        self.model = model
        self.threshold = threshold
        self.lane_names = [("attack", name) for name in model.inputs] + [("unexplained", "")]
        self.lane_names += [(style, name) for style in ("fault", "drift") for name in model.sensors]
        self.overview = Bins(2, 512)
        self.attacks = Bins(model.m, 256)
        self.probability = Bins(model.m, 512)
        self.lanes = Bins(len(self.lane_names), 512)
        self.stories: list[Story] = []
        self.samples = 0
        self.samples_in_alarm = 0
        self.raised = 0
        self.last_attack: Array = np.zeros(model.m)
        self._lane_numbers = {key: number for number, key in enumerate(self.lane_names)}
        self._incidents = Incidents()
        self._open_alarms: dict[Point, Alarm] = {}
        self._unfinished: list[Story] = []  # events come before their samples' final estimates
        self._recent: list[Verdicts] = []  # the last samples, with which an incident's pictures may begin
        self._buffer: list[Verdicts] = []

    @property
    def incident_count(self) -> int:
        """How many incidents there were."""
        return self._incidents.numbering.last_id

    @property
    def alarms(self) -> list[Alarm]:
        """The alarms that are listed, in order."""
        return [alarm for story in self.stories + self._unfinished for alarm in story.alarms]

    def add(self, verdicts: Iterable[Verdicts], events: Iterable[Event]) -> None:
        """Take the next verdicts, and the events up to their last sample or beyond."""
        for event in events:
            self._add_event(event)
        self._buffer += verdicts
        if sum(map(len, self._buffer)) >= _BUFFER:
            self._settle()

    def finish(self) -> None:
        """End the run, and bring everything up to date."""
        self._settle()
        self._incidents.finish()
        while self._unfinished:
            self._close_story()

    def _add_event(self, event: Event) -> None:
        point = event.kind, event.input
        if event.state == "cleared":
            self._incidents.add(event)
            self._open_alarms.pop(point).cleared = event
            return
        self.raised += 1
        self._incidents.end_before(event.index)
        is_first = self._incidents.current is None
        self._incidents.add(event)
        if is_first:
            assert self._incidents.current
            self._unfinished.append(Story(self._incidents.current, self.model))
        alarm = self._open_alarms[point] = Alarm(event)
        if len(self._unfinished[-1].alarms) < LISTED_ALARMS:
            self._unfinished[-1].alarms.append(alarm)

    def _settle(self) -> None:
        """Put the samples that wait in the bins and the counts."""
        if not sum(map(len, self._buffer)):
            return
        verdicts = Verdicts.joined(self._buffer)
        self._buffer = []
        estimates = verdicts.estimates
        likely = verdicts.active | (verdicts.probability > 0.5)
        lanes = self._lanes_of(verdicts)
        self.overview.add(estimates.index, np.column_stack([estimates.time, verdicts.score]))
        self.attacks.add(estimates.index, np.where(likely, estimates.u, 0.0))
        self.probability.add(estimates.index, verdicts.probability)
        self.lanes.add(estimates.index, lanes)
        self.samples += len(verdicts)
        self.samples_in_alarm += int(lanes[:, : self.model.m + 1].any(axis=1).sum())
        self.last_attack = estimates.u[-1].copy()
        self._tell_stories(verdicts)

    def _lanes_of(self, verdicts: Verdicts) -> Array:
        lanes = np.zeros((len(verdicts), len(self.lane_names)))
        lanes[:, : self.model.m] = verdicts.active
        for start, stop, standing in verdicts.stretches():
            for event in standing.troubles:
                style = "fault" if event.kind in ("silent", "stuck") else event.kind
                lanes[start:stop, self._lane_numbers[style, event.input or ""]] = 1
        return lanes

    def _tell_stories(self, verdicts: Verdicts) -> None:
        """Give each unfinished story its samples, and close those that have had them all."""
        if self._unfinished or len(verdicts) < CONTEXT:
            verdicts = Verdicts.joined([*self._recent, verdicts])
        now = self.overview.stop - 1
        for story in list(self._unfinished):
            is_held_open = story.incident is self._incidents.current and self._incidents.numbering.in_alarm
            last = math.inf if is_held_open else story.incident.latest + QUIET
            story.record(verdicts, last)
            if now >= last:
                if story.incident is self._incidents.current:
                    self._incidents.finish()
                self._close_story()
        # Taking them by number makes a copy, where a slice would keep the whole block alive.
        self._recent = [verdicts.take(np.arange(max(len(verdicts) - CONTEXT, 0), len(verdicts)))]

    def _close_story(self) -> None:
        """Close the oldest unfinished story, and thin out the lighter ones if there are now too many."""
        story = self._unfinished.pop(0)
        story.close(self.overview.stop - 1)
        self.stories.append(story)
        by_weight = sorted(self.stories, key=_weight, reverse=True)
        for lighter in by_weight[PICTURED:]:
            lighter.close_ups = []
        for lightest in by_weight[LISTED:]:
            self.stories.remove(lightest)


def _weight(story: Story) -> tuple[int, ...]:
    """An open incident counts most, then one of a graver kind, then a longer one."""
    incident = story.incident
    return not incident.ended, -KINDS.index(incident.kind), incident.latest - incident.start
