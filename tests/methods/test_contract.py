"""What every streaming method in the registry promises, in the smoother and in the monitor."""

import gc
import pickle
import sys
from dataclasses import astuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamslds import FixedLagSmoother, Model, Monitor, methods
from streamslds.methods.registry import BY_NAME
from tests.reference import simulate, stable, stream

WINDOW, ONSET, END, STEPS = 6, 30, 42, 70
# Input 0 drives the state, and so shows one sample late. Input 2 is a bias on sensor 1.
ACTUATOR, BIAS, SENSOR = 0, 2, 1
FIELDS = ("x", "u", "x_std", "u_std")


def plant(dt=None):
    """Eight sensors and four inputs: few enough for least squares too."""
    rng = np.random.default_rng(0)
    A, B, C = stable(rng, 4), rng.normal(size=(4, 1)), rng.normal(size=(8, 4))
    return Model(A=A, B=B, C=C, Q=0.01, R=1, dt=dt, sensors=list("abcdefgh")).with_sensor_attacks(list("abc"))


MODEL = plant()


def record(steps=STEPS, size=50.0, attacked=BIAS, missing=0.0):
    rng, U = np.random.default_rng(1), np.zeros((steps, MODEL.m))
    U[ONSET:END, attacked] = size
    X, Y = simulate(MODEL, U, rng)
    return X, U, np.where(rng.random(Y.shape) < missing, np.nan, Y)


@pytest.fixture(params=[FixedLagSmoother, Monitor])
def kind(request):
    return request.param


@pytest.fixture(params=[name for name, method in BY_NAME.items() if method.streams])
def make(request, kind):
    def make(model=MODEL, window=WINDOW, input_units=1.0):
        fixed = methods.Gaussian(1e4 * np.square(input_units))
        return kind(model, window, fixed if request.param == fixed.name else request.param)

    return make


def assert_identical(ours, theirs):
    np.testing.assert_equal([astuple(each) for each in ours], [astuple(each) for each in theirs])


def assert_finite(estimates):
    for name in FIELDS:
        assert np.isfinite(getattr(estimates, name)).all(), name
    assert (estimates.x_std >= 0).all() and (estimates.u_std >= 0).all()


@pytest.mark.parametrize("window", [1, 2, 5, 100])
def test_each_index_comes_out_once_and_in_order(make, window):
    estimator, Y = make(window=window), record()[2][ONSET - 5 : ONSET + 5]
    steps = estimator.update_many(Y)
    assert [step.filtered.index for step in steps] == list(range(10))
    due = [k - window + 1 if k >= window - 1 else None for k in range(10)]
    assert [step.smoothed and step.smoothed.index for step in steps] == due
    assert [each.index for each in estimator.flush()] == list(range(max(11 - window, 0), 10))
    assert estimator.flush() == []


def test_a_flush_gives_the_present_estimates_and_disturbs_nothing(make):
    flushed, unbroken, Y = make(), make(), record()[2]
    assert flushed.flush() == []
    last = flushed.update_many(Y[:35])[-1]
    assert_identical(flushed.flush()[-1:], [last.filtered])
    ours, theirs = flushed.update_many(Y[35:]), unbroken.update_many(Y)[35:]
    assert_identical([step.filtered for step in ours], [step.filtered for step in theirs])
    assert [step.smoothed.index for step in ours if step.smoothed] == list(range(35, STEPS - WINDOW + 1))


def test_a_sudden_bias_is_taken_up_at_once_and_let_go(make):
    X, U, Y = record()
    filtered, final = stream(make(), Y)
    assert_allclose(filtered.u[ONSET], U[ONSET], atol=6)
    assert np.abs(filtered.x - X)[ONSET:].max() < 2
    assert_allclose(final.u, U, atol=6)


@pytest.mark.parametrize("size", [50, 50_000])
def test_an_input_with_no_feed_through_is_found(make, size):
    _, U, Y = record(size=size, attacked=ACTUATOR)
    assert_allclose(stream(make(), Y)[1].u, U, atol=6)


def test_missing_readings(make):
    X, U, Y = record(missing=0.3)
    Y[0] = Y[50:60] = np.nan
    filtered, final = stream(make(), Y)
    assert_finite(filtered)
    assert_finite(final)
    read = ~np.isnan(Y[:, SENSOR])
    assert_allclose(final.u[read, BIAS], U[read, BIAS], atol=8)
    assert filtered.x_std[59].sum() > filtered.x_std[49].sum()
    assert np.abs(final.x - X)[62:].max() < 2.5


def test_a_gap_in_time_is_missing_samples(make):
    Y, kept = record()[2], np.r_[:33, 35:STEPS]
    Y[33:35] = np.nan
    ours, theirs = stream(make(plant(dt=1)), Y[kept], times=kept), stream(make(plant(dt=1)), Y)
    np.testing.assert_equal([vars(each) for each in ours], [vars(each) for each in theirs])


