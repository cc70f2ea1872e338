// The network, in layers: the surface; edges, which change only with the view; dots; and marks.

import { Camera } from "./camera.js";
import { palette, rangeOf, shadeOf, stops } from "./colours.js";
import { Details } from "./details.js";
import { blank, byId, clamp, DEVIATIONS, element, number, pixelRatio, roundStep, setText, shortened, themed } from "./dom.js";
import { Dots } from "./dots.js";
import { Legend, MARKS, marksOf, sprite } from "./marks.js";
import { drawSurface } from "./surface.js";

const MOST_EDGES_IN_MOTION = 4000;
const FEW_MARKS = 50;
const REST_MS = 150;
const SMALLEST_DOT_WITH_EDGES = 3;
const MOST_NAMES = 80;
const LONGEST_NAME = 16;
const ROOM_FOR_MARKS = 6;
const CLEARLY_NEARER = 6;
const LONGEST_BAR = 110;
const TRAY_TITLE = "Position unknown";

/** From a point to the nearest edge of a box. */
const gap = (box, { x, y }) =>
  Math.hypot(Math.max(0, Math.abs(box.x - x) - box.across), Math.max(0, Math.abs(box.y - y) - box.down));

export class NetworkMap {
  #network;
  #frame;
  #ranges = {};
  #dots = new Dots();
  #legend = new Legend(() => this.#redraw());
  #camera = new Camera(byId("map"), () => this.#redraw(true));
  #details;
  #moved = true;
  #requested = false;
  #edgeTimer;

