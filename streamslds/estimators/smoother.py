"""Streaming estimation of states and sparse inputs."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamslds.estimators.results import Block, Step
from streamslds.estimators.samples import Converted, Samples, Transition
from streamslds.estimators.streaming import StreamingEstimator
from streamslds.estimators.unknown_commands import with_unknown_commands
from streamslds.formats import checkpoint
from streamslds.kernel.estimates import Estimate, Estimates
from streamslds.kernel.window import Loop, System, Window
from streamslds.methods import Method
from streamslds.model import Model
from streamslds.support.arrays import Array

# An unstable state is taken as lost once its standard deviation has grown this much with no readings.
LOST = 1e6


class FixedLagSmoother(StreamingEstimator[Step, Block, Block]):
    """Estimates each sample at once, and again for good when `window - 1` more have arrived.

    `method` is the prior on the inputs: one of `streamslds.methods`, or its name.
    A sparse estimate is rarely exactly zero, so it is not an alarm: use `Monitor` for that.

    >>> model = Model(A=[[0.9]], C=[[1], [1], [1]], Q=0.01, R=0.01).with_sensor_attacks()
    >>> step = FixedLagSmoother(model, window=10).update([0.0, 0.0, 8.0])
    >>> abs(step.filtered.u).round().tolist()
    [0.0, 0.0, 8.0]
    """

    def __init__(self, model: Model, window: int = 30, method: str | Method = "sbl") -> None:
        super().__init__(model, window, method)
        self._unstable = np.abs(np.linalg.eigvals(model.A)).max() > 1

    def flush(self) -> list[Estimate]:
        """Return the estimates that are not yet final, in order. No later step gives them again."""
        self._window.complete()
        pending = self._index - self._delivered
        estimates = [self._estimate(back) for back in range(pending, 0, -1)]
        self._delivered = self._index
        return estimates

    def reset(self) -> None:
        """Forget the plant's state and the clock, but go on counting. Call `flush` first to lose nothing."""
        self._start()

    def _start(self) -> None:
        super()._start()
        self._window = Window(self.model, self._lag, lag=self._lag)
        self._method.prepare(self._window)
        self._times: deque[float | None] = deque(maxlen=self._lag)
        self._known_std = np.zeros(self.model.n)
        self._loop = self._method.loop(self._window)

    def _gaps_hide_commands(self) -> bool:
        """For a smoother a command applies up to the next sample that is given, however late that comes."""
        return False

    def _step(
        self, sample: Converted, system: System | None, time: float | None, skipped: tuple[Step, ...]
    ) -> Step:
        if self._unstable and system is None:
            system = self._hold_if_lost(sample.values[0])
        system = with_unknown_commands(self.model, system, sample.commands, sample.effects)
        return self._smooth(sample.values, system, time, skipped)

    def _smooth(
        self, values: Array, system: System | None, time: float | None, skipped: tuple[Step, ...]
    ) -> Step:
        """Take the sample numbered `_index - 1`, whose `values` are a table of one row."""
        window = self._window
        self._times.append(time)
        if self._loop is None or system is not None:
            window.append(values[0], system)
            self._method.advance(window)
            filtered = self._estimate(1)
            smoothed = self._estimate(self._lag) if self._oldest_is_due() else None
        else:
            out = window.run_one(self._loop, values)[0]
            columns = window.columns
            filtered = columns.estimate(self._index - 1, time, out)
            smoothed = None
            if self._oldest_is_due():
                smoothed = columns.estimate(self._delivered, self._times[0], out[columns.width :])
        if smoothed is not None:
            self._delivered += 1
        return Step(filtered, smoothed, skipped)

    def _block(self, samples: Samples) -> Block:
        if self._loop is None or np.isnan(samples.converted.commands).any():
            return self._row_by_row(samples)
        columns = self._window.columns
        out = self._run(self._loop, samples.converted.values)
        filtered = Estimates(np.arange(samples.first, self._index), samples.times, *columns.split(out))

        # An estimate becomes final in the row of the sample that is `lag - 1` later.
        final = np.arange(self._delivered, self._index - self._lag + 1)
        rows = out[final + self._lag - 1 - samples.first, columns.width :]
        times = np.concatenate([np.array(self._times, dtype=float), samples.times])
        smoothed = Estimates(final, times[final - self._index], *columns.split(rows))
        self._delivered += len(final)
        self._times.extend(map(_time_or_none, samples.times[-self._lag :].tolist()))
        return Block(filtered, smoothed, samples.rows)

    def _as_block(self, result: Block) -> Block:
        return result

    def _joined(self, parts: list[Block], rows: NDArray[np.int64]) -> Block:
        return replace(_joined(parts), rows=rows)

    def _row_by_row(self, samples: Samples) -> Block:
        """Process a block without a compiled loop."""
        steps = []
        for k, time in enumerate(samples.times.tolist()):
            self._index = samples.first + k + 1
            steps.append(self._step(samples.converted.rows(slice(k, k + 1)), None, _time_or_none(time), ()))
        n, m = self.model.n, self.model.m
        filtered = Estimates.of([step.filtered for step in steps], n, m)
        smoothed = Estimates.of([step.smoothed for step in steps if step.smoothed is not None], n, m)
        if not self._window.has_probability:
            filtered = replace(filtered, probability=None)
            smoothed = replace(smoothed, probability=None)
        return Block(filtered, smoothed, samples.rows)

    def _run(self, loop: Loop, values: Array) -> Array:
        """Run the compiled loop, but for the samples at which an unstable plant is lost."""
        if not self._unstable:
            return self._window.run(loop, values)
        window = self._window
        parts = []
        # Each sample without readings is a piece of its own. The sample after it begins a piece too, so
        # that `_hold_if_lost` sees the readings come back.
        blank = np.flatnonzero(np.isnan(values[:, : self.model.p]).all(axis=1))
        for piece in np.split(values, np.union1d(blank, blank + 1)):
            if not len(piece) or (system := self._hold_if_lost(piece[0])) is None:
                parts.append(window.run(loop, piece))
            else:
                window.append(piece[0], system)
                self._method.advance(window)
                parts.append(window.deliver())
        return np.concatenate(parts)

    def _retime(self, transition: Transition) -> None:
        self._window.restep(*transition)
        self._method.retime(self._window)

    def _hold_if_lost(self, values: Array) -> System | None:
        """Stop predicting an unstable plant through a gap before the numbers overflow."""
        model = self.model
        window = self._window
        if not np.isnan(values[: model.p]).all():
            self._known_std = np.zeros(model.n)
            return None
        std = np.linalg.norm(window.buffers.U[window.stop], axis=0)
        self._known_std = np.where(self._known_std > 0, self._known_std, std)
        if (std <= LOST * self._known_std).all():
            return None
        return System.of(vars(model) | {"A": np.eye(model.n)})

    def _estimate(self, back: int) -> Estimate:
        """Return the estimate of the `back`-th newest sample."""
        return self._window.estimate(self._window.stop - back, self._index - back, self._times[-back])

    def _oldest_is_due(self) -> bool:
        """Tell whether the newest sample has made an estimate final that `flush` has not given out."""
        return self._index - self._lag >= self._delivered

    def _state(self) -> dict[str, Array]:
        return {
            **super()._state(),
            "times": np.array(self._times, dtype=float),
            "known_std": self._known_std,
            **checkpoint.nest("window", self._window.state()),
        }

    def _restore(self, state: Mapping[str, Array]) -> None:
        super()._restore(state)
        self._window.restore(checkpoint.part("window", state))
        times = state["times"].tolist()
        self._times.extend(map(_time_or_none, times))
        self._known_std = state["known_std"].reshape(self._known_std.shape)
        if not self._index - self._delivered <= len(self._window) == len(times):
            raise ValueError("its counts disagree")


def _time_or_none(time: float) -> float | None:
    return None if math.isnan(time) else time


def _joined(parts: list[Any]) -> Any:
    """Return the results of consecutive blocks as one."""
    first = parts[0]
    if is_dataclass(first) and not isinstance(first, type):
        columns = {each.name: [getattr(part, each.name) for part in parts] for each in fields(first)}
        return replace(first, **{name: _joined(column) for name, column in columns.items()})
    # Estimates with no rows may lack the probabilities that others have.
    arrays = [part for part in parts if part is not None and len(part)]
    return np.concatenate(arrays) if arrays else first
