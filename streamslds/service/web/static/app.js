// Asks the service every second, draws the screen that the address names, and handles the controls.

import { get, post, Refusal, SignedOut, signOut } from "./api.js";
import { confirmAction } from "./dialog.js";
import { html, show } from "./dom.js";
import * as format from "./format.js";
import * as place from "./place.js";
import * as screens from "./screens.js";

// All in milliseconds.
const PERIOD = 1000; // between requests
const SEARCH_PERIOD = 15000; // between searches of the history that nobody has asked for, as they are costly
const SIGNED_OUT_PERIOD = 30000; // between requests with a password that the service has refused
const STALE = 3 * PERIOD; // an answer older than this is not shown as live when the tab comes back
const HORN_PERIOD = 4000; // between beeps

const FIRST_PAGES = { streams: null, incidents: null, sensors: null, inputs: null };
const NO_INCIDENTS = { items: [], page: 0, size: 1, total: 0 };

const element = (id) => document.getElementById(id);

const view = {
  place: {}, // what the address holds
  visit: 0, // counts the addresses that have been gone to
  cursor: null, // the index of the sample whose values are shown; null for the screen's own choice
  lost: false,
  horn: false,
};
let answer = null; // the last one, with the `screen` that it is for
let heardAt = null; // when it came
let searchedAt = 0;
let requests = 0; // counts them, so that one that has been overtaken is dropped
let timer;
let audio;

async function ask(routine) {
  const screen = place.screenOf(view.place);
  const query = place.queryOf(view.place);
  if (screen === "history" && routine && answer?.screen === "history" && Date.now() - searchedAt < SEARCH_PERIOD) {
    return { ...answer, ...(await get("summary")) };
  }
  searchedAt = Date.now();
  try {
    const found = { screen, ...(await get(screen, query)) };
    const { only } = found.summary;
    return screen === "overview" && only != null ? { screen: "stream", ...(await get("stream", { ...query, stream: only })) } : found;
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    if (screen === "history") return { screen, missing: error.message, incidents: NO_INCIDENTS, ...(await get("summary")) };
    return { screen: "overview", missing: error.message, ...(await get("overview")) };
  }
}

// `routine` says that only time has passed, and the operator has changed nothing.
async function refresh(routine = false) {
  clearTimeout(timer);
  view.place = place.current();
  const request = ++requests;
  let wait = PERIOD;
  try {
    const fresh = await ask(routine);
    if (request !== requests) return;
    answer = fresh;
    heardAt = Date.now();
    view.lost = false;
    draw();
  } catch (error) {
    if (request !== requests) return;
    if (error instanceof SignedOut) {
      showSignedOut();
      wait = SIGNED_OUT_PERIOD;
    } else {
      showLost(error.message);
    }
  }
  timer = setTimeout(() => refresh(true), wait);
}

function showLost(reason) {
  view.lost = true;
  document.body.classList.add("lost");
  document.title = "NOT LIVE · streamslds";
  const since = heardAt ? ` since ${format.clock(heardAt / 1000)}` : "";
  show(element("lost"),
    html("b", {}, `No contact with the service${since}.`),
    ` Alarms may be missing, and nothing below is current (${reason}).`);
  if (answer) draw();
}

// Nothing of the plant stays on the screen for whoever sits down next.
function showSignedOut() {
  answer = null;
  view.lost = true;
  element("dialog").close();
  document.body.classList.remove("lost");
  document.title = "Signed out · streamslds";
  show(element("bar"), html("span", { class: "brand" }, "streamslds"));
  show(element("lost"));
  show(element("spoken"));
  show(element("screen"), screens.signedOut());
}

