"""Installed as a user would, outside the checkout, the demo, the live page and each extra work.

These need git and a package index and take minutes, so `make test` leaves them to `make installs`. The git
install is of the last commit. The environment variable PYTHON names another interpreter to install into.
"""

import json
import os
import re
import subprocess
import sys
import time
import tomllib
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent
RIVER_EXAMPLE = ROOT / "examples/river_pipeline.py"
SOURCE = "from streamslds.service.sources import source_for; source_for('{}://127.0.0.1')"
# For each extra but `web`, arguments to Python that fail without it.
USES = {
    "cone": [
        "-c",
        "import streamslds as s; model = s.Model(A=[[0.5]], C=[[1]], Q=1, R=1).with_sensor_attacks();"
        "assert s.smooth(model, [[0], [50], [0]], 'bp').u[1] > 40",
    ],
    "metrics": ["-c", "from streamslds.service.metrics import Metrics; Metrics('127.0.0.1:*', None).close()"],
    "mqtt": ["-c", SOURCE.format("mqtt")],
    "notify": [
        "-c",
        "from streamslds.service.notifications.receiver import Receiver;"
        "Receiver('json://127.0.0.1', 1, salt='', insecure=False)",
    ],
    "opcua": ["-c", SOURCE.format("opc.tcp")],
    "river": ["-c", f"import runpy, streamslds.river; runpy.run_path({str(RIVER_EXAMPLE)!r})"],
    "sheets": ["-m", "streamslds", "fit", "log.xlsx"],
    "spark": ["-c", "from streamslds.spark import monitor_streams"],
}
LIVE = ["-m", "streamslds", "demo", "--live", "--web", "127.0.0.1:0"]


class Environment:
    """A new virtual environment, and a folder with a workbook to work in."""

    def __init__(self, folder):
        self.folder, self.python = folder, folder / "venv/bin/python"
        self.variables = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}
        subprocess.run([os.environ.get("PYTHON", sys.executable), "-m", "venv", folder / "venv"], check=True)
        log = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["level", "flow"])
        log.to_excel(folder / "log.xlsx", index=False)

    def start(self, *command):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.Popen(command, cwd=self.folder, env=self.variables, text=True, **pipes)

    def run(self, *command, works=True):
        with self.start(*command) as process:
            try:
                output = process.communicate(timeout=900)[0]
            finally:
                process.kill()
        assert (process.returncode == 0) == works, output
        return output

    def pip(self, *arguments):
        return self.run(self.python, "-m", "pip", "--disable-pip-version-check", *arguments)

    def install(self, requirement):
        self.pip("install", "--no-compile", requirement)

    def packages(self):
        return {line.partition("==")[0] for line in self.pip("list", "--format=freeze").splitlines()}

    def check_demo(self):
        assert "attack on level1" in self.run(self.python.with_name("streamslds"), "demo")
        assert "<svg" in (self.folder / "demo.html").read_text("utf-8")

    def check_live_page(self):
        with self.start(self.python, *LIVE) as process:
            try:
                url = next(found[0] for line in process.stdout if (found := re.search(r"http://\S+", line)))
                assert "app.js" in fetch(url) and "function" in fetch(f"{url}app.js")
                fetch(f"{url}api/attack", {"attack": "Forge level1", "on": True})
                deadline = time.monotonic() + 60
                while "Attack on level1" not in fetch(f"{url}api/stream?stream=tanks"):
                    assert time.monotonic() < deadline
                    time.sleep(0.5)
            finally:
                process.terminate()
        assert process.returncode == 0


def fetch(url, body=None):
    request = Request(url, body and json.dumps(body).encode(), {"Content-Type": "application/json"})
    with build_opener(ProxyHandler({})).open(request, timeout=30) as response:
        return response.read().decode()


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    environment = Environment(tmp_path_factory.mktemp("wheel"))
    environment.pip("wheel", "--no-deps", ROOT)
    (wheel,) = environment.folder.glob("*.whl")
    environment.install(wheel)
    return environment, wheel, environment.packages()


def test_every_extra_for_users_is_tried():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    assert set(extras) - {"test", "bench", "browser", "docs", "lint"} == {*USES, "web"}


def test_the_demo_needs_no_extra(from_wheel):
    from_wheel[0].check_demo()


@pytest.mark.parametrize("extra", ["web", *USES])
def test_an_extra_is_asked_for_and_is_enough_alone(extra, from_wheel):
    environment, wheel, base = from_wheel
    use = environment.python, *USES.get(extra, LIVE)
    assert f'pip install "streamslds[{extra}]"' in environment.run(*use, works=False)
    environment.install(f"{wheel}[{extra}]")
    try:
        environment.check_demo()
        if extra == "web":
            environment.check_live_page()
        else:
            environment.run(*use)
    finally:
        environment.pip("uninstall", "--yes", *environment.packages() - base)


def test_from_a_git_address_with_all_extras(tmp_path):
    environment = Environment(tmp_path)
    commit = environment.run("git", "-C", ROOT, "rev-parse", "HEAD").strip()
    address = ROOT.as_uri().replace("///", "//localhost/", 1)  # older pips want a host
    environment.install(f"streamslds[web,{','.join(USES)}] @ git+{address}@{commit}")
    environment.check_demo()
    environment.check_live_page()
    for use in USES.values():
        environment.run(environment.python, *use)
