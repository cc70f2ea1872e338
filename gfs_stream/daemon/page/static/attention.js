// The sensors that need a visit, and why.

import { amount, byId, childrenFor, counted, duration, element, setText, whole, withUnit } from "./dom.js";

const REASONS = { offset: "off by a steady amount", implausible: "giving implausible values" };
const NO_BREAK = "\u00a0";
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

function suspicion({ quantity, reason, ticks, reading, implied, estimated }, { quantities }, frame) {
  const place = quantities.findIndex(({ name }) => name === quantity);
  const scale = { precision: frame.progress[place].target };
  const figure = (value) =>
    withUnit(amount(value, scale, Math.abs(reading - implied)), quantities[place].unit).replace(" ", NO_BREAK);
  const figures = [
    reading === null ? "" : `it reads ${figure(reading)}`,
    implied === null ? "" : `the others imply ${figure(implied)}`,
  ].filter(Boolean);
  return [
    `${quantities.length > 1 ? `${quantity} is ` : ""}${REASONS[reason] ?? reason}${since(ticks, frame)}`,
    figures.join(", and "),
    estimated ? "its value is estimated from the others" : "its value is its own reading",
  ];
}

const sentence = (words) => `${words[0].toUpperCase()}${words.slice(1)}.`;

/** What is wrong with a sensor, in sentences. It is empty for a sound one. */
export function complaints(node, network, frame) {
  return [
    ...node.suspicions.flatMap((each) => suspicion(each, network, frame)),
    node.online ? "" : "offline",
    node.silent ? "silent: its report is overdue" : "",
    node.low ? [`battery ${Math.round(node.battery)}%`, daysLeft(node)].filter(Boolean).join(", ") : "",
  ].filter(Boolean).map(sentence).join(" ");
}

/** The same in a word or two each, for the list. */
export function faults(node, { quantities }, frame) {
  const shown = quantities[frame.quantity].name;
  const named = node.suspicions.map(({ quantity, reason, estimated }) =>
    quantity === shown ? `${reason} (${estimated ? "value estimated" : "own reading"})` : `${quantity} ${reason}`,
  );
  return [...named, node.online ? "" : "offline", node.silent ? "silent" : "", node.low ? "low battery" : ""]
    .filter(Boolean)
    .join(", ");
}

export function showAttention(network, frame, pick) {
  const card = byId("attention");
  const { count, nodes } = frame.attention;
  card.hidden = !nodes.length;
  const newRow = (id) =>
    element("li", Object.assign(element("button", element("b", id), element("span")), { onclick: () => pick(id) }));
  childrenFor(card.firstChild, nodes.map(({ id }) => id), newRow).forEach((row, i) =>
    setText(row.querySelector("span"), complaints(nodes[i], network, frame)),
  );
  setText(card.lastChild, count > nodes.length ? `and ${whole(count - nodes.length)} more` : "");
}
