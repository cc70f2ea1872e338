// The four answers at the top. Each is a tone, a few words and a note.

import { span } from "./attention.js";
import { byId, counted, duration, element, number, percent, setText, showFigure, whole, withUnit } from "./dom.js";
import { rms } from "./errors.js";

const total = (progress, key) => progress.reduce((sum, each) => sum + each[key], 0);

function error({ quantities, turns }, frame, stale) {
  if (stale) return ["", "Not known now", "No readings are coming in."];
  const { progress, quantity, attention, history } = frame;
  const several = quantities.length > 1;
  // There are enough digits to tell an error from its target, since the verdict rests on that.
  const figure = (error, place) => {
    const { target } = progress[place];
    return withUnit(number(error, target === null ? 0 : 10 * Math.abs(error - target)), quantities[place].unit);
  };
  const leftOut = attention.kinds.missing + attention.kinds.failing ? ", without stand-ins" : "";
  const over = turns ? ` over up to ${span(frame.window, frame)}${leftOut}` : "";
  const truth = rms(history, "true_mse", turns ? frame.window : 1);
  const told = truth === null ? "" : ` The simulator's truth is ${figure(truth, quantity)}.`;
  const aimed = progress.filter(({ target }) => target !== null);
  if (!aimed.length) {
    const { error } = progress[quantity];
    if (error === null) return ["", "Not known yet", "No target is set."];
    const of = several ? ` of ${quantities[quantity].name}` : "";
    return ["", figure(error, quantity), `Estimated RMS error${of}${over}.${told || " No target is set."}`];
  }
  const parts = progress.map(({ error, target }, place) => {
    const goal = target === null ? "no target" : `target ${withUnit(number(target), quantities[place].unit)}`;
    return `${several ? `${quantities[place].name} ` : ""}${error === null ? "unknown" : figure(error, place)}, ${goal}`;
  });
  const note = `${parts.join("; ")}: estimated RMS${over}.${told}`;
  if (aimed.some(({ held }) => held === false)) return ["bad", "Target missed", note];
  // The daemon cannot see a fault that it has not found yet, but a simulator can.
  if (truth > frame.tolerance * (progress[quantity].target ?? Infinity)) return ["warn", "Missed in truth", note];
  if (aimed.some(({ held, error }) => held === null || error === null)) return ["", "Not known yet", note];
  // The daemon steers the error to the target, so a few percent over is not yet a miss.
  if (aimed.some(({ error, target }) => error > target)) return ["good", "At target", note];
  return ["good", "Within target", note];
}

function saved(_, { saved, saved_on_change: onChange, busiest, steers, commands, control, seconds }, stale) {
  setText(byId("saved").firstChild, commands ? "Readings saved" : "Readings it would save");
  if (stale) return ["", "Not known", "No sensor is reporting."];
  if (saved === null) return ["", "Not known yet", "It is worked out from the readings of recent ticks."];
  const hasOffer = onChange !== null && control !== "change";
  const offer = hasOffer ? `Reporting on change would save ${percent(onChange)}.` : "";
  if (!steers && hasOffer) return ["", percent(onChange), "Of the reports that the sensors now send, with --control change."];
  if (!steers) return ["", "None", `Sensors report by themselves, in ${percent(1 - saved)} of ticks.`];
  const pace = seconds ? `every ${duration(seconds)}` : "in every tick";
  const aside = offer || `The busiest sensor saves ${percent(1 - busiest)}.`;
  return ["", percent(saved), `Compared with a report ${pace}. ${aside}`];
}

function needs(network, { attention: { count, kinds }, counts, field }) {
  // In the paper's run, nodes come and go as a matter of course.
  const isRoutine = !network.turns && !kinds.alarm && count > 0 && count < network.count && count === counts.offline;
  setText(byId("needs").firstChild, isRoutine ? "Sensors offline" : "Sensors that need you");
  if (isRoutine) return ["", `${whole(count)} of ${whole(network.count)}`, "Their values are estimated from the others."];
  const names = { alarm: "in alarm", failing: "failing", missing: "missing", suspect: "suspect", low: "low on battery" };
  const parts = Object.keys(names).filter((kind) => kinds[kind]).map((kind) => `${whole(kinds[kind])} ${names[kind]}`);
  const unsure = kinds.unsure ? ` The daemon is unsure of ${counted(kinds.unsure, "sensor")}.` : "";
  if (count) return [kinds.alarm ? "bad" : "warn", counted(count, "sensor"), `${parts.join(", ")}.${unsure}`];
  if (!field || !network.count) return ["", "Not known", "There are no readings yet."];
  return unsure ? ["", "None known", unsure.trim()] : ["good", "None", "No alarm is on, and no sensor is missing, failing or low on battery."];
}

function learning({ count, model }, { progress, control, steers }) {
  if (progress.every(({ phase }) => phase === "fixed")) {
    return ["", "Off", model ? `It keeps the ${model} model that it was given.` : "It holds the last readings."];
  }
  if (!count) return ["", "Not begun", "It begins with the first readings."];
  if (progress.some(({ phase }) => phase === "warming")) {
    if (!steers) return ["busy", "Still learning", "Stand-ins get better once it knows how the sensors move together."];
    const note =
      control === "change"
        ? "Savings have begun. They grow once it knows how the sensors move together."
        : "It needs about 50 readings of each sensor before it can let them rest for long.";
    return ["busy", "Still learning", note];
  }
  const strangers = Math.max(...progress.map(({ strangers }) => strangers));
  if (strangers) return ["busy", "Still learning", `It is getting to know ${counted(strangers, "new sensor")}.`];
  const refits = total(progress, "refits");
  const adopted = total(progress, "adopted");
  const record = refits ? `: ${whole(adopted)} of ${counted(refits, "refit")} did better` : "";
  return ["good", "Learned", `It goes on refining${record}.`];
}

export function showAnswers(network, frame, stale) {
  for (const [id, answer] of Object.entries({ error, saved, needs, learning })) {
    const [tone, figure, note] = answer(network, frame, stale);
    byId(id).dataset.tone = tone;
    showFigure(id, figure, note);
  }
  const notices = byId("notices");
  notices.hidden = !frame.notices.length;
  if (notices.textContent === frame.notices.join("")) return;
  notices.replaceChildren(...frame.notices.map((sentence) => element("li", sentence)));
}
