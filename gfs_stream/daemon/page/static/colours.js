// From a node's value to its colour.

import { roundStep, themed } from "./dom.js";

const SHADES = 256;
const MOST_SORTED = 2000;

const channels = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));

export const stops = (quantity) => themed(quantity).split(/\s+/);

/** Three bytes for each shade, and a last three for nodes with no value. */
export function palette(quantity) {
  const colours = stops(quantity).map(channels);
  const bytes = new Uint8Array(3 * (SHADES + 1));
  for (let shade = 0; shade < SHADES; shade++) {
    const place = (shade / SHADES) * (colours.length - 1);
    const from = colours[Math.floor(place)];
    const to = colours[Math.floor(place) + 1];
    bytes.set(from.map((start, i) => start + (to[i] - start) * (place % 1)), 3 * shade);
  }
  bytes.set(channels(themed("blank")), 3 * SHADES);
  return bytes;
}

export function shadeOf(value, range) {
  if (!range || !Number.isFinite(value)) return SHADES;
  const share = (value - range.low) / (range.high - range.low);
  return Math.max(0, Math.min(SHADES - 1, Math.floor(share * SHADES)));
}

/** Round limits for the middle 98% of `values`. The `last` ones stay while they fit fairly well. */
export function rangeOf(values, last) {
  const stride = Math.ceil(values.length / MOST_SORTED);
  const sample = values.filter((value, i) => i % stride === 0 && Number.isFinite(value)).sort();
  if (!sample.length) return null;
  const cut = Math.floor(sample.length / 100);
  let low = sample[cut];
  let high = sample[sample.length - 1 - cut];
  if (high - low <= 1e-9 * Math.abs(high)) {
    const room = Math.abs(high) / 100 || 1;
    low = low === 0 ? 0 : low - room;
    high = high + room;
  }
  if (last) {
    const span = last.high - last.low;
    const inside = low >= last.low - span / 20 && high <= last.high + span / 20;
    if (inside && high - low > 0.6 * span) return last;
  }
  const step = roundStep((high - low) / 12);
  return { low: step * Math.floor(low / step), high: step * Math.ceil(high / step), step };
}
