"""What the smoother and the monitor share: taking samples, the clock, gaps and saved state."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamslds.estimators.clock import Clock
from streamslds.estimators.forms import Readings, Rows
from streamslds.estimators.matrices import Matrices, OwnMatrices, own_matrices, own_matrices_of_each
from streamslds.estimators.results import Block, Step
from streamslds.estimators.samples import Converted, Intake, Samples, Transition
from streamslds.estimators.schedule import (
    Schedule,
    Time,
    gap_times,
    is_irregular,
    next_time,
    prepare,
    schedule,
    with_gaps,
)
from streamslds.formats import checkpoint, estimator_states
from streamslds.kernel.estimates import Estimate
from streamslds.kernel.window import System
from streamslds.methods import Method, registry
from streamslds.model import Model
from streamslds.support.arrays import Array, whole

MAX_WINDOW = 100_000

S = TypeVar("S", bound=Step)
B = TypeVar("B", bound=Block)
T = TypeVar("T")  # a block's results as they are computed


class StreamingEstimator(ABC, Generic[S, B, T]):
    """Takes samples one at a time or in blocks, in constant memory."""

    def __init__(self, model: Model, window: int, method: str | Method) -> None:
        self._intake = Intake(model)
        self._lag = whole("window", window, 1, MAX_WINDOW)
        self._method = registry.resolve(method)
        if not self._method.streams:
            raise ValueError(
                f"{self._method.name} needs a whole record: use smooth, or stream with l1 or sbl"
            )
        self._dt = model.dt
        self._continuous = model.continuous is not None
        self._clock = Clock(model.dt, continuous=self._continuous)
        self._index = 0
        self._delivered = 0  # the index of the next estimate to become final
        prepare()
        self._start()

    @property
    def model(self) -> Model:
        """The plant's model."""
        return self._intake.model

    @property
    def window(self) -> int:
        """The number of samples that an estimate sees, its own included, before it is final."""
        return self._lag

    @property
    def method(self) -> Method:
        """The estimation method, with its options."""
        return self._method

    @property
    def index(self) -> int:
        """The index that the next sample will have, if there is no gap before it."""
        return self._index

    def update(
        self,
        y: Readings,
        *,
        time: Time | None = None,
        commands: Readings | None = None,
        matrices: Matrices | None = None,
    ) -> S:
        """Take the next sample. If it is refused, with a ValueError, the estimator is unchanged.

        Args:
            y: The readings, in the order of the model's sensors or by name. NaN, None or an absent
                name is a missing reading, and None for `y` is no reading at all. A mapping or a named
                tuple may hold the commands and the time too.
            time: Seconds or a datetime, later than the last. If the model has a period, a step of
                three periods means that two samples are missing. A model in continuous time uses
                each step's real length.
            commands: The known inputs at this sample. One that is missing keeps its last value, and
                one that is given as `UNKNOWN` has none until it is given another.
            matrices: Stand-ins for the model's matrices and offsets, such as {"R": ...}, for this
                sample only. A, B and Q describe the step from this sample to the next.
        """
        intake = self._intake
        raw = intake.forms.row(y, commands)[None]
        time, gap = next_time(self._clock, intake.forms.time_in(y) if time is None else time)
        own = None if matrices is None else own_matrices(self.model, matrices)
        intake.check(raw, numbered=False)
        return self._take(raw, time, gap, own)

    def update_many(
        self,
        Y: Rows,
        *,
        times: Sequence[Time] | ArrayLike | None = None,
        commands: Rows | None = None,
        matrices: Matrices | None = None,
    ) -> list[S]:
        """Take one sample a row, as repeated `update` would. If any row is refused, none is taken.

        `Y` and `commands` are tables with a row a sample: arrays, lists of samples, data frames, or mappings
        of name to column. `times` has a time for each row, and `matrices` for each name a value a row.
        """
        raw, plan = self._checked(Y, times, commands)
        own = own_matrices_of_each(self.model, matrices, len(raw))
        gaps = plan.gaps.tolist()
        return [
            self._take(raw[k : k + 1], None if math.isnan(time) else time, gaps[k], own[k])
            for k, time in enumerate(plan.times.tolist())
        ]

    def update_block(
        self, Y: Rows, *, times: Sequence[Time] | ArrayLike | None = None, commands: Rows | None = None
    ) -> B:
        """Take one sample a row, as `update_many` does, but in compiled code, and return arrays.

        The result has a row for each sample, the missing ones of a gap included; the gaps of one block may
        have a million of those. If any row is refused, none is taken.
        """
        return self._as_block(self._take_table(*self._checked(Y, times, commands)))

    @abstractmethod
    def flush(self) -> list[Estimate]:
        """Return the estimates that are not yet final, in order. No later step gives them again."""

    def to_bytes(self) -> bytes:
        """Return the whole state, without the model, in a versioned format that holds no pickle."""
        header = {
            "estimator": type(self).__name__,
            "model": self.model.fingerprint,
            "method": registry.describe(self._method),
            "options": self._options(),
        }
        return checkpoint.pack(header, self._state())

    @classmethod
    def from_bytes(cls, data: bytes, model: Model) -> Self:
        """Carry on from `to_bytes`, with the model that the state was made for."""
        header, state = checkpoint.unpack(data)
        if header.get("estimator") != cls.__name__:
            raise ValueError(
                f"the saved state is that of a {header.get('estimator')!r}, not a {cls.__name__}"
            )
        if header.get("model") != model.fingerprint:
            raise ValueError("the saved state was made for another model")
        try:
            estimator = cls(model, method=registry.rebuild(header["method"]), **header["options"])
            estimator._restore(estimator_states.migrated(header, state))
        except (ValueError, TypeError, LookupError, OverflowError, StopIteration) as error:
            raise ValueError(f"the saved state is damaged: {error!r}") from None
        return estimator

    def __reduce__(self) -> tuple[Callable[[bytes, Model], Self], tuple[bytes, Model]]:
        return self.from_bytes, (self.to_bytes(), self.model)

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self._options().items())
        return f"{type(self).__name__}({self.model!r}{options}, method={self._method!r})"

    @abstractmethod
    def _step(
        self, sample: Converted, system: System | None, time: float | None, skipped: tuple[S, ...]
    ) -> S:
        """Process the sample numbered `_index - 1`. It has the model's matrices if `system` is None."""

    @abstractmethod
    def _block(self, samples: Samples) -> T:
        """Process the samples up to `_index - 1`, of which there may be none, for `_as_block`."""

    @abstractmethod
    def _as_block(self, result: T) -> B: ...

    @abstractmethod
    def _joined(self, parts: list[T], rows: NDArray[np.int64]) -> T:
        """Return the results of consecutive blocks as one, in which the given samples have these rows."""

    @abstractmethod
    def _retime(self, transition: Transition) -> None:
        """Predict the coming sample anew from the last one, which lies other than a period before it."""

    def _start(self) -> None:
        self._intake.reset()
        self._clock.reset()
        self._delivered = self._index
        self._own_step_to = -1  # the index that the last sample's own A, B or Q lead to

    def _gaps_hide_commands(self) -> bool:
        """Tell whether the commands are unknown in the samples that a gap lacks, or else unchanged.

        Where every sensor is reported on change, a gap only says that nothing changed.
        """
        kinds = self.model.kinds
        return not all(name in kinds and kinds[name].on_change for name in self.model.sensors)

    def _checked(self, Y: Rows, times: Any, commands: Rows | None) -> tuple[Array, Schedule]:
        """Return a table's rows and their schedule, or refuse it. Nothing changes."""
        forms = self._intake.forms
        raw = forms.table(Y, commands)
        self._intake.check(raw)
        return raw, schedule(self._clock, forms.times_in(Y) if times is None else times, len(raw))

    def _take(self, raw: Array, time: float | None, gap: int, own: OwnMatrices | None) -> S:
        """Process a checked table of one row, after the `gap` samples that are missing before it."""
        skipped: tuple[S, ...] = ()
        if time is not None:
            if gap or self._continuous:
                skipped = self._approach(time, gap)
            self._clock.tick(time, gap + 1)
        elif self._dt is not None:
            time = self._index * self._dt
        self._index += 1
        if own is not None and own.sets_step:
            self._own_step_to = self._index
        return self._step(self._intake.convert(raw, own), None if own is None else own.system, time, skipped)

    def _approach(self, time: float, gap: int) -> tuple[S, ...]:
        """Bring the estimator up to a sample's time, and return the steps of the gap before it."""
        last = self._clock.time
        if last is None or self._dt is None:
            return ()
        steps = []
        for missing in gap_times(last, time, gap, self._dt).tolist() if gap else ():
            self._set_step_length(missing, last)
            sample = self._intake.convert(self._intake.forms.row(None, None)[None])
            if self._gaps_hide_commands():
                sample.commands[...] = math.nan
            self._index += 1
            steps.append(self._step(sample, None, missing, ()))
            last = missing
        self._set_step_length(time, last)
        return tuple(steps)

    def _set_step_length(self, time: float, last: float) -> None:
        """Give the step to the coming sample its real length, if the model is in continuous time."""
        if (
            self._continuous
            and self._dt
            and is_irregular(time, last, self._dt)
            and self._own_step_to != self._index
        ):
            self._retime(self._intake.transition(time - last))

    def _take_table(self, given: Array, plan: Schedule) -> T:
        """Process checked rows, with the missing samples of their gaps."""
        last = self._clock.time
        times, rows = with_gaps(plan, last)
        self._clock = plan.clock
        raw = given
        if len(times) > len(given):
            raw = np.full((len(times), given.shape[1]), math.nan)
            raw[rows] = given
        if not (self._continuous and self._dt and len(raw)):
            return self._take_block(raw, times, rows)

        # A step of another length than the period needs matrices of its own, and so begins a new block.
        before = np.append(math.nan if last is None else last, times[:-1])
        irregular = np.flatnonzero(is_irregular(times, before, self._dt)).tolist()
        parts = []
        for start, stop in pairwise(sorted({0, *irregular, len(raw)})):
            self._set_step_length(float(times[start]), float(before[start]))
            inside = rows[rows.searchsorted(start) : rows.searchsorted(stop)]
            parts.append(self._take_block(raw[start:stop], times[start:stop], inside - start))
        return parts[0] if len(parts) == 1 else self._joined(parts, rows)

    def _take_block(self, raw: Array, times: Array, rows: NDArray[np.int64]) -> T:
        """Process samples that are a period apart. Those not in `rows` are the missing ones of gaps."""
        converted = self._intake.convert(raw)
        if len(rows) < len(raw) and self._gaps_hide_commands():
            converted.commands[np.setdiff1d(np.arange(len(raw)), rows)] = math.nan
        first = self._index
        self._index += len(raw)
        if self._dt is not None and len(raw) and math.isnan(times[0]):
            times = np.where(np.isnan(times), np.arange(first, self._index) * self._dt, times)
        return self._block(Samples(first, converted, times, rows))

    def _options(self) -> dict[str, Any]:
        return {"window": self._lag}

    def _state(self) -> dict[str, Array]:
        return {
            "counts": np.array([self._index, self._delivered], dtype=float),
            "clock": self._clock.state(),
            "own_step_to": np.array(float(self._own_step_to)),
            **self._intake.state(),
        }

    def _restore(self, state: Mapping[str, Array]) -> None:
        """Take back a `_state`, or what an earlier version of it was migrated to."""
        self._index, self._delivered = map(int, state["counts"])
        if not 0 <= self._delivered <= self._index:
            raise ValueError("its counts disagree")
        self._intake.restore(state)
        self._clock.restore(state["clock"])
        if self._clock.state().shape != state["clock"].shape:
            raise ValueError("its clock has too many times")
        self._own_step_to = int(state["own_step_to"].reshape(()))
