// Who reported when: a named row for each sensor, a column for each tick.

import { blank, byId, byName, clamp, counted, element, sayEmpty, setText, shortened, themed, whole } from "./dom.js";
import { ago, labelTimes } from "./timeline.js";

const FEWEST_SLOTS = 30;
const LONGEST_NAME = 14;

export class Strip {
  #canvas = byId("strip").querySelector(".rows canvas");
  #names = byId("strip").querySelector("ul");
  #rows = [];
  #network;
  #frame;
  #picked;
  #pointer = null;
  #pick;

  constructor(pick) {
    this.#pick = pick;
    const canvas = this.#canvas;
    canvas.onpointermove = canvas.onpointerleave = (event) => {
      this.#pointer = event.type === "pointermove" ? [event.offsetX, event.offsetY] : null;
      this.draw();
    };
    canvas.onclick = (event) => this.#rows.length && pick(this.#rowAt(event.offsetY).id);
    new ResizeObserver(() => this.draw()).observe(canvas);
  }

  show(network, frame, picked) {
    if (network !== this.#network) {
      this.#rows = frame.strip.ids.map((id, cell) => ({ id, cell })).sort((a, b) => byName(a.id, b.id));
      this.#names.replaceChildren(...this.#rows.map(({ id }) => this.#name(id)));
    }
    this.#network = network;
    this.#frame = frame;
    this.#picked = picked;
    this.#rows.forEach(({ id }, row) => this.#names.children[row].setAttribute("aria-current", id === picked));
    this.draw();
  }

  draw() {
    if (!this.#frame) return;
    const pen = blank(this.#canvas);
    const axis = byId("strip").querySelector(".axis");
    const axisPen = blank(axis);
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    const { strip: { columns }, time } = this.#frame;
    const rows = this.#rows;
    const note = byId("strip").querySelector("small");
    if (!rows.length || !columns.length) {
      setText(note, "");
      return sayEmpty(pen, "No tick has ended yet", width, height);
    }
    const slot = width / Math.max(columns.length, FEWEST_SLOTS);
    const start = width - slot * columns.length;
    labelTimes(axisPen, start, width, time - columns[0].time, axis.clientHeight);
    const pitch = height / rows.length;
    const colours = Object.fromEntries(["page", "edge", "estimated", "ink"].map((name) => [name, themed(name)]));
    rows.forEach(({ id, cell }, row) => {
      const top = row * pitch + 2;
      pen.fillStyle = id === this.#picked ? colours.edge : colours.page;
      pen.fillRect(0, top, width, pitch - 4);
      pen.fillStyle = id === this.#picked ? colours.ink : colours.estimated;
      columns.forEach(({ cells }, index) => {
        if (cells[cell] === "1") pen.fillRect(start + slot * index, top, slot - Math.min(1, slot / 6), pitch - 4);
      });
    });
    if (!this.#pointer) {
      const { count } = this.#network;
      const more = this.#names.offsetHeight > this.#names.closest(".rows").clientHeight ? "scroll for more" : "";
      const some = rows.length < count ? `${rows.length} of ${whole(count)} sensors` : "";
      return setText(note, [some, more].filter(Boolean).join(" · "));
    }
    const column = columns[clamp(Math.floor((this.#pointer[0] - start) / slot), 0, columns.length - 1)];
    const { id, cell } = this.#rowAt(this.#pointer[1]);
    const did = column.cells[cell] === "1" ? "reported" : "did not report";
    setText(note, `${id} ${did} ${ago(column.time, time)} · ${counted(column.count, "sensor")} did`);
  }

  #name(id) {
    return Object.assign(element("li", shortened(id, LONGEST_NAME)), { title: id, onclick: () => this.#pick(id) });
  }

  #rowAt(y) {
    const count = this.#rows.length;
    return this.#rows[clamp(Math.floor((count * y) / this.#canvas.clientHeight), 0, count - 1)];
  }
}
