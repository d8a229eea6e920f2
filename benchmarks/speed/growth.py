"""How time and memory grow with rows, streams, sensors, inputs and the window."""

import os
import sys
import time
import tracemalloc
from functools import partial
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import duration, feeding, race
from benchmarks.speed.cases import WINDOW, Table, many_sensors, quiet, spikes, tank
from benchmarks.speed.peers import in_one_block
from streamslds import FixedLagSmoother, Monitor, identify

PIECE = 10_000


def rows(count):
    model, Y, commands = tank(20 * PIECE)
    return in_one_block(model, Y[:count], commands[:count])


def streams(count):
    """Return a call that gives each monitor its next sample."""
    model, Y, commands = tank(20 * PIECE)
    fleet, clock = [Monitor(model) for _ in range(count)], cycle(range(200, len(Y)))
    for monitor in fleet:
        monitor.update_block(Y[:200], commands=commands[:200])

    def turn():
        k = next(clock)
        y, orders = Y[k], commands[k]
        for monitor in fleet:
            monitor.update(y, commands=orders)

    return turn


def sensors(count):
    model = many_sensors(count)
    monitor, Y = Monitor(model), quiet(model, 30 * 1000)
    return feeding(monitor.update_block, Y.reshape(-1, 1000, count), warm=1)


def smoother(window, inputs):
    model, Y = spikes("paper's setting", 1500, m=inputs)
    return feeding(FixedLagSmoother(model, window).update, Y, warm=window + 30)


def tenfold(name, make, count, needed, quick):
    times = race(make(count), make(10 * count), rounds=3 if quick else 11, seconds=0.05)
    (before, after), growth = np.median(times, axis=0), np.median(times[:, 1] / times[:, 0])
    return [
        f"{name}, {count:,} to {10 * count:,}",
        duration(before),
        duration(after),
        f"{growth:.1f}",
        needed,
    ]


TENFOLD = Table(
    ["ten times the", "before", "after", "growth", "growth of the arithmetic"],
    {
        "streams-100": partial(tenfold, "streams", streams, 10, "10"),
        "streams-10000": partial(tenfold, "streams", streams, 1000, "10"),
        "inputs": partial(tenfold, "`sbl`'s inputs", partial(smoother, WINDOW), 100, f"{1030 / 130:.1f}"),
        "window": partial(tenfold, "`sbl`'s window", partial(smoother, inputs=100), WINDOW, "10"),
    },
)


def wide_plant(name, model, Y, quick):
    """Time quiet rows, and the same with a bias of ten times its spread on the most varied sensor."""
    biased, sensor = Y.copy(), np.nanstd(Y, axis=0).argmax()
    biased[100:, sensor] += 10 * np.nanstd(Y[:, sensor])
    Monitor(model)  # Loading compiled code is not timed.
    start = time.thread_time()
    monitor = Monitor(model.replace())
    making = time.thread_time() - start
    calls = (in_one_block(model, each, None) for each in (Y, biased))
    times = np.median(race(*calls, rounds=1 if quick else 5), axis=0) / len(Y)
    monitor.update_block(Y[:100])
    return [name, model.n, *map(duration, (making, *times)), f"{len(monitor.to_bytes()):,}"]


def simulated(count, quick):
    model = many_sensors(count)
    return wide_plant(f"{count} sensors", model, quiet(model, 300 if quick else 2000), quick)


def batadal(quick):
    path = Path(os.environ.get("STREAMSLDS_DATA", ""), "batadal", "BATADAL_dataset03.csv")
    if not path.exists():
        print("BATADAL is left out: STREAMSLDS_DATA does not name its folder.", file=sys.stderr)
        return None
    log = pd.read_csv(path).drop(columns=["DATETIME", "ATT_FLAG"])
    Y = log.to_numpy(float)
    model = identify(Y[:-2000], sensors=list(log))
    return wide_plant("BATADAL, 43 channels", model, Y[-2000:][: 300 if quick else None], quick)


SENSORS = Table(
    [
        "`Monitor.update_block`",
        "states",
        "making the monitor",
        "a quiet row",
        "an attacked row",
        "saved bytes",
    ],
    {"batadal": batadal, "43": partial(simulated, 43), "200": partial(simulated, 200)},
)


def memory(kind, count, quick):
    model, Y, commands = tank(20 * PIECE)
    size = PIECE // 10 if quick or kind is FixedLagSmoother else PIECE
    kind(model).update_block(Y[:100], commands=commands[:100])  # Compiled code is not counted.
    tracemalloc.start()
    estimator = kind(model)
    for start in range(0, count * size, size):
        piece = slice(start % len(Y), start % len(Y) + size)
        estimator.update_block(Y[piece], commands=commands[piece])
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    figures = (count * size, size, held, peak, len(estimator.to_bytes()))
    return [f"`{kind.__name__}`", *(f"{figure:,}" for figure in figures)]


MEMORY = Table(
    ["on the tank", "rows", "in blocks of", "bytes held", "bytes at the peak", "saved bytes"],
    {
        f"{name}-{length}": partial(memory, kind, count)
        for name, kind in (("monitor", Monitor), ("smoother", FixedLagSmoother))
        for length, count in (("short", 10), ("long", 100))
    },
)
