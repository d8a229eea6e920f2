"""Turning the changes of the compiled loop's alarms into events."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from streamslds.alarms import health
from streamslds.alarms.machine import Machine
from streamslds.estimators.results import Event
from streamslds.model.names import unknown
from streamslds.support.arrays import Array

Kind = Literal["attack", "unexplained", "silent", "stuck"]
Key = tuple[Kind, str | None]
_KINDS: tuple[Kind, ...] = ("attack", "unexplained", "silent", "stuck")


class Events:
    """Keeps, in `open`, the event that raised each alarm that has not been cleared."""

    def __init__(self, machine: Machine) -> None:
        self._machine, self._model = machine, machine.model
        self.open: dict[Key, Event] = {}

    def active(self) -> tuple[str, ...]:
        """Return the names of the inputs in alarm, strongest first."""
        if not self.open:
            return ()
        alarms = self._machine.panel.alarms[: self._model.m]
        found = np.flatnonzero(alarms["open"])
        return tuple(
            self._model.inputs[j] for j in found[np.argsort(-alarms["evidence"][found], kind="stable")]
        )

    def news(self) -> tuple[Event, ...]:
        """Return the events of the last sample: first what it cleared, then what it raised."""
        machine, model = self._machine, self._model
        alarms, sensors, now = machine.panel.alarms, machine.panel.sensors, int(machine.status["now"])
        onsets: dict[Key, int] = {}
        for i in np.flatnonzero(sensors["status"] * (1 - sensors["excused"])).tolist():
            silent = sensors[i]["status"] == health.SILENT
            onsets["silent" if silent else "stuck", model.sensors[i]] = (
                now + 1 - sensors[i]["missing" if silent else "run"]
            )
        for j in np.flatnonzero(alarms["open"]).tolist():
            onsets.setdefault(
                ("attack", model.inputs[j]) if j < model.m else ("unexplained", None), alarms[j]["onset"]
            )
        if machine.board["overflow"]:
            onsets.setdefault(("unexplained", None), now)
        cleared = [self._clear(key) for key in list(self.open) if key not in onsets]
        raised = [self._raise(key, int(onset)) for key, onset in onsets.items() if key not in self.open]
        return (*cleared, *sorted(raised, key=lambda event: -(event.evidence or math.inf)))

    def accept(self, name: str | None, only: str | None) -> tuple[Event, ...]:
        """Accept the alarms of this name and of `only` this kind, or all. Return their clearing events."""
        machine, model = self._machine, self._model
        if name is not None and name not in model.inputs + model.sensors:
            raise unknown("input or sensor", name, list(dict.fromkeys(model.inputs + model.sensors)))
        keys = [key for key in self.open if name in (None, key[1]) and only in (None, key[0])]
        if name is not None and not keys:
            raise ValueError(f"{name!r} is not in alarm, so there is nothing to accept")
        for kind, each in keys:
            if kind == "attack":
                machine.accept(model.inputs.index(each))
            elif kind == "unexplained":
                machine.board["overflow"] = machine.board["confused"] = False
                for j in np.flatnonzero(machine.panel.alarms["open"][model.m :]).tolist():
                    machine.accept(model.m + j)
            else:
                machine.panel.sensors["excused"][model.sensors.index(each)] = True
        return tuple(replace(self._clear(key), reason="accepted") for key in keys)

    def clear_all(self) -> tuple[Event, ...]:
        """Return an event that clears each open alarm."""
        return tuple(replace(self._clear(key), reason="reset") for key in list(self.open))

    def time_of(self, index: int) -> float | None:
        """Return a sample's time. Before those that are kept, it is counted back at their mean pace."""
        times, now = self._machine.panel.times, int(self._machine.status["now"])
        oldest = max(now - len(times) + 1, int(self._machine.status["first"]))
        time = times[max(index, oldest) % len(times)]
        if index < oldest < now:
            time -= (oldest - index) * (times[now % len(times)] - time) / (now - oldest)
        return None if math.isnan(time) else float(time)

    def state(self) -> Array:
        """Return the open alarms, a row each."""
        rows = [
            [
                _KINDS.index(kind),
                self._names(kind).index(name),
                e.index,
                e.onset,
                e.time,
                e.onset_time,
                e.size,
                e.evidence,
            ]
            for (kind, name), e in self.open.items()
        ]
        return np.array(rows, dtype=float)

    def restore(self, rows: Array) -> None:
        """Undo `state`."""
        for row in rows:
            number, channel, index, onset = map(int, row[:4])
            time, onset_time, size, evidence = (None if math.isnan(x) else x for x in row[4:].tolist())
            kind, name = _KINDS[number], self._names(_KINDS[number])[channel]
            self.open[kind, name] = Event(
                kind=kind,
                state="raised",
                input=name,
                index=index,
                time=time,
                onset=onset,
                onset_time=onset_time,
                size=size,
                evidence=evidence,
                model=self._model.fingerprint,
            )

    def _names(self, kind: Kind) -> tuple[str | None, ...]:
        return {"attack": self._model.inputs, "unexplained": (None,)}.get(kind, self._model.sensors)

    def _strength(self, kind: Kind, name: str | None) -> tuple[float | None, float | None]:
        """Return an alarm's size and evidence as they now stand."""
        alarms, m = self._machine.panel.alarms, self._model.m
        if kind == "attack":
            alarm = alarms[self._model.inputs.index(name)]
            return float(alarm["amount"]), float(alarm["evidence"])
        if kind == "unexplained":
            hidden = alarms["evidence"][m:][alarms["open"][m:] > 0]
            return None, float(hidden.max() if len(hidden) else self._machine.status["score"])
        return None, None

    def _raise(self, key: Key, onset: int) -> Event:
        now, (size, evidence) = int(self._machine.status["now"]), self._strength(*key)
        onset = min(max(onset, int(self._machine.status["first"])), now)
        self.open[key] = Event(
            kind=key[0],
            state="raised",
            input=key[1],
            index=now,
            time=self.time_of(now),
            onset=onset,
            onset_time=self.time_of(onset),
            size=size,
            evidence=evidence,
            model=self._model.fingerprint,
        )
        return self.open[key]

    def _clear(self, key: Key) -> Event:
        raised, now = self.open.pop(key), int(self._machine.status["now"])
        size, evidence = self._strength(*key) if key[0] == "attack" else (None, raised.evidence)
        return replace(
            raised, state="cleared", index=now, time=self.time_of(now), size=size, evidence=evidence
        )
