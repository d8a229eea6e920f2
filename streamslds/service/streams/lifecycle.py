"""Giving an engine its streams: from the store at the start, and from a new configuration at a reload."""

import time
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from streamslds.alarms.monitor import Monitor
from streamslds.feed.stream import Stream, saved_settings
from streamslds.service.settings import Config, StreamConfig
from streamslds.service.streams import recovery
from streamslds.service.streams.annunciator import STALE, event_of, point
from streamslds.service.streams.engine import Engine, Group
from streamslds.service.streams.served import Change, Output, ServedStream
from streamslds.service.streams.trend import Trend
from streamslds.support.text import listed, quoted


def start(engine: Engine, reset: Collection[str] = ()) -> Group:
    """Take up every stream where the store left it, but for those to `reset`. The group is committed."""
    store = engine.store
    group = Group()
    templates = _Templates()
    saved = store.checkpointed()
    for name in reset:
        if name not in engine.config.streams and name not in saved:
            raise ValueError(
                f"there is no stream {quoted(name)} to reset; there are {listed(engine.config.streams)}"
            )
    behind = recovery.journal(store)
    summaries = store.summaries()
    suitable = set()  # the settings of checkpoints that proved to suit a configuration
    for name, config in engine.config.streams.items():
        template = templates.of(name, config)
        served = engine.streams[name] = _served(name, config, engine)
        if name in reset or name not in saved:
            served.begin(_fresh(name, config), Trend(config.model, 0))
            continue
        stored = engine.saved(served, behind.get(name, []))
        settings = saved_settings(stored.checkpoint.state)
        saved_as = template, stored.checkpoint.model, settings
        if name in summaries:
            served.recall(summaries[name])
        if saved_as in suitable and name in summaries:
            # It is intact, and saved like one that suited the configuration, so the start need not wait.
            served.postpone(recovery.PendingReplay(stored), summaries[name])
            engine.restoring.append(name)
            continue
        served.begin(*stored.replay())
        if difference := _difference(served.stream, template, config):
            raise recovery.refusal(name, store, difference)
        if settings and served.stream.false_alarm_rate == template.false_alarm_rate:
            suitable.add(saved_as)
    # Emptying the journal would lose these: they are acknowledged, and in no checkpoint.
    for name in set(behind).difference(engine.streams, reset):
        raise ValueError(
            f"the store {store.path} has unfinished samples of the stream {quoted(name)}, which is "
            f"not configured. Put it back for one clean stop, or discard them with --reset {quoted(name)}"
        )
    with store.transaction():
        engine.checkpoint_soon(behind.keys() & engine.streams.keys())
        for name in reset:
            _discard(name, engine, group)
        for name in engine.annunciator.incidents.open.keys() - engine.streams.keys():
            engine.end_incident(name, group)
        for name, served in engine.streams.items():
            if served.pending:
                continue
            retuned = _retune(served, templates.of(name, served.config))
            if retuned or name in reset or name not in saved:
                engine.checkpoint(served)
            engine.reconcile(served, group)
        if reset or not behind:
            engine.save()
    return group


@contextmanager
def helping(engine: Engine) -> Iterator[None]:
    """Have a second thread restore the streams that wait, from the end that the engine comes to last."""
    helper = ThreadPoolExecutor(1, "streamslds-replay")
    try:
        for name in reversed(engine.restoring):
            if pending := engine.streams[name].pending:
                pending.hand_to(helper)
        yield
    finally:
        helper.shutdown(cancel_futures=True)


