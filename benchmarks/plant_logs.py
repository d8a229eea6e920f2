"""Alarms on three public plant logs, beside a χ² residual test, PCA, a ridge regression and HalfSpaceTrees.

STREAMSLDS_DATA=folder python -m benchmarks.plant_logs
"""

import csv
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.stats import chi2

from benchmarks.baselines import PCA, Ridge
from benchmarks.common import data_folder, table
from streamslds import Monitor, identify
from streamslds.evaluation.watching import JUDGEMENTS

RATE = 0.002
SKAB_TRAINING_ROWS = 400
TEP_FAULT_ROW = 160
# The junctions at the inlet and outlet of each attacked pump's station in the BATADAL network.
PRESSURES = {
    "PU1": ("P_J280", "P_J269"),
    "PU2": ("P_J280", "P_J269"),
    "PU7": ("P_J289", "P_J415"),
    "PU10": ("P_J307", "P_J317"),
    "PU11": ("P_J307", "P_J317"),
}


class Verdicts(NamedTuple):
    """A score and an alarm for each row, from that row and earlier ones, and the channels named if any."""

    scores: np.ndarray
    alarms: np.ndarray
    named: list[tuple[str, ...]] | None = None


Judge = Callable[[np.ndarray], Verdicts]
Detector = Callable[[np.ndarray, list[str]], Judge]


def ours(train: np.ndarray, names: list[str]) -> Judge:
    model = identify(train, sensors=names)

    def judge(Y: np.ndarray) -> Verdicts:
        monitor = Monitor(model, 1, false_alarm_rate=RATE)
        scores, alarms, named = [], [], []
        for y in Y:
            step = monitor.update(y)
            serious = [alarm for alarm in monitor.alarms if alarm.kind in JUDGEMENTS]
            scores.append(step.score)
            alarms.append(bool(serious))
            named.append((*step.active, *(name for alarm in serious for name in alarm.channels)))
        return Verdicts(np.array(scores), np.array(alarms), named)

    return judge


def chi_square(train: np.ndarray, names: list[str]) -> Judge:
    """The whitened innovation's squared norm in the same model, against its textbook threshold."""
    model = identify(train, sensors=names)
    scale = np.sqrt(np.diag(model.R))
    A, C, R, S = model.A, model.C / scale[:, None], model.R / np.outer(scale, scale), model.S / scale
    P = solve_discrete_are(A.T, C.T, model.Q, R, s=S)
    precision = np.linalg.inv(C @ P @ C.T + R)
    gain = (A @ P @ C.T + S) @ precision

    def judge(Y: np.ndarray) -> Verdicts:
        x, scores = model.x0, np.empty(len(Y))
        for k, y in enumerate((Y - model.y_offset) / scale):
            innovation = y - C @ x
            scores[k] = innovation @ precision @ innovation
            x = A @ x + gain @ innovation
        # A steady gain takes a few rows to find the state.
        scores[:10] = 0
        return Verdicts(scores, scores > chi2.isf(RATE, model.p))

    return judge


def baseline(kind: type[PCA | Ridge]) -> Detector:
    def detector(train: np.ndarray, names: list[str]) -> Judge:
        fitted = kind(train, train[:, :0], RATE)

        def judge(Y: np.ndarray) -> Verdicts:
            scores = fitted.judge(Y, Y[:, :0])[0]
            return Verdicts(scores, scores > fitted.threshold)

        return judge

    return detector


def half_space_trees(train: np.ndarray, names: list[str]) -> Judge:
    """river's defaults, on readings scaled to the training range, learning from the training rows only."""
    from river.anomaly import HalfSpaceTrees

    low, span = train.min(axis=0), np.where(np.ptp(train, axis=0) > 0, np.ptp(train, axis=0), 1)

    def samples(Y: np.ndarray) -> list[dict[str, float]]:
        return [dict(zip(names, row, strict=True)) for row in ((Y - low) / span).tolist()]

    trees = HalfSpaceTrees(seed=0)
    for sample in samples(train):
        trees.learn_one(sample)

    def score(Y: np.ndarray) -> np.ndarray:
        return np.array([trees.score_one(sample) for sample in samples(Y)])

    threshold = np.quantile(score(train), 1 - RATE)

    def judge(Y: np.ndarray) -> Verdicts:
        scores = score(Y)
        return Verdicts(scores, scores > threshold)

    return judge


def _read(path: Path, delimiter: str = ",") -> tuple[list[str], list[list[str]]]:
    with path.open(newline="") as file:
        header, *rows = filter(None, csv.reader(file, delimiter=delimiter, skipinitialspace=True))
    return header, rows


class Batadal(NamedTuple):
    S: float
    true_positive_rate: float
    true_negative_rate: float
    # For each attack: the hours to its first alarm (None if missed), and the first three channels named.
    delays: list[int | None]
    named: list[list[str]]
    located: int | None


