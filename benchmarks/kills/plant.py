"""The plant. Importing this loads all that a service needs, so that a fork of it starts at once."""

import os
from importlib import import_module

import numpy as np

from streamslds import Model, Monitor
from streamslds.cli import main
from streamslds.plants import simulate

_random = np.random.default_rng(0)
# A long period, so that no wait for a sample's last channel runs out while the service is away.
PLANT = Model(
    A=[[0.9, 0.1], [-0.1, 0.9]], C=_random.normal(size=(4, 2)), Q=0.01, R=0.01, dt=60.0
).with_sensor_attacks()
START = 1.7e9


def readings(count, seed):
    """Readings with a bias on some sensor for 100 samples in every 400."""
    inputs = np.zeros((count, PLANT.m))
    for start in range(50, count, 400):
        inputs[start : start + 100, start // 400 % PLANT.m] = 3
    return simulate(PLANT, count, inputs=inputs, seed=seed)[1]


def serve(config, log):
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT), 2)
    main(["serve", str(config)])


for _module in ("cli.serve", "service.server", "service.sources.mqtt"):
    import_module(f"streamslds.{_module}")
_monitor = Monitor(PLANT)
_monitor.update_block(readings(400, 0), times=PLANT.dt * np.arange(400))
Monitor.from_bytes(_monitor.to_bytes(), PLANT)
