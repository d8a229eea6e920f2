"""Trouble in an honest feed accuses nothing, and hides no forgery."""

import itertools
from functools import cache

import numpy as np
import pytest

from streamslds import Monitor, identify
from streamslds.cli.live_demo import PERIOD, Tanks
from streamslds.model import ChannelKind
from streamslds.stream import Stream
from tests.feed.disturbances import NAMES, START, TANK, disturbed, plant_run

ACCUSING = ("attack", "unexplained", "stuck")
RATE = 1e-6


@cache
def fitted():
    log = plant_run(4000, seed=100)
    commands = dict(zip(TANK.commands, log[:, 4:].T, strict=True))
    return identify(log[:, :4], sensors=TANK.sensors, commands=commands, dt=1.0)


def stream_of(kind, **options):
    return Stream(Monitor(TANK if kind == "exact" else fitted(), false_alarm_rate=RATE), **options)


def events_of(stream, table, samples):
    stream.offer(stream.check_block(table[samples], START + np.array(samples, float)))
    return [event for run in stream.advance_blocks() for event in run.block.events]


def points(events):
    return [(event.kind, event.input) for event in events]


@pytest.mark.parametrize("kind", ["exact", "fitted"])
@pytest.mark.parametrize("seed", range(12))
def test_random_disturbances_accuse_nothing_and_a_later_forgery_is_named(seed, kind):
    table, forged = plant_run(560, seed), seed % 4
    table[510:, forged] += 1.0
    readings, story = disturbed(560, seed, until=400)
    stream, honest, events = stream_of(kind, max_gap=30), [], []
    for reading in readings:
        value = table[reading.sample, NAMES.index(reading.name)]
        (honest if reading.sample < 510 else events).extend(
            stream.push({reading.name: value}, time=reading.stamp).events
        )
    assert [event for event in honest if event.kind in ACCUSING] == [], story
    assert points(stream.monitor.alarms) == [("attack", TANK.sensors[forged])], story


@pytest.mark.parametrize("kind", ["exact", "fitted"])
def test_a_command_that_stops_coming_is_reported_and_nothing_is_accused(kind):
    table = plant_run(800, seed=2)
    table[200:, 4] = np.nan
    stream = stream_of(kind)
    assert points(events_of(stream, table, list(range(800)))) == [("silent", "pump1")]
    assert stream.unknown_commands == ("pump1",)


@pytest.mark.parametrize("kind", ["exact", "fitted"])
def test_a_long_outage_keeps_an_acceptance(kind):
    table = plant_run(2000, seed=2)
    table[200:, 1] += 1
    stream = stream_of(kind)
    assert points(events_of(stream, table, list(range(300)))) == [("attack", "level2")]
    stream.accept("level2")
    assert events_of(stream, table, [*range(300, 500), *range(1700, 2000)]) == []
    assert stream.counters.resets == 1


@pytest.mark.parametrize("kind", ["exact", "fitted"])
def test_a_long_outage_keeps_an_attack_open(kind):
    table = plant_run(2000, seed=3)
    table[200:, 1] += 1
    events = events_of(stream_of(kind), table, [*range(500), *range(1700, 1800)])
    assert points(events) == [("attack", "level2")]


@pytest.mark.parametrize("kind", ["exact", "fitted"])
def test_a_feed_three_times_too_fast_gives_the_alarms_of_every_third_row(kind):
    table = plant_run(400, seed=4)
    table[200:300, 2] += 1
    fast, control = stream_of(kind), stream_of(kind)
    between = np.repeat(table, 3, axis=0) + np.random.default_rng(0).normal(size=(1200, 6))
    between[::3] = table
    fast.offer(fast.check_block(between, START + np.arange(1200) / 3))
    found = [event for run in fast.advance_blocks() for event in run.block.events]
    assert found == events_of(control, table, list(range(400))) != []


@pytest.mark.parametrize("seed", range(4))
def test_cutting_the_demos_feed_for_ten_seconds_raises_nothing(seed):
    tanks = Tanks(seed)
    stream, events = Stream(Monitor(tanks.model, false_alarm_rate=RATE)), []
    for k, sample in enumerate(itertools.islice(tanks.samples(), 700)):
        tanks.switch("Cut the feed", 320 <= k < 320 + 10 / PERIOD)
        if sample:
            events += stream.push(sample[0], time=START + k * PERIOD, commands=sample[1]).events
    assert (events, stream.counters.missing) == ([], 10 / PERIOD)


def test_a_slow_sensor_that_dies_is_silent_within_five_of_its_turns():
    table = plant_run(400, seed=5)
    table[np.arange(400) % 10 > 0, 2] = np.nan
    table[201:, 2] = np.nan
    stream = Stream(Monitor(TANK.replace(kinds={"level3": ChannelKind(period=10)}), false_alarm_rate=RATE))
    (event,) = events_of(stream, table, list(range(400)))
    assert (event.kind, event.input) == ("silent", "level3") and event.index <= 250
