// Waits with a deadline.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';

/** Returns the first truthy result of look, and fails after 20 seconds without one. */
export async function eventually(what, look) {
  for (const deadline = Date.now() + 20_000; Date.now() < deadline; await sleep(20)) {
    const found = await look();
    if (found) return found;
  }
  assert.fail(`gave up waiting until ${what}`);
}
