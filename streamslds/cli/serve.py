"""streamslds serve"""

import gc
import logging
import os
import signal
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import click

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command()
@click.argument("source", metavar="MODEL_OR_TOML", type=_FILE)
@click.option(
    "--listen", metavar="ADDRESS", help="For samples and requests.  [default: tcp://127.0.0.1:5570]"
)
@click.option("--publish", metavar="ADDRESS", help="For estimates and alarms.  [default: the next port]")
@click.option(
    "--store", metavar="FILE", help="The durable state.  [default: NAME.sqlite beside the argument]"
)
@click.option("--feed", metavar="ADDRESS", help="A PUB socket or an MQTT broker to take samples from.")
@click.option("--topic", metavar="TEXT", help="The feed's topic.  [default: all]")
@click.option("--window", type=int, help="Samples that a smoothed estimate sees.")
@click.option("--method", metavar="NAME", help="As for `monitor`. The alarms do not depend on it.")
@click.option("--false-alarm-rate", type=float, help="Wrongly raised alarms per sample.")
@click.option(
    "--adapt/--no-adapt", default=None, help="Follow slow drift, if the model was fitted.  [default: adapt]"
)
@click.option(
    "--prune/--no-prune",
    default=None,
    help="Estimate only the likeliest attacks, and not every input by the method.  [default: prune]",
)
@click.option("--stale-after", type=float, metavar="SECONDS", help="Silence that raises an alarm.")
@click.option("--metrics", metavar="HOST:PORT", help="Serve Prometheus metrics, as on 127.0.0.1:9570.")
@click.option(
    "--web",
    is_flag=False,
    flag_value="127.0.0.1:8570",
    metavar="[HOST:PORT]",
    help="Serve the live page, by default on 127.0.0.1:8570.",
)
@click.option("--web-users", type=_FILE, help="Who may sign in to the page; `streamslds users` writes it.")
@click.option("--web-certificate", type=_FILE, help="The page's TLS certificate.")
@click.option("--web-key", type=_FILE, help="The key of that certificate.")
@click.option(
    "--web-host", "web_hosts", multiple=True, metavar="NAME", help="A name by which browsers reach the page."
)
@click.option("--key", type=_FILE, help="The service's secret key. Turns CURVE on.")
@click.option("--allow", "clients", multiple=True, type=_FILE, help="A client's public key. May be repeated.")
@click.option("--allow-read", "readers", multiple=True, type=_FILE, help="A key that may only read.")
@click.option(
    "--allow-operate", "operators", multiple=True, type=_FILE, help="A key that may read and handle alarms."
)
@click.option("--allow-feed", "feeders", multiple=True, type=_FILE, help="A key that may only send samples.")
@click.option("--feed-key", type=_FILE, help="The public key of a feed that speaks CURVE.")
@click.option("--insecure", is_flag=True, help="Use addresses other than loopback without CURVE.")
@click.option(
    "--reset", multiple=True, metavar="STREAM", help="Discard a stream's checkpoint, as for a new model."
)
def command(source: Path, insecure: bool, reset: tuple[str, ...], **settings: Any) -> None:
    """Monitor live feeds as a service that loses no alarm.

    Give one model file, or a TOML file that configures many streams; options override the file.
    `streamslds feed` sends it a log and `streamslds watch` shows what it finds. SIGHUP reloads the file.
    """
    # Start-up is one transaction, so it can be broken off anywhere. An exception could be swallowed.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    hangups: list[int] = []
    _on_hangup(lambda number, _: hangups.append(number))

    from streamslds.service import config

    lists = {name: list(value) or None for name, value in settings.items() if isinstance(value, tuple)}
    load = partial(config.load, source, insecure=insecure or None, **settings | lists)
    configuration = load()
    logger = logging.getLogger("streamslds.service")
    logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.INFO)

    from streamslds.kernel import jit
    from streamslds.service.server import Server

    jit.announce_with(logger.info)
    # A group's many short-lived records would otherwise set off collections that walk all of numba.
    gc.set_threshold(200_000)
    # After it has freed so large a block, glibc keeps its spare memory. It would give back each group's.
    bytes(2**23)
    with closing(Server(configuration, reset)) as server:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: server.stop())
        _on_hangup(lambda *_: server.reload(load))
        if hangups:
            server.reload(load)
        gc.freeze()
        server.run()


def _on_hangup(handler: Callable[[int, Any], None]) -> None:
    if hasattr(signal, "SIGHUP"):  # Windows has none
        signal.signal(signal.SIGHUP, handler)
