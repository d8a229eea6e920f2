"""Alarms and incidents in words. The terminal, the report, the page and notifications all use these.

Everything here is plain text that is safe to print. It is not escaped for HTML.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from streamslds.support.text import counted, format_time, printable

if TYPE_CHECKING:
    from streamslds.alarms.incidents import Incident, Suspect
    from streamslds.estimators.results import Event

# Why an alarm was cleared although its trouble was not seen to end. The last two are the service's.
REASONS = {
    "unverifiable": "nothing can confirm it any more; the trouble may go on",
    "accepted": "accepted as the new normal",
    "reset": "the monitor started afresh; the trouble may go on",
    "removed": "the stream was removed; the trouble may go on",
    "upgrade": "the upgraded monitor does not have this alarm",
}
_NAMED = 3  # channels that a line names before it counts the rest, if the rest are several


class Disagreement(NamedTuple):
    """What a sensor read at one sample, against what it should have read.

    Attributes:
        expected, std: What the other channels say that it should have read, and the standard deviation of
            that. Where they say nothing against the reading, which then showed only as a jump, `expected`
            is the cleaned reading and `std` is None.
    """

    reading: float
    expected: float
    std: float | None

    @classmethod
    def of(cls, reading: float, cleaned: float, expected: float, std: float) -> "Disagreement | None":
        """Make one from a step's numbers for a sensor, any of which may be NaN. None if they agree."""
        if abs(reading - expected) > 2 * std:
            return cls(float(reading), float(expected), float(std))
        return cls(float(reading), float(cleaned), None) if abs(reading - cleaned) > 0 else None


def subject(kind: str, name: str | None) -> str:
    """Say what an alarm is about, such as "attack on level1"."""
    if kind == "unexplained":
        return "abnormal readings that no input explains"
    if kind == "stale":
        return "the feed is stale"
    name = printable(name or "")
    return {"attack": f"attack on {name}", "drift": f"{name} has drifted"}.get(kind, f"{name} is {kind}")


def event_subject(event: "Event") -> str:
    """Say what an event's alarm is about."""
    return subject(event.kind, event.input)


def size_text(size: float, unit: str = "") -> str:
    """Give a size with its sign and its unit, such as "+0.52 cm"."""
    return _with_unit(f"{size:+.3g}", unit)


def some_names(names: Sequence[str]) -> str:
    """Name the first few channels and count the rest, as in "a, b, c and 2 more"."""
    shown = [printable(name) for name in names[: _NAMED + 1]]
    if len(names) > len(shown):
        shown[-1] = f"{len(names) - _NAMED} more"
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def event_line(event: "Event", *, unit: str = "", utc: bool = False) -> str:
    """Describe an event in one line. `unit` is that of its input, and `utc` marks dates with a Z."""
    details = []
    if event.size is not None:
        details.append(f"size {size_text(event.size, unit)}")
    if event.state == "raised" and event.evidence is not None:
        details.append(f"evidence {event.evidence:.3g} sd")
    if event.channels:
        details.append(f"furthest out {some_names(event.channels)}")
    details.append(f"since {format_time(event.onset_time, event.onset, utc=utc)}")
    when = format_time(event.time, event.index, utc=utc)
    state = "cleared" if event.state == "cleared" else "NOTICE " if event.kind == "drift" else "ALARM  "
    line = f"{when}  {state}  {event_subject(event)} ({', '.join(details)})"
    return f"{line}: {REASONS.get(event.reason, event.reason)}" if event.reason else line


def incident_title(incident: "Incident", now: int | None = None) -> str:
    """Name an incident after its prime suspect."""
    suspect = incident.prime_suspect(now)
    return subject(incident.kind, suspect.name if suspect else None)


def incident_line(incident: "Incident", now: int, units: Mapping[str, str], *, utc: bool = False) -> str:
    """Describe an incident in one line, as it stands at the sample `now`."""
    start = format_time(incident.start_time, incident.start, utc=utc)
    end = format_time(incident.end_time, incident.latest, utc=utc)
    span = f"{start} to {end}" if incident.ended else f"since {start}, still open"
    line = f"Incident {incident.id}  {span}  {incident_title(incident, now)}"
    line += f"; {counted(incident.count, 'alarm')}"
    suspects = [_suspect_text(suspect, units.get(suspect.name, "")) for suspect in incident.suspects(now)]
    return f"{line}; suspects: {some_names(suspects)}" if suspects else line


def reason_sentence(
    suspect: "Suspect", disagreement: Disagreement | None, witnesses: Sequence[str], unit: str = ""
) -> str:
    """Say why a channel is suspected.

    Args:
        disagreement: Its reading when it was first named. An actuator has none, nor a reading that agreed.
        witnesses: The channels that vouch for it.
    """
    name = printable(suspect.name)
    if suspect.kind == "silent":
        return f"{name} stopped sending readings."
    if suspect.kind == "stuck":
        return f"{name} repeated one value for far longer than it normally does."
    if suspect.kind == "drift":
        size = "" if suspect.size is None else f" by {size_text(suspect.size, unit)}"
        return f"{name} has drifted{size}, which is more than it did in the log that the model was fitted to."
    if disagreement is None:
        if suspect.kind == "unexplained":
            return f"The readings disagreed with each other, {name} among them, and no input explains it."
        return f"The readings moved as an attack on {name} would move them."
    reading, expected, std = disagreement
    digits = _digits(max(abs(reading), abs(expected)), abs(reading - expected))
    should = f"{expected:.{digits}g}" if std is None else f"{expected:.{digits}g} ± {2 * std:.2g}"
    source = some_names(witnesses) if witnesses and std is not None else "the model"
    sentence = (
        f"{name} read {_with_unit(f'{reading:.{digits}g}', unit)} when it was first named; "
        f"going by {source}, it should have read {_with_unit(should, unit)}."
    )
    return sentence + " No input explains it." if suspect.kind == "unexplained" else sentence


def misfit_sentence(unfamiliar: float) -> str:
    """Say that a model no longer fits, given the share of recent samples in alarm or unfamiliar."""
    return (
        f"The model no longer fits: {unfamiliar:.0%} of recent samples were in alarm or unlike its log. "
        "If the plant has changed and is not under attack, fit it again."
    )


def _suspect_text(suspect: "Suspect", unit: str) -> str:
    if suspect.kind in ("silent", "stuck"):
        return f"{suspect.name} {suspect.kind}"
    return suspect.name if suspect.size is None else f"{suspect.name} {size_text(suspect.size, unit)}"


def _with_unit(number: str, unit: str) -> str:
    return f"{number} {printable(unit)}" if unit else number


def _digits(value: float, difference: float) -> int:
    """Return the significant digits that a value needs for two digits of a difference to show."""
    if not (value and difference):
        return 3
    whole_digits = math.floor(math.log10(value)) + 1
    needed = whole_digits - math.floor(math.log10(difference)) + 1
    # With fewer digits than the whole part has, Python would write an exponent.
    return min(max(needed, min(whole_digits, 9), 3), 15)
