"""The experiments on whole records: those of the paper, and the edge effect."""

import bisect
import math

import numpy as np

from benchmarks.paper.display import curve, figure, logarithmic, table
from benchmarks.paper.trials import (
    COMMON,
    INPUTS,
    MOST_SENSORS,
    VARYING,
    Setting,
    decibels,
    fsrr,
    input_nmse,
    record,
    run,
    runs,
    state_nmse,
)
from streamslds import smooth

SUPPORTS = {"varying": VARYING, "common": COMMON}
# What a perfect estimate scores: it has the five active inputs, but those under 0.8 σ count as missed.
FSRR_FLOOR = 100 * 5 / INPUTS * math.erf(0.8 / math.sqrt(2))
PAPER_SECONDS = {
    "bp": 73.94,
    "l1": 33.76,
    "reweighted-l2": 44.5,
    "vb": "about 300",
    "sbl": 14.5,
    "group-bp": 52,
    "group-l1": 34.6,
    "mvb": "about 300",
    "msbl": 13.5,
}


def off_the_edge(outcomes):
    """Return the input NMSE without the last five samples, which few later ones speak for."""
    return input_nmse(outcomes, slice(-5))


def with_and_without_edge(outcomes):
    return f"{input_nmse(outcomes):.1f} ({off_the_edge(outcomes):.1f})"


def along(method, counts, trials, **setting):
    """Return the outcomes for each number of sensors that the method accepts.

    The dearest cone programs would cost more than all the rest together. They get a third of the
    trials, and in the sweeps no more than 50 sensors.
    """
    swept = method == "bp" and bool(setting.keys() & {"n", "snr"})
    trials = math.ceil(trials / 3) if swept or method == "group-bp" else trials
    counts = [p for p in counts if (method != "rks" or p >= INPUTS) and not (swept and p > 50)]
    return {p: runs(method, Setting(p, **setting), trials) for p in counts}


def sensors(trials, folder):
    """State and input NMSE and FSRR against the number of sensors, for both kinds of support."""
    counts = (8, 12, 16, 20, 30, 50, MOST_SENSORS)
    measures = {
        "state NMSE (dB)": state_nmse,
        "input NMSE (dB)": input_nmse,
        "input NMSE, first 25 (dB)": off_the_edge,
        "FSRR (%)": fsrr,
    }
    for support, names in SUPPORTS.items():
        found = {
            name: along(name, counts, trials, common=support == "common")
            for name in ("rks", "gaussian", *names, "true support")
        }
        with figure(folder / f"sensors-{support}.png", len(measures)) as panels:
            for axes, (title, measure) in zip(panels, measures.items(), strict=True):
                for name, outcomes in found.items():
                    curve(axes, list(outcomes), list(map(measure, outcomes.values())), name)
                axes.set(title=title)
                logarithmic(axes, [p for p in counts if p != 16], "sensors p")
            for axes in panels[:3]:
                axes.set_ylim(top=3)
            panels[3].set_ylim(2.5, 6)
            panels[3].axhline(FSRR_FLOOR, color="black", linestyle=":", linewidth=1, label="FSRR floor")
        table(
            [f"{support} support", *(f"p = {p}" for p in counts), "state, p = 20", "FSRR, p = 20"],
            [
                [f"`{name}`", *(with_and_without_edge(at[p]) if p in at else "" for p in counts)]
                + ([state_nmse(at[20]), f"{fsrr(at[20]):.2f} %"] if 20 in at else ["", ""])
                for name, at in found.items()
            ],
        )
    print(f"The FSRR floor is {FSRR_FLOOR:.2f} %.\n")


