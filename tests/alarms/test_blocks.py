"""`Monitor.update_block` equals repeated `update`, to the bit, however the rows are cut into blocks."""

from dataclasses import fields

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamslds import Estimates, Model, Monitor, identify
from streamslds.feed.stream import Stream
from streamslds.plants import quadruple_tank, simulate
from tests.reference import paper_setting, random_model, redundant_plant

ROWS = 400
CUTS = {
    "whole": lambda rng: [],
    "at random": lambda rng: np.sort([0, 150, 150, *rng.integers(0, ROWS, 25)]),
    "row by row": lambda rng: np.arange(1, ROWS),
}


def assert_same(ours, estimates, model):
    theirs = Estimates.of(estimates, model.n, model.m)
    for field in fields(Estimates):
        assert_array_equal(getattr(ours, field.name), getattr(theirs, field.name), field.name, strict=True)


def compare(model, Y, cuts, options=None, between=None, **given):
    """Give one monitor blocks and another single samples, and return the events' kinds, inputs and states."""
    blocks, single, events = Monitor(model, **options or {}), Monitor(model, **options or {}), []
    for rows in np.split(np.arange(len(Y)), cuts):
        block = blocks.update_block(Y[rows], **{name: value[rows] for name, value in given.items()})
        own = [single.update(Y[k], **{keyword(name): given[name][k] for name in given}) for k in rows]
        steps = [each for step in own for each in (*step.skipped, step)]
        assert_same(block.filtered, [step.filtered for step in steps], model)
        assert_same(block.smoothed, [step.smoothed for step in steps if step.smoothed], model)
        assert block.filtered.index[block.rows].tolist() == [step.filtered.index for step in own]
        assert block.score.tolist() == [step.score for step in steps]
        assert block.cleaned.tolist() == [step.cleaned.tolist() for step in steps]
        assert [block.names(k, model.inputs) for k in range(len(steps))] == [step.active for step in steps]
        assert block.events == tuple(event for step in own for event in step.events)
        assert (blocks.active, blocks.alarms, blocks.drift) == (single.active, single.alarms, single.drift)
        events += block.events
        if between:
            blocks, single = between(blocks, single)
    assert_same(Estimates.of(blocks.flush(), model.n, model.m), single.flush(), model)
    return {(event.kind, event.input, event.state) for event in events}


def keyword(name):
    return "time" if name == "times" else name


def raised_and_cleared(kind, name):
    return {(kind, name, "raised"), (kind, name, "cleared")}


