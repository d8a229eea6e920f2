"""The immutable `Model`."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from streamslds.formats.atomic import atomic_write
from streamslds.model import document
from streamslds.model.calibration import Calibration
from streamslds.model.continuous import Dynamics, sampled, system_fields
from streamslds.model.info import NO_INFO, ChannelInfo, checked_infos
from streamslds.model.kinds import ChannelKind, checked_kinds, usual_state
from streamslds.model.levels import Levels
from streamslds.model.names import channel_names, positions, unknown
from streamslds.support.arrays import Array, covariance, numbers, positive, shaped


class Model:
    """A linear plant with unknown, mostly zero inputs u and known commands c.

        x[k+1] = A x[k] + B u[k] + B_command c[k] + x_offset + w[k]      w ~ N(0, Q)
        y[k]   = C x[k] + D u[k] + D_command c[k] + y_offset + v[k]      v ~ N(0, R),  cov(w, v) = S

    Omitted matrices and offsets are zero. The state at the first sample is N(x0, P0), by default
    N(0, I). `Q`, `R` and `P0` may be a number (a multiple of I) or a vector (a diagonal); `R` must be
    positive definite, the others may be singular. `dt` is the sample period in seconds.

    `states`, `inputs`, `sensors` and `commands` are the names of x, u, y and c. `calibration` is what
    `identify` measured of the alarms on a real log; a model without one is taken as exact.

    `kinds` maps the name of each channel that is no plain reading, such as a totaliser or an angle, to
    its `ChannelKind`. `channels` maps a channel's name to its `ChannelInfo`: its unit, range and so on.
    `continuous` is the plant before it was sampled; `from_continuous` sets it.

    >>> Model(A=[[0.9]], C=[[1], [1]], Q=0.01, R=1, sensors=["a", "b"]).with_sensor_attacks().inputs
    ('a', 'b')
    """

    A: Array
    B: Array
    C: Array
    D: Array
    Q: Array
    R: Array
    S: Array
    x0: Array
    P0: Array
    B_command: Array
    D_command: Array
    x_offset: Array
    y_offset: Array
    dt: float | None
    states: tuple[str, ...]
    sensors: tuple[str, ...]
    inputs: tuple[str, ...]
    commands: tuple[str, ...]
    calibration: Calibration | None
    kinds: Mapping[str, ChannelKind]
    continuous: Dynamics | None
    channels: Mapping[str, ChannelInfo]

    def __init__(
        self,
        *,
        A: ArrayLike,
        C: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        B: ArrayLike | None = None,
        D: ArrayLike | None = None,
        S: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        B_command: ArrayLike | None = None,
        D_command: ArrayLike | None = None,
        x_offset: ArrayLike | None = None,
        y_offset: ArrayLike | None = None,
        dt: float | None = None,
        states: Iterable[str] | None = None,
        sensors: Iterable[str] | None = None,
        inputs: Iterable[str] | None = None,
        commands: Iterable[str] | None = None,
        calibration: Calibration | None = None,
        kinds: Mapping[str, ChannelKind | Mapping[str, Any]] | None = None,
        continuous: Dynamics | Mapping[str, ArrayLike] | None = None,
        channels: Mapping[str, ChannelInfo | Mapping[str, Any]] | None = None,
    ) -> None:
        n, p = _rows("A", A), _rows("C", C)
        m, c = _columns(B=B, D=D), _columns(B_command=B_command, D_command=D_command)
        arrays = {
            "A": shaped("A", A, (n, n)),
            "B": _by_state("B", B, (n, m), axis=0),
            "C": _by_state("C", C, (p, n), axis=1),
            "D": shaped("D", D, (p, m)),
            "Q": covariance("Q", Q, n),
            "R": covariance("R", R, p, definite=True),
            "S": shaped("S", S, (n, p)),
            "x0": shaped("x0", x0, (n,)),
            "P0": covariance("P0", 1 if P0 is None else P0, n),
            "B_command": _by_state("B_command", B_command, (n, c), axis=0),
            "D_command": shaped("D_command", D_command, (p, c)),
            "x_offset": shaped("x_offset", x_offset, (n,)),
            "y_offset": shaped("y_offset", y_offset, (p,)),
        }
        joint = joint_noise(arrays["Q"], arrays["R"], arrays["S"])
        arrays |= {
            "R": covariance("R", joint[:p, :p], p, definite=True),
            "S": joint[p:, :p],
            "Q": joint[p:, p:],
        }
        if calibration is not None and not isinstance(calibration, Calibration):
            raise TypeError(f"calibration must come from identify, not be a {type(calibration).__name__}")
        vars(self).update(
            {name: _frozen(array) for name, array in arrays.items()},
            dt=None if dt is None else positive("dt", dt),
            states=channel_names("states", states, n, "x"),
            sensors=channel_names("sensors", sensors, p, "y"),
            inputs=channel_names("inputs", inputs, m, "u"),
            commands=channel_names("commands", commands, c, "c"),
            calibration=calibration,
        )
        if shared := set(self.sensors) & set(self.commands):
            raise ValueError(f"{min(shared)!r} names both a sensor and a command")
        vars(self).update(
            kinds=MappingProxyType(checked_kinds(kinds, self.sensors, self.commands)),
            continuous=None if continuous is None else self._unsampled(continuous),
            channels=MappingProxyType(checked_infos(channels, self.sensors + self.commands)),
        )
        for name in self.inputs:
            if self.info(name).trusted:
                raise ValueError(f"{name!r} is trusted, so it cannot have an attack input")

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.states)

    @property
    def m(self) -> int:
        """The number of unknown inputs."""
        return len(self.inputs)

    @property
    def p(self) -> int:
        """The number of sensors."""
        return len(self.sensors)

    @cached_property
    def fingerprint(self) -> str:
        """A digest that two models share only if they are equal, as sampled at their period."""
        fields = document.plain(self._fields() | {"continuous": None})
        return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()

    @cached_property
    def levels(self) -> Levels | None:
        """What each sensor should read given the other channels, if `identify` found that for these ones."""
        if self.calibration is None or (levels := self.calibration.levels) is None:
            return None
        fits = levels.sensors == self.p and max(levels.commands, default=-1) < len(self.commands)
        # The levels cannot allow for an attack on anything but a sensor or a command.
        return levels if fits and set(self.inputs) <= {*self.sensors, *self.commands} else None

    @cached_property
    def reading_periods(self) -> Array:
        """For each sensor, the samples from one reading to the next: 1 unless it is a slow one."""
        return _frozen(np.array([self.kinds.get(name, ChannelKind()).period for name in self.sensors]))

    @cached_property
    def reading_limits(self) -> Array:
        """For each sensor, the lowest and the highest reading that it can give; infinite if not known.

        A reading that equals one of them says only that the true value is there or beyond. Totalisers and
        angles have none.
        """
        limits = np.tile([-np.inf, np.inf], (self.p, 1))
        for row, name in zip(limits, self.sensors, strict=True):
            kind = self.kinds.get(name, ChannelKind())
            if not (kind.totaliser or kind.angle):
                row[:] = self.info(name).range or row
                row[0] = row[0] if kind.floor is None else kind.floor
                row[1] = row[1] if kind.ceiling is None else kind.ceiling
        return _frozen(limits)

    def info(self, name: str | None) -> ChannelInfo:
        """Return what is known of a channel, or of the attack input of its name. It may be nothing."""
        return self.channels.get(name or "", NO_INFO)

    def state_value(self, channel: str, word: str) -> float | None:
        """Return the number that a channel's text state, such as "OPEN", stands for; None if unknown.

        A command with no states of its own takes the usual words for on and off.
        """
        if channel in self.kinds and self.kinds[channel].states:
            return self.kinds[channel].state_value(word)
        return usual_state(word) if channel in self.commands else None

    def replace(self, **changes: Any) -> "Model":
        """Return a model with some arguments changed.

        A change to the period or to how the state moves leaves a model that is only discrete in time.
        """
        fields = self._fields()
        moved = changes.keys() & {*Dynamics._fields, "S", "dt"}
        if not all(np.array_equal(changes[name], fields[name]) for name in moved):
            fields["continuous"] = None
        if changes.keys() & {"sensors", "commands"}:
            fields["kinds"] = self._renamed(self.kinds, changes)
            fields["channels"] = self._renamed(self.channels, changes)
        for name in ("B", "D", "B_command", "D_command"):
            if not fields[name].size:
                del fields[name]
        given = {
            name: value for name, value in fields.items() if not (isinstance(value, tuple) and not value)
        }
        return Model(**given | changes)

    def with_sensor_attacks(self, sensors: Iterable[str] | None = None) -> "Model":
        """Add, for each sensor (by default all untrusted), an input of its name that adds to its reading."""
        sensors = self._untrusted(self.sensors) if sensors is None else sensors
        at = positions("sensor", sensors, self.sensors)
        names = [self.sensors[i] for i in at]
        return self._with_inputs(names, lambda plant: np.zeros((self.n, len(at))), np.eye(self.p)[:, at])

    def with_actuator_attacks(self, commands: Iterable[str] | None = None) -> "Model":
        """Add, for each command (by default all untrusted), an input of its name that adds to its effect."""
        if not self.commands:
            raise ValueError("the model has no commands to attack: give it B_command, or give B directly")
        commands = self._untrusted(self.commands) if commands is None else commands
        at = positions("command", commands, self.commands)
        names = [self.commands[i] for i in at]
        return self._with_inputs(names, lambda plant: plant.B_command[:, at], self.D_command[:, at])

    def with_hold(self, sensors: Iterable[str] | None = None) -> "Model":
        """Mark sensors (all by default) as reported on change: a missing reading repeats the last one."""
        names = [self.sensors[i] for i in positions("sensor", sensors, self.sensors)]
        held = {
            name: replace(self.kinds.get(name, ChannelKind()), on_change=True, period=1) for name in names
        }
        return self.replace(kinds={**self.kinds, **held})

    @classmethod
    def from_continuous(cls, *, dt: float, **arguments: Any) -> "Model":
        """Sample a plant dx/dt = A x + B u + B_command c + x_offset + w every `dt` seconds.

        The arguments are those of `Model`. Inputs and commands are held between samples. `Q` is the
        spectral density of w; `R` is the covariance of one reading. The model keeps the continuous
        plant, so samples that bring their times may come at any intervals.
        """
        plant = cls(dt=positive("dt", dt), **arguments)
        if plant.S.any():
            raise ValueError("S has no meaning before sampling: add it afterwards with replace(S=...)")
        flow = Dynamics(plant.A, plant.B, plant.Q, plant.B_command, plant.x_offset)
        return plant.replace(**sampled(flow, positive("dt", dt))._asdict(), continuous=flow)

    @classmethod
    def from_system(cls, system: Any, *, dt: float | None = None, **arguments: Any) -> "Model":
        """Take a scipy.signal or python-control state-space system, whose inputs become the commands.

        `Q`, `R` and the other arguments are those of `Model`. A continuous system needs `dt`, and is
        sampled as by `from_continuous`.
        """
        fields, is_continuous = system_fields(system, dt)
        return cls.from_continuous(**fields | arguments) if is_continuous else cls(**fields | arguments)

    def to_json(self) -> str:
        """Return the text of the model file."""
        return document.dumps(self._fields())

    @classmethod
    def from_json(cls, text: str | bytes) -> "Model":
        """Read the text of a model file."""
        fields, attacks = document.loads(text)
        in_continuous_time = isinstance(fields.get("continuous"), bool) and fields.pop("continuous")
        if in_continuous_time and "dt" not in fields:
            raise ValueError("a model in continuous time needs its usual sample period, dt")
        model = cls.from_continuous(**fields) if in_continuous_time else cls(**fields)
        if "sensor_attacks" in attacks:
            model = model.with_sensor_attacks(attacks["sensor_attacks"])
        if "actuator_attacks" in attacks:
            model = model.with_actuator_attacks(attacks["actuator_attacks"])
        return model

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, atomically."""
        with atomic_write(path) as file:
            file.write(self.to_json())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a model file."""
        try:
            return cls.from_json(document.read(path))
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in document.FIELDS}

    def _with_inputs(self, names: list[str], B: Callable[[Any], Array], D: Array) -> "Model":
        """Add inputs. `B` gives their columns, for this model and for its continuous plant."""
        if taken := set(names) & set(self.inputs):
            hint = "; an identified model comes with its attack inputs" * (self.calibration is not None)
            raise ValueError(f"the model already has an input named {min(taken)!r}{hint}")
        flow = self.continuous
        return self.replace(
            B=np.hstack([self.B, B(self)]),
            D=np.hstack([self.D, D]),
            inputs=[*self.inputs, *names],
            continuous=None if flow is None else flow._replace(B=np.hstack([flow.B, B(flow)])),
        )

    def _renamed(self, entries: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
        """Return the entries of the channels that stay: by name, or by position for a name that is new."""
        kept = {}
        for group in ("sensors", "commands") if entries else ():
            old = getattr(self, group)
            new = changes.get(group, old)
            new = new if isinstance(new, list | tuple | np.ndarray) else old
            for i, name in enumerate(new):
                was = name if name in old or len(new) != len(old) else old[i]
                if was in entries:
                    kept[name] = entries[was]
        return kept

    def _untrusted(self, names: tuple[str, ...]) -> list[str]:
        return [name for name in names if not self.info(name).trusted]

    def _unsampled(self, given: Any) -> Dynamics:
        """Check a continuous plant, and that this model is what sampling it gives."""
        given = given._asdict() if isinstance(given, Dynamics) else given
        if not isinstance(given, Mapping) or self.dt is None or self.S.any():
            raise ValueError("continuous must map A, B, Q, ... to matrices, and needs dt and no S")
        for name in given.keys() - set(Dynamics._fields):
            raise unknown("continuous matrix", name, Dynamics._fields)
        arrays = {
            name: covariance("continuous Q", given.get(name, 0), self.n)
            if name == "Q"
            else shaped(f"continuous {name}", given.get(name), getattr(self, name).shape)
            for name in Dynamics._fields
        }
        plant = Dynamics(**{name: _frozen(array) for name, array in arrays.items()})
        for name, array in sampled(plant, self.dt)._asdict().items():
            if not np.allclose(
                array, getattr(self, name), rtol=1e-6, atol=1e-9 * np.abs(array).max(initial=0)
            ):
                raise ValueError(
                    f"{name} is not that of the continuous plant, sampled every dt: drop one of them"
                )
        return plant

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a Model is immutable: use replace({name}=...)")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("a Model is immutable")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __reduce__(self) -> tuple[Callable[[str], "Model"], tuple[str]]:
        return Model.from_json, (self.to_json(),)

    def __deepcopy__(self, memo: object) -> "Model":
        return self

    def __repr__(self) -> str:
        return f"<Model: {self.n} states, {self.p} sensors, {self.m} inputs, {len(self.commands)} commands>"


def joint_noise(Q: Array, R: Array, S: Array) -> Array:
    """Return the checked covariance of (v, w)."""
    joint = np.block([[R, S.T], [S, Q]])
    return covariance("the joint covariance of Q, R and S", joint, len(joint)) if S.any() else joint


def _frozen(array: Array) -> Array:
    # An array over bytes cannot be made writeable again. Adding 0.0 turns -0.0 into 0.0.
    return np.frombuffer((array + 0.0).tobytes()).reshape(array.shape)


def _rows(name: str, value: ArrayLike) -> int:
    array = numbers(name, value)
    if array.ndim not in (0, 2) or not array.size:
        hint = "; write a single row as [[...]]" * (array.ndim == 1)
        raise ValueError(f"{name} must be a matrix with at least one row, not of shape {array.shape}{hint}")
    return len(array) if array.ndim else 1


def _by_state(name: str, value: ArrayLike | None, shape: tuple[int, int], *, axis: int) -> Array:
    """Check a matrix that has the states along `axis`. Only that size is known beforehand."""
    found = () if value is None else numbers(name, value).shape
    if len(found) == 2 and found[axis] != shape[axis]:
        hint = "; is it transposed?" * (found[1 - axis] == shape[axis])
        raise ValueError(
            f"{name} must have a {('row', 'column')[axis]} for each of the {shape[axis]} states, "
            f"but has shape {found}{hint}"
        )
    return shaped(name, value, shape)


def _columns(**matrices: ArrayLike | None) -> int:
    """Return the width of the first matrix that is given."""
    for name, value in matrices.items():
        array = numbers(name, 0 if value is None else value)
        if array.ndim not in (0, 2):
            raise ValueError(f"{name} must be a matrix with a column an input, not of shape {array.shape}")
        if array.ndim or array:
            return array.shape[1] if array.ndim else 1
    return 0
