"""Streams a core on Spark, beside the same monitors kept in one process, and a fleet's size from that.

    python -m benchmarks.spark [--streams 1000]

Counts the CPU time of the JVM and its Python workers together. Needs Java, and Linux for /proc.
"""

import argparse
import math
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
from pyspark.sql import SparkSession

from benchmarks.common import table
from streamslds import Monitor
from streamslds.plants import quadruple_tank, simulate
from streamslds.spark import monitor_streams
from streamslds.stream import Stream

MODEL = quadruple_tank().with_sensor_attacks().with_actuator_attacks()
CHANNELS = MODEL.sensors + MODEL.commands
FLEET = 100_000
# Seconds of samples in each micro-batch. The first two fill the windows and warm the JVM, and do not count.
WARM, INTERVALS, REPEATS = (30, 10), (60, 10, 1), 2
BATCHES = [*WARM, *np.repeat(INTERVALS, REPEATS).tolist()]
OUTPUTS = {"alarms and estimates": ["filtered", "smoothed", "alarm"], "alarms": ["alarm"]}
SETTINGS = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.log.level": "ERROR",
    "spark.sql.shuffle.partitions": "1",
    "spark.sql.streaming.stateStore.providerClass": (
        "org.apache.spark.sql.execution.streaming.state.RocksDBStateStoreProvider"
    ),
    "spark.sql.streaming.stateStore.rocksdb.changelogCheckpointing.enabled": "true",
}


def fleet(streams):
    """Return (streams, seconds, channels) of samples. One stream in a hundred is under attack."""
    readings = np.array([simulate(MODEL, sum(BATCHES), commands=[3, 3], seed=i)[1] for i in range(streams)])
    readings[::100, 20:, 1] += 1.0
    return np.concatenate([readings, np.full((streams, sum(BATCHES), 2), 3.0)], axis=2)


def batches():
    ends = np.cumsum(BATCHES)
    return [np.arange(end - length, end) for end, length in zip(ends, BATCHES, strict=True)]


def cpu_of_descendants():
    """Return the CPU seconds of every process under this one, with those that they have reaped."""
    parents, ticks = {}, {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            fields = path.read_text().rpartition(")")[2].split()
        except OSError:
            continue
        pid = int(path.parent.name)
        parents[pid], ticks[pid] = int(fields[1]), sum(map(int, fields[11:15]))
    family, total = {os.getpid()}, 0
    while family := {pid for pid, parent in parents.items() if parent in family}:
        total += sum(ticks[pid] for pid in family)
    return total / os.sysconf("SC_CLK_TCK")


def least(costs):
    """Return the least cost of a micro-batch of each interval."""
    return dict(zip(INTERVALS, np.reshape(costs[len(WARM) :], (-1, REPEATS)).min(axis=1), strict=True))


def in_process(values):
    """Return the costs, the number of alarm events, and the size of a stream's saved state."""
    streams, costs, events = [Stream(Monitor(MODEL)) for _ in values], [], 0
    for seconds in batches():
        start = time.process_time()
        for stream, own in zip(streams, values, strict=True):
            for second, row in zip(seconds.tolist(), own[seconds].tolist(), strict=True):
                stream.offer(stream.check(row[: MODEL.p], None, float(second), row[MODEL.p :]))
            events += len(stream.advance().events)
        costs.append(time.process_time() - start)
    return least(costs), events, len(streams[-1].to_bytes())


def on_spark(spark, values, emit, folder):
    """Return the costs, the number of alarm events, and the bytes that the last batch checkpointed."""
    source, results, checkpoint = folder / "source", str(folder / "results"), folder / "checkpoint"
    source.mkdir()
    schema = "stream long, time double, " + ", ".join(f"{name} double" for name in CHANNELS)
    rows = monitor_streams(spark.readStream.schema(schema).parquet(str(source)), MODEL, emit=emit)
    query, costs = rows.writeStream.start(results, "parquet", checkpointLocation=str(checkpoint)), []
    for seconds in batches():
        columns = dict(zip(CHANNELS, values[:, seconds].reshape(-1, len(CHANNELS)).T, strict=True))
        columns["stream"] = np.repeat(np.arange(len(values)), len(seconds))
        columns["time"] = np.tile(seconds.astype(float), len(values))
        pyarrow.parquet.write_table(pyarrow.table(columns), folder / "next")
        start = cpu_of_descendants()
        (folder / "next").rename(source / f"{seconds[0]}.parquet")
        query.processAllAvailable()
        costs.append(cpu_of_descendants() - start)
    query.stop()
    events = spark.read.parquet(results).where("type = 'alarm'").count()
    newest = max(checkpoint.rglob("*.changelog"), key=lambda path: path.stat().st_mtime)
    return least(costs), events, newest.stat().st_size


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--streams", type=int, default=1000)
    count = parser.parse_args().streams
    values = fleet(count)
    peer, expected, state = in_process(values)
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable, OPENBLAS_NUM_THREADS="1")
    spark = SparkSession.builder.master("local[1]").config(map=SETTINGS).getOrCreate()

    rows = []
    for name, emit in OUTPUTS.items():
        with tempfile.TemporaryDirectory() as folder:
            costs, events, written = on_spark(spark, values, emit, Path(folder))
        if events != expected:
            raise SystemExit(f"Spark gave {events} alarm events, and one process {expected}")
        for interval in sorted(INTERVALS):
            ours, theirs = count * interval / costs[interval], count * interval / peer[interval]
            figures = f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.2g}", math.ceil(FLEET / ours)
            rows.append((name, f"{interval} s", *figures))
    spark.stop()

    rates = ["Streams a core at 1 Hz", "In one process", "Ratio"]
    table(["Output", "Micro-batch", *rates, f"Cores for {FLEET:,}"], rows)
    sizes = {"Saved state": state, "Checkpoint written a micro-batch": written / count}
    table(
        ["", "A stream", f"{FLEET:,} streams"],
        [(name, f"{size / 1e3:.1f} kB", f"{size * FLEET / 1e9:.2f} GB") for name, size in sizes.items()],
    )


if __name__ == "__main__":
    main()
