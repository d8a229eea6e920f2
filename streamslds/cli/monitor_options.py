"""The options that `monitor` and `check` share."""

import click

false_alarm_rate = click.option(
    "--false-alarm-rate",
    type=click.FloatRange(1e-15, 0.1),
    metavar="RATE",
    default=1e-4,
    show_default=True,
    help="Wrongly raised alarms per sample, all inputs together.",
)
