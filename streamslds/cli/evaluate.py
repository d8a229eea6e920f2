"""`streamslds evaluate`."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from streamslds.cli import monitor_options
from streamslds.cli.log_options import log_options
from streamslds.cli.paths import check_outputs
from streamslds.cli.terminal import note, print_table, progress
from streamslds.files import LogOptions
from streamslds.support.text import printable

if TYPE_CHECKING:
    from streamslds.evaluation import Evaluation
    from streamslds.evaluation.budget import Budget
    from streamslds.evaluation.page import Evaluated
    from streamslds.evaluation.wording import Finding, Table
    from streamslds.model import Model


class _Settings(NamedTuple):
    """What is the same for both models."""

    false_alarm_rate: float
    budget: "Budget"
    forgeries: int
    seed: int


@click.command(short_help="Measure a model's false alarms, and the forgeries that it finds.")
@click.argument("model_path", metavar="MODEL")
@click.argument("log_path", metavar="LOG")
@click.option("--against", metavar="MODEL", help="Evaluate this model too, and show the two side by side.")
@click.option("--report", "report_path", metavar="FILE", help="Write the results with pictures as one page.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@monitor_options.false_alarm_rate
@click.option(
    "--budget",
    default="1/month",
    show_default=True,
    metavar="N/SPAN",
    help="The false incidents allowed in an hour, shift, day, week, month, year, or a number of samples.",
)
@click.option(
    "--forgeries",
    type=click.IntRange(1, 1000),
    metavar="N",
    help="Forgeries of each kind for each sensor.  [default: 10, or fewer for many sensors]",
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="The seed of the forgeries."
)
@log_options
def command(
    model_path: str,
    log_path: str,
    against: str | None,
    report_path: str | None,
    as_json: bool,
    false_alarm_rate: float,
    budget: str,
    forgeries: int | None,
    seed: int,
    options: LogOptions,
) -> None:
    """Tell whether MODEL is fit to deploy, from an attack-free LOG that it was not fitted to.

    Prints the alarms and incidents that an operator would face at several false-alarm rates, and for each
    sensor how many forged biases, ramps, freezes and replays are found, and how late.
    """
    if report_path == "-":
        raise click.BadParameter("the report is written to a file", param_hint="--report")
    if against and (log_path == "-" or (Path(log_path).exists() and not Path(log_path).is_file())):
        raise click.UsageError("--against reads the log twice, so LOG must be a file")
    paths = [model_path, against] if against else [model_path]
    check_outputs([report_path], [*paths, log_path])
    from streamslds.evaluation.budget import Budget
    from streamslds.evaluation.evaluating import usual_forgeries
    from streamslds.evaluation.page import write_page
    from streamslds.kernel import jit
    from streamslds.model import Model

    jit.announce_with(note)
    models = [Model.load(path) for path in paths]
    models = [model.with_hold() if options.hold else model for model in models]
    settings = _Settings(
        false_alarm_rate, Budget.parse(budget), forgeries or min(map(usual_forgeries, models)), seed
    )
    labels = paths if against != model_path else [model_path, f"{against} again"]
    told: set[str] = set()
    evaluated = {
        label: _evaluate(model, label, log_path, options, settings, told)
        for label, model in zip(labels, models, strict=True)
    }
    results = {label: each.result for label, each in evaluated.items()}
    if as_json:
        first, *others = (result.to_dict() for result in results.values())
        print(json.dumps(first | {"against": others[0]} if others else first), file=sys.stdout)
    else:
        _print_results(results)
    if report_path:
        write_page(report_path, evaluated, title="standard input" if log_path == "-" else Path(log_path).name)
        note(f"Wrote {report_path}.")


def _evaluate(
    model: "Model", label: str, log_path: str, options: LogOptions, settings: _Settings, told: set[str]
) -> "Evaluated":
    """Read the log as `monitor` would for this model. `told` has the notes that need not be repeated."""
    from streamslds.cli.tally import LogChecks
    from streamslds.evaluation.evaluating import OTHER_RATES, evaluate_rows
    from streamslds.evaluation.page import Evaluated
    from streamslds.feed import Channels
    from streamslds.feed.rows import Rows
    from streamslds.files.log import open_log

    def note_once(message: str) -> None:
        if message not in told:
            told.add(message)
            note(message)

    with open_log(log_path, options, model.sensors + model.commands, note=note_once) as log:
        checks = LogChecks(log, model)
        blocks = []
        with progress(f"Reading {log.label}") as show:
            for rows in log.blocks(Channels.of(model), model.dt, continuous=model.continuous is not None):
                checks.check(rows)
                blocks.append(rows)
                show(log.progress())
        if not blocks:
            raise ValueError(checks.obstacle)
        whole = Rows.joined(blocks)
        blocks.clear()
        with progress(f"Evaluating {label}") as show:
            result = evaluate_rows(
                model,
                whole,
                false_alarm_rate=settings.false_alarm_rate,
                rates=OTHER_RATES,
                budget=settings.budget,
                forgeries=settings.forgeries,
                seed=settings.seed,
                progress=show,
                reject=checks.reject,
            )
    if result.recommendation is None:
        note_once("neither the log nor the model tells the time, so give --budget in samples, as in 1/10000")
    return Evaluated(result, whole.times, log.zoned)


def _print_results(results: "dict[str, Evaluation]") -> None:
    from streamslds.evaluation import wording

    for label, result in results.items():
        click.secho(f"{printable(label)} on {wording.extent(result.load)}\n", bold=True)
        _print(wording.load_table(result))
        if result.share_found is not None:
            _print(wording.sensor_table(result))
            click.echo(wording.sensor_legend(result) + "\n")
        print_findings(wording.findings(result))
        click.echo("\n" * (len(results) > 1), nl=False)
    if len(results) > 1:
        _print(wording.comparison_table(results))


def _print(table: "Table") -> None:
    print_table(table.headings, table.rows, numeric=table.numeric)
    click.echo()


def print_findings(findings: "Iterable[Finding]") -> None:
    """Print conclusions, a line each."""
    for text, is_warning in findings:
        click.secho(f"Warning: {text}" if is_warning else text, fg="yellow" if is_warning else None)
