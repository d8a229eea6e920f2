"""The sections that time calls in this process. Times are for one sample, unless a row says otherwise."""

import time
from functools import partial

import numpy as np
from river.anomaly import HalfSpaceTrees
from river.preprocessing import MinMaxScaler

from benchmarks.common import feeding, race
from benchmarks.speed import cases, growth, peers
from benchmarks.speed.summary import plants
from benchmarks.speed.summary.rows import as_fast, as_long, figure, speed_ratio
from streamslds import FixedLagSmoother, Monitor
from streamslds.river import AttackDetector

HALF_SPACE_WINDOW = 250  # samples that HalfSpaceTrees learns before it begins to score


def in_one_block(plant):
    return peers.in_one_block(plant.model, plant.Y, plant.commands if plant.model.commands else None)


def timed(make, rounds):
    """Return each round's processor times of the calls that `make` returns, which are new in each round."""
    return np.vstack([race(*make(), rounds=1, seconds=0) for _ in range(rounds)])


def whole_feeds(rounds):
    """`update_block` on every real feed, with whatever alarms it raises."""
    ratios = []
    for name in plants.logs():
        plant = plants.whole_feed(name)
        peer = peers.statsmodels_on(plant.model, plant.Y, plant.commands)
        times = race(in_one_block(plant), peer.filter, rounds=rounds) / len(plant.Y)
        ratios.append(speed_ratio(times))
        yield as_fast(f"`update_block`, {plant}", "statsmodels' filter", times, "1×")
    case = f"`update_block`, the median of these {len(ratios)} feeds"
    yield [case, "", "statsmodels' filter", "", f"{figure(np.median(ratios))} as fast", "2×"]


def single_samples(rounds):
    def calls(plant):
        monitor = Monitor(plant.model)
        peer = peers.filterpy_step(plant.model)

        def ours():
            for y, commands in zip(plant.Y, plant.commands, strict=True):
                monitor.update(y, commands=commands if plant.model.commands else None)

        def theirs():
            for y in plant.Y:
                peer(y)

        return ours, theirs

    for name in (plants.SMALL, plants.LARGE):
        for label, plant in plants.quiet(name).both_ways():
            times = timed(partial(calls, plant), rounds) / len(plant.Y)
            yield as_fast(f"`update`, {label}", "filterpy's filter", times)


def three_attacks(rounds):
    """A bias on each of three sensors. The row tells how many alarms for attacks were really open."""
    for plant in (plants.simulated(20), plants.quiet(plants.MEDIUM), plants.quiet(plants.LARGE)):
        attacked = plant.attacked(3)
        commands = plant.commands if plant.model.commands else None
        active = Monitor(plant.model).update_block(attacked.Y, commands=commands).active
        case = f"`update_block`, {plant}, three biases, {np.median(active.sum(axis=1)):.0f} open"
        times = race(in_one_block(attacked), in_one_block(plant), rounds=rounds) / len(plant.Y)
        yield as_long(case, "a quiet row", times, "at most 3×")


def slowest_sample(rounds):
    """The slowest sample from a trouble on, beside the median of the quiet ones just before it."""
    plant = plants.simulated(500, rows=plants.ATTACK_BEGINS + 40)
    with_zeros = plant.Y.copy()
    with_zeros[plants.ATTACK_BEGINS] = 0

    def slowest_and_quiet(Y):
        monitor = Monitor(plant.model)
        times = []
        for y in Y:
            start = time.thread_time()
            monitor.update(y)
            times.append(time.thread_time() - start)
        before, after = np.split(times, [plants.ATTACK_BEGINS])
        return after.max(), np.median(before[-20:])

    for trouble, Y in (("an all-zero row", with_zeros), ("three biases", plant.attacked(3).Y)):
        times = np.array([slowest_and_quiet(Y) for _ in range(rounds)])
        yield as_long(f"the slowest `update`, {plant}, {trouble}", "a quiet one", times, "at most 20×")


def river(rounds):
    def scoring_and_learning(detector, samples):
        for x in samples[:HALF_SPACE_WINDOW]:
            detector.learn_one(x)

        def take():
            for x in samples[HALF_SPACE_WINDOW:]:
                detector.score_one(x)
                detector.learn_one(x)

        return take

    def calls(plant):
        names = plant.model.sensors + plant.model.commands
        rows = np.hstack([plant.Y, plant.commands]).tolist()
        samples = [
            {name: value for name, value in zip(names, row, strict=True) if not np.isnan(value)}
            for row in rows
        ]
        detectors = (AttackDetector(plant.model), MinMaxScaler() | HalfSpaceTrees(seed=0))
        return [scoring_and_learning(detector, samples) for detector in detectors]

    for quiet in (plants.quiet(plants.SMALL), plants.quiet(plants.MEDIUM), plants.simulated(20)):
        for label, plant in quiet.both_ways():
            times = timed(partial(calls, plant), rounds) / (len(plant.Y) - HALF_SPACE_WINDOW)
            yield as_fast(f"river, {label}", "a scaler and HalfSpaceTrees", times, "1×")


def smoother(rounds):
    model, Y = cases.spikes("paper's setting", 4000)
    times = race(feeding(FixedLagSmoother(model).update, Y), peers.stacked_pass(model, Y), rounds=5 * rounds)
    yield as_fast("`FixedLagSmoother.update`, paper's setting", "a statsmodels pass", times, "70× with AVX2")


def tenfold(rounds):
    for label, make, count in (
        ("rows of a block", growth.rows, 2 * growth.PIECE),
        ("sensors, for 1,000 rows", growth.sensors, 20),
        ("streams, for a sample each", growth.streams, 100),
    ):
        times = race(make(10 * count), make(count), rounds=3 * rounds)
        yield as_long(f"{10 * count:,} {label}", f"{count:,}", times, "at most 10×")
