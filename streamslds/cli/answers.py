"""What `monitor` prints as it goes: readable lines for a person, JSON lines for a program."""

import json
import os
import sys
from collections import deque
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from streamslds.alarms.wording import event_line, incident_line
from streamslds.estimators.as_dict import estimate_as_dict, event_as_dict
from streamslds.estimators.results import Event
from streamslds.support.text import format_time, printable

if TYPE_CHECKING:
    from streamslds.alarms.incidents import Incident
    from streamslds.files.output.replay import Batch, Verdicts
    from streamslds.kernel.estimates import Estimate

VERSION = 1


class Answers:
    """Prints alarms or else incidents, and with `every_sample` a line for each sample after its alarms."""

    def __init__(
        self, units: Mapping[str, str], *, as_json: bool, every_sample: bool, to_stderr: bool
    ) -> None:
        self._units = units
        self._as_json = as_json
        self._every_sample = every_sample
        self._to_stderr = to_stderr

    def show(self, batch: "Batch", *, utc: bool) -> None:
        """Print a batch. `utc` marks dates with a Z."""
        events = deque(batch.events)
        if self._every_sample and batch.arrived:
            for row in range(len(batch.arrived)):
                estimate = batch.arrived.estimates[row]
                while events and events[0].index <= estimate.index:
                    self._event(events.popleft(), utc)
                self._sample(estimate, batch.arrived, row, utc)
        for event in events:
            self._event(event, utc)

    def show_incident(self, incident: "Incident", now: int, *, utc: bool) -> None:
        """Print an incident as it stands at the sample `now`."""
        if self._as_json:
            suspects = [suspect.name for suspect in incident.suspects(now)]
            fields = {"id": incident.id, "start": incident.start, "end": incident.end, "suspects": suspects}
            self._json("incident", fields)
        else:
            self._print(incident_line(incident, now, self._units, utc=utc), None if incident.ended else "red")

    def _event(self, event: Event, utc: bool) -> None:
        if self._as_json:
            self._json("alarm", event_as_dict(event))
        else:
            colour = "green" if event.state == "cleared" else "red" if event.kind == "attack" else "yellow"
            self._print(event_line(event, unit=self._units.get(event.input or "", ""), utc=utc), colour)

    def _sample(self, estimate: "Estimate", verdicts: "Verdicts", k: int, utc: bool) -> None:
        score = float(verdicts.score[k])
        active = verdicts.standing[k].active
        if self._as_json:
            verdict = {"score": score, "active": list(active), **estimate_as_dict(estimate)}
            self._json("sample", verdict | {"cleaned": verdicts.cleaned[k].tolist()})
        else:
            when = format_time(estimate.time, estimate.index, utc=utc)
            self._print(f"{when}  score {score:.3g}  {printable(', '.join(active))}".rstrip())

    def _json(self, kind: str, fields: dict[str, Any]) -> None:
        self._print(json.dumps({"version": VERSION, "type": kind, **fields}))

    def _print(self, text: str, colour: str | None = None) -> None:
        # The stream is looked up each time, because a progress bar puts its own in place.
        stream = sys.stderr if self._to_stderr else sys.stdout
        coloured = colour and stream.isatty() and not os.environ.get("NO_COLOR")
        print(click.style(text, fg=colour) if coloured else text, file=stream, flush=True)
