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
from streamslds.estimators.results import Block, Step
from streamslds.estimators.samples import Intake, Matrices, OwnMatrices, Samples, Transition
from streamslds.estimators.schedule import (
    Time,
    gap_times,
    is_irregular,
    next_time,
    schedule,
    simply_follow,
    with_gaps,
)
from streamslds.formats import checkpoint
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
        self._dt, self._continuous = model.dt, model.continuous is not None
        self._clock = Clock(model.dt, continuous=self._continuous)
        self._index = self._delivered = 0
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
            commands: The known inputs at this sample. One that is missing keeps its last value.
            matrices: Stand-ins for the model's matrices and offsets, such as {"R": ...}, for this
                sample only. A, B and Q describe the step from this sample to the next.
        """
        intake, clock = self._intake, self._clock
        brought = intake.load(y, commands)
        time = brought if time is None else time
        if time is not None or clock.time is not None or matrices is not None:
            return self._take(*next_time(clock, time), None if matrices is None else intake.own(matrices))
        intake.convert()
        index, dt = self._index, self._dt
        self._index = index + 1
        return self._step(intake.readings, intake.values, None, None if dt is None else index * dt, ())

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
        intake, steps = self._intake, []
        raw = intake.forms.table(Y, commands)
        intake.check(raw)
        times = intake.forms.times_in(Y) if times is None else times
        plan, own = schedule(self._clock, times, len(raw)), intake.own_of_each(matrices, len(raw))
        for row, time, gap, its_own in zip(raw, plan.times.tolist(), plan.gaps.tolist(), own, strict=True):
            intake.raw[...] = row
            steps.append(self._take(None if math.isnan(time) else time, gap, its_own))
        return steps

    def update_block(
        self, Y: Rows, *, times: Sequence[Time] | ArrayLike | None = None, commands: Rows | None = None
    ) -> B:
        """Take one sample a row, as `update_many` does, but in compiled code, and return arrays.

        The result has a row for each sample, the missing ones of a gap included; the gaps of one block may
        have a million of those. If any row is refused, none is taken.
        """
        forms = self._intake.forms
        raw = forms.table(Y, commands)
        return self._as_block(self._take_table(raw, forms.times_in(Y) if times is None else times))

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
            estimator._restore(state, header["version"])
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
        self,
        readings: Array,
        values: Array,
        system: System | None,
        time: float | None,
        skipped: tuple[S, ...],
    ) -> S:
        """Process the sample numbered `_index - 1`. Its arrays serve again for the next one."""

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

    def _take(self, time: float | None, gap: int, own: OwnMatrices | None) -> S:
        """Process the sample that the intake has loaded, after the missing ones before it."""
        intake, clock = self._intake, self._clock
        skipped: tuple[S, ...] = ()
        if time is not None and (last := clock.time) is not None and (gap or self._continuous):
            skipped = self._approach(time, last, gap)
        intake.convert(own)
        if time is not None:
            clock.tick(time, gap + 1)
        elif self._dt is not None:
            time = self._index * self._dt
        self._index += 1
        if own is None:
            return self._step(intake.readings, intake.values, None, time, skipped)
        if own.sets_step:
            self._own_step_to = self._index
        return self._step(intake.readings, intake.values, own.system, time, skipped)

    def _approach(self, time: float, last: float, gap: int) -> tuple[S, ...]:
        """Bring the estimator up to the loaded sample, through any gap, with the commands held."""
        intake, dt, steps = self._intake, self._dt, []
        assert dt is not None
        if not gap and not is_irregular(time, last, dt):
            return ()
        loaded = intake.raw.copy()
        intake.check(loaded[None], numbered=False)
        intake.raw[...] = math.nan
        for missing in gap_times(last, time, gap, dt).tolist():
            self._lead_in(missing, last)
            intake.convert()
            self._index, last = self._index + 1, missing
            steps.append(self._step(intake.readings, intake.values, None, missing, ()))
        self._lead_in(time, last)
        intake.raw[...] = loaded
        return tuple(steps)

    def _lead_in(self, time: float, last: float) -> None:
        """Give the step to the coming sample its real length, if the model is in continuous time."""
        if (
            self._continuous
            and self._dt
            and is_irregular(time, last, self._dt)
            and self._own_step_to != self._index
        ):
            self._retime(self._intake.transition(time - last))

    def _take_table(self, raw: Array, times: Any) -> T:
        """Process C-contiguous float64 rows of the readings and then the commands."""
        if not self._continuous and simply_follow(self._clock, times, len(raw)):
            block = self._take_block(raw, times.copy(), np.arange(len(raw)))
            self._clock.tick_many(times)
            return block
        intake, last = self._intake, self._clock.time
        plan = schedule(self._clock, times, len(raw))
        stamps, rows = with_gaps(plan, last)
        if len(stamps) > len(raw) or self._continuous:
            intake.check(raw)
        if len(stamps) > len(raw):
            given, raw = raw, np.full((len(stamps), raw.shape[1]), math.nan)
            raw[rows] = given
        if self._continuous and self._dt and len(raw):
            before = np.append(math.nan if last is None else last, stamps[:-1])
            if len(odd := np.flatnonzero(is_irregular(stamps, before, self._dt))):
                parts = []
                for start, stop in pairwise(sorted({0, *odd.tolist(), len(raw)})):
                    self._lead_in(float(stamps[start]), float(before[start]))
                    parts.append(
                        self._take_block(raw[start:stop], stamps[start:stop], np.arange(stop - start))
                    )
                self._clock = plan.clock
                return self._joined(parts, rows)
        block = self._take_block(raw, stamps, rows)
        self._clock = plan.clock
        return block

    def _take_block(self, raw: Array, times: Array, rows: NDArray[np.int64]) -> T:
        readings, values, known = self._intake.convert_block(raw)
        first = self._index
        if self._dt is not None and len(raw) and math.isnan(times[0]):
            times = np.where(np.isnan(times), np.arange(first, first + len(raw)) * self._dt, times)
        self._index += len(raw)
        return self._block(Samples(first, readings, values, known, times, rows, raw))

    def _options(self) -> dict[str, Any]:
        return {"window": self._lag}

    def _state(self) -> dict[str, Array]:
        return {
            "counts": np.array([self._index, self._delivered], dtype=float),
            "clock": self._clock.state(),
            "own_step_to": np.array(float(self._own_step_to)),
            **self._intake.state(),
        }

    def _restore(self, state: Mapping[str, Array], version: int) -> None:
        """Take back a `_state`, written in this `version` of the format."""
        self._index, self._delivered = map(int, state["counts"])
        if not 0 <= self._delivered <= self._index:
            raise ValueError("its counts disagree")
        self._intake.restore(state)
        if version > 1:
            self._clock.restore(state["clock"])
            if self._clock.state().shape != state["clock"].shape:
                raise ValueError("its clock has too many times")
            self._own_step_to = int(state["own_step_to"].reshape(()))
        elif not math.isnan(last := float(state["times"][0])):
            self._clock.tick(last)
