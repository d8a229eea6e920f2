"""The service's loop. `Server._step` is the whole path of a sample:

1. `sources` read it and check it, and it joins its stream's backlog.
2. `Engine.work` gives the stream a turn: the feed layer puts the sample in its place, and the monitor runs.
3. `Engine.commit` writes it to the journal, and any alarm to the history, in one transaction.
4. `Server._announce` publishes the alarm, acknowledges the sample, and publishes its estimates.
"""

import logging
import math
import time
from collections.abc import Callable, Collection
from contextlib import ExitStack, closing
from functools import partial

import zmq

from streamslds.service import access, security, wire
from streamslds.service.complaints import Complaints
from streamslds.service.console import Console, Mailbox, Reply
from streamslds.service.limits import secure_open_files
from streamslds.service.metrics import Metrics
from streamslds.service.notifications.notifier import Notifier
from streamslds.service.publisher import Publisher
from streamslds.service.requests import Requests
from streamslds.service.settings import Config
from streamslds.service.sources.connections import Connections
from streamslds.service.sources.inlet import Inlet
from streamslds.service.sources.producers import Producers
from streamslds.service.storage.store import Store, StoreError
from streamslds.service.streams import lifecycle
from streamslds.service.streams.engine import Engine, Group
from streamslds.service.wire import Message
from streamslds.support.text import listed, printable

log = logging.getLogger("streamslds.service")

_TICK = 0.1  # seconds between looks at the clock: for stale feeds, and for the order to stop
_READING = 0.07  # seconds in a round; a stream's turn is cheaper the more of its messages have been read
_WAITING = 10_000  # messages queued from one peer; a short queue runs dry and makes the groups small
_LAST_WORK = 2.0  # seconds given to the backlogs after the order to stop
_FIXED = ("store", "listen", "publish", "metrics", "web", "key", "keep_alarms", "keep_readings")


