"""What outages, trips and sensor faults in the training log cost, with and without the fit's cleaning.

    STREAMSLDS_DATA=folder python -m benchmarks.dirty_logs [PLANT...] [--seed N]

docs/results/dirty-logs.md defines the figures.
"""

import argparse
import os
import sys
from pathlib import Path

import numpy as np

from benchmarks import real_logs
from benchmarks.common import table
from benchmarks.forgeries import FIGURES, RATE, forged
from benchmarks.spoiling import spoil
from streamslds.evaluation.watching import MonitorWatcher
from streamslds.identification import fit

SHARES = (0.05, 0.075, 0.1)  # of the training rows that are spoilt, plant by plant in turn
HEADINGS = [
    "plant",
    "named, clean log",
    "named, spoilt and cleaned",
    "named, spoilt and not cleaned",
    "faulty rows left out",
    "other rows left out",
]


def named(result, log, seed):
    """The share of the feed's forgeries whose first alarm names the forged sensor alone."""
    figures = forged(lambda *training: MonitorWatcher.of(result.model, RATE), log, seed)
    return figures[FIGURES.index("named")]


def measure(log, share, seed):
    """Return one plant's figures. All three models face the same feed and the same forgeries."""
    readings, commands = log.training()
    commands = {f"command {i}": column for i, column in enumerate(commands.T)} or None
    spoilt, faults = spoil(readings, share, seed)
    fits = [
        fit(readings, commands=commands),
        fit(spoilt, commands=commands),
        fit(spoilt, commands=commands, clean=False),
    ]
    faulty = np.zeros(len(readings), bool)
    for fault in faults:
        faulty[fault.rows] = True
    left_out = np.zeros(len(readings), bool)
    for stretch in fits[1].left_out:
        left_out[stretch.first_row : stretch.last_row + 1] = True
    return [*(named(result, log, seed) for result in fits), left_out[faulty].mean(), left_out[~faulty].mean()]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plants", nargs="*", help="by default all")
    parser.add_argument("--seed", type=int, default=0, help="another gives other faults and forgeries")
    arguments = parser.parse_args()
    if not os.environ.get("STREAMSLDS_DATA"):
        sys.exit("Set STREAMSLDS_DATA to the folder of public logs: see docs/results/plant-logs.md.")
    logs = dict(real_logs.plants(Path(os.environ["STREAMSLDS_DATA"])))
    if unknown := set(arguments.plants) - set(logs):
        parser.error(f"there is no plant {min(unknown)}")
    rows = {
        name: measure(log, SHARES[k % len(SHARES)], arguments.seed * len(logs) + k)
        for k, (name, log) in enumerate(logs.items())
        if name in (arguments.plants or logs)
    }
    rows["mean"] = np.mean(list(rows.values()), axis=0)
    table(HEADINGS, [[name, *(f"{figure:.3f}" for figure in figures)] for name, figures in rows.items()])


if __name__ == "__main__":
    main()
