// The card of the sensor that was picked: its facts, and its readings in the band of its value.

import { capitalised, complaints, daysLeft, isStandIn, span, stateOf, toneOf } from "./attention.js";
import {
  amount, blank, byId, clamp, DEVIATIONS, element, number, percent, plusMinus, range, roundStep, sayEmpty, setText,
  themed, withUnit,
} from "./dom.js";
import { shareTitle } from "./list.js";
import { BELOW, labelTimes, when } from "./timeline.js";

const TOP = 8;
const CROWD = 150; // more readings than this get smaller dots
const FAR = 4; // times the chart's range
const NEAR_LIMIT = 1; // a limit that is further off is only named
const FEWEST_TO_JUDGE = 4;

function nextReport({ ticks_to_report: ticks, state, control, bounds, last_report: last }, frame) {
  if (state === "missing") return "unknown";
  if (!frame.steers || !frame.commands) return "on its own";
  if (ticks === 0) return last === frame.time ? "just made" : "this tick";
  if (ticks !== null) return ticks > 0 ? `in ${span(ticks, frame)}` : `${span(-ticks, frame)} late`;
  if (bounds || control === "change") return "on change";
  return (control ?? frame.control) === "now" ? "when asked" : "on its own";
}

const readingsOf = ({ logged, past }) => [
  ...logged,
  ...past.filter(({ reading }) => reading !== null).map(({ time, reading }) => [time, reading]),
];

function facts(story, frame) {
  const { value, std, bounds, duty, battery } = story;
  const figure = (reading) => (reading === null ? "–" : withUnit(amount(reading, frame, std), frame.unit));
  const [time, reading] = readingsOf(story).at(-1) ?? [story.last_report, null];
  const band = (spread) => (spread > 0 ? `${plusMinus(spread, frame)} (95%)` : "");
  const own = [isStandIn(story) ? "Stand-in" : "Value", figure(value), band(std)];
  if (story.state === "place") return [own];
  const ahead = story.forecast.at(-1);
  return [
    own,
    ...(ahead ? [[`In ${span(ahead.ticks, frame)}`, figure(ahead.value), band(ahead.std)]] : []),
    ["Last reading", figure(reading), time === null ? "" : when(time, frame)],
    // A node that is silent within its threshold reports next when it leaves this range.
    bounds
      ? ["Known range", range(bounds, frame), "or it would report"]
      : ["Next report", nextReport(story, frame), ""],
    [shareTitle(frame), percent(duty), "of ticks"],
    ...(battery === null ? [] : [["Battery", `${Math.round(battery)}%`, daysLeft(story)]]),
  ];
}

/** What a newcomer would not expect of the figures. */
function remark({ state, value, std, past }, { turns }, frame) {
  if (state === "place") return "It has no sensor, and is estimated from those around it.";
  const reading = past.at(-1)?.reading ?? null;
  if (turns || reading === null || amount(reading, frame, std) === amount(value, frame, std)) return "";
  return "This run has no memory: it fits one smooth field to each tick's readings, so the value differs from the reading.";
}

/** The unbroken stretches of ticks that pass `test`. With `joined`, each begins at the tick before it. */
function stretches(past, test, joined = false) {
  const found = [[]];
  past.forEach((tick, index) => {
    if (!test(tick)) return found.push([]);
    if (joined && !found.at(-1).length && Number.isFinite(past[index - 1]?.value)) found.at(-1).push(past[index - 1]);
    found.at(-1).push(tick);
  });
  return found.filter((ticks) => ticks.length);
}

/** An edge of the 95% band, which cannot reach past the range that the node is known to be in. */
const edge = ({ value, std, bounds }, side) =>
  clamp(value + side * DEVIATIONS * std, ...(bounds ?? [-Infinity, Infinity]));

const limitsOf = (values) => [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];

/** Without the highest and the lowest twentieth. */
function middleOf(values) {
  const cut = Math.ceil(values.length / 20);
  return values.toSorted((a, b) => a - b).slice(cut, -cut);
}