class Server:
    """Opens the store and the sockets. `run` serves until `stop`, and `close` releases them.

    Attributes:
        address: Where it listens, with the port filled in.
        console: For the requests of other threads.
    """

    def __init__(self, config: Config, reset: Collection[str] = ()) -> None:
        secure_open_files(config)
        self._stopping = False
        self._load: Callable[[], Config] | None = None
        self._complaints = Complaints()
        self._next_tick = 0.0
        with ExitStack() as stack:
            # The store comes first: a second service must be refused before it touches any address.
            store = stack.enter_context(closing(Store(config.store, config.keep_alarms)))
            self._engine = engine = Engine(config, store)
            self._notifier = Notifier(engine)
            self._started = lifecycle.start(engine, reset)
            self._mailbox = stack.enter_context(closing(Mailbox()))
            self.console = Console(self._mailbox, self._answer)
            context = zmq.Context()
            stack.callback(context.destroy)
            self._open_sockets(context, stack)
            inlet = partial(Inlet, engine, self._mailbox, self.console, self._complaints)
            self._connections = stack.enter_context(closing(Connections(engine, context, inlet)))
            self._sources = self._connections.plan(config)
            self._metrics = self._site = None
            if config.metrics:
                self._metrics = stack.enter_context(closing(Metrics(config.metrics, self.console)))
            if config.web:
                from streamslds.service.web import Site

                self._site = stack.enter_context(closing(Site(config.web, self.console)))
            stack.enter_context(lifecycle.helping(engine))
            self._resources = stack.pop_all()

    def _open_sockets(self, context: zmq.Context, stack: ExitStack) -> None:
        engine = self._engine
        config = self._engine.config
        complaints = self._complaints
        self._authenticator = None
        if config.key:
            self._authenticator = access.Authenticator(
                context, access.rights_by_key(config), complaints.refused_key
            )
            stack.callback(self._authenticator.close)
        # Both sockets drop what a slow peer has no room for. Producers resend and subscribers replay.
        options = {"maxmsgsize": wire.MAX_FRAME, "linger": 500, "rcvhwm": _WAITING}
        router = security.bind(context, zmq.ROUTER, config.listen, config.key, "requests", **options)
        options |= {"maxmsgsize": 4096, "sndhwm": 1000 + 4 * len(config.streams)}  # only topics come in here
        outlet = security.bind(context, zmq.PUB, config.publish, config.key, "publications", **options)
        self.address, self._publish_address = (
            security.absolute(socket.getsockopt_string(zmq.LAST_ENDPOINT)) for socket in (router, outlet)
        )
        self._requests = Requests(engine, complaints.totals, self._publish_address, self._notifier.status)
        self._producers = Producers(router, engine, self._requests, complaints, self._authenticator)
        self._publisher = Publisher(outlet, engine)

    def stop(self) -> None:
        """Ask `run` to finish its work and return. Safe in a signal handler or another thread."""
        self._stopping = True

    def reload(self, load: Callable[[], Config]) -> None:
        """Ask `run` to change to the configuration that `load` gives. As safe as `stop`."""
        self._load = load

    def close(self) -> None:
        self._resources.close()

    def run(self) -> None:
        engine = self._engine
        self._connections.follow(self._sources)
        self._poll_sources()
        log.info("streams %s, kept in %s", listed(engine.streams), engine.config.store)
        if self._metrics:
            log.info("metrics on %s", self._metrics.url)
        if self._site:
            log.info("live page on %s", self._site.url)
        log.info("listening on %s, publishing on %s", self.address, self._publish_address)
        for served in engine.streams.values():
            served.last_sample_at = served.last_entry_at = time.monotonic()
        try:
            self._announce(self._started)
            while not self._stopping:
                self._step()
                if load := self._load:
                    self._load = None
                    self._reload(load)
            # What is left after that was never acknowledged, and its producers will send it again.
            deadline = time.monotonic() + _LAST_WORK
            inlets = self._connections.pause_for({})
            self._drain(inlets, lambda: engine.busy and time.monotonic() < deadline, deadline)
            with engine.store.transaction():
                engine.save()
                self._notifier.finish()
        finally:
            self._complaints.sum_up(final=True)
        log.info("stopped")

    def _step(self, *, read: bool = True) -> None:
        engine = self._engine
        began = self._read() if read else time.monotonic()
        group = engine.work()
        if tick := began >= self._next_tick:
            self._next_tick = began + _TICK
            self._complaints.sum_up()
            if read:
                # A feed whose messages still wait in the mailbox has not been silent.
                engine.watch(group, min(began, self._mailbox.waiting_since))
        self._connections.remember(group, tick)
        if tick:
            self._notifier.remember(group)
        try:
            engine.commit(group)
        except StoreError as error:
            self._producers.unavailable(group.receipts.get(self._producers, []), str(error))
            raise
        self._announce(group, tick)
        if tick:
            self._notifier.send()
        if self._metrics and group.receipts:
            self._metrics.group_seconds.observe(time.monotonic() - began)
        self._publisher.beat(began)

    def _read(self) -> float:
        """Wait for messages unless there is work, take those that have come, and return when that began."""
        idle = not (self._engine.busy or self._mailbox)
        ready = self._poller.poll(int(1000 * min(_TICK, self._engine.config.heartbeat)) if idle else 0)
        began = time.monotonic()
        readers = {self._readers[socket] for socket, _ in ready}
        if self._mailbox:
            readers.add(self._mailbox.run)
        for reader in readers:
            reader(time.monotonic() + _READING / len(readers))
        return began

    def _announce(self, group: Group, tick: bool = False) -> None:
        for message in group.announcements:
            self._publisher.send(wire.publication(message))
        for sender, receipts in group.receipts.items():
            if sender:
                sender.durable(receipts)
        for action, answer in group.answers:
            action.reply(answer)
        self._connections.report(group, tick)
        for output in group.outputs.values():
            for publication in output.estimates:
                self._publisher.send(publication)
        for served, reason in group.failures.items():
            self._complaints.malformed(served, reason)

    def _poll_sources(self) -> None:
        self._readers: dict[object, Callable[[float], None]] = {
            self._producers.socket: self._producers.read,
            self._mailbox.fileno(): self._mailbox.run,
            **{source.socket: source.read for source in self._connections.polled},
        }
        self._poller = zmq.Poller()
        for socket in self._readers:
            self._poller.register(socket, zmq.POLLIN)

    def _answer(self, request: Message, by: str, reply: Reply) -> None:
        try:
            self._requests.answer(request, access.everything(by), reply)
        except ValueError as error:
            reply(wire.error(request, "malformed", str(error)))

    def _drain(self, paused: list[Inlet], more: Callable[[], object], deadline: float = math.inf) -> None:
        """Work without reading the sockets, until these sources are idle and there is no `more`."""
        while time.monotonic() < deadline and not all(inlet.idle for inlet in paused):
            self._mailbox.run(time.monotonic() + _READING)
            self._step(read=False)
        while more():
            self._step(read=False)

    def _reload(self, load: Callable[[], Config]) -> None:
        engine = self._engine
        try:
            config = load()
            for name in _FIXED:
                if getattr(config, name) != getattr(engine.config, name):
                    raise ValueError(f"{name} can be changed only by a restart")
            secure_open_files(config)
            rights = access.rights_by_key(config)
            change = lifecycle.Reload(engine, config)
            receivers = self._notifier.plan(config)
            sources = self._connections.plan(config)
        except StoreError:
            raise
        except (ValueError, OSError, ImportError) as error:
            log.error("not reloaded, so the old configuration goes on: %s", printable(str(error)))
            return
        self._drain(
            self._connections.pause_for(sources), lambda: any(served.backlog for served in change.ending)
        )
        self._notifier.follow(receivers)
        group = change.apply()
        self._connections.follow(sources)
        self._poll_sources()
        if self._authenticator:
            self._authenticator.rights = rights
        self._announce(group)
        log.info("reloaded%s", change.summary())
