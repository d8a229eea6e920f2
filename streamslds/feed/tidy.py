"""Entries in, tidy samples out: whole, in order, free of repeats, and with every command filled in."""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from streamslds.estimators.clock import Clock
from streamslds.feed import entries
from streamslds.feed.assembly import Assembly
from streamslds.feed.checking import Checker
from streamslds.feed.clocks import ChannelClocks
from streamslds.feed.counters import Counters
from streamslds.feed.entries import Channels, Entry, Part
from streamslds.feed.ordering import Ordering
from streamslds.feed.placing import Placer
from streamslds.feed.policy import LIVE, OutOfOrder, Policy, Uncommanded
from streamslds.feed.repeats import Message, Repeats
from streamslds.feed.sessions import Sessions
from streamslds.feed.stretches import SampleQueue, Stretch
from streamslds.feed.timeline import Sample, Timeline
from streamslds.support.arrays import Array

# Given the row of a refused sample in its block, or -1, and the reason.
Refuse = Callable[[int, ValueError], None]

GRACE = 2.0  # seconds that a reading may take to arrive
_SHORTEST_RUN = 4  # fewer rows than this are cheaper one by one than as an array
_LONGEST_RUN = 4096  # rows that are tried at once, so that many failed tries stay cheap


class Feed(Checker):
    """Takes the entries that its `check` methods make, and gives tidy `Stretch`es.

    Args:
        dt, continuous: As for the `Clock`.

    >>> feed = Feed(Channels(("a", "b")), 1.0)
    >>> for name, value, time in [("b", 2, 0.1), ("a", 1, -0.1), ("a", 3, 1.0), ("b", 4, 1.0)]:
    ...     feed.offer(feed.check({name: value}, time=time))
    >>> [(samples.values.tolist(), samples.times.tolist()) for samples in feed.take()]
    [([[1.0, 2.0], [3.0, 4.0]], [0.0, 1.0])]
    """

    def __init__(
        self, channels: Channels, dt: float | None, policy: Policy = LIVE, *, continuous: bool = False
    ) -> None:
        super().__init__(channels, dt)
        self.policy = policy
        self._counters = counters = Counters()
        # An entry passes through these from the last to the first.
        self._queue = SampleQueue(channels, counters)
        self._timeline = Timeline(Clock(dt, continuous=continuous))
        self._placer = Placer(self._timeline, policy, self._queue, counters, on_change=channels.all_on_change)
        self._ordering = Ordering(self._placer, policy, counters)
        self._assembly = Assembly(channels, self._ordering, counters, self._order)
        self._clocks = ChannelClocks(channels, dt, counters, self._assembly.add)
        self._repeats = Repeats(channels, dt, counters, self._offer_new)
        self._sessions = Sessions(len(channels.names), counters)
        # Under a strict policy, samples are refused until one has had a value for every command.
        self._awaits_commands = policy.strict and bool(channels.commands)
        # Where no clock is followed back, the ordering refuses a row that comes again for its time alone.
        self._follows_set_backs = policy.behind is not None
        self._refusals: list[ValueError] = []
        self._has_timed_out = False  # whether the last entry was a time-out

    @property
    def max_gap(self) -> int:
        """The most missing samples that are bridged."""
        return self.policy.max_gap

    @property
    def counters(self) -> Counters:
        """What has become of the samples so far."""
        return self._counters

    @property
    def held(self) -> int:
        """The number of samples that leapt in time or number, and wait for later ones to show why."""
        return len(self._ordering.held) + self._repeats.held

    @property
    def open(self) -> int:
        """The number of samples that wait for more channels, and of readings whose stamps are in doubt."""
        return len(self._assembly.samples.waiting) + self._clocks.waiting

    @property
    def in_parts(self) -> bool:
        """Whether this feed has been seen to send one sample in several messages."""
        return self._assembly.in_parts

    @property
    def staggered(self) -> bool:
        """Whether the sensors have proved to be read in turn, so that each goes into the nearest period."""
        return self._assembly.grid.staggered

    @property
    def clock_offsets(self) -> dict[str, float]:
        """By channel, the seconds by which its clock is ahead of most sensors', for those that differ."""
        return self._clocks.offsets

    @property
    def unknown_commands(self) -> tuple[str, ...]:
        """The commands that have had no value yet, are marked as bad, or have stopped coming."""
        return self._queue.commands.unknown

    @property
    def ready(self) -> int:
        """The number of samples that are in place."""
        return self._queue.ready

    @property
    def patience(self) -> float:
        """The seconds of silence after which a live source should offer `CLOSE`, if samples are `open`."""
        return GRACE + (self._timeline.period or 0.0) / 2

    def has(self, session: str, seq: int) -> bool:
        """Tell whether a session has come as far as this number."""
        return self._sessions.has(session, seq)

    def resume(self, time: float | None, commands: Mapping[str, float | None]) -> None:
        """Before the first entry, go on from a sample that came another way, with this time and commands."""
        if time is not None:
            self._timeline.clock.tick(time)
        for name in self.channels.commands:
            if (value := commands.get(name)) is not None:
                self._queue.commands.resume(name, value)
        if self._queue.commands.all_given:
            self._awaits_commands = False

    def stagger(self) -> None:
        """Before the first entry, say that the feed is `staggered`."""
        self._assembly.stagger()

    def offer(self, sample: Entry, refuse: Refuse | None = None) -> None:
        """Put what a `check` method returned in its place. It may have been through a journal.

        Under a strict policy, a sample that has none goes to `refuse`, with its row in its block or -1.
        Without `refuse` the ValueError is raised, and the rest of a block is not taken.
        """
        entry = sample if type(sample) is Entry else Entry(*sample)
        if entry.kind in (entries.ROW, entries.PART, entries.UNSTAMPED_PART):
            self._offer_message(entry, -1)
        elif entry.kind == entries.BLOCK:
            self._offer_block(entry, refuse)
        elif entry.kind == entries.SEED:
            self._seed(entry.data)
        elif entry.kind == entries.ALIVE:
            self._assembly.alive(entry.time)
        else:
            self._time_out()
        self._has_timed_out = entry.kind == entries.TIMEOUT
        if self._refusals:
            self._report_refusals(-1, refuse)

    def settle(self, refuse: Refuse | None = None) -> None:
        """Stop waiting, as at the end of the feed: close the open samples, and settle the held ones."""
        self._repeats.settle()
        self._clocks.release()
        self._assembly.close()
        self._ordering.settle()
        self._report_refusals(-1, refuse)

    def take(self, limit: int | None = None) -> list[Stretch]:
        """Return the samples that are `ready`, or the first `limit` of them.

        The missing samples of a gap count towards the limit, but at least one sample is given.
        """
        return self._queue.take(limit, count_gaps=True)

    def _time_out(self) -> None:
        """Close what has waited long enough.

        A slow feed falls silent in every period, so the first silence spares the readings that may be early.
        Two silences in a row last longer than a period.
        """
        if self._has_timed_out:
            self._clocks.release()
            self._assembly.close()
        else:
            self._assembly.close_unless_early()

    def _offer_message(self, entry: Entry, origin: int) -> None:
        """Take a row or a part, unless it has come before. `origin` is its row in its block, or -1."""
        if entry.session is None or entry.seq is None:
            message = Message(entry.kind, entry.data, entry.seq, entry.time)
        elif (step := self._sessions.admit(entry.session, entry.seq)) != 0:
            message = Message(entry.kind, entry.data, None, entry.time, step)
        else:
            return
        if entry.kind != entries.ROW or not self.policy.strict:
            self._repeats.add(message, origin)
        elif entry.time is None or not self._follows_set_backs:
            self._offer_new(message, origin)
        elif not self._repeats.add_if_new(message._replace(seq=None, step=None), origin):
            self._refusals.append(OutOfOrder(entry.time, self._timeline.time or entry.time, self.max_gap))

    def _offer_new(self, message: Message, origin: int) -> None:
        kind, data, seq, time, step = message
        if kind == entries.SEED:
            self._seed(data)
            return
        self._placer.pace.by_arrival = kind == entries.UNSTAMPED_PART
        if kind != entries.ROW:
            assert time is not None
            self._clocks.add(Part(entries.unpack_readings(data), time, seq, step))
            return
        if time is not None:
            self._clocks.whole_sample_came(time)
        if self._assembly.is_idle:
            self._order(Sample(data, seq, time, step), origin)
        else:
            self._assembly.add_whole(Sample(data, seq, time, step), origin)

    def _seed(self, data: bytes) -> None:
        values = entries.unpack_readings(data)
        self._clocks.forget_doubted(values)
        self._assembly.seed(values)

    def _offer_block(self, block: Entry, refuse: Refuse | None) -> None:
        """Take each run of rows that simply follow on at once, and the other rows one by one."""
        size = self._row.size
        count = len(block.data) // size
        times = None if block.time is None else np.frombuffer(block.time, "<f8")
        period = self._timeline.period
        breaks = [] if times is None else self._timeline.breaks(times)
        row = 0
        next_try = 0  # the row from which a run is tried again
        wait = 1  # rows from a failed try to the next
        while row < count:
            if times is not None and self._timeline.period != period:  # a period was measured anew
                period = self._timeline.period
                breaks = self._timeline.breaks(times)
            if row >= next_try:
                following = bisect_right(breaks, row)
                stop = min(breaks[following] if following < len(breaks) else count, row + _LONGEST_RUN)
                if stop - row >= _SHORTEST_RUN:
                    if self._offer_run(block, times, row, stop):
                        row = stop
                        wait = 1
                        continue
                    next_try = row + wait
                    wait = min(2 * wait, 64)
            seq = None if block.seq is None else block.seq + row
            time = None if times is None else float(times[row])
            self._offer_message(
                Entry(block.data[row * size : (row + 1) * size], seq, time, block.session), row
            )
            if self._refusals:
                self._report_refusals(row, refuse)
            row += 1

    def _offer_run(self, block: Entry, times: Array | None, start: int, stop: int) -> bool:
        """Take these rows of a block at once if none needs judging, and tell whether that was so."""
        if self._awaits_commands or not self._assembly.is_idle or self._clocks.is_doubting:
            return False
        seq = None if block.seq is None else block.seq + start
        session = None if seq is None else block.session
        if session is not None and seq is not None and not self._sessions.expects(session, seq):
            return False
        rows = block.data[start * self._row.size : stop * self._row.size]
        own_seq = seq if session is None and not self.policy.strict else None
        own_times = None if times is None else times[start:stop]
        if self._follows_set_backs and not self._repeats.are_surely_new(stop - start, own_seq, own_times):
            return False
        self._placer.pace.by_arrival = False
        if not self._ordering.offer_run(rows, stop - start, own_seq, own_times, start):
            return False
        if self._follows_set_backs:
            self._repeats.remember(rows, stop - start, own_seq, own_times)
        if session is not None and seq is not None:
            self._sessions.move(session, seq + stop - start - 1)
        if own_times is not None:
            self._clocks.whole_sample_came(float(own_times[-1]))
        return True

    def _order(self, sample: Sample, origin: int) -> None:
        """Hand a whole sample to the ordering. A refusal waits until its entry has been dealt with."""
        if not self.policy.strict:
            self._ordering.offer(sample, origin)
            return
        if self._awaits_commands:
            first_command = len(self.channels.sensors)
            commands = dict(enumerate(self._row.unpack(sample.row)[first_command:], first_command))
            if absent := [i for i, value in commands.items() if math.isnan(value)]:
                self._assembly.carry_over({i: value for i, value in commands.items() if i not in absent})
                self._refusals.append(Uncommanded(self._names[absent[0]]))
                return
            self._awaits_commands = False
        try:
            self._ordering.offer(Sample(sample.row, None, sample.time), origin)
        except OutOfOrder as error:
            self._refusals.append(error)

    def _report_refusals(self, origin: int, refuse: Refuse | None) -> None:
        refusals = self._refusals
        self._refusals = []
        for error in refusals:
            if refuse is None:
                raise error
            refuse(origin, error)

    def _state(self) -> dict[str, Any]:
        return {
            "counters": asdict(self._counters),
            "sessions": self._sessions.state(),
            "repeats": self._repeats.state(),
            "clocks": self._clocks.state(),
            "assembly": self._assembly.state(),
            "ordering": self._ordering.state(),
            "queue": self._queue.state(),
            "awaits_commands": self._awaits_commands,
            "has_timed_out": self._has_timed_out,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        """Take back a `_state`, into a new feed. A part that an earlier version lacked is None."""
        self._restore_producers(state)
        self._repeats.restore(state["repeats"])
        if state["clocks"] is not None:
            self._clocks.restore(state["clocks"])
        if state["assembly"] is not None:
            self._assembly.restore(state["assembly"])
        self._ordering.restore(state["ordering"])
        self._queue.restore(state["queue"])
        self._awaits_commands = state["awaits_commands"]
        self._has_timed_out = state["has_timed_out"]

    def _restore_producers(self, state: dict[str, Any]) -> None:
        """Take back the part of a `_state` that does not depend on the channels or the period."""
        self._sessions.restore(state["sessions"])
        for name, count in state["counters"].items():
            setattr(self._counters, name, count)