function draw() {
  const { summary, missing } = answer;
  show(element("bar"), screens.bar(answer, view));
  show(element("screen"),
    screens.attackButtons(answer, view),
    screens[answer.screen](answer, view),
    missing && html("p", { class: "missing" }, `Not found: ${missing}.`));
  if (element("cursor")) element("cursor").value = element("cursor").dataset.row;
  if (view.lost) return;
  document.body.classList.remove("lost");
  show(element("lost"));
  show(element("spoken"), summary.newest && `Incident ${summary.newest.incident} of ${summary.newest.stream} is unacknowledged.`);
  const calling = summary.unacknowledged ? `(${summary.unacknowledged}) ` : "";
  document.title = `${calling}${document.querySelector("h1").textContent} · streamslds`;
}

const focusHeading = () => document.querySelector("h1")?.focus({ preventScroll: true });

function moveCursor(row) {
  const index = answer.trends?.index ?? [];
  const followsNewest = answer.screen === "stream" && row >= index.length - 1;
  const cursor = followsNewest ? null : (index[row] ?? null);
  if (cursor === view.cursor) return;
  view.cursor = cursor;
  draw();
}

function beep() {
  const tone = new OscillatorNode(audio, { frequency: view.lost ? 440 : 880 });
  tone.connect(new GainNode(audio, { gain: 0.2 })).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 0.25);
}

function switchHorn(on) {
  audio ??= new AudioContext(); // a browser allows sound only after a click
  view.horn = on;
  if (on) beep();
}

async function press(button) {
  const { action, targets, attack, list, page } = button.dataset;
  if (action) {
    await confirmAction(action, JSON.parse(targets));
  } else if (attack) {
    const on = button.getAttribute("aria-pressed") === "false";
    await post("attack", { attack, on }).catch((error) => showLost(error.message));
  } else if (list) {
    place.amend({ [list]: page });
  } else if (button.id === "horn") {
    switchHorn(!view.horn);
  } else if (button.id === "zone") {
    format.switchZone();
  } else if (button.id === "sign-out") {
    await leave();
  }
}

// A request that is under way has the old password, and its success would make the browser remember that again.
async function leave() {
  requests += 1;
  clearTimeout(timer);
  view.horn = false;
  await signOut().catch((error) => alert(format.capitalised(`${error.message}.`)));
}

document.addEventListener("click", async ({ target }) => {
  const button = target.closest("#bar button, #screen button");
  if (!button || button.getAttribute("aria-disabled") === "true") return;
  const row = button.closest("tr, article");
  await press(button);
  await refresh();
  // The button may be gone, now that it has done its work.
  if (document.activeElement !== document.body) return;
  if (row?.isConnected) row.querySelector("a").focus();
  else focusHeading();
});

document.addEventListener("input", ({ target }) => {
  if (target.id === "cursor") moveCursor(Number(target.value));
  if (target.dataset.field) {
    place.amend({ ...FIRST_PAGES, [target.dataset.field]: target.value });
    refresh();
  }
});

document.addEventListener("keydown", (event) => {
  if (event.key === "/" && !event.target.matches("input") && element("find")) {
    event.preventDefault();
    element("find").focus();
  }
});

let pointing = false; // whether the cursor is the pointer's, and so goes when that leaves
document.addEventListener("pointermove", ({ target, clientX }) => {
  const box = target.closest?.(".plot")?.getBoundingClientRect();
  if (box) moveCursor(Math.max(0, Math.floor(((clientX - box.left) / box.width) * answer.trends.index.length)));
  else if (pointing && answer) moveCursor(null);
  pointing = Boolean(box);
});

// A hidden tab's timers run late, and a sleeping computer's not at all.
document.addEventListener("visibilitychange", () => {
  if (document.hidden) return;
  if (answer && Date.now() - heardAt > STALE) showLost("this tab was asleep");
  refresh();
});

addEventListener("hashchange", async () => {
  view.visit += 1;
  view.cursor = null;
  await refresh();
  scrollTo(0, 0);
  focusHeading();
});

setInterval(() => {
  if (view.horn && (view.lost || answer.summary.unacknowledged > 0)) beep();
}, HORN_PERIOD);
refresh();
