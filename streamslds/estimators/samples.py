"""Checking what samples bring, and putting it in the form that the kernel takes."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamslds.estimators.channels import Channels, is_bad
from streamslds.estimators.forms import Forms
from streamslds.estimators.matrices import OwnMatrices, effects_of
from streamslds.estimators.unknown_commands import command_variance
from streamslds.kernel.jit import Matrix, Vector, compiled, ready
from streamslds.model import Model
from streamslds.model.continuous import sampled
from streamslds.support.arrays import LARGEST, Array


class Converted(NamedTuple):
    """Checked samples in the model's terms. Each array but `effects` has a row a sample.

    Attributes:
        raw: The readings as they were sent, then the commands.
        readings: The readings after their channels' kinds were applied, NaN where missing.
        values: The readings less their known part, then the known part of the state's change.
        known: The known part of the readings, from the offsets and the commands.
        commands: The commands in force. An unknown one is NaN here, and has its last value
            in `values`, or 0 if it has had none.
        effects: What a unit of each command, and in the last row the offsets, add to `values`.
    """

    raw: Array
    readings: Array
    values: Array
    known: Array
    commands: Array
    effects: Array

    def rows(self, part: slice) -> "Converted":
        """Return some of the samples."""
        return Converted(
            self.raw[part],
            self.readings[part],
            self.values[part],
            self.known[part],
            self.commands[part],
            self.effects,
        )


class Samples(NamedTuple):
    """A block of consecutive samples, the missing ones of any gap included.

    Attributes:
        first: The index of row 0.
        converted: Their readings and commands.
        times: NaN where there is none.
        rows: The rows of the samples that were given.
    """

    first: int
    converted: Converted
    times: Array
    rows: NDArray[np.int64]


class Transition(NamedTuple):
    """The step from one sample to the next: x' = A x + B u + drift + w, with w ~ N(0, Q)."""

    A: Array
    B: Array
    Q: Array
    drift: Array


class Intake:
    """Checks and converts the samples of one feed. It remembers the commands, and what the channels need.

    Its input is a table from `forms`, with a row a sample. A refused table changes nothing.
    """

    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"expected a Model, not a {type(model).__name__}")
        self.model = model
        self.forms, self._effects = _shared_by_feeds(model)
        self._channels = Channels([*map(model.kinds.get, model.sensors)], model.C @ model.x0 + model.y_offset)
        # For each command, the lowest and highest plausible value and the largest plausible step.
        self.command_limits = np.tile([-math.inf, math.inf, math.inf], (len(model.commands), 1))
        self._first_fault = ready(_first_fault)
        self._subtract_known = ready(_subtract_known)
        self.reset()

    @property
    def converts(self) -> bool:
        """Whether some sensor is a totaliser, an angle or reported on change."""
        return self._channels.converts

    def reset(self) -> None:
        """Forget every earlier sample."""
        self._last_known = np.full(len(self.model.commands), math.nan)
        self._in_force = self._last_known.copy()  # the same, but NaN while a command is unknown
        self._channels.reset()

    def check(self, raw: Array, *, numbered: bool = True) -> None:
        """Raise ValueError if these rows cannot be taken. Its message names the row if `numbered`."""
        place = self._first_fault(raw, self._last_known)
        if place < 0:
            return
        row, column = divmod(place, raw.shape[1])
        name = (self.model.sensors + self.model.commands)[column]
        value = raw[row, column]
        if math.isnan(value):
            problem = f"command {name!r} has had no value yet"
        else:
            subject = f"sensor {name!r} must read" if column < self.model.p else f"command {name!r} must be"
            problem = f"{subject} a finite number, at most {LARGEST:g} in size, not {value}"
        raise ValueError(f"row {row}: {problem}" if numbered else problem)

    def convert(self, raw: Array, own: OwnMatrices | None = None) -> Converted:
        """Take rows that have passed `check`, with the model's matrices or with their `own`."""
        count = len(raw)
        effects = self._effects if own is None else own.effects
        readings = raw[:, : raw.shape[1] - len(self._in_force)].copy()
        self._channels.convert(readings)
        values = np.empty((count, effects.shape[1]))
        known = np.empty(readings.shape)
        commands = np.empty((count, len(self._in_force)))
        self._subtract_known(
            values,
            known,
            commands,
            raw,
            readings,
            effects,
            self.command_limits,
            self._last_known,
            self._in_force,
        )
        return Converted(raw, readings, values, known, commands, effects)

    def as_read(self, cleaned: Array, samples: Converted) -> None:
        """Turn the cleaned readings of these samples back into totals and wrapped angles, in place.

        Call this once for every sample, in order.
        """
        self._channels.convert_back(cleaned, samples.raw, samples.readings)

    def transition(self, seconds: float) -> Transition:
        """Return a continuous-time plant's step of this length, under the commands in force."""
        assert self.model.continuous is not None
        step = sampled(self.model.continuous, seconds)
        Q = step.Q
        if (unknown := np.isnan(self._in_force)).any():
            Q = Q + step.B_command * (unknown * command_variance(self.model)) @ step.B_command.T
        return Transition(step.A, step.B, Q, step.B_command @ self._last_known + step.x_offset)

    def state(self) -> dict[str, Array]:
        """Return all that `restore` needs."""
        commands = {"commands": self._last_known, "commands_in_force": self._in_force}
        return commands | ({"channels": self._channels.state()} if self.converts else {})

    def restore(self, state: Mapping[str, Array]) -> None:
        """Take the `state` of an intake for the same model."""
        self._last_known[...] = state["commands"].reshape(self._last_known.shape)
        self._in_force[...] = state["commands_in_force"].reshape(self._in_force.shape)
        if self.converts:
            self._channels.restore(state["channels"])


