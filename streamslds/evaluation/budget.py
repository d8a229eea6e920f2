"""The false incidents that an operator will put up with, and the rates that may keep to that."""

import math
import re
from typing import NamedTuple

from streamslds.support.text import quoted

DAY = 86400.0
WEEK = 7 * DAY
SECONDS = {"hour": 3600.0, "shift": DAY / 3, "day": DAY, "week": WEEK, "month": 30 * DAY, "year": 365 * DAY}

_LOWEST_RATE = 1e-15
_HIGHEST_RATE = 1e-2
_STRICTER = (1, 1e-2, 1e-4)  # what the rate that the budget implies is multiplied by, in turn


class Budget(NamedTuple):
    """So many `incidents` in a `span`: the name of a time, or a number of samples."""

    incidents: float
    span: str | int

    @classmethod
    def parse(cls, text: str) -> "Budget":
        """Read a budget such as "1/month", or "2/10000" for two incidents in 10,000 samples.

        >>> Budget.parse("1/month"), str(Budget.parse("2 / 10000"))
        (Budget(incidents=1.0, span='month'), '2 incidents in 10,000 samples')
        """
        match = re.fullmatch(r"(\d{0,9}\.?\d{1,9}) */ *([a-z]+|[1-9]\d{0,14})", str(text).strip().lower())
        if not match or not float(match[1]) or not (match[2] in SECONDS or match[2].isdecimal()):
            raise ValueError(
                f"the budget must be such as 1/month or 1/10000, not {quoted(str(text))}: incidents, "
                f"and then {', '.join(SECONDS)} or a number of samples"
            )
        return cls(float(match[1]), int(match[2]) if match[2].isdecimal() else match[2])

    def __str__(self) -> str:
        incidents = f"{self.incidents:g} incident{'s' * (self.incidents != 1)}"
        if isinstance(self.span, int):
            return f"{incidents} in {self.span:,} samples"
        return f"{incidents} {'an' if self.span == 'hour' else 'a'} {self.span}"

    def per_sample(self, period: float | None) -> float | None:
        """Return the incidents allowed in one sample, or None if that needs a period which is not known."""
        if isinstance(self.span, int):
            return self.incidents / self.span
        return period and self.incidents * period / SECONDS[self.span]


def rates_to_try(allowed: float) -> list[float]:
    """Return the false-alarm rates that may keep to so many incidents a sample, the most sensitive first.

    None promises more alarms than are allowed, for a quiet log that is short does not show that it may.

    >>> rates_to_try(1 / 720)
    [0.001, 1e-05, 1e-07]
    """
    highest = min(allowed, _HIGHEST_RATE) * (1 + 1e-9)
    exponent = math.floor(math.log10(highest))
    rounded_down = math.floor(highest / 10.0**exponent) * 10.0**exponent
    rates = (max(float(f"{rounded_down * factor:.0e}"), _LOWEST_RATE) for factor in _STRICTER)
    return list(dict.fromkeys(rates))
