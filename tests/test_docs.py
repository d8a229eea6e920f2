"""The manual's and the docstrings' examples run, and its links lead somewhere."""

import doctest
import importlib
import json
import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from streamslds.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
WITH_EXAMPLES = sorted(
    path for path in (ROOT / "streamslds").rglob("*.py") if ">>> " in path.read_text("utf-8")
)


def name(path):
    return path.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=name)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, name(page), "exec"), namespace)


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=name)
def test_a_modules_examples_run(path):
    module = importlib.import_module(
        name(path).removesuffix(".py").removesuffix("/__init__").replace("/", ".")
    )
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_the_commands_of_getting_started_do_what_the_page_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/getting-started.md").read_text("utf-8")
    printed = {}
    for command in "".join(re.findall(r"^```sh\n(.*?)^```", page, re.MULTILINE | re.DOTALL)).splitlines():
        _, subcommand, *arguments = shlex.split(command)
        result = CliRunner().invoke(main, [subcommand, *arguments])
        assert result.exit_code == 0, result.output
        printed.setdefault(subcommand, []).append(result.stdout)
    alarms = [json.loads(line) for line in printed["monitor"][0].splitlines()]
    assert {"level1", "pump2", "level3"} <= {alarm["input"] for alarm in alarms}
    assert all(Path(name).exists() for name in ("estimates.csv", "report.html", "evaluation.html"))
    fresh, stale, compared = printed["evaluate"]
    assert "For 1 incident a week, use --false-alarm-rate" in fresh and "Warning" not in fresh
    assert "An alarm is open for" in stale and "pump1" in stale
    new, old = map(float, re.search(r"^time in alarm +(\S+)% +(\S+)%", compared, re.MULTILINE).groups())
    assert new < 5 and old > 80


@pytest.mark.parametrize("page", PAGES[1:], ids=name)
def test_a_page_is_listed_in_its_index(page):
    index = page.with_name("README.md")
    index = index if index.exists() and index != page else ROOT / "README.md"
    assert f"]({page.relative_to(index.parent).as_posix()})" in index.read_text("utf-8")


def test_the_architecture_names_every_folder_and_only_files_that_exist():
    package, page = ROOT / "streamslds", (ROOT / "docs/architecture.md").read_text("utf-8")
    folders = {path.parent.name for path in package.glob("*/__init__.py")}
    assert {folder for folder in folders if f"`{folder}/`" not in page} == set()
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} <= folders
    for file in re.findall(r"`([\w/]+\.py)`", page):
        assert (ROOT / file).exists() or any(package.rglob(file)), file


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]