  constructor(pick) {
    this.#details = new Details(byId("map"), this.#camera, pick);
    new ResizeObserver(() => this.#redraw(true)).observe(byId("map"));
    byId("colour").onchange = () => this.#redraw();
  }

  show(network, frame) {
    const isNew = network !== this.#network;
    if (isNew || frame.quantity !== this.#frame.quantity) this.#ranges = {};
    if (isNew) this.#camera.resize(network.size);
    this.#network = network;
    this.#frame = frame;
    this.#legend.show(network, frame.counts);
    this.#redraw();
  }

  pin(id) {
    this.#details.pin(id);
  }

  restyle() {
    this.#legend.restyle();
    this.#redraw(true);
  }

  #redraw(moved = false) {
    this.#moved ||= moved;
    if (this.#requested) return;
    this.#requested = true;
    requestAnimationFrame(() => {
      this.#requested = false;
      if (this.#frame) this.#draw();
    });
  }

  #draw() {
    const view = this.#camera.view;
    const radius = this.#dotRadius(view);
    if (this.#moved) this.#refreshEdges(view, radius);
    this.#moved = false;
    this.#drawDots(view, radius);
    this.#drawMarks(view, radius);
    this.#showBar(view);
    this.#details.show(this.#network, this.#frame, radius);
  }

  /** From the room that each node has. It grows more slowly than the zoom, so crowds open up. */
  #dotRadius({ scale }) {
    const { size, nodes } = this.#network;
    const { zoom } = this.#camera;
    const area = Math.max(size[0], 0.1) * Math.max(size[1], 0.1);
    const spacing = (scale / zoom) * Math.sqrt(area / nodes.ids.length);
    return Math.round(4 * clamp((0.9 + 0.23 * spacing) * zoom ** 0.6, 1.25, 9)) / 4;
  }

  #refreshEdges(view, radius) {
    const pen = blank(byId("edges"));
    clearTimeout(this.#edgeTimer);
    this.#drawLabels(pen, view, radius);
    // A learned model makes no use of the graph.
    if (radius < SMALLEST_DOT_WITH_EDGES || this.#network.model === "learned") return;
    if (this.#network.edges.length <= 2 * MOST_EDGES_IN_MOTION) this.#drawEdges(pen, view);
    else this.#edgeTimer = setTimeout(() => this.#drawEdges(pen, view), REST_MS);
  }

  /** The tray's title, and while few nodes are in view, each name that has a place of its own. */
  #drawLabels(pen, { width, height, scale, left, top }, radius) {
    const { tray, nodes: { ids, points } } = this.#network;
    const reach = radius + ROOM_FOR_MARKS;
    const inView = [];
    for (let node = 0; node < ids.length && inView.length <= MOST_NAMES; node++) {
      const x = left + scale * points[2 * node];
      const y = top + scale * points[2 * node + 1];
      if (x < 0 || x > width || y < 0 || y > height) continue;
      inView.push({ x, y, across: radius + 3, down: radius + 3, id: ids[node] });
    }
    const taken = [...inView];
    const isFree = ({ x, y, across, down }) =>
      y > down &&
      y < height - down &&
      taken.every((box) => Math.abs(box.x - x) >= box.across + across || Math.abs(box.y - y) >= box.down + down);
    const write = (text, box) => {
      taken.push(box);
      pen.strokeText(text, box.x, box.y); // a rim in the background's colour keeps edges off the text
      pen.fillText(text, box.x, box.y);
    };
    const boxOf = (text, x, y) => {
      const across = pen.measureText(text).width / 2 + 2;
      return { x: clamp(x, across, width - across), y, across, down: 6 };
    };
    Object.assign(pen, { fillStyle: themed("faint"), strokeStyle: themed("card"), lineWidth: 3, lineJoin: "round" });
    Object.assign(pen, { textAlign: "center", textBaseline: "middle" });
    if (tray) {
      const x = left + scale * tray[0];
      const y = top + scale * tray[1];
      const places = [0, 50, 100, 150].map((shift) => boxOf(TRAY_TITLE, x + shift + 36, y - reach - 3));
      if (x > -width / 2 && x < width) write(TRAY_TITLE, places.find(isFree) ?? places[0]);
    }
    if (inView.length > MOST_NAMES) return;
    for (const node of inView) {
      const { x, y, id } = node;
      const isClearlyItsOwn = (box) =>
        inView.every((other) => other === node || gap(box, other) > gap(box, node) + CLEARLY_NEARER);
      const name = shortened(id, LONGEST_NAME);
      const { across } = boxOf(name, x, y);
      const places = [[x, y + reach + 6], [x, y - reach - 6], [x + reach + across, y], [x - reach - across, y]];
      const box = places.map((place) => boxOf(name, ...place)).filter(isClearlyItsOwn).find(isFree);
      if (box) write(name, box);
    }
  }

  #drawEdges(pen, { width, height, scale, left, top }) {
    const { edges, nodes: { points } } = this.#network;
    pen.globalCompositeOperation = "destination-over";
    pen.strokeStyle = themed("edge");
    pen.lineWidth = 1 / pixelRatio();
    pen.beginPath();
    for (let i = 0; i < edges.length; i += 2) {
      const x0 = left + scale * points[2 * edges[i]];
      const y0 = top + scale * points[2 * edges[i] + 1];
      const x1 = left + scale * points[2 * edges[i + 1]];
      const y1 = top + scale * points[2 * edges[i + 1] + 1];
      if (Math.max(x0, x1) < 0 || Math.min(x0, x1) > width) continue;
      if (Math.max(y0, y1) < 0 || Math.min(y0, y1) > height) continue;
      pen.moveTo(x0, y0);
      pen.lineTo(x1, y1);
    }
    pen.stroke();
    pen.globalCompositeOperation = "source-over";
  }

  #drawDots(view, radius) {
    const { scale, left, top } = view;
    const { points, states, field, surface } = this.#frame;
    const quantity = document.querySelector("#colour :checked").value;
    const shownOf = (some) => (quantity === "std" ? some?.std.map((std) => DEVIATIONS * std) : some?.values);
    const values = shownOf(field);
    // The extras are left out, being mostly selected nodes and so no fair sample.
    const fair = values?.subarray(0, this.#network.nodes.ids.length);
    const range = (this.#ranges[quantity] = fair && rangeOf(fair, this.#ranges[quantity]));
    this.#showScale(quantity, range);

    const pen = blank(byId("dots"));
    const ratio = pixelRatio();
    const colours = palette(quantity);
    const ground = blank(byId("surface"));
    if (surface) drawSurface(ground, view, surface, shownOf(surface), colours, range);
    const bitOf = (name) => (this.#legend.hidden.has(name) ? 0 : this.#network.bits[name]);
    const crossed = bitOf(this.#network.turns ? "standIn" : "offline");
    const framed = bitOf("place");
    const image = this.#dots.begin(pen.canvas, radius * ratio);
    for (let node = 0; node < states.length; node++) {
      const x = ratio * (left + scale * points[2 * node]);
      const y = ratio * (top + scale * points[2 * node + 1]);
      const shape = states[node] & crossed ? "cross" : states[node] & framed ? "frame" : "disc";
      this.#dots.add(x, y, shape, colours, shadeOf(values?.[node], range));
    }
    pen.putImageData(image, 0, 0);
  }

  #drawMarks({ scale, left, top }, dotRadius) {
    const { points, states, counts } = this.#frame;
    const pen = blank(byId("marks"));
    const ratio = pixelRatio();
    for (const name of marksOf(this.#network)) {
      if (MARKS[name].isDot || !counts[name] || this.#legend.hidden.has(name)) continue;
      const bit = this.#network.bits[name];
      // A mark that few nodes have must be found at a glance, however small the dots.
      const least = counts[name] <= FEW_MARKS ? 5.5 : 0;
      const radius = Math.max(least, dotRadius + Math.min(2.5, 1 + dotRadius / 2));
      const side = 2 * Math.ceil(1.65 * radius + 3);
      const picture = sprite(name, radius, side);
      const across = picture.width / ratio;
      const down = picture.height / ratio;
      for (let node = 0; node < states.length; node++) {
        if (!(states[node] & bit)) continue;
        const x = left + scale * points[2 * node] - side / 2;
        const y = top + scale * points[2 * node + 1] - side / 2;
        pen.drawImage(picture, x, y, across, down);
      }
    }
  }

  /** Only positions on a plane or on the globe have a scale. */
  #showBar({ scale }) {
    const { extent, geographic } = this.#network;
    const bar = byId("bar");
    bar.hidden = !extent;
    if (!extent) return;
    const length = roundStep((LONGEST_BAR / 2.5) * (extent / scale));
    const metres = length < 1000 ? `${number(length)} m` : `${number(length / 1000)} km`;
    bar.style.width = `${(length * scale) / extent}px`;
    setText(bar, geographic ? metres : number(length));
  }

  #showScale(quantity, range) {
    byId("ramp").style.background = `linear-gradient(to right, ${stops(quantity).join()})`;
    const { unit } = this.#frame;
    const title = (quantity === "std" ? "± (95%)" : "value") + (unit ? `, ${unit}` : "");
    const labels = range ? [number(range.low, range.step), title, number(range.high, range.step)] : [];
    byId("scale-labels").replaceChildren(...labels.map((label) => element("span", label)));
  }
}
