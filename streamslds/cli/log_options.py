"""The options of every command that reads a log."""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import click

from streamslds.cli.terminal import note
from streamslds.files import LogOptions
from streamslds.support.time_names import TIME_UNITS

if TYPE_CHECKING:
    from streamslds.files.log import Log

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECIMALS = {"point": ".", "comma": ","}


def _separator(context: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    separator = value and _SEPARATORS.get(value, value)
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise click.BadParameter("give one character, or tab or space")
    return separator


_OPTIONS = (
    click.option("--ignore", multiple=True, metavar="COLUMN", help="Leave a column out. May be repeated."),
    click.option("--time", metavar="COLUMN", help="The time column, if it is not found by itself."),
    click.option(
        "--dates",
        metavar="ORDER",
        help="day-first, month-first, year-first, or a pattern like '%d.%m.%Y %H:%M'.",
    ),
    click.option(
        "--time-unit", type=click.Choice(list(TIME_UNITS)), help="The unit of times that are numbers."
    ),
    click.option("--timezone", metavar="ZONE", help="The zone of local times, such as Europe/Berlin."),
    click.option("--separator", metavar="CHAR", callback=_separator, help="A character, tab or space."),
    click.option(
        "--decimal",
        type=click.Choice(list(_DECIMALS)),
        callback=lambda context, parameter, value: _DECIMALS.get(value),
        help="The decimal mark.",
    ),
    click.option("--encoding", metavar="NAME", help="The encoding, if not UTF-8 or UTF-16, such as cp1252."),
    click.option(
        "--missing",
        multiple=True,
        metavar="TEXT",
        help="A word or number that means no reading. May be repeated.",
    ),
    click.option(
        "--skip-bad-rows", is_flag=True, help="Report and skip a file's bad rows, as in a live feed."
    ),
    click.option("--hold", is_flag=True, help="The log has a value only where it changes; keep the last."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook, if it is not found by itself."),
)


def log_options(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options for reading a log, gathered into its one argument `options`."""

    @functools.wraps(function)
    def command(**arguments: Any) -> None:
        options = LogOptions(**{field.name: arguments.pop(field.name) for field in fields(LogOptions)})
        function(options=options, **arguments)

    return functools.reduce(lambda decorated, option: option(decorated), reversed(_OPTIONS), command)


def reading(
    path: str, options: LogOptions, names: Sequence[str] | None = None, *, claimed: Sequence[str] = ()
) -> AbstractContextManager["Log"]:
    """Open a log, with its notes going to standard error."""
    import pyarrow

    from streamslds.files.log import open_log

    # A log is read in short steps, so Arrow need not catch Ctrl-C during one.
    pyarrow.enable_signal_handlers(False)
    return open_log(path, options, names, note=note, claimed=claimed)
