"""A log as a plant really leaves it: faulty, saturated, compressed and delayed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from streamslds import ChannelKind, Model, Monitor, evaluate, identify
from streamslds.identification import fit
from streamslds.identification.channels_file import read_channels
from streamslds.identification.compression import find_compression
from streamslds.identification.delays import Delay, delayed, with_delay_lines
from streamslds.identification.given import read_given
from streamslds.identification.log import read_log
from streamslds.identification.recognising import angle_range

ROWS = 3000
NOISE = 0.1


def wander(random, rows=ROWS, pole=0.99):
    """A smooth random signal of unit spread."""
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], random.standard_normal(rows + 500))[500:]


def plant(seed, rows=ROWS):
    """Six sensors that see two slow quantities."""
    random = np.random.default_rng(seed)
    quantities = np.column_stack([wander(random, rows), wander(random, rows)])
    gains = np.array([[3, 2, 1, -2, 0, 2], [0, 1, 2, 1, 3, -2]])
    return 50 + quantities @ gains + NOISE * random.standard_normal((rows, 6))


def log_of(Y, commands=None):
    return read_log(read_given(Y, None, commands, None, False), read_channels(None))


def rows_left_out(Y, commands=None):
    rows = np.zeros(len(Y), bool)
    for stretch in log_of(Y, commands).left_out:
        rows[stretch.first_row : stretch.last_row + 1] = True
    return rows


def named(model, feed, **options):
    """The attack alarms of a feed, as (row, state, input)."""
    events = Monitor(model).update_block(feed, **options).events
    return [(event.index, event.state, event.input) for event in events if event.kind != "drift"]


FAULTS = {
    "offset": lambda true, random: true + 4,
    "gain": lambda true, random: 0.8 * true,
    "dead, with noise": lambda true, random: NOISE * random.standard_normal(true.shape),
    "run-down": lambda true, random: true * 0.6 ** np.arange(1, len(true) + 1)[:, None] + 0.01 * true,
    "drift until it is mended": lambda true, random: true + np.linspace(1.5, 8, len(true))[:, None],
    "frozen": lambda true, random: true[:1],
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("sensors", [[1], [0, 4]])
@pytest.mark.parametrize("seed", range(3))
def test_faulty_stretches_are_found_and_little_else(fault, sensors, seed):
    Y = plant(seed)
    faulty = np.zeros(ROWS, bool)
    for start, stop in (400, 520), (2000, 2130):
        Y[start:stop, sensors] = FAULTS[fault](Y[start:stop, sensors], np.random.default_rng(seed))
        faulty[start:stop] = True
    found = rows_left_out(Y)
    assert found[faulty].mean() > 0.97
    assert found[~faulty].sum() <= 4


def test_a_stretch_is_listed_with_its_record_rows_times_and_sensor():
    Y = plant(0)
    Y[2200:2260, 3] += 15
    times = 10.0 * np.r_[:2100, 2105 : ROWS + 5]
    frames = [
        {"time": times[rows]} | dict(zip("abcdef", Y[rows].T, strict=True))
        for rows in np.split(np.arange(ROWS), [2000])
    ]
    (stretch,) = fit(frames, order=2).left_out
    assert (stretch.record, stretch.first_row, stretch.last_row) == (1, 200, 259)
    assert (stretch.start, stretch.end) == (22050, 22640)
    assert (stretch.sensors, stretch.reason) == (("d",), "disagreement")
    assert fit(frames, order=2, clean=False).left_out == ()


def test_the_model_is_that_of_the_log_with_those_rows_empty():
    Y, emptied = plant(1), plant(1)
    Y[700:790, [0, 2]] *= 0.5
    emptied[700:790] = np.nan
    assert identify(Y, order=2) == identify(emptied, order=2)


@pytest.mark.parametrize("seed", range(3))
def test_inverters_that_are_out_by_day_are_found_and_the_nights_stay(seed):
    random = np.random.default_rng(seed)
    sun = np.sin(2 * np.pi * np.arange(ROWS) / 96).clip(0) * (0.7 + 0.15 * wander(random, pole=0.8)).clip(0.1)
    power = 1000 * sun[:, None] * (1 + 0.02 * random.standard_normal((ROWS, 8)))
    out = np.zeros(ROWS, bool)
    for day in random.choice(31, 12, replace=False):
        start, stop = 96 * day + random.choice([0, 15]), 96 * day + random.choice([32, 48])
        power[start:stop, [[0], [0, 1, 2], [5, 6], [0, 1, 2, 3, 4]][day % 4]] = 0
        out[start:stop] = True
    found = rows_left_out(np.column_stack([power, sun, 25 + 20 * sun + 2 * wander(random)]))
    assert found[out & (sun > 0.25)].mean() > 0.97
    assert not found[~out].any()


@pytest.mark.parametrize("seed", range(3))
def test_an_offset_that_noise_hides_in_each_row_is_found(seed):
    random = np.random.default_rng(seed)
    Y = np.column_stack([plant(seed), 10 + random.standard_normal((ROWS, 2))])
    Y[1500:1600, 6:] += 2.5
    found = rows_left_out(Y)
    assert found[1500:1600].mean() > 0.95
    assert found.sum() <= 105


@pytest.mark.parametrize("seed", range(3))
def test_a_fault_during_a_rare_state_of_the_plant_is_not_taken_for_that_state(seed):
    rare = np.exp(-(((np.arange(ROWS) - 1500) / 250) ** 2))
    Y = plant(seed)[:, :4] + np.outer(rare, [12, -12, 12, 12])
    Y[1480:1520, 2] -= 6
    assert rows_left_out(Y)[1480:1520].all()


@pytest.mark.parametrize("seed", range(3))
def test_a_fault_that_missing_rows_cut_in_two_does_not_recur(seed):
    Y = np.column_stack([plant(seed), plant(seed + 3)])
    Y[1000:1100, [0, 4, 7]] += [1.5, -1.5, 1.5]
    Y[1050:1053] = np.nan
    assert rows_left_out(Y)[np.r_[1000:1050, 1053:1100]].all()


def mode_rows(count, length):
    rows = np.zeros(ROWS)
    for start in np.linspace(200, ROWS - length - 100, count).astype(int):
        rows[start : start + length] = 1
    return rows


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("count", "length", "shift", "commanded"),
    [
        (1, 100, [9, 0, 0, 0, 0, 0], True),  # a standby pump that was told to run, once
        (4, 60, [9, -4, 0, 0, 0, 0], False),  # one that starts by itself
        (8, 25, [0, 0, 9, 0, 0, 0], False),  # a regular purge that one sensor sees
        (1, 200, [9, -7, 8, 5, -9, 0], False),  # another product
        (1, 1000, [9, 5, 0, 0, 0, 0], False),  # a third of the log
    ],
)
def test_modes_of_the_plant_stay(seed, count, length, shift, commanded):
    mode = mode_rows(count, length)
    Y = plant(seed) + mode[:, None] * shift
    assert not rows_left_out(Y, {"switch": mode} if commanded else None).any()


@pytest.mark.parametrize("seed", range(3))
def test_a_pump_that_often_stops_by_itself_stays_if_the_plant_notices(seed):
    Y, stopped = plant(seed), mode_rows(8, 35)
    Y[:, 0] -= stopped * (Y[:, 0] - 0.01 * Y[:, 1])
    Y[:, 2] -= 3 * stopped
    assert not rows_left_out(Y).any()


@pytest.mark.parametrize("seed", range(10))
def test_nothing_is_left_out_of_a_clean_log_with_heavy_tails_and_holes(seed):
    random = np.random.default_rng(seed)
    Y = plant(seed) + NOISE * random.standard_t(3, (ROWS, 6))
    Y[:, 5] = np.exp(Y[:, 5] / 5 - 10)
    Y[1000:1300, 2] = np.nan
    assert not rows_left_out(Y).any()


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(("start", "stop"), [(1000, 1480), (1000, 2200), (0, 600), (2300, ROWS)])
def test_a_shutdown_of_any_length_is_left_out(start, stop, noise):
    Y = plant(2)
    pump = np.random.default_rng(0).uniform(2, 4, ROWS // 50).repeat(50)
    Y[start:stop] = noise * np.random.default_rng(0).standard_normal((stop - start, 6))
    pump[start:stop] = 0
    (stretch,) = log_of(Y, {"pump": pump}).left_out
    assert (stretch.first_row, stretch.last_row + 1, stretch.reason) == (start, stop, "shutdown")


@pytest.mark.parametrize(("floor", "ceiling"), [(None, 52.0), (47.0, None), (46.0, 54.0)])
def test_the_ends_of_a_sensors_range_are_found(floor, ceiling):
    Y = plant(3).round(2)
    clipped = Y.copy()
    clipped[:, 0] = Y[:, 0].clip(floor, ceiling)
    result = fit(clipped, order=2)
    assert result.model.kinds == {"y0": ChannelKind(floor=floor, ceiling=ceiling)}
    assert "cannot read" in result.channels[0].note
    assert_allclose(np.diag(result.model.R), np.diag(identify(Y, order=2).R), rtol=0.15)


@pytest.mark.parametrize(("floor", "ceiling"), [(None, 52.0), (48.0, None)])
def test_a_reading_at_a_limit_is_honest_only_if_the_quantity_is_there(floor, ceiling):
    Y = plant(3, ROWS + 1500).round(2)
    Y[:, 0] = Y[:, 0].clip(floor, ceiling)
    model = identify(Y[:ROWS])
    feed = Y[ROWS:]
    limit = floor or ceiling
    assert np.sum(feed[:, 0] == limit) > 50
    assert named(model, feed) == []
    start = 100 + np.argmax(np.abs(feed[100:, 0] - limit))
    feed[start:, 0] = limit
    assert named(model, feed)[0] == (start, "raised", "y0")


def test_a_quantity_that_rests_at_its_lowest_value_is_not_saturated():
    sun = (np.sin(np.arange(ROWS) / 15) + 0.2 * wander(np.random.default_rng(0))).clip(0)
    Y = sun[:, None] * (1 + 0.02 * np.random.default_rng(1).standard_normal((ROWS, 3)))
    assert not np.isnan(log_of(Y).records[0]).any()


def swinging_door(readings, deviation):
    """The readings as a historian gives them back."""
    kept = [0]
    low, high = -np.inf, np.inf
    for k in range(1, len(readings)):
        rise, span = readings[k] - readings[kept[-1]], k - kept[-1]
        if not low <= rise / span <= high:
            kept.append(k - 1)
            rise, span = readings[k] - readings[k - 1], 1
            low, high = -np.inf, np.inf
        low, high = max(low, (rise - deviation) / span), min(high, (rise + deviation) / span)
    kept.append(len(readings) - 1)
    return np.interp(np.arange(len(readings)), kept, readings[kept])


def deadband(readings, deviation):
    """The readings as a historian gives them back that holds each until the next differs enough."""
    held = readings.copy()
    for k in range(1, len(held)):
        if abs(held[k] - held[k - 1]) <= deviation:
            held[k] = held[k - 1]
    return held


def compressed(Y, historian, tolerance, sensors):
    Y = Y.copy()
    for j in sensors:
        Y[:, j] = historian(Y[:, j], tolerance).round(3)
    return Y


def slow_plant(seed, rows):
    """Four sensors that see one quantity, which moves far less from row to row than their noise."""
    random = np.random.default_rng(seed)
    slow = lfilter([0.05], [1, -0.95], wander(random, rows, 0.998))
    return 50 + np.outer(slow, [3, 2, -1, 1]) + NOISE * random.standard_normal((rows, 4))


@pytest.mark.parametrize("historian", [swinging_door, deadband])
@pytest.mark.parametrize("noises", [2, 3, 5])
def test_a_model_of_a_compressed_log_serves_a_raw_feed(historian, noises):
    Y = slow_plant(4, ROWS + 1000)
    result = fit(compressed(Y[:ROWS], historian, noises * NOISE, range(4)))
    assert all("compressed" in channel.note for channel in result.channels)
    feed = Y[ROWS:]
    feed[800:, 2] += max(15, 3 * noises) * NOISE
    alarms = named(result.model, feed)
    assert alarms[0][0] >= 800
    ((row, state, sensor),) = [alarm for alarm in alarms if alarm[2] is not None]
    assert (state, sensor) == ("raised", "y2")
    assert row < 815


@pytest.mark.parametrize(
    ("historian", "noises"),
    [(swinging_door, 3), (swinging_door, 5), (swinging_door, 8), (deadband, 3), (deadband, 6)],
)
@pytest.mark.parametrize("sensors", [[1], [0, 1, 2, 3]])
def test_any_sensors_may_be_compressed_in_the_log_and_in_the_feed(historian, noises, sensors):
    shares = []
    for seed in range(3):
        Y = slow_plant(seed, 2 * ROWS)
        export = compressed(Y, historian, noises * NOISE, sensors)
        result = fit(export[:ROWS])
        assert [j for j, channel in enumerate(result.channels) if channel.note] == sensors
        feeds = Y[ROWS:], export[ROWS:]
        shares.append([evaluate(result.model, feed, forgeries=0, rates=()).share_in_alarm for feed in feeds])
    in_raw_feed, in_compressed_feed = np.mean(shares, axis=0)
    assert in_raw_feed < 0.01
    assert in_compressed_feed < 0.03


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noises", [4, 6, 10])
@pytest.mark.parametrize("stride", [1, 2])
def test_the_kept_points_reveal_the_tolerance(seed, noises, stride):
    """With a stride, the export's rows are not the historian's, so kept points also fall between them."""
    readings = plant(seed, 2 * ROWS)[:, 2]
    tolerance = stride * noises * NOISE
    lines = find_compression(swinging_door(readings, tolerance).round(3)[::stride])
    assert lines.method == "interpolated"
    assert 0.3 < lines.tolerance / tolerance < 1.5
    steps = find_compression(deadband(readings, tolerance).round(3)[::stride])
    assert steps.method == "held"
    assert_allclose(steps.tolerance, tolerance, rtol=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_a_sensors_own_readings_are_not_taken_for_compressed(seed):
    random = np.random.default_rng(seed)
    rows = np.arange(ROWS)
    smooth = 20 * np.sin(rows / 40)
    slow = wander(random, pole=0.999)
    staircase = (10 * slow).round()
    running = np.repeat(np.arange(60) % 2, random.integers(20, 80, 60))
    columns = {
        "noisy": plant(seed)[:, 0],
        "smooth": smooth,
        "smooth and rounded": smooth.round(2),
        "quantised": staircase,
        "quantised and scaled": (0.37 * staircase).round(2),
        "quantised and corrected for drift": staircase + 1e-3 * rows,
        "read once in ten rows and held": wander(random)[::10].repeat(10),
        "on or off": running.astype(float),
        "on with noise, or off": running * (40 + random.standard_normal(len(running))),
        "a setpoint": random.uniform(40, 60, 60).round(1).repeat(50),
        "a tank that fills and drains at two rates": np.cumsum(0.7 * running - 0.3),
    }
    assert [name for name, column in columns.items() if find_compression(column)] == []


def belt(seed, delay, rows):
    """A feeder, what it puts on a belt, its motor's current, and what comes off the belt."""
    random = np.random.default_rng(seed)
    feeder = random.uniform(40, 60, rows // 40 + 20).repeat(40)
    load = lfilter([0.3], [1, -0.7], feeder) + 2 * wander(random, len(feeder), 0.9)
    Y = np.column_stack([load, 0.6 * load, delayed(load, delay)]) + 0.3 * random.standard_normal(
        (len(load), 3)
    )
    return Y[-rows:], feeder[-rows:]


@pytest.mark.parametrize("delay", [15, 40, 60, 150])
def test_dead_time_is_modelled(delay):
    Y, feeder = belt(delay, delay, ROWS + 1000)
    result = fit(Y[:ROWS], commands={"feeder": feeder[:ROWS]})
    assert f"by {delay} rows" in result.channels[2].note
    assert result.channels[2].error < 0.45
    feed = Y[ROWS:]
    feed[700:800, 2] += 3
    alarms = named(result.model, feed, commands=feeder[ROWS:, None])
    assert [(row // 10, state, sensor) for row, state, sensor in alarms] == [
        (70, "raised", "y2"),
        (80, "cleared", "y2"),
    ]


def test_dead_time_after_a_command_and_one_that_is_too_long():
    random = np.random.default_rng(6)
    valve = random.uniform(0, 10, 200).repeat(20)
    response = lfilter([0.5], [1, -0.5], valve)
    Y = np.column_stack([delayed(response, 70), delayed(response, 300)]) + NOISE * random.standard_normal(
        (4000, 2)
    )
    near, far = fit(Y, commands={"valve": valve}).channels
    assert near.note == "follows valve by 70 rows"
    assert near.error < 1.3 * NOISE
    assert "too long to model" in far.note


def test_a_daily_cycle_is_no_dead_time():
    random = np.random.default_rng(7)
    cycle = np.tile(random.standard_normal((24, 3)), (125, 1))
    assert [c.note for c in fit(cycle + 0.3 * random.standard_normal((ROWS, 3)), order=3).channels] == [
        ""
    ] * 3


def test_delay_lines_give_what_delayed_inputs_would():
    """With the same noise, the model with lines must read as the one that is handed the delayed values."""
    random = np.random.default_rng(8)
    delays = [Delay(0, 1, 9), Delay(2, 0, 7), Delay(0, 0, 5)]
    center, scale = random.normal(size=6), random.uniform(1, 3, 6)
    inner = Model(
        A=[[0.5, 0.1], [0, 0.3]], C=random.normal(size=(2, 2)),
        Q=1, R=[[1, 0.5], [0.5, 2]], S=0.2 * np.eye(2),
        B_command=0.1 * random.normal(size=(2, 4)), D_command=0.1 * random.normal(size=(2, 4)),
        x_offset=[1, 2], y_offset=[3, 4],
    )  # fmt: skip
    model = with_delay_lines(inner, delays, center, scale)
    # The lines' process noise is the sensors' noise, so it is its own regression on that.
    carried = np.linalg.solve(model.R, model.S[2:].T).T
    assert_allclose(model.Q[2:, 2:], carried @ model.R @ carried.T, atol=1e-11)
    assert_allclose(model.Q[:2, 2:], inner.S @ carried.T, atol=1e-12)

    past = [center[:3]] * 10
    x, lined = np.zeros(2), np.zeros(model.n)
    for command, noise in zip(random.normal(size=(40, 1)), random.normal(size=(40, 2)), strict=True):
        inputs = np.append(command, [past[-delay.states][delay.source] for delay in delays])
        y = inner.C @ x + inner.D_command @ inputs + inner.y_offset + noise
        assert_allclose(model.C @ lined + model.D_command @ command + model.y_offset + noise, y, atol=1e-12)
        past.append(np.append(y, command))
        x = inner.A @ x + inner.B_command @ inputs + inner.x_offset
        lined = (
            model.A @ lined + model.B_command @ command + model.x_offset + np.append([0, 0], carried @ noise)
        )


@pytest.mark.parametrize("turn", [360, 2 * np.pi])
@pytest.mark.parametrize("start", [0, -0.5])
@pytest.mark.parametrize(("offset", "spill"), [(-0.004, 0), (0.02, 0), (-0.05, 0), (0, 0.005)])
def test_an_angle_may_lie_a_little_outside_its_range(turn, start, offset, spill):
    random = np.random.default_rng(9)
    turns = (0.15 * wander(random, pole=0.95)) % 1 + start + offset + spill * random.standard_normal(ROWS)
    assert_allclose(angle_range(turn * turns), turn * (start + offset + np.arange(2)), atol=0.002 * turn)


@pytest.mark.parametrize("size", [1, 360, 400, 3600])
def test_a_noisy_switch_of_about_a_turn_is_no_angle(size):
    assert (
        angle_range(size * (mode_rows(12, 100) + 0.005 * np.random.default_rng(0).standard_normal(ROWS)))
        is None
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(40))
def test_any_odd_log_is_searched_without_error_and_alike_in_any_units(seed):
    random = np.random.default_rng(seed)
    rows = random.choice([60, 130, 400, 1500])
    Y = plant(seed, rows)[:, : random.integers(1, 7)]
    for column in Y.T:
        start, stop = np.sort(random.integers(rows, size=2))
        oddities = [
            column,
            column.round(),
            column > 50,
            np.zeros(rows),
            column.clip(49, 51),
            np.where(np.arange(rows) % 3, np.nan, column),
            np.r_[column[:start], np.zeros(stop - start), column[stop:]],
            np.r_[column[:start], column[start:stop] + 20, column[stop:]],
            np.interp(np.arange(rows), np.arange(0, rows, 7), column[::7]),
        ]
        column[:] = oddities[random.integers(len(oddities))]
    records = np.split(Y, [rows // 8] * (seed % 2))
    log = log_of(records)
    assert log.left_out == log_of([record / 1024 for record in records]).left_out
    for stretch in log.left_out:
        assert 0 <= stretch.first_row <= stretch.last_row < len(records[stretch.record])


def test_frequent_shutdowns_stay_only_if_a_linear_model_can_follow_them():
    random = np.random.default_rng(0)
    running = 1 - mode_rows(8, 70)
    pump = random.uniform(2, 4, ROWS // 50).repeat(50) * running
    flows = np.outer(pump, [10, 20, 30]) + running[:, None] * NOISE * random.standard_normal((ROWS, 3))
    assert not rows_left_out(flows, {"pump": pump}).any()
    levels = plant(0) * running[:, None]
    found = rows_left_out(levels, {"pump": pump})
    assert found[running == 0].all()
    assert found[running == 1].sum() <= 2
