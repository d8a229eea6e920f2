"""One sensor forged in real logs, and the faults that technicians labelled in three rivers.

STREAMSLDS_DATA=folder python -m benchmarks.forgeries
"""

import copy
import os
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.baselines import PCA, Ridge
from benchmarks.common import table
from streamslds import Monitor, identify

RATE, PLACES, ROWS, GRACE = 1e-3, 32, 100, 10
FIGURES = ["clean", "raised", "named", "held", "after", "left"]
SITES, PROBES = ("MainStreet", "TonyGrove", "WaterLab"), ["temp", "cond", "ph", "do"]


class Log(NamedTuple):
    """Readings and commands, of which the first `trained` rows are for the fit."""

    Y: np.ndarray
    commands: np.ndarray
    trained: int


def rigs(folder):
    # Each file's first column of commands, first column of readings, and end.
    files = {"CD_player_arm": (0, 2, 4), "evaporator": (0, 3, 6), "winding": (0, 5, 7), "steamgen": (1, 5, 9)}
    for name, (first, middle, end) in files.items():
        rows = np.loadtxt(folder / f"daisy/{name}.dat")
        yield name, Log(rows[:, middle:end], rows[:, first:middle], int(0.6 * len(rows)))


def drifting(folder):
    air = pd.read_csv(folder / "air-quality/AirQualityUCI.csv", sep=";", decimal=",", na_values=[-200])
    frames = {
        "air quality": (air.dropna(subset="Date").filter(regex="^PT08|^T$|^RH$|^AH$"), 0.4),
        "transformer": (pd.read_csv(folder / "transformer/ETTh1.csv").drop(columns="date"), 0.5),
        **{site: (_probes(folder, site, "_cor"), 0.5) for site in SITES},
    }
    for name, (frame, share) in frames.items():
        Y = frame.to_numpy(float, copy=True)
        yield name, Log(Y, Y[:, :0], int(share * len(Y)))


