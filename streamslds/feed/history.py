"""What a feed remembers of one sender's messages, so that it knows one which comes again.

To remember every message would take memory without bound. So a message leaves a *mark*, its stamp and a
checksum, and the marks are thinned with age. These are kept:

- the latest `RECENT`;
- further back, pairs of neighbours, which lie at most a sixteenth of their age apart;
- those on both sides of the latest *edges*, where the stamps leapt or went back.

So a replay that is in order soon meets a mark, wherever it begins. And a clock that was set back soon
brings a message between two neighbours, where it is known that none came before.
"""

import math
from array import array
from enum import Enum, auto
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from streamslds.feed.policy import TRUST
from streamslds.support.arrays import Array

RECENT = 64  # messages that are all remembered
_EDGES = 32  # that are remembered
_BESIDE_EDGE = 3  # messages on each side
_MOST_UNMARKED = 2**14  # bytes of messages that wait to be marked, which is cheaper for many at once
_MARK = np.dtype([("number", "<i8"), ("stamp", "<f8"), ("checksum", "<u4"), ("follows_edge", "?")])


class Answer(Enum):
    """Whether a message has come before."""

    SEEN = auto()
    STEADY = auto()  # seen, but its readings are still the sender's present ones, so it may be new as well
    FORGOTTEN = auto()  # the messages of that time have left no marks
    NEW = auto()


class _Span(NamedTuple):
    """The stamps between two consecutive marks."""

    start: float
    end: float
    is_gap: bool  # whether no message had them


