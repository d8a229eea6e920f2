// The bar and the screens: all streams, one stream, one incident, one alarm, and the history. Each is a function
// of the service's answer and of `view`, which holds what the operator has chosen and whether the service is lost.

import { alarmActions, alarmsPanel, alarmState, eventTime, logPanel, shelvesPanel } from "./alarms.js";
import { address, home } from "./api.js";
import { html } from "./dom.js";
import * as format from "./format.js";
import { endOf, incidentActions, incidentsPanel, incidentState, priorityTag, startOf, suspectsPanel } from "./incidents.js";
import { download, empty, facts, field, heading, link, pager, panel, PRIORITIES, search, soft, state, table, title } from "./parts.js";
import { queryOf } from "./place.js";
import { actuatorTrend, inputTrends, sensorTrend } from "./trends.js";

export function bar({ summary, user, now }, view) {
  const figure = (number, level, ...label) =>
    html("span", { class: number ? `figure ${level}` : "figure nil" },
      html("b", {}, view.lost ? "?" : format.count(number)), " ", html("span", {}, label));
  const ofAll = html("span", { class: "wide" }, `of ${format.count(summary.streams)} streams `);
  return [
    html("a", { class: "brand", href: "#" }, "streamslds"),
    html("a", { class: "figures", href: "#" },
      figure(summary.unacknowledged, summary.worst_unacknowledged, "unacknowledged"),
      summary.only == null && figure(summary.abnormal, summary.worst, ofAll, "abnormal"),
      figure(summary.shelved, "shelved", "shelved")),
    html("span", { class: "status" },
      html("a", { class: "button", href: "#history" }, "History"),
      html("button", { id: "zone", "aria-pressed": String(format.usesUtc()), title: "Show times in UTC" }, "UTC"),
      html("button", { id: "horn", "aria-pressed": String(view.horn) }, "Sound"),
      user.name != null && [
        html("span", { class: "user" }, user.name, !user.operate && " (read only)"),
        html("button", { id: "sign-out" }, "Sign out"),
      ]),
    html("span", { id: "contact" }, view.lost ? "Not live" : `Live ${format.clock(now)}`),
  ];
}

export const attackButtons = ({ attacks, user }, view) =>
  Object.keys(attacks).length > 0 && html("section", { class: "simulator", "data-key": "simulator", "aria-label": "Simulator" },
    html("h2", {}, "Attack the simulated plant"),
    Object.entries(attacks).map(([label, on]) =>
      html("button", { "data-attack": label, "aria-pressed": String(on), disabled: view.lost || !user.operate }, label)));

export const signedOut = () => [
  title(heading("Signed out")),
  html("p", {}, "The service is running, but this page no longer shows its alarms."),
  html("p", {}, html("a", { class: "button", href: home }, "Sign in")),
];

function streamState(stream, view) {
  // What was calm when the service was last heard is not known to be so now.
  if (view.lost && !PRIORITIES[stream.level]) return state({ level: "unknown" }, "Unknown");
  return state(stream, html("span", {}, stream.state, stream.open_alarms > 1 && soft(` and ${stream.open_alarms - 1} more`)));
}

function sourceState({ source }, view) {
  if (view.lost) return "unknown";
  if (!source) return "direct";
  const connection = `${source.address}, ${source.connected ? "connected" : "disconnected"}`;
  return source.detail ? `${connection}: ${source.detail}` : connection;
}

function lastSample({ samples, quiet_for }, view) {
  if (view.lost) return "unknown";
  return samples ? `${format.duration(quiet_for)} ago` : "none yet";
}

// The trends, beside the log. `none` says why there may be no readings.
function trendsAndLog(answer, view, none) {
  const { trends } = answer;
  const { index, time, sensors, inputs, actuators = [] } = trends;
  if (!index.length) return [panel("sensors", "Readings", null, empty(none)), logPanel(answer)];
  const chosen = view.cursor ?? answer.alarm?.index ?? (answer.incident?.end != null ? answer.incident.start : null);
  const cursor = chosen == null || chosen < index[0] || chosen > index.at(-1) ? null : index.findIndex((sample) => sample >= chosen);
  const row = cursor ?? index.length - 1;
  const when = format.sampleTime(time[row], index[row]);
  const isLong = view.place.find || sensors.total > sensors.size || inputs.total > inputs.size;
  const tools = [
    isLong && search("a sensor or an input", view),
    pager("sensors", sensors),
    html("label", { class: "scrub" }, `Values at ${when}`,
      html("input", { id: "cursor", type: "range", max: index.length - 1, "data-row": row, "aria-valuetext": when })),
  ];
  const charts = [
    ...actuators.map((actuator) => actuatorTrend(actuator, trends, cursor)),
    ...sensors.items.map((sensor) => sensorTrend(sensor, trends, cursor)),
  ];
  return html("div", { class: "trends", "data-key": "trends" },
    panel("sensors", "Readings", tools, charts.length ? html("div", { class: "charts" }, charts) : empty("No sensor matches.")),
    html("div", { class: "side" },
      panel("inputs", "Probability of attack", pager("inputs", inputs), inputs.total ? inputTrends(trends, cursor) : empty("No inputs to show.")),
      logPanel(answer)));
}

