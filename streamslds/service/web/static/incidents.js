// Incidents: in a list, and one's suspects.

import { html } from "./dom.js";
import * as format from "./format.js";
import { actionButton, empty, link, pager, panel, shelveButton, soft, state, table } from "./parts.js";

const FAULTS = ["silent", "stuck"];

export function incidentState({ end, open_alarms, calling, shelved_until }) {
  const course = end != null ? "Ended" : open_alarms ? "Open" : "Cleared for now";
  if (calling) return `${course}, unacknowledged`;
  if (shelved_until) return `${course}, shelved until ${format.clock(shelved_until)}`;
  return end != null ? course : `${course}, acknowledged`;
}

export const startOf = (incident) => format.sampleTime(incident.start_time, incident.start);

export const endOf = (incident) => format.sampleTime(incident.end_time, incident.end);

export const priorityTag = ({ priority }) => priority !== "medium" && html("span", { class: "tag" }, `${priority} priority`);

export const incidentActions = (incident, { user }, view) =>
  user.operate && html("div", { class: "buttons slots" },
    incident.calling && actionButton("acknowledge", "Acknowledge", [incident], view),
    shelveButton(incident, view),
    actionButton("comment", "Comment", [incident], view));

// A suspect's size, with a word that says which size it is.
function sizeOf({ kind, open, size, present_size, unit }) {
  if (present_size != null) return [format.size(present_size, unit), soft(" now")];
  if (size != null) return [format.size(size, unit), soft(open || kind === "drift" ? " when raised" : " overall")];
  return FAULTS.includes(kind) && kind;
}

function listedSuspects({ suspects, suspect_count }) {
  const more = suspect_count - suspects.length;
  return html("ol", { class: "ranked", "aria-label": "Suspects, the likeliest first" },
    suspects.map((suspect) =>
      html("li", { title: suspect.description || null }, html("b", {}, suspect.name), " ", html("span", { class: "size" }, sizeOf(suspect)))),
    more > 0 && html("li", { class: "soft" }, `and ${more} more`));
}

function listedIncident(incident, answer, view) {
  const { stream, id } = incident;
  const span = incident.end == null ? `since ${startOf(incident)}` : `${startOf(incident)} to ${endOf(incident)}`;
  return html("article", { class: `incident ${incident.level}${incident.calling ? " calling" : ""}`, "data-key": incident.number },
    html("div", { class: "story" },
      html("div", { class: "named" },
        html("h3", {}, state(incident, link({ stream, incident: id }, incident.subject))),
        priorityTag(incident),
        !answer.stream && answer.summary.only !== stream && link({ stream }, stream),
        html("span", { class: "course" }, incidentState(incident))),
      html("p", { class: "soft" }, `Incident ${id} · plant time ${span} · ${format.counted(incident.alarms, "alarm")}`),
      html("p", { class: "reason" }, incident.summary),
      listedSuspects(incident)),
    incidentActions(incident, answer, view));
}

// `none` is what to say if there are no incidents.
export function incidentsPanel(name, none, answer, view, ...tools) {
  const { incidents, user } = answer;
  const calling = incidents.items.filter((incident) => incident.calling);
  const all = user.operate && calling.length > 1 && actionButton("acknowledge", `Acknowledge these ${calling.length}`, calling, view);
  const listed = incidents.items.map((incident) => listedIncident(incident, answer, view));
  return panel("incidents", name, [tools, all, pager("incidents", incidents)], listed.length ? listed : empty(view.lost ? "Unknown." : none));
}

export function suspectsPanel({ suspects }) {
  if (!suspects.length) return null;
  const rows = suspects.map((suspect, rank) => ({
    attributes: { "data-key": suspect.name },
    cells: {
      Suspect: [soft(`${rank + 1}. `), html("b", {}, suspect.name), suspect.description && soft(` ${suspect.description}`), " ", priorityTag(suspect)],
      Size: sizeOf(suspect),
      Evidence: suspect.evidence != null && `${format.number(suspect.evidence, suspect.evidence < 100 ? 0.1 : 1)} sd`,
      Why: [suspect.summary, suspect.reason && soft(` Cleared: ${suspect.reason}.`)],
    },
  }));
  const columns = { Suspect: "lead", Size: "size", Evidence: "size labelled", Why: "why" };
  return panel("suspects", `${format.counted(suspects.length, "suspect")}, the likeliest first`, null, table(columns, rows));
}
