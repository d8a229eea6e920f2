"""The streams and their store, without sockets: what makes the service lose nothing.

Checked messages wait in their stream's backlog. `work` gives the streams turns at their monitors, and
`commit` puts that group's samples, the alarms that they caused and any operator's actions on the disk in one
transaction. Only then may anything be acknowledged or published.
"""

import reprlib
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from streamslds.estimators.results import Event
from streamslds.feed.entries import CLOSE, Entry
from streamslds.feed.tidy import GRACE
from streamslds.service import wire
from streamslds.service.settings import Config
from streamslds.service.storage.incidents import StoredIncident
from streamslds.service.storage.store import Store, StoreError
from streamslds.service.streams import actions, recovery
from streamslds.service.streams.actions import Action
from streamslds.service.streams.annunciator import STALE, Annunciator, point
from streamslds.service.streams.backlog import Delivery, Sender
from streamslds.service.streams.excerpts import Excerpts
from streamslds.service.streams.served import TURN, Change, Output, ServedStream
from streamslds.service.wire import Message
from streamslds.support.text import listed, quoted

# Besides checkpoint_every, these bound the journal, and so the time that a restart takes.
_JOURNAL_SECONDS = 10.0  # of the monitors' work
_SECONDS_A_STREAM = 0.02  # that each stream adds to those
_JOURNAL_BYTES = 64 * 2**20
# Once all the backlogs together take `_BACKLOG_BYTES`, a stream whose own takes `_SHARE_BYTES` gets no more.
_BACKLOG_BYTES = 256 * 2**20
_SHARE_BYTES = 2**15
# Samples that a monitor has to come to agree with alarms that another release's monitor published.
_TO_AGREE = 30


@dataclass(slots=True)
class Group:
    """What goes into one commit, and what is to be said once it is durable."""

    outputs: dict[ServedStream, Output] = field(default_factory=dict)
    actions: list[Action] = field(default_factory=list)
    disagreeing: list[ServedStream] = field(default_factory=list)  # restored, with alarms not as published
    remembered: dict[str, Any] = field(default_factory=dict)  # by source
    failures: dict[ServedStream, str] = field(default_factory=dict)  # why a stream's samples were not taken
    receipts: dict[Sender | None, list[Any]] = field(default_factory=dict)
    announcements: list[Message] = field(default_factory=list)  # alarms, actions and incidents
    answers: list[tuple[Action, Message]] = field(default_factory=list)


