"""Speed beside other libraries, scaling, latency under attack and start-up, on one thread."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import filterpy.kalman
import numpy as np
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother
from threadpoolctl import threadpool_info, threadpool_limits

import streamslds
from benchmarks.common import duration, feeding, race, table
from streamslds import FixedLagSmoother, Model, Monitor
from streamslds.kernel.window import Window
from tests.reference import paper_sbl, paper_setting, simulate, stable, stacked_system

WINDOW = 30
SMALL = {"n": 4, "m": 6, "p": 4, "active": 1}


def statsmodels_pass(model, Y):
    """One pass for the means and covariances of the stacked state, with a variance an input and sample."""
    A, C = stacked_system(model)
    peer = KalmanSmoother(model.p, len(A), smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)
    peer.bind(np.ascontiguousarray(Y[:WINDOW]))
    gamma = np.random.default_rng(0).exponential(size=(WINDOW, model.m))
    peer["design"], peer["obs_cov"], peer["transition"], peer["selection"] = C, model.R, A, np.eye(len(A))
    peer["state_cov"] = np.dstack([block_diag(model.Q, np.diag(g)) for g in gamma])
    peer.initialize_known(np.zeros(len(A)), np.eye(len(A)))
    return peer.smooth


def filterpy_peer(kind, model, *options):
    peer = kind(model.n, model.p, *options)
    peer.F, peer.H, peer.Q, peer.R = (np.array(getattr(model, name)) for name in "ACQR")
    return peer


def kernel_pass(model, Y):
    """Return a pass with new gains, and its operations without a triangle's zeros or a mirror image."""
    n, m, p, w = model.n, model.m, model.p, model.n + model.p
    window = Window(model, WINDOW)
    for y in Y[:WINDOW]:
        window.append(np.concatenate([y, np.zeros(n)]))
    window.variance = np.random.default_rng(0).exponential(size=(WINDOW, m))

    def sweep():
        window.variance[0, 0] += 1e-6
        window.sweep()

    forward = n * n * w + (n + m) * w * w + w**3 / 3 + p**3 / 3 + p * p * n
    backward = (p * p + 2 * n * p + n * n) * (n + m) + 2 * w * m + w * n * n + n**3 / 3
    means = 2 * w * (2 * n + m) + 2 * (p * p + 2 * p * n)
    return sweep, WINDOW * (forward + backward + means)


def many_sensors(steps, start=0):
    """A plant with 43 sensors, two of them biased by 10σ from `start`."""
    rng = np.random.default_rng(0)
    model = Model(A=stable(rng, 20), C=rng.normal(size=(43, 20)), Q=0.01, R=1).with_sensor_attacks()
    U = np.zeros((steps, 43))
    U[start:, [5, 30]] = 10
    return model, simulate(model, U, rng)[1]


def quiet(model, steps):
    return simulate(model, np.zeros((steps, model.m)), np.random.default_rng(1))[1]


