"""How far each way in trusts its time stamps, and the refusals of those that do not mend them."""

from typing import NamedTuple

from streamslds.estimators.schedule import MAX_GAP
from streamslds.support.text import quoted

TRUST = 10  # periods that one sample may leap on its own word
MEMORY = 64  # periods within which a straggler is merely late


class Policy(NamedTuple):
    """What to do with a sample that is out of place.

    Attributes:
        max_gap: The most missing samples to bridge. After a longer gap the monitor forgets the state.
        ahead, behind: How many samples in a row must agree before a leap of the clock is followed,
            forwards and backwards. None is never.
        strict: Refuse a sample that is out of place, with a ValueError, and believe any gap up to
            `max_gap` at once. Otherwise it waits for those after it, or is dropped, and is counted.
    """

    max_gap: int
    ahead: int | None
    behind: int | None
    strict: bool


LIVE = Policy(1000, ahead=2, behind=3, strict=False)  # the service and Spark, where nobody can mend a sample
PIPE = Policy(MAX_GAP, ahead=3, behind=3, strict=True)
FILE = Policy(MAX_GAP, ahead=1, behind=None, strict=True)
LEARNER = Policy(MAX_GAP, ahead=None, behind=None, strict=True)  # river, whose caller decides when to reset


class OutOfOrder(ValueError):
    """A sample's `time` is not after the `last`, or too far after it."""

    def __init__(self, time: float, last: float, max_gap: int) -> None:
        super().__init__(time, last, max_gap)
        self.time = time
        self.last = last
        self.max_gap = max_gap

    def __str__(self) -> str:
        if self.time <= self.last:
            return f"time must increase, but {self.time!r} follows {self.last!r}"
        return (
            f"time {self.time!r} is far after {self.last!r}, and a gap may have at most {self.max_gap} "
            "samples; if the time is right, call reset() first"
        )


class Uncommanded(ValueError):
    """The command called `name` has had no value yet, so the plant's response cannot be judged."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.name = name

    def __str__(self) -> str:
        return f"the command {quoted(self.name)} has had no value yet"