class Engine:
    """`lifecycle.start` fills it with streams."""

    def __init__(self, config: Config, store: Store) -> None:
        self.config = config
        self.store = store
        self.annunciator = Annunciator(store)
        self.excerpts = Excerpts(store, config.keep_readings)
        self.streams: dict[str, ServedStream] = {}
        self.restoring: deque[str] = deque()  # streams that the start did not wait for
        self._backlog_bytes = 0
        # The streams with a backlog. Those that have just had a turn let new arrivals go first.
        self._next: deque[ServedStream] = deque()
        self._later: list[ServedStream] = []
        self._actions: list[Action] = []
        # The journal is trimmed through a batch once the streams that it was ahead of are checkpointed.
        self._to_checkpoint: list[str] = []
        self._trim_through = store.batch
        self._unsaved: set[str] = set()  # streams with samples in the batches after that
        self._journal_samples = self._journal_bytes = 0
        self._journal_seconds = 0.0

    @property
    def busy(self) -> bool:
        """Whether there is work to do even if no more messages come."""
        return bool(self._next or self._later or self._actions or self._to_checkpoint or self.restoring)

    def has_room(self, served: ServedStream) -> bool:
        return self._backlog_bytes < _BACKLOG_BYTES or served.backlog.weight < _SHARE_BYTES

    def stream(self, name: Any) -> ServedStream:
        """The stream of this name. The only one need not be named."""
        try:
            return self.streams[name]
        except (KeyError, TypeError):
            if name is not None:
                shown = quoted(name) if isinstance(name, str) else reprlib.repr(name)
                raise ValueError(f"unknown stream {shown}; there are {listed(self.streams)}") from None
            if len(self.streams) > 1:
                raise ValueError(f"a stream must be named; there are {listed(self.streams)}") from None
            return next(iter(self.streams.values()))

    def known_stream(self, name: Any) -> str:
        """Return the name of a stream that is served, or that was removed and still has its history."""
        known = type(name) is str and (
            name in self.annunciator.streams or self.annunciator.incidents.knows(name)
        )
        return name if known else self.stream(name).name

    def incident(self, stream: Any, id_: int) -> StoredIncident:
        """Return a stream's incident, or raise ValueError."""
        stream = self.known_stream(stream)
        if incident := self.annunciator.incidents.get(stream, id_):
            return incident
        raise ValueError(f"the stream {quoted(stream)} has no incident {id_}, or it is no longer kept")

    def alarm(self, number: int) -> Message:
        """An alarm of the history, or one that still stands though the history has forgotten it."""
        if alarm := self.store.history.alarm(number) or self.store.unacknowledged.get(number):
            return alarm
        for standing in self.annunciator.streams.values():
            for alarm in standing.open_alarms.values():
                if alarm["number"] == number:
                    return alarm
        raise ValueError(f"there is no alarm {number}, or it is no longer kept")

    def offer(self, served: ServedStream, delivery: Delivery) -> None:
        """Add a checked message to a stream's backlog."""
        self._wake(served)
        served.backlog.add(delivery)
        self._backlog_bytes += delivery.weight

    def submit(self, action: Action) -> None:
        """An acceptance changes the monitor, so it waits for the samples that came before it."""
        if action.kind == "accept":
            served = self.stream(action.stream)
            served.restore()
            self._wake(served)
            served.backlog.add_action(action)
        else:
            self._actions.append(action)

    def work(self) -> Group:
        """Give the streams turns until their backlogs are empty or the group has had its time."""
        group = Group(actions=self._actions)
        self._actions = []
        accepting: list[ServedStream] = []  # their later samples must wait for the commit
        began = now = time.monotonic()
        self._rotate()
        while now - began < TURN and (self._next or self._rotate()):
            served = self._next.popleft()
            if (output := group.outputs.get(served)) is None:
                output = group.outputs[served] = Output()
            self._backlog_bytes -= served.backlog.weight
            try:
                served.take_turn(output)
            except StoreError:
                raise
            except Exception as error:  # whatever it is, the other streams must go on
                self._fail(served, f"the monitor failed on these samples: {error!r}", group)
            self._backlog_bytes += served.backlog.weight
            if action := served.backlog.take_action():
                group.actions.append(action)
                if served.backlog:
                    accepting.append(served)
            elif served.backlog:
                self._later.append(served)
            now = time.monotonic()
        self._later += accepting
        self._journal_seconds += now - began
        if self.restoring:
            self._restore_some(group, began + TURN)
        for output in group.outputs.values():
            for delivery in output.finished:
                group.receipts.setdefault(delivery.sender, []).append(delivery.receipt)
        return group

    def watch(self, group: Group, read_by: float) -> None:
        """Look for stale feeds and for samples left open, given a time by which the feeds had been read."""
        for served in self.streams.values():
            quiet = read_by - served.last_sample_at
            if (quiet < GRACE and quiet < served.config.stale_after) or served.backlog or served.pending:
                continue
            if quiet > served.config.stale_after and STALE not in served.standing.open_alarms:
                group.outputs.setdefault(served, Output()).changes.append(Change(served.stale()))
            if served.stream.open and read_by - served.waits_from() > served.stream.patience:
                self.offer(served, Delivery([CLOSE], 1))

    def commit(self, group: Group) -> None:
        """Make a group durable. After a StoreError the streams are ahead of the store, and of no more use."""
        self._plan_checkpoints()
        shelf_expired = time.time() >= self.annunciator.next_expiry
        news = group.outputs or group.actions or group.remembered or group.disagreeing
        if not (news or self._to_checkpoint or shelf_expired):
            return
        with self.store.transaction():
            if entries := {served.name: out.entries for served, out in group.outputs.items() if out.entries}:
                summaries = {s.name: out.summary or s.summary() for s, out in group.outputs.items()}
                self._journal_bytes += self.store.add_batch(entries, summaries)
                self._unsaved.update(entries)
            if shelf_expired:
                actions.expire(self, group.announcements)
            samples = 0
            for served, output in group.outputs.items():
                samples += output.samples
                if (
                    served.reconcile_at is not None
                    or output.changes
                    or served.name in self.excerpts.unfinished
                    or served.name in self.annunciator.incidents.open
                ):
                    self.record(served, output.changes, group)
            for served in group.disagreeing:
                self.reconcile(served, group)
            for action in group.actions:
                try:
                    answer = {"action": actions.perform(action, self, group.announcements)}
                except ValueError as error:
                    answer = wire.error({}, "refused", str(error))
                group.answers.append((action, answer))
            for source, value in group.remembered.items():
                self.store.remember(source, value)
            self._journal_samples += samples
            # A few checkpoints a commit: no sample waits for them all, and they outpace the journal.
            self._checkpoint_some(1 + samples // 64)

    def record(self, served: ServedStream, changes: Iterable[Change], group: Group) -> None:
        """Keep a stream's events as alarms and incidents, with their readings. Inside a transaction."""
        incidents = self.annunciator.incidents
        for event, reason in changes:
            if alarm := self.annunciator.record(served.name, event, reason, served.trend):
                group.announcements += [alarm, *incidents.take_news()]
                # A whole fleet may go stale at once, and must not push the attacks' readings out.
                if event.state == "raised" and event.kind != "stale":
                    self.excerpts.begin(alarm, served.trend)
                    self.excerpts.recordings.begin(incidents.open[served.name], served.trend)
        if served.reconcile_at is not None and served.trend.end >= served.reconcile_at:
            served.reconcile_at = None
            self.record(served, served.differences(), group)
        incidents.settle(served.name, served.trend.end)
        group.announcements += incidents.take_news()
        self.excerpts.recordings.follow(served.name, incidents.open.get(served.name), served.trend)
        self.excerpts.finish(served.name, served.trend)

    def record_acceptance(self, served: ServedStream, events: list[Event]) -> list[Message]:
        """Keep the events of an operator's acceptance, and return what is to be announced.

        The stream is checkpointed with them, so that no replay can put a sample on the wrong side of it.
        """
        group = Group()
        self.record(served, [Change(event, "accepted") for event in events], group)
        self.checkpoint(served)
        return group.announcements

    def end_incident(self, name: str, group: Group) -> None:
        """End a stream's incident, if its alarms have cleared, as no more samples will follow on."""
        self.annunciator.incidents.settle(name, None)
        group.announcements += self.annunciator.incidents.take_news()
        self.excerpts.recordings.stop(name)

    def reconcile(self, served: ServedStream, group: Group) -> None:
        """A journal replayed by another release may end with other alarms open than were published.

        One that is news is raised at once. The rest may differ only in timing, and get a while to agree.
        """
        for change in list(served.differences()):
            event = change.event
            if event.state == "raised" and not any(
                point(alarm) == (event.kind, event.input)
                and alarm["index"] >= event.onset
                and "reason" not in alarm
                for alarm in self.store.history.latest("alarms", served.name)
            ):
                self.record(served, [change], group)
            else:
                served.reconcile_at = served.trend.end + _TO_AGREE

    def checkpoint(self, served: ServedStream) -> None:
        """Inside a transaction, and after its batch has been journalled."""
        served.restore()
        model = served.config.model.fingerprint
        state = served.stream.to_bytes()
        self.store.put_checkpoint(served.name, model, state, served.trend.saved(), served.summary())

    def saved(self, served: ServedStream, entries: list[Entry]) -> recovery.SavedStream:
        """Return what the store has of a stream that has a checkpoint, and these entries after it."""
        name = served.name
        checkpoint = self.store.checkpoint(name)
        assert checkpoint is not None
        keep_from = self.excerpts.needed_from(name)
        return recovery.SavedStream(name, served.config.model, checkpoint, entries, keep_from, self.store)

    def checkpoint_soon(self, names: Iterable[str]) -> None:
        """Checkpoint these streams, which the journal is ahead of, in the commits to come."""
        self._to_checkpoint = list(names)
        self._trim_through = self.store.batch

    def save(self) -> None:
        """Checkpoint every stream and empty the journal. Inside a transaction."""
        for name in self._unsaved.union(self._to_checkpoint).intersection(self.streams):
            self.checkpoint(self.streams[name])
        self.store.trim(self.store.batch)
        self._unsaved = set()
        self._to_checkpoint = []

    def _wake(self, served: ServedStream) -> None:
        """Queue a stream for a turn, just before something is added to its backlog."""
        if not served.backlog:
            self._next.append(served)

    def _restore_some(self, group: Group, deadline: float) -> None:
        """Take at least one, so that no load keeps a quiet stream from being watched."""
        while self.restoring:
            if served := self.streams.get(self.restoring.popleft()):
                served.restore()
                if any(served.differences()):
                    group.disagreeing.append(served)
            if time.monotonic() > deadline:
                return

    def _rotate(self) -> bool:
        self._next.extend(self._later)
        self._later.clear()
        return bool(self._next)

    def _fail(self, served: ServedStream, reason: str, group: Group) -> None:
        """Refuse all of a stream's samples that are not durable, and take it back to the last commit."""
        waiting = served.backlog.drop_deliveries()
        receipts: dict[Sender, list[Any]] = {}
        for delivery in (*group.outputs.pop(served).finished, *waiting):
            if delivery.sender:
                receipts.setdefault(delivery.sender, []).append(delivery.receipt)
        for sender, theirs in receipts.items():
            sender.failed(theirs, reason)
        group.failures[served] = reason
        entries = recovery.journal(self.store).get(served.name, [])
        served.begin(*self.saved(served, entries).replay())

    def _plan_checkpoints(self) -> None:
        full = self._journal_samples >= self.config.checkpoint_every or self._journal_bytes >= _JOURNAL_BYTES
        full |= self._journal_seconds > _JOURNAL_SECONDS + _SECONDS_A_STREAM * len(self.streams)
        if full and self._unsaved and not self._to_checkpoint:
            self.checkpoint_soon(self._unsaved)
            self._unsaved = set()
            self._journal_seconds = 0.0
            self._journal_samples = self._journal_bytes = 0

    def _checkpoint_some(self, count: int) -> None:
        if self._to_checkpoint:
            for _ in range(min(count, len(self._to_checkpoint))):
                self.checkpoint(self.streams[self._to_checkpoint.pop()])
            if not self._to_checkpoint:
                self.store.trim(self._trim_through)
