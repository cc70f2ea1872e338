// Puts the page together, and says in words how the daemon is.

import { showAnswers } from "./answers.js";
import { Attention } from "./attention.js";
import { Chart } from "./chart.js";
import { byId, counted, duration, element, number, setText, showFigure, whole } from "./dom.js";
import { follow } from "./feed.js";
import { NetworkMap } from "./map.js";
import { Story } from "./story.js";
import { Strip } from "./strip.js";

const QUIET_SECONDS = 5;

const wanted = { quantity: "", id: null };
const pick = (id) => (wanted.id = id);
const map = new NetworkMap(pick);
const strip = new Strip(pick);
const attention = new Attention(pick);
const storyCard = new Story(pick);
const errorSeries = [
  { key: "true_mse", label: "True", colour: "true" },
  { key: "estimated_mse", label: "Estimated", colour: "estimated" },
  { key: "audit_mse", label: "Audit", colour: "audit" },
];
const latencySeries = [{ key: "latency", label: "Last reading to field", colour: "latency" }];
const charts = [
  new Chart(byId("mse"), errorSeries, number),
  new Chart(byId("latency"), latencySeries, duration),
];
let shown = { network: null, frame: null, story: null };
let tickSeenAt = 0;

function showQuantities({ quantities }, chosen) {
  const choices = quantities.map(({ name }, place) => {
    const input = Object.assign(element("input"), { type: "radio", name: "quantity" });
    input.checked = place === chosen;
    input.onchange = () => (wanted.quantity = name);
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
  setText(byId("summary"), `${counted(count, "sensor")} · ${model ? `${model} model` : "no model yet"}`);
  const thinned =
    ` Thinned out: a random ${whole(nodes.ids.length)} of the ${whole(count)} nodes are drawn,` +
    ` and ${whole(frame.extras.ids.length)} more that are marked. The figures cover all.`;
  const caption = `${network.caption}.${nodes.ids.length < count ? thinned : ""}`;
  setText(byId("caption"), count ? caption : "");

  showFigure("selected", whole(counts.selected), budget ? `of a budget of ${whole(budget)}` : "");
  showFigure("online", whole(count - counts.offline), `of ${whole(count)}`);
  const { replaced, improved } = selection ?? { replaced: 0, improved: 0 };
  const reasons = `(${whole(replaced)} forced, ${whole(improved)} to improve)`;
  showFigure("exchanges", whole(replaced + improved), reasons);
  byId("exchanges").hidden = network.turns;
  attention.show(network, frame);
  map.show(network, frame);
  // A field that memory alone gave has no latency.
  const history = frame.history.map((record) => ({ ...record, latency: record.latency || null }));
  for (const chart of charts) chart.show(history);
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
  if (!selection || !field) return ["", "Waiting"];
  // An external clock may count in steps of any size.
  const step = Math.max(1, field.tick - (frame.history.at(-2)?.tick ?? field.tick));
  if (selection.tick - field.tick > 2.5 * step) {
    return ["warn", "No readings", `No selected node has reported since tick ${whole(field.tick)}.${stale}`];
  }
  // With memory the fields go on without readings.
  const { silent, offline } = frame.counts;
  if (network.turns && !field.samples && silent + offline >= network.count) {
    return ["warn", "No readings", "Every sensor is silent or offline. The values are from memory."];
  }
  return ["good", "Live"];
}

function awaited(network, frame) {
  if (!frame) return "Laying out the network…";
  if (frame.problem || frame.field) return "";
  if (!network.count) return "No sensors yet. Each appears here when it first reports.";
  return `Waiting for the first ${frame.selection ? "readings" : "tick"}`;
}

follow(wanted, ({ network, frame, story, failure }) => {
  if (network !== shown.network) showQuantities(network, frame.quantity);
  if (frame !== shown.frame) {
    if (frame.selection?.tick !== shown.frame?.selection?.tick) tickSeenAt = performance.now();
    showFrame(network, frame);
  }
  if (frame !== shown.frame || story !== shown.story) {
    storyCard.show(network, frame, story);
    strip.show(network, frame, story?.id);
    map.pin(story?.id);
  }
  shown = { network, frame, story };
  const [tone, word, sentence] = verdict(network, frame, failure);
  document.body.dataset.tone = tone;
  if (frame) showAnswers(network, frame, Boolean(sentence));
  setText(byId("status"), word);
  setText(byId("problem"), sentence ?? "");
  byId("problem").hidden = !sentence;
  setText(byId("waiting"), failure ? "" : awaited(network, frame));
  const quiet = Math.floor((performance.now() - tickSeenAt) / 1000);
  const since = quiet >= QUIET_SECONDS ? ` · no new tick for ${duration(quiet)}` : "";
  setText(byId("tick"), frame?.selection ? `Tick ${whole(frame.selection.tick)}${since}` : "");
});

matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  map.restyle();
  strip.draw();
  storyCard.draw();
  for (const chart of charts) chart.show();
});
