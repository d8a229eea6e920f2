"""What is compiled and when, and that the cache is never stale and never fatal."""

import errno
import gc
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamslds import FixedLagSmoother, Model, Monitor, methods
from streamslds.kernel import algebra, cache, jit, underflow
from streamslds.support import arrays
from tests.reference import paper_setting

ROOT = Path(__file__).parents[2]
SOURCE = """
from typing import NamedTuple
import numba, numpy as np
from streamslds.kernel import algebra
from streamslds.kernel.jit import Real, compiled

class Pair(NamedTuple):
    left: float
    right: float

FACTOR, TABLE, UNUSED = 2.0, np.array([1.0, 5.0]), 7

@compiled(Real, inner=True)
def inner(x):
    return FACTOR * x + TABLE[0]

@compiled(Real, shared=True)
def shared(x):
    return inner(x) + algebra.A_UPPER

@compiled(numba.typeof(Pair(0.0, 0.0)))
def outer(pair):
    return shared(pair.left) - pair.right
"""


def define(old="", new=""):
    """Return the functions of `SOURCE`, changed, as a new process would have them."""
    assert old in SOURCE
    module = sys.modules["compiled_example"] = ModuleType("compiled_example")
    exec(SOURCE.replace(old, new), vars(module))
    return module


def run(module):
    return jit.direct(module.outer)(module.Pair(3.0, 1.0))


def key(function):
    return cache.name(function, "a processor")[0]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    yield tmp_path / "streamslds"
    jit.announce_with(None)


def test_a_function_is_compiled_once_when_wanted_and_says_so(folder):
    said = []
    jit.announce_with(said.append)
    module = define()
    assert not said and not folder.exists()
    assert run(module) == 7
    assert len(said) == 1 and "Compiling" in said[0]
    assert sorted(path.name.split(".")[1] for path in folder.iterdir()) == ["outer", "shared"]
    jit.announce_with(said.append)
    assert run(define()) == 7 and len(said) == 1
    assert run(define("2.0", "4.0")) == 13 and len(said) == 2
    with pytest.raises(TypeError, match="only from compiled code"):
        module.inner(1.0)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_program_that_asks_for_nothing_is_told_only_on_a_terminal(folder, capsys, monkeypatch, terminal):
    monkeypatch.setattr(jit, "_listeners", [jit._tell_a_terminal])
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert run(define()) == 7
    assert capsys.readouterr().err.count("Compiling") == terminal


@pytest.mark.parametrize(
    "change",
    [
        ("2.0", "2.5"),
        ("5.0", "6.0"),
        ("FACTOR * x", "FACTOR / x"),
        ("TABLE[0]", "TABLE[1]"),
        ("A_UPPER", "A_LOWER"),
        ("left: float\n    right: float", "right: float\n    left: float"),
        ("Real, inner", "numba.float32, inner"),
    ],
)
def test_the_key_changes_with_whatever_the_function_reaches(change):
    assert key(define(*change).outer) != key(define().outer)


def test_the_key_changes_with_another_modules_constant_a_tile_or_the_processor(monkeypatch):
    before, product = key(define().outer), key(algebra.product)
    assert cache.name(define().outer, "another")[0] != before
    monkeypatch.setattr(algebra, "A_UPPER", 9)
    assert key(define().outer) != before
    monkeypatch.undo()
    monkeypatch.setattr(algebra, "_thin_tile", algebra.tile(4, 1))
    assert key(algebra.product) != product
    monkeypatch.undo()
    factor = key(algebra.cholesky)
    monkeypatch.setattr("streamslds.kernel.tile._SAFE_PIVOT", 1e-3)
    assert key(algebra.cholesky) != factor and key(algebra.product) == product


def test_the_key_changes_with_the_file_of_a_plain_function_which_may_hold_its_overload(monkeypatch):
    module = define("return FACTOR * x", "return root(x)")
    module.root = arrays.root
    before, source = key(module.outer), cache._source
    monkeypatch.setattr(cache, "_source", lambda name: "other" if name.endswith(".arrays") else source(name))
    assert key(module.outer) != before


def test_the_key_ignores_what_the_function_does_not_reach():
    assert key(define("7", "8\n\n# a comment").outer) == key(define().outer)
    assert key(define("- pair.right", "+ pair.right").shared) == key(define().shared)


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-99], lambda data: data[:999] + data[:998:-1]]
)
def test_a_damaged_file_is_compiled_afresh_and_replaced(folder, damage):
    run(define())
    (path,) = folder.glob("*.shared.*")
    path.write_bytes(damage(path.read_bytes()))
    assert cache.load(path.name) is None
    assert run(define()) == 7
    assert cache.load(path.name) is not None


