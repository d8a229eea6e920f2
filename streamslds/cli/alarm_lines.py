"""The service's alarms and actions as lines for people."""

from dataclasses import replace
from typing import TYPE_CHECKING

from streamslds.alarms.wording import event_line
from streamslds.support.text import format_time, printable

if TYPE_CHECKING:
    from streamslds.service.wire import Message

_DONE = {
    "acknowledge": "acknowledged",
    "shelve": "shelved",
    "unshelve": "unshelved",
    "accept": "accepted",
    "comment": "commented on",
}


def alarm_line(alarm: "Message") -> str:
    """Describe a published alarm in one line, with its number and its stream."""
    from streamslds.estimators.as_dict import event_from_dict

    event = event_from_dict(alarm)
    stale = event.kind == "stale"
    if stale:
        # Its times are the service's clock, whose fractions of a second say nothing.
        event = replace(event, time=round(alarm["time"]), onset_time=round(alarm["onset_time"]))
    line = (
        f"#{alarm['number']}  {alarm['stream']}  {event_line(event, unit=alarm.get('unit', ''), utc=stale)}"
    )
    return printable(f"{line}  [shelved]" if "shelved_until" in alarm else line)


def action_line(action: "Message") -> str:
    """Describe an operator's action in one line."""
    alarms = ", ".join(f"#{number}" for number in action["alarms"])
    if "incident" in action:
        alarms = f"incident {action['incident']}"
    until = f" until {_clock(action['until'])}" if "until" in action else ""
    comment = action["comment"] and f": {action['comment']}"
    what = f"{action['by']} {_DONE[action['action']]} {alarms} of {action['stream']}"
    return printable(f"{_clock(action['time'])}  {what}{until}{comment}")


def _clock(seconds: float) -> str:
    return format_time(round(seconds), utc=True)
