"""streamslds serve"""

import gc
import logging
import signal
from contextlib import closing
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
@click.option("--feed", metavar="ADDRESS", help="A PUB socket to take samples from.")
@click.option("--topic", metavar="TEXT", help="The feed's topic.  [default: all]")
@click.option("--window", type=int, help="Samples that a smoothed estimate sees.")
@click.option("--method", metavar="NAME", help="The estimator.")
@click.option("--false-alarm-rate", type=float, help="Wrongly raised alarms per sample.")
@click.option("--stale-after", type=float, metavar="SECONDS", help="Silence that raises an alarm.")
@click.option("--metrics", metavar="HOST:PORT", help="Serve Prometheus metrics, as on 127.0.0.1:9570.")
@click.option("--key", type=_FILE, help="The service's secret key. Turns CURVE on.")
@click.option("--allow", multiple=True, type=_FILE, help="A client's public key. May be repeated.")
@click.option("--feed-key", type=_FILE, help="The public key of a feed that speaks CURVE.")
@click.option("--insecure", is_flag=True, help="Use addresses other than loopback without CURVE.")
@click.option(
    "--reset", multiple=True, metavar="STREAM", help="Discard a stream's checkpoint, as for a new model."
)
def command(
    source: Path, allow: tuple[Path, ...], insecure: bool, reset: tuple[str, ...], **settings: Any
) -> None:
    """Monitor live feeds as a ZeroMQ service that loses no alarm.

    Give one model file, or a TOML file that configures many streams; options override the file.
    `streamslds feed` sends it a log and `streamslds watch` shows what it finds.
    """
    from streamslds.service import config

    configuration = config.load(source, clients=list(allow) or None, insecure=insecure or None, **settings)
    logger = logging.getLogger("streamslds.service")
    logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.INFO)
    # Start-up is one transaction, so an order to stop during it needs no more than to be obeyed.
    signal.signal(signal.SIGTERM, lambda *_: click.get_current_context().exit())

    from streamslds.service.server import Server

    with closing(Server(configuration, reset)) as server:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: server.stop())
        # A group's many short-lived records would otherwise set off collections that walk all of numba.
        gc.freeze()
        gc.set_threshold(200_000)
        server.run()
