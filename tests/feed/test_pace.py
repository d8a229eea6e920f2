"""A feed that is faster than the model's period is brought to that period."""

import numpy as np
import pytest

from streamslds.feed import Feed
from streamslds.feed.policy import FILE, LEARNER, LIVE, PIPE
from tests.feed.tidying import CHANNELS, NAMES, counted, drained, one_by_one, table, tidied


@pytest.mark.parametrize("policy", [LIVE, PIPE, FILE, LEARNER])
@pytest.mark.parametrize("times_faster", [2, 3, 10, 900])
def test_every_policy_keeps_one_sample_a_period(policy, times_faster):
    count = 20 * times_faster
    feed = Feed(CHANNELS, 30.0, policy)
    feed.offer(feed.check_block(table(count), 1.7e9 + 30 / times_faster * np.arange(count)))
    times = drained(feed)[1]
    np.testing.assert_allclose(np.diff(times[2:]), 30, atol=1e-5)
    assert counted(feed) == {"samples": len(times), "surplus": count - len(times)}
    assert len(times) in (20, 21)


@pytest.mark.parametrize("times_faster", [1.5, 2, 2.5, 3, 7.3])
def test_any_ratio_with_jitter_keeps_the_periods_pace(times_faster):
    count = int(500 * times_faster)
    jitter = np.random.default_rng(0).uniform(-0.1, 0.1, count)
    feed = Feed(CHANNELS, 1.0)
    feed.offer(feed.check_block(table(count), (np.arange(count) + jitter) / times_faster))
    times = drained(feed)[1]
    assert len(times) + feed.counters.missing == pytest.approx(500, rel=0.03)
    assert np.abs(np.diff(times[2:]) - 1).max() <= 1.2 / times_faster


def test_a_fast_feed_of_one_channel_a_message():
    values = table(300)
    found, times, _ = tidied(one_by_one(values, np.arange(300) / 3, np.random.default_rng(0)))
    np.testing.assert_allclose(np.diff(times), 1)
    np.testing.assert_array_equal(found, values[::3])


def test_what_only_the_surplus_samples_brought_is_not_lost():
    values = np.repeat(np.arange(30.0)[:, None], len(NAMES), axis=1)
    values[np.arange(30) % 6 != 1, 2] = np.nan  # a slow sensor
    values[[*range(1, 14), *range(15, 30)], 3] = np.nan  # a command that changes once
    feed = Feed(CHANNELS, 3.0)
    feed.offer(feed.check_block(values, np.arange(30)))
    found = drained(feed)[0]
    assert found[1::2, 2].tolist() == [1, 7, 13, 19, 25]
    assert found[:, 3].tolist() == [0] * 5 + [14] * 5


def test_thinning_stops_when_the_feed_slows_to_the_period():
    slower = 100 + np.arange(300) + np.random.default_rng(0).uniform(-0.3, 0.3, 300) * (np.arange(300) > 40)
    feed = Feed(CHANNELS, 1.0)
    feed.offer(feed.check_block(table(600), np.append(np.arange(300) / 3, slower)))
    assert counted(feed) == {"samples": 400, "surplus": 200}


@pytest.mark.parametrize("jitter", [0, 0.1])
@pytest.mark.parametrize("interval", [0.72, 0.8, 0.83, 0.9])
def test_a_feed_with_a_few_samples_too_many_keeps_the_periods_pace_and_shows_no_gap(interval, jitter):
    count = round(1000 / interval)
    stamps = interval * np.arange(count) + np.random.default_rng(0).uniform(-jitter, jitter, count)
    feed = Feed(CHANNELS, 1.0)
    feed.offer(feed.check_block(np.repeat(stamps[:, None], len(NAMES), axis=1), stamps))
    values, times = drained(feed)
    assert (len(times), feed.counters.missing) == (pytest.approx(1000, abs=10), 0)
    assert np.abs(values[:, 0] - times).max() < 0.5 + jitter


def test_a_feed_that_is_only_a_little_fast_is_left_as_it_is():
    feed = Feed(CHANNELS, 1.0)
    feed.offer(feed.check_block(table(60), 0.95 * np.arange(60)))
    assert counted(feed) == {"samples": 60}


def test_a_model_in_continuous_time_takes_every_sample():
    feed = Feed(CHANNELS, 1.0, continuous=True)
    feed.offer(feed.check_block(table(60), np.arange(60) / 3))
    assert counted(feed) == {"samples": 60}
