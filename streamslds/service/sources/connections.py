"""The sources that the streams' feeds need, kept in step with the configuration."""

import logging
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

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
    name: str  # in the store
    source: Source
    logged: SourceState


Plan = dict[Hashable, Connection]


class Connections:
    def __init__(self, engine: Engine, context: zmq.Context, make_inlet: Callable[[], Inlet]) -> None:
        self._engine, self._context, self._make_inlet = engine, context, make_inlet
        self._running: Plan = {}

    @property
    def polled(self) -> list[Source]:
        return [each.source for each in self._running.values() if each.source.socket is not None]

    def plan(self, config: Config) -> Plan:
        """Make, but do not start, the sources of a configuration. This raises whatever there is to refuse."""
        sharing: dict[tuple[type[Source], Hashable], dict[str, StreamConfig]] = {}
        for name, stream in config.streams.items():
            if stream.feed:
                kind = source_for(stream.feed)
                sharing.setdefault((kind, kind.connection(stream)), {})[name] = stream
        plan: Plan = {}
        for (kind, key), streams in sharing.items():
            try:
                if kind is ZeroMqSource:
                    source: Source = ZeroMqSource(streams, self._make_inlet(), self._context, config.key)
                else:
                    source = kind(streams, self._make_inlet())
            except ValueError as error:
                raise ValueError(f"stream {quoted(next(iter(streams)))}: {error}") from None
            plan[key] = Connection(str(key), source, source.state)
        return plan

    def pause_for(self, plan: Plan) -> list[Inlet]:
        """Keep in the plan the running sources that can serve it, pause the others, and return their inlets.

        One that is not connected is replaced, as its password or certificate may be why.
        """
        paused = []
        for key, old in self._running.items():
            source, new = old.source, plan.get(key)
            streams = new.source.streams if new else {}
            if new and (
                source.update(streams) or (source.state.connected and _alike(source.streams, streams))
            ):
                new.source.close()
                plan[key] = old
            else:
                source.inlet.release()
                source.pause()
                paused.append(source.inlet)
        return paused

    def follow(self, plan: Plan) -> None:
        """Close the running sources that are not in the plan, and start those that are not running."""
        running, self._running = self._running, plan
        for key, old in running.items():
            if plan.get(key) is not old:
                old.source.close()
        for served in self._engine.streams.values():
            served.source = None
        for key, each in plan.items():
            for name in each.source.streams:
                self._engine.streams[name].source = each.source
            if running.get(key) is not each:
                each.source.inlet.open()
                each.source.inlet.remembered = self._engine.store.remembered(each.name)
                each.source.start()
            else:
                each.source.updated()

    def remember(self, group: Group, tick: bool) -> None:
        """Add to a group what the sources want to have stored with it."""
        for each in self._running.values():
            tickets = group.receipts.get(each.source.inlet, ())
            if tickets or tick:
                value = each.source.remember([t.receipt for t in tickets if t.receipt is not None])
                if value is not None:
                    group.remembered[each.name] = value

    def report(self, group: Group, tick: bool) -> None:
        """Tell the sources what a commit has made durable."""
        for message in group.announcements:
            served = self._engine.streams.get(message["stream"])
            if served and served.source and message["type"] in ("alarm", "incident"):
                served.source.announced(message)
        for each in self._running.values():
            if receipts := each.source.inlet.settled():
                each.source.durable(receipts)
            if tick:
                each.source.tick()
                self._log_state(each)

    def close(self) -> None:
        with ExitStack() as stack:
            for each in self._running.values():
                stack.callback(each.source.close)
                each.source.inlet.release()
        self._running = {}

    def _log_state(self, each: Connection) -> None:
        state = each.source.state
        if state != each.logged:
            each.logged, address = state, next(iter(each.source.streams.values())).feed
            words = ("connected" if state.connected else "not connected") + (
                state.detail and f": {state.detail}"
            )
            log.info("%s", printable(f"the feed {address} is {words}"))


def _alike(old: dict[str, StreamConfig], new: dict[str, StreamConfig]) -> bool:
    def seen_by_a_source(streams: dict[str, StreamConfig]) -> dict[str, Any]:
        return {
            name: (s.feed, s.topic, s.source, s.time_field, s.model.sensors, s.model.commands, s.model.dt)
            for name, s in streams.items()
        }

    return seen_by_a_source(old) == seen_by_a_source(new)
