"""The plants of the table, each with a model and rows to feed."""

from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks import real_logs
from benchmarks.common import data_folder
from benchmarks.speed import cases
from streamslds import Model, identify

SMALL = "office"
MEDIUM = "flow_rig"
LARGE = "BATADAL"
ROWS = 2000
ATTACK_BEGINS = 100  # rows


class Plant(NamedTuple):
    """A model, and rows of its readings and commands."""

    name: str
    model: Model
    Y: np.ndarray
    commands: np.ndarray

    def __str__(self):
        return f"{self.name} ({self.model.p} sensors, {self.model.n} states)"

    def attacked(self, count=1):
        """Return the plant with a lasting bias, of ten times its spread, on its most varied sensors."""
        spread = np.nanstd(self.Y, axis=0)
        sensors = np.argsort(-spread)[:count]
        Y = self.Y.copy()
        Y[ATTACK_BEGINS:, sensors] += 10 * spread[sensors]
        return self._replace(Y=Y)

    def both_ways(self):
        """Yield the plant quiet and attacked, each with its label."""
        yield f"{self}, quiet", self
        yield f"{self}, attacked", self.attacked()


@cache
def logs():
    folder = data_folder()
    found = {LARGE: real_logs.batadal(folder)}
    for family in (real_logs.plants, real_logs.rigs, real_logs.drifting):
        found.update(family(folder))
    return found


@cache
def fitted(name):
    Y, commands = logs()[name].training()
    named = {f"command{k}": column for k, column in enumerate(commands.T)}
    return identify(Y, commands=named or None)


def whole_feed(name):
    """Return a real plant with all the rows that its fit has not seen."""
    log = logs()[name]
    return Plant(name, fitted(name), log.Y[log.trained :], log.commands[log.trained :])


def quiet(name):
    """Return a real plant with its last training rows, which are as quiet as it gets."""
    Y, commands = logs()[name].training()
    return Plant(name, fitted(name), Y[-ROWS:], commands[-ROWS:])


def simulated(sensors, rows=ROWS):
    """Return a simulated plant whose readings lie far from zero, as most do."""
    model = cases.many_sensors(sensors).replace(y_offset=np.full(sensors, 100.0))
    return Plant("simulated", model, cases.quiet(model, rows), np.empty((rows, 0)))
