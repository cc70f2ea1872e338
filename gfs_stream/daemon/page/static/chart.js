// Lines over the recent fields. The key gives the latest values, or those under the pointer.

import { blank, clamp, element, roundStep, sayEmpty, setText, themed, whole } from "./dom.js";
import { ago, labelTimes } from "./timeline.js";

const FEWEST_SLOTS = 20;
const LOG_FROM_RATIO = 50;
const HIGHEST_PEAK = 3; // times the usual height, in a chart with a limit
const TOP = 10;
const RIGHT = 6;
const BOTTOM = 20;

/** Grid levels from the bottom up, and the height of a value as a share of the whole. */
function axisFor(values, mostLevels, isLinear) {
  const low = Math.min(...values);
  const high = Math.max(...values);
  if (!isLinear && low > 0 && high > LOG_FROM_RATIO * low) {
    const first = Math.floor(Math.log10(low));
    const decades = Math.ceil(Math.log10(high)) - first;
    const stride = Math.ceil(decades / mostLevels);
    const count = Math.ceil(decades / stride);
    return {
      logarithmic: true,
      levels: Array.from({ length: count + 1 }, (_, i) => 10 ** (first + i * stride)),
      share: (value) => (Math.log10(value) - first) / (count * stride),
    };
  }
  const step = roundStep((high || 1) / mostLevels);
  const count = Math.ceil((high || 1) / step);
  return {
    levels: Array.from({ length: count + 1 }, (_, i) => i * step),
    share: (value) => value / (count * step),
  };
}

export class Chart {
  #history = [];
  #seconds = null;
  #pointer = null;
  #card;
  #canvas;
  #series;
  #format;

  /** Each of `series` has the `key` of a record's value, a `label`, a `colour`, and maybe `isLimit`. */
  constructor(card, series, format) {
    this.#card = card;
    this.#series = series;
    this.#format = format;
    const canvas = (this.#canvas = card.querySelector("canvas"));
    for (const { label, colour } of series) {
      const item = element("li", `${label} `, element("b", "–"));
      item.style.setProperty("--series", `var(--${colour})`);
      card.querySelector("ul").append(item);
    }
    canvas.onpointermove = canvas.onpointerleave = (event) => {
      this.#pointer = event.type === "pointermove" ? event.offsetX : null;
      this.show();
    };
    new ResizeObserver(() => this.show()).observe(canvas);
  }

  /** Given the `seconds` that a tick lasts, the axis is labelled with times. */
  show(history = this.#history, seconds = this.#seconds) {
    this.#history = history;
    this.#seconds = seconds;
    const pen = blank(this.#canvas);
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    const values = this.#series.flatMap(({ key }) => history.map((record) => record[key]));
    const known = values.filter(Number.isFinite);
    if (!known.length) {
      sayEmpty(pen, "Nothing to show yet", width, height);
      return this.#showKey([], "");
    }

    const hasLimit = this.#series.some(({ isLimit }) => isLimit);
    const usual = known.sort((a, b) => a - b)[Math.floor(0.9 * known.length)];
    const scaled = hasLimit ? known.map((value) => Math.min(value, HIGHEST_PEAK * usual || value)) : known;
    const axis = axisFor(scaled, clamp(Math.floor(height / 28), 2, 5), hasLimit);
    const labels = axis.levels.map((level) => this.#format(level));
    const left = 8 + Math.max(34, ...labels.map((label) => pen.measureText(label).width));
    const slot = (width - left - RIGHT) / Math.max(history.length - 1, FEWEST_SLOTS);
    const x = (index) => left + slot * index;
    const y = (value) => height - BOTTOM - (height - BOTTOM - TOP) * Math.min(1, axis.share(value));

    pen.textAlign = "right";
    pen.textBaseline = "middle";
    axis.levels.forEach((level, i) => {
      pen.fillStyle = themed("line");
      pen.fillRect(left, Math.round(y(level)), width - left - RIGHT, 1);
      pen.fillStyle = themed("faint");
      pen.fillText(labels[i], left - 8, y(level));
    });
    const age = (index) => seconds * (history.at(-1).tick - history[index].tick);
    const last = history.length - 1;
    if (seconds) labelTimes(pen, x(0), x(last), age(0), height);
    else this.#labelTicks(pen, x, slot, width, height);
    for (const series of [...this.#series].reverse()) this.#drawLine(pen, series, x, y);

    if (this.#pointer === null) {
      // A truth or an audit may still be on its way for the very last field.
      const note = [seconds ? "" : "by tick", axis.logarithmic ? "log scale" : ""].filter(Boolean).join(", ");
      return this.#showKey(history.slice(hasLimit ? -1 : -2), note);
    }
    const index = clamp(Math.round((this.#pointer - left) / slot), 0, history.length - 1);
    pen.fillStyle = themed("faint");
    pen.fillRect(Math.round(x(index)), TOP, 1, height - TOP - BOTTOM);
    this.#showKey([history[index]], seconds ? ago(0, age(index)) : `tick ${whole(history[index].tick)}`);
  }

  #labelTicks(pen, x, slot, width, height) {
    const room = pen.measureText(whole(this.#history.at(-1).tick)).width;
    const step = Math.max(1, roundStep((room + 36) / Math.max(slot, 0.01)));
    let lastStep = Math.ceil(this.#history[0].tick / step) - 1;
    let free = 0;
    pen.textAlign = "center";
    this.#history.forEach(({ tick }, index) => {
      const crossed = Math.floor(tick / step) !== lastStep;
      lastStep = Math.floor(tick / step);
      if (!crossed || x(index) < free || x(index) + room / 2 > width) return;
      pen.fillText(whole(tick), x(index), height - 6);
      free = x(index) + room + 12;
    });
  }

  #drawLine(pen, { key, colour, isLimit }, x, y) {
    const values = this.#history.map((record) => record[key]);
    pen.strokeStyle = pen.fillStyle = themed(colour);
    pen.lineWidth = 1.5;
    pen.lineJoin = "round";
    const line = new Path2D();
    const dots = new Path2D();
    values.forEach((value, index) => {
      if (!Number.isFinite(value)) return;
      const starts = !Number.isFinite(values[index - 1]);
      line[starts ? "moveTo" : "lineTo"](x(index), y(value));
      const last = index === values.length - 1;
      if (!isLimit && (last || (starts && values[index + 1] === null))) {
        dots.moveTo(x(index), y(value));
        dots.arc(x(index), y(value), last ? 3 : 1.5, 0, 2 * Math.PI);
      }
    });
    pen.setLineDash(isLimit ? [5, 4] : []);
    pen.stroke(line);
    pen.setLineDash([]);
    pen.fill(dots);
  }

  #showKey(records, note) {
    setText(this.#card.querySelector("small"), note);
    this.#card.querySelector("small").classList.toggle("pointed", this.#pointer !== null);
    this.#card.querySelectorAll("b").forEach((figure, i) => {
      const { key } = this.#series[i];
      figure.parentNode.hidden = !this.#history.some((record) => Number.isFinite(record[key]));
      const values = records.map((record) => record[key]);
      setText(figure, this.#format(values.findLast(Number.isFinite)));
    });
  }
}
