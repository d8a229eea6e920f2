"""The `streamslds` command. Each subcommand is the `command` of the module named after it."""

import io
import sys
from importlib import import_module
from typing import Any

import click

from streamslds import __version__
from streamslds.support.text import printable

_OPERATE = ("acknowledge", "shelve", "unshelve", "accept", "comment")  # these share the module `operate`
_COMMANDS = (
    "demo",
    "fit",
    "check",
    "evaluate",
    "monitor",
    "serve",
    "feed",
    "watch",
    *_OPERATE,
    "history",
    "backup",
    "keys",
    "users",
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _OPERATE:
            return getattr(import_module(f"{__name__}.operate"), cmd_name)
        return import_module(f"{__name__}.{cmd_name}").command if cmd_name in _COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                # A name that the terminal's encoding lacks must not stop an alarm from being shown.
                stream.reconfigure(errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly when the reader of a pipe has gone
        except OSError as error:
            message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
            raise click.ClickException(printable(message)) from error
        except (ValueError, ImportError) as error:
            raise click.ClickException(printable(str(error))) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="streamslds")
def main() -> None:
    """Estimate a plant's state from its sensors, and name the sensors and actuators under attack.

    \b
    streamslds fit normal.csv -o plant.json
    streamslds monitor plant.json feed.csv -o estimates.csv
    """
