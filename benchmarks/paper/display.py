"""Markdown tables, and small figures in which a method always looks the same."""

import re
from contextlib import contextmanager
from io import BytesIO

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from PIL import Image

from benchmarks import common

_FAMILIES = {
    ("bp", "group-bp"): ("#999999", "x"),
    ("l1", "group-l1"): ("#E69F00", "s"),
    ("reweighted-l2",): ("#CC79A7", "D"),
    ("vb", "mvb"): ("#009E73", "^"),
    ("sbl", "msbl"): ("#0072B2", "v"),
    ("spike-slab",): ("#D55E00", "o"),
    ("gaussian",): ("#56B4E9", ""),
    ("rks",): ("#000000", "*"),
}
_STYLES = {
    name: {"color": color, "marker": marker} for names, (color, marker) in _FAMILIES.items() for name in names
} | {"true support": {"color": "#000000", "linestyle": "--"}}


def table(header, rows):
    """Print a table, with floats to one decimal."""
    text = ([f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows)
    common.table(header, [[re.sub(r"-(?=\d)", "−", cell) for cell in row] for row in text])


def curve(axes, x, y, method, **style):
    axes.plot(x, y, **{"label": method, "linewidth": 1.2, "markersize": 4} | _STYLES[method] | style)


def logarithmic(axes, ticks, label):
    axes.set(xscale="log", xlabel=label)
    axes.set_xticks(ticks, map(str, ticks))
    axes.xaxis.set_minor_locator(NullLocator())


@contextmanager
def figure(path, columns, rows=1, *, height=3.3, **options):
    """Yield the axes; then add one legend below them, and save."""
    canvas = Figure(figsize=(10, height), layout="constrained")
    yield canvas.subplots(rows, columns, **options)
    lines = {}
    for axes in canvas.axes:
        axes.grid(color="#e8e8e8")
        axes.spines[["top", "right"]].set_visible(False)
        lines |= {label: line for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    canvas.legend(
        lines.values(),
        lines,
        loc="outside lower center",
        ncols=len(lines),
        frameon=False,
        fontsize=9,
        columnspacing=1,
    )
    drawn = BytesIO()
    canvas.savefig(drawn, dpi=110)
    Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(path, optimize=True)
