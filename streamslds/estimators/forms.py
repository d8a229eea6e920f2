"""The forms that a sample or a table of samples may take, read into rows of readings and then commands."""

import math
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from streamslds.model.kinds import BAD, ChannelKind
from streamslds.model.names import unknown
from streamslds.support.arrays import LARGEST, Array, numbers
from streamslds.support.tables import columns_of, time_column, unscaled

Readings = ArrayLike | Sequence[float | str | None] | Mapping[str, float | str | None] | None
Rows = ArrayLike | Sequence[Readings] | Mapping[str, ArrayLike]

UNKNOWN = BAD  # under its public name

_PLAIN_NUMBERS = frozenset({float, int, np.float64})


class Names(Protocol):
    """What reading a sample needs to know of the channels. A `Model` is one such."""

    @property
    def sensors(self) -> tuple[str, ...]: ...

    @property
    def commands(self) -> tuple[str, ...]: ...

    @property
    def kinds(self) -> Mapping[str, ChannelKind]: ...

    def state_value(self, name: str, word: str, /) -> float | None: ...


class Forms:
    """Reads arrays, lists, mappings, named tuples and data frames for one model. What is absent is NaN."""

    def __init__(self, model: Names) -> None:
        self._model = model
        self._sensor_count = len(model.sensors)
        self._channels = {name: i for i, name in enumerate(model.sensors + model.commands)}
        self._names = frozenset(self._channels)
        self._commands = {name: i for i, name in enumerate(model.commands)}
        self._blank = np.full(len(self._channels), math.nan)

    def row(self, y: Any, commands: Any) -> Array:
        """Return one sample's readings and commands."""
        model = self._model
        p = self._sensor_count
        row = self._blank.copy()
        named = {} if y is None else _named(y, model.sensors, self._channels)
        if named is None:
            self._fill_in_order(row[:p], y, model.sensors, "y", "sensor")
            if commands is None and model.commands:
                raise ValueError(
                    f"the model has commands ({', '.join(map(repr, model.commands))}): pass their values"
                )
        else:
            self._fill_by_name(row, named, self._channels, "sensor")
            if commands is not None and not np.isnan(row[p:]).all():
                raise ValueError("commands were given twice, in the sample and by keyword")
        if commands is None:
            return row
        if not model.commands and np.size(commands) and not isinstance(commands, Mapping):
            raise ValueError(
                "the model has no commands: B and D are for unknown inputs, B_command for known ones"
            )
        named = _named(commands, model.commands, self._commands)
        if named is None:
            self._fill_in_order(row[p:], commands, model.commands, "commands", "command")
        else:
            self._fill_by_name(row[p:], named, self._commands, "command")
        return row

    def time_in(self, y: Any) -> Any:
        """Return the time that a sample brings among its named values, or None."""
        named = _named(y, self._model.sensors, self._channels)
        if named is None or self._names.issuperset(named.keys()):
            return None
        label = self._time_label(named.keys())
        return None if label is None else unscaled(label, named[label])

    def times_in(self, Y: Any) -> Any:
        """Return the times that a table, or its rows, bring under a name, or None."""
        if isinstance(Y, list | tuple):
            return [self.time_in(y) for y in Y] if Y and self.time_in(Y[0]) is not None else None
        columns = _labelled(Y) or {}
        label = self._time_label(columns)
        return None if label is None else unscaled(label, columns[label])

    def table(self, Y: Any, commands: Any) -> Array:
        """Return a new array with the `row` of each sample."""
        p = self._sensor_count
        c = len(self._commands)
        if type(Y) is np.ndarray and Y.dtype.kind == "f" and Y.shape[1:] == (p,):
            if commands is None and not c:
                return Y.astype(np.float64, order="C")
            if type(commands) is np.ndarray and commands.dtype.kind == "f" and commands.shape == (len(Y), c):
                return np.concatenate((Y, commands), axis=1, out=np.empty((len(Y), p + c)))
        with suppress(ValueError, TypeError):  # Row by row, the error can say which row it is.
            if (table := self._by_column(Y, commands)) is not None:
                return table
        samples = rows_of("Y", Y, None)
        table = np.empty((len(samples), len(self._channels)))
        their_commands = rows_of("commands", commands, len(samples))
        for k, y in enumerate(samples):
            try:
                table[k] = self.row(y, their_commands[k])
            except ValueError as error:
                raise ValueError(f"row {k}: {error}") from None
        return table

    def _time_label(self, labels: Iterable[Any]) -> str | None:
        return time_column(label for label in labels if label not in self._channels)

    def _by_column(self, Y: Any, commands: Any) -> Array | None:
        """Return the table if it holds nothing but numbers, in the right shape."""
        p = self._sensor_count
        c = len(self._commands)
        if columns := _labelled(Y):
            columns.pop(self._time_label(columns), None)
        left = _numeric(columns or Y, p, self._channels)
        if left is None:
            return None
        if commands is None:
            return left.astype(np.float64, order="C") if left.shape[1] == p + c else None
        right = _numeric(commands, c, self._commands)
        if right is None or len(right) != len(left) or not np.isnan(left[:, p:]).all():
            return None
        table = np.empty((len(left), p + c))
        table[:, :p] = left[:, :p]
        table[:, p:] = right
        return table

    def _fill_in_order(self, out: Array, values: Any, names: Sequence[str], label: str, kind: str) -> None:
        """Copy values that stand in the order of the `names`. The last two arguments are for messages."""
        if _are_plain(values, len(names)):
            try:
                out[:] = values
                return
            except OverflowError:
                pass  # A whole number is too large for float64, which `numbers` will say.
        if isinstance(values, np.ndarray) and values.dtype.kind in "OU":
            values = values.tolist()
        if isinstance(values, list | tuple) and len(values) == len(names):
            values = [self._number_of_state(name, value) for name, value in zip(names, values, strict=True)]
        array = np.atleast_1d(numbers(label, values, missing=True))
        if array.shape not in ((len(names),), (len(names), 1)):
            raise ValueError(
                f"{label} must have {len(names)} values, one a {kind}, not the shape {array.shape}"
            )
        out[:] = array.ravel()

    def _fill_by_name(self, out: Array, values: Any, columns: Mapping[str, int], kind: str) -> None:
        for name, value in values.items():
            if name not in columns:
                if columns is self._channels and name == self._time_label(values.keys()):
                    continue
                raise unknown(kind, name, list(columns))
            if type(value) is not float and not (type(value) in _PLAIN_NUMBERS and abs(value) <= LARGEST):
                value = numbers(repr(name), self._number_of_state(name, value), missing=True)
                if value.ndim:
                    raise ValueError(f"{name!r} must be one number, not {reprlib.repr(value.tolist())}")
            out[columns[name]] = value

    def _number_of_state(self, name: str, value: Any) -> Any:
        """Return the number of a text state, and any other value as it is."""
        if not isinstance(value, str):
            return value
        if (number := self._model.state_value(name, value)) is not None:
            return number
        if name in self._model.kinds and self._model.kinds[name].states:
            raise unknown(f"state of {name!r}:", value, list(self._model.kinds[name].states))
        return value


