"""`streamslds monitor`."""

import gc
import io
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamslds.alarms.wording import incident_line
from streamslds.cli import monitor_options
from streamslds.cli.log_options import log_options, reading
from streamslds.cli.paths import check_outputs
from streamslds.cli.stopping import until_stopped
from streamslds.cli.terminal import note, progress
from streamslds.files import LogOptions
from streamslds.formats.atomic import atomic_write

if TYPE_CHECKING:
    from streamslds.files.output.replay import Batch


@click.command(short_help="Watch a log or a live feed for attacks.")
@click.argument("model_path", metavar="MODEL")
@click.argument("log_path", metavar="LOG")
@click.option("-o", "--output", metavar="FILE", help="Write the estimates as CSV; - is standard output.")
@click.option("--report", "report_path", metavar="FILE", help="Write a picture of the run as one HTML page.")
@monitor_options.false_alarm_rate
@click.option(
    "--window",
    type=click.IntRange(1),
    default=30,
    show_default=True,
    help="The samples that the smoother looks at.",
)
@click.option("--method", metavar="NAME", help="The estimator for --no-prune.  [default: as for Monitor]")
@click.option("--no-prune", is_flag=True, help="Estimate every input at every sample, which is slower.")
@click.option("--no-adapt", is_flag=True, help="Do not follow a fitted plant's slow drift.")
@click.option(
    "--filtered/--smoothed",
    default=None,
    help="Write each row's estimate at once, or the final one a window later.  [default: smoothed, "
    "unless a live feed is written to standard output]",
)
@click.option("--json/--text", "as_json", default=None, help="How to print.  [default: JSON lines in a pipe]")
@click.option("--alarms-only", is_flag=True, help="Do not answer each line of standard input.")
@click.option("--incidents", is_flag=True, help="Print only incidents, a line each, and not their alarms.")
@log_options
def command(
    model_path: str,
    log_path: str,
    output: str | None,
    report_path: str | None,
    false_alarm_rate: float,
    window: int,
    method: str | None,
    no_prune: bool,
    no_adapt: bool,
    filtered: bool | None,
    as_json: bool | None,
    alarms_only: bool,
    incidents: bool,
    options: LogOptions,
) -> None:
    """Run a monitor over LOG, and print alarms as they are raised and cleared.

    LOG is delimited text, JSON, a workbook or Parquet, with channels named as in MODEL. With - it is
    standard input: each line is answered as it arrives, a bad one is reported and skipped, and Ctrl-C
    ends the run with its files complete.
    """
    if report_path == "-":
        raise click.BadParameter("the report is written to a file", param_hint="--report")
    check_outputs([output, report_path], [model_path, log_path])
    with _loading():
        from streamslds import Model, Monitor
        from streamslds.cli.answers import Answers
        from streamslds.cli.tally import LogChecks, Tally
        from streamslds.feed import Channels
        from streamslds.feed.policy import FILE, PIPE
        from streamslds.files.output.estimates import EstimatesWriter
        from streamslds.files.output.replay import Replay
        from streamslds.kernel import jit
        from streamslds.report import Digest, write_report

    jit.announce_with(note)
    model = Model.load(model_path)
    model = model.with_hold() if options.hold else model
    chosen: dict[str, Any] = {} if method is None else {"method": method}
    monitor = Monitor(
        model,
        window=window,
        false_alarm_rate=false_alarm_rate,
        prune=not no_prune,
        adapt=not no_adapt,
        **chosen,
    )
    piped = output == "-"
    units = {name: info.unit for name, info in model.channels.items()}
    answers = Answers(
        units,
        as_json=not (piped or sys.stdout.isatty()) if as_json is None else as_json,
        every_sample=log_path == "-" and not (alarms_only or piped),
        to_stderr=piped,
    )
    if piped and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="")  # on Windows, a pipe has a code page
    with ExitStack() as stack:
        log = stack.enter_context(reading(log_path, options, model.sensors + model.commands))
        tally = Tally()
        checks = LogChecks(log, model)
        channels = Channels.of(model)
        replay = Replay(
            monitor,
            filtered=not (output or report_path) or (log.live and piped if filtered is None else filtered),
            policy=PIPE if log.live else FILE,
            reject=checks.reject,
        )
        file = output and stack.enter_context(nullcontext(sys.stdout) if piped else atomic_write(output))
        writer = EstimatesWriter(file, model) if file else None
        digest = Digest(model, monitor.threshold) if report_path else None
        show = stack.enter_context(progress(f"Monitoring {log.label}"))
        blocks = log.blocks(channels, model.dt, continuous=model.continuous is not None)

        def pass_on(batch: "Batch") -> None:
            if batch.restart is not None:
                log.note(f"line {batch.restart}: the time jumps, so the monitor forgets the plant's state")
            ended = tally.count(batch)
            if incidents:
                for incident in ended:
                    answers.show_incident(incident, tally.now, utc=log.zoned)
                # An incident gets its one line when it ends, for which nobody at a live feed should wait.
                if (log.live or log_path == "-") and (opened := tally.newly_opened()):
                    note(incident_line(opened, tally.now, units, utc=log.zoned))
            else:
                answers.show(batch, utc=log.zoned)
            if digest:
                digest.add(batch.final, batch.events)
            if writer:
                for verdicts in batch.final:
                    writer.write(verdicts, utc=log.zoned)

        for rows in stack.enter_context(until_stopped(blocks)) if log.live else blocks:
            checks.check(rows)
            # Where a log has no row for a sample in which nothing changed, that sample is not missing.
            replay.fill_gaps = log.in_parts and channels.on_change.issuperset(model.sensors)
            for batch in replay.take(rows):
                pass_on(batch)
            show(log.progress())
        pass_on(replay.finish())
        if not tally.samples:
            raise ValueError(checks.obstacle)
        last = tally.finish()
        if incidents and last:
            answers.show_incident(last, tally.now, utc=log.zoned)
        if digest and report_path:
            write_report(
                report_path,
                digest,
                title=Path(log.label).name,
                utc=log.zoned,
                drift=monitor.drift,
                caution=monitor.caution,
                misfit=monitor.unfamiliar if monitor.stale else None,
            )
    for line in [] if incidents else tally.incident_lines(units, utc=log.zoned):
        note(line)
    written = [path for path in (output, report_path) if path and path != "-"]
    note(tally.summary(monitor, log.bad_rows, written))


@contextmanager
def _loading() -> Iterator[None]:
    """Keep the garbage collector off the modules that are imported, which saves a third of a short run."""
    if "numba" in sys.modules:  # this process is not ours
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
