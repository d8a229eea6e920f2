"""streamslds acknowledge, shelve, unshelve, accept and comment"""

import re
from collections.abc import Callable
from typing import Any

import click

from streamslds.cli.alarm_lines import action_line
from streamslds.cli.client_options import client_options

_UNITS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_WHICH = (
    "NUMBER is the alarm's, as `streamslds watch` and `streamslds history` show it. "
    "Or give --stream or --input, for all such alarms, or --incident for a whole incident."
)


def _action(function: Callable[..., None]) -> click.Command:
    options = (
        client_options,
        click.option(
            "--timeout",
            type=click.FloatRange(0, 1e6, min_open=True),
            default=10.0,
            show_default=True,
            help="Seconds to wait for the service.",
        ),
        click.option(
            "--token", metavar="TEXT", help="Name this action, so that repeating it does nothing twice."
        ),
        click.option("--comment", "-m", default="", help="Why, for the record."),
        click.option(
            "--incident", type=click.IntRange(1, 2**63 - 1), metavar="ID", help="This incident of the stream."
        ),
        click.option("--input", metavar="NAME", help="The alarms on this sensor or actuator."),
        click.option("--stream", metavar="NAME", help="The alarms of this stream."),
        click.argument("number", type=click.IntRange(1, 2**63 - 1), required=False),
    )
    for option in options:
        function = option(function)
    return click.command(epilog=_WHICH)(function)


def _seconds(context: click.Context, parameter: click.Parameter, text: str) -> float:
    if not (found := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(s|min|m|h|d|)", text.strip())):
        raise click.BadParameter("give a time such as 90s, 30m, 8h or 2d")
    return float(found[1]) * _UNITS[found[2]]


def _send(
    kind: str, address: str, timeout: float, key: str | None, server_key: str | None, **request: Any
) -> None:
    from streamslds.service import Operator

    if all(request[name] is None for name in ("number", "stream", "input", "incident")):
        raise click.UsageError("give an alarm's number, or --stream, --input or --incident")
    with Operator(address, timeout=timeout, key=key, server_key=server_key) as operator:
        click.echo(action_line(getattr(operator, kind)(**request)))


@_action
def acknowledge(**options: Any) -> None:
    """Record that an alarm has been seen."""
    _send("acknowledge", **options)


@_action
@click.option(
    "--for",
    "seconds",
    required=True,
    callback=_seconds,
    metavar="TIME",
    help="Such as 30m or 8h; at most 31d.",
)
def shelve(**options: Any) -> None:
    """Set an alarm aside for a time.

    It is still raised, cleared and recorded meanwhile, but marked as shelved.
    """
    _send("shelve", **options)


@_action
def unshelve(**options: Any) -> None:
    """Bring a shelved alarm back before its time."""
    _send("unshelve", **options)


@_action
def accept(**options: Any) -> None:
    """Take a lasting change as the new normal.

    That clears its alarm, and the stream's monitor goes on from the new level.
    """
    _send("accept", **options)


@_action
def comment(**options: Any) -> None:
    """Add a comment to an alarm or an incident."""
    _send("comment", **options)
