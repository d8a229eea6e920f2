"""streamslds watch"""

import sys
import time
from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING

import click

from streamslds.cli.alarm_lines import alarm_line
from streamslds.cli.client_options import client_options
from streamslds.cli.stopping import interruptible
from streamslds.cli.terminal import note
from streamslds.support.text import printable

if TYPE_CHECKING:
    from rich.console import RenderableType

    from streamslds.service import Subscriber
    from streamslds.service.wire import Message

_RECENT = 100  # alarms kept for the screen
_REFRESH = 0.5  # seconds
_COUNTS = ("samples", "missing", "duplicates", "late", "malformed")


@click.command()
@click.option("--stream", "streams", multiple=True, metavar="NAME", help="Only this stream. May be repeated.")
@click.option(
    "--show",
    "kinds",
    multiple=True,
    type=click.Choice(["alarm", "incident", "filtered", "smoothed", "heartbeat", "action"]),
    help="Print these messages as JSON lines, also on a terminal. May be repeated.",
)
@click.option("--after", type=click.IntRange(0), metavar="NUMBER", help="Start after this alarm.")
@click.option("--once", is_flag=True, help="Show what there is now, and exit.")
@client_options
def command(
    streams: tuple[str, ...],
    kinds: tuple[str, ...],
    after: int | None,
    once: bool,
    address: str,
    key: str | None,
    server_key: str | None,
) -> None:
    """Show a running service's streams and alarms.

    On a terminal this is a live view. In a pipe it prints every alarm that the service has kept, and
    then each new one, as a JSON line.
    """
    from streamslds.service import Subscriber

    if once and set(kinds) - {"alarm"}:
        raise click.UsageError("--once shows alarms only")
    subscriber = Subscriber(
        address,
        streams=streams or None,
        kinds=kinds or ["alarm"],
        after=after,
        key=key,
        server_key=server_key,
    )
    with subscriber, interruptible():
        if kinds or not sys.stdout.isatty():
            _print_lines(subscriber, once)
        else:
            _show(subscriber, streams, once)


def _next(subscriber: "Subscriber", timeout: float) -> "Message | str | None":
    """The next message, or word that some alarms are lost."""
    from streamslds.service import AlarmsLost

    try:
        return subscriber.receive(timeout)
    except AlarmsLost as error:
        return str(error)


def _print_lines(subscriber: "Subscriber", once: bool) -> None:
    from streamslds.service.wire import to_json

    last = None
    if once:
        last = subscriber.status()["last_alarm"]
    else:
        try:
            subscriber.status(timeout=2)
        except TimeoutError as error:
            note(f"{error} Still trying.")
    while last is None or subscriber.position < last or subscriber.store is None:
        message = _next(subscriber, 0.1)
        if isinstance(message, str):
            note(message)
        elif message:
            print(to_json(message), flush=True)


def _show(subscriber: "Subscriber", streams: tuple[str, ...], once: bool) -> None:
    from rich.live import Live

    recent: deque[Message | str] = deque(maxlen=_RECENT)
    status: Message = {"streams": {}}
    with Live(auto_refresh=False, screen=not once) as live:
        while True:
            try:
                status, trouble = subscriber.status(timeout=2), None
            except TimeoutError as error:
                if once:
                    raise
                trouble = str(error)
            shown = {name: s for name, s in status["streams"].items() if not streams or name in streams}
            due = time.monotonic() + _REFRESH
            while (left := due - time.monotonic()) > 0 or (
                once and subscriber.position < status["last_alarm"]
            ):
                if message := _next(subscriber, max(left, 0.05)):
                    recent.append(message)
            live.update(_view(subscriber.address, shown, recent, trouble, live.console.height), refresh=True)
            if once:
                return


def _view(
    address: str,
    streams: "dict[str, Message]",
    recent: "Iterable[Message | str]",
    trouble: str | None,
    height: int,
) -> "RenderableType":
    """The streams, those in alarm first, above the latest alarms. Names are `Text`, and so never markup."""
    from rich.console import Group
    from rich.table import Table
    from rich.text import Text

    def line(text: str, style: str = "") -> Text:
        return Text(printable(text), style, no_wrap=True, overflow="ellipsis")

    table = Table(box=None, pad_edge=False)
    table.add_column("stream", overflow="fold")
    table.add_column("state", overflow="fold")
    for heading in ("score", *_COUNTS):
        table.add_column(heading, justify="right", no_wrap=True)
    order = sorted(streams, key=lambda name: not streams[name]["alarms"])
    room = max(3, (height - 5) // 2)
    for name in order[:room]:
        status = streams[name]
        state, style = _state(status)
        counters = dict(status["counters"])
        counters["duplicates"] -= counters.get("resent", 0)  # a producer's own resends are no fault
        counts = [f"{counters[what]:,}" for what in _COUNTS]
        score = f"{status['score']:.3g}" if status["index"] else ""
        table.add_row(line(name), line(state, "dim" if trouble else style), score, *counts)
    alarmed = sum(bool(status["alarms"]) for status in streams.values())
    hidden = f", {len(order) - room:,} not shown" if len(order) > room else ""
    title = f"{address}: {alarmed:,} of {len(streams):,} streams in alarm{hidden}"
    lines = [line(*_alarm_line(alarm)) for alarm in recent][-max(1, height - 5 - table.row_count) :]
    top = line(trouble, "bold red") if trouble else line(title, "bold")
    return Group(top, "", table, "", *(lines or [line("no alarms", "dim")]))


def _state(status: "Message") -> tuple[str, str]:
    if status.get("source") and not status["source"]["connected"] and not status["alarms"]:
        return f"not connected: {status['source']['detail']}", "yellow"
    if status["stale"]:
        return f"stale for {status['quiet_for']:,.0f} s", "yellow"
    if not status["alarms"]:
        return ("ok", "green") if status["index"] else ("waiting", "dim")
    shown = [
        f"{alarm['kind']} {alarm['input'] or ''}".strip() + _handling(alarm) for alarm in status["alarms"]
    ]
    return ", ".join(shown), "red" if all(map(_handling, status["alarms"])) else "bold red"


def _handling(alarm: "Message") -> str:
    return " (shelved)" if "shelved_until" in alarm else " (acknowledged)" * ("acknowledged" in alarm)


def _alarm_line(alarm: "Message | str") -> tuple[str, str]:
    if isinstance(alarm, str):
        return alarm, "yellow"
    if alarm["state"] == "cleared" or "shelved_until" in alarm:
        return alarm_line(alarm), ""
    return alarm_line(alarm), "yellow" if alarm["kind"] == "stale" else "red"
