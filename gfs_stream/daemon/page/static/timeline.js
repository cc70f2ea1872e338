// The axis that the strip and a sensor's chart share: a slot for each recent tick, the latest last.

import { duration, themed } from "./dom.js";

const FEWEST_SLOTS = 30;
export const BELOW = 18;

/** By the daemon's clock, which may be a simulated one. */
export const ago = (time, now) => (now > time ? `${duration(now - time)} ago` : "now");

/** Labels the axis under `ticks`, and returns a slot's width and the middle of each. */
export function timeline(pen, ticks, now, left, width, height) {
  const slot = (width - left) / Math.max(ticks.length, FEWEST_SLOTS);
  const x = (index) => width - slot * (ticks.length - index - 0.5);
  [pen.fillStyle, pen.textBaseline, pen.textAlign] = [themed("faint"), "bottom", "right"];
  pen.fillText("latest", width, height);
  for (const [index, align] of [[0, "left"], [ticks.length >> 1, "center"]]) {
    pen.textAlign = align;
    if (width - x(index) > 120) pen.fillText(ago(ticks[index].time, now), x(index) - slot / 2, height);
  }
  return { slot, x };
}
