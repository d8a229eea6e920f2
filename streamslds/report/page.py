"""The report's HTML. It has no scripts and loads nothing."""

import os
from collections.abc import Mapping
from importlib.resources import files

import numpy as np

from streamslds import __version__
from streamslds.alarms.wording import event_subject
from streamslds.formats.atomic import atomic_write
from streamslds.report import charts
from streamslds.report.charts import escape
from streamslds.report.digest import Alarm, CloseUp, Digest
from streamslds.support.text import counted, format_time

_BEYOND_CHANCE = 1.5  # the least caution that is reported


def write_report(
    path: str | os.PathLike[str],
    digest: Digest,
    *,
    title: str,
    utc: bool = False,
    truth: Mapping[str, range] | None = None,
    drift: Mapping[str, float] | None = None,
    caution: Mapping[str, float] | None = None,
) -> None:
    """Write the page for a run of at least one sample.

    `utc` marks dates with a Z. `truth` gives the samples in which inputs were really attacked.
    `drift` and `caution` are the monitor's at the end of the run.
    """
    digest.settle()
    keys = {
        "attack": "attack",
        "chance": "its probability",
        "unexplained": "unexplained",
        "fault": "silent or stuck",
    }
    keys |= {"truth": "true attack"} if truth else {}
    sections = [_section("Alarm timeline", _legend(keys), charts.timeline(digest, truth or {}))]
    if digest.model.m:
        some = f"the {charts.MOST_ROWS} most suspect inputs" if digest.model.m > charts.MOST_ROWS else ""
        legend = some + _legend({"up": "positive", "down": "negative"})
        sections.append(_section("Estimated attack", legend, charts.attack_map(digest)))
    if digest.close_ups:
        keys = {
            "measured": "measured",
            "estimated": "cleaned, or estimated",
            "band": "± 2 sd",
            "during": "in alarm",
        }
        figures = "".join(_figure(suspect, utc) for suspect in digest.close_ups)
        sections.append(_section("Suspects", _legend(keys), f'<div class="suspects">{figures}</div>'))
    sections.append(_alarm_table(digest, utc))
    if drift is not None:
        sections.append(_drift_table(digest, drift))
    if wide := {name: factor for name, factor in (caution or {}).items() if factor >= _BEYOND_CHANCE}:
        sections.append(_caution(wide))
    with atomic_write(path) as file:
        file.write(f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{escape(title)} · streamslds</title>
<style>
{files(__package__).joinpath("style.css").read_text("utf-8")}</style>
{_header(digest, title, utc)}
{"".join(sections)}
<footer>streamslds {__version__} · model {digest.model.fingerprint[:12]} · score and evidence are in standard
deviations, attacks in each input's own units</footer>
</html>
""")


def _header(digest: Digest, title: str, utc: bool) -> str:
    bins = digest.overview
    ends = [(bins.low[0, 0], bins.start), (bins.high[-1, 0], bins.stop - 1)]
    first, last = (format_time(None if np.isnan(time) else time, index, utc=utc) for time, index in ends)
    figures = {
        "samples": f"{digest.samples:,}",
        "sensors": f"{digest.model.p:,}",
        "alarms": f"{digest.raised:,}",
        "of samples in alarm": f"{digest.samples_in_alarm / digest.samples:.1%}",
    }
    tiles = "".join(f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in figures.items())
    return f"<header><div><h1>{escape(title)}</h1><p>{first} to {last}</p></div><dl>{tiles}</dl></header>"


def _section(heading: str, remark: str, body: str) -> str:
    return f'<section><div class="head"><h2>{heading}</h2><p>{remark}</p></div>{body}</section>\n'


def _legend(keys: Mapping[str, str]) -> str:
    return "".join(
        f'<svg class="key" viewBox="0 0 16 10" aria-hidden="true"><path class="{style}" '
        f'd="{"M0,5H16" if style in ("measured", "estimated", "chance") else "M0,0H16V10H0z"}"/></svg>{text}'
        for style, text in keys.items()
    )


def _figure(suspect: CloseUp, utc: bool) -> str:
    what = "attack" if suspect.sensor is None else "reading"
    when = format_time(suspect.raised.time, suspect.raised.index, utc=utc)
    caption = f"{escape(suspect.name)} <span>{what} · alarm at {when}</span>"
    return f"<figure><figcaption>{caption}</figcaption>{charts.close_up(suspect)}</figure>"


def _alarm_table(digest: Digest, utc: bool) -> str:
    alarms = digest.alarms
    if not alarms:
        return _section("Alarms", "", "<p>No alarm was raised.</p>")
    headings = "".join(
        f"<th>{name}</th>" for name in ("What", "Onset", "Raised", "Cleared", "Size", "Evidence")
    )
    rows = "".join(_alarm_row(alarm, utc) for alarm in alarms)
    remark = f"the {len(alarms)} longest of {counted(digest.raised, 'alarm')}" * (len(alarms) < digest.raised)
    return _section(
        "Alarms", remark, f"<table><thead><tr>{headings}</tr></thead><tbody>{rows}</tbody></table>"
    )


def _drift_table(digest: Digest, drift: Mapping[str, float]) -> str:
    noise = dict(zip(digest.model.sensors, np.sqrt(np.diag(digest.model.R)).tolist(), strict=True))
    shares = {name: value / noise[name] if noise[name] else 0.0 for name, value in drift.items() if value}
    if not shares:
        return _section("Drift", "", "<p>No slow change was taken as the new normal.</p>")
    names = sorted(shares, key=lambda name: -abs(shares[name]))[: charts.MOST_ROWS]
    rows = "".join(
        f"<tr><td>{escape(name)}</td><td>{drift[name]:+.3g}</td><td>{shares[name]:+.2f}</td></tr>\n"
        for name in names
    )
    head = "<tr><th>Sensor</th><th>In its units</th><th>In standard deviations of its noise</th></tr>"
    remark = "slow change that was taken as the new normal by the end of the run, largest first"
    return _section(
        "Drift", remark, f'<table class="drift"><thead>{head}</thead><tbody>{rows}</tbody></table>'
    )


def _caution(factors: Mapping[str, float]) -> str:
    names = sorted(factors, key=lambda name: -factors[name])[: charts.MOST_ROWS]
    listed = ", ".join(f"{name} {factors[name]:.1f}" for name in names)
    text = f"To be seen, an attack may have to be so many times larger than after the fit: {listed}."
    return _section("Caution", "the quiet feed strayed more than the training log", f"<p>{escape(text)}</p>")


def _alarm_row(alarm: Alarm, utc: bool) -> str:
    raised, cleared = alarm.raised, alarm.cleared
    latest = cleared or raised
    evidence = max(raised.evidence or 0, latest.evidence or 0)
    cells = [
        event_subject(raised),
        format_time(raised.onset_time, raised.onset, utc=utc),
        format_time(raised.time, raised.index, utc=utc),
        format_time(cleared.time, cleared.index, utc=utc) if cleared else "still open",
        "" if latest.size is None else f"{latest.size:+.3g}",
        f"{evidence:.3g}" if evidence else "",
    ]
    return "<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in cells) + "</tr>\n"
