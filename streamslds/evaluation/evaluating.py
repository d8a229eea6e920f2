"""Evaluating a model on an attack-free log: its false alarms, and the forgeries that it finds."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamslds.alarms.witnesses import witnesses
from streamslds.estimators.forms import Forms
from streamslds.evaluation.budget import Budget, rates_to_try
from streamslds.evaluation.forgeries import KINDS, Plan, forgery_length, plan_forgeries
from streamslds.evaluation.results import Detection, Evaluation, Load, Recommendation, SensorResult
from streamslds.evaluation.scoring import Score, Trial, score
from streamslds.evaluation.watching import JUDGEMENTS, MonitorWatcher, Reject, pass_over, subjects
from streamslds.feed.rows import Rows
from streamslds.feed.stamps import seconds_many
from streamslds.model import Model
from streamslds.support.arrays import Array, whole

OTHER_RATES = (1e-3, 1e-6)
BUDGET = "1/month"

# These bound the work beyond one pass over the log.
_MOST_OF_A_KIND = 10  # forgeries of one kind for one sensor
_MOST_FORGERIES = 700  # in all, unless that leaves less than one of each kind for a sensor
_MOST_READINGS = 400_000  # that are watched at each rate but the one that was asked for

_GAP = 1.5  # periods between two rows, from which the monitor was not running


def evaluate(
    model: Model,
    Y: Any,
    *,
    commands: Any = None,
    times: Any = None,
    false_alarm_rate: float = 1e-4,
    rates: Sequence[float] = OTHER_RATES,
    budget: str | None = BUDGET,
    forgeries: int | None = None,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Evaluation:
    """Measure a model's false alarms on an attack-free log, and the forgeries of each sensor that it finds.

    The log should be one that the model was not fitted to. docs/evaluation.md has the method.

    Args:
        model: The plant, with its attack inputs, as for `Monitor`.
        Y, commands, times: The log, in any form that `Monitor.update_block` takes.
        false_alarm_rate: The rate at which the forgeries are tried, and the whole log is watched.
        rates: Other rates at which to count the false alarms.
        budget: The false incidents that an operator will put up with, such as "1/month", or "1/10000" in
            samples. The result recommends a rate that keeps to it. None leaves that out.
        forgeries: How many of each kind to try on each sensor. By default 10, or fewer for many sensors.
        seed: Another seed gives other forgeries.
        progress: Called with the share of the work that is done.

    >>> from streamslds.plants import simulate
    >>> model = Model(A=[[0.9]], C=[[1], [1], [1]], Q=1, R=0.01, sensors=["a", "b", "c"], dt=60)
    >>> model = model.with_sensor_attacks()
    >>> result = evaluate(model, simulate(model, 1000, seed=0)[1])
    >>> result.alarms, result.sensors[0].found["bias"], result.recommendation.false_alarm_rate
    (0, 1.0, 2e-05)
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model, not a {type(model).__name__}")
    forms = Forms(model)
    values = forms.table(Y, commands)
    times = forms.times_in(Y) if times is None else times
    seconds = np.full(len(values), np.nan) if times is None else seconds_many(times)
    if len(seconds) != len(values):
        raise ValueError(f"there are {len(seconds)} times for {len(values)} samples")
    return evaluate_rows(
        model,
        Rows(np.arange(len(values)), seconds, values),
        false_alarm_rate=false_alarm_rate,
        rates=rates,
        budget=None if budget is None else Budget.parse(budget),
        forgeries=usual_forgeries(model) if forgeries is None else whole("forgeries", forgeries, 0, 1000),
        seed=whole("seed", seed, 0, 2**63),
        progress=progress or (lambda share: None),
        reject=_refuse,
    )


