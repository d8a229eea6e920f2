"""What `identify` was given, checked and read into tables of numbers."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamslds.estimators.clock import Clock, period
from streamslds.estimators.schedule import MAX_GAP, schedule
from streamslds.model.kinds import ChannelKind, state_values
from streamslds.model.names import channel_names
from streamslds.support.arrays import Array, numbers
from streamslds.support.tables import columns_of, time_column, unscaled

MAX_CHANNELS = 500
# This many empty rows end a record: filling a longer gap would only feed the fit its own guesses.
LONG_GAP = 10


class Given(NamedTuple):
    """The records as tables of sensors and then commands, the `kinds` of their text, and their period.

    For each row of a table, `rows` has its number in the record as it was given, and `times` its time, if
    the log has times. A row that fills a gap has the number and the time of the row before the gap.
    """

    tables: list[Array]
    sensors: tuple[str, ...]
    commands: tuple[str, ...]
    kinds: dict[str, ChannelKind]
    dt: float | None
    rows: list[NDArray[np.intp]]
    times: list[Array] | None


def read_given(Y: Any, sensors: Iterable[str] | None, commands: Any, dt: float | None, hold: bool) -> Given:
    """Check the arguments of `identify`. With `hold`, the rows that a time column skips are all kept."""
    records = _records(Y)
    labels = ["Y"] if len(records) == 1 else [f"record {i} of Y" for i in range(len(records))]
    times = _take_times(records) if sensors is None else None
    sensor_names, readings = _readings(records, labels, sensors)
    command_names, orders = _commands(commands, len(records))
    if shared := set(sensor_names) & set(command_names):
        raise ValueError(f"{min(shared)!r} names both a sensor and a command")
    names, p = sensor_names + command_names, len(sensor_names)
    if len(names) > MAX_CHANNELS:
        raise ValueError(
            f"the log has {len(names)} channels, and at most {MAX_CHANNELS} can be identified; "
            "each row of Y must be a sample"
        )
    columns = [[*left, *right] for left, right in zip(readings, orders, strict=True)]
    found = {name: _states([record[j] for record in columns]) for j, name in enumerate(names)}
    kinds = {name: ChannelKind(states=states) for name, states in found.items() if states}
    tables = []
    for label, record in zip(labels, columns, strict=True):
        titles = [f"{name!r} of {label}" for name in sensor_names] + [f"command {c!r}" for c in command_names]
        arrays = [_numbers(*each) for each in zip(titles, record, found.values(), strict=True)]
        if any(array.ndim != 1 or array.shape != arrays[0].shape for array in arrays[:p]):
            raise ValueError(f"{label} must map each name to a column, all of one length")
        for title, array in zip(titles[p:], arrays[p:], strict=True):
            if array.shape != arrays[0].shape:
                raise ValueError(f"{title} must have shape {arrays[0].shape}, not {array.shape}")
            if len(array) and np.isnan(array).all():
                raise ValueError(f"{title} has no value in a record")
        tables.append(np.column_stack(arrays))
    rows = [np.arange(len(table)) for table in tables]
    if times is not None:
        dt = dt or period(max(times, key=len))
        for i, table in enumerate(tables):
            tables[i], rows[i] = _on_grid(table, times[i], dt, MAX_GAP if hold else LONG_GAP + 1)
            times[i] = times[i][rows[i]]
    return Given(tables, sensor_names, command_names, kinds, dt, rows, times)


def held(table: Array) -> Array:
    """Return a table with each missing value replaced by the last before it, or else by the first."""
    if not table.size:
        return table
    seen = ~np.isnan(table)
    rows = np.maximum.accumulate(np.where(seen, np.arange(len(table))[:, None], seen.argmax(axis=0)))
    return np.take_along_axis(table, rows, axis=0)


def _records(Y: Any) -> list[Any]:
    """Return each record as a dict of columns, or as it is if it has no labels."""
    try:
        several = isinstance(Y, list | tuple) and len(Y) > 0
        several = several and (columns_of(Y[0]) is not None or np.ndim(Y[0]) == 2)
    except ValueError:
        raise ValueError("Y has rows of different lengths") from None
    records = [(record, columns_of(record)) for record in (Y if several else [Y])]
    headers = [list(columns) for _, columns in records if columns is not None]
    if any(header != headers[0] for header in headers):
        raise ValueError("the records in Y must have the same columns in the same order")
    return [record if columns is None else columns for record, columns in records]


def _take_times(records: list[Any]) -> list[Array] | None:
    """Remove the records' time column, if they have one. Return it in seconds, if it always rises."""
    name = time_column(records[0]) if all(isinstance(record, dict) for record in records) else None
    if name is None or len(records[0]) == 1:
        return None
    first = np.asarray(records[0][name])
    if first.ndim != 1 or (first.dtype.kind in "fiu" and (first[1:] < first[:-1]).sum() > 0.1 * len(first)):
        return None  # a reading with such a name, as a temperature t
    columns = [unscaled(name, record.pop(name)) for record in records]
    try:
        times = [schedule(Clock(None), column, len(column)).times for column in columns]
    except ValueError:
        return None
    return times if max(map(len, times)) > 1 and not np.isnan(np.concatenate(times)).any() else None


