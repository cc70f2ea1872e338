// The axis of time that the charts share, with the latest tick at the right.

import { duration, themed } from "./dom.js";

export const BELOW = 18;
const MOMENT = { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit" };

export const moment = (time) => new Date(1000 * time).toLocaleString([], MOMENT);

/** Until the first tick of a run, nothing says how long ago a time was. */
export const when = (time, { selection, now }) => (selection ? ago(time, now) : moment(time));

/** By the daemon's clock, which may be a simulated one. */
export function ago(time, now) {
  const seconds = Math.round(now - time);
  return seconds > 0 ? `${duration(seconds)} ago` : "just now";
}

/** Labels an axis that covers so many `seconds` from `left` to `right`, as far as there is room. */
export function labelTimes(pen, left, right, seconds, bottom) {
  Object.assign(pen, { fillStyle: themed("faint"), textBaseline: "bottom", textAlign: "right" });
  pen.fillText("latest", right, bottom);
  if (right - left < 110 || !(seconds >= 2)) return;
  pen.textAlign = "left";
  pen.fillText(ago(0, seconds), left, bottom);
  if (right - left < 220) return;
  // The middle label stands at the round figure that it names.
  const unit = [86400, 3600, 60].find((length) => seconds / 2 >= 2 * length) ?? 1;
  const middle = unit * Math.floor(seconds / 2 / unit);
  pen.textAlign = "center";
  pen.fillText(ago(0, middle), right - ((right - left) * middle) / seconds, bottom);
}
