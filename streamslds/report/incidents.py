"""The report's first part: each incident with its reason, its suspects, their pictures and its alarms."""

from collections.abc import Mapping, Sequence

from streamslds.alarms import wording
from streamslds.alarms.incidents import Suspect
from streamslds.alarms.witnesses import witnesses
from streamslds.model import Model
from streamslds.report import charts
from streamslds.report.charts import escape
from streamslds.report.digest import Digest
from streamslds.report.markup import legend, section, table, unbroken
from streamslds.report.stories import CLOSE_UPS, Alarm, CloseUp, Story
from streamslds.support.text import counted, format_time

_UNFOLDED = 3  # an incident with no more alarms than this shows them without a click


def incidents_section(digest: Digest, utc: bool) -> str:
    """Return the section, for a digest that has finished."""
    if not digest.stories:
        return section("Incidents", "", "<p>No alarm was raised.</p>")
    keys = {"measured": "measured", "estimated": "cleaned", "band": "expected ± 2 sd", "during": "in alarm"}
    remark = legend(keys)
    if len(digest.stories) < digest.incident_count:
        remark = f"the {len(digest.stories)} gravest and longest of {digest.incident_count:,}{remark}"
    vouching = witnesses(digest.model)
    return section(
        "Incidents", remark, "".join(_article(story, digest, vouching, utc) for story in digest.stories)
    )


def _article(story: Story, digest: Digest, vouching: Mapping[str, Sequence[str]], utc: bool) -> str:
    incident = story.incident
    now = digest.overview.stop - 1
    start = unbroken(format_time(incident.start_time, incident.start, utc=utc))
    end = unbroken(format_time(incident.end_time, incident.latest, utc=utc))
    span = f"{start} to {end}" if incident.ended else f"since {start}, and still open"
    title = f"Incident {incident.id}: {escape(wording.incident_title(incident, now))}"
    parts = [f'<div class="head"><h3>{title}</h3><p>{span}</p></div>']
    if prime := incident.prime_suspect(now):
        unit = digest.model.info(prime.name).unit
        disagreement = story.disagreements.get(prime.name)
        reason = wording.reason_sentence(prime, disagreement, vouching.get(prime.name, ()), unit)
        parts.append(f'<p class="reason">{escape(reason)}</p>')
    suspects = incident.suspects(now)
    pictures = {close_up.name: close_up for close_up in story.close_ups}
    figures = [
        _figure(rank, suspect, pictures.get(suspect.name), story, digest)
        for rank, suspect in enumerate(suspects[:CLOSE_UPS], 1)
    ]
    parts.append(f'<div class="suspects">{"".join(figures)}</div>')
    if others := [suspect.name for suspect in suspects[CLOSE_UPS : charts.MOST_ROWS]]:
        more = ", and more" if len(suspects) > charts.MOST_ROWS else ""
        parts.append(f'<p class="others">Then {escape(", ".join(others))}{more}.</p>')
    parts.append(_alarms(story, digest.model, utc))
    return f"<article>{''.join(parts)}</article>\n"


def _figure(rank: int, suspect: Suspect, close_up: CloseUp | None, story: Story, digest: Digest) -> str:
    info = digest.model.info(suspect.name)
    details = [escape(info.description), _size(suspect, digest)]
    if info.priority != "medium":
        details.append(f"{info.priority} priority")
    if close_up and not close_up.is_sensor:
        details.append("the chart is of the estimated attack")
    caption = f"{rank}. {escape(suspect.name)} <span>{' · '.join(filter(None, details))}</span>"
    picture = charts.close_up(close_up, story.alarms) if close_up else ""
    return f"<figure><figcaption>{caption}</figcaption>{picture}</figure>"


def _size(suspect: Suspect, digest: Digest) -> str:
    """Give a suspect's size, with words that say which size it is."""
    model = digest.model
    unit = model.info(suspect.name).unit
    if suspect.kind == "attack" and suspect.open_since is not None:
        present = float(digest.last_attack[model.inputs.index(suspect.name)])
        return f"{unbroken(wording.size_text(present, unit))} at the end of the run"
    if suspect.size is None:
        return suspect.kind
    which = "of drift" if suspect.kind == "drift" else "overall"
    return f"{unbroken(wording.size_text(suspect.size, unit))} {which}"


def _alarms(story: Story, model: Model, utc: bool) -> str:
    count = story.incident.count
    summary = counted(count, "alarm")
    if len(story.alarms) < count:
        summary = f"The first {len(story.alarms)} of {summary}"
    headings = ("What", "Onset", "Raised", "Cleared", "Size when raised", "Size overall", "Evidence")
    rows = table(headings, [_alarm_cells(alarm, model, utc) for alarm in story.alarms])
    return f"<details{' open' if count <= _UNFOLDED else ''}><summary>{summary}</summary>{rows}</details>"


def _alarm_cells(alarm: Alarm, model: Model, utc: bool) -> list[str]:
    raised = alarm.raised
    cleared = alarm.cleared
    unit = model.info(raised.input).unit
    what = wording.event_subject(raised)
    if raised.channels:
        what += f"; furthest out {wording.some_names(raised.channels)}"
    if cleared and cleared.reason:
        what += f" (cleared: {wording.REASONS[cleared.reason]})"
    evidence = max(raised.evidence or 0, (cleared or raised).evidence or 0)
    return [
        what,
        format_time(raised.onset_time, raised.onset, utc=utc),
        format_time(raised.time, raised.index, utc=utc),
        format_time(cleared.time, cleared.index, utc=utc) if cleared else "still open",
        "" if raised.size is None else wording.size_text(raised.size, unit),
        wording.size_text(cleared.size, unit) if cleared and cleared.size is not None else "",
        f"{evidence:,.{0 if evidence >= 100 else 1}f}" if evidence else "",
    ]
