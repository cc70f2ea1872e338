// The card for one node: the one under the mouse, or else the one that was searched for or tapped.
// A pin stays on the node that is picked.

import { chosen } from "./choices.js";
import { amount, byId, clamp, element, plusMinus, withUnit } from "./dom.js";
import { MARKS, marksOf } from "./marks.js";

const REACH = 16;
const DRAG = 6;

export class Details {
  #camera;
  #network;
  #frame;
  #radius;
  #mouse = null;
  #pinned = null;
  #tapped = null;

  constructor(surface, camera, pick) {
    this.#camera = camera;
    const hover = (place) => {
      this.#mouse = place;
      this.#update();
    };
    // A finger does not hover: after a pinch, another node would be where it had been.
    surface.addEventListener("pointermove", (event) => {
      if (event.pointerType !== "touch") hover([event.offsetX, event.offsetY]);
    });
    surface.addEventListener("pointerleave", () => hover(null));
    byId("find").addEventListener("input", () => hover(null));
    let press;
    surface.addEventListener("pointerdown", (event) => (press = event));
    surface.addEventListener("click", ({ clientX, clientY, offsetX, offsetY }) => {
      if (!this.#frame || Math.hypot(clientX - press.clientX, clientY - press.clientY) > DRAG) return;
      const id = this.#frame.ids[this.#nodeAt([offsetX, offsetY])];
      this.#tapped = press.pointerType === "touch" ? id : null;
      if (id !== undefined) pick(id);
      this.#update();
    });
  }

  pin(id) {
    const isNew = id !== this.#pinned;
    this.#pinned = id;
    this.#update();
    const { subject } = this.#camera;
    if (isNew && subject && !this.#camera.placeOf(subject)) this.#camera.lookAt(...subject);
  }

  show(network, frame, radius) {
    this.#network = network;
    this.#frame = frame;
    this.#radius = radius;
    this.#update();
  }

  #pointOf(node) {
    return node < 0 ? null : this.#frame.points.subarray(2 * node, 2 * node + 2);
  }

  #nodeAt(place) {
    const { scale, left, top } = this.#camera.view;
    const { points } = this.#frame;
    const x = (place[0] - left) / scale;
    const y = (place[1] - top) / scale;
    let nearest = -1;
    let least = (REACH / scale) ** 2;
    for (let node = 0; 2 * node < points.length; node++) {
      const distance = (points[2 * node] - x) ** 2 + (points[2 * node + 1] - y) ** 2;
      if (distance <= least) [nearest, least] = [node, distance];
    }
    return nearest;
  }

  #update() {
    if (!this.#frame) return;
    const card = byId("details");
    const pinned = this.#frame.ids.indexOf(this.#pinned);
    this.#camera.subject = this.#pointOf(pinned);
    this.#encircle(byId("pin"), pinned);
    let node = this.#mouse ? this.#nodeAt(this.#mouse) : -1;
    if (node < 0 && (chosen.sought || this.#tapped === this.#pinned)) node = pinned;
    const place = this.#encircle(byId("halo"), node);
    card.hidden = !place;
    if (!place) return;

    card.replaceChildren(element("h3", this.#frame.ids[node]), ...this.#facts(node));
    const [x, y] = place;
    const view = this.#camera.view;
    const gap = this.#radius + 14;
    const { offsetWidth: width, offsetHeight: height } = card;
    const left = clamp(x - width / 2, 0, view.width - width);
    const top = clamp(y < height + gap ? y + gap : y - gap - height, 0, view.height - height);
    Object.assign(card.style, { left: `${left}px`, top: `${top}px` });
  }

  /** Returns where the node is, or null if it is not in view. */
  #encircle(ring, node) {
    const place = node < 0 ? null : this.#camera.placeOf(this.#pointOf(node));
    ring.hidden = !place;
    if (place) Object.assign(ring.style, { left: `${place[0]}px`, top: `${place[1]}px`, width: `${2 * this.#radius + 14}px` });
    return place;
  }

  #facts(node) {
    const { field, states, unplaced, unit } = this.#frame;
    const { bits, turns } = this.#network;
    const marks = marksOf(this.#network).filter((name) => states[node] & bits[name]);
    const sound = turns ? ["measured", "quiet", "resting"].filter((name) => states[node] & bits[name]) : [];
    const state = [...sound, ...marks.map((name) => MARKS[name].label.toLowerCase())].join(", ");
    const facts = [["State", state || "not selected"]];
    const std = field?.std[node];
    if (field) facts.push(["Value", withUnit(amount(field.values[node], this.#frame, std), unit)]);
    if (std > 0) facts.push(["95% band", withUnit(plusMinus(std, this.#frame), unit)]);
    if (unplaced[node]) facts.push(["Position", "unknown"]);
    return facts.map(([name, value]) => element("p", element("span", name), value));
  }
}
