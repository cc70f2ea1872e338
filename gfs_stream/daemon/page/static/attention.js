// The sensors that need a visit, and why.

import { byId, counted, duration, element, setText, whole } from "./dom.js";

const REASONS = { offset: "off by a steady amount", implausible: "giving implausible values" };
const MOMENT = { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit" };

/** So many ticks as a length of time, if the clock says how long one is. */
export const span = (ticks, { seconds }) => (seconds ? duration(ticks * seconds) : counted(ticks, "tick"));

function since(ticks, { time, seconds, selection }) {
  if (!selection) return "";
  if (!seconds) return ` since tick ${whole(selection.tick - ticks)}`;
  return ` since ${new Date(1000 * (time - ticks * seconds)).toLocaleString([], MOMENT)}`;
}

/** Only a level that has been seen to fall gives days. */
export function daysLeft({ days_left: days }) {
  if (days === null) return "";
  return days < 1 ? "under a day left" : `about ${counted(Math.round(days), "day")} left`;
}

export function complaints(node, { quantities }, frame) {
  const byFault = new Map();
  for (const { quantity, reason, ticks } of node.suspicions) {
    const fault = `${REASONS[reason] ?? reason}${since(ticks, frame)}`;
    byFault.set(fault, [...(byFault.get(fault) ?? []), quantity]);
  }
  const found = [...byFault].map(([fault, names]) =>
    names.length < quantities.length ? `${names.join(", ")} ${fault}` : fault,
  );
  if (node.silent) found.push("silent");
  if (node.low) found.push([`battery ${Math.round(node.battery)}%`, daysLeft(node)].filter(Boolean).join(", "));
  return found.join("; ");
}

export class Attention {
  #ids = "";
  #pick;

  constructor(pick) {
    this.#pick = pick;
  }

  show(network, frame) {
    const list = byId("attention");
    const { count, nodes } = frame.attention;
    list.hidden = !count;
    // A button that was replaced between press and release would get no click.
    const ids = JSON.stringify(nodes.map(({ id }) => id));
    if (ids !== this.#ids) list.replaceChildren(...nodes.map(({ id }) => this.#row(id)), element("li"));
    this.#ids = ids;
    list.querySelectorAll("span").forEach((why, i) => setText(why, complaints(nodes[i], network, frame)));
    setText(list.lastChild, count > nodes.length ? `and ${whole(count - nodes.length)} more` : "");
  }

  #row(id) {
    const button = element("button", element("b", id), element("span"));
    button.onclick = () => this.#pick(id);
    return element("li", button);
  }
}
