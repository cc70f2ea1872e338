// Puts the page together, and says in words how the daemon is.

import { showAnswers } from "./answers.js";
import { showAttention, span } from "./attention.js";
import { Chart } from "./chart.js";
import { choose, chosen } from "./choices.js";
import { byId, counted, duration, element, number, setText, showFigure, whole, withUnit } from "./dom.js";
import { RECENT, rms } from "./errors.js";
import { follow } from "./feed.js";
import { SensorList } from "./list.js";
import { NetworkMap } from "./map.js";
import { bestMatch } from "./search.js";
import { Story } from "./story.js";
import { Strip } from "./strip.js";

const QUIET_SECONDS = 5;

function pick(sensor) {
  storyCard.expect(sensor);
  // The list stays filtered, but the search must not open its own match again.
  choose({ sensor, sought: "" });
}

const map = new NetworkMap(pick);
const list = new SensorList(pick);
const strip = new Strip(pick);
const storyCard = new Story(pick);
const errorSeries = [
  { key: "true_mse", label: "True", colour: "true" },
  { key: "estimated_mse", label: "Estimated", colour: "estimated" },
  { key: "audit_mse", label: "Audit", colour: "audit" },
];
const latencySeries = [
  { key: "latency", label: "Last reading to field", colour: "latency" },
  { key: "repair", label: "Tick to repaired selection", colour: "exchange" },
];
const rmsSeries = [
  { key: "error", label: "Estimate", colour: "estimated" },
  { key: "recent", label: `Last ${RECENT} ticks`, colour: "latency" },
  { key: "truth", label: `True, last ${RECENT}`, colour: "audit" },
  { key: "target", label: "Target", colour: "true", isLimit: true },
];
const charts = {
  rms: new Chart(byId("rms"), rmsSeries, (value) => withUnit(number(value), Number.isFinite(value) && shown.frame.unit)),
  mse: new Chart(byId("mse"), errorSeries, number),
  latency: new Chart(byId("latency"), latencySeries, duration),
};
let shown = { network: null, frame: null, story: null };

/** The viewer's choice lasts. Until there is one, the daemon says which view suits the fleet. */
function showView({ has_list: hasList, prefers_list: prefersList }) {
  const view = hasList && (chosen.view ? chosen.view === "list" : prefersList) ? "list" : "map";
  const card = document.querySelector(".network");
  // The map needs the height of its column, so the strip makes way.
  if (view !== card.dataset.view) (view === "list" ? card : document.querySelector(".card.facts")).after(byId("strip"));
  card.dataset.view = view;
  document.querySelector(`#views [value=${view}]`).checked = true;
  byId("views").hidden = !hasList;
}

byId("views").onclick = ({ target }) => {
  if (target.value) choose({ view: target.value });
  if (shown.network) showView(shown.network);
};
byId("spans").onchange = ({ target }) => choose({ span: target.value });
for (const input of byId("spans").querySelectorAll("input")) input.checked = input.value === chosen.span;
byId("find").oninput = ({ target: { value } }) => {
  const sought = value.trim();
  choose({ sought, ...(sought && { sensor: bestMatch(shown.frame?.ids ?? [], sought) ?? "" }) });
  if (shown.frame) list.show(shown.network, shown.frame, chosen.sensor);
};
byId("find").addEventListener("keydown", ({ key }) => key === "Enter" && chosen.sensor && pick(chosen.sensor));
addEventListener("keydown", ({ key }) => key === "Escape" && pick(""));

/** The paper's run, which has no memory and no target, keeps the paper's charts. */
function showCharts(network, frame) {
  const { error, target } = frame.progress[frame.quantity];
  const isPapers = !network.turns && target === null;
  byId("rms").hidden = isPapers;
  byId("mse").hidden = byId("latency").hidden = !isPapers;
  if (isPapers) {
    // A field that no reading gave has no latency.
    const history = frame.history.map((score) => ({ ...score, latency: score.latency || null }));
    charts.mse.show(history);
    charts.latency.show(history);
    return;
  }
  const history = frame.history.map((score, index, all) => ({
    ...score,
    target,
    recent: rms(all, "estimated_mse", RECENT, index + 1),
    truth: rms(all, "true_mse", RECENT, index + 1),
  }));
  // The line ends at the figure that the top of the page shows.
  if (history.length) history.at(-1).error = error;
  charts.rms.show(history, frame.seconds);
}

function showThreshold({ progress, quantity, heartbeat, unit, seconds }) {
  const { threshold } = progress[quantity];
  byId("threshold").hidden = threshold === null;
  showFigure("threshold", withUnit(number(threshold), unit), "of change makes a report");
  byId("heartbeat").hidden = threshold === null || !heartbeat;
  showFigure("heartbeat", span(heartbeat ?? 0, { seconds }), "");
}

function showQuantities({ quantities }, current) {
  const choices = quantities.map(({ name }, place) => {
    const input = Object.assign(element("input"), { type: "radio", name: "quantity" });
    input.checked = place === current;
    input.onchange = () => choose({ quantity: name });
    return element("label", input, name);
  });
  byId("quantities").replaceChildren(...choices);
  byId("quantities").hidden = choices.length < 2;
}

