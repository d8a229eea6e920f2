"""The public logs in which sensors are forged. docs/results/plant-logs.md says where to get them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from streamslds.feed.rows import Rows

SITES = ("MainStreet", "TonyGrove", "WaterLab")
PROBES = ("temp", "cond", "ph", "do")
# The columns of each rig's commands and of its readings.
RIGS = {
    "CD_player_arm": (slice(0, 2), slice(2, 4)),
    "evaporator": (slice(0, 3), slice(3, 6)),
    "winding": (slice(0, 5), slice(5, 7)),
    "steamgen": (slice(1, 5), slice(5, 9)),
}


class Log(NamedTuple):
    """Readings and commands, of which the first `trained` rows are for the fit and the rest are the feed."""

    Y: np.ndarray
    commands: np.ndarray
    trained: int

    @classmethod
    def split(cls, readings, share, commands=None):
        """Make a log whose first `share` is for the fit."""
        Y = np.array(readings, float)
        return cls(Y, Y[:, :0] if commands is None else np.array(commands, float), int(share * len(Y)))

    def training(self):
        """Return the readings and the commands that a detector is fitted to."""
        return self.Y[: self.trained], self.commands[: self.trained]

    def feed(self):
        """Return the other rows, which have no times."""
        values = np.hstack([self.Y, self.commands])[self.trained :]
        return Rows(np.arange(len(values)), np.full(len(values), np.nan), values)


def plants(folder):
    """Machines, buildings and networks, most of them with operating modes."""
    for path in sorted(folder.glob("plants/*.csv")):
        frame = pd.read_csv(path, index_col=0)
        commands = frame.filter(regex="^cmd_")
        yield path.stem, Log.split(frame.drop(columns=commands.columns), 0.5, commands.ffill().bfill())


def rigs(folder):
    """Short logs of plants that are driven by commands."""
    for name, (commands, readings) in RIGS.items():
        rows = np.loadtxt(folder / f"daisy/{name}.dat")
        yield name, Log.split(rows[:, readings], 0.6, rows[:, commands])


def batadal(folder):
    """A water network's clean year, and then half a year with seven attacks."""
    clean, attacked = (
        pd.read_csv(folder / f"batadal/BATADAL_dataset0{number}.csv").iloc[:, 1:-1].to_numpy(float)
        for number in (3, 4)
    )
    Y = np.vstack([clean, attacked])
    return Log(Y, Y[:, :0], len(clean))


def drifting(folder):
    """Long logs whose feeds cover seasons that their training rows lack."""
    air = pd.read_csv(folder / "air-quality/AirQualityUCI.csv", sep=";", decimal=",", na_values=[-200])
    yield "air quality", Log.split(air.dropna(subset="Date").filter(regex="^PT08|^T$|^RH$|^AH$"), 0.4)
    yield "transformer", Log.split(pd.read_csv(folder / "transformer/ETTh1.csv").drop(columns="date"), 0.5)
    for site in SITES:
        yield site, Log.split(_probes(folder, site, "_cor"), 0.5)


def labelled_river(folder, site):
    """Return a river's corrected first half and raw second half, and which rows of the latter are faulty."""
    log = Log.split(_probes(folder, site, "_cor"), 0.5)
    log.Y[log.trained :] = _probes(folder, site, "")[log.trained :]
    return log, ~np.isnan(_probes(folder, site, "_qual")[log.trained :]).all(axis=1)


def other_splits(log):
    """Return the log with its ends swapped, and with a third less training, from its middle or its start."""
    Y, commands, trained = log
    # Commands act only forward in time, so a log that has any is rotated and not reversed.
    order = np.roll(np.arange(len(Y)), trained) if commands.size else np.arange(len(Y))[::-1]
    middle = slice(trained // 2, None)
    early = slice(trained * 3 // 2)
    return [
        Log(Y[order], commands[order], trained),
        *(Log(Y[rows], commands[rows], trained * 2 // 3) for rows in (middle, early)),
    ]


def _probes(folder, site, suffix):
    names = [probe + suffix for probe in PROBES]
    frame = pd.read_csv(folder / f"river/{site}2019.csv", usecols=names)[names]
    return frame.where(frame > -999).to_numpy(float)
