import { act } from '../actions.js';
import { call, get, may, path, session } from '../api.js';
import { h } from '../dom.js';
import { badge, button, content, empty, facts, field, form, heading, mono, offsetPager, pageSize, when } from '../ui.js';

/**
 * @typedef {object} Packet
 * @property {string} id
 * @property {string | null} expires_at
 * @property {{source_agent: {id: string}, target_agent: {id: string}, priority: string, created_at: string}} metadata
 * @property {{summary: string}} context
 * @property {{reason: string, question?: string, options?: string[]}} hitl
 */

/** @typedef {{org: string, packet: Packet}} Question */

/** @param {number} limit @param {string | null} [offset] @returns {Promise<{items: Question[], total: number}>} */
export const awaiting = (limit, offset = null) => get('/admin/checkpoints', { limit, offset });

/** @param {Packet} packet @returns {HTMLElement} */
function answerForm({ id, hitl }) {
  const answer = (/** @type {Record<string, string>} */ { response, notes }) =>
    act(
      call('POST', path`/api/v1/packets/${id}/respond`, { response, notes, responded_by: session.user }),
      'Answered. The packet goes on.',
    );
  const option = (/** @type {string} */ text) =>
    button(
      text,
      (event) => {
        const input = /** @type {HTMLInputElement} */ (
          /** @type {HTMLButtonElement} */ (event.currentTarget).form?.elements.namedItem('response')
        );
        input.value = text;
        input.focus();
      },
      { kind: 'chip' },
    );
  return form(
    answer,
    h('div.actions', {}, hitl.options?.map(option)),
    h('div.pair', {}, field('Answer', 'response', { required: true }), field('Notes for the agent', 'notes')),
    h('button.primary', {}, 'Send the answer'),
  );
}

/** @param {Question} question @returns {HTMLElement} */
const checkpoint = ({ org, packet: p }) =>
  h(
    'article.card',
    { 'data-key': p.id },
    h('h2', {}, p.hitl.question || p.hitl.reason),
    facts([
      ['Why', p.hitl.question && p.hitl.reason],
      ['About', p.context.summary],
      ['Organisation', org],
      ['From', [p.metadata.source_agent.id, ', ', when(p.metadata.created_at)]],
      ['For', p.metadata.target_agent.id],
      ['Priority', badge(p.metadata.priority)],
      ['Expires', when(p.expires_at)],
    ]),
    h('details', {}, h('summary', {}, 'The whole packet'), content(p)),
    may('update checkpoints') && answerForm(p),
  );

/** @type {import('../ui.js').Page<{items: Question[]}>} */
export const checkpoints = {
  title: 'Checkpoints',
  right: 'list packets',
  load: ({ query }) => awaiting(pageSize, query.get('offset')),
  render: ({ items }, route) => [
    heading('Checkpoints', 'Handoffs that go no further until a person answers.'),
    items.map(checkpoint),
    !items.length &&
      h(
        'div.card',
        {},
        empty('Nothing awaits an answer', ['An agent raises a checkpoint by giving its handoff packet a ', mono('hitl'), ' question.']),
      ),
    offsetPager(route, items),
  ],
};
