import { withQuery } from './api.js';
import { h } from './dom.js';

/** @import { Child } from './dom.js' */
/** @typedef {{name: string, id: string, query: URLSearchParams}} Route */
/**
 * @template Data
 * @typedef {object} Page
 * @property {string} title
 * @property {string} [right] without which it is not offered
 * @property {boolean} [still] it is loaded once, not again and again
 * @property {(route: Route) => Promise<Data>} load
 * @property {(data: Data, route: Route) => Child} render
 */

export const pageSize = 50;

/** @param {string} name @param {string} [id] @param {Parameters<typeof withQuery>[1]} [query] @returns {string} */
export const href = (name, id = '', query = {}) => withQuery(`#/${name}${id && '/' + encodeURIComponent(id)}`, query);

/** @param {Route} route @param {Parameters<typeof withQuery>[1]} change @returns {string} */
export const changed = (route, change) => href(route.name, route.id, { ...Object.fromEntries(route.query), ...change });

/** @param {string} title @param {Child} about @param {Child[]} actions @returns {HTMLElement} */
export const heading = (title, about, ...actions) =>
  h('header.heading', {}, h('div', {}, h('h1', { tabindex: -1 }, title), h('p.muted', {}, about)), h('div.actions', {}, actions));

/** @param {string} title @param {Child[]} children @returns {HTMLElement} */
export const panel = (title, ...children) => h('section.card', { 'data-key': title }, h('h2', {}, title), children);

/** @param {string} title @param {Child} advice @param {string} [command] @returns {HTMLElement} */
export const empty = (title, advice, command) =>
  h('div.empty', {}, h('strong', {}, title), h('p.muted', {}, advice), command && h('code.command', {}, command));

/** @type {Record<string, string>} */
const tones = Object.fromEntries(
  Object.entries({
    good: 'approved completed ok allowed active healthy done delivered',
    busy: 'submitted open working paused waiting queued sending',
    warn: 'pending input_required auth_required awaiting_approval warning held stuck high',
    bad: 'rejected failed blocked failing critical',
  }).flatMap(([tone, words]) => words.split(' ').map((word) => [word, tone])),
);

/** @param {string} state @param {string} [words] @returns {HTMLElement} */
export const badge = (state, words = state.replaceAll('_', ' ')) =>
  h('span', { class: `badge ${Object.hasOwn(tones, state) ? tones[state] : ''}` }, words);

/** @param {Child} text @returns {HTMLElement} */
export const mono = (text) => h('code', {}, text);

/** @param {Child} text @returns {Child} */
export const aside = (text) => text && h('div.aside', {}, text);

/** @param {number} count @param {string} one @param {string} [many] @returns {string} */
export const counted = (count, one, many = one + 's') => `${count.toLocaleString('en')} ${count === 1 ? one : many}`;

const relative = new Intl.RelativeTimeFormat('en', { style: 'short' });
const units = /** @type {const} */ ([
  ['day', 86400],
  ['hour', 3600],
  ['minute', 60],
  ['second', 1],
]);

/** @param {string | null | undefined} time @returns {Child} */
export function when(time) {
  if (!time) return null;
  const seconds = (Date.parse(time) - Date.now()) / 1000;
  const unit = units.find(([, length]) => Math.abs(seconds) >= length);
  const words = unit ? relative.format(Math.round(seconds / unit[1]), unit[0]) : 'now';
  return h('time', { datetime: time, title: new Date(time).toLocaleString() }, words);
}

/** @param {[string, Child][]} rows those without a value are left out @returns {HTMLElement} */
export const facts = (rows) =>
  h(
    'dl.facts',
    {},
    rows.map(([name, value]) => (value || value === 0) && [h('dt', {}, name), h('dd', {}, value)]),
  );

/** @param {string | null | undefined} text @returns {Child} */
export const words = (text) =>
  text &&
  h(
    'span.words',
    {},
    text.split(/[ -]/).map((word) => [h('span', {}, word), ' ']),
  );

/** @template Row @param {Row[]} rows @param {(row: Row) => string | number} key @param {Record<string, (row: Row) => Child>} columns @returns {HTMLElement} */
export function table(rows, key, columns) {
  const names = Object.keys(columns);
  const kind = (/** @type {string} */ name) => (name === 'Actions' ? 'ends' : null);
  const cell = (/** @type {Row} */ row, /** @type {string} */ name) =>
    h('td', { 'data-label': name, class: kind(name) }, h('div', {}, columns[name](row)));
  return h(
    'table',
    {},
    h(
      'thead',
      {},
      h(
        'tr',
        {},
        names.map((name) => h('th', { scope: 'col', class: kind(name) }, name)),
      ),
    ),
    h(
      'tbody',
      {},
      rows.map((row) =>
        h(
          'tr',
          { 'data-key': key(row) },
          names.map((name) => cell(row, name)),
        ),
      ),
    ),
  );
}

