"""Input NMSE in the paper's setting, with a window of 30 and default options."""

import numpy as np
import pytest

from streamslds import FixedLagSmoother, smooth
from streamslds.methods import Gaussian
from tests.reference import nmse, paper_setting, simulate, stream

COMMON = {"l1": False, "reweighted-l2": False, "vb": False, "sbl": False, "spike-slab": False}
COMMON |= {"group-l1": True, "msbl": True, "mvb": True}


def streamed(model, Y, name):
    return stream(FixedLagSmoother(model, 30, name), Y)[1].u


@pytest.mark.parametrize("feed_through", [True, False])
@pytest.mark.parametrize("name", COMMON)
def test_a_stream_is_accurate_and_close_to_the_whole_record(name, feed_through):
    model, _, U, Y = paper_setting(0, 60, p=30, common=COMMON[name])
    if not feed_through:
        model = model.replace(D=0)
        Y = simulate(model, U, np.random.default_rng(0))[1]
    ours, whole = (nmse(u[5:-15], U[5:-15]) for u in (streamed(model, Y, name), smooth(model, Y, name).u))
    assert ours < -10
    assert abs(ours - whole) < 2


@pytest.mark.parametrize("name", ["l1", "reweighted-l2", "group-l1", "msbl"])
def test_inputs_a_thousand_times_larger_need_no_tuning(name):
    model, _, U, Y = paper_setting(0, 40, p=30, size=5000, common=COMMON[name])
    assert nmse(streamed(model, Y, name)[:-10], U[:-10]) < -60


@pytest.mark.parametrize("name", ["bp", "group-bp"])
def test_basis_pursuit(name):
    model, _, U, Y = paper_setting(0, 10, p=30, common=name == "group-bp")
    assert nmse(smooth(model, Y, name).u[:-3], U[:-3]) < -15


def test_msbl_needs_only_ten_sensors_for_a_common_support():
    runs = [paper_setting(seed, 100, p=10, common=True) for seed in range(3)]
    # The flushed samples are left out: even with the true support, the last few are near -8 dB.
    assert np.mean([nmse(streamed(model, Y, "msbl")[:-29], U[:-29]) for model, _, U, Y in runs]) <= -19


@pytest.mark.parametrize("name", ["msbl", "mvb"])
def test_a_new_common_support_is_found_within_two_windows(name):
    model, _, U, _ = paper_setting(1, 130, p=10, common=True)
    U[50:] = np.roll(U[50:], 7, axis=1)
    Y = simulate(model, U, np.random.default_rng(1))[1]
    # These estimates become final from two windows after the change.
    u, after = streamed(model, Y, name), slice(80, 120)
    assert set(np.argsort(np.linalg.norm(u[after], axis=0))[-5:]) == set(np.flatnonzero(U[-1]))
    known = smooth(model, Y, Gaussian(25.0 * (U[-1] != 0))).u
    assert nmse(u[after], U[after]) < nmse(known[after], U[after]) + 1
