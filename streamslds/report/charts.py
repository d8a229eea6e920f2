"""The report's three kinds of chart, as SVG. Colours come from the page's style sheet."""

import html
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from streamslds.alarms.wording import size_text
from streamslds.report.axes import Tick, time_ticks, value_ticks
from streamslds.report.bins import Bins
from streamslds.report.digest import Digest
from streamslds.report.stories import DEVIATION, ESTIMATE, EXPECTED, READING, TIME, Alarm, CloseUp
from streamslds.support.arrays import Array
from streamslds.support.text import is_date, printable

MOST_ROWS = 48
SHADES = 4
# In pixels: a wide chart's width, and the two sides of its plot.
_WIDTH = 1100
_LEFT = 150
_RIGHT = 1040


def escape(text: str) -> str:
    """Make a user's text safe inside an element."""
    return html.escape(printable(text))


@dataclass(frozen=True)
class _Frame:
    """A rectangle in pixels, over the samples of `bins` and the values from `low` to `high`."""

    bins: Bins
    left: float
    right: float
    top: float
    bottom: float
    low: float = 0.0
    high: float = 1.0

    def x(self, index: float) -> float:
        share = (index - self.bins.start) / (self.bins.stop - self.bins.start)
        return round(self.left + min(max(share, 0), 1) * (self.right - self.left), 1)

    def y(self, value: float) -> float:
        share = (value - self.low) / (self.high - self.low)
        return round(self.bottom + min(max(share, 0), 1) * (self.top - self.bottom), 1)

    def band(self, low: Array, high: Array, style: str) -> str:
        """Fill between two series. Where they are the same, only the style's stroke shows, as a line."""
        edges = self.bins.edges
        middles = (edges[:-1] + edges[1:]) / 2
        shapes = []
        for seen, start, stop in _runs(np.isfinite(low + high)):
            if seen:
                points = [(middles[k], high[k]) for k in range(start, stop)]
                points += [(middles[k], low[k]) for k in reversed(range(start, stop))]
                shapes.append(f"M{self._points(points, decimals=0)}z")
        return f'<path class="{style}" d="{"".join(shapes)}"/>' if shapes else ""

    def curve(self, values: Array, style: str) -> str:
        """Join a series' values with straight lines, leaving out what is missing."""
        edges = self.bins.edges
        points = list(zip((edges[:-1] + edges[1:]) / 2, values, strict=True))
        shapes = [
            f"M{self._points(points[start:stop])}" for seen, start, stop in _runs(np.isfinite(values)) if seen
        ]
        return f'<path class="{style}" d="{"".join(shapes)}"/>' if shapes else ""

    def _points(self, points: list[tuple[float, float]], decimals: int = 1) -> str:
        """Give points as a path has them. The outline of a band needs no fractions in its heights."""
        return " ".join(f"{self.x(index):g},{round(self.y(value), decimals):g}" for index, value in points)

    def line(self, values: Array, style: str) -> str:
        """Draw a series in steps, with one stroke for each stretch in which it looks level."""
        edges = self.bins.edges
        heights = np.array([self.y(value) for value in np.nan_to_num(values)])
        steps = "".join(f"V{y:g}H{self.x(edges[stop]):g}" for y, _, stop in _runs(heights))
        return f'<path class="{style}" d="M{self.left:g},{heights[0]:g}{steps}"/>'

    def blocks(self, spans: list[tuple[float, float]], top: float, height: float, style: str) -> str:
        """Draw a rectangle over each span of samples, wide enough to be seen."""
        shapes = []
        for start, stop in spans:
            width = max(round(self.x(stop) - self.x(start), 1), 1.5)
            shapes.append(f"M{self.x(start):g},{top:g}h{width:g}v{height:g}h{-width:g}z")
        return f'<path class="{style}" d="{"".join(shapes)}"/>' if shapes else ""

    def time_axis(self, ticks: list[Tick]) -> str:
        return "".join(
            f'<path class="grid" d="M{self.x(index):g},{self.top:g}V{self.bottom + 4:g}"/>'
            + _text(self.x(index), self.bottom + 17, label, "tick middle")
            for index, label in ticks
        )

    def value_axis(self, ticks: list[Tick]) -> str:
        return "".join(
            f'<path class="grid" d="M{self.left:g},{self.y(value):g}H{self.right:g}"/>'
            + _text(self.left - 8, self.y(value) + 4, label, "tick end")
            for value, label in ticks
        )


