"""Checking what samples bring, and putting it in the form that the kernel takes."""

import math
import struct
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamslds.estimators import channels
from streamslds.estimators.forms import Forms, rows_of
from streamslds.kernel.jit import Matrix, Vector, compiled, ready
from streamslds.kernel.window import System
from streamslds.model import ChannelKind, Model
from streamslds.model.continuous import Dynamics, sampled
from streamslds.model.names import unknown
from streamslds.support.arrays import LARGEST, Array, covariance, shaped

Matrices = Mapping[str, ArrayLike]

_VARYING = (*"ABCDQRS", "B_command", "D_command", "x_offset", "y_offset")
_FLOAT64 = np.dtype(np.float64)
_PLAIN_NUMBERS = frozenset({float, int, np.float64})


class Samples(NamedTuple):
    """Consecutive checked samples, a row each, the missing ones of any gap included.

    Attributes:
        first: The index of row 0.
        readings: The readings in the model's terms, NaN where missing.
        values: The readings less their known part, then the known part of the state's change.
        known: The known part of the readings.
        times: NaN where there is none.
        rows: Where the samples that were given stand.
        raw: The readings as they were sent, then the commands.
    """

    first: int
    readings: Array
    values: Array
    known: Array
    times: Array
    rows: NDArray[np.int64]
    raw: Array


class Transition(NamedTuple):
    """The step from one sample to the next: x' = A x + B u + drift + w, with w ~ N(0, Q)."""

    A: Array
    B: Array
    Q: Array
    drift: Array


class OwnMatrices(NamedTuple):
    """A sample's checked stand-ins: the effects of its commands and offsets, and its `System` if it differs.

    `sets_step` tells whether they say how the state moves to the next sample.
    """

    effects: Array
    system: System | None
    sets_step: bool


