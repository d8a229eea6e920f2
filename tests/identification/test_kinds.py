"""`fit` recognises totalisers, angles, slow and on-change sensors and text states, and nothing else."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from streamslds import Model, Monitor
from streamslds.identification import fit, identify
from streamslds.identification.channels_file import read_channels
from streamslds.identification.given import read_given
from streamslds.identification.log import read_log
from streamslds.identification.preparing import prepare
from streamslds.model import ChannelKind

ROWS = 1500


def log_of(Y, hold=False, kinds=None):
    return read_log(read_given(Y, None, None, None, hold), read_channels(None, kinds), hold=hold)


def wander(seed, pole=0.95, rows=ROWS):
    return lfilter([(1 - pole**2) ** 0.5], [1, -pole], np.random.default_rng(seed).normal(size=rows))


def noise(seed, rows=ROWS):
    return np.random.default_rng(100 + seed).normal(size=rows)


def recognised(column):
    result = prepare(read_given({"x": column}, None, None, None, False), {}, False)
    return result.kinds["x"], result.tables[0][:, 0], result.notes[0]


def raised(model, Y, **keywords):
    events = Monitor(model, false_alarm_rate=1e-6).update_block(Y, **keywords).events
    return [(event.kind, event.input, event.index) for event in events if event.state == "raised"]


@pytest.mark.parametrize(
    "shown",
    [
        lambda total: total + 5e6,
        lambda total: total % 1000,
        lambda total: (total + 32768 + 25000) % 65536 - 32768,
        lambda total: total - total[np.arange(ROWS) // 96 * 96] * (np.arange(ROWS) >= 96),
        lambda total: np.where(np.arange(ROWS) % 400 == 200, 0, total + 7e4),
        lambda total: np.where(np.arange(ROWS) % 400 == 200, -9999, total),
    ],
    ids=["plain", "rollover", "signed", "daily", "zeros", "codes"],
)
def test_a_totaliser_gives_its_increments(shown):
    flow = (10 + wander(0)).round(2)
    kind, values, note = recognised(shown(flow.cumsum()).round(2))
    seen = ~np.isnan(values)
    assert (kind, note.split()[0]) == (ChannelKind(totaliser=True), "totaliser")
    assert seen.mean() > 0.98
    assert_array_equal(values[seen], flow[seen])


@pytest.mark.parametrize("turn", [360, 2 * np.pi, 400, 6400, 3600, 1])
@pytest.mark.parametrize("start", [0, -0.5])
@pytest.mark.parametrize("spread", [0.02, 0.1, 0.4])
def test_an_angle_is_unwrapped(turn, start, spread):
    angle = turn * (start + 0.02 + spread * wander(1, 0.99) + 0.01 * noise(1))
    kind, values, note = recognised(((angle - start * turn) % turn + start * turn).round(4))
    assert (kind.angle, kind.totaliser, note.split()[0]) == (
        (start * turn, (start + 1) * turn),
        False,
        "angle",
    )
    assert np.ptp(values - angle) < 2e-4


def test_whole_degrees_with_dropouts_and_a_turning_shaft():
    angle = (20 * wander(2) + 3 * noise(2)).round()
    kind, values, note = recognised(np.where(np.arange(ROWS) % 300 == 7, -9999, angle % 360))
    assert (kind.angle, note) == ((0, 360), "angle (0 to 360), 5 wild left out")
    assert np.nanmax(values - angle) == np.nanmin(values - angle)
    speed = 25 + wander(3)
    kind, values, _ = recognised(speed.cumsum() % 360)
    assert kind == ChannelKind(angle=(0, 360), totaliser=True)
    assert_allclose(values[1:], speed[1:], rtol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_ordinary_channels_have_no_kind(seed):
    k, on, rng = np.arange(ROWS), wander(seed) > 0, np.random.default_rng(seed)
    for column in (
        on * (355 + noise(seed)),
        np.where(on, 0.93, 0.06) + 0.01 * noise(seed),
        np.where(on, 330, 20) + 3 * noise(seed),
        rng.uniform(0, 360, ROWS),
        (0.5 + 0.4 * wander(seed, 0.6)).clip(0, 1),
        (50 * wander(seed)).clip(0, 100).round(),
        k / 100 + 0.01 * noise(seed),
        np.abs(k % 200 - 100.0),
        k // 40 % 4,
        np.where(rng.random(ROWS) < 0.3, np.nan, wander(seed).round(1)),
        np.where(rng.random(ROWS) < 0.3, np.nan, wander(seed)),
        on,
    ):
        kind, _, note = recognised(column)
        assert (kind, note) == (ChannelKind(), "")


def test_the_alarms_of_a_totaliser_and_an_angle_are_those_of_the_tidy_log():
    flow, direction = (10 + wander(4, rows=2400) + 0.2 * noise(4, 2400)).round(2), 8 * noise(5, 2400).round(2)
    tidy = np.column_stack([flow, direction])
    tidy[2000:2050] += 8, 0
    tidy[2200:2250] += 0, 100
    Y = np.column_stack([tidy[:, 0].cumsum() % 4000, tidy[:, 1] % 360]).round(2)
    model = Model.from_json(identify(Y[:ROWS]).to_json())
    alarms = raised(model, Y[ROWS:])
    assert alarms == raised(identify(tidy[:ROWS]), tidy[ROWS:])
    assert {("attack", "y0", 500), ("attack", "y1", 700)} <= set(alarms)


@pytest.mark.parametrize(("period", "seed"), [(3, 0), (10, 1), (60, 2), (60, 3)])
def test_a_slow_sensor_gets_its_period_and_its_noise(period, seed):
    pump = np.random.default_rng(seed).normal(size=60).repeat(50)
    Y = np.column_stack([lfilter([0, 1 - a], [1, -a], pump) for a in (0.8, 0.95)])
    Y += 0.05 * noise(seed, 6000).reshape(-1, 2)
    Y[np.arange(3000) % period > 0, 1] = np.nan
    result = fit(Y, commands={"pump": pump})
    assert result.model.reading_periods.tolist() == [1, period]
    assert result.channels[1].note == f"slow (read every {period} rows)"
    assert result.channels[1].error == pytest.approx(0.05, rel=0.3)
    assert result.model.R[1, 1] ** 0.5 == pytest.approx(0.05, rel=0.3)


@pytest.mark.parametrize("digits", [0, 1])
def test_an_on_change_log_is_noted_and_with_hold_is_the_full_log(digits):
    full = np.column_stack([wander(6, 0.99), wander(7)]).round(digits)
    sparse = np.where(np.diff(full, axis=0, prepend=np.nan) == 0, np.nan, full)
    assert all("--hold" in note for note in log_of(sparse).notes)
    log = log_of(sparse, hold=True)
    assert_array_equal(log.records[0], full)
    assert log.kinds == dict.fromkeys(["y0", "y1"], ChannelKind(on_change=True))


def test_a_frame_with_times_and_text_states():
    polars = pytest.importorskip("polars")
    opened = np.random.default_rng(8).integers(0, 2, 30).repeat(20)
    level = lfilter([0, 0.2], [1, -0.8], opened) + 0.02 * noise(8, 600)
    log = {"time (ms)": 500 * np.arange(600), "level": level}
    valve = {"valve": np.where(opened, "OPEN", "CLOSED").tolist()}
    tidy = identify({"level": level}, commands={"valve": opened}, dt=0.5)
    for frame in (pd.DataFrame, polars.DataFrame):
        model = identify(frame(log), commands=frame(valve))
        assert model.kinds == {"valve": ChannelKind(states={"OPEN": 1, "CLOSED": 0})}
        assert model.replace(kinds=None) == tidy
        block = Monitor(model).update_block(frame(log | valve)[10:])
        expected = Monitor(tidy).update_block(level[10:], commands=opened[10:], times=np.arange(10, 600) / 2)
        assert_array_equal(block.filtered.x, expected.filtered.x)
        assert_array_equal(block.filtered.time, expected.filtered.time)


def test_a_gap_in_the_time_column_is_a_gap_and_a_temperature_is_no_time():
    log = log_of({"time": np.r_[:100, 103:200], "a": wander(9, rows=197)})
    assert (log.sensors, log.dt, np.flatnonzero(np.isnan(log.records[0])).tolist()) == (
        ("a",),
        1,
        [100, 101, 102],
    )
    assert log_of({"t": wander(9), "a": wander(10)}).sensors == ("t", "a")


def test_a_stated_kind_goes_before_the_logs():
    Y = {"total": (10 + wander(0)).cumsum(), "heading": 180 + 10 * wander(1)}
    kinds = log_of(Y, kinds={"total": ChannelKind(), "heading": ChannelKind(angle=(0, 360))}).kinds
    assert (kinds["total"], kinds["heading"].angle) == (ChannelKind(), (0, 360))
    with pytest.raises(ValueError, match="did you mean 'total'"):
        identify(Y, kinds={"totl": ChannelKind()})
