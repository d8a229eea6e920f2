"""What becomes of an OPC UA server's publications, with the clocks in the test's hands."""

import numpy as np
import pytest

from streamslds.feed.entries import Channels
from streamslds.feed.tidy import Feed
from streamslds.model.kinds import BAD, BAD_BITS
from streamslds.service.sources.opcua import changes
from streamslds.service.sources.opcua.changes import Change, Changes, Publication
from streamslds.service.sources.opcua.clocks import Clocks

NOW = 1.7e9


class Watch:
    """Two tags, a period of a second, and a server that publishes every `interval` seconds."""

    def __init__(self, interval=1.0, slow_tags=None, **first):
        self.feed = Feed(Channels(("a", "b"), (), frozenset("ab")), 1.0)
        self.clocks, self.now = Clocks(1.0), NOW
        self._interval, self._slow_tags = interval, slow_tags or {}
        self.subscribe(**first)

    def subscribe(self, **first):
        self._changes = Changes("ab", 1.0, self._interval, self.clocks)
        self.publish(*[Change(name, *reading) for name, reading in first.items()])

    def publish(self, *changes):
        for entry in self._changes.entries(Publication(list(changes), self.now, self._slow_tags), self.feed):
            self.feed.offer(entry)
        self.now += self._interval

    def wait(self, seconds):
        for _ in range(round(seconds / self._interval)):
            self.publish()

    def samples(self):
        """The values as the monitor holds them, for each second from the first sample's time."""
        (found,) = self.feed.take()
        seconds = np.rint(np.diff(found.times, prepend=found.times[0])).astype(int).cumsum()
        assert (np.diff(seconds) > 0).all()
        table, held = np.full((seconds[-1] + 1, 2), np.nan), np.full(2, np.nan)
        table[seconds] = found.values
        for row in table:
            row[:] = held = np.where(np.isnan(row) & (row.view(np.int64) != BAD_BITS), held, row)
        return found.times[0], table


@pytest.mark.parametrize("delay", [1.1, 2, 11, 105], ids="a delay of {} periods".format)
@pytest.mark.parametrize("chance", [0.01, 0.1, 0.5, 1])
def test_the_samples_are_the_values_that_the_tags_had(delay, chance, monkeypatch):
    monkeypatch.setattr(changes, "_TRANSIT", delay - 1)
    random, truth = np.random.default_rng(0), [[0.0, 0.0]]
    watch = Watch(a=(0.0, NOW), b=(0.0, NOW))
    for k in range(1, 600):
        changed = random.choice(["a", "b", "ab"]) if random.random() < chance else ""
        truth.append([k if name in changed else old for name, old in zip("ab", truth[-1], strict=True)])
        watch.publish(*[Change(name, float(k), watch.now - random.uniform(0, 0.2)) for name in changed])
    watch.wait(int(delay) + 20)
    np.testing.assert_array_equal(watch.samples()[1][:600], truth)
    assert watch.feed.counters.wild == 0


@pytest.mark.parametrize("ahead", [0, -300, 300])
def test_time_passes_on_the_devices_clock(ahead):
    watch = Watch(a=(0.0, NOW + ahead), b=(7.0, NOW - 1e6))
    for k in range(1, 6):
        watch.publish(Change("a", float(k), NOW + ahead + k))
    watch.wait(20)
    watch.publish(Change("a", 6.0, NOW + ahead + 26))
    watch.wait(4)
    start, table = watch.samples()
    assert start == NOW + ahead
    assert table[:27].tolist() == [[a, 7] for a in (*range(5), *[5] * 21, 6)]


def test_a_device_that_scans_faster_gives_one_sample_a_period():
    watch = Watch(a=(0.0, NOW), b=(0.0, NOW))
    for second in range(50):
        times = second + np.arange(1, 11) / 10
        watch.publish(*[Change(name, time, NOW + time) for name in "ab" for time in times.tolist()])
    table = watch.samples()[1]
    assert len(table) == watch.feed.counters.samples == pytest.approx(51, abs=1)
    np.testing.assert_allclose(table[:, 0], np.arange(len(table)), atol=2)


@pytest.mark.parametrize("error", [1e8, 300, 5, -5, -300, -1e8])
@pytest.mark.parametrize("whole", [False, True])
def test_one_wild_stamp_neither_moves_time_on_nor_loses_its_value(error, whole):
    watch = Watch(a=(0.0, NOW), b=(0.0, NOW))
    watch.wait(10)
    watch.publish(*[Change(name, 1.0, watch.now + error) for name in "ab"[: 1 + whole]])
    watch.wait(10)
    watch.publish(Change("b", 2.0, watch.now))
    watch.wait(20)
    table = watch.samples()[1]
    assert len(table) == pytest.approx(40, abs=2) and table[-1].tolist() == [1, 2]


@pytest.mark.parametrize("error", [300, -30, -300])
def test_a_slow_tag_on_another_clock_is_still_followed(error):
    watch = Watch(a=(0.0, NOW), b=(0.0, NOW - 1000))
    for k in range(1, 100):
        slow = [Change("b", float(k), watch.now + error)] if k % 20 == 0 else []
        watch.publish(Change("a", float(k), watch.now), *slow)
    table = watch.samples()[1]
    assert table[:95, 0].tolist() == list(range(95))
    assert table[10::20, 1].tolist() == [0, 20, 40, 60, 80]


