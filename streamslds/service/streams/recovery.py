"""Rebuilding a stream from its checkpoint and the journal after it."""

from concurrent.futures import Executor, Future
from typing import NamedTuple

from streamslds.feed.entries import Entry
from streamslds.feed.stream import Stream
from streamslds.model import Model
from streamslds.service.storage.store import Checkpoint, Store, StoreError
from streamslds.service.streams.trend import Trend
from streamslds.service.wire import MAX_SAMPLES
from streamslds.support.text import quoted


class Restored(NamedTuple):
    stream: Stream
    trend: Trend


class SavedStream(NamedTuple):
    """What the store has of one stream.

    Attributes:
        entries: Those in the journal since the checkpoint. The alarms that they caused are already stored.
        keep_from: The first index that the trend must keep, for the readings around a recent alarm.
    """

    name: str
    model: Model
    checkpoint: Checkpoint
    entries: list[Entry]
    keep_from: int | None
    store: Store

    def replay(self) -> Restored:
        """Return the stream as it was at the last commit. This changes nothing, so any thread may call it."""
        if self.checkpoint.model != self.model.fingerprint:
            raise refusal(self.name, self.store, "was made for another model")
        try:
            stream = Stream.from_bytes(self.checkpoint.state, self.model)
        except (ValueError, TypeError) as error:
            raise refusal(self.name, self.store, f"cannot be read: {error}") from None
        trend = Trend(self.model, stream.monitor.index, self.checkpoint.trend)
        trend.keep_from = self.keep_from
        for entry in self.entries:
            stream.offer(entry)
        while stream.ready:
            for run in stream.advance_blocks(MAX_SAMPLES):
                trend.add(run.block, run.values)
        return Restored(stream, trend)


class PendingReplay:
    """A replay that the start did not wait for, so that a large fleet is soon served again."""

    def __init__(self, saved: SavedStream) -> None:
        self._saved = saved
        self.in_background: Future[Restored] | None = None

    def hand_to(self, helper: Executor) -> None:
        """Let another thread do it, if that comes to it first. Only a journal makes this worth while."""
        if self._saved.entries:
            self.in_background = helper.submit(self._saved.replay)

    def result(self) -> Restored:
        """Do the replay, or wait for the other thread if that has begun it."""
        try:
            if self.in_background and not self.in_background.cancel():
                return self.in_background.result()
            return self._saved.replay()
        except ValueError as error:
            # It is no fault of the request in hand, so it must stop the service and not be a reply.
            raise StoreError(str(error)) from None


def journal(store: Store) -> dict[str, list[Entry]]:
    """Return the entries that each stream has had since its checkpoint, for those that have had any."""
    checkpointed = store.checkpointed()
    since: dict[str, list[Entry]] = {}
    for batch, entries_by_stream in store.batches():
        for name, entries in entries_by_stream.items():
            if name not in checkpointed:
                raise store.damaged(f"the checkpoint of {quoted(name)} is missing")
            if batch > checkpointed[name]:
                since.setdefault(name, []).extend(entries)
    return since


def refusal(name: str, store: Store, why: str) -> ValueError:
    return ValueError(
        f"the checkpoint of the stream {quoted(name)} in {store.path} {why}. "
        f"To start this stream afresh and keep its alarm history, add --reset {quoted(name)}"
    )
