"""The sections that time whole processes by the wall clock: the command line and the service."""

import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks import logs
from benchmarks import service as serving
from benchmarks.common import data_folder
from benchmarks.speed.summary import plants
from benchmarks.speed.summary.rows import as_fast, as_long
from streamslds.plants import simulate

LONG_LOG = 1_000_000  # rows
PACKED = 100  # samples in a message


@contextmanager
def scratch_folder():
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


def seconds_of(*arguments):
    clock, _, _ = logs.run_command(*arguments)
    return clock


def long_log(rounds):
    with scratch_folder() as folder:
        logs.write_logs(folder, LONG_LOG)
        seconds_of("monitor", folder / "tank.json", folder / "seconds-fifth.csv")  # It may compile.
        log = folder / "seconds.csv"
        for label, options in (("`monitor`", []), ("`monitor -o`", ["-o", folder / "estimates.csv"])):
            times = [
                [seconds_of("monitor", folder / "tank.json", log, *options), logs.read_csv(log)[0]]
                for _ in range(rounds)
            ]
            case = f"{label}, a million rows of the tank"
            yield as_long(case, "`pandas.read_csv`", np.array(times), "at most 25×")


def fit_and_evaluate(rounds):
    """`fit` and `evaluate` on real files, beside `monitor` on the same rows."""
    data = data_folder()
    files = {
        plants.SMALL: (data / f"plants/{plants.SMALL}.csv", []),
        plants.LARGE: (data / "batadal/BATADAL_dataset03.csv", ["--ignore", "ATT_FLAG"]),
    }
    for name, (path, options) in files.items():
        with scratch_folder() as folder:
            header, *lines = path.read_text("utf-8").splitlines(keepends=True)
            training = folder / "training.csv"
            training.write_text("".join([header, *lines[: -plants.ROWS]]), "utf-8")
            later = folder / "later.csv"
            later.write_text("".join([header, *lines[-plants.ROWS :]]), "utf-8")
            model = folder / "model.json"
            commands = {
                f"`fit`, {len(lines) - plants.ROWS:,} rows": (["fit", training, "-o", model], training),
                f"`evaluate --forgeries 1`, {plants.ROWS:,} rows": (
                    ["evaluate", model, later, "--forgeries", "1"],
                    later,
                ),
            }
            for label, (arguments, log) in commands.items():
                times = [
                    [seconds_of(*arguments, *options), seconds_of("monitor", model, log, *options)]
                    for _ in range(rounds)
                ]
                yield as_long(f"{label} of {name}", "`monitor` on them", np.array(times))


def service(rounds):
    """Packed messages, with everything published and made durable. The time is for one sample."""

    def timed(model, readings, streams, count):
        with (
            serving.running("service", streams, readings, ".", model) as ours,
            serving.running("relay", streams, readings, ".", model) as relay,
        ):
            rates = [
                [driver.throughput(driver.messages(count, PACKED), PACKED)[0] for driver in (ours, relay)]
                for _ in range(rounds)
            ]
        return 1 / np.array(rates)

    model = serving.small_plant()
    readings = simulate(model, 320_000, seed=1)[1]
    small = plants.Plant("simulated", model, readings, readings[:, :0])
    large = plants.whole_feed(plants.LARGE)
    for label, plant, streams, count, aim in (
        (f"{small}, quiet", small, 1, 100_000, "0.35×"),
        (f"{small}, attacked", small.attacked(), 1, 100_000, ""),
        (f"{small}, quiet", small, 1000, 1000 * serving.JOURNAL, "0.2×"),
        (f"{large}, with its attacks", large, 1, 1300, ""),
    ):
        case = f"the service, {streams:,} of {label}"
        yield as_fast(case, "a bare relay", timed(plant.model, plant.Y, streams, count), aim)