def fewest_sensors(recovers, trials, guess):
    """Return the least p at which `recovers(p, trial)` holds in 90 % of the trials; infinite if none.

    More sensors are taken never to hurt. So only the hardest trials need a search, and one run at the
    answer so far dismisses each of the others.
    """
    failures, hardest = trials // 10, []
    for trial in range(trials):
        failed = hardest[-1 - failures] if len(hardest) > failures else 0
        if failed == math.inf or (failed and recovers(failed, trial)):
            continue
        # Steps that double find a bracket near the guess, and bisection closes it.
        step, enough = 1, min(max(guess, failed + 1), MOST_SENSORS)
        while enough > failed and not recovers(enough, trial):
            failed, enough, step = enough, min(enough + step, MOST_SENSORS), 2 * step
        if enough == failed:
            bisect.insort(hardest, math.inf)
            continue
        while enough - failed > 1:
            p, step = max(enough - step, (failed + enough) // 2), 2 * step
            failed, enough = (failed, p) if recovers(p, trial) else (p, enough)
        bisect.insort(hardest, enough)
    return hardest[-1 - failures]


def phase(trials, folder):
    """The fewest sensors that give an input NMSE under 0.05 in nine records of ten."""
    sparsities, rows = (2, 5, 10), []
    with figure(folder / "phase.png", 2, sharey=True) as panels:
        for axes, (support, names) in zip(panels, SUPPORTS.items(), strict=True):
            guesses = [4 * active for active in sparsities]
            # The slow methods come after their nearest kin, whose answers are where their searches start.
            for name in reversed(names):
                count = trials if name in ("bp", "group-bp", "vb") else math.ceil(10 * trials / 3)
                needed = []
                for active, guess in zip(sparsities, guesses, strict=True):
                    setting = Setting(active=active, common=support == "common")

                    def recovers(p, trial, name=name, setting=setting):
                        return input_nmse([run(name, setting._replace(p=p), trial)]) < decibels(0.05, 1)

                    needed.append(fewest_sensors(recovers, count, guess))
                guesses = needed
                curve(axes, sparsities, needed, name)
                rows.append([support, f"`{name}`", count, *(p if p < math.inf else "none" for p in needed)])
            axes.set(title=f"{support} support", xlabel="active inputs s", xticks=sparsities)
        panels[0].set(ylabel="sensors needed", ylim=(0, None))
    table(["support", "method", "records", *(f"s = {active}" for active in sparsities)], rows)


def tracking(trials, folder):
    """One state and the busiest input over 100 samples, as `sbl` estimates them."""
    model, X, U, Y = record(Setting(steps=100), 0)
    result, j = smooth(model, Y, "sbl"), np.count_nonzero(U, axis=0).argmax()
    with figure(folder / "tracking.png", 1, 2, height=4, sharex=True) as panels:
        shown = {"state 0": (X[:, 0], result.x[:, 0]), f"input {j}": (U[:, j], result.u[:, j])}
        for axes, (label, (truth, estimate)) in zip(panels, shown.items(), strict=True):
            axes.plot(truth, color="black", linewidth=1, label="truth")
            curve(axes, range(len(truth)), estimate, "sbl", linestyle="", marker="o")
            axes.set(ylabel=label)
        panels[1].set(xlabel="sample")
    outcome = [run("sbl", Setting(steps=100), 0)]
    table(["method", "state NMSE", "input NMSE"], [["`sbl`", state_nmse(outcome), input_nmse(outcome)]])


def sweeps(trials, folder):
    """Input NMSE against the number of sensors, for several state dimensions and SNRs."""
    counts, names = (12, 20, 30, 50, MOST_SENSORS), ("rks", "bp", "sbl", "spike-slab", "true support")
    for field, label, values in (("n", "n = {}", (5, 30, 110)), ("snr", "SNR {} dB", (0, 20, 40, 80))):
        rows = []
        with figure(folder / f"sweep-{field}.png", len(values), sharey=True) as panels:
            for axes, value in zip(panels, values, strict=True):
                found = {name: along(name, counts, trials, **{field: value}) for name in names}
                for name, outcomes in found.items():
                    curve(axes, list(outcomes), list(map(off_the_edge, outcomes.values())), name)
                axes.set(title=label.format(value))
                logarithmic(axes, counts, "sensors p")
                cells = [found[name][p] for p in (20, MOST_SENSORS) for name in names if p in found[name]]
                rows.append([label.format(value), *map(off_the_edge, cells)])
            panels[0].set(ylabel="input NMSE, first 25 (dB)")
        table(
            ["", *(f"`{name}`, p = {p}" for p in (20, MOST_SENSORS) for name in names if p in found[name])],
            rows,
        )


def times(trials, folder):
    """CPU time for one record, beside the paper's figure."""
    smooth(*record(Setting(steps=2), 0)[::3], "spike-slab")  # Loading compiled code is not timed.
    rows = []
    for support, names in SUPPORTS.items():
        for name in names:
            outcomes = along(name, [20], trials, common=support == "common")[20]
            seconds = np.median([outcome.seconds for outcome in outcomes])
            converged = f"{sum(outcome.converged for outcome in outcomes)} of {len(outcomes)}"
            rows.append([support, f"`{name}`", f"{seconds:.2g}", converged, str(PAPER_SECONDS.get(name, ""))])
    table(["support", "method", "seconds", "converged", "seconds in the paper"], rows)


def edge(trials, folder):
    """Input error by position in a record of 30 samples."""
    rows = []
    with figure(folder / "edge.png", 1) as axes:
        for name in ("l1", "sbl", "spike-slab", "true support"):
            outcomes = runs(name, Setting(), 10 * trials)
            error = np.mean([outcome.input_error for outcome in outcomes], axis=0)
            power = np.mean([outcome.input_power for outcome in outcomes])
            curve(axes, range(len(error)), [decibels(each, power) for each in error], name)
            parts = (slice(None), slice(-5), slice(-1, None))
            rows.append([f"`{name}`", *(input_nmse(outcomes, part) for part in parts)])
        axes.set(xlabel="sample", ylabel="input NMSE (dB)")
    table(["method", "all 30 samples", "the first 25", "the last"], rows)
