"""The compiled packer writes what msgpack would, and the trend's ring holds what a list would."""

import msgpack
import numpy as np
import pytest

from streamslds import Model
from streamslds.alarms.table import FINAL_TIME, MonitorTable, columns_of
from streamslds.service import wire
from streamslds.service.streams.estimates import EstimatePacker
from streamslds.service.streams.trend import RECENT, Trend


def made_up(random, model, first, count):
    """A table with gaps, untimed rows and extreme numbers, whose first three rows made nothing final."""
    columns = columns_of(model.n, model.m, model.p)
    out = random.normal(size=(count, columns.width)) * 10.0 ** random.integers(-99, 99, (count, 1))
    times, out[:, FINAL_TIME] = np.where(random.random((2, count)) < 0.2, np.nan, random.normal(size=count))
    active = random.random((count, model.m)) < random.choice([0, 0.3])
    out[:, columns.evidence] = abs(out[:, columns.evidence]) * active
    rows = np.flatnonzero(random.random(count) < 0.9)
    return MonitorTable(columns, out, times, rows, (), first, 3, first - 2, active.any())


def plant(n, m, p):
    return Model(A=np.eye(n) / 2, B=np.ones((n, m)), C=np.ones((p, n)), Q=1, R=1)


@pytest.mark.parametrize("sizes", [(1, 1, 1), (3, 15, 16), (2, 40, 15)])
@pytest.mark.parametrize("count", [1, 17, 256, 700])
def test_publications_hold_the_blocks_numbers_exactly(sizes, count):
    model, frames = plant(*sizes), []
    table = made_up(np.random.default_rng(count), model, 2**40, count)
    packer, block = EstimatePacker("tank é" * 9, model), table.block()
    packer.filtered(table, frames)
    packer.smoothed(table, frames)
    packer.flushed(ended := [block.filtered[k] for k in range(count)], frames)
    heard = [sample for body in frames[1::2] for sample in wire.by_sample(msgpack.unpackb(body))]
    final = [block.smoothed[k] for k in range(count - 3)] + ended
    wanted = [*(("filtered", block.filtered[k]) for k in block.rows), *(("smoothed", row) for row in final)]
    for sample, (kind, row) in zip(heard, wanted, strict=True):
        k = row.index - table.first
        expected = {"type": kind, "stream": "tank é" * 9, "index": row.index, "time": row.time}
        expected |= {
            name: getattr(row, name).tolist() for name in ("x", "u", "x_std", "u_std", "probability")
        }
        if kind == "filtered":
            order = sorted(np.flatnonzero(block.active[k]), key=lambda j: -block.evidence[k, j])
            expected |= {"score": block.score[k], "cleaned": block.cleaned[k].tolist()}
            expected |= {"active": [model.inputs[j] for j in order]}
        assert sample == expected


def test_a_trend_holds_the_recent_samples_and_those_that_it_is_told_to_keep():
    random, model = np.random.default_rng(0), plant(1, 2, 3)
    trend, cleaned = Trend(model, 5), np.zeros((5, 3))
    for _ in range(200):
        if random.random() < 0.3:
            trend.keep_from = (
                None if random.random() < 0.5 else max(5, trend.end - int(random.integers(RECENT)))
            )
        table = made_up(random, model, trend.end, int(random.choice([1, 7, 299, 300, 650])))
        block = table.block()
        trend.add(table, block.cleaned[block.rows])
        cleaned = np.vstack([cleaned, block.cleaned])
        start = max(5, min(trend.end - RECENT, trend.keep_from or trend.end))
        rows = trend.rows(start)
        assert (rows.first, rows.end) == (start, len(cleaned))
        np.testing.assert_array_equal(rows.table[:, 4:7], cleaned[start:])
    again = Trend(model, trend.end, msgpack.unpackb(msgpack.packb(trend.saved())))
    assert again.rows(0) == trend.saved()
