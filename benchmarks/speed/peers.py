"""The estimators beside statsmodels and filterpy."""

from functools import partial

import filterpy.kalman
import numpy as np
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother

from benchmarks.common import duration, feeding, race
from benchmarks.speed.cases import WINDOW, Table, quiet, spikes, tank
from streamslds import FixedLagSmoother, Monitor
from streamslds.plants import simulate
from tests.reference import paper_sbl, stacked_system

BLOCK = 20_000


def statsmodels_smoother(A, C, Q, R, Y, x0, P0):
    """Return a smoother for the states' means and covariances, and for nothing else. It can `filter` too."""
    peer = KalmanSmoother(len(C), len(A), smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)
    peer.bind(np.ascontiguousarray(Y))
    peer["design"], peer["obs_cov"], peer["transition"] = np.array(C), np.array(R), np.array(A)
    peer["selection"], peer["state_cov"] = np.eye(len(A)), np.array(Q)
    peer.initialize_known(np.array(x0), np.array(P0))
    return peer


def statsmodels_on(model, Y, commands):
    """Return statsmodels' filter and smoother for a model and its rows."""
    peer = statsmodels_smoother(model.A, model.C, model.Q, model.R, Y, model.x0, model.P0)
    peer["state_intercept"] = (commands @ model.B_command.T + model.x_offset).T
    peer["obs_intercept"] = (commands @ model.D_command.T + model.y_offset).T
    return peer


def filterpy_step(model):
    """Return a call that gives filterpy's Kalman filter one sample."""
    peer = filterpy_peer(filterpy.kalman.KalmanFilter, model)

    def predict_and_update(y):
        peer.predict()
        peer.update(y)

    return predict_and_update


def filterpy_peer(kind, model, *options):
    peer = kind(model.n, model.p, *options)
    peer.F, peer.H, peer.Q, peer.R = (np.array(getattr(model, name)) for name in "ACQR")
    return peer


def compare(case, ours, against, theirs, quick, *, samples=1, rounds=41):
    times = race(ours, theirs, rounds=5 if quick else rounds) / samples
    (mine, other), ratio = np.median(times, axis=0), np.median(times[:, 1] / times[:, 0])
    return [case, duration(mine), against, duration(other), f"{ratio:,.{2 if ratio < 10 else 0}f}"]


def in_one_block(model, Y, commands):
    """Return a call that takes the rows from the plant's start, with a monitor that is already made."""
    monitor = Monitor(model)

    def take():
        monitor.reset()
        monitor.update_block(Y, commands=commands)

    return take


def quiet_block(quick):
    model, Y, commands = tank(BLOCK // 10 if quick else BLOCK)
    peer = statsmodels_on(model, Y, commands)
    case, ours = "`Monitor.update_block`, quiet tank", in_one_block(model, Y, commands)
    return compare(case, ours, "statsmodels' smoother", peer.smooth, quick, samples=len(Y), rounds=21)


def troubled_block(trouble, case, quick):
    model, Y, commands = tank(BLOCK // 10 if quick else BLOCK)
    other, spoiled = model, Y.copy()
    if trouble == "missing":
        spoiled[np.random.default_rng(0).random(Y.shape) < 0.01] = np.nan
    elif trouble == "attacked":
        spoiled[100:, 0] += 0.5
    elif trouble == "stuck":
        spoiled[100:, 0] = Y[100, 0]
    elif trouble == "slow":
        spoiled[np.arange(len(Y)) % 10 > 0, 0] = np.nan
    else:
        other = model.replace(A=model.A * 0.9999 / np.abs(np.linalg.eigvals(model.A)).max())
        spoiled = simulate(other, len(Y), commands=commands, seed=0)[1]
    ours, calm = in_one_block(other, spoiled, commands), in_one_block(model, Y, commands)
    times = race(ours, calm, rounds=5 if quick else 21) / len(Y)
    return [case, *map(duration, np.median(times, axis=0)), f"{np.median(times[:, 0] / times[:, 1]):.2f}"]


def quiet_update(size, quick):
    model = spikes(size, 1)[0]
    Y = quiet(model, 20_000 if quick else 200_000)
    ours = feeding(Monitor(model).update, Y, warm=300)
    theirs = feeding(filterpy_step(model), Y)
    return compare(f"`Monitor.update`, quiet, {size}", ours, "filterpy's `KalmanFilter`", theirs, quick)


def stacked_pass(model, Y):
    """Return a call that has statsmodels smooth one window for the states and the inputs together."""
    A, C = stacked_system(model)
    size = model.n + model.m
    gamma = np.random.default_rng(0).exponential(size=(WINDOW, model.m))
    Q = np.dstack([block_diag(model.Q, np.diag(each)) for each in gamma])
    return statsmodels_smoother(A, C, Q, model.R, Y[:WINDOW], np.zeros(size), np.eye(size)).smooth


def smoother_in_the_papers_setting(quick):
    model, Y = spikes("paper's setting", 4000)
    case, ours = "`FixedLagSmoother.update`, paper's setting", feeding(FixedLagSmoother(model).update, Y)
    theirs = partial(paper_sbl, model, Y[:WINDOW], 30)
    return compare(case, ours, "the paper's algorithm in NumPy, 30 iterations", theirs, quick, rounds=5)


def smoother_on_the_small_plant(quick):
    model, Y = spikes("small plant", 60_000)
    peer = filterpy_peer(filterpy.kalman.FixedLagSmoother, model, WINDOW)
    ours, theirs = feeding(FixedLagSmoother(model).update, Y), feeding(peer.smooth, Y[:, :, None])
    return compare(
        "`FixedLagSmoother.update`, small plant", ours, "filterpy's `FixedLagSmoother`", theirs, quick
    )


def smoother_in_blocks(quick):
    model, Y = spikes("small plant", 1000)
    blocks, single = FixedLagSmoother(model), FixedLagSmoother(model)
    ours, theirs = partial(blocks.update_block, Y), lambda: [single.update(y) for y in Y]
    case = "`FixedLagSmoother.update_block`, small plant"
    return compare(case, ours, "repeated `update`", theirs, quick, samples=len(Y), rounds=21)


TABLE = Table(
    ["case", "a sample", "against", "a sample", "times as fast"],
    {
        "block-quiet": quiet_block,
        "update-small": partial(quiet_update, "small plant"),
        "update-paper": partial(quiet_update, "paper's setting"),
        "smoother-paper": smoother_in_the_papers_setting,
        "smoother-small": smoother_on_the_small_plant,
        "smoother-block": smoother_in_blocks,
    },
)

TROUBLES = Table(
    ["`Monitor.update_block` on the tank with", "a sample", "a quiet one", "times the time"],
    {
        trouble: partial(troubled_block, trouble, case)
        for trouble, case in {
            "missing": "1 % of readings missing",
            "attacked": "a bias of 0.5 cm on one sensor",
            "stuck": "a stuck sensor",
            "slow": "a sensor that is read at every tenth sample",
            "pole": "its slowest pole at 0.9999",
        }.items()
    },
)
