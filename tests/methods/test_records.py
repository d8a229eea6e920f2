"""What every method in the registry promises for a whole record, and of its options."""

import dataclasses
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamslds import FixedLagSmoother, Model, Monitor, methods, smooth
from streamslds.methods.registry import BY_NAME
from tests.methods.costs import problem
from tests.reference import dense, paper_setting, stream

NAMES = [name for name in BY_NAME if name != "gaussian"]
FIELDS = ("x", "u", "x_std", "u_std")


def having(option):
    return [kind for kind in BY_NAME.values() if option in (field.name for field in dataclasses.fields(kind))]


@pytest.mark.parametrize("name", NAMES)
def test_estimates_rescale_with_every_unit_at_once(name):
    model, _, _, Y = paper_setting(0, 16, n=4, m=4 if name == "rks" else 10, p=6, active=1, size=20)
    rng = np.random.default_rng(0)
    x, u, y = (10.0 ** rng.choice([-6, 0, 6], size) for size in (model.n, model.m, model.p))
    other = Model(
        A=x[:, None] * model.A / x,
        B=x[:, None] * model.B / u,
        C=y[:, None] * model.C / x,
        D=y[:, None] * model.D / u,
        Q=np.outer(x, x) * model.Q,
        R=np.outer(y, y) * model.R,
        P0=np.outer(x, x) * model.P0,
    )
    pairs = [(smooth(other, Y * y, name), smooth(model, Y, name))]
    if BY_NAME[name].streams:
        pairs += zip(
            stream(FixedLagSmoother(other, 8, name), Y * y),
            stream(FixedLagSmoother(model, 8, name), Y),
            strict=True,
        )
    for ours, theirs in pairs:
        for field, unit in zip(FIELDS, (x, u, x, u), strict=True):
            assert_allclose(getattr(ours, field) / unit, getattr(theirs, field), 1e-5, 1e-5, err_msg=field)


@pytest.mark.parametrize("name", NAMES)
def test_a_plant_with_no_inputs_gives_a_kalman_smoother(name):
    model, Y, given = problem("awkward", m=0)
    result = smooth(model, Y, name, **given)
    assert result.converged
    assert_allclose(result.x, dense(model, Y, 0.0, **given).x, atol=1e-9)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "Y", [[[0, 0, 40]], [[None] * 3] * 4, [[0] * 3] * 4, [[0, 0, 0], [0, 0, 1e7], [None, 0, 0]]]
)
def test_short_empty_and_extreme_records(name, Y):
    model = Model(A=[[0.5]], C=[[1], [1], [1]], Q=0, R=1, P0=0.1).with_sensor_attacks()
    result = smooth(model, Y, name)
    assert all(np.isfinite(getattr(result, field)).all() for field in FIELDS)
    assert_allclose(result.u, np.nan_to_num(np.array(Y, dtype=float)), atol=5)


@pytest.mark.parametrize("kind", having("iterations"))
def test_a_run_says_whether_it_converged(kind):
    model, _, _, Y = paper_setting(0, 16, n=4, m=10, p=6, active=1, size=20, common=True)
    whole, cut = smooth(model, Y, kind()), smooth(model, Y, kind(iterations=2))
    assert whole.converged and 2 < whole.iterations < kind().iterations
    assert not cut.converged and cut.iterations == 2


@pytest.mark.parametrize("kind", having("tolerance"))
def test_no_tolerance_runs_every_iteration(kind):
    model, Y, _ = problem("plain")
    result = smooth(model, 0 * Y, kind(iterations=70, tolerance=0))
    assert (result.converged, result.iterations) == (False, 70)


@pytest.mark.parametrize(
    ("option", "values"),
    [
        ("iterations", [0, 2.5, "9", True, 10**12]),
        ("sweeps", [0, 2.5, None]),
        ("tolerance", [-1, np.nan, "low", [1, 2]]),
        ("penalty", [0, -1, np.inf, [1, 0], [[1]], "high"]),
        ("power", [0, 2, None]),
        ("start", [0, [1, -1]]),
        ("shape", [-1, np.nan]),
        ("rate", [0, [1, np.nan]]),
        ("weights", [0, [[1]]]),
        ("slack", [0, [1, 2]]),
    ],
)
def test_a_bad_option_is_refused_by_name(option, values):
    assert having(option)
    for kind in having(option):
        for value in values:
            with pytest.raises((ValueError, TypeError), match=option):
                kind(**{option: value})


@pytest.mark.parametrize("option", ["penalty", "start", "rate", "weights"])
def test_an_option_with_one_entry_an_input(option):
    model, Y, _ = problem("plain")
    for kind in having(option):
        with pytest.raises(ValueError, match=f"{option} has 2 entries for 5 inputs"):
            smooth(model, Y, kind(**{option: [1, 2]}))
        method = kind(**{option: np.arange(1, 6)})
        assert method == kind(**{option: (1.0, 2.0, 3.0, 4.0, 5.0)}) and method in {method}
        if kind.streams:
            assert (
                FixedLagSmoother.from_bytes(FixedLagSmoother(model, 3, method).to_bytes(), model).method
                == method
            )


@pytest.mark.parametrize("estimator", [FixedLagSmoother, Monitor])
@pytest.mark.parametrize("method", ["bp", "group-bp", methods.MSBL(em=True)])
def test_a_method_for_whole_records_does_not_stream(method, estimator):
    with pytest.raises(ValueError, match="use smooth"):
        estimator(problem("plain")[0], method=method)


def test_basis_pursuit_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "clarabel", None)
    with pytest.raises(ImportError, match=r"\[cone\]"):
        smooth(*problem("plain")[:2], "bp")


@pytest.mark.parametrize("name", NAMES)
def test_the_manual_lists_the_options_and_their_defaults(name):
    method, manual = BY_NAME[name](), (Path(__file__).parents[2] / "docs" / "methods.md").read_text("utf-8")
    start = f"| `{name}` | `{type(method).__name__}` |"
    (row,) = (line.removeprefix(start) for line in manual.splitlines() if line.startswith(start))
    *shared, others, _ = (cell.strip() for cell in row.split("|"))
    options = dataclasses.asdict(method)
    defaults = [options.pop(option, None) for option in ("iterations", "tolerance", "sweeps")]
    assert [float(cell) if cell else None for cell in shared] == defaults
    assert others == ", ".join(f"`{option}`" for option in options)
