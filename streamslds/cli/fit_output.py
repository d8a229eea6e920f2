"""What `streamslds fit` prints about the model that it has made."""

import click

from streamslds.cli.fit_input import Training
from streamslds.cli.terminal import print_table
from streamslds.identification import Channel, Fit
from streamslds.model import ChannelInfo
from streamslds.support.text import counted, printable


def print_fit(result: Fit, training: Training, output: str) -> None:
    """Print a line for each sensor, and say what was written."""
    model = result.model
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


def _sensor_row(channel: Channel, info: ChannelInfo) -> list[str]:
    remarks = [info.description, "trusted" if info.trusted else ""]
    if channel.explained is None:
        remarks.append("constant: any change will raise an alarm")
    else:
        remarks += [channel.note, "little better than its mean" if channel.explained < 0.1 else ""]
    predicted = "" if channel.explained is None else f"{channel.explained:.1%}"
    return [channel.name, predicted, info.with_unit(f"{channel.error:.3g}"), ", ".join(filter(None, remarks))]