function showFrame(network, frame) {
  const { name, count, nodes, model, budget } = network;
  const { counts, selection } = frame;
  document.title = `${name} · gfs-stream`;
  setText(byId("name"), name);
  const size = [counted(count, "sensor"), counts.place ? counted(counts.place, "place") : ""];
  setText(byId("summary"), [...size, model ? `${model} model` : "no model yet"].filter(Boolean).join(" · "));
  const heard = frame.newcomers.join(", ");
  setText(byId("heard"), heard && `Just heard: ${heard}. A new sensor joins the field within two ticks.`);
  const thinned =
    ` Thinned out: a random ${whole(nodes.ids.length)} of the ${whole(count)} nodes are drawn,` +
    ` and ${whole(frame.extras.ids.length)} more that are marked. The figures cover all.`;
  const between = frame.surface ? " The colour between sensors is an estimate, which fades where it is unsure." : "";
  const caption = `${network.caption}.${between}${nodes.ids.length < count ? thinned : ""}`;
  setText(byId("caption"), count ? caption : "");

  byId("selected").hidden = frame.control === "change" || !frame.steers;
  showFigure("selected", whole(counts.selected), budget ? `of a budget of ${whole(budget)}` : "");
  setText(byId("online").firstChild, network.turns ? "Working" : "Online");
  showFigure("online", whole(count - (network.turns ? counts.standIn : counts.offline)), `of ${whole(count)}`);
  const { replaced, improved } = selection ?? { replaced: 0, improved: 0 };
  const reasons = `(${whole(replaced)} forced, ${whole(improved)} to improve)`;
  showFigure("exchanges", whole(replaced + improved), reasons);
  byId("exchanges").hidden = network.turns;
  showAttention(network, frame, pick);
  map.show(network, frame);
  showThreshold(frame);
  showCharts(network, frame);
}

/** A tone, a word or two, and a sentence if something is wrong. */
function verdict(network, frame, failure) {
  const stale = frame?.field ? " The picture is the last one known." : "";
  if (failure?.cause === 500) {
    return ["bad", "Page failed", "The daemon could not make this page. Its log has the reason."];
  }
  if (failure) return ["bad", "Daemon gone", `The daemon does not answer. Trying again.${stale}`];
  if (!frame) return ["", "Connecting"];
  if (frame.problem) return ["bad", "Not ready", `The daemon is not ready: ${frame.problem}.${stale}`];
  const { selection, field } = frame;
  if (!selection || !field || !network.count) return ["", "Waiting"];
  // An external clock may count in steps of any size.
  const step = Math.max(1, field.tick - (frame.history.at(-2)?.tick ?? field.tick));
  if (selection.tick - field.tick > 2.5 * step) {
    return ["warn", "No readings", `No selected node has reported since tick ${whole(field.tick)}.${stale}`];
  }
  // With memory the fields go on without readings.
  if (network.turns && frame.counts.standIn >= network.count) {
    return ["warn", "No readings", "Every sensor is missing or failing. The values are from memory."];
  }
  return ["good", "Live"];
}

function awaited(network, frame) {
  if (!frame) return "Laying out the network…";
  if (frame.problem) return "";
  if (!network.count) return `No sensors yet. Waiting on ${network.broker} for:\n${network.topics.join("\n")}`;
  if (frame.field || (wantsList() && frame.sensors.some(({ last_report: time }) => time !== null))) return "";
  return `Waiting for the first ${frame.selection ? "readings" : "tick"}`;
}

const wantsList = () => document.querySelector(".network").dataset.view === "list";

follow(wantsList, ({ network, frame, story, sought, tickAge, failure }) => {
  const before = shown;
  shown = { network, frame, story };
  if (network !== before.network) {
    showQuantities(network, frame.quantity);
    showView(network);
  }
  if (frame !== before.frame) showFrame(network, frame);
  // Ages go on growing when ticks do not come.
  const now = frame && frame.time + Math.floor(tickAge);
  if (frame && (now !== frame.now || story !== before.story)) {
    frame.now = now;
    list.show(network, frame, story?.id);
    storyCard.show(network, frame, story);
    strip.show(network, frame, story?.id);
    map.pin(story?.id);
  }
  const isUnfound = Boolean(sought) && !story && !chosen.sensor;
  byId("find").ariaInvalid = isUnfound;
  setText(byId("unfound"), isUnfound ? `No sensor has “${sought}” in its name.` : "");
  const [tone, word, sentence] = verdict(network, frame, failure);
  document.body.dataset.tone = tone;
  if (frame) showAnswers(network, frame, Boolean(sentence));
  setText(byId("status"), word);
  setText(byId("problem"), sentence ?? "");
  byId("problem").hidden = !sentence;
  setText(byId("waiting"), failure ? "" : awaited(network, frame));
  const isLate = tickAge >= QUIET_SECONDS + (network?.period ?? 0);
  const since = isLate ? ` · no new tick for ${duration(Math.floor(tickAge))}` : "";
  setText(byId("tick"), frame?.selection ? `Tick ${whole(frame.selection.tick)}${since}` : "");
});

matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  map.restyle();
  strip.draw();
  storyCard.draw();
  for (const chart of Object.values(charts)) chart.show();
});