def _on_grid(table: Array, times: Array, dt: float, longest: int) -> tuple[Array, NDArray[np.intp]]:
    """Return the table with empty rows, at most `longest` together, where its times show a gap.

    Also return for each of its rows the last row of the old table up to there.
    """
    if len(times) != len(table):
        raise ValueError("Y must map each name to a column, all of one length")
    rows = Clock(dt).take_many(times).clip(max=longest + 1).cumsum() - 1
    out = np.full((rows.max(initial=-1) + 1, table.shape[1]), np.nan)
    out[rows] = table
    return out, np.searchsorted(rows, np.arange(len(out)), side="right") - 1


def _readings(records: list[Any], labels: list[str], sensors: Any) -> tuple[tuple[str, ...], list[list[Any]]]:
    """Return the sensors' names, which a data frame or a mapping may supply, and each record's columns."""
    header = next((list(record) for record in records if isinstance(record, dict)), None)
    if sensors is None and header and all(isinstance(name, str) for name in header):
        sensors = header
    columns: list[list[Any]] = []
    for label, record in zip(labels, records, strict=True):
        if isinstance(record, dict) and record:
            # Names that the record has pick their columns; others rename the columns in order.
            chosen = sensors if isinstance(sensors, list | tuple) and set(sensors) <= set(record) else record
            columns.append([record[name] for name in chosen])
        else:
            table = numbers(label, record, missing=True)
            table = table[:, None] if table.ndim == 1 else table
            if table.ndim != 2 or not table.shape[1]:
                raise ValueError(
                    f"{label} must have a row a sample and a column a sensor, not shape {table.shape}"
                )
            columns.append(list(table.T))
        if len(columns[-1]) != len(columns[0]):
            raise ValueError(f"{label} has {len(columns[-1])} columns, but record 0 has {len(columns[0])}")
    p = len(columns[0])
    if not p or (isinstance(sensors, list | tuple) and len(sensors) != p):
        raise ValueError(f"sensors has {len(sensors)} names, but Y has {p or len(header or ())} columns")
    return channel_names("sensors", sensors, p, "y"), columns


def _commands(commands: Any, count: int) -> tuple[tuple[str, ...], list[list[Any]]]:
    """Return the commands' names and each record's columns."""
    if commands is None:
        return (), [[] for _ in range(count)]
    given: list[Any] = [
        columns_of(one) for one in (commands if isinstance(commands, list | tuple) else [commands])
    ]
    if any(one is None for one in given):
        raise TypeError("commands must map each command's name to its column, one such mapping a record")
    if len(given) != count:
        raise ValueError(f"commands covers {len(given)} records, but Y has {count}")
    names = channel_names("commands", list(given[0]), len(given[0]), "c")
    for one in given:
        if set(one) != set(names):
            raise ValueError(f"every record must have the same commands, not {list(names)} and {list(one)}")
    return names, [[one[name] for name in names] for one in given]


def _states(columns: list[Any]) -> dict[str, float] | None:
    """Return the numbers of a channel's words, if it holds text states."""
    texts = [column for column in columns if getattr(getattr(column, "dtype", 0), "kind", "O") not in "fiub"]
    cells = [cell for column in texts if isinstance(column, Iterable) for cell in column]
    return state_values({cell for cell in cells if isinstance(cell, str)})


def _numbers(title: str, column: Any, states: Mapping[str, float] | None) -> Array:
    if states:
        column = [states[cell.strip()] if isinstance(cell, str) else cell for cell in column]
    return numbers(title, column, missing=True)
