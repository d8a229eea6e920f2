"""A replay changes nothing but the count of duplicates, and a clock that was set back is still followed."""

from contextlib import suppress

import msgpack
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamslds.feed import Feed
from streamslds.feed.entries import CLOSE
from streamslds.feed.history import History
from streamslds.feed.policy import LIVE, PIPE, OutOfOrder
from streamslds.model.kinds import is_bad
from tests.feed.tidying import CHANNELS, NAMES, counted, drained, one_by_one, table

START = 1.7e9
CHECK = Feed(CHANNELS, 1.0).check


def whole_samples(values, times, rng):
    return [CHECK(row[:3], None, time, row[3:]) for row, time in zip(values, times.tolist(), strict=True)]


def numbers_alone(values, times, rng):
    return [CHECK(row[:3], k, None, row[3:]) for k, row in enumerate(values)]


def channel_by_channel(values, times, rng):
    return [CHECK(readings, time=time) for readings, time in one_by_one(values, times, rng)]


def groups(values, times, rng):
    return [
        CHECK({NAMES[i]: row[i] for i in group}, time=time)
        for row, time in zip(values, times.tolist(), strict=True)
        for group in ([0, 3], [1, 2])
    ]


def command_on_change(values, times, rng):
    changes = values.copy()
    changes[1:, 3][rng.random(len(values) - 1) < 0.7] = np.nan
    return channel_by_channel(changes, times, rng)


def steady_channels(values, times, rng):
    return channel_by_channel(np.where([True, False, False, True], 3.0, values), times, rng)


FORMS = [whole_samples, numbers_alone, channel_by_channel, groups, command_on_change, steady_channels]


def restarted(feed):
    state = msgpack.unpackb(msgpack.packb(feed._state()), use_list=False)
    other = Feed(feed.channels, feed.dt, feed.policy)
    other._restore(state)
    return other


def fed(entries, restarts=(), policy=LIVE):
    feed = Feed(CHANNELS, 1.0, policy)
    for k, entry in enumerate(entries):
        if k in restarts:
            feed = restarted(feed)
        with suppress(OutOfOrder):
            feed.offer(entry)
    feed.settle()
    return feed


def assert_same_but_for_duplicates(feed, control, *, command_may_be_unknown=False):
    """A command that is sent on change is unknown while a slow replay might be its own clock set back."""
    (values, times), (expected, expected_times) = drained(feed), drained(control)
    assert_array_equal(times, expected_times)
    if command_may_be_unknown:
        expected[is_bad(values[:, 3]), 3] = np.nan
    assert_array_equal(values, expected)
    assert counted(feed) | {"duplicates": 0} == counted(control) | {"duplicates": 0}


def test_a_replay_that_begins_within_a_sample_and_has_a_hole():
    """A broker's queue begins where the service was killed, and lacks what the source has recognised."""
    entries = channel_by_channel(table(300), START + np.arange(300), np.random.default_rng(0))
    replay = entries[4 * 15 + 3 : 4 * 100] + entries[4 * 183 : 4 * 200]
    feed = fed(entries[: 4 * 200] + replay + entries[4 * 200 :])
    assert counted(feed) == {"samples": 300, "duplicates": len(replay)}


def some_replay(taken, rng):
    """A stretch of the entries so far: whole, with holes, of one channel, backwards, or shuffled."""
    first = rng.integers(len(taken))
    replay = taken[first : rng.choice([len(taken), rng.integers(first, len(taken)) + 1])]
    return [
        replay,
        replay + replay,
        [entry for entry in replay if rng.random() < 0.5],
        [entry for entry in replay if entry.data[:4] == replay[0].data[:4]],
        replay[::2],
        replay[::-1],
        [replay[k] for k in rng.permutation(len(replay))],
    ][rng.integers(7)]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(8))
