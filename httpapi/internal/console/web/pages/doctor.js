import { reload } from '../actions.js';
import { call, session } from '../api.js';
import { h } from '../dom.js';
import { badge, form, heading, href, panel, table } from '../ui.js';

/** @typedef {{check: string, result: string, detail: string, advice?: string}} Finding */

/** @type {import('../ui.js').Page<{items: Finding[]}>} */
export const doctor = {
  title: 'Doctor',
  right: 'create checks',
  still: true,
  load: ({ query }) =>
    call('POST', '/admin/doctor', { target: query.get('q') ?? '', now: new Date() }).catch((error) => ({
      items: [{ check: 'target', result: 'failed', detail: error.message }],
    })),
  render({ items }, { query }) {
    const check = (/** @type {Record<string, string>} */ { q }) =>
      q.trim() === (query.get('q') ?? '') ? reload() : (location.hash = href('doctor', '', { q: q.trim() }));
    const label = 'A handle or a domain';
    return [
      heading('Doctor', 'Checks each step by which this node reaches another, or is reached itself.'),
      h(
        'div.toolbar',
        {},
        form(
          check,
          h('input', { name: 'q', value: query.get('q'), 'aria-label': label, placeholder: label, autocapitalize: 'off' }),
          h('button', {}, 'Check'),
        ),
      ),
      panel(
        query.get('q') ?? session.domain,
        table(items, (f) => f.check + f.detail, {
          Check: (f) => f.check,
          Result: (f) => badge(f.result),
          Finding: (f) => [f.detail, f.advice && h('p', {}, h('strong', {}, 'To mend it: '), f.advice)],
        }),
      ),
    ];
  },
};
