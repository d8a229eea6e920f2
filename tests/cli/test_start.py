import re
import subprocess
import sys
from pathlib import Path

from streamslds.cli import main

DOCS = Path(__file__).parents[2] / "docs"


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "streamslds", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numpy", "scipy", "numba", "zmq", "rich"}
    for name in ("demo", "fit", "check", "monitor", "serve", "feed", "watch"):
        assert f"\n  {name} " in result.stdout


def test_the_demo_finds_each_attack_and_nothing_else(run):
    output = run("demo").stdout
    found = re.findall(
        r"^(\w+) .* (\d+) s +(\d+) s +\| +attack on (\w+) +(\d+) s +(\d+) s", output, re.MULTILINE
    )
    assert [(row[0], row[3]) for row in found] == [(name, name) for name in ("level1", "pump2", "level3")]
    assert all(
        int(start) <= int(raised) < int(stop) <= int(cleared) for _, start, stop, _, raised, cleared in found
    )
    assert "no such attack" not in output
    assert "true attack" in Path("demo.html").read_text("utf-8")


def test_every_option_is_in_the_manual():
    manual = "".join(
        (DOCS / page).read_text("utf-8") for page in ("command-line.md", "logs.md", "evaluation.md")
    )
    for name in ("demo", "fit", "check", "evaluate", "monitor"):
        for parameter in main.get_command(None, name).params:
            assert parameter.param_type_name == "argument" or parameter.opts[-1] in manual
