"""The monitor: estimates, and alarms that say which input is under attack and by how much."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamslds.alarms import commands, fitness, handing_on, saving
from streamslds.alarms.companion import CompanionOnDemand
from streamslds.alarms.events import Events
from streamslds.alarms.incidents import Numbering
from streamslds.alarms.notices import say_once_if_no_levels
from streamslds.alarms.table import FINAL_TIME, SCORE, MonitorTable, columns_of
from streamslds.alarms.watcher import Watcher
from streamslds.estimators.results import Event, MonitorBlock, MonitorStep
from streamslds.estimators.samples import Converted, Samples, Transition
from streamslds.estimators.streaming import StreamingEstimator
from streamslds.formats import checkpoint
from streamslds.kernel.estimates import Estimate
from streamslds.kernel.window import System
from streamslds.methods import Method
from streamslds.model import Model
from streamslds.posterior.threshold import checked_rate, threshold
from streamslds.support.arrays import Array


class Monitor(StreamingEstimator[MonitorStep, MonitorBlock, MonitorTable]):
    """Watches a feed: estimates the plant's state, and says which inputs are under attack and by how much.

    Give it samples with `update`, or many at once with `update_block`. Each step has:

    - `filtered`, this sample's estimate: the state `x`, the attack `u`, and each input's `probability`;
    - `smoothed`, the final estimate of the sample `window - 1` back;
    - `cleaned`, the readings with the attack taken out;
    - `expected` and `expected_std`, what the other channels say that each sensor should read;
    - `active`, the names of the inputs in alarm, and `score`, the strongest evidence;
    - `events`, the alarms that it raised or cleared, with their `kind`, `state`, `input`, `onset` and `size`.

    Args:
        model: The plant, with an input for each thing that may be attacked. `identify` gives these, and
            `Model.with_sensor_attacks` and `with_actuator_attacks` add them to a model of your own.
        window: The number of samples that a final estimate sees. An alarm does not wait for them.
        method: As for `FixedLagSmoother`. It gives the estimates if `prune` is False, and while several
            attacks begin together on a model with more actuators than sensors.
        false_alarm_rate: Wrongly raised alarms a sample, all inputs together.
        prune: Estimate only the attacks of the likeliest explanation, and hold other inputs at zero. With
            False, `method` estimates every input at every sample, which is slower.
        adapt: Let an identified model follow slow drift and lasting changes of noise while all is quiet, and
            widen tests that the plant keeps straining. A model that was given as exact never does.

    >>> model = Model(A=[[0.9]], C=[[1], [1], [1]], Q=0.01, R=0.01, sensors=["a", "b", "c"])
    >>> monitor = Monitor(model.with_sensor_attacks())
    >>> monitor.update([0.1, 0.0, -0.1]).active
    ()
    >>> step = monitor.update([0.0, 0.1, 8.0])
    >>> step.active, round(step.events[0].size), abs(step.cleaned).round().tolist()
    (('c',), 8, [0.0, 0.0, 0.0])
    """

    def __init__(
        self,
        model: Model,
        window: int = 30,
        method: str | Method = "sbl",
        *,
        false_alarm_rate: float = 1e-4,
        prune: bool = True,
        adapt: bool = True,
    ) -> None:
        self._active: tuple[str, ...]
        self._incidents = Numbering()
        self._rate = checked_rate(false_alarm_rate)
        self._prune = bool(prune)
        self._adapt = bool(adapt)
        super().__init__(model, window, method)
        self._columns = columns_of(model.n, model.m, model.p)
        self._intake.command_limits = commands.plausible(model)
        # The time of the one sample that `_step` takes, and whether it was sent or is missing from a gap.
        self._time = np.empty(1)
        self._sent = np.ones(1, bool)
        # The events that clear the alarms of channels that a new model lacks.
        self._orphans: tuple[Event, ...] = ()
        say_once_if_no_levels(model)

    @property
    def false_alarm_rate(self) -> float:
        """Wrongly raised alarms a sample. It may be changed at any time, and open alarms stay."""
        return self._rate

    @false_alarm_rate.setter
    def false_alarm_rate(self, rate: float) -> None:
        self._rate = checked_rate(rate)
        self._watcher.set_rate(self._rate)

    @property
    def adapt(self) -> bool:
        """Whether an identified model may follow the plant."""
        return self._adapt

    @property
    def prune(self) -> bool:
        """Whether only the attacks of the likeliest explanation are estimated."""
        return self._prune

    @property
    def threshold(self) -> float:
        """The score above which an attack is believed."""
        return threshold(self.model, self._rate)

    @property
    def score(self) -> float:
        """The last step's score, or 0 before the first."""
        return float(self._watcher.status["score"])

    @property
    def active(self) -> tuple[str, ...]:
        """The names of the inputs in alarm, strongest first."""
        return self._events.active()

    @property
    def alarms(self) -> tuple[Event, ...]:
        """The events that raised the alarms still open, of every kind, oldest first."""
        return self._incidents.label_open(self._events.open.values())

    @property
    def drift(self) -> dict[str, float]:
        """By sensor, what has been absorbed as slow change or accepted since the fit, in its units."""
        return fitness.drift(self._watcher)

    @property
    def caution(self) -> dict[str, float]:
        """By input, up to how many times larger an attack must now be, because the quiet feed has strayed."""
        return fitness.caution(self._watcher)

    @property
    def unfamiliar(self) -> float:
        """The share of about the last thousand samples that were in alarm or unlike the model's log."""
        return fitness.unfamiliar(self._watcher)

    @property
    def stale(self) -> bool:
        """Whether that share is so large that a fitted model no longer fits."""
        return fitness.is_stale(self._watcher)

    @property
    def unwatched(self) -> tuple[str, ...]:
        """The silent or stuck sensors that were accepted. They are not watched until they read again."""
        return fitness.unwatched(self._watcher)

    def accept(self, name: str | None = None, *, kind: str | None = None) -> tuple[Event, ...]:
        """Take what is in alarm on this input or sensor as the new normal; with no `name`, every open alarm.

        A level becomes an offset, a change of unit a conversion, and added noise a part of the model's.
        Drift is counted anew from where it is. A silent or stuck sensor stays out of the estimates until it
        moves again. With `kind`, only alarms of that kind are accepted. Return the events that clear them.
        """
        events = self._incidents.label(self._events.accept(name, kind))
        self._active = self.active
        return events

    def reset(self) -> tuple[Event, ...]:
        """Forget the plant's state, its drift and the clock, but go on counting.

        Call `flush` first to lose nothing. Return the events that clear the open alarms.
        """
        events = self._incidents.label(self._events.clear_all())
        self._start()
        return events

    def forget_state(self) -> None:
        """Forget the plant's state and the clock, as after a long gap. Call `flush` first to lose nothing.

        Open alarms, what was accepted, and what was learnt of drift and noise all stay.
        """
        super()._start()
        self._watcher.forget_state()
        self._companion.stop()

    def with_model(self, model: Model) -> Monitor:
        """Return a monitor for a new model, with the same settings, that goes on from this one.

        Open alarms stay open until the new model has judged them. Those of channels that it lacks are cleared
        by its first sample. It knows nothing yet of the plant's state, so call `flush` on this monitor first.
        """
        new = Monitor(model, method=self._method, **self._options())
        new._index = self._index
        new._incidents = copy.deepcopy(self._incidents)
        new._start()
        orphans = handing_on.hand_on(self._watcher, self._events, new._watcher, new._events)
        new._orphans = self._orphans + new._incidents.label(orphans)
        new._active = new.active
        return new

    def flush(self) -> list[Estimate]:
        """Return the estimates that are not yet final, in order. No later step gives them again."""
        first = self._delivered
        columns = self._columns.filtered
        out = np.empty((self._index - first, columns.stop))
        self._watcher.read_last(out)
        self._delivered = self._index
        self._companion.complete(out, columns)
        return [
            columns.estimate(index, self._events.time_of(index), row) for index, row in enumerate(out, first)
        ]

    def _start(self) -> None:
        super()._start()
        self._watcher = Watcher(self.model, self._lag, self._index, self._rate, self._adapt)
        self._events = Events(self._watcher)
        self._active = ()
        self._companion = CompanionOnDemand(self._watcher, self._method, always=not self._prune)

    def _approach(self, time: float, gap: int) -> tuple[MonitorStep, ...]:
        self._sent[0] = False
        try:
            return super()._approach(time, gap)
        finally:
            self._sent[0] = True

    def _step(
        self,
        sample: Converted,
        system: System | None,
        time: float | None,
        skipped: tuple[MonitorStep, ...],
    ) -> MonitorStep:
        columns = self._columns
        out = np.empty((1, columns.width))
        row = out[0]
        self._time[0] = math.nan if time is None else time
        if system is not None:
            self._watcher.bring(system)
        events = self._run(sample, self._time, self._sent, out, system is not None)
        if skipped:
            events = (*(event for step in skipped for event in step.events), *events)

        smoothed = None
        if self._index - self._lag >= self._delivered:
            then = row.item(FINAL_TIME)
            smoothed = columns.smoothed.estimate(self._delivered, None if math.isnan(then) else then, row)
            self._delivered += 1
        return MonitorStep(
            columns.filtered.estimate(self._index - 1, time, row),
            smoothed,
            skipped,
            row.item(SCORE),
            self._active,
            events,
            row[columns.cleaned],
            row[columns.expected],
            row[columns.expected_std],
        )

    def _block(self, samples: Samples) -> MonitorTable:
        count = len(samples.times)
        out = np.empty((count, self._columns.width))
        sent = np.zeros(count, bool)
        sent[samples.rows] = True
        events = self._run(samples.converted, samples.times, sent, out, False)

        first_final = self._delivered
        final_row = first_final + self._lag - 1 - samples.first
        self._delivered += max(count - final_row, 0)
        return MonitorTable(
            self._columns,
            out,
            samples.times,
            samples.rows,
            events,
            samples.first,
            final_row,
            first_final,
        )

    def _run(
        self, samples: Converted, times: Array, sent: np.ndarray, out: Array, has_own_matrices: bool
    ) -> tuple[Event, ...]:
        """Fill a row of `out` for each sample, and return their events."""
        watcher = self._watcher
        events: list[Event] = []
        row = 0
        while row < len(out):
            one_by_one = self._companion.follows or self._orphans
            stop = row + 1 if one_by_one else len(out)
            row = watcher.run(samples, times, sent, out, has_own_matrices, row, stop)
            if one_by_one or watcher.loop["news"]:
                events += self._orphans + self._incidents.label(self._events.news())
                self._orphans = ()
                self._companion.accompany(out[row - 1], self._columns)
        if events or len(self._active) > 1:
            self._active = self.active
        if self._intake.converts:
            self._as_read(out, samples)
        return tuple(events)

    def _as_read(self, out: Array, samples: Converted) -> None:
        """Turn the cleaned and the expected readings back into totals and wrapped angles."""
        cleaned = out[:, self._columns.cleaned]
        expected = out[:, self._columns.expected]
        expected -= cleaned
        self._intake.as_read(cleaned, samples)
        expected += cleaned

    def _as_block(self, table: MonitorTable) -> MonitorBlock:
        return table.block()

    def _joined(self, parts: list[MonitorTable], rows: NDArray[np.int64]) -> MonitorTable:
        return MonitorTable.joined(parts, rows)

    def _retime(self, transition: Transition) -> None:
        self._watcher.retime(transition)
        self._companion.retime(transition)

    def _options(self) -> dict[str, Any]:
        return super()._options() | {
            "false_alarm_rate": self._rate,
            "prune": self._prune,
            "adapt": self._adapt,
        }

    def _state(self) -> dict[str, Array]:
        state = super()._state() | saving.state(self._watcher) | {"events": self._events.state()}
        state["incidents"] = self._incidents.state(self.alarms)
        return state | checkpoint.nest("companion", self._companion.state())

    def _restore(self, state: Mapping[str, Array]) -> None:
        super()._restore(state)
        saving.restore(self._watcher, state, self._index)
        self._events.restore(state["events"])
        self._companion.restore(checkpoint.part("companion", state))
        if self._index - self._delivered >= self._lag or self._delivered < self._watcher.status["first"]:
            raise ValueError("its counts disagree")
        self._incidents = Numbering.restored(state.get("incidents"), list(self._events.open.values()))
        self._active = self.active
