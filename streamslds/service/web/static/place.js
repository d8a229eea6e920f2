// The address after the #. It holds the screen, the search and the page of each list, so that Back, a bookmark
// and a link sent to a colleague all show the same thing.

import * as format from "./format.js";

const SCREENS = ["history", "alarm", "incident", "stream"];
const DAY = 86400; // seconds

export const current = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

export const screenOf = (place) => SCREENS.find((name) => name in place) ?? "overview";

// Changes the address without a new step in the browser's history. A value of null or "" is taken out.
export function amend(changes) {
  const parameters = new URLSearchParams(location.hash.slice(1));
  for (const [name, value] of Object.entries(changes)) {
    if (value == null || value === "") parameters.delete(name);
    else parameters.set(name, value);
  }
  history.replaceState(null, "", `#${parameters}`);
}

// What the service is asked. It takes the history's two dates as times, of which `until` ends the day `to`.
export function queryOf({ from, to, ...place }) {
  const since = from ? format.startOfDay(from) : NaN;
  const until = to ? format.startOfDay(to, 1) : NaN;
  // While a year is being typed it lies before 1970.
  return { ...place, ...(since >= 0 && { since }), ...(until >= DAY && { until }) };
}
