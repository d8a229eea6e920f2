"""`streamslds monitor` on a long log, as a whole process, against `pandas.read_csv` of the same file.

    python -m benchmarks.logs [--quick]

The two take turns, and each figure is the median round. Peak memory is given for a fifth of the rows too.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import duration, table
from streamslds.plants import quadruple_tank, simulate

# A child that is forked from this process would begin with its peak memory, so a small one starts it.
LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(status != 0)
"""


def write_logs(folder, rows):
    """Write the tank's model, and its log with times in seconds and as dates: whole, and the first fifth."""
    model = quadruple_tank().with_sensor_attacks().with_actuator_attacks()
    model.save(folder / "tank.json")
    commands = np.random.default_rng(0).uniform(2.7, 3.3, (rows // 50, 2)).round(1).repeat(50, axis=0)
    readings = simulate(model, rows, commands=commands, seed=0)[1].round(2)
    frame = pd.DataFrame(np.hstack([readings, commands]), columns=[*model.sensors, *model.commands])
    for kind, index in (
        ("seconds", frame.index),
        ("dates", pd.date_range("2024-01-01", periods=rows, freq="s")),
    ):
        frame.index = index
        frame.to_csv(folder / f"{kind}.csv", index_label="time")
        frame[: rows // 5].to_csv(folder / f"{kind}-fifth.csv", index_label="time")


def monitor(folder, log, options):
    return run_command("monitor", folder / "tank.json", folder / log, *options)


def run_command(*arguments):
    """Return the process's seconds by the clock and of the processor, and its peak memory in MB."""
    command = [sys.executable, "-m", "streamslds", *arguments]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.check_output([sys.executable, "-c", LAUNCHER, *command], env=environment)
    clock, processor, peak = map(float, output.split())
    return clock, processor, peak / (1e6 if sys.platform == "darwin" else 1e3)


def read_csv(path):
    start, used = time.perf_counter(), time.process_time()
    pd.read_csv(path)
    return time.perf_counter() - start, time.process_time() - used


def answer_time(folder, count=2000):
    """Return the median seconds from writing a line into `monitor`'s standard input to reading its answer."""
    command = [sys.executable, "-m", "streamslds", "monitor", folder / "tank.json", "-"]
    header, *lines = (folder / "seconds-fifth.csv").read_bytes().splitlines(keepends=True)[: count + 1]
    waits = []
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        process.stdin.write(header)
        for line in lines:
            start = time.perf_counter()
            process.stdin.write(line)
            process.stdin.flush()
            process.stdout.readline()
            waits.append(time.perf_counter() - start)
        process.communicate()
    return np.median(waits)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one round, and only times in seconds")
    parser.add_argument("--rows", type=int, default=1_000_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, lines = Path(name), []
        write_logs(folder, arguments.rows)
        outputs = {
            "none": [],
            "`-o`": ["-o", folder / "out.csv"],
            "`--report`": ["--report", folder / "r.html"],
        }
        for kind in ["seconds"] if arguments.quick else ["seconds", "dates"]:
            for label, options in outputs.items():
                for _ in range(2):  # the first may compile
                    fifth = monitor(folder, f"{kind}-fifth.csv", options)[2]
                rounds = np.array(
                    [
                        [*monitor(folder, f"{kind}.csv", options), *read_csv(folder / f"{kind}.csv")]
                        for _ in range(1 if arguments.quick else 3)
                    ]
                )
                clock, _, peak, peer, _ = np.median(rounds, axis=0)
                ratios = [f"{ratio:.1f}" for ratio in np.median(rounds[:, :2] / rounds[:, 3:], axis=0)]
                lines.append(
                    [kind, label, duration(clock), duration(peer), *ratios, f"{fifth:.0f}, {peak:.0f}"]
                )
        wait = answer_time(folder)
    headings = [
        "times",
        "output",
        "`monitor`",
        "`read_csv`",
        "ratio",
        "by processor time",
        "MB at a fifth, whole",
    ]
    table(headings, lines)
    print(f"A line that comes alone through a pipe is answered in {duration(wait)}.")


if __name__ == "__main__":
    main()
