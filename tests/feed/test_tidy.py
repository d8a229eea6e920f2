"""Blocks against single rows, the strict policies, and feeds of every kind of entry in any order."""

import math
import random

import msgpack
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamslds import Model, Monitor
from streamslds.estimators.clock import Clock
from streamslds.feed import Feed
from streamslds.feed.entries import CLOSE
from streamslds.feed.policy import FILE, LEARNER, LIVE, PIPE, OutOfOrder, Uncommanded
from streamslds.model.kinds import BAD, BAD_BITS
from streamslds.stream import Stream
from tests.feed.tidying import CHANNELS, NAMES, counted, drained, table

POLICIES = {"live": LIVE, "pipe": PIPE, "file": FILE, "learner": LEARNER}
every_policy = pytest.mark.parametrize("policy", POLICIES.values(), ids=POLICIES)
PLANT = {"A": [[-0.1]], "C": [[1]] * 3, "Q": 1, "R": 1, "B_command": [[1]], "sensors": NAMES[:3]}


def ignore(row, error):
    pass


def flattened(found):
    """Each sample as its bytes, its time, and whether it restarts or is blank."""
    return [
        (row.tobytes(), None if each.times is None else each.times[k], each.restart and not k, each.blank)
        for each in found
        for k, row in enumerate(each.values)
    ]


@every_policy
@pytest.mark.parametrize("dt", [1.0, None])
@pytest.mark.parametrize("labels", ["time", "seq", "time seq", "time seq session", "seq session", ""])
def test_a_block_is_its_rows_one_by_one(policy, dt, labels):
    for seed in range(3):
        rng, values = np.random.default_rng(seed), table(400, seed)
        values[rng.random(values.shape) < 0.2] = np.nan
        steps = rng.choice([1, 2, 30, 20_000, 0, -3, -500], 400, p=[0.94, *[0.01] * 6])
        times = steps.cumsum() + rng.uniform(-0.3, 0.3, 400) * (seed == 1) if "time" in labels else None
        session = "s" if "session" in labels else None
        rows, blocks, found = Feed(CHANNELS, dt, policy), Feed(CHANNELS, dt, policy), []
        refused, expected, first = [], [], 0
        for part in np.split(np.arange(400), np.sort(rng.integers(0, 400, 6))):
            seq = (first := first + rng.choice([0, 0, 0, 5, -5])) + 100 if "seq" in labels else None
            for i, k in enumerate(part):
                time = None if times is None else times[k]
                entry = rows.check(values[k, :3], seq and seq + i, time, values[k, 3:], session)
                rows.offer(entry, lambda _, error, i=i, to=expected: to.append((i, str(error))))
            entry = blocks.check_block(values[part], None if times is None else times[part], seq, session)
            blocks.offer(entry, lambda row, error, to=refused: to.append((row, str(error))))
            found += blocks.take(int(rng.integers(1, 90)))
            first += len(part)
        assert flattened(found + blocks.take()) == flattened(rows.take())
        assert refused == expected
        assert msgpack.packb(blocks._state()) == msgpack.packb(rows._state())


def test_a_tidy_block_stays_whole_and_names_its_rows():
    feed, values = Feed(CHANNELS, 1.0, FILE), table(1000)
    values[:2, 3], values[500:600, 3] = np.nan, BAD
    times, refused = np.arange(1000.0) + 5 * (np.arange(1000) >= 700), []
    times[300] = 7
    feed.offer(feed.check_block(values, times), lambda row, error: refused.append((row, type(error))))
    assert refused == [(0, Uncommanded), (1, Uncommanded), (300, OutOfOrder)]
    (samples,) = feed.take()
    assert samples.rows.tolist() == [*range(2, 300), *range(301, 1000)]
    assert_array_equal(samples.values, values[samples.rows])
    assert_array_equal(samples.times, times[samples.rows])


