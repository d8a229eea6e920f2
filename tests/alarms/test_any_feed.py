"""Whatever the plant and the feed, the numbers stay finite, events pair up, and a copy goes on alike."""

import pickle

import numpy as np
import pytest

from streamslds import Monitor
from tests.reference import random_model, stable


def spoil(Y, how, rng):
    if how == 0:
        Y[40, 0] = 1e100
    elif how == 1:
        Y[40:70] *= 1e8
    elif how == 2:
        Y[30:90], Y[95:] = np.nan, Y[95:] + 30
    elif how == 3:
        Y[40:] = Y[39] + 50
    elif how == 4:
        Y[rng.random(Y.shape) < 0.5] = np.nan
        Y[50:60, 0] += 9.99e37
    else:
        Y *= 20
    return Y


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(60, 120))
def test_a_hostile_feed(seed):
    rng = np.random.default_rng(seed)
    n, m, p = rng.integers([1, 0, 1], [5, 6, 5])
    change = [{}, {"D": 0}, {"Q": 0, "S": 0, "P0": 0}, {"A": np.eye(n)}, {"A": stable(rng, n, 1.05)}][
        seed % 5
    ]
    model = random_model(rng, n, m, p, x_offset=0, y_offset=0, **change)
    model = model.with_sensor_attacks() if seed // 6 % 2 else model
    Y = spoil(rng.normal(size=(120, p)), seed % 6, rng)
    monitors, alarms = [Monitor(model, int(rng.choice([1, 3, 30])), false_alarm_rate=1e-3)], set()
    for k, y in enumerate(Y):
        if k == 55:
            monitors.append(pickle.loads(pickle.dumps(monitors[0])))
        own = {"R": 2 * model.R} if seed % 7 == k % 3 == 0 else None
        step, *twins = (monitor.update(y, matrices=own) for monitor in monitors)
        for twin in twins:
            assert twin.events == step.events and np.array_equal(twin.filtered.x, step.filtered.x)
        now = step.filtered
        assert np.isfinite([step.score, *now.x, *now.u, *now.x_std, *now.u_std]).all()
        for event in step.events:
            assert ((event.kind, event.input) in alarms) == (event.state == "cleared")
            assert 0 <= event.onset <= event.index
            assert np.isfinite([event.size or 0, event.evidence or 0]).all()
            alarms ^= {(event.kind, event.input)}
        assert set(step.active) == {name for kind, name in alarms if kind == "attack"}
