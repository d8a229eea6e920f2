"""A monitor that can be asked about a sample any number of times, and takes it once."""

import operator
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from streamslds.alarms.monitor import Monitor
from streamslds.estimators.results import Event, MonitorStep
from streamslds.feed.entries import Entry
from streamslds.feed.policy import LEARNER
from streamslds.feed.quality import heeding_flags
from streamslds.feed.stream import Stream
from streamslds.formats import river_pickles
from streamslds.formats.river_pickles import Reading as Reading  # Old pickles look for it here.
from streamslds.model import Model

Features = Mapping[Any, Any]

# The most samples between saved states. Undoing a look costs one restore and at most so many updates.
_SAVE_EVERY = 512
# Values of these types cannot have changed since they were checked.
_IMMUTABLE = frozenset({float, int, bool, str, type(None), np.float64, datetime})


class _Checked(NamedTuple):
    """A copy of the last sample that was checked, and its entry."""

    features: dict[Any, Any]
    entry: Entry


class _Look(NamedTuple):
    """A sample that the stream has been given but that is not learned yet, and what it gave."""

    entry: Entry | None  # None if the stream refused it part of the way
    step: MonitorStep | None


def time_of(x: Features, time: Hashable | None) -> Any:
    """Return the feature that holds a sample's time, if one is named."""
    if not hasattr(x, "get"):
        raise TypeError(f"a sample must be a dictionary of features, not a {type(x).__name__}")
    if time is not None and x.get(time) is None:
        raise ValueError(f"the sample has no time: its feature {time!r} is missing")
    return None if time is None else x[time]


