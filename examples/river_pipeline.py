"""A soft sensor in river that learns a tank rig's outflow, while one of its level sensors is forged.

StateEstimator gives the regression readings with the attack taken out. AttackFilter, around an
AttackDetector, keeps attacked samples from being learned at all. Needs the "river" extra.
"""

import numpy as np
from river import compose, linear_model, metrics

from streamslds.plants import quadruple_tank, simulate
from streamslds.river import AttackDetector, AttackFilter, StateEstimator

model, random = quadruple_tank().with_sensor_attacks(), np.random.default_rng(0)
pumps = np.repeat(random.uniform(2.5, 3.5, size=(15, 2)), 100, axis=0)
levels, readings = simulate(model, len(pumps), commands=pumps, seed=random)
outflow = np.sqrt(2 * 981 * levels[:, :2]) @ [0.071, 0.057]  # ml/s, by Torricelli's law
readings[1000:1200, 0] += 2.0

channels = model.sensors + model.commands
samples = [dict(zip(channels, row, strict=True)) for row in np.hstack([readings, pumps])]
print("level1 is forged by +2.0 from 1000 s to 1200 s")


def regression(*features):
    with_intercept = compose.FuncTransformer(lambda x: {name: x[name] for name in features} | {"one": 1.0})
    return with_intercept | linear_model.BayesianLinearRegression(alpha=1e-4)


detector = AttackDetector(model, false_alarm_rate=1e-5)
# The estimator comes before the filter, so that it sees every sample. The union hands the raw ones on.
guarded = (
    (StateEstimator(model, false_alarm_rate=1e-5) + compose.Select(*channels))
    | AttackFilter(detector)
    | regression("clean_level1", "clean_level2")
)
plain = regression("level1", "level2")

errors = {plain: metrics.MAE(), guarded: metrics.MAE()}
for second, (x, y) in enumerate(zip(samples, outflow, strict=True)):
    for pipeline, error in errors.items():
        if second >= 1000:
            error.update(y, pipeline.predict_one(x))
        pipeline.learn_one(x, y)
    for event in detector.step.events:
        print(f"{second} s {event.state} {event.kind} {event.input}")

print(f"Error from 1000 s on, raw readings: {errors[plain].get():.3f} ml/s")
print(f"Error from 1000 s on, cleaned readings: {errors[guarded].get():.3f} ml/s")
