// Small helpers for elements, canvases and numbers. Text only ever goes in as text.

export const byId = (id) => document.getElementById(id);

export function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

/** Leaves equal text alone, so that a selection survives and a screen reader stays quiet. */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/**
 * Gives `parent` a child for each of `ids`, in order, and returns them. A child stays with its id,
 * and the one that has the focus is never moved, since that would take the focus from it.
 */
export function childrenFor(parent, ids, make) {
  const old = new Map([...parent.children].map((child) => [child.dataset.id, child]));
  const children = ids.map((id) => old.get(id) ?? make(id));
  if (children.length === old.size && children.every((child, i) => child === parent.children[i])) return children;
  children.forEach((child, i) => (child.dataset.id = ids[i]));
  const kept = children.findIndex((child) => child.contains(document.activeElement));
  for (const child of old.values()) if (child !== children[kept]) child.remove();
  parent.prepend(...children.slice(0, Math.max(kept, 0)));
  parent.append(...children.slice(kept + 1));
  return children;
}

export const themed = (name) =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

export const pixelRatio = () => Math.min(devicePixelRatio, 2);

export const clamp = (value, low, high) => Math.max(low, Math.min(high, value));

/** A cleared context that measures in CSS pixels. */
export function blank(canvas, width = canvas.clientWidth, height = canvas.clientHeight) {
  const ratio = pixelRatio();
  const [across, down] = [width, height].map((side) => Math.max(1, Math.round(side * ratio)));
  if (canvas.width !== across || canvas.height !== down) {
    canvas.width = across;
    canvas.height = down;
  }
  const context = canvas.getContext("2d");
  context.setTransform(ratio, 0, 0, ratio, 0, 0);
  context.clearRect(0, 0, width + 1, height + 1);
  context.font = `11px ${getComputedStyle(canvas).fontFamily}`;
  return context;
}

export function sayEmpty(pen, text, width, height) {
  pen.fillStyle = themed("faint");
  pen.textBaseline = "middle";
  pen.textAlign = "center";
  pen.fillText(text, width / 2, height / 2);
}

export const whole = (count) => count.toLocaleString("en-US");

export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

export const percent = (share) => (Number.isFinite(share) ? `${Math.round(100 * share)}%` : "–");

export const withUnit = (text, unit) => (unit ? `${text} ${unit}` : text);

/** The figure and the note of a `<div><dt><dd><dd></div>`. */
export function showFigure(id, figure, note) {
  const [first, second] = byId(id).querySelectorAll("dd");
  setText(first, figure);
  setText(second, note);
}

/** Three digits, or as many more as it takes to show a difference of `resolution`. */
export function number(value, resolution = 0) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  if (size === 0) return "0";
  const needed = resolution > 0 ? Math.ceil(Math.log10(size / resolution)) + 1 : 3;
  const digits = clamp(needed, 3, 12);
  const text =
    size < 1e-4 || size >= 1e9
      ? Number(value.toPrecision(digits)).toExponential()
      : value.toLocaleString("en-US", { maximumSignificantDigits: digits });
  return text.replace(/^-/, "−");
}

/** The page's only ± is the 95% band, which reaches this many standard deviations each way. */
export const DEVIATIONS = 1.96;

/** A reading. With a target, all have the decimals that show a tenth of it, so that they line up. */
export function amount(value, { precision }, std = 0) {
  const decimals = precision > 0 ? Math.max(0, 1 - Math.floor(Math.log10(precision))) : Infinity;
  if (decimals > 6 || !Number.isFinite(value) || Math.abs(value) >= 1e9) return number(value, std);
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  return value.toLocaleString("en-US", digits).replace(/^-(?=[0.]*$)/, "").replace(/^-/, "−");
}

export const plusMinus = (std, frame) => (std > 0 ? `± ${amount(DEVIATIONS * std, frame)}` : "");

export const range = (bounds, frame) =>
  bounds.map((bound) => amount(bound, frame, (bounds[1] - bounds[0]) / 4)).join(" to ");

/** Keeps the end, where ids tend to differ. */
export function shortened(id, longest) {
  const letters = [...id];
  return letters.length > longest ? `…${letters.slice(1 - longest).join("")}` : id;
}

/** Orders names as a person would, with room2 before room10. */
export const byName = new Intl.Collator("en", { numeric: true }).compare;

export function duration(seconds) {
  if (!Number.isFinite(seconds)) return "–";
  if (seconds < 1) return `${number(seconds * 1000)} ms`;
  if (seconds < 120) return `${number(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  const hours = Math.round(seconds / 3600);
  return hours < 48 ? `${hours} h` : `${Math.round(hours / 24)} days`;
}

/** The least of 1, 2 or 5 times a power of ten that is at least `rough`. */
export function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough * (1 - 1e-9));
}
