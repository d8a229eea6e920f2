// Single alarms, shelves and the log.

import { html } from "./dom.js";
import * as format from "./format.js";
import { actionButton, empty, link, pager, panel, shelveButton, soft, state, table } from "./parts.js";

const DONE = {
  raised: "Raised",
  cleared: "Cleared",
  acknowledge: "Acknowledged",
  shelve: "Shelved",
  unshelve: "Unshelved",
  accept: "Accepted",
  comment: "Comment",
};

// When an event happened. No sample brings a stale feed's alarm, so its time is not the plant's.
export function eventTime({ kind, time, index }) {
  const text = format.sampleTime(time, index);
  return kind === "stale" ? `${text}, service's clock` : text;
}

export function alarmState(alarm) {
  if (alarm.shelved_until) return `Shelved until ${format.clock(alarm.shelved_until)}`;
  if (alarm.open) return alarm.calling ? "Unacknowledged" : "Acknowledged";
  return alarm.calling ? "Cleared, unacknowledged" : "Cleared";
}

// An alarm that has cleared may be shelved too, as it may chatter.
export const alarmActions = (alarm, { user }, view) =>
  user.operate && html("div", { class: "buttons slots" },
    alarm.calling && actionButton("acknowledge", "Acknowledge", [alarm], view),
    shelveButton(alarm, view),
    alarm.open && alarm.kind !== "stale" && actionButton("accept", "Accept", [alarm], view));

// The size now, or for an alarm that has cleared its size as a whole.
function latestSize({ present_size, clearing, unit }) {
  if (present_size != null) return [format.size(present_size, unit), soft(" now")];
  return clearing?.size != null && [format.size(clearing.size, unit), soft(" overall")];
}

export function alarmsPanel(name, answer, view) {
  const { alarms } = answer;
  const rows = alarms.items.map((alarm) => ({
    attributes: { class: alarm.level, "data-key": alarm.number },
    cells: {
      Alarm: [
        state(alarm, link({ alarm: alarm.number }, alarm.subject)),
        alarm.channels.length > 0 && html("p", { class: "soft" }, `Furthest out: ${alarm.channels.join(", ")}`),
      ],
      "Raised, plant time": eventTime(alarm),
      "Size when raised": alarm.size != null && format.size(alarm.size, alarm.unit),
      Size: latestSize(alarm),
      State: [
        alarm.clearing ? html("span", { class: "when" }, `Cleared ${eventTime(alarm.clearing)}`) : alarmState(alarm),
        alarm.clearing && alarm.calling && html("p", {}, "Unacknowledged"),
        alarm.clearing?.reason && html("p", { class: "soft" }, format.capitalised(alarm.clearing.reason)),
      ],
      Actions: alarm.open && alarmActions(alarm, answer, view),
    },
  }));
  const columns = {
    Alarm: "lead",
    "Raised, plant time": "when",
    "Size when raised": "size labelled",
    Size: "size labelled",
    State: "",
    Actions: "actions",
  };
  return panel("alarms", name, pager("alarms", alarms), rows.length ? table(columns, rows) : empty("They are no longer kept."));
}

export function shelvesPanel({ shelves, user }, view) {
  if (!shelves.total) return null;
  const rows = shelves.items.map((shelf) => ({
    attributes: { "data-key": shelf.number },
    cells: {
      Alarm: state({ level: "shelved" }, link({ alarm: shelf.number }, shelf.subject)),
      Stream: link({ stream: shelf.stream }, shelf.stream),
      Until: format.clock(shelf.until),
      Repeats: format.count(shelf.repeats),
      Actions: user.operate && html("div", { class: "buttons slots" }, actionButton("unshelve", "Unshelve", [shelf], view)),
    },
  }));
  const columns = { Alarm: "lead", Stream: "", Until: "when labelled", Repeats: "repeats labelled", Actions: "actions" };
  return panel("shelves", "Shelved", pager("shelves", shelves), table(columns, rows));
}

function logEntry(entry) {
  let subject = entry.subject;
  if (entry.action && entry.incident) subject = link({ stream: entry.stream, incident: entry.incident }, subject);
  else if (entry.what !== "cleared" && entry.number != null) subject = link({ alarm: entry.number }, subject);
  return html("li", { "data-key": entry.action ? `action ${entry.action}` : entry.number },
    html("time", {}, format.clock(entry.logged)),
    html("div", {},
      html("b", {}, DONE[entry.what] ?? entry.what),
      entry.until && ` until ${format.clock(entry.until)}`,
      entry.subject && [": ", subject],
      entry.by && entry.by !== "page" && soft(" by ", html("bdi", {}, entry.by)),
      !entry.action && entry.kind !== "stale" && html("p", { class: "soft" }, `Plant time ${eventTime(entry)}`),
      entry.reason && html("p", { class: "soft" }, format.capitalised(entry.reason)),
      entry.comment ? html("q", {}, entry.comment) : null));
}

export const logPanel = ({ log }) =>
  panel("log", "Log", soft("by the service's clock"),
    log.length ? html("ol", { tabindex: 0, "aria-label": "Log entries" }, log.map(logEntry)) : empty("Nothing yet."));
