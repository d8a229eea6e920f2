"""Totalisers, angles, on-change sensors and text states, as an estimator reads them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamslds import FixedLagSmoother, Model, smooth
from streamslds.estimators.samples import Intake
from streamslds.model.kinds import BAD

NAN = np.nan


def plant(**kind):
    return Model(A=0.5, C=1, Q=1, R=1, sensors=["s"], kinds={"s": kind})


def converted(readings, **kind):
    return Intake(plant(**kind)).convert(np.array(readings, float)[:, None]).readings[:, 0]


@pytest.mark.parametrize(
    ("totals", "increments"),
    [
        ([930213.5, 930224.18, 930234.86], [NAN, 10.68, 10.68]),
        ([900, 910, 4, 14], [NAN, 10, NAN, 10]),
        ([32760, -32766, -32756], [NAN, NAN, 10]),
        ([900, 0, 0, 930, 940], [NAN, NAN, 0, NAN, 10]),
        ([900, NAN, 920, 930], [NAN, NAN, NAN, 10]),
        ([900, 890, 890, 5000], [NAN, -10, 0, 4110]),
    ],
    ids=["decimals", "reset", "rollover", "unreadable", "missing", "tampered"],
)
def test_a_totaliser(totals, increments):
    assert_array_equal(converted(totals, totaliser=True), increments)


def test_a_slow_totaliser_gives_its_mean_increment():
    totals = [0, NAN, NAN, 30, NAN, NAN, NAN, 50, *[NAN] * 5, 99]
    increments = converted(totals, totaliser=True, period=3)
    assert increments[~np.isnan(increments)].tolist() == [10, 5]


def test_an_angle_is_followed_round_but_not_beyond_its_limits():
    angles = [350, 10, NAN, 120, 240, 0, 10]
    assert_array_equal(converted(angles, angle=(0, 360)), [-10, 10, NAN, 120, 240, 360, 370])
    assert_array_equal(
        converted(angles, angle=(0, 360), unwrapped=(-270, 270)), [-10, 10, NAN, 120, 240, 0, 10]
    )


def test_a_bad_reading_ends_a_held_value():
    assert_array_equal(
        converted([NAN, 1, NAN, BAD, NAN, 2, NAN], on_change=True), [NAN, 1, 1, NAN, NAN, 2, 2]
    )


def test_cleaned_readings_go_back_to_the_sensors_terms():
    def back(pairs, **kind):
        intake, out = Intake(plant(**kind)), []
        for sent, cleaned in pairs:
            intake.as_read(row := np.array([cleaned], float), intake.convert(np.array([[sent]], float)))
            out.append(row[0])
        return out

    assert back([(350, -10), (40, -5), (NAN, 365)], angle=(0, 360)) == [350, 355, 5]
    # An attack adds 5 twice; then a reading is missing, and then the meter restarts.
    sent, cleaned = [100, 110, 125, 140, NAN, 160, 3, 13], [10] * 8
    assert back(zip(sent, cleaned, strict=True), totaliser=True) == [100, 110, 120, 130, 140, 150, 3, 13]


@pytest.mark.parametrize("kind", [{"totaliser": True}, {"angle": (0, 3)}, {"on_change": True}])
def test_a_checkpoint_keeps_what_a_kind_remembers_and_reset_forgets_it(kind):
    model, Y = plant(**kind), np.array([0.5, 1.5, 2.5, NAN, 0.2, 1.0])
    whole = FixedLagSmoother(model).update_block(Y).filtered.x
    assert_allclose(whole[-1], smooth(model.replace(kinds=None), converted(Y, **kind)).x[-1], rtol=1e-12)
    for cut in (2, 3):
        first = FixedLagSmoother(model)
        first.update_block(Y[:cut])
        assert_array_equal(
            FixedLagSmoother.from_bytes(first.to_bytes(), model).update_block(Y[cut:]).filtered.x, whole[cut:]
        )
    first.reset()
    assert_array_equal(first.update_block(Y).filtered.x, whole)


def test_text_states():
    model = plant(states={"HEAT": 1, "COOL": -1}).replace(B_command=1, commands=["valve"])
    intake = Intake(model)
    for y, commands in (({"s": " cool", "valve": "OPEN"}, None), (["COOL"], np.array(["on"]))):
        assert intake.forms.row(y, commands).tolist() == [-1, 1]
    with pytest.raises(ValueError, match=r"unknown state of 's'.*did you mean 'HEAT'"):
        intake.forms.row({"s": "HEET"}, None)
    with pytest.raises(ValueError, match="must hold real numbers, not 'OFF'"):
        Intake(plant()).forms.row({"s": "OFF"}, None)
