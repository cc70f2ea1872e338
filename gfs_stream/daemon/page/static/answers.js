// The four answers at the top. Each is a tone, a few words and a note.

import { byId, counted, duration, element, number, percent, setText, showFigure, whole, withUnit } from "./dom.js";

const total = (progress, key) => progress.reduce((sum, each) => sum + each[key], 0);

function error({ quantities }, { progress, quantity, attention }, stale) {
  if (stale) return ["", "Not known now", "No readings are coming in."];
  const several = quantities.length > 1;
  // There are enough digits to tell the error from its target, since the verdict rests on that.
  const figure = ({ error, target }, place) =>
    withUnit(number(error, target === null ? 0 : 10 * Math.abs(error - target)), quantities[place].unit);
  const aimed = progress.filter(({ target }) => target !== null);
  if (!aimed.length) {
    if (progress[quantity].error === null) return ["", "Not known yet", "No target is set."];
    const of = several ? ` of ${quantities[quantity].name}` : "";
    return ["", figure(progress[quantity], quantity), `Estimated RMS error${of}. No target is set.`];
  }
  const lines = progress.map((each, place) => {
    const now = each.error === null ? "unknown" : figure(each, place);
    const goal = each.target === null ? "no target" : `target ${number(each.target)}`;
    return `${several ? `${quantities[place].name}: RMS` : "RMS error"} ${now}, ${goal}`;
  });
  const { silent, offline } = attention.kinds;
  const note = [...lines, ...(silent + offline ? ["Silent and offline sensors are left out."] : [])].join("\n");
  if (aimed.some(({ held }) => held === false)) return ["bad", "Target missed", note];
  if (aimed.some(({ held, error }) => held === null || error === null)) return ["", "Not known yet", note];
  // The daemon steers the error to the target, so a few percent over is not yet a miss.
  if (aimed.some(({ error, target }) => error > target)) return ["good", "At target", note];
  return ["good", "Within target", note];
}

function saved(_, { saved, saved_on_change: onChange, busiest, steers, commands, control, seconds }, stale) {
  setText(byId("saved").firstChild, commands || !steers ? "Readings saved" : "Readings it would save");
  if (saved === null || stale) return ["", "Not known", "No sensor is reporting."];
  const hasOffer = onChange !== null && control !== "change";
  const offer = hasOffer ? `Reporting on change would save ${percent(onChange)}.` : "";
  if (!steers) return ["", "None", `Sensors report by themselves, in ${percent(1 - saved)} of ticks. ${offer}`];
  const pace = seconds ? `every ${duration(seconds)}` : "in every tick";
  const aside = offer || `The busiest sensor saves ${percent(1 - busiest)}.`;
  return ["", percent(saved), `Compared with a report ${pace}. ${aside}`];
}

function needs(network, { attention: { count, kinds }, field }) {
  const { suspect, silent, low, offline } = kinds;
  const faults = network.turns ? "suspect, silent" : "silent";
  if (offline && !(suspect + silent + low)) {
    const others = offline < network.count ? ` No other is ${faults} or low on battery.` : "";
    return ["warn", `${whole(offline)} offline`, `Out of ${counted(network.count, "sensor")}.${others}`];
  }
  const parts = Object.entries({ suspect, silent, offline, "low on battery": low });
  const note = parts.filter(([, many]) => many).map(([kind, many]) => `${whole(many)} ${kind}`).join(", ");
  if (count) return ["warn", counted(count, "sensor"), note];
  if (!field) return ["", "Not known", "There are no readings yet."];
  return ["good", "None", `No sensor is ${faults}, offline or low on battery.`];
}

function learning({ count, model }, { progress, control }) {
  if (progress.every(({ phase }) => phase === "fixed")) {
    return ["", "Off", model ? `It keeps the ${model} model that it was given.` : "It holds the last readings."];
  }
  if (!count) return ["", "Not begun", "It begins with the first readings."];
  if (progress.some(({ phase }) => phase === "warming")) {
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
