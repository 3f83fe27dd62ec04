import { act, ask } from '../actions.js';
import { call, get, may, path } from '../api.js';
import { h } from '../dom.js';
import { aside, badge, button, counted, empty, heading, href, pager, panel, table, when } from '../ui.js';

/** @import { Child } from '../dom.js' */
/** @typedef {{host: string, kind: string, waiting: number, held: number, oldest?: string, retry_at?: string, last_error?: string}} Destination */
/** @typedef {{number: number, kind: string, message_id?: string, from?: string, to?: string, held: boolean, why?: string, since: string, expires: string}} Entry */
/** @typedef {{entries: Entry[], more: boolean, attempts: {at: string, milliseconds: number, entries: number, delivered: number, error?: string}[]}} Backlog */

/** @param {string} host @returns {HTMLElement} */
export const retryButton = (host) =>
  button('Retry now', () => act(call('POST', path`/admin/queue/${host}/retry`), `Trying ${host} again.`), { about: host });

/** @param {string} host @param {Entry} entry @returns {void} */
const drop = (host, entry) =>
  ask({
    title: `Drop entry ${entry.number}`,
    body: h('p', {}, `It will never reach ${host}. Its sender is told so.`),
    confirm: 'Drop it',
    danger: true,
    run: async () =>
      `${counted((await call('POST', path`/admin/queue/${host}/drop`, { numbers: [entry.number] })).dropped, 'entry', 'entries')} dropped.`,
  });

/** @param {Destination} d @returns {Child} */
function stateOf(d) {
  if (!d.waiting) return badge('delivered', 'all delivered');
  if (d.last_error) return [badge('failing'), aside(d.last_error), aside(d.retry_at && ['The next try is due ', when(d.retry_at)])];
  return d.held ? badge('held', `${d.held} held`) : badge('sending');
}

/** @param {Destination[]} items @returns {Child} */
const destinations = (items) => [
  heading('Queue', 'What waits to leave this node. It is tried again and again for seven days.'),
  h(
    'div.card',
    {},
    items.length
      ? table(
          items.toSorted((a, b) => Math.sign(b.waiting) - Math.sign(a.waiting)),
          (d) => d.kind + d.host,
          {
            Destination: (d) => [h('a', { href: href('queue', d.host) }, d.host), aside(d.kind)],
            State: stateOf,
            Waiting: (d) => [d.waiting, aside(d.oldest && ['the oldest from ', when(d.oldest)])],
            Actions: (d) => d.waiting > 0 && may('update queue') && retryButton(d.host),
          },
        )
      : empty('Nothing has been queued', 'Messages for other nodes, webhooks, pushes and email all leave from here.'),
  ),
];

/** @param {string} did @returns {string} */
const short = (did) => decodeURIComponent(did.replace(/^did:web:([^:]+):agents:([^:]+)$/, '$2@$1'));

/** @param {Backlog} b @param {import('../ui.js').Route} route @returns {Child} */
const backlog = (b, route) => [
  heading(
    route.id,
    h('a', { href: href('queue') }, 'All destinations'),
    b.entries.length > 0 && may('update queue') && retryButton(route.id),
  ),
  panel(
    'Waiting',
    b.entries.length
      ? table(b.entries, (e) => e.number, {
          Entry: (e) =>
            e.message_id
              ? h('a', { href: href('conversations', '', { q: e.message_id }) }, `${e.kind} ${e.number}`)
              : `${e.kind} ${e.number}`,
          Between: (e) => [e.from, e.to].flatMap((party) => (party ? short(party) : [])).join(' → '),
          State: (e) => [badge(e.held ? 'held' : 'queued'), aside(e.why)],
          Queued: (e) => [when(e.since), aside(['expires ', when(e.expires)])],
          Actions: (e) => may('delete queue') && button('Drop', () => drop(route.id, e), { about: `entry ${e.number}` }),
        })
      : h('p.muted', {}, 'Nothing waits for this destination.'),
    pager(route, 'after', b.more && b.entries.at(-1)?.number),
  ),
  panel(
    'Latest attempts',
    table(b.attempts.slice(0, 20), (a) => a.at, {
      When: (a) => when(a.at),
      Result: (a) => (a.error ? [badge('failed'), aside(a.error)] : `${a.delivered} of ${a.entries} delivered`),
      Took: (a) => (a.milliseconds < 0 ? 'under way' : `${a.milliseconds} ms`),
    }),
  ),
];

/** @type {import('../ui.js').Page<Backlog & {items: Destination[]}>} */
export const queue = {
  title: 'Queue',
  right: 'list queue',
  load: ({ id, query }) => get(id ? path`/admin/queue/${id}` : '/admin/queue', { after: query.get('after') }),
  render: (data, route) => (route.id ? backlog(data, route) : destinations(data.items)),
};
