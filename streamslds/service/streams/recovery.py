"""Rebuilding streams from their checkpoints and the journal."""

from streamslds.feed.entries import Entry
from streamslds.feed.stream import Stream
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
    if checkpoint.model != model.fingerprint:
        raise refusal(name, store, "was made for another model")
    try:
        stream = Stream.from_bytes(checkpoint.state, model)
    except (ValueError, TypeError) as error:
        raise refusal(name, store, f"cannot be read: {error}") from None
    trend = Trend(model, stream.monitor.index, checkpoint.trend)
    trend.keep_from = excerpts.needed_from(name)
    for entry in entries:
        stream.offer(entry)
    while stream.ready:
        for run in stream.advance_blocks(MAX_SAMPLES):
            trend.add(run.table, run.values)
    served.begin(stream, trend)


def restore_late(
    served: ServedStream, checkpoint: Checkpoint, entries: list[Entry], store: Store, excerpts: Excerpts
) -> None:
    """Do as `restore` in a service that runs. A failure stops it, and is no fault of the request in hand."""
    try:
        restore(served, checkpoint, entries, store, excerpts)
    except ValueError as error:
        raise StoreError(str(error)) from None


def rebuild(served: ServedStream, store: Store, excerpts: Excerpts) -> None:
    """Take a running stream back to the last commit."""
    checkpoint = store.checkpoint(served.name)
    assert checkpoint is not None
    restore(served, checkpoint, journal(store).get(served.name, []), store, excerpts)
