"""The options of the commands that connect to a running service."""

from collections.abc import Callable

import click

_FILE = click.Path(exists=True, dir_okay=False)


def client_options(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command the arguments `address`, `key` and `server_key`."""
    options = (
        click.option("--server-key", type=_FILE, help="The service's public key, NAME.key."),
        click.option("--key", type=_FILE, help="This client's secret key, NAME.key_secret."),
        click.option(
            "--connect",
            "address",
            default="tcp://127.0.0.1:5570",
            show_default=True,
            metavar="ADDRESS",
            help="Where the service listens.",
        ),
    )
    for option in options:
        function = option(function)
    return function
