"""Time every way in beside its peer, and print the first table of docs/results/speed.md.

The real logs come from the folder that STREAMSLDS_DATA names: see docs/results/plant-logs.md.
"""

import argparse

from threadpoolctl import threadpool_limits

from benchmarks.common import data_folder, table
from benchmarks.speed.summary import in_process, processes
from benchmarks.speed.summary.rows import HEADINGS

SECTIONS = {
    "feeds": in_process.whole_feeds,
    "update": in_process.single_samples,
    "attacks": in_process.three_attacks,
    "slowest": in_process.slowest_sample,
    "river": in_process.river,
    "smoother": in_process.smoother,
    "monitor": processes.long_log,
    "commands": processes.fit_and_evaluate,
    "service": processes.service,
    "growth": in_process.tenfold,
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed.summary", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="one round of each case, not three")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}")
    data_folder()  # Stop now if it is not named, and not in the middle of the table.
    rounds = 1 if options.quick else 3
    with threadpool_limits(1):
        table(HEADINGS, (row for name in options.sections or SECTIONS for row in SECTIONS[name](rounds)))


if __name__ == "__main__":
    main()
