// The card of the sensor that was picked: its facts, and its readings in the band of its estimate.

import { complaints, daysLeft, span } from "./attention.js";
import { blank, byId, element, number, percent, roundStep, sayEmpty, setText, themed, withUnit } from "./dom.js";
import { ago, BELOW, timeline } from "./timeline.js";

const DEVIATIONS = 1.96;
const TOP = 8;

function nextReport({ ticks_to_report: ticks, online, silent }, frame) {
  if (ticks === null) {
    if (!online || silent) return "unknown";
    return frame.steers && frame.commands ? "when asked" : "on its own";
  }
  if (ticks === 0) return "this tick";
  return ticks > 0 ? `in ${span(ticks, frame)}` : `${span(-ticks, frame)} late`;
}

function facts(story, frame) {
  const { value, std, duty, battery, past } = story;
  const amount = (figure) => (figure === null ? "–" : withUnit(number(figure, std), frame.unit));
  const last = past.findLast(({ reading }) => reading !== null);
  return [
    ["Estimate", amount(value), std === null ? "" : `± ${number(DEVIATIONS * std)} (95%)`],
    ["Last reading", amount(last?.reading ?? null), last ? ago(last.time, frame.time) : ""],
    ["Duty", percent(duty), "of ticks"],
    ["Next report", nextReport(story, frame), ""],
    ...(battery === null ? [] : [["Battery", `${Math.round(battery)}%`, daysLeft(story)]]),
  ];
}

/** The unbroken stretches of ticks that have `key`, as lists of their indices. */
function stretches(past, key) {
  const found = [];
  past.forEach((tick, index) => {
    if (tick[key] === null) return;
    if (found.at(-1)?.at(-1) === index - 1) found.at(-1).push(index);
    else found.push([index]);
  });
  return found;
}

export class Story {
  #card = byId("node");
  #canvas = this.#card.querySelector("canvas");
  #story = null;
  #now;

  constructor(pick) {
    this.#card.querySelector("button").onclick = () => pick(null);
    new ResizeObserver(() => this.draw()).observe(this.#canvas);
  }

  show(network, frame, story) {
    const isNew = story?.id !== this.#story?.id;
    [this.#story, this.#now] = [story, frame.time];
    this.#card.hidden = !story;
    byId("hint").hidden = Boolean(story) || !network.count;
    if (!story) return;
    setText(this.#card.querySelector("h2 span"), story.id);
    const troubles = [complaints(story, network, frame), story.online ? "" : "offline"];
    setText(this.#card.querySelector("p"), troubles.filter(Boolean).join("; "));
    const items = facts(story, frame).map(([name, figure, note]) =>
      element("div", element("dt", name), element("dd", figure), element("dd", note)),
    );
    this.#card.querySelector("dl").replaceChildren(...items);
    this.draw();
    // On a phone the card is below the map. Someone who is typing must not lose their place.
    if (isNew && document.activeElement !== byId("find")) this.#card.scrollIntoView({ block: "nearest" });
  }

  draw() {
    if (!this.#story) return;
    const pen = blank(this.#canvas);
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    const { past } = this.#story;
    const edge = (index, side) => past[index].value + side * DEVIATIONS * past[index].std;
    const known = past
      .flatMap(({ value, reading }, i) => (value === null ? [reading] : [reading, edge(i, -1), edge(i, 1)]))
      .filter(Number.isFinite);
    if (!known.length) return sayEmpty(pen, "No readings or estimates on record", width, height);

    const [least, most] = [Math.min(...known), Math.max(...known)];
    const spread = Math.max(most - least, 1e-6 * Math.abs(most)) || 1;
    const [low, high] = [least - spread / 20, least + 1.05 * spread];
    const y = (value) => height - BELOW - ((height - BELOW - TOP) * (value - low)) / (high - low);
    const step = roundStep(spread / Math.max(2, height / 32));
    const first = Math.ceil(low / step);
    const levels = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => step * (first + i));
    const left = 8 + Math.max(26, ...levels.map((level) => pen.measureText(number(level, step)).width));
    [pen.textAlign, pen.textBaseline] = ["right", "middle"];
    for (const level of levels) {
      pen.fillStyle = themed("line");
      pen.fillRect(left, Math.round(y(level)), width - left, 1);
      pen.fillStyle = themed("faint");
      pen.fillText(number(level, step), left - 8, y(level));
    }

    const { x } = timeline(pen, past, this.#now, left, width - 2, height);
    const through = (indices, side) => indices.map((i) => `${x(i)} ${y(edge(i, side))}`).join("L");
    pen.strokeStyle = pen.fillStyle = themed("estimated");
    [pen.globalAlpha, pen.lineWidth, pen.lineJoin] = [0.22, 1.5, "round"];
    for (const indices of stretches(past, "std")) {
      pen.fill(new Path2D(`M${through(indices, 1)}L${through([...indices].reverse(), -1)}`));
    }
    pen.globalAlpha = 1;
    for (const indices of stretches(past, "value")) pen.stroke(new Path2D(`M${through(indices, 0)}`));
    pen.fillStyle = themed("ink");
    for (const index of stretches(past, "reading").flat()) {
      pen.beginPath();
      pen.arc(x(index), y(past[index].reading), 2.4, 0, 2 * Math.PI);
      pen.fill();
    }
  }
}
