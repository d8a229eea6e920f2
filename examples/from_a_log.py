"""From an attack-free log to alarms, with no matrices. A simulated tank rig stands in for the plant."""

import numpy as np

from streamslds import Monitor, identify
from streamslds.plants import quadruple_tank, simulate

rig, random = quadruple_tank(), np.random.default_rng(0)
pumps = np.repeat(random.uniform(2.5, 3.5, size=(45, 2)), 100, axis=0)  # new settings every 100 s
_, levels = simulate(rig, len(pumps), commands=pumps, seed=random)

# The first 4,000 seconds are the log. In the 500 that follow, level2 reads 0.5 cm high for a while.
levels[4200:4300, 1] += 0.5
print("level2 is forged by +0.50 from 200 s to 300 s")

commands = {"pump1": pumps[:4000, 0], "pump2": pumps[:4000, 1]}
model = identify(levels[:4000], sensors=rig.sensors, commands=commands, dt=1.0)

monitor = Monitor(model, false_alarm_rate=1e-5)
for y, command in zip(levels[4000:], pumps[4000:], strict=True):
    for event in monitor.update(y, commands=command).events:
        size = "" if event.size is None else f"{event.size:+.2f}"
        print(f"{event.time:.0f} s {event.state} {event.kind} {event.input} {size}")
