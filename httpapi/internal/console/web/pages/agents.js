import { ask } from '../actions.js';
import { call, get, may, path } from '../api.js';
import { h } from '../dom.js';
import { trialBox } from '../trial.js';
import {
  aside,
  badge,
  button,
  empty,
  facts,
  field,
  heading,
  href,
  mono,
  offsetPager,
  panel,
  search,
  table,
  tabs,
  when,
  words,
} from '../ui.js';
import { approveButton, domainOf, nameOf, rejectButton } from './approvals.js';

/** @import { Child } from '../dom.js' */
/** @import { Route } from '../ui.js' */
/** @typedef {import('./approvals.js').Known & {status: string, reason?: string, created_at: string}} Entry */
/** @typedef {{name: string, description: string, is_public: boolean, skills?: {name: string, description: string}[]}} Card */
/** @typedef {Entry & {a2a_url?: string, card?: Card, signing_key?: string, verification_words?: string, encryption_key?: string, post_quantum: boolean, inbox: Record<string, number>}} Profile */

/** @returns {void} */
const addAgent = () =>
  ask({
    title: 'Add an agent',
    body: [field('Name', 'name', { required: true, placeholder: 'alice' }), field('Organisation, if not your own', 'org')],
    confirm: 'Add',
    async run({ name, org }) {
      const made = await call('POST', '/admin/agents', { name: name.trim(), org: org.trim() });
      const body = [
        h('p', {}, 'This is its API key. It is shown only now.'),
        h('code.command', {}, made.api_key),
        h('p', {}, 'To have it answer tasks:'),
        h('code.command', {}, `waypost connect --echo --url ${location.origin} --api-key KEY`),
      ];
      ask({ title: made.handle, body, confirm: 'I have kept the key', run: async () => {} });
    },
  });

/** @param {Entry[]} items @param {Route} route @returns {HTMLElement} */
function roster(items, { query }) {
  const remote = query.has('remote');
  if (!items.length && query.has('q')) return empty('Nothing matches', 'Try a part of the handle.');
  if (!items.length && remote) return empty('No remote agent has written yet', 'Those that you approve or reject are listed here.');
  if (!items.length) return empty('No agents yet', 'Add one above, or on the node’s machine:', 'waypost agent add alice');
  const decide = (/** @type {Entry} */ e) =>
    may('update approvals') && [e.status !== 'approved' && approveButton(e), e.status !== 'rejected' && rejectButton(e)];
  return table(items, (e) => e.agent_id + e.org, {
    Agent: (e) =>
      remote
        ? [nameOf(e), aside(e.node ? `through ${domainOf(e.node)}` : 'It has no node')]
        : h('a', { href: href('agents', e.agent_id) }, e.handle),
    Organisation: (e) => e.org,
    Status: (e) => [badge(e.status), aside(e.reason)],
    ...(remote ? { Actions: decide } : { Added: (/** @type {Entry} */ e) => when(e.created_at) }),
  });
}

/** @param {Entry[]} items @param {Route} route @returns {Child} */
function list(items, route) {
  const own = items.filter((e) => e.status === 'approved').map((e) => e.handle);
  return [
    heading('Agents', 'Each has an address on this node.', may('create agents') && button('Add an agent', addAgent, { kind: 'primary' })),
    !route.query.has('remote') &&
      (own.length > 0 || route.query.has('q')) &&
      may('impersonate agents') &&
      trialBox(own, route.query.get('to')),
    search(route, 'Part of a handle', may('list approvals') && tabs(route, 'remote', { Local: '', Remote: 'true' })),
    h('div.card', {}, roster(items, route)),
    offsetPager(route, items),
  ];
}

/** @param {Profile} p @returns {Child} */
const profile = ({ card, inbox, ...p }) => [
  heading(
    p.handle,
    h('a', { href: href('agents') }, 'All agents'),
    may('impersonate agents') && h('a.button', { href: href('agents', '', { to: p.handle }) }, 'Try it'),
    may('list conversations') && h('a.button', { href: href('conversations', '', { q: p.handle }) }, 'Its conversations'),
  ),
  panel(
    'Identity',
    facts([
      ['Status', [badge(p.status), aside(p.reason)]],
      ['Organisation', p.org],
      ['DID', mono(p.did)],
      ['Id', mono(p.agent_id)],
      ['A2A', p.a2a_url ? mono(p.a2a_url) : 'It takes no tasks.'],
      ['Inbox', `${inbox.queued} waiting, ${inbox.leased} leased, ${inbox.acked} acknowledged`],
    ]),
  ),
  panel(
    'Card',
    card
      ? facts([
          ['Name', card.name],
          ['Description', card.description],
          ['In the directory', card.is_public ? 'Yes' : 'No'],
          ['Skills', card.skills?.map((skill) => h('div', {}, skill.name, aside(skill.description)))],
        ])
      : empty(
          'It has no card',
          'A card tells A2A clients and the directory what it can do.',
          'waypost card set --description "Checks invoices." --public',
        ),
  ),
  panel(
    'Keys',
    p.signing_key
      ? facts([
          ['Verification words', words(p.verification_words)],
          ['Signing', mono(p.signing_key)],
          ['Encryption', p.encryption_key && [mono(p.encryption_key), aside(p.post_quantum ? 'X25519, with ML-KEM-768' : 'X25519')]],
        ])
      : empty(
          'It has no keys of its own',
          'Its node signs for it, and can read what it is sent. For end-to-end encryption:',
          'waypost keys create',
        ),
  ),
];

/** @type {import('../ui.js').Page<Profile & {items: Entry[]}>} */
export const agents = {
  title: 'Agents',
  right: 'list agents',
  load: ({ id, query }) =>
    get(id ? path`/admin/agents/${id}` : '/admin/agents', { q: query.get('q'), remote: query.get('remote'), offset: query.get('offset') }),
  render: (data, route) => (route.id ? profile(data) : list(data.items, route)),
};
