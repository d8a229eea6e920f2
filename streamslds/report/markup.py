"""The pieces of HTML that the report's parts are made of."""

import os
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files

from streamslds.formats.atomic import atomic_write
from streamslds.report.charts import escape

_DRAWN_AS_LINES = ("measured", "estimated", "chance")


def write_document(path: str | os.PathLike[str], title: str, body: str, more_style: str = "") -> None:
    """Write a page that has no scripts and loads nothing. The `title` is text, and the `body` is HTML."""
    with atomic_write(path) as file:
        file.write(f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{escape(title)} · streamslds</title>
<style>
{files(__package__).joinpath("style.css").read_text("utf-8")}{more_style}</style>
{body}
</html>
""")


def header(title: str, remark: str, figures: Mapping[str, str]) -> str:
    """Return a title, which is text, over a remark and beside the main figures, which are HTML."""
    tiles = "".join(f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in figures.items())
    return f"<header><div><h1>{escape(title)}</h1><p>{remark}</p></div><dl>{tiles}</dl></header>"


def section(heading: str, remark: str, body: str) -> str:
    """Return a card with a heading. All three are HTML."""
    return f'<section><div class="head"><h2>{heading}</h2><p>{remark}</p></div>{body}</section>\n'


def legend(keys: Mapping[str, str]) -> str:
    """Return a sample of each style of a chart, beside what it means."""
    entries = []
    for style, text in keys.items():
        shape = "M0,5H16" if style in _DRAWN_AS_LINES else "M0,0H16V10H0z"
        path = f'<path class="{style}" d="{shape}"/>'
        sample = f'<svg class="key" viewBox="0 0 16 10" aria-hidden="true">{path}</svg>'
        entries.append(f' <span class="unbroken">{sample}{text}</span>')
    return "".join(entries)


def unbroken(text: str) -> str:
    """Return a number or a time that no narrow screen breaks."""
    return f'<span class="unbroken">{escape(text)}</span>'


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], style: str = "") -> str:
    """Return a table of texts. Only its first column wraps, and a narrow screen scrolls the rest."""
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    body = "".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>\n" for row in rows)
    return (
        f'<div class="rows {style}"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
    )
