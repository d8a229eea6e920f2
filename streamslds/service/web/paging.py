"""What the operator has asked to see of a long list: a search, and a page.

Lists are searched and cut on the server, so that a browser gets about as much from a service with a thousand
streams, or a plant with hundreds of sensors, as from a small one.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from streamslds.service.wire import Message


class Query(NamedTuple):
    """The text that was searched for, and the number of the page that is wanted of each list."""

    find: str = ""
    streams: int = 0
    incidents: int = 0
    alarms: int = 0
    shelves: int = 0
    sensors: int = 0
    inputs: int = 0

    def matches(self, *texts: str) -> bool:
        """Tell whether any of the texts holds what was searched for, in any case."""
        return any(self.find.casefold() in text.casefold() for text in texts)

    def closeness(self, name: str) -> tuple[bool, bool]:
        """Return a key that sorts the very name that was searched for first."""
        return name != self.find, name.casefold() != self.find.casefold()


def last_page(total: int, size: int) -> int:
    """Return the number of a list's last page."""
    return max(total - 1, 0) // size


def page_of(items: Sequence[Any], number: int, size: int) -> Message:
    """Return the page of that number, or the last one if the list has shrunk."""
    number = min(number, last_page(len(items), size))
    shown = list(items[number * size : (number + 1) * size])
    return {"items": shown, "page": number, "size": size, "total": len(items)}


def finite(value: float | None) -> float | None:
    """Return a number as JSON can carry it, which has no NaN."""
    return value if value is not None and math.isfinite(value) else None
