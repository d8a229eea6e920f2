"""A command is held for as long as it is known, and no longer."""

import numpy as np
import pytest

from streamslds.feed import Feed
from streamslds.feed.commands import HeldCommands
from streamslds.model.kinds import BAD, BAD_BITS
from tests.feed.tidying import CHANNELS, drained

NAN = np.nan


def held(commands, channels=CHANNELS):
    """What the monitor is given for each of these values of the command, with None for unknown."""
    feed = Feed(channels, 1.0)
    table = np.column_stack([np.ones((len(commands), 3)), commands])
    feed.offer(feed.check_block(table, np.arange(len(table))))
    return given(feed)


def given(feed):
    column = drained(feed)[0][:, 3]
    return np.where(column.view(np.int64) == BAD_BITS, None, column).tolist()


def test_a_bad_command_is_unknown_until_its_next_value():
    assert held([1, NAN, BAD, NAN, 2, NAN]) == [1, 1, None, None, 2, 2]


def test_one_that_came_with_every_sample_is_unknown_as_soon_as_it_is_absent():
    assert held([1] * 10 + [NAN] * 3 + [2]) == [1] * 10 + [None] * 3 + [2]


def test_one_that_is_sent_on_change_holds_for_ever():
    changes = [value for k in range(12) for value in (k, NAN, NAN)]
    assert held(changes + [NAN] * 100)[-100:] == [11] * 100


def test_one_that_is_declared_to_be_sent_on_change_holds_however_often_it_came():
    channels = CHANNELS._replace(on_change=frozenset({"pump"}))
    assert held([*range(20), NAN, NAN], channels)[-2:] == [19, 19]


def test_one_that_is_repeated_now_and_then_holds_until_it_is_overdue():
    assert held(([5] + [NAN] * 9) * 10 + [NAN] * 10) == [5] * 106 + [None] * 4


@pytest.mark.parametrize("seed", range(10))
def test_a_block_holds_its_commands_as_single_samples_do(seed):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, 2 + seed, 200)
    commands = rng.choice([1, 1, 2, NAN, NAN, BAD], 200).repeat(lengths)
    commands[0] = 1
    if seed % 2:
        commands[:150] = np.resize([5, NAN, NAN], 150)
        commands[150:170] = NAN
    one_by_one = HeldCommands(CHANNELS)
    expected = [one_by_one.next_values([value])[0] for value in commands.tolist()]
    assert held(commands) == [None if np.isnan(value) else value for value in expected]


def test_commands_are_unknown_in_a_gap_that_only_the_numbers_show():
    feed = Feed(CHANNELS, 1.0)
    feed.offer(feed.check([1, 2, 3], seq=0, commands=[7]))
    feed.offer(feed.check([1, 2, 3], seq=3))
    assert given(feed) == [7, None, None, 7]


def on_change(changes, shift=lambda k: 0.0):
    """A feed of a message a channel, whose command comes only at these samples and with these stamps."""
    feed = Feed(CHANNELS, 1.0)
    for k in range(100):
        if k in changes:
            feed.offer(feed.check({"pump": k}, time=changes[k] + shift(k)))
        for name in CHANNELS.sensors:
            feed.offer(feed.check({name: k}, time=k + shift(k)))
    feed.settle()
    return feed


@pytest.mark.parametrize("stamp", [34, 1e8])
def test_a_change_that_is_stamped_ahead_is_unknown_for_a_while_and_freezes_nothing(stamp):
    values = given(on_change({0: 0, 30: stamp, 60: 60}))
    assert values[:30] == [0] * 30
    assert set(values[30:38]) == {None, 30}
    assert values[38:] == [30] * 22 + [60] * 40


@pytest.mark.parametrize("back", [20, 3600])
def test_clocks_that_are_set_back_freeze_no_command(back):
    feed = on_change({0: 0, 39: 38.5, 42: 41.5, 80: 79.5}, lambda k: -back * (k >= 40))
    values = drained(feed)[0]
    for taken_at, command in values[:, [0, 3]].tolist():
        assert np.isnan(command) or command == max(k for k in (0, 39, 42, 80) if k <= taken_at)
    assert values[-35:, 3].tolist() == [42] * 15 + [80] * 20


def test_a_change_in_a_whole_sample_that_a_clock_set_back_made_late_still_counts():
    feed = Feed(CHANNELS, 1.0)
    for k in range(30):
        feed.offer(feed.check([k, k, k], time=k - 8.4 * (k >= 15), commands={0: [0], 17: [17]}.get(k)))
    assert given(feed) == [0] * 15 + [17] * 7


def test_a_seed_wins_over_a_value_that_waits_in_an_open_sample():
    feed = on_change({0: 0})
    feed.offer(feed.check({"pump": 1}, time=100))
    feed.offer(feed.check_seed({"pump": 2}))
    for k in (100, 101):
        for name in CHANNELS.sensors:
            feed.offer(feed.check({name: k}, time=k))
    feed.settle()
    assert given(feed)[-2:] == [2, 2]