def test_a_sample_may_bring_the_models_own_matrices(make):
    Y = record(missing=0.1)[2][20:50]
    own = {name: [getattr(MODEL, name)] * len(Y) for name in "ABCDQR"}
    ours, theirs = stream(make(), Y, matrices=own)[1], stream(make(), Y)[1]
    for name in FIELDS:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6, atol=1e-6, err_msg=name)


def test_a_restored_estimator_carries_on_to_the_bit(make, kind):
    unbroken, hopping, Y = make(), make(), record(missing=0.1)[2]
    for k, y in enumerate(Y):
        if k in (0, 2, ONSET + 1, ONSET + 7, END + 2, END + 20):
            hopping = (
                kind.from_bytes(hopping.to_bytes(), MODEL) if k % 2 else pickle.loads(pickle.dumps(hopping))
            )
        assert_identical([hopping.update(y)], [unbroken.update(y)])
    assert_identical(hopping.flush(), unbroken.flush())


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("what", ["everything", "one sensor", "one input"])
def test_estimates_rescale_with_the_units(make, what, factor):
    x = factor if what == "everything" else 1.0
    y, u = np.full(MODEL.p, x), np.full(MODEL.m, x)
    y[SENSOR] *= factor if what == "one sensor" else 1
    u[BIAS] *= factor if what == "one input" else 1
    matrices = {"B": x * MODEL.B / u, "C": y[:, None] * MODEL.C / x, "D": y[:, None] * MODEL.D / u}
    other = MODEL.replace(**matrices, Q=x**2 * MODEL.Q, P0=x**2 * MODEL.P0, R=np.outer(y, y) * MODEL.R)
    Y = record()[2][20:50]
    for ours, theirs in zip(stream(make(other, input_units=u), Y * y), stream(make(), Y), strict=True):
        for name, unit in zip(FIELDS, (x, u, x, u), strict=True):
            assert_allclose(getattr(ours, name) / unit, getattr(theirs, name), 1e-5, 1e-5, err_msg=name)


def footprint(root):
    """The bytes of all data that can be reached from an object."""
    seen, waiting = {}, [root]
    while waiting:
        item = waiting.pop()
        if id(item) not in seen and not callable(item):
            seen[id(item)] = item
            waiting += [*gc.get_referents(item), item.base if isinstance(item, np.ndarray) else None]
    return sum(map(sys.getsizeof, seen.values()))


def test_memory_is_constant(make):
    estimator, Y, sizes = make(), record()[2], []
    for _ in range(4):
        estimator.update_many(Y)
        sizes.append((footprint(estimator), len(estimator.to_bytes())))
    # Keeping even one float a sample would add 1,120 bytes.
    assert sizes[-1][0] - sizes[1][0] < 1000
    assert sizes[-1][1] == sizes[1][1]


def test_a_refused_sample_changes_nothing(make):
    estimator, Y = make(), record()[2]
    estimator.update_many(Y[:35], times=np.arange(35))
    saved, y = estimator.to_bytes(), Y[35]
    for bad, keywords, cause in [
        ([np.inf, *y[1:]], {}, "finite"),
        (["high", *y[1:]], {}, "real numbers"),
        (y[1:], {}, "8 values"),
        ({"z": 1.0}, {}, "'z'"),
        (y, {"time": 34}, "must increase"),
        (y, {"matrices": {"R": -1}}, "positive definite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            estimator.update(bad, **keywords)
    with pytest.raises(ValueError, match="row 1"):
        estimator.update_many([y, y[1:]])
    assert estimator.to_bytes() == saved


@pytest.mark.parametrize("reading", [1e12, 1e100])
def test_a_wild_reading_leaves_the_numbers_finite(make, reading):
    Y = record()[2][:40]
    Y[10, SENSOR] = Y[20, -1] = reading
    for estimates in stream(make(), Y):
        assert_finite(estimates)


@pytest.mark.parametrize("inputs", [{}, {"B": [[0, 0]], "D": [[0, 1], [0, 0], [0, 0]]}])
def test_a_plant_with_no_inputs_or_one_that_no_sensor_sees(make, inputs, request):
    model = Model(A=[[0.5]], C=[[1], [1], [1]], Q=1, R=1, **inputs)
    if inputs and request.node.callspec.params["make"] == "rks":
        pytest.skip("rks refuses an input that no sensor sees")
    Y = np.random.default_rng(2).normal(size=(12, 3))
    Y[6:, 0] += 30
    final = stream(make(model), Y)[1]
    assert_finite(final)
    assert not final.u[:, :1].any()


def test_nothing_is_aliased(make):
    careless, careful, Y = make(), make(), record()[2][20:45]
    buffer, kept = np.empty(MODEL.p), []
    for y in Y:
        buffer[:] = y
        step = careless.update(buffer)
        assert_array_equal(buffer, y)
        kept.append(careful.update(y))
        assert_identical([step], kept[-1:])
        for estimate in filter(None, (step.filtered, step.smoothed)):
            for array in (buffer, *(getattr(estimate, name) for name in (*FIELDS, "probability"))):
                if array is not None:
                    array[:] = np.nan
    assert_identical(kept, make().update_many(Y))
