import { explain } from './api.js';
import { h, patch } from './dom.js';
import { button, form } from './ui.js';

/** @import { Child } from './dom.js' */

/** Has the page loaded again. @returns {boolean} */
export const reload = () => dispatchEvent(new Event('waypost:reload'));

/** Has the page drawn again from what it has loaded. @returns {boolean} */
export const redraw = () => dispatchEvent(new Event('waypost:redraw'));

let fading = 0;
const region = /** @type {HTMLElement} */ (document.getElementById('toast'));
addEventListener('hashchange', () => patch(region, null));

/** @param {string} text @param {boolean} [failed] @returns {void} */
export function toast(text, failed = false) {
  patch(region, h(failed ? 'p.bad' : 'p', {}, text));
  clearTimeout(fading);
  fading = setTimeout(() => patch(region, null), failed ? 12_000 : 5000);
}

/** @param {Promise<unknown>} change @param {string} done @returns {Promise<void>} */
export async function act(change, done) {
  await change.then(
    () => toast(done),
    (error) => toast(explain(error), true),
  );
  reload();
}

/**
 * Asks before a change. If the node refuses it, the dialog stays open with what was typed.
 * @param {{title: string, body: Child, confirm: string, danger?: boolean, run: (values: Record<string, string>) => Promise<string | void>}} question
 * @returns {void}
 */
export function ask({ title, body, confirm, danger, run }) {
  const dialog = /** @type {HTMLDialogElement} */ (h('dialog.card', { 'aria-label': title, onclose: () => dialog.remove() }));
  const problem = h('p.problem', { role: 'alert' });
  const go = h(danger ? 'button.danger' : 'button.primary', {}, confirm);
  const submit = async (/** @type {Record<string, string>} */ values) => {
    go.toggleAttribute('disabled', true);
    try {
      const done = await run(values);
      dialog.close();
      if (done) toast(done);
      reload();
    } catch (error) {
      problem.textContent = explain(error);
    }
    go.toggleAttribute('disabled', false);
  };
  dialog.append(
    form(
      submit,
      h('h2', {}, title),
      body,
      problem,
      h(
        'div.actions',
        {},
        button('Cancel', () => dialog.close()),
        go,
      ),
    ),
  );
  document.body.append(dialog);
  dialog.showModal();
}
