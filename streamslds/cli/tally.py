"""What `streamslds monitor` tells the user about a run: notes on its log, and the summary at its end."""

import math
from collections import deque
from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING

from streamslds.alarms.incidents import Incident, Incidents
from streamslds.alarms.wording import event_subject, incident_line, misfit_sentence
from streamslds.feed.pace import TOO_SHORT
from streamslds.feed.policy import Uncommanded
from streamslds.support.text import counted, listed

if TYPE_CHECKING:
    from streamslds.alarms.monitor import Monitor
    from streamslds.feed.rows import Rows
    from streamslds.files.log import Log
    from streamslds.files.output.replay import Batch
    from streamslds.model import Model

_SUMMARISED = 10  # incidents that the summary lists
_COMPARED = 10  # rows that must have come before their steps are compared with the model's period
_SEARCHED = 200  # rows that are searched for signs of a log that has only changes


class Tally:
    """Counts a run's samples, alarms and incidents. `now` is the index of its last sample."""

    def __init__(self) -> None:
        self.samples = 0
        self.alarms = 0
        self.now = 0
        self._incidents = Incidents()
        self._last_told = 0  # the id that `newly_opened` has returned
        self._latest: deque[Incident] = deque(maxlen=_SUMMARISED)

    def count(self, batch: "Batch") -> list[Incident]:
        """Take a batch, and return the incidents that have ended with it."""
        if batch.arrived:
            self.samples += len(batch.arrived)
            self.now = int(batch.arrived.estimates.index[-1])
        self.alarms += sum(event.state == "raised" for event in batch.events)
        ended = self._incidents.fold(batch.events, self.now)
        self._latest += ended
        return ended

    def newly_opened(self) -> Incident | None:
        """Return the open incident, the first time that this is asked while it is open."""
        incident = self._incidents.current
        if incident is None or incident.id == self._last_told:
            return None
        self._last_told = incident.id
        return incident

    def finish(self) -> Incident | None:
        """End the run. Return the incident that `count` has not returned, which may still be open."""
        last = self._incidents.current
        self._incidents.finish()
        if last:
            self._latest.append(last)
        return last

    def incident_lines(self, units: Mapping[str, str], *, utc: bool) -> list[str]:
        """Describe the latest incidents of a run that has finished."""
        lines = [incident_line(incident, self.now, units, utc=utc) for incident in self._latest]
        if earlier := self._incidents.numbering.last_id - len(lines):
            lines.insert(0, f"After {counted(earlier, 'earlier incident')}, which --incidents lists too:")
        return lines

    def summary(self, monitor: "Monitor", bad_rows: int, written: list[str]) -> str:
        """Sum up the run in one line."""
        incidents = counted(self._incidents.numbering.last_id, "incident")
        counts = f"{incidents} in {counted(self.samples, 'sample')}, {counted(self.alarms, 'alarm')}"
        sentences = [f"{counts}, {counted(bad_rows, 'bad row')} skipped" if bad_rows else counts]
        if monitor.alarms:
            sentences.append(f"Still open: {'; '.join(map(event_subject, monitor.alarms))}")
        if monitor.stale:
            sentences.append(misfit_sentence(monitor.unfamiliar).removesuffix("."))
        if written:
            sentences.append(f"Wrote {' and '.join(written)}")
        return ". ".join(sentences) + "."


class LogChecks:
    """Tells the user what a log's times and gaps do to the monitor.

    Attributes:
        obstacle: What to say if the log gives no sample at all.
    """

    def __init__(self, log: "Log", model: "Model") -> None:
        self.obstacle = "no row could be read"
        self._log = log
        self._model = model
        self._first_rows: list[Rows] = []
        self._rows_seen = 0
        self._told_of_commands = False

    def reject(self, line: int, error: ValueError) -> None:
        """Deal with a row that the monitor has no place for."""
        # Each tag of an export begins when it does, so there is no row to blame for a missing command.
        if not (isinstance(error, Uncommanded) and self._log.in_parts):
            self._log.reject(line, error)
        elif not self._told_of_commands:
            self._told_of_commands = True
            self.obstacle = str(error)
            self._log.note(f"{error}, so the first samples are left out")

    def check(self, rows: "Rows") -> None:
        """Look at the next rows, for as long as they are among the log's first."""
        before = self._rows_seen
        self._rows_seen += rows.size
        if before >= _SEARCHED:
            return
        self._first_rows.append(rows)
        if before < _COMPARED <= self._rows_seen and self._log.timed:
            self._check_period(rows.joined(self._first_rows).times[:1000].tolist())
        if self._rows_seen >= _SEARCHED:
            self._check_changes(rows.joined(self._first_rows))

    def _check_period(self, times: list[float]) -> None:
        period = self._model.dt
        step = sorted(b - a for a, b in pairwise(times))[len(times) // 2 - 1]
        sparse = step > (period or 0) and any(kind.on_change for kind in self._model.kinds.values())
        is_thinned = step < TOO_SHORT * (period or 0) and self._model.continuous is None
        if period and (is_thinned or not 0.8 < step / period < 1.25) and not sparse:
            facts = f"the rows are {step:g} s apart but the model's period is {period:g} s"
            if is_thinned:
                self._log.note(f"{facts}, so the row nearest each period is used")
            else:
                self._log.note(f"warning: {facts}. Check --time-unit, or resample the log")

    def _check_changes(self, rows: "Rows") -> None:
        model = self._model
        held = {name for name, kind in model.kinds.items() if kind.on_change}
        columns = dict(zip(model.sensors, rows.values.T, strict=False))
        gappy = [name for name in model.sensors if name not in held and any(map(math.isnan, columns[name]))]
        if not gappy:
            return
        from streamslds.identification.recognising import looks_on_change

        seen = [name for name in gappy if sum(map(math.isfinite, columns[name])) > 2]
        if names := [name for name in seen if looks_on_change([columns[name]])]:
            self._log.note(
                f"warning: {listed(names)} may be logged only on change, but an absent value is taken as "
                "missing. If it means that nothing changed, pass --hold"
            )
