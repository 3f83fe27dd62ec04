import { h, svg } from './dom.js';

/** @typedef {{name: string, values: (number | null)[]}} Series */

const [width, height, left, top, bottom] = [340, 150, 38, 8, 128];

/** @param {number} value @returns {string} */
export const figure = (value) => value.toLocaleString('en', { notation: 'compact', maximumSignificantDigits: 3 });

/** @param {number} value @returns {number} the least of 2, 4, 10, 20, 40… that is not below it */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return power * ([2, 4].find((step) => step * power >= value) ?? 10);
}

/** Draws series over time. A value that is missing leaves a gap. @param {string} title @param {string} unit @param {number[]} times @param {Series[]} series @returns {HTMLElement} */
export function chart(title, unit, times, series) {
  const end = times.at(-1) ?? Date.now();
  const minutes = Math.max(1, Math.round((end - (times[0] ?? end)) / 60_000 + 0.49));
  const peak = Math.max(0, ...series.flatMap((s) => s.values.map(Number)));
  const most = ceiling(peak);
  const x = (/** @type {number} */ i) => (left + (width - left - 4) * Math.max(0, 1 - (end - times[i]) / (minutes * 60_000))).toFixed(1);
  const y = (/** @type {number} */ value) => (bottom - ((bottom - top) * value) / most).toFixed(1);
  const line = (/** @type {Series} */ { values }) =>
    values.map((v, i) => (v === null ? '' : values[i - 1] == null ? `M${x(i)} ${y(v)}h0` : `L${x(i)} ${y(v)}`)).join('');
  const lone = (/** @type {Series} */ { values }) =>
    values.map((v, i) => (v !== null && values[i - 1] == null && values[i + 1] == null ? `M${x(i)} ${y(v)}h0` : '')).join('');
  const latest = (/** @type {Series} */ { values }) => values.findLast((v) => v !== null);
  return h(
    'section.card.chart',
    { 'data-key': title },
    h('h2', {}, title, ' ', h('small', {}, unit)),
    svg(
      'svg',
      {
        viewBox: `0 0 ${width} ${height}`,
        role: 'img',
        'aria-label': `${title} in the past ${minutes} minutes: at most ${figure(peak)} ${unit}`,
      },
      [0, most / 2, most].map((value) => [
        svg('path', { class: 'rule', d: `M${left} ${y(value)}H${width}` }),
        svg('text', { x: left - 6, y: y(value), dy: 4, 'text-anchor': 'end' }, figure(value)),
      ]),
      svg('text', { x: left, y: height - 4 }, `${minutes} min ago`),
      svg('text', { x: width, y: height - 4, 'text-anchor': 'end' }, 'now'),
      series
        .map((s, i) => [svg('path', { class: `line series${i}`, d: line(s) }), svg('path', { class: `line dot series${i}`, d: lone(s) })])
        .reverse(),
    ),
    h(
      'p.legend',
      {},
      series.map((s, i) =>
        h('span', {}, h('i', { class: `series${i}` }), s.name, ' ', h('strong', {}, latest(s) == null ? '–' : figure(Number(latest(s))))),
      ),
    ),
  );
}
