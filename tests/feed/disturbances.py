"""An honest feed, and the ways in which clocks, networks and outages disturb it."""

from typing import NamedTuple

import numpy as np

from streamslds.plants import quadruple_tank, simulate

TANK = quadruple_tank().with_sensor_attacks().with_actuator_attacks()
NAMES = TANK.sensors + TANK.commands
START = 1.7e9


class Reading(NamedTuple):
    name: str
    sample: int  # at which it was really taken
    stamp: float
    arrival: float


def plant_run(count, seed):
    """The tank's readings and commands, a column each. The pumps change every 20 samples."""
    pumps = np.random.default_rng(seed).uniform(2.5, 3.5, (count // 20 + 1, 2)).repeat(20, axis=0)[:count]
    return np.hstack([simulate(TANK, count, commands=pumps, seed=seed)[1], pumps])


def tidy_readings(count, rng=None):
    """Every channel in every sample: in a random order if there is an `rng`, and else in the model's."""
    return [
        Reading(name, k, START + k, k + 0.1 * place)
        for k in range(count)
        for place, name in enumerate(rng.permutation(NAMES).tolist() if rng else NAMES)
    ]


def shifted(readings, names, first, seconds):
    return [
        r._replace(stamp=r.stamp + seconds) if r.name in names and r.sample >= first else r for r in readings
    ]


def some_clocks_set(readings, at, rng):
    names = rng.choice(NAMES, rng.integers(1, 3), replace=False)
    return shifted(readings, names, at, rng.choice([-1, 1]) * rng.choice([3, 5.5, 10, 60, 3600]))


def all_clocks_set_back(readings, at, rng):
    return shifted(readings, NAMES, at, -rng.choice([4, 30.4, 3600]))


def wild_stamp(readings, at, rng):
    wild = rng.choice(NAMES), at
    leap = rng.choice([-1e8, -20, 6, 1e8])
    return [r._replace(stamp=r.stamp + leap) if (r.name, r.sample) == wild else r for r in readings]


def outage(readings, at, rng):
    length = rng.choice([1, 10, 45])
    return [r for r in readings if not at <= r.sample < at + length]


def one_channel_stops(readings, at, rng):
    name = rng.choice(NAMES)
    return [r for r in readings if not (r.name == name and at <= r.sample < at + 25)]


def one_channel_is_delayed(readings, at, rng):
    name = rng.choice(NAMES)
    delay = rng.choice([0.7, 2, 6])
    return [
        r._replace(arrival=min(r.arrival + delay, at + 20 + delay + r.sample * 1e-6))
        if r.name == name and at <= r.sample < at + 20 + delay
        else r
        for r in readings
    ]


def resend(readings, at, rng):
    first = at - rng.choice([1, 8, 30])
    again = [r for r in readings if first <= r.sample < at]
    return readings + [r._replace(arrival=at - 0.2 + 1e-6 * k) for k, r in enumerate(again)]


def losses(readings, at, rng):
    return [r for r in readings if not (at <= r.sample < at + 30 and rng.random() < 0.2)]


DISTURBANCES = [
    some_clocks_set,
    all_clocks_set_back,
    wild_stamp,
    outage,
    one_channel_stops,
    one_channel_is_delayed,
    resend,
    losses,
]


def disturbed(count, seed, until):
    """Readings in the order of their arrival, with a disturbance every 80 samples up to `until`."""
    rng = np.random.default_rng(seed)
    readings = tidy_readings(count, rng if seed % 2 else None)
    readings = [r._replace(stamp=r.stamp + rng.uniform(-0.1, 0.1) * (seed % 3 == 0)) for r in readings]
    chosen = []
    for at in range(40, until, 80):
        chosen.append(DISTURBANCES[rng.integers(len(DISTURBANCES))])
        readings = chosen[-1](readings, at, rng)
    return sorted(readings, key=lambda reading: reading.arrival), [each.__name__ for each in chosen]
