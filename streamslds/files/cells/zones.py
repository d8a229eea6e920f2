"""Local times, and the two hours a year that summer time skips and repeats."""

from collections.abc import Hashable, Sequence
from datetime import timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from streamslds.support.arrays import Array
from streamslds.support.text import EPOCH, is_date, quoted

HOUR = 3600.0
_QUARTER = 900  # clocks change only on the quarter of an hour
# One zone for each rule by which clocks go forward.
_RULES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney"),
    *("Pacific/Auckland", "America/Santiago", "America/Sao_Paulo", "America/Mexico_City", "America/Havana"),
    *(
        "America/Asuncion",
        "Asia/Jerusalem",
        "Asia/Beirut",
        "Asia/Tehran",
        "Africa/Cairo",
        "Africa/Casablanca",
    ),
)


class LocalTimes:
    """Turns a zone's local times into UTC. `step` is the log's usual one, negative if it runs backwards."""

    def __init__(self, name: str, step: float) -> None:
        try:
            self._zone = ZoneInfo(name)
            self._step = step
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(
                f"--timezone {quoted(name)} is not a known zone, such as Europe/Berlin"
            ) from None
        self._last: dict[Hashable, float] = {}

    def utc(self, local: Array, tags: Sequence[Hashable] | None) -> Array:
        """Convert the next times. One that comes twice is the second once its tag has passed the first."""
        quarters, places = np.unique(local // _QUARTER, return_inverse=True)
        offsets = np.array([_offsets(self._zone, quarter * _QUARTER) for quarter in quarters.tolist()])
        times, again = (local[:, None] - offsets.reshape(-1, 2)[places]).T.copy()
        tags = [None] * len(times) if tags is None else tags
        sign = -1 if self._step < 0 else 1
        done = 0
        for k in np.flatnonzero(again > times).tolist():
            self._last.update(zip(tags[done:k], times[done:k].tolist(), strict=True))
            first, second = (times[k], again[k])[::sign]
            onward = sign * (first - self._last.get(tags[k], -sign * np.inf))
            # Only in an hourly log is the same stamp again another time.
            times[k] = second if onward < 0 or (onward == 0 and abs(self._step) >= HOUR) else first
            done = k
        self._last.update(zip(tags[done:], times[done:].tolist(), strict=True))
        return times


def summer_time_zone(before: float, after: float) -> str | None:
    """Name a zone whose clocks went forward an hour between two local times that both exist there."""
    for name in _RULES if is_date(before) and is_date(after) else ():
        (old, also_old), (new, also_new) = (_offsets(ZoneInfo(name), time) for time in (before, after))
        if old == also_old and new == also_new == old + HOUR:
            return name
    return None


def repeats_hour(local: float) -> bool:
    """Tell whether a local time came twice in some zone, because summer time ended."""
    offsets = (_offsets(ZoneInfo(name), local) for name in _RULES if is_date(local))
    return any(before > after for before, after in offsets)


@lru_cache(maxsize=64)
def _offsets(zone: ZoneInfo, local: float) -> tuple[float, ...]:
    """The seconds east of UTC at a local time: by the clocks before a change, and by those after it."""
    moment = EPOCH + timedelta(seconds=local)
    return tuple((zone.utcoffset(moment.replace(fold=k)) or timedelta()).total_seconds() for k in (0, 1))