/** A test of whether a reading is near enough to the `trusted` values to be on their scale. */
function nearTo(trusted, { precision }, ranges = FAR) {
  if (trusted.length < FEWEST_TO_JUDGE) return () => true;
  const [low, high] = limitsOf(trusted);
  const room = ranges * Math.max(high - low, precision ?? 0, Math.abs(high) / 100);
  return (reading) => reading >= low - room && reading <= high + room;
}

/** Draws the grid for `values`, and returns where the plot begins and the height of a value. */
function drawGrid(pen, values, width, height) {
  const [least, most] = limitsOf(values);
  const spread = Math.max(most - least, 1e-6 * Math.abs(most)) || 1;
  const low = least - spread / 20;
  const high = least + 1.05 * spread;
  const y = (value) => height - BELOW - (height - BELOW - TOP) * clamp((value - low) / (high - low), 0, 1);
  const step = roundStep(spread / Math.max(2, height / 28));
  const first = Math.ceil(low / step);
  const levels = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => step * (first + i));
  const left = 8 + Math.max(26, ...levels.map((level) => pen.measureText(number(level, step)).width));
  pen.textAlign = "right";
  pen.textBaseline = "middle";
  for (const level of levels) {
    pen.fillStyle = themed("line");
    pen.fillRect(left, Math.round(y(level)), width - left, 1);
    pen.fillStyle = themed("faint");
    pen.fillText(number(level, step), left - 8, y(level));
  }
  return { left, y };
}

export class Story {
  #card = byId("node");
  #canvas = this.#card.querySelector("canvas");
  #story = null;
  #frame;
  #expected = null;
  #opener = null;

