// Events in words, and the one way by which text enters the page: as text nodes.

// Control codes and direction overrides are spelled out, so that they can neither hide nor reorder anything.
export const visible = (text) => String(text).replace(/(?![\n\t])[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, (code) => `\\u{${code.codePointAt(0).toString(16)}}`);

export function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.flat().filter((child) => child !== null && child !== undefined).map((child) => (child instanceof Node ? child : visible(child))));
  return node;
}

export const tableRow = (tag, cells) => element('tr', {}, cells.map((cell) => element(tag, {}, cell)));
export const byId = (id) => document.getElementById(id);
export const counted = (count, noun) => `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;
export const joined = (...parts) => parts.filter((part) => part !== null && part !== undefined && part !== '' && part !== false).join('  ');
export const shown = (value) => (typeof value === 'string' && /^0x[0-9a-f]+$/.test(value) ? value : JSON.stringify(value));

export function duration(ns) {
  const [size, unit] = [[1e9, 's'], [1e6, 'ms'], [1e3, 'µs']].find(([least]) => Math.abs(ns) >= least) ?? [1, 'ns'];
  return `${Number((ns / size).toFixed(3))} ${unit}`;
}

export function placeText(place) {
  const where = place.file ? `${place.file.split('/').pop()}:${place.line ?? '?'}` : place.module && `${place.module.split('/').pop()}+${place.module_offset}`;
  return joined(place.symbol, where);
}

export const fieldOf = (event, delta) => delta.field ?? `${event.name ?? '?'}${delta.offset ? (delta.offset > 0 ? '+' : '') + delta.offset : ''}`;

export function changeText(delta) {
  const side = (name) => (delta[`${name}_value`] === undefined || delta[`${name}_value`] === null ? delta[name] ?? '?' : shown(delta[`${name}_value`]));
  return `${side('old')} → ${side('new')}`;
}

export function problemText(event) {
  return event.error ? joined('FAILED', event.error.code, event.error.message) : event.anomaly?.replace('_', ' ').toUpperCase();
}

export function what(event) {
  const rows = event.returned_rows ?? event.affected_rows;
  switch (event.type) {
    case 'write': {
      const changed = (event.deltas ?? []).filter((delta) => delta.old !== delta.new);
      return (changed.length ? changed : event.deltas ?? []).slice(0, 4).map((delta) => `${fieldOf(event, delta)}  ${changeText(delta)}`).join(', ');
    }
    case 'read': return joined(fieldOf(event, event), counted(event.len ?? 0, 'byte'));
    case 'watch.start': return joined(event.name, counted(event.size ?? 0, 'byte'));
    case 'watch.end': return joined(event.name, counted(event.writes ?? 0, 'write'));
    case 'process.start': return event.argv?.join(' ');
    case 'process.exit': return event.signal ? `signal ${event.signal}` : `exit ${event.code ?? 'unknown'}`;
    case 'diagnostic': return joined(event.code, event.message);
    case 'stack': return event.frames?.map((frame) => frame.symbol ?? '?').join(' ← ');
    case 'sql.result_row_written': return event.columns?.map((cell) => `${cell.name}=${shown(cell.value)}`).join(' ');
    default: return joined(event.query_text?.slice(0, 500) ?? event.database, event.params?.length > 0 && shown(event.params), typeof rows === 'number' && counted(rows, 'row'), event.reason);
  }
}