@pytest.mark.parametrize("step", [-3600, 300, 3600])
def test_a_clock_that_is_set_is_followed(step):
    watch = Watch(a=(0.0, NOW), b=(7.0, NOW))
    for k in range(1, 60):
        watch.publish(Change("a", float(k), watch.now + step * (k >= 30)))
    watch.wait(10)
    found = watch.feed.take()
    values = np.concatenate([samples.values for samples in found])
    assert sorted(set(values[~np.isnan(values[:, 0]), 0])) == list(range(60))
    assert watch.feed.counters.resets == (step != 300)
    assert found[-1].times[-1] == pytest.approx(watch.now + step, abs=5)


def test_a_change_with_an_old_stamp_or_none_still_counts():
    watch = Watch(a=(1.0, NOW - 500), b=(1.0, NOW))
    watch.wait(10)
    watch.publish(Change("a", BAD, NOW - 500), Change("b", 2.0, None))
    watch.wait(5)
    watch.publish(Change("a", 3.0, watch.now), Change("b", 4.0, NOW + 2))
    watch.wait(5)
    table = watch.samples()[1]
    np.testing.assert_array_equal(table[[10, 11, 13, -1]], [[1, 1], [np.nan, 2], [np.nan, 2], [3, 4]])


@pytest.mark.parametrize("away", [0, 5, 200])
def test_the_time_between_subscriptions_is_missing(away):
    first = {"a": (1.0, NOW), "b": (2.0, NOW)}
    watch = Watch(**first)
    watch.wait(10)
    watch.now += away
    watch.subscribe(**first)
    watch.wait(10)
    table = watch.samples()[1]
    assert np.isnan(table[11 : 11 + away]).all()
    assert (table[:8] == [1, 2]).all() and (table[11 + away :] == [1, 2]).all() and len(table) > 15 + away


def run_two_devices(watch, stamp_of_b, *, b_changes_every=1, server_stamps=True, seed=0):
    """Both scan once a second, a little apart. Return the values that they had."""
    random, truth = np.random.default_rng(seed), [[0.0, 0.0]]
    pending = []
    for k in range(1, 120):
        b_changes = k % b_changes_every == 0
        truth.append([k, k if b_changes else truth[-1][1]])
        for name, time in {"a": NOW + k, "b": NOW + k + 0.1}.items():
            if name == "a" or b_changes:
                stamp = time if name == "a" else stamp_of_b(time)
                pending.append((time + random.uniform(0, 0.1), name, float(k), stamp))
    while pending:
        due = [each for each in pending if each[0] <= watch.now]
        pending = pending[len(due) :]
        watch.publish(*[Change(*change, received if server_stamps else None) for received, *change in due])
    watch.wait(5)
    return truth


@pytest.mark.parametrize("server_stamps", [True, False])
@pytest.mark.parametrize("every", [1, 7, 50])
@pytest.mark.parametrize("offset", [0.8, 3, 10, 7200, -0.8, -3, -7200])
def test_two_devices_with_clocks_of_their_own_make_the_same_samples(offset, every, server_stamps):
    watch = Watch(0.25, a=(0.0, NOW), b=(0.0, NOW + offset))
    truth = run_two_devices(
        watch, lambda time: time + offset, b_changes_every=every, server_stamps=server_stamps
    )
    np.testing.assert_array_equal(watch.samples()[1][:120], truth)
    assert watch.clocks.offsets == {"b": pytest.approx(offset, abs=0.1 if server_stamps else 0.25)}


@pytest.mark.parametrize("step", [3, -3, 3600, -3600])
def test_one_devices_clock_may_be_set(step):
    watch = Watch(0.25, a=(0.0, NOW), b=(0.0, NOW))
    truth = run_two_devices(watch, lambda time: time + step * (time > NOW + 60))
    np.testing.assert_array_equal(watch.samples()[1][:120], truth)
    assert watch.clocks.offsets == {"b": pytest.approx(step, abs=0.1)}


@pytest.mark.parametrize("server_ahead", [0, 3, -500])
def test_a_tag_with_no_source_stamp_is_dated_on_the_other_tags_clock(server_ahead):
    watch = Watch(0.25, a=(0.0, NOW - server_ahead), b=(0.0, None))
    for quarter in range(1, 200):
        k = quarter / 4
        scan = [Change("a", k, watch.now - server_ahead, watch.now), Change("b", k, None, watch.now)]
        watch.publish(*(scan if k.is_integer() else []))
    start, table = watch.samples()
    assert start == NOW - server_ahead
    assert table[:49].tolist() == [[k, k] for k in range(49)]


def test_a_slowly_sampled_tag_is_unknown_between_two_different_values():
    watch = Watch(0.25, slow_tags={"b": 5.0}, a=(0.0, NOW), b=(0.0, NOW))
    for quarter in range(1, 200):
        k = quarter / 4
        scan = [Change("a", k, watch.now)] if k.is_integer() else []
        watch.publish(*scan, *([Change("b", k, watch.now)] if k in (5, 10, 30) else []))
    table = watch.samples()[1][:40]
    unknown = [np.nan] * 4
    np.testing.assert_array_equal(table[:, 0], range(40))
    np.testing.assert_array_equal(table[:, 1], [0, *unknown, 5, *unknown, *[10] * 16, *unknown, *[30] * 10])


def test_the_values_that_a_queue_dropped_are_missing():
    watch = Watch(5.0, a=(0.0, NOW), b=(0.0, NOW))
    for end in (5, 10, 15):
        a = [Change("a", k, NOW + k) for k in range(end - 4, end + 1)]
        b = [Change("b", k, NOW + k, follows_loss=k < end) for k in (end - 1, end)]
        watch.publish(*a, *b)
    table = watch.samples()[1][:16]
    np.testing.assert_array_equal(table[:, 0], range(16))
    np.testing.assert_array_equal(table[:, 1], [k if k % 5 in (0, 4) else np.nan for k in range(16)])