def rows_of(name: str, table: Any, count: int | None) -> Sequence[Any]:
    """Return the rows of an array, a list, a mapping of columns or a data frame."""
    if table is None and count is not None:
        return [None] * count
    columns = _labelled(table)
    try:
        if columns is None:
            rows = list(table.to_numpy() if hasattr(table, "to_numpy") else table)
        else:
            rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    except TypeError:
        raise ValueError(f"{name} must have one row a sample, not be {reprlib.repr(table)}") from None
    except ValueError:
        raise ValueError(f"the columns of {name} differ in length") from None
    if count is not None and len(rows) != count:
        raise ValueError(f"{name} must have one entry for each of the {count} samples, not {len(rows)}")
    return rows


def _are_plain(values: Any, count: int) -> bool:
    """Tell whether these are so many ordinary numbers, which need no reading."""
    if type(values) is np.ndarray:
        return values.shape == (count,) and values.dtype.kind == "f"
    return (
        type(values) in (list, tuple)
        and len(values) == count
        and _PLAIN_NUMBERS.issuperset(map(type, values))
    )


def _labelled(table: Any) -> dict[Any, Any] | None:
    """Return a table's columns, unless they are merely numbered."""
    columns = columns_of(table)
    if columns is None or isinstance(table, Mapping) or any(isinstance(label, str) for label in columns):
        return columns
    return None


def _numeric(table: Any, width: int, places: Mapping[str, int]) -> Array | None:
    """Return a table of numbers: `width` columns in order, or one for each of `places` if they have names."""
    columns = _labelled(table)
    if columns is not None:
        if not columns or not columns.keys() <= places.keys():
            return None
        arrays = {places[name]: numbers(name, column, missing=True) for name, column in columns.items()}
        (count,), *others = {array.shape for array in arrays.values()}
        out = np.full((count, len(places)), math.nan)
        for place, array in arrays.items():
            out[:, place] = array
        return None if others else out
    if isinstance(table, list | tuple) and not {list, tuple, np.ndarray, float, int}.issuperset(
        map(type, table)
    ):
        return None
    array = numbers("", table, missing=True) if isinstance(table, np.ma.MaskedArray) else np.asarray(table)
    if array.dtype.kind not in "fiub" or not array.ndim:
        return None
    fits = array.shape[1:] in ((width,), (width, 1)) or (array.ndim, width) == (1, 1)
    return array.reshape(len(array), width) if fits else None


def _named(values: Any, order: Sequence[str], places: Mapping[str, int]) -> Any:
    """Return a sample as something with `items`, or None if its values stand in the model's `order`."""
    if type(values) in (np.ndarray, list, tuple):
        return None
    if type(values) is dict or isinstance(values, Mapping):
        return values
    if hasattr(values, "keys"):  # a pandas row
        return None if list(values.keys()) == list(range(len(values))) else values
    labels = values.dtype.names if isinstance(values, np.void) else getattr(values, "_fields", None)
    if not labels:
        return None
    # A named tuple's fields need not be the channels' names: pandas renames those that are no identifiers.
    if len(labels) == len(order) and all(
        a == b or a not in places for a, b in zip(labels, order, strict=True)
    ):
        return dict(zip(order, values, strict=True))
    return dict(zip(labels, values, strict=True))