def timeline(digest: Digest, truth: Mapping[str, range]) -> str:
    """Draw the score against its threshold, the incidents, and a lane for each subject of an alarm."""
    bins = digest.overview
    in_alarm = np.nan_to_num(digest.lanes.mean).sum(axis=0)
    attacked = [k for k, (kind, name) in enumerate(digest.lane_names) if kind == "attack" and name in truth]
    alarmed = [k for k in np.argsort(-in_alarm)[:MOST_ROWS].tolist() if in_alarm[k] > 0]
    lanes = sorted({*attacked, *alarmed})
    pitch = 22 if len(lanes) < 12 else 14
    first_lane = 130
    whole = _Frame(bins, _LEFT, _RIGHT, 6, first_lane - 2 + pitch * len(lanes))
    parts = [whole.time_axis(time_ticks(bins, 10)), *_score(digest), *_incident_lane(digest, whole, 106)]
    edges = digest.lanes.edges
    for row, k in enumerate(lanes):
        kind, name = digest.lane_names[k]
        top = first_lane + pitch * row
        spans = [(edges[a], edges[b]) for is_open, a, b in _runs(digest.lanes.high[:, k] > 0) if is_open]
        parts += [
            _name(top + pitch / 2 + 2, name or "unexplained"),
            whole.blocks([(bins.start, bins.stop)], top, pitch - 4, "track"),
            whole.blocks(spans, top + 2, pitch - 8, kind),
        ]
        if kind == "attack":
            lane = _Frame(bins, _LEFT, _RIGHT, top + 2, top + pitch - 6)
            parts.append(lane.line(digest.probability.high[:, k], "chance"))
        if k in attacked:
            parts.append(whole.blocks([(truth[name].start, truth[name].stop)], top, pitch - 4, "truth"))
    return _svg(_WIDTH, whole.bottom + 24, "The score, the incidents and the alarms over time", parts)