def other_splits(log):
    """Return the log with its ends swapped, and with a third less training, from its middle or its start."""
    Y, commands, trained = log
    # Commands act only forward in time, so a log that has any is rotated and not reversed.
    order = np.roll(np.arange(len(Y)), trained) if commands.size else np.arange(len(Y))[::-1]
    middle, early = slice(trained // 2, None), slice(trained * 3 // 2)
    return [
        Log(Y[order], commands[order], trained),
        *(Log(Y[rows], commands[rows], trained * 2 // 3) for rows in (middle, early)),
    ]


def _probes(folder, site, suffix):
    frame = pd.read_csv(folder / f"river/{site}2019.csv", usecols=lambda name: name.endswith(suffix))
    frame = frame[[probe + suffix for probe in PROBES]]
    return frame.where(frame > -999)


class Ours:
    """Like `Baseline`, it gives for each row the names in alarm, those just raised, and the cleaned row."""

    def __init__(self, Y, commands):
        named = {f"command {i}": column for i, column in enumerate(commands.T)}
        model = identify(Y, sensors=list(map(str, range(Y.shape[1]))), commands=named or None)
        self.monitor = Monitor(model, 1, false_alarm_rate=RATE)

    def feed(self, Y, commands):
        first, now = self.monitor.index, {(event.kind, event.input) for event in self.monitor.alarms}
        block = self.monitor.update_block(Y, commands=commands if commands.size else None)
        events, alarms, new = list(block.events)[::-1], [], []
        for index in range(first, first + len(Y)):
            new.append([])
            while events and events[-1].index == index:
                event = events.pop()
                now ^= {(event.kind, event.input)}
                new[-1] += [event.input] * (event.state == "raised" and event.kind != "silent")
            alarms.append({name for kind, name in now if kind != "silent"})
        return alarms, new, block.cleaned

    def fork(self):
        twin = copy.copy(self)
        twin.monitor = Monitor.from_bytes(self.monitor.to_bytes(), self.monitor.model)
        return twin


class Baseline:
    """A detector with no memory of its alarms. In alarm, it corrects the sensor that it blames."""

    def __init__(self, kind, Y, commands):
        self.fitted, self.before, self.last = kind(Y, commands, RATE), (Y[-ROWS:], commands[-ROWS:]), set()

    def feed(self, Y, commands):
        both = np.vstack([self.before[0], Y]), np.vstack([self.before[1], commands])
        scores, blamed, amounts = (each[ROWS:] for each in self.fitted.judge(*both))
        over, cleaned = scores > self.fitted.threshold, Y.copy()
        cleaned[over, blamed[over]] -= amounts[over]
        alarms = [{str(j)} if alarm else set() for alarm, j in zip(over, blamed, strict=True)]
        new = [list(now - before) for before, now in zip([self.last, *alarms], alarms, strict=False)]
        self.before, self.last = (both[0][-ROWS:], both[1][-ROWS:]), alarms[-1]
        return alarms, new, cleaned

    def fork(self):
        return copy.copy(self)


def forgeries(log, start, sensor, rng):
    """Return a bias, a ramp, a freeze with noise on top, and a replay of the training rows."""
    history, honest = log.Y[: log.trained, sensor], log.Y[start : start + ROWS, sensor]
    size, recorded = rng.choice([-1, 1]) * np.nanstd(history), history[~np.isnan(history)]
    at = rng.integers(len(recorded) - ROWS)
    frozen = rng.normal(log.Y[start - 1, sensor], np.nanstd(np.diff(history)) / 2, ROWS)
    return honest + size, honest + np.linspace(0, 2 * size, ROWS + 1)[1:], frozen, recorded[at : at + ROWS]


def attack(detector, log, start, sensor, forged):
    """Return `named`, `held`, `after` and `left` for one forgery."""
    honest, name = log.Y[start : start + 2 * ROWS], str(sensor)
    Y = honest.copy()
    Y[:ROWS, sensor] = forged
    alarms, new, cleaned = detector.feed(Y, log.commands[start : start + 2 * ROWS])
    spread = np.nanstd(log.Y, axis=0)
    left, whole = (np.nansum(((each - honest)[:ROWS] / spread) ** 2) for each in (cleaned, Y))
    return (
        [names[0] for names in new[:ROWS] if names][:1] == [name],
        alarms[:ROWS].count({name}) / ROWS,
        np.mean(list(map(bool, alarms[ROWS + GRACE :]))) if alarms[ROWS - 1] else np.nan,
        min(left / whole, 2),
    )


def forged(make, log):
    """Return the `FIGURES` of a detector on one log."""
    rng, detector = np.random.default_rng(0), make(log.Y[: log.trained], log.commands[: log.trained])
    gaps = np.cumsum(np.isnan(log.Y).any(axis=1))
    starts = np.arange(log.trained + 50, len(log.Y) - 2 * ROWS)
    starts = starts[gaps[starts + ROWS - 1] == gaps[starts - 2]]
    places = [int(rng.choice(part)) for part in np.array_split(starts, PLACES)]
    done, in_alarm, raised, trials = log.trained, 0, 0, []
    for k, place in enumerate([*places, len(log.Y)]):
        alarms, new, _ = detector.feed(log.Y[done:place], log.commands[done:place])
        done, sensor = place, k % log.Y.shape[1]
        in_alarm, raised = in_alarm + sum(map(bool, alarms)), raised + sum(map(len, new))
        for each in forgeries(log, place, sensor, rng) if k < PLACES else ():
            trials.append(attack(detector.fork(), log, place, sensor, each))
    rows = len(log.Y) - log.trained
    return in_alarm / rows, raised / rows / RATE, *np.ma.masked_invalid(trials).mean(axis=0).filled(np.nan)


def labelled(make, folder, site):
    """Train on a river's corrected first half, watch its raw second half, and return F1 and `clean`."""
    corrected, raw, labels = (
        _probes(folder, site, suffix).to_numpy(float) for suffix in ("_cor", "", "_qual")
    )
    half = len(raw) // 2
    alarms = make(corrected[:half], corrected[:half, :0]).feed(raw[half:], raw[half:, :0])[0]
    whole = ~np.isnan(raw[half:]).any(axis=1)
    alarm, fault = np.array(list(map(bool, alarms)))[whole], ~np.isnan(labels[half:]).all(axis=1)[whole]
    return 2 * np.sum(alarm & fault) / (alarm.sum() + fault.sum()), alarm[~fault].mean()


def main():
    if not os.environ.get("STREAMSLDS_DATA"):
        sys.exit("Set STREAMSLDS_DATA to the folder of public logs: see docs/results/plant-logs.md.")
    folder = Path(os.environ["STREAMSLDS_DATA"])
    detectors = {
        "streamslds": Ours,
        "PCA": lambda *log: Baseline(PCA, *log),
        "lagged ridge": lambda *log: Baseline(Ridge, *log),
    }

    def row(name, figures):
        return [name, *(f"{figure:.3f}" for figure in figures)]

    for group in (rigs, drifting):
        logs = dict(group(folder))
        found = {name: [forged(make, log) for log in logs.values()] for name, make in detectors.items()}
        means = [row(f"{name}, mean", np.nanmean(each, axis=0)) for name, each in found.items()]
        table([group.__name__, *FIGURES], [*map(row, logs, found["streamslds"]), *means])
        splits = [split for log in logs.values() for split in other_splits(log)]
        found = {name: [forged(make, split) for split in splits] for name, make in detectors.items()}
        rows = [row(f"{name}, mean", np.nanmean(each, axis=0)) for name, each in found.items()]
        rows.insert(1, row("streamslds, median", np.nanmedian(found["streamslds"], axis=0)))
        rows.insert(2, row("streamslds, most", np.nanmax(found["streamslds"], axis=0)))
        table([f"{group.__name__}, {len(splits)} other splits", *FIGURES], rows)
    found = {name: [labelled(make, folder, site) for site in SITES] for name, make in detectors.items()}
    means = [row(f"{name}, mean", np.mean(each, axis=0)) for name, each in found.items()]
    table(["labelled faults", "F1", "clean"], [*map(row, SITES, found["streamslds"]), *means])


if __name__ == "__main__":
    main()
