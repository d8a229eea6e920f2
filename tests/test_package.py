"""The wheel holds the whole package, and a missing extra says how to get it."""

import importlib.metadata
import re
import tomllib
from pathlib import Path
from zipfile import ZipFile

import pytest
from hatchling.build import build_wheel

from streamslds.support.extras import require

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "streamslds"


def test_the_wheel_holds_the_package_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    with ZipFile(tmp_path / build_wheel(str(tmp_path))) as wheel:
        about = {Path(name).name: wheel.read(name) for name in wheel.namelist() if ".dist-info/" in name}
        files = {name for name in wheel.namelist() if ".dist-info/" not in name}
    modules = {path.relative_to(ROOT).as_posix() for path in PACKAGE.rglob("*.py")}
    page = {path.relative_to(ROOT).as_posix() for path in (PACKAGE / "service/web/static").iterdir()}
    styles = {"streamslds/report/style.css", "streamslds/evaluation/style.css"}
    assert files == modules | page | styles | {"streamslds/py.typed"}
    assert b"streamslds = streamslds.cli:main" in about["entry_points.txt"]
    assert "LICENSE" in about


def test_every_extra_that_an_error_names_exists():
    source = "".join(path.read_text("utf-8") for path in PACKAGE.rglob("*.py"))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    for_users = set(project["optional-dependencies"]) - {"test", "bench", "browser", "docs", "lint"}
    assert set(re.findall(r'extra="(\w+)"', source)) <= for_users


def test_a_missing_extra_names_the_command_that_installs_it(monkeypatch):
    with pytest.raises(ImportError, match=re.escape('Run: pip install "streamslds[cone]"')):
        require("no_such_solver", extra="cone")
    monkeypatch.setattr(importlib.metadata, "distributions", lambda name: [])
    with pytest.raises(ImportError, match=re.escape('In a clone of streamslds, run: pip install ".[cone]"')):
        require("no_such_solver", extra="cone")
