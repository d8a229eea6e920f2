"""The paper's simulated records, and how a method does on one."""

import time
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from streamslds import FixedLagSmoother, methods, smooth
from tests.reference import paper_setting, stream

SIZE, INPUTS, MOST_SENSORS = 5.0, 100, 110
# The defaults were chosen on other seeds, all of them below this one.
FIRST_SEED = 1000
STREAM_STEPS, INSIDE = 160, slice(30, -30)
VARYING = ("bp", "l1", "reweighted-l2", "vb", "sbl", "spike-slab")
COMMON = ("group-bp", "group-l1", "mvb", "msbl", "spike-slab")


class Setting(NamedTuple):
    p: int = 20
    n: int = 30
    active: int = 5
    common: bool = False
    snr: float = 20
    steps: int = 30
    gain: float = 1  # makes the inputs so many times larger, and leaves the noise


class Outcome(NamedTuple):
    """Arrays with one entry a sample, and the cost of the whole run."""

    input_error: np.ndarray
    input_power: np.ndarray
    state_error: np.ndarray
    state_power: np.ndarray
    wrong_support: np.ndarray
    seconds: float
    converged: bool


@dataclass(frozen=True)
class TrueSupport(methods.Method):
    """The best possible estimate for someone who is told which inputs are active, and their variance."""

    name = "true support"
    variance: np.ndarray

    def advance(self, window):
        raise NotImplementedError("the true support is given for a whole record")

    def fit(self, window):
        window.variance = self.variance
        window.sweep()
        return window.result()


def record(setting, trial):
    """Return (model, X, U, Y). A trial's records differ across p only in how many sensors are kept."""
    p, noise = setting.p, setting.active * SIZE**2 / 10 ** (setting.snr / 10)
    model, X, U, Y = paper_setting(
        FIRST_SEED + trial,
        setting.steps,
        n=setting.n,
        m=INPUTS,
        p=MOST_SENSORS,
        active=setting.active,
        size=SIZE * setting.gain,
        common=setting.common,
        noise=noise,
    )
    fields = {name: getattr(model, name) for name in "ABQ"}
    return type(model)(C=model.C[:p], D=model.D[:p], R=noise, **fields), X, U, Y[:, :p]


@cache
def run(method, setting, trial, window=None):
    """Run a method with its defaults on a whole record, or as a stream if a window is given.

    Two more names are known: "true support", and "gaussian", which is told the inputs' mean power.
    """
    model, X, U, Y = record(setting, trial)
    size = SIZE * setting.gain
    if method == "true support":
        method = TrueSupport(size**2 * (U != 0))
    elif method == "gaussian":
        method = methods.Gaussian(size**2 * setting.active / INPUTS)
    start = time.process_time()
    found = stream(FixedLagSmoother(model, window, method), Y)[1] if window else smooth(model, Y, method)
    seconds = time.process_time() - start
    squares = (np.sum(each**2, axis=1) for each in (found.u - U, U, found.x - X, X))
    wrong = np.mean((np.abs(found.u) > 0.8 * size) != (U != 0), axis=1)
    return Outcome(*squares, wrong, seconds, getattr(found, "converged", True))


def runs(method, setting, trials, window=None):
    return [run(method, setting, trial, window) for trial in range(trials)]


def input_nmse(outcomes, rows=slice(None)):
    return decibels([o.input_error[rows] for o in outcomes], [o.input_power[rows] for o in outcomes])


def state_nmse(outcomes, rows=slice(None)):
    return decibels([o.state_error[rows] for o in outcomes], [o.state_power[rows] for o in outcomes])


def fsrr(outcomes):
    """Return the false support recovery rate in per cent."""
    return 100 * np.mean([o.wrong_support for o in outcomes])


def decibels(error, power):
    return 10 * np.log10(np.sum(error) / np.sum(power))
