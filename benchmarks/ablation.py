"""What each mechanism of a fitted model's posterior is worth: the forgeries' figures with it switched off.

    STREAMSLDS_DATA=folder python -m benchmarks.ablation [--seeds N]

Each log is fitted once, with every mechanism on. docs/results/plant-logs.md defines the figures.
"""

import argparse
import math
from unittest.mock import patch

import numpy as np

from benchmarks import forgeries
from benchmarks.common import data_folder, table
from streamslds.evaluation.watching import MonitorWatcher
from streamslds.posterior import plant, prior

# The settings that switch each mechanism off.
MECHANISMS = {
    "nothing": {},
    "levels in the weights": {"level_time": 1e9, "old_level_time": 1e9, "onset_evidence": 0.0},
    "levels at an onset": {"onset_evidence": 0.0},
    "ageing of an attack": {"ageing_time": math.inf},
    "settling of an old change": {"settling_time": math.inf},
    "impossible corrections": {"impossible": 0.0},
    "widening in an upset": {"upset_power": 0.0},
    "recent variance": {"recent_power": 0.0},
    "frozen and replaced shapes": {"frozen_odds": 1e-300, "replaced_odds": 0.0},
    "lapsing": {"lapsing": 0.0},
    "doubt at an ending": {"ending_doubt": 0.0},
    "drift": {"drift_time": math.inf},
    "strain": {"strain_time": math.inf},
    "delay before clearing": {"off_delay": 0.0},
}


def figures(fitted, changes, seeds):
    """Return the mean figures over the logs and seeds, with these changes to a fitted model's settings."""
    with patch.object(prior, "FITTED", prior.FITTED._replace(**changes)):
        plant.plant_of.cache_clear()
        found = [
            forgeries.forged(lambda *_, model=model: MonitorWatcher.of(model, forgeries.RATE), log, seed)
            for log, model in fitted
            for seed in range(seeds)
        ]
    return np.nanmean(found, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3, help="how many sets of forgeries each log gets")
    seeds = parser.parse_args().seeds
    folder = data_folder()
    logs = [log for group in forgeries.GROUPS.values() for _, log in group(folder)]
    fitted = [(log, forgeries.model_of(*log.training())) for log in logs]
    rows = (
        [name, *(f"{figure:.3f}" for figure in figures(fitted, changes, seeds))]
        for name, changes in MECHANISMS.items()
    )
    table(["switched off", *forgeries.FIGURES], rows)


if __name__ == "__main__":
    main()
