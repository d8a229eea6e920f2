"""`streamslds demo --live`."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from itertools import islice

import numpy as np
import pytest
from click.testing import CliRunner

from streamslds import Monitor
from streamslds.cli import main
from streamslds.cli.live_demo import ATTACKS, Tanks
from tests.service.harness import child
from tests.service.web.plant import PATIENCE


@contextmanager
def live_demo(folder):
    command = [sys.executable, "-m", "streamslds", "demo", "--live", "--web", "127.0.0.1:0"]
    environment = os.environ | {"TMPDIR": str(folder)}
    with child(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            yield next(found[0] for line in process.stdout if (found := re.search(r"http://\S+", line)))
        finally:
            process.terminate()
            assert process.wait(PATIENCE) == 0


def test_a_button_attacks_the_plant(visit, tmp_path):
    from playwright.sync_api import expect

    with live_demo(tmp_path) as url:
        tab = visit(url)
        expect(tab.locator("figure")).to_have_count(4)
        forge = tab.get_by_role("button", name="Forge level1")
        forge.click()
        expect(forge).to_have_attribute("aria-pressed", "true")
        expect(tab.locator(".incidents")).to_contain_text("Attack on level1")
    expect(tab.locator("#lost")).to_contain_text("No contact")
    assert not list(tmp_path.glob("streamslds-*"))


@pytest.mark.parametrize("label", [label for label, attack in ATTACKS.items() if attack.input])
def test_each_attack_raises_an_alarm_on_its_input(label):
    tanks = Tanks(seed=0)
    monitor, samples = Monitor(tanks.model), tanks.samples()

    def alarms(count):
        readings, commands = map(np.array, zip(*islice(samples, count), strict=True))
        return [event.input for event in monitor.update_block(readings, commands=commands).events]

    assert alarms(320) == []
    tanks.switch(label, True)
    assert ATTACKS[label].input in alarms(200)


def test_a_cut_feed_sends_nothing():
    tanks = Tanks(seed=0)
    samples = tanks.samples()
    for cut in (True, False):
        tanks.switch("Cut the feed", cut)
        assert (next(samples) is None) == cut


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("--web 127.0.0.1:0", "needs --live"),
        ("--live --save x", "writes no files"),
        ("--live --web 8570", "loopback"),
    ],
)
def test_wrong_options_are_explained(arguments, reason):
    result = CliRunner().invoke(main, ["demo", *arguments.split()])
    assert result.exit_code and reason in result.output
