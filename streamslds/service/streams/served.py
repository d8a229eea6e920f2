"""One stream as the service holds it: its backlog, its feed layer and monitor, and its trend."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

from streamslds.estimators.results import Event
from streamslds.feed.clocks import offset_notes
from streamslds.feed.stream import Counters, Stream
from streamslds.kernel.estimates import Estimates
from streamslds.model import Model
from streamslds.service.settings import StreamConfig
from streamslds.service.streams import estimates
from streamslds.service.streams.annunciator import STALE, Standing, event_of
from streamslds.service.streams.backlog import Backlog, Delivery
from streamslds.service.streams.recovery import PendingReplay
from streamslds.service.streams.trend import AROUND, Trend
from streamslds.service.wire import MAX_SAMPLES, Message, Publication
from streamslds.support.text import quoted

log = logging.getLogger("streamslds.service")

TURN = 0.03  # seconds of the monitor's work before another stream has its turn
_COUNTERS = [each.name for each in fields(Counters)]
_counts = attrgetter(*_COUNTERS)


class Change(NamedTuple):
    """An event, and why it clears an alarm if the trouble was not seen to end."""

    event: Event
    reason: str | None = None


@dataclass(slots=True)
class Output:
    """What a stream has done since the last commit."""

    entries: list[Any] = field(default_factory=list)  # for the journal
    finished: list[Delivery] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    estimates: list[Publication] = field(default_factory=list)  # to publish
    samples: int = 0
    summary: Message | None = None  # after its last turn, when that is cheapest to read


class StreamSource(Protocol):
    """What a stream needs to know of the `Source` that reads its feed."""

    @property
    def state(self) -> Any: ...

    def waits_from(self, last: float) -> float: ...


class ServedStream:
    """Deliveries and acceptances wait in its `backlog`. `take_turn` runs the monitor over the oldest.

    It has no `stream` or `trend` until `begin`. After a start it may be `pending`, which means that its
    journal is still to be replayed: call `restore` before using either. Its `status` needs no replay.
    """

    stream: Stream
    trend: Trend

    def __init__(self, name: str, config: StreamConfig, standing: Standing) -> None:
        self.name = name
        self.config = config
        self.standing = standing
        self.backlog = Backlog(config.model.p + len(config.model.commands))
        self.pending: PendingReplay | None = None
        self.source: StreamSource | None = None
        self.malformed = 0
        self._logged: set[str] = set()
        self.last_sample_at = self.last_entry_at = time.monotonic()
        # The same on the wall clock, which outlasts a restart. Without any sample, it is the service's start.
        self.heard_at = time.time()
        # While the published alarms differ from the monitor's, the index at which they are made to agree.
        self.reconcile_at: int | None = None

    def begin(self, stream: Stream, trend: Trend) -> None:
        self.stream = stream
        self.trend = trend
        self.pending = None
        self._longest_turn = _samples_in_a_turn(self.config.model, stream.monitor.window)
        self._next_turn = self._longest_turn  # in samples

    def postpone(self, replay: PendingReplay, summary: Message) -> None:
        """Leave the replay for later, and show this stored summary until then."""
        self.pending = replay
        self._stored_summary = summary

    def recall(self, summary: Message) -> None:
        """Take from a stored summary when the feed was last heard, so that a dead one does not look alive."""
        self.heard_at = summary["heard_at"]

    def restore(self) -> None:
        """Replay the journal now, if that is still `pending`."""
        if self.pending:
            self.begin(*self.pending.result())

    def take_turn(self, output: Output) -> None:
        """Run the monitor over the head of the backlog, up to an operator's action."""
        self.restore()
        began = time.monotonic()
        portion = self.backlog.take(self._next_turn, self.stream)
        output.entries += portion.entries
        output.samples += portion.size
        output.finished += portion.finished
        for entry in portion.entries:
            self.stream.offer(entry)
        self.advance(output)
        output.summary = self.summary()
        self._log_feed_changes(output.summary)
        self.last_entry_at = time.monotonic()
        # The next turn follows this one's cost. It may only double, as a few cheap samples prove little.
        affordable = int(TURN * max(portion.size, 1) / max(self.last_entry_at - began, 1e-6))
        self._next_turn = max(1, min(affordable, 2 * self._next_turn, self._longest_turn))

    def advance(self, output: Output) -> None:
        """Run the monitor over the samples that are in place."""
        for run in self.stream.advance_blocks():
            block = run.block
            if run.ended:
                ended = Estimates.of(run.ended, self.config.model.n, self.config.model.m)
                output.estimates += estimates.smoothed(self.name, ended)
            if not run.blank and len(block.rows):
                output.estimates += estimates.filtered(self.name, block, self.config.model.inputs)
                self.last_sample_at = time.monotonic()
                self.heard_at = time.time()
                if STALE in self.standing.open_alarms:
                    stale = event_of(self.standing.open_alarms[STALE])
                    first = int(block.filtered.index[block.rows[0]])
                    self._note(Change(replace(stale, state="cleared", index=first, time=time.time())), output)
            output.estimates += estimates.smoothed(self.name, block.smoothed)
            for event in block.events:
                self._note(Change(event), output)
            self.trend.add(block, run.values)

    def waits_from(self) -> float:
        """When the wait for the rest of its open samples begins, on the monotonic clock."""
        return self.source.waits_from(self.last_entry_at) if self.source else self.last_entry_at

    def stale(self) -> Event:
        """No sample brings this alarm, so its times are the service's own."""
        now = time.time()
        index = self.stream.monitor.index
        return Event(
            kind="stale",
            state="raised",
            input=None,
            index=index,
            time=now,
            onset=index,
            onset_time=self.heard_at,
            size=None,
            evidence=None,
        )

    def cleared(self, alarm: Message) -> Event:
        """The event that clears, at the last sample, a published alarm that the monitor will not."""
        when = time.time() if alarm["kind"] == "stale" else self.trend.time
        return replace(event_of(alarm), state="cleared", index=max(self.trend.end - 1, 0), time=when)

    def differences(self) -> Iterator[Change]:
        """What would make the published alarms the monitor's."""
        published = self.standing.open_alarms
        own: dict[Any, Event] = {(event.kind, event.input): event for event in self.stream.monitor.alarms}
        for where, alarm in list(published.items()):
            if where not in own and where != STALE:
                yield Change(self.cleared(alarm), "upgrade")
        yield from (Change(event) for where, event in own.items() if where not in published)

    def summary(self) -> Message:
        """The part of its status that needs the monitor. It is stored, for a restart to give at once."""
        if self.pending:
            return self._stored_summary
        stream = self.stream
        monitor = stream.monitor
        return {
            "index": monitor.index,
            "time": self.trend.time,
            "score": monitor.score,
            "held": stream.held,
            "counters": dict(zip(_COUNTERS, _counts(stream.counters), strict=True)),
            "clock_offsets": stream.clock_offsets,
            "unknown_commands": list(stream.unknown_commands),
            "unfamiliar": monitor.unfamiliar,
            "model_stale": monitor.stale,
            "unwatched": list(monitor.unwatched),
            "heard_at": self.heard_at,
        }

    def status(self) -> Message:
        status = dict(self.summary())
        del status["heard_at"]
        status["counters"] = status["counters"] | {"malformed": self.malformed}
        status["stale"] = STALE in self.standing.open_alarms
        status["quiet_for"] = max(time.time() - self.heard_at, 0.0)
        status["source"] = self.source and {"address": self.config.feed, **self.source.state._asdict()}
        return status | self.standing.status()

    def _log_feed_changes(self, summary: Message) -> None:
        """Say in the log when the feed layer begins to make up for something, so that it can be mended."""
        notes = offset_notes(summary["clock_offsets"])
        if summary["counters"]["surplus"]:
            notes.add("the feed is faster than the model's period, so its surplus samples are left out")
        for note in sorted(notes - self._logged):
            log.warning("stream %s: %s", quoted(self.name), note)
        self._logged = notes

    def _note(self, change: Change, output: Output) -> None:
        """Keep the readings around an event in the trend, until the commit has stored them."""
        output.changes.append(change)
        start = change.event.index - AROUND
        kept = self.trend.keep_from
        self.trend.keep_from = start if kept is None else min(start, kept)


def _samples_in_a_turn(model: Model, window: int) -> int:
    """A quiet sample says nothing of what one in alarm will cost, so go by the size of the work."""
    seconds = (2e-5 + 1e-9 * (model.n + model.m + model.p) ** 3) * max(1, window / 30)
    return max(1, min(int(TURN / seconds), MAX_SAMPLES))
