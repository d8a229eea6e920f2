"""`streamslds fit`."""

import click

from streamslds.cli.log_options import log_options
from streamslds.cli.paths import check_outputs
from streamslds.cli.terminal import note, progress
from streamslds.files import LogOptions


@click.command(short_help="Learn a model of the plant from its logs.")
@click.argument("logs", nargs=-1, required=True, metavar="LOG...")
@click.option(
    "-o", "--output", default="plant.json", show_default=True, metavar="FILE", help="The model file."
)
@click.option(
    "--command", "commands", multiple=True, metavar="COLUMN", help="A known input. May be repeated."
)
@click.option(
    "--closed-loop",
    is_flag=True,
    help="A controller computes the commands from the readings of the same row.",
)
@click.option(
    "--keep", multiple=True, metavar="COLUMN", help="Use a column that looks like a label or a counter."
)
@click.option(
    "--order", type=click.IntRange(1), help="The number of states.  [default: chosen on held-out rows]"
)
@click.option(
    "--period",
    type=float,
    metavar="SECONDS",
    help="The sample period.  [default: the usual step of the time column]",
)
@click.option(
    "--channels", metavar="FILE", help="A TOML file of the channels' units, ranges, priorities and kinds."
)
@click.option(
    "--exclude",
    multiple=True,
    metavar="START/END",
    help="Leave out a range of time, such as 2024-03-01T08:00/2024-03-01T14:30. May be repeated.",
)
@click.option("--no-clean", is_flag=True, help="Keep the stretches in which sensors disagree with the rest.")
@click.option(
    "--no-evaluate", is_flag=True, help="Skip the trial on held-out rows, which takes a second fit."
)
@log_options
def command(
    logs: tuple[str, ...],
    output: str,
    commands: tuple[str, ...],
    closed_loop: bool,
    keep: tuple[str, ...],
    order: int | None,
    period: float | None,
    channels: str | None,
    exclude: tuple[str, ...],
    no_clean: bool,
    no_evaluate: bool,
    options: LogOptions,
) -> None:
    """Learn a model of the plant from one or more of its logs.

    Each column is a sensor, except the time, those named by --command or --ignore, and those that hold
    text, labels or a row count. Stretches in which sensors disagree with the rest are left out and listed.
    Ends with a trial on held-out rows: the false alarms, and the forgeries of each sensor that were found.
    """
    if output == "-":
        raise click.BadParameter("the model is written to a file", param_hint="--output")
    check_outputs([output], [*logs, channels] if channels else logs)
    from streamslds.cli.fit_input import read_training
    from streamslds.cli.fit_output import print_fit, print_sensors
    from streamslds.cli.fit_trial import try_out
    from streamslds.identification.fitting import fit_log
    from streamslds.identification.log import read_log
    from streamslds.kernel import jit

    jit.announce_with(note)
    training = read_training(
        logs, options, commands=commands, keep=keep, period=period, channels=channels, exclude=exclude
    )
    with progress("Fitting") as show:
        log = read_log(
            training.given, training.stated, hold=options.hold, exclude=training.exclude, clean=not no_clean
        )
        result = fit_log(log, order=order, feedthrough=not closed_loop, progress=show)
    result.model.save(output)
    print_fit(result, training, output)
    trial = None if no_evaluate else try_out(log, order=order, feedthrough=not closed_loop)
    print_sensors(result, trial)