def test_any_replays_at_any_pace_and_across_restarts_change_nothing(form, seed):
    rng = np.random.default_rng(seed)
    times = START + np.arange(600) + rng.uniform(-0.2, 0.2, 600) * (seed % 2) + 40 * (np.arange(600) > 150)
    entries = form(table(600, seed), times, rng)
    arrivals = list(enumerate(entries))
    for cut in rng.integers(len(entries) // 2, len(entries) - 20, 3):
        pace = rng.choice([1e-6, 1e-6, 0.3, 1])  # in live messages for each one that is replayed
        arrivals += [(cut - 0.5 + k * pace, each) for k, each in enumerate(some_replay(entries[:cut], rng))]
    arrived = [entry for _, entry in sorted(arrivals, key=lambda arrival: arrival[0])]
    feed = fed(arrived, set(rng.integers(len(arrived), size=10).tolist()))
    assert_same_but_for_duplicates(feed, fed(entries), command_may_be_unknown=form is command_on_change)


@pytest.mark.parametrize("policy", [LIVE, PIPE])
@pytest.mark.parametrize("first", [0, 1001, 12_345, 19_000])
@pytest.mark.parametrize("numbered", [False, True])
def test_a_replay_of_any_length_in_blocks_even_with_new_numbers(policy, first, numbered):
    values, times = table(20_010), START + np.arange(20_010)
    feed, seq = Feed(CHANNELS, 1.0, policy), 0
    for rows in (
        slice(20_000),
        slice(first, first + 3000 if first < 17_000 else 20_000),
        slice(20_000, None),
    ):
        block = feed.check_block(values[rows], times[rows], *((seq, "run") if numbered else ()))
        feed.offer(block, lambda row, error: None)
        seq += feed.size(block)
    assert_array_equal(drained(feed)[0], values)


@pytest.mark.parametrize("form", [whole_samples, channel_by_channel])
@pytest.mark.parametrize("first", [50, 100, 150])
def test_a_replay_that_also_brings_what_an_outage_lost_doubles_nothing(form, first):
    values = np.arange(900.0)[:, None] + [0, 0, 0, 0]
    entries = form(values, START + np.arange(900), np.random.default_rng(0))
    each = len(entries) // 900
    feed = fed(entries[: 100 * each] + entries[300 * each : 800 * each] + entries[first * each :])
    taken = drained(feed)[0][:, 0].tolist()
    assert len(taken) == len(set(taken))
    assert taken[-100:] == list(range(800, 900))


@pytest.mark.parametrize("form", [whole_samples, channel_by_channel, command_on_change, steady_channels])
@pytest.mark.parametrize("back", [100, 300.5, 1500, 1500.3])
def test_a_clock_set_back_into_the_feeds_own_past_is_followed_and_loses_nothing(form, back):
    values, steps = table(2000), np.arange(2000)
    set_back, control = (
        fed(form(values, START + steps - shift * (steps >= 1700), np.random.default_rng(0)), {7000})
        for shift in (back, 0)
    )
    found, expected = drained(set_back)[0], drained(control)[0]
    if form is steady_channels:  # their first readings by the new clock may be too late for their samples
        expected[1700:1704][np.isnan(found[1700:1704])] = np.nan
    assert_array_equal(found, expected)
    assert set_back.counters.resets == 1


@pytest.mark.parametrize("form", [whole_samples, channel_by_channel])
@pytest.mark.parametrize("first", [100, 333, 650, 700])
def test_a_replay_after_a_clock_was_set_back_doubles_nothing(form, first):
    steps = np.arange(900)
    entries = form(table(900), START + steps - 300 * (steps >= 640), np.random.default_rng(0))
    each = len(entries) // 900
    feed = fed([*entries[: 800 * each], CLOSE, *entries[first * each :]])
    assert_same_but_for_duplicates(feed, fed(entries))


@pytest.mark.parametrize("back", [3600, 86_400])
def test_the_wait_after_a_clock_was_set_back_is_at_most_a_sixteenth_of_the_way(back):
    feed = Feed(CHANNELS, 1.0)
    feed.offer(feed.check_block(table(100_000), START + np.arange(100_000)))
    count = back // 16
    feed.offer(feed.check_block(table(count, 1), START + 100_000 - back + np.arange(count)))
    assert counted(feed)["resets"] == 1 and not feed.held


@pytest.mark.parametrize("back", [2, 3, 8, 90])
def test_a_steady_command_whose_clock_alone_is_set_back_is_followed(back):
    entries = [
        CHECK({name: 3.0 if name == "pump" else k}, time=START + k - back * (name == "pump" and k >= 100))
        for k in range(200)
        for name in NAMES
    ]
    feed = fed(entries)
    assert feed.clock_offsets == {"pump": -back}
    assert drained(feed)[0][-80:].tolist() == [[k, k, k, 3] for k in range(120, 200)]


def test_the_memory_grows_with_the_logarithm_of_the_feeds_length():
    history, sizes = History(), []
    for first, stop in [(0, 1000), (1000, 1_000_000)]:
        stamps = np.arange(float(first), stop)
        history.add_many(stamps, stamps.tobytes())
        sizes.append(len(history.state()["marks"]))
    assert sizes[1] < 3 * sizes[0] < 13_000
