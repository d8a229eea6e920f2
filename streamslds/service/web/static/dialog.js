// The dialog in which an operator confirms an action on alarms or incidents, with a comment.

import { post, Refusal } from "./api.js";
import { html, show } from "./dom.js";

// Each action's name, and its effect on an alarm and on an incident.
const ACTIONS = {
  acknowledge: {
    label: "Acknowledge",
    alarm: "Records that you have seen it. An alarm stays listed until it clears.",
    incident: "Records that you have seen it, with the alarms that follow from it. It stays listed until it ends, and calls again if something new joins it.",
  },
  shelve: {
    label: "Shelve",
    alarm: "Stops it calling for attention, also if it clears and returns, until the time is up. It is still recorded, and repeats are counted.",
    incident: "Stops its alarms calling for attention, also if they clear and return, until the time is up. They are still recorded, and repeats are counted.",
  },
  unshelve: {
    label: "Unshelve",
    alarm: "Lets it call for attention again: at once if it is open, even if it had been acknowledged.",
    incident: "Lets its alarms call for attention again: at once those that are open, even if they had been acknowledged.",
  },
  accept: {
    label: "Accept as the new normal",
    alarm:
      "The monitor will take this change as the plant's own, and clear the alarm. If it is an attack, it will no longer be seen " +
      "or taken out of the readings. A silent or stuck sensor is not watched until it reads again. This cannot be undone.",
  },
  comment: { label: "Add comment", incident: "Adds to the incident's record, where a search of the history finds it." },
};

const element = (id) => document.getElementById(id);

const newToken = () => crypto.getRandomValues(new Uint32Array(3)).join("-");

function orderOf(action, targets) {
  const order = { action, comment: element("comment").value };
  if (targets[0].id) order.incidents = targets.map(({ stream, id }) => ({ stream, id }));
  else order.numbers = targets.map((alarm) => alarm.number);
  if (action === "shelve") order.seconds = Number(element("seconds").value);
  return order;
}

// `targets` are alarms, which have a number, or incidents, which have an id. Resolves when the dialog closes.
export function confirmAction(action, targets) {
  const { label, ...effects } = ACTIONS[action];
  const named = ({ stream, id, subject }) => html("li", {}, html("bdi", {}, stream), id ? `, incident ${id}: ` : ": ", html("b", {}, subject));
  element("form").reset();
  show(element("dialog-title"), label);
  show(element("dialog-alarms"), targets.map(named));
  show(element("dialog-effect"), targets[0].id ? effects.incident : effects.alarm);
  show(element("confirm"), label);
  show(element("refusal"));
  element("comment").required = action === "comment";
  element("duration").hidden = action !== "shelve";
  element("cancel").onclick = () => element("dialog").close();

  // The same order keeps its token, so it is done only once though an answer was lost. A changed one is a new action.
  let lastTry = null;
  let isOpen = true;
  element("form").onsubmit = async (event) => {
    event.preventDefault();
    const order = orderOf(action, targets);
    const text = JSON.stringify(order);
    if (lastTry?.text !== text) lastTry = { text, token: newToken() };
    try {
      await post("act", { ...order, token: lastTry.token });
      if (isOpen) element("dialog").close();
    } catch (error) {
      const message = error instanceof Refusal ? `Refused: ${error.message}.` : `Not confirmed: ${error.message}. It is safe to try again.`;
      if (isOpen) show(element("refusal"), message);
    }
  };
  element("dialog").showModal();
  return new Promise((resolve) => {
    element("dialog").onclose = () => {
      isOpen = false;
      resolve();
    };
  });
}
