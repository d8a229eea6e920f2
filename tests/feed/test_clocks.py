"""Trouble with clocks and arrivals never puts a reading beside those of another moment."""

import msgpack
import numpy as np
import pytest

from streamslds.feed import Channels, Feed
from streamslds.feed.entries import CLOSE
from tests.feed.disturbances import NAMES, START, TANK, disturbed, shifted, tidy_readings
from tests.feed.tidying import counted, drained


def fed(readings, *, restoring=False):
    """Offer readings whose value is the sample at which they were taken."""
    feed = Feed(Channels.of(TANK), 1.0)
    for k, reading in enumerate(readings):
        feed.offer(feed.check({reading.name: float(reading.sample)}, time=reading.stamp))
        if restoring and k % 7 == 0:
            state = msgpack.unpackb(msgpack.packb(feed._state()), use_list=False)
            feed = Feed(Channels.of(TANK), 1.0)
            feed._restore(state)
    feed.settle()
    return feed


def misalignment(values):
    """For each row, how many samples apart its values were taken."""
    return np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)


@pytest.mark.parametrize("name", ["level1", "level3", "pump2"])
@pytest.mark.parametrize("first", [0, 50])
@pytest.mark.parametrize("offset", [3, 5.5, 10, 3600, -3, -7.4, -3600])
def test_a_channel_with_its_own_clock_is_followed_and_reported(name, first, offset):
    feed = fed(shifted(tidy_readings(150), [name], first, offset))
    values, times = drained(feed)
    assert values[-50:].tolist() == [[k] * 6 for k in range(100, 150)]
    assert np.nanmax(misalignment(values[10:])) == 0
    assert feed.clock_offsets == {name: pytest.approx(offset)}
    assert abs(times[-1] - START - 149) <= 10


def assert_followed(feed, name, offset):
    values, _ = drained(feed)
    assert values[-50:].tolist() == [[k] * 6 for k in range(70, 120)]
    assert np.nanmax(misalignment(values)) <= 2
    assert feed.clock_offsets == {name: pytest.approx(offset)}


@pytest.mark.parametrize("name", ["level1", "level3", "pump2"])
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("offset", [0.5, 0.7, 1, 1.3, 1.5, 2, 2.5, -0.5, -1, -2])
def test_a_clock_that_is_set_by_half_a_period_or_more_is_followed_and_reported(name, shuffled, offset):
    readings = tidy_readings(120, np.random.default_rng(1) if shuffled else None)
    assert_followed(fed(shifted(readings, [name], 43, offset), restoring=offset == 1), name, offset)


@pytest.mark.parametrize("name", ["level1", "level3"])
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("offset", [0.5, 0.7, 1, 1.3, 1.5, 2])
def test_a_clock_that_is_a_little_ahead_from_the_start_is_followed_and_reported(name, shuffled, offset):
    readings = tidy_readings(120, np.random.default_rng(1) if shuffled else None)
    assert_followed(fed(shifted(readings, [name], 0, offset)), name, offset)


@pytest.mark.parametrize("names", [NAMES[:2], NAMES])
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(("jitter", "spread", "delay"), [(0, 0, 0), (0.3, 0, 0), (0.1, 0.2, 0), (0, 0.05, 1)])
def test_lost_readings_are_not_taken_for_a_clock_that_was_set(names, shuffled, jitter, spread, delay):
    rng = np.random.default_rng(5)
    off_grid = rng.uniform(-jitter, jitter, 600)
    readings = [
        r._replace(
            stamp=r.stamp + off_grid[r.sample] + rng.uniform(-spread, spread),
            arrival=r.arrival + delay * (r.name == "level2"),
        )
        for r in tidy_readings(600, rng if shuffled else None)
        if r.name in names and (r.sample < 10 or rng.random() > 0.04)
    ]
    feed = Feed(Channels(names[:4], names[4:]), 1.0)
    for reading in sorted(readings, key=lambda reading: reading.arrival):
        feed.offer(feed.check({reading.name: float(reading.sample)}, time=reading.stamp))
        assert feed.clock_offsets == {}


