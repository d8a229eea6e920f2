"""A kiln of three zones for the tests of alarms, with a model fitted to it, and ways to read events."""

from functools import cache

import numpy as np

from streamslds import Model, identify
from streamslds.plants import simulate

NOISE = 0.1
KILN = Model(
    A=[[0.85, 0.05, 0], [0.1, 0.8, 0.05], [0, 0.1, 0.85]],
    B_command=[[0.5, -0.1], [0.1, -0.2], [0, -0.3]],
    C=[[1, 0, 0], [0, 1, 0], [0, 0, 1], [0.5, 0.5, 0], [0, 0.4, 0.6]],
    Q=0.002,
    R=NOISE**2,
    y_offset=[180, 150, 120, 90, 60],
    sensors=["inlet", "middle", "outlet", "wall", "flue"],
    commands=["burner", "fan"],
    dt=1.0,
).with_sensor_attacks()


def run(count, seed=0):
    """Return honest readings, and the commands behind them, which step every 40 samples."""
    steps = np.random.default_rng(seed).uniform(1, 2, (count // 40 + 4, 2))
    commands = np.repeat(steps, 40, axis=0)[: count + 100]
    readings = simulate(KILN, len(commands), commands=commands, seed=seed)[1]
    return readings[100:], commands[100:]


@cache
def fitted(seed=99, ranged=False):
    """Return a model of a log of the kiln. If `ranged`, it is told that the wall reads from 80 to 100."""
    readings, commands = run(4000, seed)
    return identify(
        readings,
        sensors=KILN.sensors,
        commands=dict(zip(KILN.commands, commands.T, strict=True)),
        channels={"wall": {"range": [80, 100]}} if ranged else None,
        dt=1.0,
    )


def raised(events):
    """Return the kind and the input of each alarm that was raised."""
    return [(event.kind, event.input) for event in events if event.state == "raised"]


def in_alarm(events, count):
    """Return, for each of the first `count` samples, whether any alarm but drift is open."""
    changes = np.zeros(count, int)
    for event in events:
        if event.kind != "drift":
            changes[event.index] += 1 if event.state == "raised" else -1
    return changes.cumsum() > 0