class Intake:
    """Reads the samples of one feed. It remembers the held commands and what the channels' kinds need.

    `load` puts a sample in `raw`, and `convert` takes it from there to `readings` and `values`. Those arrays
    serve again for the next sample. A refused sample changes nothing that is remembered.
    """

    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"expected a Model, not a {type(model).__name__}")
        p, c = model.p, len(model.commands)
        self.model, (self.forms, self._effects, self._plan, self._no_memory) = model, _constants(model)
        self.converts = len(self._plan) > 0
        self._values_of = ready(_values_of)
        if self.converts:
            self._convert, self._convert_back = ready(channels.convert), ready(channels.convert_back)

        self._bytes = bytearray(8 * (p + c))
        self.raw, self.readings, self.values = np.frombuffer(self._bytes), np.empty(p), np.empty(p + model.n)
        self._raw_row, self.one_row = (
            self.raw[None],
            (self.readings[None], self.values[None], np.empty((1, p))),
        )
        self._y_view, self._shape, self._orders_view, self._orders_shape = (
            self.raw[:p],
            (p,),
            self.raw[p:],
            (c,),
        )
        self._y, self._orders, self._whole = _Slot.of(0, p), _Slot.of(p, p + c), _Slot.of(0, p + c)
        self._absent = dict.fromkeys(model.sensors + model.commands, math.nan)
        self.reset()

    def reset(self) -> None:
        """Forget every earlier sample."""
        self.commands = np.full(len(self.model.commands), math.nan)
        self._memory = self._no_memory.copy()

    def load(self, y: Any, commands: Any) -> Any:
        """Put a sample, in any form, in `raw`. Return the time that it brings under a name, if any."""
        # The commonest form comes first, with no call.
        if type(y) is np.ndarray and y.dtype is _FLOAT64 and y.shape == self._shape:
            self._y_view[...] = y
        elif type(y) is dict and commands is None:
            if self._fill(self._whole, [*(self._absent | y).values()]):
                return None
            return self._load_with_care(y, commands)
        elif not self._fill(self._y, y):
            return self._load_with_care(y, commands)
        if (
            type(commands) is np.ndarray
            and commands.dtype is _FLOAT64
            and commands.shape == self._orders_shape
        ):
            self._orders_view[...] = commands
        elif self._orders_shape[0] if commands is None else not self._fill(self._orders, commands):
            return self._load_with_care(y, commands)
        return None

    def convert(self, own: OwnMatrices | None = None) -> None:
        """Take the sample in `raw`, or refuse it."""
        raw, (readings, values, known) = self._raw_row, self.one_row
        effects = self._effects if own is None else own.effects
        if self.converts:
            self._take(raw, effects, readings, values, known, numbered=False)
        elif not self._values_of(raw, raw, self.commands, effects, readings, values, known):
            self.check(raw, numbered=False)

    def convert_block(self, raw: Array) -> tuple[Array, Array, Array]:
        """Take the rows of a table that `forms` made, or refuse them all. Return them as in `Samples`."""
        readings, values = np.empty((len(raw), self.model.p)), np.empty((len(raw), len(self.values)))
        known = np.empty(readings.shape)
        self._take(raw, self._effects, readings, values, known, numbered=True)
        return readings, values, known

    def check(self, raw: Array, *, numbered: bool = True) -> None:
        """Raise the error that taking these rows would."""
        model, row, problem = self.model, 0, None
        if (huge := np.abs(raw) > LARGEST).any():
            row, i = np.argwhere(huge)[0]
            name = (model.sensors + model.commands)[i]
            subject = f"sensor {name!r} must read" if i < model.p else f"command {name!r} must be"
            problem = f"{subject} a finite number, at most {LARGEST:g} in size, not {raw[row, i]}"
        elif len(raw) and (unset := np.isnan(raw[0, model.p :]) & np.isnan(self.commands)).any():
            problem = f"command {model.commands[unset.argmax()]!r} has had no value yet"
        if problem:
            raise ValueError(f"row {row}: {problem}" if numbered else problem)

    def as_read(self, cleaned: Array, samples: Samples | None = None) -> None:
        """Turn the cleaned readings of the last sample, or of `samples`, into totals and wrapped angles.

        `cleaned` is changed in place. Call this once for every sample, if the intake `converts`.
        """
        raw, readings = (
            (self._raw_row, self.one_row[0]) if samples is None else (samples.raw, samples.readings)
        )
        rows = np.array(cleaned, dtype=np.float64, order="C", ndmin=2)
        if rows.shape != readings.shape:
            raise ValueError(f"cleaned must have the shape {readings.shape}, not {rows.shape}")
        self._convert_back(self._plan, self._memory, raw, readings, rows)
        cleaned[...] = rows.reshape(cleaned.shape)

    def own(self, matrices: Matrices) -> OwnMatrices:
        """Check one sample's stand-ins for the model's matrices."""
        use = {name: getattr(self.model, name) for name in _VARYING}
        for name, value in _mapping(matrices).items():
            if name not in use:
                raise unknown("matrix", name, _VARYING)
            if name in ("Q", "R"):
                use[name] = covariance(name, value, len(use[name]), definite=name == "R")
            else:
                use[name] = shaped(name, value, use[name].shape)
        system = System.of(use) if matrices.keys() & set("ABCDQRS") else None
        return OwnMatrices(_effects(use), system, bool(matrices.keys() & {*Dynamics._fields, "S"}))

    def own_of_each(self, matrices: Matrices | None, count: int) -> list[OwnMatrices | None]:
        """Do as `own` for `count` samples. `matrices` holds, for each name, one value a sample."""
        columns = {name: rows_of(name, value, count) for name, value in _mapping(matrices or {}).items()}
        each: list[OwnMatrices | None] = [None] * count
        for k in range(count if columns else 0):
            try:
                each[k] = self.own({name: column[k] for name, column in columns.items()})
            except ValueError as error:
                raise ValueError(f"row {k}: {error}") from None
        return each

    def transition(self, seconds: float) -> Transition:
        """Return a continuous-time plant's step of this length, at the held commands."""
        assert self.model.continuous is not None
        step = sampled(self.model.continuous, seconds)
        return Transition(step.A, step.B, step.Q, step.B_command @ self.commands + step.x_offset)

    def state(self) -> dict[str, Array]:
        """Return all that `restore` needs."""
        return {"commands": self.commands} | ({"channels": self._memory} if self.converts else {})

    def restore(self, state: Mapping[str, Array]) -> None:
        """Take the `state` of an intake for the same model."""
        for name, array in self.state().items():
            array[...] = state[name].reshape(array.shape)

    def _fill(self, slot: "_Slot", values: Any) -> bool:
        """Copy a list of plain numbers into a part of `raw`. Return False for any other form."""
        if type(values) not in (list, tuple) or not _PLAIN_NUMBERS.issuperset(map(type, values)):
            return False
        try:
            slot.pack(self._bytes, slot.offset, *values)
        except (struct.error, OverflowError):
            return False
        return True

    def _load_with_care(self, y: Any, commands: Any) -> Any:
        self.raw[...] = self.forms.row(y, commands)
        return self.forms.time_in(y)

    def _take(
        self, raw: Array, effects: Array, readings: Array, values: Array, known: Array, *, numbered: bool
    ) -> None:
        rows, memory = raw, self._memory
        if self.converts:
            rows, memory = raw.copy(), memory.copy()
            self._convert(self._plan, memory, rows)
        # A totaliser's first reading leaves no trace in the rows, so the size is judged on what was sent.
        if not self._values_of(raw, rows, self.commands, effects, readings, values, known):
            self.check(raw, numbered=numbered)
        self._memory = memory


