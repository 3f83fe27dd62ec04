import { get } from '../api.js';
import { h } from '../dom.js';
import { aside, changed, empty, heading, href, pager, pageSize, table, when } from '../ui.js';

/** @typedef {{number: number, at: string, org: string | null, actor: string, action: string, subject: string, detail: string}} Entry */

/** @type {import('../ui.js').Page<{items: Entry[]}>} */
export const audit = {
  title: 'Audit log',
  right: 'list audit',
  load: ({ query }) => get('/admin/audit', { ...Object.fromEntries(query), limit: pageSize }),
  render({ items }, route) {
    const only = (/** @type {'actor' | 'action'} */ name) => (/** @type {Entry} */ e) =>
      h('a', { href: changed(route, { [name]: e[name], before: null }) }, e[name]);
    const filters = ['actor', 'action'].flatMap((name) => route.query.get(name) ?? []).join(' and ');
    return [
      heading(
        'Audit log',
        filters
          ? [`Only ${filters}. `, h('a', { href: href('audit') }, 'Show all')]
          : 'Who approved, blocked, granted, issued or erased what.',
      ),
      h(
        'div.card',
        {},
        items.length
          ? table(items, (e) => e.number, {
              When: (e) => when(e.at),
              Who: only('actor'),
              Action: only('action'),
              Subject: (e) => [e.subject, aside(e.detail)],
              In: (e) => e.org ?? 'the node',
            })
          : empty('Nothing has been logged', 'Each decision is recorded here in the moment that it is made.'),
      ),
      pager(route, 'before', items.length === pageSize && items[pageSize - 1].number),
    ];
  },
};
