"""The pieces of HTML that the report's parts are made of."""

from collections.abc import Iterable, Mapping, Sequence

from streamslds.report.charts import escape

_DRAWN_AS_LINES = ("measured", "estimated", "chance")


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
