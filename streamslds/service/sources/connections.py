"""The sources that the streams' feeds need, kept in step with the configuration.

A start or a reload has three steps. `plan` makes the sources, and may still refuse the configuration.
`pause_for` stops those that will be replaced, so that the service can finish what they delivered. `follow`
then closes these and starts the new ones.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import zmq

from streamslds.service.settings import Config, StreamConfig
from streamslds.service.sources import source_for
from streamslds.service.sources.base import Source, SourceState
from streamslds.service.sources.inlet import Inlet
from streamslds.service.sources.zeromq import ZeroMqSource
from streamslds.service.streams.engine import Engine, Group
from streamslds.support.text import printable, quoted

log = logging.getLogger("streamslds.service")


@dataclass(slots=True, eq=False)
class Connection:
    source: Source
    stored_as: str  # the name under which the store keeps what the source remembers
    logged_state: SourceState


class _Key(NamedTuple):
    """Streams with the same key share a source."""

    source_class: type[Source]
    connection: Hashable


Plan = dict[_Key, Connection]


class Connections:
    def __init__(self, engine: Engine, context: zmq.Context, make_inlet: Callable[[], Inlet]) -> None:
        self._engine = engine
        self._context = context
        self._make_inlet = make_inlet
        self._running: Plan = {}
        self._source_of: dict[str, Source] = {}  # by stream

    @property
    def polled(self) -> list[Source]:
        """The sources whose sockets the service's loop must poll."""
        return [each.source for each in self._running.values() if each.source.socket is not None]

    def plan(self, config: Config) -> Plan:
        """Make, but do not start, the sources of a configuration. This raises whatever there is to refuse."""
        sharing: dict[_Key, dict[str, StreamConfig]] = defaultdict(dict)
        for name, stream in config.streams.items():
            if stream.feed:
                source_class = source_for(stream.feed)
                sharing[_Key(source_class, source_class.connection(stream))][name] = stream
        plan: Plan = {}
        for key, streams in sharing.items():
            try:
                source = self._make_source(key.source_class, streams, config)
            except ValueError as error:
                raise ValueError(f"stream {quoted(next(iter(streams)))}: {error}") from None
            plan[key] = Connection(source, stored_as=str(key.connection), logged_state=source.state)
        return plan

    def pause_for(self, plan: Plan) -> list[Inlet]:
        """Put in the plan the running sources that can serve it, pause the rest, and return their inlets."""
        paused = []
        for key, running in self._running.items():
            planned = plan.get(key)
            if planned and _takes_over(running.source, planned.source.streams):
                planned.source.close()
                plan[key] = running
            else:
                running.source.inlet.release()
                running.source.pause()
                paused.append(running.source.inlet)
        return paused

    def follow(self, plan: Plan) -> None:
        """Close the running sources that are not in the plan, and start those that are not running."""
        before = self._running
        self._running = plan
        for key, connection in before.items():
            if plan.get(key) is not connection:
                connection.source.close()

        self._source_of = {name: each.source for each in plan.values() for name in each.source.streams}
        for name, served in self._engine.streams.items():
            served.source = self._source_of.get(name)

        for key, connection in plan.items():
            source = connection.source
            if before.get(key) is connection:
                source.updated()
            else:
                source.inlet.open()
                source.inlet.remembered = self._engine.store.remembered(connection.stored_as)
                source.start()

    def remember(self, group: Group, tick: bool) -> None:
        """Add to a group what the sources want to have stored with it."""
        for connection in self._running.values():
            tickets = group.receipts.get(connection.source.inlet, ())
            if tickets or tick:
                receipts = [ticket.receipt for ticket in tickets if ticket.receipt is not None]
                if (value := connection.source.remember(receipts)) is not None:
                    group.remembered[connection.stored_as] = value

    def report(self, group: Group, tick: bool) -> None:
        """Tell the sources what a commit has made durable."""
        for message in group.announcements:
            source = self._source_of.get(message["stream"])
            if source and message["type"] in ("alarm", "incident"):
                source.announced(message)
        for connection in self._running.values():
            source = connection.source
            if receipts := source.inlet.settled():
                source.durable(receipts)
            if tick:
                source.tick()
                _log_change_of_state(connection)

    def close(self) -> None:
        with ExitStack() as stack:  # so that all are closed even if one fails
            for connection in self._running.values():
                stack.callback(connection.source.close)
                connection.source.inlet.release()
        self._running = {}

    def _make_source(
        self, source_class: type[Source], streams: dict[str, StreamConfig], config: Config
    ) -> Source:
        if source_class is ZeroMqSource:
            return ZeroMqSource(streams, self._make_inlet(), self._context, config.key)
        return source_class(streams, self._make_inlet())


def _takes_over(source: Source, streams: dict[str, StreamConfig]) -> bool:
    """Have a running source serve these streams, if it can.

    One that is not connected is replaced even if its settings are the same, since a new password or
    certificate may be what it lacks.
    """
    if source.update(streams):
        return True
    return source.state.connected and _feed_settings(source.streams) == _feed_settings(streams)


def _feed_settings(streams: dict[str, StreamConfig]) -> dict[str, Any]:
    """By stream, all that a source's work depends on."""
    return {
        name: (
            stream.feed,
            stream.topic,
            stream.source,
            stream.time_field,
            stream.seq_field,
            stream.model.sensors,
            stream.model.commands,
            stream.model.kinds,
            stream.model.dt,
        )
        for name, stream in streams.items()
    }


def _log_change_of_state(connection: Connection) -> None:
    state = connection.source.state
    if state == connection.logged_state:
        return
    connection.logged_state = state
    address = next(iter(connection.source.streams.values())).feed
    line = f"the feed {address} is {'connected' if state.connected else 'not connected'}"
    log.info("%s", printable(f"{line}: {state.detail}" if state.detail else line))
