// Root mean squares of the errors of single ticks, which are too noisy to judge one by one.

export const RECENT = 10;

/** Over the `ticks` fields up to `end`, or null if the last two of them have no `key`. */
export function rms(history, key, ticks, end = history.length) {
  const squares = history.slice(Math.max(0, end - ticks), end).map((score) => score[key]);
  if (!squares.slice(-2).some(Number.isFinite)) return null;
  const known = squares.filter(Number.isFinite);
  return Math.sqrt(known.reduce((sum, square) => sum + square) / known.length);
}
