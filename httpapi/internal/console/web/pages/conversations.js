import { get, may, path } from '../api.js';
import { h } from '../dom.js';
import { aside, badge, counted, empty, facts, heading, href, mono, pager, pageSize, parts, search, table, tabs, when } from '../ui.js';
import { retryButton } from './queue.js';

/** @import { Child } from '../dom.js' */
/** @import { Route } from '../ui.js' */
/** @typedef {{name: string, where: string, state: string, at?: string, code?: string, why?: string, tries?: number, retry_at?: string}} Hop */
/** @typedef {{payload?: unknown, subject?: string, encrypted_payload?: string, encryption_version?: string, ephemeral?: boolean}} Content */
/** @typedef {{id: string, from: string, type: string, answer: boolean, notice: boolean, moved_to?: string, at: string, content?: Content, hops: Hop[]}} Step */
/** @typedef {{id: string, initiator: string, responder: string, task: boolean, status: string, status_at: string, latest: number, trouble?: Hop, steps?: Step[], earlier?: number}} Timeline */

/** @param {Hop} hop @returns {string} */
function phrase({ name, state, where, code }) {
  if (name === 'relayed' && state === 'stuck') return code === 'peer_unreachable' ? `Cannot reach ${where}` : `Held up by ${where}`;
  if (name === 'relayed') return { done: `On disk at ${where}`, waiting: `Leaving for ${where}` }[state] ?? `Not delivered to ${where}`;
  if (name === 'acknowledged')
    return { done: `Acknowledged by ${where}`, waiting: `Waiting for ${where} to acknowledge it` }[state] ?? `Never taken by ${where}`;
  return `${{ sent: 'Sent from', stored: 'On disk at', seen: 'Fetched by' }[name]} ${where}`;
}

/** @param {Hop} hop @returns {HTMLElement} */
const hopItem = (hop) =>
  h(
    'li',
    { class: hop.state, 'data-key': hop.name },
    h('span', {}, phrase(hop)),
    hop.at &&
      h(
        'time',
        { datetime: hop.at },
        new Date(hop.at).toLocaleTimeString('en-GB', { hour: '2-digit', minute: '2-digit', second: '2-digit', fractionalSecondDigits: 3 }),
      ),
    aside(hop.why),
    hop.code === 'peer_unreachable' && [
      aside([counted(hop.tries ?? 0, 'try', 'tries'), ' so far', hop.retry_at && ['; the next is due ', when(hop.retry_at)]]),
      may('update queue') && h('div.actions', {}, retryButton(hop.where)),
    ],
  );

/** @param {Step} step @returns {Child} */
function said({ type, content: c }) {
  if (!type) return null;
  if (!c) return h('p.sealed', {}, 'Only a role that may act as one of the agents can read this.');
  if (c.encrypted_payload) {
    const size = counted(Math.floor((c.encrypted_payload.length * 3) / 4), 'byte');
    return h(
      'p.sealed',
      {},
      h('strong', {}, 'Encrypted end to end. '),
      `${size} of ciphertext (${c.encryption_version}), which this node cannot read.`,
    );
  }
  return [
    c.subject && h('p', {}, h('strong', {}, c.subject)),
    (c.payload ?? null) === null ? c.ephemeral && h('p.sealed', {}, 'It was ephemeral, and has been purged.') : parts(c.payload),
  ];
}

/** @param {Step} step @returns {HTMLElement} */
const stepItem = (step) =>
  h(
    'li',
    { class: `card step ${step.answer ? 'answer' : ''}`, 'data-key': step.id },
    h(
      'div',
      {},
      h('h2', {}, step.notice ? 'A notice from this node' : step.from),
      aside([step.type || 'A change of status', ' · ', when(step.at)]),
      said(step),
      step.moved_to && h('p', {}, 'The conversation is now ', badge(step.moved_to)),
    ),
    h('ol.hops', {}, step.hops.map(hopItem)),
  );

/** @param {Timeline} t @param {Route} route @returns {Child} */
const timeline = (t, route) => [
  heading(t.task ? 'Task' : 'Conversation', h('a', { href: href('conversations') }, 'All conversations')),
  h(
    'div.card',
    {},
    facts([
      ['From', t.initiator],
      ['To', t.responder],
      ['Status', [status(t), ' ', when(t.status_at)]],
      ['Trouble', t.trouble && [badge(t.trouble.state), ' ', phrase(t.trouble)]],
      ['Id', mono(t.id)],
    ]),
  ),
  pager(route, 'before', t.earlier),
  h('ol.steps', {}, t.steps?.map(stepItem)),
];

/** @param {Route} route @returns {HTMLElement} */
function none({ query }) {
  if (query.has('q'))
    return empty(
      'Nothing matches',
      'Give an agent’s whole handle, or the id of a conversation or a message. A stranger’s message stays on its own node until it is approved.',
    );
  if (query.has('unsent')) return empty('Everything has left', 'No message is waiting to cross to another node.');
  return empty('No conversations yet', 'They appear as your agents write and are written to.', 'waypost send HANDLE "Hello"');
}

/** Plain messages stay submitted until they are answered, even once they have been read. @param {Timeline} t @returns {HTMLElement} */
const status = (t) => badge(t.status, !t.task && t.status === 'submitted' ? 'no answer yet' : undefined);

/** @param {Timeline[]} items @param {Route} route @returns {Child} */
const list = (items, route) => [
  heading('Conversations', 'Where each message is, and why if it is stuck.'),
  search(route, 'An agent, or an id', tabs(route, 'unsent', { All: '', 'Yet to leave': 'true' })),
  h(
    'div.card',
    {},
    items.length
      ? table(items, (t) => t.id, {
          Between: (t) => h('a', { href: href('conversations', t.id) }, t.initiator, ' → ', t.responder),
          Kind: (t) => (t.task ? 'Task' : 'Messages'),
          Status: (t) => [t.trouble?.state === 'stuck' ? badge('stuck') : status(t), aside(t.trouble && phrase(t.trouble))],
          Changed: (t) => when(t.status_at),
        })
      : none(route),
  ),
  pager(route, 'before', items.length === pageSize && items[pageSize - 1].latest),
];

/** @type {import('../ui.js').Page<Timeline & {items: Timeline[]}>} */
export const conversations = {
  title: 'Conversations',
  right: 'list conversations',
  load: ({ id, query }) => get(id ? path`/admin/conversations/${id}` : '/admin/conversations', Object.fromEntries(query)),
  render: (data, route) => (route.id ? timeline(data, route) : list(data.items, route)),
};
