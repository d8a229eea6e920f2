"""Identified plants so smooth that the filter absorbs an attack, which then shows only when it jumps."""

import numpy as np
import pytest
from scipy.signal import lfilter

from streamslds import Monitor, identify

NOISE, START, END = 0.01, 300, 360


def readings(rows, seed, loudness=1.0):
    rng = np.random.default_rng(seed)
    shocks = NOISE * rng.standard_normal((rows, 3)) * np.reshape(loudness, (-1, 1))
    return lfilter([1], np.poly([0.998, 0.6]), shocks, axis=0)


@pytest.fixture(scope="module")
def model():
    return identify(readings(20_000, 0))


def in_alarm(model, attack, seed):
    Y = readings(END + 200, seed)
    Y[START:END, 0] = attack(Y[START:END, 0], np.random.default_rng(seed))
    return Monitor(model, false_alarm_rate=1e-3).update_block(Y).active[:, 0]


def test_a_replay_is_held_and_leaves_no_bias_behind(model):
    def replay(honest, rng):
        recorded = readings(len(honest), rng.integers(100, 1000))[:, 0]
        return honest[0] + 2 + recorded

    alarms = np.array([in_alarm(model, replay, seed) for seed in range(1, 21)])
    assert alarms[:, START:END].mean() > 0.9
    assert alarms[:, END + 10 : END + 100].mean() < 0.1


def test_a_bias_that_steps_down_is_not_taken_for_its_end(model):
    def overshoot(honest, rng):
        return honest + np.where(np.arange(len(honest)) < 20, 20, 4)

    assert all(in_alarm(model, overshoot, seed)[START:END].all() for seed in range(1, 11))


def test_a_sensor_that_was_frozen_is_believed_again(model):
    def freeze(honest, rng):
        return rng.normal(honest[0], NOISE, len(honest))

    alarms = np.array([in_alarm(model, freeze, seed) for seed in range(1, 21)])
    assert alarms[:, END + 10 : END + 100].mean() < 0.15


def test_wild_readings_do_not_prolong_a_later_alarm():
    Y = readings(11_000, 1) + np.random.default_rng(2).normal(0, 0.5, (11_000, 3))
    model, Y = identify(Y[:10_000]), Y[10_000:]
    Y[START:END, 0] += 1e12
    Y[END:, 0] += 2
    raised, cleared, *_ = Monitor(model, false_alarm_rate=1e-3).update_block(Y).events
    assert (raised.index, cleared.reason) == (START, "unverifiable")
    assert END < cleared.index < END + 250


def test_a_quiet_spell_shows_a_slower_ramp(model):
    def seen(loudness, seed):
        Y = readings(600, seed, loudness)
        Y[START:, 0] += 0.0062 * np.arange(600 - START)
        return Monitor(model, false_alarm_rate=1e-3).update_block(Y).active[START:, 0].any()

    quiet, usual = (np.mean([seen(loudness, seed) for seed in range(1, 21)]) for loudness in (0.5, 1))
    assert quiet > 0.9 and usual < 0.6


def test_an_accepted_bias_is_taken_also_while_it_looks_like_a_forged_reading():
    model = identify(lfilter([1], [1, -0.998], np.random.default_rng(0).normal(size=(5000, 3)), axis=0))
    for seed in range(1, 41):
        Y = lfilter([1], [1, -0.998], np.random.default_rng(seed).normal(size=(120, 3)), axis=0)
        Y[100:, 0] += 30
        monitor = Monitor(model)
        monitor.update_block(Y[: 102 + seed % 18])
        monitor.accept("y0")
        assert monitor.drift["y0"] == pytest.approx(30, abs=5)
