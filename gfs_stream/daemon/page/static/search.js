// Finding a sensor by a part of its name, whatever the case, the accents and the outer spaces.

const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().trim();

/** A test of whether an id has `text` in it. */
export function matcher(text) {
  const part = folded(text);
  return (id) => !part || folded(id).includes(part);
}

/** The id that `text` most likely means: the very name, then the shortest that begins so. */
export function bestMatch(ids, text) {
  if (ids.includes(text)) return text;
  const part = folded(text);
  const cost = (id) => (folded(id).startsWith(part) ? 0 : 1e6) + folded(id).length;
  const found = ids.filter(matcher(text));
  return found.length ? found.reduce((best, id) => (cost(id) < cost(best) ? id : best)) : null;
}
