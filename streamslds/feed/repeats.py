"""Dropping the messages that have come before, as from a broker that crashed or a gateway that sends again.

Old stamps are either a replay or a clock that was set back, and only the content tells which. So each
message is compared with its sender's `History` as it was sent, before anything is corrected or put together.
The later steps then see new readings only, and may take old stamps for a clock that was set back.

Where the history cannot tell, a message is held, and the same sender's next messages decide:

- One has come before, or the sender is back in the present. The held ones were repeats.
- One goes on from the held ones, and is known to be new. So are they.
- A steady reading looks the same at any time. It is new if it keeps coming in step with the other senders'.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from streamslds.feed import entries
from streamslds.feed.counters import Counters
from streamslds.feed.entries import Channels
from streamslds.feed.history import Answer, History
from streamslds.feed.policy import TRUST
from streamslds.model.kinds import BAD
from streamslds.support.arrays import Array

# A part's sender is the position of its first channel. Whole samples have these two.
_TIMED_ROWS = -1
_NUMBERED_ROWS = -2

_MOST_HELD = 4096  # messages of one sender


class Message(NamedTuple):
    """A row or a part that its session has admitted. Within a session it has a `step` in place of a `seq`."""

    kind: int
    data: bytes
    seq: int | None
    time: float | None
    step: int | None = None  # how far its number rose within its session

    @property
    def stamp(self) -> float | None:
        """Its time, or else its number. A time of arrival says nothing about the readings."""
        if self.kind == entries.UNSTAMPED_PART:
            return None
        return self.seq if self.time is None else self.time

    @property
    def sender(self) -> int:
        """The history that it belongs to."""
        if self.kind != entries.ROW:
            return entries.first_channel(self.data)
        return _NUMBERED_ROWS if self.time is None else _TIMED_ROWS


class _Held(NamedTuple):
    arrival: int  # its place among all held messages
    stamp: float
    message: Message
    is_steady: bool
    round: int  # in which it came


class Repeats:
    """Takes messages as they arrive, and gives the new ones to `emit`, each with its row in its block.

    It also emits a seed of bad values for a command that may have changed in a message that is held.
    """

    def __init__(
        self, channels: Channels, dt: float | None, counters: Counters, emit: Callable[[Message, int], None]
    ) -> None:
        self._near = TRUST * (dt or 0.0)
        self._holding = channels.holding
        self._all_on_change = channels.all_on_change
        self._counters = counters
        self._emit = emit
        self.restart()

    @property
    def held(self) -> int:
        """The number of messages that wait, or of one sender's if those of a sample come separately."""
        return max(map(len, [self._behind_held, *self._held.values()]))

    def restart(self) -> None:
        """Forget every message."""
        self._histories: dict[int, History] = {}
        self._held: dict[int, list[_Held]] = {}  # by sender
        self._behind_held: list[_Held] = []  # new messages from the time of the held ones, to keep the order
        self._arrivals = 0
        # While messages are held, time is counted in rounds, in each of which a sensor reports once.
        self._round = 0
        self._heard_in_round: set[int] = set()
        self._present = 0.0  # the stamp of the last message that was taken
        self._seq: int | None = None  # and its number

    def add(self, message: Message, origin: int) -> None:
        """Take a message, drop it or hold it."""
        stamp = message.stamp
        if stamp is None:
            self._emit(message, origin)
            return
        answer = self._look_up(message, stamp)
        if answer is Answer.NEW and not self._held:
            self._take(message, stamp, origin)
        elif answer is Answer.SEEN:
            self._counters.duplicates += 1
            self._drop_held(message.sender)
        elif self._goes_on_steadily(message.sender, stamp, answer):
            self._release([message.sender])
            self._take(message, stamp, origin)
            self._history(message.sender).trust()
        elif answer is Answer.NEW:
            self._add_new(message, stamp, origin)
        else:
            self._hold(message, stamp, is_steady=answer is Answer.STEADY)

    def add_if_new(self, message: Message, origin: int) -> bool:
        """Take a message only if it is known to be new, and tell whether it was. Nothing is held."""
        stamp = message.stamp
        if stamp is None:
            self._emit(message, origin)
        elif self._look_up(message, stamp) is Answer.NEW:
            self._take(message, stamp, origin)
        else:
            return False
        return True

    def are_surely_new(self, count: int, seq: int | None, times: Array | None) -> bool:
        """Tell whether rows whose stamps rise evenly may go past, and be given to `remember`."""
        if self._held:
            return False
        if times is not None:
            return self._history(_TIMED_ROWS).are_surely_new(times)
        return seq is None or self._history(_NUMBERED_ROWS).are_surely_new(_numbers(seq, count))

    def remember(self, rows: bytes, count: int, seq: int | None, times: Array | None) -> None:
        """Note that rows which `are_surely_new` were taken."""
        if times is not None:
            self._history(_TIMED_ROWS).add_many(times, rows)
            self._present = float(times[-1])
        elif seq is not None:
            self._history(_NUMBERED_ROWS).add_many(_numbers(seq, count), rows)
            self._present = float(seq + count - 1)
        else:
            return
        self._seq = None if seq is None else seq + count - 1

    def settle(self) -> None:
        """Stop waiting. Nothing has shown the held messages to be new."""
        for sender in sorted(self._held):
            self._drop_held(sender)

    def state(self) -> dict[str, Any]:
        """Return everything as plain values."""
        return {
            "histories": [(sender, history.state()) for sender, history in sorted(self._histories.items())],
            "held": sorted(held for each in self._held.values() for held in each),
            "behind_held": self._behind_held,
            "arrivals": self._arrivals,
            "round": self._round,
            "heard_in_round": sorted(self._heard_in_round),
            "present": self._present,
            "seq": self._seq,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take back a `state`."""
        self._histories = {sender: History.restored(history) for sender, history in state["histories"]}
        for held in map(_restored, state["held"]):
            self._held.setdefault(held.message.sender, []).append(held)
        self._behind_held = [_restored(held) for held in state["behind_held"]]
        self._arrivals = state["arrivals"]
        self._round = state["round"]
        self._heard_in_round = set(state["heard_in_round"])
        self._present = state["present"]
        self._seq = state["seq"]

    def _history(self, sender: int) -> History:
        history = self._histories.get(sender)
        if history is None:
            history = self._histories[sender] = History()
        return history

    def _look_up(self, message: Message, stamp: float) -> Answer:
        history = self._history(message.sender)
        if history.is_surely_new(stamp):
            return Answer.NEW
        seq_rose = message.seq is not None and self._seq is not None and message.seq > self._seq
        answer = history.look_up(stamp, message.data, has_new_number=seq_rose or bool(message.step))
        if answer is Answer.STEADY and stamp == history.last and message.sender not in self._held:
            return Answer.SEEN
        # A command may have been silent while the others showed that the clock was set back.
        is_present_change = message.sender in self._holding and abs(stamp - self._present) < self._near
        return Answer.NEW if answer is Answer.FORGOTTEN and is_present_change else answer

    def _take(self, message: Message, stamp: float, origin: int = -1) -> None:
        self._history(message.sender).add(stamp, message.data)
        self._present = float(stamp)
        self._seq = message.seq
        self._emit(message, origin)

    def _add_new(self, message: Message, stamp: float, origin: int) -> None:
        """Take a new message, and draw from it what follows for the held ones."""
        sender = message.sender
        if sender in self._held:
            history = self._history(sender)
            follows_held = abs(stamp - self._held[sender][-1].stamp) < abs(stamp - history.last)
            if follows_held and not history.goes_on(stamp):
                self._release(list(self._held))
            else:
                self._drop_held(sender)
        elif self._belongs_with_held(stamp):
            self._behind_held.append(self._numbered(message, stamp, is_steady=False))
            return
        self._take(message, stamp, origin)
        if self._held and (sender not in self._holding or self._all_on_change):
            self._release([])
            self._count_round(sender)

    def _count_round(self, sender: int) -> None:
        """Note a sensor's new message. A command that is held back through a whole round is unknown."""
        if sender in self._heard_in_round:
            self._round += 1
            self._heard_in_round = set()
            for _, (first, *_) in sorted(self._held.items()):
                if first.round == self._round - 2 and not first.is_steady:
                    self._withdraw(first.message)
        self._heard_in_round.add(sender)

    def _withdraw(self, message: Message) -> None:
        if message.kind == entries.PART:
            unknown = dict.fromkeys(self._holding.intersection(entries.unpack_readings(message.data)), BAD)
            self._emit(Message(entries.SEED, entries.pack_readings(unknown), None, None), -1)

    def _goes_on_steadily(self, sender: int, stamp: float, answer: Answer) -> bool:
        """Tell whether a sender's steady readings have come one a round, in place of any newer ones."""
        held = self._held.get(sender, [])
        if len(held) < (2 if answer is Answer.NEW else 4) or not held[-1].is_steady:
            return False
        goes_on = 0 < stamp - held[-1].stamp < 1.5 * self._history(sender).step
        return goes_on and self._round - held[0].round >= len(held) - 1

    def _belongs_with_held(self, stamp: float) -> bool:
        latest = [each[-1].stamp for each in self._held.values() if not each[-1].is_steady]
        is_nearer = any(abs(stamp - held) < abs(stamp - self._present) for held in latest)
        return is_nearer and len(self._behind_held) < _MOST_HELD

    def _hold(self, message: Message, stamp: float, *, is_steady: bool) -> None:
        if not self._held:
            self._heard_in_round = set()
        held = self._held.setdefault(message.sender, [])
        held.append(self._numbered(message, stamp, is_steady=is_steady))
        if len(held) > _MOST_HELD:
            del held[0]
            self._counters.duplicates += 1

    def _numbered(self, message: Message, stamp: float, *, is_steady: bool) -> _Held:
        self._arrivals += 1
        return _Held(self._arrivals, stamp, message, is_steady, self._round)

    def _drop_held(self, sender: int) -> None:
        self._counters.duplicates += len(self._held.pop(sender, ()))
        if not self._held:
            self._release([])

    def _release(self, senders: list[int]) -> None:
        """Take these senders' held messages and the new ones that wait, in the order in which they came."""
        waiting = self._behind_held
        self._behind_held = []
        for sender in senders:
            waiting += self._held.pop(sender)
        for held in sorted(waiting):
            self._take(held.message, held.stamp)
            if held.is_steady:
                self._history(held.message.sender).trust()


def _numbers(first: int, count: int) -> Array:
    return (first + np.arange(count)).astype(np.float64)


def _restored(state: Any) -> _Held:
    held = _Held(*state)
    return held._replace(message=Message(*held.message))