def usual_forgeries(model: Model) -> int:
    """Return the forgeries of each kind that are tried on each sensor by default."""
    return min(max(_MOST_FORGERIES // (len(KINDS) * model.p), 1), _MOST_OF_A_KIND)


def evaluate_rows(
    model: Model,
    log: Rows,
    *,
    false_alarm_rate: float,
    rates: Sequence[float],
    budget: Budget | None,
    forgeries: int,
    seed: int,
    progress: Callable[[float], None],
    reject: Reject,
) -> Evaluation:
    """Do as `evaluate` does, on rows that hold the sensors and then the commands."""
    if np.isnan(log.values[:, : model.p]).all():
        raise ValueError("the log has no readings to evaluate the model on")
    # A rate that a monitor would refuse is refused before any work is done.
    watchers = {rate: MonitorWatcher.of(model, rate, pass_over) for rate in rates if rate != false_alarm_rate}
    timing = _timing(model, log)
    length = forgery_length(log.size, timing.rows_a_sample)
    plan = plan_forgeries(model, log.values[:, : model.p], length, forgeries, seed)
    allowed = budget and budget.per_sample(timing.period)
    candidates = rates_to_try(allowed) if allowed else []
    excerpt = log.take(slice(max(_MOST_READINGS // model.p, 1) * timing.rows_a_sample))
    work = log.size + length * len(plan.forgeries) + excerpt.size * (len(watchers) + len(candidates))
    advance = _advancing(progress, work)

    watcher = MonitorWatcher.of(model, false_alarm_rate, reject)
    main = score(watcher, log, plan.forgeries, until_found=True, advance=advance)
    loads = {false_alarm_rate: _load(false_alarm_rate, main, timing)}
    for rate, watcher in watchers.items():
        loads[rate] = _load(rate, score(watcher, excerpt, advance=advance), timing)

    def load_at(rate: float) -> Load:
        if rate not in loads:
            watcher = MonitorWatcher.of(model, rate, pass_over)
            loads[rate] = _load(rate, score(watcher, excerpt, advance=advance), timing)
        return loads[rate]

    recommendation = _recommend(budget, allowed, candidates, load_at) if budget and allowed else None
    progress(1.0)
    return Evaluation(
        model=model,
        load=loads[false_alarm_rate],
        loads=tuple(loads[rate] for rate in sorted(loads, reverse=True)),
        recommendation=recommendation,
        sensors=_sensor_results(model, plan, main, timing),
        period=timing.period,
        forgery_length=length // timing.rows_a_sample,
        in_alarm=_in_alarm(model, main),
    )


class _Timing(NamedTuple):
    """A log's `period` in seconds, if known, and the `samples` of the model that each row stands for."""

    period: float | None
    samples: Array
    rows_a_sample: int  # more than 1 in a log that is faster than the model


def _timing(model: Model, log: Rows) -> _Timing:
    steps = np.diff(log.times)
    if not (steps > 0).any():
        return _Timing(model.dt, np.ones(log.size), 1)
    usual_step = float(np.median(steps[steps > 0]))
    period = model.dt or usual_step
    samples = np.append(steps, usual_step).clip(0) / period
    # In a log that has only changes, a stretch without rows is no gap.
    if not all(name in model.kinds and model.kinds[name].on_change for name in model.sensors):
        samples[samples > _GAP * max(usual_step / period, 1)] = usual_step / period
    return _Timing(period, samples, max(round(period / usual_step), 1))


def _advancing(progress: Callable[[float], None], work: int) -> Callable[[int], None]:
    """Return a function that adds up the rows that are done, and reports their share of the work."""
    done = 0

    def advance(rows: int) -> None:
        nonlocal done
        done += rows
        progress(done / work)

    return advance


def _refuse(row: int, error: ValueError) -> None:
    raise ValueError(f"row {row}: {error}") from None


def _load(rate: float, watched: Score, timing: _Timing) -> Load:
    raised = [event for event in watched.events if event.state == "raised"]
    alarms = [event for event in raised if event.kind in JUDGEMENTS]
    samples = timing.samples[: len(watched.alarms)]
    return Load(
        false_alarm_rate=float(rate),
        samples=max(round(samples.sum()), 1),
        seconds=timing.period and float(samples.sum() * timing.period),
        alarms=len(alarms),
        incidents=len({event.incident for event in raised}),
        false_incidents=len({event.incident for event in alarms}),
        share_in_alarm=float(np.average(watched.alarms.any(axis=1), weights=samples)),
    )


def _in_alarm(model: Model, watched: Score) -> dict[str | None, NDArray[np.bool_]]:
    names = subjects(model)
    counts = watched.alarms.sum(axis=0)
    return {names[k]: watched.alarms[:, k] for k in np.argsort(-counts, kind="stable") if counts[k]}


def _recommend(
    budget: Budget, allowed: float, candidates: list[float], load_at: Callable[[float], Load]
) -> Recommendation:
    """Find the first candidate rate whose false incidents a sample are no more than `allowed`."""
    for rate in candidates:
        load = load_at(rate)
        # An alarm that never clears is a single incident, but no operator could work with it.
        if load.false_incidents <= allowed * load.samples and not load.often_in_alarm:
            confirmed = allowed * load.samples >= 1
            return Recommendation(budget=str(budget), false_alarm_rate=rate, confirmed=confirmed)
    return Recommendation(budget=str(budget), false_alarm_rate=None, confirmed=False)


def _sensor_results(model: Model, plan: Plan, watched: Score, timing: _Timing) -> tuple[SensorResult, ...]:
    trials: defaultdict[tuple[int, str], list[Trial]] = defaultdict(list)
    for trial in watched.trials:
        trials[trial.forgery.sensor, trial.forgery.kind].append(trial)
    alarms = Counter(
        event.input for event in watched.events if event.state == "raised" and event.kind in JUDGEMENTS
    )
    vouching = witnesses(model)
    return tuple(
        SensorResult(
            name=name,
            spread=plan.spreads[sensor],
            forgeries={kind: _detection(trials[sensor, kind], timing) for kind in KINDS},
            witnesses=tuple(vouching.get(name, ())),
            alarms=alarms[name],
        )
        for sensor, name in enumerate(model.sensors)
    )


def _detection(trials: list[Trial], timing: _Timing) -> Detection:
    delays = [
        timing.samples[trial.forgery.start : trial.forgery.start + trial.delay].sum()
        for trial in trials
        if trial.delay is not None
    ]
    sizes = [trial.size_when_found for trial in trials if trial.size_when_found is not None]
    return Detection(
        tried=len(trials),
        found=len(delays),
        delay=round(float(np.median(delays)), 1) if delays else None,
        size=float(np.median(sizes)) if sizes else None,
    )
