// A page of events, or of transactions with their statements and rows.

import { eventAt, isTrouble, kindOf, linkOf, rowsLinkedTo, store, timeOf, valueOf } from './store.js';
import { counted, duration, element, joined, placeText, problemText, shown, tableRow, what } from './words.js';

export const PAGE_SIZE = 100;

export async function eventTable(rows, chosen, choose) {
  const events = await Promise.all(Array.from(rows, eventAt));
  const line = (event, index) => {
    const row = rows[index];
    const type = element('span', { className: isTrouble(row) ? 'trouble' : event.type.split('.')[0] }, event.type.replace('result_row_written', 'row'));
    const text = [element('span', { className: 'trouble' }, problemText(event)?.concat('  ')), what(event)];
    const node = tableRow('td', [duration(timeOf(row)), event.tid ?? event.pid, type, text, placeText(event.origin ?? event)]);
    const onclick = () => {
      node.parentNode.querySelector('.chosen')?.classList.remove('chosen');
      node.className = 'chosen';
      choose(row);
    };
    return Object.assign(node, { tabIndex: 0, className: row === chosen ? 'chosen' : '', onclick, onkeydown: (key) => key.key === 'Enter' && onclick() });
  };
  return [element('table', {}, tableRow('th', ['Time', 'Thread', 'Type', 'What', 'Where']), events.map(line))];
}

// Each is a transaction, or one statement outside any. It is whole if any of its statements is among `rows`.
export function transactionsOf(rows) {
  const isShown = new Uint8Array(store.count);
  for (const row of rows) isShown[row] = 1;
  const [all, open] = [[], new Map()];
  const { 'sql.execute': execute, 'sql.commit': commit, 'sql.rollback': rollback } = store.kind;
  for (let row = 0; row < store.count; row++) {
    const kind = kindOf(row);
    if (kind !== execute && kind !== commit && kind !== rollback) continue;
    let group = open.get(linkOf(row));
    if (!group) all.push(group = { statements: [], ending: linkOf(row) ? 'open' : 'autocommit', isShown: false });
    if (linkOf(row)) open.set(linkOf(row), group);
    group.isShown ||= isShown[row] === 1;
    if (kind === execute) {
      group.statements.push(row);
    } else {
      group.ending = kind === commit ? 'commit' : 'rollback';
      open.delete(linkOf(row));
    }
  }
  return all.filter((group) => group.isShown && group.statements.length);
}

// Shows the first items, and more at each click.
async function someOf(items, show, first = 0) {
  const nodes = await Promise.all(items.slice(first, first + PAGE_SIZE).map(show));
  const left = items.length - first - PAGE_SIZE;
  const more = element('button', { onclick: async () => more.replaceWith(...await someOf(items, show, first + PAGE_SIZE)) }, `Show more of ${left}`);
  return [...nodes.filter(Boolean), ...(left > 0 ? [more] : [])];
}

function folded(summary, contents) {
  const node = element('details', {}, summary);
  node.addEventListener('toggle', async () => node.append(...await contents()), { once: true });
  return node;
}

async function rowTables(event) {
  const table = async (cursor) => {
    const rows = rowsLinkedTo('sql.result_row_written', cursor);
    if (!rows.length) return null;
    const line = async (row) => {
      const found = await eventAt(row);
      return found.cursor_id === cursor && tableRow('td', found.columns.map((cell) => shown(cell.value)));
    };
    return element('table', {}, tableRow('th', (await eventAt(rows[0])).columns.map((cell) => cell.name)), await someOf(rows, line));
  };
  const tables = (await Promise.all([event.cursor_id ?? '', ...event.more_cursor_ids ?? []].map(table))).filter(Boolean);
  return tables.length ? tables : [element('small', {}, event.returned_rows ? 'Rows are logged under --sql-tracking=detailed.' : 'No rows.')];
}

export function transactionList(groups, choose) {
  const statement = async (row) => {
    const event = await eventAt(row);
    const text = joined(duration(timeOf(row)), problemText(event), what(event));
    return folded(element('summary', { className: isTrouble(row) ? 'trouble' : '', onclick: () => choose(row) }, text), () => rowTables(event));
  };
  return Promise.all(groups.map(({ statements, ending }) => {
    if (ending === 'autocommit') return statement(statements[0]);
    const [first, last] = [statements[0], statements.at(-1)];
    const text = joined(duration(timeOf(first)), 'transaction:', counted(statements.length, 'statement'), duration(timeOf(last) + (valueOf(last) || 0) - timeOf(first)), ending);
    return folded(element('summary', { className: statements.some(isTrouble) ? 'trouble' : 'sql' }, text), () => someOf(statements, statement));
  }));
}
