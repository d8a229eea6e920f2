"""The river estimators."""

import warnings
from collections.abc import Hashable, Iterator
from typing import Any

from river import base

from streamslds.alarms.monitor import Monitor
from streamslds.estimators.results import Event, MonitorStep
from streamslds.formats import river_pickles
from streamslds.methods import Method
from streamslds.model import Model
from streamslds.river import warm_up as warming
from streamslds.river.stepper import Features, Stepper
from streamslds.support.arrays import positive, whole
from streamslds.support.text import listed

# The score while there is no model yet: near that of a quiet plant, so neither an alarm nor an all-clear.
_UNDECIDED = 0.25
_WARM_UP = (50, 1_000_000)


class _Monitored(base.Estimator):
    """What the detector and the transformer share. river wants each argument under its own name."""

    window: int
    method: str | Method | None
    false_alarm_rate: float
    time: Hashable | None
    adapt: bool
    _stepper: Stepper | None

    @property
    def step(self) -> MonitorStep | None:
        """The monitor's step for the last sample learned, with its `active` inputs and `events`."""
        return None if self._stepper is None else self._stepper.step

    @property
    def drift(self) -> dict[str, float]:
        """By sensor, what the monitor has absorbed as slow change or accepted. Empty without a model."""
        return {} if self._stepper is None else self._stepper.drift

    def accept(self, name: str | None = None) -> tuple[Event, ...]:
        """Take what is in alarm as the new normal, as `Monitor.accept` does. Return the clearing events."""
        return () if self._stepper is None else self._stepper.accept(name)

    def reset(self) -> None:
        """Forget the plant's state, the alarms and the clock, as after a long stop. The model stays."""
        if self._stepper is not None:
            self._stepper.reset()

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(river_pickles.estimator_attributes(attributes))

    def _monitor(self, model: Model, prune: bool = True) -> Monitor:
        options: dict[str, Any] = {} if self.method is None else {"method": self.method}
        return Monitor(
            model,
            self.window,
            false_alarm_rate=self.false_alarm_rate,
            prune=prune,
            adapt=self.adapt,
            **options,
        )

    def _start(self, model: Model, prune: bool = True) -> Stepper:
        return Stepper(self._monitor(model, prune), model.sensors + model.commands, self.time)

    def _learn(self, stepper: Stepper, x: Features) -> None:
        first = stepper.fresh
        stepper.learn(x)
        if not first or any(key in x for key in stepper.keys[: stepper.model.p]):
            return
        # A first message with nothing but a command is in order.
        if stepper.step or any(key not in (*stepper.keys, self.time) for key in x):
            warnings.warn(
                f"the first sample has none of the model's sensors ({listed(stepper.model.sensors)}), "
                f"so every reading counts as missing; its features are {listed(map(str, x))}",
                stacklevel=3,
            )


class AttackDetector(_Monitored, base.AnomalyDetector):
    """An anomaly detector whose score, in [0, 1], passes 0.5 where the monitor's passes its threshold.

    Only `learn_one` moves it on, and it must be given every sample, attacked or not: wrap it in
    `AttackFilter`, not in river's filters. Readings are raw and named as in the model, so put no scaler
    before it. Other features are ignored, but for a quality flag such as "level_quality".

    Args:
        model: The plant. Without one, it is identified from the first samples, which must be free of
            attacks; every numeric feature is then a sensor, and until it is `ready` the score is 0.25.
        window, method, false_alarm_rate, adapt: As for `Monitor`, whose own method is the default.
        time: The feature that holds each sample's time, in seconds or as a datetime.
        warm_up: The number of samples to identify a model from.

    >>> model = Model(A=[[0.9]], C=[[1], [1], [1]], Q=0.01, R=0.01, sensors=["a", "b", "c"])
    >>> detector = AttackDetector(model.with_sensor_attacks())
    >>> detector.learn_one({"a": 0.1, "b": 0.0, "c": -0.1})
    >>> [detector.score_one({"a": 0.0, "b": 0.1, "c": c}) > 0.5 for c in (8.0, 0.0)]
    [True, False]
    """

    def __init__(
        self,
        model: Model | None = None,
        *,
        window: int = 30,
        method: str | Method | None = None,
        false_alarm_rate: float = 1e-4,
        time: Hashable | None = None,
        warm_up: int = 500,
        adapt: bool = True,
    ) -> None:
        self.model = model
        self.window = window
        self.method = method
        self.false_alarm_rate = false_alarm_rate
        self.time = time
        self.adapt = adapt
        self.warm_up = whole("warm_up", warm_up, *_WARM_UP)
        self._kept: list[warming.Kept] = []
        self._stepper = None if model is None else self._start(model)
        if model is None:
            self._monitor(_toy())  # refuse bad options now, not when the warm-up is over

    @property
    def ready(self) -> bool:
        """Whether there is a model, so that scores mean something."""
        return self._stepper is not None

    @property
    def plant(self) -> Model | None:
        """The model in use, given or identified."""
        return None if self._stepper is None else self._stepper.model

    def learn_one(self, x: Features) -> None:
        """Take the next sample. If it is refused, with a ValueError, nothing changes."""
        if self._stepper is not None:
            self._learn(self._stepper, x)
            return
        kept = warming.keep(x, self.time, self._kept)
        if self.time is not None and self._kept[-1:] == [kept]:
            return
        if len(self._kept) + 1 < self.warm_up:
            self._kept.append(kept)
            return
        try:
            model, keys, start = warming.identified([*self._kept, kept])
        except ValueError as error:
            raise ValueError(f"no model fits the {self.warm_up} warm-up samples: {error}") from None
        stepper = Stepper(self._monitor(model), keys, self.time)
        for values, time in self._kept[start:]:
            stepper.learn(dict.fromkeys(keys) | values | ({} if time is None else {self.time: time}))
        stepper.learn(x)
        self._stepper = stepper
        self._kept = []

    def score_one(self, x: Features) -> float:
        """Return the score of `x` as the next sample, or as the last if it has just been learned."""
        if self._stepper is None:
            warming.keep(x, self.time, self._kept)
            return _UNDECIDED
        step = self._stepper.look(x)
        threshold = self._stepper.threshold
        return _UNDECIDED if step is None else 1.0 - threshold / (threshold + max(step.score, 0.0))