def test_a_full_disk_leaves_no_file_and_no_error(folder, monkeypatch):
    def write_some(path, data):
        with path.open("wb") as file:
            file.write(data[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_some)
    assert run(define()) == 7
    assert not list(folder.iterdir())


def test_the_next_folder_is_used_if_one_cannot_be_made(tmp_path, monkeypatch):
    (tmp_path / "a file").touch()
    monkeypatch.setattr(cache, "_folders", lambda: [tmp_path / "a file" / "cache", tmp_path / "user"])
    cache.save("module.function.1", "code")
    assert cache.load("module.function.1") == "code"


def test_only_old_builds_of_the_same_function_are_removed(folder):
    for name in ("module.function.old", "module.other.old", "module.function.recent"):
        cache.save(name, "code")
    for path in folder.glob("*.old"):
        os.utime(path, (0, 0))
    cache.save("module.function.new", "code")
    assert {path.name for path in folder.iterdir()} == {
        "module.other.old",
        "module.function.recent",
        "module.function.new",
    }


def test_processes_compile_side_by_side_and_use_each_others_code(folder, tmp_path):
    (tmp_path / "example.py").write_text(SOURCE)
    check = "import example, streamslds.methods; assert example.outer(example.Pair(3.0, 1.0)) == 7"

    def start(seed):
        settings = {"PYTHONHASHSEED": seed, "PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
        return subprocess.Popen([sys.executable, "-c", check], env=os.environ | settings)

    assert [process.wait() for process in [start("1"), start("2")]] == [0, 0]
    # Importing the methods compiled nothing.
    outer, shared = sorted(folder.iterdir())
    saved = outer.read_bytes()
    shared.unlink()
    assert start("3").wait() == 0
    assert outer.read_bytes() == saved and shared.exists()


@pytest.mark.skipif(not underflow.APPLIES, reason="only x86 is slow on subnormal numbers")
@jit.compiled(jit.Vector, jit.Int)
def wait_for(flags, most):
    flags[0] = 1.0
    for count in range(most):
        flags[2 + count % 2] = np.sin(flags[2 + count % 3])
        if flags[1 + 3 * (flags[2] > 2)]:
            return True
    return False


def test_an_unlocked_call_gives_the_same_and_lets_other_threads_run(folder):
    def answer():
        while not flags[0]:
            time.sleep(0.001)
        flags[1] = 1.0

    flags = np.zeros(5)
    assert not jit.unlocked(wait_for)((flags.copy(), 10))
    (other := threading.Thread(target=answer)).start()
    assert jit.unlocked(wait_for)((flags, 10**9))
    other.join()


def test_names_that_are_kept_are_those_that_would_be_worked_out():
    module, known = define(), {}
    assert cache.name(module.shared, "a processor", known)[0] == key(module.shared)
    name, reached = cache.name(module.outer, "a processor", known)
    assert name == key(module.outer) and module.shared in reached


def test_subnormal_results_are_zero_in_compiled_code_alone(folder):
    module, small = define("shared(pair.left) - pair.right", "pair.left * pair.right"), 1e-155
    assert module.outer(module.Pair(small, small)) == 0
    assert module.outer(module.Pair(5e-324, 2.0**60)) == 2.0**-1014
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


@pytest.fixture
def asked(monkeypatch):
    """The entries that are asked for. Those that earlier tests have built are hidden until then."""
    hidden, asked = {}, []
    for function in gc.get_objects():
        if type(function) is jit._Function and function.raw:
            hidden[function] = function.raw
            monkeypatch.setattr(function, "raw", None)

    def build(function, really=jit._Function.build):
        asked.append(function.__name__)
        for each in cache.name(function, None)[1]:  # An entry comes with the shared ones that it calls.
            if each is function or (type(each) is jit._Function and each.options.shared):
                each.raw = each.raw or hidden.get(each)
        return really(function)

    monkeypatch.setattr(jit._Function, "build", build)
    return asked


def test_no_sample_waits_for_the_compiler(asked):
    for estimator in estimators():
        asked.clear()
        feed(estimator)
        assert not asked, estimator


def test_no_sample_waits_for_the_method_that_takes_over_in_a_crowd(asked):
    model, _, _, Y = paper_setting(0, 12)
    monitor = Monitor(model)
    asked.clear()
    assert np.count_nonzero(monitor.update_block(Y).filtered.u[-1]) == model.m  # Nothing is pruned.
    assert not asked


def test_plain_python_gives_the_same_estimates(tmp_path):
    save = f"import sys, numpy, {__name__} as t; numpy.save(sys.argv[1], [*map(t.feed, t.estimators())])"
    command = [sys.executable, "-W", "error", "-c", save, tmp_path / "plain.npy"]
    subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, cwd=ROOT, check=True)
    assert_allclose(np.load(tmp_path / "plain.npy"), [*map(feed, estimators())], rtol=1e-6, atol=1e-6)
