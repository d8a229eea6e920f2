"""streamslds feed"""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from streamslds.cli.client_options import client_options
from streamslds.cli.log_options import log_options, reading
from streamslds.cli.terminal import note, progress
from streamslds.files import LogOptions
from streamslds.support.text import quoted

if TYPE_CHECKING:
    from streamslds.feed.rows import Rows

_POSITIVE = click.FloatRange(0, min_open=True)
_CHUNK = 256


@click.command()
@click.argument("path", metavar="LOG")
@click.option("--stream", metavar="NAME", help="The stream to feed, if the service has several.")
@click.option("--rate", type=_POSITIVE, help="Samples a second.  [default: as fast as they are taken]")
@click.option("--session", metavar="NAME", help="Name this run, so that repeating it sends nothing twice.")
@click.option(
    "--timeout", type=_POSITIVE, default=30.0, show_default=True, help="Seconds to wait for the service."
)
@client_options
@log_options
def command(
    path: str,
    stream: str | None,
    rate: float | None,
    session: str | None,
    timeout: float,
    address: str,
    key: str | None,
    server_key: str | None,
    options: LogOptions,
) -> None:
    """Replay a log into a running service.

    LOG is any log that `monitor` reads, or - for standard input. Columns are matched by name to the
    stream's model. The command ends when every sample is durable.
    """
    from streamslds.feed import Channels
    from streamslds.files.log import open_log
    from streamslds.model.kinds import checked_kinds
    from streamslds.service import Producer

    with Producer(
        address, stream=stream, session=session, timeout=timeout, key=key, server_key=server_key
    ) as producer:
        about = producer.describe(stream, timeout=timeout)
        name, p = about["stream"], len(about["sensors"])
        before = producer.status(timeout=timeout)["streams"][name]["counters"]
        names = about["sensors"] + about["commands"]
        kinds = checked_kinds(about.get("kinds"), about["sensors"], about["commands"])
        channels = Channels.with_kinds(about["sensors"], about["commands"], kinds)
        if options.hold:
            channels = channels._replace(on_change=frozenset(channels.sensors))
        if not (path == "-" or options.skip_bad_rows) and Path(path).is_file():
            # What is sent cannot be taken back, so a bad row must be found before the first is sent.
            with open_log(path, options, names) as rehearsal:
                deque(rehearsal.blocks(channels, about["dt"]), maxlen=0)
        with reading(path, options, names) as log, progress(path) as show:
            blocks = log.blocks(channels, about["dt"])
            for rows in _paced(_held(blocks, p) if options.hold else blocks, rate):
                producer.send_many(
                    rows.values[:, :p],
                    times=rows.times if log.timed else None,
                    commands=rows.values[:, p:] if about["commands"] else None,
                )
                if log.live or (rate and rate <= 100):
                    producer.flush()  # nothing is resent while we wait for the next row
                show(log.progress())
        producer.flush()
        after = producer.status(timeout=timeout)["streams"][name]["counters"]
    counts = {
        what: count - before[what] for what, count in after.items() if what not in ("samples", "resent")
    }
    if session is None:  # its own resends were the network's doing, and no fault of the log
        counts["duplicates"] -= after["resent"] - before["resent"]
    changes = [f"{what} {count:,}" for what, count in counts.items() if count > 0]
    note(
        f"fed {producer.acknowledged:,} samples to {quoted(name)}"
        + (f" ({', '.join(changes)})" if changes else "")
    )


def _paced(blocks: Iterable["Rows"], rate: float | None) -> Iterator["Rows"]:
    """Cut the blocks to the size of a message, or into single rows that come at a rate."""
    start, count, size = time.monotonic(), 0, 1 if rate else _CHUNK
    for rows in blocks:
        for k in range(0, rows.size, size):
            if rate:
                time.sleep(max(0.0, start + count / rate - time.monotonic()))
            count += size
            yield rows.take(slice(k, k + size))


def _held(blocks: Iterable["Rows"], sensors: int) -> Iterator["Rows"]:
    """Fill in each sensor's last value, for a stream whose own model may not."""
    import numpy as np

    from streamslds.model.kinds import is_bad

    last = np.full((1, sensors), np.nan)
    for rows in blocks:
        values = np.vstack([last, rows.values[:, :sensors]])
        newest = np.maximum.accumulate((~np.isnan(values) | is_bad(values)) * np.arange(len(values))[:, None])
        values = np.take_along_axis(values, newest, axis=0)[1:]
        last = values[-1:]
        yield rows._replace(values=np.hstack([values, rows.values[:, sensors:]]))
