"""What the benchmarks share: the public logs, fair timing and Markdown tables."""

import os
import sys
import time
from itertools import chain, cycle
from pathlib import Path

import numpy as np


def data_folder():
    """Return the folder of public logs, or exit with a message that says how to name it."""
    if not os.environ.get("STREAMSLDS_DATA"):
        sys.exit("Set STREAMSLDS_DATA to the folder of public logs: see docs/results/plant-logs.md.")
    return Path(os.environ["STREAMSLDS_DATA"])


def table(headings, rows):
    for line in chain([headings, ["---"] * len(headings)], rows):
        print("| " + " | ".join(map(str, line)) + " |", flush=True)
    print(flush=True)


def feeding(update, samples, warm=60):
    """Return a call that gives `update` the next sample, once its window has filled."""
    feed = cycle(samples)
    for _ in range(warm):
        update(next(feed))
    return lambda: update(next(feed))


def race(*calls, rounds=60, seconds=0.02):
    """Return the calls' mean processor times in each of many rounds, in which they take turns."""
    times = np.empty((rounds, len(calls)))
    for row in times:
        for i, call in enumerate(calls):
            # The processor's clock is slow to read, so the wall clock ends the round.
            count, end, start = 0, time.perf_counter() + seconds, time.process_time()
            while not count or time.perf_counter() < end:
                call()
                count += 1
            row[i] = (time.process_time() - start) / count
    return times


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"
