// Who reported when: a row for each sensor, a column for each tick.

import { blank, byId, clamp, counted, sayEmpty, setText, themed, whole } from "./dom.js";
import { ago, BELOW, timeline } from "./timeline.js";

export class Strip {
  #canvas = byId("strip").querySelector("canvas");
  #network;
  #frame;
  #picked;
  #pointer = null;

  constructor(pick) {
    const canvas = this.#canvas;
    canvas.onpointermove = canvas.onpointerleave = (event) => {
      this.#pointer = event.type === "pointermove" ? [event.offsetX, event.offsetY] : null;
      this.draw();
    };
    canvas.onclick = (event) => this.#frame && pick(this.#frame.strip.ids[this.#rowAt(event.offsetY)]);
    new ResizeObserver(() => this.draw()).observe(canvas);
  }

  show(network, frame, picked) {
    [this.#network, this.#frame, this.#picked] = [network, frame, picked];
    this.draw();
  }

  draw() {
    if (!this.#frame) return;
    const pen = blank(this.#canvas);
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    const { strip: { ids, columns }, time } = this.#frame;
    const note = byId("strip").querySelector("small");
    if (!ids.length || !columns.length) {
      setText(note, "");
      return sayEmpty(pen, "No ticks on record", width, height);
    }
    const { slot, x } = timeline(pen, columns, time, 0, width, height);
    const row = (height - BELOW) / ids.length;
    const gap = (side) => (side > 4 ? 1 : side / 6);
    pen.fillStyle = themed("page");
    pen.fillRect(0, 0, width, height - BELOW);
    const picked = ids.indexOf(this.#picked);
    pen.fillStyle = themed("edge");
    if (picked >= 0) pen.fillRect(0, picked * row - 1, width, row + 2 - gap(row));
    const [plain, strong] = [themed("estimated"), themed("ink")];
    ids.forEach((_, node) => {
      pen.fillStyle = node === picked ? strong : plain;
      columns.forEach(({ cells }, index) => {
        if (cells[node] === "1") pen.fillRect(x(index) - slot / 2, node * row, slot - gap(slot), row - gap(row));
      });
    });
    if (!this.#pointer) {
      const { count } = this.#network;
      return setText(note, ids.length < count ? `${ids.length} of ${whole(count)} sensors` : "a row for each sensor");
    }
    const column = columns[clamp(Math.round((this.#pointer[0] - x(0)) / slot), 0, columns.length - 1)];
    const node = this.#rowAt(this.#pointer[1]);
    const did = column.cells[node] === "1" ? "reported" : "did not report";
    setText(note, `${ids[node]} ${did} ${ago(column.time, time)} · ${counted(column.count, "sensor")} did`);
  }

  #rowAt(y) {
    const rows = this.#frame.strip.ids.length;
    return clamp(Math.floor((rows * y) / (this.#canvas.clientHeight - BELOW)), 0, rows - 1);
  }
}
