"""Turning the changes of the compiled loop's alarms into events."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from streamslds.alarms import accepting, health
from streamslds.alarms.watcher import Watcher
from streamslds.estimators.results import Event
from streamslds.model import Model
from streamslds.model.names import unknown
from streamslds.posterior.prior import OUTLIER
from streamslds.support.arrays import Array

Kind = Literal["attack", "unexplained", "silent", "stuck", "drift"]
Reason = Literal["unverifiable", "accepted", "reset"]
_KINDS: tuple[Kind, ...] = ("attack", "unexplained", "silent", "stuck", "drift")
_MOST_CHANNELS = 5  # that an unexplained alarm names


class Key(NamedTuple):
    """What tells one alarm from the others that may be open at the same time."""

    kind: Kind
    name: str | None


class Strength(NamedTuple):
    """The fields of these names in an `Event`."""

    size: float | None
    evidence: float | None


_UNEXPLAINED = Key("unexplained", None)


def names_of(model: Model, kind: str) -> tuple[str | None, ...]:
    """Return the names that an alarm of this kind may have."""
    if kind == "attack":
        return model.inputs
    return (None,) if kind == "unexplained" else model.sensors + model.commands


class Events:
    """Keeps, in `open`, the event that raised each alarm that has not been cleared."""

    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher
        self._model = watcher.model
        self.open: dict[Key, Event] = {}

    def active(self) -> tuple[str, ...]:
        """Return the names of the inputs in alarm, strongest first."""
        if not self.open:
            return ()
        alarms = self._watcher.panel.alarms[: self._model.m]
        found = np.flatnonzero(alarms["open"])
        order = np.argsort(-np.sqrt(alarms["evidence"][found]), kind="stable")
        return tuple(self._model.inputs[j] for j in found[order])

    def news(self) -> tuple[Event, ...]:
        """Return the events of the last sample: first what it cleared, then what it raised."""
        onsets = self._onsets()
        cleared = [self._clear(key, self._reason(key)) for key in list(self.open) if key not in onsets]
        raised = [self._raise(key, onset) for key, onset in onsets.items() if key not in self.open]
        return (*cleared, *sorted(raised, key=lambda event: -(event.evidence or math.inf)))

    def accept(self, name: str | None, kind: str | None) -> tuple[Event, ...]:
        """Accept the alarms of this name and kind, or all. Return the events that clear them."""
        model = self._model
        names = model.inputs + model.sensors + model.commands
        if name is not None and name not in names:
            raise unknown("input or sensor", name, list(dict.fromkeys(names)))
        keys = [key for key in self.open if name in (None, key.name) and kind in (None, key.kind)]
        if name is not None and not keys:
            raise ValueError(f"{name!r} is not in alarm, so there is nothing to accept")
        events = tuple(self._clear(key, "accepted") for key in keys)
        for key in keys:
            self._accept(key)
        return events

    def clear_all(self) -> tuple[Event, ...]:
        """Return an event that clears each open alarm, because the monitor is reset."""
        return tuple(self._clear(key, "reset") for key in list(self.open))

    def time_of(self, index: int) -> float | None:
        """Return a sample's time. Before those that are kept, it is counted back at their mean pace."""
        times = self._watcher.panel.times
        now = self._now
        oldest = min(max(now - len(times) + 1, int(self._watcher.status["first"])), now)
        time = times[max(index, oldest) % len(times)]
        if index < oldest < now:
            time -= (oldest - index) * (times[now % len(times)] - time) / (now - oldest)
        return None if math.isnan(time) else float(time)

    def state(self) -> Array:
        """Return the open alarms, a row each. A row ends with its channels' numbers, and then NaN."""
        rows = np.full((len(self.open), 8 + _MOST_CHANNELS), math.nan)
        channels = self._model.sensors + self._model.commands
        for row, (key, event) in zip(rows, self.open.items(), strict=True):
            row[:2] = _KINDS.index(key.kind), names_of(self._model, key.kind).index(key.name)
            row[2:8] = event.index, event.onset, event.time, event.onset_time, event.size, event.evidence
            row[8 : 8 + len(event.channels)] = [channels.index(name) for name in event.channels]
        return rows

    def restore(self, rows: Array) -> None:
        """Undo `state`."""
        channels = self._model.sensors + self._model.commands
        for row in rows:
            kind_number, name_number, index, onset = map(int, row[:4])
            time, onset_time, size, evidence = (None if math.isnan(x) else x for x in row[4:8].tolist())
            kind = _KINDS[kind_number]
            key = Key(kind, names_of(self._model, kind)[name_number])
            self.open[key] = Event(
                kind=kind,
                state="raised",
                input=key.name,
                index=index,
                time=time,
                onset=onset,
                onset_time=onset_time,
                size=size,
                evidence=evidence,
                channels=tuple(channels[int(i)] for i in row[8:] if not math.isnan(i)),
                model=self._model.fingerprint,
            )

    @property
    def _now(self) -> int:
        return int(self._watcher.status["now"])

    def _onsets(self) -> dict[Key, int]:
        """Return the onset of each alarm that should now be open."""
        model = self._model
        panel = self._watcher.panel
        onsets: dict[Key, int] = {}
        for records, names in ((panel.sensors, model.sensors), (panel.commands, model.commands)):
            for i in np.flatnonzero(records["status"] * (1 - records["excused"])).tolist():
                is_silent = records["status"][i] == health.SILENT
                lasted = records["missing" if is_silent else "run"][i]
                onsets[Key("silent" if is_silent else "stuck", names[i])] = self._now + 1 - int(lasted)
        for j in np.flatnonzero(panel.alarms["open"]).tolist():
            key = Key("attack", model.inputs[j]) if j < model.m else _UNEXPLAINED
            onsets.setdefault(key, int(panel.alarms["onset"][j]))
        if self._watcher.verdict["unexplained"]:
            onsets.setdefault(_UNEXPLAINED, self._now)
        for i in np.flatnonzero(panel.drifting).tolist():
            onsets[Key("drift", model.sensors[i])] = self._now
        return onsets

    def _accept(self, key: Key) -> None:
        watcher = self._watcher
        number = names_of(self._model, key.kind).index(key.name)
        if key.kind == "attack":
            accepting.accept_attack(watcher, number)
        elif key.kind == "unexplained":
            accepting.accept_unexplained(watcher)
        elif key.kind == "drift":
            accepting.accept_drift(watcher, number)
        elif number < self._model.p:
            watcher.panel.sensors["excused"][number] = True
        else:
            watcher.panel.commands["excused"][number - self._model.p] = True

    def _reason(self, key: Key) -> Reason | None:
        if key.kind != "attack":
            return None
        panel = self._watcher.panel
        j = self._model.inputs.index(key.name)
        i = self._watcher.plant.inputs["sensor"][j]
        # A sensor that has turned out to be stuck or silent has an alarm of that kind instead.
        has_failed = i >= 0 and panel.sensors["status"][i]
        return "unverifiable" if panel.alarms["unverifiable"][j] and not has_failed else None

    def _strength(self, key: Key) -> Strength:
        """Return an alarm's size and evidence as they now stand."""
        watcher = self._watcher
        alarms = watcher.panel.alarms
        number = names_of(self._model, key.kind).index(key.name)
        if key.kind == "attack":
            i = watcher.plant.inputs["sensor"][number]
            gain = watcher.shared.sensors["gain"][i] if i >= 0 else 1.0
            return Strength(float(gain * alarms["size"][number]), math.sqrt(alarms["evidence"][number]))
        if key.kind == "drift":
            sensor = watcher.shared.sensors[number]
            return Strength(float(sensor["gain"] * (sensor["drift"] - sensor["accepted_drift"])), None)
        if key.kind == "unexplained":
            hidden = alarms[self._model.m :]
            square = max(hidden["evidence"][hidden["open"] > 0], default=watcher.status["score"] ** 2)
            return Strength(None, math.sqrt(square))
        return Strength(None, None)

    def _furthest_out(self) -> tuple[str, ...]:
        """Return the sensors that lie furthest from their predictions or from the other channels."""
        watcher = self._watcher
        sensors = watcher.shared.sensors
        with np.errstate(all="ignore"):
            sudden = np.abs(sensors["innovation"]) / sensors["innovation_std"]
            lasting = np.abs(sensors["reading"] - sensors["expected"]) / sensors["expected_std"]
        distances = np.nan_to_num(np.fmax(sudden, lasting))
        # A sensor whose attack is believed, but has no name, is as far out as that attack is strong.
        inputs = watcher.plant.sensors["input"]
        for i in np.flatnonzero(inputs >= 0).tolist():
            if watcher.shared.inputs["held"][inputs[i]] > 0.5:
                distances[i] = max(distances[i], math.sqrt(watcher.panel.alarms["evidence"][inputs[i]]))
        order = np.argsort(-distances, kind="stable")[:_MOST_CHANNELS]
        far = min(max(OUTLIER, distances.max() / 10), distances.max())
        return tuple(self._model.sensors[i] for i in order if distances[i] >= far)

    def _raise(self, key: Key, onset: int) -> Event:
        now = self._now
        onset = min(max(onset, int(self._watcher.status["first"])), now)
        strength = self._strength(key)
        self.open[key] = Event(
            kind=key.kind,
            state="raised",
            input=key.name,
            index=now,
            time=self.time_of(now),
            onset=onset,
            onset_time=self.time_of(onset),
            size=strength.size,
            evidence=strength.evidence,
            channels=self._furthest_out() if key == _UNEXPLAINED else (),
            model=self._model.fingerprint,
        )
        return self.open[key]

    def _clear(self, key: Key, reason: Reason | None) -> Event:
        raised = self.open.pop(key)
        strength = self._strength(key) if key.kind == "attack" else Strength(raised.size, raised.evidence)
        return replace(
            raised,
            state="cleared",
            index=self._now,
            time=self.time_of(self._now),
            size=strength.size,
            evidence=strength.evidence,
            reason=reason,
        )
