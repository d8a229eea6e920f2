"""What is compiled and when, and that the cache is never stale and never fatal."""

import gc
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamslds import FixedLagSmoother, Model, Monitor, methods
from streamslds.kernel import jit, underflow
from streamslds.kernel.underflow import flush_subnormals, restore_mode

ROOT = Path(__file__).parents[2]
# A package in which `outer` reaches a constant through two other files.
FILES = {
    "__init__": "",
    "constants": "FACTOR = 2.0",
    "inner": """
from example.constants import FACTOR
from streamslds.kernel.jit import Real, compiled, subroutine

@compiled()
def times(x):
    return FACTOR * x

@subroutine(Real, returns=Real)
def large(x):
    return times(x) + 1
""",
    "outer": """
from example import inner
from streamslds.kernel.jit import Real, compiled

@compiled(Real)
def outer(x):
    return inner.large(x) - inner.times(1.0)
""",
}
PROGRAM = """
from numba.core import event
with event.install_recorder("numba:compile") as compiling:
    from example.outer import outer
    assert not compiling.buffer
    {before}
    print(outer(3.0), bool(compiling.buffer))
"""


@pytest.fixture
def package(tmp_path):
    (tmp_path / "example").mkdir()
    for name, source in FILES.items():
        (tmp_path / "example" / f"{name}.py").write_text(source)
    return tmp_path / "example"


def run(package, before="", **settings):
    """Return what `outer` gives in a new process, and whether anything was compiled for it."""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(ROOT), "PYTHONDONTWRITEBYTECODE": "1", **settings}
    command = [sys.executable, "-c", PROGRAM.format(before=before)]
    result, compiled = subprocess.check_output(command, env=environment, cwd=package.parent).split()
    return float(result), compiled == b"True"


def test_code_is_kept_until_anything_that_it_reaches_is_edited(package):
    assert run(package) == (5, True)
    assert run(package) == (5, False)
    (package / "unrelated.py").write_text("FACTOR = 3.0")
    assert run(package) == (5, False)
    (package / "constants.py").write_text("FACTOR = 4.0")
    assert run(package) == (9, True)
    (package / "inner.py").write_text(FILES["inner"].replace("FACTOR * x", "FACTOR + x"))
    assert run(package) == (3, True)


def test_compiled_files_import_only_as_the_digest_expects():
    sources = [path.read_text("utf-8") for path in (ROOT / "streamslds").rglob("*.py")]
    with_compiled_code = [text for text in sources if re.search(r"^@(compiled|subroutine)", text, re.M)]
    assert len(with_compiled_code) > 5
    for text in with_compiled_code:
        assert not re.search(r"^(import streamslds|from \.| +from streamslds)", text, re.M), text[:100]


def test_a_read_only_install_uses_the_users_folder_or_else_no_cache(package, tmp_path):
    (package / "__pycache__").touch()  # No folder can be made here, even by root.
    home = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    assert run(package, **home) == (5, True)
    assert run(package, **home) == (5, False)
    assert run(package, **dict.fromkeys(home, str(package / "__pycache__"))) == (5, True)


def test_a_damaged_file_is_passed_over(package):
    run(package)
    for path in package.glob("__pycache__/outer.*.nbc"):
        path.write_bytes(path.read_bytes()[:-99])
    assert run(package) == (5, True)


@pytest.mark.parametrize("terminal", [True, False])
def test_the_notice_is_given_once_and_only_on_a_terminal(capsys, monkeypatch, terminal):
    monkeypatch.setattr(jit._notice, "say", jit._tell_a_terminal)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    for source in ("lambda x: x + 1", "lambda x: x * 2"):
        assert jit.compiled(jit.Real)(eval(source, {"__name__": "streamslds.kernel"}))(1.0) == 2
    assert capsys.readouterr().err.count("Compiling") == terminal


@jit.compiled(jit.Vector)
def flushed_product(pair):
    mode = flush_subnormals()
    pair[0] *= pair[1]
    restore_mode(mode)


@pytest.mark.skipif(not underflow.APPLIES, reason="only x86 is slow on subnormal numbers")
def test_subnormal_results_are_zero_in_compiled_code_alone():
    small = 1e-155
    flushed_product(pair := np.array([small, small]))
    assert pair[0] == 0
    flushed_product(pair := np.array([5e-324, 2.0**60]))
    assert pair[0] == 2.0**-1014
    assert small * small > 0


PLANT = Model(A=[[0.9, 0.2], [0, 0.5]], C=[[1, 0], [0, 1], [1, 1]], Q=0.01, R=0.01).with_sensor_attacks()


def feed(estimator):
    """Return the states through an attack, missing readings, a block, a flush and a restart."""
    Y = 0.1 * np.random.default_rng(0).normal(size=(24, 3))
    Y[8:16, 1] += 1e4
    Y[5, 0] = Y[18] = np.nan
    states = [estimator.update(y).filtered.x for y in Y[:12]]
    estimator = type(estimator).from_bytes(estimator.to_bytes(), PLANT)
    return np.vstack([*states, estimator.update_block(Y[12:]).filtered.x, estimator.flush()[0].x])


def estimators():
    for method in ("sbl", "spike-slab", "l1", methods.Gaussian(1.0)):
        yield FixedLagSmoother(PLANT, 4, method)
    yield Monitor(PLANT, 4)


def wait_for_nothing():
    """Fail if a sample makes a function be compiled or loaded. A new process has none of them yet."""

    def loaded():
        return {each for each in gc.get_objects() if isinstance(each, jit.Deferred) and each._dispatcher}

    for estimator in estimators():
        before = loaded()
        feed(estimator)
        assert loaded() == before, (estimator, [each.__name__ for each in loaded() - before])


def test_no_sample_waits_for_the_compiler():
    code = f"import {__name__} as tests; tests.wait_for_nothing()"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def test_plain_python_gives_the_same_estimates(tmp_path):
    save = f"import sys, numpy, {__name__} as t; numpy.save(sys.argv[1], [*map(t.feed, t.estimators())])"
    command = [sys.executable, "-W", "error", "-c", save, tmp_path / "plain.npy"]
    subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, cwd=ROOT, check=True)
    assert_allclose(np.load(tmp_path / "plain.npy"), [*map(feed, estimators())], rtol=1e-6, atol=1e-6)