def tank(rng, rows=ROWS):
    model = quadruple_tank().with_sensor_attacks().with_actuator_attacks()
    commands = np.repeat(rng.uniform(2.5, 3.5, (rows // 20, 2)), 20, axis=0)
    return model, simulate(model, rows, commands=commands, seed=rng)[1], commands


@pytest.mark.parametrize("cuts", CUTS)
@pytest.mark.parametrize("window", [1, 7, 30])
def test_an_attack_with_held_commands_gaps_and_missing_readings(cuts, window):
    rng = np.random.default_rng(window)
    model, Y, commands = tank(rng, ROWS + 20)
    Y[150:250, 0] += 2
    Y[rng.random(Y.shape) < 0.05] = np.nan
    commands[np.arange(len(Y)) % 20 > 0] = np.nan
    sent = np.setdiff1d(np.arange(len(Y)), [*range(61, 76), *range(201, 206)])
    given = {"commands": commands[sent], "times": 1000 + model.dt * sent}
    events = compare(model, Y[sent], CUTS[cuts](rng), {"window": window}, **given)
    assert events >= raised_and_cleared("attack", model.inputs[0])


@pytest.mark.parametrize("cuts", CUTS)
def test_stuck_silent_and_slow_sensors(cuts):
    rng = np.random.default_rng(0)
    model = redundant_plant(rng)
    Y = simulate(model, ROWS, seed=rng)[1]
    Y[100:200, 0], Y[150:260, 1], Y[np.arange(ROWS) % 5 > 0, 2] = Y[99, 0], np.nan, np.nan
    events = compare(model, Y, CUTS[cuts](rng))
    assert events >= raised_and_cleared("stuck", model.sensors[0])
    assert events >= raised_and_cleared("silent", model.sensors[1])


@pytest.mark.parametrize("cuts", CUTS)
@pytest.mark.parametrize("prune", [True, False])
def test_several_attacks_at_once_and_spikes_that_move(cuts, prune):
    rng = np.random.default_rng(1)
    model = paper_setting(0, 1, n=6, m=20, p=8)[0]
    U = np.zeros((ROWS, model.m))
    U[50:120, 3], U[80:150, 7] = 10, -8
    for u in U[250:300]:
        u[rng.choice(model.m, 2, replace=False)] = 10 * rng.normal(size=2)
    Y = simulate(model, ROWS, inputs=U, seed=rng)[1]
    events = compare(model, Y, CUTS[cuts](rng), {"window": 10, "prune": prune})
    assert events >= raised_and_cleared("attack", model.inputs[3])
    assert events >= raised_and_cleared("attack", model.inputs[7])


@pytest.mark.parametrize("cuts", CUTS)
def test_an_identified_model_that_follows_a_drift(cuts):
    rng = np.random.default_rng(2)
    log = simulate(redundant_plant(rng), 2000 + ROWS, seed=rng)[1].round(2)
    model, Y = identify(log[:2000]), log[2000:] + np.linspace(0, 0.3, ROWS)[:, None].round(2)
    Y[200:280, 4] += 12
    assert compare(model, Y, CUTS[cuts](rng)) >= raised_and_cleared("attack", model.inputs[4])


def test_a_continuous_plant_at_uneven_times():
    rng = np.random.default_rng(3)
    plant = Model.from_continuous(A=[[-0.2, 1], [0, -0.5]], C=rng.normal(size=(5, 2)), Q=0.1, R=0.01, dt=0.5)
    model, Y = plant.with_sensor_attacks(), simulate(plant, ROWS, seed=rng)[1]
    times = model.dt * (np.arange(ROWS) + rng.choice([0, 0, 0, 0.2], ROWS))
    Y[150:250, 0] += 3
    events = compare(model, Y, CUTS["at random"](rng), times=times)
    assert events >= raised_and_cleared("attack", model.inputs[0])


def test_flushing_accepting_and_restoring_between_blocks():
    def between(blocks, single):
        model = single.model
        if 60 < single.index < 200:
            assert_same(Estimates.of(blocks.flush(), model.n, model.m), single.flush(), model)
        if single.index > 300:
            assert blocks.accept() == single.accept()
        return Monitor.from_bytes(blocks.to_bytes(), model), single

    rng = np.random.default_rng(4)
    model, Y, commands = tank(rng)
    Y[150:, 0] += 2
    events = compare(model, Y, CUTS["at random"](rng), between=between, commands=commands)
    assert ("attack", model.inputs[0], "raised") in events


def test_a_refused_block_changes_nothing():
    monitor = Monitor(random_model(np.random.default_rng(0), 2, 2, 2), 3)
    monitor.update_block(np.ones((5, 2)))
    before = monitor.to_bytes()
    with pytest.raises(ValueError, match="row 1"):
        monitor.update_block([[0, 0], [np.inf, 0]])
    assert monitor.to_bytes() == before


def test_a_table_is_a_block_of_rows_that_have_their_commands():
    model = quadruple_tank().with_sensor_attacks()
    Y, commands = simulate(model, 60, commands=[3, 3], seed=1)[1], np.full((60, 2), 3.0)
    Y[40:, 1] += 1.0
    monitor, block = Monitor(model), Monitor(model).update_block(Y, commands=commands)
    stream = Stream(monitor)
    stream.offer(stream.check_block(np.asfortranarray(np.hstack([Y, commands]))))
    quiet, attacked = (stream.advance_blocks(limit)[0].block for limit in (35, None))
    assert (quiet.active.any(), attacked.active.any(), attacked.events) == (False, True, block.events)
    assert_array_equal(attacked.cleaned, block.cleaned[35:])
    assert_array_equal(attacked.smoothed.x, block.smoothed.x[6:])
