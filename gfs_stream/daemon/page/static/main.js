// Puts the page together, and says in words how the daemon is.

import { Chart } from "./chart.js";
import { byId, duration, number, setText, whole } from "./dom.js";
import { follow } from "./feed.js";
import { NetworkMap } from "./map.js";

const QUIET_SECONDS = 5;

const map = new NetworkMap();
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
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
let shown = null;
let tickSeenAt = 0;

function showTile(id, figure, note) {
  const [first, second] = byId(id).querySelectorAll("dd");
  setText(first, figure);
  setText(second, note);
}

function showFrame(network, frame) {
  const { name, count, unit, nodes } = network;
  const { counts, selection, field } = frame;
  document.title = `${name} · gfs-stream`;
  setText(byId("name"), name);
  setText(byId("summary"), `${counted(count, "node")} · ${network.model} model`);
  const thinned =
    ` Thinned out: a random ${whole(nodes.ids.length)} of the ${whole(count)} nodes are drawn,` +
    ` and ${whole(frame.extras.ids.length)} more that are marked. The figures cover all.`;
  setText(byId("caption"), `${network.caption}.${nodes.ids.length < count ? thinned : ""}`);

  showTile("selected", whole(counts.selected), `of a budget of ${whole(network.budget)}`);
  showTile("online", whole(count - counts.offline), `of ${counted(count, "node")}`);
  const { replaced, improved } = selection ?? { replaced: 0, improved: 0 };
  const reasons = `${whole(replaced)} forced, ${whole(improved)} to improve`;
  showTile("exchanges", whole(replaced + improved), reasons);
  const error = Number.isFinite(field?.mse) ? `${number(Math.sqrt(field.mse))} ${unit ?? ""}` : "–";
  showTile("error", error.trim(), field ? `from ${counted(field.samples, "reading")}` : "");
  map.show(network, frame);
  for (const chart of charts) chart.show(frame.history);
}

/** A tone, a word or two, and a sentence if something is wrong. */
function verdict(frame, failure) {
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
  return ["good", "Live"];
}

function awaited(frame) {
  if (!frame) return "Laying out the network…";
  if (frame.problem || frame.field) return "";
  return `Waiting for the first ${frame.selection ? "readings" : "tick"}`;
}

follow(({ network, frame, failure }) => {
  if (frame !== shown) {
    if (frame.selection?.tick !== shown?.selection?.tick) tickSeenAt = performance.now();
    showFrame(network, (shown = frame));
  }
  const [tone, word, sentence] = verdict(frame, failure);
  document.body.dataset.tone = tone;
  setText(byId("status"), word);
  setText(byId("problem"), sentence ?? "");
  byId("problem").hidden = !sentence;
  setText(byId("waiting"), failure ? "" : awaited(frame));
  const quiet = Math.floor((performance.now() - tickSeenAt) / 1000);
  const since = quiet >= QUIET_SECONDS ? ` · no new tick for ${duration(quiet)}` : "";
  setText(byId("tick"), frame?.selection ? `Tick ${whole(frame.selection.tick)}${since}` : "");
});

matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  map.restyle();
  for (const chart of charts) chart.show();
});
