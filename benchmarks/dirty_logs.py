"""What outages, trips and sensor faults in the training log cost, with and without the fit's cleaning.

    STREAMSLDS_DATA=folder python -m benchmarks.dirty_logs [PLANT...] [--seed N]

docs/results/dirty-logs.md defines the figures.
"""

import argparse

import numpy as np

from benchmarks import real_logs
from benchmarks.common import data_folder, table
from benchmarks.forgeries import FIGURES, RATE, forged
from benchmarks.spoiling import spoil
from streamslds.evaluation.watching import MonitorWatcher
from streamslds.identification import fit

SHARES = (0.05, 0.075, 0.1)  # of the training rows that are spoilt, plant by plant in turn
SPOILT = ["named, clean log", "named, spoilt", "without cleaning", "spoilt rows left out", "others left out"]
CLEAN = ["rows left out", "named", "without cleaning", "in alarm", "without cleaning"]


def scored(result, log, seed):
    """Return the `FIGURES` of a fit by name. Every fit of a plant faces the same forgeries."""
    figures = forged(lambda *training: MonitorWatcher.of(result.model, RATE), log, seed)
    return dict(zip(FIGURES, figures, strict=True))


def left_out(result, count):
    """Tell which of so many rows a fit has listed as left out."""
    rows = np.zeros(count, bool)
    for stretch in result.left_out:
        rows[stretch.first_row : stretch.last_row + 1] = True
    return rows


def measure(log, share, seed):
    """Return one plant's figures under the headings `SPOILT`, and then those under `CLEAN`."""
    readings, commands = log.training()
    commands = {f"command {i}": column for i, column in enumerate(commands.T)} or None
    clean_fit = fit(readings, commands=commands)
    clean = scored(clean_fit, log, seed)
    as_it_is = (
        scored(fit(readings, commands=commands, clean=False), log, seed) if clean_fit.left_out else clean
    )

    spoilt, faults = spoil(readings, share, seed)
    faulty = np.zeros(len(readings), bool)
    for fault in faults:
        faulty[fault.rows] = True
    spoilt_fit = fit(spoilt, commands=commands)
    found = left_out(spoilt_fit, len(readings))
    return [
        clean["named"],
        scored(spoilt_fit, log, seed)["named"],
        scored(fit(spoilt, commands=commands, clean=False), log, seed)["named"],
        found[faulty].mean(),
        found[~faulty].mean(),
        left_out(clean_fit, len(readings)).mean(),
        clean["named"],
        as_it_is["named"],
        clean["clean"],
        as_it_is["clean"],
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plants", nargs="*", help="by default all")
    parser.add_argument("--seed", type=int, default=0, help="another gives other faults and forgeries")
    arguments = parser.parse_args()
    logs = dict(real_logs.plants(data_folder()))
    if unknown := set(arguments.plants) - set(logs):
        parser.error(f"there is no plant {min(unknown)}")
    rows = {
        name: measure(log, SHARES[k % len(SHARES)], arguments.seed * len(logs) + k)
        for k, (name, log) in enumerate(logs.items())
        if name in (arguments.plants or logs)
    }
    rows["mean"] = np.mean(list(rows.values()), axis=0)
    cells = {name: [f"{figure:.3f}" for figure in figures] for name, figures in rows.items()}
    table(["spoilt log", *SPOILT], [[name, *row[: len(SPOILT)]] for name, row in cells.items()])
    table(["clean log", *CLEAN], [[name, *row[len(SPOILT) :]] for name, row in cells.items()])


if __name__ == "__main__":
    main()
