"""One sensor forged in real logs, and the faults that technicians labelled in three rivers.

    STREAMSLDS_DATA=folder python -m benchmarks.forgeries [GROUP...] [--seed N] [--other-splits] [--alone]

The scorer is that of `streamslds evaluate`. docs/results/plant-logs.md defines the figures.
"""

import argparse
import copy
from functools import partial

import numpy as np

from benchmarks import real_logs
from benchmarks.baselines import PCA, Ridge
from benchmarks.common import data_folder, table
from streamslds import identify
from streamslds.evaluation.forgeries import KINDS, LENGTH, Forger, spread_out
from streamslds.evaluation.scoring import score
from streamslds.evaluation.watching import MonitorWatcher, Watch

RATE = 1e-4
PLACES = 16
SETTLING = 50  # rows of the feed before the first forgery
LEAD_IN = 5  # rows before a forgery that must have every reading
MEMORY = 24  # the most past rows that a baseline uses
FIGURES = ["clean", "per1k", "named", "held", "ramp", "after", "left"]
GROUPS = {"plants": real_logs.plants, "rigs": real_logs.rigs, "drifting": real_logs.drifting}


def model_of(Y, commands):
    named = {f"command {i}": column for i, column in enumerate(commands.T)}
    return identify(Y, commands=named or None)


def ours(Y, commands):
    return MonitorWatcher.of(model_of(Y, commands), RATE)


class Baseline:
    """A detector with no memory of its alarms. In alarm, it corrects the sensor that it blames."""

    def __init__(self, kind, Y, commands):
        self.fitted = kind(Y, commands, RATE)
        self.p = Y.shape[1]
        self.past = np.hstack([Y, commands])[-MEMORY:]

    def watch(self, rows):
        values = np.vstack([self.past, rows.values])
        self.past = values[-MEMORY:]
        judged = self.fitted.judge(values[:, : self.p], values[:, self.p :])
        scores, blamed, amounts = (each[MEMORY:] for each in judged)
        over = scores > self.fitted.threshold
        alarms = np.zeros((rows.size, self.p + 1), bool)
        alarms[over, blamed[over]] = True
        cleaned = rows.values[:, : self.p].copy()
        cleaned[over, blamed[over]] -= amounts[over]
        return Watch(alarms, cleaned)

    def fork(self):
        return copy.copy(self)


def plan(log, seed):
    """Yield each kind of forgery of one sensor at each place, sized and replayed from the training rows."""
    random = np.random.default_rng(seed)
    forgers = [Forger(sensor, column, slice(log.trained)) for sensor, column in enumerate(log.Y.T)]
    varying = [forgers[k] for k in random.permutation(len(forgers)) if forgers[k].spread]
    incomplete_so_far = np.cumsum(np.isnan(log.Y).any(axis=1))
    starts = np.arange(log.trained + SETTLING, len(log.Y) - 2 * LENGTH)
    starts = starts[incomplete_so_far[starts + LENGTH - 1] == incomplete_so_far[starts - LEAD_IN - 1]]
    for k, start in enumerate(spread_out(starts, PLACES, random)):
        for kind in KINDS:
            forgery = varying[k % len(varying)].forge(kind, start, LENGTH, random)
            if forgery.matters:
                yield forgery._replace(start=start - log.trained)


def mean(values):
    """The mean of those values that are known."""
    known = [value for value in values if value is not None and not np.isnan(value)]
    return np.mean(known) if known else np.nan


def forged(make, log, seed):
    """Return the `FIGURES` of a detector on one log."""
    alarms, _, trials = score(make(*log.training()), log.feed(), plan(log, seed))
    spreads = np.nanstd(log.Y[: log.trained], axis=0)
    return [
        alarms.any(axis=1).mean(),
        1000 * np.sum(alarms[1:] & ~alarms[:-1]) / len(alarms),
        mean(trial.named_first for trial in trials),
        mean(trial.held for trial in trials),
        mean(trial.held for trial in trials if trial.forgery.kind == "ramp"),
        mean(trial.lingering for trial in trials),
        mean(min(trial.error_left(spreads), 2) for trial in trials),
    ]


def against_labels(make, labelled):
    """Return F1 over the feed's rows that have every reading, and the share of the normal ones in alarm."""
    log, faulty = labelled
    whole = ~np.isnan(log.Y[log.trained :]).any(axis=1)
    alarm = score(make(*log.training()), log.feed()).alarms.any(axis=1)[whole]
    fault = faulty[whole]
    return 2 * np.sum(alarm & fault) / (alarm.sum() + fault.sum()), alarm[~fault].mean()


def report(headings, logs, detectors, measure):
    """Print our figures for each log, and each detector's means."""
    found = {name: [measure(make, log) for log in logs.values()] for name, make in detectors.items()}
    rows = dict(zip(logs, found["streamslds"], strict=True))
    rows |= {f"{name}, mean": map(mean, zip(*each, strict=True)) for name, each in found.items()}
    table(headings, [[name, *(f"{figure:.3f}" for figure in figures)] for name, figures in rows.items()])


def main():
    names = [*GROUPS, "labelled"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(names)}; by default all")
    parser.add_argument("--seed", type=int, default=0, help="another gives other places and sensors")
    parser.add_argument("--other-splits", action="store_true", help="cut each log in three other ways")
    parser.add_argument("--alone", action="store_true", help="leave out the baselines")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(names):
        parser.error(f"there is no group {min(unknown)}")
    folder = data_folder()
    detectors = {"streamslds": ours}
    if not arguments.alone:
        detectors |= {"PCA": partial(Baseline, PCA), "lagged ridge": partial(Baseline, Ridge)}

    for group in arguments.groups or names:
        if group == "labelled":
            rivers = {site: real_logs.labelled_river(folder, site) for site in real_logs.SITES}
            report(["labelled faults", "F1", "clean"], rivers, detectors, against_labels)
            continue
        logs = dict(GROUPS[group](folder))
        if arguments.other_splits:
            logs = {
                f"{name}, split {number}": split
                for name, log in logs.items()
                for number, split in enumerate(real_logs.other_splits(log), 1)
            }
        report([group, *FIGURES], logs, detectors, partial(forged, seed=arguments.seed))


if __name__ == "__main__":
    main()