class Reload:
    """A change of configuration. Making it changes nothing, and raises whatever there is to refuse.

    Attributes:
        ending: The streams whose monitors end, and whose backlogs must be empty before `apply`.
    """

    def __init__(self, engine: Engine, config: Config) -> None:
        self._engine = engine
        self._config = config
        self._templates = _Templates()
        for running in engine.streams.values():
            running.restore()
        self._added: dict[str, ServedStream] = {}
        self._replaced: dict[str, Stream] = {}  # a fresh one for each stream whose model or options change
        self._remodelled: set[str] = set()  # of those, the ones whose model alone changes
        for name, new in config.streams.items():
            template = self._templates.of(name, new)
            served = engine.streams.get(name)
            if served is None:
                served = self._added[name] = self._returning(name, new)
            has_new_options = _difference(served.stream, template, new) is not None
            if has_new_options or served.config.model.fingerprint != new.model.fingerprint:
                self._replaced[name] = _fresh(name, new)
                if not has_new_options:
                    self._remodelled.add(name)
        self.ending = [
            s for name, s in engine.streams.items() if name in self._replaced or name not in config.streams
        ]

    def apply(self) -> Group:
        """Commit the change, and return the alarms that it raised or cleared."""
        engine = self._engine
        group = Group()
        with engine.store.transaction():
            engine.save()
            for served in self.ending:
                self._end(served, group)
            streams = engine.streams | self._added
            engine.streams = {}
            engine.config = self._config
            for name, config in self._config.streams.items():
                served = streams[name]
                if name in self._replaced:
                    served = self._successor(served, config, group)
                elif name in self._added and not served.stream.monitor.index:
                    _discard(name, engine, group)
                served.config = config
                engine.streams[name] = served
                retuned = _retune(served, self._templates.of(name, config))
                if retuned or name in self._replaced or name in self._added:
                    engine.checkpoint(served)
                if name in self._added:
                    engine.reconcile(served, group)
        return group

    def summary(self) -> str:
        changes = {
            "added": list(self._added),
            "removed": [served.name for served in self.ending if served.name not in self._replaced],
            "changed the model of": [name for name in self._replaced if name in self._remodelled],
            "started afresh": [name for name in self._replaced if name not in self._remodelled],
        }
        return "".join(f"; {what} {listed(names)}" for what, names in changes.items() if names)

    def _successor(self, before: ServedStream, config: StreamConfig, group: Group) -> ServedStream:
        """Return a stream with the new monitor. A new model gets to judge the alarms that are open."""
        name = before.name
        if name in self._remodelled:
            monitor = before.stream.monitor.with_model(config.model)
        else:
            monitor = self._replaced[name].monitor
        # A feed that is stale stays so.
        kept = {STALE, *((event.kind, event.input) for event in monitor.alarms)}
        self._clear_alarms(before, kept, "reset", group)
        served = _served(name, config, self._engine)
        stream = before.stream.with_monitor(monitor, max_gap=config.max_gap)
        served.begin(stream, Trend(config.model, monitor.index))
        served.malformed = before.malformed
        served.heard_at = before.heard_at
        return served

    def _returning(self, name: str, config: StreamConfig) -> ServedStream:
        """A stream that was served before with the same model goes on from its checkpoint."""
        engine = self._engine
        served = _served(name, config, engine)
        checkpoint = engine.store.checkpoint(name)
        if checkpoint and checkpoint.model == config.model.fingerprint:
            served.begin(*engine.saved(served, []).replay())
        else:
            served.begin(_fresh(name, config), Trend(config.model, 0))
        return served

    def _end(self, served: ServedStream, group: Group) -> None:
        """Finish the samples that wait, unless the next monitor can take them."""
        engine = self._engine
        successor = self._replaced.get(served.name)
        if successor is None or not served.stream.is_fed_like(successor.monitor.model):
            output = group.outputs.setdefault(served, Output())
            served.stream.settle()
            served.advance(output)
            engine.record(served, output.changes, group)
            engine.checkpoint(served)
        if successor is None:
            self._clear_alarms(served, set(), "removed", group)

    def _clear_alarms(self, served: ServedStream, kept: set[Any], reason: str, group: Group) -> None:
        """Clear all but the `kept` alarms of a stream whose monitor ends."""
        engine = self._engine
        alarms = [alarm for where, alarm in served.standing.open_alarms.items() if where not in kept]
        served.reconcile_at = None
        engine.record(served, [Change(served.cleared(alarm), reason) for alarm in alarms], group)
        engine.excerpts.finish(served.name, served.trend, early=True)
        if served.standing.open_alarms.keys() <= {STALE}:
            engine.end_incident(served.name, group)


class _Templates:
    """One fresh stream for each model and set of options: it checks them, and shows the defaults."""

    def __init__(self) -> None:
        self._made: dict[Any, Stream] = {}

    def of(self, name: str, config: StreamConfig) -> Stream:
        key = config.model.fingerprint, config.max_gap, *config.monitor.items()
        if key not in self._made:
            self._made[key] = _fresh(name, config)
        return self._made[key]


def _fresh(name: str, config: StreamConfig) -> Stream:
    try:
        return Stream(Monitor(config.model, **config.monitor), max_gap=config.max_gap)
    except (ValueError, TypeError) as error:
        raise ValueError(f"stream {quoted(name)}: {error}") from None


def _served(name: str, config: StreamConfig, engine: Engine) -> ServedStream:
    return ServedStream(name, config, engine.annunciator.streams[name])


def _difference(stream: Stream, template: Stream, config: StreamConfig) -> str | None:
    """Why a stream cannot go on under these settings. With no method set, it keeps the one that it has."""
    names = ["window", "adapt", "prune", *(["method"] if "method" in config.monitor else [])]
    options = {name: (getattr(stream.monitor, name), getattr(template.monitor, name)) for name in names}
    options["max_gap"] = stream.max_gap, template.max_gap
    for name, (was, now) in options.items():
        if was != now:
            return f"was made with {name} {was}, not {now}"
    return None


def _retune(served: ServedStream, template: Stream) -> bool:
    """Give a stream the configured false-alarm rate. If that is a change, it must be checkpointed."""
    rate = template.monitor.false_alarm_rate
    if changed := served.stream.monitor.false_alarm_rate != rate:
        served.stream.false_alarm_rate = rate
    return changed


def _discard(name: str, engine: Engine, group: Group) -> None:
    """Forget a stream's state, and clear its alarms. Its samples count from 0 again."""
    engine.excerpts.finish(name, None, early=True)
    engine.store.drop_checkpoint(name)
    for alarm in list(engine.annunciator.streams[name].open_alarms.values()):
        event = replace(
            event_of(alarm), state="cleared", index=0, time=time.time() if point(alarm) == STALE else None
        )
        group.announcements += filter(None, [engine.annunciator.record(name, event, "reset")])
    engine.end_incident(name, group)
