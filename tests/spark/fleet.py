"""Samples of a fleet of tanks, what one process makes of them, and a Spark that stays on this machine."""

from dataclasses import asdict

import numpy as np

from streamslds import Monitor
from streamslds.plants import quadruple_tank, simulate
from streamslds.stream import Stream

TANK = quadruple_tank().with_sensor_attacks()
ENVIRONMENT = {
    "SPARK_LOCAL_IP": "127.0.0.1",
}
LOCAL = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": "2",
}
ROCKSDB = {
    "spark.sql.streaming.stateStore.providerClass": (
        "org.apache.spark.sql.execution.streaming.state.RocksDBStateStoreProvider"
    ),
    "spark.sql.streaming.stateStore.rocksdb.changelogCheckpointing.enabled": "true",
}


def samples(name, seed):
    """90 seconds with an attack from 30 to 59, a gap, a missing reading and an absent command."""
    _, Y = simulate(TANK, 90, commands=[3, 3], seed=seed)
    Y[30:60, seed % 4] += 1.0
    rows = [
        {"stream": name, "time": 1000.0 + k, "pump1": 3.0, "pump2": 3.0}
        | dict(zip(TANK.sensors, y, strict=True))
        for k, y in enumerate(Y.tolist())
    ]
    rows[5]["level1"] = rows[45]["pump2"] = None
    return rows[:12] + rows[15:]


def in_process(rows, model=TANK, **options):
    """Return the rows expected of one stream, in the form that `by_type` gives."""
    stream, expected = Stream(Monitor(model, **options)), []
    for row in rows:
        y = {name: row[name] for name in model.sensors + model.commands}
        steps, smoothed, events = stream.push(y, time=row.get("time"), seq=row.get("seq"))
        for step in steps:
            expected.append(asdict(step.filtered) | {"type": "filtered", "score": step.score})
            expected[-1] |= {"active": step.active, "cleaned": step.cleaned}
            expected[-1] |= {"expected": step.expected, "expected_std": step.expected_std}
        expected += [asdict(estimate) | {"type": "smoothed"} for estimate in smoothed]
        expected += [asdict(event) | {"type": "alarm"} for event in events]
    return by_type(expected)


def as_plain(value):
    """NaN becomes None, so that it equals itself."""
    array = np.asarray(value)
    return np.where(array != array, None, array).tolist()


def by_type(rows):
    """Group rows by type, in order of index, as plain values with the nulls left out."""
    grouped = {}
    for row in rows:
        row = row if isinstance(row, dict) else row.asDict()
        plain = {k: as_plain(v) for k, v in row.items() if v is not None and k != "stream"}
        grouped.setdefault(plain.pop("type"), []).append(plain)
    for group in grouped.values():
        group.sort(key=lambda row: (row.get("index", 0), row.get("input", ""), row.get("reason", "")))
    return grouped
