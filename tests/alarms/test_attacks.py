"""Attacks on simulated plants with a known model: found, named, measured, held and cleared."""

import numpy as np
import pytest

from streamslds import Model, Monitor
from streamslds.posterior.signatures import signatures
from tests.reference import paper_setting, redundant_plant, simulate

START = 60


def events(steps):
    return [event for step in steps for event in step.events]


def attacked(model, rng, steps, attacks):
    U = np.zeros((steps, model.m))
    for j, shape in attacks.items():
        U[START : START + len(shape), j] = shape
    return simulate(model, U, rng)[1]


def biased(seed, size, count, actuators):
    """Return a plant, the attacked inputs, and readings up to 3 samples into a bias of 5σ, or 100 at 1σ.

    The attack is on one of the plant's `actuators` if it has any, and otherwise on `count` sensors.
    """
    rng = np.random.default_rng(seed)
    model, limit = redundant_plant(rng, actuators=actuators), 3 if size == 5 else 100
    actuator = bool(actuators)
    targets = rng.choice(actuators or 8, count, replace=False)
    sizes = size * rng.choice([-1, 1], count)
    if actuator:
        # As visible as a sensor bias: in the first sample that shows it at 5σ, in the long run at 1σ.
        first = np.linalg.norm(model.C @ model.B, axis=0)
        sizes = sizes / (first if size == 5 else np.linalg.norm(signatures(model)[-1], axis=0))[targets]
    Y = attacked(
        model,
        rng,
        START + limit + actuator,
        {j: [u] * (limit + actuator) for j, u in zip(targets, sizes, strict=True)},
    )
    return model, targets, Y


def named_in_time(seed, size, count, actuators):
    """Whether exactly the attacked inputs are raised before the `biased` readings end."""
    model, targets, Y = biased(seed, size, count, actuators)
    steps = Monitor(model).update_many(Y)[START:]
    wanted = {model.inputs[j] for j in targets}
    return {e.input for e in events(steps) if e.state == "raised"} == wanted == set(steps[-1].active)


@pytest.mark.parametrize("size", [5, 1])
@pytest.mark.parametrize(("count", "actuators"), [(1, 0), (2, 0), (1, 1)])
def test_biases_are_named_exactly_and_in_time(size, count, actuators):
    least = 0.92 if (size, count) == (1, 2) else 0.95
    assert np.mean([named_in_time(seed, size, count, actuators) for seed in range(100)]) >= least


@pytest.mark.parametrize(
    ("shape", "size", "raised_within", "cleared_within"),
    [
        ([20.0], 20, 0, 5),
        ([50.0] * 1500, 50, 0, 30),
        ([-5.0] * 1500, -5, 2, 30),
        ([1.0] * 1500, 1, 100, 200),
        (np.arange(500) * 0.02, 5, 120, 30),
        (4 * np.random.default_rng(0).normal(size=500), 4, 10, 30),
        (1e30 * np.linspace(0.9, 1.1, 50), 1e30, 0, 15),
    ],
    ids=["spike", "large", "bias", "small", "ramp", "noise", "absurd"],
)
@pytest.mark.parametrize("seed", range(3))
def test_one_attack_gives_one_alarm(seed, shape, size, raised_within, cleared_within):
    rng = np.random.default_rng(seed)
    model, end = redundant_plant(rng, actuators=2), START + len(shape)
    monitor = Monitor(model, false_alarm_rate=1e-5)
    steps = monitor.update_many(attacked(model, rng, end + 220, {5: shape}), times=0.5 * np.arange(end + 220))
    raised, cleared = events(steps)
    assert (raised.kind, raised.state, raised.input) == ("attack", "raised", "y3")
    assert (cleared.kind, cleared.state, cleared.input) == ("attack", "cleared", "y3")
    assert START <= raised.index <= START + raised_within
    assert abs(raised.onset - START) <= raised_within
    assert (raised.time, cleared.onset_time) == (raised.index / 2, raised.onset / 2)
    assert end <= cleared.index <= end + cleared_within
    assert cleared.size == pytest.approx(size, rel=0.2)
    assert raised.evidence > monitor.threshold
    assert [k for k, step in enumerate(steps) if step.active] == list(range(raised.index, cleared.index))


def test_an_attack_on_a_slow_plant_leaves_no_echo():
    rng = np.random.default_rng(0)
    model = Model(A=0.98, C=1, Q=0.05, R=1).with_sensor_attacks()
    raised, cleared = events(Monitor(model).update_many(attacked(model, rng, 600, {0: [50.0] * 200})))
    assert raised.index == START
    assert START + 200 <= cleared.index <= START + 230


