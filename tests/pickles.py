"""Pickles a release's objects, in mid-attack where they have a state.

With that release installed: `python tests/pickles.py tests/fixtures/pickles-VERSION.zip`.
"""

import math
import pickle
import sys
import zipfile
from pathlib import Path

from streamslds import FixedLagSmoother, Model, Monitor, methods, smooth

FIXTURES = Path(__file__).parent / "fixtures"
END = 26


def reading(k, attacked=True):
    """Sample k of the fixtures' plant at rest, whose sensor a reads 6 too high from sample 20."""
    noise = [0.2 * math.sin(rate * k * k) for rate in (1, 2, 3)]
    return [10 + noise[0] + 6 * (attacked and k >= 20), noise[1], -5 + noise[2]]


def features(k, attacked=True):
    sample = dict(zip("abç", reading(k, attacked), strict=True), t=k / 2)
    return sample | {"pump": 0.0} if attacked else sample


def method(kind):
    return kind(1.0) if kind is methods.Gaussian else kind()


def objects():
    from streamslds.river import AttackDetector, AttackFilter, StateEstimator

    model = Model.load(FIXTURES / "model-v1.json")
    yield "model", model
    yield "identified", Model.load(FIXTURES / "model-v1-identified.json")
    yield "methods", [method(getattr(methods, name)) for name in methods.__all__ if name != "Method"]

    Y, commands = [reading(k) for k in range(END)], [[0]] * END
    result = smooth(model, Y, commands=commands)
    yield "result", (result, {name: getattr(result, name) for name in ("x", "u", "x_std", "u_std")})
    monitor = Monitor(model, 4)
    for name, estimator in {"smoother": FixedLagSmoother(model, 4), "monitor": monitor}.items():
        estimator.update_many(Y, commands=commands)
        yield name, estimator
        yield f"{name}-next-step", estimator.update(reading(END), commands=[0])
    yield "alarms", monitor.alarms

    # The first release had none of these three.
    yield "block", Monitor(model, 4).update_block(Y, commands=commands)
    yield "calibrated", Model.load(FIXTURES / "model-v2-identified.json")
    calibrated = Monitor(Model.load(FIXTURES / "model-v2-identified.json"), 4, adapt=False)
    calibrated.update_many(Y, commands=commands)
    yield "calibrated-monitor", calibrated

    learners = {
        "detector": AttackDetector(model, window=4),
        "filter": AttackFilter(AttackDetector(model, window=4, method=methods.SBL(), time="t")),
        "estimator": StateEstimator(model, window=4, time="t"),
        "warming-up": AttackDetector(time="t", warm_up=200),
    }
    for name, learner in learners.items():
        for k in range(END):
            learner.learn_one(features(k, attacked=name != "warming-up"))
        yield f"river-{name}", learner


if __name__ == "__main__":
    with zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as archive:
        for name, thing in objects():
            archive.writestr(name, pickle.dumps(thing))
