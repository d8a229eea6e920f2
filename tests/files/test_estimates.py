"""The estimates file holds what Python's own formatting would give, and its text stays text."""

import csv
import io

import numpy as np
import pytest

from streamslds import Model
from streamslds.files.output.estimates import EstimatesWriter
from streamslds.files.output.replay import Standing, Verdicts
from streamslds.kernel.estimates import Estimates
from streamslds.support.text import DATES, format_time


def written(name, times, values, *, utc=False):
    """Return the rows of the file for one sensor, which is under attack in the last row."""
    model = Model(A=[[0.5]], C=[[1]], Q=1, R=1, sensors=[name]).with_sensor_attacks()
    column = values[:, None]
    estimates = Estimates(
        index=np.arange(len(times)), time=times, x=column, u=column, x_std=column, u_std=column
    )
    standing = np.array([Standing()] * (len(times) - 1) + [Standing((name,))])
    file = io.StringIO()
    verdicts = Verdicts(estimates, column, column, column, values, column > 0, standing, column, column)
    EstimatesWriter(file, model).write(verdicts, utc=utc)
    return list(csv.DictReader(io.StringIO(file.getvalue())))


@pytest.mark.parametrize("utc", [False, True])
def test_numbers_keep_ten_digits_and_dates_their_microseconds(utc):
    chance = np.random.default_rng(utc)
    values = chance.normal(size=3000) * 10.0 ** chance.integers(-40, 40, 3000)
    values[:4] = [0.0, -0.0, 9.99999999999, 1000.0]
    times = chance.uniform(*DATES, 3000)
    times[::3] = times[::3] // 86400 * 86400 + 86400
    times[:2] = [np.nan, 0.1 + 0.2]
    rows = written("level", times, values, utc=utc)
    expected = [float(f"{value:.10g}") for value in values]
    np.testing.assert_allclose([float(row["y:level"]) for row in rows], expected, rtol=5e-16)
    assert [row["y:level"] for row in rows[:4]] == ["0", "0", "10", "1000"]
    assert [row["time"] for row in rows] == ["", "0.3", *(format_time(time, utc=utc) for time in times[2:])]


@pytest.mark.parametrize(("name", "cell"), [('a,"b";c', 'a,"b";c'), ("=A1", "'=A1"), ("水位", "水位")])
def test_a_name_stays_one_cell_of_text(name, cell):
    rows = written(name, np.arange(2.0), np.ones(2))
    assert [(row["alarm"], row["active"], row[f"y:{name}"]) for row in rows] == [
        ("0", "", "1"),
        ("1", cell, "1"),
    ]
