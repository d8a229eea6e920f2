import json

import numpy as np
import pytest
from click.testing import CliRunner

from streamslds.cli import main
from streamslds.plants import quadruple_tank, simulate


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run the command line in an empty folder. It must succeed, or with `fails` give a one-line error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, stdin=None, fails=False):
        result = CliRunner().invoke(main, [str(a) for a in arguments], input=stdin, catch_exceptions=False)
        assert result.exit_code == int(fails), result.output
        result.records = [json.loads(line) for line in result.stdout.splitlines() if line.startswith("{")]
        return result

    return run


@pytest.fixture
def tank(tmp_path):
    """Write tank.json and feed.csv, where level2 reads 1 cm high in rows 60 to 119, and return them."""
    model = quadruple_tank().with_sensor_attacks()
    model.save(tmp_path / "tank.json")
    commands = np.random.default_rng(0).uniform(2.7, 3.3, (30, 2)).repeat(10, axis=0)
    inputs = np.zeros((300, 4))
    inputs[60:120, 1] = 1
    readings = simulate(model, 300, inputs=inputs, commands=commands, seed=0)[1]
    lines = [",".join(["time", *model.sensors, *model.commands])]
    lines += [",".join(map(str, [k, *row])) for k, row in enumerate(np.hstack([readings, commands]).tolist())]
    (tmp_path / "feed.csv").write_text("\n".join(lines) + "\n")
    return model, readings, commands, lines
