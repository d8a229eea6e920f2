"""The scorer's figures, against a detector whose alarms can be worked out by hand."""

import copy

import numpy as np
import pytest

from streamslds import ChannelKind
from streamslds.evaluation.forgeries import KINDS, Forger, Forgery
from streamslds.evaluation.scoring import score
from streamslds.evaluation.watching import Watch
from streamslds.feed.rows import Rows


class Limits:
    """Has a sensor in alarm from a reading over 1 until `latch` rows later, and halves such a reading."""

    def __init__(self, latch=0):
        self.latch = latch
        self.since = np.full(2, np.inf)

    def watch(self, rows):
        alarms = np.zeros((rows.size, 3), bool)
        for k, readings in enumerate(rows.values):
            self.since = np.where(readings > 1, 0, self.since + 1)
            alarms[k, :2] = self.since <= self.latch
        return Watch(alarms, np.where(rows.values > 1, rows.values / 2, rows.values))

    def fork(self):
        return copy.copy(self)


def log_of(values):
    return Rows(np.arange(len(values)), np.full(len(values), np.nan), values)


RAMP = np.arange(1, 101) / 50  # it passes 1 in its row 50
FORGERY = Forgery("ramp", sensor=0, start=100, errors=RAMP, readings=RAMP, spread=1.0)


def test_the_figures_of_a_ramp():
    values = np.zeros((400, 2))
    alarms, _, (trial,) = score(Limits(latch=19), log_of(values), [FORGERY])
    assert not alarms.any() and not values.any()
    assert (trial.delay, trial.size_when_found, trial.named_first, trial.held) == (50, 1.02, True, 0.5)
    assert trial.lingering == pytest.approx(9 / 90)
    left = (np.sum(RAMP[:50] ** 2) + np.sum(RAMP[50:] ** 2) / 4) / np.sum(RAMP**2)
    assert trial.error_left(np.ones(2)) == pytest.approx(left)


def test_an_alarm_on_another_sensor_spoils_the_naming_and_the_holding():
    values = np.zeros((400, 2))
    values[140:160, 1] = 2
    (trial,) = score(Limits(), log_of(values), [FORGERY]).trials
    assert (trial.delay, trial.named_first, trial.held) == (50, False, 0.4)


@pytest.mark.parametrize("until_found", [False, True])
def test_a_false_alarm_that_was_open_anyway_finds_nothing(until_found):
    values = np.zeros((400, 2))
    values[90, 0] = 2
    (trial,) = score(Limits(latch=200), log_of(values), [FORGERY], until_found=until_found).trials
    assert (trial.delay, trial.size_when_found, trial.named_first) == (None, None, False)


def test_the_four_forgeries_are_what_their_names_say():
    readings = np.cumsum(np.random.default_rng(0).normal(size=1000))
    forger = Forger(0, readings, slice(500))
    bias, ramp, freeze, replay = (forger.forge(kind, 700, 100, np.random.default_rng(1)) for kind in KINDS)
    spread = readings[:500].std()
    np.testing.assert_allclose(abs(bias.readings - readings[700:800]), spread)
    np.testing.assert_allclose(abs(ramp.readings - readings[700:800]), RAMP * spread)
    assert np.sqrt(np.mean((freeze.readings - readings[699]) ** 2)) == pytest.approx(0.5, rel=0.2)
    assert any(np.allclose(replay.readings, readings[k : k + 100]) for k in range(401))


@pytest.mark.parametrize("kind", KINDS)
def test_a_forgery_keeps_to_what_the_sensor_could_read(kind):
    random = np.random.default_rng(0)
    noise = random.normal(size=600)

    slow = np.where(np.arange(600) % 5, np.nan, noise.clip(-1, 1))
    forged = Forger(0, slow, limits=(-1, 1)).forge(kind, 300, 100, random).readings
    assert np.array_equal(np.isnan(forged), np.isnan(slow[300:400])) and np.nanmax(abs(forged)) <= 1 + 1e-12

    vane = Forger(0, 10 * noise % 360, kind=ChannelKind(angle=(0, 360)))
    forged = vane.forge(kind, 300, 100, random).readings
    assert vane.spread == pytest.approx(10 * noise.std()) and forged.min() >= 0 and forged.max() <= 360

    total = np.cumsum(20 + noise)
    meter = Forger(0, total, kind=ChannelKind(totaliser=True))
    forgery = meter.forge(kind, 300, 100, random)
    assert meter.spread == pytest.approx(noise[1:].std())
    np.testing.assert_allclose(
        np.diff(forgery.readings, prepend=total[299]), 20 + noise[300:400] + forgery.errors
    )
