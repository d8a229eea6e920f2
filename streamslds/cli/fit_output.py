"""What `streamslds fit` prints about the model that it has made."""

from collections.abc import Sequence

import click

from streamslds.cli.fit_input import Training
from streamslds.cli.terminal import print_table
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
    """Print a line for each sensor, and say what was written."""
    model = result.model
    _print_left_out(result.left_out, training.labels)
    print_table(
        ["sensor", "predicted", "error", ""],
        [_sensor_row(channel, model.info(channel.name)) for channel in result.channels],
        numeric=[1, 2],
    )
    parts = [counted(model.n, "state"), counted(model.p, "sensor")]
    if model.commands:
        parts.append(counted(len(model.commands), "command"))
    if model.dt:
        parts.append(f"a sample every {model.dt:g} s")
    click.echo(
        "\nPredicted is the share of a sensor's variance known one sample ahead, on rows left out of the fit."
        "\nError is the root mean square of the rest, in the sensor's units.\n"
        f"\nWrote {printable(output)} from {counted(training.rows, 'row')}: {', '.join(parts)}."
    )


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


def _sensor_row(channel: Channel, info: ChannelInfo) -> list[str]:
    remarks = [info.description, "trusted" if info.trusted else ""]
    if channel.explained is None:
        remarks.append("constant: any change will raise an alarm")
    else:
        remarks += [channel.note, "little better than its mean" if channel.explained < 0.1 else ""]
    predicted = "" if channel.explained is None else f"{channel.explained:.1%}"
    return [channel.name, predicted, info.with_unit(f"{channel.error:.3g}"), ", ".join(filter(None, remarks))]
