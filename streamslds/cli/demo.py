"""`streamslds demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click
from click.core import ParameterSource

from streamslds.alarms.wording import event_subject
from streamslds.cli.paths import check_outputs
from streamslds.cli.terminal import note, print_table
from streamslds.formats.atomic import atomic_write
from streamslds.support.text import printable

if TYPE_CHECKING:
    from streamslds.model import Model
    from streamslds.report.stories import Alarm
    from streamslds.support.arrays import Array


class Attack(NamedTuple):
    """A bias of `size` on one input during `samples`, or a ramp up to that size."""

    input: str
    samples: range
    size: float
    ramp: bool
    story: str


STEPS = 1500
ATTACKS = (
    Attack("level1", range(200, 380), 0.5, False, "reads 0.5 cm high"),
    Attack("pump2", range(560, 760), -0.6, False, "gets 0.6 V less than commanded"),
    Attack("level3", range(1000, 1300), -0.6, True, "drifts to 0.6 cm low"),
)


@click.command(short_help="Watch a simulated plant come under attack.")
@click.option(
    "--report", default="demo.html", show_default=True, metavar="FILE", help="The picture of the run."
)
@click.option(
    "--save",
    metavar="FOLDER",
    help="Also write logs and the model, tank.json, to try the other commands on.",
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="The seed of the noise.")
@click.option("--live", is_flag=True, help="Run the plant, the service and its page, and attack by hand.")
@click.option("--web", metavar="HOST:PORT", help="The page of --live.  [default: 127.0.0.1:8570]")
def command(report: str, save: str | None, seed: int, live: bool, web: str | None) -> None:
    """Attack the sensors and pumps of a simulated quadruple tank, and print the alarms beside the truth.

    With --live the plant runs until stopped, and you attack it from the service's page in a browser.
    """
    given = click.get_current_context().get_parameter_source
    if live and (save is not None or given("report") is not ParameterSource.DEFAULT):
        raise click.UsageError("--live writes no files, so it takes neither --report nor --save")
    if web is not None and not live:
        raise click.UsageError("--web needs --live")
    from streamslds.kernel import jit

    jit.announce_with(note)
    if live:
        from streamslds.cli import live_demo

        live_demo.run(web, seed)
    else:
        _run_script(report, save, seed)


def _run_script(report: str, save: str | None, seed: int) -> None:
    if save is not None:
        Path(save).mkdir(parents=True, exist_ok=True)
    check_outputs([report], [])
    click.echo(
        "Four coupled water tanks, with two pumps and four level sensors (noise 0.05 cm), run for "
        f"{STEPS // 60} minutes.\n"
        "The monitor knows the plant and the pump commands, and nothing of the attacks."
    )
    import numpy as np

    from streamslds import Monitor
    from streamslds.feed.rows import Rows
    from streamslds.files.output.replay import Replay
    from streamslds.plants import quadruple_tank
    from streamslds.report import Digest, write_report

    model = quadruple_tank().with_sensor_attacks().with_actuator_attacks()
    states, feed = _run(model, STEPS, ATTACKS, seed)
    monitor = Monitor(model)
    replay, digest = Replay(monitor, filtered=False), Digest(model, monitor.threshold)
    rows = Rows(np.arange(STEPS), np.arange(float(STEPS)), feed)
    estimates: list[Array] = []
    for batch in (*replay.take(rows), replay.finish()):
        digest.add(batch.final, batch.events)
        estimates += [x for verdicts in batch.final for x in verdicts.estimates.x]

    click.echo()
    _print_alarms(digest.alarms)
    measured, estimated = (np.sqrt(np.mean((each - states) ** 2)) for each in (feed[:, : model.p], estimates))
    click.echo(f"\nRMS error of the levels: {measured:.3f} cm as measured, {estimated:.3f} cm as estimated.")
    truth = {attack.input: attack.samples for attack in ATTACKS}
    write_report(report, digest, title="Quadruple tank under attack", truth=truth)
    click.echo(f"Wrote {printable(report)}; open it in a browser.")
    if save is not None:
        _save_logs(Path(save), model, feed, seed)


def _save_logs(folder: Path, model: "Model", feed: "Array", seed: int) -> None:
    """Write the files that docs/getting-started.md works with."""
    steps = 4 * STEPS
    new_pump = (Attack("pump1", range(steps), 0.5, False, "is replaced by a stronger one"),)
    logs = {
        "normal.csv": _run(model, steps, (), seed + 1)[1],
        "later.csv": _run(model, steps, (), seed + 2)[1],
        "feed.csv": feed,
        "new-pump.csv": _run(model, steps, new_pump, seed + 3)[1],
        "new-pump-later.csv": _run(model, steps, new_pump, seed + 4)[1],
    }
    for name, table in logs.items():
        _write_log(folder / name, model, table)
    model.save(folder / "tank.json")
    click.echo(f"Wrote {', '.join(logs)} and tank.json in {printable(str(folder))}.")


def _run(model: "Model", steps: int, attacks: tuple[Attack, ...], seed: int) -> tuple["Array", "Array"]:
    """Return the true levels, and the readings beside the commands, while an operator works the pumps."""
    import numpy as np

    from streamslds.plants import simulate

    random = np.random.default_rng(seed)
    commands = random.uniform(2.7, 3.3, (steps // 50, 2)).round(2).repeat(50, axis=0)
    inputs = np.zeros((steps, model.m))
    for name, samples, size, ramp, _ in attacks:
        inputs[samples, model.inputs.index(name)] = np.linspace(0, size, len(samples)) if ramp else size
    states, readings = simulate(model, steps, inputs=inputs, commands=commands, seed=random)
    return states, np.hstack([readings.round(3), commands])


def _print_alarms(alarms: list["Alarm"]) -> None:
    """Print each attack with the alarms on its input that it overlaps, then all other alarms."""

    def cells(alarm: "Alarm") -> list[str]:
        end = f"{alarm.cleared.index} s" if alarm.cleared else "open"
        size = (alarm.cleared or alarm.raised).size
        return [
            event_subject(alarm.raised),
            f"{alarm.raised.index} s",
            end,
            "" if size is None else f"{size:+.2f}",
        ]

    rows, others = [], list(alarms)
    for attack in ATTACKS:
        truth = [f"{attack.input} {attack.story}", f"{attack.samples.start} s", f"{attack.samples.stop} s"]
        found = [a for a in alarms if a.raised.input == attack.input and a.raised.index in attack.samples]
        others = [alarm for alarm in others if alarm not in found]
        rows += [[*truth, "|", *cells(alarm)] for alarm in found] or [[*truth, "|", "missed", "", "", ""]]
    rows += [["no such attack", "", "", "|", *cells(alarm)] for alarm in others]
    print_table(
        ["truth", "from", "to", "|", "alarm", "raised", "cleared", "size"], rows, numeric=[1, 2, 5, 6, 7]
    )


def _write_log(path: Path, model: "Model", table: "Array") -> None:
    with atomic_write(path) as file:
        file.write(",".join(["time", *model.sensors, *model.commands]) + "\n")
        file.writelines(f"{k},{','.join(map(str, row))}\n" for k, row in enumerate(table.tolist()))