def batadal(folder: Path, detector: Detector) -> Batadal:
    header, train = _read(folder / "batadal/BATADAL_dataset03.csv")
    _, test = _read(folder / "batadal/BATADAL_dataset04.csv")
    judge = detector(np.array([row[1:-1] for row in train], dtype=float), header[1:-1])
    verdicts = judge(np.array([row[1:-1] for row in test], dtype=float))
    times = [datetime.strptime(row[0], "%d/%m/%y %H") for row in test]

    attacked = np.zeros(len(test), dtype=bool)
    delays, lateness, named, located = [], [], [], 0
    columns, attacks = _read(folder / "batadal/dataset04_attacks.csv")
    for attack in (dict(zip(columns, row, strict=True)) for row in attacks):
        first, last = (times.index(datetime.fromisoformat(attack[end])) for end in ("start", "end_inclusive"))
        hours = slice(first, last + 1)
        attacked[hours] = True
        alarms = verdicts.alarms[hours]
        delays.append(int(alarms.argmax()) if alarms.any() else None)
        lateness.append(alarms.argmax() / len(alarms) if alarms.any() else 1)
        if verdicts.named is not None:
            named.append(list(dict.fromkeys(name for names in verdicts.named[hours] for name in names))[:3])
            parts = attack["affected"].split()
            beside = {pressure for part in parts for pressure in PRESSURES.get(part, ())}
            located += any(name[2:] in parts or name in beside for name in named[-1])
    hits, quiet = verdicts.alarms[attacked].mean(), 1 - verdicts.alarms[~attacked].mean()
    S = (1 - np.mean(lateness)) / 2 + (hits + quiet) / 4
    return Batadal(S, hits, quiet, delays, named, located if named else None)


def skab(folder: Path, detector: Detector) -> tuple[float, float]:
    """Return F1 and the share of normal rows in alarm, with the counts pooled over the files."""
    alarms, labels = [], []
    for path in sorted(folder.glob("skab/*/*.csv")):
        header, rows = _read(path, ";")
        if "anomaly" in header:
            label = header.index("anomaly")
            train, test = np.split(np.array([row[1:] for row in rows], dtype=float), [SKAB_TRAINING_ROWS])
            alarms.append(detector(train[:, : label - 1], header[1:label])(test[:, : label - 1]).alarms)
            labels.append(test[:, label - 1] > 0)
    alarm, faulty = np.concatenate(alarms), np.concatenate(labels)
    return 2 * (alarm & faulty).sum() / (alarm.sum() + faulty.sum()), alarm[~faulty].mean()


def tennessee_eastman(folder: Path, detector: Detector) -> dict[int, float]:
    """Return each fault's missed share, at the tenth-highest score of the normal test run."""
    names = [f"XMEAS{i}" for i in range(1, 42)] + [f"XMV{i}" for i in range(1, 12)]
    judge = detector(np.loadtxt(folder / "tep/d00.dat").T, names)
    scores = {int(path.name[1:3]): judge(np.loadtxt(path)).scores for path in folder.glob("tep/d??_te.dat")}
    threshold = np.sort(scores.pop(0))[-10]
    return {fault: (scores[fault][TEP_FAULT_ROW:] <= threshold).mean() for fault in sorted(scores)}


def _print(header: list[str], rows: list[list[object]]) -> None:
    table(header, [[f"{x:.3f}" if isinstance(x, float) else x for x in row] for row in rows])


def main() -> None:
    folder = data_folder()
    detectors = {
        "streamslds": ours,
        "χ² residual": chi_square,
        "PCA": baseline(PCA),
        "lagged ridge": baseline(Ridge),
        "HalfSpaceTrees": half_space_trees,
    }
    water = {name: batadal(folder, detector) for name, detector in detectors.items()}
    pump = {name: skab(folder, detector) for name, detector in detectors.items()}
    missed = {name: tennessee_eastman(folder, detector) for name, detector in detectors.items()}

    _print(
        ["detector", "BATADAL S", "TPR", "TNR", "SKAB F1", "false alarms", "TEP missed"],
        [[name, *water[name][:3], *pump[name], np.mean([*missed[name].values()])] for name in detectors],
    )
    attacks = water["streamslds"]
    _print(
        ["BATADAL attack", "hours to alarm", "first three named"],
        [
            [i, "missed" if delay is None else delay, ", ".join(named)]
            for i, (delay, named) in enumerate(zip(attacks.delays, attacks.named, strict=True), 1)
        ],
    )
    print(f"The attacked equipment is among them in {attacks.located} of {len(attacks.named)} attacks.\n")
    _print(
        ["TEP fault", *map(str, missed["streamslds"])],
        [[name, *missed[name].values()] for name in detectors],
    )


if __name__ == "__main__":
    main()