@pytest.mark.parametrize("ticks", [10**3, 10**6, 10**9])
@pytest.mark.parametrize("kind", [int, float])
def test_a_blocks_times_have_their_unit_told_as_single_ones_do(ticks, kind):
    feed = Feed(CHANNELS, 1.0)
    times = [kind(1_700_000_000 * ticks + k * (ticks // 3)) for k in range(500)]
    expected = [feed.check([0, 0, 0], time=time).time for time in times]
    assert np.frombuffer(feed.check_block(table(500), np.array(times)).time).tolist() == expected


def test_gaps_count_towards_the_limit():
    feed = Feed(CHANNELS, 1.0, FILE)
    feed.offer(feed.check_block(table(30), [*range(10), *range(5000, 5010), *range(5015, 5025)]))
    assert [len(feed.take(20)[0].values) for _ in range(4)] == [10, 1, 15, 4]


@pytest.mark.parametrize(
    ("policy", "shift", "refused", "restarts"),
    [
        (FILE, 10_000, [], []),
        (FILE, 10_002, [], [5]),
        (FILE, -50, [5, 6, 7, 8, 9], []),
        (PIPE, 10_000, [], []),
        (PIPE, 10_002, [5, 6], [7]),
        (PIPE, -50, [5, 6], [7]),
        (LEARNER, 10_002, [5, 6, 7, 8, 9], []),
    ],
)
def test_each_strict_policy_follows_a_leap_in_its_own_way(policy, shift, refused, restarts):
    feed, found = Feed(CHANNELS, 1.0, policy), []
    times = np.arange(10) + shift * (np.arange(10) >= 5)
    feed.offer(feed.check_block(table(10), times), lambda row, error: found.append(row))
    assert found == refused
    assert [each.rows[0] for each in feed.take() if each.restart] == restarts


def test_a_refusal_is_raised_if_nobody_takes_it():
    feed = Feed(CHANNELS, 1.0, FILE)
    with pytest.raises(Uncommanded, match="'pump' has had no value yet"):
        feed.offer(feed.check([1, 2, 3], time=5))
    feed.offer(feed.check([1, 2, 3], time=5, commands=[1]))
    with pytest.raises(OutOfOrder, match=r"time must increase, but 5\.0 follows 5\.0"):
        feed.offer(feed.check([1, 2, 3], time=5))
    assert drained(feed)[1].tolist() == [5]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.ones((2, 3)),), "in rows of 4"),
        (([["1"] * 4],), "must be numbers"),
        (([[0, 0, 0, 0], [0, math.inf, 0, 0]],), "row 1: 'b' must be a number"),
        ((np.ones((2, 4)), [1.0]), "1 times for 2 samples"),
        ((np.ones((2, 4)), [1.0, math.nan]), "time must be"),
        ((np.ones((2, 4)), None, 2**63 - 1), "seq must be"),
    ],
)
def test_a_bad_block_is_refused_whole(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Feed(CHANNELS, 1.0).check_block(*arguments)


def mess(feed, rng, count, dt):
    """Yield entries of every kind, with stamps and numbers that leap about."""
    leaps = [1, 1, 1, 1, 0, 0, 0, 0.1, 0.4, 0.5, 1.5, -0.2, -1, -5, -100, 2, 12, 40]
    seq, time = 10**6, rng.choice([0.0, 1.0, 1.7e9, 1e17, -1e99])
    for _ in range(count):
        seq += rng.choice([1, 1, 1, 0, -1, 2, 30, -30])
        time += dt * rng.choice(leaps if rng.random() < 0.95 else [10**7, -(10**7)])
        when = rng.choice([time] * 12 + [None, 1e100, -1e100])
        number, session, kind = rng.choice([seq, None]), rng.choice([None, None, "a", "b"]), rng.random()
        if kind < 0.75:
            names = rng.sample(NAMES, rng.choice([1, 1, 2, 4, 4]))
            yield feed.check(
                {n: rng.choice([rng.random(), 0, None, BAD]) for n in names}, number, when, None, session
            )
        elif kind < 0.85:
            times = None if when is None else when + dt * np.arange(6)
            yield feed.check_block(table(6, seq), times, number, session)
        else:
            others = [
                CLOSE,
                feed.check_alive(time),
                feed.check(dict.fromkeys("abc", BAD), time=time),
                feed.check_seed({"pump": 1}),
            ]
            yield rng.choice(others)


@every_policy
@pytest.mark.parametrize("dt", [0.1, None])
@pytest.mark.parametrize("on_change", [(), ("a",), NAMES[:3]], ids=len)
def test_any_entries_give_samples_that_a_monitor_takes_and_never_wedge(policy, dt, on_change):
    for seed in range(8):
        feed, clock = Feed(CHANNELS._replace(on_change=frozenset(on_change)), dt, policy), Clock(dt)
        for entry in mess(feed, random.Random(seed), 60, 0.1):
            feed.offer(entry, ignore)
        for each in feed.take():
            assert (np.isfinite(each.values[:, 3]) | (each.values[:, 3].view(np.int64) == BAD_BITS)).all()
            if each.restart:
                clock.reset()
            for time in [None] * len(each.values) if each.times is None else each.times.tolist():
                if clock.time is not None and time is not None:
                    assert clock.time < time <= 1e100
                    assert not dt or (time - clock.time) / dt < 10_001.5
                if time is not None or (dt and clock.time is not None):
                    clock.take(clock.time + dt if time is None else time)
        if policy.behind:
            for k in range(200):
                feed.take()
                for i, name in enumerate(NAMES):
                    feed.offer(feed.check({name: k + i}, time=5e8 + 0.1 * k), ignore)
            assert drained(feed)[0].tolist() == [[199, 200, 201, 202]], (seed, counted(feed))


@pytest.mark.parametrize("kind", ["discrete", "continuous", "on change", "no period"])
def test_any_entries_replay_alike_from_any_saved_state_and_in_blocks(kind):
    sampled = Model.from_continuous(**PLANT, commands=["pump"], dt=0.1).with_sensor_attacks()
    plain = Model(**PLANT, commands=["pump"], dt=0.1).with_sensor_attacks()
    model = {"continuous": sampled, "on change": plain.with_hold(), "no period": plain.replace(dt=None)}.get(
        kind, plain
    )
    for seed in range(8):
        rng = random.Random(seed)
        whole, pieces, runs = Stream(Monitor(model), max_gap=20), Stream(Monitor(model), max_gap=20), []
        for entry in mess(whole, rng, 50, 0.1):
            whole.offer(entry)
            pieces.offer(msgpack.unpackb(msgpack.packb(entry)))
            if rng.random() < 0.2:
                pieces = Stream.from_bytes(pieces.to_bytes(), model)
                runs += pieces.advance_blocks(rng.choice([None, 1, 5]))
        runs += pieces.advance_blocks()
        steps, _, events = whole.advance()
        found = [run.block.filtered[k] for run in runs if not run.blank for k in run.block.rows]
        assert [(e.index, e.time) for e in found] == [(s.filtered.index, s.filtered.time) for s in steps]
        assert_array_equal([e.x for e in found], [step.filtered.x for step in steps])
        assert [event for run in runs for event in (*run.cleared, *run.block.events)] == events
        assert pieces.counters == whole.counters


def test_the_rows_of_a_block_wait_for_their_commands_where_single_rows_do():
    feed, values = Feed(CHANNELS, 1.0), table(9)
    for i, name in enumerate(NAMES):
        feed.offer(feed.check({name: values[0, i]}, time=0.0))
    feed.offer(feed.check_block(values[1:] * [1, 1, 1, np.nan], np.arange(1.0, 9)))
    feed.offer(feed.check({"pump": 7.0}, time=8.0))
    assert drained(feed)[0][:, 3].tolist() == [values[0, 3]] * 8 + [7]