@lru_cache(maxsize=64)
def _shared_by_feeds(model: Model) -> tuple[Forms, Array]:
    return Forms(model), effects_of(vars(model))


@compiled(Matrix, Vector)
def _first_fault(raw: Array, last_known: Array) -> int:
    """Return the flat index of a number that is too large or a command that has had no value, or else -1."""
    count, width = raw.shape
    for k in range(count):
        for i in range(width):
            if abs(raw[k, i]) > LARGEST:
                return k * width + i
    p = width - len(last_known)
    for j in range(len(last_known)):
        if (
            count > 0
            and math.isnan(last_known[j])
            and math.isnan(raw[0, p + j])
            and not is_bad(raw[0, p + j])
        ):
            return p + j
    return -1


@compiled(Matrix, Matrix, Matrix, Matrix, Matrix, Matrix, Matrix, Vector, Vector)
def _subtract_known(
    values: Array,
    known: Array,
    commands: Array,
    raw: Array,
    readings: Array,
    effects: Array,
    limits: Array,
    last_known: Array,
    in_force: Array,
) -> None:
    """Fill in the first three arrays, which are those of `Converted`, and bring the last two up to date."""
    p = readings.shape[1]
    offsets = effects[-1]
    for k in range(len(raw)):
        for i in range(len(offsets)):
            values[k, i] = offsets[i]
        for j in range(len(in_force)):
            command = raw[k, p + j]
            lowest, highest, largest_step = limits[j, 0], limits[j, 1], limits[j, 2]
            is_wild = command < lowest or command > highest or abs(command - last_known[j]) > largest_step
            if not (math.isnan(command) or is_wild):
                last_known[j] = in_force[j] = command
            elif is_wild or is_bad(command):
                if math.isnan(last_known[j]):
                    last_known[j] = 0.0
                in_force[j] = math.nan
            commands[k, j] = in_force[j]
            for i in range(len(offsets)):
                values[k, i] += effects[j, i] * last_known[j]
        for i in range(p):
            known[k, i] = -values[k, i]
            values[k, i] += readings[k, i]
