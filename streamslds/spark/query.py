"""The query: a user's columns, checked and grouped by stream."""

import os
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from pyspark.sql import Column, DataFrame, functions, types

from streamslds.feed.quality import flag_owner
from streamslds.methods import Method
from streamslds.model import Model
from streamslds.spark.processor import OUTPUT, Processor
from streamslds.support.text import listed, quoted

# Where Spark's JSON and CSV readers put a record that they could not parse.
_CORRUPT = "_corrupt_record"
_RESERVED = ("stream", "time", "seq", "session", _CORRUPT)


def monitor_streams(
    samples: DataFrame,
    model: Model | Mapping[str, Model],
    *,
    window: int = 30,
    method: str | Method | None = None,
    false_alarm_rate: float = 1e-4,
    max_gap: int = 1000,
    emit: Iterable[str] = ("filtered", "smoothed", "alarm"),
    adapt: bool = True,
    prune: bool = True,
) -> DataFrame:
    """Run one `Monitor` for each stream, and return its estimates and alarms as rows to append.

    The session needs the RocksDB state store. docs/spark.md describes the rows.

    Args:
        samples: A row a sample, with the columns `stream`; `time` (seconds or a timestamp), `seq` or
            both; optionally `session`; and one for each sensor and command. Null is a missing reading.
        model: The model of every stream, or a mapping of each stream's name to its model.
        window, method, false_alarm_rate, adapt, prune: As for `Monitor`, whose own method is the default.
        max_gap: As for `Stream`.
        emit: Which of "filtered", "smoothed", "alarm" and "counters" rows are wanted. A sample that
            cannot be used always gives a "refused" row.
    """
    if not isinstance(samples, DataFrame):
        raise TypeError(f"samples must be a Spark DataFrame, not a {type(samples).__name__}")
    options: dict[str, Any] = {
        "window": window,
        "false_alarm_rate": false_alarm_rate,
        "adapt": adapt,
        "prune": prune,
    }
    if method is not None:
        options["method"] = method
    _choose_python(samples)
    processor = Processor(model, options, max_gap, emit, by_time="time" in samples.columns)
    grouped = _selected(samples, processor.channels, processor.worded).groupBy("stream")
    return grouped.transformWithState(processor, OUTPUT, outputMode="Append", timeMode="None")


def _choose_python(samples: DataFrame) -> None:
    """On one machine, run the workers in this Python, and not in whichever `python3` is on the PATH."""
    with suppress(AttributeError):  # a session of Spark Connect has no context
        context = samples.sparkSession.sparkContext
        if "PYSPARK_PYTHON" not in os.environ and str(context.master).startswith("local"):
            context.pythonExec = sys.executable


def _selected(samples: DataFrame, channels: tuple[str, ...], worded: set[str]) -> DataFrame:
    """Return the columns that the processor reads, with casts that no value can make fail."""
    names = samples.columns
    if taken := [name for name in channels if name in _RESERVED]:
        raise ValueError(f"the model has a channel named {quoted(taken[0])}, a column with its own meaning")
    if absent := [name for name in ("stream", *channels) if name not in names]:
        raise ValueError(f"samples has no column {listed(absent)}; it has {listed(names)}")
    if "time" not in names and "seq" not in names:
        raise ValueError("samples needs a column 'time' or 'seq', because Spark keeps no order among rows")
    if twice := [name for name in (*_RESERVED, *channels) if names.count(name) > 1]:
        raise ValueError(f"samples has more than one column {listed(twice)}")
    kinds = {field.name: field.dataType for field in samples.schema.fields}

    def column(name: str | None, to: str, wanted: str, *allowed: type) -> Column:
        if name is None or name not in names:
            return functions.lit(None).cast(to)
        if not isinstance(kinds[name], allowed):
            raise ValueError(f"column {quoted(name)} must hold {wanted}, not {kinds[name].simpleString()}")
        own = functions.col(f"c{names.index(name)}")
        if isinstance(kinds[name], types.TimestampNTZType):  # as UTC, whatever the session's zone
            epoch = functions.expr("TIMESTAMP_NTZ '1970-01-01 00:00:00'")
            return functions.timestamp_diff("MICROSECOND", epoch, own) / 1e6
        return own.cast(to)

    label = ("string", "text or whole numbers", types.StringType, types.IntegralType)
    clock = (types.NumericType, types.TimestampType, types.TimestampNTZType)
    numeric = (types.NumericType, types.BooleanType)
    states = [name for name in channels if name in worded and isinstance(kinds[name], types.StringType)]
    values = [column(None if name in states else name, "double", "numbers", *numeric) for name in channels]
    flags = [name for name in kinds if name not in channels and flag_owner(name) in channels]
    words = [
        part
        for name in states + flags
        for part in (
            functions.lit(name),
            column(name, "string", "text or numbers", types.StringType, *numeric),
        )
    ]
    # Columns go by position, since Spark reads dots in a name as a path and ignores its case.
    return samples.toDF(*(f"c{i}" for i in range(len(names)))).select(
        column("stream", *label).alias("stream"),
        column("time", "double", "seconds or timestamps", *clock).alias("time"),
        column("seq", "long", "whole numbers", types.IntegralType).alias("seq"),
        column("session", *label).alias("session"),
        column(_CORRUPT, *label).alias("corrupt"),
        functions.array(*values).alias("values"),
        (functions.create_map(*words) if words else column(None, "map<string,string>", "")).alias("words"),
    )
