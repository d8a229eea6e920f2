"""What an executor does with one stream's rows of one micro-batch."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

from pyspark.sql import Row, types
from pyspark.sql.streaming.stateful_processor import StatefulProcessor, StatefulProcessorHandle

from streamslds.alarms.monitor import Monitor
from streamslds.estimators.as_dict import event_as_dict
from streamslds.feed.entries import CLOSE, Entry
from streamslds.feed.quality import heeding_flags
from streamslds.feed.stream import Run, Stream
from streamslds.kernel.estimates import Estimates
from streamslds.model import Model
from streamslds.model.names import unknown
from streamslds.spark.arrival import in_order
from streamslds.support.text import quoted

_EMITTED = ("filtered", "smoothed", "alarm", "counters")
_TEXT = types.StringType()
_WHOLE = types.LongType()
_REAL = types.DoubleType()
_TEXTS = types.ArrayType(_TEXT)
_REALS = types.ArrayType(_REAL)
# New columns go at the end, so that the earlier ones keep their places.
_COLUMNS: dict[str, types.DataType] = {
    "stream": _TEXT,
    "type": _TEXT,
    "index": _WHOLE,
    "time": _REAL,
    "x": _REALS,
    "u": _REALS,
    "x_std": _REALS,
    "u_std": _REALS,
    "score": _REAL,
    "active": _TEXTS,
    "kind": _TEXT,
    "state": _TEXT,
    "input": _TEXT,
    "onset": _WHOLE,
    "onset_time": _REAL,
    "size": _REAL,
    "evidence": _REAL,
    "counters": types.MapType(_TEXT, _WHOLE),
    "reason": _TEXT,
    "probability": _REALS,
    "cleaned": _REALS,
    "expected": _REALS,
    "expected_std": _REALS,
    "channels": _TEXTS,
    "incident": _WHOLE,
    "model": _TEXT,
    "clock_offsets": types.MapType(_TEXT, _REAL),
}
OUTPUT = types.StructType([types.StructField(name, kind) for name, kind in _COLUMNS.items()])
_STATE = types.StructType([types.StructField("saved", types.BinaryType())])
_Output = Row(*_COLUMNS)


class Processor(StatefulProcessor):
    """Keeps each stream as the bytes of a `Stream`, which Spark checkpoints."""

    def __init__(
        self,
        model: Model | Mapping[str, Model],
        options: dict[str, Any],
        max_gap: int,
        emit: Iterable[str],
        *,
        by_time: bool,
    ) -> None:
        self._models = dict(model) if isinstance(model, Mapping) else model
        self._options = options
        self._max_gap = max_gap
        self._by_time = by_time
        self._emit = (emit,) if isinstance(emit, str) else tuple(emit)
        for name in self._emit:
            if name not in _EMITTED:
                raise unknown("type of row", name, _EMITTED)
        named = self._models if isinstance(self._models, dict) else {"": self._models}
        if not named:
            raise ValueError("the mapping of streams to models is empty")
        if not all(isinstance(name, str) and isinstance(one, Model) for name, one in named.items()):
            raise TypeError("model must be a Model, or a mapping of each stream's name, as text, to a Model")
        distinct = dict.fromkeys(named.values())
        # Starting one stream refuses bad options here on the driver, and not in a running query.
        self._settings = _settings(self._new(next(iter(distinct))))
        if "method" not in options:
            del self._settings["method"]  # a stream goes on with the one that it began with
        self.channels = tuple(dict.fromkeys(name for one in distinct for name in one.sensors + one.commands))
        # The channels whose values may be text.
        self.worded = {name for one in distinct for name in one.commands}
        self.worded |= {name for one in distinct for name, kind in one.kinds.items() if kind.states}

    def init(self, handle: StatefulProcessorHandle) -> None:
        self._state = handle.getValueState("stream", _STATE)

    def handleInputRows(self, key: Any, rows: Iterator[Any], timerValues: Any) -> Iterator[Row]:
        (name,) = key
        model = self._models.get(name) if isinstance(self._models, dict) else self._models
        if name is None or model is None:
            reason = "it names no stream" if name is None else "its stream has no model"
            yield from (_refused(name, row, reason) for row in rows)
            return
        stream = self._restored(name, model)
        entries = []
        names = model.sensors + model.commands
        places = [self.channels.index(channel) for channel in names]
        for row in rows:
            values = row.values
            try:
                entries.append(self._checked(stream, row, names, [values[i] for i in places]))
            except ValueError as error:
                yield _refused(name, row, str(error))
        for entry in in_order(entries, stream):
            stream.offer(entry)
        if not stream.in_parts:
            stream.offer(CLOSE)  # a row with one reading is a whole sample, until rows have shown otherwise
        runs = stream.advance_blocks()
        self._state.update((stream.to_bytes(),))
        for run in runs:
            yield from self._results(name, model, run)
        if "counters" in self._emit:
            counters = asdict(stream.counters) | {"held": stream.held}
            yield _row(
                stream=name,
                type="counters",
                index=stream.monitor.index,
                counters=counters,
                clock_offsets=stream.clock_offsets,
            )

    def _new(self, model: Model) -> Stream:
        return Stream(Monitor(model, **self._options), max_gap=self._max_gap)

    def _restored(self, name: str, model: Model) -> Stream:
        saved = self._state.get()
        if saved is None:
            return self._new(model)
        try:
            stream = Stream.from_bytes(saved[0], model)
            for option, value in _settings(stream).items():
                if value != self._settings.get(option, value):
                    raise ValueError(f"it was saved with {option}={value!r}, not {self._settings[option]!r}")
        except ValueError as error:
            raise ValueError(
                f"stream {quoted(name)} cannot go on from the checkpoint: {error}. "
                "To start afresh, use a new checkpoint location or a new name for the stream"
            ) from None
        return stream

    def _checked(self, stream: Stream, row: Row, names: tuple[str, ...], values: list[Any]) -> Entry:
        if row.corrupt is not None:
            raise ValueError("a value is not of its column's type")
        if (row.time if self._by_time else row.seq) is None:
            raise ValueError(f"it has no {'time' if self._by_time else 'seq'}, so its place is unknown")
        if None in values or row.words:
            given = {name: value for name, value in zip(names, values, strict=True) if value is not None}
            if words := dict(row.words or ()):
                given |= {name: words[name] for name in names if words.get(name) is not None}
                given = heeding_flags(given, (pair for pair in words.items() if pair[0] not in names))
            return stream.check(given, row.seq, row.time, None, row.session)
        p = len(stream.channels.sensors)
        return stream.check(values[:p], row.seq, row.time, values[p:], row.session)

    def _results(self, name: str, model: Model, run: Run) -> Iterator[Row]:
        block = run.block
        if "filtered" in self._emit and not run.blank:
            scores = block.score.tolist()
            in_alarm = (block.active.sum(axis=1) > 0).tolist()
            for k, fields in _estimates(block.filtered, block.rows.tolist()):
                yield _row(
                    stream=name,
                    type="filtered",
                    score=scores[k],
                    active=list(block.names(k, model.inputs)) if in_alarm[k] else [],
                    cleaned=block.cleaned[k],
                    expected=block.expected[k],
                    expected_std=block.expected_std[k],
                    **fields,
                )
        if "smoothed" in self._emit:
            ended = [Estimates.of(run.ended, model.n, model.m)] if run.ended else []
            for estimates in (*ended, block.smoothed):
                for _, fields in _estimates(estimates, range(len(estimates))):
                    yield _row(stream=name, type="smoothed", **fields)
        if "alarm" in self._emit:
            for event in block.events:
                fields = event_as_dict(event) | {"channels": list(event.channels)}
                yield _row(stream=name, type="alarm", **fields)


def _settings(stream: Stream) -> dict[str, Any]:
    names = ("window", "method", "false_alarm_rate", "adapt", "prune")
    options = {name: getattr(stream.monitor, name) for name in names}
    return options | {"max_gap": stream.max_gap}


def _row(**fields: Any) -> Row:
    return _Output(*map(fields.get, _COLUMNS))


def _estimates(estimates: Estimates, rows: Iterable[int]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield each of these rows with its columns. Arrow takes arrays whole, but lists number by number."""
    indices = estimates.index.tolist()
    times = estimates.time.tolist()
    for k in rows:
        fields = {
            "index": indices[k],
            "time": None if math.isnan(times[k]) else times[k],
            "x": estimates.x[k],
            "u": estimates.u[k],
            "x_std": estimates.x_std[k],
            "u_std": estimates.u_std[k],
            "probability": None if estimates.probability is None else estimates.probability[k],
        }
        yield k, fields


def _refused(name: str | None, row: Row, reason: str) -> Row:
    if row.corrupt is not None:
        reason = f"it could not be parsed: {quoted(row.corrupt, 200)}"
    return _row(stream=name, type="refused", time=row.time, reason=reason)
