"""What the engineer states: the channels file, and the ranges of time to leave out."""

import json
import pickle
from datetime import date, datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamslds import Model, Monitor, identify
from streamslds.identification import fit
from streamslds.identification.channels_file import read_channels
from streamslds.model import ChannelInfo, ChannelKind
from streamslds.plants import simulate

PLANT = Model(A=[[0.9]], C=[[1], [2], [-1]], Q=0.1, R=0.01, y_offset=[50, 3, 120])
READINGS = simulate(PLANT, 900, seed=0)[1]
NAMES = ["level", "FIT101.PV", "air temp"]
LOG = dict(zip(NAMES, READINGS[:600].T, strict=True))
HOURS = np.datetime64("2024-03-01T00") + np.arange(600)
FILE = """
[level]
unit = "m³"
description = "Tank 1"
range = [0, 80]
priority = "high"

[FIT101.PV]
kind = "plain"

["air temp"]
trusted = true
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_the_file_reaches_the_model_and_its_file(tmp_path, encoding):
    path = tmp_path / "channels.toml"
    path.write_text(FILE, encoding, newline="\r\n")
    model = Model.from_json(identify(LOG, channels=path).to_json())
    seen = (LOG["level"].min(), LOG["level"].max())
    expected = ChannelInfo(unit="m³", description="Tank 1", range=(0, 80), priority="high", seen=seen)
    assert model.info("level") == expected
    assert model.info("no channel") == ChannelInfo()
    assert_array_equal(model.reading_limits, [[0, 80], [-np.inf, np.inf], [-np.inf, np.inf]])
    assert json.loads(model.to_json())["version"] == 3
    assert pickle.loads(pickle.dumps(model)) == model
    assert model.replace(sensors=["a", "b", "c"]).info("a") == expected


def test_a_range_that_the_log_contradicts_is_remarked_on():
    channels = {"level": {"range": [0, 50]}, "air temp": {"range": [0, 200]}}
    level, _, air = fit(LOG, channels=channels, order=1).channels
    assert level.note == f"{np.sum(LOG['level'] > 50)} readings outside its stated range of 0 to 50"
    assert air.note == ""


def test_a_trusted_sensor_is_never_accused_and_still_vouches_for_the_others():
    model = identify(LOG, channels={"level": {"trusted": True}})
    assert model.inputs == ("FIT101.PV", "air temp")
    for sensor, accused in (0, set()), (2, {"air temp"}):
        feed = READINGS[600:].copy()
        feed[100:, sensor] += 3
        events = Monitor(model).update_block(feed).events
        assert events
        assert {event.input for event in events if event.kind == "attack"} == accused


def test_a_trusted_channel_of_a_written_model_gets_no_attack_input():
    model = PLANT.replace(channels={"y1": {"trusted": True}})
    assert model.with_sensor_attacks().inputs == ("y0", "y2")
    with pytest.raises(ValueError, match="'y1' is trusted"):
        model.with_sensor_attacks(["y1"])


def test_kinds_by_word_and_in_full():
    stated = read_channels(
        {
            "a": {"kind": "angle", "range": [-180, 180]},
            "b": {"kind": "totaliser"},
            "c": {"kind": {"states": {"HEAT": 1, "COOL": -1}}},
            "d": {"unit": "K"},
        }
    )
    assert stated.kinds == {
        "a": ChannelKind(angle=(-180, 180)),
        "b": ChannelKind(totaliser=True),
        "c": ChannelKind(states={"HEAT": 1, "COOL": -1}),
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[levl]\nunit = 'm'", "unknown channel 'levl'; did you mean 'level'"),
        ("[level]\nunits = 'm'", "channel 'level': unknown key 'units'; did you mean 'unit'"),
        ("[level]\npriority = 'hihg'", "unknown priority 'hihg'; did you mean 'high'"),
        ("[level]\nkind = 'angel'", "unknown kind 'angel'; did you mean 'angle'"),
        ("[level]\nkind = {totalizer = true}", "did you mean 'totaliser'"),
        ("[level]\nrange = [5, 1]", "range must be a range"),
        ("[level]\nrange = '0-100'", "range"),
        ("[level]\ntrusted = 'yes'", "trusted must be true or false"),
        ("[level]\nunit = 3", "unit must be text"),
        ("[level]\nunit = m", "not valid TOML.*line 2"),
        ("unit = 'm'", "'unit' must stand under the name of a channel"),
        ("[level]\nunit = '°C'", "not UTF-8"),
        ("level.trusted = true\nFIT101.PV.trusted = true\n'air temp'.trusted = true", "every channel"),
    ],
)
def test_a_mistake_in_the_file_is_named(tmp_path, text, message):
    path = tmp_path / "channels.toml"
    path.write_text(text, "cp1252")
    with pytest.raises(ValueError, match=message):
        identify(LOG, channels=path)


@pytest.mark.parametrize(
    "exclude",
    [
        ["2024-03-05/2024-03-06"],
        "2024-03-05T00:00 / 2024-03-06 23:00",
        ["2024-03-05T01:00+01:00/2024-03-05T12:00Z", "2024-03-05T10:00/2024-03-06"],
        [(date(2024, 3, 5), datetime(2024, 3, 6, 23))],
        [(HOURS[96], HOURS[143])],
    ],
)
def test_an_excluded_range_is_as_if_it_were_empty(exclude):
    spoilt = READINGS[:600].copy()
    spoilt[96:144] = np.random.default_rng(0).normal(0, 500, (48, 3))
    emptied = READINGS[:600].copy()
    emptied[96:144] = np.nan
    model = identify({"time": HOURS} | dict(zip(NAMES, spoilt.T, strict=True)), exclude=exclude, order=2)
    assert model == identify(emptied, sensors=NAMES, dt=3600, order=2)


def test_without_times_a_range_is_of_rows_and_may_be_open():
    assert identify(READINGS, exclude=["/99", (700, None)], order=2) == identify(READINGS[100:700], order=2)


@pytest.mark.parametrize(
    ("exclude", "message"),
    [
        ("2024-03-05", "a range is START/END"),
        ("05.03.2024/06.03.2024", "START and END are dates such as"),
        ("2024-03-06/2024-03-05", "it ends before it starts"),
        ("2023-03-05/2023-03-06", "no row lies in it. The log runs from 2024-03-01 00:00:00 to 2024-03-25"),
        ("/", "too few rows"),
    ],
)
def test_a_mistake_in_a_range_is_named(exclude, message):
    with pytest.raises(ValueError, match=message):
        identify({"time": HOURS} | LOG, exclude=[exclude])
