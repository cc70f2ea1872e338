// The four answers at the top. Each is a tone, a few words and a note.

import { byId, counted, duration, element, number, percent, setText, showFigure, whole, withUnit } from "./dom.js";

const total = (progress, key) => progress.reduce((sum, each) => sum + each[key], 0);

function error({ quantities }, { progress, quantity, attention }, stale) {
  if (stale) return ["", "Not known now", "No readings are coming in"];
  const several = quantities.length > 1;
  const amount = (value, place) => withUnit(number(value), quantities[place].unit);
  const aimed = progress.filter(({ target }) => target !== null);
  if (!aimed.length) {
    const { error } = progress[quantity];
    if (error === null) return ["", "–", "No estimate yet"];
    const of = several ? ` of ${quantities[quantity].name}` : "";
    return ["", amount(error, quantity), `Expected RMS error${of}. No target is set`];
  }
  const lines = progress.map(({ error, target }, place) => {
    const name = several ? `${quantities[place].name} ` : "";
    const now = error === null ? "unknown" : amount(error, place);
    return `${name}${now}, ${target === null ? "no target" : `target ${number(target)}`}`;
  });
  const without = attention.kinds.suspect ? "\nSuspect sensors are not counted" : "";
  const note = (several ? lines.join("\n") : `Expected RMS ${lines[0]}`) + without;
  if (aimed.some(({ held }) => !held)) return ["bad", "Target missed", note];
  // The daemon calls a target missed only once it is clearly so.
  if (aimed.some(({ error, target }) => error > target)) return ["warn", "Just over target", note];
  if (aimed.some(({ error }) => error === null)) return ["", "Not known yet", note];
  return ["good", "Within target", note];
}

function saved(_, { saved, busiest, steers, commands, seconds }) {
  setText(byId("saved").firstChild, commands || !steers ? "Readings saved" : "Readings it would save");
  if (saved === null) return ["", "–", "No tick has ended yet"];
  if (!steers) return ["", "None", `Devices are not steered. They report in ${percent(1 - saved)} of ticks`];
  const pace = seconds ? `every ${duration(seconds)}` : "in every tick";
  const aside = `The busiest sensor saves ${percent(1 - busiest)}`;
  return ["", percent(saved), `Against all reporting ${pace}\n${aside}`];
}

function needs(network, { attention: { count, kinds }, counts: { offline }, field }) {
  const parts = Object.entries({
    suspect: kinds.suspect,
    silent: kinds.silent,
    "low on battery": kinds.low,
  });
  const note = parts.filter(([, many]) => many).map(([kind, many]) => `${whole(many)} ${kind}`).join(", ");
  const away = offline ? `${whole(offline)} of ${whole(network.count)} offline` : "";
  if (count) return ["warn", counted(count, "sensor"), `${note}\n${away}`];
  if (offline) return ["", "None known", away];
  if (!field) return ["", "–", "No readings yet"];
  return ["good", "None", network.turns ? "None is suspect, silent or low on battery" : "None is silent or low on battery"];
}

function learning({ count, model }, { progress }) {
  if (progress.every(({ phase }) => phase === "fixed")) {
    return ["", "Off", model ? `It keeps the ${model} model that it was given` : "It holds the last readings"];
  }
  if (!count) return ["", "Not begun", "It begins with the first readings"];
  if (progress.some(({ phase }) => phase === "warming")) {
    return ["busy", "Still learning", "It needs about 50 readings of each sensor. Savings come after that"];
  }
  const strangers = Math.max(...progress.map(({ strangers }) => strangers));
  if (strangers) return ["busy", "Still learning", `Getting to know ${counted(strangers, "new sensor")}`];
  const [refits, adopted] = [total(progress, "refits"), total(progress, "adopted")];
  const record = refits ? `: ${whole(adopted)} of ${counted(refits, "refit")} did better` : "";
  return ["good", "Learned", `It goes on refining${record}`];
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
