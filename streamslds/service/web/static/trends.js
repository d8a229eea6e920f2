// The trends of sensors and inputs. Each is drawn in a box one unit a sample wide and 100 high, which is
// stretched to fit; labels lie outside that box, so that they keep their size on any screen.

import { html, svg } from "./dom.js";
import * as format from "./format.js";

const STEPS = [1, 2, 5, 10];
const BAND = 2; // standard deviations on either side of the expected reading

// The smallest round step that cuts `range` into no more than `parts`.
function roundStep(range, parts) {
  const unit = 10 ** Math.floor(Math.log10(range / parts));
  return unit * STEPS.find((step) => unit * step >= range / parts);
}

// Round limits, which stay put while the values wander inside them.
function scaleOf(values) {
  const known = values.filter((value) => value != null);
  const least = known.length ? Math.min(...known) : 0;
  const most = known.length ? Math.max(...known) : 0;
  const isFlat = most - least <= 1e-9 * Math.abs(most);
  const margin = isFlat ? Math.abs(most) / 100 || 1 : 0.04 * (most - least);
  const step = roundStep(most - least + 2 * margin, 5);
  // Counted in steps, and rounded outwards to a half.
  const low = Math.floor((2 * (least - margin)) / step) / 2;
  const high = Math.ceil((2 * (most + margin)) / step) / 2;
  const ticks = Array.from({ length: Math.ceil(high) - Math.floor(low) - 1 }, (_, k) => (Math.floor(low) + 1 + k) * step);
  // A wide band may reach far outside the box, which cuts it off.
  const y = (value) => Number(Math.min(Math.max((100 * (high - value / step)) / (high - low), -100), 200).toFixed(1));
  return { step, ticks, y };
}

// The runs of rows, from `start` to before `stop`, in which every one of the series has a value.
function runs(series, start = 0, stop = series[0].length) {
  const found = [[]];
  for (let k = start; k < stop; k++) {
    if (series.every((values) => values[k] != null)) found.at(-1).push(k);
    else if (found.at(-1).length) found.push([]);
  }
  return found.filter((run) => run.length);
}

const points = (run, values, y) => run.map((k) => `${k + 0.5} ${y(values[k])}`).join("L");

const line = (values, y, start, stop) => runs([values], start, stop).map((run) => `M${points(run, values, y)}`).join("");

// For the lone readings, such as a slow sensor's.
const dots = (values, y) => runs([values]).map((run) => (run.length === 1 ? `M${points(run, values, y)}h0` : "")).join("");

const between = (upper, lower, y, start, stop) =>
  runs([upper, lower], start, stop)
    .map((run) => `M${points(run, upper, y)}L${points([...run].reverse(), lower, y)}Z`)
    .join("");

const across = (row, rows) => `${((100 * (row + 0.5)) / rows).toFixed(2)}%`;

function plot(rows, spans, cursor, ...shapes) {
  const bands = spans.map(({ level, start, stop }) =>
    svg("rect", { class: `band ${level}`, x: start, width: Math.max(stop - start, 0), height: 100 }));
  return [
    svg("svg", { viewBox: `0 0 ${rows} 100`, preserveAspectRatio: "none" }, bands, shapes),
    cursor != null && svg("line", { class: "cursor", x1: across(cursor, rows), x2: across(cursor, rows), y2: "100%" }),
  ];
}

// Ticks belong to samples, so they move along with the trends. A long incident has only every few samples.
function timeAxis({ index, time }) {
  const stride = index[1] - index[0] || 1;
  const every = stride * Math.max(1, roundStep(index.length, 4));
  const isLabelled = (sample, row) => sample % every === 0 && row > 0.07 * index.length && row < 0.93 * index.length;
  const labels = index.map((sample, row) =>
    isLabelled(sample, row) && svg("text", { x: across(row, index.length), y: 13 }, format.tickTime(time[row], sample, time.at(-1) - time[0])));
  return svg("svg", { class: "time-axis", "aria-hidden": "true" }, labels);
}

const value = (label, text, kind) => html("span", { class: `value ${kind}` }, html("span", {}, label), " ", html("b", {}, text));