  constructor(pick) {
    this.#card.querySelector("button").onclick = () => pick("");
    new ResizeObserver(() => this.draw()).observe(this.#canvas);
  }

  /** The card takes the focus when it has this sensor, and gives it back when it is closed. */
  expect(id) {
    const hasFocus = this.#card.contains(document.activeElement);
    if (id && !hasFocus) this.#opener = document.activeElement;
    if (!id && hasFocus) this.#opener?.focus();
    this.#expected = id;
    this.#takeFocus();
  }

  #takeFocus() {
    if (this.#story?.id !== this.#expected) return;
    this.#expected = null;
    this.#card.focus({ preventScroll: true });
    this.#card.scrollIntoView({ block: "nearest" });
  }

  show(network, frame, story) {
    this.#story = story;
    this.#frame = frame;
    this.#card.hidden = !story;
    byId("hint").hidden = Boolean(story) || !network.count;
    if (!story) return;
    setText(this.#card.querySelector("h2 span"), story.id);
    this.#card.dataset.tone = toneOf(story);
    setText(this.#card.querySelector("h2 small"), capitalised(stateOf(story)));
    setText(this.#card.querySelector("p"), complaints(story, network, frame));
    setText(this.#card.querySelector(".remark"), remark(story, network, frame));
    const items = facts(story, frame).map(([name, figure, note]) =>
      element("div", element("dt", name), element("dd", figure), element("dd", note)),
    );
    this.#card.querySelector("dl").replaceChildren(...items);
    const drawn = {
      reading: story.state !== "place",
      bounds: story.past.some(({ bounds }) => bounds),
      logged: story.logged.length,
      "stand-in": story.past.some(isStandIn),
      forecast: story.forecast.length,
      limit: story.limits.length,
    };
    for (const [name, isDrawn] of Object.entries(drawn)) this.#card.querySelector(`.${name}`).hidden = !isDrawn;
    const limits = story.limits.map(({ kind, level }) => `${kind} ${withUnit(number(level), frame.unit)}`);
    setText(this.#card.querySelector(".limit"), `Alarm ${limits.join(" or ")}`);
    this.draw();
    this.#takeFocus();
  }

  draw() {
    if (!this.#story) return;
    const pen = blank(this.#canvas);
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    const { past, logged, limits, span: wanted } = this.#story;
    const frame = this.#frame;
    const readings = readingsOf(this.#story);
    const last = past.at(-1);
    const ahead = last && frame.seconds ? this.#story.forecast : [];
    const forecast = ahead.map((each) => ({ ...each, time: last.time + each.ticks * frame.seconds }));
    const estimated = [...past, ...forecast].filter(({ value }) => value !== null);
    const line = estimated.map(({ value }) => value);
    const band = estimated.flatMap((tick) => tick.bounds ?? [edge(tick, -1), edge(tick, 1)]).filter(Number.isFinite);
    // A wild reading widens the band for a moment, and the log does not say which were believed.
    const fits = nearTo([...line, ...middleOf(band), ...middleOf(logged.map(([, reading]) => reading))], frame);
    const values = [...line, ...band, ...readings.map(([, reading]) => reading)].filter(fits);
    const beyond = readings.findLast(([, reading]) => !fits(reading));
    const key = this.#card.querySelector(".beyond");
    key.hidden = !beyond;
    setText(key, beyond ? `Off the scale: ${withUnit(number(beyond[1]), frame.unit)}` : "");
    if (!values.length) return sayEmpty(pen, "No readings or estimates on record", width, height);

    const levels = limits.map(({ level }) => level).filter(nearTo(values, frame, NEAR_LIMIT));
    const { left, y } = drawGrid(pen, [...values, ...levels], width, height);
    const now = Math.max(frame.time, last?.time ?? 0);
    const seconds = wanted ?? now - (logged[0]?.[0] ?? past[0].time);
    const future = Math.max(0, (forecast.at(-1)?.time ?? 0) - now);
    const pace = (width - 4 - left) / (seconds + future || 1);
    const x = (time) => Math.max(left, width - 4 - pace * (now + future - time));
    labelTimes(pen, left, x(now), seconds, height);
    const through = (ticks, valueOf) => ticks.map((tick) => `${x(tick.time)} ${y(valueOf(tick))}`).join("L");
    const stroke = (colour, lineWidth, paths, dashes = []) => {
      Object.assign(pen, { strokeStyle: themed(colour), lineWidth, lineJoin: "round" });
      pen.setLineDash(dashes);
      for (const path of paths) pen.stroke(new Path2D(`M${path}`));
    };
    const drawBanded = (colour, parts, dashes) => {
      Object.assign(pen, { fillStyle: themed(colour), globalAlpha: 0.22 });
      for (const ticks of parts) {
        const upper = through(ticks, (tick) => edge(tick, 1));
        const lower = through(ticks.toReversed(), (tick) => edge(tick, -1));
        pen.fill(new Path2D(`M${upper}L${lower}`));
      }
      pen.globalAlpha = 1;
      stroke(colour, 1.5, parts.map((ticks) => through(ticks, ({ value }) => value)), dashes);
    };

    const sound = logged.filter(([, reading]) => fits(reading));
    stroke("blank", 1.5, sound.length ? [sound.map(([time, reading]) => `${x(time)} ${y(reading)}`).join("L")] : []);
    const isKnown = ({ value }) => value !== null;
    drawBanded("estimated", stretches(past, (tick) => isKnown(tick) && !isStandIn(tick), true));
    drawBanded("warn", stretches(past, (tick) => isKnown(tick) && isStandIn(tick), true), [5, 3]);
    if (forecast.length) drawBanded("forecast", stretches([last, ...forecast], isKnown), [2, 3]);
    for (const side of [0, 1]) {
      const parts = stretches(past, ({ bounds }) => bounds);
      stroke("latency", 1, parts.map((ticks) => through(ticks, ({ bounds }) => bounds[side])));
    }
    stroke("bad", 1, levels.map((level) => `${left} ${y(level)}H${width}`), [5, 4]);
    const colours = { ink: themed("ink"), bad: themed("bad") };
    for (const [time, reading] of readings) {
      pen.fillStyle = fits(reading) ? colours.ink : colours.bad;
      pen.beginPath();
      pen.arc(x(time), y(reading), readings.length > CROWD ? 1.2 : 2.4, 0, 2 * Math.PI);
      pen.fill();
    }
  }
}
