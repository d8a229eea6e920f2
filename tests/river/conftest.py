import pytest

from streamslds.plants import quadruple_tank, simulate

pytest.importorskip("river")


@pytest.fixture(scope="session")
def tank():
    return quadruple_tank().with_sensor_attacks()


@pytest.fixture
def samples(tank):
    """120 samples with a bias of 20 sigma on level2 from 50 to 79, and a few that repeat exactly."""
    _, Y = simulate(tank, 120, commands=[3, 3], seed=1)
    Y[50:80, 1] += 1.0
    Y[20:23], Y[60:62] = Y[19], Y[59]
    return [dict(zip(tank.sensors, y, strict=True), pump1=3.0, pump2=3.0) for y in Y.tolist()]