export function overview(answer, view) {
  const rows = answer.streams.items.map((stream) => ({
    attributes: { "data-key": stream.name },
    cells: {
      Stream: link({ stream: stream.name }, stream.name),
      State: streamState(stream, view),
      "Last sample": lastSample(stream, view),
      Samples: format.count(stream.samples),
      Source: sourceState(stream, view),
    },
  }));
  const columns = { Stream: "lead", State: "", "Last sample": "when", Samples: "wide", Source: "wide soft" };
  const none = view.place.find ? "No incident matches." : "None is open or unacknowledged.";
  return [
    title(heading("All streams"), search("a stream or an incident", view)),
    incidentsPanel("Incidents", none, answer, view),
    shelvesPanel(answer, view),
    panel("streams", "Streams, worst first", pager("streams", answer.streams), rows.length ? table(columns, rows) : empty("No stream matches.")),
  ];
}

export function stream(answer, view) {
  const { stream, summary } = answer;
  const troubles = Object.entries(stream.troubles).map(([name, number]) => [format.capitalised(name.replaceAll("_", " ")), format.count(number)]);
  return [
    title(
      html("div", { class: "named" }, summary.only == null && link({}, "All streams"), heading(stream.name), streamState(stream, view)),
      facts([["Last sample", lastSample(stream, view)], ["Samples", format.count(stream.samples)], ...troubles, ["Source", sourceState(stream, view)]])),
    stream.warnings.map((text) => html("p", { class: "warning" }, text)),
    incidentsPanel("Incidents", "None is open or unacknowledged.", answer, view, link({ history: "", stream: stream.name }, "Earlier ones")),
    answer.alarms.total > 0 && alarmsPanel("Open alarms", answer, view),
    shelvesPanel(answer, view),
    trendsAndLog(answer, view, "No samples yet."),
  ];
}

export function incident(answer, view) {
  const { incident, trends } = answer;
  const { stream, id } = incident;
  const stride = trends.index[1] - trends.index[0];
  const stored = trends.index.length > 0;
  return [
    title(
      html("div", { class: "named" }, link({ stream }, stream), heading(incident.subject), priorityTag(incident), state(incident, incidentState(incident))),
      incidentActions(incident, answer, view)),
    panel("about", `Incident ${id}`, stored && download("Download CSV", address("incident.csv", { stream, incident: id })),
      html("p", { class: "reason" }, incident.summary),
      facts([
        ["Start, plant time", startOf(incident)],
        ["End, plant time", incident.end == null ? "still open" : endOf(incident)],
        ["Alarms", format.count(incident.alarms)],
        ["Logged, service's clock", format.clock(incident.logged)],
        stored && ["Stored", `${format.counted(trends.index.length, "sample")}${stride > 1 ? `, one in ${stride}` : ""}`],
      ])),
    suspectsPanel(incident),
    trendsAndLog(answer, view, "No readings are stored for this incident. Its alarms may have their own."),
    alarmsPanel("Its alarms", answer, view),
  ];
}

export function alarm(answer, view) {
  const { alarm, complete, trends } = answer;
  const { clearing, stream, unit } = alarm;
  const stored = trends.index.length > 0;
  const clock = alarm.kind === "stale" ? "" : ", plant time";
  return [
    title(
      html("div", { class: "named" },
        link({ stream }, stream),
        alarm.incident != null && link({ stream, incident: alarm.incident }, `Incident ${alarm.incident}`),
        heading(alarm.subject),
        state(alarm, alarmState(alarm))),
      alarmActions(alarm, answer, view)),
    panel("about", `Alarm ${alarm.number}`, stored && download("Download CSV", address("alarm.csv", { alarm: alarm.number })),
      clearing?.reason && html("p", { class: "reason" }, `Cleared: ${clearing.reason}.`),
      facts([
        [`Began${clock}`, eventTime({ kind: alarm.kind, time: alarm.onset_time, index: alarm.onset })],
        [`Raised${clock}`, eventTime(alarm)],
        clearing && [`Cleared${clock}`, eventTime(clearing)],
        alarm.size != null && ["Size when raised", format.size(alarm.size, unit)],
        clearing?.size != null && ["Size overall", format.size(clearing.size, unit)],
        alarm.evidence != null && ["Evidence when raised", `${format.number(alarm.evidence, 0.1)} sd`],
        alarm.channels.length > 0 && ["Furthest out", alarm.channels.join(", ")],
        stored && ["Stored", `${format.counted(trends.index.length, "sample")}${complete ? "" : ", more to come"}`],
      ])),
    trendsAndLog(answer, view, "No readings are stored for this alarm."),
  ];
}

export function history(answer, view) {
  const labelled = (label, name, attributes) => html("label", {}, label, field(name, view, attributes));
  return [
    title(heading("History"), download("Export CSV", address("history.csv", queryOf(view.place)))),
    html("section", { class: "filters", "data-key": "filters", role: "search" },
      labelled("From, plant time", "from", { type: "date" }),
      labelled("To", "to", { type: "date" }),
      (answer.summary.only == null || view.place.stream) && labelled("Stream", "stream", { type: "search", placeholder: "Its whole name" }),
      labelled("Channel", "channel", { type: "search", placeholder: "Its whole name" }),
      labelled("Text", "find", { type: "search", placeholder: "In a name, a reason or a comment", "aria-keyshortcuts": "/" })),
    incidentsPanel(`${format.counted(answer.incidents.total, "incident")}, newest first`, "No incident matches.", answer, view),
  ];
}
