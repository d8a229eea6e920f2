"""Each program in examples/ runs, and what it prints is true."""

import re
import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def output(capsys):
    def run(name):
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_every_example_is_run():
    tests = Path(__file__).read_text() + "".join(
        path.read_text() for path in Path(__file__).parent.glob("service/*.py")
    )
    assert [path.name for path in EXAMPLES.glob("*.py") if path.name not in tests] == []


def test_power_grid(output):
    text = output("power_grid.py")
    assert "7 sensors, 17 attack inputs" in text
    attacks = re.findall(r"([\d.]+) s to +([\d.]+) s +(\w+) +(\S+)", text)
    events = {
        (state, name): (float(time), float(size))
        for time, state, name, size in re.findall(r"([\d.]+) s +(raised|cleared) +(\w+) +(\S+)", text)
    }
    assert len(attacks) == 3
    for start, end, name, size in attacks:
        assert text.count(f"raised   {name} ") == 1
        assert 0 <= events.pop(("raised", name))[0] - float(start) <= 1
        cleared, estimate = events.pop(("cleared", name))
        assert 0 <= cleared - float(end) <= 6
        assert estimate == pytest.approx(float(size), rel=0.25)
    # A neighbour may be suspected at first, but not for long.
    for name in {name for _, name in events}:
        assert events["cleared", name][0] - events["raised", name][0] <= 3
    ours, plain = map(float, re.search(r"angles: ([\d.]+) mrad.*, ([\d.]+)", text).groups())
    assert ours < plain / 4
    assert float(re.search(r"hide it: 0 alarms, error ([\d.]+)", text)[1]) > 10 * plain


def test_from_a_log(output):
    raised, cleared = (line.split() for line in output("from_a_log.py").splitlines()[1:])
    assert raised[:5] == ["200", "s", "raised", "attack", "level2"]
    assert float(raised[5]) == pytest.approx(0.5, abs=0.15)
    assert cleared[2:5] == ["cleared", "attack", "level2"]
    assert 300 <= int(cleared[0]) <= 360


def test_river_pipeline(output):
    pytest.importorskip("river")
    text = output("river_pipeline.py")
    raised, cleared = re.findall(r"(\d+) s (\w+) attack (\w+)", text)
    assert raised == ("1000", "raised", "level1")
    assert cleared[1:] == ("cleared", "level1") and 1200 <= int(cleared[0]) <= 1260
    raw, cleaned = map(float, re.findall(r"readings: ([\d.]+)", text))
    assert cleaned < raw / 2