class StateEstimator(_Monitored, base.Transformer):
    """A transformer that gives the filtered states, the unknown inputs and the cleaned readings.

    The features are `state_NAME`, `input_NAME` and `clean_NAME`. The last are the monitor's `cleaned`:
    the readings with the attack taken out, and the model's value where one is missing.

    Args:
        model, window, method, false_alarm_rate, prune, adapt: As for `Monitor`.
        time: The feature that holds each sample's time, in seconds or as a datetime.

    >>> model = Model(A=[[0.9]], C=[[1], [1], [1]], Q=0.01, R=0.01, sensors=["a", "b", "c"])
    >>> estimator = StateEstimator(model.with_sensor_attacks())
    >>> estimator.learn_one({"a": 1.1, "b": 1.0, "c": 1.2})
    >>> features = estimator.transform_one({"a": 1.0, "b": 1.0, "c": 9.0})
    >>> round(features["input_c"]), round(features["clean_c"])
    (8, 1)
    """

    _stepper: Stepper

    def __init__(
        self,
        model: Model,
        *,
        window: int = 30,
        method: str | Method | None = None,
        false_alarm_rate: float = 1e-4,
        prune: bool = True,
        time: Hashable | None = None,
        adapt: bool = True,
    ) -> None:
        self.model = model
        self.window = window
        self.method = method
        self.false_alarm_rate = false_alarm_rate
        self.prune = prune
        self.time = time
        self.adapt = adapt
        self._stepper = self._start(model, prune)
        groups = {"state": model.states, "input": model.inputs, "clean": model.sensors}
        self._features = [f"{group}_{name}" for group, names in groups.items() for name in names]

    def learn_one(self, x: Features) -> None:
        """Take the next sample. If it is refused, with a ValueError, nothing changes."""
        self._learn(self._stepper, x)

    def transform_one(self, x: Features) -> dict[Hashable, float]:
        """Return the features of `x` as the next sample, or as the last if it has just been learned."""
        step = self._stepper.look(x)
        if step is None:
            return {}
        numbers = step.filtered.x.tolist() + step.filtered.u.tolist() + step.cleaned.tolist()
        return dict(zip(self._features, numbers, strict=True))

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": _toy()}


class AttackFilter(base.AnomalyFilter):
    """An anomaly filter that keeps attacked samples from the later steps, but never from its detector.

    river's own filters withhold them from the detector too, which would stop the monitor's clock just
    when the plant is under attack.

    Args:
        anomaly_detector: An `AttackDetector`.
        threshold: The score above which a sample is anomalous. 0.5 is the monitor's own threshold.
    """

    anomaly_detector: base.AnomalyDetector

    def __init__(self, anomaly_detector: base.AnomalyDetector, threshold: float = 0.5) -> None:
        if not isinstance(anomaly_detector, base.AnomalyDetector):
            raise TypeError(f"expected an AttackDetector, not a {type(anomaly_detector).__name__}")
        if positive("threshold", threshold) >= 1:
            raise ValueError(f"threshold must be below 1, as every score is, not {threshold}")
        super().__init__(anomaly_detector, protect_anomaly_detector=False)
        self.threshold = threshold

    def classify(self, score: float) -> bool:
        """Tell whether a score is anomalous."""
        return score > self.threshold

    def learn_one(self, *args: Any, **learn_kwargs: Any) -> None:
        """Give the sample to the detector, whatever its score. Keywords are for a pipeline's other steps."""
        self.anomaly_detector.learn_one(args[0] if args else learn_kwargs["x"])

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"anomaly_detector": AttackDetector(_toy())}


def _toy() -> Model:
    return Model(A=[[0.9]], C=[[1.0]], Q=1.0, R=1.0).with_sensor_attacks()