// One channel's chart, with the `values` at the cursor above it.
function chart(channel, trends, cursor, { scale, label, values, shapes }) {
  const { step, ticks, y } = scale;
  const rows = trends.index.length;
  const labels = ticks.map((tick) => format.number(tick, step));
  const width = 8 + 7 * Math.max(4, ...labels.map((text) => text.length));
  const about = [channel.description, channel.unit].filter(Boolean).join(", ");
  return html("figure", { class: "sensor", "data-key": channel.name },
    html("figcaption", {},
      html("h3", {}, channel.name, about && html("span", { class: "soft" }, ` ${about}`)),
      html("span", { class: "values" }, values)),
    svg("svg", { class: "value-axis", width, "aria-hidden": "true" },
      ticks.map((tick, k) => svg("text", { x: width - 6, y: `${y(tick)}%` }, labels[k]))),
    svg("svg", { class: "plot", role: "img", "aria-label": label },
      plot(rows, channel.spans, cursor, svg("path", { class: "grid", d: ticks.map((tick) => `M0 ${y(tick)}H${rows}`).join("") }), shapes)),
    timeAxis(trends));
}

export function sensorTrend(sensor, trends, cursor) {
  const { readings, cleaned, expected, expected_std, spans, drift } = sensor;
  const scale = scaleOf([...readings, ...cleaned, ...expected]);
  const { y } = scale;
  const precision = scale.step / 50;
  const row = cursor ?? readings.length - 1;
  const forged = spans.filter((span) => span.level === "attack");
  const edge = (side) => expected.map((middle, k) => (middle == null || expected_std[k] == null ? null : middle + side * BAND * expected_std[k]));
  const hasBand = expected.some((middle) => middle != null);
  return chart(sensor, trends, cursor, {
    scale,
    label: `Readings of ${sensor.name}, against what they should be`,
    values: [
      value("reading", format.number(readings[row], precision), "of-reading"),
      value("cleaned", format.number(cleaned[row], precision), "of-cleaned"),
      hasBand && value("expected", format.number(expected[row], precision), "of-expected"),
      drift ? value("drift", format.signed(drift, precision), "of-drift") : null,
    ],
    shapes: [
      hasBand && svg("path", { class: "expected", d: between(edge(1), edge(-1), y) }),
      forged.map(({ onset, stop }) => svg("path", { class: "removed", d: between(readings, cleaned, y, onset, stop) })),
      svg("path", { class: "reading", d: line(readings, y) }),
      svg("path", { class: "reading lone", d: dots(readings, y) }),
      forged.map(({ start, stop }) => svg("path", { class: "reading forged", d: line(readings, y, start, stop) })),
      svg("path", { class: "cleaned", d: line(cleaned, y) }),
    ],
  });
}

// An actuator has no reading, so its picture is the attack that is estimated on it.
export function actuatorTrend(actuator, trends, cursor) {
  const { attack } = actuator;
  const scale = scaleOf([0, ...attack]);
  const zero = attack.map(() => 0);
  return chart(actuator, trends, cursor, {
    scale,
    label: `The estimated attack on ${actuator.name}`,
    values: value("estimated attack", format.signed(attack[cursor ?? attack.length - 1], scale.step / 50), "of-cleaned"),
    shapes: [
      svg("path", { class: "removed", d: between(attack, zero, scale.y) }),
      svg("path", { class: "cleaned", d: line(attack, scale.y) }),
    ],
  });
}

export function inputTrends(trends, cursor) {
  const y = (share) => Number((100 - 100 * share).toFixed(1));
  const strips = trends.inputs.items.map(({ name, probability, spans }) => {
    const area = (start, stop) => between(probability, probability.map(() => 0), y, start, stop);
    const attacks = spans.filter((span) => span.level === "attack");
    return html("div", { class: "input", "data-key": name },
      html("h3", {}, name),
      svg("svg", { class: "plot", role: "img", "aria-label": `Probability of an attack on ${name}` },
        plot(probability.length, attacks, cursor,
          svg("path", { class: "chance", d: area() }),
          attacks.map(({ start, stop }) => svg("path", { class: "chance forged", d: area(start, stop) })))),
      html("b", {}, format.percent(probability[cursor ?? probability.length - 1])));
  });
  const { index, time } = trends;
  const ends = [0, -1].map((k) => html("span", {}, format.tickTime(time.at(k), index.at(k), time.at(-1) - time[0])));
  return html("div", { class: "strips" }, strips, html("div", { class: "ends", "aria-hidden": "true" }, ends));
}
