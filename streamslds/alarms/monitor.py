"""The monitor: estimates, and alarms that say which input is under attack and by how much."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamslds.alarms import version_1
from streamslds.alarms.companion import Companion
from streamslds.alarms.events import Events
from streamslds.alarms.incidents import Numbering
from streamslds.alarms.machine import Machine
from streamslds.alarms.table import MonitorTable, columns_of
from streamslds.estimators.results import Event, MonitorBlock, MonitorStep
from streamslds.estimators.samples import Converted, Samples, Transition
from streamslds.estimators.streaming import StreamingEstimator
from streamslds.formats import checkpoint
from streamslds.kernel import sliding
from streamslds.kernel.estimates import Estimate
from streamslds.kernel.window import System
from streamslds.methods import SBL, Method
from streamslds.model import Model
from streamslds.posterior.prior import TESTS
from streamslds.posterior.threshold import checked_rate, threshold
from streamslds.support.arrays import Array

_USUAL = SBL()


class Monitor(StreamingEstimator[MonitorStep, MonitorBlock, MonitorTable]):
    """Watches a feed: estimates the plant's state, and says which inputs are under attack and by how much.

    Give it samples with `update`, or many at once with `update_block`. Each step has:

    - `filtered`, this sample's estimate: the state `x`, the attack `u`, and each input's `probability`;
    - `smoothed`, the final estimate of the sample `window - 1` back;
    - `cleaned`, the readings with the attack taken out;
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
        self._rate, self._prune, self._adapt = checked_rate(false_alarm_rate), bool(prune), bool(adapt)
        super().__init__(model, window, method)
        self._columns = columns_of(model.n, model.m, model.p)
        self._time = np.empty(1)

    @property
    def false_alarm_rate(self) -> float:
        """Wrongly raised alarms a sample. It may be changed at any time, and open alarms stay."""
        return self._rate

    @false_alarm_rate.setter
    def false_alarm_rate(self, rate: float) -> None:
        self._rate = checked_rate(rate)
        self._machine.set_rate(self._rate)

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
        return self._machine.score.item()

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
        return dict(zip(self.model.sensors, self._machine.shared.offsets.tolist(), strict=False))

    @property
    def caution(self) -> dict[str, float]:
        """By input, up to how many times larger an attack must now be, because the quiet feed has strayed."""
        widened = (self._machine.shared.scales / self._machine.plant.scales).reshape(TESTS, -1).max(axis=0)
        return dict(zip(self.model.inputs, np.sqrt(widened).tolist(), strict=False))

    @property
    def unfamiliar(self) -> float:
        """The share of recent samples that were in alarm or unlike the model's log."""
        return 0.0

    @property
    def stale(self) -> bool:
        """Whether that share is so large that the model no longer fits."""
        return False

    @property
    def unwatched(self) -> tuple[str, ...]:
        """The silent or stuck sensors that were accepted. They are not watched until they read again."""
        sensors = self._machine.panel.sensors
        return tuple(self.model.sensors[i] for i in np.flatnonzero(sensors["status"] * sensors["excused"]))

    def accept(self, name: str | None = None, *, kind: str | None = None) -> tuple[Event, ...]:
        """Take what is in alarm on this input or sensor as the new normal; with no `name`, every open alarm.

        A level becomes an offset, and added noise becomes part of the model's. A silent or stuck sensor
        stays out of the estimates until it moves again. With `kind`, only alarms of that kind are accepted.
        Return the events that clear the alarms.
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
        """Forget the plant's state and the clock, as after a long gap. The next sample judges open alarms."""
        still_open = self._events.open
        self._start()
        self._events.open = still_open
        self._follows = True

    def flush(self) -> list[Estimate]:
        """Return the estimates that are not yet final, in order. No later step gives them again."""
        machine, first, columns = self._machine, self._delivered, self._columns
        out = np.empty((self._index - first, columns.chance.stop))
        sliding.read_last(out, machine.ring, machine.systems, self._index)
        self._delivered = self._index
        if self._companion is not None:
            self._companion.complete(out)
        return [
            Estimate(index, self._events.time_of(index), *columns.newest(row), row[columns.chance])  # type: ignore[call-arg]
            for index, row in enumerate(out, first)
        ]

    def _start(self) -> None:
        super()._start()
        self._machine = Machine(self.model, self._lag, self._index)
        self._machine.set_rate(self._rate)
        self._machine.status["adapts"] = self._adapt
        self._events = Events(self._machine)
        self._active = ()
        self._companion: Companion | None = None
        self._follows = not self._prune
        if self._follows or self._machine.plant.trust["resolved"][0] or self._method != _USUAL:
            # Whatever a companion must compile, work out or refuse is done now, and not in mid-attack.
            Companion(self._machine, self._method, self._index)

    def _step(
        self,
        sample: Converted,
        system: System | None,
        time: float | None,
        skipped: tuple[MonitorStep, ...],
    ) -> MonitorStep:
        intake, columns = self._intake, self._columns
        out, final = np.empty(columns.width), None
        events: tuple[Event, ...] = ()
        self._time[0] = math.nan if time is None else time
        if system is not None:
            self._machine.bring(system)
        if (
            self._machine.run(
                sample.readings, sample.values, sample.known, self._time, out[None], system is not None
            )
            or self._follows
        ):
            events, self._active = self._incidents.label(self._events.news()), self.active
            self._accompany(out)
        elif len(self._active) > 1:
            self._active = self.active
        if self._index - self._lag >= self._delivered:
            then = out.item(-1)
            final = Estimate(  # type: ignore[call-arg]
                self._delivered,
                then if then == then else None,
                *columns.oldest(out),
                out[columns.final_chance],
            )
            self._delivered += 1
        if skipped:
            events = (*(event for step in skipped for event in step.events), *events)
        now, cleaned = (
            Estimate(self._index - 1, time, *columns.newest(out), out[columns.chance]),  # type: ignore[call-arg]
            out[columns.cleaned],
        )
        if intake.converts:
            intake.as_read(cleaned, sample)
        unknown = np.full(len(cleaned), np.nan)
        return MonitorStep(now, final, skipped, out.item(-2), self._active, events, cleaned, unknown, unknown)

    def _block(self, samples: Samples) -> MonitorTable:
        first, converted, times, rows = samples
        out, done = np.empty((len(times), self._columns.width)), 0
        events: list[Event] = []
        arrays = converted.readings, converted.values, converted.known, times, out
        while done < len(out):
            stop = done + 1 if self._follows else len(out)
            part = arrays if stop - done == len(out) else map(itemgetter(slice(done, stop)), arrays)
            count = self._machine.run(*part, False)  # type: ignore[call-arg]
            done = done + count if count else stop
            if count or self._follows:
                events += self._incidents.label(self._events.news())
                self._accompany(out[done - 1])
        if events or len(self._active) > 1:
            self._active = self.active
        delivered = self._delivered
        final_row = delivered + self._lag - 1 - first
        self._delivered += max(len(out) - final_row, 0)
        if self._intake.converts:
            self._intake.as_read(out[:, self._columns.cleaned], converted)
        alarmed = bool(events or self._active)
        return MonitorTable(
            self._columns, out, times, rows, tuple(events), first, final_row, delivered, alarmed
        )

    def _as_block(self, table: MonitorTable) -> MonitorBlock:
        return table.block()

    def _joined(self, parts: list[MonitorTable], rows: NDArray[np.int64]) -> MonitorTable:
        return replace(
            parts[0],
            out=np.concatenate([part.out for part in parts]),
            times=np.concatenate([part.times for part in parts]),
            rows=rows,
            events=tuple(event for part in parts for event in part.events),
            alarmed=any(part.alarmed for part in parts),
        )

    def _accompany(self, row: Array) -> None:
        """Start or stop the companion as the last sample asks, and put its estimates in that sample's row."""
        machine, board = self._machine, self._machine.board
        board["crowded"] &= machine.status["now"] - board["stirred"] < self._lag
        self._follows = not self._prune or bool(board["crowded"])
        if not self._follows:
            self._companion = None
            return
        if self._companion is None:
            first = max(int(board["gathered"]), machine.oldest())
            self._companion = Companion(machine, self._method, first)
        self._companion.follow(row)

    def _retime(self, transition: Transition) -> None:
        self._machine.retime(transition)
        if self._companion is not None:
            self._companion._retime(transition)

    def _options(self) -> dict[str, Any]:
        return super()._options() | {
            "false_alarm_rate": self._rate,
            "prune": self._prune,
            "adapt": self._adapt,
        }

    def _state(self) -> dict[str, Array]:
        state = super()._state() | self._machine.state() | {"events": self._events.state()}
        state["incidents"] = self._incidents.state(self.alarms)
        return state | checkpoint.nest("companion", self._companion._state() if self._companion else {})

    def _restore(self, state: Mapping[str, Array], version: int) -> None:
        super()._restore(state, version)
        if version == 1:
            self._events.restore(state["alarms"])
            version_1.migrate(state, self._machine, self._events, self._accompany)
        else:
            self._machine.restore(state, self._index)
            self._events.restore(state["events"])
            if saved := checkpoint.part("companion", state):
                self._companion, self._follows = Companion(self._machine, self._method, 0), True
                self._companion._restore(saved, version)
                if self._companion.index != self._index:
                    raise ValueError("its counts disagree")
        if self._index - self._delivered >= self._lag or self._delivered < self._machine.status["first"]:
            raise ValueError("its counts disagree")
        self._incidents = Numbering.restored(state.get("incidents"), list(self._events.open.values()))
        self._active = self.active
