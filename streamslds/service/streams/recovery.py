"""Rebuilding streams from their checkpoints and the journal."""

from collections.abc import Sequence
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

from streamslds.feed.entries import Entry
from streamslds.feed.stream import Stream
from streamslds.model import Model
from streamslds.service.storage.store import Checkpoint, Store, StoreError
from streamslds.service.streams.excerpts import Excerpts
from streamslds.service.streams.served import ServedStream
from streamslds.service.streams.trend import Trend
from streamslds.service.wire import MAX_SAMPLES
from streamslds.support.text import quoted


def refusal(name: str, store: Store, why: str) -> ValueError:
    return ValueError(
        f"the checkpoint of the stream {quoted(name)} in {store.path} {why}. "
        f"To start this stream afresh and keep its alarm history, add --reset {quoted(name)}"
    )


def journal(store: Store) -> dict[str, list[Entry]]:
    """The entries that each stream has had since its checkpoint, if any."""
    saved, since = store.checkpointed(), dict[str, list[Entry]]()
    for batch, entries in store.batches():
        for name, theirs in entries.items():
            if name not in saved:
                raise store.damaged(f"the checkpoint of {quoted(name)} is missing")
            if batch > saved[name]:
                since.setdefault(name, []).extend(theirs)
    return since


def restore(
    served: ServedStream, checkpoint: Checkpoint, entries: list[Entry], store: Store, excerpts: Excerpts
) -> None:
    """Take a stream from its checkpoint through journalled entries, whose alarms are in the store already."""
    name, model = served.name, served.config.model
    served.begin(*_replayed(name, model, checkpoint, entries, store, excerpts.needed_from(name)))


class Late:
    """Does as `restore` in a service that runs, and stands in for the stream's `summary` until then."""

    def __init__(
        self,
        served: ServedStream,
        checkpoint: Checkpoint,
        entries: list[Entry],
        store: Store,
        excerpts: Excerpts,
        summary: Sequence[Any],
    ) -> None:
        name, model = served.name, served.config.model
        self.summary, self._journalled = summary, bool(entries)
        self._replay = partial(_replayed, name, model, checkpoint, entries, store, excerpts.needed_from(name))
        self._ahead: Future[tuple[Stream, Trend]] | None = None

    def hand_to(self, helper: Executor) -> None:
        """Let another thread do it, if that comes to it first. It gains only while a monitor replays."""
        if self._journalled:
            self._ahead = helper.submit(self._replay)

    def result(self) -> tuple[Stream, Trend]:
        """A failure stops the service, and is no fault of the request in hand."""
        try:
            return self._ahead.result() if self._ahead and not self._ahead.cancel() else self._replay()
        except ValueError as error:
            raise StoreError(str(error)) from None


def rebuild(served: ServedStream, store: Store, excerpts: Excerpts) -> None:
    """Take a running stream back to the last commit."""
    checkpoint = store.checkpoint(served.name)
    assert checkpoint is not None
    restore(served, checkpoint, journal(store).get(served.name, []), store, excerpts)


def _replayed(
    name: str, model: Model, checkpoint: Checkpoint, entries: list[Entry], store: Store, keep_from: int | None
) -> tuple[Stream, Trend]:
    """This changes nothing that exists, so any thread may call it."""
    if checkpoint.model != model.fingerprint:
        raise refusal(name, store, "was made for another model")
    try:
        stream = Stream.from_bytes(checkpoint.state, model)
    except (ValueError, TypeError) as error:
        raise refusal(name, store, f"cannot be read: {error}") from None
    trend = Trend(model, stream.monitor.index, checkpoint.trend)
    trend.keep_from = keep_from
    for entry in entries:
        stream.offer(entry)
    while stream.ready:
        for run in stream.advance_blocks(MAX_SAMPLES):
            trend.add(run.block, run.values)
    return stream, trend