class History:
    """The messages of one sender that were taken. A stamp is a time, or else a number.

    Attributes:
        last: The stamp of the last one.
        step: The last step forwards from one stamp to the next.
    """

    def __init__(self) -> None:
        self.last = -math.inf
        self._highest = -math.inf
        self.step = 0.0
        self._count = 0
        self._marks = np.empty(0, _MARK)  # in the order of arrival
        self._unmarked_stamps = array("d")
        self._unmarked_data = bytearray()
        self._unmarked_ends = array("q")  # of each message's data
        # After the stamps have gone back, they may be running into messages that were taken before.
        self._next_mark = math.inf  # the stamp at which that would show
        self._marks_passed = 0  # without a match
        self._replay: _Span | None = None  # what comes next, if the last message was a repeat

    def goes_on(self, stamp: float) -> bool:
        """Tell whether a stamp follows the last without a leap."""
        return 0 < stamp - self.last <= TRUST * self.step

    def is_surely_new(self, stamp: float) -> bool:
        """Tell whether a message needs no looking up, as nearly none does."""
        if stamp > self._highest:
            return True
        return self._replay is None and self.goes_on(stamp) and stamp < self._next_mark

    def are_surely_new(self, stamps: Array) -> bool:
        """Do as `is_surely_new` for messages whose stamps rise evenly."""
        first = float(stamps[0])
        return first > self._highest or (self.is_surely_new(first) and stamps[-1] < self._next_mark)

    def look_up(self, stamp: float, data: bytes, *, has_new_number: bool) -> Answer:
        """Tell whether a message has come before, and note how far a replay has got."""
        marks = self._marked()
        replay = self._replay
        if has_new_number and replay is None and (stamp == self.last or _is_coarse(marks)):
            return Answer.NEW  # where several messages share a stamp, their numbers tell them apart
        checksum = crc32(data)
        matches = np.flatnonzero((marks["stamp"] == float(stamp)) & (marks["checksum"] == checksum))
        if matches.size:
            if len(marks) > 1 and (marks["checksum"][-2:] == checksum).all():
                return Answer.STEADY
            self._replay = _span_after(marks, int(matches[-1]))
            return Answer.SEEN
        if replay and replay.start < stamp < replay.end and (stamp < self.last or not replay.is_gap):
            return Answer.SEEN
        if replay is None and self.goes_on(stamp):
            return Answer.NEW
        return Answer.FORGOTTEN if _is_forgotten(marks, float(stamp)) else Answer.NEW

    def add(self, stamp: float, data: bytes) -> None:
        """Remember a message that is taken."""
        if not self.is_surely_new(stamp):
            self._find_next_mark(stamp)
        if stamp > self.last > -math.inf:
            self.step = stamp - self.last
        self._unmarked_stamps.append(stamp)
        self._unmarked_data += data
        self._unmarked_ends.append(len(self._unmarked_data))
        self._move_to(stamp)

    def add_many(self, stamps: Array, rows: bytes) -> None:
        """Remember several messages that `are_surely_new`, whose data are rows that lie end to end."""
        size = len(rows) // len(stamps)
        start = len(self._unmarked_data)
        self.step = float(stamps[-1] - stamps[-2])
        self._unmarked_stamps.frombytes(stamps.tobytes())
        self._unmarked_data += rows
        self._unmarked_ends.frombytes(np.arange(start + size, start + len(rows) + 1, size).tobytes())
        self._move_to(float(stamps[-1]))

    def trust(self) -> None:
        """Look up no more stamps for as long as they go on from the last."""
        self._next_mark = math.inf

    def state(self) -> dict[str, Any]:
        """Return everything as plain values."""
        marks = self._marked()
        return {
            "marks": marks.tobytes(),
            "last": float(self.last),
            "highest": float(self._highest),
            "step": float(self.step),
            "next_mark": self._next_mark,
            "marks_passed": self._marks_passed,
            "replay": self._replay,
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "History":
        """Return the history that had this `state`."""
        history = cls()
        history._marks = np.frombuffer(state["marks"], _MARK)
        history._count = int(history._marks["number"][-1]) + 1 if len(history._marks) else 0
        history.last = state["last"]
        history._highest = state["highest"]
        history.step = state["step"]
        history._next_mark = state["next_mark"]
        history._marks_passed = state["marks_passed"]
        history._replay = state["replay"] and _Span(*state["replay"])
        return history

    def _move_to(self, stamp: float) -> None:
        self.last = stamp
        self._replay = None
        if stamp > self._highest:
            self._highest = stamp
        if len(self._unmarked_data) >= _MOST_UNMARKED:
            self._marked()

    def _find_next_mark(self, stamp: float) -> None:
        """Stamps that pass two marks without a match are those of a clock that was set back."""
        marks = self._marked()
        if not self.goes_on(stamp):
            self._marks_passed = 0
        elif stamp >= self._next_mark:
            self._marks_passed += 1
        later = marks["stamp"][marks["stamp"] > float(stamp)]
        self._next_mark = math.inf if self._marks_passed >= 2 else float(later.min(initial=math.inf))

    def _marked(self) -> NDArray[np.void]:
        """Mark the messages that wait for it, and return all marks. It is the same whenever that is done."""
        waiting = len(self._unmarked_stamps)
        if not waiting:
            return self._marks
        old = len(self._marks)
        marks = np.zeros(old + waiting, _MARK)
        marks[:old] = self._marks
        marks["number"][old:] = np.arange(self._count, self._count + waiting)
        marks["stamp"][old:] = self._unmarked_stamps
        marks["follows_edge"][old:] = _follow_edges(marks["stamp"][max(old - 2, 0) :])[-waiting:]
        self._count += waiting

        is_kept = _are_kept(marks, self._count)
        ends = np.append(0, self._unmarked_ends)
        new = np.flatnonzero(is_kept[old:])
        data = self._unmarked_data
        bounds = zip(ends[new].tolist(), ends[new + 1].tolist(), strict=True)
        marks["checksum"][old + new] = [crc32(data[start:end]) for start, end in bounds]
        self._marks = marks[is_kept]
        del self._unmarked_stamps[:], self._unmarked_data[:], self._unmarked_ends[:]
        return self._marks


def _follow_edges(stamps: Array) -> NDArray[np.bool_]:
    """Tell for each of some consecutive stamps whether it went back or leapt. The first counts as a leap."""
    steps = np.diff(stamps)
    follows_edge = np.append(True, steps < 0)
    follows_edge[2:] |= (steps[:-1] > 0) & (steps[1:] > TRUST * steps[:-1])
    return follows_edge


def _are_kept(marks: NDArray[np.void], count: int) -> NDArray[np.bool_]:
    """Every second pair of marks is kept twice as long as the others, every fourth twice that, and so on."""
    numbers = marks["number"]
    pairs = numbers // 2
    lifetimes = RECENT * (pairs & -pairs)  # the latter is the greatest power of two that divides it
    is_kept = (count - numbers <= lifetimes) | (pairs == 0)
    for edge in np.flatnonzero(marks["follows_edge"])[-_EDGES:].tolist():
        is_kept[max(edge - _BESIDE_EDGE, 0) : edge + _BESIDE_EDGE] = True
    return is_kept


def _is_coarse(marks: NDArray[np.void]) -> bool:
    """Tell whether the clock ticks more slowly than the messages come."""
    steps = np.diff(marks["stamp"][-RECENT:])
    return bool(4 * np.count_nonzero(steps == 0) > len(steps))


def _is_forgotten(marks: NDArray[np.void], stamp: float) -> bool:
    """Tell whether a message with this stamp may have come, and left no mark."""
    starts = marks["stamp"][:-1]
    ends = marks["stamp"][1:]
    encloses = (starts <= stamp) & (stamp <= ends) & ~marks["follows_edge"][1:]
    has_forgotten = np.diff(marks["number"]) > 1
    if _is_coarse(marks):
        return bool((encloses & has_forgotten).any())
    if not encloses.any():
        return False
    latest = np.flatnonzero(encloses)[-1]  # a clock that was set back has been there more than once
    return bool(has_forgotten[latest] and starts[latest] < stamp < ends[latest])


def _span_after(marks: NDArray[np.void], place: int) -> _Span:
    """Return the stamps that a replay brings between this mark and the next."""
    mark = marks[place]
    start = float(mark["stamp"])
    if place + 1 < len(marks):
        following = marks[place + 1]
        if following["follows_edge"] or following["number"] > mark["number"] + 1:
            return _Span(start, float(following["stamp"]), bool(following["follows_edge"]))
    return _Span(start, start, is_gap=False)
