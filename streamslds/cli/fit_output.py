"""What `streamslds fit` prints about the model that it has made."""

from collections.abc import Sequence

import click

from streamslds.cli.evaluate import print_findings
from streamslds.cli.fit_input import Training
from streamslds.cli.terminal import print_table
from streamslds.evaluation import Evaluation, wording
from streamslds.identification import Channel, Fit, Stretch
from streamslds.model import ChannelInfo
from streamslds.support.text import counted, format_time, listed, printable

# A list of more stretches than this shows only the longest.
MOST_LISTED = 50
_REASONS = {
    "disagreement": "{} disagreed with the other channels",
    "shutdown": "a shutdown: {} read next to nothing",
    "dropout": "{} dropped out",
}


def print_fit(result: Fit, training: Training, output: str) -> None:
    """Say what was left out, and what was written."""
    model = result.model
    _print_left_out(result.left_out, training.labels)
    parts = [counted(model.n, "state"), counted(model.p, "sensor")]
    if model.commands:
        parts.append(counted(len(model.commands), "command"))
    if model.dt:
        parts.append(f"a sample every {model.dt:g} s")
    click.echo(f"Wrote {printable(output)} from {counted(training.rows, 'row')}: {', '.join(parts)}.\n")


def print_sensors(result: Fit, trial: Evaluation | None) -> None:
    """Print a line for each sensor, and what the trial on held-out rows has shown, if there was one."""
    headings = ["sensor", "error", *(["found", "vouched for by"] if trial else []), ""]
    rows = []
    for j, channel in enumerate(result.channels):
        info = result.model.info(channel.name)
        row = [channel.name, info.with_unit(f"{channel.error:.3g}")]
        if trial:
            row += [
                wording.percent(trial.sensors[j].share_found),
                wording.sensor_remark(trial, trial.sensors[j]),
            ]
        rows.append([*row, _remarks(channel, info)])
    print_table(headings, rows, numeric=[1, 2] if trial else [1])
    click.echo("\nError is the root mean square of what cannot be predicted one sample ahead.")
    if trial:
        click.echo(
            "Found is the share of forged biases, ramps, freezes and replays in which it was named.\n"
            "They were tried on held-out rows, with a model fitted to the rest. In that trial:\n"
        )
        print_findings(wording.findings(trial))


def _print_left_out(stretches: Sequence[Stretch], labels: Sequence[str]) -> None:
    """List the stretches that were left out. `labels` names each record's file."""
    if not stretches:
        return
    longest = set(sorted(stretches, key=_length, reverse=True)[:MOST_LISTED])
    several_logs = len(set(labels)) > 1
    lines = []
    for stretch in filter(longest.__contains__, stretches):
        why = _REASONS[stretch.reason].format(listed(stretch.sensors, 4))
        lines.append(
            [
                format_time(stretch.start, stretch.first_row),
                format_time(stretch.end, stretch.last_row),
                f"{stretch.first_row} to {stretch.last_row}",
                f"{labels[stretch.record]}: {why}" if several_logs else why,
            ]
        )
    count = "1 stretch" if len(stretches) == 1 else f"{len(stretches):,} stretches"
    shown = f", of which these are the {MOST_LISTED} longest" if len(stretches) > MOST_LISTED else ""
    click.echo(f"Left out {count}{shown}:\n")
    print_table(["from", "to", "rows", ""], lines)
    if any(stretch.reason != "dropout" for stretch in stretches):
        click.echo("\nIf these are normal running, --no-clean keeps them.")
    click.echo()


def _length(stretch: Stretch) -> int:
    return stretch.last_row - stretch.first_row + 1


def _remarks(channel: Channel, info: ChannelInfo) -> str:
    remarks = [info.description, channel.note]
    if channel.explained is None and not info.trusted:
        remarks.append("any change will raise an alarm")
    return ", ".join(filter(None, remarks))
