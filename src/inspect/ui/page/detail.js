// One event in full: its bytes by field, its statement, its source lines and its stack.

import { eventAt, eventRow, lineAt, rowsLinkedTo, store } from './store.js';
import { changeText, duration, element, fieldOf, joined, placeText, problemText, shown, tableRow, what } from './words.js';

const MOST_SHOWN_CHARACTERS = 20000;

function bytes(hex, other) {
  if (typeof hex !== 'string') return ['hidden'];
  return (hex.match(/../g) ?? []).flatMap((byte, at) => [byte === other?.slice(2 * at, 2 * at + 2) ? byte : element('mark', {}, byte), ' ']);
}

function diff(event) {
  const rows = event.deltas.map((delta) => tableRow('td', [
    [fieldOf(event, delta), element('div', { className: 'dim' }, `offset ${delta.offset}`)],
    delta.field ? changeText(delta) : '',
    bytes(delta.old, delta.new),
    bytes(delta.new, delta.old),
  ]));
  return [element('h3', {}, 'Bytes'), element('table', { id: 'diff' }, tableRow('th', ['Field', 'Value', 'Before', 'After']), rows)];
}

function source(place) {
  const excerpt = store.tables.excerpts[`${place.file}:${place.line}`];
  if (!excerpt) return [];
  const lines = excerpt.lines.map((text, index) => {
    const number = excerpt.first_line + index;
    return element(number === place.line ? 'mark' : 'span', {}, `${String(number).padStart(4)}  ${text}\n`);
  });
  return [element('pre', { className: 'source' }, lines), excerpt.is_newer ? element('small', {}, 'The file has changed since the run.') : null];
}

async function stack(event) {
  const stacks = await Promise.all(rowsLinkedTo('stack', event.stack_id ?? '').map(eventAt));
  const frames = stacks.find((found) => found.stack_id === event.stack_id)?.frames ?? [];
  const show = (frame) => element('details', {}, element('summary', { title: frame.file ?? '' }, placeText(frame) || frame.ip), source(frame));
  return frames.length ? [element('h3', {}, 'Stack'), ...frames.map(show)] : [];
}

export async function detailOf(row) {
  const event = await eventAt(row);
  const place = event.origin ?? event;
  const facts = Object.entries({
    'Event': joined(event.event_id, `pid ${event.pid}`, event.tid && `thread ${event.tid}`),
    'Through': event.syscall ?? (event.via === 'diff' ? 'comparison; the writer is unknown' : event.origin && placeText(event)),
    'Allocated by': event.allocated_at && placeText(event.allocated_at),
    'Freed by': event.freed_at && placeText(event.freed_at),
    'SQL buffer': event.sql && shown(event.sql),
    'Parameters': event.params?.length > 0 && shown(event.params),
    'Took': typeof event.duration_ns === 'number' && duration(event.duration_ns),
  }).filter(([, value]) => value);
  return [
    element('h2', {}, event.type, ' ', element('span', { className: 'trouble' }, problemText(event))),
    event.deltas ? null : element('pre', {}, (event.query_text ?? what(event) ?? '').slice(0, MOST_SHOWN_CHARACTERS)),
    element('table', {}, facts.map(([name, value]) => element('tr', {}, element('th', {}, name), element('td', {}, value)))),
    ...(event.deltas ? diff(event) : []),
    ...(placeText(place) ? [element('h3', { title: place.file ?? '' }, placeText(place)), ...source(place)] : []),
    ...await stack(event),
    element('h3', {}, 'In the log'),
    element('details', {}, element('summary', {}, 'JSON'), element('pre', {}, (await lineAt(eventRow(row))).slice(0, MOST_SHOWN_CHARACTERS))),
  ].filter(Boolean);
}
