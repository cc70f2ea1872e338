// What is wrong with a sensor, in words, and the list of those that need a visit.

import { amount, byId, childrenFor, counted, duration, element, number, setText, whole, withUnit } from "./dom.js";
import { moment } from "./timeline.js";

const REASONS = { offset: "off by a steady amount", implausible: "giving implausible values" };
const NO_BREAK = "\u00a0";

export const isStandIn = ({ state }) => state === "missing" || state === "failing";

export const capitalised = (words) => words.replace(/^./, (first) => first.toUpperCase());

/** A sensor that lacks the quantity, or a run that has made no field yet, is in no state to speak of. */
export const stateOf = ({ state, value }) => (state === "resting" && value === null ? "no value" : state);

/** So many ticks as a length of time, if the clock says how long one is. */
export const span = (ticks, { seconds }) => (seconds ? duration(ticks * seconds) : counted(ticks, "tick"));

/** `ticks` count back from the last field. */
export function since(ticks, { time, seconds, selection, field }) {
  if (!selection) return "";
  const back = ticks + selection.tick - (field ?? selection).tick;
  if (!seconds) return ` since tick ${whole(selection.tick - back)}`;
  return ` since ${moment(time - back * seconds)}`;
}

/** Only a level that has been seen to fall gives days. */
export function daysLeft({ days_left: days }) {
  if (days === null) return "";
  return days < 1 ? "under a day left" : `about ${counted(Math.round(days), "day")} left`;
}

/** The event's own text gives the value at its start as the present one, so it is not used. */
function alarm({ quantity, kind, limit, time, measured }, { quantities }) {
  const { name, unit } = quantities.find(({ name }) => name === quantity) ?? quantities[0];
  const level = withUnit(number(limit), unit).replace(" ", NO_BREAK);
  const source = measured ? "" : ", raised by an estimate";
  return `alarm since ${moment(time)}: ${quantities.length > 1 ? `${name} ` : ""}${kind} ${level}${source}`;
}

function suspicion({ quantity, reason, ticks, reading, implied }, { quantities }, frame) {
  const place = quantities.findIndex(({ name }) => name === quantity);
  const scale = { precision: frame.progress[place].target };
  const figure = (value) =>
    withUnit(amount(value, scale, Math.abs(reading - implied)), quantities[place].unit).replace(" ", NO_BREAK);
  const figures = [
    reading === null ? "" : `it read ${figure(reading)}`,
    implied === null ? "" : `the others implied ${figure(implied)}`,
  ].filter(Boolean);
  return [
    `${quantities.length > 1 ? `${quantity} is ` : ""}${REASONS[reason] ?? reason}${since(ticks, frame)}`,
    figures.join(" when "),
  ];
}

/** One sentence serves for all the quantities that are in the same state for the same cause. */
function doubts({ doubts: all, suspicions }, { quantities }, frame) {
  // A suspicion says more of a failing sensor than its state does.
  const untold = all.filter(
    ({ quantity, state }) => state !== "failing" || !suspicions.some((each) => each.quantity === quantity),
  );
  return [...Map.groupBy(untold, ({ state, cause }) => state + cause).values()].map((same) => {
    const [{ state, cause, ticks }] = same;
    const names = same.length < quantities.length ? `${same.map(({ quantity }) => quantity).join(" and ")} is ` : "";
    return `${names}${state}${since(ticks, frame)}: ${cause}`;
  });
}

const battery = (node) => [`battery ${Math.round(node.battery)}%`, daysLeft(node)].filter(Boolean).join(", ");

/** What is wrong with a sensor, in sentences. It is empty for a sound one. */
export function complaints(node, network, frame) {
  const hasStandIn = node.doubts.some(isStandIn);
  const sentences = [
    ...node.alarms.map((each) => alarm(each, network)),
    ...node.suspicions.flatMap((each) => suspicion(each, network, frame)),
    ...doubts(node, network, frame),
    hasStandIn ? "its value is a stand-in" : node.suspicions.length ? "its readings are still used" : "",
    node.low ? battery(node) : "",
  ];
  return sentences.filter(Boolean).map((words) => `${capitalised(words)}.`).join(" ");
}

/** For the list, in a word or two each: all but the state of the quantity that is shown. */
export function faults(node, { quantities }, frame) {
  const shown = quantities[frame.quantity].name;
  const named = (quantity, words) => (quantity === shown || quantities.length === 1 ? words : `${quantity} ${words}`);
  const others = node.doubts.filter(({ quantity, state }) => quantity !== shown && state !== node.state);
  return [
    ...node.alarms.map(({ quantity, kind }) => named(quantity, kind === "below" ? "too low" : "too high")),
    ...node.suspicions.map(({ quantity, reason }) => named(quantity, reason)),
    ...others.map(({ quantity, state }) => named(quantity, state)),
    ...(node.low ? ["low battery"] : []),
  ];
}

export function toneOf({ alarms, suspicions, doubts, low }) {
  if (alarms.length) return "bad";
  return suspicions.length || doubts.length || low ? "warn" : "";
}

export function showAttention(network, frame, pick) {
  const card = byId("attention");
  const { count, nodes } = frame.attention;
  card.hidden = !nodes.length;
  const newRow = (id) =>
    element("li", Object.assign(element("button", element("b", id), element("span")), { onclick: () => pick(id) }));
  childrenFor(card.firstChild, nodes.map(({ id }) => id), newRow).forEach((row, i) => {
    row.dataset.tone = toneOf(nodes[i]);
    setText(row.querySelector("span"), complaints(nodes[i], network, frame));
  });
  setText(card.lastChild, count > nodes.length ? `and ${whole(count - nodes.length)} more` : "");
}
