// The small parts that every screen is made of. `view` holds what the operator has chosen, and whether the
// service is lost.

import { html } from "./dom.js";
import * as format from "./format.js";

export const PRIORITIES = { attack: 1, unexplained: 2, fault: 3 };
const LETTERS = { returned: "C", notice: "i", shelved: "S", unknown: "?" };

export const link = (place, ...children) => html("a", { href: `#${new URLSearchParams(place)}` }, children);

export const download = (label, href) => html("a", { class: "button", href, download: true }, label);

export const empty = (text) => html("p", { class: "empty" }, text);

export const soft = (...children) => html("span", { class: "soft" }, children);

// A priority has a shape and a number as well as a colour. It blinks while it is `calling` for attention.
export function mark(level, calling) {
  const priority = PRIORITIES[level];
  const label = priority ? { role: "img", "aria-label": `Priority ${priority}` } : { "aria-hidden": "true" };
  return html("span", { class: `mark ${level}${calling ? " calling" : ""}`, ...label }, priority ?? LETTERS[level]);
}

export const state = ({ level, calling }, ...children) => html("span", { class: "state" }, mark(level, calling), children);

export const heading = (text) => html("h1", { tabindex: -1 }, text);

export const title = (...children) => html("div", { class: "title", "data-key": "title" }, children);

export const panel = (key, name, tools, ...content) =>
  html("section", { class: key, "data-key": key, "aria-label": name },
    html("div", { class: "head" }, html("h2", {}, name), tools),
    content);

// `columns` maps each heading to its cells' class. A row has its `attributes`, and `cells` by heading.
export function table(columns, rows) {
  const headings = Object.keys(columns);
  const row = ({ attributes, cells }) =>
    html("tr", attributes, headings.map((name) => html("td", { class: columns[name], "data-label": name }, cells[name])));
  return html("table", {},
    html("thead", {}, html("tr", {}, headings.map((name) => html("th", { scope: "col" }, name)))),
    html("tbody", {}, rows.map(row)));
}

// Pairs of a name and a value. An entry that is no pair is left out.
export const facts = (entries) =>
  html("dl", {}, entries.filter(Array.isArray).map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value))));

// The buttons at the ends stay focusable, so that the keyboard does not lose its place.
export function pager(list, { page, size, total }) {
  if (total <= size) return null;
  const button = (label, to) =>
    html("button", { "data-list": list, "data-page": to, "aria-disabled": String(to < 0 || to * size >= total) }, label);
  const first = format.count(page * size + 1);
  const last = format.count(Math.min(total, (page + 1) * size));
  return html("nav", { class: "pager", "aria-label": `Pages of ${list}` },
    html("span", {}, `${first}–${last} of ${format.count(total)}`),
    button("Previous", page - 1),
    button("Next", page + 1));
}

// A box whose text is kept in the address under `name`. It is made anew at each visit, to show that text.
export const field = (name, view, attributes) =>
  html("input", { id: name, "data-field": name, "data-key": `${name} ${view.visit}`, value: view.place[name], ...attributes });

export const search = (what, view) =>
  field("find", view, { type: "search", placeholder: `Find ${what}`, "aria-label": `Find ${what}`, "aria-keyshortcuts": "/" });

// Opens the dialog for an action on some `targets`: alarms, which have a number, or incidents, which have an id.
export function actionButton(action, label, targets, view) {
  const named = targets.map(({ number, id, stream, subject }) => (id ? { id, stream, subject } : { number, stream, subject }));
  const attributes = { "data-key": action, "data-action": action, "data-targets": JSON.stringify(named) };
  return html("button", { class: label === "Acknowledge" && "main", disabled: view.lost, ...attributes }, label);
}

export const shelveButton = (target, view) =>
  target.shelved_until ? actionButton("unshelve", "Unshelve", [target], view) : actionButton("shelve", "Shelve", [target], view);
