// Asks the daemon for news, for as long as the page can be seen.

import { chosen } from "./choices.js";

const PAUSE_MS = 200;
const RETRY_MS = 1000;
const PATIENCE_MS = 5000;
const LONG_STORY_MS = 2000; // a day or a week is fetched again no more often than this

function unpack(text, Type) {
  if (Uint8Array.fromBase64) return new Type(Uint8Array.fromBase64(text).buffer);
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Type(bytes.buffer);
}

const unpackNodes = ({ ids, points, unplaced }) => ({
  ids,
  points: unpack(points, Float32Array),
  unplaced: unpack(unplaced, Uint8Array),
});

function join(first, second) {
  const both = new first.constructor(first.length + second.length);
  both.set(first);
  both.set(second, first.length);
  return both;
}

const unpackField = (field, Type) => field && { ...field, values: unpack(field.values, Type), std: unpack(field.std, Type) };

function unpackNetwork(network) {
  const bits = Object.fromEntries(network.marks.map((mark, bit) => [mark, 1 << bit]));
  return {
    ...network,
    nodes: unpackNodes(network.nodes),
    edges: unpack(network.edges, Uint32Array),
    bits: { ...bits, standIn: bits.missing | bits.failing },
  };
}

function unpackFrame(frame, { nodes, quantities }) {
  const extras = unpackNodes(frame.extras);
  const { target, threshold } = frame.progress[frame.quantity];
  const { counts, surface } = frame;
  const high = unpack(frame.more_states, Uint8Array);
  return {
    ...frame,
    counts: { ...counts, standIn: counts.missing + counts.failing },
    unit: quantities[frame.quantity].unit,
    precision: target ?? threshold,
    ids: nodes.ids.concat(extras.ids),
    points: join(nodes.points, extras.points),
    unplaced: join(nodes.unplaced, extras.unplaced),
    states: Uint16Array.from(unpack(frame.states, Uint8Array), (low, node) => low | (high[node] << 8)),
    field: unpackField(frame.field, Float64Array),
    surface: surface && { ...unpackField(surface, Float32Array), sureness: unpack(surface.sureness, Uint8Array) },
  };
}

let tickAge = 0; // the seconds since the last tick opened, which come with every answer about a frame

/** The document, or null if there is nothing new. A slow link may take its time over the body. */
async function get(path, query = {}) {
  const control = new AbortController();
  let timer = setTimeout(() => control.abort(), PATIENCE_MS);
  try {
    const response = await fetch(`page/${path}?${new URLSearchParams(query)}`, { signal: control.signal });
    clearTimeout(timer);
    timer = setTimeout(() => control.abort(), 6 * PATIENCE_MS);
    if (!response.ok) throw new Error(`HTTP ${response.status}`, { cause: response.status });
    tickAge = Number(response.headers.get("Tick-Age") ?? tickAge);
    return response.status === 200 ? await response.json() : null;
  } finally {
    clearTimeout(timer);
  }
}

/** The daemon also knows the nodes that are not drawn, and one of those may have the very name sought. */
async function getStory({ quantity, sensor, span, sought }, { count, nodes }) {
  for (const id of new Set([count > nodes.ids.length && sought, sensor].filter(Boolean))) {
    const story = await get("node", { quantity, id, span }).catch(() => null);
    if (story) return story;
  }
  return null;
}

/**
 * Calls `report({network, frame, story, sought, tickAge, failure})` after every attempt; a part is
 * null if unknown. `sought` is the search that the story answers.
 */
export async function follow(wantsList, report) {
  let network = null;
  let frame = null;
  let story = null;
  let told = {};
  for (;;) {
    while (document.hidden) {
      await new Promise((go) => document.addEventListener("visibilitychange", go, { once: true }));
    }
    let failure = null;
    try {
      const { quantity } = chosen;
      const list = wantsList();
      const news = await get("frame", { quantity, after: frame?.version ?? "none", ...(list && { list }) });
      if (news && news.run !== network?.run) {
        const described = await get("network");
        if (described?.run === news.run) network = unpackNetwork(described);
      }
      if (news && news.run === network?.run) frame = unpackFrame(news, network);
      const { sensor, span, sought } = chosen;
      const subject = JSON.stringify([quantity, sensor, span, sought]);
      const isOld = told.version !== frame?.version && (!span || performance.now() > told.at + LONG_STORY_MS);
      if (frame && (subject !== told.subject || isOld)) {
        story = await getStory({ quantity, sensor, span, sought }, network);
        told = { subject, sought, version: frame.version, at: performance.now() };
      }
    } catch (error) {
      failure = error;
    }
    report({ network, frame, story, sought: told.sought, tickAge, failure });
    await new Promise((go) => setTimeout(go, failure ? RETRY_MS : PAUSE_MS));
  }
}
