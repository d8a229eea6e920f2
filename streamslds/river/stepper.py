"""A monitor that can be asked about a sample any number of times, and takes it once."""

import operator
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamslds.alarms.monitor import Monitor
from streamslds.estimators.results import Event, MonitorStep
from streamslds.feed.entries import CLOSE, Entry
from streamslds.feed.policy import LEARNER
from streamslds.feed.quality import heeding_flags
from streamslds.feed.stream import Stream

Features = Mapping[Any, Any]

# Samples between saved states: taking a look back costs one restore and at most so many updates.
_REPLAY = 64


class Reading(NamedTuple):
    """A sample as the pickles of a stepper without a `Stream` hold it."""

    values: tuple[float | None, ...]
    time: float | None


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

    def __init__(self, monitor: Monitor, keys: Iterable[Hashable], time: Hashable | None) -> None:
        """`keys` are the features that hold the model's sensors and then its commands."""
        self.model, self.threshold = monitor.model, monitor.threshold
        self.keys, self._time = tuple(keys), time
        self.step: MonitorStep | None = None
        self._last: Entry | None = None
        self._objects: list[object] = []
        self._begin(Stream(monitor, policy=LEARNER))

    @property
    def fresh(self) -> bool:
        """Whether nothing has been learned since the start or a reset."""
        return self._last is None

    def look(self, x: Features) -> MonitorStep | None:
        """Return the step of `x`: the one it had if it was just learned, or else the one it would have.

        A part of a sample that is still open has that of the sample before, or None.
        """
        entry = self._read(x)
        if entry == self._last and (self._time is not None or not self._is_repeat(x)):
            return self.step
        return self._try(entry)

    def learn(self, x: Features) -> None:
        """Take `x` as the next sample."""
        entry = self._read(x)
        if self._time is None or entry != self._last:
            self._take(entry)
            self._objects = self._carriers(x)

    @property
    def drift(self) -> dict[str, float]:
        """The monitor's, after the samples learned."""
        return self._settled().monitor.drift

    def accept(self, name: str | None) -> tuple[Event, ...]:
        """Do as `Monitor.accept` does, after the samples learned."""
        stream = self._settled()
        events = stream.accept(name)
        self._begin(stream)
        return events

    def reset(self) -> None:
        """Forget the plant's state and the clock."""
        stream = self._settled()
        stream.reset()
        self._last = self.step = None
        self._begin(stream)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stream": None, "_ahead": None, "_objects": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_stream" in state:
            self._use(self._replayed())
            return
        # The saved state is a monitor's, and the samples are `Reading`s with their commands filled in.
        monitor, p = Monitor.from_bytes(state["_saved"], self.model), self.model.p
        for values, time in state["_since"]:
            self.step = monitor.update(values[:p], time=time, commands=values[p:] or None)
        stream, last = Stream(monitor, policy=LEARNER), state["_last"]
        if self.step and not len(self.step.cleaned):
            estimate, model = self.step.filtered, self.model
            expected = model.C @ estimate.x + model.D_command @ last.values[p:] + model.y_offset
            cleaned = np.array(last.values[:p], dtype=float) - model.D @ estimate.u
            self.step = replace(self.step, cleaned=np.where(np.isnan(cleaned), expected, cleaned))
        stream.resume(last and last.time, dict(zip(self.model.commands, state["_commands"], strict=True)))
        self._last = last and stream.check(last.values[:p], None, last.time, last.values[p:])
        del vars(self)["_monitor"], vars(self)["_commands"]
        self._begin(stream)

    def _begin(self, stream: Stream) -> None:
        self._use(stream)
        self._saved = stream.to_bytes()
        self._since: list[Entry] = []
        self._ahead: tuple[Entry, MonitorStep | None] | None = None  # what the stream has had besides

    def _use(self, stream: Stream) -> None:
        """Keep the stream inside a function, where river stops when it adds up an estimator's memory.

        It counts the saved state. From the stream it would walk through the compiled code into all of numba.
        """
        self._stream = lambda: stream

    def _carriers(self, x: Features) -> list[object]:
        return [x, *map(x.get, self.keys[: self.model.p])]

    def _is_repeat(self, x: Features) -> bool:
        """Tell a new sample of a stuck plant from the one just learned, whose values it has.

        A pipeline that asks again hands on the objects it was given, and a feed makes new ones.
        """
        return bool(self._objects) and not any(map(operator.is_, self._carriers(x), self._objects))

    def _read(self, x: Features) -> Entry:
        time, names = time_of(x, self._time), self.model.sensors + self.model.commands
        readings = {name: x[key] for name, key in zip(names, self.keys, strict=True) if key in x}
        if len(x) > len(readings) + (time is not None):
            readings = heeding_flags(readings, ((key, x[key]) for key in x.keys() - self.keys))
        return self._stream().check(readings, None, time)

    def _take(self, entry: Entry) -> None:
        self.step = self._try(entry)
        self._last, self._ahead = entry, None
        self._since.append(entry)
        if len(self._since) == _REPLAY:
            self._begin(self._stream())

    def _try(self, entry: Entry) -> MonitorStep | None:
        if self._ahead is None or self._ahead[0] != entry:
            stream = self._settled()
            self._ahead = CLOSE, None  # a refusal may leave its trace in the stream
            stream.offer(entry)
            self._ahead = entry, self._joined(stream.advance().steps)
        return self._ahead[1]

    def _joined(self, steps: list[MonitorStep]) -> MonitorStep | None:
        """A part may close no sample or several. Either way, each event is in one step."""
        if len(steps) == 1:
            return steps[0]
        if not steps:
            return self.step and replace(self.step, smoothed=None, skipped=(), events=())
        before = [each for step in steps for each in (*step.skipped, replace(step, skipped=()))][:-1]
        return replace(steps[-1], skipped=tuple(before), events=tuple(e for s in steps for e in s.events))

    def _settled(self) -> Stream:
        """Return the stream as the learned samples alone leave it."""
        if self._ahead is not None:
            self._use(self._replayed())
            self._ahead = None
        return self._stream()

    def _replayed(self) -> Stream:
        stream = Stream.from_bytes(self._saved, self.model)
        for entry in self._since:
            stream.offer(entry)
        stream.advance_blocks()
        return stream
