// The run's index and events, from the server or from the page itself. `index.rs` describes a row.

const ROW_BYTES = 32;
const MOST_CACHED_BLOCKS = 64;
const isEmbedded = document.getElementById('data-about') !== null;
const blockCache = new Map();

export const store = { count: 0, run: {}, tables: null, kind: {}, doubles: null, words: null };
let rowBytes = new Uint8Array(0);

export const timeOf = (row) => store.doubles[4 * row];
export const valueOf = (row) => store.doubles[4 * row + 1];
export const labelOf = (row) => store.words[8 * row + 4];
export const placeOf = (row) => store.words[8 * row + 5];
export const linkOf = (row) => store.words[8 * row + 6];
export const laneOf = (row) => store.words[8 * row + 7] & 0xffff;
export const kindOf = (row) => (store.words[8 * row + 7] >>> 16) & 0xff;
export const isTrouble = (row) => store.words[8 * row + 7] >>> 24 !== 0;

function embedded(name) {
  const text = document.getElementById(`data-${name}`).textContent;
  if (Uint8Array.fromBase64) return new Response(Uint8Array.fromBase64(text));
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = binary.charCodeAt(at);
  return new Response(bytes);
}

async function served(path) {
  const response = await fetch(path + location.search);
  if (!response.ok) throw new Error(await response.text());
  return response;
}

const unpacked = (response) => new Response(response.body.pipeThrough(new DecompressionStream('gzip')));

// Takes in what is new, and says whether there was anything.
export async function refresh() {
  const about = await unpacked(isEmbedded ? embedded('about') : await served(`about/${store.count}`)).json();
  store.run = { ...about.run, leftOut: about.leftOut, isLive: about.run.isLive && !isEmbedded };
  if (!about.tables) return false;
  if (rowBytes.length < about.rowCount * ROW_BYTES) {
    const larger = new Uint8Array(Math.max(about.rowCount * ROW_BYTES, 2 * rowBytes.length));
    larger.set(rowBytes);
    rowBytes = larger;
  }
  for (let row = store.count, part = 0; row < about.rowCount; part++) {
    const response = isEmbedded ? unpacked(embedded(`rows-${part}`)) : await served(`rows/${row}`);
    const bytes = new Uint8Array(await response.arrayBuffer()).subarray(0, (about.rowCount - row) * ROW_BYTES);
    rowBytes.set(bytes, row * ROW_BYTES);
    row += bytes.length / ROW_BYTES;
  }
  store.doubles = new Float64Array(rowBytes.buffer);
  store.words = new Uint32Array(rowBytes.buffer);
  store.tables = about.tables;
  store.kind = Object.fromEntries(about.tables.kinds.map((name, number) => [name, number]));
  store.count = about.rowCount;
  return true;
}

// The row of the event that this row belongs to.
export function eventRow(row) {
  while (kindOf(row) === store.kind.field) row--;
  return row;
}

export async function lineAt(row) {
  const number = store.tables.blocks.findLastIndex((first) => first <= row);
  if (!blockCache.has(number)) {
    if (blockCache.size === MOST_CACHED_BLOCKS) blockCache.delete(blockCache.keys().next().value);
    const load = async () => (await unpacked(isEmbedded ? embedded(`block-${number}`) : await served(`block/${number}`)).text()).split('\n');
    blockCache.set(number, load());
  }
  return (await blockCache.get(number))[row - store.tables.blocks[number]];
}

// An integer that a double cannot hold keeps its digits, where the browser gives them.
function keepDigits(key, value, context) {
  const isRounded = typeof value === 'number' && !Number.isSafeInteger(value) && /^-?\d+$/.test(context?.source);
  return isRounded ? JSON.rawJSON(context.source) : value;
}

export const eventAt = async (row) => JSON.parse(await lineAt(eventRow(row)), keepDigits);

// The rows of one kind that may bear this id. Others can have the same hash.
export function rowsLinkedTo(kind, id) {
  const hash = new TextEncoder().encode(id).reduce((sum, byte) => Math.imul(sum ^ byte, 0x01000193) >>> 0, 0x811c9dc5) || 1;
  const rows = [];
  for (let row = 0; row < store.count; row++) {
    if (linkOf(row) === hash && kindOf(row) === store.kind[kind]) rows.push(row);
  }
  return rows;
}