/** @param {string} label @param {(event: Event) => unknown} onclick @param {{kind?: string, about?: string}} [options] about tells it from its likes in other rows @returns {HTMLElement} */
export const button = (label, onclick, { kind, about } = {}) =>
  h('button', { type: 'button', class: kind, 'data-key': label, 'aria-label': about && `${label} ${about}`, onclick }, label);

/** @param {string} label @param {string} name @param {import('./dom.js').Attributes} [attributes] @returns {HTMLElement} */
export const field = (label, name, attributes = {}) =>
  h(
    'label.field',
    {},
    h('span', {}, label),
    h(attributes.rows ? 'textarea' : 'input', { name, autocomplete: 'off', autocapitalize: 'off', ...attributes }),
  );

/** @param {string} label @param {string} name @param {string[]} options @returns {HTMLElement} */
export const choice = (label, name, options) =>
  h(
    'label.field',
    {},
    h('span', {}, label),
    h(
      'select',
      { name, required: true },
      options.map((option) => h('option', { 'data-key': option, value: option }, option)),
    ),
  );

/** @param {(values: Record<string, string>, form: HTMLFormElement) => unknown} submit @param {Child[]} children @returns {HTMLElement} */
export function form(submit, ...children) {
  const onsubmit = (/** @type {SubmitEvent} */ event) => {
    const sent = /** @type {HTMLFormElement} */ (event.currentTarget);
    event.preventDefault();
    submit(Object.fromEntries([...new FormData(sent)].map(([name, value]) => [name, String(value)])), sent);
  };
  return h('form', { onsubmit }, children);
}

/** @param {Route} route @param {string} label @param {Child[]} more @returns {HTMLElement} */
export function search(route, label, ...more) {
  const go = (/** @type {Record<string, string>} */ { q }) =>
    (location.hash = changed(route, { q: q.trim(), offset: null, before: null, cursor: null }));
  const input = h('input', {
    type: 'search',
    name: 'q',
    value: route.query.get('q'),
    'aria-label': label,
    placeholder: label,
    autocapitalize: 'off',
  });
  return h('div.toolbar', {}, form(go, input, h('button', {}, 'Search')), more);
}

/** @param {Route} route @param {string} name of a query parameter @param {Record<string, string>} values by label @returns {HTMLElement} */
export const tabs = (route, name, values) =>
  h(
    'div.tabs',
    {},
    Object.entries(values).map(([label, value]) => {
      const target = href(route.name, route.id, { q: route.query.get('q'), [name]: value });
      return h('a', { href: target, 'aria-current': (route.query.get(name) ?? '') === value && 'true' }, label);
    }),
  );

/** @param {Route} route @param {string} name of the query parameter that says where a page begins @param {string | number | false | null | undefined} next @returns {Child} */
export const pager = (route, name, next) =>
  (next || route.query.has(name)) &&
  h(
    'div.pager',
    {},
    route.query.has(name) && h('a', { href: changed(route, { [name]: null }) }, 'Back to the start'),
    next && h('a', { href: changed(route, { [name]: next }) }, 'More'),
  );

/** @param {Route} route @param {unknown[]} rows @returns {Child} */
export const offsetPager = (route, rows) =>
  pager(route, 'offset', rows.length === pageSize && Number(route.query.get('offset')) + pageSize);

/** @param {unknown} value @returns {HTMLElement} */
export function content(value) {
  const limit = 20_000;
  const text = typeof value === 'string' ? value : JSON.stringify(value, null, 2);
  return h(
    typeof value === 'string' ? 'p.said' : 'pre.said',
    {},
    text.slice(0, limit),
    text.length > limit && aside(`${counted(text.length - limit, 'more character')}`),
  );
}

/** Shows a payload, and the parts of an A2A message as their text if that is all they are. @param {unknown} payload @returns {Child} */
export function parts(payload) {
  if (!Array.isArray(payload) || !payload.every((part) => typeof part?.text === 'string')) return content(payload);
  return payload.length > 0 && content(payload.map((part) => part.text).join(''));
}