@pytest.mark.parametrize("name", ["level1", "level3", "pump2"])
@pytest.mark.parametrize("offset", [0.5, 0.7, 1, 1.3, 2, 5, -5])
def test_a_slow_feed_that_times_out_in_every_period_is_not_blinded(name, offset):
    feed = Feed(Channels.of(TANK), 1.0)
    for reading in shifted(tidy_readings(120), [name], 30, offset):
        feed.offer(feed.check({reading.name: float(reading.sample)}, time=reading.stamp))
        if reading.name == NAMES[-1]:
            feed.offer(CLOSE)
    values, _ = drained(feed)
    assert np.diff(values[-50:], axis=0).tolist() == [[1] * 6] * 49
    assert values[-1].min() >= 117
    feed.offer(CLOSE)
    assert not feed.open


@pytest.mark.parametrize("offset", [3, -3])
def test_two_controllers_that_each_send_a_group(offset):
    feed = Feed(Channels.of(TANK), 1.0)
    for k in range(60):
        feed.offer(feed.check(dict.fromkeys(["level1", "level2", "pump1"], k), time=START + k))
        feed.offer(feed.check(dict.fromkeys(["level3", "level4", "pump2"], k), time=START + k + offset))
    assert drained(feed)[0][-40:].tolist() == [[k] * 6 for k in range(20, 60)]
    assert feed.clock_offsets == dict.fromkeys(["level3", "level4", "pump2"], offset)


def test_an_offset_ends_when_the_clock_is_put_right():
    feed = fed(shifted(shifted(tidy_readings(150), ["level2"], 30, 8), ["level2"], 90, -8))
    assert feed.clock_offsets == {}
    assert drained(feed)[0][-40:].tolist() == [[k] * 6 for k in range(110, 150)]


@pytest.mark.parametrize("rate", [1e-3, -1e-3])
def test_a_clock_that_drifts_is_followed(rate):
    readings = tidy_readings(6000)
    feed = fed([r._replace(stamp=r.stamp + rate * r.sample * (r.name == "level2")) for r in readings])
    values, _ = drained(feed)
    assert np.nanmax(misalignment(values)) <= 1
    assert rate < 0 or np.mean(misalignment(values) > 0) < 0.001
    assert np.isnan(values).mean() < 0.01
    assert feed.clock_offsets == {"level2": pytest.approx(6000 * rate, abs=1.3)}


@pytest.mark.parametrize("names", [["level2"], ["level2", "level3", "level4", "pump1", "pump2"]])
@pytest.mark.parametrize("first", [0, 50])
def test_channels_that_are_only_delayed_keep_their_stamps(names, first):
    delay = 2 if len(names) == 1 else 6
    readings = [
        r._replace(arrival=r.arrival + delay) if r.name in names and r.sample >= first else r
        for r in tidy_readings(200)
    ]
    feed = fed(sorted(readings, key=lambda reading: reading.arrival))
    assert feed.clock_offsets == {}
    assert drained(feed)[0][-150:].tolist() == [[k] * 6 for k in range(50, 200)]


@pytest.mark.parametrize("back", [5, 30.4])
def test_a_clock_set_back_a_little_makes_the_state_unknown(back):
    """The plant moves on while the clock catches up, so the next sample does not follow the last."""
    feed = fed(shifted(tidy_readings(120), NAMES, 50, -back))
    before, after = feed.take()
    assert (before.values[-1, 0], after.restart) == (49, True)
    assert after.values[0, 0] >= 50 + int(back) and counted(feed)["restarts"] == 1


@pytest.mark.parametrize("seed", range(40))
def test_random_disturbances_leave_each_reading_in_its_sample_or_missing(seed):
    readings, story = disturbed(500, seed, until=400)
    feed = fed(readings)
    stretches = feed.take()
    for stretch in stretches:
        taken_at = np.fmax.reduce(stretch.values, axis=1)
        assert np.nanmax(misalignment(stretch.values)) == 0, story
        assert np.nanmax(np.abs(np.diff(stretch.times - taken_at)), initial=0) < 0.5, story
    assert stretches[-1].values[-30:].tolist() == [[k] * 6 for k in range(470, 500)], story
    if seed < 4:
        again = fed(readings, restoring=True).take()
        assert [each.values.tobytes() for each in again] == [each.values.tobytes() for each in stretches]
