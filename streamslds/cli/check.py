"""`streamslds check`."""

import json
import math
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from streamslds.cli import monitor_options
from streamslds.cli.terminal import print_table, progress
from streamslds.support.text import counted, listed

if TYPE_CHECKING:
    from streamslds.alarms.visibility import Visibility
    from streamslds.model import Model

VERSION = 1
_SIZES = ("spike", "quick_bias", "bias")


@click.command(short_help="Say which attacks a model can see.")
@click.argument("model_path", metavar="MODEL")
@monitor_options.false_alarm_rate
@click.option("--no-adapt", is_flag=True, help="Give the sizes for a monitor that does not follow drift.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(model_path: str, false_alarm_rate: float, no_adapt: bool, as_json: bool) -> None:
    """Give the smallest attack that raises an alarm on each input of MODEL, and a good window.

    Also names the inputs that cannot be told apart, and those that cannot be seen at all.
    """
    from streamslds import Model
    from streamslds.alarms.visibility import HORIZON, RAMP_HORIZON, SOON, analyse, good_window

    model = Model.load(model_path)
    if not model.m:
        raise ValueError(
            f'{model_path}: the model has no unknown inputs. Add "sensor_attacks": true to it, or give B or D'
        )
    with progress("Checking") as show:
        inputs = analyse(model, false_alarm_rate, show, adapt=not no_adapt)
    window = good_window(inputs)
    if as_json:
        rows = [_as_json(model, visibility) for visibility in inputs]
        summary = {"version": VERSION, "false_alarm_rate": false_alarm_rate, "window": window, "inputs": rows}
        click.echo(json.dumps(summary))
        return

    click.echo(f"{counted(model.n, 'state')}, {counted(model.p, 'sensor')}, {counted(model.m, 'input')}.\n")
    headings = ["input", "spike", f"bias in {SOON}", f"bias in {HORIZON}", "ramp", "unit", ""]
    if not any(model.info(name).unit for name in model.inputs):
        headings[-2] = ""
    print_table(headings, [_row(model, visibility) for visibility in inputs], numeric=[1, 2, 3, 4])
    if any(_out_of_range(model, visibility) for visibility in inputs):
        click.echo(
            "\n* More than the channel's whole range, or than the span of its log if no range was given.\n"
            "  No attack within that range is sure to be seen in this way."
        )
    click.echo(
        "\nThe smallest attacks, in each input's units, that raise an alarm at least nine times in ten\n"
        f"at a false-alarm rate of {false_alarm_rate:g}: a spike of one sample, a bias to be found within\n"
        f"{SOON} or {HORIZON} samples, and the growth a sample of the slowest ramp that is seen within "
        f"{RAMP_HORIZON}.\nThey hold for one input at a time: attacks on several that together mimic the "
        "plant cannot be seen.\n"
        f"\nA good window is {window}: longer ones add little to the estimate of a lone attack."
    )


def _as_json(model: "Model", visibility: "Visibility") -> dict[str, object]:
    sizes = {key: None if value == math.inf else value for key, value in asdict(visibility).items()}
    return sizes | {
        "unit": model.info(visibility.name).unit,
        "out_of_range": _out_of_range(model, visibility),
    }


def _row(model: "Model", visibility: "Visibility") -> list[str]:
    marked = _out_of_range(model, visibility)
    sizes = ["*" * (name in marked) + _size(getattr(visibility, name)) for name in _SIZES]
    unit = model.info(visibility.name).unit
    return [visibility.name, *sizes, _size(visibility.ramp), unit, _remarks(visibility)]


def _out_of_range(model: "Model", visibility: "Visibility") -> list[str]:
    """Name the sizes that are more than the largest change that the channel could show."""
    largest = _largest_change(model, visibility.name)
    return [name for name in _SIZES if largest < getattr(visibility, name) < math.inf]


def _largest_change(model: "Model", name: str) -> float:
    info = model.info(name)
    kind = model.kinds.get(name)
    if kind and kind.angle:
        return (kind.angle[1] - kind.angle[0]) / 2
    low, high = info.range or info.seen or (-math.inf, math.inf)
    return high - low


def _size(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}" if math.isfinite(value) else "-"


def _remarks(visibility: "Visibility") -> str:
    if math.isinf(visibility.bias):
        return "cannot be seen by any sensor"
    remarks = [f"hard to tell from {listed(visibility.rivals, 3)}"] * bool(visibility.rivals)
    return "; ".join(
        remarks + ["only the start of a bias shows, so a slow drift does not"] * visibility.fades
    )
