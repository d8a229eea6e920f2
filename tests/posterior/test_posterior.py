"""The posterior on plants whose attacks are hard to tell apart."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamslds import FixedLagSmoother, Model, Monitor, smooth
from streamslds.plants import quadruple_tank
from streamslds.plants import simulate as simulate_plant
from tests.reference import simulate


@pytest.mark.parametrize("name", ["level1", "pump2"])
def test_the_persistent_method_tells_a_sensor_from_an_actuator(name):
    tank, pumps = quadruple_tank().with_sensor_attacks().with_actuator_attacks(), np.full((200, 2), 3.0)
    U = np.zeros((200, tank.m))
    U[50:, tank.inputs.index(name)] = 0.5
    Y = simulate_plant(tank, 200, commands=pumps, inputs=U, seed=0)[1]
    streamed = FixedLagSmoother(tank, method="persistent").update_block(Y, commands=pumps).smoothed
    for result in (smooth(tank, Y, "persistent", commands=pumps), streamed):
        assert_allclose(result.u[80:170], U[80:170], atol=0.1)
        assert_allclose(result.probability[80:170].mean(axis=0), U[-1] > 0, atol=0.1)
        assert not result.u[:40].any()


def test_an_attack_that_builds_up_slowly_is_sized_by_what_it_builds():
    """A force on the far one of two masses hardly shows in the near one's position at first."""
    model = Model.from_continuous(
        dt=0.1,
        A=[[0, 0, 1, 0], [0, 0, 0, 1], [-30, 15, -2, 0], [15, -15, 0, -2]],
        B=[[0], [0], [0], [8]],
        C=[[1, 0, 0, 0]],
        Q=[0, 0, 2e-4, 2e-4],
        R=0.002**2,
        P0=0.002**2,
    )
    U = np.zeros((300, 1))
    U[100:200] = 0.2
    good = []
    for seed in range(20):
        Y = simulate(model, U, np.random.default_rng(seed))[1]
        raised, *rest = Monitor(model, false_alarm_rate=1e-5).update_block(Y).events
        assert 100 < raised.index < 108 and 0.04 < raised.size < 1
        good.append(len(rest) == 1 and 200 < rest[0].index < 240 and abs(rest[0].size - 0.2) < 0.03)
    assert np.mean(good) >= 0.75
