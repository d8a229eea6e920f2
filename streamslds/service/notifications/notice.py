"""The words of a notification."""

import re
from typing import Literal, NamedTuple

from streamslds.service.wire import Message
from streamslds.support.text import counted, format_time, printable

_SUSPECTS_SHOWN = 5
_ATTACKS = ("attack", "unexplained")


class Notice(NamedTuple):
    """Plain text. `severity` is one of Apprise's types."""

    title: str
    body: str
    severity: Literal["failure", "warning", "success"]


def notice_of(change: Message) -> Notice:
    """Describe an entry of the log of incidents."""
    lines = [f"Incident {change['id']} of {change['stream']} {change['state']}: {change['title']}."]
    lines.append(change["summary"])
    if suspects := change["suspects"]:
        others = len(suspects) - _SUSPECTS_SHOWN
        lines.append(
            f"Suspects: {', '.join(suspects[:_SUSPECTS_SHOWN])}" + f" and {others} more" * (others > 0)
        )
    lines.append(f"Start: {format_time(change['start_time'], change['start'], utc=True)}")
    if change["state"] == "ended":
        end = format_time(change["end_time"], change["end"], utc=True)
        lines.append(f"End: {end}, after {counted(change['alarms'], 'alarm')}")
    body = "\n".join(map(printable, lines))

    # Apprise escapes a body for a service that reads markup, but not a title.
    stream = re.sub(r"[^\w -]", "-", change["stream"])
    title = f"{stream}: incident {change['id']} {change['state']} ({change['kind']})"
    if change["state"] == "ended":
        return Notice(title, body, "success")
    return Notice(title, body, "failure" if change["kind"] in _ATTACKS else "warning")
