"""An evaluation as one HTML page with pictures. It has no scripts and loads nothing."""

import os
from collections.abc import Mapping
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from streamslds import __version__
from streamslds.evaluation import wording
from streamslds.evaluation.forgeries import KINDS
from streamslds.evaluation.results import Detection, Evaluation, SensorResult
from streamslds.report.charts import escape
from streamslds.report.markup import header, section, write_document
from streamslds.support.arrays import Array
from streamslds.support.text import format_time

_MOST_LANES = 24
_STEPS = 460  # into which the timeline divides the log
_WIDTH = 1100  # pixels, as are the next two
_LEFT = 160
_LANE = 18
_TICKS = 5
_LONGEST_NAME = 24


class Evaluated(NamedTuple):
    """An evaluation, the `times` of its log's rows (NaN if it has none), and whether those are in UTC."""

    result: Evaluation
    times: Array
    utc: bool


def write_page(path: str | os.PathLike[str], evaluated: Mapping[str, Evaluated], *, title: str) -> None:
    """Write the page for one model or several, by their labels. `title` names the log."""
    parts = [_model_part(label, each, title) for label, each in evaluated.items()]
    if len(evaluated) > 1:
        table = wording.comparison_table({label: each.result for label, each in evaluated.items()})
        parts.insert(0, section("Side by side", "on the same log, with the same forgeries", _table(table)))
    parts.append(f"<footer>streamslds {__version__}</footer>")
    style = files(__package__).joinpath("style.css").read_text("utf-8")
    write_document(path, f"Evaluation on {title}", "".join(parts), style)


def _model_part(label: str, evaluated: Evaluated, title: str) -> str:
    result = evaluated.result
    figures = {
        "false alarms": f"{result.alarms:,}",
        "incidents": f"{result.incidents:,}",
        "time in alarm": wording.percent(result.share_in_alarm),
        "forgeries found": wording.percent(result.share_found),
    }
    about = f"on {escape(title)}: {wording.extent(result.load)} · model {result.model.fingerprint[:12]}"
    findings = "".join(
        f'<li class="{"warning" if finding.is_warning else ""}">{escape(finding.text)}</li>'
        for finding in wording.findings(result)
    )
    rate = f"at a rate of {result.load.false_alarm_rate:g}"
    return "".join(
        [
            header(label, about, figures),
            section("Findings", "", f'<ul class="findings">{findings}</ul>'),
            section("What an operator would face", "", _table(wording.load_table(result))),
            section("When it was in alarm", rate, _timeline(evaluated)),
            section("Forgeries found", wording.sensor_legend(result), _sensor_bars(result))
            if result.share_found is not None
            else "",
        ]
    )


def _table(table: wording.Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        styles = ("number" if k in table.numeric else "words" for k in range(len(cells)))
        pairs = zip(styles, cells, strict=True)
        return (
            "<tr>"
            + "".join(f'<{tag} class="{style}">{escape(cell)}</{tag}>' for style, cell in pairs)
            + "</tr>"
        )

    body = "\n".join(row(cells, "td") for cells in table.rows)
    return f'<table class="figures"><thead>{row(table.headings, "th")}</thead><tbody>{body}</tbody></table>'


def _timeline(evaluated: Evaluated) -> str:
    """Draw a lane for each channel that was in alarm on the honest log, the longest first."""
    lanes = list(evaluated.result.in_alarm.items())[:_MOST_LANES]
    if not lanes:
        return "<p>No alarm was raised.</p>"
    rows = len(evaluated.times)
    edges = np.unique(np.linspace(0, rows, _STEPS + 1).astype(int))
    x = _LEFT + edges / rows * (_WIDTH - _LEFT)
    shapes = []
    for lane, (subject, in_alarm) in enumerate(lanes):
        top = lane * _LANE
        name = "unexplained" if subject is None else subject
        name = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
        steps = np.flatnonzero(np.logical_or.reduceat(in_alarm, edges[:-1]))
        blocks = "".join(f"M{x[k]:.0f},{top}H{x[k + 1] + 0.5:.0f}v{_LANE - 4}H{x[k]:.0f}z" for k in steps)
        shapes += [
            f'<text class="name end" x="{_LEFT - 8}" y="{top + 11}">{escape(name)}</text>',
            f'<path class="track" d="M{_LEFT},{top}H{_WIDTH}v{_LANE - 4}H{_LEFT}z"/>',
            f'<path class="attack" d="{blocks}"/>',
        ]
    bottom = len(lanes) * _LANE + 12
    for tick, row in enumerate(np.linspace(0, rows - 1, _TICKS).astype(int).tolist()):
        time = evaluated.times[row]
        label = format_time(None if np.isnan(time) else time, row, utc=evaluated.utc)
        anchor = "" if tick == 0 else "end" if tick == _TICKS - 1 else "middle"
        place = _LEFT + tick / (_TICKS - 1) * (_WIDTH - _LEFT)
        shapes.append(f'<text class="{anchor}" x="{place:.0f}" y="{bottom}">{label}</text>')
    return (
        f'<svg viewBox="0 0 {_WIDTH} {bottom + 4}" role="img" aria-label="Alarms over the log">'
        f"{''.join(shapes)}</svg>"
    )


def _sensor_bars(result: Evaluation) -> str:
    """Draw a bar for each sensor and kind of forgery, the worst protected sensor first."""
    headings = "".join(f"<th>{name}</th>" for name in ("sensor", *KINDS, "vouched for by"))
    rows = []
    for sensor in sorted(result.sensors, key=lambda each: (each.share_found is None, each.share_found)):
        description = result.model.info(sensor.name).description
        bars = "".join(f"<td>{_bar(result, sensor, sensor.forgeries[kind])}</td>" for kind in KINDS)
        rows.append(
            f"<tr><td>{escape(sensor.name)}<small>{escape(description)}</small></td>{bars}"
            f"<td>{escape(wording.sensor_remark(result, sensor))}</td></tr>\n"
        )
    return f'<table class="sensors"><thead><tr>{headings}</tr></thead><tbody>{"".join(rows)}</tbody></table>'


def _bar(result: Evaluation, sensor: SensorResult, detection: Detection) -> str:
    if detection.share is None:
        return "<small>not tried</small>"
    return (
        '<svg class="bar" viewBox="0 0 100 8" preserveAspectRatio="none" aria-hidden="true">'
        '<path class="missed" d="M0,0H100V8H0z"/>'
        f'<path class="found" d="M0,0H{100 * detection.share:.0f}V8H0z"/></svg>'
        f"<small>{escape(wording.detection_text(result, sensor, detection))}</small>"
    )
