"""Handing a log's single readings to the feed layer, which makes samples of them."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np

from streamslds.estimators.clock import period as usual_period
from streamslds.feed import Channels, Feed
from streamslds.feed.assembly import SPREAD
from streamslds.feed.clocks import ChannelClocks, Part
from streamslds.feed.counters import Counters
from streamslds.feed.entries import Entry
from streamslds.feed.policy import FILE, PIPE
from streamslds.feed.rows import Rows
from streamslds.feed.tables import assemble

_ENOUGH = 20_000  # readings that show the period of a log for which none is given
_FEWEST_STEPS_BACK = 5  # in time, from row to row, before a file is searched for clocks of their own
_SEARCHED_FOR_CLOCKS = 100_000  # rows at a time
_NEAR = SPREAD + 0.05  # periods


class Assembler:
    """Makes samples of readings that come in order of time. Whole rows pass through as they are.

    Attributes:
        period: The one that was given, or else that of the channel which is read most often.
        in_parts: Whether the log has proved to spread a sample over several rows.
    """

    def __init__(
        self,
        channels: Channels,
        period: float | None,
        *,
        continuous: bool,
        live: bool,
        refuse: Callable[[int, ValueError], None],
    ) -> None:
        self._names, self.period, self.in_parts = (*channels.sensors, *channels.commands), period, False
        # Commands keep their gaps here, for the monitor's own stream to fill.
        self._channels = Channels(self._names, on_change=channels.on_change.union(channels.commands))
        self._continuous, self._live, self._refuse = continuous, live, refuse
        self._feed: Feed | None = None
        self._last, self._line = math.nan, 0

    @property
    def late(self) -> int:
        """The number of readings that came after their sample had closed."""
        return self._feed.counters.late if self._feed else 0

    @property
    def staggered(self) -> bool:
        """Whether the channels are read in turn, and so were put into the nearest period."""
        return bool(self._feed and self._feed.staggered)

    @property
    def clock_offsets(self) -> dict[str, float]:
        """As for `Feed`. Only readings that are taken in the order of their arrival show them."""
        return self._feed.clock_offsets if self._feed else {}

    def samples(self, parts: Iterable[Rows], *, in_parts: bool) -> Iterator[Rows]:
        """Yield whole samples. With `in_parts`, it is known that the rows are none."""
        self.in_parts = in_parts
        yield from self._from_pipe(parts) if self._live else self._from_file(iter(parts))
        if self._feed:
            self._feed.settle(lambda _, error: self._refuse(self._line, error))
            yield from self._taken(self._feed, None)

    def _from_pipe(self, parts: Iterable[Rows]) -> Iterator[Rows]:
        before: list[Rows] = []
        for rows in parts:
            if not self.in_parts and rows.size:
                self.in_parts = _are_parts(Rows.joined([*before, rows]), self.period or 0.0)
                before = [rows.take(slice(-1, None))] * bool(np.isnan(rows.values[-1]).any())
            yield from self._one_by_one(rows.readings()) if self.in_parts else [rows]

    def _from_file(self, parts: Iterator[Rows]) -> Iterator[Rows]:
        head: list[Rows] = []
        for rows in parts:
            head.append(rows)
            if sum(each.size for each in head) >= _ENOUGH:
                break
        if not sum(each.size for each in head):
            return
        first = Rows.joined(head)
        if self.in_parts or (np.isnan(first.values).any() and not np.isnan(first.times[0])):
            period = self.period or _period(first.readings())
            self.in_parts = self.in_parts or _are_parts(first, period or 0.0)
            self.period = period if self.in_parts else self.period
        if not self.in_parts:
            yield from chain(head, parts)
            return
        rest: list[Rows] = []
        for part in chain(head, parts):
            rows = Rows.joined([*rest, part.readings()])
            # The last readings may belong to one sample with the next part's first.
            breaks = np.flatnonzero(np.diff(rows.times) > _NEAR * (self.period or 0))
            cut = breaks[-1] + 1 if breaks.size else rows.size * (rows.size > _ENOUGH + len(self._names))
            rest = [rows.take(slice(cut, None))]
            yield from self._at_once(rows.take(slice(cut)))
        yield from self._at_once(rest[0])

    def _at_once(self, rows: Rows) -> Iterable[Rows]:
        """Assemble readings as arrays, for as long as that gives samples a whole number of periods apart."""
        assert rows.channels is not None
        if not self._feed and rows.size:
            times, values = assemble(
                rows.times, rows.channels, rows.values[:, 0], len(self._names), self.period
            )
            steps = np.diff(times, prepend=self._last) / (self.period or math.nan)
            if not (np.abs(steps - steps.round().clip(1)) > SPREAD).any():
                self._last = float(times[-1])
                return [Rows(rows.lines[np.searchsorted(rows.times, times)], times, values)]
        return self._one_by_one(rows) if rows.size else []

    def _one_by_one(self, rows: Rows) -> Iterator[Rows]:
        if self._feed is None:
            self._feed, trial = self._new_feed(), self._new_feed()
            for entry in self._entries(trial, rows.take(slice(0 if self._live else _ENOUGH))):
                trial.offer(entry, lambda *_: None)
            if trial.staggered:
                self._feed.stagger()
        for entry in self._entries(self._feed, rows):
            self._feed.offer(entry, lambda _, error: self._refuse(self._line, error))
        return self._taken(self._feed, None if self._live else rows)

    def _new_feed(self) -> Feed:
        feed = Feed(self._channels, self.period, PIPE if self._live else FILE, continuous=self._continuous)
        feed.resume(None if math.isnan(self._last) else self._last, {})
        return feed

    def _entries(self, feed: Feed, rows: Rows) -> Iterator[Entry]:
        assert rows.channels is not None
        fields = (rows.lines, rows.times, rows.channels, rows.values[:, 0])
        for self._line, time, channel, value in zip(*(each.tolist() for each in fields), strict=True):
            yield feed.check({self._names[channel]: value}, time=time)

    def _taken(self, feed: Feed, source: Rows | None) -> Iterator[Rows]:
        for samples in feed.take():
            if samples.times is not None:
                lines = np.full(len(samples.times), self._line)
                if source:
                    lines = source.lines[
                        np.searchsorted(source.times, samples.times).clip(max=source.size - 1)
                    ]
                yield Rows(lines, samples.times, samples.values)


def has_own_clocks(parts: Iterable[Rows], channels: Channels, period: float) -> bool:
    """Tell whether any stretch of a file shows channels with clocks of their own."""
    stretch: list[Rows] = []
    for rows in parts:
        stretch.append(rows)
        if sum(each.size for each in stretch) >= _SEARCHED_FOR_CLOCKS:
            if _shows_own_clocks(Rows.joined(stretch), channels, period):
                return True
            stretch = []
    return bool(stretch) and _shows_own_clocks(Rows.joined(stretch), channels, period)


def _shows_own_clocks(rows: Rows, channels: Channels, period: float) -> bool:
    """Tell whether a file was written as its readings arrived, and some channel's clock differs.

    To sort such a file would put that channel's readings beside those of other moments.
    """
    if np.count_nonzero(np.diff(rows.times) < 0) < _FEWEST_STEPS_BACK:
        return False
    readings = rows.readings()
    assert readings.channels is not None
    if np.mean(np.diff(readings.channels) != 0) < 0.25:
        return False  # the file has one channel after another
    by_channel = np.argsort(readings.channels, kind="stable")
    same_channel = np.diff(readings.channels[by_channel]) == 0
    own_steps = np.diff(readings.times[by_channel])[same_channel]
    if not own_steps.size or np.mean(own_steps < 0) > 0.01:
        return False  # the file is newest first, or in no order
    clocks = ChannelClocks(channels, period, Counters(), lambda part: None)
    for time, channel in zip(readings.times.tolist(), readings.channels.tolist(), strict=True):
        clocks.add(Part({channel: 0.0}, time))
    return bool(clocks.offsets)


def _are_parts(rows: Rows, period: float) -> bool:
    """Tell whether neighbouring rows often bring different channels of what must be one sample."""
    given = ~np.isnan(rows.values)
    if given.all() or rows.size < 2:
        return False
    steps, some = np.abs(np.diff(rows.times)), given.sum(axis=1) > 0
    if steps.min() > 0 and rows.size > 10 and np.ptp(steps) < 0.01 * steps.min():
        return False
    apart = ~(given[1:] & given[:-1]).any(axis=1) & some[1:] & some[:-1]
    return bool(np.mean(apart & (steps <= _NEAR * period)) > 0.1)


def _period(readings: Rows) -> float | None:
    """Return the period of the channel that is read most often, even if only when it changes."""
    assert readings.channels is not None
    times = np.unique(
        readings.times[readings.channels == np.bincount(readings.channels, minlength=1).argmax()]
    )
    return shortest_period(times) if len(times) > 1 else None


def shortest_period(times: np.ndarray) -> float:
    """Return the period of rising stamps, of which most may be left out."""
    steps, period = np.diff(times), usual_period(times)
    while np.mean(steps < 0.55 * period) > 0.1:
        period = float(np.median(steps[steps < 0.55 * period]))
    return period
