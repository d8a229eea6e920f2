"""Publications hold a block's numbers exactly, and the trend's ring holds what a list would."""

import msgpack
import numpy as np
import pytest

from streamslds import Estimates, Model, Monitor
from streamslds.service import wire
from streamslds.service.streams import estimates
from streamslds.service.streams.trend import RECENT, Trend


def block_of(monitor, random, count):
    """The monitor's next block, of readings with gaps and attacks."""
    readings = random.normal(size=(count, monitor.model.p))
    readings[count // 3 : count // 2, :2] += [30, 60]
    times = monitor.index + np.cumsum(1 + (random.random(count) < 0.1)) - 1.0
    return monitor.update_block(readings, times=times)


def plant():
    return Model(A=[[0.5]], C=np.ones((5, 1)), Q=1, R=1, dt=1.0).with_sensor_attacks()


@pytest.mark.parametrize("count", [1, 17, 256, 700])
def test_publications_hold_the_blocks_numbers_exactly(count):
    model = plant()
    monitor = Monitor(model, window=4)
    block = block_of(monitor, np.random.default_rng(count), count)
    ended = monitor.flush()
    messages = [
        *estimates.filtered("tank é", block, model.inputs),
        *estimates.smoothed("tank é", block.smoothed),
        *estimates.smoothed("tank é", Estimates.of(ended, model.n, model.m)),
    ]
    heard = [sample for each in messages for sample in wire.by_sample(msgpack.unpackb(each.body))]
    final = [block.smoothed[k] for k in range(len(block.smoothed))] + ended
    wanted = [*(("filtered", block.filtered[k]) for k in block.rows), *(("smoothed", row) for row in final)]
    for sample, (kind, row) in zip(heard, wanted, strict=True):
        k = row.index
        expected = {"type": kind, "stream": "tank é", "index": row.index, "time": row.time}
        expected |= {
            name: getattr(row, name).tolist() for name in ("x", "u", "x_std", "u_std", "probability")
        }
        if kind == "filtered":
            order = sorted(np.flatnonzero(block.active[k]), key=lambda j: -block.evidence[k, j])
            expected |= {"score": block.score[k], "cleaned": block.cleaned[k].tolist()}
            for name in ("expected", "expected_std"):
                np.testing.assert_array_equal(sample.pop(name), getattr(block, name)[k])
            expected |= {"active": [model.inputs[j] for j in order]}
        assert sample == expected


def test_a_trend_holds_the_recent_samples_and_those_that_it_is_told_to_keep():
    random, model = np.random.default_rng(0), plant()
    monitor = Monitor(model)
    cleaned = monitor.update_block(np.zeros((5, 5)), times=range(5)).cleaned
    trend = Trend(model, 5)
    for _ in range(60):
        if random.random() < 0.3:
            trend.keep_from = (
                None if random.random() < 0.5 else max(5, trend.end - int(random.integers(RECENT)))
            )
        block = block_of(monitor, random, int(random.choice([1, 7, 299, 300, 650])))
        trend.add(block, block.cleaned[block.rows])
        cleaned = np.vstack([cleaned, block.cleaned])
        start = max(5, min(trend.end - RECENT, trend.keep_from or trend.end))
        rows = trend.rows(start)
        assert (rows.first, rows.end) == (start, len(cleaned))
        np.testing.assert_array_equal(rows.table[:, 6:11], cleaned[start:])
    again = Trend(model, trend.end, msgpack.unpackb(msgpack.packb(trend.saved())))
    assert again.rows(0) == trend.saved()
