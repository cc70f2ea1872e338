// The card for one node: the one under the pointer, or else the one searched for.

import { byId, clamp, element, number } from "./dom.js";
import { MARKS } from "./marks.js";

const REACH = 16;

export class Details {
  #camera;
  #network;
  #frame;
  #radius;
  #pointer = null;

  constructor(surface, camera) {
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
    byId("find").oninput = () => {
      const node = this.#frame ? this.#sought() : -1;
      if (node >= 0) camera.lookAt(...this.#frame.points.subarray(2 * node, 2 * node + 2));
      point(null);
    };
  }

  show(network, frame, radius) {
    [this.#network, this.#frame, this.#radius] = [network, frame, radius];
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
    const [x, y] = [(this.#pointer[0] - left) / scale, (this.#pointer[1] - top) / scale];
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
    const [card, halo] = [byId("details"), byId("halo")];
    let node = this.#pointedAt(view);
    if (node < 0) node = this.#sought();
    card.hidden = halo.hidden = node < 0;
    if (node < 0) return;

    card.replaceChildren(element("h3", this.#frame.ids[node]), ...this.#facts(node));
    const x = view.left + view.scale * this.#frame.points[2 * node];
    const y = view.top + view.scale * this.#frame.points[2 * node + 1];
    const gap = this.#radius + 14;
    const { offsetWidth: width, offsetHeight: height } = card;
    const left = clamp(x - width / 2, 0, view.width - width);
    const top = clamp(y < height + gap ? y + gap : y - gap - height, 0, view.height - height);
    Object.assign(card.style, { left: `${left}px`, top: `${top}px` });
    Object.assign(halo.style, { left: `${x}px`, top: `${y}px`, width: `${2 * this.#radius + 14}px` });
  }

  #facts(node) {
    const { field, states, unplaced } = this.#frame;
    const { bits, unit } = this.#network;
    const marks = Object.keys(MARKS).filter((name) => states[node] & bits[name]);
    const state = marks.map((name) => MARKS[name].label.toLowerCase()).join(", ");
    const facts = [["State", state || "not selected"]];
    const suffix = unit ? ` ${unit}` : "";
    if (field) facts.push(["Estimate", number(field.values[node], field.std[node]) + suffix]);
    if (field?.std[node] >= 0) facts.push(["Uncertainty", `± ${number(field.std[node])}${suffix}`]);
    if (unplaced[node]) facts.push(["Position", "unknown"]);
    return facts.map(([name, value]) => element("p", element("span", name), value));
  }
}