def _score(digest: Digest) -> list[str]:
    """Draw the score on a logarithmic scale, as it runs over orders of magnitude."""
    bins = digest.overview
    low, high = (np.log10(np.maximum(series[:, 1], 1)) for series in (bins.low, bins.high))
    threshold = math.log10(max(digest.threshold, 1))
    plot = _Frame(bins, _LEFT, _RIGHT, 6, 96, 0, 1.05 * max(np.nanmax(high), 1))
    decades = range(0, int(plot.high) + 1, int(plot.high) // 4 + 1)
    return [
        plot.value_axis([(power, f"{10.0**power:g}") for power in decades]),
        _text(_LEFT - 60, 55, "score", "name end"),
        plot.band(low, high, "score"),
        f'<path class="threshold" d="M{_LEFT},{plot.y(threshold):g}H{_RIGHT}"/>',
        _text(_RIGHT + 5, plot.y(threshold) + 4, "threshold", "tick"),
    ]


def _incident_lane(digest: Digest, frame: _Frame, top: float) -> list[str]:
    """Draw the incidents that are told, each with its id if there is room."""
    spans = []
    labels = []
    free_from = 0.0
    for story in digest.stories:
        incident = story.incident
        stop = incident.latest if incident.ended else frame.bins.stop
        spans.append((float(incident.start), float(stop)))
        middle = frame.x((incident.start + stop) / 2)
        if middle >= free_from:
            labels.append(_text(middle, top + 8, str(incident.id), "name middle"))
            free_from = middle + 8 * len(str(incident.id)) + 4
    return [_name(top + 17, "incidents"), frame.blocks(spans, top + 11, 7, "incident"), *labels]


def attack_map(digest: Digest) -> str:
    """Draw each input's estimate over time, shaded against the largest that input reaches."""
    bins = digest.attacks
    in_alarm = np.nan_to_num(digest.lanes.mean[:, : digest.model.m]).sum(axis=0)
    values = np.nan_to_num(np.where(bins.high >= -bins.low, bins.high, bins.low))
    peaks = np.maximum(np.abs(values).max(axis=0), 1e-300)
    likeliest = np.nan_to_num(digest.probability.high).max(axis=0)
    rows = sorted(np.lexsort((-likeliest, -in_alarm))[:MOST_ROWS].tolist())
    pitch = 20 if len(rows) < 12 else 12
    frame = _Frame(bins, _LEFT, _RIGHT, 18, 18 + pitch * len(rows))
    parts = [frame.time_axis(time_ticks(digest.overview, 10)), _text(_RIGHT + 5, 12, "largest", "tick")]
    edges = bins.edges
    for row, j in enumerate(rows):
        top = 18 + pitch * row
        name = digest.model.inputs[j]
        shades = np.round(SHADES * values[:, j] / peaks[j])
        runs = list(_runs(shades))
        largest = values[np.abs(values[:, j]).argmax(), j]
        parts += [
            _name(top + pitch / 2 + 3, name),
            frame.blocks([(bins.start, bins.stop)], top, pitch - 2, "track"),
        ]
        if largest:
            size = size_text(largest, digest.model.info(name).unit)
            parts.append(_text(_RIGHT + 5, top + pitch / 2 + 3, size, "tick"))
        for shade in sorted(set(shades.tolist()) - {0}):
            spans = [(edges[a], edges[b]) for value, a, b in runs if value == shade]
            style = f"{'up' if shade > 0 else 'down'} shade{abs(shade):.0f}"
            parts.append(frame.blocks(spans, top, pitch - 2, style))
    return _svg(_WIDTH, frame.bottom + 24, "The estimated attack on each input over time", parts)


def close_up(suspect: CloseUp, alarms: Sequence[Alarm]) -> str:
    """Draw what a suspect read and what it should have, and mark those of these alarms that name it."""
    bins = suspect.bins
    estimate = bins.mean[:, ESTIMATE]
    expected = bins.mean[:, EXPECTED]
    reach = 2 * bins.mean[:, DEVIATION]
    # The band may be far wider than all else, before the first readings or in a gap.
    usual = np.fmin(reach, 3 * np.nanmedian(reach)) if np.isfinite(reach).any() else reach
    shown = np.concatenate(
        [bins.low[:, READING], bins.high[:, READING], estimate, expected - usual, expected + usual]
    )
    shown = shown[np.isfinite(shown)]
    low = float(shown.min()) if len(shown) else 0.0
    high = float(shown.max()) if len(shown) else 0.0
    margin = max(0.06 * (high - low), 1e-9 * abs(high)) or 1.0
    frame = _Frame(bins, 52, 338, 6, 126, low - margin, high + margin)
    spans: list[tuple[float, float]] = [
        (alarm.raised.index, alarm.cleared.index if alarm.cleared else bins.stop)
        for alarm in alarms
        if suspect.name in (alarm.raised.input, *alarm.raised.channels)
    ]
    parts = [
        frame.blocks(spans, frame.top, frame.bottom - frame.top, "during"),
        frame.time_axis(time_ticks(bins, 4 if is_date(bins.low[0, TIME]) else 6)),
        frame.value_axis(value_ticks(frame.low, frame.high, 6)),
        frame.band(expected - reach, expected + reach, "band"),
        frame.band(bins.low[:, READING], bins.high[:, READING], "measured") if suspect.is_sensor else "",
        frame.curve(estimate, "estimated"),
    ]
    return _svg(352, 148, f"{suspect.name} during the incident", parts)


def _runs(values: np.ndarray) -> Iterator[tuple[float, int, int]]:
    """Yield each run of equal values, with its start and stop."""
    start = 0
    for value, run in groupby(values.tolist()):
        stop = start + len(list(run))
        yield value, start, stop
        start = stop


def _text(x: float, y: float, text: str, style: str) -> str:
    return f'<text class="{style}" x="{x:g}" y="{y:g}">{escape(text)}</text>'


def _name(y: float, name: str) -> str:
    """Label a row. A long name is shortened in the middle, and shown whole under the pointer."""
    name = printable(name)
    short = name if len(name) <= 20 else f"{name[:9]}…{name[-10:]}"
    return f"<g><title>{escape(name)}</title>{_text(_LEFT - 8, y, short, 'name end')}</g>"


def _svg(width: float, height: float, label: str, parts: list[str]) -> str:
    attributes = f'viewBox="0 0 {width:g} {height:g}" role="img" aria-label="{escape(label)}"'
    return f"<svg {attributes}>{''.join(parts)}</svg>"