class _Slot(NamedTuple):
    """A part of the intake's row: where its bytes start, and the function that writes numbers there."""

    offset: int
    pack: Callable[..., None]

    @classmethod
    @lru_cache(maxsize=256)
    def of(cls, start: int, stop: int) -> "_Slot":
        return cls(8 * start, struct.Struct(f"={stop - start}d").pack_into)


@compiled(Matrix, Matrix, Vector, Matrix, Matrix, Matrix, Matrix)
def _values_of(
    raw: Array, rows: Array, held: Array, effects: Array, readings: Array, values: Array, known: Array
) -> bool:
    """Fill in the readings and values of `rows`, which is `raw` in the model's terms, and hold its commands.

    Return False, with nothing changed, if a number is too large or a command has had no value.
    """
    p, c, fine = readings.shape[1], len(held), True
    for k in range(len(raw)):
        for i in range(p + c):
            fine &= not abs(raw[k, i]) > LARGEST
    for j in range(c if len(raw) else 0):
        fine &= not (math.isnan(raw[0, p + j]) and math.isnan(held[j]))
    if not fine:
        return False
    for k in range(len(rows)):
        for j in range(c):
            if not math.isnan(rows[k, p + j]):
                held[j] = rows[k, p + j]
        for i in range(values.shape[1]):
            values[k, i] = effects[c, i]
        for j in range(c):
            for i in range(values.shape[1]):
                values[k, i] += effects[j, i] * held[j]
        for i in range(p):
            readings[k, i], known[k, i] = rows[k, i], -values[k, i]
            values[k, i] += rows[k, i]
    return True


@lru_cache(maxsize=64)
def _constants(model: Model) -> tuple[Forms, Array, Array, Array]:
    """Return what a model's intakes share: the forms, the effects, and the channels' plan and memory."""
    kinds = [model.kinds.get(name, ChannelKind()) for name in model.sensors]
    plan = channels.plan_of(kinds, model.C @ model.x0 + model.y_offset)
    return Forms(model), _effects(vars(model)), plan, channels.fresh_memory(plan)


def _effects(matrices: Mapping[str, Array]) -> Array:
    """Return what each command, and last the offsets, add to a sample's values."""
    readings = np.vstack([matrices["D_command"].T, matrices["y_offset"]])
    return np.ascontiguousarray(
        np.hstack([-readings, np.vstack([matrices["B_command"].T, matrices["x_offset"]])])
    )


def _mapping(matrices: Any) -> Matrices:
    if not isinstance(matrices, Mapping):
        raise TypeError('matrices must be a mapping such as {"A": ...}')
    return matrices