def peers():
    rows = []

    def compare(case, against, ours, theirs, **options):
        times = race(ours, theirs, **options)
        (mine, other), typical = times.min(axis=0), np.median(times[:, 1] / times[:, 0])
        rows.append(
            [case, duration(mine), against, duration(other), f"{other / mine:,.1f}", f"{typical:,.1f}"]
        )

    paper, _, _, Y = paper_setting(0, 5000)
    small, _, _, y = paper_setting(0, 50_000, **SMALL)
    sbl, case = feeding(FixedLagSmoother(paper).update, Y), "`FixedLagSmoother.update`, paper's setting"
    compare(case, "statsmodels, one pass on the stacked state", sbl, statsmodels_pass(paper, Y))
    compare(
        case,
        "the paper's algorithm in NumPy, 30 iterations",
        sbl,
        lambda: paper_sbl(paper, Y[:WINDOW], 30),
        rounds=12,
    )
    lagged = filterpy_peer(filterpy.kalman.FixedLagSmoother, small, WINDOW)
    ours, theirs = feeding(FixedLagSmoother(small).update, y), feeding(lagged.smooth, y[:, :, None])
    compare("`FixedLagSmoother.update`, small plant", "filterpy `FixedLagSmoother`", ours, theirs)
    for name, model in (("paper's size", paper), ("small plant", small)):
        peer, calm = filterpy_peer(filterpy.kalman.KalmanFilter, model), quiet(model, 100_000)
        theirs = feeding(lambda z, peer=peer: (peer.predict(), peer.update(z)), calm)
        ours = feeding(Monitor(model).update, calm, warm=300)
        compare(f"`Monitor.update`, no attack, {name}", "filterpy `KalmanFilter`", ours, theirs)
    model, attacked = many_sensors(20_000)
    pruned, full = (feeding(Monitor(model, prune=prune).update, attacked) for prune in (True, False))
    compare("`Monitor.update`, 43 sensors, two attacked", "the same with `prune=False`", pruned, full)
    table(["case", "time", "against", "time", "times as fast", "in the median round"], rows)

    (sweep, operations), big = kernel_pass(paper, Y), np.ones((1000, 1000))
    mine, other = race(sweep, lambda: big @ big, rounds=150).min(axis=0)
    ours, theirs = operations / mine / 1e9, 2 / other
    blas = threadpool_info()[0].get("architecture", "BLAS")
    headings = ["the kernel's pass, GFLOP/s", f"a 1000-square product ({blas}), GFLOP/s", "share"]
    table(headings, [[f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.0%}"]])

    one, many = Monitor(small), Monitor(small)
    calm = quiet(small, 2000)
    mine, other = race(lambda: many.update_many(calm), lambda: [one.update(z) for z in calm]).min(axis=0)
    print(f"`update_many` takes {mine / other:.2f} of the time of repeated `update` on the small plant.\n")


def scaling():
    """The monitors are held to a rate at which no false alarm adds its work to one side alone."""

    def smoother(window=WINDOW, **sizes):
        model, _, _, Y = paper_setting(0, 1500, **sizes)
        return feeding(FixedLagSmoother(model, window).update, Y, warm=window + 30)

    def fleet(count):
        monitors = [
            feeding(Monitor(small, false_alarm_rate=1e-9).update, np.roll(calm, i, axis=0), warm=200)
            for i in range(count)
        ]
        return lambda: [update() for update in monitors]

    def run(samples):
        monitor = Monitor(small, false_alarm_rate=1e-9)
        for y in long[:samples]:
            monitor.update(y)
        return monitor

    small = paper_setting(0, 1, **SMALL)[0]
    calm, long = quiet(small, 5000), quiet(small, 100_000)
    cases = {
        "inputs, 100 to 1,000": (smoother(), smoother(m=1000)),
        "window, 30 to 300": (smoother(), smoother(300)),
        "stream length, 10,000 to 100,000": (lambda: run(10_000), lambda: run(100_000)),
        "streams, 1 to 10": (fleet(1), fleet(10)),
        "streams, 10 to 100": (fleet(10), fleet(100)),
        "streams, 100 to 1,000": (fleet(100), fleet(1000)),
    }
    times = {name: race(*calls, rounds=9, seconds=0.1).min(axis=0) for name, calls in cases.items()}
    rows = [[name, duration(one), duration(ten), f"{ten / one:.1f}"] for name, (one, ten) in times.items()]
    table(["ten times the", "before", "after", "growth"], rows)

    held = []
    for samples in (10_000, 100_000):
        tracemalloc.start()
        monitor = run(samples)
        held.append(
            [f"{samples:,}", f"{tracemalloc.get_traced_memory()[0]:,}", f"{len(monitor.to_bytes()):,}"]
        )
        tracemalloc.stop()
    table(["samples", "bytes held by a monitor", "bytes of its saved state"], held)
    (large,) = race(smoother(n=200, m=1000, p=100), rounds=3).min(axis=0)
    print(f"n = 200, m = 1,000, p = 100: {duration(large)} a sample.\n")


def latency():
    def bursts(model, Y):
        """Attack-free readings with two other inputs driven for 100 of every 200 samples."""
        rng, U = np.random.default_rng(2), np.zeros((Y, model.m))
        for start in range(100, Y, 200):
            U[start : start + 100, rng.choice(model.m, 2, replace=False)] = 10
        return simulate(model, U, rng)[1]

    paper, _, _, hopping = paper_setting(0, 400)
    plants = {
        "small plant": paper_setting(0, 1, **SMALL)[0],
        "43 sensors": many_sensors(1)[0],
        "paper's size": paper,
    }
    cases = [(name, model, bursts(model, 4000)) for name, model in plants.items()]
    rows = []
    for name, model, Y in [*cases, ("paper's size, five new inputs at every sample", paper, hopping)]:
        monitor, times = Monitor(model), []
        for y in Y:
            start = time.perf_counter()
            step = monitor.update(y)
            if monitor.alarms or step.events:
                times.append(time.perf_counter() - start)
        rows.append([name, *map(duration, np.percentile(times, [50, 99, 100]))])
    table(["`Monitor.update` under attack", "median", "p99", "worst"], rows)


def startup():
    def timed(*arguments, **options):
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL, **options)
        return time.perf_counter() - start

    first = (
        "import streamslds as s; s.Monitor(s.Model(A=0.9, C=1, Q=1, R=1).with_sensor_attacks()).update([0])"
    )
    rows = [["`streamslds --help`", duration(min(timed("-m", "streamslds", "--help") for _ in range(5)))]]
    for name, writable in (("writable", True), ("read-only", False)):
        with tempfile.TemporaryDirectory() as folder:
            package = Path(folder, "streamslds")
            shutil.copytree(
                Path(streamslds.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
            )
            if not writable:
                # A file where the cache folder would go stops root too, which permissions do not.
                for module in package.rglob("__init__.py"):
                    (module.parent / "__pycache__").touch()
            environment = {
                k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
            }
            environment |= {"HOME": folder, "XDG_CACHE_HOME": f"{folder}/cache"}
            cold, *warm = (timed("-c", first, cwd=folder, env=environment) for _ in range(4))
            rows += [[f"first estimate, {name} install, no cache", duration(cold)]]
            rows += [[f"first estimate, {name} install, warm cache", duration(min(warm))]]
    table(["start-up", "time"], rows)


def threads():
    model, _, _, Y = paper_setting(0, 5000)
    update, times = feeding(FixedLagSmoother(model).update, Y), []
    for count in (1, os.cpu_count()) * 5:
        with threadpool_limits(count):
            times.append(race(update, rounds=10).min())
    ratio = min(times[1::2]) / min(times[::2])
    print(f"With {os.cpu_count()} BLAS threads, an update takes {ratio:.2f} of its time with one.\n")


def main():
    parts = {part.__name__: part for part in (peers, scaling, latency, startup, threads)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append", help="run this part alone")
    with threadpool_limits(1):
        for name in parser.parse_args().only or parts:
            parts[name]()


if __name__ == "__main__":
    main()
