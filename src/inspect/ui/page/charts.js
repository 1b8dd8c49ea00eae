// The timeline and the plot. Each has one pass over the rows, and draws no more than its pixels.

import { isTrouble, kindOf, laneOf, store, timeOf, valueOf } from './store.js';
import { duration, visible } from './words.js';

const LANE_HEIGHT = 20;
const AXIS_HEIGHT = 20;
const MOST_LANES = 400;
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

export const laneName = (lane) => (lane.tid ? `${lane.program} ${lane.pid} / ${lane.tid}` : `${lane.program} ${lane.pid}`);

// Clears a canvas, draws its time axis, and returns how times become places.
function begin(canvas, height, left, [from, to]) {
  const width = canvas.clientWidth;
  canvas.style.height = `${height}px`;
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const pen = canvas.getContext('2d');
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = '11px system-ui, sans-serif';
  const room = Math.max(1, width - left - 6);
  const scale = room / Math.max(1, to - from);
  for (let tick = 0; tick <= 4; tick++) {
    const x = left + (room * tick) / 4;
    pen.fillStyle = colour('line');
    pen.fillRect(x, AXIS_HEIGHT - 4, 1, height);
    pen.fillStyle = colour('dim');
    pen.textAlign = ['left', 'center', 'center', 'center', 'right'][tick];
    pen.fillText(duration(from + ((to - from) * tick) / 4), x, 11);
  }
  pen.textAlign = 'left';
  canvas.timeAt = (x) => from + (x - left) / scale;
  return { pen, room, columnOf: (time) => Math.max(0, Math.min(room, Math.round((time - from) * scale))) };
}

export function drawTimeline(canvas, rows, window) {
  const { lanes, kinds } = store.tables;
  const isUsed = new Uint8Array(1 << 16);
  for (const row of rows) isUsed[laneOf(row)] = 1;
  const used = [...lanes.keys()].filter((lane) => isUsed[lane]);
  const order = used.sort((a, b) => lanes[a].pid - lanes[b].pid || (lanes[a].tid ?? 0) - (lanes[b].tid ?? 0)).slice(0, MOST_LANES);
  const left = 170;
  const { pen, room, columnOf } = begin(canvas, AXIS_HEIGHT + LANE_HEIGHT * (order.length + (used.length > MOST_LANES)), left, window);
  const cells = Array.from(lanes, () => null);
  order.forEach((lane) => { cells[lane] = new Uint8Array(room + 1); });
  // The more telling of two events in a pixel is the one that shows.
  const shades = ['', 'dim', 'sql', 'write', 'trouble'];
  const shadeOf = kinds.map((name) => (['write', 'read', 'field'].includes(name) ? 3 : 1 + name.startsWith('sql')));
  for (const row of rows) {
    const line = cells[laneOf(row)];
    const shade = isTrouble(row) ? 4 : shadeOf[kindOf(row)];
    const end = columnOf(timeOf(row) + (kindOf(row) === store.kind['sql.execute'] ? valueOf(row) || 0 : 0));
    for (let column = columnOf(timeOf(row)); line && column <= end; column++) line[column] = Math.max(line[column], shade);
  }
  const colours = shades.map(colour);
  order.forEach((lane, index) => {
    const top = AXIS_HEIGHT + index * LANE_HEIGHT;
    pen.fillStyle = colour('text');
    pen.fillText(visible(laneName(lanes[lane])), 0, top + 13, left - 8);
    for (let shade = 1; shade < shades.length; shade++) {
      pen.fillStyle = colours[shade];
      cells[lane].forEach((found, column) => found === shade && pen.fillRect(left + column, top + 3, shade === 4 ? 3 : 1.5, LANE_HEIGHT - 6));
    }
  });
  pen.fillStyle = colour('dim');
  if (used.length > MOST_LANES) pen.fillText(`and ${used.length - MOST_LANES} more threads`, 0, AXIS_HEIGHT + MOST_LANES * LANE_HEIGHT + 13);
  canvas.laneAt = (y) => order[Math.floor((y - AXIS_HEIGHT) / LANE_HEIGHT)];
}

// `rows` are the writes of one number.
export function drawPlot(canvas, rows, window) {
  const [height, left] = [140, 70];
  const { pen, room, columnOf } = begin(canvas, height, left, window);
  const [lows, highs, lasts] = [Infinity, -Infinity, NaN].map((first) => new Float64Array(room + 1).fill(first));
  for (const row of rows) {
    const column = columnOf(timeOf(row));
    const value = valueOf(row);
    lows[column] = Math.min(lows[column], value);
    highs[column] = Math.max(highs[column], value);
    lasts[column] = value;
  }
  const [low, high] = [Math.min(...lows), Math.max(...highs)];
  canvas.dataset.range = rows.length ? `${low} ${high}` : '';
  if (!rows.length) return pen.fillText('No number is written here.', left + 8, height / 2);
  const y = (value) => height - 6 - (high > low ? (value - low) / (high - low) : 0.5) * (height - AXIS_HEIGHT - 12);
  for (const value of [low, high]) pen.fillText(Number(value.toPrecision(8)), 0, y(value) + 4, left - 8);
  pen.strokeStyle = pen.fillStyle = colour('write');
  let before = NaN;
  pen.beginPath();
  lasts.forEach((last, column) => {
    if (Number.isNaN(last)) return;
    for (const value of [before, lows[column], highs[column], last]) pen.lineTo(left + column, y(value));
    if (rows.length < 200) pen.fillRect(left + column - 2, y(last) - 2, 4, 4);
    before = last;
  });
  pen.lineTo(left + room, y(before));
  pen.stroke();
}
