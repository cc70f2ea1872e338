// The marks on nodes. Each has a shape of its own, so none depends on colour alone.

import { blank, byId, element, setText, themed, whole } from "./dom.js";

const ring = (pen, x, y, radius) => pen.arc(x, y, radius, 0, 2 * Math.PI);

const polygon = (corners, size, turn) => (pen, x, y, radius) => {
  for (let corner = 0; corner < corners; corner++) {
    const angle = (2 * Math.PI * (corner + turn)) / corners;
    pen.lineTo(x + size * radius * Math.sin(angle), y - size * radius * Math.cos(angle));
  }
  pen.closePath();
};

function cross(pen, x, y, radius) {
  for (const arm of [radius / 2, -radius / 2]) {
    pen.moveTo(x - arm, y - radius / 2);
    pen.lineTo(x + arm, y + radius / 2);
  }
}

// Those with `isDot` are the shape of the node's own dot, and the rest are drawn round it.
export const MARKS = {
  selected: { label: "Selected", colour: "ink", shape: ring, width: 1.3 },
  added: { label: "Just added", colour: "exchange", shape: ring, width: 2.6 },
  removed: { label: "Just removed", colour: "exchange", shape: ring, width: 1.5, dashes: 7 },
  offline: { label: "Offline", colour: "faint", shape: cross, width: 2, isDot: true },
  standIn: { label: "Stand-in", colour: "faint", shape: cross, width: 2, isDot: true },
  place: { label: "Place", colour: "faint", shape: polygon(4, 0.8, 0.5), width: 2, isDot: true },
  audit: { label: "Audit", colour: "ink", shape: polygon(4, 1.35, 0.5), width: 1.3 },
  unsure: { label: "Unsure", colour: "warn", shape: ring, width: 1.8, dashes: 7 },
  silent: { label: "Silent", colour: "warn", shape: polygon(3, 1.6, 0), width: 1.8 },
  missing: { label: "Missing", colour: "warn", shape: polygon(3, 1.6, 0), width: 1.8 },
  wild: { label: "Wild", colour: "bad", shape: polygon(4, 1.65, 0), width: 2.2 },
  failing: { label: "Failing", colour: "warn", shape: polygon(4, 1.65, 0), width: 2.2 },
  suspect: { label: "Suspect", colour: "warn", shape: polygon(6, 1.6, 0), width: 2 },
  alarm: { label: "Alarm", colour: "bad", shape: ring, width: 4, reach: 1.3 },
};

/** With memory a node's state says it all. Without, each tick's comings and goings are the point. */
export const marksOf = ({ turns }) =>
  turns
    ? ["selected", "standIn", "place", "audit", "unsure", "missing", "failing", "suspect", "alarm"]
    : ["selected", "added", "removed", "offline", "place", "audit", "silent", "wild", "alarm"];

/** The mark on a canvas of its own, `side` CSS pixels square, to be copied to each node. */
export function sprite(name, radius, side) {
  const { colour, shape, width, dashes, reach = 1 } = MARKS[name];
  const canvas = element("canvas");
  const pen = blank(canvas, side, side);
  pen.lineJoin = "round";
  if (dashes) pen.setLineDash([1.15, 0.85].map((part) => (part * Math.PI * radius) / dashes));
  shape(pen, side / 2, side / 2, reach * radius);
  const thickness = width * Math.min(1, radius / 4);
  // A rim in the background's colour sets the mark off from the dots under it.
  pen.strokeStyle = themed("card");
  pen.lineWidth = thickness + 1.6;
  pen.globalAlpha = 0.75;
  pen.stroke();
  pen.strokeStyle = themed(colour);
  pen.lineWidth = thickness;
  pen.globalAlpha = 1;
  pen.stroke();
  return canvas;
}

/** Counts each mark, and lets the viewer hide it. */
export class Legend {
  hidden = new Set();
  #buttons = new Map();

  constructor(onChange) {
    for (const [name, { label }] of Object.entries(MARKS)) {
      const button = element("button", element("canvas"), label, element("span"));
      button.dataset.mark = name;
      button.hidden = true;
      button.setAttribute("aria-pressed", true);
      button.onclick = () => {
        if (!this.hidden.delete(name)) this.hidden.add(name);
        button.setAttribute("aria-pressed", !this.hidden.has(name));
        onChange();
      };
      this.#buttons.set(name, button);
    }
    byId("legend").append(...this.#buttons.values());
    this.restyle();
  }

  restyle() {
    for (const [name, button] of this.#buttons) button.firstChild.replaceWith(sprite(name, 6, 22));
  }

  show(network, counts) {
    for (const [name, button] of this.#buttons) {
      // A mark appears when it is first needed, and then stays, so that the legend keeps still.
      button.hidden = !marksOf(network).includes(name) || (button.hidden && !counts[name]);
      setText(button.lastChild, whole(counts[name]));
      button.classList.toggle("none", counts[name] === 0);
    }
  }
}
