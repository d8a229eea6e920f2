"""Measure speed and memory, and print the tables of docs/results/speed.md that follow its summary."""

import argparse
import sys
import time

from threadpoolctl import threadpool_limits

from benchmarks.common import table
from benchmarks.speed import attacks, growth, peers, startup, tiles

TABLES = {
    "peers": peers.TABLE,
    "troubles": peers.TROUBLES,
    "attacks": attacks.TABLE,
    "growth": growth.TENFOLD,
    "sensors": growth.SENSORS,
    "memory": growth.MEMORY,
    "tiles": tiles.TABLE,
    "start": startup.TABLE,
}
ROWS = [f"{name}.{row}" for name, each in TABLES.items() for row in each.rows]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"the start of the name of any of: {', '.join(ROWS)}")
    parser.add_argument("--quick", action="store_true", help="fewer rounds and shorter feeds")
    options = parser.parse_args()
    if unknown := [start for start in options.rows if not any(row.startswith(start) for row in ROWS)]:
        parser.error(f"no row's name starts with {unknown[0]!r}")
    wanted = tuple(options.rows or ROWS)
    with threadpool_limits(1):
        for name, (headings, rows) in TABLES.items():
            start = time.perf_counter()
            if chosen := [measure for row, measure in rows.items() if f"{name}.{row}".startswith(wanted)]:
                table(headings, filter(None, (measure(options.quick) for measure in chosen)))
                print(f"{name}: {time.perf_counter() - start:.0f} s\n", file=sys.stderr)


if __name__ == "__main__":
    main()
