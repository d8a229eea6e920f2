"""Incidents: one story for each attack, as a fold over a stream's events.

An incident is one stream's alarms, from the first that is raised until all have stayed cleared for `QUIET`
samples. `Numbering` gives each event its incident's id, and is all that a monitor has to save. `Incidents`
also keeps each incident's start, end and suspects, for the terminal, the report and the service.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from streamslds.estimators.results import Event
from streamslds.support.arrays import Array

QUIET = 30  # samples without an open alarm, after which an incident has ended

# The kinds of alarm, the gravest first.
KINDS = ("attack", "unexplained", "stuck", "silent", "stale", "drift")

# What an alarm is about: its kind and its input. A stream has at most one open alarm at each point.
Point = tuple[str, str | None]


def is_notice(kind: str) -> bool:
    """Tell whether alarms of this kind leave an incident free to end. Drift may stand for months."""
    return kind == "drift"


class Numbering:
    """Gives each event of one stream the id of its incident. Ids count from 1.

    Args:
        last_id: The id of the latest incident.
        latest: The index of that incident's latest event, or None if it is known to have ended.
        alarms: The events that raised the open alarms, with their ids.
    """

    def __init__(self, last_id: int = 0, latest: int | None = None, alarms: Iterable[Event] = ()) -> None:
        self.last_id = last_id
        self.latest = latest
        self._ids: dict[Point, int | None] = {(alarm.kind, alarm.input): alarm.incident for alarm in alarms}

    @property
    def in_alarm(self) -> bool:
        """Whether some alarm holds the latest incident open."""
        return not all(is_notice(kind) for kind, _ in self._ids)

    def has_ended(self, index: int) -> bool:
        """Tell whether an alarm raised at this sample would begin a new incident."""
        if self.in_alarm:
            return False
        # An index that has gone back belongs to a monitor that started afresh.
        return self.latest is None or not 0 <= index - self.latest <= QUIET

    def label(self, events: Iterable[Event]) -> tuple[Event, ...]:
        """Take the next events, in order, and return them with their `incident`."""
        return tuple(map(self._label, events))

    def label_open(self, alarms: Iterable[Event]) -> tuple[Event, ...]:
        """Return the events that raised the open alarms as `label` returned them."""
        return tuple(replace(alarm, incident=self._ids[alarm.kind, alarm.input]) for alarm in alarms)

    def state(self, alarms: Iterable[Event]) -> Array:
        """Return `last_id`, `latest` (NaN for None), and the id of each of the open alarms."""
        ids = [alarm.incident for alarm in self.label_open(alarms)]
        return np.array([self.last_id, self.latest, *ids], dtype=float)

    @classmethod
    def restored(cls, state: Array | None, alarms: Sequence[Event]) -> "Numbering":
        """Undo `state`. A checkpoint from before incidents has none, and its open alarms make the first."""
        if state is None:
            numbering = cls()
            numbering.label(alarms)
            return numbering
        last_id, latest, *ids = state.tolist()
        labelled = [replace(alarm, incident=int(id_)) for alarm, id_ in zip(alarms, ids, strict=True)]
        return cls(int(last_id), None if math.isnan(latest) else int(latest), labelled)

    def _label(self, event: Event) -> Event:
        point = event.kind, event.input
        if event.state == "cleared":
            if not is_notice(event.kind):
                self.latest = event.index
            return replace(event, incident=self._ids.pop(point))
        if self.has_ended(event.index):
            self.last_id += 1
        self.latest = event.index
        self._ids[point] = self.last_id
        return replace(event, incident=self.last_id)


@dataclass(slots=True)
class Suspect:
    """A channel that an incident's alarms of one kind have named.

    Attributes:
        first: The sample at which it was first named.
        evidence: The strongest of its alarms, in standard deviations. A faulty sensor has none.
        samples: How long those of its alarms lasted that have cleared.
        open_since: The sample at which its open alarm was raised, if it has one.
        size: That of its strongest or longest alarm: over the whole alarm, or as raised if it is still open.
        reason: Why its last alarm was cleared, if the trouble was not seen to end.
    """

    name: str
    kind: str
    first: int
    evidence: float = 0.0
    samples: int = 0
    open_since: int | None = None
    size: float | None = None
    reason: str | None = None

    def weight(self, now: int) -> float:
        """Return how strongly and how long it has shown. Both have diminishing returns."""
        samples = self.samples
        if self.open_since is not None and not is_notice(self.kind):
            samples += max(now - self.open_since, 0)
        return (1 + math.log(max(self.evidence, 1))) * math.sqrt(1 + samples)


@dataclass(slots=True)
class Incident:
    """One stream's alarms, from the first that was raised until all have stayed cleared for a while.

    Attributes:
        start, start_time: The sample at which its first alarm was raised.
        latest, latest_time: The sample of its latest event. Once it has `ended`, that is its end.
        kind: The gravest kind among its alarms.
        count: How many alarms were raised.
        named: Its suspects, in the order in which they were first named.
    """

    id: int
    start: int
    start_time: float | None
    latest: int
    latest_time: float | None
    kind: str
    count: int = 0
    ended: bool = False
    named: list[Suspect] = field(default_factory=list)

    @property
    def end(self) -> int | None:
        """The sample at which its last alarm cleared, or None while it is open."""
        return self.latest if self.ended else None

    @property
    def end_time(self) -> float | None:
        """The time of its `end`."""
        return self.latest_time if self.ended else None

    def suspects(self, now: int | None = None) -> list[Suspect]:
        """Return the suspects as they stand at a sample, the likeliest first, and each channel once.

        They are ranked by how early, how strongly and how long each showed. A cause shows before its
        effects, so a suspect counts for less the more others were named before it.
        """
        now = self.latest if now is None or self.ended else now
        firsts = sorted(suspect.first for suspect in self.named)
        weights: dict[str, float] = {}
        gravest: dict[str, Suspect] = {}
        for suspect in sorted(self.named, key=lambda suspect: KINDS.index(suspect.kind)):
            earlier = bisect_left(firsts, suspect.first)
            weight = suspect.weight(now) / math.sqrt(1 + earlier)
            weights[suspect.name] = weights.get(suspect.name, 0.0) + weight
            gravest.setdefault(suspect.name, suspect)
        return sorted(gravest.values(), key=lambda suspect: -weights[suspect.name])

    def prime_suspect(self, now: int | None = None) -> Suspect | None:
        """Return the likeliest suspect among those of its gravest kind of alarm, if that names any."""
        return next((suspect for suspect in self.suspects(now) if suspect.kind == self.kind), None)

    def add(self, event: Event) -> None:
        """Take one of its events."""
        if event.state == "raised":
            self.count += 1
            self.kind = min(self.kind, event.kind, key=KINDS.index)
        # A monitor that is discarded has its alarms cleared at the index 0 of the next one.
        if event.index >= self.latest and (event.state == "raised" or not is_notice(event.kind)):
            self.latest = event.index
            self.latest_time = event.time
        if event.state == "raised":
            self._accuse(event)
        else:
            self._release(event)

    def _accuse(self, event: Event) -> None:
        for name, evidence in _evidence_by_channel(event):
            suspect = next((s for s in self.named if (s.name, s.kind) == (name, event.kind)), None)
            if suspect is None:
                suspect = Suspect(name, event.kind, event.index)
                self.named.append(suspect)
            if evidence >= suspect.evidence:
                suspect.evidence = evidence
                suspect.size = event.size
            suspect.open_since = event.index
            suspect.reason = None

    def _release(self, event: Event) -> None:
        evidences = dict(_evidence_by_channel(event))
        for suspect in self.named:
            # An unexplained alarm has no input, and may clear with other channels than it was raised with.
            if suspect.open_since is None or suspect.kind != event.kind:
                continue
            if event.input not in (None, suspect.name):
                continue
            evidence = evidences.get(suspect.name, 0.0)
            lasted = 0 if is_notice(event.kind) else max(event.index - suspect.open_since, 0)
            if event.size is not None and (evidence >= suspect.evidence or lasted >= suspect.samples):
                suspect.size = event.size
            suspect.evidence = max(suspect.evidence, evidence)
            suspect.samples += lasted
            suspect.open_since = None
            suspect.reason = event.reason


def _evidence_by_channel(event: Event) -> Iterator[tuple[str, float]]:
    """Yield the channels that an event names. Those of an unexplained alarm share its evidence by rank."""
    names = event.channels if event.input is None else (event.input,)
    for rank, name in enumerate(names, 1):
        yield name, (event.evidence or 0.0) / rank


class Incidents:
    """Folds one stream's events into incidents. Only the `current` one is kept.

    >>> def event(state, index):
    ...     place = {"index": index, "time": None, "onset": index, "onset_time": None}
    ...     return Event(kind="attack", state=state, input="level", size=1.0, evidence=9.0, **place)
    >>> incidents = Incidents()
    >>> incidents.fold([event("raised", 10), event("cleared", 20), event("raised", 25), event("cleared", 40)])
    []
    >>> (incident,) = incidents.fold([], now=100)
    >>> incident.id, incident.start, incident.end, incident.count
    (1, 10, 40, 2)
    """

    def __init__(self, numbering: Numbering | None = None, current: Incident | None = None) -> None:
        self.numbering = numbering or Numbering()
        self.current = current

    def fold(self, events: Iterable[Event], now: int | None = None) -> list[Incident]:
        """Take the next events, which reach to the sample `now`. Return the incidents that have ended."""
        ended = []
        for event in events:
            if event.state == "raised":
                ended += self.end_before(event.index)
            self.add(event)
        return ended if now is None else ended + self.end_before(now + 1)

    def end_before(self, index: int) -> list[Incident]:
        """End the current incident, and return it, if an alarm at this sample could no longer join it."""
        return self.finish() if self.current and self.numbering.has_ended(index) else []

    def finish(self) -> list[Incident]:
        """End the current incident, as no more samples will come, unless an alarm holds it open."""
        incident = self.current
        if incident is None or self.numbering.in_alarm:
            return []
        incident.ended = True
        self.current = None
        self.numbering.latest = None
        return [incident]

    def add(self, event: Event) -> Event:
        """Take one event, and return it with its `incident`. Call `end_before` first for a raised one."""
        (event,) = self.numbering.label([event])
        if event.state == "raised" and self.current is None:
            self.current = Incident(
                id=self.numbering.last_id,
                start=event.index,
                start_time=event.time,
                latest=event.index,
                latest_time=event.time,
                kind=event.kind,
            )
        if self.current and self.current.id == event.incident:
            self.current.add(event)
        return event
