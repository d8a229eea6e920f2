"""Holding each command's value from one sample to the next, for as long as it is known.

An absent command usually means that it has not changed. But a command that is marked as bad is unknown, and
so is one that used to come regularly and has stopped. The monitor is told so, by the value `BAD`.
"""

import math
from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from streamslds.feed.entries import Channels, is_marked_bad
from streamslds.model.kinds import BAD, is_bad
from streamslds.support.arrays import Array

# The latest arrivals of a command show whether it comes regularly.
_FEWEST_ARRIVALS = 8
_ARRIVALS = 32
_IN_EVERY_SAMPLE = 2 / 3  # if this share of them came in consecutive samples, it is due in every sample
_UNCHANGED = 1 / 2  # if this share of them repeated the value, it is sent by the clock and not on change


class _Arrival(NamedTuple):
    interval: int  # in samples, since the one before
    unchanged: bool


_NEXT_SAMPLE = _Arrival(1, False)


class _Command:
    """One command's last value and its rhythm."""

    def __init__(self, *, on_change: bool) -> None:
        self.on_change = on_change
        self.last_number = math.nan
        self.is_bad = False
        self.age = 0  # samples since its last number
        self.arrivals: deque[_Arrival] = deque(maxlen=_ARRIVALS)

    @property
    def value(self) -> float:
        """What it holds now: NaN if it has never had a number, and `BAD` if it is no longer known."""
        if math.isnan(self.last_number):
            return math.nan
        return BAD if self.is_bad or (self.age and self.age > self._patience()) else self.last_number

    def take(self, value: float) -> float:
        """Take what the next sample brought, and return the command's value in that sample."""
        self.age += 1
        if math.isnan(value):
            self.is_bad |= is_marked_bad(value)
            return self.value
        if self.age == 1:
            self.arrivals.append(_NEXT_SAMPLE)
        else:
            self.arrivals.append(_Arrival(self.age, value == self.last_number))
        self.last_number = value
        self.is_bad = False
        self.age = 0
        return value

    def take_many(self, column: Array) -> None:
        """Do as `take` for consecutive samples, in place. Each run of numbers or of absences is one step."""
        kinds = np.isnan(column).astype(np.int8) + is_bad(column)
        starts = [0, *(np.flatnonzero(kinds[1:] != kinds[:-1]) + 1).tolist()]
        for start, stop in pairwise([*starts, len(column)]):
            first = column.item(start)
            if not math.isnan(first):
                self.take_numbers(first, column.item(stop - 1), stop - start)
                continue
            # It holds one value until it is overdue, and another from then on.
            column[start:stop] = self.take(first)
            overdue = start + 1 + max(self._patience() - self.age, 0)
            self.age += stop - start - 1
            if overdue < stop:
                column[int(overdue) : stop] = self.value

    def take_numbers(self, first: float, last: float, count: int) -> None:
        """Do as `take` for some samples that all bring a number."""
        self.take(first)
        self.arrivals.extend([_NEXT_SAMPLE] * min(count - 1, _ARRIVALS))
        self.last_number = last

    def _patience(self) -> float:
        """The number of samples for which it may be absent and still be known."""
        if self.on_change or len(self.arrivals) < _FEWEST_ARRIVALS:
            return math.inf
        if self.arrivals.count(_NEXT_SAMPLE) >= _IN_EVERY_SAMPLE * len(self.arrivals):
            return 0
        if sum(arrival.unchanged for arrival in self.arrivals) >= _UNCHANGED * len(self.arrivals):
            return 1.5 * max(arrival.interval for arrival in self.arrivals)
        return math.inf


class HeldCommands:
    """Fills in the commands of a feed's samples, in order."""

    def __init__(self, channels: Channels) -> None:
        self._commands = {
            name: _Command(on_change=channels.all_on_change or name in channels.on_change)
            for name in channels.commands
        }

    @property
    def all_given(self) -> bool:
        """Whether each command has had a number."""
        return not math.isnan(sum([command.last_number for command in self._commands.values()]))

    @property
    def unknown(self) -> tuple[str, ...]:
        """The names of the commands whose value is not known now."""
        return tuple(name for name, command in self._commands.items() if math.isnan(command.value))

    @property
    def last_numbers(self) -> dict[str, float]:
        """By name, the last number that each has had, or NaN."""
        return {name: command.last_number for name, command in self._commands.items()}

    def resume(self, name: str, number: float) -> None:
        """Give a command the value that it had before the feed began."""
        self._commands[name].last_number = number

    def next_values(self, given: Sequence[float]) -> list[float]:
        """Return each command as a number or `BAD`, given what one more sample brought."""
        return [command.take(value) for command, value in zip(self._commands.values(), given, strict=True)]

    def filled(self, table: Array) -> tuple[Array, int]:
        """Return samples with each command as a number or `BAD`, and how many were left out.

        The commands are the last columns. The samples from before each has had a number are left out.
        """
        first_command = table.shape[1] - len(self._commands)
        given = table[:, first_command:]
        if not math.isnan(given.sum()):
            ends = zip(self._commands.values(), given[0].tolist(), given[-1].tolist(), strict=True)
            for command, first, last in ends:
                command.take_numbers(first, last, len(table))
            return table, 0
        table = table.copy()
        for column, command in enumerate(self._commands.values(), first_command):
            command.take_many(table[:, column])
        held = table[:, first_command:]
        never_given = np.isnan(held) & ~is_bad(held)
        useless = int(never_given.any(axis=1).sum())
        return table[useless:], useless

    def state(self) -> list[dict[str, Any]]:
        """Return everything as plain values."""
        return [
            {"number": each.last_number, "is_bad": each.is_bad, "age": each.age, "arrivals": [*each.arrivals]}
            for each in self._commands.values()
        ]

    def restore(self, state: list[dict[str, Any]]) -> None:
        """Take back a `state`."""
        for command, saved in zip(self._commands.values(), state, strict=True):
            command.last_number = saved["number"]
            command.is_bad = saved["is_bad"]
            command.age = saved["age"]
            command.arrivals.extend(_Arrival(*arrival) for arrival in saved["arrivals"])
