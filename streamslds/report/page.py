"""The report's HTML. It has no scripts and loads nothing."""

import os
from collections.abc import Mapping

import numpy as np

from streamslds import __version__
from streamslds.alarms.wording import misfit_sentence, size_text
from streamslds.report import charts
from streamslds.report.charts import escape
from streamslds.report.digest import Digest
from streamslds.report.incidents import incidents_section
from streamslds.report.markup import header, legend, section, table, unbroken, write_document
from streamslds.support.text import format_time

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
    misfit: float | None = None,
) -> None:
    """Write the page for a run of at least one sample.

    `utc` marks dates with a Z. `truth` gives the samples in which inputs were really attacked.
    `drift` and `caution` are the monitor's at the end of the run. `misfit` is its `unfamiliar` then, if that
    means that the model no longer fits.
    """
    digest.finish()
    sections = [] if misfit is None else [f'<p class="misfit">{escape(misfit_sentence(misfit))}</p>']
    sections.append(incidents_section(digest, utc))
    sections.append(_timeline(digest, truth or {}))
    if digest.model.m:
        sections.append(_attack_map(digest))
    if drift is not None:
        sections.append(_drift_table(digest, drift))
    if wide := {name: factor for name, factor in (caution or {}).items() if factor >= _BEYOND_CHANCE}:
        sections.append(_caution(wide))
    footer = (
        f"<footer>streamslds {__version__} · model {digest.model.fingerprint[:12]} · score and evidence are "
        "in standard deviations, attacks in each input's own units</footer>"
    )
    write_document(path, title, "\n".join([_header(digest, title, utc), *sections, footer]))


def _header(digest: Digest, title: str, utc: bool) -> str:
    bins = digest.overview
    ends = [(bins.low[0, 0], bins.start), (bins.high[-1, 0], bins.stop - 1)]
    first, last = (
        unbroken(format_time(None if np.isnan(time) else time, index, utc=utc)) for time, index in ends
    )
    figures = {
        "incidents": f"{digest.incident_count:,}",
        "alarms": f"{digest.raised:,}",
        "of samples in alarm": f"{digest.samples_in_alarm / digest.samples:.1%}",
        "samples": f"{digest.samples:,}",
        "sensors": f"{digest.model.p:,}",
    }
    span = f"{first} to {last}, {'in UTC' if utc else 'by the clock of the log'}"
    return header(title, span, figures)


def _timeline(digest: Digest, truth: Mapping[str, range]) -> str:
    keys = {
        "attack": "attack",
        "chance": "its probability",
        "unexplained": "unexplained",
        "fault": "silent or stuck",
        "drift": "drift",
    }
    if truth:
        keys["truth"] = "true attack"
    return section("Alarm timeline", legend(keys), charts.timeline(digest, truth))


def _attack_map(digest: Digest) -> str:
    some = f"the {charts.MOST_ROWS} most suspect inputs" if digest.model.m > charts.MOST_ROWS else ""
    remark = some + legend({"up": "positive", "down": "negative"})
    return section("Estimated attack", remark, charts.attack_map(digest))


def _drift_table(digest: Digest, drift: Mapping[str, float]) -> str:
    model = digest.model
    noise = dict(zip(model.sensors, np.sqrt(np.diag(model.R)).tolist(), strict=True))
    shares = {name: value / noise[name] if noise[name] else 0.0 for name, value in drift.items() if value}
    if not shares:
        return section("Drift", "", "<p>No slow change was taken as the new normal.</p>")
    names = sorted(shares, key=lambda name: -abs(shares[name]))[: charts.MOST_ROWS]
    rows = [[name, size_text(drift[name], model.info(name).unit), f"{shares[name]:+.2f}"] for name in names]
    headings = ("Sensor", "In its units", "In standard deviations of its noise")
    remark = "slow change that was taken as the new normal by the end of the run, largest first"
    return section("Drift", remark, table(headings, rows, "numbers"))


def _caution(factors: Mapping[str, float]) -> str:
    names = sorted(factors, key=lambda name: -factors[name])[: charts.MOST_ROWS]
    listed = ", ".join(f"{name} {factors[name]:.1f}" for name in names)
    text = f"To be seen, an attack may have to be so many times larger than after the fit: {listed}."
    return section("Caution", "the quiet feed strayed more than the training log", f"<p>{escape(text)}</p>")
