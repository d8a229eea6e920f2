"""Messages that each bring some channels, against the table that they were cut from."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamslds.feed import Channels, Feed
from streamslds.feed.entries import CLOSE
from streamslds.feed.open_samples import WAIT
from streamslds.feed.tables import assemble
from streamslds.model.kinds import BAD, BAD_BITS
from tests.feed.tidying import CHANNELS, NAMES, counted, drained, one_by_one, table, tidied

ON_CHANGE = CHANNELS._replace(on_change=frozenset(CHANNELS.sensors))
NAN = np.nan


def held(values):
    values = values.copy()
    for k in range(1, len(values)):
        values[k] = np.where(np.isnan(values[k]), values[k - 1], values[k])
    return values


@pytest.mark.parametrize("dt", [0.1, 60.0])
@pytest.mark.parametrize(("spread", "jitter"), [(0, 0), (0.2, 0), (0, 0.3)])
@pytest.mark.parametrize("rate", [0.999, 1.001])
def test_one_channel_a_message_gives_the_whole_rows(dt, spread, jitter, rate):
    for seed in range(4):
        rng, values = np.random.default_rng(seed), table(400, seed)
        values[5:, :3][rng.random((395, 3)) < 0.05 * (seed % 2)] = NAN
        values[np.isnan(values[:, :3]).all(axis=1), 0] = 1.0
        ticks = np.arange(400) + 7 * (np.arange(400) >= 200)
        times = 1.7e9 + dt * (rng.random() + rate * ticks + rng.uniform(-jitter, jitter, 400))
        found, when, counters = tidied(one_by_one(values, times, rng, spread * dt), dt=dt)
        assert_array_equal(found, values)
        assert_allclose(when, times, rtol=0, atol=spread * dt)
        assert counters == {"samples": 400, "missing": 7}


def test_the_widest_spread_and_the_closest_samples_are_told_apart():
    values, sign = table(50), np.resize([1, -1], 50)
    wide = [({n: row[i]}, k + 0.2 * (-1) ** i) for k, row in enumerate(values) for i, n in enumerate(NAMES)]
    assert_array_equal(tidied(wide)[0], values)
    close = one_by_one(values, np.arange(50) + 0.3 * sign, np.random.default_rng(0))
    assert_array_equal(tidied(close)[0], values)


@pytest.mark.parametrize("spread", [0, 0.2])
def test_without_a_period_the_messages_show_it(spread):
    values = table(100)
    found, _, counters = tidied(one_by_one(values, np.arange(100), np.random.default_rng(1), spread), dt=None)
    assert_array_equal(found, values)
    assert counters == {"samples": 100}


def test_a_burst_that_is_stamped_on_arrival_is_cut_where_a_channel_repeats():
    values = table(50)
    messages = one_by_one(values, np.arange(50), np.random.default_rng(0))
    feed = Feed(CHANNELS, 1.0)
    for k, (readings, _) in enumerate(messages):
        feed.offer(*feed.check_body(readings, arrival=1e-3 * k))
    assert_array_equal(drained(feed)[0], values)


def test_readings_may_overtake_those_of_the_samples_before():
    for seed in range(10):
        rng, values = np.random.default_rng(seed), table(100)
        messages = one_by_one(values, np.arange(100), rng, 0.2)
        messages[4:] = sorted(messages[4:], key=lambda message: round(message[1]) + rng.uniform(0, 1.5))
        found, _, counters = tidied(messages)
        assert counters["samples"] >= 99
        assert counters.get("late", 0) <= 3
        assert (found[:, None] == values).all(axis=2).any(axis=1).sum() >= 99


def test_a_sample_closes_when_complete_and_else_after_a_bounded_wait():
    feed, ready = Feed(Channels(("a", "b")), 1.0), []
    for name, time in [("a", 0), ("b", 0), *(("a", k) for k in range(1, 8))]:
        feed.offer(feed.check({name: 1.0}, time=time))
        ready.append(feed.ready)
    # The first sample without b waits for WAIT more to open; the others only for the next.
    assert ready == [0, 1, *[1] * WAIT, 4, 5, 6, 7]
    feed.offer(CLOSE)
    assert (feed.ready, feed.open, feed.patience) == (8, 0, 2.5)


def test_whole_samples_that_leave_channels_out_do_not_wait():
    feed = Feed(CHANNELS, 1.0)
    for k, readings in enumerate([{"a": 1, "b": 2, "pump": 0}, {"b": 1, "c": 2}, {"b": 1, "c": 2}, {}]):
        feed.offer(feed.check(readings, time=0.9 * k))
        assert (feed.ready, feed.open) == (k + 1, 0)
    feed.offer(feed.check({"a": 1.0}))
    assert feed.ready == 5


def test_gateways_that_each_send_a_group_are_put_together_from_the_second_sample():
    values = table(20)
    groups = [
        ({NAMES[i]: row[i] for i in group}, k) for k, row in enumerate(values) for group in ([0, 3], [1, 2])
    ]
    found, _, counters = tidied(groups)
    assert_array_equal(found[1:], values[1:])
    assert counters == {"samples": 20, "late": 1}


@pytest.mark.parametrize("listed", [False, True])
def test_a_command_sent_only_when_it_changes_takes_effect_at_the_nearest_sample_or_the_next(listed):
    values, messages = table(40), []
    changes = {0: -0.1, 10: 0.0, 15: -0.3, 20: -0.5, 30: 0.1}
    for k, row in enumerate(values):
        if k in changes:
            messages.append(({"pump": row[3]}, k + changes[k]))
        else:
            row[3] = values[k - 1, 3]
        messages += [(list(row[:3]), k)] if listed else [({NAMES[i]: row[i]}, k) for i in range(3)]
    found, times, counters = tidied(messages)
    assert_array_equal(found, values)
    assert_array_equal(times, np.arange(40))
    assert counters == {"samples": 40}


def test_repeats_stragglers_and_wild_stamps_harm_no_other_reading():
    values = table(60)
    messages = one_by_one(values, np.arange(60), np.random.default_rng(0))
    for place, extra in [
        (201, [({"a": 9.0}, 1e9)]),
        (161, [({"b": 9.0}, -1e9)]),
        (121, [({"c": 9.0}, 12.0), ({"pump": 9.0}, 12.0)]),
        (82, messages[77:82]),
    ]:
        messages[place:place] = extra
    found, times, counters = tidied(messages)
    assert_array_equal(found, values)
    assert_array_equal(times, np.arange(60))
    assert counters == {"samples": 60, "duplicates": 5, "late": 2, "wild": 1}


def test_each_tag_may_have_its_own_session_and_resend():
    values, feed = table(30), Feed(CHANNELS, 1.0)
    for k in [*range(20), *range(5, 30)]:
        for i, name in enumerate(NAMES):
            feed.offer(feed.check({name: values[k, i]}, k, k, None, name))
    assert_array_equal(drained(feed)[0], values)
    assert counted(feed) == {"samples": 30, "duplicates": 60, "resent": 60}


@pytest.mark.parametrize("first", [0, 60, 100, 130, 150])
@pytest.mark.parametrize("interrupted", [174, 183, 200])
def test_a_long_resend_does_not_close_the_sample_that_it_interrupts(first, interrupted):
    values, cut = table(220), 4 * interrupted + 2
    messages = one_by_one(values, np.arange(220), np.random.default_rng(0))
    found, times, counters = tidied(messages[:cut] + messages[4 * first :])
    assert_array_equal(found, values)
    assert_array_equal(times, np.arange(220))
    assert "resets" not in counters


@pytest.mark.parametrize("shift", [-100, -3600])
def test_a_sample_that_is_open_when_the_clock_is_set_back_is_kept(shift):
    values, times = table(300), np.arange(300) + shift * (np.arange(300) >= 200)
    values[199, 1] = NAN
    found, _, counters = tidied(one_by_one(values, times, np.random.default_rng(0)))
    assert_array_equal(found, values)
    assert counters["resets"] == 1


@pytest.mark.parametrize("shift", [-3600, 10**6])
def test_a_clock_that_is_set_is_followed(shift):
    values, times = table(100), np.arange(100) + shift * (np.arange(100) >= 50)
    found, _, counters = tidied(one_by_one(values, times, np.random.default_rng(0)))
    assert_array_equal(found, values)
    assert counters["resets"] == 1


@pytest.mark.parametrize(("spread", "rate"), [(0, 1), (0.2, 1.001), (0.2, 0.999)])
def test_an_on_change_feed_has_each_change_in_its_own_period(spread, rate):
    rng, values = np.random.default_rng(0), table(2000)
    values[1:][rng.random((1999, 4)) < 0.7] = NAN
    values[900:1000] = NAN
    values[-1] = 1.0
    messages = one_by_one(values, 0.4 + rate * np.arange(2000), rng, spread)
    found, times, counters = tidied(messages, ON_CHANGE)
    sent = np.flatnonzero(~np.isnan(values).all(axis=1))
    assert_array_equal(held(found), held(values)[sent])
    assert_allclose(times, 0.4 + rate * sent, rtol=0, atol=spread + 1e-9)
    assert counters == {"samples": len(sent), "missing": 2000 - len(sent)}


def test_changes_at_any_time_give_one_sample_a_period_and_the_last_value():
    rng = np.random.default_rng(0)
    stamps = np.sort(rng.uniform(0, 500, 6000))
    messages = [({name: 0.0}, 0.0) for name in NAMES] + [({str(rng.choice(NAMES)): t}, t) for t in stamps]
    found, times, counters = tidied(messages, ON_CHANGE)
    assert abs(counters["samples"] - 501) <= 2
    assert counters.keys() == {"samples"}
    age = times[:, None] - held(found)
    assert age.min() >= -0.75
    assert np.median(age) < 0.5


def test_a_source_that_is_alive_makes_the_samples_and_one_that_is_lost_ends_the_holds():
    feed = Feed(ON_CHANGE, 1.0)
    for entry in [
        feed.check_alive(90.3),
        feed.check_seed({"a": 1, "b": 2, "pump": 7}),
        feed.check({"c": 3}, time=100),
        feed.check_alive(102.55),
        feed.check({"a": 4}, time=103),
        feed.check_alive(104.55),
        feed.check(dict.fromkeys("abc", BAD), time=104.4),
        feed.check({"b": 5}, time=110),
        feed.check_alive(110.6),
    ]:
        feed.offer(entry)
    values, times = drained(feed)
    assert times.tolist() == [100, 101, 102, 103, 104, 105, 110]
    nothing = [NAN] * 3
    assert_array_equal(
        values[:, :3], [[1, 2, 3], nothing, nothing, [4, NAN, NAN], nothing, [BAD] * 3, [NAN, 5, NAN]]
    )
    assert (values.view(np.int64) == BAD_BITS).sum(axis=1).tolist() == [0, 0, 0, 0, 0, 3, 0]
    assert (values[:, 3] == 7).all()


@pytest.mark.parametrize("dt", [1.0, None])
@pytest.mark.parametrize(("spread", "jitter"), [(0, 0), (0.2, 0), (0, 0.29)])
def test_a_whole_table_is_assembled_as_its_messages_are(dt, spread, jitter):
    rng, values = np.random.default_rng(0), table(500)
    values[5:, 1:][rng.random((495, 3)) < 0.1] = NAN
    stamps = np.arange(500) + jitter * np.resize([1, -1, 0, 0.5, -0.4], 500)
    messages = sorted(one_by_one(values, stamps, rng, spread), key=lambda message: message[1])
    times, channels, numbers = zip(*((t, NAMES.index(*y), *y.values()) for y, t in messages), strict=True)
    when, found = assemble(np.array(times), np.array(channels), np.array(numbers), 4, dt)
    assert_array_equal(found, values)
    assert_array_equal(when, tidied(messages, Channels(NAMES))[1])


@pytest.mark.parametrize("seed", range(20))
def test_sensors_that_are_read_in_turn_give_one_sample_a_period(seed):
    rng, count = np.random.default_rng(seed), 400
    phases = rng.permutation([0, 0.3, 0.6, 0.2]) + rng.random()
    stamps = (np.arange(count)[:, None] + phases + rng.uniform(-0.03, 0.03, (count, 4))) * 1.001
    order = np.dstack(np.unravel_index(stamps.argsort(None), stamps.shape))[0]
    values, times, _ = tidied([({NAMES[i]: float(k)}, float(stamps[k, i])) for k, i in order])
    assert abs(len(times) - count) <= 6
    np.testing.assert_allclose(np.diff(times[20:]), 1, atol=0.1)
    assert (np.diff(values[200:-1], axis=0) == 1).all()
