// Which part of the network is in view, and the gestures that change it.

import { byId, clamp } from "./dom.js";

const MARGIN = 24;
const MOST_ZOOM = 2000;

export class Camera {
  zoom = 1;
  /** The point of the network that the buttons zoom to, while it is in view. */
  subject = null;
  #size = [1, 1];
  #centre = [0.5, 0.5];
  #surface;
  #onMove;

  constructor(surface, onMove) {
    this.#surface = surface;
    this.#onMove = onMove;
    this.#listen();
    byId("zoom-in").onclick = () => this.#step(2);
    byId("zoom-out").onclick = () => this.#step(0.5);
    byId("zoom-fit").onclick = surface.ondblclick = () => this.fit();
  }

  /** The viewer's zoom outlasts a change of nodes. */
  resize(size) {
    this.#size = size;
    this.lookAt(...this.#centre);
  }

  fit() {
    this.zoom = 1;
    this.lookAt(0, 0);
  }

  /** A point (x, y) of the network is drawn at (left + scale·x, top + scale·y). */
  get view() {
    const { clientWidth: width, clientHeight: height } = this.#surface;
    const room = [width, height].map((side, i) => Math.max(1, side - 2 * MARGIN) / this.#size[i]);
    const scale = this.zoom * Math.min(...room, Math.max(width, height));
    const [x, y] = this.#centre;
    return { width, height, scale, left: width / 2 - scale * x, top: height / 2 - scale * y };
  }

  lookAt(...point) {
    this.#centre = this.#size.map((side, i) =>
      this.zoom === 1 ? side / 2 : clamp(point[i], 0, side),
    );
    this.#surface.classList.toggle("zoomed", this.zoom > 1);
    this.#onMove();
  }

  /** Where a point of the network is drawn, or null if it is out of view. */
  placeOf(point) {
    const { width, height, scale, left, top } = this.view;
    const [x, y] = [left + scale * point[0], top + scale * point[1]];
    return x >= 0 && x <= width && y >= 0 && y <= height ? [x, y] : null;
  }

  #step(factor) {
    const centre = this.subject && this.placeOf(this.subject) ? this.subject : this.#centre;
    this.zoom = clamp(this.zoom * factor, 1, MOST_ZOOM);
    this.lookAt(...centre);
  }

  /** Zoom about a place on the screen, and carry it by `shift`. */
  #zoomBy(factor, place, shift = [0, 0]) {
    const before = this.view;
    const middle = [before.width / 2, before.height / 2];
    this.zoom = clamp(this.zoom * factor, 1, MOST_ZOOM);
    const { scale } = this.view;
    this.lookAt(
      ...this.#centre.map((centre, i) => {
        const offset = place[i] - middle[i];
        return centre + offset / before.scale - (offset + shift[i]) / scale;
      }),
    );
  }

  #listen() {
    const surface = this.#surface;
    const fingers = new Map();
    const grip = () => {
      const [first, second = first] = fingers.values();
      return {
        place: first.map((coordinate, i) => (coordinate + second[i]) / 2),
        spread: Math.hypot(first[0] - second[0], first[1] - second[1]) || 1,
      };
    };
    surface.addEventListener("pointerdown", (event) => {
      if (event.button !== 0) return;
      surface.setPointerCapture(event.pointerId);
      fingers.set(event.pointerId, [event.offsetX, event.offsetY]);
    });
    surface.addEventListener("pointermove", (event) => {
      if (!fingers.has(event.pointerId)) return;
      const before = grip();
      fingers.set(event.pointerId, [event.offsetX, event.offsetY]);
      const { place, spread } = grip();
      const shift = place.map((coordinate, i) => coordinate - before.place[i]);
      this.#zoomBy(spread / before.spread, before.place, shift);
    });
    for (const ending of ["pointerup", "pointercancel"]) {
      surface.addEventListener(ending, (event) => fingers.delete(event.pointerId));
    }
    const onWheel = (event) => {
      if (this.zoom === 1 && event.deltaY >= 0) return; // with nothing to zoom out of, the page scrolls
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
      this.#zoomBy(Math.exp(-pixels / 400), [event.offsetX, event.offsetY]);
    };
    surface.addEventListener("wheel", onWheel, { passive: false });
  }
}