@pytest.mark.parametrize("window", [1, 30])
def test_an_alarm_does_not_wait_for_the_window(window):
    model = redundant_plant(np.random.default_rng(1))
    step = Monitor(model, window).update({"y0": 0, "y1": 80, "y2": 0, "y3": 0, "y4": 0, "y5": -200, "y6": 0})
    assert step.active == ("y5", "y1")
    assert step.filtered.u[[1, 5]] == pytest.approx([80, -200], abs=1)


def test_the_filtered_state_ignores_a_bias_from_its_first_sample():
    errors = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        model = redundant_plant(rng)
        X, Y = simulate(model, np.zeros((50, 8)), rng)
        biased = Y + 50 * np.outer(np.arange(50) >= 40, np.arange(8) == seed % 8)
        runs = [[step.filtered.x for step in Monitor(model).update_many(record)] for record in (Y, biased)]
        errors.append(((np.array(runs) - X)[:, 40:] ** 2).sum(axis=2))
    clean, attack = np.sqrt(np.mean(errors, axis=0))
    assert (attack < 1.3 * clean).all()


@pytest.mark.parametrize("seed", range(3))
def test_more_inputs_than_sensors(seed):
    model, _, U, Y = paper_setting(seed, 90, active=3, common=True)
    steps = Monitor(model).update_many(Y)
    assert set(steps[-1].active) == {model.inputs[j] for j in np.flatnonzero(U[0])}
    assert steps[-1].smoothed.u == pytest.approx(U[60], abs=1.5)


@pytest.mark.parametrize("seed", range(5))
def test_a_residual_that_no_input_explains(seed):
    rng = np.random.default_rng(seed)
    plant = redundant_plant(rng, actuators=2)
    model = plant.replace(B=plant.B[:, :3], D=plant.D[:, :3], inputs=plant.inputs[:3])
    steps = Monitor(model, false_alarm_rate=1e-6).update_many(attacked(plant, rng, 300, {7: [20.0] * 100}))
    raised, cleared = events(steps)
    assert (raised.kind, raised.input, raised.index, raised.size) == ("unexplained", None, START, None)
    assert START + 100 <= cleared.index <= START + 140
    assert not any(step.active for step in steps)


@pytest.mark.parametrize(("kind", "within"), [("silent", 30), ("stuck", 6)])
def test_a_dead_sensor_is_not_an_attack(kind, within):
    rng = np.random.default_rng(2)
    model = redundant_plant(rng).replace(Q=25)
    Y = simulate(model, np.zeros((400, 8)), rng)[1]
    Y[100:300, 2] = np.nan if kind == "silent" else Y[99, 2]
    raised, cleared = events(Monitor(model, false_alarm_rate=1e-6).update_many(Y))
    assert (raised.kind, raised.input, raised.onset, cleared.index) == (kind, "y2", 100, 300)
    assert raised.index < 100 + within


def test_a_stuck_sensor_scores_until_it_is_accepted():
    rng = np.random.default_rng(2)
    model = redundant_plant(rng).replace(Q=25)
    Y = simulate(model, np.zeros((140, 8)), rng)[1]
    Y[100:, 2] = Y[99, 2]
    monitor = Monitor(model, false_alarm_rate=1e-6)
    # No repeat in 100 readings gives one a chance of 0.5 in 100, and there have been 20.
    assert monitor.update_block(Y[:120]).score[-1] == pytest.approx(np.sqrt(2 * 20 * np.log(200)))
    monitor.accept("y2")
    assert monitor.update_block(Y[120:]).score.max() < monitor.threshold


def test_rounded_readings_are_not_stuck():
    rng = np.random.default_rng(3)
    model = redundant_plant(rng)
    Y = 2 * np.round(simulate(model, np.zeros((5000, 8)), rng)[1] / 2)
    assert [e for e in events(Monitor(model).update_many(Y)) if e.kind == "stuck"] == []


def test_an_alarm_outlasts_a_gap_in_its_sensor():
    rng = np.random.default_rng(4)
    model = redundant_plant(rng)
    Y = attacked(model, rng, 200, {1: [10.0] * 140})
    Y[70:90, 1] = np.nan
    assert [(e.state, e.input) for e in events(Monitor(model).update_many(Y))] == [("raised", "y1")]


@pytest.mark.parametrize("j", [0, 3])
def test_a_small_lasting_attack_is_estimated_at_its_size(j):
    rng = np.random.default_rng(5)
    model = redundant_plant(rng, actuators=1)
    size = 1.5 / np.linalg.norm(signatures(model)[-1][:, j])
    steps = Monitor(model).update_many(attacked(model, rng, 600, {j: [size] * 400}))
    u = np.array([step.smoothed.u[j] for step in steps[29:]]) / size
    assert np.mean(u[150:450]) == pytest.approx(1, abs=0.15)
    assert np.std(u[150:450]) < 1 / 1.5 * 0.7  # well below the noise of one sample
    assert np.abs(u[520:]).max() == 0
