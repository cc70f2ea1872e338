// What the viewer has chosen. It is kept in the address, so that a reload or a link restores it.

const KEYS = ["quantity", "sensor", "span", "view"];
const given = new URLSearchParams(location.hash.slice(1));

/** An empty text is no choice. `sought` is what is typed in the search field. */
export const chosen = { ...Object.fromEntries(KEYS.map((key) => [key, given.get(key) ?? ""])), sought: "" };

export function choose(changes) {
  Object.assign(chosen, changes);
  const kept = new URLSearchParams(KEYS.filter((key) => chosen[key]).map((key) => [key, chosen[key]]));
  const hash = kept.size ? `#${kept}` : "";
  if (hash !== location.hash) history.replaceState(null, "", location.pathname + location.search + hash);
}