class Stepper:
    """Answers depend on the samples learned, and never on those that were only looked at.

    A look does advance the stream, because the same sample is nearly always learned next. If another
    comes instead, the stream is rebuilt from its last saved state and the samples learned since.
    """

    step: MonitorStep | None  # that of the last sample learned
    _last: Entry | None
    _last_objects: list[object]
    _checked: _Checked | None
    _look: _Look | None
    _has_undone: bool  # a look, since the last saved state
    _saved: bytes
    _since_saved: list[Entry]

    def __init__(self, monitor: Monitor, keys: Iterable[Hashable], time: Hashable | None) -> None:
        """`keys` are the features that hold the model's sensors and then its commands."""
        self._set_up(monitor.model, keys, time)
        self._save(Stream(monitor, policy=LEARNER))

    @property
    def fresh(self) -> bool:
        """Whether nothing has been learned since the start or a reset."""
        return self._last is None

    def look(self, x: Features) -> MonitorStep | None:
        """Return the step of `x`: the one it had if it was just learned, or else the one it would have.

        A part of a sample that is still open has that of the sample before, or None.
        """
        entry = self._entry(x)
        if entry == self._last and (self._time is not None or not self._is_new_sample(x)):
            return self.step
        return self._try(entry)

    def learn(self, x: Features) -> None:
        """Take `x` as the next sample, unless its time shows it to be the last one again."""
        entry = self._entry(x)
        if self._time is not None and entry == self._last:
            return
        self.step = self._try(entry)
        self._look = None
        self._last = entry
        self._last_objects = self._objects_of(x)
        self._since_saved.append(entry)
        # Where one look was undone more will be, and a recent state spares them the replay.
        if self._has_undone or len(self._since_saved) >= _SAVE_EVERY:
            self._save(self._stream())

    @property
    def drift(self) -> dict[str, float]:
        """The monitor's, after the samples learned."""
        return self._without_look().monitor.drift

    def accept(self, name: str | None) -> tuple[Event, ...]:
        """Do as `Monitor.accept` does, after the samples learned."""
        stream = self._without_look()
        events = stream.accept(name)
        self._save(stream)
        return events

    def reset(self) -> None:
        """Forget the plant's state and the clock."""
        stream = self._without_look()
        stream.reset()
        self._last = None
        self.step = None
        self._save(stream)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": river_pickles.VERSION,
            "model": self.model,
            "keys": self.keys,
            "time": self._time,
            "step": self.step,
            "last": self._last and tuple(self._last),
            "saved": self._saved,
            "since": [tuple(entry) for entry in self._since_saved],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = river_pickles.stepper_state(state, _stream_around)
        self._set_up(state["model"], state["keys"], state["time"])
        self.step = state["step"]
        self._last = state["last"] and Entry(*state["last"])
        self._saved = state["saved"]
        self._since_saved = [Entry(*entry) for entry in state["since"]]
        self._use(self._replayed())

    def _set_up(self, model: Model, keys: Iterable[Hashable], time: Hashable | None) -> None:
        self.model = model
        self.keys = tuple(keys)
        self._time = time
        self._key_of = dict(zip(model.sensors + model.commands, self.keys, strict=True))
        self._sensor_keys = self.keys[: model.p]
        self.step = None
        self._last = None
        self._last_objects = []
        self._checked = None
        self._look = None
        self._has_undone = False

    def _save(self, stream: Stream) -> None:
        self._use(stream)
        self._saved = stream.to_bytes()
        self._since_saved = []
        self._has_undone = False

    def _use(self, stream: Stream) -> None:
        # river adds up an estimator's memory by walking its attributes, and from a stream it would reach all
        # of numba. It stops at a function, and so counts the saved state in the stream's place.
        self._stream = lambda: stream
        self.threshold = stream.monitor.threshold

    def _objects_of(self, x: Features) -> list[object]:
        return [x, *map(x.get, self._sensor_keys)]

    def _is_new_sample(self, x: Features) -> bool:
        """Tell a new sample of a stuck plant from the one just learned, whose values it has.

        A pipeline that asks again hands on the objects it was given, and a feed makes new ones.
        """
        return bool(self._last_objects) and not any(
            map(operator.is_, self._objects_of(x), self._last_objects)
        )

    def _entry(self, x: Features) -> Entry:
        """Check a sample. One that is scored and then learned is checked once."""
        if type(x) is not dict or not _IMMUTABLE.issuperset(map(type, x.values())):
            return self._check(x)
        if self._checked is None or self._checked.features != x:
            self._checked = _Checked(x.copy(), self._check(x))
        return self._checked.entry

    def _check(self, x: Features) -> Entry:
        time = time_of(x, self._time)
        readings = {name: x[key] for name, key in self._key_of.items() if key in x}
        if len(x) > len(readings) + (time is not None):
            readings = heeding_flags(readings, ((key, x[key]) for key in x.keys() - self.keys))
        return self._stream().check(readings, None, time)

    def _try(self, entry: Entry) -> MonitorStep | None:
        """Return the step of an entry that follows the samples learned."""
        if self._look is None or self._look.entry != entry:
            stream = self._without_look()
            self._look = _Look(None, None)
            stream.offer(entry)
            self._look = _Look(entry, self._as_one(stream.advance().steps))
        return self._look.step

    def _as_one(self, steps: list[MonitorStep]) -> MonitorStep | None:
        """Return one step for a part that closed no sample, or several. Each event is in just one step."""
        if len(steps) == 1:
            return steps[0]
        if not steps:
            return self.step and replace(self.step, smoothed=None, skipped=(), events=())
        *before, _ = (each for step in steps for each in (*step.skipped, replace(step, skipped=())))
        events = tuple(event for step in steps for event in step.events)
        return replace(steps[-1], skipped=tuple(before), events=events)

    def _without_look(self) -> Stream:
        """Return the stream as the learned samples alone leave it."""
        if self._look is not None:
            self._use(self._replayed())
            self._look = None
            self._has_undone = True
        return self._stream()

    def _replayed(self) -> Stream:
        stream = Stream.from_bytes(self._saved, self.model)
        for entry in self._since_saved:
            stream.offer(entry)
        stream.advance_blocks()
        return stream


def _stream_around(saved_monitor: bytes, model: Model) -> Stream:
    return Stream(Monitor.from_bytes(saved_monitor, model), policy=LEARNER)
