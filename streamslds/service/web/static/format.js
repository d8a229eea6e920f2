// Numbers and times as text. Every time is in one zone, the browser's or UTC, and says which.

export const NONE = "–";

export const count = (number) => number.toLocaleString("en");

export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export const capitalised = (text) => text[0].toUpperCase() + text.slice(1);

// A number with as many decimals as tell apart values that are `step` apart.
export function number(value, step = Math.abs(value) / 100) {
  if (value == null) return NONE;
  const decimals = step > 0 ? Math.max(0, Math.ceil(-Math.log10(step) - 1e-9)) : 0;
  const text = decimals > 8 || Math.abs(value) >= 1e12 ? value.toExponential(2) : value.toFixed(decimals);
  return Number(text) === 0 ? text.replace("-", "") : text.replace("-", "−");
}

export function signed(value, step) {
  const text = number(value, step);
  return value > 0 && Number(text) !== 0 ? `+${text}` : text;
}

export const withUnit = (text, unit) => (unit && text !== NONE ? `${text} ${unit}` : text);

export const size = (value, unit) => withUnit(signed(value), unit);

export const percent = (share) => (share == null ? NONE : `${Math.round(100 * share)} %`);

export function duration(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  if (whole < 120) return `${whole} s`;
  if (whole < 7200) return `${Math.floor(whole / 60)} min`;
  return whole < 172800 ? `${Math.floor(whole / 3600)} h` : `${Math.floor(whole / 86400)} days`;
}

let inUtc = localStorage.getItem("zone") === "UTC";

export const usesUtc = () => inUtc;

export function switchZone() {
  inUtc = !inUtc;
  localStorage.setItem("zone", inUtc ? "UTC" : "local");
}

// How many minutes the chosen zone is ahead of UTC at a time.
const offset = (seconds) => (inUtc ? 0 : -new Date(1000 * seconds).getTimezoneOffset());

// The chosen zone at a time, such as "UTC" or "UTC+5:30".
export function zone(seconds) {
  const minutes = Math.abs(offset(seconds));
  if (!minutes) return "UTC";
  const sign = offset(seconds) > 0 ? "+" : "−";
  const rest = minutes % 60 ? `:${String(minutes % 60).padStart(2, "0")}` : "";
  return `UTC${sign}${Math.floor(minutes / 60)}${rest}`;
}

const inZone = (seconds) => new Date(1000 * (seconds + 60 * offset(seconds))).toISOString();

const day = (seconds) => inZone(seconds).slice(0, 10);

const timeOfDay = (seconds) => inZone(seconds).slice(11, 19);

// The time at which a date such as "2016-09-13" begins in the chosen zone, or the date some days after it.
export function startOfDay(text, daysLater = 0) {
  const date = new Date(`${text}T00:00${inUtc ? "Z" : ""}`);
  return (inUtc ? date.setUTCDate(date.getUTCDate() + daysLater) : date.setDate(date.getDate() + daysLater)) / 1000;
}

// The date is left out if it is today's.
export function clock(seconds) {
  const time = `${timeOfDay(seconds)} ${zone(seconds)}`;
  return day(seconds) === day(Date.now() / 1000) ? time : `${day(seconds)} ${time}`;
}

// As in the package's other output, small times count from the start of the feed and not from 1970.
export const isDate = (seconds) => seconds >= 1e8 && seconds < 2.5e11;

// A sample's time, which is the plant's.
export function sampleTime(seconds, index) {
  if (seconds == null) return `sample ${count(index)}`;
  return isDate(seconds) ? clock(seconds) : `${Number(seconds.toPrecision(10))} s`;
}

// A sample's time on an axis that covers `span` seconds.
export function tickTime(seconds, index, span) {
  if (seconds == null) return count(index);
  if (!isDate(seconds)) return sampleTime(seconds, index);
  if (span < 3600) return timeOfDay(seconds);
  const minute = timeOfDay(seconds).slice(0, 5);
  return span < 86400 ? minute : `${day(seconds).slice(5)} ${minute}`;
}
