// The sensors as a table, which a click on a heading sorts.

import { capitalised, faults, isStandIn, since, span, stateOf, toneOf } from "./attention.js";
import {
  amount, byId, byName, childrenFor, element, percent, plusMinus, range, setText, whole, withUnit,
} from "./dom.js";
import { matcher } from "./search.js";
import { when } from "./timeline.js";

const MOST_ROWS = 200;

function state(sensor, network, frame) {
  const { bounds, ticks_to_report: ticks } = sensor;
  const words = capitalised([stateOf(sensor), ...faults(sensor, network, frame)].join(", "));
  const doubt = sensor.doubts.find(({ quantity }) => quantity === network.quantities[frame.quantity].name);
  if (doubt) return [words, `${since(doubt.ticks, frame).trim()}: ${doubt.cause}`];
  if (bounds) return [words, `· within ${range(bounds, frame)}`];
  return [words, ticks > 0 && frame.commands ? `· next report in ${span(ticks, frame)}` : ""];
}

function value(sensor, _, frame) {
  const { value, std } = sensor;
  if (value === null) return ["–"];
  const sign = isStandIn(sensor) ? "≈ " : "";
  return [sign + withUnit(amount(value, frame, std), frame.unit), plusMinus(std, frame)];
}

/** The lower, the sooner someone should look. */
const urgency = ({ alarms, suspicions, doubts, low }) =>
  [alarms.length > 0, suspicions.length > 0, doubts.some(isStandIn), Boolean(low), doubts.length > 0, true].indexOf(true);

// `key` is what a column is sorted by, and `text` gives a cell's figure and a fainter note.
const COLUMNS = {
  name: { title: () => "Sensor", key: ({ id }) => id, text: ({ id }) => [id] },
  value: { title: () => "Value ± 95% band", key: ({ value }) => value, text: value },
  last: {
    title: () => "Last report",
    key: ({ last_report: time }) => (time === null ? null : -time),
    text: ({ last_report: time }, _, frame) => [time === null ? "–" : when(time, frame)],
  },
  share: { title: (frame) => shareTitle(frame), key: ({ duty }) => duty, text: ({ duty }) => [percent(duty)] },
  battery: {
    title: () => "Battery",
    key: ({ battery }) => battery,
    text: ({ battery }) => [battery === null ? "–" : `${Math.round(battery)}%`],
  },
  state: { title: () => "State", key: urgency, text: state },
};

/** In shadow mode the share is what the daemon would have asked for. */
export const shareTitle = ({ steers, commands }) => (steers && !commands ? "Would send" : "Share sent");

export class SensorList {
  #head = byId("list").querySelector("thead tr");
  #body = byId("list").querySelector("tbody");
  #sortedBy = "name";
  #direction = 1;
  #shown = null;
  #pick;

  constructor(pick) {
    this.#pick = pick;
    for (const name of Object.keys(COLUMNS)) {
      const heading = Object.assign(element("th", element("button")), { className: name, scope: "col" });
      heading.onclick = () => {
        this.#direction = name === this.#sortedBy ? -this.#direction : 1;
        this.#sortedBy = name;
        this.#fill();
      };
      this.#head.append(heading);
    }
  }

  show(network, frame, picked) {
    this.#shown = { network, frame, picked };
    this.#fill();
  }

  #fill() {
    if (!this.#shown) return;
    const { network, frame, picked } = this.#shown;
    for (const heading of this.#head.children) {
      setText(heading.firstChild, COLUMNS[heading.className].title(frame));
      heading.ariaSort = heading.className !== this.#sortedBy ? null : this.#direction > 0 ? "ascending" : "descending";
    }
    const matches = matcher(byId("find").value);
    const found = frame.sensors.filter(({ id }) => matches(id));
    const sensors = found.sort((a, b) => this.#compare(a, b)).slice(0, MOST_ROWS);
    const rows = childrenFor(this.#body, sensors.map(({ id }) => id), (id) => this.#newRow(id));
    sensors.forEach((sensor, place) => {
      const row = rows[place];
      row.dataset.tone = toneOf(sensor);
      row.classList.toggle("stand-in", isStandIn(sensor));
      row.ariaCurrent = sensor.id === picked;
      for (const cell of row.cells) {
        const [figure, note] = COLUMNS[cell.className].text(sensor, network, frame);
        cell.dataset.title = COLUMNS[cell.className].title(frame); // a phone's rows are not under the headings
        setText(cell.firstChild, figure);
        setText(cell.lastChild, note ? ` ${note}` : "");
      }
    });
    const cut = `These are the first ${MOST_ROWS} of ${whole(found.length)}. Sort or search to see others.`;
    setText(byId("list").querySelector("p"), found.length > MOST_ROWS ? cut : "");
  }

  /** What is unknown comes last in either direction, and ties go by name. */
  #compare(first, second) {
    const [a, b] = [first, second].map(COLUMNS[this.#sortedBy].key);
    const order = typeof a === "string" ? byName(a, b) : a - b;
    const known = a === null || b === null ? (a === null) - (b === null) : this.#direction * order;
    return known || byName(first.id, second.id);
  }

  #newRow(id) {
    const cells = Object.keys(COLUMNS).map((name) => {
      const cell = name === "name" ? element("th", element("button")) : element("td", element("b"));
      cell.append(element("span"));
      return Object.assign(cell, { className: name });
    });
    const row = element("tr", ...cells);
    row.onclick = () => this.#pick(id);
    return row;
  }
}
