"""`streamslds monitor`."""

import gc
import io
import math
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamslds.cli import monitor_options
from streamslds.cli.log_options import log_options, reading
from streamslds.cli.paths import check_outputs
from streamslds.cli.stopping import until_stopped
from streamslds.cli.terminal import note, progress
from streamslds.estimators.describing import event_subject
from streamslds.files import LogOptions
from streamslds.formats.atomic import atomic_write
from streamslds.support.text import counted, listed

if TYPE_CHECKING:
    from streamslds.alarms.monitor import Monitor
    from streamslds.files.log import Log
    from streamslds.files.output.replay import Batch
    from streamslds.files.rows import Rows
    from streamslds.model import Model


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
    answers = Answers(
        as_json=not (piped or sys.stdout.isatty()) if as_json is None else as_json,
        every_sample=log_path == "-" and not (alarms_only or piped),
        to_stderr=piped,
    )
    if piped and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="")  # on Windows, a pipe has a code page
    with ExitStack() as stack:
        log = stack.enter_context(reading(log_path, options, model.sensors + model.commands))
        tally, channels = _Tally(log, model), Channels.of(model)
        replay = Replay(
            monitor,
            filtered=not (output or report_path) or (log.live and piped if filtered is None else filtered),
            policy=PIPE if log.live else FILE,
            reject=tally.reject,
        )
        file = output and stack.enter_context(nullcontext(sys.stdout) if piped else atomic_write(output))
        writer = EstimatesWriter(file, model) if file else None
        digest = Digest(model, monitor.threshold) if report_path else None
        show = stack.enter_context(progress(f"Monitoring {log.label}"))
        blocks = log.blocks(channels, model.dt, continuous=model.continuous is not None)

        def pass_on(batch: "Batch") -> None:
            tally.count(batch)
            answers.show(batch, utc=log.zoned)
            if digest:
                digest.add(batch.final, batch.events)
            if writer:
                for verdicts in batch.final:
                    writer.write(verdicts, utc=log.zoned)

        for rows in stack.enter_context(until_stopped(blocks)) if log.live else blocks:
            tally.check(rows)
            # Where a log has no row for a sample in which nothing changed, that sample is not missing.
            replay.fill_gaps = log.in_parts and channels.on_change.issuperset(model.sensors)
            for batch in replay.take(rows):
                pass_on(batch)
            show(log.progress())
        pass_on(replay.finish())
        if not tally.samples:
            raise ValueError(tally.obstacle)
        if digest and report_path:
            write_report(
                report_path,
                digest,
                title=Path(log.label).name,
                utc=log.zoned,
                drift=monitor.drift,
                caution=monitor.caution,
            )
    note(tally.summary(monitor, [path for path in (output, report_path) if path and path != "-"]))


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


class _Tally:
    """Counts a run, and tells the user what the log's times and gaps do to the monitor."""

    _COMPARED = 10  # rows whose steps are compared with the model's period
    _SEARCHED = 200  # rows that are searched for signs of a log that has only changes

    def __init__(self, log: "Log", model: "Model") -> None:
        self.samples = self.alarms = 0
        self.obstacle = "no row could be read"
        self._log, self._model = log, model
        self._first: list[Rows] = []
        self._seen, self._waited = 0, False

    def reject(self, line: int, error: ValueError) -> None:
        from streamslds.feed.policy import Uncommanded

        # Each tag of an export begins when it does, so there is no row to blame.
        if not (isinstance(error, Uncommanded) and self._log.in_parts):
            self._log.reject(line, error)
        elif not self._waited:
            self._waited, self.obstacle = True, str(error)
            self._log.note(f"{error}, so the first samples are left out")

    def count(self, batch: "Batch") -> None:
        self.samples += len(batch.arrived or ())
        self.alarms += sum(event.state == "raised" for event in batch.events)
        if batch.restart is not None:
            self._log.note(f"line {batch.restart}: the time jumps, so the monitor starts afresh")

    def check(self, rows: "Rows") -> None:
        before, self._seen = self._seen, self._seen + rows.size
        if before >= self._SEARCHED:
            return
        self._first.append(rows)
        if before < self._COMPARED <= self._seen and self._log.timed:
            self._check_period(rows.joined(self._first).times[:1000].tolist())
        if self._seen >= self._SEARCHED:
            self._check_changes(rows.joined(self._first))

    def _check_period(self, times: list[float]) -> None:
        period, step = self._model.dt, sorted(b - a for a, b in pairwise(times))[len(times) // 2 - 1]
        sparse = step > (period or 0) and any(kind.on_change for kind in self._model.kinds.values())
        if period and not 0.8 < step / period < 1.25 and not sparse:
            self._log.note(
                f"warning: the rows are {step:g} s apart but the model's period is {period:g} s. "
                "Check --time-unit, or resample the log"
            )

    def _check_changes(self, rows: "Rows") -> None:
        model = self._model
        held = {name for name, kind in model.kinds.items() if kind.on_change}
        columns = dict(zip(model.sensors, rows.values.T, strict=False))
        gappy = [name for name in model.sensors if name not in held and any(map(math.isnan, columns[name]))]
        if not gappy:
            return
        from streamslds.identification.recognising import looks_on_change

        seen = [name for name in gappy if sum(map(math.isfinite, columns[name])) > 2]
        if names := [name for name in seen if looks_on_change([columns[name]])]:
            self._log.note(
                f"warning: {listed(names)} may be logged only on change, but an absent value is taken as "
                "missing. If it means that nothing changed, pass --hold"
            )

    def summary(self, monitor: "Monitor", written: list[str]) -> str:
        parts = [counted(self.samples, "sample"), counted(self.alarms, "alarm")]
        parts += [f"{counted(self._log.bad_rows, 'bad row')} skipped"] * bool(self._log.bad_rows)
        still = "; ".join(event_subject(event) for event in monitor.alarms)
        text = ", ".join(parts) + (f". Still open: {still}" if still else "")
        return text + (f". Wrote {' and '.join(written)}." if written else ".")
