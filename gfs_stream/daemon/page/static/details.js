// The card for one node: the one under the pointer, or else the one searched for.
// A click or a search also picks the node, and a pin stays on it.

import { amount, byId, clamp, element, plusMinus, withUnit } from "./dom.js";
import { MARKS, marksOf } from "./marks.js";

const REACH = 16;
const DRAG = 6;

export class Details {
  #camera;
  #network;
  #frame;
  #radius;
  #pointer = null;
  #pinned = null;

  constructor(surface, camera, pick) {
    this.#camera = camera;
    const point = (place) => {
      this.#pointer = place;
      this.#update();
    };
    for (const type of ["pointermove", "pointerdown"]) {
      surface.addEventListener(type, (event) => point([event.offsetX, event.offsetY]));
    }
    surface.addEventListener("pointercancel", () => point(null));
    // A finger leaves as soon as it lifts, and its card should stay.
    surface.addEventListener("pointerleave", (event) => {
      if (event.pointerType !== "touch") point(null);
    });
    let pressed = [0, 0];
    surface.addEventListener("pointerdown", (event) => (pressed = [event.clientX, event.clientY]));
    surface.addEventListener("click", ({ clientX, clientY }) => {
      if (!this.#frame || Math.hypot(clientX - pressed[0], clientY - pressed[1]) > DRAG) return;
      const node = this.#pointedAt(camera.view);
      if (node >= 0) pick(this.#frame.ids[node]);
    });
    byId("find").oninput = () => {
      const node = this.#frame ? this.#sought() : -1;
      if (node >= 0) camera.lookAt(...this.#frame.points.subarray(2 * node, 2 * node + 2));
      point(null);
      // The daemon also knows the nodes that are not drawn.
      if (byId("find").value) pick(this.#frame?.ids[node] ?? byId("find").value);
    };
  }

  pin(id) {
    if (id === this.#pinned) return;
    this.#pinned = id;
    this.#update();
  }

  show(network, frame, radius) {
    this.#network = network;
    this.#frame = frame;
    this.#radius = radius;
    this.#update();
  }

  #sought() {
    const field = byId("find");
    const { ids } = this.#frame;
    const part = field.value.toLowerCase();
    let node = ids.indexOf(field.value);
    if (node < 0 && part) node = ids.findIndex((id) => id.toLowerCase().includes(part));
    field.setAttribute("aria-invalid", node < 0 && part !== "");
    return node;
  }

  #pointedAt({ scale, left, top }) {
    if (!this.#pointer) return -1;
    const { points } = this.#frame;
    const x = (this.#pointer[0] - left) / scale;
    const y = (this.#pointer[1] - top) / scale;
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
    const view = this.#camera.view;
    const card = byId("details");
    this.#encircle(byId("pin"), this.#frame.ids.indexOf(this.#pinned), view);
    let node = this.#pointedAt(view);
    if (node < 0) node = this.#sought();
    const [x, y] = this.#encircle(byId("halo"), node, view);
    card.hidden = node < 0;
    if (node < 0) return;

    card.replaceChildren(element("h3", this.#frame.ids[node]), ...this.#facts(node));
    const gap = this.#radius + 14;
    const { offsetWidth: width, offsetHeight: height } = card;
    const left = clamp(x - width / 2, 0, view.width - width);
    const top = clamp(y < height + gap ? y + gap : y - gap - height, 0, view.height - height);
    Object.assign(card.style, { left: `${left}px`, top: `${top}px` });
  }

  /** Returns where the node is. */
  #encircle(ring, node, { left, top, scale }) {
    const { points } = this.#frame;
    const x = left + scale * points[2 * node];
    const y = top + scale * points[2 * node + 1];
    ring.hidden = node < 0;
    Object.assign(ring.style, { left: `${x}px`, top: `${y}px`, width: `${2 * this.#radius + 14}px` });
    return [x, y];
  }

  #facts(node) {
    const { field, states, unplaced, unit } = this.#frame;
    const { bits } = this.#network;
    const marks = marksOf(this.#network).filter((name) => states[node] & bits[name]);
    const state = marks.map((name) => MARKS[name].label.toLowerCase()).join(", ");
    const facts = [["State", state || "not selected"]];
    const std = field?.std[node];
    if (field) facts.push(["Value", withUnit(amount(field.values[node], this.#frame, std), unit)]);
    if (std >= 0) facts.push(["95% band", withUnit(plusMinus(std, this.#frame), unit)]);
    if (unplaced[node]) facts.push(["Position", "unknown"]);
    return facts.map(([name, value]) => element("p", element("span", name), value));
  }
}
